"""How corrections are applied to the heads: whole, or held back near a cell's bottom."""

import numpy as np

from hpcfield.errors import ConvergenceError
from hpcfield.flow.connectivity import cut_off
from hpcfield.flow.general.loads import Stresses
from hpcfield.flow.general.network import NEWTON, PICARD, UPSTREAM, SiteNetwork
from hpcfield.flow.maps import first_true

KEPT = 0.1  # the share of its depth that a falling water table keeps in one step
FILM = 1e-5  # of a cell's thickness: water this shallow may fall through the bottom
CALM = 0.5  # Newton's method takes over once no saturated thickness changes by more than this share
SURE = 1e-5  # the reduction of the residual in a step that may dry a cell


class Steps:
    """For a confined aquifer. Methods are collective.

    `lean` says how the next system is linearised, and `reduction` how far its solve must reduce the residual
    at the least. `similar` says that the conductances have changed little in the last step.
    """

    lean, reduction, similar = PICARD, 0.1, False

    def __init__(self, network: SiteNetwork) -> None:
        self.network, self._comm = network, network.problem.grid.comm

    def take(self, change: np.ndarray) -> bool:
        """Correct the heads. False if the change was not taken as it is."""
        self.network.add(change)
        return True

    def is_decisive(self, change: np.ndarray) -> bool:
        """Whether a change must be found more exactly, because it may do what cannot be undone."""
        return False


class NewtonSteps(Steps):
    """For the Newton form. A column that has run dry conducts nothing, so heads fall to that slowly."""

    def __init__(self, network: SiteNetwork) -> None:
        super().__init__(network)
        grid, active = network.problem.grid, network.stresses.wet
        ends = np.full((2, *grid.shape[1:]), np.inf)
        ends[0][grid.block[1:]] = network.bottom.min(axis=0, where=active, initial=np.inf)
        ends[1][grid.block[1:]] = -(network.bottom + network.thickness).max(
            axis=0, where=active, initial=-np.inf
        )
        base, top = self._comm.min(ends)[:, *grid.block[1:]]
        self._cells = np.isfinite(base) & active
        self._base = np.where(np.isfinite(base), base, 0.0)
        self._height = np.where(np.isfinite(base), -top - self._base, 1.0)
        self._needed = self._comm.any(self._cells.any())

    def begin(self, careful: bool) -> None:
        self.damping, self.similar = 0.5 if careful else 1.0, False

    def take(self, change: np.ndarray) -> bool:
        network, whole = self.network, self.damping == 1
        block = change.reshape(network.heads.shape)
        if not whole:
            block *= self.damping
        if self._needed:
            depth = (network.heads - self._base) / self._height
            least = np.where(depth > FILM, depth * np.minimum(KEPT, 10 * depth), 2 * np.minimum(depth, 0) - 1)
            most = np.where(depth > 0, np.where(depth < 1, 2.0, np.inf), KEPT)
            held = np.clip(block, (least - depth) * self._height, (most - depth) * self._height)
            whole &= not self._comm.any(((held != block) & self._cells).any())
            np.copyto(block, held, where=self._cells)
        moved = float(np.abs(block / network.thickness).max(initial=0.0, where=network.problem.convertible))
        self.similar = self._comm.max(moved) < 0.05
        network.add(change)
        return whole


class StandardSteps(Steps):
    """For the standard form, in which a cell is lost once its head is at its bottom.

    It takes Picard's steps, as MODFLOW does, and so dries the same cells; Newton's method only finishes.
    If it is `careful`, a cell dries only when many steps in a row have each taken most of its water.
    """

    def __init__(self, network: SiteNetwork, careful: bool, stores: bool) -> None:
        super().__init__(network)
        self._careful, self._stores, self._wait, self._setbacks = careful, stores, 0, 0
        self.lean = self._plain = UPSTREAM if careful else PICARD
        self.reduction = 0.03

    def _depth(self) -> np.ndarray:
        """Above the bottom. It is infinite in a cell that cannot dry."""
        network = self.network
        return np.where(network.stresses.free, network.heads - network.bottom, np.inf)

    def is_decisive(self, change: np.ndarray) -> bool:
        if self.lean != PICARD:
            return False
        change = change.reshape(self.network.heads.shape)
        doubt = 3 * self.reduction * self._comm.max(float(np.abs(change).max(initial=0.0)))
        return self._comm.any((self._depth() + change <= doubt).any())

    def take(self, change: np.ndarray) -> bool:
        network, depth = self.network, self._depth()
        block, thickness = change.reshape(depth.shape), network.thickness
        before, after = np.minimum(depth, thickness), np.minimum(depth + block, thickness)
        moved = self._comm.max(float((np.abs(after - before) / before).max(initial=0.0)))
        if self.lean == NEWTON and not moved < 1.5 * CALM:
            self._setbacks += 1
            self.lean, self._wait, self.similar = self._plain, 2**self._setbacks, False
            return False
        self._wait, self.similar = self._wait - 1, moved < 0.1
        self.lean = NEWTON if moved < CALM and self._wait <= 0 else self._plain
        if moved < 1 - KEPT:
            network.add(change)
            return True
        dried = after <= 0
        if self._careful:
            dried &= depth < FILM * thickness
            np.clip(
                block,
                np.where(dried, -np.inf, (KEPT - 1) * depth),
                np.where(depth < thickness, 10 * depth, np.inf),
                out=block,
            )
        network.add(change)
        self.dry(dried)
        return not self._careful

    def dry(self, cells: np.ndarray) -> None:
        """Lose some cells, and with them any water that has then no steady level."""
        network, stresses = self.network, self.network.stresses
        if not self._comm.any(cells.any()):
            return
        problem, dry = stresses.problem, cells if stresses.dry is None else cells | stresses.dry
        network.connect(Stresses(problem, stresses.screens, dry))
        if self._stores or not self._comm.any((apart := cut_off(problem, network.stresses.wet)).any()):
            return
        stuck = apart & ((network.load.reshape(apart.shape) > 0) | np.isinf(network.bottom))
        places = self._comm.allgather(problem.grid.describe_cell(first_true(stuck)) if stuck.any() else "")
        for place in filter(None, places):
            raise ConvergenceError(
                f"dry cells have cut the {place} off from everything that could hold its head; "
                "pump less, or use the Newton form"
            )
        self.dry(apart)
