"""All that the walk needs of each cell, in one single-precision table with a layer of ghost cells.

A row holds the lower triangle of L, row by row, where LLᵀ = 2D/R in cells² per time; the pace, in steps per
time; the velocity on each face; and the odds of passing each face. D is the tensor of Burnett and Frind
(1987) for the velocity at the cell's centre. A negative pace says that the cell has marks or a sink.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcfield.errors import InputError
from hpcfield.jit.decorators import kernel
from hpcfield.jit.lane_vectors import Vector, any_of, where
from hpcfield.jit.pointers import at
from hpcfield.parallel.decomposition.halo import exchange_halo
from hpcfield.parallel.threads import parallel_for
from hpcfield.transport.engine.cell_shapes import CellShapes
from hpcfield.transport.engine.records import VelocityField, table_columns, value_at
from hpcfield.transport.random_walk.corner_warning import CAPACITY, SPEED, WEIGHT, warn_of_corners
from hpcfield.transport.random_walk.metric import Metric, metric_of
from hpcfield.transport.settings import Settings

ABSORBING = 3.0  # in place of the odds, which run from 0 at a wall through 1 at no contrast to 2
# Bit 2·axis + side of a cell's marks is a face where water comes or goes.
_ALL_FACES, _BUT_THE_TOP = 0b111111, 0b011111  # that may absorb, in the same bits; a water table does not
FOLDED = 6  # from this bit on, the axes along which the cell has no neighbour, and which set no step

# What one step may do, in cells, in its own cell or any that touches it.
_JUMP = 0.25  # standard deviation
_DRIFT = 0.5
# The error of a step grows with its length times the contrast (a − b)/(a + b) across the cell's faces. So
# below this contrast the step is longer in proportion, by at most _STRETCH. Not so beside wells and open
# faces, nor in one dimension, which is cheap.
_STRONG_CONTRAST = 0.4
_STRETCH = 2.0
_MIXED_DRIFT = 0.01  # towards an outlet, along an axis that jumps mix entirely
_TINY = 1e-36  # a rate below this would underflow in single precision
_THREAD_CELLS = 2**14


class Cell(NamedTuple):
    """A row of the table, in lanes."""

    factor: list[list[Vector]]  # the rows of L, each as far as the diagonal
    pace: Vector
    marked: Vector
    velocity: list[list[Vector]]  # for each axis, on the low and the high face
    odds: list[list[Vector]]


def row_start(axis: int) -> int:
    """The column at which a row of L begins."""
    return axis * (axis + 1) // 2


def read_cell(table: Any, entry: Vector, dim: int) -> Cell:
    row = table.runs(entry, table_columns(dim))
    factor = [row[row_start(axis) : row_start(axis + 1)] for axis in range(dim)]
    pace, *faces = row[row_start(dim) :]
    pairs = [faces[first : first + 2] for first in range(0, 4 * dim, 2)]
    return Cell(factor, abs(pace), pace < 0.0, pairs[:dim], pairs[dim:])


def factor_row(entries: Sequence[Vector], axes: Sequence[Vector]) -> list[Vector]:
    """The row of L for the flagged axis, from the entries that follow its `row_start`."""
    return [entries[0], *(where(any_of(axes[k:]), entries[k], 0.0) for k in range(1, len(axes)))]


class DispersionTable:
    """Made by all ranks together.

    entries: the padded table, flat. marks: for each cell of the block. has_outlet: whether water leaves the
    aquifer by a face in this block.
    """

    def __init__(
        self, settings: Settings, domains: np.ndarray, field: VelocityField, shapes: CellShapes | None
    ) -> None:
        grid, wraps, columns = settings.grid, settings.periodic[::-1], table_columns(settings.grid.dim)
        if grid.comm.any(domains["table_stride"].max() >= 2**31 - columns):
            raise InputError(
                "a random walk takes at most 10⁸ cells in one layer of a rank's block; use more ranks"
            )
        padded, cells = [n + 2 for n in grid.block_shape], math.prod(grid.block_shape)
        self.entries = np.zeros(math.prod(padded) * columns + 3, np.float32)
        self.marks, pace = np.zeros(cells, np.uint16), np.zeros(padded, np.float32)
        table, weights = (
            self.entries[:-3].reshape(*padded, columns),
            np.zeros([*padded, WEIGHT + grid.dim], np.float32),
        )
        field = field._replace(flux=(field.flux * 3)[:3])  # always three, to compile once
        shared = domains, field, self.entries, weights.reshape(-1, WEIGHT + grid.dim)
        lines = math.prod(grid.block_shape[:-1]) if cells else 0
        grain = _THREAD_CELLS // padded[-1]

        pores = settings.porosity * (shapes.volumes * shapes.wet).ravel() if shapes else settings.porosity
        properties = (pores, settings.diffusion, *settings.dispersivity)
        parallel_for(_fill_cells, lines, *shared, properties, metric_of(domains, shapes), grain=grain)
        for array in (table, weights):
            exchange_halo(grid.comm, grid.partition, array, wraps)
        watched, outlets = settings.axis if settings.planes.size else -1, np.zeros(1, bool)
        absorbing = (settings.outlet == "absorbing") * (_BUT_THE_TOP if settings.water_table else _ALL_FACES)
        parallel_for(
            _fill_faces,
            lines,
            *shared,
            pace.reshape(-1),
            absorbing,
            watched,
            self.marks,
            outlets,
            grain=grain,
        )
        self.has_outlet = bool(outlets[0])

        exchange_halo(grid.comm, grid.partition, pace, wraps)
        for axis in range(grid.dim):
            along = np.moveaxis(pace, axis, 0)
            np.maximum(np.maximum(along[:-2], along[2:]), along[1:-1], out=along[1:-1])
        warn_of_corners(settings, domains, weights.reshape(-1, WEIGHT + grid.dim), pace.reshape(-1))
        inner, marked = (slice(1, -1),) * grid.dim, self.marks != 0
        if shapes and shapes.has_dry:  # nothing sets a step among dry cells, which particles pass at once
            pace[inner][shapes.dry & (pace[inner] == 0)] = grid.comm.max(float(pace.max()))
        if field.sink.size:
            marked |= field.sink != 0
        marked = marked.reshape(grid.block_shape)
        pace[inner][marked] = -np.maximum(pace[inner][marked], _TINY)
        table[..., row_start(grid.dim)] = pace


@kernel(inline=True, bare=True)
def _line_start(domain: Any, line: int, stride: np.ndarray, padding: int) -> int:
    """The flat index of the first cell of a line along x."""
    return (
        padding
        + (line % domain.extent[1] + padding) * stride[1]
        + (line // domain.extent[1] + padding) * stride[2]
    )


@kernel(inline=True, bare=True)
def _pivot(square: float, diagonal: float) -> tuple[float, float]:
    """A root and its inverse, or zeros where only rounding is left of a singular tensor's diagonal."""
    if square > max(1e-14 * diagonal, _TINY):
        return math.sqrt(square), 1.0 / math.sqrt(square)
    return 0.0, 0.0


@kernel(bare=True)
def _fill_cells(
    start: int,
    stop: int,
    domains: np.ndarray,
    field: VelocityField,
    table: np.ndarray,
    weights: np.ndarray,
    properties: tuple,
    metric: Metric,
) -> None:
    """Write L and the velocities, the weights θR√(2Dₙₙ/R), and the speed."""
    domain = domains[0]
    dim, columns = domain.dim, domain.table_stride[0]
    for line in range(start, stop):
        first = _line_start(domain, line, domain.padded_stride, np.int64(1))
        faces = (
            _line_start(domain, line, domain.face_stride[0], np.int64(0)),
            _line_start(domain, line, domain.face_stride[1], np.int64(0)),
            _line_start(domain, line, domain.face_stride[2], np.int64(0)),
        )
        for along in range(domain.extent[0]):
            index, row = line * domain.extent[0] + along, np.uint64(first + along)
            if field.sink.size and field.sink[index] < 0.0:
                continue
            capacity, entries = value_at(field.capacity, index), at(table, (first + along) * columns)
            per_x, per_y = value_at(metric.per_x, index), value_at(metric.per_y, index)
            per_z, filled = value_at(metric.per_z, index), value_at(metric.filled, index)
            lengths = filled / per_x, filled / per_y if dim > 1 else 0.0, filled / per_z if dim > 2 else 0.0
            mobility, velocities = 1.0 / capacity, at(entries, columns - 4 * dim)
            x = y = z = fastest = 0.0
            for axis in range(3):
                low = high = 0.0
                if axis < dim:
                    flux, factor = (
                        at(field.flux[axis], faces[axis] + along),
                        domain.per_length[axis] * mobility,
                    )
                    low, high = flux[0] * factor, flux[domain.face_stride[axis, axis]] * factor
                    velocities[2 * axis], velocities[2 * axis + 1] = low, high
                fastest = max(fastest, abs(low), abs(high))
                x, y, z = y, z, 0.5 * (low + high) * lengths[axis]
            size = math.sqrt(x * x + y * y + z * z)
            scale = 2.0 / size if size > 1e-150 else 0.0
            still = 2.0 * value_at(properties[0], index) * value_at(properties[1], index) * mobility
            ahead = scale * value_at(properties[2], index)
            across = scale * value_at(properties[3], index)
            upward = scale * value_at(properties[4], index)
            xx = (ahead * x * x + across * y * y + upward * z * z + still) * per_x * per_x
            entries[0], over_first = _pivot(xx, xx)
            weights[row, CAPACITY] = capacity if filled > 0.0 else -capacity
            weights[row, WEIGHT], weights[row, SPEED] = capacity * _pivot(xx, xx)[0], fastest * filled
            if dim == 1:
                continue
            yy = (across * x * x + ahead * y * y + upward * z * z + still) * per_y * per_y
            yx = (ahead - across) * x * y * per_x * per_y * over_first * (yy > _TINY)
            entries[1], (entries[2], over_second) = yx, _pivot(yy - yx * yx, yy)
            weights[row, WEIGHT + 1] = capacity * _pivot(yy, yy)[0]
            if dim == 2:
                continue
            zz = (upward * (x * x + y * y) + ahead * z * z + still) * per_z * per_z
            zx = (ahead - upward) * x * z * per_x * per_z * over_first * (zz > _TINY)
            zy = ((ahead - upward) * y * z * per_y * per_z - yx * zx) * over_second * (zz > _TINY)
            entries[3], entries[4], entries[5] = zx, zy, _pivot(zz - zx * zx - zy * zy, zz)[0]
            weights[row, WEIGHT + 2] = capacity * _pivot(zz, zz)[0]


@kernel(bare=True)
def _fill_faces(
    start: int,
    stop: int,
    domains: np.ndarray,
    field: VelocityField,
    table: np.ndarray,
    weights: np.ndarray,
    pace: np.ndarray,
    absorbing: int,
    watched: int,
    marks: np.ndarray,
    outlets: np.ndarray,
) -> None:
    """Write the odds and the marks, and the pace that each cell needs.

    Between two walls, or round a periodic axis of one cell, a jump of any length meets nothing new. Such an
    axis sets no step, unless planes are `watched` along it.
    """
    domain = domains[0]
    dim, columns = domain.dim, domain.table_stride[0]
    for line in range(start, stop):
        first = _line_start(domain, line, domain.padded_stride, np.int64(1))
        for along in range(domain.extent[0]):
            index, row = line * domain.extent[0] + along, first + along
            own, odds = at(weights, row * (WEIGHT + dim)), at(table, (row + 1) * columns - 2 * dim)
            if own[CAPACITY] == 0:
                continue
            rate, fastest, contrast, opened, folded = own[SPEED] * (1.0 / _DRIFT), 0.0, 0.0, 0, 0
            speed = slow = fast = own[SPEED]  # the last two of its neighbours too
            for axis in range(dim):
                weight, walls, outflow, absorbs = own[WEIGHT + axis], 0, 0.0, False
                for side in range(2):
                    outward, face = 2 * side - 1, 2 * axis + side
                    beyond = at(own, outward * domain.padded_stride[axis] * (WEIGHT + dim))
                    theirs = beyond[WEIGHT + axis]
                    if beyond[CAPACITY] > 0:
                        slow, fast = min(slow, beyond[SPEED]), max(fast, beyond[SPEED])
                    if theirs > 0:
                        odds[face] = (theirs + theirs) / (theirs + weight)
                        contrast = max(contrast, abs(odds[face] - 1.0))
                    elif beyond[CAPACITY] <= 0:  # only the water carries a particle into a dry cell
                        leaving = outward * odds[face - 2 * dim]
                        if absorbing >> face & 1 and leaving > 0.0 and beyond[CAPACITY] == 0:
                            odds[face], absorbs = ABSORBING, True
                        opened |= (leaving != 0.0) << face
                        walls, outflow = walls + 1, max(outflow, leaving)
                if outflow > 0.0:
                    outlets[0] = True
                deviation = np.float64(weight) / (own[CAPACITY] * _JUMP)
                needed = deviation * deviation
                fastest = max(fastest, needed)
                alone = walls == 2 or (domain.periodic[axis] != 0 and domain.cells[axis] == 1)
                if alone and axis != watched and not absorbs:
                    needed, folded = min(needed, outflow / _MIXED_DRIFT), folded | 1 << axis
                rate = max(rate, needed)
            if fast > slow:  # halved, since weights go by the root of the speed
                contrast = (
                    max(contrast, 0.5 - slow / (slow + speed), 0.5 - speed / (fast + speed)) if speed else 1.0
                )
            plain = dim > 1 and not opened and not (field.sink.size and field.sink[index])
            share = min(max(contrast * (1.0 / _STRONG_CONTRAST), 1.0 / _STRETCH), 1.0) if plain else 1.0
            pace[np.uint64(row)] = share * (rate if rate > 0.0 else fastest)
            mark = opened | (folded if 0.0 < rate < fastest else 0) << FOLDED
            if mark:
                marks[index] = mark
