"""The regions where particles start: the inflow faces, a box or a well. Each gives its cells weights."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.result import Flow
from hpcfield.grid import AXES, Grid
from hpcfield.transport.engine.boxed_flow import BoxedFlow
from hpcfield.transport.engine.cell_coordinates import to_cells, with_ghost_cells
from hpcfield.transport.engine.velocity_field import exchanges_of
from hpcfield.transport.release.shaped_box import shaped_patches
from hpcfield.transport.release.spans import (
    NEGLIGIBLE,
    Patch,
    Span,
    StagnantSourceError,
    both_sides,
    cell_faces,
    cells_of,
    lined_up,
    replaced,
    span_of,
)
from hpcfield.transport.settings import numbers

Source = Mapping[str, float | Sequence[float]]


def region_of(grid: Grid, source: Source | None) -> "InflowFaces | Box | WellFaces":
    """The region that a user's `source` stands for. All ranks call its `patches` together."""
    if source is None:
        return InflowFaces(grid)
    if not isinstance(source, Mapping):
        raise InputError(
            f"source must map axes to (low, high), as in {{'x': (0, 1)}}, or be {{'well': 0}}, not {source!r}"
        )
    for name in source:
        checks.choice("axis of the source", name, (*AXES[: grid.dim], "well"))
    if "well" not in source:
        return Box(grid, source)
    if len(source) > 1:
        raise InputError(f"a source is either a well or a box, but has the keys {', '.join(source)}")
    return WellFaces(checks.integer("the well of the source", source["well"], 0))


class InflowFaces:
    """Wherever water enters: through the domain's faces, as 3-D recharge, and from rivers and the like.

    Those feed their whole cells, so their points fill the cells. By area, such a cell counts with its plan.
    """

    def __init__(self, grid: Grid) -> None:
        self._whole = [span_of(grid, axis, 0, cells) for axis, cells in enumerate(grid.cells)]
        self._faces = [
            (axis, side, replaced(self._whole, axis, span_of(grid, axis, side * cells, side * cells)))
            for axis, cells in enumerate(grid.cells)
            for side in (0, 1)
        ]

    def patches(self, boxed: BoxedFlow, injection: str) -> list[Patch]:
        flow, grid = boxed.flow, boxed.flow.grid
        faces = [
            (axis, spans, np.maximum(-_outflow(flow, spans, axis, side), 0.0))
            for axis, side, spans in self._faces
            if not flow.periodic[axis]
        ]
        if grid.dim == 3 and grid.comm.any(flow.active is not None):
            down = np.maximum(_outflow(flow, self._whole, 2, 0), 0.0)
            buried = np.where(True if flow.active is None else flow.active, 0.0, down)
            faces.append((2, cell_faces(self._whole, 2, 0), buried))
        if flow.exchanges:
            given = np.zeros(math.prod(grid.block_shape))
            for _, _, cells, rates in exchanges_of(flow):
                np.add.at(given, cells, np.maximum(rates, 0.0))
            faces.append((2, self._whole, given.reshape(grid.block_shape)))
        totals = grid.comm.sum(np.array([np.add.reduce(inflow, None) for *_, inflow in faces])).tolist()
        patches = [
            Patch(spans, inflow if injection == "flux" else (inflow > 0) * _areas(boxed, spans, axis))
            for (axis, spans, inflow), total in zip(faces, totals, strict=True)
            if total > NEGLIGIBLE * sum(totals)
        ]
        if not patches:
            raise StagnantSourceError(
                "no water enters through the faces of the domain"
                + " or from its rivers and heads" * bool(flow.exchanges.keys() - {"recharge"})
                + ", so particles need a source"
            )
        return patches


class WellFaces:
    """The faces of a well's cells through which its water passes.

    Each cell has its part of the well's rate. Water is mixed in a cell, so the faces share that part in
    proportion to what leaves through each, or for a pumping well to what enters.
    """

    def __init__(self, number: int) -> None:
        self.number = number

    def require_among(self, wells: int) -> None:
        if self.number >= wells:
            known = (
                f"the flow's wells are numbered from 0 to {wells - 1}" if wells else "the flow has no wells"
            )
            raise InputError(f"the source is well {self.number}, but {known}")

    def patches(self, boxed: BoxedFlow, injection: str) -> list[Patch]:
        flow, grid, comm = boxed.flow, boxed.flow.grid, boxed.flow.grid.comm
        self.require_among(len(flow.by_well))
        cells, rates = flow.by_well[self.number]
        sign = np.sign(comm.sum(float(rates.sum())))
        if sign == 0:
            lost = self.number < len(flow.wells) and flow.wells[self.number].rate != 0
            cause = "lies in dry or fixed-head cells" if lost else "has a rate of 0"
            raise StagnantSourceError(f"well {self.number} {cause}, so no water passes the source")
        spans, index = [], []
        for axis, here in enumerate(np.unravel_index(cells, grid.block_shape)[::-1]):
            whole = here + grid.block[-1 - axis].start
            low, high = comm.min(whole.min(initial=grid.cells[axis])), comm.max(whole.max(initial=0))
            spans.append(span_of(grid, axis, low, high + 1))
            index.append(here - spans[axis].here.start)
        faces = list(itertools.product(range(grid.dim), (0, 1)))
        passing = np.array([np.maximum(sign * _outflow(flow, spans, *face), 0.0) for face in faces])
        share, total = np.zeros(passing.shape[1:]), passing.sum(axis=0)
        share[tuple(index[::-1])] = abs(rates)
        passing *= share / np.where(total > 0, total, 1.0)
        if not comm.any(passing.any()):
            raise StagnantSourceError(f"no water passes between well {self.number} and the cells around it")
        return [Patch(cell_faces(spans, *face), part) for face, part in zip(faces, passing, strict=True)]


class Box:
    """A volume, a plane, a line or a point. On a face, it belongs to the cells on both sides alike."""

    def __init__(self, grid: Grid, source: Source) -> None:
        self.bounds = np.column_stack([grid.origin, np.add(grid.origin, grid.lengths)])
        self._ends = np.array([(0.0, cells) for cells in grid.cells])  # the same in cells
        for name, value in source.items():
            axis, ends = AXES.index(name), numbers(f"source {name}", value)
            if ends.size not in (1, 2) or ends[0] > ends[-1]:
                raise InputError(f"source {name} must be one coordinate or (low, high), not {value!r}")
            self.bounds[axis] = ends
            if axis == 2 and not grid.has_flat_layers:  # its cells differ between columns
                to_cells(
                    "source", Grid((1, 1, 1), grid.lengths, grid.origin), ends[:, None], [2], [False] * 3
                )
            else:
                self._ends[axis] = to_cells("source", grid, ends[:, None], [axis], (False,) * grid.dim)[:, 0]
        self._spans = [span_of(grid, axis, *ends) for axis, ends in enumerate(self._ends.tolist())]
        self._flat = [axis for axis, (low, high) in enumerate(self._ends) if low == high]
        self._on_face = [axis for axis in self._flat if self._ends[axis, 0] % 1 == 0]
        self.shape = [span.width.size for span in self._spans[::-1]]  # of its cells on this rank

    def patches(self, boxed: BoxedFlow, injection: str) -> list[Patch]:
        if boxed.shapes:
            return shaped_patches(boxed.flow, boxed.shapes, self._ends, self.bounds[-1], injection)
        flow, grid, spans, flat = boxed.flow, boxed.flow.grid, self._spans, self._flat
        weights = np.ones(self.shape)
        for axis in set(range(grid.dim)).difference(flat):
            weights *= lined_up(spans[axis].width, axis)
        if grid.comm.any(flow.active is not None):
            weights *= self._touches_active(flow)
            if not grid.comm.any(weights.any()):
                raise InputError("the source lies wholly in inactive cells")
        if injection == "uniform" or len(flat) == grid.dim:
            return [Patch(spans, weights)]
        speed = self._speed_along_line(flow) if len(flat) == 2 else _speed(flow, spans)
        noise = NEGLIGIBLE * np.vdot(weights, speed)
        weights *= abs(_flux(flow, spans, flat[0])) if len(flat) == 1 else speed
        if not grid.comm.sum(weights.sum() - noise) > 0:
            raise StagnantSourceError('no water flows through the source; use injection = "uniform"')
        return [Patch(spans, weights)]

    def _touches_active(self, flow: Flow) -> np.ndarray:
        active = with_ghost_cells(flow, True if flow.active is None else flow.active)
        for axis in self._on_face:
            other_side = 1 if self._ends[axis, 0] == flow.grid.cells[axis] else -1
            active = active | np.roll(active, -other_side, -1 - axis)
        return active[(slice(1, -1),) * flow.grid.dim][cells_of(self._spans)]

    def _speed_along_line(self, flow: Flow) -> np.ndarray:
        """The mean over the active cells that touch the line, which other ranks may hold."""
        grid = flow.grid
        (along,) = {0, 1, 2}.difference(self._flat)
        choices = [
            both_sides(flow, axis, int(self._ends[axis, 0])) if axis in self._on_face else [span]
            for axis, span in enumerate(self._spans)
        ]
        sums = np.zeros((2, grid.cells[along]))
        here = sums[:, grid.block[2 - along]][:, self._spans[along].here]
        for spans in itertools.product(*choices):
            if (speed := _speed(flow, spans)).size:
                active = np.ones(speed.shape) if flow.active is None else flow.active[cells_of(spans)]
                here += (speed * active).ravel(), active.ravel()
        total, count = grid.comm.sum(sums)[:, grid.block[2 - along]][:, self._spans[along].here]
        return lined_up(total / np.maximum(count, 1), along) * np.ones(self.shape)


def _face_area(grid: Grid, axis: int) -> float:
    return math.prod(grid.spacing) / grid.spacing[axis]


def _areas(boxed: BoxedFlow, spans: Sequence[Span], axis: int) -> Any:
    """Of the faces of a box's cells that are normal to an axis, which may be a z that the grid lacks."""
    grid, shapes = boxed.flow.grid, boxed.shapes
    if shapes:
        return (shapes.areas(axis) if axis < grid.dim else shapes.volumes)[cells_of(spans)]
    return _face_area(grid, axis) if axis < grid.dim else math.prod(grid.spacing)


def _outflow(flow: Flow, spans: Sequence[Span], axis: int, side: int) -> np.ndarray:
    """The volume per time that leaves each of a box's cells through one face."""
    return flow.flux[axis][cells_of(spans, axis, side)] * ((2 * side - 1) * _face_area(flow.grid, axis))


def _flux(flow: Flow, spans: Sequence[Span], axis: int) -> np.ndarray:
    """The flux along an axis, at the middle of the box's part of each cell."""
    flux, offset = flow.flux[axis], lined_up(spans[axis].middle, axis)
    return flux[cells_of(spans)] * (1 - offset) + flux[cells_of(spans, axis, 1)] * offset


def _speed(flow: Flow, spans: Sequence[Span]) -> Any:
    return np.sqrt(sum(_flux(flow, spans, axis) ** 2 for axis in range(flow.grid.dim)))
