"""The arrays of one multigrid level on this rank."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from hpcfield.flow.linear.cycle import interpreter, opcodes
from hpcfield.flow.linear.cycle.opcodes import BLACK, RED, Action
from hpcfield.flow.linear.geometric.coarsening import Coarsening, insert_spacers
from hpcfield.flow.linear.geometric.red_black import MARGIN, RedBlackLayout
from hpcfield.flow.linear.system import NO_FACES, Faces, Shape, cell_faces, share_rows
from hpcfield.jit.arrays import aligned_zeros
from hpcfield.jit.decorators import kernel
from hpcfield.jit.pointers import address, at


@kernel
def pack_rows(
    start: int,
    stop: int,
    faces: Faces,
    diagonal: np.ndarray,
    corner: int,
    strides: Shape,
    lines: bool,
    packed: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """Store conductances by colour, and invert each cell's sum of them; for lines, keep the sideways sum.

    The sum is of the rounded conductances, so that a uniform head drives exactly no flow.
    """
    planes, (_, rows, count), length = faces[2].shape[0], faces[0].shape, packed.shape[2]
    total = np.empty(count)
    for row in range(start, stop):
        k, j = row // rows, row % rows
        number = corner + k * strides[0] + j * strides[1]
        for i in range(count):
            total[i] = diagonal[k, j, i] if diagonal.size else 0.0
        for axis in range(0, 3, 1 if faces[1].size else 2):
            low, high = cell_faces(faces[axis], axis, k, j)
            for i in range(0 if lines and axis == 0 else count):
                total[i] += np.float64(np.float32(low[i])) + np.float64(np.float32(high[i]))
            out = at(packed, 2 * ((axis + 1) % 3) * length)
            _deal(low, count + (axis == 2), number, out, length)
            if (axis == 0 and k == planes - 1) or (axis == 1 and j == rows - 1):
                _deal(high, count, number + strides[axis], out, length)
        for i in range(0 if lines else count):
            total[i] = 1.0 / total[i] if total[i] > 0.0 else 0.0
        _deal(at(total, 0), count, number, at(vectors, 0), length)


@kernel(bare=True)
def pack_diagonal(
    start: int,
    stop: int,
    diagonal: np.ndarray,
    corner: int,
    strides: Shape,
    lines: bool,
    packed: np.ndarray,
    vectors: np.ndarray,
) -> None:
    """Store what `pack_rows` would for another diagonal. The packed faces are quicker to read."""
    (_, rows, count), length, deep = diagonal.shape, packed.shape[2], packed.shape[0] > 2
    for row in range(start, stop):
        first = corner + row // rows * strides[0] + row % rows * strides[1]
        _deal(at(diagonal, row * count), count, first, at(vectors, 0), length)
        for number in range(first, first + 2):
            total, size = _entry(at(vectors, 0), number, length), (first + count + 1 - number) >> 1
            for axis in range(3):
                if (axis > 0 or not lines) and (axis != 1 or deep):
                    faces = at(packed, 2 * ((axis + 1) % 3) * length)
                    low, high = _entry(faces, number, length), _entry(faces, number + strides[axis], length)
                    for i in range(size):
                        total[i] += np.float64(low[i]) + np.float64(high[i])
            for i in range(0 if lines else size):
                total[i] = 1.0 / total[i] if total[i] > 0.0 else 0.0


@kernel(inline=True, bare=True)
def _entry(colours: Any, number: int, length: int) -> Any:
    """Where the cell of a given number lies in a pair of colours."""
    return at(colours, (number & 1) * length + (number >> 1))


@kernel(inline=True, bare=True)
def _deal(values: Any, count: int, number: int, out: Any, length: int) -> None:
    """Deal a row, whose first cell has a given number, to the two colours."""
    even = at(out, (number & 1) * length + (number >> 1))
    odd = at(out, (1 - (number & 1)) * length + ((number + 1) >> 1))
    for i in range(count >> 1):
        even[i], odd[i] = values[2 * i], values[2 * i + 1]
    if count & 1:
        even[count >> 1] = values[count - 1]


@kernel
def _factor_lines(links: np.ndarray, pivots: np.ndarray) -> None:
    """Turn sideways sums into the inverse pivots of each column, [plane, column], without subtracting."""
    leaking = np.ones(pivots.shape[1])  # the share of a link downwards that ends in a leak
    for plane in range(pivots.shape[0]):
        for i in range(pivots.shape[1]):
            leak = pivots[plane, i] + links[plane, i] * leaking[i]
            pivot = leak + links[plane + 1, i]
            pivots[plane, i] = 1.0 / pivot if pivot > 0.0 else 0.0
            leaking[i] = leak * pivots[plane, i]


class Level:
    """A level that is relaxed. `natural` takes its load and returns its answer; `record` is for opcodes."""

    def __init__(self, layout: RedBlackLayout, halved: tuple[bool, ...], vector_count: int) -> None:
        self.layout, length = layout, layout.length
        self.vectors = aligned_zeros((vector_count, length), np.float64)
        self.scalars = np.zeros(opcodes.SCALARS + 3 * layout.tiling.slabs * layout.tiling.strips)
        self.scalars[opcodes.SUBTRACT], self.scalars[opcodes.SUBTRACT + 1] = 1.0, -1.0
        self.conductances = aligned_zeros((2 + layout.deep, 2, length), np.float32)
        self._borders = np.zeros((2, length * layout.cyclic))
        spare = self.vectors[opcodes.IMAGE :].reshape(-1)
        self.natural = spare[: math.prod(layout.given_shape)].reshape(layout.given_shape)
        vectors, scalars = address(self.vectors), address(self.scalars)
        self.record = opcodes.BLANK_LEVEL | {
            "vectors": vectors,
            "conductances": address(self.conductances),
            "borders": address(self._borders) if layout.cyclic else 0,
            "sums": scalars + 8 * opcodes.SCALARS,
            "scalars": scalars,
            "wraps": address(layout.wraps) if layout.wraps.size else 0,
            "natural": vectors + 8 * opcodes.IMAGE * length,
            "length": length,
            "corner": layout.corner,
            "plane": layout.strides[0],
            "row": layout.strides[1],
            "deep": layout.deep,
            "lines": layout.lines,
            "cyclic": layout.cyclic,
            "wrap_count": layout.wraps.shape[1],
            **layout.tiling._asdict(),
        }
        self.record.update(zip(opcodes.PER_AXIS, (*layout.shape, *layout.given_shape, *halved), strict=True))
        self._packing = layout.corner, layout.strides, layout.lines, self.conductances, self.vectors
        self._spaced = layout.size > 0 and any(layout.spacers)
        self.coarsen: Any = Coarsening(layout, halved)  # on a graded level, a Merging takes its place
        self.attached: list[np.ndarray] = []

    @property
    def routes(self) -> tuple:
        return self.layout.routes

    def fill(self, faces: Faces, diagonal: np.ndarray | None) -> tuple[Faces, np.ndarray | None]:
        """Take the level's conductances, and return them with any spacers."""
        faces = insert_spacers(faces, self.layout) if self._spaced else faces
        diagonal = None if diagonal is None else self._with_spacers(diagonal)
        self._pack(pack_rows, faces, NO_FACES if diagonal is None else diagonal)
        return faces, diagonal

    def fill_diagonal(self, diagonal: np.ndarray) -> np.ndarray:
        """Take another diagonal beside the same conductances, and return that of the next level."""
        diagonal = self._with_spacers(diagonal)
        self._pack(pack_diagonal, diagonal)
        return self.coarsen.diagonal(diagonal)

    def _with_spacers(self, diagonal: np.ndarray) -> np.ndarray:
        if not self._spaced:
            return diagonal
        return np.pad(diagonal, [(0, more) for more in np.subtract(self.layout.shape, diagonal.shape)])

    def _pack(self, work: Callable[..., None], *given: Any) -> None:
        share_rows(work, self.layout.shape, *given, *self._packing)
        if self.layout.lines and self.layout.size:
            self._factor(RED)
            self._factor(BLACK)

    def keep_diagonal(self, diagonal: np.ndarray) -> None:
        """Store by colour the diagonal that `fill` returned, which OUTFLOW needs."""
        leaks, numbers = np.zeros((2, self.layout.length)), self.layout.numbers(*map(range, diagonal.shape))
        leaks[numbers & 1, numbers >> 1] = diagonal
        self.attached.append(leaks)
        self.record["leaks"] = address(leaks)

    def _planes(self, entries: np.ndarray, extra: int = 0) -> np.ndarray:
        width = self.layout.strides[0] // 2
        return entries[MARGIN // 2 + width :][: (self.layout.shape[0] + extra) * width].reshape(-1, width)

    def _factor(self, colour: int) -> None:
        links, pivots = self._planes(self.conductances[1, colour], 1), self._planes(self.vectors[colour])
        if not self.layout.cyclic:
            _factor_lines(links, pivots)
            return
        # A ring is an open line and a last cell. The border is the line's response to that cell's head.
        sideways = pivots.copy()
        _factor_lines(links[:-1], pivots[:-1])
        pivots[-1] = 0.0
        response = self._planes(self.vectors[opcodes.TRIAL])
        response[0], response[1:] = links[0], 0.0
        response[-2] += links[-2]
        step = interpreter.Step(Action.LINES, 0, colour, opcodes.TRIAL, opcodes.TRIAL)
        interpreter.run(interpreter.schedule([step]), interpreter.table([self]), interpreter.scratch())
        self._planes(self._borders[colour])[...] = response
        leak = sideways[-1] + (sideways * response).sum(axis=0)
        np.divide(1.0, leak, out=pivots[-1], where=leak > 0)
        response[...] = 0.0
