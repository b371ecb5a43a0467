"""Which cells each well is open to, and how they share its rate."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from hpcfield.errors import InputError
from hpcfield.flow.boundaries import Well
from hpcfield.flow.conductivity import Medium
from hpcfield.flow.problem import Problem
from hpcfield.flow.sources import Source
from hpcfield.flow.well_checks import shape_of
from hpcfield.geometry import count_cells


class Screen(NamedTuple):
    """A well's active cells on this rank, as flat indices, and the length that is open in each.

    In layers of one thickness, that is the unit of the lengths.
    """

    cells: np.ndarray
    lengths: np.ndarray


def _touched(problem: Problem, axis: int, place: float) -> list[int]:
    """The cells along an axis (0 for x) that hold a count of cells: two on a face, the higher one first."""
    count = problem.grid.cells[axis]
    if place in (0, count):
        ends = [0, count - 1] if place == 0 else [count - 1, 0]
        return ends if problem.periodic[-1 - axis] else ends[:1]
    return [math.floor(place)] if place % 1 else [int(place), int(place) - 1]


def _candidates(
    problem: Problem, well: Well, columns: list[tuple[int, ...]]
) -> tuple[np.ndarray, np.ndarray]:
    """The cells that each piece of a well may lie in, [array axis, choice, piece], and their lengths.

    The `columns` [y, x] that the well touches must have the same layers.
    """
    grid = problem.grid
    if grid.dim < 3:
        return np.array(columns).T[..., np.newaxis], np.ones(1)
    row, across = columns[0]
    faces, heights = grid.surfaces[:, row, across], well.screen or tuple(well.position[2:]) * 2
    if not heights:
        bottom, top = 0, grid.cells[2]
    elif grid.has_flat_layers:
        bottom, top = grid.in_cells(2, heights)
    else:
        bottom, top = count_cells(np.stack([faces, faces], axis=1), np.clip(heights, faces[0], faces[-1]))
    if bottom < top:
        planes = np.arange(math.floor(bottom), math.ceil(top))
        cells = np.stack([np.broadcast_arrays(planes, *column) for column in columns], axis=1)
        shares = np.minimum(planes + 1, top) - np.maximum(planes, bottom)
        return cells, shares if grid.steps[2] else shares * np.diff(faces)[planes]
    points = [(plane, *column) for plane in _touched(problem, 2, top) for column in columns]
    return np.array(points).T[..., np.newaxis], np.ones(1)  # a point, or a screen no longer than rounding


def _screen(problem: Problem, well: Well) -> Screen:
    """Each piece of a well lies in the first of its candidates that is active."""
    grid = problem.grid
    plan = [_touched(problem, a, float(grid.in_cells(a, value))) for a, value in enumerate(well.position[:2])]
    columns = list(itertools.product(*plan[::-1]))
    for alike in [columns] if grid.has_flat_layers else [[column] for column in columns]:
        index, lengths = _candidates(problem, well, alike)
        index = index - np.reshape([part.start for part in grid.block], (-1, 1, 1))
        mine = ((index >= 0) & (index < np.reshape(grid.block_shape, (-1, 1, 1)))).all(axis=0)
        active = np.ones_like(mine)
        if problem.active is not None:
            active[mine] = problem.active[tuple(index[:, mine])]
            active = grid.comm.min(active.astype(np.int64)) > 0
        if active.any():
            pieces, choices = np.nonzero((mine & active & (active.cumsum(axis=0) == 1)).T)
            shape = np.maximum(grid.block_shape, 1).tolist()
            return Screen(np.ravel_multi_index(tuple(index[:, choices, pieces]), shape), lengths[pieces])
    raise InputError(f"the well at {well.position} is open to no active cell")


def screens_of(problem: Problem) -> list[Screen]:
    """Where the wells are open. Collective."""
    for well in problem.wells:
        if shape_of(well) not in problem.screens:
            problem.screens[shape_of(well)] = _screen(problem, well)
    return [problem.screens[shape_of(well)] for well in problem.wells]


def share_rates(problem: Problem, screens: list[Screen], medium: Medium | None) -> tuple[Source, ...]:
    """Each well's rates by cell. With no medium, wells draw as if it were uniform. Collective."""
    if not screens:
        return ()
    weights = [screen.lengths for screen in screens]
    if medium is not None:
        along_y, along_x = medium.log_k[-2:][0].ravel(), medium.log_k[-1].ravel()
        weights = [w * np.exp((along_y[c] + along_x[c]) / 2 - medium.middle) for c, w in screens]
    totals = problem.grid.comm.sum(np.array([weight.sum() for weight in weights]))
    shares = zip(screens, weights, totals, problem.wells, strict=True)
    return tuple(
        Source(screen.cells.copy(), w / (total or 1.0) * well.rate) for screen, w, total, well in shares
    )
