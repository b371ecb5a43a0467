"""A flow solver that its caller keeps, for many fields or many sources."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow import sources
from hpcfield.flow.boundaries import Boundary, Well
from hpcfield.flow.conductivity import Medium, medium
from hpcfield.flow.connectivity import still_heads
from hpcfield.flow.finite_volume.assembly import Network
from hpcfield.flow.finite_volume.refinement import refine
from hpcfield.flow.interpolation import Edges, Rise, rises_of
from hpcfield.flow.linear.solver import MultigridSolver
from hpcfield.flow.maps import block_of, first_true
from hpcfield.flow.problem import Problem, checked_active, pose, require_grid, sides_of
from hpcfield.flow.result import Flow
from hpcfield.flow.stresses import KINDS, Drain, FixedHeadCells, GeneralHead, River
from hpcfield.flow.water_table import WaterTable
from hpcfield.flow.wells import Screen, screens_of, share_rates
from hpcfield.grid import Grid

if TYPE_CHECKING:
    from hpcfield.flow.general.equations import Equations

TOLERANCE = 1e-8
MAX_ITERATIONS = 1000
KEPT_CELLS = 2**15  # on a smaller grid, making the arrays takes as long as iterating on them
_BUDGET = (*sides_of(3), "recharge", "wells")


class _Case(NamedTuple):
    """A problem, with what follows from it in any medium."""

    problem: Problem
    screens: list[Screen]
    still: np.ndarray | None


class _Drive(NamedTuple):
    """The sources of a case in one medium."""

    by_well: tuple[sources.Source, ...]
    by_name: dict[str, sources.Source]
    crossings: list[sources.Crossing]
    rises: tuple[Rise, ...] = ()
    well_heads: Callable[..., np.ndarray] | None = None


class FlowSolver:
    """Steady Darcy flow on one grid, checked and set up once for many solves.

    All ranks of the grid call each method together. A result belongs to the caller: no later solve changes
    it. One solver serves one thread at a time.

    Parameters
    ----------
    grid : Grid
        The cells. A dimension that the grid lacks has length 1.
    gradient : float, optional
        The mean hydraulic gradient. It fixes the head at ``gradient`` times the domain's length on the low
        face of ``direction``, and at 0 on the high face.
    direction : {"x", "y", "z"}, default "x"
        The axis of the mean flow. It never wraps round.
    sides : {"closed", "periodic"}, default "closed"
        The condition on the faces of the other axes that ``boundaries`` leaves out.
    boundaries : mapping, optional
        A `FixedHead`, `FixedFlux` or `NoFlow` for any of the faces "x_low", "x_high", "y_low" and so on.
        With no head given anywhere the sources must balance, and the mean head is zero.
    recharge : float or array_like, optional
        The volume per area and time that enters from above [L/T]: a number, or a map ``[y, x]``.
    wells : sequence of Well, optional
        Wells that add or take water.
    fixed_heads : sequence of FixedHeadCells, optional
        Cells whose heads are given.
    general_heads : sequence of GeneralHead, optional
        Cells that are joined to heads outside the aquifer.
    rivers : sequence of River, optional
        Cells under rivers.
    drains : sequence of Drain, optional
        Cells with drains.
    water_table : WaterTable, optional
        Makes the aquifer unconfined. By default all cells stay full, whatever their heads.
    initial_head : float or array_like, optional
        Heads [L] to start from: a number, or this rank's block. Only in the standard form of a water table
        can they change the answer: a cell that starts at or below its bottom, or as NaN, is dry.
    active : array_like, optional
        Which cells of this rank's block take part: flags, or codes of which those above 0 are active. By
        default all do. No map is read in or beside inactive cells.
    vertical_ratio : float, default 1
        K along the last axis over K.
    tolerance : float, default 1e-8
        The relative error allowed in the water balance, the cells' balances, the energy and the heads.
    max_iterations : int, default 1000
        The iterations after which `ConvergenceError` is raised.

    Attributes
    ----------
    grid : Grid
        The grid that was given.
    initial_head : ndarray or None
        The solver's own initial heads [L] over this rank's block.
    periodic : tuple of bool
        Whether each of (x, y, z) wraps round.

    Examples
    --------
    >>> solver = hf.FlowSolver(hf.Grid(4), boundaries={"x_low": hf.FixedHead(10.0)})
    >>> solver.set_conductivity(np.zeros(4))
    >>> for rate in (-1.0, -2.0):
    ...     print(solver.solve(wells=[hf.Well([3.5], rate)]).head.round(6))
    [9.5 8.5 7.5 6.5]
    [9. 7. 5. 3.]
    """

    _stepping = False  # whether storage may hold the heads

    def __init__(
        self,
        grid: Grid,
        gradient: float | None = None,
        *,
        direction: str = "x",
        sides: str = "closed",
        boundaries: Mapping[str, Boundary] | None = None,
        recharge: ArrayLike | None = None,
        wells: Sequence[Well] = (),
        fixed_heads: Sequence[FixedHeadCells] = (),
        general_heads: Sequence[GeneralHead] = (),
        rivers: Sequence[River] = (),
        drains: Sequence[Drain] = (),
        water_table: WaterTable | None = None,
        initial_head: ArrayLike | None = None,
        active: ArrayLike | None = None,
        vertical_ratio: float = 1.0,
        tolerance: float = TOLERANCE,
        max_iterations: int = MAX_ITERATIONS,
    ) -> None:
        require_grid(grid)
        self.grid = grid
        self._options: dict[str, Any] = {
            "gradient": gradient,
            "direction": direction,
            "sides": sides,
            "boundaries": boundaries,
            "recharge": recharge,
            "wells": wells,
            "fixed_heads": fixed_heads,
            "general_heads": general_heads,
            "rivers": rivers,
            "drains": drains,
            "water_table": water_table,
            "active": checked_active(grid, active),
            "vertical_ratio": vertical_ratio,
            "tolerance": tolerance,
            "max_iterations": max_iterations,
        }
        problem = pose(grid, **self._options)
        # Copies, so that later changes to the caller's objects have no effect.
        self._options.update(
            boundaries=dict(boundaries or {}), recharge=problem.recharge, wells=problem.wells
        )
        self._options.update({kind: tuple(self._options[kind] or ()) for kind in KINDS})
        if water_table is not None:
            self._options["water_table"] = replace(water_table, convertible=problem.convertible)
        self.initial_head = _checked_heads(problem, initial_head)
        self._case: Any = self._case_of(problem, may_be_still=True)
        self._equations: Equations | None = None
        self.periodic = problem.periodic[::-1]
        self._network: Network | None = None
        self._medium: Medium | None = None
        self._linear = MultigridSolver()

    def check(self) -> None:
        """Raise the InputError that a solve with this solver's own sources would raise in any field."""
        if isinstance(self._case, _Case):
            _drive(self._case, None)
        else:
            _require_drive(self._case.problem)

    def set_conductivity(self, log_k: ArrayLike | Sequence[ArrayLike]) -> None:
        """Take a field, and prepare everything that does not depend on the sources.

        Parameters
        ----------
        log_k : array_like or sequence of array_like
            ln K on this rank's block, ``[z, y, x]``, or one such array for each of (x, y, z). A labelled
            array is oriented by its labels. Later changes to the array have no effect.
        """
        self._medium = None
        field = medium(self.grid, log_k, self._case.problem.active)
        copies = [block.copy() for block in field.log_k[: None if field.by_axis else 1]]
        self._medium = field._replace(log_k=tuple(copies * (1 if field.by_axis else self.grid.dim)))
        self._fill(self._medium, self._case)

    def solve(
        self,
        *,
        wells: Sequence[Well] | None = None,
        recharge: ArrayLike | None = None,
        boundaries: Mapping[str, Boundary] | None = None,
        fixed_heads: Sequence[FixedHeadCells] | None = None,
        general_heads: Sequence[GeneralHead] | None = None,
        rivers: Sequence[River] | None = None,
        drains: Sequence[Drain] | None = None,
        initial_head: ArrayLike | None = None,
    ) -> Flow:
        """Solve in the field that `set_conductivity` was given.

        Parameters
        ----------
        wells : sequence of Well, optional
            In this solve, these take the place of the solver's own wells. An empty list means none.
        recharge : float or array_like, optional
            In this solve, this takes the place of the solver's own recharge [L/T].
        boundaries : mapping, optional
            In this solve, these take the place of the conditions on the faces that they name. The same
            faces must have fixed heads as before, and the same axes must be periodic.
        fixed_heads, general_heads, rivers, drains : sequence, optional
            In this solve, each takes the place of the solver's own list. An empty list means none.
        initial_head : float or array_like, optional
            Heads [L] to start from in place of the solver's own, such as those of a similar solve. A good
            guess saves iterations. The answer is the same within the tolerance, unless cells dry in the
            standard form of a water table.

        Returns
        -------
        Flow
            The heads, the fluxes and the water budget.
        """
        if self._medium is None:
            raise InputError("the solver has no field: call set_conductivity before solve")
        lists = {
            "fixed_heads": fixed_heads,
            "general_heads": general_heads,
            "rivers": rivers,
            "drains": drains,
        }
        case = self._changed(wells=wells, recharge=recharge, boundaries=boundaries, **lists)
        if type(case) not in self._filled:
            self._fill(self._medium, case)
        return self._solve(case, self._medium, initial_head, last=False)

    def solve_once(
        self, log_k: ArrayLike | Sequence[ArrayLike], initial_head: ArrayLike | None = None
    ) -> Flow:
        """Solve in a field that is not needed again, as in an ensemble.

        This takes less memory than `set_conductivity` and `solve`, and leaves the solver with no field.

        Parameters
        ----------
        log_k : array_like or sequence of array_like
            ln K, as for `set_conductivity`.
        initial_head : array_like, optional
            Heads [L] to start from, as for `solve`.

        Returns
        -------
        Flow
            The heads, the fluxes and the water budget.
        """
        self._medium = None
        return self._solve(self._case, self._filled_with(log_k), initial_head, last=True)

    def _filled_with(self, log_k: Any) -> Medium:
        field = medium(self.grid, log_k, self._case.problem.active)
        self._fill(field, self._case)
        return field

    def _fill(self, field: Medium, case: Any) -> None:
        """Make the conductances, in the network that a case needs."""
        self._filled = [type(case)]
        if isinstance(case, _Case):
            self._network = self._network or Network(case.problem)
            self._network.fill(field)
            self._prepared = False
        else:
            from hpcfield.flow.general.equations import Equations

            self._equations = self._equations or Equations(case)
            self._equations.fill(field)

    def _case_of(self, problem: Problem, may_be_still: bool) -> Any:
        if problem.is_box and not self._stepping:
            still = still_heads(problem) if may_be_still and problem.active is not None else None
            return _Case(problem, screens_of(problem), still)
        from hpcfield.flow.general.equations import Case

        case = Case(problem)
        if not self._stepping:
            case.require_steady()
        return case

    def _changed(self, **given: Any) -> Any:
        own, changes = self._case, {name: value for name, value in given.items() if value is not None}
        if not changes:
            return own
        if isinstance(changes.get("boundaries"), Mapping):
            changes["boundaries"] = {**self._options["boundaries"], **changes["boundaries"]}
        problem = pose(self.grid, **self._options | changes)
        if (set(problem.heads), problem.periodic) != (set(own.problem.heads), own.problem.periodic):
            raise InputError(
                "a solve cannot change which faces have fixed heads or are periodic; make another FlowSolver"
            )
        return self._case_of(problem, getattr(own, "still", True) is not None or "boundaries" in changes)

    def _solve(self, case: Any, field: Medium, initial_head: Any, last: bool) -> Flow:
        first = self.initial_head if initial_head is None else _checked_heads(case.problem, initial_head)
        if isinstance(case, _Case):
            return self._solve_box(case, _drive(case, field), first, last)
        _require_drive(case.problem)
        equations = self._equations
        assert equations is not None
        if last and self.grid.size > KEPT_CELLS:
            self._equations = None
        return equations.solve(case, first)

    def _solve_box(self, case: _Case, drive: _Drive, initial_head: Any, last: bool) -> Flow:
        network, linear, prepared = self._network, self._linear, self._prepared
        assert network is not None
        source = sources.by_cell(*drive.by_name.values())
        network.start(case.problem, source, _first_heads(case, source, initial_head))
        del source
        self._linear, self._prepared = MultigridSolver(), False  # what a failure leaves is not used again
        if not prepared:
            linear.setup(network.system)
        iterations = refine(network, linear)
        if last and self.grid.size > KEPT_CELLS:
            self._network = None
        else:
            self._linear, self._prepared = linear, True
        del linear  # before the result takes memory
        return _result(network, iterations, drive, last)


def _require_drive(problem: Problem) -> None:
    if problem.permeameter and problem.gradient is None:
        raise InputError("nothing drives the flow: give a gradient, boundaries, recharge or wells")


def _checked_heads(problem: Problem, given: Any) -> np.ndarray | None:
    """A copy of some initial heads over the block, with NaN where cells are inactive. Collective."""
    if given is None:
        return None
    grid, table = problem.grid, problem.water_table
    with grid.comm.agree_on_errors():
        if checks.is_scalar(given):
            given = np.full(grid.block_shape, checks.finite("initial_head", given))
        heads = block_of("initial_head", given, grid)
        used = np.full(heads.shape, True) if problem.active is None else problem.active
        dry = table is not None and table.form == "standard" and np.isnan(heads) & problem.convertible
        if (gaps := used & ~(np.isfinite(heads) | dry)).any():
            index = first_true(gaps)
            raise InputError(
                f"initial_head must be finite, but is {heads[index]} in {grid.describe_cell(index)}"
            )
    return np.where(used, heads, np.nan)


def _drive(case: _Case, field: Medium | None) -> _Drive:
    problem = case.problem
    _require_drive(problem)
    by_well = share_rates(problem, case.screens, field)
    drive = _Drive(by_well, *sources.all_sources(problem, by_well))
    if field is None or not drive.by_name:
        return drive
    if any(well.radius for well in problem.wells):
        from hpcfield.flow.well_heads import WellHeads

        drive = drive._replace(well_heads=WellHeads(problem, case.screens, field))
    return drive._replace(rises=rises_of(problem, drive.by_name, field))


def _first_heads(case: _Case, source: sources.Source, initial_head: Any) -> np.ndarray | None:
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
        budget={
            name: (factor * into, factor * out) if factor >= 0 else (-factor * out, -factor * into)
            for name, (into, out) in budget.items()
        },
        mass_balance_error=sources.imbalance(inflow, outflow) if factor else 0.0,
        iterations=iterations,
        _edges=Edges({side: factor * fixed for side, fixed in problem.heads.items()}, drive.rises),
    )
