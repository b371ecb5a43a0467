"""A flow solver that its caller keeps, for many fields or many sources."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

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
from hpcfield.flow.wells import Screen, screens_of, share_rates
from hpcfield.grid import Grid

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
        With no fixed head the sources must balance, and the mean head is zero.
    recharge : float or array_like, optional
        The volume per area and time that enters from above [L/T]: a number, or a map ``[y, x]``.
    wells : sequence of Well, optional
        Wells that add or take water.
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
        still = None if problem.active is None else still_heads(problem)
        self._case = _Case(problem, screens_of(problem), still)
        self.periodic = problem.periodic[::-1]
        self._network: Network | None = None
        self._medium: Medium | None = None
        self._linear = MultigridSolver()

    def check(self) -> None:
        """Raise the InputError that a solve with this solver's own sources would raise in any field."""
        _drive(self._case, None)

    def set_conductivity(self, log_k: ArrayLike | Sequence[ArrayLike]) -> None:
        """Take a field, and prepare everything that does not depend on the sources.

        Parameters
        ----------
        log_k : array_like or sequence of array_like
            ln K on this rank's block, ``[z, y, x]``, or one such array for each of (x, y, z). A labelled
            array is oriented by its labels. Later changes to the array have no effect.
        """
        field = self._fill(log_k)
        copies = [block.copy() for block in field.log_k[: None if field.by_axis else 1]]
        self._medium = field._replace(log_k=tuple(copies * (1 if field.by_axis else self.grid.dim)))

    def solve(
        self,
        *,
        wells: Sequence[Well] | None = None,
        recharge: ArrayLike | None = None,
        boundaries: Mapping[str, Boundary] | None = None,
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
        initial_head : array_like, optional
            Heads [L] on this rank's block to start from, such as those of a similar solve. A good guess
            saves iterations. The answer is the same within the tolerance.

        Returns
        -------
        Flow
            The heads, the fluxes and the water budget.
        """
        if self._medium is None:
            raise InputError("the solver has no field: call set_conductivity before solve")
        case = self._changed(wells=wells, recharge=recharge, boundaries=boundaries)
        return self._solve(case, _drive(case, self._medium), initial_head, last=False)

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
        return self._solve(self._case, _drive(self._case, self._fill(log_k)), initial_head, last=True)

    def _fill(self, log_k: Any) -> Medium:
        self._medium = None
        field = medium(self.grid, log_k, self._case.problem.active)
        self._network = self._network or Network(self._case.problem)
        self._network.fill(field)
        self._prepared = False
        return field

    def _changed(self, **given: Any) -> _Case:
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
        may_be_still = problem.active is not None and (own.still is not None or "boundaries" in changes)
        return _Case(problem, screens_of(problem), still_heads(problem) if may_be_still else None)

    def _solve(self, case: _Case, drive: _Drive, initial_head: Any, last: bool) -> Flow:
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


def _drive(case: _Case, field: Medium | None) -> _Drive:
    problem = case.problem
    if problem.permeameter and problem.gradient is None:
        raise InputError("nothing drives the flow: give a gradient, boundaries, recharge or wells")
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
    with grid.comm.agree_on_errors():
        heads = block_of("initial_head", initial_head, grid)
        used = np.full(heads.shape, True) if problem.active is None else problem.active
        if (gaps := used & ~np.isfinite(heads)).any():
            index = first_true(gaps)
            raise InputError(
                f"initial_head must be finite, but is {heads[index]} in {grid.describe_cell(index)}"
            )
    level = case.still is not None or problem.head_range[0] == problem.head_range[1]
    factor = problem.gradient if problem.permeameter else 1.0
    if not factor or (level and not grid.comm.any(source.rates.any())):
        return case.still
    heads = np.where(used, heads, np.nan) / factor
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
        recharge=sources.recharge_map(problem),
        effective_conductivity=effective,
        budget={
            name: (factor * into, factor * out) if factor >= 0 else (-factor * out, -factor * into)
            for name, (into, out) in budget.items()
        },
        mass_balance_error=sources.imbalance(inflow, outflow) if factor else 0.0,
        iterations=iterations,
        _edges=Edges({side: factor * fixed for side, fixed in problem.heads.items()}, drive.rises),
    )
