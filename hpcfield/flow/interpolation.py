"""The head at any point, from the heads of cells and the conditions on the faces of the domain.

Cells are given by their indices in the whole grid, as [..., array axis].
"""

import hashlib
import itertools
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.conductivity import Medium
from hpcfield.flow.maps import Values
from hpcfield.flow.problem import Problem, Side, sides_of
from hpcfield.flow.sources import Source, at_cells, face_area
from hpcfield.grid import AXES, Grid

Readable = np.ndarray | Callable[[Any], Any]  # values over a block, or a function of an index into it


class Rise(NamedTuple):
    """How much higher the head is on faces of given flux than in their cells, which are flat indices.

    The heights are those where K is 1.
    """

    side: Side
    cells: np.ndarray
    heights: np.ndarray
    log_k: np.ndarray = np.zeros(0)


class Edges(NamedTuple):
    """What is known of the head on this rank's part of the aquifer's open faces."""

    fixed: Mapping[Side, Values] = {}
    rises: tuple[Rise, ...] = ()


def unit_rises(problem: Problem, given: Mapping[str, Source]) -> tuple[Rise, ...]:
    """By Darcy's law over half a cell, where K is 1. In 3-D, recharge crosses the top of its cell."""
    grid, rises = problem.grid, []
    sides = sides_of(grid.dim) | ({"recharge": sides_of(3)["z_high"]} if grid.dim == 3 else {})
    for name in (name for name in given if name in sides):
        side, (cells, rates) = sides[name], given[name]
        index = np.unravel_index(cells := cells[rates != 0], np.maximum(grid.block_shape, 1))
        flux = rates[rates != 0] / at_cells(face_area(grid, side.axis), index)
        width = np.broadcast_to(grid.block_widths(grid.dim - 1 - side.axis), grid.block_shape)[index]
        rises.append(Rise(side, cells, flux * width / 2 / (1 if side.axis else problem.vertical_ratio)))
    return tuple(rises)


def in_medium(rises: tuple[Rise, ...], medium: Medium) -> tuple[Rise, ...]:
    return tuple(rise._replace(log_k=medium.log_k[rise.side.axis].take(rise.cells)) for rise in rises)


def fetch(grid: Grid, cells: np.ndarray, read: Readable) -> np.ndarray:
    """On every rank, some cells' values. Collective."""
    local = cells - [part.start for part in grid.block]
    own = ((local >= 0) & (local < grid.block_shape)).all(axis=-1)
    values = np.zeros(own.shape)
    if own.any():
        index = tuple(local[own].T)
        values[own] = read(index) if callable(read) else read[index]
    return grid.comm.sum(values)


def locate(
    grid: Grid, points: Any, periodic: tuple[bool, ...], active: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The active cell of each point, and the point's offset from its centre, in cells. Collective."""
    with grid.comm.agree_on_errors():
        points = checks.points("points", points, grid.axes_of(points))
    if grid.comm.size > 1 and len(set(grid.comm.allgather(hashlib.sha256(points.tobytes()).digest()))) > 1:
        raise InputError("all ranks of the grid must give the same points")
    places = grid.to_cells(points)[:, ::-1]
    for row, axis in np.argwhere((places < 0) | (places > grid.shape))[:1]:
        ends = np.tile(places[row], (2, 1))
        ends[:, axis] = 0, grid.shape[axis]
        low, high = grid.from_cells(ends[:, ::-1])[:, -1 - axis]
        raise InputError(
            f"point {row} at {points[row].tolist()} is outside the grid, whose "
            f"{AXES[grid.dim - 1 - axis]} runs from {low:.10g} to {high:.10g}"
        )
    # A point on a face belongs to the higher cell, or to the lower one if only that is active.
    choices = np.where(_corners(grid.dim)[:, None], np.ceil(places) - 1, np.floor(places)).astype(np.int64)
    cells, inside = _wrapped(grid, choices, periodic)
    usable = inside.all(axis=-1) if active is None else fetch(grid, cells, active) > 0
    for row in np.flatnonzero(~usable.any(axis=0))[:1]:
        raise InputError(f"point {row} at {points[row].tolist()} is in an inactive cell, which has no head")
    first = usable.argmax(axis=0), np.arange(len(points))
    return cells[first], places - choices[first] - 0.5


def _corners(dim: int) -> np.ndarray:
    return np.array(list(itertools.product((False, True), repeat=dim)))


def _wrapped(grid: Grid, cells: np.ndarray, periodic: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Cells taken round the periodic axes, and which of their indices are then within the grid."""
    cells = np.where(periodic[::-1], cells % grid.shape, cells)
    return cells, (cells >= 0) & (cells < grid.shape)


class Stencil:
    """The nodes round some points, which are cell centres and faces of `fixed` head. It is collective."""

    def __init__(
        self,
        grid: Grid,
        periodic: tuple[bool, ...],
        active: np.ndarray | None,
        fixed: Iterable[Side],
        points: Any,
    ) -> None:
        home, offsets = locate(grid, points, periodic, active)
        steps, distances, corners = np.where(offsets < 0, -1, 1), np.abs(offsets), _corners(grid.dim)[:, None]
        cells, inside = _wrapped(grid, home + corners * steps, periodic)  # [node, point, array axis]
        cells, at_edge = np.where(inside, cells, home), ~inside[-1]
        at_fixed = np.zeros_like(at_edge)
        for side in fixed:
            at_fixed[:, side.axis] |= at_edge[:, side.axis] & ((steps[:, side.axis] > 0) == side.high)
        shares = np.where(at_fixed, 2 * distances, np.where(at_edge, 0.0, distances))
        if not grid.has_equal_cells:
            shares = np.where(at_edge, shares, shares * _width_ratios(grid, home, cells[-1]))
        self._grid, self._cells, self._corners = grid, cells, corners
        self._steps, self._distances, self._on_faces = steps, distances, corners & at_fixed
        self._beyond = np.where(at_fixed, 0.5 * corners, distances * at_edge) * steps
        self._weights = np.where(corners, shares, 1 - shares).prod(axis=-1)

    def heads(self, head: Readable, edges: Edges, saturation: np.ndarray | None) -> np.ndarray:
        """Linear along each axis between the nodes. Sideways the lines follow the layers, as the flow does.

        A node behind a face of no fixed head, or in a cell that water cannot reach directly, has no weight.
        Nor has a dry cell beside a wet one.
        """
        grid, cells, steps, on_faces = self._grid, self._cells, self._steps, self._on_faces
        values = fetch(grid, cells, head)
        usable = np.isfinite(values)
        if saturation is not None:
            wet = fetch(grid, cells, saturation) > 0
            usable &= wet | ~wet[0]
        weights = self._weights if usable.all() else self._weights * _reached(usable)
        for rise in edges.rises:
            axis = rise.side.axis
            towards = ((steps[:, axis] > 0) == rise.side.high) & ~self._corners[..., axis]
            values += (
                fetch(grid, cells, partial(_heights, grid, rise)) * towards * 2 * self._distances[:, axis]
            )
        if on_faces.any():
            total = np.zeros_like(values)
            for side, fixed in edges.fixed.items():
                here = on_faces[..., side.axis] & ((steps[:, side.axis] > 0) == side.high)
                if here.any():
                    total[here] += _on_face(grid, side, fixed, cells[here], self._beyond[here])
            values = np.where(on_faces.any(axis=-1), total / np.maximum(on_faces.sum(axis=-1), 1), values)
        heads = (weights * np.where(weights > 0, values, 0.0)).sum(axis=0) / weights.sum(axis=0)
        return np.where(usable[0], heads, np.nan)


def _width_ratios(grid: Grid, home: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Along each axis, the width of some cells over the distance from their centres to those of others."""
    ratios = np.ones(home.shape)
    for axis in range(grid.dim):
        if grid.dim - axis == 3:
            low, high = (grid.surfaces[[home[:, 0] + end, other[:, 0] + end], *home.T[1:]] for end in (0, 1))
            own, next_one = high - low
        else:
            own, next_one = np.diff(grid.edges(grid.dim - 1 - axis))[[home[:, axis], other[:, axis]]]
        ratios[:, axis] = 2 * own / (own + next_one)
    return ratios


def _reached(active: np.ndarray) -> np.ndarray:
    """The nodes that are joined to the first through faces. Those of neighbours differ in one bit."""
    numbers, reached = np.arange(len(active)), np.zeros_like(active)
    reached[0] = True
    for _ in range(len(active) // 2):
        for bit in range(len(active).bit_length() - 1):
            reached |= reached[numbers ^ (1 << bit)] & active
    return reached


def _heights(grid: Grid, rise: Rise, index: tuple[np.ndarray, ...]) -> np.ndarray:
    if not rise.cells.size:
        return np.zeros(len(index[0]))
    flat, order = np.ravel_multi_index(index, grid.block_shape), np.argsort(rise.cells)
    found = order[np.minimum(np.searchsorted(rise.cells, flat, sorter=order), len(order) - 1)]
    return np.where(rise.cells[found] == flat, rise.heights[found] / np.exp(rise.log_k[found]), 0.0)


def _on_face(grid: Grid, side: Side, fixed: Values, cells: np.ndarray, beyond: np.ndarray) -> np.ndarray:
    """A fixed head beside some cells, continued along the face by so many cells `beyond` the outermost."""

    def read(index: tuple[np.ndarray, ...]) -> Any:
        return np.asarray(fixed)[index[: side.axis] + index[side.axis + 1 :]] if np.ndim(fixed) else fixed

    values = own = fetch(grid, cells, read)
    for axis in (axis for axis in range(grid.dim) if axis != side.axis and grid.shape[axis] > 1):
        inner = cells.copy()
        inner[:, axis] -= np.sign(beyond[:, axis]).astype(np.int64)
        reach = np.abs(beyond[:, axis]) * (
            1 if grid.has_equal_cells else _width_ratios(grid, cells, inner)[:, axis]
        )
        values = values + reach * np.nan_to_num(own - fetch(grid, inner, read))
    return values
