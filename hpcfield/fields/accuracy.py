"""Judging an approximate generator by the relative error of its variogram.

An error that is a small share of the variance can still be most of the variogram between neighbouring cells.
"""

import itertools

import numpy as np

from hpcfield.grid import Grid
from hpcfield.models.base import CovarianceModel

#: The relative error of the variogram above which drawing warns.
VARIOGRAM_LIMIT = 0.1


def lag_grid(grid: Grid) -> Grid:
    """A grid of equal cells that has the lags of any other, from about its shortest to its longest."""
    if grid.has_equal_cells:
        return grid
    steps = []
    for axis, step in enumerate(grid.steps):
        faces = [0, step] if step else grid.surfaces if axis == 2 else grid.edges(axis)
        widths = np.diff(faces, axis=0)
        steps.append(max(widths[widths > 0].min(initial=grid.lengths[axis]), grid.lengths[axis] / 2**30))
    return Grid([round(length / step) for length, step in zip(grid.lengths, steps, strict=True)], steps)


def trial_lags(model: CovarianceModel, grid: Grid, longest: np.ndarray | None = None) -> np.ndarray:
    """(n, dim) lags between cells, counted in cells (x, y, z), from none up to the `longest` on each axis.

    They follow the axes, the diagonals of a cell and of the domain, and the model's principal directions.
    """
    longest = np.array(grid.cells) - 1 if longest is None else longest
    signs = np.array(list(itertools.product((0, 1), *[(-1, 0, 1)] * (grid.dim - 1))))
    principal = np.vstack([part.stretch for part in model.parts]) / grid.spacing
    lags = [np.zeros((1, grid.dim))]
    for ray in np.vstack([signs, signs * longest, principal]) * (longest > 0):
        if ray.any():
            end = ray / (np.abs(ray) / np.maximum(longest, 1)).max()
            shares = np.append(np.linspace(0, 1, 257), np.geomspace(1 / np.abs(end).max(), 1, 64))
            lags.append(np.outer(shares, end))
    return np.unique(np.rint(np.vstack(lags)).astype(np.int64), axis=0)


def relative_error(errors: np.ndarray, variogram: np.ndarray) -> float:
    """The largest of some errors as a share of the variogram, where that is more than rounding."""
    used = variogram > 1e-14 * variogram.max()
    return float((np.abs(errors[used]) / variogram[used]).max(initial=0.0))
