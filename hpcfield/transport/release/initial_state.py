"""From points to the particles that one rank sets off."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from hpcfield.flow.result import Flow
from hpcfield.jit.decorators import kernel
from hpcfield.transport.engine.boxed_flow import BoxedFlow
from hpcfield.transport.engine.cell_coordinates import ghost_index, to_cells, with_ghost_cells
from hpcfield.transport.engine.records import PARTICLE, count_below, uniform_at
from hpcfield.transport.result import Status

_CACHED_CELLS = 2**15  # a larger block does not stay in the cache, so neighbours should travel together
_CLEARANCE = 2.0**-48  # cells; a path that lay exactly on a wall would end in its next corner
_BLANK = np.zeros(1, PARTICLE)


class Starts(NamedTuple):
    """Particles in this rank's block or on its faces, in the order in which they are to set off."""

    ids: np.ndarray
    places: np.ndarray  # (particle, axis), in cells
    below: np.ndarray  # (particle, axis), whether on a face and in the cell below it
    clearance: np.ndarray  # the least distance from a face, for a point that touches an inactive cell
    inactive: np.ndarray  # whether in an inactive cell

    def part(self, rows: Any) -> "Starts":
        return Starts(*(column[rows] for column in self))


def own_starts(boxed: BoxedFlow, domains: np.ndarray, ids: np.ndarray | None, points: np.ndarray) -> Starts:
    """This rank's points with their `ids`, or without those its share of all points. All ranks call it."""
    flow, grid, whole = boxed.flow, boxed.flow.grid, ids is None
    places = to_cells("points", grid, points, range(grid.dim), flow.periodic)
    ids = np.arange(len(points)) if ids is None else ids
    if grid.size > _CACHED_CELLS or grid.comm.size > 1:
        cells, inside = _block_cells(places, domains[0])
        rows = np.flatnonzero(inside) if whole else np.arange(ids.size)
        rows = rows[cells[rows].argsort()]
        ids, places = ids[rows], places.take(rows, axis=0)
    below = np.zeros(places.shape, bool)
    two_sided = places == np.rint(places)
    for axis in np.flatnonzero(np.logical_not(flow.periodic)):
        below[:, axis] = places[:, axis] == grid.cells[axis]
        two_sided[:, axis] &= (places[:, axis] > 0) & ~below[:, axis]
    starts = Starts(ids, places, below, np.zeros(ids.size), np.zeros(ids.size, bool))
    if grid.comm.any(two_sided.any()):
        _go_with_the_water(flow, domains[0], starts, two_sided)
    if grid.comm.any(boxed.wet is not None):
        _prefer_active(boxed, starts, two_sided)
    return starts


def _block_cells(places: np.ndarray, domain: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each point's flat index into the block, and whether it lies there."""
    numbers, inside = np.zeros(len(places), np.int64), np.ones(len(places), bool)
    for axis, column in enumerate(places.T):
        cells, count = np.floor(column).astype(np.int64), domain["cells"][axis]
        cells = cells % count if domain["periodic"][axis] else np.minimum(cells, count - 1)
        cells -= domain["first"][axis]
        inside &= (cells >= 0) & (cells < domain["extent"][axis])
        numbers += cells * domain["stride"][axis]
    return numbers, inside


def _go_with_the_water(flow: Flow, domain: Any, starts: Starts, two_sided: np.ndarray) -> None:
    """Put a point on a face into the cell that the water enters there.

    If none crosses, it goes above; but of a source that lies wholly on that face, every other one goes below.
    """
    grid, places, turns = flow.grid, starts.places, starts.ids
    lowest, highest = places.min(axis=0, initial=np.inf), places.max(axis=0, initial=-np.inf)
    flat = (grid.comm.min(lowest) == grid.comm.max(highest)) & (grid.comm.max(two_sided.any(axis=0) * 1) > 0)
    for axis, flux in enumerate(flow.flux):
        rows = np.flatnonzero(two_sided[:, axis])
        faces = np.floor(places[rows]).astype(np.int64) - domain["first"][: grid.dim]
        faces = np.minimum(
            np.where(flow.periodic, faces % grid.cells, faces), np.subtract(flux.shape[::-1], 1)
        )
        crossing = flux[tuple(faces.T[::-1])] * np.sign(domain["per_length"][axis])
        starts.below[rows, axis] = (crossing < 0) | ((crossing == 0) & flat[axis] & (turns[rows] % 2 == 1))
        turns = turns >> int(flat[axis])


def _prefer_active(boxed: BoxedFlow, starts: Starts, two_sided: np.ndarray) -> None:
    """Move a point on a face out of an inactive or dry cell, and mark those that touch no other."""
    flow = boxed.flow
    active = with_ghost_cells(flow, True if boxed.wet is None else boxed.wet)
    corners, preferred = np.floor(starts.places), starts.below.copy()
    starts.inactive[:] = True
    for switched in itertools.product((False, True), repeat=flow.grid.dim):
        below = preferred ^ (two_sided & switched)
        found = active[ghost_index(flow, corners - below)]
        starts.clearance[~found] = _CLEARANCE
        np.copyto(starts.below, below, where=(found & starts.inactive)[:, None])
        starts.inactive[found] = False


def launch(
    starts: Starts, first: int, count: int, setting: tuple, particles: np.ndarray, arrivals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The particles under way and their arrivals, with `count` of the starts from `first` on added."""
    old = particles.size
    more, times = np.empty(old + count, PARTICLE), np.empty((old + count, arrivals.shape[1]))
    if old:  # as bytes, since NumPy would copy records field by field
        more[:old].view(np.uint8)[:], times[:old] = particles.view(np.uint8), arrivals
    _launch(*starts, first, *setting, _BLANK, old, more, times)
    return more, times


@kernel(bare=True)
def _launch(
    ids: np.ndarray,
    places: np.ndarray,
    below: np.ndarray,
    clearance: np.ndarray,
    inactive: np.ndarray,
    first: int,
    domains: np.ndarray,
    planes: np.ndarray,
    has_wells: bool,
    well_key: int,
    blank: np.ndarray,
    old: int,
    particles: np.ndarray,
    arrivals: np.ndarray,
) -> None:
    domain = domains[0]
    for row in range(old, particles.size):
        particles[row] = blank[0]
        particle, start = particles[row], first + row - old
        particle.id = ids[start]
        particle.reserve = -math.log(uniform_at(well_key, particle.id)) if has_wells else 1.0
        for axis in range(domain.dim):
            scaled = places[start, axis]
            cell = math.floor(scaled) - below[start, axis]
            particle.cell[axis] = cell % domain.cells[axis]
            particle.lap[axis] = cell - particle.cell[axis]
            particle.offset[axis] = min(max(scaled - cell, clearance[start]), 1.0 - clearance[start])
        for plane in range(arrivals.shape[1]):
            arrivals[row, plane] = math.nan
        if inactive[start]:
            particle.status = Status.INACTIVE.value
            continue
        above = count_below(planes, places[start, domain.plane_axis])
        particle.plane[0] = above - 1
        while planes[above] == places[start, domain.plane_axis]:
            arrivals[row, above - 1] = 0.0
            above += 1
        particle.plane[1] = above
