"""Conditioning fields that have a transform, through the Gaussian field beneath them."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.fields.base import Field, Generator, StrategyName
from hpcfield.fields.conditioning.conditioned import Conditioned, ConditionedField, checked_measurements
from hpcfield.fields.conditioning.kriging import Kriging
from hpcfield.fields.conditioning.signs import SignSampler
from hpcfield.fields.connected import SIGNS, Transformed, TransformedField, grid_beneath
from hpcfield.fields.pointwise.hybrid import Hybrid
from hpcfield.fields.trend import LinearMean, Trended, TrendedField, without_trend
from hpcfield.grid import Grid
from hpcfield.models.exponential import Exponential
from hpcfield.random import Stream

MAX_POINTS = 2000
_MOST_DEVIATIONS = 5.0  # from the mean; |Y| is then 4e-7, and soon lost in the rounding of the field


class ConditionedTransform(Conditioned):
    """What `Conditioned` makes of a `Transformed` generator.

    Each realization draws the Gaussian values at the measurements from their joint law, kriges its Gaussian
    field through them, and transforms the result.
    """

    generator: Transformed
    _beneath: Conditioned  # on the shrunk coordinates, and through the mean at every measurement
    _trend: LinearMean
    _scores: np.ndarray
    _given: Generator

    def __init__(
        self,
        generator: Generator,
        points: ArrayLike,
        values: ArrayLike,
        *,
        error_variance: ArrayLike = 0.0,
        mean: str = "known",
    ) -> None:
        if checks.choice("mean", mean, ("known", "estimated", "linear")) != "known":
            raise InputError(
                f'with a transform the mean must be "known", not "{mean}": kriging finds the mean of the '
                "Gaussian field beneath, which is not that of ln K"
            )
        own: Any
        (own, trend), model = without_trend(generator), generator.model
        measured, repeats = checked_measurements(model.dim, points, values, error_variance).merged()
        if (count := len(measured.values)) > MAX_POINTS:
            raise InputError(f"with a transform, conditioning takes at most {MAX_POINTS} places, not {count}")
        beneath = Conditioned(own.generator, measured.points / own.stretch, np.full(count, model.mean))
        scores = (measured.values - trend.at(measured.points) - model.mean) / math.sqrt(model.variance)
        if (far := np.abs(scores) / np.sqrt(1 + measured.errors / model.variance)).max() > _MOST_DEVIATIONS:
            raise InputError(
                f"the measurement at {measured.points[far.argmax()].tolist()} lies {far.max():.3g} standard "
                f"deviations from the mean, and a transform can honour {_MOST_DEVIATIONS:g}. Check the mean, "
                "the variance and the units"
            )
        for array in measured:
            array.flags.writeable = False
        checks.settle(self, model=model, generator=own, mean=mean, repeats=repeats, _given=generator)
        checks.settle(self, points=measured.points, values=measured.values, error_variance=measured.errors)
        checks.settle(self, _beneath=beneath, _trend=trend, _scores=SIGNS[own.transform] * scores)

    def conditioning_strategy(self) -> StrategyName:
        return self._beneath.conditioning_strategy()

    def draw_from(self, stream: Stream) -> Field:
        free = self._beneath.generator.draw_from(stream)

        def anomalies(kriging: Kriging) -> np.ndarray:
            return math.sqrt(self.model.variance) * self._sampler(kriging).draw(stream.child("signs"))

        gaussian = ConditionedField(self._beneath, free, stream, anomalies)
        return TrendedField(TransformedField(self.generator, gaussian), self._trend, self.model.dim)

    def kriging_mean(self, where: Grid | ArrayLike) -> np.ndarray:
        raise InputError("with a transform no formula gives the ensemble's mean or variance: draw fields")

    kriging_variance = kriging_mean

    def covariance_error(self, grid: Grid) -> float:
        small = grid_beneath(self.generator, grid)
        self._sampler(self._beneath._strategy(small).kriging)  # so that any warning comes before the work
        return self._beneath.covariance_error(small)

    def variogram_error(self, grid: Grid) -> float:
        return self._beneath.variogram_error(grid_beneath(self.generator, grid))

    def memory(self, grid: Grid) -> int:
        return self._beneath.memory(grid_beneath(self.generator, grid)) + 32 * len(self.values) ** 2 + 2**25

    def _sampler(self, kriging: Kriging) -> SignSampler:
        """It is kept for the last system, which is that of the points or of a grid."""
        if vars(self).get("_sampled") is not kriging:
            if len(kriging.weights) < len(self.values):
                raise InputError("with a transform, a periodic field takes at most one measurement in a cell")
            variance = self.model.variance
            sampler = SignSampler(
                kriging.covariance() / variance, self._scores, self.error_variance / variance
            )
            vars(self).update(_sampled=kriging, _last_sampler=sampler)
        return vars(self)["_last_sampler"]

    @cached_property
    def _untransformed(self) -> Conditioned:
        """A Gaussian generator with the same measurements, whose mean serves as a centre for these fields."""
        model, plain = self.model, self.generator.generator
        if self.conditioning_strategy() != "cells":  # channels make any model rough
            scales = [model.integral_scale(direction) for direction in np.eye(model.dim)]
            level = {"mean": model.mean, "variance": model.variance}
            plain = Hybrid(Exponential(dim=model.dim, scale=1.0, anisotropy=scales, **level))
        trended = self._given
        while isinstance(trended, Trended):
            plain, trended = Trended(plain, trended.gradient, trended.origin), trended.generator
        return Conditioned(plain, self.points, self.values, error_variance=self.error_variance)
