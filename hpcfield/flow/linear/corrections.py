"""Solves the linear systems of one nonlinear problem, keeping what it can from each for the next."""

import math

import numpy as np

from hpcfield.flow.linear import banded
from hpcfield.flow.linear.directed import BandedFactors, Directed, outflows, sweep
from hpcfield.flow.linear.solver import MultigridSolver
from hpcfield.flow.linear.stopping import Goal, SolveStatus
from hpcfield.flow.linear.system import Faces, LinearSystem, share_rows
from hpcfield.flow.linear.vectors import add_multiple, dot
from hpcfield.parallel.decomposition.halo import exchange_halo
from hpcfield.parallel.decomposition.partition import Partition
from hpcfield.parallel.mpi.communicator import Communicator

# A factorisation takes cells × band² steps. Up to these sizes it is quicker than multigrid, or affordable.
QUICK_BAND, QUICK_STEPS, MOST_STEPS = 8, 3e6, 1e9
DIRECTIONS = 6  # the last ones, which conjugate residuals keep
MOST_ROUNDS = 40
INNER_REDUCTION, MOST_INNER = 0.15, 8  # of the residual, and iterations, in each solve that preconditions
SLOW_INNER = 5  # iterations that show that the kind of levels suits the medium badly
SLOW_ROUND = 0.5  # a round that leaves this share of the residual calls for a better preconditioner
THINNEST = 1e-3  # of a full conductance in the preconditioner, since sharper jumps need costly levels


class Corrections:
    """Call `take` with a network, and then `solve` for any loads. Methods are collective.

    A narrow network is factorised, and a symmetric one goes to multigrid. Any other is solved by generalised
    conjugate residuals (Eisenstat, Elman and Schultz 1983), with multigrid on its symmetric part.
    """

    def __init__(
        self, comm: Communicator, partition: Partition, periodic: tuple[bool, ...], stretched: bool
    ) -> None:
        self._stretched = stretched
        self._comm, self._partition, self._periodic = comm, partition, periodic
        band = banded.band_width(partition.shape, periodic)
        alone = comm.size == 1 and not any(periodic[a] and partition.shape[a] > 1 for a in range(3))
        self._steps = math.prod(partition.shape) * band**2 if alone else math.inf
        self._narrow = alone and (band <= QUICK_BAND or self._steps <= QUICK_STEPS)
        self._multigrid = MultigridSolver()
        self.forget()

    def forget(self) -> None:
        """Another medium follows, whose answer must not depend on the last."""
        self.direct, self._alike, self._sweeping, self._slow_solves = self._narrow, False, False, 0

    def take_care(self) -> None:
        """Corrections gain too little. Turn to the surest means that can be afforded."""
        if self._steps <= MOST_STEPS:
            self.direct = True
        elif self._alike:
            self._sweeping = True
            self._multigrid.take_care()

    def take(self, network: Directed, full: Faces, similar: bool = False) -> None:
        """`full` are the faces of saturated cells. A `similar` network may keep the last one's multigrid."""
        self._full, self._factors, similar = full, None, similar and self._alike and not self._symmetric
        self._network = network
        self._symmetric, self._inverse = network.forward is network.backward, np.zeros(0)
        self._fresh = False
        if not self.direct and (self._symmetric or not similar):
            self._set_up()

    def solve(
        self, loads: np.ndarray, squares: float, goal: Goal, limit: int
    ) -> tuple[np.ndarray, SolveStatus]:
        """The heads for loads with these squares. Both arrays may be changed by this call or the next."""
        if self.direct:
            self._factors = self._factors or BandedFactors(self._network)
            heads, status = self._factors.solve(loads), SolveStatus(1, 0.0, 0.0)
        elif self._symmetric:
            self._multigrid.values[...] = loads
            status = self._multigrid.solve(squares, goal, limit)
            heads = self._multigrid.values
        else:
            heads, status = self._conjugate_residuals(loads, squares, goal.squares, limit)
        return heads.reshape(loads.shape), status

    def _set_up(self) -> None:
        forward, backward, diagonal = self._network
        if not self._symmetric:
            parts = zip(forward, backward, self._full, strict=True)
            forward = tuple(a if a is b else _symmetric_part(a, b, full) for a, b, full in parts)
            diagonal = np.maximum(diagonal, 0.0)
        system = LinearSystem(self._comm, self._partition, self._periodic, forward, diagonal, self._stretched)
        self._multigrid.setup(system, self._alike)
        self._alike = self._fresh = True

    def _conjugate_residuals(
        self, residual: np.ndarray, squares: float, wanted: float, limit: int
    ) -> tuple[np.ndarray, SolveStatus]:
        """Each trial's outflows are made orthogonal to the earlier ones, and then taken from the residual."""
        comm, iterations, shape = self._comm, 0, residual.shape
        heads, left, padded = np.zeros(residual.size), residual.ravel(), np.zeros([n + 2 for n in shape])
        earlier: list[tuple[np.ndarray, np.ndarray, float]] = []
        for _ in range(MOST_ROUNDS):
            trial, image = np.empty(residual.size), np.empty(residual.size)
            iterations += self._precondition(
                residual, squares, padded, trial.reshape(shape), image.reshape(shape)
            )
            for old_trial, old_image, norm in earlier:
                overlap = comm.sum(dot(old_image, image)) / norm
                add_multiple(-overlap, old_image, image)
                add_multiple(-overlap, old_trial, trial)
            norm, slope = comm.sum(np.array([dot(image, image), dot(image, left)]))
            if not norm > 0:
                break
            add_multiple(slope / norm, trial, heads)
            add_multiple(-slope / norm, image, left)
            before, squares = squares, comm.sum(dot(left, left))
            if squares <= wanted or iterations >= limit:
                break
            earlier = [*earlier[1 - DIRECTIONS :], (trial, image, norm)]
            if squares > SLOW_ROUND**2 * before:
                self._sweeping |= self._fresh
                if not self._fresh:
                    self._set_up()
        return heads, SolveStatus(iterations, 0.0, 0.0, slow=squares > wanted)

    def _precondition(
        self, residual: np.ndarray, squares: float, padded: np.ndarray, trial: np.ndarray, image: np.ndarray
    ) -> int:
        """Write heads that roughly give the residual, and their outflows. Returns the iterations taken."""
        multigrid = self._multigrid
        multigrid.values[...] = residual
        status = multigrid.solve(squares, Goal(INNER_REDUCTION**2 * squares, *(math.inf,) * 3), MOST_INNER)
        trial[...] = multigrid.values
        self._slow_solves += status.iterations >= SLOW_INNER
        if self._slow_solves == 2:
            multigrid.prefer_graphs()
        self._apply(trial, padded, image)
        if self._sweeping:
            if not self._inverse.size:
                self._inverse = _inverse_diagonal(self._network)
            padded.fill(0.0)
            sweep(*self._network[:2], self._inverse, np.subtract(residual, image, out=image), padded)
            trial += padded[1:-1, 1:-1, 1:-1]
            self._apply(trial, padded, image)
        return status.iterations

    def _apply(self, heads: np.ndarray, padded: np.ndarray, out: np.ndarray) -> None:
        padded[1:-1, 1:-1, 1:-1] = heads
        if self._comm.size > 1 or any(self._periodic):
            exchange_halo(self._comm, self._partition, padded, self._periodic)
        share_rows(outflows, out.shape, *self._network, padded, out)


def _symmetric_part(forward: np.ndarray, backward: np.ndarray, full: np.ndarray) -> np.ndarray:
    mean = forward + backward
    mean *= 0.5
    return np.maximum(mean, THINNEST * full, out=mean, where=(forward != 0) | (backward != 0))


def _inverse_diagonal(network: Directed) -> np.ndarray:
    total = network.diagonal.copy()
    for axis, (forward, backward) in enumerate(zip(*network[:2], strict=True)):
        if forward.size:
            total += np.abs(np.delete(forward, 0, axis)) + np.abs(np.delete(backward, -1, axis))
    return np.divide(1.0, total, out=total, where=total > 0)
