"""A flow solver that its caller keeps, for many fields or many sources."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.boundaries import Boundary, Well
from hpcfield.flow.conductivity import Medium, medium
from hpcfield.flow.finite_volume.box import BoxCase, BoxEquations
from hpcfield.flow.maps import block_of, first_true
from hpcfield.flow.problem import Problem, checked_active, pose, require_grid
from hpcfield.flow.result import Flow
from hpcfield.flow.stresses import KINDS, Drain, FixedHeadCells, GeneralHead, River
from hpcfield.flow.water_table import WaterTable
from hpcfield.grid import Grid

TOLERANCE = 1e-8
MAX_ITERATIONS = 1000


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
        The volume per area and time that enters from above [L/T]: a number, or a map ``[y, x]``. An array
        ``[z, y, x]`` gives each active cell its own rate, for each unit of its area in plan.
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
        problem = self._first_problem()
        # Copies, so that later changes to the caller's objects have no effect.
        self._options.update(
            boundaries=dict(boundaries or {}), recharge=problem.recharge, wells=problem.wells
        )
        self._options.update({kind: tuple(self._options[kind] or ()) for kind in KINDS})
        if water_table is not None:
            self._options["water_table"] = replace(water_table, convertible=np.asarray(problem.convertible))
        self.initial_head = _checked_heads(problem, initial_head)
        self._case: Any = self._case_of(problem, may_be_still=True)
        self._equations: Any = None
        self.periodic = problem.periodic[::-1]
        self._medium: Medium | None = None

    def check(self) -> None:
        """Raise the InputError that a solve with this solver's own sources would raise in any field."""
        self._case.check()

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
        self._equations_for(self._case).fill(self._medium)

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
        if isinstance(case, BoxCase) != isinstance(self._equations, BoxEquations):
            self._equations_for(case).fill(self._medium)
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

    def _first_problem(self) -> Problem:
        return pose(self.grid, **self._options)

    def _filled_with(self, log_k: Any) -> Medium:
        field = medium(self.grid, log_k, self._case.problem.active)
        self._equations_for(self._case).fill(field)
        return field

    def _equations_for(self, case: Any) -> Any:
        """The solver's equations, made anew if a case needs the other kind."""
        if isinstance(case, BoxCase):
            kind: Any = BoxEquations
        else:
            from hpcfield.flow.general.equations import Equations as kind
        if not isinstance(self._equations, kind):
            self._equations = kind(case)
        return self._equations

    def _case_of(self, problem: Problem, may_be_still: bool) -> Any:
        if problem.is_box:
            return BoxCase.of(problem, may_be_still)
        from hpcfield.flow.general.case import Case

        case = Case(problem)
        case.require_steady()
        return case

    def _solve(self, case: Any, field: Medium, initial_head: Any, last: bool) -> Flow:
        first = self.initial_head if initial_head is None else _checked_heads(case.problem, initial_head)
        return self._equations.solve(case, field, first, last)

    def _changed(self, **given: Any) -> Any:
        own, changes = self._case, {name: value for name, value in given.items() if value is not None}
        if not changes:
            return own
        if isinstance(changes.get("boundaries"), Mapping):
            changes["boundaries"] = {**self._options["boundaries"], **changes["boundaries"]}
        problem = pose(self.grid, like=own.problem, **self._options | changes)
        if (set(problem.heads), problem.periodic) != (set(own.problem.heads), own.problem.periodic):
            raise InputError(
                "a solve cannot change which faces have fixed heads or are periodic; make another FlowSolver"
            )
        return self._case_of(problem, getattr(own, "still", True) is not None or "boundaries" in changes)


def _checked_heads(problem: Problem, given: Any) -> np.ndarray | None:
    """A copy of some initial heads over the block, with NaN where cells are inactive. Collective."""
    if given is None:
        return None
    grid = problem.grid
    with grid.comm.agree_on_errors():
        if checks.is_scalar(given):
            given = np.full(grid.block_shape, checks.finite("initial_head", given))
        heads = block_of("initial_head", given, grid)
        used = np.full(heads.shape, True) if problem.active is None else problem.active
        dry = problem.form == "standard" and np.isnan(heads) & problem.convertible
        if (gaps := used & ~(np.isfinite(heads) | dry)).any():
            index = first_true(gaps)
            raise InputError(
                f"initial_head must be finite, but is {heads[index]} in {grid.describe_cell(index)}"
            )
    return np.where(used, heads, np.nan)
