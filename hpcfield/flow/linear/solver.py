"""The linear solver: conjugate gradients, preconditioned by a cycle of multigrid."""

from dataclasses import replace

import numpy as np

from hpcfield.flow.linear.conjugate_gradients import iterate
from hpcfield.flow.linear.cycle import interpreter
from hpcfield.flow.linear.cycle.opcodes import KEPT, LENGTH, TURN, Action
from hpcfield.flow.linear.cycle.program import Stretch, program
from hpcfield.flow.linear.hierarchy import Hierarchy, Kind
from hpcfield.flow.linear.stopping import Goal, SolveStatus
from hpcfield.flow.linear.system import LinearSystem
from hpcfield.parallel.decomposition.halo import exchange_entries
from hpcfield.parallel.threads import thread_count

# On algebraic levels a few small bodies settle later than the last step shows, so that must be smaller.
CAUTION = 0.1
PATIENCE = 100  # iterations in one solve on algebraic levels, after which rounding is taken to be the cause


class MultigridSolver:
    """A LinearSolver. If its levels prove slow, it changes to the next kind until the next `setup`."""

    values: np.ndarray
    hierarchy: Hierarchy
    _wanted = Kind.GEOMETRIC

    def setup(self, system: LinearSystem, alike: bool = False) -> None:
        """If the system is `alike` to the last, the kind of levels that that one needed is kept."""
        self._system, self._wanted = system, self._wanted if alike else Kind.GEOMETRIC
        if self._wanted > Kind.GEOMETRIC or not (
            hasattr(self, "hierarchy") and self.hierarchy.refill(system)
        ):
            self._build()

    def set_diagonal(self, diagonal: np.ndarray) -> None:
        """Keep the faces, and with them all that the levels have made of them."""
        self._system = replace(self._system, diagonal=diagonal)
        if self._wanted > Kind.GEOMETRIC or not self.hierarchy.refill_diagonal(self._system):
            self._build()

    def prefer_graphs(self) -> None:
        """Many short solves have each been slow, which no one of them could show."""
        if len(self.hierarchy.levels) > 1:
            self._wanted = max(self._wanted, Kind.ALGEBRAIC)

    def take_care(self) -> None:
        if len(self.hierarchy.levels) > 1:
            self._wanted = Kind.CAREFUL

    def solve(self, squares: float, goal: Goal, limit: int) -> SolveStatus:
        if self._wanted > self.hierarchy.kind:
            load = self.values.copy()
            self._build()
            self.values[...] = load
            del load
        self._run(self._program.prologue)
        if len(self.hierarchy.levels) == 1:
            return SolveStatus(1, 0.0, 0.0)
        self._scalars[KEPT] = 0.0
        kind = self.hierarchy.kind
        if kind > Kind.GEOMETRIC:
            goal = goal._replace(shift=CAUTION**2 * goal.shift)
            limit = min(limit, PATIENCE)
        status = iterate(self._system.comm, self, squares, goal, limit, patient=kind > Kind.GEOMETRIC)
        self._run(self._program.epilogue)
        if status.slow and kind == Kind.GEOMETRIC:
            self._wanted = Kind.ALGEBRAIC
        elif status.slow or status.iterations == PATIENCE:
            self.take_care()
        return status

    def search(self) -> list[float]:
        self._run(self._program.search)
        return self._scalars[:3].tolist()

    def advance(self, length: float, turn: float) -> list[float]:
        scalars = self._scalars
        scalars[LENGTH], scalars[TURN] = length, turn
        self._run(self._program.advance)
        scalars[KEPT] = 1.0
        return scalars[:3].tolist()

    @property
    def _scalars(self) -> np.ndarray:
        return self.hierarchy.levels[0].scalars

    def _build(self) -> None:
        if hasattr(self, "hierarchy"):
            del self.hierarchy, self.values  # before their successors take memory
        self.hierarchy = hierarchy = Hierarchy(self._system, self._wanted)
        self.values, self._program = hierarchy.entrance(0), program(tuple(hierarchy.roles), thread_count())
        self._table, self._scratch = interpreter.table(hierarchy.levels), interpreter.scratch()

    def _run(self, stretches: list[Stretch]) -> None:
        comm, moves = self._system.comm, self.hierarchy.moves
        for stretch in stretches:
            if isinstance(stretch, interpreter.Schedule):
                interpreter.run(stretch, self._table, self._scratch)
                continue
            level = self.hierarchy.levels[stretch.level]
            if stretch.action == Action.HALO:
                exchange_entries(comm, level.vectors[stretch.target], *level.routes[stretch.colour])
            elif stretch.action == Action.SUM:
                level.scalars[:3] = comm.sum(level.scalars[:3])
            elif stretch.action == Action.SEND_DOWN:
                moves[stretch.level].down(moves[stretch.level].buffer, level.natural)
            else:
                moves[stretch.level].up(level.natural, moves[stretch.level].buffer)
