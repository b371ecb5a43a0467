"""How corrections are applied to the heads: whole, or held back where a linearisation misleads."""

import numpy as np

from hpcfield.flow.general import drying
from hpcfield.flow.general.network import NEWTON, PICARD, UPSTREAM, SiteNetwork
from hpcfield.flow.linear.vectors import dot

KEPT = 0.1  # the share of its depth that a falling water table keeps in one step
FILM = 1e-5  # of a cell's thickness: water this shallow may fall through the bottom
CALM = 0.5  # Newton's method takes over once no saturated thickness changes by more than this share
SURE = 1e-4  # the reduction of the residual in a step that may dry a cell
SIMILAR = 0.1  # a change in saturation that calls for no new preconditioner


class Steps:
    """Takes each correction whole, unless heads swing to and fro. Methods are collective.

    `lean` says how the next system is linearised, and `reduction` how far its solve must reduce the residual
    at the least. `similar` says that the last step changed the conductances little.
    """

    lean, reduction, similar = PICARD, 0.1, False

    def __init__(self, network: SiteNetwork, careful: bool = False) -> None:
        self.network, self._comm, self._careful = network, network.problem.grid.comm, careful
        self._last: np.ndarray | None = None
        self._reach: np.ndarray | None = None

    def take(self, change: np.ndarray, stalled: bool) -> bool:
        """Correct the heads; False if the change was held back. If `stalled`, the last step gained little."""
        held = self._unswing(change.reshape(self.network.heads.shape), stalled)
        self.network.add(change)
        return not self._comm.any(held)

    def squares_of(self, change: np.ndarray) -> float:
        """The size of a change, by which convergence is judged."""
        return self._comm.sum(dot(change.ravel(), change.ravel()))

    def is_decisive(self, change: np.ndarray) -> bool:
        """Whether a change must be found more exactly, because it may do what cannot be undone."""
        return False

    def _largest(self, values: np.ndarray) -> float:
        return self._comm.max(float(np.abs(values).max(initial=0.0)))

    def _unswing(self, change: np.ndarray, stalled: bool) -> bool:
        """Newton's method can circle a kink for ever. A head that turns back may go half as far as it came.

        Its reach grows again while it keeps its direction. Returns whether any change was cut.
        """
        if not stalled and self._reach is None:
            return False
        last, reach = self._last, self._reach
        if last is None or reach is None:
            self._last, self._reach = change.copy(), np.full(change.shape, np.inf)
            return False
        least = 0.1 * self._largest(change)
        self._reach = reach = np.maximum(
            np.where(change * last < 0, np.abs(last) / 2, reach * (1.5 if stalled else 4)), least
        )
        held = stalled and bool((np.abs(change) > reach).any())
        last[...] = np.clip(change, -reach, reach, out=change) if held else change
        return held


class NewtonSteps(Steps):
    """For the Newton form. A column that has run dry conducts nothing, so heads fall to that slowly."""

    def squares_of(self, change: np.ndarray) -> float:
        return super().squares_of(change.ravel() * ~self.network.in_dry_columns().ravel())

    def take(self, change: np.ndarray, stalled: bool) -> bool:
        network, held = self.network, False
        block, (cells, base, height) = change.reshape(network.heads.shape), network.columns
        if self._careful:
            block *= 0.5
        depth, step = (network.heads - base) / height, block / height
        if self._comm.any((cells & (np.abs(step) > (1 - KEPT) * depth)).any()):
            least = np.where(depth > FILM, depth * np.minimum(KEPT, 10 * depth), 2 * np.minimum(depth, 0) - 1)
            most = np.where(depth > 0, np.where(depth < 1, 2.0, np.inf), KEPT)
            cut = cells & ((depth + step < least) | (depth + step > most))
            np.copyto(block, (np.clip(depth + step, least, most) - depth) * height, where=cut)
            held = self._comm.any(cut.any())
        self.similar = self._largest(block / network.thickness * np.isfinite(network.bottom)) < SIMILAR
        return super().take(change, stalled) and not held


class StandardSteps(Steps):
    """For the standard form, in which a cell is lost once its head is at its bottom.

    It takes Picard's steps, as MODFLOW does, and so dries the same cells; Newton's method only finishes. If
    it is `careful`, a cell dries only when many steps in a row have each taken most of its water.
    """

    reduction = 0.03

    def __init__(self, network: SiteNetwork, careful: bool, stores: bool) -> None:
        super().__init__(network, careful)
        self._stores, self._wait, self._setbacks, self._tries = stores, 0, 0, 0
        self.lean = self._plain = UPSTREAM if careful else PICARD
        self._before: np.ndarray | None = None

    def _depth(self) -> np.ndarray:
        """Above the bottom. It is infinite in a cell that cannot dry."""
        depth = self.network.heads - self.network.bottom
        depth.ravel()[self.network.stresses.idle] = np.inf
        return depth

    def is_decisive(self, change: np.ndarray) -> bool:
        if self.lean != PICARD:
            return False
        after = self._depth() + change.reshape(self.network.heads.shape)
        return self._comm.any((after <= 3 * self.reduction * self._largest(change)).any())

    def take(self, change: np.ndarray, stalled: bool) -> bool:
        network, depth = self.network, self._depth()
        block, thickness = change.reshape(depth.shape), network.thickness
        before, after = np.minimum(depth, thickness), np.minimum(depth + block, thickness)
        moved, newton = self._largest(after / before - 1), self.lean == NEWTON
        self._tries = self._tries + stalled if newton else 0
        if newton and not (moved < 1.5 * CALM and self._tries < 3):
            self._setbacks += 1
            self.lean, self._wait, self.similar = self._plain, min(2**self._setbacks, 8), False
            return False
        self._wait, self.similar = self._wait - 1, moved < SIMILAR
        ready = newton or (self._wait <= 0 and not (stalled and self._setbacks > 1))
        self.lean = NEWTON if moved < CALM and ready else self._plain
        if self._setbacks and not newton and self._hasten(block, moved):
            network.add(change)
            return False
        dried, whole = after <= 0, True
        if self._careful and moved > 1 - KEPT:
            dried &= depth < FILM * thickness
            least = np.where(dried, -np.inf, (KEPT - 1) * depth)
            np.clip(block, least, np.where(depth < thickness, 10 * depth, np.inf), out=block)
            whole = False
        if self._careful and not newton:
            whole &= not self._comm.any(self._unswing(block, stalled))
        network.add(change)
        if moved >= 1:
            self._setbacks = 0
            drying.lose(network, dried, self._stores)
        return whole

    def _hasten(self, change: np.ndarray, moved: float) -> bool:
        """A well that takes a little too much drains its cell in very many like steps. Take some at once."""
        before, self._before = self._before, change.copy()
        if before is None or not 0 < moved < 0.02:
            return False
        apart, size = self._comm.sum(np.array([np.square(change - before).sum(), np.square(change).sum()]))
        if apart > 0.1**2 * size:
            return False
        change *= min(0.04 / moved, 1e3)
        return True
