"""The random walk. A step is half its advection, a dispersive jump, and the other half (Strang 1968).

The second half of one step and the first half of the next are made as one drift. In each pass, every lane
drifts as far as the next face and, if that ends its drift, jumps as far as the next face. A pass thus reads
one cell's row of the table and changes the cell at most once, so another rank can go on after any pass.

Offsets within a cell are in single precision, which doubles the lanes. Times are in double precision.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcfield.jit.decorators import kernel
from hpcfield.jit.lane_vectors import Vector, any_of, dot, if_any, maximum, minimum, next_stage, where
from hpcfield.jit.lanes import lanewise, lowest_bit
from hpcfield.random import Stream
from hpcfield.transport.advection.pollock import exit_time, first_exit, offset_after, velocity
from hpcfield.transport.engine.cell_shapes import CellShapes
from hpcfield.transport.engine.records import DUE, MOVING, Observer, VelocityField, place
from hpcfield.transport.engine.scheduling import (
    along_planes,
    flat_index,
    lane_type,
    needs_attention,
    new_lanes,
    refill,
    sink_at,
    status_in_sink,
    unload,
)
from hpcfield.transport.random_walk.jump import aim, fly
from hpcfield.transport.random_walk.noise import draw, seed
from hpcfield.transport.random_walk.planes import PLACE, TIME, close_bridge, cross_planes, note_jump
from hpcfield.transport.random_walk.tensor import Cell, DispersionTable, read_cell
from hpcfield.transport.result import Status
from hpcfield.transport.settings import Settings

_SLACK = 1.5  # a jump this much longer than its cell's step is still made in one piece
_APPROACH = 0.25  # the share of the way to an open face that one step may drift
_THINNEST = 1e-3  # cells; a thinner boundary layer is not resolved
_ROUNDING = 1e-5  # of a drift; an event that soon after it has been reached
_LANES = lane_type(
    real="f4",
    whole="i4",
    entry=("i8",),  # where its cell's row begins in the table
    bridge=("f8", 6),
    closed_bridge=("f8", 6),
    reached=("i4",),
    generator=("u4", 4),
    noise=("f4", 3),
    **dict.fromkeys(["span", "drift", "jump", "flight"], ("f4",)),
)


class _Walk(NamedTuple):
    table: np.ndarray
    marks: np.ndarray
    step_factor: float
    jump_key: int
    plane_key: int


class RandomWalk:
    """Set up by all ranks together, and then called like `advect`."""

    def __init__(
        self,
        settings: Settings,
        domains: np.ndarray,
        field: VelocityField,
        shapes: CellShapes | None,
        stream: Stream,
    ) -> None:
        table = DispersionTable(settings, domains, field, shapes)
        self.has_way_out = settings.grid.comm.any(table.has_outlet or field.sink.max(initial=0.0) > 0)
        keys = stream.child("jumps").key, stream.child("planes").key
        self._walk = _Walk(table.entries, table.marks, settings.step_factor, *keys)

    def __call__(self, *arguments: Any) -> None:
        _walk(*arguments, self._walk, *new_lanes(_LANES))


@kernel(bare=True)
def _walk(
    waiting: int,
    stop: int,
    particles: np.ndarray,
    domains: np.ndarray,
    field: VelocityField,
    observer: Observer,
    walk: _Walk,
    space: np.ndarray,
    idle: np.ndarray,
) -> None:
    domain, lanes = domains[0], space[0]
    for row in range(waiting, stop):
        particle = particles[row]
        if particle.generator[0] | particle.generator[1] | particle.generator[2] | particle.generator[3] == 0:
            seed(particle, walk.jump_key)
            particle.bridge[PLACE] = place(particle, domain.plane_axis)
    while True:
        while lanes.flagged:
            lane = lowest_bit(lanes.flagged)
            if lanes.busy >> lane & 1:
                particle = particles[lanes.row[lane]]
                unload(lanes, lane, particle, domain, observer)
                if observer.planes.size > 2:
                    _cross_planes(lanes, lane, particle, domain, observer, walk.plane_key)
            waiting = refill(lanes, lane, particles, waiting, stop, idle, domain, observer)
            lanes.entry[lane] = 0
            for axis in range(domain.dim if lanes.busy >> lane & 1 else 0):
                lanes.entry[lane] += (lanes.cell[axis, lane] + 1) * domain.table_stride[axis]
        if not lanes.busy:
            return
        lanes.flagged = _make_pass(lanes, lanes.busy, (domain, field, observer.planes, walk))


@kernel(inline=True, bare=True)
def _cross_planes(lanes: Any, lane: int, particle: Any, domain: Any, observer: Observer, key: int) -> None:
    """On the step that the last pass closed, and on what there is of the next if the track has ended."""
    for last in range(0 if lanes.reached[lane] else 1, 1 if particle.status == MOVING else 2):
        bridge = lanes.bridge[:, lane] if last else lanes.closed_bridge[:, lane]
        end = place(particle, domain.plane_axis) if last else lanes.bridge[PLACE, lane]
        time = particle.time if last else lanes.bridge[TIME, lane]
        number = (
            2 * (np.int64(particle.generator[0]) << 29 ^ particle.generator[1]) + last
        )  # new in every pass
        cross_planes(particle, domain, observer, bridge, end, time, key, number)


@lanewise(np.float32)
def _make_pass(lanes: Any, domain: Any, field: Any, planes: Any, walk: Any) -> Vector:
    dim = len(field.flux)
    cell, zero = read_cell(walk.table, lanes.entry, dim), lanes.span.full(0)
    next_stage(zero)

    def look_closer() -> list[Vector]:
        index = lanes.cell[:dim]
        marks = walk.marks[flat_index(index, domain.stride)].astype(np.int32)
        sink = if_any(
            field.sink.size > 0, lambda: sink_at(lanes, index, domain, field), zero, zero + math.inf
        )
        return [marks, _longest_step(cell, marks, lanes.offset[:dim]), *sink]

    usual = lanes.status.full(0), 1.0 / cell.pace, zero, zero.full(math.inf)
    marks, longest, sink, life = if_any(cell.marked, look_closer, *usual)
    _begin_step(lanes, walk.step_factor * longest)
    next_stage(longest)
    arrived, taken, reached = _drift(lanes, domain, planes, cell, sink, life)

    # A drift that has come to a cell with a shorter step jumps in pieces.
    jumps = arrived & (lanes.flight == 0.0) & (lanes.jump > 0.0)
    duration = where(lanes.jump * cell.pace <= _SLACK, lanes.jump, 1.0 / cell.pace)
    if_any(planes.size > 2, lambda: note_jump(lanes, domain, walk.table, cell, jumps, duration))
    lanes.jump = where(jumps, lanes.jump - duration, lanes.jump)
    next_stage(duration)
    normals, (chance, *chances) = draw(lanes, normals=dim, uniforms=dim + 1)
    fresh = aim(cell, lanes.offset[:dim], duration, normals, chances)
    noise = [where(jumps, fresh[a], lanes.noise[a]) for a in range(dim)]
    flight = where(jumps, 1.0, lanes.flight)
    lanes.flight, absorbed = fly(lanes, domain, walk.table, cell, marks, flight, noise, chance)
    lanes.countdown -= ((flight > 0.0) & (lanes.flight == 0.0)).astype(np.int32)

    due = arrived & (lanes.span == 0.0)
    status = where(absorbed, zero.full(Status.EXITED.value), where(due, DUE, zero))
    lanes.status = where(taken, status_in_sink(sink), status)
    return taken | absorbed | due | reached | needs_attention(lanes, domain, dim)


def _longest_step(cell: Cell, marks: Vector, offset: list[Vector]) -> Vector:
    """The cell's step, or less near a face where water comes or goes.

    Taking advection and dispersion in turn errs there, unless a step's drift is short beside the distance
    to the face or, at the last, beside the boundary layer's thickness D/v.
    """
    span = 1.0 / cell.pace
    for axis, normal in enumerate(cell.factor):
        for side, face in enumerate(cell.velocity[axis]):
            layer = maximum(0.5 * dot(normal, normal) / abs(face), _THINNEST)
            limit = _APPROACH * maximum(abs(side - offset[axis]), layer) / abs(face)
            span = where((marks & (1 << 2 * axis + side)) != 0, minimum(limit, span), span)
    return span


def _begin_step(lanes: Any, longest: Vector) -> None:
    """Where a jump is complete, choose the next step. At an event it has no length, and ends the last."""
    ready, owed = ~(lanes.drift + lanes.jump + lanes.flight > 0.0), 0.5 * lanes.span
    wait = (lanes.deadline - lanes.time).astype(np.float32) - owed
    span = where((wait > _ROUNDING * owed) & (longest < math.inf), minimum(longest, wait), 0.0)
    lanes.span, lanes.jump = where(ready, span, lanes.span), where(ready, span, lanes.jump)
    lanes.drift = where(ready, owed + 0.5 * span, lanes.drift)


def _drift(lanes: Any, domain: Any, planes: Any, cell: Cell, sink: Vector, life: Vector) -> list[Vector]:
    """Take one leg. Say whether it ended the drift, ended in a sink, and may have met a plane."""
    axes = range(len(cell.velocity))
    offset, left, start = lanes.offset[: len(axes)], lanes.drift, lanes.time
    now = [velocity(offset[a], *cell.velocity[a]) for a in axes]
    slope = [high - low for low, high in cell.velocity]
    time, ways = first_exit(
        [next_stage(exit_time(offset[a], now[a], *cell.velocity[a])) for a in axes], minimum(life, left)
    )
    crosses = any_of(ways)
    taken = ~crosses & (life < left)

    def end_step() -> list[Vector]:
        until = left - 0.5 * lanes.span
        moved = offset_after(until, *(along_planes(domain, each) for each in (offset, now, slope)))
        corner = along_planes(domain, lanes.cell[: len(axes)]).astype(np.float64) + lanes.unwrapping
        closes = (until > 0.0) & (left - time <= 0.5 * lanes.span)
        return [
            close_bridge(lanes, closes, corner + moved.astype(np.float64), start + until.astype(np.float64))
        ]

    (reached,) = if_any(planes.size > 2, end_step, crosses.full(False))
    next_stage(time)
    ahead = [next_stage(offset_after(time, offset[a], now[a], slope[a])) for a in axes]
    upper = [each > 0.0 for each in now]
    steps = [where(ways[a], where(upper[a], lanes.status.full(1), -1), 0) for a in axes]
    lanes.offset = [where(ways[a], (~upper[a]).astype(np.float32), ahead[a]) for a in axes]
    lanes.cell = [lanes.cell[a] + steps[a] for a in axes]
    lanes.entry += dot(steps, domain.table_stride[: len(axes)]).astype(np.int64)
    lanes.time, lanes.drift = start + time.astype(np.float64), left - time
    lanes.reserve -= where(time > 0.0, sink * time, 0.0)
    lanes.countdown -= crosses.astype(np.int32)
    return [time == left, taken, reached]
