"""Following particles through a flow field."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.boundaries import Well
from hpcfield.flow.result import Flow
from hpcfield.grid import Grid
from hpcfield.random import Stream
from hpcfield.transport.engine.boxed_flow import boxed, check_fluxes, require_flow
from hpcfield.transport.engine.loop import ParticleLoop, most_under_way
from hpcfield.transport.engine.records import PARTICLE, table_columns
from hpcfield.transport.observe.end_states import ending_columns
from hpcfield.transport.release.injection import Injector
from hpcfield.transport.release.source import Box, Source, WellFaces
from hpcfield.transport.result import Tracks
from hpcfield.transport.settings import Settings

_OPTIONS = [
    field.name
    for field in dataclasses.fields(Settings)
    if field.name not in ("grid", "periodic", "particles", "pools")
]
_NOT_OF_THE_MEDIUM = {"active", "water_table", "porosity", "times", "planes", "plane_axis", "backward"}
_NOT_OF_THE_MEDIUM |= {"max_time", "positions", "pathlines", "pathline_vertices", "concentration", "profile"}


def track(
    flow: Flow,
    points: ArrayLike,
    porosity: ArrayLike,
    *,
    times: ArrayLike = (),
    planes: ArrayLike = (),
    plane_axis: str = "x",
    dispersivity: ArrayLike | Sequence[ArrayLike] | None = None,
    streamline_dispersivity: ArrayLike = 0.0,
    diffusion: ArrayLike = 0.0,
    retardation: ArrayLike = 1.0,
    decay: float = 0.0,
    backward: bool = False,
    weak_wells: str = "share",
    outlet: str = "absorbing",
    max_time: float | None = None,
    max_steps: int | None = None,
    step_factor: float = 1.0,
    seed: int = 0,
    realization: int = 0,
    positions: bool = False,
    pathlines: Sequence[int] | np.ndarray = (),
    pathline_vertices: int = 512,
    concentration: bool = False,
    profile: bool = False,
) -> Tracks:
    """Follow particles through a steady flow, from their release at time 0.

    The particles sample the transport equation ``∂(θRc)/∂t = −∇·(qc) + ∇·(θD∇c) − λθRc``. They follow the
    exact paths of Pollock (1988), and also make a random walk if there is any dispersion or diffusion.
    The tensor D is that of Burnett and Frind (1987).

    A *map* below is an array over this rank's cells, ordered [z, y, x] or labelled. What it holds in
    inactive cells is ignored.

    Parameters
    ----------
    flow : Flow
        The result of `solve_flow`.
    points : array_like, shape (n, dim)
        Where the particles start [length], the same on every rank. `inject` draws such points. One above
        the water table starts at the water table. On a grid of one layer, (x, y) alone is the middle of the
        saturated thickness.
    porosity : float or map
        θ, above 0 and at most 1.
    times : array_like, default none
        Increasing times [time] at which to look at the plume.
    planes : array_like, default none
        Coordinates [length] along `plane_axis` at which to note each particle's first crossing.
    plane_axis : {"x", "y", "z"}, default "x"
        The axis that the planes are normal to. "z" needs flat layers and no water table.
    dispersivity : sequence of floats or maps, optional
        ``(longitudinal, transverse)``, or ``(longitudinal, horizontal, vertical transverse)`` [length].
        One value is enough in one dimension.
    streamline_dispersivity : float or map, default 0
        A longitudinal dispersivity [length] that needs no random walk, such as `Subgrid.dispersivity`.
        Particles keep their paths and get random travel times. If there is a walk, it is added to the
        longitudinal `dispersivity` instead.
    diffusion : float or map, default 0
        The coefficient in the pore water, tortuosity included [length²/time].
    retardation : float or map, default 1
        R, which slows advection and dispersion alike.
    decay : float, default 0
        The rate λ [1/time], for dissolved and sorbed mass. It weighs the masses and leaves the paths alone.
    backward : bool, default False
        Go against the flow. Times still count up from 0.
    weak_wells : {"share", "capture", "pass"}, default "share"
        A well that takes only part of the water in its cell takes the same share of the particles, all of
        them, or none. The same holds for rivers, drains, general heads and fixed-head cells, so "pass" is
        MODPATH's choice to pass through weak sinks.
    outlet : {"absorbing", "advective"}, default "absorbing"
        A random walk leaves when it first touches an outflow face, or only when the water carries it out.
        At a water table the second always holds.
    max_time : float, optional
        When to stop [time].
    max_steps : int, optional
        When to give a particle up, in cells left plus jumps made. By default, the number of cells plus
        1000 for advection and 10⁷ for a walk; with `max_time`, 10⁹ for a walk or a periodic domain.
    step_factor : float, default 1
        At most 1. It shortens the automatic step of the random walk.
    seed, realization : int, default 0
        They choose the random numbers of the walk, of travel times and of weak wells.
    positions : bool, default False
        Keep every particle's position at `times`.
    pathlines : sequence of int, default none
        The rows of `points` whose paths to keep.
    pathline_vertices : int, default 512
        The room for each path. A longer one keeps every k-th step.
    concentration : bool, default False
        Keep the concentration in every cell at `times`.
    profile : bool, default False
        Keep the mass per length along x at `times`.

    Returns
    -------
    Tracks
        Exit and arrival times, each particle's `Status` and what took it, and the plume's moments.

    Warns
    -----
    InputWarning
        If many points lie inside the cell of a well whose water they follow. Use ``source={"well": N}``
        in `inject`. Also if points lie above the water table.
    AccuracyWarning
        If particles reach `max_steps`, or if dispersive cells touch only at their corners.

    Examples
    --------
    >>> flow = hf.solve_flow(hf.Grid((8, 4)), np.zeros((4, 8)), gradient=0.01)
    >>> tracks = hf.track(flow, hf.inject(flow, 3), porosity=0.25, planes=[2.0])
    >>> tracks
    <Tracks of 3 particles, 3 exited>
    >>> tracks.arrival_time.round(3)
    array([[50., 50., 50.]])
    """
    given = locals()
    require_flow(flow)
    grid, stream = flow.grid, Stream(seed, realization, "transport")
    with grid.comm.agree_on_errors():
        points = checks.points("points", points, grid.axes_of(points))
        options = {name: given[name] for name in _OPTIONS if name in given}
        settings = _settings(grid, len(points), flow.periodic, options | cells_of_flow(flow))
        check_fluxes(flow)
    check_same_points(grid, points)
    in_box = boxed(flow)
    return ParticleLoop(in_box, settings, stream).run(None, in_box.starts(points)[0], everywhere=True)


def cells_of_flow(flow: Flow) -> dict[str, Any]:
    """The fields of `Settings` that a flow gives."""
    return {"active": flow.active, "water_table": flow.saturation is not None}


def medium_settings(
    flow: Flow, porosity: ArrayLike, options: dict[str, Any], particles: int = 1, **more: Any
) -> Settings:
    """From a user's `options` of `track`, which may say how particles move but not what to note of them."""
    for name in options:
        checks.choice("option", name, [each for each in _OPTIONS if each not in _NOT_OF_THE_MEDIUM])
    check_fluxes(flow)
    given = {"porosity": porosity, **cells_of_flow(flow), **options, **more}
    return _settings(flow.grid, particles, flow.periodic, given)


def check_same_points(grid: Grid, points: np.ndarray) -> None:
    if grid.comm.size > 1:
        bits = points.view(np.int64).reshape(-1)
        digest = int((bits * np.arange(1, 2 * bits.size, 2)).sum()) >> 1
        marks = np.array([bits.size, digest, -bits.size, -digest])
        if grid.comm.any((grid.comm.max(marks) != marks).any()):
            raise InputError("points must be the same on every rank")


def check_transport(
    grid: Grid,
    particles: int = 1,
    *,
    injection: str = "flux",
    source: Source | None = None,
    periodic: Sequence[bool] | None = None,
    wells: Sequence[Well] | None = None,
    **options: Any,
) -> None:
    """Refuse what `inject` and `track` would refuse, as far as that can be known without the flow.

    Parameters
    ----------
    grid : Grid
        The grid of the flow.
    particles, injection, source
        As in `inject`.
    periodic : sequence of bool, optional
        Whether each of (x, y, z) wraps round; by default none does. Planes may lie beyond such sides.
    wells : sequence of Well, optional
        Those of the flow. If they are given, a source at a well must name one whose water the particles
        can follow.
    **options
        Porosity and the keywords of `track`, but for seed and realization; `active`, the flags of the
        cells in which maps must hold proper values; and `water_table`, whether the flow has one.
    """
    with grid.comm.agree_on_errors():
        injector = Injector(grid, particles, injection, source)
        settings = _settings(grid, injector.particles, periodic, options)
        if wells is not None and isinstance(region := injector.region, WellFaces):
            region.require_among(len(wells))
            _check_direction(region.number, wells[region.number].rate, settings.backward)


def _check_direction(number: int, rate: float, backward: bool) -> None:
    if rate == 0:
        raise InputError(f"well {number} has a rate of 0, so no water passes the source")
    if (rate < 0) != backward:
        raise InputError(
            f"well {number} {'injects' if backward else 'pumps'}, so it would take the particles at once; "
            f"set backward = {str(not backward).lower()} to follow its water"
        )


def transport_memory(
    grid: Grid,
    particles: int,
    *,
    injection: str = "flux",
    source: Source | None = None,
    periodic: Sequence[bool] | None = None,
    wells: Sequence[Well] | None = None,
    **options: Any,
) -> int:
    """About the most bytes that `inject` and `track` add on this rank; arguments as in `check_transport`."""
    injector = Injector(grid, particles, injection, source)
    settings = _settings(grid, injector.particles, periodic, options)
    dim, times, cells = grid.dim, settings.times.size, math.prod(grid.block_shape)
    many_ranks, planes = grid.comm.size > 1, settings.planes.size
    # Starts and endings are counted whole: one rank may hold the source, and rank 0 gets every ending.
    per_particle = 8 * (3 * dim + 5 + planes + (1 + many_ranks) * ending_columns(settings, detailed=True))
    per_particle += 8 * times * (dim + (1 + many_ranks) * (dim + 1)) * settings.positions
    record = PARTICLE.itemsize + 8 * planes
    batch = most_under_way(settings) * ((2 + many_ranks) * record + 8 * times * (dim + 1))
    lines = 32 * settings.pathlines.size * settings.pathline_vertices * (dim + 1)
    maps = (settings.porosity, settings.retardation, settings.diffusion, *settings.dispersivity)
    copies = sum(each.size > 1 for each in maps) * (settings.active is not None)
    sinks = settings.active is not None or bool(wells)
    per_cell = 11 + 8 * (copies + sinks) + 9 * times * settings.concentration
    shaped = settings.box is not grid
    if shaped:  # sides, volumes, capacities, sinks and discharges; the walk's metric; the search for heights
        per_cell += 8 * (7 + dim + (dim + 3) * settings.disperses)
        per_particle += 8 * (6 * dim + 8) + 10 * grid.cells[-1] * (dim == 3)
        batch += most_under_way(settings) * times * 8 * (6 * dim + 8)
    padded = math.prod(n + 2 for n in grid.block_shape)
    walk = (4 * (table_columns(dim) + dim) + 16) * padded * settings.disperses
    weights = 32 * math.prod(injector.region.shape) if isinstance(injector.region, Box) else 0
    weights = 120 * cells if shaped and weights else weights
    profile = 32 * times * grid.cells[0] * settings.profile
    return int(particles * per_particle + max(weights, batch + lines + cells * per_cell + walk + profile))


def _settings(
    grid: Grid, particles: int, periodic: Sequence[bool] | None, options: dict[str, Any]
) -> Settings:
    for name in options:
        checks.choice("transport option", name, _OPTIONS)
    return Settings(grid=grid, periodic=periodic or (False,) * grid.dim, particles=particles, **options)
