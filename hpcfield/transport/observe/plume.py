"""Statistics of a cloud of particles: moments, concentration and breakthrough."""

from __future__ import annotations

import functools
import math
import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError, InputWarning
from hpcfield.jit.decorators import kernel
from hpcfield.labels import dimensions_of
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.transport.engine.cell_coordinates import from_cells
from hpcfield.transport.engine.cell_shapes import CellShapes
from hpcfield.transport.engine.migration import in_order
from hpcfield.transport.settings import Pools, Settings, numbers


def breakthrough(arrival_time: ArrayLike, times: ArrayLike, decay: float = 0.0) -> np.ndarray:
    """The share of the released mass that has arrived by each time.

    For n particles that arrive at the times tᵢ, it is the sum of exp(−decay·tᵢ)/n over all tᵢ ≤ t.

    Parameters
    ----------
    arrival_time : array_like, shape (..., particle)
        Such as ``Tracks.arrival_time`` or ``Tracks.exit_time`` [time]. NaN or a masked entry stands for a
        particle that never arrives. A dimension that is named "particle" may be in any place.
    times : array_like
        When to evaluate the curve [time].
    decay : float, default 0
        The rate of first-order decay [1/time].

    Returns
    -------
    ndarray, shape (..., time)
        Shares from 0 to 1.

    Examples
    --------
    >>> hf.breakthrough([3.0, 1.0, np.nan, 2.0], times=[0, 2, 9])
    array([0.  , 0.5 , 0.75])
    """
    arrivals, times = checks.real_array("arrival_time", arrival_time), numbers("times", times)
    decay = checks.non_negative("decay", decay)
    if "particle" in (names := [each.name for each in dimensions_of(arrival_time) or ()]):
        arrivals = np.moveaxis(arrivals, names.index("particle"), -1)
    if (arrivals < 0).any():
        warnings.warn(
            f"arrival_time goes down to {np.nanmin(arrivals):g}, and negative times count as arrivals; "
            "if that is a code for a particle that never arrives, put NaN in its place",
            InputWarning,
            stacklevel=2,
        )
    if arrivals.ndim == 0 or arrivals.shape[-1] == 0:
        raise InputError(f"arrival_time must end in an axis of particles, but has shape {arrivals.shape}")
    count = arrivals.shape[-1]
    shares = np.empty((*arrivals.shape[:-1], times.size))
    for row in np.ndindex(arrivals.shape[:-1]):
        ordered = np.sort(arrivals[row])  # NaN goes last
        arrived = np.searchsorted(ordered, times, side="right")
        if decay:
            arrived = np.append(0.0, np.cumsum(np.exp(-decay * ordered)))[arrived]
        shares[row] = arrived / count
    return shares


class Plume:
    """Sums over the snapshots that this rank takes, so that only a round of them is ever held."""

    def __init__(self, settings: Settings, shapes: CellShapes | None) -> None:
        self._settings, self._shapes = settings, shapes
        grid, times = settings.grid, settings.times.size
        self._count = np.zeros(times)
        self._moments = np.zeros((times, 2, grid.dim))
        self._pools = settings.pools or Pools(np.arange(times), np.ones(times))
        cells = math.prod(grid.block_shape) if settings.concentration else 0
        self._in_cell = np.zeros((self._pools.layer[-1] + 1, cells))
        self._in_column = np.zeros((times, grid.block_shape[-1] if settings.profile else 0))
        self._entries, self._places = [np.empty(0, np.int64)], [np.empty((0, grid.dim))]  # of `positions`

    def add(self, particles: np.ndarray, snapshots: np.ndarray) -> None:
        """Count the snapshots that a round took. Overwrites them."""
        settings, taken = self._settings, snapshots.reshape(-1, snapshots.shape[-1])
        if self._shapes:
            _put_in_space(self._shapes, particles, snapshots)
        sums = self._count, self._moments, self._in_cell, self._in_column
        count = _tally(particles, settings.particles, taken, *self._pools, *sums)
        if settings.positions and count:
            self._entries.append(taken[:count, -1].astype(np.int64))
            self._places.append(from_cells(settings.box, taken[:count, :-1]))

    def outputs(self, capacity: np.ndarray, everywhere: bool) -> dict[str, Any]:
        """The plume's fields of `Tracks`, from all ranks."""
        settings, grid, comm = self._settings, self._settings.box, self._settings.grid.comm
        count = comm.sum(self._count)
        present = np.where(count > 0, count, np.nan)[:, None]
        mean, variance = mean_and_variance(comm, self._count[:, None], present, *self._moments.swapaxes(0, 1))
        mass = np.exp(-settings.decay * settings.times) / max(settings.particles, 1)  # of one particle
        outputs = {
            "plume_mean": from_cells(grid, np.where(present > 0, mean, np.nan)),
            "plume_variance": variance * np.square(grid.spacing),
            "plume_complete": count == settings.particles,
            "plume_mass": count * mass,
        }
        if settings.positions:
            places = in_order(comm, self._entries, self._places, count.size * settings.particles, everywhere)
            outputs["positions"] = places.reshape(count.size, len(places) // count.size, grid.dim)
        if settings.concentration:
            each = 1 / settings.particles if settings.pools else mass[:, None]  # pools allow for decay
            self._in_cell *= each / math.prod(grid.spacing)
            np.divide(self._in_cell, capacity, out=self._in_cell, where=self._in_cell > 0)
            outputs["concentration"] = self._in_cell.reshape(len(self._in_cell), *grid.block_shape)
        if settings.profile:
            columns = np.zeros((count.size, grid.cells[0]))
            columns[:, grid.block[-1]] = self._in_column
            widths = settings.grid.steps[0] or np.diff(settings.grid.edges(0))
            outputs["profile"] = comm.sum(columns) * mass[:, None] / widths
        return outputs


def _put_in_space(shapes: CellShapes, particles: np.ndarray, snapshots: np.ndarray) -> None:
    """Turn the new snapshots from counts of cells into coordinates."""
    grid, times = shapes.grid, np.arange(snapshots.shape[1])
    new = (particles["tallied"][:, None] <= times) & (times < particles["event"][:, None])
    if (taken := snapshots[new]).size:
        cells = np.column_stack(np.unravel_index(taken[:, -1].astype(np.int64), grid.block_shape))
        cells += [part.start for part in grid.block]
        snapshots[new, :-1] = shapes.place(taken[:, :-1], cells[:, ::-1])


@functools.cache
def no_plume(dim: int) -> dict[str, Any]:
    """The plume's fields of `Tracks` where there are no times."""
    return {
        "plume_mean": np.empty((0, dim)),
        "plume_variance": np.empty((0, dim)),
        "plume_complete": np.empty(0, bool),
        "plume_mass": np.empty(0),
    }


@kernel(inline=True, bare=True)
def add_to_moments(value: float, count: float, moments: np.ndarray, axis: int) -> None:
    """Take the `count`-th value into rows that hold the mean and the sum of squares about it.

    Welford's update loses nothing when a small cloud is far from the origin.
    """
    deviation, weight = value - moments[0, axis], 1.0 / count
    moments[0, axis] += deviation * weight
    moments[1, axis] += deviation * deviation * (1.0 - weight)


def mean_and_variance(
    comm: Communicator, here: Any, count: Any, mean: np.ndarray, squares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of `count` points on all ranks, from the moments of those `here` on each."""
    if comm.size > 1:
        own, mean = mean, comm.sum(here * mean) / count
        squares = comm.sum(squares + here * (own - mean) ** 2)
    return mean, squares / count


@kernel(bare=True)
def _tally(
    particles: np.ndarray,
    released: int,
    snapshots: np.ndarray,
    layer: np.ndarray,
    weight: np.ndarray,
    count: np.ndarray,
    moments: np.ndarray,
    in_cell: np.ndarray,
    in_column: np.ndarray,
) -> int:
    """Add the new snapshots to the sums, and count them.

    They move to the front, each with its flat index into (time, particle) in place of its cell.
    """
    dim, taken = moments.shape[2], 0
    for row in range(particles.size):
        particle = particles[row]
        for time in range(particle.tallied, particle.event):
            entry = row * count.size + time
            count[time] += 1.0
            for axis in range(dim):
                add_to_moments(snapshots[entry, axis], count[time], moments[time], axis)
                snapshots[taken, axis] = snapshots[entry, axis]
            cell = int(snapshots[entry, dim])
            if in_cell.size:
                in_cell[layer[time], cell] += weight[time]
            if in_column.size:
                in_column[time, cell % in_column.shape[1]] += 1.0
            snapshots[taken, dim] = time * released + particle.id
            taken += 1
        particle.tallied = particle.event
    return taken
