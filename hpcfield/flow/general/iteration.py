"""The outer loop at a site: it corrects the heads until their true, nonlinear balance is within tolerance."""

import math
from collections.abc import Callable

import numpy as np

from hpcfield.errors import ConvergenceError
from hpcfield.flow.finite_volume.assembly import Balance
from hpcfield.flow.finite_volume.refinement import AIM, USUAL_CORRECTIONS, goal_of
from hpcfield.flow.general.network import SiteNetwork
from hpcfield.flow.general.steps import SURE, Steps
from hpcfield.flow.linear.stopping import Goal, SolveStatus, is_met

MOST_STEPS = 150
ROUGH = 1e-2  # the reduction of the residual while rivers and drains still attach and detach
STILL = 1e-18  # differences of head below this share of their range move no water
RUNAWAY = 1e9  # times that range: heads this far off show that there is no steady state
_UNKNOWN = SolveStatus(0, math.inf, math.inf)


class Iteration:
    """One solve, from the heads that the network holds. It is collective.

    `stored` gives the terms of storage and the change in head, if there is storage. `scale` is a range of
    heads. The problem is `linear` if only rivers and drains can change its matrix.
    """

    def __init__(
        self, steps: Steps, stored: Callable[[], tuple] | None, linear: bool, scale: float, tolerance: float
    ) -> None:
        self._steps, self._stored, self._linear = steps, stored, linear
        self._network: SiteNetwork = steps.network
        self._comm, self._scale, self._tolerance = self._network.problem.grid.comm, scale, tolerance
        self._noise, self.iterations = 0.0, 0

    def run(self, attached: bool) -> None:
        """If `attached`, the first step takes all rivers and drains to be in touch with the water."""
        network, steps, problem = self._network, self._steps, self._network.problem
        status, before, shifts, repeats = _UNKNOWN, math.inf, (math.inf, math.inf), 0
        touching = None
        for number in range(MOST_STEPS):
            self._comm.check_interrupt()
            balance = self._balance(attached and not number)
            squares = balance.squares
            settled = touching is not None and not self._comm.any((touching != network.attached).any())
            if not (self._linear and settled) and status is not _UNKNOWN:
                # What is left of the error is the last change, shrunk as the residual or the changes shrink.
                shrunk = min(1.0, max(squares / before, shifts[1] / shifts[0] if number > 1 else 1.0))
                status = SolveStatus(0, 0.0, shifts[1] * shrunk)
            if squares == 0 and attached and not number:
                continue
            if squares == 0 or self._is_met(balance, status, self._tolerance):
                return
            if squares > before / 4 and self._is_met(balance, status, problem.tolerance):
                return  # rounding keeps a tighter tolerance out of reach
            if (
                self.iterations >= problem.max_iterations
                or not math.isfinite(squares)
                or self._runs_away(balance)
            ):
                break
            repeats = repeats + 1 if self._linear and settled else 0
            if repeats == USUAL_CORRECTIONS or (status.slow and not self._linear):
                network.linear.take_care()
                network.taken = None
            touching = network.attached
            self._linearise(settled)
            rough = network.stresses.switching and not (settled or (self._stored and not number))
            reduction = ROUGH * rough if self._linear else self._forcing(squares, before)
            change, status = self._solve(balance, reduction)
            shifts, before = (
                (shifts[1], self._comm.sum(float(change.ravel() @ change.ravel())) or 1e-300),
                squares,
            )
            if not steps.take(change):
                status = _UNKNOWN
        raise self._failure(balance, number)

    def _balance(self, attached: bool) -> Balance:
        network, stored = self._network, self._stored and self._stored()
        self._slope = stored and stored[1]
        if stored and not self._linear:  # storage then comes from whole heads, which are rounded
            slopes = (stored[1] * (np.abs(network.heads) + abs(network.datum)))[network.stresses.free]
            self._noise = self._comm.sum(float(slopes @ slopes)) * (1e-15 / network.unit) ** 2
        return network.balance(stored, self._steps.lean, attached)

    def _goal(self, balance: Balance, tolerance: float) -> Goal:
        """As in a box, but within reach where no water moves."""
        cells, still = self._network.problem.grid.size, STILL * self._scale
        squares, net, error, shift = goal_of(balance, tolerance)
        floor = cells * still**2 + self._noise
        return Goal(
            squares + floor, net + math.sqrt(cells * floor), error + floor, shift + cells * (1e4 * still) ** 2
        )

    def _is_met(self, balance: Balance, status: SolveStatus, tolerance: float) -> bool:
        return is_met(self._goal(balance, tolerance), balance.squares, balance.net, status)

    def _runs_away(self, balance: Balance) -> bool:
        network = self._network
        most = network.problem.grid.size * (RUNAWAY * self._scale) ** 2
        return network.problem.water_table is not None and balance.head_squares > most

    def _linearise(self, settled: bool) -> None:
        """A linear problem keeps its set-up for as long as its matrix stays."""
        network = self._network
        if self._linear:
            taken = network.taken
            same = (
                taken is not None and taken[0] is self._slope and np.array_equal(taken[1], network.attached)
            )
            if not self._comm.any(not same):
                return
        network.taken = (self._slope, network.attached) if self._linear else None
        network.linear.take(network.linearised(), network.open, self._steps.similar and settled)

    def _forcing(self, squares: float, before: float) -> float:
        """A step need be no more exact than the linearisation is (Eisenstat and Walker 1996)."""
        return max(min(self._steps.reduction, squares / before if before < math.inf else 1.0), 1e-4)

    def _solve(self, balance: Balance, reduction: float) -> tuple[np.ndarray, SolveStatus]:
        network, squares = self._network, balance.squares
        goal = self._goal(balance, AIM * self._tolerance)
        if reduction:
            # Nor need it go far past the tolerance.
            wanted = max(reduction**2 * squares, min(goal.squares / 100, self._steps.reduction**2 * squares))
            goal = Goal(wanted, math.inf, math.inf, math.inf)
        change, status = self._correction(squares, goal)
        if not network.linear.direct and self._steps.is_decisive(change):
            change, status = self._correction(squares, goal._replace(squares=SURE**2 * squares))
        return change, status

    def _correction(self, squares: float, goal: Goal) -> tuple[np.ndarray, SolveStatus]:
        network = self._network
        limit = max(network.problem.max_iterations - self.iterations, 1)
        change, status = network.linear.solve(network.residual, squares, goal, limit)
        self.iterations += status.iterations
        return change, status

    def _failure(self, balance: Balance, steps: int) -> ConvergenceError:
        problem = self._network.problem
        cells = math.sqrt(balance.squares / (balance.flow_squares or balance.squares))
        water = abs(balance.net) / (balance.throughflow or 1.0)
        advice = "raise max_iterations" if self.iterations >= problem.max_iterations else ""
        if problem.water_table or self._network.stresses.switching:
            advice += ", or " * bool(advice) + "check that the aquifer can supply what wells take"
            advice += " (see reduce_pumping)" * bool(problem.water_table)
        return ConvergenceError(
            f"the flow did not converge to {problem.tolerance:g} in {steps} steps and {self.iterations} "
            f"iterations: the cells' balances are off by {cells:.1e} and the water balance by {water:.1e}; "
            + (advice or "make nearly impermeable cells inactive")
        )
