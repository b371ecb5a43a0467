"""The outer loop at a site: it corrects the heads until their true, nonlinear balance is within tolerance."""

import math
from collections.abc import Callable

import numpy as np

from hpcfield.errors import ConvergenceError
from hpcfield.flow.finite_volume.assembly import Balance
from hpcfield.flow.finite_volume.refinement import AIM, USUAL_CORRECTIONS, goal_of
from hpcfield.flow.general.steps import SURE, Steps
from hpcfield.flow.general.terms import Stored
from hpcfield.flow.linear.stopping import Goal, SolveStatus, is_met
from hpcfield.flow.linear.vectors import dot

MOST_STEPS = 200
MEMORY = 5  # steps, whose least residual a step must halve if it is not to count as stalled
ROUGH = 1e-2  # the reduction of the residual while rivers and drains still attach and detach
SHARPEST = 1e-3  # and the most that is asked in a step of Newton's method
STILL = 1e-18  # differences of head below this share of their range move no water
RUNAWAY = 1e4  # times that range: heads this far off show that there is no steady state
_UNKNOWN = SolveStatus(0, math.inf, math.inf)


class Iteration:
    """One solve, from the heads that the network holds. It is collective.

    `stored` gives the terms of storage, if there is any. `scale` is a range of heads. `iterations` counts on
    from those `spent` before.
    """

    def __init__(self, steps: Steps, stored: Callable[[], Stored] | None, scale: float, spent: int) -> None:
        self._steps, self._stored, self._scale = steps, stored, scale
        self._network, self._problem = steps.network, steps.network.problem
        self._comm, self._noise, self.iterations = self._problem.grid.comm, 0.0, spent
        self._residuals: list[float] = []  # the squares before each step
        self._shifts: list[float] = []  # and those of its change
        self._whole = True  # whether the last was taken as it was

    def run(self, tolerance: float, attached: bool) -> None:
        """If `attached`, the first step takes all rivers and drains to be in touch with the water."""
        network, status, touching, repeats = self._network, _UNKNOWN, None, 0
        for number in range(MOST_STEPS):
            self._comm.check_interrupt()
            balance = self._balance(attached and not number)
            settled = touching is not None and not self._comm.any((touching != network.terms.attached).any())
            exact, touching = self._linear and settled, network.terms.attached
            if balance.squares == 0 and attached and not number:
                continue
            if self._is_done(balance, status if exact else self._estimate(balance, status), tolerance):
                return
            if self._is_hopeless(balance):
                break
            repeats = repeats + 1 if exact or (status.slow and not network.linear.symmetric) else 0
            if repeats == (USUAL_CORRECTIONS if self._linear else 1):
                network.linear.take_care()
                network.taken = None
            self._linearise(settled)
            change, status = self._solve(balance, tolerance, self._reduction(balance, settled))
            stalled = number > 2 and not self._linear and balance.squares > min(self._residuals[-MEMORY:]) / 4
            self._residuals.append(balance.squares)
            self._shifts.append(self._steps.squares_of(change))
            self._whole = self._steps.take(change, stalled)
        raise self._failure(balance)

    def _balance(self, attached: bool) -> Balance:
        network, stored = self._network, self._stored() if self._stored else None
        self._length = stored and stored.length
        # A problem counts as linear if only rivers and drains can change its matrix.
        self._linear = not self._problem.water_table and (stored is None or stored.released is None)
        if stored and not self._linear:  # storage then comes from whole heads, which are rounded
            volumes = (stored.capacity * (np.abs(network.heads) + abs(network.datum)))[network.stresses.free]
            self._noise = self._comm.sum(dot(volumes, volumes)) * (1e-15 / stored.length / network.unit) ** 2
        return network.balance(stored, self._steps.lean, attached)

    def _estimate(self, balance: Balance, status: SolveStatus) -> SolveStatus:
        """What is left of the error is the last change, shrunk as the residual or the changes shrink."""
        if status is _UNKNOWN:
            return status
        *_, earlier, last = 0.0, *self._shifts
        shrunk = max(balance.squares / self._residuals[-1], last / earlier if earlier else 1.0)
        return SolveStatus(0, 0.0, last * (min(shrunk, 1.0) if self._whole else 1.0))

    def _goal(self, balance: Balance, tolerance: float) -> Goal:
        """As in a box, but within reach where no water moves."""
        cells, still = self._problem.grid.size, STILL * self._scale
        squares, net, error, shift = goal_of(balance, tolerance)
        floor, least_shift = cells * still**2 + self._noise, cells * (1e4 * still) ** 2
        return Goal(squares + floor, net + math.sqrt(cells * floor), error + floor, shift + least_shift)

    def _is_done(self, balance: Balance, status: SolveStatus, tolerance: float) -> bool:
        """Where rounding keeps a tolerance out of reach, the problem's own is enough."""
        if self._residuals and balance.squares > self._residuals[-1] / 4:
            tolerance = max(tolerance, self._problem.tolerance)
        squares = balance.squares
        return squares == 0 or is_met(self._goal(balance, tolerance), squares, balance.net, status)

    def _runs_away(self, balance: Balance) -> bool:
        most = self._problem.grid.size * (RUNAWAY * self._scale) ** 2
        return self._problem.water_table is not None and balance.head_squares > most

    def _is_hopeless(self, balance: Balance) -> bool:
        spent = self.iterations >= self._problem.max_iterations
        return spent or not math.isfinite(balance.squares) or self._runs_away(balance)

    def _linearise(self, settled: bool) -> None:
        """A linear problem keeps its faces, and its whole set-up for as long as its matrix stays."""
        network, taken, attached = self._network, self._network.taken, self._network.terms.attached
        network.taken = (self._length, attached) if self._linear else None
        if not self._linear or self._comm.any(taken is None):
            network.linearise(self._steps.similar and settled)
        elif self._comm.any(taken[0] != self._length or not np.array_equal(taken[1], attached)):
            network.linearise_diagonal()

    def _reduction(self, balance: Balance, settled: bool) -> float:
        """A step need be no more exact than its linearisation (Dembo, Eisenstat and Steihaug 1982).

        0 stands for the whole way to the tolerance.
        """
        if self._linear:
            first_of_step = self._stored and not self._residuals
            return ROUGH if self._network.stresses.switching and not (settled or first_of_step) else 0.0
        relative = math.sqrt(balance.squares / (balance.flow_squares or balance.squares))
        return min(self._steps.reduction, max(3 * relative, SHARPEST))

    def _solve(self, balance: Balance, tolerance: float, reduction: float) -> tuple[np.ndarray, SolveStatus]:
        squares, goal = balance.squares, self._goal(balance, AIM * tolerance)
        if reduction:  # nor need it go far past the tolerance
            wanted = max(reduction**2 * squares, min(goal.squares / 100, self._steps.reduction**2 * squares))
            goal = Goal(wanted, math.inf, math.inf, math.inf)
        change, status = self._correction(squares, goal)
        if not self._network.linear.direct and self._steps.is_decisive(change):
            change, status = self._correction(squares, goal._replace(squares=SURE**2 * squares))
        return change, status

    def _correction(self, squares: float, goal: Goal) -> tuple[np.ndarray, SolveStatus]:
        limit = max(self._problem.max_iterations - self.iterations, 1)
        change, status = self._network.linear.solve(self._network.residual, squares, goal, limit)
        self.iterations += status.iterations
        return change, status

    def _failure(self, balance: Balance) -> ConvergenceError:
        network, problem, grid = self._network, self._problem, self._problem.grid
        supply = "check that the aquifer can supply what wells take"
        if problem.water_table:
            supply += ", or give the water table reduce_pumping (AUTO_FLOW_REDUCE in a MODFLOW model)"
        if self._runs_away(balance):
            sizes = np.abs(network.heads)
            far = (0.0, "")
            if sizes.size:
                far = float(sizes.max()), grid.describe_cell(np.unravel_index(sizes.argmax(), sizes.shape))
            place = max(self._comm.allgather(far))[1]
            return ConvergenceError(
                f"the flow has no steady state: the head runs away in the {place}; {supply}"
            )
        cells = math.sqrt(balance.squares / (balance.flow_squares or balance.squares))
        water = abs(balance.net) / (balance.throughflow or 1.0)
        advice = ["raise max_iterations"] * (self.iterations >= problem.max_iterations)
        nonlinear = problem.water_table or network.stresses.switching
        advice.append(supply if nonlinear else "make nearly impermeable cells inactive")
        return ConvergenceError(
            f"the flow did not converge to {problem.tolerance:g} in {self.iterations} iterations: the cells' "
            f"balances are off by {cells:.1e} and the water balance by {water:.1e}; {', or '.join(advice)}"
        )
