"""The stage that solves the flow through each field."""

from collections.abc import Iterator, Sequence

import numpy as np

from hpcfield.flow.site import Site
from hpcfield.flow.solve import flow_memory
from hpcfield.flow.solver import FlowSolver
from hpcfield.flow.stresses import KINDS
from hpcfield.flow.varied import VariedSolver
from hpcfield.grid import AXES, Grid
from hpcfield.parallel.decomposition.partition import Partition, box_shape
from hpcfield.study.realization.outputs import Coordinate, Outcome, Output
from hpcfield.study.realization.stage import Setup, Stage, block_bytes
from hpcfield.study.realization.subgrid import report_skin
from hpcfield.study.run.task import Decomposed

_RADIUS, _RIVERS, _WATER_TABLE = "a well with a radius", "a river", "a water table"
_PUMPED_TABLE, _STANDARD = "a water table and wells", "a water table in the standard form"


def budget_terms(site: Site) -> list[str]:
    """The faces, recharge and wells; then each kind of listed cells that the site has at any time."""
    faces = (f"{axis}_{side}" for axis in AXES[: site.grid.dim] for side in ("low", "high"))
    phases = site.options, *map(vars, site.periods)
    return [*faces, "recharge", "wells", *(kind for kind in KINDS if any(each.get(kind) for each in phases))]


def river_coordinates(given: Sequence[str | None]) -> Iterator[Coordinate]:
    names = [name or f"river {number}" for number, name in enumerate(given)]
    yield Coordinate("river", range(len(names)), "number of the river")
    yield Coordinate("river_name", names, "name of the river", over="river")


def _budget(outcome: Outcome, column: int) -> list[float]:
    return [outcome.flow.budget.get(term, (0.0, 0.0))[column] for term in outcome.budget_terms]


def _dry(outcome: Outcome) -> np.ndarray:
    flow = outcome.flow
    return (flow.saturation == 0) & (True if flow.active is None else flow.active)


def _lost_pumping(outcome: Outcome) -> float:
    rates = np.array([well.rate for well in outcome.flow.wells])
    lost = outcome.flow.well_flows - rates
    return float(lost[(rates < 0) & (lost > -1e-9 * rates)].sum())  # a well's shares add up only to rounding


def _flux(outcome: Outcome, axis: int) -> Decomposed:
    """A face between two ranks goes with the upper one."""
    grid = outcome.grid
    edges, place = list(grid.partition.edges), grid.dim - 1 - axis
    edges[place] = (*edges[place][:-1], edges[place][-1] + 1)
    partition = Partition(tuple(edges))
    kept = box_shape(partition.box(grid.comm.rank))
    return Decomposed(partition, outcome.flow.flux[axis][tuple(map(slice, kept))])


def _velocity(outcome: Outcome, axis: int) -> Decomposed:
    outcome.velocity = outcome.velocity or outcome.flow.velocity()
    return outcome.cells(outcome.velocity[axis])


# fmt: off
def _along(axis: int) -> Iterator[Output]:
    a = AXES[axis]
    yield Output(f"flux_{a}", f"faces_{a}", f"Darcy flux through the faces normal to {a}", "L T-1",
                 lambda o: _flux(o, axis), "flux", axis=axis)
    yield Output(f"velocity_{a}", "grid", f"Darcy velocity along {a} at cell centres", "L T-1",
                 lambda o: _velocity(o, axis), "velocity", mappable=True, axis=axis)


_OUTPUTS = (
    Output("head", "grid", "hydraulic head", "L", lambda o: o.cells(o.flow.head), "head", mappable=True),
    *(output for axis in range(3) for output in _along(axis)),
    Output("effective_conductivity", "", "mean flux over mean gradient", "L T-1",
           lambda o: o.flow.effective_conductivity),
    Output("mass_balance_error", "", "relative difference of inflow and outflow", "1",
           lambda o: o.flow.mass_balance_error),
    Output("iterations", "", "iterations of the flow solver", "1", lambda o: o.flow.iterations, dtype="i4"),
    Output("inflow", "budget_term", "water that enters", "V T-1", lambda o: _budget(o, 0)),
    Output("outflow", "budget_term", "water that leaves", "V T-1", lambda o: _budget(o, 1)),
    Output("well_head", "well", "head in the well", "L", lambda o: o.flow.well_heads, needs=_RADIUS),
    Output("river_flow", "river", "net flow from the river into the aquifer", "V T-1",
           lambda o: o.flow.river_flows, needs=_RIVERS, at_sites=True),
    Output("saturation", "grid", "saturated share of the cell's thickness", "1",
           lambda o: o.cells(o.flow.saturation), "saturation", True, _WATER_TABLE, at_sites=True),
    Output("dry_probability", "grid", "probability that the cell is dry", "1",
           lambda o: o.cells(1.0 * _dry(o)), needs=_WATER_TABLE, only_mapped=True, at_sites=True),
    Output("dry_cells", "", "number of dry cells", "1", lambda o: o.grid.comm.sum(int(_dry(o).sum())),
           needs=_WATER_TABLE, dtype="i4", at_sites=True),
    Output("doubtful_dry_cells", "", "number of dry cells in which water would stay", "1",
           lambda o: o.flow.doubtful_dry_cells, needs=_STANDARD, dtype="i4", at_sites=True),
    Output("well_flow", "well", "water that the well really adds", "V T-1", lambda o: o.flow.well_flows,
           needs=_PUMPED_TABLE, at_sites=True),
    Output("lost_pumping", "", "pumping that the wells ask for and do not get", "V T-1", _lost_pumping,
           needs=_PUMPED_TABLE, at_sites=True),
)
# fmt: on


class FlowStage(Stage):
    """Leaves `outcome.flow`. `options` are the solver's arguments, with the maps read."""

    OUTPUTS = _OUTPUTS
    least_memory = staticmethod(flow_memory)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = options = {"wells": [], **setup.site.options, "active": setup.active}
        self._terms, table = budget_terms(setup.site), options.get("water_table")
        self._at_site = setup.at_site
        self.has = {
            _RADIUS: any(well.radius for well in options["wells"]),
            _RIVERS: options.get("rivers"),
            _WATER_TABLE: table,
            _PUMPED_TABLE: table and options["wells"],
            _STANDARD: table and table.form == "standard",
        }
        radii = [well.radius for well in options["wells"] if well.radius and well.rate]
        if radii and (subgrid := setup.stages["field"].source.subgrid):
            report_skin(setup, subgrid, min(radii))
        first = setup.first_stages.get("flow")
        self.solver: FlowSolver = (
            VariedSolver(first.solver, **options) if first else FlowSolver(self.grid, **options)
        )
        self.solver.check()

    def coordinates(self) -> Iterator[Coordinate]:
        yield Coordinate("budget_term", self._terms, "face or kind of source")
        yield Coordinate("well", range(len(self.options["wells"])), "number of the well")
        yield from river_coordinates([river.name for river in self.options.get("rivers") or ()])

    def memory(self, grid: Grid) -> int:
        return flow_memory(grid, self._at_site, bool(self.has[_WATER_TABLE]))

    def kept_memory(self, grid: Grid) -> int:
        return block_bytes(grid) * (1 + grid.dim) * (2 if self._at_site else 1)

    def run(self, outcome: Outcome) -> None:
        outcome.flow, outcome.velocity = self.solver.solve_once(outcome.log_k), None
        outcome.budget_terms = self._terms
