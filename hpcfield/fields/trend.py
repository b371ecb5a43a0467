"""A mean of ln K that changes linearly in space."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.fields.base import Field, Generator, StrategyName
from hpcfield.fields.centres import centres_along
from hpcfield.grid import Grid
from hpcfield.random import Stream


@dataclass(frozen=True, eq=False)
class LinearMean:
    """`constant` + `gradient` · (x − `origin`). Without a gradient it is just the constant."""

    constant: float
    gradient: Any = 0.0
    origin: Any = 0.0

    def at(self, points: np.ndarray) -> np.ndarray:
        return self.constant + ((points - self.origin) * self.gradient).sum(axis=1)

    def add_to(self, block: np.ndarray, grid: Grid) -> np.ndarray:
        """Add the mean to this rank's block, in place."""
        if self.constant:
            block += self.constant
        slopes, starts = np.broadcast_arrays(self.gradient, self.origin)
        for axis in np.flatnonzero(slopes).tolist():
            block += slopes[axis] * (centres_along(grid, axis) - starts[axis])
        return block

    def plus(self, other: LinearMean, factor: float = 1.0) -> LinearMean:
        """This one plus a multiple of another, about the origin of whichever has a gradient."""
        origin = self.origin if np.any(self.gradient) else other.origin
        there = other.constant + float(np.sum(np.subtract(origin, other.origin) * other.gradient))
        gradient = self.gradient + factor * np.asarray(other.gradient)
        return LinearMean(self.constant + factor * there, gradient, origin)


@dataclass(frozen=True, init=False)
class Trended(Generator):
    """A generator whose fields have a mean that changes linearly: the model's + gradient · (x − origin).

    To honour measurements, pass it to `Conditioned`, which then kriges about the trend.

    Parameters
    ----------
    generator : Generator
        The generator of the fields without the trend. It must not be conditioned.
    gradient : sequence of float
        The change of the mean of ln K per unit of length, along each axis (x, y, z).
    origin : float or sequence of float, default 0
        The place where the mean is the model's own.

    Examples
    --------
    >>> flat = hf.Hybrid(hf.Exponential(dim=1, mean=2.0, variance=0.0, scale=1.0))
    >>> hf.Trended(flat, gradient=[0.1]).draw(seed=1).on(hf.Grid(3, spacing=10.0))
    array([2.5, 3.5, 4.5])
    """

    generator: Generator
    gradient: tuple[float, ...]
    origin: tuple[float, ...]

    def __init__(
        self, generator: Generator, gradient: Sequence[float], origin: float | Sequence[float] = 0.0
    ) -> None:
        if not isinstance(generator, Generator):
            raise InputError(f"a trend needs a generator, such as Hybrid(model), not {generator!r}")
        if hasattr(generator, "conditioned"):
            raise InputError("give the trend to the generators within a SiteGenerator")
        if hasattr(generator, "kriging_mean"):
            raise InputError("a trend would move conditioned fields off their values: add it first")
        dim = generator.model.dim
        if dim > 1 and checks.is_scalar(gradient):
            raise InputError(f"the trend needs one gradient for each of {dim} axes, not {gradient!r}")
        checks.settle(
            self,
            model=generator.model,
            generator=generator,
            gradient=checks.per_axis("the trend", gradient, dim, checks.finite),
            origin=checks.per_axis("the trend's origin", origin, dim, checks.finite),
        )

    @property
    def _trend(self) -> LinearMean:
        return LinearMean(0.0, np.array(self.gradient), np.array(self.origin))

    def draw_from(self, stream: Stream) -> Field:
        return TrendedField(self.generator.draw_from(stream), self._trend, self.model.dim)

    def conditioning_strategy(self) -> StrategyName:
        return self.generator.conditioning_strategy()

    def covariance_error(self, grid: Grid) -> float:
        return self.generator.covariance_error(grid)

    def variogram_error(self, grid: Grid) -> float:
        return self.generator.variogram_error(grid)

    def memory(self, grid: Grid) -> int:
        return self.generator.memory(grid)


def without_trend(generator: Generator) -> tuple[Generator, LinearMean]:
    """The generator beneath any trends, and their sum."""
    if not isinstance(generator, Trended):
        return generator, LinearMean(0.0)
    inner, trend = without_trend(generator.generator)
    return inner, generator._trend.plus(trend)


@dataclass(frozen=True)
class TrendedField(Field):
    flat: Any
    trend: LinearMean
    dim: int

    def on(self, grid: Grid) -> np.ndarray:
        return self.trend.add_to(np.array(self.flat.on(grid), float), grid)

    def at(self, points: ArrayLike) -> np.ndarray:
        return self.flat.at(points) + self.trend.at(checks.points("points", points, self.dim))

    def facies_on(self, grid: Grid) -> np.ndarray:
        return self.flat.facies_on(grid)
