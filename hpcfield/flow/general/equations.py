"""The flow equations of a site, with the heads that they hold from one solve to the next."""

import warnings
from typing import Any

import numpy as np

from hpcfield.errors import AccuracyWarning, ConvergenceError, InputError, InputWarning
from hpcfield.flow.conductivity import Medium
from hpcfield.flow.connectivity import is_loosely_held
from hpcfield.flow.general import report
from hpcfield.flow.general.iteration import Iteration
from hpcfield.flow.general.loads import Stresses
from hpcfield.flow.general.network import SiteNetwork, StorageTerm
from hpcfield.flow.general.steps import NewtonSteps, StandardSteps, Steps
from hpcfield.flow.interpolation import interpolate
from hpcfield.flow.problem import Problem
from hpcfield.flow.result import Flow
from hpcfield.flow.wells import screens_of


class Case:
    """A problem, checked, with what follows from it in any medium. Methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.stresses = problem, Stresses(problem, screens_of(problem))
        self._loose: bool | None = None
        self._refuse_dry_fixed_heads()
        free, screens = self.stresses.free.ravel(), self.stresses.screens
        held = problem.grid.comm.max(np.array([not free[cells].all() for cells, _ in screens], np.int64))
        for well in [well for well, lost in zip(problem.wells, held, strict=True) if lost and well.rate][:1]:
            message = f"the well at {well.position} is open to a cell of fixed head, where it has no effect"
            warnings.warn(message, InputWarning, stacklevel=2)

    def _refuse_dry_fixed_heads(self) -> None:
        problem, grid, fixed = self.problem, self.problem.grid, self.stresses.fixed
        if (
            problem.convertible is None
            or problem.water_table is None
            or problem.water_table.form != "standard"
        ):
            return
        bottom = np.where(problem.convertible, grid.block_edges(2)[0], -np.inf).ravel()[fixed.cells]
        with grid.comm.agree_on_errors():
            for row in np.flatnonzero(fixed.level <= bottom)[:1]:
                place = grid.describe_cell(np.unravel_index(fixed.cells[row], grid.block_shape))
                raise InputError(
                    f"the fixed head {fixed.level[row]:.10g} leaves the {place} dry, since its bottom is at "
                    f"{bottom[row]:.10g}; the standard form of a water table cannot hold it"
                )

    def require_steady(self) -> bool:
        """Refuse a problem with no steady flow. Returns whether only rivers and drains hold some heads."""
        if self._loose is None:
            loose = is_loosely_held(self.problem)
            self.stresses.require_steady_state()
            self._loose = loose
        return self._loose


class Equations:
    """Call `fill` for each medium, `start` for its first heads, and then `converge`. Methods are collective.

    `change` is what the last solve with storage did to the heads. `set_case` may come at any time.
    """

    change: np.ndarray

    def __init__(self, case: Case) -> None:
        self._case, self._network = case, SiteNetwork(case.problem)
        self._started, self._newton, self._iterations = False, None, 0

    @property
    def problem(self) -> Problem:
        return self._case.problem

    def fill(self, medium: Medium) -> None:
        self._network.fill(medium)
        self._started = False

    def set_case(self, case: Case) -> None:
        """Take other stresses. The heads and the dry cells stay, unless they are now fixed."""
        self._case, network = case, self._network
        if self._started:
            dry, stresses = network.stresses.dry, case.stresses
            network.connect(
                stresses if dry is None else Stresses(case.problem, stresses.screens, dry & stresses.free)
            )

    def start(self, heads: np.ndarray | None) -> None:
        """Take heads over the block, which have been checked. By default all cells are full."""
        network, problem, stresses = self._network, self.problem, self._case.stresses
        network.connect(stresses)
        self._started, self._given = True, heads is not None
        spread = problem.head_range[1] - problem.head_range[0]
        if problem.convertible is not None:
            top = float((network.bottom + network.thickness).max(initial=-np.inf))
            spread = max(spread, float(network.thickness.max(initial=0.0, where=problem.convertible)))
        if heads is not None:
            first: Any = heads - network.datum
            spread = max(
                spread, float(np.abs(first).max(initial=0.0, where=stresses.wet & np.isfinite(first)))
            )
        elif problem.convertible is not None:
            first = max(problem.grid.comm.max(top), problem.head_range[1] - network.datum)
        else:
            first = (sum(problem.head_range) / 2 if problem.anchored else network.datum) - network.datum
        self._scale = problem.grid.comm.max(spread)
        self._too_low = stresses.free & ~(first > network.bottom) if network.is_standard else None
        network.set_heads(first if self._too_low is None else np.where(self._too_low, 0.0, first))

    def solve(self, case: Case, heads: np.ndarray | None) -> Flow:
        """The steady flow of some stresses, from the start."""
        self._case = case
        self.start(None if case.problem.permeameter else heads)
        self.converge()
        flow = self.flow()
        if flow.doubtful_dry_cells:
            warnings.warn(
                "cells that could hold water dried on the way to the answer, which therefore depends on the "
                "initial heads; see doubtful_dry_cells, and give no initial_head or use the Newton form",
                AccuracyWarning,
                stacklevel=4,
            )
        return flow

    def converge(
        self,
        storage: StorageTerm | None = None,
        guess: np.ndarray | None = None,
        tolerance: float | None = None,
    ) -> int:
        """Solve from the present heads, or from a `guess` of their change. Returns the iterations taken."""
        network, self._iterations = self._network, 0
        tolerance = tolerance or self.problem.tolerance
        if storage is None:
            self._steady(tolerance)
        else:
            self._step(storage, guess, tolerance)
        if network.is_standard:
            report.warn_of_dry_wells(network)
        return self._iterations

    def _steady(self, tolerance: float) -> None:
        network, loose = self._network, self._case.require_steady()
        if not self.problem.anchored:
            network.cancel_imbalance()
        attached = network.stresses.switching and (loose or not self._given)
        if not self.problem.water_table:
            return self._iterate(Steps(network), None, tolerance, attached)
        try:
            self._iterate(self._steps(stores=False), None, tolerance, attached)
            if self._given or not report.doubtful_dry_cells(network):
                return None
        except ConvergenceError:
            if self._iterations >= self.problem.max_iterations:
                raise
        given = self._given
        self.start(None)
        self._given = given
        self._iterate(self._steps(stores=False, careful=True), None, tolerance, network.stresses.switching)

    def _step(self, storage: StorageTerm, guess: np.ndarray | None, tolerance: float) -> None:
        network, self._given = self._network, True
        mark, steps = network.mark(), self._steps(stores=True)
        stresses = network.stresses

        def stored() -> tuple:
            self.change = network.change_since(mark)
            return *storage.terms(self.change), self.change

        if guess is not None:
            guess = np.where(stresses.free, guess, 0.0)
            if network.is_standard:  # a guess must dry no cell
                guess = np.maximum(
                    guess, (network.bottom - network.heads) / 2, out=guess, where=stresses.free
                )
            network.add(guess.reshape(network.residual.shape))
        try:
            self._iterate(steps, stored, tolerance, False, storage.linear)
        except ConvergenceError:
            if not self.problem.water_table or self._iterations >= self.problem.max_iterations:
                raise
            network.connect(stresses)
            network.restore(mark)
            self._iterate(self._steps(stores=True, careful=True), stored, tolerance, False)

    def _steps(self, stores: bool, careful: bool = False) -> Steps:
        network = self._network
        if careful:
            network.linear.take_care()
        if not network.is_standard:
            if self.problem.water_table is None:
                return Steps(network)
            self._newton = self._newton or NewtonSteps(network)
            self._newton.begin(careful)
            return self._newton
        steps = StandardSteps(network, careful, stores)
        if self._too_low is not None:
            too_low, self._too_low = self._too_low, None
            steps.dry(too_low)
        return steps

    def _iterate(
        self, steps: Steps, stored: Any, tolerance: float, attached: bool, linear: bool = True
    ) -> None:
        iteration = Iteration(steps, stored, linear and not self.problem.water_table, self._scale, tolerance)
        iteration.iterations = self._iterations
        try:
            iteration.run(attached)
        finally:
            self._iterations = iteration.iterations

    def residual(self, storage: StorageTerm | None, change: np.ndarray) -> np.ndarray:
        """The net volume per time into each free cell, if the heads changed so. Nothing is solved.

        The budget and the flow are then those of these heads, until the next `converge`.
        """
        network, mark = self._network, self._network.mark()
        change = np.where(network.stresses.free, change, 0.0)
        network.add(change.reshape(network.residual.shape))
        network.balance(storage and (*storage.terms(change), change))
        network.restore(mark)
        return network.residual.reshape(change.shape) * network.unit

    def heads(self) -> np.ndarray:
        """A copy of the block's heads, with NaN where cells are inactive or have dried."""
        heads = report.heads(self._network)
        if self._too_low is not None:
            heads[self._too_low] = np.nan
        return heads

    def head_at(self, points: Any) -> np.ndarray:
        problem, heads = self.problem, self.heads()
        edges, wetness = report.edges(self._network), report.saturations(self._network, heads)
        return interpolate(
            problem.grid, heads, problem.periodic[::-1], problem.active, edges, points, wetness
        )

    def budget(self) -> dict[str, tuple[float, float]]:
        return report.budget(self._network)

    def river_flows(self) -> np.ndarray:
        return report.river_flows(self._network, report.exchanges(self._network))

    def flow(self) -> Flow:
        """The result of the last `converge`."""
        return report.flow(self._network, self._iterations)
