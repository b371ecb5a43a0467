"""The stage that solves the flow through each field."""

from collections.abc import Iterator

from hpcfield.flow.solve import flow_memory
from hpcfield.flow.solver import FlowSolver
from hpcfield.grid import AXES, Grid
from hpcfield.parallel.decomposition.partition import Partition, box_shape
from hpcfield.study.realization.outputs import Coordinate, Outcome, Output
from hpcfield.study.realization.stage import Setup, Stage, block_bytes
from hpcfield.study.realization.subgrid import report_skin
from hpcfield.study.run.task import Decomposed

_RADIUS = "a well with a radius"


def _budget_terms(dim: int) -> list[str]:
    return [*(f"{axis}_{side}" for axis in AXES[:dim] for side in ("low", "high")), "recharge", "wells"]


def _budget(outcome: Outcome, column: int) -> list[float]:
    return [outcome.flow.budget.get(term, (0.0, 0.0))[column] for term in _budget_terms(outcome.grid.dim)]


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
)
# fmt: on


class FlowStage(Stage):
    """Leaves `outcome.flow`. `options` are the solver's arguments, with the maps read."""

    OUTPUTS = _OUTPUTS
    least_memory = staticmethod(flow_memory)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.options = options = {"wells": [], **setup.site.options, "active": setup.active}
        self.has = {_RADIUS: any(well.radius for well in options["wells"])}
        radii = [well.radius for well in options["wells"] if well.radius and well.rate]
        if radii and (subgrid := setup.stages["field"].source.subgrid):
            report_skin(setup, subgrid, min(radii))
        self.solver = FlowSolver(self.grid, **options)
        self.solver.check()

    def coordinates(self) -> Iterator[Coordinate]:
        yield Coordinate("budget_term", _budget_terms(self.grid.dim), "face or kind of source")
        yield Coordinate("well", range(len(self.options["wells"])), "number of the well")

    def kept_memory(self, grid: Grid) -> int:
        return block_bytes(grid) * (1 + grid.dim)

    def run(self, outcome: Outcome) -> None:
        outcome.flow, outcome.velocity = self.solver.solve_once(outcome.log_k), None
