"""The record of one ensemble on the way from the prior to the calibrated one."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, field

import numpy as np

from hpcfield.calibration.correction import Search


@dataclass(frozen=True, eq=False)
class Step:
    """One ensemble, and the update that follows it.

    Attributes
    ----------
    number : int
        0 for the prior.
    members : ndarray of int
        The numbers of the members that were solved, rising.
    predictions : ndarray, shape (member, datum)
        What they give for the data.
    misfit : ndarray, shape (member,)
        The mean over the data of ((predicted − measured) / error)².
    inflation : float
        The factor on the errors' variance in the update. It is NaN if a correction follows, or nothing.
    kept : float
        The mean weight that localisation left to the cells' coefficients in the update; 1 is all.
    variance_ratio : float
        The variance of the field after the update, summed over the cells, over that before.
    roughness : float
        Of the calibrated ensemble alone: the mean square difference between neighbouring cells, over that
        of the prior. Heads tell almost nothing of so small a scale, so a true posterior has about 1.
    contrast : float
        Likewise the variance within a member, over that of the prior, which shows noise at large scales.
    search : Search or None
        Where the corrections stand, if one follows.
    """

    number: int
    members: np.ndarray
    predictions: np.ndarray
    misfit: np.ndarray
    inflation: float = math.nan
    kept: float = math.nan
    variance_ratio: float = math.nan
    roughness: float = math.nan
    contrast: float = math.nan
    search: Search | None = field(default=None, repr=False)

    @property
    def digest(self) -> bytes:
        """What tells these members and predictions from any others."""
        return hashlib.sha256(self.members.tobytes() + self.predictions.tobytes()).digest()

    def rows(self, members: np.ndarray) -> np.ndarray:
        """Where some of its members are in its arrays."""
        return np.searchsorted(self.members, members)
