"""From one level's conductances to the next: which axes to halve, on which ranks, and the sums.

Aggregates are boxes of up to 2 × 2 × 2 cells, counted from the corner of the whole grid. Every level is
therefore a seven-point network again, and the same one on any number of ranks.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hpcfield.flow.linear.geometric.red_black import RedBlackLayout
from hpcfield.flow.linear.system import NO_FACES, Faces, Shape, cell_faces, face_shape, share_rows, sum_rows
from hpcfield.jit.decorators import kernel
from hpcfield.jit.pointers import Pointer, at
from hpcfield.parallel.decomposition.partition import Partition
from hpcfield.parallel.decomposition.redistribute import Redistribution
from hpcfield.parallel.mpi.communicator import Communicator

SMALLEST_SHARE = 2**13  # cells below which a rank waits for messages longer than it works
# A halved axis doubles the distance between centres, so its summed conductances should halve. Somewhat
# less does better where conductivity varies.
STRETCH = 1.7
WEAK_AXIS = 2.5  # an axis this many times weaker than another is not halved
LINES_ABOVE_RATIO = 1.7  # between the outer axis and the strongest other, in the mean
LINES_ABOVE_SKEW = 0.55  # the mean over cells of |outer − other| / (outer + other)
# Beyond this ratio between a cell's opposite faces, a body may be so well sealed off that no measure of
# convergence sees an error in its head. Boxes could leave one there, and so could rounding.
SHARPEST_JUMP = 3e6
WEIGHTS = 6  # the sums in Weights


class Weights(NamedTuple):
    """Sums over all the cells of a level."""

    outer: float  # the conductances along each axis
    middle: float
    inner: float
    skew: float
    cells: float  # that have any link
    jumps: float  # cells with a sharp jump along any axis


@kernel(splice=True)
def _jumps(low: float, high: float) -> bool:
    return ((low > SHARPEST_JUMP * high) | (high > SHARPEST_JUMP * low)) & (low > 0.0) & (high > 0.0)


@kernel(bare=True, reorder=True)
def weigh_rows(start: int, stop: int, band: int, sums: np.ndarray, faces: Faces) -> None:
    outer, middle, inner = faces
    planes, (_, rows, count) = inner.shape[0], outer.shape
    for row in range(start * band, min(stop * band, planes * rows)):
        k, j = row // rows, row % rows
        a, b = cell_faces(outer, 0, k, j)
        e, f = cell_faces(inner, 2, k, j)
        c, d = cell_faces(middle, 1, k, j) if middle.size else (e, f)
        along_0 = along_1 = along_2 = skew = cells = jumps = 0.0
        for i in range(count):
            first, second, third = a[i] + b[i], c[i] + d[i], e[i] + f[i]
            along_0, along_1, along_2 = along_0 + first, along_1 + second, along_2 + third
            other = max(second, third)
            skew += abs(first - other) / (first + other + 1e-300)
            cells += 1.0 if first + other > 0.0 else 0.0
            jumps += 1.0 if _jumps(a[i], b[i]) | _jumps(c[i], d[i]) | _jumps(e[i], f[i]) else 0.0
        out = at(sums, WEIGHTS * (row // band))
        out[0], out[1], out[2] = out[0] + along_0, out[1] + along_1, out[2] + along_2
        out[3], out[4], out[5] = out[3] + skew, out[4] + cells, out[5] + jumps


class Choice(NamedTuple):
    lines: bool
    halved: tuple[bool, ...]
    weak_lines: bool  # they take up little of the flow, so the next level has more to correct
    merged: float = 0.0  # a graded level halves no axis, but shrinks as much as by so many halvings


def weigh(comm: Communicator, faces: Faces) -> Weights:
    return Weights(*sum_rows(weigh_rows, comm, (faces[2].shape[0], *faces[0].shape[1:]), WEIGHTS, faces))


def choose(weights: Weights, whole: Shape, lines: bool) -> Choice:
    """Relax cells and halve every axis while the level is isotropic; from then on, relax lines.

    Lines along the outer axis, which is then never halved, cope with any vertical anisotropy, however it
    varies from place to place. Of the other axes only the strong ones are halved.
    """
    outer, middle, inner, skew, cells, _ = weights
    tall, deep, wide = whole[0] > 1, whole[1] > 1, whole[2] > 1
    outer, other = outer * tall, max(middle * deep, inner * wide)
    if tall and not lines:
        uneven = outer > LINES_ABOVE_RATIO * other or other > LINES_ABOVE_RATIO * outer
        lines = uneven or skew > LINES_ABOVE_SKEW * cells
    halved = tall and not lines, deep and WEAK_AXIS * middle >= other, wide and WEAK_AXIS * inner >= other
    return Choice(lines, halved, other > WEAK_AXIS * outer)


def thinned(partition: Partition, nodes: int) -> Partition:
    """The same cells on fewer ranks, if a level of so many nodes leaves each too few."""
    if partition.size == 1 or nodes >= partition.size * SMALLEST_SHARE:
        return partition
    return Partition.balanced(partition.shape, 1 << max(0, (nodes // SMALLEST_SHARE).bit_length() - 1))


def aligned(partition: Partition, units: Shape) -> Partition:
    """Move the cuts to multiples of a unit for each axis; ranks that this leaves with nothing drop out."""
    pairs = zip(partition.edges, units, strict=True)
    rounded = ({(edge + (unit - 1) // 2) // unit * unit for edge in edges[:-1]} for edges, unit in pairs)
    ends = zip(rounded, partition.shape, strict=True)
    return Partition(tuple((*sorted(cut for cut in cuts if cut < end), end) for cuts, end in ends))


@functools.lru_cache(maxsize=64)
def working_partition(given: Partition, lines: bool, finest: bool) -> Partition:
    """Where a level is worked on: cuts on even indices, whole lines, and fewer ranks as levels shrink."""
    if not finest:
        given = thinned(given, math.prod(given.shape))
    if lines and given.counts[0] > 1:
        given = Partition.balanced(given.shape, given.size, whole=(0,))
    return aligned(given, (2, 2, 2))


@functools.lru_cache(maxsize=64)
def halve_partition(partition: Partition, halved: tuple[bool, ...]) -> Partition:
    pairs = zip(partition.edges, halved, strict=True)
    return Partition(tuple(tuple((edge + half) >> half for edge in edges) for edges, half in pairs))


def move_faces(move: Redistribution, faces: Faces) -> Faces:
    """Faces on another partition, sent as the low and the high face of each cell."""
    moved = []
    for axis, given in enumerate(faces):
        target = NO_FACES if given is NO_FACES else np.zeros(face_shape(move.shape, axis))
        for side in () if given is NO_FACES else (slice(None, -1), slice(1, None)):
            part = (slice(None),) * axis + (side,)
            move(given[part], target[part])
        moved.append(target)
    return tuple(moved)


def insert_spacers(faces: Faces, layout: RedBlackLayout) -> Faces:
    """Split each face that wraps round an odd axis into two in series, with a spacer between them."""
    for axis in np.flatnonzero(layout.spacers):
        grows = layout.shape[axis] - layout.given_shape[axis]
        widths = [(0, grows * (a == axis)) for a in range(3)]
        faces = tuple(given if given is NO_FACES else np.pad(given, widths) for given in faces)
        layers = np.moveaxis(faces[axis], axis, 0)
        if grows:
            layers[-2:] = 2 * layers[-2]
        if layout.partition.place(layout.rank)[axis] == 0:
            layers[0] *= 2
    return faces


@kernel(inline=True, bare=True)
def _add_row(given: Pointer, count: int, halved: int, second: float, out: Pointer, coarse_count: int) -> None:
    """Add a fine row to a coarse one. Of each pair, the second is weighted: faces across the row lack one."""
    if halved:
        for i in range(coarse_count - 1):
            out[i] += given[2 * i] + second * given[2 * i + 1]
        out[coarse_count - 1] += given[count - 1] + (0.0 if count & 1 else second * given[count - 2])
    else:
        for i in range(count):
            out[i] += given[i]


@kernel(bare=True)
def sum_faces(start: int, stop: int, cell_rows: int, fine: Faces, coarse: Faces, rules: np.ndarray) -> None:
    """Each coarse face takes the fine faces that it covers. `rules` are those of a Coarsening."""
    outer, middle, inner = int(rules[0, 0]), int(rules[1, 0]), int(rules[2, 0])
    for axis in range(3):
        given, summed = fine[axis], coarse[axis]
        (planes, rows, count), (coarse_planes, coarse_rows, coarse_count) = given.shape, summed.shape
        more = coarse_planes * coarse_rows - cell_rows if stop == cell_rows else 0
        for row in range(start, stop + more if summed.size else 0):
            out, plane, line = at(summed, row * coarse_count), row // coarse_rows, row % coarse_rows
            for i in range(coarse_count):
                out[i] = 0.0
            first_k, first_j = min(plane << outer, planes - 1), min(line << middle, rows - 1)
            for k in range(first_k, min(first_k + 1 + (outer if axis != 0 else 0), planes)):
                for j in range(first_j, min(first_j + 1 + (middle if axis != 1 else 0), rows)):
                    _add_row(
                        at(given, (k * rows + j) * count), count, inner, 1.0 * (axis != 2), out, coarse_count
                    )
            last = (axis == 0 and plane == coarse_planes - 1) or (axis == 1 and line == coarse_rows - 1)
            factor = rules[axis, 1 + last]
            for i in range(coarse_count - 1):
                out[i] *= factor
            out[coarse_count - 1] *= rules[axis, 2] if axis == 2 else factor


@kernel(bare=True)
def sum_cells(start: int, stop: int, fine: np.ndarray, coarse: np.ndarray, rules: np.ndarray) -> None:
    """Each aggregate takes the values of its cells."""
    outer, middle, inner = int(rules[0, 0]), int(rules[1, 0]), int(rules[2, 0])
    (planes, rows, count), (_, coarse_rows, coarse_count) = fine.shape, coarse.shape
    for row in range(start, stop if coarse.size else start):
        out, plane, line = at(coarse, row * coarse_count), row // coarse_rows, row % coarse_rows
        for i in range(coarse_count):
            out[i] = 0.0
        for k in range(plane << outer, min((plane + 1) << outer, planes)):
            for j in range(line << middle, min((line + 1) << middle, rows)):
                _add_row(at(fine, (k * rows + j) * count), count, inner, 1.0, out, coarse_count)


class Coarsening:
    """Makes the conductances between the aggregates of a level."""

    def __init__(self, layout: RedBlackLayout, halved: tuple[bool, ...]) -> None:
        self._shape = tuple((count + half) >> half for count, half in zip(layout.shape, halved, strict=True))
        self._shapes = [face_shape(self._shape, axis) for axis in range(3)]
        self._deep = layout.deep
        self.rules = np.ones((3, 3))  # by axis: whether halved, the factor on faces, and that on the last
        for axis, half in enumerate(halved):
            lone = layout.periodic[axis] and layout.spaced.shape[axis] == 2  # it would link to itself
            factor = 1.0 if not half else 0.0 if lone else 1 / STRETCH
            # The last cell of an odd axis has no partner, and keeps its width.
            self.rules[axis] = half, factor, 1.0 if layout.shape[axis] % 2 else factor

    def __call__(self, faces: Faces, diagonal: np.ndarray | None) -> tuple[Faces, np.ndarray | None]:
        outer, middle, inner = self._shapes
        coarse = np.empty(outer), np.empty(middle) if self._deep else NO_FACES, np.empty(inner)
        share_rows(sum_faces, self._shape, self._shape[0] * self._shape[1], faces, coarse, self.rules)
        return coarse, None if diagonal is None else self.diagonal(diagonal)

    def diagonal(self, fine: np.ndarray) -> np.ndarray:
        """That of the aggregates."""
        coarse = np.empty(self._shape)
        share_rows(sum_cells, self._shape, fine, coarse, self.rules)
        return coarse
