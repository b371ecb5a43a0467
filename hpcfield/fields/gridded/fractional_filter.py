"""Operator-scaling fields by filtering noise (Benson et al. 2006). Internals are in array order."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks, labels
from hpcfield.errors import AccuracyWarning, InputError
from hpcfield.fields.base import StrategyName
from hpcfield.fields.covariance_table import locate
from hpcfield.fields.gridded import filter_spectrum
from hpcfield.fields.gridded.base import GriddedGenerator, PeriodicGaussian, normal_pairs
from hpcfield.fields.gridded.filter_spectrum import RidgeWaves
from hpcfield.fields.transforms.direct_sum import Waves, add_on_block
from hpcfield.fields.transforms.distributed_fft import Transform, fast_length, peak_bytes
from hpcfield.grid import Grid
from hpcfield.models.operator_scaling import OperatorScaling
from hpcfield.random import Stream

NoiseFunction = Callable[[Grid, np.ndarray], ArrayLike]

_SHORTEST_PERIOD = 8
_HURST_TOLERANCE = 0.05
_LAGS = np.array([4, 8, 16, 32, 64])

#: Numbers of unit variance from complex normal ones. |z|²/2 is exponential, and independent of the sign.
_NOISES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "gaussian": np.real,
    "laplace": lambda z: np.copysign((z.real**2 + z.imag**2) / math.sqrt(8), z.real),
}


@dataclass(frozen=True, eq=False)
class _GivenNoise:
    """An array over the whole period. A memory-mapped one is read only in this rank's block."""

    values: Any

    def __call__(self, grid: Grid, white: np.ndarray) -> Any:
        values = labels.oriented("noise", self.values, grid, whole=True)
        if isinstance(values, list | tuple) or hasattr(values, "iloc"):
            values = checks.real_array("noise", values)
        if values.shape != grid.shape:
            raise InputError(f"noise must cover the period, of shape {grid.shape}, not {values.shape}")
        return checks.real_array("noise", values[grid.block])


@dataclass(frozen=True)
class FractionalFilter(GriddedGenerator):
    """Operator-scaling fields on a grid, made by filtering noise with an FFT (Benson et al. 2006).

    The noise lies on a larger, periodic grid, and the field is cut from its centre. The field exists only at
    the cell centres. With no variance to compare with, `covariance_error` and `variogram_error` are the same:
    the largest relative departure of the variogram from its power laws, at the lags of `expected_hurst`.

    Parameters
    ----------
    model : OperatorScaling
        The filter.
    noise : {"gaussian", "laplace"}, array_like or callable, default "gaussian"
        Built-in noise of unit variance; or an array over ``noise_grid(grid)``; or a function
        ``noise(noise_grid, white)`` that returns this rank's block of the noise. ``white`` is a block of
        standard normal numbers that depend on the seed and the realization alone.
    period_factor : float or sequence of float, default 2.0
        The period is at least this many times as long as the grid. One number from 1 to 1000, or one for
        each axis (x, y, z).
    periodic : bool or sequence of bool, default False
        The axes along which the period is the grid itself. Each needs at least 8 cells.
    rescale : {"realization", "ensemble"}, default "realization"
        How the model's ``variance`` is met. "realization" gives every field exactly that variance, and the
        model's mean, over the grid, as the paper does. "ensemble" applies one factor to all fields, so that
        they stay Gaussian.

    Examples
    --------
    >>> model = hf.OperatorScaling(dim=2, hurst=(0.7, 0.4), variance=2.25)
    >>> log_k = hf.FractionalFilter(model).draw(seed=1).on(hf.Grid((32, 16)))
    >>> round(float(log_k.var()), 6)
    2.25
    """

    _: KW_ONLY
    noise: str | NoiseFunction | ArrayLike = "gaussian"
    period_factor: float | Sequence[float] = 2.0
    periodic: bool | Sequence[bool] = False
    rescale: str = "realization"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_scalar(self.noise):
            checks.settle(self, noise=_GivenNoise(self.noise))
        elif not callable(self.noise):
            checks.choice("noise", self.noise, _NOISES)
        factors = checks.per_axis("period_factor", self.period_factor, self.model.dim, checks.finite)
        if min(factors) < 1 or max(factors) > 1000:
            raise InputError(f"period_factor must lie from 1 to 1000, not {self.period_factor!r}")
        checks.settle(
            self,
            period_factor=factors,
            periodic=checks.per_axis("periodic", self.periodic, self.model.dim, checks.flag),
            rescale=checks.choice("rescale", self.rescale, ("realization", "ensemble")),
        )

    @classmethod
    def refusal(cls, model: Any) -> str | None:
        return None if isinstance(model, OperatorScaling) else "it draws operator-scaling models only"

    @classmethod
    def warm_up_cases(cls) -> list[dict[str, Any]]:
        field = {"method": "fractional_filter", "model": "operator_scaling", "hurst": 0.5}
        return [field | {"variance": 1.0, "rescale": "ensemble"}]

    def conditioning_strategy(self) -> StrategyName:
        if self.noise != "gaussian":
            raise InputError("kriging cannot condition FractionalFilter: its noise is not Gaussian")
        if self.model.variance is not None and self.rescale == "realization":
            raise InputError(
                "kriging cannot condition FractionalFilter: scaling each realization makes it non-Gaussian; "
                'set rescale to "ensemble"'
            )
        return "cells"

    def noise_grid(self, grid: Grid) -> Grid:
        """Find the periodic grid that carries the noise.

        Parameters
        ----------
        grid : Grid
            The grid on which fields are wanted.

        Returns
        -------
        Grid
            The whole period, on the ranks and in the coordinates of ``grid``.
        """
        grid = self._checked(grid)
        cells, factors = [], np.ravel(self.period_factor)
        for count, factor, wraps in zip(grid.cells, factors, np.ravel(self.periodic), strict=True):
            if wraps and count < _SHORTEST_PERIOD:
                raise InputError(f"a periodic axis needs at least {_SHORTEST_PERIOD} cells, not {count}")
            cells.append(count if wraps else fast_length(max(_SHORTEST_PERIOD, math.ceil(factor * count))))
        origin = np.array(grid.origin) - (np.array(cells) - grid.cells) // 2 * np.array(grid.spacing)
        return Grid(cells, grid.spacing, origin.tolist(), grid.comm)

    def expected_hurst(self, grid: Grid) -> np.ndarray:
        """Find the Hurst exponents that the ensemble shows on a grid.

        Each is half the slope of the variogram on logarithmic axes, over lags from 4 cells to 64, or to an
        eighth of the grid. Drawing warns if one is more than 0.05 from the model's.

        Parameters
        ----------
        grid : Grid
            The grid on which fields are wanted. All its ranks must call this.

        Returns
        -------
        numpy.ndarray, shape (dim,)
            One exponent for each principal direction; NaN where the grid is under 64 cells long.
        """
        return self.lattice(grid).slopes.copy()

    def covariance_error(self, grid: Grid) -> float:
        return self.lattice(grid).error

    def variogram_error(self, grid: Grid) -> float:
        return self.lattice(grid).error

    def memory(self, grid: Grid) -> int:
        peak = peak_bytes(grid.comm, self.noise_grid(grid).shape)
        return peak * (2 if self.noise == "gaussian" else 3) // 2 + 2 * super().memory(grid)

    def lattice(self, grid: Grid) -> GridFilter:
        return self._kept.get(self._checked(grid), self.model.dim, lambda grid: GridFilter(self, grid))

    prepared = lattice

    def _compute(self, grid: Grid, stream: Stream) -> np.ndarray:
        prepared, model = self.lattice(grid), self.model
        if model.hurst and (np.abs(prepared.slopes - model.hurst) > _HURST_TOLERANCE).any():
            warnings.warn(
                f"on this grid the variogram shows Hurst exponents {prepared.slopes.round(2).tolist()} in "
                f"place of {list(model.hurst)}. Raise period_factor, turn the principal directions onto the "
                "grid's axes, or choose weights that make the variograms at a few cells more alike",
                AccuracyWarning,
                stacklevel=4,
            )
        if self.noise == "gaussian":
            values = prepared.gaussian(stream)
        else:
            values = prepared.filtered(self._noise_block(prepared.noise_grid, stream))
        if model.variance is not None and self.rescale == "realization":
            values -= grid.comm.sum(values.sum()) / grid.size
            values *= _factor(model.variance, grid.comm.sum(np.square(values).sum()) / grid.size)
        values += model.mean
        return values

    def _noise_block(self, grid: Grid, stream: Stream) -> np.ndarray:
        if not callable(self.noise):
            return normal_pairs(stream, grid, _NOISES[str(self.noise)])
        with grid.comm.agree_on_errors():
            given = self.noise(grid, normal_pairs(stream, grid, np.real))
            block = checks.real_array("noise", labels.oriented("noise", given, grid))
            if block.shape != grid.block_shape:
                raise InputError(
                    f"noise must return this rank's block, {grid.block_shape}, not {block.shape}"
                )
            if not (finite := np.isfinite(block)).all():
                raise InputError(f"noise is not finite in {grid.describe_cell(np.argwhere(~finite)[0])}")
        return block


def _factor(wanted: float, found: float) -> float:
    if wanted and not found > 0:
        raise InputError("a field that is the same in every cell cannot be scaled to a variance")
    return math.sqrt(wanted / found) if wanted else 0.0


class GridFilter(PeriodicGaussian):
    """A model's filter on one grid: a periodic part, and the few waves that leave its lattice."""

    def __init__(self, generator: FractionalFilter, grid: Grid) -> None:
        model = generator.model
        self._model, self._grid = model, grid
        self.noise_grid = generator.noise_grid(grid)
        self._spacing = grid.spacing[::-1]
        corner = ((np.array(self.noise_grid.shape) - grid.shape) // 2).tolist()
        self.transform = Transform(grid.comm, self.noise_grid.shape, grid.partition, corner)
        self._source = Transform(grid.comm, self.noise_grid.shape, self.noise_grid.partition)
        axes = zip(grid.block, corner, self._spacing, strict=True)
        self._axes = [(np.arange(part.start, part.stop) + first) * step for part, first, step in axes]
        variances = self._variances(wraps=bool(np.any(generator.periodic)))
        self.slopes, self.error = self._scaling(variances)
        if model.variance is not None and generator.rescale == "ensemble":
            factor = _factor(model.variance, self._spatial_variance(variances)) ** 2
            variances *= factor
            self.ridges.variances[:] *= factor
        super().__init__(self.transform, variances)

    def _variances(self, wraps: bool) -> np.ndarray:
        arguments = self._model, self.transform, self._spacing
        self.ridges = RidgeWaves.none(self._grid.dim)
        if self._model.hurst is None:
            variances = filter_spectrum.sampled(*arguments)
        elif filter_spectrum.is_aligned(self._model):
            variances = filter_spectrum.integrated(*arguments)
        else:
            variances = filter_spectrum.oblique(*arguments)
            self.ridges = self.ridges if wraps else RidgeWaves.find(*arguments)
        gone = np.vstack([np.zeros(self._grid.dim, np.int64), self.ridges.numbers, -self.ridges.numbers])
        variances.flat[self._locate(gone)[1]] = 0.0
        if self._grid.comm.any(not np.isfinite(variances).all()):
            raise InputError("the filter overflows: give lengths in units nearer the size of a cell")
        return variances

    def _locate(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of some waves this rank holds, and where in its flattened block."""
        return locate(self.transform.waves, numbers % self.transform.periods)

    def _weighted_total(
        self, variances: np.ndarray, factor: Callable[[int, np.ndarray], np.ndarray]
    ) -> float:
        """Σ variance · Re Π factor(axis, k) over all waves, with axes counted from x."""
        total, ridges = variances * self.transform.multiplicity(), self.ridges.variances
        for axis, k in enumerate(filter_spectrum.wave_components(self.transform, self._spacing)):
            along = factor(axis, k.ravel())
            total = total @ along.real + 1j * (total @ along.imag)
            ridges = ridges * factor(axis, self.ridges.vectors[:, axis])
        return self._grid.comm.sum(float(total.real)) + float(ridges.sum().real)

    def _covariance(self, variances: np.ndarray, lag: np.ndarray) -> float:
        return self._weighted_total(variances, lambda axis, k: np.exp(1j * k * lag[axis]))

    def _spatial_variance(self, variances: np.ndarray) -> float:
        """The expected variance about the grid's own mean."""

        def kept_by_mean(axis: int, k: np.ndarray) -> np.ndarray:
            cycles = k * self._grid.spacing[axis] / (2 * np.pi)
            return (np.sinc(self._grid.cells[axis] * cycles) / np.sinc(cycles)) ** 2

        return self._covariance(variances, np.zeros(3)) - self._weighted_total(variances, kept_by_mean)

    def _scaling(self, variances: np.ndarray) -> tuple[np.ndarray, float]:
        """Half slopes of the variogram, and its largest departure from the prescribed power laws."""
        sill, error = self._covariance(variances, np.zeros(3)), 0.0
        slopes = np.full(self._grid.dim, np.nan)
        for i, direction in enumerate(self._model.principal):
            cells = np.abs(direction) / self._grid.spacing
            lags = _LAGS[8 * _LAGS * (cells / self._grid.cells).max() <= 1.001 * cells.max()] / cells.max()
            variogram = np.array([sill - self._covariance(variances, lag * direction) for lag in lags])
            if len(lags) > 1:
                logs = np.log(np.maximum(variogram, 1e-15 * sill))
                slopes[i] = np.polyfit(np.log(lags), logs, 1)[0] / 2
                if self._model.hurst:
                    error = max(error, math.tanh(np.ptp(logs - 2 * self._model.hurst[i] * np.log(lags)) / 2))
        return slopes, error

    def add_ridges(self, weights: np.ndarray, out: np.ndarray) -> np.ndarray:
        if len(weights) and out.size:
            frequencies = np.ascontiguousarray(self.ridges.vectors.T) / (2 * np.pi)
            sizes = np.sqrt(self.ridges.variances) * np.abs(weights)
            waves = Waves(frequencies, sizes, np.angle(weights) / (2 * np.pi))
            add_on_block(waves, False, self._axes[::-1], out)
        return out

    def ridge_values(self, cells: np.ndarray) -> np.ndarray:
        positions = ((cells + self.transform.corner) * self._spacing)[:, ::-1]
        return np.sqrt(self.ridges.variances) * np.exp(1j * positions @ self.ridges.vectors.T)

    def gaussian(self, stream: Stream) -> np.ndarray:
        """A field from noise drawn in Fourier space, where the filter's phase would change nothing."""
        weights = stream.child("ridges").normal(2 * len(self.ridges.variances)).view(complex)
        return self.add_ridges(weights, self.draw(stream, 0.0))

    def _phase(self, components: Sequence[np.ndarray]) -> np.ndarray | float:
        """exp(−iA arg ψ), faded out at the grid's highest waves, where a jump would make the kernel ring."""
        if not np.iscomplexobj(symbol := self._model.symbol(components)):
            return 1.0
        angles = -self._model.order * np.angle(symbol)
        for k, step in zip(components, self._grid.spacing, strict=True):
            angles *= 1 - (k * step / np.pi) ** 2
        return np.exp(1j * angles)

    @cached_property
    def _gain(self) -> np.ndarray:
        phase = self._phase(filter_spectrum.wave_components(self.transform, self._spacing))
        gain = self.transform.empty_spectrum(np.result_type(phase).type)
        return np.multiply(phase, np.sqrt(self.variances() / self.noise_grid.size), out=gain)

    def filtered(self, noise: np.ndarray) -> np.ndarray:
        """A field from a block of noise. A ridge wave is driven by the lattice wave that it replaces."""
        if not len(self.ridges.variances):
            return self.transform.filter(self._source, noise, self._gain)
        spectrum, weights = self._source.forward(noise), np.zeros(len(self.ridges.variances), complex)
        held, places = self._locate(self.ridges.numbers)
        weights[held] = spectrum.flat[places] * math.sqrt(2 / self.noise_grid.size)
        weights = self._grid.comm.sum(weights) * self._phase(list(self.ridges.vectors.T))
        spectrum *= self._gain
        return self.add_ridges(weights, self.transform.inverse(spectrum))
