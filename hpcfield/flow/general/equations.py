"""The flow equations of a site, with the heads that they hold from one solve to the next."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcfield.errors import AccuracyWarning, ConvergenceError
from hpcfield.flow.conductivity import Medium
from hpcfield.flow.finite_volume.box import KEPT_CELLS
from hpcfield.flow.general import drying, report
from hpcfield.flow.general.case import Case
from hpcfield.flow.general.iteration import Iteration
from hpcfield.flow.general.network import SiteNetwork
from hpcfield.flow.general.steps import NewtonSteps, StandardSteps, Steps
from hpcfield.flow.general.terms import StorageLaw, Stored
from hpcfield.flow.interpolation import Stencil
from hpcfield.flow.problem import Problem
from hpcfield.flow.result import Flow

MOST_WETTINGS = 8


class Equations:
    """Call `fill` for each medium, `start` for its first heads, and then `converge`. Methods are collective.

    `change` is what the last solve with storage did to the heads. `set_case` may come at any time.
    """

    change: np.ndarray

    def __init__(self, case: Case) -> None:
        self._case, self._network = case, SiteNetwork(case.problem)
        self._started, self._iterations = False, 0
        self._stencil: Stencil | None = None

    @property
    def problem(self) -> Problem:
        return self._case.problem

    def fill(self, medium: Medium) -> None:
        self._network.fill(medium)
        self._started = False

    def set_case(self, case: Case) -> None:
        """Take other stresses. The heads stay, and so do the dry cells unless they are now fixed."""
        self._case, network, stresses = case, self._network, case.stresses
        if self._started:
            if (dry := network.stresses.dry) is not None:
                stresses = stresses.with_dry(dry & stresses.free)
            network.connect(stresses)

    def start(self, heads: np.ndarray | None) -> None:
        """Take heads over the block, which have been checked. By default all cells are full."""
        network, problem, stresses = self._network, self.problem, self._case.stresses
        network.connect(stresses)
        self._started, self._given, (least, most) = True, heads is not None, problem.head_range
        spread, first = most - least, (least + most) / 2 - network.datum
        if problem.water_table:
            top, thickest = network.extent
            spread, first = max(spread, thickest), max(top, most - network.datum)
        start: Any = first if heads is None else heads - network.datum
        if heads is not None:
            spread = max(spread, np.fmax.reduce(np.abs(start), axis=None, initial=0.0))
        self._scale, self._too_low = problem.grid.comm.max(float(spread)), None
        if problem.form == "standard" and heads is not None:
            self._too_low = stresses.free & ~(start > network.bottom)
            start[self._too_low] = 0.0
        network.set_heads(start)

    def solve(self, case: Case, medium: Medium, heads: np.ndarray | None, last: bool) -> Flow:
        """The steady flow of some stresses, from the start. If it is the `last`, the medium is given up."""
        case.check()
        self._case, network, large = case, self._network, last and case.problem.grid.size > KEPT_CELLS
        self.start(None if case.problem.permeameter else heads)
        try:
            self.converge()
        except BaseException:
            network.release_solver()  # what a failure leaves is not used again
            raise
        if large:
            network.release_solver()  # before the result takes memory
        flow = report.flow(network, self._iterations, last)
        if large:
            network.release()
        if flow.doubtful_dry_cells:
            warnings.warn(
                "cells that could hold water dried on the way to the answer, which therefore depends on the "
                "initial heads; see doubtful_dry_cells, and use the Newton form or give no initial_head",
                AccuracyWarning,
                stacklevel=4,
            )
        return flow

    def converge(
        self,
        storage: StorageLaw | None = None,
        guess: np.ndarray | None = None,
        tolerance: float | None = None,
    ) -> int:
        """Solve from the present heads, and return the iterations taken.

        A confined step may have a `guess` of its change, which becomes the array `change`.
        """
        self._iterations, self._tolerance = 0, tolerance or self.problem.tolerance
        if storage is None:
            self._steady()
        else:
            self._step(storage, guess)
        drying.warn_of_dry_wells(self._network)
        return self._iterations

    def _steady(self) -> None:
        network, loose, given = self._network, self._case.require_steady(), self._given
        if not self.problem.anchored:
            network.terms.cancel_imbalance()
        dry = network.stresses.dry
        try:
            self._iterate(attached=loose or not given)
        except ConvergenceError:
            if not self._may_retry():
                raise
            self.start(None)
            if dry is not None:  # of earlier periods
                drying.lose(network, dry, stores=False)
            self._iterate(attached=True, careful=True)
            given = dry is not None
        if not given and self.problem.form == "standard":
            self._wet_again()
        self._given = True

    def _wet_again(self) -> None:
        """With no initial heads there is no path to follow, so cells that dried on the way get water."""
        network, comm, before = self._network, self.problem.grid.comm, None
        for _ in range(MOST_WETTINGS):
            cells, stresses, mark = drying.doubtful(network), network.stresses, network.mark()
            if not comm.any(cells.any()) or (before is not None and not comm.any((cells & ~before).any())):
                return
            before = cells if before is None else before | cells
            try:
                drying.wet_again(network, cells)
                self._iterate(careful=True)
            except ConvergenceError:
                network.connect(stresses)
                network.restore(mark)
                network.balance()
                return

    def _step(self, storage: StorageLaw, guess: np.ndarray | None) -> None:
        network, self._given = self._network, True
        self._dry_at_start(stores=True)
        mark, stresses = network.mark() if self.problem.water_table else None, network.stresses

        def stored() -> Stored:
            return storage(self.change)

        if guess is not None:
            guess.ravel()[stresses.idle] = 0.0
            network.add(guess.reshape(network.residual.shape))
        self.change = network.change = np.zeros(stresses.free.shape) if guess is None else guess
        try:
            self._iterate(stored)
        except ConvergenceError:
            if mark is None or not self._may_retry():
                raise
            network.connect(stresses)
            network.restore(mark)
            self.change.fill(0.0)
            self._iterate(stored, careful=True)
        finally:
            network.change = None

    def _may_retry(self) -> bool:
        """If a water table has iterations left, prepare a slower and surer attempt."""
        if not self.problem.water_table or self._iterations >= self.problem.max_iterations:
            return False
        self._network.linear.take_care()
        return True

    def _dry_at_start(self, stores: bool) -> None:
        too_low, self._too_low = self._too_low, None
        if too_low is not None:
            drying.lose(self._network, too_low & self._network.stresses.free, stores)

    def _iterate(
        self,
        stored: Callable[[], Stored] | None = None,
        attached: bool = False,
        careful: bool = False,
    ) -> None:
        network, form, stores = self._network, self.problem.form, stored is not None
        self._dry_at_start(stores)
        if form == "standard":
            steps: Steps = StandardSteps(network, careful, stores)
        else:
            steps = NewtonSteps(network, careful) if form else Steps(network)
        iteration = Iteration(steps, stored, self._scale, self._iterations)
        try:
            iteration.run(self._tolerance, attached and network.stresses.switching)
        finally:
            self._iterations = iteration.iterations

    def inflows(self) -> np.ndarray:
        """The net volume per time into each free cell at the present heads, without storage.

        The budget is then that of these flows, until the next `converge`.
        """
        self._dry_at_start(stores=True)
        network = self._network
        network.balance()
        return network.residual.reshape(network.heads.shape) * network.unit

    def imbalance(self) -> tuple[np.ndarray, float]:
        """The net inflow that the last solve left to each cell, and the volume per time that is its unit."""
        return self._network.residual, self._network.unit

    def heads(self) -> np.ndarray:
        """A copy of the block's heads, with NaN where cells are inactive or have dried."""
        heads = report.heads(self._network)
        if self._too_low is not None:
            heads[self._too_low] = np.nan
        return heads

    def head_at(self, points: np.ndarray) -> np.ndarray:
        """The heads at some points, which must be the same in every call. Only their cells are read."""
        network, problem, too_low = self._network, self.problem, self._too_low
        if self._stencil is None:
            periodic = problem.periodic[::-1]
            self._stencil = Stencil(problem.grid, periodic, problem.active, problem.heads, points)

        def read(cells: tuple[np.ndarray, ...]) -> np.ndarray:
            wet = network.stresses.wet[cells] & (too_low is None or ~too_low[cells])
            return np.where(wet, network.heads[cells] + network.datum, np.nan)

        return self._stencil.heads(read, report.edges(network), report.saturations(network))

    def budget(self) -> dict[str, tuple[float, float]]:
        return report.budget(self._network)

    def river_flows(self) -> np.ndarray:
        return report.totals(self._network, report.exchanges(self._network).get("rivers", ()))
