"""Exact fields on a small grid of any geometry, from the factor of its covariance matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from hpcfield.errors import InputError
from hpcfield.fields.base import Field, Generator, GridField, StrategyName, check_grid
from hpcfield.fields.centres import block_points
from hpcfield.fields.conditioning.kriging import one_thread, row_chunks
from hpcfield.grid import Grid
from hpcfield.models.base import CovarianceModel, ScaledModel
from hpcfield.random import Stream

MAX_CELLS = 10_000
# The share of the variance that is added to the diagonal. It is the same for all models, since the field of a
# smooth one depends on it, and large enough that rounding moves such a field by about 1e-5 at most.
_JITTER = 1e-10
_PANEL = 128


@dataclass(frozen=True)
class Cholesky(Generator):
    """Exact Gaussian fields on a grid of up to 10 000 cells of any size and shape.

    Y = mean + L Z, where L Lᵀ is the covariance matrix of the cell centres, and Z holds standard normal
    numbers. For n cells the set-up takes n³/3 operations and 8 n² bytes on every rank, and a field n²
    operations. A field exists only at the cell centres, and another grid gives another realization.

    Parameters
    ----------
    model : CovarianceModel
        Any model of finite variance.

    Examples
    --------
    >>> grid = hf.Grid((3, 2), spacing=([10, 20, 40], 5))
    >>> hf.Cholesky(hf.Exponential(dim=2, scale=30.0)).draw(seed=1).on(grid).shape
    (2, 3)
    """

    @classmethod
    def refusal(cls, model: Any) -> str | None:
        return super().refusal(model) or (None if model.variance < math.inf else "the variance is infinite")

    @classmethod
    def warm_up_cases(cls) -> list[dict[str, Any]]:
        return [{"method": "cholesky", "model": "exponential", "scale": 2.0}]

    def conditioning_strategy(self) -> StrategyName:
        return "between_cells"

    def draw_from(self, stream: Stream) -> Field:
        return GridField(self._compute, stream)

    def memory(self, grid: Grid) -> int:
        return 8 * _checked_size(check_grid(grid, self.model.dim)) ** 2 + 2**23

    @cached_property
    def _shape(self) -> CovarianceModel:
        """The model without what the correlation does not depend on."""
        level = {"variance": 1.0} if isinstance(self.model, ScaledModel) else {}
        return replace(self.model, mean=0.0, **level)

    def _compute(self, grid: Grid, stream: Stream) -> np.ndarray:
        lower, values = lower_factor(self, grid), np.empty(grid.size)
        noise = stream.normal(grid.size)
        for first in range(0, grid.size, _PANEL):  # without BLAS, whose threads would change the rounding
            rows, known = slice(first, first + _PANEL), slice(first + _PANEL)
            np.einsum("ij,j->i", lower[rows, known], noise[known], out=values[rows])
        return self.model.mean + math.sqrt(self.model.variance) * values.reshape(grid.shape)[grid.block]


def lower_factor(generator: Cholesky, grid: Grid) -> np.ndarray:
    """L, where L Lᵀ is the correlation between all the grid's cells. It is kept for the last grid."""
    return generator._kept.get(grid, generator.model.dim, lambda own: _factorised(generator._shape, own))


def share_factor(generator: Cholesky, earlier: Cholesky) -> None:
    """Let a generator use the set-up of an earlier one, if their correlations are the same."""
    if generator._shape == earlier._shape:
        vars(generator)["_kept"] = earlier._kept


def _checked_size(grid: Grid) -> int:
    if grid.size > MAX_CELLS:
        raise InputError(f"Cholesky takes at most {MAX_CELLS} cells, not {grid.size}; use Hybrid")
    return grid.size


def _factorised(model: CovarianceModel, grid: Grid) -> np.ndarray:
    matrix = np.zeros((_checked_size(grid),) * 2)
    if model.variance == 0:
        return matrix
    points = block_points(grid.with_comm(None))
    for rows in row_chunks(*matrix.shape):
        lags = points[rows, None] - points[: rows.stop]
        matrix[rows, : rows.stop] = 1 - model.variogram(lags) / model.variance
    np.fill_diagonal(matrix, 1 + _JITTER)
    try:
        with one_thread():
            return linalg.cholesky(matrix.T, overwrite_a=True, check_finite=False).T
    except linalg.LinAlgError:
        raise InputError(
            f"the model is not positive definite in {model.dim}-D, so no field has its covariance"
        ) from None
