"""The heads of this rank's block among their ghost cells, and the making of conductances in such an array."""

import math
from typing import Any

import numpy as np

from hpcfield.flow.finite_volume import kernels
from hpcfield.flow.linear.system import NO_FACES, SOLVER_AXES, Faces, face_shape, share_rows, three_axes
from hpcfield.flow.problem import Problem
from hpcfield.parallel.decomposition.halo import exchange_halo
from hpcfield.parallel.decomposition.partition import Partition


class HeadBlock:
    """What the network of a box shares with that of any site. Methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self.problem, grid = problem, problem.grid
        self._comm, self._axes = grid.comm, SOLVER_AXES[grid.dim]
        self._partition = Partition(three_axes(grid.partition.edges, (0, 1)))
        self._periodic = three_axes(problem.periodic, False)
        self._joined = grid.comm.size > 1 or any(problem.periodic)
        self._shape = three_axes(grid.block_shape, 1) if all(grid.block_shape) else (0, 0, 0)
        self._face_shapes = [
            face_shape(self._shape, axis) if axis in self._axes else None for axis in range(3)
        ]
        self._flux_shapes = [(axis, face_shape(grid.block_shape, a)) for a, axis in enumerate(self._axes)][
            ::-1
        ]
        # Each side's place among the low and high faces of the solver's three axes.
        self._numbers = {side.name: 2 * self._axes[side.axis] + side.high for side in problem.heads}
        self._make_heads()
        self._find_ghosts()

    def _make_heads(self) -> None:
        grid = self.problem.grid
        self._heads = np.empty([count + 2 for count in grid.block_shape])
        self._rests = np.zeros(self._heads.shape, np.float32)
        self._inside = self._heads[(slice(1, -1),) * grid.dim]
        self._walls = [
            self._heads[(slice(None),) * axis + (slice(None, None, count + 1),)]
            for axis, count in enumerate(grid.block_shape)
        ]
        strides = three_axes(tuple(stride // 8 for stride in self._heads.strides), 0)
        self._flat_heads, self._frame = self._heads.ravel(), (sum(strides), strides[0], strides[1])
        self._state = self._flat_heads, self._rests.ravel(), self._frame

    def _find_ghosts(self) -> None:
        """Find the ghost cells that hold fixed heads."""
        grid = self.problem.grid
        inside: Any = (slice(1, -1),) * grid.dim
        self._ghosts = {
            side: self._heads[(*inside[: side.axis], -side.high, *inside[side.axis + 1 :], ...)]
            for side in self.problem.heads
            if side.touches(grid)
        }
        self._open = sum(1 << self._numbers[side.name] for side in self._ghosts)

    def _exchange(self, padded: np.ndarray) -> None:
        exchange_halo(self._comm, self.problem.grid.partition, padded, self.problem.periodic)

    def _close_sides(self) -> None:
        """Give the ghost cells the resistivities of closed faces and of fixed heads."""
        for wall in self._walls:
            wall.fill(math.inf)
        for ghosts in self._ghosts.values():
            ghosts.fill(0.0)

    def add(self, changes: np.ndarray) -> None:
        share_rows(kernels.add, self._shape, changes, *self._state)
        if self._joined:
            self._exchange(self._heads)
            self._exchange(self._rests)

    def _new_faces(self) -> Faces:
        return tuple([NO_FACES if shape is None else np.empty(shape) for shape in self._face_shapes])

    def _resist(self, log_k: np.ndarray, middle: float) -> None:
        """Put 1/K in the array of heads, where it stays until the conductances are made."""
        self._close_sides()
        shape = self._shape
        share_rows(kernels.resist, shape, log_k.reshape(shape), middle, self._flat_heads, self._frame)
        if self.problem.active is not None:
            np.copyto(self._inside, np.inf, where=~self.problem.active)

    def _conduct(self, faces: Faces, factors: np.ndarray) -> None:
        """Each face gets its axis's factor over the sum of the resistances of its two cells."""
        if self._joined:
            self._exchange(self._heads)
        share_rows(
            kernels.conduct, self._shape, self._shape[1], faces, factors, self._flat_heads, self._frame
        )

    def _fluxes(self, faces: Faces, units: tuple[float, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
        """The heads, and along (x, y, z) the flows that take the place of some conductances."""
        head = np.empty(self._shape)
        share_rows(kernels.carry, self._shape, faces, units, *self._state, head)
        flux = [
            faces[axis].reshape(shape) if head.size else np.zeros(shape) for axis, shape in self._flux_shapes
        ]
        return head.reshape(self._inside.shape), flux
