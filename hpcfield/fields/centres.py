"""Where the centres of cells lie, on grids of any geometry."""

import numpy as np

from hpcfield.grid import Grid


def block_coordinates(grid: Grid) -> np.ndarray:
    """The centres of this rank's cells, as (dim, n) coordinates in storage order."""
    out = np.empty((grid.dim, *grid.block_shape))
    for axis in range(grid.dim):
        out[axis] = centres_along(grid, axis)
    return out.reshape(grid.dim, -1)


def block_points(grid: Grid) -> np.ndarray:
    """The same, as (n, dim) points."""
    return np.ascontiguousarray(block_coordinates(grid).T)


def centres_along(grid: Grid, axis: int) -> np.ndarray:
    """One coordinate of this rank's centres, in an array that broadcasts to the block."""
    if axis < 2 or grid.has_flat_layers:
        return grid.block_centres(axis).reshape(-1, *[1] * axis)
    low, high = grid.block_edges(axis)
    return low + 0.5 * (high - low)  # rounded as `Grid.from_cells` does, since a nugget tells them apart


def holding_cells(grid: Grid, points: np.ndarray) -> np.ndarray:
    """The (x, y, z) index of the cell that holds each of (n, dim) points, or of one on the grid's edge."""
    return np.nan_to_num(grid.to_cells(points)).clip(0, np.subtract(grid.cells, 1)).astype(np.int64)


def inside(grid: Grid, points: np.ndarray) -> np.ndarray:
    """Which of (n, dim) points lie in the grid or on its boundary."""
    counts = grid.to_cells(points)
    return np.asarray(((counts >= 0) & (counts <= grid.cells)).all(axis=1))


def snapped(grid: Grid, points: np.ndarray) -> np.ndarray:
    """The points, with those that only rounding sets apart from a cell's centre moved onto it."""
    centres = grid.from_cells(np.floor(np.nan_to_num(grid.to_cells(points), posinf=0, neginf=0)) + 0.5)
    slack = [grid.slack(axis) for axis in range(grid.dim)]
    return np.where((np.abs(centres - points) <= slack).all(axis=1)[:, None], centres, points)
