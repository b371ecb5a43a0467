"""The thickness, roughness and connectivity of a level set (Hesse et al. 2014)."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.analysis.arguments import grid_and_block
from hpcfield.analysis.increments import increment_sums
from hpcfield.analysis.lags import Curve, Direction, Pairing, Steps, axis_number
from hpcfield.errors import InputError
from hpcfield.grid import Grid

_CROFTON = {1: 1.0, 2: math.pi / 2, 3: 2.0}  # boundary per volume over crossings per length of a random line


@dataclass(frozen=True, eq=False)
class Chords:
    """The unbroken runs of a phase along an axis, in units of length.

    Attributes
    ----------
    lengths : ndarray
        The chords that end inside the grid at both ends. Long chords are the likeliest to be cut by an
        edge, so the mean of these is too small.
    mean : float
        The mean of all chords, without that bias: the phase's length over half its crossings. It is
        infinite if there are no crossings.
    """

    lengths: np.ndarray
    mean: float


def level_set(field: ArrayLike, grid: Grid | None = None, *, threshold: float | None = None) -> np.ndarray:
    """The phase in which a field exceeds a threshold. All the grid's ranks call it.

    Parameters
    ----------
    field : array_like
        One field [z, y, x], without gaps.
    grid : Grid, optional
        The grid under the array. Without it, the array is one field with cells of size 1.
    threshold : float, optional
        The level. By default it is the field's mean over the volume of the whole grid.

    Returns
    -------
    ndarray of bool
        A plain array [z, y, x] with rising coordinates, however a labelled field was stored.

    Examples
    --------
    >>> hf.analysis.level_set([1.0, 5.0, 0.0]).tolist()
    [False, True, False]
    """
    grid, block = grid_and_block(field, grid)
    if grid.comm.any(np.isnan(block).any()):
        raise InputError("the field has gaps; a level set needs a value in every cell")
    if threshold is None:
        volumes = np.broadcast_to(1.0 if grid.has_equal_cells else grid.block_volumes(), block.shape)
        threshold = grid.comm.sum((block * volumes).sum()) / grid.comm.sum(volumes.sum())
    return block > checks.finite("threshold", threshold)


def _phase(phase: ArrayLike, grid: Grid | None, *, whole: bool = True) -> tuple[np.ndarray, Grid]:
    if whole and isinstance(grid, Grid) and grid.comm.size > 1:
        raise InputError(
            "this estimator needs the whole field on one rank: use grid.gather and a grid without comm"
        )
    grid, block = grid_and_block(phase, grid)
    if grid.comm.any(((block != 0) & (block != 1)).any()):
        raise InputError("a phase holds only true and false, and no gaps; level_set makes one from a field")
    return block == 1, grid


def chord_lengths(phase: ArrayLike, grid: Grid | None = None, *, direction: str = "x") -> Chords:
    """Measure the unbroken runs of a phase along an axis. For the gaps between them, give ``~phase``.

    Parameters
    ----------
    phase : array_like of bool
        True in the cells of the phase, [z, y, x], without gaps. ``level_set`` makes one.
    grid : Grid, optional
        The grid under the array. Without it, the array is one field with cells of size 1.
    direction : {"x", "y", "z"}, default "x"
        The axis along which the lines of cells run.

    Returns
    -------
    Chords
        The lengths of the runs, and their mean.

    Examples
    --------
    >>> hf.analysis.chord_lengths([0, 1, 1, 1, 0, 1, 0]).lengths.tolist()
    [3.0, 1.0]
    """
    inside, grid = _phase(phase, grid)
    grid.require_equal_cells("chord_lengths")
    axis = axis_number("direction", direction, grid.dim)
    cells, spacing = grid.cells[axis], grid.spacing[axis]
    if not inside.any():
        raise InputError("the phase is empty, so it has no chords")
    lines = np.moveaxis(inside, -1 - axis, -1).reshape(-1, cells)
    starts, stops = np.nonzero(np.diff(lines, prepend=False, append=False))[1].reshape(-1, 2).T
    crossings = np.count_nonzero(starts > 0) + np.count_nonzero(stops < cells)
    # Crossings are seen only between the outermost centres, so the phase is measured over the same stretch.
    covered = np.count_nonzero(lines[:, 1:]) + np.count_nonzero(lines[:, :-1])
    mean = float(spacing * covered / crossings) if crossings else math.inf
    return Chords(spacing * (stops - starts)[(starts > 0) & (stops < cells)], mean)


def boundary_length(phase: ArrayLike, grid: Grid | None = None) -> float:
    """The size of a phase's boundary, by Crofton's formula. All the grid's ranks call it.

    Crossings are counted in the 4 or 13 directions to neighbouring cells, each weighted by the angles
    nearest to it. This is unbiased for isotropic boundaries, where a count of cell faces is 4/π or 3/2
    times too large. The grid's own edge is no boundary.

    Parameters
    ----------
    phase : array_like of bool
        True in the cells of the phase, [z, y, x], without gaps. ``level_set`` makes one.
    grid : Grid, optional
        The grid under the array. Without it, the array is one field with cells of size 1.

    Returns
    -------
    float
        The boundary's length in 2-D, its area in 3-D, and its number of points in 1-D.

    Examples
    --------
    >>> y, x = np.mgrid[-30:30, -30:30]
    >>> round(hf.analysis.boundary_length(np.hypot(x, y) < 20) / (2 * np.pi))
    20
    """
    inside, grid = _phase(phase, grid, whole=False)
    grid.require_equal_cells("boundary_length")
    if min(grid.cells) < 2:
        raise InputError(f"a boundary needs two cells along every axis, not {grid.cells}; drop the flat axis")
    neighbours = itertools.product((-1, 0, 1), repeat=grid.dim)
    offsets = np.array([step for step in neighbours if step > (0,) * grid.dim])
    vectors = offsets * grid.spacing
    lengths = np.linalg.norm(vectors, axis=1)
    crossings = next(increment_sums([inside.astype(float)], grid, offsets))[1]
    weights = _nearest_angles(vectors / lengths[:, None])
    return float(_CROFTON[grid.dim] * math.prod(grid.spacing) * weights @ (crossings / lengths))


def _nearest_angles(directions: np.ndarray) -> np.ndarray:
    """The share of all lines that lie nearest to each of some."""
    if len(directions) == 1:
        return np.ones(1)
    from scipy.spatial import SphericalVoronoi

    areas = SphericalVoronoi(np.concatenate([directions, -directions]), threshold=1e-12).calculate_areas()
    return 2 * areas[: len(directions)] / areas.sum()


def _clusters(inside: np.ndarray, corners: bool) -> np.ndarray:
    """A number from 1 for each cluster, and 0 outside the phase."""
    from scipy import ndimage

    if not inside.any():
        raise InputError("the phase is empty, so it has no clusters")
    reach = inside.ndim if checks.flag("corners", corners) else 1
    return ndimage.label(inside, ndimage.generate_binary_structure(inside.ndim, reach))[0]


def two_point_cluster(
    phase: ArrayLike,
    grid: Grid | None = None,
    *,
    direction: Direction = "x",
    lags: ArrayLike | None = None,
    corners: bool = True,
) -> Curve:
    """The two-point cluster function τ(h) (Torquato et al. 1988).

    τ is the chance that a cell of the phase and the cell at ±h lie in one cluster.

    Parameters
    ----------
    phase : array_like of bool
        True in the cells of the phase, [z, y, x], without gaps. ``level_set`` makes one.
    grid : Grid, optional
        The grid under the array. Without it, the array is one field with cells of size 1.
    direction : str or sequence of int, default "x"
        An axis, or a step in cells along (x, y, z), such as (1, -1).
    lags : array_like of int, optional
        Rising numbers of steps. By default up to 64 of them reach half across the grid.
    corners : bool, default True
        Whether cells that touch only at an edge or a corner are joined.

    Returns
    -------
    Curve
        τ against distance, from τ(0) = 1. Its ``integral`` is the connectivity length up to the last lag.

    Examples
    --------
    >>> hf.analysis.two_point_cluster([0, 1, 1, 0, 1, 1, 0], lags=[1, 2]).values.tolist()
    [1.0, 0.5, 0.0]
    """
    inside, grid = _phase(phase, grid)
    steps = Steps.along(grid, direction, lags)
    values = np.zeros(len(steps.offsets))
    for index, tails, heads in Pairing(grid, steps.offsets).views(_clusters(inside, corners)):
        joined = np.count_nonzero((tails == heads) & (tails > 0))
        values[index] = 2 * joined / (np.count_nonzero(tails) + np.count_nonzero(heads) or 1)
    return Curve(np.append(0.0, steps.distances), np.append(1.0, values))


def connectivity(phase: ArrayLike, *, corners: bool = True) -> float:
    """The share of a phase's pairs of cells that lie in one cluster (Renard and Allard 2011).

    Parameters
    ----------
    phase : array_like of bool
        True in the cells of the phase, [z, y, x], without gaps. ``level_set`` makes one.
    corners : bool, default True
        Whether cells that touch only at an edge or a corner are joined.

    Returns
    -------
    float
        Γ = Σ nᵢ²/(Σ nᵢ)² over the clusters' sizes nᵢ. It is 1 for a single cluster.

    Examples
    --------
    >>> hf.analysis.connectivity([1, 1, 0, 1, 1])
    0.5
    """
    sizes = np.bincount(_clusters(_phase(phase, None)[0], corners).ravel())[1:]
    return float(np.square(sizes / sizes.sum()).sum())
