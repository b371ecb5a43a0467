"""The heads of this rank's block among their ghosts, in an array that also serves to make conductances."""

import math
from typing import Any

import numpy as np

from hpcfield.flow.finite_volume import kernels
from hpcfield.flow.linear.system import NO_FACES, SOLVER_AXES, Faces, face_shape, share_rows, three_axes
from hpcfield.flow.problem import Problem, Side
from hpcfield.parallel.decomposition.halo import exchange_halo
from hpcfield.parallel.decomposition.partition import Partition


class HeadBlock:
    """What the network of a box shares with that of any site. Methods are collective.

    `faced` are the array axes across which there are faces. A `flat` grid is one layer with none across z. It
    is laid out as a 2-D grid, which is quicker.
    """

    def __init__(self, problem: Problem, flat: bool = False) -> None:
        self.problem, grid = problem, problem.grid
        self._comm, self.faced = grid.comm, range(flat, grid.dim)
        self._axes = (1, 0, 2) if flat else SOLVER_AXES[grid.dim]
        self._blocks = Partition(grid.partition.edges[flat:])
        self._partition = Partition(three_axes(self._blocks.edges, (0, 1)))
        self._periodic = three_axes(problem.periodic[flat:], False)
        self._joined = grid.comm.size > 1 or any(self._periodic)
        self._shape = three_axes(grid.block_shape[flat:], 1) if all(grid.block_shape) else (0, 0, 0)
        self._face_shapes = [face_shape(self._shape, a) if a in self._axes[flat:] else None for a in range(3)]
        self._flux_shapes = [(axis, face_shape(grid.block_shape, a)) for a, axis in enumerate(self._axes)]
        # Each side's place among the low and high faces of the solver's three axes.
        self._numbers = {side.name: 2 * self._axes[side.axis] + side.high for side in problem.heads}
        self._make_heads()
        self._ghosts = {side: self._heads[self._beyond(side)] for side in problem.heads if side.touches(grid)}
        self._open = sum(1 << self._numbers[side.name] for side in self._ghosts)

    def _make_heads(self) -> None:
        shape, faced = self.problem.grid.block_shape, self.faced
        self._inner: Any = tuple(slice(1, -1) if axis in faced else slice(None) for axis in range(len(shape)))
        self._heads = np.empty([count + 2 * (axis in faced) for axis, count in enumerate(shape)])
        self._rests = np.zeros(self._heads.shape, np.float32)
        self._inside = self._heads[self._inner]
        self._walls = [self._heads[(slice(None),) * a + (slice(None, None, shape[a] + 1),)] for a in faced]
        strides = three_axes(tuple(self._heads.strides[axis] // 8 for axis in faced), 0)
        self._flat_heads, self._frame = self._heads.ravel(), (sum(strides), strides[0], strides[1])
        self._state = self._flat_heads, self._rests.ravel(), self._frame

    def _beyond(self, side: Side) -> tuple[Any, ...]:
        """The index of the ghost cells on a side, which hold its fixed heads."""
        return (*self._inner[: side.axis], -side.high, *self._inner[side.axis + 1 :], ...)

    def _exchange(self, padded: np.ndarray) -> None:
        if padded.size:
            first = self.faced[0]
            exchange_halo(
                self._comm, self._blocks, padded[0] if first else padded, self.problem.periodic[first:]
            )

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

    def _fluxes(self, faces: Faces, units: tuple[float, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
        """The heads, and along (x, y, z) the flows that take the place of some conductances."""
        head = np.empty(self._shape)
        share_rows(kernels.carry, self._shape, faces, units, *self._state, head)
        flux = [
            faces[axis].reshape(shape) if head.size and faces[axis].size else np.zeros(shape)
            for axis, shape in self._flux_shapes[::-1]
        ]
        return head.reshape(self._inside.shape), flux
