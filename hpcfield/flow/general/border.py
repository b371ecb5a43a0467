"""The faces of fixed-head cells, which leave the network and act on their neighbours as general heads do."""

from collections.abc import Container

import numpy as np

from hpcfield.flow.general.block import SiteBlock
from hpcfield.flow.linear.system import Faces


class Border:
    """Each such face has an end in each of its cells that this block holds. Making it is collective.

    `cells` are those of the ends, and `own` and `other` the places of the two heads. An end is `free` if its
    cell is not fixed. A face to a side of the grid has no `weight`, since nothing else acts on a fixed cell.
    """

    def __init__(self, block: SiteBlock, fixed: np.ndarray, axes: tuple[int, ...]) -> None:
        self.fixed, self.places = fixed, block.places(fixed)
        grid, flags = block.problem.grid, np.zeros(block.heads.shape, bool)
        flags.ravel()[fixed] = True
        padded, self._faces = block.padded(flags), {}
        ends, first = [(np.zeros(0, np.int64),) * 5], 0
        for along in block.faced if flags.size else ():
            low, high = block.beside(padded, along)
            faces = np.flatnonzero(low | high)
            self._faces[axes[along]] = faces, slice(first, first + faces.size)
            index = np.array(np.unravel_index(faces, low.shape))
            outer = np.isin(index[along] + grid.block[along].start, (0, grid.shape[along]))
            weight = ~outer | block.problem.periodic[along]
            for upper in 0, 1:
                cells = index - (np.arange(grid.dim) == along)[:, None] * (1 - upper)
                mine = np.flatnonzero((cells[along] >= 0) & (cells[along] < flags.shape[along]))
                step = block.heads.strides[along] // 8 * (1 - 2 * upper)
                cells = np.ravel_multi_index(tuple(cells[:, mine]), flags.shape)
                ends.append((cells, first + mine, weight[mine], 0 * mine + upper, 0 * mine + step))
            first += faces.size
        self.cells, self._which, self._weight, upper, step = map(np.concatenate, zip(*ends, strict=True))
        self.own, self.free, self._upper = block.places(self.cells), ~flags.ravel()[self.cells], upper > 0
        self.other, self._size = self.own + step, first

    def take_out(self, faces: Faces, axes: Container[int], others: np.ndarray | None = None) -> np.ndarray:
        """Close the faces across some axes, and return their values, with `others` for the other axes."""
        values = np.zeros(self._size) if others is None else others.copy()
        for axis, (at, part) in self._faces.items():
            if axis in axes:
                flat = faces[axis].ravel()
                values[part], flat[at] = flat[at], 0.0
        return values

    def put_back(self, faces: Faces, axes: Container[int], values: np.ndarray) -> None:
        for axis, (at, part) in self._faces.items():
            if axis in axes:
                faces[axis].ravel()[at] = values[part]

    def at_ends(self, values: np.ndarray) -> np.ndarray:
        return values[self._which] * self._weight

    def slopes(self, forward: np.ndarray, backward: np.ndarray) -> np.ndarray:
        """What each end adds to the diagonal of its cell."""
        return np.where(self._upper, backward[self._which], forward[self._which]) * self.free

    def passing(self, values: np.ndarray) -> np.ndarray:
        """The values of the faces, but for those without weight."""
        values = values.copy()
        values[self._which[self._weight == 0]] = 0.0
        return values
