"""Coarsening a graded grid: only narrow rows and columns are merged, until the widths are even.

Relaxation smooths the error only along the short side of a long cell, so only that side may grow. Pairs
start on even indices, as boxes do, so tiles, threads and ranks divide these levels like any others.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hpcfield.flow.linear.geometric.coarsening import LINES_ABOVE_SKEW, Choice, Weights, choose
from hpcfield.flow.linear.geometric.merging import sum_boxes
from hpcfield.flow.linear.geometric.red_black import RedBlackLayout
from hpcfield.flow.linear.system import NO_FACES, Faces, LinearSystem, Shape, Widths, share_rows
from hpcfield.parallel.decomposition.partition import Partition

GRADED, EVEN = 2.5, 2.0  # the widest pair over the narrowest: merging begins above one, and ends at the other
LONGEST = 2.2  # a pair is merged if it is at most this many times the narrowest pair on the other axis
ISOTROPIC = 2.8  # a lesser ratio between K along y and along x may come from the outline or from chance
FLAT = 1.5  # layers need lines, or merging, once the narrowest pairs are so many times their height
POWER = 0.9  # a face's conductance falls as this power of the distance between its centres; see STRETCH
# The most cells that merging may make, over those of the grid. Beyond the first, lines are quicker in 2-D.
MOST_CELLS_2D, MOST_CELLS_3D = 2.2, 6.0


class Stage(NamedTuple):
    """A graded level: its widths, and the index at which each aggregate starts, then the count, by axis."""

    widths: Widths
    starts: tuple[tuple[int, ...], ...]
    lines: bool

    def choice(self) -> Choice:
        shrinks = (starts[-1] / (len(starts) - 1) for starts in self.starts)
        return Choice(self.lines, (False,) * 3, False, math.log2(math.prod(shrinks)))


class Plan(NamedTuple):
    """The graded levels that come before any boxes, or whether boxes are to begin with lines."""

    stages: tuple[Stage, ...] = ()
    lines: bool = False


class _Medium(NamedTuple):
    """What a plan needs of the conductances. It is rounded, so that similar media share a plan."""

    stretch: float  # anisotropy acts as if columns were so many times wider
    height: float  # and as if layers were so thick
    layered: bool  # vertical links differ too much from the others for layers to be merged


def plan(system: LinearSystem, weights: Weights) -> Plan:
    """How to begin coarsening a system, whose finest level has these weights."""
    whole, widths = system.partition.shape, system.widths
    if widths is None or any(
        wraps and count > 1 for wraps, count in zip(system.periodic, whole, strict=True)
    ):
        return Plan()
    across = int(not widths[0])
    if min(whole[across], whole[2]) < 2 or min(weights[across], weights.inner) == 0:
        return Plan()
    if not across and weights.skew > LINES_ABOVE_SKEW * weights.cells:
        return Plan()  # boxes will relax lines, which in 2-D suit any anisotropy
    ratio = weights[across] * _square(widths[across]) / (weights.inner * _square(widths[2]))
    stretch, height = 1.0 if 1 / ISOTROPIC < ratio < ISOTROPIC else _root(ratio), math.inf
    if across and whole[0] > 1 and (steepest := _steepest(system)) > 0:
        height = stretch * _root(_square(widths[2]) / steepest)
        widths = (1.0,) * whole[0], *widths[1:]
    return _plan(whole, widths, across, _Medium(stretch, height, choose(weights, whole, False).lines))


def _root(square: float) -> float:
    """Rounded to a power of √2."""
    return 2.0 ** (round(math.log2(square)) / 2)


def _steepest(system: LinearSystem) -> float:
    """The greatest ratio of the conductance between two layers to theirs along x. Collective."""
    layers = system.partition.box(system.comm.rank)[0]
    sums = np.zeros((2, system.partition.shape[0]))
    sums[:, layers] = system.faces[0][1:].sum(axis=(1, 2)), system.faces[2][..., 1:].sum(axis=(1, 2))
    upward, sideways = system.comm.sum(sums)
    beside = (sideways[:-1] + sideways[1:]) / 2
    return float((upward[:-1][beside > 0] / beside[beside > 0]).max(initial=0.0))


@functools.lru_cache(maxsize=8)
def _square(widths: tuple[float, ...]) -> float:
    """Mean times harmonic mean. Times the sum of an axis's conductances, it is in proportion to K."""
    return sum(widths) / sum(1 / width for width in widths)


@functools.lru_cache(maxsize=8)
def _plan(whole: Shape, widths: Widths, across: int, medium: _Medium) -> Plan:
    """Rows follow each other along the axis `across`, which is 1 in 3-D and 0 in 2-D."""
    stages: list[Stage] = []
    room, height = math.prod(whole) * (MOST_CELLS_3D if across else MOST_CELLS_2D), medium.height
    while min(whole[across], whole[2]) > 1:
        rows, columns = _pairs(widths[across]), medium.stretch * _pairs(widths[2])
        if max(rows.max() / rows.min(), columns.max() / columns.min()) <= (EVEN if stages else GRADED):
            break
        begins = [np.ones(count + 1, bool) for count in whole]
        begins[across][1:-1:2] = rows > LONGEST * columns.min()
        begins[2][1:-1:2] = columns > LONGEST * rows.min()
        flat = bool(whole[0] > 1 and max(rows.min(), columns.min()) > FLAT * height)
        if flat and not medium.layered:
            begins[0][1:-1:2], height = False, 2 * height
        starts = tuple(tuple(np.flatnonzero(flags).tolist()) for flags in begins)
        stages.append(Stage(widths, starts, lines=flat and medium.layered))
        widths, whole = tuple(map(_merged, widths, starts)), tuple(len(along) - 1 for along in starts)
        if (room := room - math.prod(whole)) < 0:
            return Plan(lines=not across)
    return Plan(tuple(stages))


def _pairs(widths: tuple[float, ...]) -> np.ndarray:
    return np.add(widths[:-1:2], widths[1::2])


def _merged(widths: tuple[float, ...], starts: tuple[int, ...]) -> tuple[float, ...]:
    return widths and tuple(np.add.reduceat(widths, starts[:-1]).tolist())


def _face_factors(widths: tuple[float, ...], starts: tuple[int, ...]) -> np.ndarray:
    """For the coarse faces along an axis, from the distance that each spans before and after merging."""
    if not widths:
        return np.ones(len(starts))
    return (np.convolve(widths, [1, 1])[list(starts)] / np.convolve(_merged(widths, starts), [1, 1])) ** POWER


class Merging:
    """Makes the conductances between the aggregates of a graded level, which lie on `partition`."""

    def __init__(self, layout: RedBlackLayout, stage: Stage) -> None:
        parents, edges = [], []
        self._cells, self._faces = [], []  # by axis, the spans and factors of `sum_boxes`
        box = layout.partition.box(layout.rank)
        for widths, starts, cuts, part in zip(*stage[:2], layout.partition.edges, box, strict=True):
            parent = np.searchsorted(starts, np.arange(cuts[-1] + 1), "right") - 1
            mine = slice(parent[part.start], parent[part.stop] + 1)
            local = np.subtract(starts[mine], part.start).astype(np.uint32)
            self._cells.append((np.array([local[:-1], local[1:] - 1]), np.ones(local.size - 1)))
            self._faces.append((np.array([local, local]), _face_factors(widths, starts)[mine]))
            parents.append(parent[part.start : part.stop + 1] - mine.start)
            edges.append(tuple(parent[list(cuts)].tolist()))
        self.parents, self.partition = np.concatenate(parents).astype(np.uint32), Partition(tuple(edges))

    def __call__(self, faces: Faces, diagonal: np.ndarray | None) -> tuple[Faces, np.ndarray | None]:
        coarse = (fine if fine is NO_FACES else self._summed(fine, axis) for axis, fine in enumerate(faces))
        return tuple(coarse), None if diagonal is None else self.diagonal(diagonal)

    def diagonal(self, fine: np.ndarray) -> np.ndarray:
        return self._summed(fine, None)

    def _summed(self, fine: np.ndarray, across: int | None) -> np.ndarray:
        rules = ((self._faces if axis == across else self._cells)[axis] for axis in range(3))
        spans, factors = zip(*rules, strict=True)
        coarse = np.empty([along.size for along in factors])
        share_rows(sum_boxes, coarse.shape, fine, coarse, spans, factors)
        return coarse


merging_of = functools.lru_cache(maxsize=64)(Merging)
