"""A guess at the next step's change of head, from the last few changes (after Fischer 1998)."""

import numpy as np

from hpcfield.jit import vector_math
from hpcfield.jit.decorators import kernel
from hpcfield.jit.pointers import at
from hpcfield.parallel.mpi.communicator import Communicator

KEPT = 8  # changes
_FAINTEST = 1e-15  # of the largest eigenvalue: a direction below it is rounding
_CHUNK = 4096  # cells, whose values stay in the cache while each kept change passes them


@kernel(bare=True, reorder=True)
def _note(
    changes: np.ndarray, place: int, step: tuple, factors: tuple, inflow: np.ndarray, sums: np.ndarray
) -> None:
    """Store a step's change, capacity and imbalance as a row of `changes` and as the new `inflow`.

    The rows of `sums` get each change's products with that inflow and with the volumes stored, and then the
    new change's product with the old inflow.
    """
    vector_math.use_wide_vectors()
    held, size = changes.shape
    for first in range(0, size, _CHUNK):
        change, capacity, imbalance = at(step[0], first), at(step[1], first), at(step[2], first)
        count, flow, new = min(_CHUNK, size - first), at(inflow, first), at(changes, place * size + first)
        before = 0.0
        for i in range(count):
            before += change[i] * flow[i]
            new[i], flow[i] = change[i], capacity[i] * change[i] * factors[0] + imbalance[i] * factors[1]
        sums[2, 0] += before
        for row in range(held):
            old, load, stored = at(changes, row * size + first), 0.0, 0.0
            for i in range(count):
                load += old[i] * flow[i]
                stored += old[i] * (capacity[i] * change[i])
            sums[0, row] += load
            sums[1, row] += stored


@kernel(bare=True)
def _combine(changes: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    vector_math.use_wide_vectors()
    held, size = changes.shape
    for first in range(0, size, _CHUNK):
        count, total = min(_CHUNK, size - first), at(out, first)
        for i in range(count):
            total[i] = 0.0
        for row in range(held):
            old, weight = at(changes, row * size + first), weights[row]
            for i in range(count):
                total[i] += weight * old[i]


class Forecast:
    """For linear steps with constant stresses. Methods are collective.

    A step of length t solves (A + D/t) c = r, where r is each cell's net inflow apart from storage. The guess
    is the combination of earlier changes with the least error in energy. It needs no product with A, since
    each step shows that A c is the r before it less the r after it.
    """

    def __init__(self, comm: Communicator, capacity: np.ndarray) -> None:
        self._comm, self._capacity, self._guess = comm, capacity.ravel(), np.empty(capacity.shape)
        self._changes = np.empty((KEPT, capacity.size))

    def restart(self, inflow: np.ndarray) -> None:
        """Forget all steps. `inflow` is r under the new stresses, and is written over."""
        self._count, self._inflow, self._loads = 0, inflow.ravel(), np.zeros(KEPT)
        self._conducted, self._stored = np.zeros((2, KEPT, KEPT))

    def note(self, change: np.ndarray, length: float, imbalance: np.ndarray, unit: float) -> None:
        """Take a step's change in the place of the oldest. It left each cell `imbalance` times a `unit`."""
        place, held = self._count % KEPT, min(self._count + 1, KEPT)
        step, sums = (change.ravel(), self._capacity, imbalance.ravel()), np.zeros((3, held))
        _note(self._changes[:held], place, step, (1 / float(length), float(unit)), self._inflow, sums)
        loads, stored, (self._loads[place], *_) = self._comm.sum(sums)
        self._conducted[place, :held] = self._conducted[:held, place] = self._loads[:held] - loads
        self._stored[place, :held] = self._stored[:held, place] = stored
        self._loads[:held], self._count, self._speed = loads, self._count + 1, stored[place] / length / length

    def guess(self, length: float) -> np.ndarray | None:
        """An array that the next call writes over, or None if there is no good guess."""
        if not (held := min(self._count, KEPT)):
            return None
        stored = self._stored[:held, :held]
        matrix = self._conducted[:held, :held] + stored / length
        if not (np.isfinite(matrix).all() and (matrix.diagonal() > 0).all()):
            return None
        scales = matrix.diagonal() ** -0.5
        values, vectors = np.linalg.eigh(matrix * scales * scales[:, None])
        sound = values > max(_FAINTEST * values[-1], -10 * values[0])
        vectors = vectors[:, sound] * scales[:, None]
        weights = vectors @ (self._loads[:held] @ vectors / values[sound])
        # Heads only ever slow down. A guess that does not comes of a river or drain that has switched.
        if not weights @ stored @ weights <= 1.01 * self._speed * length * length:
            return None
        _combine(self._changes[:held], weights, self._guess.ravel())
        return self._guess
