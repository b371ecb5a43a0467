"""The faces of fixed-head cells, which leave the network and act on their neighbours as general heads do."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from hpcfield.flow.general.block import SiteBlock
from hpcfield.flow.general.kernels import add_leaks
from hpcfield.flow.linear.system import Faces


class _Ends(NamedTuple):
    """Cells of this block, each with a face, the places of its two heads, and whether it is the high cell."""

    cells: np.ndarray
    faces: np.ndarray
    own: np.ndarray
    other: np.ndarray
    upper: np.ndarray


class Border:
    """Values of these faces are listed axis by axis. Making it is collective.

    A face on a side of the grid passes nothing, since no other condition acts on a fixed cell.
    """

    def __init__(self, block: SiteBlock, fixed: np.ndarray, axes: tuple[int, ...]) -> None:
        self.fixed, self.places = fixed, block.places(fixed)
        grid, flags = block.problem.grid, np.zeros(block.heads.shape, bool)
        flags.ravel()[fixed] = True
        padded, self._faces = block.padded(flags), {}
        ends: list[tuple] = [(np.zeros(0, np.int64),) * 5]
        first = 0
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
        cells, which, weight, high, step = map(np.concatenate, zip(*ends, strict=True))
        own = block.places(cells)
        free = ~flags.ravel()[cells]
        self._size = first
        self._unused = which[weight == 0]
        self._free = _Ends(*(each[free] for each in (cells, which, own, own + step, high > 0)))
        self._held = _Ends(
            *(each[~free & (weight > 0)] for each in (cells, which, own, own + step, high > 0))
        )
        self._endless, self._flags = np.full(free.sum(), np.inf), np.empty(free.sum(), bool)
        order = np.argsort(fixed)
        self._rows = order[np.searchsorted(fixed, self._held.cells, sorter=order)]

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

    def add_inflows(
        self, block: SiteBlock, values: np.ndarray, inflows: np.ndarray, sums: np.ndarray
    ) -> np.ndarray:
        """Add what free cells get through faces of these conductances, and return it face by face."""
        ends, rates = self._free, np.empty(self._flags.size)
        law = values[ends.faces], block.parts[0][ends.other], self._endless
        add_leaks(*block.parts, ends.cells, ends.own, law, rates, self._flags, inflows, sums)
        return rates

    def add_slopes(self, forward: np.ndarray, backward: np.ndarray, diagonal: np.ndarray) -> None:
        ends = self._free
        np.add.at(diagonal, ends.cells, np.where(ends.upper, backward[ends.faces], forward[ends.faces]))

    def outflows(self, block: SiteBlock, values: np.ndarray) -> np.ndarray:
        """What leaves each fixed cell."""
        ends = self._held
        flows = values[ends.faces] * block.drops(block.parts[0][ends.own], ends.other)
        return np.bincount(self._rows, flows, self.fixed.size)

    def passing(self, values: np.ndarray) -> np.ndarray:
        """The values of the faces, with zero for those on the sides of the grid."""
        values = values.copy()
        values[self._unused] = 0.0
        return values
