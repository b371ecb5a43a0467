"""Pairs of cells a lag apart, over one field or many, on one rank or many."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import AXES, Grid
from hpcfield.parallel.decomposition.partition import Box, box_shape

Direction = str | Sequence[int]  # an axis, or a step in cells along (x, y, z)

_DEFAULT_LAGS = 64


@dataclass(frozen=True, eq=False)
class Curve:
    """A statistic against distance.

    Attributes
    ----------
    lags : ndarray
        The distances, in units of length.
    values : ndarray
        The statistic at each distance.
    """

    lags: np.ndarray
    values: np.ndarray

    @property
    def integral(self) -> float:
        """The integral over the lags, by the trapezoid rule."""
        return float(np.trapezoid(self.values, self.lags))


def axis_number(name: str, axis: Any, dim: int) -> int:
    return AXES.index(checks.choice(name, axis, AXES[:dim]))


def cell_size(grid: Grid, axis: int) -> float:
    """The one distance between neighbours along an axis. In a single layer it is that seen from above."""
    step = grid.steps[axis]
    if step is None or not (grid.has_flat_layers or grid.cells[2] == 1):
        raise InputError(
            f"a statistic along {AXES[axis]} needs cells of equal width there, in flat layers; "
            "scattered_variogram takes any centres"
        )
    return step


@dataclass(frozen=True, eq=False)
class Steps:
    """Multiples of one step: (n, dim) `offsets` in cells along (x, y, z), their lengths and direction."""

    offsets: np.ndarray
    distances: np.ndarray
    direction: tuple[float, ...]

    @classmethod
    def along(cls, grid: Grid, direction: Direction, lags: ArrayLike | None) -> Steps:
        """By default the lags reach half across the grid, thinning out if there are many."""
        if isinstance(direction, str):
            step = np.eye(grid.dim, dtype=np.int64)[axis_number("direction", direction, grid.dim)]
        else:
            step = np.array(checks.per_axis("direction", direction, grid.dim, _whole))
            if not step.any() or checks.is_scalar(direction):
                raise InputError(
                    f"direction must be an axis or a step in cells, as (1, 1), not {direction!r}"
                )
        longest = min((cells - 1) // abs(int(s)) for cells, s in zip(grid.cells, step, strict=True) if s)
        if longest == 0:
            raise InputError(f"a grid of {grid.cells} cells has no two cells in direction {direction!r}")
        half = (longest + 1) // 2
        counts = _default_lags(half) if lags is None else rising_counts("lags", lags, 1, longest)
        vector = step * [cell_size(grid, axis) if count else 0.0 for axis, count in enumerate(step)]
        length = math.hypot(*vector)
        return cls(counts[:, None] * step, counts * length, tuple((vector / length).tolist()))


def _whole(name: str, value: Any) -> int:
    return checks.integer(f"a step of {name}, in cells,", value, -(2**31), 2**31)


def _default_lags(longest: int) -> np.ndarray:
    if longest <= _DEFAULT_LAGS:
        return np.arange(1, longest + 1)
    spread = np.geomspace(1, longest, _DEFAULT_LAGS)
    return np.maximum(np.rint(spread).astype(np.int64), np.arange(1, _DEFAULT_LAGS + 1))


def rising_counts(name: str, value: Any, low: int, high: int) -> np.ndarray:
    counts = np.atleast_1d(checks.real_array(name, value))
    if counts.ndim != 1 or not counts.size or (counts != np.rint(counts)).any():
        raise InputError(f"{name} must list whole numbers of cells, not {value!r}")
    if counts.min() < low or counts.max() > high or (np.diff(counts) <= 0).any():
        raise InputError(f"{name} must rise, from at least {low} to at most {high} cells, not {value!r}")
    return counts.astype(np.int64)


class Pairing:
    """A plan to bring together the cells of every pair, for (n, dim) offsets along (x, y, z).

    A rank holds its own block and one other at a time, and only ranks that share pairs exchange blocks.
    An overlap is the (3, 3) [corner in the own block, corner in the other, extent] of one offset's pairs.
    """

    def __init__(self, grid: Grid, offsets: np.ndarray) -> None:
        self._comm, rank, size = grid.comm, grid.comm.rank, grid.comm.size
        offsets = np.pad(offsets[:, ::-1], ((0, 0), (3 - grid.dim, 0)))

        def box(rank: int) -> Box:
            return (slice(0, 1),) * (3 - grid.dim) + grid.partition.box(rank)

        self._shape = box_shape(box(rank))
        self._rounds = []
        for shift in range(size):
            source, target = (rank + shift) % size, (rank - shift) % size
            overlaps = _overlaps(box(rank), box(source), offsets)
            wanted = _overlaps(box(target), box(rank), offsets).any()
            self._rounds.append((source, box_shape(box(source)), overlaps, [target] if wanted else []))

    def blocks(self, block: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The own block and another, both 3-D, with an overlap for each offset. All ranks iterate."""
        own = block.reshape(self._shape)
        for source, shape, overlaps, targets in self._rounds:
            other, paired = own, overlaps.any()
            if source != self._comm.rank:
                other = np.empty(shape if paired else 0, own.dtype)
                self._comm.exchange([(rank, own) for rank in targets], [(source, other)] if paired else [])
            if paired:
                yield own, other, overlaps

    def views(self, block: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """The number of an offset, with the first and second cells of some of its pairs."""
        for own, other, overlaps in self.blocks(block):
            for index, (first, second, extent) in enumerate(overlaps):
                if extent.all():
                    tails, heads = (tuple(map(slice, corner, corner + extent)) for corner in (first, second))
                    yield index, own[tails], other[heads]


def _overlaps(own: Box, other: Box, offsets: np.ndarray) -> np.ndarray:
    start, stop = np.transpose([(part.start, part.stop) for part in own])
    other_start, other_stop = np.transpose([(part.start, part.stop) for part in other])
    low, high = np.maximum(start, other_start - offsets), np.minimum(stop, other_stop - offsets)
    overlaps = np.stack([low - start, low + offsets - other_start, high - low], axis=1)
    return np.ascontiguousarray(overlaps * (high > low).all(axis=1)[:, None, None])
