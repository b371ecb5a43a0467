"""One update of an ensemble, as a regression of each variable on the members' predictions.

Arrays have a row for each member. Predictions are in units of their errors. With the anomalies A of some
variables and Y of the predictions, the gain of Emerick and Reynolds (2013) is Aᵀ Y (Yᵀ Y + ridge)⁻¹. Here
the inverse is split into its two symmetric square roots. One whitens the predictions, and the other the
innovations. The coefficients between them have nearly independent sampling errors, so each can be shrunk
alone. A symmetric root needs no truncation, and no choice among eigenvectors that rounding could change.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from hpcfield.fields.conditioning.kriging import one_thread, row_chunks
from hpcfield.jit.arrays import aligned_zeros
from hpcfield.parallel.threads import parallel_for

#: A coefficient is halved where its square is this many times its sampling variance: at two standard errors.
HALF_WEIGHT = 4.0
#: The most degrees of freedom that a regression may fit, as a share of the members.
MOST_FREEDOM = 1 / 3
_BATCH = 2**18  # numbers in each array of a batch, so that they stay in the cache
_NARROWEST = 128  # a batch has a multiple of this many variables, so that matrix products keep their speed
_TINY = 1e-35


class Tally(NamedTuple):
    """Sums over some variables. `weight` is that of their mean weights times their variances before."""

    weight: float
    variance_before: float
    variance_after: float


@dataclass(frozen=True, eq=False)
class Update:
    """What moves the members. It treats each variable alone, so it can be applied to any part of them.

    Attributes
    ----------
    predictors, innovations : ndarray, shape (member, datum)
        The whitened anomalies of the predictions, and the whitened changes that are asked of them.
    unexplained : ndarray, shape (member,)
        One minus each member's leverage on the regression.
    localisation, cross_validation : bool
        Whether weak coefficients are shrunk, and whether each member is left out of its own gain.
    from_prior : bool
        Whether the regression is that of the prior members, rather than of those that it moves.
    """

    predictors: np.ndarray
    innovations: np.ndarray
    unexplained: np.ndarray
    localisation: bool
    cross_validation: bool
    from_prior: bool

    @classmethod
    def of(
        cls,
        predictions: np.ndarray,
        innovations: np.ndarray,
        inflation: float,
        *,
        localisation: bool,
        cross_validation: bool,
        from_prior: bool = False,
    ) -> "Update":
        count = len(predictions)
        with one_thread():
            left, values, right = np.linalg.svd(predictions - predictions.mean(axis=0), full_matrices=False)
            ridge = (count - 1) * inflation
            if localisation or cross_validation:
                ridge = _ridge_for_freedom(values**2, ridge, MOST_FREEDOM * count)
            roots = 1 / np.sqrt(values**2 + ridge)
            predictors = (left * (values * roots)) @ right
            rest = ridge**-0.5  # for the directions in which no member differs from another
            whitened = rest * innovations + (innovations @ right.T * (roots - rest)) @ right
        unexplained = np.maximum(1 - 1 / count - np.square(predictors).sum(axis=1), 1e-12)
        return cls(predictors, whitened, unexplained, localisation, cross_validation, from_prior)

    def apply(self, values: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """The new values of some variables, (member, variable), from their present and their prior ones."""
        moved = np.array(values, float)
        self.move(moved, np.asarray(prior, float) if self.from_prior else moved)
        return moved

    def move(self, values: np.ndarray, regressed: np.ndarray) -> Tally:
        """Update `values` in place, in their own precision. `regressed` is the prior, if `from_prior`."""
        width = max(_BATCH // max(self.predictors.shape) // _NARROWEST, 1) * _NARROWEST
        batches = list(row_chunks(values.shape[1], 1, width))
        tallies = np.zeros((len(batches), len(Tally._fields)))

        def work(start: int, stop: int) -> None:
            mover = _Mover(self, values.dtype)
            for index in range(start, stop):
                tallies[index] = mover(values[:, batches[index]], regressed[:, batches[index]])

        with one_thread():
            parallel_for(work, len(batches))
        return Tally(*tallies.sum(axis=0).tolist())


class _Mover:
    """Updates batches of variables on one thread. Fresh arrays for each would cost as much as the sums."""

    def __init__(self, update: Update, precision: np.dtype) -> None:
        self._update, self._width = update, 0
        self._predictors: np.ndarray = update.predictors.astype(precision)
        self._innovations: np.ndarray = update.innovations.astype(precision)
        unexplained: np.ndarray = update.unexplained.astype(precision)
        self._own = 2 * self._predictors * self._innovations / unexplained[:, None]
        self._doubt = HALF_WEIGHT * np.square(self._predictors).sum(axis=0)[:, None]
        self._scatter = 1 / (unexplained * len(unexplained))

    def __call__(self, values: np.ndarray, regressed: np.ndarray) -> np.ndarray:
        update, (members, data) = self._update, self._predictors.shape
        if self._width != (width := values.shape[1]):
            shapes = [(members, width)] * 4 + [(data, width)] * 3
            self._width, self._arrays = (
                width,
                [aligned_zeros(shape, self._own.dtype.type) for shape in shapes],
            )
        present, residuals, change, product, coefficients, weights, spare = self._arrays
        # Differences from the first member serve as anomalies, since each predictor sums to zero.
        before = _variances(np.subtract(values, values[0], out=present))
        anomalies = np.subtract(regressed, regressed[0], out=change) if update.from_prior else present
        np.matmul(self._predictors.T, anomalies, out=coefficients)
        np.subtract(anomalies, np.matmul(self._predictors, coefficients, out=residuals), out=residuals)
        residuals -= _means(anomalies)
        if update.localisation:
            np.multiply(self._doubt, self._scatter @ np.square(residuals, out=product), out=spare)
            spare += np.square(coefficients, out=weights)
            spare += _TINY
            weights /= spare
            coefficients *= weights
        else:
            weights.fill(1.0)
        kept = _means(weights) * before
        np.matmul(self._innovations, coefficients, out=change)
        if update.cross_validation:
            # Leaving a member out changes the coefficients by its predictors times its residual, over
            # `unexplained`. The shrunken ones follow by their derivative, which is 2 w (1.5 − w).
            weights *= np.subtract(1.5, weights, out=spare)
            change -= np.multiply(residuals, np.matmul(self._own, weights, out=product), out=product)
        values += change
        present += change
        return np.nansum([kept, before, _variances(present)], axis=1, dtype=float)


def _means(rows: np.ndarray) -> np.ndarray:
    return np.full(len(rows), 1 / len(rows), rows.dtype) @ rows


def _variances(rows: np.ndarray) -> np.ndarray:
    """Of columns whose means are not far above their deviations."""
    return (np.einsum("ij,ij->j", rows, rows) - len(rows) * _means(rows) ** 2) / (len(rows) - 1)


def _ridge_for_freedom(squares: np.ndarray, least: float, freedom: float) -> float:
    """The smallest ridge from `least` up that leaves the regression so many degrees of freedom.

    With nearly as many as there are members, a regression fits their noise, and fails on any other field.
    """

    def excess(log_ridge: float) -> float:
        return float(np.sum(squares / (squares + np.exp(log_ridge)))) - freedom

    if excess(np.log(least)) <= 0:
        return least
    return float(np.exp(optimize.brentq(excess, np.log(least), np.log(2 * squares.sum()), xtol=1e-14)))
