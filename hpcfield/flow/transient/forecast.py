"""A guess at the next step's change of head, from the last few changes (after Fischer 1998)."""

import numpy as np

from hpcfield.parallel.mpi.communicator import Communicator

KEPT = 8  # changes
_FAINTEST = 1e-13  # of the largest eigenvalue: a direction below it is rounding


class Forecast:
    """For linear steps with constant stresses. Methods are collective.

    A step of length t solves (A + D/t) c = r, where r is the net inflow that the last step stored. The guess
    is the combination of earlier changes with the least error in energy. It needs no product with A, since
    each step shows that A c is the r before it less the r after it.
    """

    def __init__(self, comm: Communicator, capacity: np.ndarray) -> None:
        self._comm, self._shape, self._capacity = comm, capacity.shape, capacity.ravel()
        self._changes = np.empty((KEPT, capacity.size))

    def restart(self, inflow: np.ndarray) -> None:
        """Forget all steps. `inflow` is each cell's net inflow under the new stresses."""
        self._count, self._inflow, self._loads = 0, inflow.ravel(), np.zeros(KEPT)
        self._conducted, self._stored = np.zeros((2, KEPT, KEPT))

    def note(self, change: np.ndarray, length: float) -> None:
        """Take the change of a step, in the place of the oldest."""
        place, held = self._count % KEPT, min(self._count + 1, KEPT)
        self._changes[place] = change = change.ravel()
        before, self._inflow = change @ self._inflow, self._capacity * change
        self._inflow /= length
        sums = self._comm.sum(np.append(self._changes[:held] @ self._inflow, before))
        self._loads[place], loads = sums[-1], sums[:-1]
        self._conducted[place, :held] = self._conducted[:held, place] = self._loads[:held] - loads
        self._stored[place, :held] = self._stored[:held, place] = loads * length
        self._loads[:held], self._count, self._speed = loads, self._count + 1, loads[place] / length

    def guess(self, length: float) -> np.ndarray | None:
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
        if not weights @ stored @ weights <= 1.01 * self._speed * length**2:
            return None
        return (weights @ self._changes[:held]).reshape(self._shape)
