"""Fields that honour measurements: an unconditional field plus the kriged misfit (Journel 1974)."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks, labels
from hpcfield.errors import AccuracyWarning, InputError, InputWarning
from hpcfield.fields.base import Field, Generator, StrategyName, check_grid
from hpcfield.fields.centres import snapped
from hpcfield.fields.cholesky import Cholesky
from hpcfield.fields.conditioning import nearness
from hpcfield.fields.conditioning.all_cells import AllCells
from hpcfield.fields.conditioning.between_cells import covering_grid
from hpcfield.fields.conditioning.covariance_sum import GridSum, sum_at
from hpcfield.fields.conditioning.kriging import Kriging, Measurements, Repeat, variograms
from hpcfield.fields.conditioning.strategies import (
    AllCellsStrategy,
    BetweenCellsStrategy,
    CellStrategy,
    PointStrategy,
    Strategy,
)
from hpcfield.fields.conditioning.unresolved import unresolved_factor
from hpcfield.fields.connected import Transformed
from hpcfield.fields.gridded.base import GriddedGenerator
from hpcfield.fields.trend import LinearMean, without_trend
from hpcfield.grid import Grid
from hpcfield.models.base import CovarianceModel
from hpcfield.models.operator_scaling import OperatorScaling
from hpcfield.models.resolved import Resolved
from hpcfield.parallel.threads import parallel_for
from hpcfield.random import Stream

MAX_POINTS = 10_000
_IMPLAUSIBLE = 400.0  # χ²/n: values 20 times as far from their neighbours as the model expects


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Conditioned(Generator):
    """A generator of Gaussian fields that agree with measured values of ln K (Journel 1974).

    Each field is an unconditional one, plus the kriging of its misfit at the measurements. Drawing on a grid
    gives an `InputWarning` if no measurement is near enough to affect it.

    If the model is the ``resolved`` one of a `Subgrid`, the values are taken as point values of the whole
    model. They then hold finer scales than the fields do, so fields pass near them and not through them.

    For a `Transformed` generator, each realization draws the Gaussian values beneath the measurements from
    their joint law. The mean must then be "known", and `kriging_mean` and `kriging_variance` do not exist.

    Parameters
    ----------
    generator : Generator
        The unconditional generator. If it is `Trended`, the values are kriged about its trend.
    points : array_like, shape (n, dim)
        Coordinates (x, y, z) of the measurements, the same on every rank. At most 10 000 may be distinct.
    values : array_like, shape (n,)
        Natural logarithms of the measured conductivities.
    error_variance : float or array_like, default 0.0
        The variance of the errors in ``values``: one for all, or one for each. At 0, fields pass through
        the values.
    mean : {"known", "estimated", "linear"}, default "known"
        "known" takes the model's mean (simple kriging). "estimated" takes the mean from the values, and lets
        it vary between realizations by its uncertainty (ordinary kriging). "linear" does the same for
        the mean and its gradient (universal kriging).

    Attributes
    ----------
    points, values, error_variance : numpy.ndarray
        The measurements, after those at the same location have been merged.
    repeats : tuple
        For each repeated location, its ``point``, the input's ``rows`` and ``values``, and the merged
        ``value``.

    Examples
    --------
    >>> free = hf.Hybrid(hf.Exponential(dim=2, mean=-9.0, scale=8.0), modes=256)
    >>> generator = hf.Conditioned(free, [(2.5, 1.5), (6.0, 3.0)], [-8.0, -10.5])
    >>> generator.draw(seed=1).at([(2.5, 1.5)]).round(6).tolist()
    [-8.0]
    """

    generator: Generator
    points: np.ndarray
    values: np.ndarray
    error_variance: np.ndarray
    mean: str
    repeats: tuple[Repeat, ...]

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __new__(cls, generator: Any = None, *arguments: Any, **keywords: Any) -> Conditioned:
        if cls is Conditioned and isinstance(without_trend(generator)[0], Transformed):
            from hpcfield.fields.conditioning.transformed import ConditionedTransform

            return object.__new__(ConditionedTransform)
        return object.__new__(cls)

    def __init__(
        self,
        generator: Generator,
        points: ArrayLike,
        values: ArrayLike,
        *,
        error_variance: ArrayLike = 0.0,
        mean: str = "known",
    ) -> None:
        _check_generator(generator, checks.choice("mean", mean, ("known", "estimated", "linear")))
        generator, trend = without_trend(generator)
        strategy = checks.choice("strategy", generator.conditioning_strategy(), get_args(StrategyName))
        measured, repeats = checked_measurements(generator.model.dim, points, values, error_variance).merged()
        if len(measured.values) > MAX_POINTS:
            raise InputError(f"conditioning takes at most {MAX_POINTS} locations, not {len(measured.values)}")
        for array in measured:
            array.flags.writeable = False
        checks.settle(self, model=generator.model, generator=generator, mean=mean, repeats=repeats)
        checks.settle(self, points=measured.points, values=measured.values, error_variance=measured.errors)
        vars(self).update(_strategy_name=strategy, _prior=trend.plus(LinearMean(generator.model.mean)))
        vars(self)["_kriging"] = None if self._on_cells else _plausible(self._factorised(measured))

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # for the signature that help() shows

    def __repr__(self) -> str:
        return f"Conditioned({self.generator!r}, {len(self.values)} locations, mean={self.mean!r})"

    @classmethod
    def refusal(cls, model: Any) -> str | None:
        return None if isinstance(model, CovarianceModel | OperatorScaling) else "its fields are not Gaussian"

    @property
    def summary(self) -> str:
        """A sentence for a log, on how many measurements there are and which were merged."""
        merged = sum(len(repeat.rows) for repeat in self.repeats)
        text = f"conditioned on {len(self.values)} locations, with the mean {self.mean}"
        if not merged:
            return text
        worst = max(self.repeats, key=lambda repeat: np.ptp(repeat.values))
        return (
            f"{text}; {merged} measurements at {len(self.repeats)} repeated locations were merged, "
            f"their ln K differing by up to {np.ptp(worst.values):.3g} at {list(worst.point)}"
        )

    def require_near(self, grid: Grid) -> str:
        """Check that some measurement is near enough to affect a grid. This needs no set-up.

        One is near if it lies in the grid, or its correlation with some place in the grid is at least 0.01.
        For a model without a variance, it must lie within about five times the grid's diagonal.

        Parameters
        ----------
        grid : Grid
            The grid on which fields are wanted.

        Returns
        -------
        str
            The `summary`, followed by how many measurements are near.

        Raises
        ------
        InputError
            If none is near. The message gives the extents of the measurements and of the grid.
        """
        count, text = nearness.report(self.model, check_grid(grid, self.model.dim), self.points)
        if not count:
            raise InputError(text)
        return f"{self.summary}; {text}"

    def conditioning_strategy(self) -> StrategyName:
        return vars(self)["_strategy_name"]

    def draw_from(self, stream: Stream) -> Field:
        return ConditionedField(self, self.generator.draw_from(stream), stream)

    def kriging_mean(self, where: Grid | ArrayLike) -> np.ndarray:
        """Compute the mean of the conditioned ensemble.

        Parameters
        ----------
        where : Grid or array_like, shape (n, dim)
            A grid, all of whose ranks must call this, or points (x, y, z).

        Returns
        -------
        numpy.ndarray
            The mean of ln K on this rank's block, ordered [z, y, x], or at the n points.
        """
        if isinstance(where, Grid):
            strategy = self._strategy(where)
            out = strategy.covariance_sum(strategy.kriging.weights).reshape(where.block_shape)
            return strategy.kriging.mean.add_to(out, where)
        kriging = self._point_kriging()
        return self._estimate_at(kriging.weights, kriging.mean, where)

    def kriging_variance(self, where: Grid | ArrayLike) -> np.ndarray:
        """Compute the variance of the conditioned ensemble.

        For m measurements each value costs m² operations, so on a large grid ask for a slice of points.

        Parameters
        ----------
        where : Grid or array_like, shape (n, dim)
            A grid, all of whose ranks must call this, or points (x, y, z).

        Returns
        -------
        numpy.ndarray
            The variance of ln K on this rank's block, ordered [z, y, x], or at the n points.
        """
        if isinstance(where, Grid):
            return self._strategy(where).variance().reshape(where.block_shape)
        return self._point_kriging().variance_at(self.model, checks.points("points", where, self.model.dim))

    def covariance_error(self, grid: Grid) -> float:
        strategy = self._strategy(grid)
        return self.generator.covariance_error(strategy.drawn_grid) + strategy.error

    def variogram_error(self, grid: Grid) -> float:
        return self.generator.variogram_error(self._strategy(grid).drawn_grid)

    def memory(self, grid: Grid) -> int:
        grid = check_grid(grid, self.model.dim)
        subgrid = any(isinstance(part, Resolved) for part in getattr(self.model, "parts", ()))
        own = 3 * super().memory(grid) + (24 + 16 * subgrid) * len(self.values) ** 2
        if self._on_cells:
            return own + 2 * self.generator.memory(grid)
        kind, drawn = self._strategy_kind(grid), grid
        if kind is BetweenCellsStrategy:
            drawn = covering_grid(self.model, grid, self.points)[0]
        elif kind is AllCellsStrategy:
            own += AllCells.memory(self.points, grid)
        return own + self.generator.memory(drawn) + GridSum.memory(self.model, self.points, grid)

    @property
    def _on_cells(self) -> bool:
        return self.conditioning_strategy() == "cells"

    def _factorised(self, measured: Measurements) -> Kriging:
        matrix = variograms(self.model, measured.points, measured.points)
        unresolved = unresolved_factor(self.model, measured.points)
        return Kriging(measured, matrix, self.model.variance, vars(self)["_prior"], self.mean, unresolved)

    def _point_kriging(self) -> Kriging:
        if self._on_cells:
            raise InputError("a periodic or operator-scaling field exists only on a grid: give a Grid")
        return vars(self)["_kriging"]

    def _estimate_at(self, weights: np.ndarray, mean: LinearMean, points: ArrayLike) -> np.ndarray:
        targets = checks.points("points", points, self.model.dim)
        return sum_at(self.model, self._point_kriging().sill, self.points, weights, targets) + mean.at(
            targets
        )

    def _strategy(self, grid: Grid) -> Strategy:
        return self._kept.get(grid, self.model.dim, self._new_strategy)

    def _strategy_kind(self, grid: Grid) -> type[PointStrategy]:
        if self.conditioning_strategy() != "between_cells":
            return PointStrategy
        by_stencil = grid.has_equal_cells and not isinstance(self.generator, Cholesky)
        return BetweenCellsStrategy if by_stencil else AllCellsStrategy

    def _new_strategy(self, grid: Grid) -> Strategy:
        if isinstance(self.generator, GriddedGenerator):
            self.generator._checked(grid)
        # A nugget or a rough model tells a cell's centre from a point that only rounding sets apart.
        points = snapped(grid, self.points)
        measured = Measurements(points, self.values, self.error_variance)
        if self._on_cells and isinstance(self.generator, GriddedGenerator):
            strategy: Strategy = CellStrategy(self.generator, grid, measured, vars(self)["_prior"], self.mean)
            _plausible(strategy.kriging)
            return strategy
        same = np.array_equal(points, self.points)
        kriging = self._point_kriging() if same else self._factorised(measured.merged()[0])
        strategy = self._strategy_kind(grid)(self.generator, grid, kriging)
        count, text = nearness.report(self.model, grid, points)
        if not count:
            warnings.warn(text, InputWarning, stacklevel=5)
        return strategy


@dataclass(frozen=True)
class ConditionedField(Field):
    owner: Conditioned
    free: Field
    stream: Stream
    anomalies: Callable[[Kriging], np.ndarray] | None = None  # what this field adds to the measured values

    def on(self, grid: Grid) -> np.ndarray:
        strategy = self.owner._strategy(grid)
        block, simulated = strategy.unconditional(self.free, self.stream)
        weights, mean = self._misfit(strategy.kriging, simulated)
        out = strategy.covariance_sum(weights)

        def add(start: int, stop: int) -> None:
            out[start:stop] += block[start:stop]
            out[start:stop] += mean.constant

        parallel_for(add, len(out), grain=1 + 2**17 * len(out) // (1 + out.size), schedule="dynamic")
        return LinearMean(0.0, mean.gradient, mean.origin).add_to(out.reshape(grid.block_shape), grid)

    def at(self, points: ArrayLike) -> np.ndarray:
        values = self.free.at(points)
        weights, mean = self._misfit(self.owner._point_kriging(), self.free.at(self.owner.points))
        return values + self.owner._estimate_at(weights, mean, points)

    def _misfit(self, kriging: Kriging, simulated: np.ndarray) -> tuple[np.ndarray, LinearMean]:
        """The kriging of the measurements, less that of the same measurements made on the free field."""
        errors = kriging.draw_errors(self.stream) - (self.anomalies(kriging) if self.anomalies else 0.0)
        weights, mean, surprise = kriging.solve(simulated + errors, LinearMean(self.owner.model.mean))
        if surprise > _IMPLAUSIBLE:
            warnings.warn(
                "the measurements are so dense, for so smooth a model, that kriging magnifies the "
                "generator's small errors: fields vary too much. Give an error_variance, or add a nugget",
                AccuracyWarning,
                stacklevel=3,
            )
        return kriging.weights - weights, kriging.mean.plus(mean, -1.0)


def _plausible(kriging: Kriging) -> Kriging:
    if kriging.surprise > _IMPLAUSIBLE:
        warnings.warn(
            f"the measurements vary {math.sqrt(kriging.surprise):.0f} times more than the model allows, "
            f"most at {kriging.worst_point()}, so fields may overshoot between them. Check that they are "
            "ln K, and give an error_variance or a nugget",
            AccuracyWarning,
            stacklevel=3,
        )
    return kriging


def _check_generator(generator: Any, mean: str) -> None:
    if not isinstance(generator, Generator) or isinstance(generator, Conditioned):
        raise InputError(
            f"conditioning needs an unconditional generator, such as Hybrid(model), not {generator!r}"
        )
    if hasattr(generator, "conditioned"):
        generator.conditioning_strategy()  # which says how to condition it
    if isinstance(without_trend(generator)[0], Transformed):
        raise InputError("only Conditioned itself, and no subclass of it, takes a field with a transform")
    model = generator.model
    if reason := Conditioned.refusal(model):
        raise InputError(
            f"kriging cannot condition {type(generator).__name__} of {type(model).__name__}: {reason}"
        )
    if model.variance == 0:
        raise InputError("a model of zero variance cannot follow measurements")
    if model.variance == math.inf and mean == "known":
        raise InputError('a model of infinite variance has no known mean: set mean to "estimated"')


def checked_measurements(
    dim: int, points: ArrayLike, values: ArrayLike, error_variance: ArrayLike
) -> Measurements:
    labels.check_row_order(points=points, values=values, error_variance=error_variance)
    points, values = checks.points("points", points, dim), np.atleast_1d(checks.real_array("values", values))
    errors = checks.real_array("error_variance", error_variance)
    if not len(points):
        raise InputError("conditioning needs at least one measurement")
    if values.shape != (len(points),):
        raise InputError(
            f"values must hold one number for each of {len(points)} points, not shape {values.shape}"
        )
    if errors.shape not in ((), values.shape):
        raise InputError(
            f"error_variance must be one number, or one for each value, not shape {errors.shape}"
        )
    errors = np.broadcast_to(errors, values.shape)
    for name, array, good, rule in (
        ("values", values, np.isfinite(values), "finite logarithms of conductivity"),
        ("error_variance", errors, np.isfinite(errors) & (errors >= 0), "finite and not negative"),
    ):
        if not good.all():
            raise InputError(f"{name} must be {rule}, but row {good.argmin()} is {array[good.argmin()]}")
    return Measurements(points, values, errors)
