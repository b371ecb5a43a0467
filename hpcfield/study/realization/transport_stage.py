"""The stage that releases particles into each flow and follows them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcfield import checks
from hpcfield.analysis.moments import HELD_TERMS
from hpcfield.errors import InputError
from hpcfield.flow.result import Flow
from hpcfield.grid import Grid
from hpcfield.random import Stream
from hpcfield.study.config.inputs import listed_points, read_map
from hpcfield.study.config.models import Table
from hpcfield.study.config.sections.transport import TransportSection
from hpcfield.study.realization.capture_outputs import CAPTURE_TIMES, EXIT_OUTPUTS, SINK_KEYS, ZONE_OUTPUTS
from hpcfield.study.realization.outputs import YES_OR_NO, Coordinate, Outcome, Output, flags
from hpcfield.study.realization.stage import Setup, Stage, block_bytes
from hpcfield.transport.capture import Zoning
from hpcfield.transport.engine.boxed_flow import BoxedFlow, boxed
from hpcfield.transport.engine.cell_coordinates import to_cells
from hpcfield.transport.engine.cell_shapes import CellShapes
from hpcfield.transport.engine.loop import ParticleLoop
from hpcfield.transport.engine.migration import in_order
from hpcfield.transport.observe.plume import mean_and_variance
from hpcfield.transport.release.injection import Drawn, Injector
from hpcfield.transport.release.source import Source
from hpcfield.transport.result import Status, Tracks
from hpcfield.transport.settings import Settings
from hpcfield.transport.tracking import cells_of_flow, check_transport, transport_memory

_BY_CELL = ("porosity", "retardation", "diffusion")
_TIMES, _PLANES, _PATHLINES = "transport.times", "transport.planes", "transport.pathlines"
_ZONING = ("capture_times", "capture_resolution")
_OF_A_RELEASE = ("source", "times", "planes", "pathlines", "backward", "max_time", "decay")
_UNTIL_COMPLETE = {"ancillary_variables": "plume_complete"}

Starts = tuple[np.ndarray | None, np.ndarray]  # this rank's numbers and points in the box, or None and all


def _tracked(name: str, dimensions: str, description: str, units: str, **more: Any) -> Output:
    """The attribute of Tracks with the same name."""
    return Output(name, dimensions, description, units, lambda o: getattr(o.tracks, name), **more)


# fmt: off
_OUTPUTS = (
    _tracked("status", "particle", "how the particle ended", "", dtype="i1",
             attributes=flags({status.value: status.name.lower() for status in Status})),
    _tracked("exit_time", "particle", "time at which the particle left", "T"),
    _tracked("arrival_time", "plane particle", "time of first crossing", "T", needs=_PLANES),
    Output("release_mean", "axis", "centre of the plume at release", "L", lambda o: o.release.mean),
    Output("release_variance", "axis", "variance of the plume at release", "L2",
           lambda o: o.release.variance),
    _tracked("plume_mean", "time axis", "centre of the plume", "L", needs=_TIMES, attributes=_UNTIL_COMPLETE),
    _tracked("plume_variance", "time axis", "variance of the plume about its centre", "L2", needs=_TIMES,
             attributes=_UNTIL_COMPLETE),
    _tracked("plume_complete", "time", "whether no particle has left yet", "", needs=_TIMES, dtype="i1",
             attributes=YES_OR_NO),
    _tracked("plume_mass", "time", "share of the released mass in the domain", "1", needs=_TIMES),
    Output("start_position", "particle axis", "where the particle started", "L", lambda o: o.release.points,
           "endpoints"),
    Output("end_position", "particle axis", "where the particle ended", "L", lambda o: o.tracks.position,
           "endpoints"),
    Output("particle_steps", "", "steps of all particles together", "1", lambda o: o.tracks.steps.sum(),
           "steps"),
    _tracked("positions", "time particle axis", "position of the particle", "L", request="positions",
             needs=_TIMES),
    _tracked("profile", "time x", "mass per length along x, of a unit release", "L-1", request="profile",
             needs=_TIMES),
    Output("concentration", "time grid", "mass per volume of water, of a unit release", "V-1",
           lambda o: o.cells(o.tracks.concentration), "concentration", mappable=True, needs=_TIMES),
    *EXIT_OUTPUTS,
    Output("pathline_time", "pathline vertex", "time along the pathline", "T",
           lambda o: o.tracks.pathlines.time, needs=_PATHLINES),
    Output("pathline_position", "pathline vertex axis", "position along the pathline", "L",
           lambda o: o.tracks.pathlines.position, needs=_PATHLINES),
)
# fmt: on


class Release(NamedTuple):
    """The mean and variance of the starting points along each axis, and the points if they are wanted."""

    mean: np.ndarray
    variance: np.ndarray
    points: np.ndarray | None


class Tracker:
    """Gives the values of `inject` and `track`, but what is listed by particle goes to rank 0 alone.

    points: the same on every rank, in place of an injection.
    endpoints: whether to bring together where particles start and end, what took them, and their steps.
    """

    def __init__(
        self,
        grid: Grid,
        particles: int,
        *,
        injection: str = "flux",
        source: Source | None = None,
        points: np.ndarray | None = None,
        endpoints: bool = False,
    ) -> None:
        self._grid, self._particles, self._endpoints = grid, particles, endpoints
        self._injector = Injector(grid, particles, injection, source)
        self._listed = points

    def settings(self, flow: Flow, **options: Any) -> Settings:
        """Porosity and the options of `track`, checked for every flow with these sides and active cells."""
        fixed: dict[str, Any] = {"grid": self._grid, "periodic": flow.periodic, "particles": self._particles}
        with self._grid.comm.agree_on_errors():
            return Settings(**fixed, **cells_of_flow(flow), **options)

    def run(self, flow: Flow, settings: Settings, seed: int, realization: int) -> tuple[Release, Tracks]:
        in_box, comm, count = boxed(flow), self._grid.comm, self._particles
        if self._listed is not None:
            ids, (points, starts) = None, in_box.starts(self._listed)
            release = Release(starts.mean(0), starts.var(0), starts)
        else:
            drawn = self._injector.draw(in_box, Stream(seed, realization, "injection"))
            whole = in_order(comm, [drawn.ids], [drawn.points], count, False) if self._endpoints else None
            release = Release(*mean_and_variance(comm, drawn.ids.size, count, *drawn.moments), whole)
            ids, points = self._settled(in_box, drawn)
        loop = ParticleLoop(in_box, settings, Stream(seed, realization, "transport"))
        return release, loop.run(ids, points, everywhere=False, detailed=self._endpoints)

    def starts(self, in_box: BoxedFlow, seed: int, realization: int) -> Starts:
        """The particles as `run` releases them."""
        if self._listed is not None:
            return None, in_box.starts(self._listed)[0]
        return self._settled(in_box, self._injector.draw(in_box, Stream(seed, realization, "injection")))

    def _settled(self, in_box: BoxedFlow, drawn: Drawn) -> Starts:
        """Points in dry cells go down to the water table, which another rank may hold."""
        if not (in_box.shapes and in_box.shapes.has_dry):
            return drawn.ids, drawn.in_box
        points = in_order(self._grid.comm, [drawn.ids], [drawn.points], self._particles, everywhere=True)
        return None, in_box.starts(points)[0]


class _ByFacies(NamedTuple):
    values: np.ndarray


class TransportStage(Stage):
    """Leaves `outcome.settings`; with particles, `.release` and `.tracks`; with capture times, `.zones`."""

    OUTPUTS = (*_OUTPUTS, *ZONE_OUTPUTS)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        table, grid = setup.study.transport, setup.grid
        assert table
        if "flow" not in setup.stages:
            raise InputError("needs a [flow] section")
        self._table, self._seed = table, setup.study.seed
        self._periodic, units = setup.stages["flow"].solver.periodic, setup.stages["field"].source.units
        self.has = {_TIMES: table.times, _PLANES: table.planes, _PATHLINES: table.pathlines}
        self.has[CAPTURE_TIMES], wells = table.capture_times, setup.stages["flow"].options["wells"]
        self.has |= {key: setup.site.options.get(kind) for kind, key in SINK_KEYS.items()}
        self._release, self._zoning = table.given("injection", "source"), _zoning(table, wells)
        options = table.model_dump(
            exclude_none=True, exclude={"particles", "points", *self._release, *_ZONING}
        )
        self._maps_plume = "concentration" in (setup.study.output.maps or ())
        setup.wanted.update(["concentration"] * self._maps_plume)
        for name in ("positions", "concentration", "profile"):
            options[name] = name in setup.wanted and bool(table.times)
        self._options = _with_properties(options, lambda name, value: _property(name, value, setup, units))
        self._by_facies, self._subgrid = "facies" in setup.wanted, setup.stages["field"].source.subgrid
        points = _listed_points(table, setup, self._periodic)
        particles = table.particles if points is None else len(points)
        self.particles = particles
        if particles is None:
            _require_zones_alone(table, setup)
            particles = 1
        if table.backward and points is None and table.source is None:
            raise InputError("backward tracking needs a source or points, or it would end at once")
        if table.max_time is not None and max(setup.study.output.breakthrough_times or [0]) > table.max_time:
            raise InputError(f"output.breakthrough_times pass transport.max_time, {table.max_time}")
        self._water_table = setup.site.options.get("water_table") is not None
        flow = {"periodic": self._periodic, "active": setup.active, "wells": wells}
        flow["water_table"] = self._water_table
        for unit in range(units if self._by_facies else 1):
            check_transport(grid, particles, **flow, **self._release, **self._in(unit))
        origin = self._release if points is None else {"points": points}
        self._tracker = Tracker(
            grid, particles, endpoints=bool({"endpoints", "exits", "steps"} & setup.wanted), **origin
        )
        self._has_sinks = setup.active is not None or any(map(setup.site.options.get, SINK_KEYS))
        self._settings: Any = None  # kept from the first realization on, unless they follow its own fields

    def _in(self, facies: Any) -> Table:
        """The options of `track` in one facies, or in a block of them."""
        return _with_properties(
            self._options, lambda _, v: v.values[facies] if isinstance(v, _ByFacies) else v
        )

    def outputs(self) -> list[Output]:
        return [output for output in super().outputs() if self.particles or output in ZONE_OUTPUTS]

    def coordinates(self) -> Iterator[Coordinate]:
        table = self._table
        yield Coordinate("particle", self.particles or 0)
        yield Coordinate("capture_time", table.capture_times or [], "travel time to the well", "T")
        yield Coordinate("vertex", table.pathline_vertices)
        yield Coordinate("time", table.times, "time since release", "T")
        yield Coordinate("plane", table.planes, f"{table.plane_axis} of the control plane", "L")
        yield Coordinate("pathline", table.pathlines, "index of the particle")

    def memory(self, grid: Grid) -> int:
        def typical(_: str, value: Any) -> Any:  # the grid's block may be another than the maps'
            return np.full(grid.block_shape, 1e-3) if isinstance(value, np.ndarray) else value

        options = _with_properties(self._in(0), typical) | self._release
        options["active"] = np.ones(grid.block_shape, bool) if self._has_sinks else None
        options["water_table"] = self._water_table
        tracking = transport_memory(grid, self.particles or 1, periodic=self._periodic, **options)
        layers = len(self._table.times) * self._maps_plume + (self._zoning.layers if self._zoning else 0)
        zones = self._zoning.memory(grid) if self._zoning else 0
        fine = 2 * grid.dim + 3 if self._subgrid else 0  # for a dispersivity that follows each cell's flux
        return tracking + zones + block_bytes(grid) * (HELD_TERMS * layers + fine)

    def starts(self, in_box: BoxedFlow, realization: int) -> Starts:
        return self._tracker.starts(in_box, self._seed, realization)

    def run(self, outcome: Outcome) -> None:
        settings = self._settings
        if settings is None:
            fine = self._subgrid.dispersivity(outcome.flow) if self._subgrid else 0.0
            options = self._in(outcome.facies) | {"streamline_dispersivity": fine}
            settings = self._tracker.settings(outcome.flow, **options)
            self._settings = None if self._by_facies or isinstance(fine, np.ndarray) else settings
        outcome.settings, case = settings, (outcome.flow, settings, self._seed, outcome.realization)
        if self.particles:
            outcome.release, outcome.tracks = self._tracker.run(*case)
        if self._zoning:
            outcome.zones = self._zoning.run(*case)


def _zoning(table: TransportSection, wells: list[Any]) -> Zoning | None:
    if table.capture_times is not None:
        resolution = 1 if table.capture_resolution is None else table.capture_resolution
        return Zoning(wells, table.capture_times, resolution, "capture_")
    if table.capture_resolution is not None:
        raise InputError("capture_resolution needs capture_times")
    return None


def _require_zones_alone(table: TransportSection, setup: Setup) -> None:
    """A study that releases no particles may ask nothing of them."""
    if table.capture_times is None:
        raise InputError("give the number of particles, or list points, or capture_times")
    asked = [key for key in _OF_A_RELEASE if getattr(table, key)]
    listed = {*(setup.study.output.save or ()), *(setup.study.output.maps or ())}
    asked += [f"the output {output.request}" for output in _OUTPUTS if output.request in listed]
    if asked := asked + ["output.breakthrough_times"] * bool(setup.study.output.breakthrough_times):
        raise InputError(f"{asked[0]} concerns released particles, so give their number, or list points")


def _with_properties(options: Table, change: Callable[[str, Any], Any]) -> Table:
    """The options with each property of cells changed; the dispersivities are one by one."""
    changed = options | {name: change(name, options[name]) for name in _BY_CELL}
    if isinstance(options.get("dispersivity"), list):
        changed["dispersivity"] = [change("dispersivity", value) for value in options["dispersivity"]]
    return changed


def _property(name: str, value: Any, setup: Setup, units: int) -> Any:
    """A number, a map, or a list with a number for each facies."""
    if not isinstance(value, dict | list):
        return checks.finite(name, value)
    along_line = not units and (len(value),) == setup.grid.shape
    if isinstance(value, dict) or along_line or any(isinstance(item, list) for item in value):
        return read_map(name, value, setup.grid, setup.active)
    if len(value) != units:
        wanted = f"the field has {units}" if units else "the field has no facies"
        raise InputError(f"{name} lists {len(value)} values, one for each facies, but {wanted}")
    setup.wanted.add("facies")
    return _ByFacies(np.array([checks.finite(name, item) for item in value]))


def _listed_points(settings: TransportSection, setup: Setup, periodic: tuple[bool, ...]) -> np.ndarray | None:
    points, grid = settings.points, setup.grid
    if points is None:
        return None
    if settings.particles is not None or settings.source is not None:
        raise InputError("points lists every particle, so leave out particles and source")
    points = listed_points(points, grid)
    if grid.has_flat_layers:
        to_cells("points", grid, points, range(points.shape[1]), periodic)
    else:
        CellShapes(grid, periodic, setup.active, None).count(points)
    return points
