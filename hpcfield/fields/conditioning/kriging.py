"""Measurements, and the kriging system that weighs them (Chilès and Delfiner 2012, chapters 3 and 7)."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import threadpoolctl
from scipy import linalg

from hpcfield import rounding
from hpcfield.errors import InputError
from hpcfield.fields.trend import LinearMean
from hpcfield.models.base import CovarianceModel
from hpcfield.random import Stream

_CHUNK = 2**16
_JITTERS = (1e-13, 1e-11)  # shares of the sill, added to the diagonal so that rounding leaves it definite
_MISFIT = 1e-4  # in standard deviations: how far that may move the estimate from a measurement


class Repeat(NamedTuple):
    """Measurements at one location: their rows in the input, their values, and the merged value."""

    point: tuple[float, ...]
    rows: tuple[int, ...]
    values: tuple[float, ...]
    value: float


class Measurements(NamedTuple):
    """(n, dim) locations, values of ln K, and the variances of their errors."""

    points: np.ndarray
    values: np.ndarray
    errors: np.ndarray

    def merged(self) -> tuple["Measurements", tuple[Repeat, ...]]:
        """One measurement a location, in order of first appearance, and the repeats.

        Values are weighted by their precision; where some have no error, those alone are averaged.
        """
        places = np.column_stack([_distinct_ranks(x) for x in self.points.T])
        _, first, place = np.unique(places, axis=0, return_index=True, return_inverse=True)
        first, place = np.unique(first[place.ravel()], return_inverse=True)
        least = np.full(len(first), np.inf)
        np.minimum.at(least, place, self.errors)
        weights = np.divide(least[place], self.errors, out=np.ones(len(place)), where=self.errors > 0)
        totals = np.bincount(place, weights)
        merged = Measurements(
            self.points[first], np.bincount(place, weights * self.values) / totals, least / totals
        )
        groups = np.split(np.argsort(place, kind="stable"), np.cumsum(np.bincount(place))[:-1])
        return merged, tuple(
            Repeat(
                tuple(point.tolist()), tuple(rows.tolist()), tuple(self.values[rows].tolist()), float(value)
            )
            for rows, point, value in zip(groups, merged.points, merged.values, strict=True)
            if len(rows) > 1
        )


def _distinct_ranks(x: np.ndarray) -> np.ndarray:
    """The rank of each coordinate among the others; the same for those that only rounding sets apart."""
    distinct, index = np.unique(x, return_inverse=True)
    steps = np.diff(distinct, prepend=-np.inf) > rounding.slack(np.abs(x).max(), 0.0)
    return np.cumsum(steps)[index]


def one_thread() -> contextlib.AbstractContextManager:
    """Linear algebra that rounds alike on any threads, and takes no cores from other ranks."""
    return _libraries().limit(limits=1)


_libraries = functools.cache(threadpoolctl.ThreadpoolController)  # finding them takes milliseconds


def row_chunks(rows: int, columns: int, size: int = _CHUNK) -> Iterator[slice]:
    step = max(1, size // max(columns, 1))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def variograms(model: CovarianceModel, targets: np.ndarray, points: np.ndarray) -> np.ndarray:
    """γ between every target (rows) and point (columns)."""
    out = np.empty((len(targets), len(points)))
    for rows in row_chunks(*out.shape):
        lags = (targets[rows, None] - points).reshape(-1, model.dim)
        out[rows] = model.variogram(lags).reshape(out[rows].shape)
    return out


class Kriging:
    """A factorised system for covariances of the form `sill` − γ; the matrix of γ is overwritten.

    An estimate is `mean` + Σ weight_p C(x − x_p), in the dual form, so that one solve serves every x. Unless
    the `prior` mean is "known", the measurements correct it by a constant ("estimated": ordinary kriging) or
    by a plane ("linear": universal kriging). The sill then cancels: so a model of infinite variance is
    given any sill large enough to make the matrix definite.
    `unresolved` is a factor F of the
    covariance F Fᵀ of whatever else the measurements hold, apart from their independent errors.
    """

    def __init__(
        self,
        measured: Measurements,
        variogram: np.ndarray,
        sill: float,
        prior: LinearMean,
        kind: str,
        unresolved: np.ndarray | None = None,
    ) -> None:
        self.measured, self._kind, self._unresolved = measured, kind, unresolved
        self.deviation = math.sqrt(sill if math.isfinite(sill) else variogram.max() or 1.0)
        self.sill = sill if math.isfinite(sill) else 30 * self.deviation**2
        if unresolved is not None:
            with one_thread():
                variogram -= unresolved @ unresolved.T
        jitter = self._factorise(np.subtract(self.sill, variogram, out=variogram).T)
        self._centre = measured.points.mean(axis=0)
        if kind == "linear":
            require_spread(measured.points)
        self._whitened_drifts = self._whiten(self._drifts(measured.points))
        self._drift_covariance = np.linalg.inv(self._whitened_drifts.T @ self._whitened_drifts)
        self.weights, self.mean, self.surprise = self.solve(measured.values, prior)
        if jitter * np.abs(self.weights).max() > _MISFIT * self.deviation:
            raise InputError(
                f"the model cannot pass through the measurement at {self.worst_point()} and those near it: "
                "they are too close for their differences. Give an error_variance, or add a nugget"
            )

    def _factorise(self, matrix: np.ndarray) -> float:
        diagonal = matrix.diagonal() + self.measured.errors
        for share in _JITTERS:
            np.fill_diagonal(matrix, diagonal + share * self.sill)
            with contextlib.suppress(linalg.LinAlgError), one_thread():
                self._lower = linalg.cholesky(matrix, lower=True, check_finite=False)
                return share * self.sill
        raise InputError("the model is not positive definite on these measurements: give an error_variance")

    def draw_errors(self, stream: Stream) -> np.ndarray:
        """By how much measurements of a realization differ from its values."""
        count = len(self.measured.errors)
        errors = np.sqrt(self.measured.errors) * stream.child("measurements").normal(count)
        if self._unresolved is not None:
            errors += np.einsum("ij,j->i", self._unresolved, stream.child("unresolved").normal(count))
        return errors

    def covariance(self) -> np.ndarray:
        """That of the measurements, with their errors."""
        with one_thread():
            return self._lower @ self._lower.T

    def worst_point(self) -> list[float]:
        """The measurement that is hardest to reconcile with the others."""
        return self.measured.points[np.abs(self.weights).argmax()].tolist()

    def _whiten(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        return linalg.solve_triangular(
            self._lower, vectors, lower=True, trans=int(transposed), check_finite=False
        )

    def _drifts(self, points: np.ndarray) -> np.ndarray:
        """The functions whose coefficients are estimated: none, 1, or 1 and the coordinates."""
        if self._kind == "linear":
            return np.column_stack([np.ones(len(points)), points - self._centre])
        return np.ones((len(points), int(self._kind == "estimated")))

    def solve(self, values: np.ndarray, prior: LinearMean) -> tuple[np.ndarray, LinearMean, float]:
        """The weights and the corrected mean for values at the measurements, and their χ²/n."""
        whitened, mean = self._whiten(values - prior.at(self.measured.points)), prior
        if self._kind != "known":
            shift = self._drift_covariance @ np.einsum("ij,i->j", self._whitened_drifts, whitened)
            whitened = whitened - np.einsum("ij,j->i", self._whitened_drifts, shift)
            mean = LinearMean(shift[0], shift[1:] if shift.size > 1 else 0.0, self._centre).plus(prior)
        return self._whiten(whitened, transposed=True), mean, float(whitened @ whitened) / len(values)

    def typical_weights(self) -> np.ndarray:
        """The weights of a fixed realization of the model, for measuring the error of a fast sum."""
        return self.solve(self._lower @ Stream(0, 0, "kriging").normal(len(self._lower)), LinearMean(0.0))[0]

    def whitening_weights(self) -> Iterator[np.ndarray]:
        """Weights whose sums over C(x − x_p) are the whitened covariances of x, one measurement at a time."""
        count = len(self._lower)
        return (self._whiten(np.eye(1, count, row)[0], transposed=True) for row in range(count))

    def variance(self, targets: np.ndarray, whitened: Iterator[np.ndarray] | np.ndarray) -> np.ndarray:
        """The kriging variance at targets, from their whitened covariances with each measurement in turn."""
        explained, unmet = np.zeros(1), self._drifts(targets)
        for row, drifts in zip(whitened, self._whitened_drifts, strict=True):
            explained = explained + row**2
            unmet -= row[:, None] * drifts
        penalty = np.einsum("ij,jk,ik->i", unmet, self._drift_covariance, unmet)
        return np.maximum(self.sill - explained + penalty, 0.0)

    def variance_at(self, model: CovarianceModel, targets: np.ndarray) -> np.ndarray:
        out, points = np.empty(len(targets)), self.measured.points
        for rows in row_chunks(len(targets), len(points), 2**22):
            out[rows] = self.variance(
                targets[rows], self._whiten((self.sill - variograms(model, targets[rows], points)).T)
            )
        return out


def require_spread(points: np.ndarray) -> None:
    spans = np.ptp(points, axis=0)
    flat = spans <= rounding.slack(np.abs(points).max(), 0.0)
    if flat.any() or np.linalg.matrix_rank((points - points.mean(axis=0)) / spans, tol=1e-6) < len(spans):
        raise InputError("a linear trend cannot be found from measurements that lie on one line or plane")
