"""Steady flow in a confined box of equal cells, from a medium to the result."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hpcfield.flow import sources
from hpcfield.flow.conductivity import Medium
from hpcfield.flow.connectivity import still_heads
from hpcfield.flow.finite_volume.assembly import Network
from hpcfield.flow.finite_volume.refinement import refine
from hpcfield.flow.interpolation import Edges, Rise, in_medium, unit_rises
from hpcfield.flow.linear.solver import MultigridSolver
from hpcfield.flow.problem import Problem, sides_of
from hpcfield.flow.result import Flow
from hpcfield.flow.wells import Screen, screens_of, share_rates

KEPT_CELLS = 2**15  # on a smaller grid, making the arrays takes as long as iterating on them
_BUDGET = (*sides_of(3), "recharge", "wells")


class BoxCase(NamedTuple):
    """A problem, with what follows from it in any medium."""

    problem: Problem
    screens: list[Screen]
    still: np.ndarray | None

    @classmethod
    def of(cls, problem: Problem, may_be_still: bool) -> "BoxCase":
        """Collective."""
        still = still_heads(problem) if may_be_still and problem.active is not None else None
        return cls(problem, screens_of(problem), still)

    def check(self) -> None:
        _drive(self, None)


class _Drive(NamedTuple):
    """The sources of a case in one medium."""

    by_well: tuple[sources.Source, ...]
    by_name: dict[str, sources.Source]
    crossings: list[sources.Crossing]
    rises: tuple[Rise, ...] = ()
    well_heads: Callable[..., np.ndarray] | None = None


class BoxEquations:
    """Call `fill` for each medium, and then `solve` for each case. Methods are collective."""

    def __init__(self, case: BoxCase) -> None:
        self._problem, self._linear = case.problem, MultigridSolver()
        self._network: Network | None = None

    def fill(self, medium: Medium) -> None:
        self._network = self._network or Network(self._problem)
        self._network.fill(medium)
        self._prepared = False

    def solve(self, case: BoxCase, medium: Medium, initial_head: np.ndarray | None, last: bool) -> Flow:
        """If it is the `last`, the medium is given up."""
        network, linear, prepared, drive = self._network, self._linear, self._prepared, _drive(case, medium)
        assert network is not None
        source = sources.by_cell(*drive.by_name.values())
        network.start(case.problem, source, _first_heads(case, source, initial_head))
        del source
        self._linear, self._prepared = MultigridSolver(), False  # what a failure leaves is not used again
        if not prepared:
            linear.setup(network.system)
        iterations = refine(network, linear)
        if last and case.problem.grid.size > KEPT_CELLS:
            self._network = None
        else:
            self._linear, self._prepared = linear, True
        del linear  # before the result takes memory
        return _result(network, iterations, drive, last)


def _drive(case: BoxCase, field: Medium | None) -> _Drive:
    problem = case.problem
    problem.require_drive()
    by_well = share_rates(problem, case.screens, field)
    drive = _Drive(by_well, *sources.all_sources(problem, by_well))
    if field is None or not drive.by_name:
        return drive
    if any(well.radius for well in problem.wells):
        from hpcfield.flow.well_heads import WellHeads

        drive = drive._replace(well_heads=WellHeads(problem, case.screens, field))
    return drive._replace(rises=in_medium(unit_rises(problem, drive.by_name), field))


def _first_heads(case: BoxCase, source: sources.Source, initial_head: Any) -> np.ndarray | None:
    """Where no water moves, no iteration could meet a relative tolerance, so the exact heads are taken."""
    if initial_head is None:
        return case.still
    problem, grid = case.problem, case.problem.grid
    level = case.still is not None or problem.head_range[0] == problem.head_range[1]
    factor = problem.gradient if problem.permeameter else 1.0
    if not factor or (level and not grid.comm.any(source.rates.any())):
        return case.still
    heads = initial_head / factor
    return heads if problem.heads else heads - _mean(problem, heads)


def _mean(problem: Problem, head: np.ndarray) -> float:
    active = problem.active
    own = (head.sum(), head.size) if active is None else (head.sum(where=active), active.sum())
    total, count = problem.grid.comm.sum(np.array(own))
    return total / count


def _budget(network: Network, given: dict[str, sources.Source]) -> dict[str, Any]:
    budget = network.budget()
    if given:
        own = np.array([sources.in_and_out(part.rates) for part in given.values()])
        budget |= zip(given, network.problem.grid.comm.sum(own).tolist(), strict=True)
    return {name: budget[name] for name in _BUDGET if name in budget}


def _result(network: Network, iterations: int, drive: _Drive, consume: bool) -> Flow:
    problem, budget = network.problem, _budget(network, drive.by_name)
    inflow, outflow = map(sum, zip(*budget.values(), strict=True))
    factor, effective = 1.0, math.nan
    if problem.permeameter and problem.gradient is not None:  # solved for a unit gradient
        factor, effective = problem.gradient, (inflow + outflow) / 2 / network.section
    head, flux = network.answer(factor, consume)
    for crossing in drive.crossings:
        flux[-1 - crossing.axis][crossing.faces] += crossing.flux
    if not problem.heads:
        head -= _mean(problem, head)
    if problem.active is not None:
        head[~problem.active] = np.nan
    wells = sources.by_cell(*drive.by_well)
    return Flow(
        grid=problem.grid,
        head=head,
        flux=tuple(flux),
        periodic=problem.periodic[::-1],
        active=None if problem.active is None else problem.active.copy(),
        well_cells=wells.cells,
        well_rates=wells.rates,
        wells=problem.wells,
        by_well=drive.by_well,
        well_flows=np.array([well.rate for well in problem.wells]),
        well_heads=drive.well_heads(head, flux) if drive.well_heads else np.full(len(problem.wells), np.nan),
        recharge=sources.recharge_map(problem, problem.active),
        effective_conductivity=effective,
        budget=sources.scaled_budget(budget, factor),
        mass_balance_error=sources.imbalance(inflow, outflow) if factor else 0.0,
        iterations=iterations,
        _edges=Edges({side: factor * fixed for side, fixed in problem.heads.items()}, drive.rises),
    )
