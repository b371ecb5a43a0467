"""Integrating a pulse's concentration over its age, which gives that of a lasting source.

The ages are cut into steps, and the particles are counted once in each step, at a random place in it. So the
sum has no bias however long the steps are, and short steps only make it less noisy.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcfield.transport.engine.boxed_flow import BoxedFlow
from hpcfield.transport.engine.velocity_field import capacity_of
from hpcfield.transport.settings import Pools, Settings

_LEAST_STEPS = 16  # in an interval


class AgeSteps(NamedTuple):
    start: np.ndarray
    length: np.ndarray
    interval: np.ndarray

    def sample(self, place: float, decay: float) -> tuple[np.ndarray, Pools | None]:
        """The age at one place in each step, from 0 to 1, and what a particle then adds to its interval."""
        ages = self.start + place * self.length
        return ages, Pools(self.interval, self.length * np.exp(-decay * ages)) if ages.size else None


class AgeIntervals:
    """Ranges of age that may overlap, as intervals that do not. Negative ages count for nothing."""

    def __init__(self, youngest: np.ndarray, oldest: np.ndarray) -> None:
        youngest, oldest = np.maximum(youngest, 0.0), np.maximum(oldest, 0.0)
        edges = np.unique(np.r_[youngest, oldest])
        inside = (youngest[:, None] <= edges[:-1]) & (edges[1:] <= oldest[:, None])
        used = inside.any(axis=0)
        self._inside, self._ends = inside[:, used], np.column_stack([edges[:-1], edges[1:]])[used]
        self.count = len(self._ends)

    def steps(self, boxed: BoxedFlow, settings: Settings) -> AgeSteps:
        """Each lasts about as long as a particle takes to cross a cell. All ranks call it.

        A particle that is old and still inside must be slow, so the steps may grow with age.
        """
        crossing = _crossing_time(boxed, settings) if self.count else 0.0
        growth = 0.5 / max(settings.grid.cells)
        crossing, rows = min(crossing, 0.25 / settings.decay if settings.decay else math.inf), []
        for interval, (age, end) in enumerate(self._ends.tolist()):
            longest = (end - age) / _LEAST_STEPS
            while age < end:
                after = min(
                    max(age + min(max(crossing, growth * age), longest), math.nextafter(age, end)), end
                )
                rows.append((age, after - age, interval))
                age = after
        start, length, intervals = np.reshape(rows, (-1, 3)).T
        return AgeSteps(start, length, intervals.astype(np.int64))

    def summed(self, by_interval: np.ndarray) -> np.ndarray:
        """For each range, the sum of the arrays of its intervals."""
        sums = np.zeros((len(self._inside), *by_interval.shape[1:]))
        for row, interval in zip(*self._inside.nonzero(), strict=True):
            sums[row] += by_interval[interval]
        return sums


def _crossing_time(boxed: BoxedFlow, settings: Settings) -> float:
    """Of a cell by the faster water, as a power of 2, so that the ranks' rounding does not change it."""
    flow, shapes = boxed
    rate = sum(
        np.abs(flux).ravel() / side for flux, side in zip(flow.velocity(), flow.grid.spacing, strict=True)
    )
    rate = rate / capacity_of(boxed, settings)
    water = rate * (shapes.volumes * shapes.wet).ravel() if shapes else rate
    total, squares = flow.grid.comm.sum(np.array([water.sum(), water @ rate]))
    return 2.0 ** math.floor(math.log2(total / squares) + 0.3) if squares > 0 else math.inf
