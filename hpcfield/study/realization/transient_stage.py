"""The stage that follows the flow in each field through its periods."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hpcfield.analysis.moments import HELD_TERMS
from hpcfield.errors import InputError
from hpcfield.flow.solve import flow_memory
from hpcfield.flow.transient.periods import checked_periods
from hpcfield.flow.transient.result import at_moments
from hpcfield.flow.transient.solver import TransientSolver, transient_memory
from hpcfield.flow.transient.timeline import Timeline
from hpcfield.grid import Grid
from hpcfield.study.config.models import section
from hpcfield.study.realization.flow_stage import budget_terms, river_coordinates
from hpcfield.study.realization.observations_stage import observed_points, point_coordinates
from hpcfield.study.realization.outputs import Coordinate, Outcome, Output
from hpcfield.study.realization.stage import MAPPED_CELLS, Setup, Stage, block_bytes

_POINTS, _RIVERS, _WATER_TABLE = "[observations]", "a river", "a water table"
_PUMPED_TABLE = "a water table and wells"
_STEADY_SECTIONS = {
    "transport": "particles and capture zones need",
    "contaminant": "a contaminant needs",
    "upscaling": "upscaling needs",
}
_GRIDS = {"head", "saturation"}


def _observed(kind: str, outcome: Outcome) -> np.ndarray:
    return at_moments(outcome.flow, kind, outcome.moments)


def _budget(column: int, outcome: Outcome) -> np.ndarray:
    budget, none = outcome.flow.budget, np.zeros((len(outcome.flow.times), 2))
    rates = np.stack([budget.get(term, none)[:, column] for term in outcome.budget_terms], axis=1)
    return outcome.moments.rates(rates)


_output = partial(Output, at_sites=True)
# fmt: off
_OUTPUTS = (
    _output("head", "flow_time grid", "hydraulic head", "L", lambda o: o.cells(o.flow.head), "head", True),
    _output("saturation", "flow_time grid", "saturated share of the cell's thickness", "1",
            lambda o: o.cells(o.flow.saturation), "saturation", True, _WATER_TABLE),
    _output("observed_head", "flow_time observation", "head at the point", "L", partial(_observed, "head"),
            needs=_POINTS),
    _output("observed_drawdown", "flow_time observation", "drawdown at the point", "L",
            partial(_observed, "drawdown"), needs=_POINTS),
    _output("river_flow", "flow_time river", "net flow from the river into the aquifer", "V T-1",
            partial(_observed, "river_flow"), needs=_RIVERS),
    _output("inflow", "flow_time budget_term", "water that enters", "V T-1", partial(_budget, 0)),
    _output("outflow", "flow_time budget_term", "water that leaves", "V T-1", partial(_budget, 1)),
    _output("mass_balance_error", "", "largest relative difference of inflow and outflow in any step", "1",
            lambda o: o.flow.mass_balance_error.max()),
    _output("iterations", "", "iterations of the flow solver in all steps", "1",
            lambda o: o.flow.iterations.sum(), dtype="i4"),
    _output("dry_cells", "", "largest number of dry cells in any step", "1", lambda o: o.flow.dry_cells.max(),
            needs=_WATER_TABLE, dtype="i4"),
    _output("lost_pumping", "", "most pumping that the wells ask for and do not get in any step", "V T-1",
            lambda o: o.flow.lost_pumping.max(), needs=_PUMPED_TABLE),
)
# fmt: on


class TransientStage(Stage):
    """Takes the place of the stages of flow and observations. It leaves a TransientFlow as `outcome.flow`."""

    OUTPUTS = _OUTPUTS
    least_memory = staticmethod(flow_memory)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        study, site = setup.study, setup.site
        for name in study.given(*_STEADY_SECTIONS):
            raise InputError(
                f"{_STEADY_SECTIONS[name]} steady flow, but this has periods; leave out [{name}]"
            )
        table: Any = study.flow or study.modflow
        times = "periods" if table.times is None else table.times
        self._moments = Timeline(checked_periods(site.periods)).chosen("times", times)
        self.grid_count = len(self._moments.times)
        if not self.grid_count:
            raise InputError("times must list at least one time")
        water_table, maps = site.options.get("water_table"), study.output.maps
        held = _GRIDS if water_table else {"head"}
        if maps is None:
            maps = list(held) if self.grid.size * self.grid_count <= MAPPED_CELLS else []
        keeps = bool(study.quantities or held & {*setup.wanted, *maps})
        self._kept, self._mapped = keeps * len(held) * self.grid_count, len(held.intersection(maps))
        with section("observations"):
            points = observed_points(setup, (False,) * self.grid.dim)[0] if study.observations else None
        options = {
            **site.options,
            "active": site.active,
            "points": points,
            "head_times": times if keeps else (),
        }
        self.solver = TransientSolver(self.grid, site.storage, site.periods, **options)
        self._terms = [*budget_terms(site), "storage"]
        wells = site.options.get("wells") or any(period.wells for period in site.periods)
        self.has = {
            _POINTS: study.observations,
            _RIVERS: self.solver.river_names,
            _WATER_TABLE: water_table,
            _PUMPED_TABLE: water_table and wells,
        }

    def coordinates(self) -> Iterator[Coordinate]:
        yield Coordinate("flow_time", self._moments.times, "time since the start of the first period", "T")
        yield Coordinate("budget_term", self._terms, "face or kind of source")
        yield from river_coordinates(self.solver.river_names)
        if self.has[_POINTS]:
            yield from point_coordinates(self.solver.points)

    def memory(self, grid: Grid) -> int:
        return transient_memory(self.solver, grid) + self.kept_memory(grid)

    def kept_memory(self, grid: Grid) -> int:
        """With the sums of the maps at all times but one, which the simulation counts."""
        solver, sums = self.solver, HELD_TERMS * self._mapped * (self.grid_count - 1)
        columns = 2 * len(solver.points) + len(solver.river_names) + 2 * len(self._terms)
        rows = len(solver.times) + 3 * self.grid_count
        return block_bytes(grid) * (self._kept + sums) + 8 * rows * columns

    def run(self, outcome: Outcome) -> None:
        outcome.flow = self.solver.solve(outcome.log_k)
        outcome.moments, outcome.budget_terms = self._moments, self._terms
