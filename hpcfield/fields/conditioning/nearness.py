"""Which measurements are near enough to a grid to affect it, and what to say of the others."""

import itertools
import math
from typing import Any

import numpy as np

from hpcfield.fields.centres import inside
from hpcfield.grid import AXES, Grid
from hpcfield.models.base import CovarianceModel

_LEAST_CORRELATION = 0.01
_DIAGONALS = 5  # of the grid: how far a model without a variance, whose correlation never ends, may reach


def near(model: Any, grid: Grid, points: np.ndarray) -> np.ndarray:
    """Which points lie in the grid, or are correlated with some place in it."""
    found = inside(grid, points)
    if found.all() or not isinstance(model, CovarianceModel):
        return found
    if math.isfinite(model.variance):
        limit = (1 - _LEAST_CORRELATION) * model.variance
    else:
        diagonals = np.array(list(itertools.product((-1, 1), repeat=grid.dim))) * grid.lengths
        limit = float(model.variogram(_DIAGONALS * diagonals).max())
    low = grid.origin - points[~found]
    lags = [lag for part in model.parts for lag in _shortest_lags(part.stretch, low, low + grid.lengths)]
    found[~found] = model.variogram(np.array(lags)).min(axis=0) <= limit
    return found


def _shortest_lags(stretch: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
    """A lag on each face, edge and corner of (n, dim) boxes. The least |stretch @ lag| is among them."""
    lags = []
    for sides in map(np.array, itertools.product((-1, 0, 1), repeat=len(stretch))):
        lag, free = np.where(sides < 0, low, high), sides == 0
        lag[:, free] = -lag[:, ~free] @ (np.linalg.pinv(stretch[:, free]) @ stretch[:, ~free]).T
        lags.append(np.clip(lag, low, high))
    return lags


def extents(grid: Grid, points: np.ndarray) -> str:
    """The end of a message: where the measurements and the grid lie, and the likely causes of a mismatch."""

    def spans(low: Any, high: Any) -> str:
        return ", ".join(f"{x} from {a:.10g} to {b:.10g}" for x, a, b in zip(AXES, low, high, strict=False))

    advice = "Check the grid's origin and the units" + ", and that x and y are not swapped" * (grid.dim > 1)
    return (
        f"The measurements span {spans(points.min(axis=0), points.max(axis=0))}, and the grid spans "
        f"{spans(grid.origin, np.add(grid.origin, grid.lengths))}. {advice}"
    )


def report(model: Any, grid: Grid, points: np.ndarray) -> tuple[int, str]:
    """How many measurements are near enough to affect the grid, and a text that says so."""
    count = int(near(model, grid, points).sum())
    verb = "are" if count > 1 else "is"
    text = f"{count or 'none'} of the {len(points)} measurements {verb} near enough to affect the grid"
    if grid.dim > 1 and (swapped := inside(grid, points[:, [1, 0, 2][: grid.dim]]).sum()) > count:
        text += f", but with x and y swapped {swapped} would lie in it"
    return count, text if count else f"{text}. {extents(grid, points)}"
