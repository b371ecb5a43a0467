"""Corrections, which bring each member's predictions to where the last update meant them to be.

An update is linear, and flow is not, so members miss their aims. Further updates cannot mend that: each one
removes the very correlation between field and predictions that the next would need. The prior ensemble still
has it. So its gain serves as a fixed inverse Jacobian, in a chord iteration for each member. The data are not
used again, and where the update was exact nothing moves.
"""

from typing import NamedTuple

import numpy as np

_CLOSE = 0.25  # the mean square miss, in errors, that is not worth a correction
_MOST_SHORTENING = 0.25


class Search(NamedTuple):
    """For each member (rows), a line search in the space of the data, in units of the errors.

    `aims` are the predictions sought. `misses` is what was left of them at the best place known, and
    `trial` the innovation that led from there to the member's present place. `lengths` damp the trials.
    """

    aims: np.ndarray
    misses: np.ndarray
    trial: np.ndarray
    lengths: np.ndarray

    @classmethod
    def towards(cls, aims: np.ndarray, predictions: np.ndarray) -> "Search":
        return cls(aims, aims - predictions, np.zeros_like(aims), np.ones((len(aims), 1)))

    def of_rows(self, rows: np.ndarray) -> "Search":
        return Search(*(array[rows] for array in self))

    def advanced(self, predictions: np.ndarray) -> tuple["Search", np.ndarray]:
        """The search after the members gave these predictions, and the innovations to apply next.

        A member that overshot first goes back along its trial. The innovations fade to zero as the misses
        become small, so that the decision to stop makes no jump in the result.
        """
        misses = self.aims - predictions
        gained = self.misses - misses
        overshoot = -np.sum(gained * misses, axis=1, keepdims=True)
        back = np.clip(overshoot / (np.sum(gained**2, axis=1, keepdims=True) + _CLOSE), 0.0, 1.0)
        best, lengths = misses + back * gained, self.lengths * np.maximum(1 - back, _MOST_SHORTENING)
        fade = np.clip(np.mean(misses**2) / _CLOSE - 1, 0.0, 1.0)
        trial = lengths * best
        return Search(self.aims, best, fade * trial, lengths), fade * (trial - back * self.trial)
