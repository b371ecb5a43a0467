"""Capture zones: the cells whose water reaches each well within a given time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.boundaries import Well
from hpcfield.flow.result import Flow
from hpcfield.grid import Grid
from hpcfield.random import Stream
from hpcfield.transport.engine.boxed_flow import boxed, require_flow
from hpcfield.transport.engine.cell_coordinates import from_cells
from hpcfield.transport.engine.loop import ParticleLoop
from hpcfield.transport.settings import Settings, rising_times
from hpcfield.transport.tracking import medium_settings

MAX_RESOLUTION = 32
_BATCH = 2**17  # particles that are followed together, and that every rank then hears of
_PARTICLE_BYTES = 500


@dataclass(frozen=True, eq=False, kw_only=True)
class CaptureZones:
    """What `capture_zones` found. Wells are in the order of ``flow.wells``; one that injects has no zone.

    Attributes
    ----------
    times : ndarray, shape (time,)
        As they were asked for.
    share : ndarray, shape (well, time, z, y, x)
        The share of the water in each of this rank's cells that the well takes by then, from 0 to 1. It is
        0 in inactive and dry cells. Its mean over realizations is the probability of capture.
    volume : ndarray, shape (well, time)
        The saturated volume of aquifer in the whole zone [length³], which in 2-D is its area.
    reach : ndarray, shape (well, time)
        The greatest horizontal distance from the well at which a particle of the zone starts [length].
    """

    times: np.ndarray
    share: np.ndarray
    volume: np.ndarray
    reach: np.ndarray


def capture_zones(
    flow: Flow,
    times: ArrayLike,
    porosity: ArrayLike,
    *,
    resolution: int = 1,
    seed: int = 0,
    realization: int = 0,
    **options: Any,
) -> CaptureZones:
    """Find the part of the aquifer that each pumping well drains within given times.

    Particles start evenly in every cell and are followed forward. A zone is where those start that the well
    takes in time. Until it reaches a place where water enters, its volume is Q t / (θR) for the rate Q
    (Bear and Jacobs 1965), plus the cells that hold the well.

    Parameters
    ----------
    flow : Flow
        The result of `solve_flow`, with at least one pumping well.
    times : array_like
        Increasing travel times [time].
    porosity : float or map
        θ, as in `track`.
    resolution : int, default 1
        The particles along each axis of a cell, at most 32. With 1, a cell counts as its centre does.
    seed, realization : int, default 0
        They choose the random numbers of the walk and of weak wells.
    **options
        ``dispersivity``, ``streamline_dispersivity``, ``diffusion``, ``retardation``, ``weak_wells``,
        ``outlet``, ``max_steps`` and ``step_factor``, as in `track`.

    Returns
    -------
    CaptureZones
        Each cell's share in each zone, and the zones' volumes and reaches.

    Examples
    --------
    >>> grid, well = hf.Grid((32, 16)), hf.Well((20.5, 8.5), rate=-0.05)
    >>> flow = hf.solve_flow(grid, np.zeros(grid.shape), gradient=0.01, wells=[well])
    >>> zones = hf.capture_zones(flow, [100, 200], porosity=0.25, resolution=4)
    >>> zones.share.shape, zones.volume.round(-1)
    ((1, 2, 16, 32), array([[20., 40.]]))
    """
    require_flow(flow)
    with flow.grid.comm.agree_on_errors():
        if "decay" in options:
            raise InputError("a capture zone depends on travel times alone, so leave out decay")
        zoning = Zoning(flow.wells, times, resolution)
        settings = medium_settings(flow, porosity, options)
    return zoning.run(flow, settings, seed, realization)


class Zoning:
    """The times and resolution of capture zones, checked once. `prefix` starts their names in messages."""

    def __init__(self, wells: Sequence[Well], times: ArrayLike, resolution: int, prefix: str = "") -> None:
        self.times = rising_times(f"{prefix}times", times)
        if not self.times.size:
            raise InputError(f"{prefix}times must list at least one time")
        self._resolution = checks.integer(f"{prefix}resolution", resolution, 1, MAX_RESOLUTION)
        if not any(well.rate < 0 for well in wells):
            raise InputError("capture zones need a well that pumps, which is one with a negative rate")
        self.layers = len(wells) * self.times.size

    def memory(self, grid: Grid) -> int:
        """About the most bytes on a rank, beside those that any tracking needs for the cells."""
        batch = min(_BATCH, grid.size * self._resolution**grid.dim)
        return 8 * self.layers * math.prod(grid.block_shape) + _PARTICLE_BYTES * batch

    def run(self, flow: Flow, settings: Settings, seed: int, realization: int) -> CaptureZones:
        """With the medium of `settings`. All ranks call it."""
        grid, times, fine = flow.grid, self.times, self._resolution
        stream, lattice = Stream(seed, realization, "capture"), [fine * cells for cells in grid.shape]
        share, total = np.zeros((len(flow.wells), times.size, *grid.block_shape)), math.prod(lattice)
        corner, batches = np.array([part.start for part in grid.block]), -(-total // _BATCH)
        reach, in_box = np.zeros(share.shape[:2]), boxed(flow)
        box, shapes = in_box.flow.grid, in_box.shapes
        for batch in range(batches):  # each is spread over the whole grid, so that all ranks have work
            index = np.column_stack(np.unravel_index(np.arange(batch, total, batches), lattice))
            own = settings.for_run(len(index), max_time=float(times[-1]))
            chance, points = stream.child(str(batch)), from_cells(box, (index[:, ::-1] + 0.5) / fine)
            tracks = ParticleLoop(in_box, own, chance).run(None, points, everywhere=True)
            wells, cells = tracks.exit_well, index // fine - corner
            taken = (wells >= 0) & ((cells >= 0) & (cells < grid.block_shape)).all(axis=1)
            first = np.minimum(times.searchsorted(tracks.exit_time[taken]), times.size - 1)
            np.add.at(share, (wells[taken], first, *cells[taken].T), 1.0)
            starts = shapes.place(points[taken]) if shapes else points[taken]
            np.maximum.at(reach, (wells[taken], first), _distances(flow, wells[taken], starts))
        np.cumsum(share, axis=1, out=share)
        over_cells = tuple(range(2, share.ndim))
        counts = np.tensordot(share, shapes.volumes, grid.dim) if shapes else share.sum(axis=over_cells)
        share /= fine**grid.dim
        volume = grid.comm.sum(counts) * math.prod(box.spacing) / fine**grid.dim
        reach = np.maximum.accumulate(grid.comm.max(reach), axis=1)
        return CaptureZones(times=times.copy(), share=share, volume=volume, reach=reach)


def _distances(flow: Flow, wells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """From each point to its well, seen from above, and round a periodic side if that is shorter."""
    gaps = abs(points[:, :2] - np.array([well.position[:2] for well in flow.wells])[wells])
    around = np.where(flow.periodic[:2], flow.grid.lengths[:2] - gaps, gaps)
    return np.linalg.norm(np.minimum(gaps, around), axis=1)
