"""The concentrations that a lasting source causes, as sums over the ages of the particles of one pulse."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.result import Flow
from hpcfield.grid import Grid
from hpcfield.random import Stream
from hpcfield.transport.engine.boxed_flow import BoxedFlow, boxed, require_flow
from hpcfield.transport.engine.loop import ParticleLoop
from hpcfield.transport.observe.ages import AgeIntervals
from hpcfield.transport.observe.plume import breakthrough
from hpcfield.transport.result import Tracks
from hpcfield.transport.settings import Settings, numbers, rising_times
from hpcfield.transport.tracking import check_same_points, medium_settings

_GROUPS = 8  # of particles, each of which is seen at other ages
_SNAPSHOT_BYTES = 2**26


@dataclass(frozen=True, eq=False, kw_only=True)
class Concentrations:
    """What `contaminate` found, as dissolved mass per volume of water [mass/length³].

    Attributes
    ----------
    times, planes, map_times : ndarray
        As they were asked for.
    at_wells : ndarray, shape (well, time)
        In the water that each of ``flow.wells`` pumps; NaN for a well that does not pump, or has run dry.
    at_planes : ndarray, shape (plane, time)
        The mass that crosses each plane for the first time, over the water that crosses it in its main
        direction; NaN if no water does.
    in_cells : ndarray, shape (map_time, z, y, x)
        The mean over the water in each of this rank's cells; 0 where there is none.
    """

    times: np.ndarray
    planes: np.ndarray
    map_times: np.ndarray
    at_wells: np.ndarray
    at_planes: np.ndarray
    in_cells: np.ndarray


def contaminate(
    flow: Flow,
    points: ArrayLike,
    porosity: ArrayLike,
    *,
    mass_rate: float,
    period: ArrayLike = (0.0,),
    times: ArrayLike = (),
    map_times: ArrayLike = (),
    planes: ArrayLike = (),
    plane_axis: str = "x",
    seed: int = 0,
    realization: int = 0,
    **options: Any,
) -> Concentrations:
    """Find the concentrations downstream of a source that releases mass at a constant rate for a period.

    In steady flow such a source is a sum of equal pulses. If F(t) is the share of a pulse that has reached a
    well or plane by the time t, after decay, and Q is the water that passes there, then
    ``c(t) = mass_rate · (F(t − start) − F(t − end)) / Q``. In a uniform column that is the solution of
    Ogata and Banks (1961).

    Parameters
    ----------
    flow : Flow
        The result of `solve_flow`.
    points : array_like, shape (n, dim)
        The source [length], the same on every rank. Each point gets an equal share of the mass. `inject`
        draws such points.
    porosity : float or map
        θ, as in `track`.
    mass_rate : float
        What the source releases [mass/time]. A 2-D grid has unit thickness, and a 1-D grid unit area.
    period : array_like, default (0,)
        ``(start, end)`` of the release [time], or ``(start,)`` for one that never ends.
    times : array_like, default none
        Increasing times [time] of the concentrations at wells and planes.
    map_times : array_like, default none
        Increasing times [time] of the concentrations in all cells.
    planes : array_like, default none
        Coordinates [length] along `plane_axis`.
    plane_axis : {"x", "y", "z"}, default "x"
        The axis that the planes are normal to.
    seed, realization : int, default 0
        They choose the random numbers.
    **options
        ``dispersivity``, ``streamline_dispersivity``, ``diffusion``, ``retardation``, ``decay``,
        ``weak_wells``, ``outlet``, ``max_steps`` and ``step_factor``, as in `track`.

    Returns
    -------
    Concentrations
        At wells, at planes and in cells.

    Examples
    --------
    >>> flow = hf.solve_flow(hf.Grid((8, 4)), np.zeros((4, 8)), gradient=0.01)
    >>> found = hf.contaminate(
    ...     flow, hf.inject(flow, 10), 0.25, mass_rate=2.0, period=(0, 100), planes=[2.0], times=[25, 75, 175]
    ... )
    >>> found.at_planes.round(3)
    array([[ 0., 50.,  0.]])
    """
    require_flow(flow)
    with flow.grid.comm.agree_on_errors():
        source = LastingSource(mass_rate, period, times, map_times)
        points = checks.points("points", points, flow.grid.axes_of(points))
        if not len(points):
            raise InputError("points must list at least one point")
        settings = medium_settings(flow, porosity, options, len(points), planes=planes, plane_axis=plane_axis)
        source.require_receptors(any(well.rate < 0 for well in flow.wells), settings.planes.size > 0)
    check_same_points(flow.grid, points)
    in_box, stream = boxed(flow), Stream(seed, realization, "contaminant")
    return source.run(in_box, settings, None, in_box.starts(points)[0], stream)


class LastingSource:
    """The arguments of `contaminate` that concern mass and time, checked once."""

    def __init__(self, mass_rate: float, period: ArrayLike, times: ArrayLike, map_times: ArrayLike) -> None:
        self.mass_rate = checks.positive("mass_rate", mass_rate)
        ends = rising_times("period", period).tolist()
        if len(ends) not in (1, 2):
            raise InputError(f"period must be [start, end], or [start] if it never ends, not {period!r}")
        self._start, self._end = (*ends, math.inf)[:2]
        self.times, self.map_times = rising_times("times", times), rising_times("map_times", map_times)
        self._oldest = float(np.r_[0.0, self.times, self.map_times].max()) - self._start
        if not self._oldest > 0:
            raise InputError(f"give times or map_times that go beyond the source's start at {self._start:g}")
        self._ages = AgeIntervals(self.map_times - self._end, self.map_times - self._start)

    def require_receptors(self, pumps: bool, planes: bool) -> None:
        if self.times.size and not (pumps or planes):
            raise InputError(
                "concentrations against time need a pumping well or planes; for maps alone, give map_times"
            )

    def memory(self, grid: Grid) -> int:
        """About the most bytes on a rank, beside those of tracking the same particles once."""
        layers = self.map_times.size + 3 * self._ages.count
        return 8 * layers * math.prod(grid.block_shape) + _SNAPSHOT_BYTES * bool(layers)

    def run(
        self,
        in_box: BoxedFlow,
        settings: Settings,
        ids: np.ndarray | None,
        points: np.ndarray,
        stream: Stream,
    ) -> Concentrations:
        """Follow points as `ParticleLoop.run` does. All ranks call it."""
        flow, total = in_box.flow, settings.particles
        grid, wells = flow.grid, len(flow.wells)
        groups = min(_GROUPS, total) if self._ages.count else 1
        steps, phase = self._ages.steps(in_box, settings), stream.child("ages").uniform(1)[0]
        arrived = np.zeros((wells + settings.planes.size, self.times.size))
        by_age = np.zeros((self._ages.count, *grid.block_shape))
        for group in range(groups):
            count, chance = len(range(group, total, groups)), stream.child(str(group))
            ages, pools = steps.sample((group + phase) / groups, settings.decay)
            own = settings.for_run(
                count, max_time=self._oldest, planes=settings.planes, times=ages, pools=pools
            )
            rows = slice(group, None, groups) if ids is None else ids % groups == group
            numbered = None if ids is None else ids[rows] // groups
            tracks = ParticleLoop(in_box, own, chance).run(numbered, points[rows], everywhere=False)
            if grid.comm.rank == 0:
                arrived += self._arriving(tracks, wells, settings.decay) * (count / total)
            if tracks.concentration is not None:
                by_age += tracks.concentration * (count / total)
        rates = flow.well_flows if flow.well_flows.size else [well.rate for well in flow.wells]
        water = np.r_[np.negative(rates), _discharges(flow, settings)]
        curves = self.mass_rate * grid.comm.sum(arrived) / np.where(water > 0, water, np.nan)[:, None]
        in_cells = self._ages.summed(by_age)
        in_cells *= self.mass_rate
        return Concentrations(
            times=self.times.copy(),
            planes=numbers("planes", settings.planes),
            map_times=self.map_times.copy(),
            at_wells=curves[:wells],
            at_planes=curves[wells:],
            in_cells=in_cells,
        )

    def _arriving(self, tracks: Tracks, wells: int, decay: float) -> np.ndarray:
        """The share of the source's rate that reaches each well, and then each plane, at each time."""
        taken = (np.where(tracks.exit_well == well, tracks.exit_time, np.nan) for well in range(wells))
        ages = np.maximum(np.r_[self.times - self._start, self.times - self._end], -1.0)
        shares = [
            breakthrough(arrivals, ages, decay) for each in (taken, tracks.arrival_time) for arrivals in each
        ]
        both = np.reshape(shares, (len(shares), 2, self.times.size))
        return both[:, 0] - both[:, 1]


def _discharges(flow: Flow, settings: Settings) -> np.ndarray:
    """The volume per time that crosses each plane in the direction in which more does. All ranks call it."""
    grid, axis = flow.grid, settings.axis
    block, count = grid.block[-1 - axis], grid.cells[axis]
    flux, sums = np.moveaxis(flow.flux[axis], -1 - axis, 0), np.zeros((settings.planes.size, 2))
    for row, place in enumerate(settings.planes_in_cells.tolist()):
        place = place % count if flow.periodic[axis] else place
        if block.start <= (cell := min(int(place), count - 1)) < block.stop:
            low, high = flux[cell - block.start], flux[cell - block.start + 1]
            crossing = low + (place - cell) * (high - low)
            sums[row] = np.maximum(crossing, 0).sum(), np.maximum(-crossing, 0).sum()
    return grid.comm.sum(sums).max(axis=1) * math.prod(grid.spacing) / grid.spacing[axis]
