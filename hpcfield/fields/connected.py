"""Fields whose high or low values form channels (Zinn and Harvey 2003).

The values near the mean of a Gaussian field form a connected web. Taking the distance from the mean, and
mapping that back to a normal distribution, turns the web into the lowest values. A change of sign makes it
the highest.
"""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.fields.base import Field, Generator, StrategyName
from hpcfield.fields.trend import Trended
from hpcfield.grid import Grid
from hpcfield.models.base import CovarianceModel
from hpcfield.parallel.threads import parallel_for
from hpcfield.random import Stream

SIGNS = {"connected": -1.0, "disconnected": 1.0}
_TERMS = 600  # of the Hermite series
_SCALE_TOLERANCE = 0.02  # between the axes


@dataclass(frozen=True, init=False)
class Transformed(Generator):
    """A generator of fields in which the high or the low values are connected (Zinn and Harvey 2003).

    The fields keep the model's normal distribution, mean, variance and integral scale. Their variogram has
    another shape, and is steeper at short lags. `Conditioned` makes them honour measurements.

    Parameters
    ----------
    generator : Generator
        An unconditional generator of a covariance model that has an integral scale.
    transform : {"connected", "disconnected"}
        "connected" puts the high values in channels. "disconnected" puts them in isolated patches.

    Attributes
    ----------
    stretch : float
        The transform shortens the correlation, so the Gaussian field beneath is stretched by this factor.

    Examples
    --------
    >>> smooth = hf.Hybrid(hf.Gaussian(dim=2, mean=-9.0, variance=2.0, scale=8.0), modes=256)
    >>> channels = hf.Transformed(smooth, "connected")
    >>> round(channels.stretch, 2), channels.draw(seed=1).on(hf.Grid((64, 32))).shape
    (1.67, (32, 64))
    """

    generator: Generator
    transform: str
    stretch: float

    def __init__(self, generator: Generator, transform: str) -> None:
        wrapped = isinstance(generator, Trended | Transformed) or hasattr(generator, "kriging_mean")
        if wrapped or hasattr(generator, "conditioned") or not isinstance(generator, Generator):
            raise InputError(f"a transform needs a plain generator, such as Hybrid(model), not {generator!r}")
        checks.settle(self, model=generator.model, generator=generator, stretch=stretch_of(generator.model))
        checks.settle(self, transform=checks.choice("transform", transform, SIGNS))

    def draw_from(self, stream: Stream) -> Field:
        return TransformedField(self, self.generator.draw_from(stream))

    def conditioning_strategy(self) -> StrategyName:
        return self.generator.conditioning_strategy()

    def covariance_error(self, grid: Grid) -> float:
        return self.generator.covariance_error(grid_beneath(self, grid))

    def variogram_error(self, grid: Grid) -> float:
        return self.generator.variogram_error(grid_beneath(self, grid))

    def memory(self, grid: Grid) -> int:
        return max(self.generator.memory(grid_beneath(self, grid)), 2 * super().memory(grid))

    def _apply(self, gaussian: np.ndarray) -> np.ndarray:
        mean, deviation = self.model.mean, math.sqrt(self.model.variance)
        if deviation == 0:
            return gaussian
        given, out = gaussian.ravel(), np.empty(gaussian.size)

        def convert(start: int, stop: int) -> None:
            for first in range(start, stop, 2**14):
                part = slice(first, min(first + 2**14, stop))
                scores = (given[part] - mean) / deviation
                out[part] = mean + SIGNS[self.transform] * deviation * folded(scores)

        parallel_for(convert, out.size, grain=2**14)
        return out.reshape(gaussian.shape)


@dataclass(frozen=True)
class TransformedField(Field):
    owner: Transformed
    gaussian: Field

    def on(self, grid: Grid) -> np.ndarray:
        return self.owner._apply(self.gaussian.on(grid_beneath(self.owner, grid))).reshape(grid.block_shape)

    def at(self, points: ArrayLike) -> np.ndarray:
        places = checks.points("points", points, self.owner.model.dim) / self.owner.stretch
        return self.owner._apply(self.gaussian.at(places))


def shrunk(grid: Grid, stretch: float) -> Grid:
    """The grid on which a field, as it is, has the values of the stretched field on `grid`."""
    axes = range(grid.dim if grid.has_flat_layers else 2)
    spacing = [(grid.steps[axis] or np.diff(grid.edges(axis))) / stretch for axis in axes]
    origin = [grid.origin[axis] / stretch for axis in axes]
    if grid.has_flat_layers:
        return Grid(grid.cells, spacing, origin, grid.comm)
    *bottom, top = grid.surfaces / stretch
    return Grid(grid.cells, spacing, origin, grid.comm, top=top, bottom=bottom)


def folded(score: np.ndarray) -> np.ndarray:
    """The normal score of |score|, with each tail taken from the end that keeps its digits."""
    half = np.clip(np.abs(score), 1e-16, 37.0) / math.sqrt(2)
    share = special.erfc(half)
    return np.where(share < 0.5, -1.0, 1.0) * special.ndtri(np.minimum(share, special.erf(half)))


def unfolded(score: np.ndarray) -> np.ndarray:
    """The inverse of `folded` that is not negative."""
    low, high = math.sqrt(2) * special.erfinv(special.ndtr(score)), -special.ndtri(special.ndtr(-score) / 2)
    return np.where(score < 0, low, np.minimum(high, 37.0))


@functools.cache
def _power_series() -> np.ndarray:
    """The correlation after the transform, as coefficients of the powers of ρ², from Hermite's series."""
    root = (np.arange(6000) + 0.5) * (3.0 / 6000)  # z = root², since the transform is infinite at 0
    z = root**2
    weights = folded(z) * np.exp(-(z**2) / 2) * 4 * root * (3.0 / 6000) / math.sqrt(2 * math.pi)
    last, hermite, terms = np.zeros_like(z), np.ones_like(z), np.zeros(2 * _TERMS)
    for order in range(2 * _TERMS):
        terms[order] = np.sum(weights * hermite) ** 2
        last, hermite = hermite, (z * hermite - math.sqrt(order) * last) / math.sqrt(order + 1)
    return terms[::2]


def transformed_correlation(correlation: np.ndarray) -> np.ndarray:
    """The correlation of the transformed field where the Gaussian one has the given correlation."""
    series, square = _power_series(), np.square(correlation)
    return np.polynomial.polynomial.polyval(square, series) + (1 - series.sum()) * square ** (3 * _TERMS)


def stretch_of(model: Any) -> float:
    """The model's integral scale over that of its transformed field."""
    if not isinstance(model, CovarianceModel) or not math.isfinite(model.variance):
        raise InputError(
            f"a transform needs a covariance model of finite variance, not {type(model).__name__}"
        )
    if model.variance == 0:
        return 1.0
    factors = []
    for direction in np.eye(model.dim):
        if not (scale := model.integral_scale(direction)) > 0:
            raise InputError("a transform needs a model whose integral scale is above 0")
        lags = scale * np.exp(np.arange(-18.0, 12.0, 0.05))
        kept = transformed_correlation(model.covariance(lags[:, None] * direction) / model.variance)
        factors.append(float(f"{scale / (0.05 * np.sum(kept * lags)):.6g}"))  # the same on every machine
    if max(factors) > (1 + _SCALE_TOLERANCE) * min(factors):
        raise InputError(
            "a transform cannot keep the integral scales along all axes, since the parts of this sum differ "
            "in their anisotropy"
        )
    return factors[0]


def grid_beneath(generator: Transformed, grid: Grid) -> Grid:
    """The grid on which the Gaussian field is drawn. The generator keeps it."""
    return generator._kept.get(grid, generator.model.dim, lambda own: shrunk(own, generator.stretch))
