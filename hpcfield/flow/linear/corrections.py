"""Solves the linear systems of one nonlinear problem, keeping what it can from each for the next."""

import math
from collections.abc import Callable

import numpy as np

from hpcfield.flow.linear import banded
from hpcfield.flow.linear.directed import (
    BandedFactors,
    Directed,
    diagonal_of,
    incomplete_factors,
    outflows,
    sweep,
)
from hpcfield.flow.linear.solver import MultigridSolver
from hpcfield.flow.linear.stopping import Goal, SolveStatus
from hpcfield.flow.linear.system import Faces, LinearSystem, Widths, share_rows
from hpcfield.flow.linear.vectors import add_multiple, dot
from hpcfield.parallel.decomposition.halo import exchange_halo
from hpcfield.parallel.decomposition.partition import Partition
from hpcfield.parallel.mpi.communicator import Communicator

# A factorisation takes cells × band² steps. Up to these sizes it is quicker than multigrid.
QUICK_BAND, QUICK_STEPS = 4, 3e6
MOST_BYTES = 2**25  # of factors that take over where multigrid fails
DIRECTIONS = 6  # the last ones, which conjugate residuals keep
MOST_ROUNDS, MOST_CAREFUL_ROUNDS = 10, 30
INNER_REDUCTION, MOST_INNER = 0.15, 8  # of the residual, and iterations, in each solve that preconditions
SLOW_INNER = 5  # iterations that show that the kind of levels suits the medium badly
SLOW_ROUND = 0.5  # a round that leaves this share of the residual calls for a better preconditioner
# In the preconditioner, a face has none or at least a share of its full conductance: jumps are costly.
CLOSED, THINNEST = 1e-10, 1e-3


class Corrections:
    """Call `take` with a network, and then `solve` for any loads. Methods are collective.

    A narrow network is factorised, and a symmetric one goes to multigrid. Any other is solved by generalised
    conjugate residuals (Eisenstat, Elman and Schultz 1983), with multigrid on its symmetric part. Where that
    is slow, relaxation follows each cycle, and at last factors take its place.
    """

    symmetric: bool
    _factors: BandedFactors | None
    _incomplete: Callable[[np.ndarray], np.ndarray] | None

    def __init__(
        self, comm: Communicator, partition: Partition, periodic: tuple[bool, ...], widths: Widths | None
    ) -> None:
        self._comm, self._partition, self._periodic, self._widths = comm, partition, periodic, widths
        band = banded.band_width(partition.shape, periodic)
        alone = comm.size == 1 and not any(periodic[a] and partition.shape[a] > 1 for a in range(3))
        entries = math.prod(partition.shape) * band
        self._narrow = alone and (band <= QUICK_BAND or entries * band <= QUICK_STEPS)
        self._affordable = self._narrow or (alone and 16 * entries <= MOST_BYTES)
        self._multigrid = MultigridSolver()
        self.forget()

    def forget(self) -> None:
        """Another medium follows, whose answer must not depend on the last."""
        self.direct, self._alike, self._sweeping, self._slow_solves = self._narrow, False, False, 0
        self._careful = False

    def take_care(self) -> None:
        """Corrections gain too little. Turn to the surest means that can be afforded."""
        if self._affordable:
            self.direct = True
        elif self._alike and self.symmetric:
            self._multigrid.take_care()
        self._sweeping = self._careful = True

    def take(self, network: Directed, full: Faces, similar: bool = False) -> None:
        """`full` are the faces of saturated cells. A `similar` network may keep the last one's multigrid."""
        self._full, self._factors, similar = full, None, similar and self._alike and not self.symmetric
        self._network = network
        self.symmetric, self._inverse = network.forward is network.backward, np.zeros(0)
        self._fresh, self._incomplete = False, None
        if not self.direct and (self.symmetric or not similar):
            self._set_up()

    def take_diagonal(self, diagonal: np.ndarray) -> None:
        """Give the last network, which must be symmetric, another diagonal."""
        self._network, self._factors = self._network._replace(diagonal=diagonal), None
        if not self.direct:
            self._multigrid.set_diagonal(diagonal)

    def solve(
        self, loads: np.ndarray, squares: float, goal: Goal, limit: int
    ) -> tuple[np.ndarray, SolveStatus]:
        """The heads for loads with these squares. Both arrays may be changed by this call or the next."""
        if self.direct:
            self._factors = self._factors or BandedFactors(self._network)
            heads, status = self._factors.solve(loads), SolveStatus(1, 0.0, 0.0)
        elif self.symmetric:
            self._multigrid.values[...] = loads
            status = self._multigrid.solve(squares, goal, limit)
            heads = self._multigrid.values
        else:
            heads, status = self._conjugate_residuals(loads, squares, goal.squares, limit)
        return heads.reshape(loads.shape), status

    def _set_up(self) -> None:
        forward, backward, diagonal = self._network
        if not self.symmetric:
            parts = zip(forward, backward, self._full, strict=True)
            forward = tuple(a if a is b else _symmetric_part(a, b, full) for a, b, full in parts)
            diagonal = np.maximum(diagonal, 0.0)
        system = LinearSystem(self._comm, self._partition, self._periodic, forward, diagonal, self._widths)
        self._multigrid.setup(system, self._alike)
        self._alike = self._fresh = True

    def _conjugate_residuals(
        self, residual: np.ndarray, squares: float, wanted: float, limit: int
    ) -> tuple[np.ndarray, SolveStatus]:
        """Each trial's outflows are made orthogonal to the earlier ones, and then taken from the residual."""
        comm, iterations, shape = self._comm, 0, residual.shape
        heads, left, padded = np.zeros(residual.size), residual.ravel(), np.zeros([n + 2 for n in shape])
        earlier: list[tuple[np.ndarray, np.ndarray, float]] = []
        for _ in range(MOST_CAREFUL_ROUNDS if self._careful else MOST_ROUNDS):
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
        goal = Goal(INNER_REDUCTION**2 * squares, math.inf, math.inf, math.inf)
        status = multigrid.solve(squares, goal, 1 if self._careful else MOST_INNER)
        trial[...] = multigrid.values
        self._slow_solves += status.iterations >= SLOW_INNER
        if self._slow_solves == 2:
            multigrid.prefer_graphs()
        self._apply(trial, padded, image)
        if self._sweeping:
            trial += self._relaxed(np.subtract(residual, image, out=image), padded)
            self._apply(trial, padded, image)
        return status.iterations

    def _relaxed(self, residual: np.ndarray, padded: np.ndarray) -> np.ndarray:
        """Heads for a residual from this rank's block alone, which follow the direction of each link."""
        if not self._inverse.size:
            total = diagonal_of(self._network)
            self._inverse = np.divide(1.0, total, out=total, where=total > 0)
            self._incomplete = incomplete_factors(self._network) if self._careful else None
        if self._incomplete:
            return self._incomplete(residual.ravel()).reshape(residual.shape)
        padded.fill(0.0)
        sweep(*self._network[:2], self._inverse, residual, padded)
        return padded[1:-1, 1:-1, 1:-1]

    def _apply(self, heads: np.ndarray, padded: np.ndarray, out: np.ndarray) -> None:
        padded[1:-1, 1:-1, 1:-1] = heads
        if self._comm.size > 1 or any(self._periodic):
            exchange_halo(self._comm, self._partition, padded, self._periodic)
        share_rows(outflows, out.shape, *self._network, padded, out)


def _symmetric_part(forward: np.ndarray, backward: np.ndarray, full: np.ndarray) -> np.ndarray:
    mean = forward + backward
    mean *= 0.5
    conducts = np.abs(mean) > CLOSED * full
    np.maximum(mean, THINNEST * full, out=mean)
    mean *= conducts
    return mean
