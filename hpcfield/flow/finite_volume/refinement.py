"""Iterative refinement: the outer loop, which corrects the heads against the exact conductances."""

import itertools
import math

from hpcfield.errors import ConvergenceError
from hpcfield.flow.finite_volume.assembly import Balance, Network
from hpcfield.flow.linear.stopping import Goal, SolveStatus, is_met
from hpcfield.flow.linear.system import LinearSolver

AIM = 0.8  # each solve aims this far inside the tolerance, so that the check after it passes
USUAL_CORRECTIONS = 4  # each should gain six digits, so a need for more shows that rounding spoils them


def refine(network: Network, solver: LinearSolver) -> int:
    """Correct the heads until their true balance is within tolerance, and return the iterations taken."""
    problem = network.problem
    iterations, status, tolerance = 0, SolveStatus(0, math.inf, math.inf), problem.tolerance
    for corrections in itertools.count():
        problem.grid.comm.check_interrupt()
        balance = network.balance(solver.values)
        squares = balance.squares
        if squares == 0 or is_met(goal_of(balance, tolerance), squares, balance.net, status):
            break
        if iterations >= problem.max_iterations or not math.isfinite(squares):
            raise _unconverged(balance, tolerance, iterations)
        if corrections == USUAL_CORRECTIONS:
            solver.take_care()
        status = solver.solve(squares, goal_of(balance, AIM * tolerance), problem.max_iterations - iterations)
        iterations += status.iterations
        network.add(solver.values)
    return iterations


def goal_of(balance: Balance, tolerance: float) -> Goal:
    """The flows say little of heads in nearly impermeable cells, so the heads too must have settled."""
    square = tolerance**2
    return Goal(
        square * balance.flow_squares,
        tolerance * balance.throughflow,
        square * balance.energy,
        square * balance.head_squares,
    )


def _unconverged(balance: Balance, tolerance: float, iterations: int) -> ConvergenceError:
    cells = math.sqrt(balance.squares / (balance.flow_squares or balance.squares))
    water = abs(balance.net) / (balance.throughflow or 1.0)
    return ConvergenceError(
        f"the flow did not converge to {tolerance:g} in {iterations} iterations: the cells' balances are "
        f"off by {cells:.1e} and the water balance by {water:.1e}; "
        "raise max_iterations, or make nearly impermeable cells inactive"
    )
