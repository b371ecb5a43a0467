"""The Fourier method: a Riemann sum over evenly spaced wave vectors."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import AccuracyWarning, InputError
from hpcfield.fields.accuracy import VARIOGRAM_LIMIT, lag_grid, relative_error, trial_lags
from hpcfield.fields.base import StrategyName
from hpcfield.fields.covariance_table import combinations
from hpcfield.fields.pointwise.base import Term, pin_of
from hpcfield.fields.pointwise.mode_sum import ModeGenerator, ModeSum
from hpcfield.fields.pointwise.octaves import Octaves
from hpcfield.fields.transforms.direct_sum import Waves, add_at_points
from hpcfield.grid import Grid
from hpcfield.models.base import CovarianceModel
from hpcfield.models.resolved import Resolved
from hpcfield.random import Stream

_SILENT_ERROR = 0.05
_REMEDY = "give it more modes, or use Hybrid"
_Lattice = tuple[np.ndarray, np.ndarray]  # (n, dim) wave vectors, and the volume that each stands for


@dataclass(frozen=True)
class Fourier(ModeGenerator):
    """Fields as sums of evenly spaced waves: the baseline method of Hesse et al. (2014).

    Y = mean + Σ √(2 S(k) Δk) (Z cos k·x + Z′ sin k·x), where S is the spectral density, and Z and Z′ are
    standard normal numbers. The k are the midpoints of equal cells that fill half of a box of wave vectors.
    The variance outside the box is lost, and the field repeats with its sign changed every 2π/Δk.

    An `AccuracyWarning` is given if the covariance is off by more than 5 % of the variance, or the variogram
    on a grid by more than 10 % of its value. Most rough models reach that; `Hybrid` draws them exactly.
    For a model without a variance, `covariance_error` is the variogram's error over its largest value.

    Parameters
    ----------
    model : CovarianceModel
        A model whose spectrum is known, or a sum of such models.
    modes : int, default 16384
        The most waves, up to 2²⁴. The parts of a sum share them evenly.
    max_wave_number : float, optional
        Half the side of the box, in radians per unit length, in the frame where the model is isotropic. By
        default it follows from the integral scale and ``modes``, and is π for a `PowerLaw`.
    period : float or sequence of float, optional
        One length, or one for each axis (x, y, z), in place of ``max_wave_number``. The k are then the
        multiples of 2π/period, and the field is periodic.

    Examples
    --------
    >>> grid = hf.Grid((32, 32))
    >>> generator = hf.Fourier(hf.Gaussian(dim=2, scale=3.0), modes=500, period=grid.lengths)
    >>> generator.variogram_error(grid) < 1e-6
    True
    """

    max_wave_number: float | None = field(default=None, kw_only=True)
    period: float | Sequence[float] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        dim = self.model.dim
        checks.integer("modes", self.modes, len(self._parts) * 2 ** (dim - 1))
        if self.max_wave_number is not None:
            checks.settle(self, max_wave_number=checks.positive("max_wave_number", self.max_wave_number))
        if self.period is not None:
            if self.max_wave_number is not None:
                raise InputError("give period or max_wave_number, not both: with modes, each sets the other")
            checks.settle(self, period=checks.per_axis("period", self.period, dim, checks.positive))
        if 0 < self.model.variance < math.inf and abs(self._held_share - 1) > _SILENT_ERROR:
            message = f"Fourier's waves hold {self._held_share:.1%} of the model's variance; {_REMEDY}"
            warnings.warn(message, AccuracyWarning, stacklevel=3)

    @classmethod
    def refusal(cls, model: Any) -> str | None:
        if reason := super().refusal(model):
            return reason
        return "it has no subgrid filter" if any(isinstance(p, Resolved) for p in model.parts) else None

    @classmethod
    def warm_up_cases(cls) -> list[dict[str, Any]]:
        return [{"method": "fourier", "model": "exponential", "scale": 2.0, "nugget": 0.1}]

    def conditioning_strategy(self) -> StrategyName:
        if self.period is not None:
            message = "conditioning breaks the period of Fourier; CirculantEmbedding keeps it"
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return "points"

    @functools.cached_property
    def _spectra(self) -> list[Waves]:
        """Each summand's covariance as a sum of cosines: the amplitudes are the variances of the waves."""
        spectra = []
        for part, count in zip(self._parts, self._counts, strict=True):
            if self.period is None:
                vectors, volumes = _midpoints(part, count, self.max_wave_number)
            else:
                vectors, volumes = _harmonics(part, count, np.array(self.period))
            frequencies = np.divide(vectors.T, 2 * math.pi, order="C")
            spectra.append(Waves(frequencies, part.spectrum(vectors) * volumes, np.zeros(len(vectors))))
        return spectra

    def _draw_part(self, index: int, stream: Stream) -> Term:
        frequencies, variances, _ = self._spectra[index]
        return ModeSum.draw(stream, frequencies, variances, pin_of(self._parts[index]))

    def covariance_error(self, grid: Grid) -> float:
        return self._kept.get(grid, self.model.dim, self._measure_errors)[0]

    def variogram_error(self, grid: Grid) -> float:
        return self._kept.get(grid, self.model.dim, self._measure_errors)[1]

    def _complaint(self, grid: Grid) -> str | None:
        covariance, variogram = self._kept.get(grid, self.model.dim, self._measure_errors)
        if covariance <= _SILENT_ERROR and variogram <= VARIOGRAM_LIMIT:
            return None
        return (
            f"Fourier's covariance on this grid is off by {covariance:.1%} of the variance, and its "
            f"variogram by up to {variogram:.0%} of its value; {_REMEDY}"
        )

    @property
    def _held_share(self) -> float:
        return (self._nugget + sum(waves.amplitudes.sum() for waves in self._spectra)) / self.model.variance

    def _measure_errors(self, grid: Grid) -> tuple[float, float]:
        """Those of the covariance and of the variogram, up to half the period if there is one."""
        grid = lag_grid(grid)
        longest = np.array(grid.cells) - 1
        if self.period is not None:
            longest = np.minimum(longest, np.floor(np.divide(self.period, grid.spacing) / 2))
        lags = trial_lags(self.model, grid, longest) * grid.spacing
        variogram, lost = self.model.variogram(lags), np.zeros(len(lags))
        for part, waves in zip(self._parts, self._spectra, strict=True):
            add_at_points(waves, True, np.ascontiguousarray(lags.T), lost)  # minus the waves' variogram
            lost += part.variogram(lags)
        if 0 < self.model.variance < math.inf:
            covariance = np.abs(lost / self.model.variance + self._held_share - 1).max()
        else:
            covariance = np.abs(lost).max() / (variogram.max() or 1.0)
        return float(covariance), relative_error(lost, variogram)


def _midpoints(model: CovarianceModel, modes: int, limit: float | None) -> _Lattice:
    half = int((2 * modes + 0.5) ** (1 / model.dim) / 2)
    step = (limit or _default_limit(model, half)) / half
    across = (np.arange(-half, half) + 0.5) * step
    vectors = combinations([across[half:]] + [across] * (model.dim - 1)) @ model.stretch
    return vectors, np.full(len(vectors), 2 * step**model.dim / math.prod(model.anisotropy))


def _default_limit(model: CovarianceModel, half: int) -> float:
    """More cells to a half axis serve equally to reach shorter waves and to delay the repetition."""
    if pin_of(model) is not None:
        return math.pi
    scale = model.integral_scale() * float(np.linalg.norm(model.stretch[:, 0]))
    limit = 2 * math.pi * half / (scale * max(8.0, 3 * math.sqrt(half)))
    return min(limit, 2.0 ** Octaves.of(model).top) if model.radial else limit


def _harmonics(model: CovarianceModel, modes: int, period: np.ndarray) -> _Lattice:
    """Half of the largest box of harmonics that `modes` can fill, shaped like the model's spectrum."""
    shape = period * np.linalg.norm(model.stretch, axis=0)
    shape, low, high = shape / shape.max(), 0.0, float(modes)
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if np.prod(2 * np.floor(middle * shape) + 1) < 2 * modes else (low, middle)
    orders = combinations([np.arange(-most, most + 1) for most in np.floor(low * shape)])
    orders = orders[len(orders) // 2 + (pin_of(model) is not None) :]  # a pinned field has no constant term
    return orders * (2 * math.pi / period), np.where(orders.any(axis=1), 2, 1) * np.prod(2 * math.pi / period)
