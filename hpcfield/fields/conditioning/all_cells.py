"""Extending a field on a small grid to points between its centres, exactly and on any geometry."""

import numpy as np
from scipy import linalg

from hpcfield.errors import InputError
from hpcfield.fields.base import Generator
from hpcfield.fields.centres import block_points, holding_cells
from hpcfield.fields.cholesky import MAX_CELLS, Cholesky, lower_factor
from hpcfield.fields.conditioning.kriging import one_thread, variograms
from hpcfield.grid import Grid
from hpcfield.random import Stream


class AllCells:
    """Values at points that belong to the same realization as a field on the grid.

    They are kriged from all its cells, and get the variation that those leave open.
    """

    def __init__(self, generator: Generator, points: np.ndarray, grid: Grid) -> None:
        if grid.size > MAX_CELLS:
            raise InputError(
                f"the fields of {type(generator).__name__} exist only on a grid, and on this one they can be "
                f"conditioned up to {MAX_CELLS} cells; use a generator that works at any point, like Hybrid"
            )
        self._grid, model = grid, generator.model
        lower = lower_factor(generator if isinstance(generator, Cholesky) else Cholesky(model), grid)
        centres = block_points(grid.with_comm(None))
        cells = np.ravel_multi_index(tuple(holding_cells(grid, points).T[::-1]), grid.shape)
        self._between = between = (centres[cells] != points).any(axis=1)
        shares = np.zeros((len(points), grid.size))
        shares[~between, cells[~between]] = 1.0
        with one_thread():
            cross = 1 - variograms(model, centres, points[between]) / model.variance
            whitened = linalg.solve_triangular(lower, cross, lower=True, check_finite=False)
            shares[between] = linalg.solve_triangular(lower.T, whitened, check_finite=False).T
            left = model.variance * (1 - whitened.T @ whitened)
            sizes, vectors = np.linalg.eigh(left - variograms(model, points[between], points[between]))
            self._root = vectors * np.sqrt(np.maximum(sizes, 0.0)) @ vectors.T
        self._shares = shares.reshape(-1, *grid.shape)[:, *grid.block].reshape(len(points), -1)

    @staticmethod
    def memory(points: np.ndarray, grid: Grid) -> int:
        return 32 * len(points) * (grid.size + len(points))

    def values(self, block: np.ndarray, mean: float, stream: Stream) -> np.ndarray:
        """At the points, on every rank, from a block of the field."""
        values = mean + self._grid.comm.sum(np.einsum("ij,j->i", self._shares, block.ravel() - mean))
        values[self._between] += np.einsum("ij,j->i", self._root, stream.normal(len(self._root)))
        return values
