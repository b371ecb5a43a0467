"""Drawing the points where particles start.

Every cell of the source gets a weight, and a particle's first random number picks one by inverting their
running sum in the whole grid's storage order. A rank keeps the particles that fall to its own cells.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from hpcfield import checks
from hpcfield.flow.result import Flow
from hpcfield.grid import Grid
from hpcfield.jit.decorators import kernel
from hpcfield.jit.vector_math import use_wide_vectors
from hpcfield.parallel.decomposition.prefix_sum import running_sum
from hpcfield.random import Stream
from hpcfield.transport.engine.boxed_flow import BoxedFlow, boxed, require_flow
from hpcfield.transport.engine.cell_coordinates import coordinate, frame_of
from hpcfield.transport.engine.migration import in_order
from hpcfield.transport.engine.records import count_below, uniform_at
from hpcfield.transport.observe.plume import add_to_moments
from hpcfield.transport.release.source import Box, Source, region_of
from hpcfield.transport.release.spans import Patch
from hpcfield.transport.settings import MAX_PARTICLES

INJECTIONS = ("flux", "uniform")
_CHUNK = 2**14  # particles looked at in one call


def inject(
    flow: Flow,
    particles: int,
    *,
    injection: str = "flux",
    source: Source | None = None,
    seed: int = 0,
    realization: int = 0,
) -> np.ndarray:
    """Draw independent random starting points in the active, saturated part of a source.

    Parameters
    ----------
    flow : Flow
        The result of `solve_flow`.
    particles : int
        The number of points, at most 2³¹ − 1.
    injection : {"flux", "uniform"}, default "flux"
        How the points are spread. "uniform" is by volume, area or length. "flux" is in proportion to the
        flux through the source if that is flat along just one axis, and otherwise to the magnitude of the
        flux. It has no effect on a point or a well.
    source : dict, optional
        By default, wherever water enters: through the faces of the domain, as recharge in 3-D, and from
        rivers, general heads and fixed-head cells. A box maps "x", "y" and "z" to ``(low, high)`` or to one
        coordinate [length]; an axis that is left out spans the domain. Where one z lies above the water
        table, the water table takes its place.
        ``{"well": N}`` is well N of the flow, counted from 0: the points lie on the faces of its cells, and
        each stands for an equal share of the water that it gives or takes. Track them forward from an
        injection well, and backward from a pumping well.
    seed, realization : int, default 0
        They choose the random numbers. More particles add points and leave the first ones as they are.

    Returns
    -------
    ndarray, shape (particles, dim)
        The coordinates (x, y, z) [length], the same on every rank.

    Raises
    ------
    InputError
        If the source is wholly inactive or dry, or if the points follow the flux and no water passes it.

    Examples
    --------
    >>> flow = hf.solve_flow(hf.Grid((8, 4)), np.zeros((4, 8)), gradient=0.01)
    >>> hf.inject(flow, 3, source={"x": 2.0, "y": (1.0, 3.0)})[:, 0]
    array([2., 2., 2.])
    """
    require_flow(flow)
    injector = Injector(flow.grid, particles, injection, source)
    drawn = injector.draw(boxed(flow), Stream(seed, realization, "injection"))
    return in_order(flow.grid.comm, [drawn.ids], [drawn.points], injector.particles, everywhere=True)


class Drawn(NamedTuple):
    """The particles that fall to this rank's cells."""

    ids: np.ndarray
    points: np.ndarray
    in_box: np.ndarray  # the same points, as `ParticleLoop` takes them
    moments: np.ndarray  # along each axis, their mean and their sum of squares about it


class Injector:
    """The arguments of `inject`, checked once for any number of flows on a grid."""

    def __init__(self, grid: Grid, particles: int, injection: str, source: Source | None) -> None:
        self.particles = checks.integer("particles", particles, 1, MAX_PARTICLES)
        self._injection = checks.choice("injection", injection, INJECTIONS)
        self.region, self._unbounded = region_of(grid, source), np.array([(-math.inf, math.inf)] * grid.dim)
        self._bounds = self.region.bounds if isinstance(self.region, Box) else self._unbounded

    def draw(self, boxed: BoxedFlow, stream: Stream) -> Drawn:
        """All ranks call it."""
        ids, in_box, moments = self._draw(boxed, self._unbounded if boxed.shapes else self._bounds, stream)
        if boxed.shapes is None:
            return Drawn(ids, in_box, in_box, moments)
        low, high = self._bounds.T.copy()
        if boxed.shapes.saturation is not None and low[2] == high[2]:
            low[2] = -math.inf
        points = boxed.shapes.place(in_box).clip(low, high)
        if ids.size:
            moments = np.array([points.mean(axis=0), ids.size * points.var(axis=0)])
        return Drawn(ids, points, in_box, moments)

    def _draw(self, boxed: BoxedFlow, bounds: np.ndarray, stream: Stream) -> tuple[np.ndarray, ...]:
        patches, frame = self.region.patches(boxed, self._injection), frame_of(boxed.flow.grid)
        sums = [running_sum(boxed.flow.grid, patch.weights) for patch in patches]
        ends = [0.0, *itertools.accumulate(total for _, total in sums)]
        key, moments, count = stream.key, np.zeros((2, len(self._bounds))), 0
        ids, points = [], []
        for patch, (edges, total), low, high in zip(patches, sums, ends, ends[1:], strict=False):
            x, y, z = (patch.spans * 3)[:3]  # always three, to compile once
            cells = (x.start, y.start, z.start), (x.width, y.width, z.width), frame, bounds
            setting = key, (low, high, total, ends[-1]), edges, *cells
            for first in range(0, self.particles if patch.weights.size else 0, _CHUNK):
                size = min(_CHUNK, self.particles - first)
                chosen, places = np.empty(size, np.int64), np.empty((size, len(patch.spans)))
                found = _place(first, *setting, np.empty(size), chosen, places, count, moments)
                _fit_heights(patch, places[:found])
                ids.append(chosen if found == size else chosen[:found].copy())
                points.append(places if found == size else places[:found].copy())
                count += found
        if len(ids) == 1:
            return ids[0], points[0], moments
        nobody = np.empty(0, np.int64), np.empty((0, len(self._bounds)))
        return np.concatenate([nobody[0], *ids]), np.concatenate([nobody[1], *points]), moments


def _fit_heights(patch: Patch, places: np.ndarray) -> None:
    """Squeeze places that fill whole cells along z into the patch's part of each."""
    if patch.heights is None:
        return
    corner = np.floor([span.start[0] for span in patch.spans])
    cells = (np.floor(places) - corner).clip(0, np.subtract(patch.weights.shape[::-1], 1))
    start, width = (each[*cells.astype(np.int64).T[::-1]] for each in patch.heights)
    bottom = corner[2] + cells[:, 2]
    places[:, 2] = bottom + start + width * (places[:, 2] - bottom)


@kernel(bare=True)
def _place(
    first: int,
    key: int,
    share: tuple[float, float, float, float],
    edges: np.ndarray,
    starts: tuple[np.ndarray, ...],
    widths: tuple[np.ndarray, ...],
    frame: np.ndarray,
    bounds: np.ndarray,
    targets: np.ndarray,
    ids: np.ndarray,
    points: np.ndarray,
    earlier: int,
    moments: np.ndarray,
) -> int:
    """Of the particles from `first` on, place and count those that fall to a patch's cells on this rank.

    `share` is where the patch begins and ends in the running sum, its total, and that of all patches.
    `moments` are those of the `earlier` points, and take these in.
    Another rank's particle costs one random number, drawn in a loop that vectorises. What the choice of
    cell leaves over goes to the axis along which the sum advances, so that a small change in the weights
    moves a point only a little.
    """
    use_wide_vectors()
    (low, high, total, whole), dim, count = share, points.shape[1], 0
    for row in range(targets.size):
        targets[row] = max(uniform_at(key, (first + row) * dim) * whole, 5e-324)
    runs, length = edges.shape
    for row in range(targets.size):
        target = min(targets[row] - low, total)
        if not (low < targets[row] <= high and edges[0, 0] < target <= edges[runs - 1, length - 1]):
            continue
        run = count_below(edges[:, length - 1], target)
        cell = count_below(edges[run], target) - 1
        if cell < 0:
            continue
        fraction, used = (target - edges[run, cell]) / (edges[run, cell + 1] - edges[run, cell]), 0
        cell += run * (length - 1)
        for axis in range(dim):
            cell, index = divmod(cell, starts[axis].size)
            scaled, width = starts[axis][index], widths[axis][index]
            if width > 0.0:
                scaled += width * (uniform_at(key, (first + row) * dim + used) if used else fraction)
                used += 1
            points[count, axis] = min(max(coordinate(scaled, frame, axis), bounds[axis, 0]), bounds[axis, 1])
            add_to_moments(points[count, axis], earlier + count + 1.0, moments, axis)
        ids[count] = first + row
        count += 1
    return count
