"""How a generator's fields on one grid are tied to measurements. All its ranks work together."""

import math
import warnings
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from hpcfield.errors import AccuracyWarning, InputError
from hpcfield.fields.base import Field, Generator
from hpcfield.fields.centres import block_points, inside
from hpcfield.fields.conditioning import nearness
from hpcfield.fields.conditioning.all_cells import AllCells
from hpcfield.fields.conditioning.between_cells import BetweenCells
from hpcfield.fields.conditioning.covariance_sum import GridSum
from hpcfield.fields.conditioning.kriging import Kriging, Measurements, one_thread, row_chunks
from hpcfield.fields.conditioning.unresolved import unresolved_factor
from hpcfield.fields.covariance_table import cell_coordinates, centres_of, locate
from hpcfield.fields.gridded.base import GriddedGenerator
from hpcfield.fields.trend import LinearMean
from hpcfield.grid import Grid
from hpcfield.random import Stream

_SUM_LIMIT = 0.01  # standard deviations
_BETWEEN_LIMIT = 0.03  # of the variance; the estimate is usually several times too high


class Strategy(ABC):
    kriging: Kriging
    #: What the strategy adds to the generator's covariance error.
    error: float = 0.0

    def __init__(self, generator: Generator, grid: Grid) -> None:
        self.generator, self.grid, self.drawn_grid = generator, grid, grid

    @abstractmethod
    def unconditional(self, field: Field, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
        """This rank's block of a field, and its values at all the measurements."""

    @abstractmethod
    def covariance_sum(self, weights: np.ndarray) -> np.ndarray:
        """This rank's block of Σ weight_p C(x − x_p)."""

    @abstractmethod
    def variance(self) -> np.ndarray:
        """This rank's block of the kriging variance."""


class PointStrategy(Strategy):
    """For fields that are defined everywhere."""

    def __init__(self, generator: Generator, grid: Grid, kriging: Kriging) -> None:
        super().__init__(generator, grid)
        self.kriging = kriging
        with one_thread():
            self._sum = GridSum(generator.model, kriging, grid)
        self.error = 2 * self._sum.error
        if self._sum.error > _SUM_LIMIT:
            warnings.warn(
                f"kriging on this grid is off by up to {self._sum.error:.2g} standard deviations: the "
                "cells are coarse for the model, or the measurements dense for its smoothness. Refine the "
                "grid, or give an error_variance",
                AccuracyWarning,
                stacklevel=2,
            )

    def unconditional(self, field: Field, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
        return field.on(self.grid), field.at(self.kriging.measured.points)

    def covariance_sum(self, weights: np.ndarray) -> np.ndarray:
        return self._sum(weights)

    def variance(self) -> np.ndarray:
        with self.grid.comm.agree_on_errors():
            variance = self.kriging.variance_at(self.generator.model, block_points(self.grid))
        return variance.reshape(self.grid.block_shape)


class BetweenCellsStrategy(PointStrategy):
    """For fields on a grid whose model is defined everywhere: measurements stay where they were made."""

    def __init__(self, generator: Generator, grid: Grid, kriging: Kriging) -> None:
        self._between = BetweenCells(generator.model, kriging.measured.points, grid)
        super().__init__(generator, grid, kriging)
        self.drawn_grid = self._between.cover
        self.error += self._between.error
        if self._between.error > _BETWEEN_LIMIT:
            warnings.warn(
                "the cells are coarse for the model: near measurements between their centres, the covariance "
                f"is off by about {self._between.error:.2g} of the variance. Refine the grid, or use Hybrid",
                AccuracyWarning,
                stacklevel=2,
            )

    def unconditional(self, field: Field, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
        block = field.on(self.drawn_grid)
        values = self._between.values(block, self.generator.model.mean, stream.child("between cells"))
        return self._between.cropped(block), values


class AllCellsStrategy(PointStrategy):
    """The same without any error, for a small grid of any geometry."""

    def __init__(self, generator: Generator, grid: Grid, kriging: Kriging) -> None:
        self._all = AllCells(generator, kriging.measured.points, grid)
        super().__init__(generator, grid, kriging)

    def unconditional(self, field: Field, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
        block = field.on(self.grid)
        return block, self._all.values(block, self.generator.model.mean, stream.child("between cells"))


class CellStrategy(Strategy):
    """For fields whose covariance exists only between cells: a measurement is the value of its cell."""

    def __init__(
        self, generator: GriddedGenerator, grid: Grid, measured: Measurements, prior: LinearMean, kind: str
    ) -> None:
        super().__init__(generator, grid)
        unresolved = unresolved_factor(generator.model, measured.points)
        measured = _at_centres(grid, measured, merge=unresolved is None)
        cells = np.rint(cell_coordinates(grid, measured.points)).astype(np.int64)
        self._held, self._cells = locate(grid.block, cells)
        self._lattice = generator.lattice(grid)
        self._ridges = self._lattice.ridge_values(cells)
        covariance = self._covariance(cells)
        sill = float(covariance[0, 0])
        self.kriging = Kriging(
            measured, np.subtract(sill, covariance, out=covariance), sill, prior, kind, unresolved
        )

    @cached_property
    def _gain(self) -> np.ndarray:
        return self._lattice.variances()

    def _covariance(self, cells: np.ndarray) -> np.ndarray:
        chunks = (cells[rows, None] - cells for rows in row_chunks(len(cells), len(cells)))
        matrix = self._lattice.covariance(self.grid, chunks)
        with one_thread():
            return matrix + self._ridges.view(float) @ self._ridges.view(float).T

    def unconditional(self, field: Field, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
        block, values = field.on(self.grid), np.zeros(len(self._held))
        values[self._held] = block.ravel()[self._cells]
        return block, self.grid.comm.sum(values)

    def covariance_sum(self, weights: np.ndarray) -> np.ndarray:
        spread, transform = np.zeros(math.prod(self.grid.block_shape)), self._lattice.transform
        np.add.at(spread, self._cells, weights[self._held])
        out = transform.filter(transform, spread.reshape(self.grid.block_shape), self._gain)
        return self._lattice.add_ridges(weights @ self._ridges.conj(), out)

    def variance(self) -> np.ndarray:
        def whitened(weights: np.ndarray) -> np.ndarray:
            self.grid.comm.check_interrupt()
            return self.covariance_sum(weights).ravel()

        return self.kriging.variance(
            block_points(self.grid), map(whitened, self.kriging.whitening_weights())
        ).reshape(self.grid.block_shape)


def _at_centres(grid: Grid, measured: Measurements, merge: bool) -> Measurements:
    """Those in one cell are merged, unless finer scales than the cells' can tell them apart."""
    if not (held := inside(grid, measured.points)).all():
        raise InputError(
            f"the measurement at {measured.points[held.argmin()].tolist()} lies outside the grid, where a "
            f"periodic or operator-scaling field has no values. {nearness.extents(grid, measured.points)}"
        )
    cells = np.minimum(np.floor(grid.to_cells(measured.points)), np.array(grid.cells) - 1)[:, ::-1]
    moves = np.abs(cell_coordinates(grid, measured.points) - cells).max(axis=1)
    merged = measured._replace(points=centres_of(grid, cells))
    merged = merged.merged()[0] if merge else merged
    if moved := np.count_nonzero(moves):
        warnings.warn(
            f"a periodic or operator-scaling field exists only at cell centres: {moved} measurements were "
            f"moved to theirs, by up to {moves.max():.2g} cells, and {len(cells) - len(merged.values)} were "
            "merged with another in the same cell",
            AccuracyWarning,
            stacklevel=2,
        )
    return merged
