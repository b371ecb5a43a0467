"""Taking particles from release to end, in rounds between which ranks trade them and set off more.

A rank holds the starts in its block, the particles that are passing through it and the endings that fall
in it. Only the last step, which puts the endings in order, deals with all particles.
"""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcfield.errors import AccuracyWarning, InputError
from hpcfield.jit.lane_code import WIDTH
from hpcfield.parallel.threads import parallel_for
from hpcfield.random import Stream
from hpcfield.transport.advection.delays import Delays
from hpcfield.transport.advection.legs import advect, advect_with_delays
from hpcfield.transport.engine.boxed_flow import BoxedFlow
from hpcfield.transport.engine.cell_coordinates import from_cells
from hpcfield.transport.engine.migration import merged, migrate
from hpcfield.transport.engine.records import PARTICLE, Observer
from hpcfield.transport.engine.velocity_field import velocity_field
from hpcfield.transport.observe.end_states import (
    LABEL,
    STATUSES,
    TIME,
    describe_endings,
    ending_columns,
    remove_ended,
    sorted_endings,
)
from hpcfield.transport.observe.exits import Exits, loses_to_recharge
from hpcfield.transport.observe.plume import Plume, no_plume
from hpcfield.transport.release.initial_state import Starts, launch, own_starts
from hpcfield.transport.release.well_warning import warn_of_starts_in_wells
from hpcfield.transport.result import Pathlines, Tracks
from hpcfield.transport.settings import Settings

_ROUND_STEPS = 4096  # a particle's steps in one round, which bounds the wait for an interrupt
_RANK_BATCH = 2**14  # particles under way at once, for each rank
_MAX_BATCH = 2**19
_SNAPSHOT_BYTES = 2**26
_THREAD_STEPS = 2**15  # the least work that is worth a thread, in cells crossed by advection
_WALK_COST = 8  # of a walk across a cell, in the same unit
_NO_PARTICLES = np.empty(0, PARTICLE)


class _Lines(NamedTuple):
    """The particles whose paths are kept."""

    ids: np.ndarray  # ascending
    strides: np.ndarray
    vertices: np.ndarray  # as Observer.lines


_NO_LINES = _Lines(np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, 0, 0)))


def most_under_way(settings: Settings) -> int:
    """On all ranks together."""
    snapshot = 8 * (settings.grid.dim + 1) * max(settings.times.size, 1)
    limit = min(_RANK_BATCH * settings.grid.comm.size, _MAX_BATCH, _SNAPSHOT_BYTES // snapshot)
    return max(1, min(settings.particles, limit))


def _max_steps(settings: Settings, walks: bool) -> int:
    if settings.max_steps is not None:
        return int(settings.max_steps)
    if settings.max_time is not None and (walks or any(settings.periodic)):
        return 10**9
    # Water that runs down a head never meets a cell twice.
    return 10**7 if walks else settings.grid.size + 1000


class ParticleLoop:
    """The particles of one flow. Every rank makes one and calls its methods together."""

    def __init__(self, boxed: BoxedFlow, settings: Settings, stream: Stream) -> None:
        (flow, shapes), grid = boxed, boxed.flow.grid
        self._boxed, self._flow, self._shapes, self._settings = boxed, flow, shapes, settings
        self._field, self._events = velocity_field(boxed, settings), settings.events
        self._exits = Exits(flow, settings.backward, stream)
        walks, wells = grid.comm.any(settings.disperses), grid.comm.any(len(flow.well_cells))
        wells = wells or bool(flow.exchanges) or loses_to_recharge(flow, settings.backward)
        self._wells = wells, stream.child("wells").key if wells else 0
        self._max_steps = _max_steps(settings, walks)
        self._domains = settings.domains(self._max_steps)
        self._move: Any = advect
        self._grain = max(4 * WIDTH, _THREAD_STEPS // max(grid.cells))
        self._no_outlet = False
        if walks:
            self._prepare_walk(stream)
        elif grid.comm.any(settings.streamline_dispersivity.any()):
            sides = map(shapes.flat, shapes.sides) if shapes else np.array(grid.spacing)[:, None]
            delays = Delays(settings.streamline_dispersivity, tuple(sides))
            self._move = partial(advect_with_delays, delays, stream.child("delays").key)

    def _prepare_walk(self, stream: Stream) -> None:
        from hpcfield.transport.random_walk.step import RandomWalk

        settings = self._settings
        self._move = RandomWalk(settings.for_walk(), self._domains, self._field, self._shapes, stream)
        self._grain = max(2 * WIDTH, self._grain // _WALK_COST)
        if settings.max_time is None and not self._move.has_way_out:
            if settings.planes.size and not settings.times.size:
                raise InputError("no water leaves the domain, so the random walk needs a max_time")
            self._events = np.append(settings.times, settings.times.max(initial=0.0))
            self._no_outlet = True

    def run(
        self, ids: np.ndarray | None, points: np.ndarray, *, everywhere: bool, detailed: bool = True
    ) -> Tracks:
        """Follow this rank's points, which have the numbers `ids`; or with None, its share of all points.

        The points are in the box, as `BoxedFlow.starts` gives them. What `Tracks` lists by particle is empty
        but on rank 0, unless wanted `everywhere`. Steps, positions and exits may be empty unless `detailed`.
        """
        settings, starts = self._settings, own_starts(self._boxed, self._domains, ids, points)
        warn_of_starts_in_wells(self._flow, settings, starts.places)
        plume = Plume(settings, self._shapes) if settings.times.size else None
        detailed = detailed or settings.pathlines.size > 0 or loses_to_recharge(self._flow, settings.backward)
        endings = self._follow(starts, ending_columns(settings, detailed), plume)
        for rows in endings if detailed else ():
            describe_endings(rows, settings.grid.dim, self._exits, self._shapes)
        fields, given_up = sorted_endings(settings, endings, everywhere, self._no_outlet)
        if given_up:
            warnings.warn(
                f"{given_up} of {settings.particles} particles were given up after {self._max_steps} steps "
                "and are missing from later results; set max_time, or raise max_steps",
                AccuracyWarning,
                stacklevel=3,
            )
        return Tracks(
            times=settings.times.copy(),
            planes=settings.planes.copy(),
            pathlines=self._retrace(starts, endings) if settings.pathlines.size else None,
            **fields,
            **plume.outputs(self._field.capacity, everywhere) if plume else no_plume(settings.grid.dim),
        )

    def _retrace(self, starts: Starts, endings: list[np.ndarray]) -> Pathlines:
        """Run the chosen particles again, now that their step counts say how to space the vertices."""
        settings, grid = self._settings, self._flow.grid
        ids, rows = np.unique(settings.pathlines, return_inverse=True)
        last = np.full((ids.size, endings[0].shape[1]), np.nan)
        for part in endings:
            numbers = part[:, LABEL].astype(np.int64) // STATUSES
            chosen = np.isin(numbers, ids)
            last[ids.searchsorted(numbers[chosen])] = part[chosen]
        last = merged(grid.comm, last)
        strides = last[:, -1 - grid.dim].astype(np.int64) // (settings.pathline_vertices - 1) + 1
        lines = np.full((ids.size, settings.pathline_vertices, grid.dim + 1), np.nan)
        starts = starts.part(np.isin(starts.ids, ids))
        lines[ids.searchsorted(starts.ids), 0, :-1], lines[:, 0, -1] = starts.places, 0.0
        self._follow(starts, last.shape[1], None, _Lines(ids, strides, lines))
        if self._shapes:
            own = ~np.isnan(lines[..., 0])
            lines[own, :-1] = self._shapes.place(lines[own, :-1])
        lines = merged(grid.comm, lines)
        ends = np.isfinite(lines[..., -1]).sum(axis=1)
        lines[np.arange(ids.size), ends] = np.column_stack([last[:, -grid.dim :], last[:, TIME]])
        position = from_cells(grid, lines[rows, :, :-1])
        return Pathlines(particle=settings.pathlines.copy(), time=lines[rows, :, -1], position=position)

    def _follow(
        self, starts: Starts, columns: int, plume: Plume | None, lines: _Lines = _NO_LINES
    ) -> list[np.ndarray]:
        """The endings on this rank, in at least one array."""
        settings, grid = self._settings, self._flow.grid
        release = self._domains, settings.ordered_planes[0], *self._wells
        particles, arrivals = _NO_PARTICLES, np.empty((0, settings.planes.size))
        endings, first, room = list[np.ndarray](), 0, most_under_way(settings)
        base = grid.comm.size + 1  # for two counts in one reduction
        while True:
            waiting = starts.ids.size - first
            under_way, sources = divmod(grid.comm.sum(particles.size * base + (waiting > 0)), base)
            if not (under_way or sources):
                return endings or [np.empty((0, columns))]
            grid.comm.check_interrupt()
            if under_way:
                particles, arrivals = migrate(grid, particles, arrivals)
            if waiting and under_way < room:
                count = min(waiting, _RANK_BATCH, -((under_way - room) // sources))
                particles, arrivals = launch(starts, first, count, release, particles, arrivals)
                first += count
            self._round(particles, arrivals, plume, lines)
            ended = np.empty((particles.size, columns))
            if (left := remove_ended(particles, arrivals, ended)) < particles.size:
                endings.append(ended[:-left].copy() if left else ended)
            particles, arrivals = particles[:left] if left else _NO_PARTICLES, arrivals[:left]

    def _round(self, particles: np.ndarray, arrivals: np.ndarray, plume: Plume | None, lines: _Lines) -> None:
        settings = self._settings
        if lines.ids.size:
            particles["line"] = lines.ids.searchsorted(particles["id"])
            particles["stride"] = lines.strides[particles["line"]]
        snapshots = np.empty((particles.size, settings.times.size, settings.grid.dim + 1))
        observer = Observer(self._events, settings.ordered_planes[0], arrivals, snapshots, lines.vertices)
        particles["row"] = np.arange(particles.size)
        particles["pause"] = np.minimum(particles["steps"] + _ROUND_STEPS, self._max_steps)
        setting = particles, self._domains, self._field, observer
        parallel_for(self._move, particles.size, *setting, grain=self._grain, schedule="guided")
        if plume:
            plume.add(particles, snapshots)
