"""Σ weight_p C(x − x_p) over scattered points x_p, at other points or at every cell of a grid.

On a large grid this is a precorrected FFT (Phillips and White 1997): the weights are spread onto nearby
cells and convolved with the covariance. That interpolation fails round the covariance's cusp, so a patch
round each point restores the exact values. Cells are indexed [z, y, x].
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from hpcfield.fields.centres import block_points
from hpcfield.fields.conditioning.kriging import Kriging, row_chunks, variograms
from hpcfield.fields.conditioning.patches import Patches
from hpcfield.fields.covariance_table import (
    Reach,
    Torus,
    cell_coordinates,
    centres_of,
    combinations,
    lag_window,
    locate,
    on_mesh,
)
from hpcfield.fields.transforms.convolution import Convolution
from hpcfield.fields.transforms.distributed_fft import Transform, fast_length, line_partition, peak_bytes
from hpcfield.grid import Grid
from hpcfield.jit.arrays import allocate
from hpcfield.models.base import CovarianceModel
from hpcfield.models.exponential import Exponential
from hpcfield.parallel.decomposition.partition import box_shape
from hpcfield.random import Stream

_STENCIL = np.arange(-2, 4)  # cells that share a weight, counted from the one at or below the point
_PROBES = np.array([[0.5, 0.5, 0.5], [0.2, 0.7, 0.35]])  # places between cells at which errors are sought
_NEGLIGIBLE = 1e-7  # of the variance
_DIRECT_PAIRS = 2**22  # of a cell and a point, up to which the whole matrix is the faster way
_STORED_PAIRS = 2**25  # up to which it may be stored at all
_NEAR_PAIRS = 2**23
_WINDOW = 2**20

#: The share of each stencil cell along an axis, for points some fractions of a cell above the third.
Interpolation = Callable[[int, np.ndarray], np.ndarray]


def sum_at(
    model: CovarianceModel, sill: float, points: np.ndarray, weights: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    out = np.empty(len(targets))
    for rows in row_chunks(len(targets), len(points)):
        out[rows] = (sill - variograms(model, targets[rows], points)) @ weights
    return out


class _DirectSum:
    """Term by term; from a stored matrix if that is small."""

    def __init__(self, model: CovarianceModel, sill: float, points: np.ndarray, grid: Grid) -> None:
        self._shape, self._targets = grid.block_shape, block_points(grid)
        self._sum = functools.partial(sum_at, model, sill, points, targets=self._targets)
        if grid.size * len(points) <= _STORED_PAIRS:
            with grid.comm.agree_on_errors():
                matrix = variograms(model, self._targets, points)
            self._sum = functools.partial(np.dot, np.subtract(sill, matrix, out=matrix))

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        return self._sum(weights).reshape(self._shape)


def _lagrange(axis: int, fractions: np.ndarray) -> np.ndarray:
    others = [np.delete(_STENCIL, i) for i in range(len(_STENCIL))]
    factors = (
        ((fractions[:, None] - rest) / (node - rest)) for node, rest in zip(_STENCIL, others, strict=True)
    )
    return np.stack([factor.prod(axis=1) for factor in factors], axis=-1)


def _reachable(grid: Grid, places: np.ndarray) -> np.ndarray:
    """Points that the convolution can hold without more than doubling any axis."""
    margin = np.array(grid.shape) / 2 + 8
    return ((places > -margin) & (places < grid.shape + margin)).all(axis=1)


def _layout(
    model: CovarianceModel, grid: Grid, below: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The first cell and the shape of the box that takes the spread weights, and the periods."""
    first, last = below.min(axis=0) + _STENCIL[0], below.max(axis=0) + _STENCIL[-1]
    longest = np.maximum(last, np.array(grid.shape) - 1 - first)
    padding = longest
    if math.isfinite(model.variance):
        reach = Reach(model, Grid(longest[::-1].tolist(), grid.spacing))
        padding = np.minimum(longest, [reach.cells(axis, _NEGLIGIBLE) for axis in range(grid.dim)])
    both = np.maximum(last + 1, grid.shape) - np.minimum(first, 0)
    return first, last + 1 - first, [fast_length(int(n)) for n in np.maximum(longest + padding + 1, both)]


class _FastSum:
    def __init__(self, model: CovarianceModel, sill: float, points: np.ndarray, grid: Grid) -> None:
        self._model, self._sill, self._grid = model, sill, grid
        places = cell_coordinates(grid, points)
        below = np.floor(places).astype(np.int64)
        first, shape, periods = _layout(model, grid, below)
        corner = np.maximum(-first, 0)
        window = line_partition(shape.tolist(), grid.comm.size)
        source = Transform(grid.comm, periods, window, (corner + first).tolist())
        target = Transform(grid.comm, periods, grid.partition, corner.tolist())
        self._stencil = combinations([_STENCIL] * grid.dim)
        torus = Torus(model, grid, periods)
        with grid.comm.agree_on_errors():
            longest = np.maximum(first + shape, grid.shape - first).tolist()
            interpolate, lags = self._plan(longest, max(2**10, _NEAR_PAIRS // len(points)))
            shares = np.ones((len(points), 1))
            for axis, fractions in enumerate((places - below).T):
                shares = (shares[:, :, None] * interpolate(axis, fractions)[:, None]).reshape(len(points), -1)
            self._box = window.box(grid.comm.rank)
            self._spread = Patches(self._box, below - first, self._stencil)
            self._spread.fill(slice(None), shares[self._spread.touching])
            self._near = self._correction(points, below, shares, lags)
            table = torus.variogram()
        gain = torus.spectrum(table, sill)
        self._convolve: Callable[[np.ndarray], np.ndarray] = functools.partial(
            target.filter, source, gain=gain
        )
        if grid.comm.size == 1 and grid.dim > 1:
            self._convolve = Convolution(source, target, gain)

    def _covariance(self, lags: np.ndarray) -> np.ndarray:
        return self._sill - self._model.variogram(lags)

    def _on_lags(self, axes: list[np.ndarray]) -> np.ndarray:
        return on_mesh(self._covariance, [a * h for a, h in zip(axes, self._grid.spacing[::-1], strict=True)])

    def _kriged(self, axis: int, fractions: np.ndarray) -> np.ndarray:
        """Kriging along the axis, which is exact for a separable exponential, cusps and all."""
        step = np.diag(self._grid.spacing)[-1 - axis]
        lags = np.subtract.outer(np.concatenate([_STENCIL, fractions]), _STENCIL)
        rows = self._covariance(np.outer(lags, step)).reshape(lags.shape)
        shares = rows[len(_STENCIL) :] @ np.linalg.pinv(rows[: len(_STENCIL)], rcond=1e-10)
        return np.where(fractions[:, None] == 0, _STENCIL == 0, shares)

    def _plan(self, longest: list[int], count: int) -> tuple[Interpolation, np.ndarray]:
        """The interpolation that leaves the least error, and up to `count` lags at which it is worst."""
        window = lag_window(self._model, self._grid, longest, _WINDOW)
        table = self._on_lags(
            [np.arange(lags[0] - _STENCIL[-1], lags[-1] - _STENCIL[0] + 1) for lags in window]
        )
        errors = {method: np.zeros([len(lags) for lags in window]) for method in (_lagrange, self._kriged)}
        for probe in _PROBES[:, : len(window)]:
            exact = self._on_lags([lags - offset for lags, offset in zip(window, probe, strict=True)])
            for method, worst in errors.items():
                estimate = table
                for axis, offset in enumerate(probe):
                    runs = np.lib.stride_tricks.sliding_window_view(estimate, len(_STENCIL), axis)
                    estimate = np.einsum("...s,s", runs, method(axis, offset[None])[0, ::-1])
                np.maximum(worst, np.abs(estimate - exact), out=worst)
        level = _NEGLIGIBLE / 10 * np.ptp(table)
        ranked = {method: np.sort(worst, axis=None)[::-1] for method, worst in errors.items()}
        missed = {method: np.square(ranked[method][count:]).sum() + level**2 for method in ranked}
        # A separable model has cusps along whole axes, so errors that reach the window's rim go on beyond it.
        cut = [axis for axis, lags in enumerate(window) if lags[-1] < longest[axis]]
        for method, worst in errors.items():
            rim = max((worst.take([0, -1], axis).max() for axis in cut), default=0.0)
            missed[method] += rim**2 * (rim > level and not all(part.radial for part in self._model.parts))
        best = min(ranked, key=lambda method: (missed[method], method is not _lagrange))
        level = max(level, ranked[best][count:].max(initial=0.0))
        return best, np.argwhere(errors[best] > level) + [lags[0] for lags in window]

    def _correction(
        self, points: np.ndarray, below: np.ndarray, shares: np.ndarray, lags: np.ndarray
    ) -> Patches:
        """The exact covariance less the interpolated one, at these lags from each point, in this block."""
        grid = self._grid
        lattice = self._sill - variograms(
            self._model, *(a[:, ::-1] * grid.spacing for a in (lags, self._stencil))
        )
        near = Patches(grid.block, below, lags)
        for chunk in row_chunks(len(near.touching), len(lags), 2**18):
            rows = near.touching[chunk]
            exact = self._covariance(centres_of(grid, below[rows, None] + lags) - points[rows, None])
            near.fill(chunk, exact - shares[rows] @ lattice.T)
        return near

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        spread = self._spread.add(weights, allocate(box_shape(self._box), fill=0.0))
        return self._near.add(weights, self._convolve(spread))


def warm_up(dim: int) -> None:
    """Call the kernels of the fast sum, which no small study reaches."""
    _FastSum(Exponential(dim=dim, scale=1.0), 1.0, np.ones((1, dim)), Grid([2] * dim))(np.ones(1))


class GridSum:
    """The sum at this rank's cells, by the fastest way. All the grid's ranks build and call it.

    `error` is the largest that a sample of cells shows, in standard deviations of the field.
    """

    def __init__(self, model: CovarianceModel, kriging: Kriging, grid: Grid) -> None:
        points = kriging.measured.points
        fast = self._fast_points(grid, points)
        kinds: list[tuple[type, np.ndarray]] = [(_FastSum, fast), (_DirectSum, ~fast)]
        self._parts = [
            (kind(model, kriging.sill, points[rows], grid), rows) for kind, rows in kinds if rows.any()
        ]
        self.error = self._measured_error(model, kriging, grid) if fast.any() else 0.0
        if self.error > 1e-4 and grid.size * len(points) <= _STORED_PAIRS:
            self._parts = [(_DirectSum(model, kriging.sill, points, grid), np.ones(len(points), bool))]
            self.error = 0.0

    @staticmethod
    def _fast_points(grid: Grid, points: np.ndarray) -> np.ndarray:
        if not grid.has_equal_cells:
            return np.zeros(len(points), bool)
        return _reachable(grid, cell_coordinates(grid, points)) & (grid.size * len(points) > _DIRECT_PAIRS)

    @classmethod
    def memory(cls, model: CovarianceModel, points: np.ndarray, grid: Grid) -> int:
        fast, block = cls._fast_points(grid, points), math.prod(grid.block_shape)
        pairs = block * len(points) * (grid.size * len(points) <= _STORED_PAIRS)
        total = 8 * pairs + 24 * grid.dim * block * (not fast.all())
        if fast.any():
            periods = _layout(model, grid, np.floor(cell_coordinates(grid, points[fast])).astype(np.int64))[2]
            total += peak_bytes(grid.comm, periods) + 32 * max(_NEAR_PAIRS, 2**10 * len(points))
        return total

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        return functools.reduce(np.add, (part(weights[rows]) for part, rows in self._parts))

    def _measured_error(self, model: CovarianceModel, kriging: Kriging, grid: Grid) -> float:
        """At cells anywhere, and at others from 1 to 64 cells away from a point, where errors are largest."""
        points, count = kriging.measured.points, 512
        anywhere, turn, size = Stream(0, 0, "cells").uniform(3 * count * grid.dim).reshape(3, count, grid.dim)
        near = cell_coordinates(grid, points)[np.arange(count) % len(points)] + (2 * turn - 1) * 64**size
        cells = np.vstack([anywhere * grid.shape, near]).clip(0, np.array(grid.shape) - 1).astype(np.int64)
        held, flat = locate(grid.block, cells)
        weights = kriging.typical_weights() + kriging.weights
        with grid.comm.agree_on_errors():
            exact = sum_at(model, kriging.sill, points, weights, centres_of(grid, cells[held]))
        error = np.abs(self(weights).ravel()[flat] - exact).max(initial=0.0)
        return float(grid.comm.max(error)) / kriging.deviation
