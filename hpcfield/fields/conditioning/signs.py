"""Drawing the Gaussian values beneath measurements of a transformed field.

A measurement fixes only |Y|. The signs are tied together by the correlation, often so tightly that changing
one at a time, as a Gibbs sampler does, never gets from one likely pattern to another. So they are drawn by
sequential Monte Carlo: many trials go through the measurements side by side, each
next one given those before, and the trials that explain them badly give way to copies of the others.
"""

import math
import warnings

import numpy as np
from scipy import linalg, special

from hpcfield.errors import AccuracyWarning
from hpcfield.fields.conditioning.kriging import one_thread
from hpcfield.fields.connected import folded, unfolded
from hpcfield.random import Stream

_TRIALS = (256, 1024, 4096, 16384)
_MOST_WORK = 2**28  # trials × measurements², beyond which no more trials are taken
_PILOTS = 8
# A run also estimates the likelihood of all the data. The relative variance of that estimate bounds the error
# of its law: this much is allowed in all, or for each measurement if that is more.
_VARIANCE, _VARIANCE_EACH = 0.04, 0.002


class SignSampler:
    """Draws standard normal Y of a given correlation, where folded(Y) + error = `scores`.

    `errors` are variances, which may be 0.
    """

    def __init__(self, correlation: np.ndarray, scores: np.ndarray, errors: np.ndarray) -> None:
        count, self._order = len(scores), _nearest_first(correlation)
        self._scores, self._errors = scores[self._order], errors[self._order]
        self._sizes = unfolded(self._scores)
        with one_thread():
            ordered = correlation[np.ix_(self._order, self._order)] + 1e-12 * np.eye(count)
            self._lower = linalg.cholesky(ordered, lower=True, check_finite=False)
        for self.trials in _TRIALS:
            spread = np.var([self._run(Stream(0, n, "signs"))[1] for n in range(_PILOTS)], ddof=1)
            if spread <= max(_VARIANCE, _VARIANCE_EACH * count):
                return
            if 4 * self.trials * count**2 > _MOST_WORK:
                break
        warnings.warn(
            "the measurements are so dense, for so smooth a model, that the Gaussian values beneath the "
            "transform are not drawn from their exact law. Fields honour them, but may vary wrongly between "
            "them. Add a nugget, or use a rougher model",
            AccuracyWarning,
            stacklevel=2,
        )

    def draw(self, stream: Stream) -> np.ndarray:
        values = np.empty(len(self._order))
        values[self._order] = self._run(stream)[0]
        return values

    def _run(self, stream: Stream) -> tuple[np.ndarray, float]:
        """One draw, and the logarithm of the estimated likelihood, but for a constant."""
        trials, count = self.trials, len(self._order)
        whitened, logs, likelihood = np.empty((count, trials)), np.zeros(trials), 0.0
        for i, row in enumerate(self._lower):
            uniform = stream.uniform(2 * trials + 1, 2 * i)
            mean = np.einsum("i,ip->p", row[:i], whitened[:i])
            if self._errors[i]:
                values, gains = self._noisy(i, mean, uniform, stream.normal(trials, 2 * i + 1))
            else:
                values, gains = _signed(self._sizes[i], mean, row[i], uniform[:trials])
            whitened[i], logs = (values - mean) / row[i], logs + gains
            weights = np.exp(logs - logs.max())
            if i == count - 1 or weights.sum() ** 2 < 0.5 * trials * np.square(weights).sum():
                likelihood += logs.max() + math.log(weights.mean())
                kept = trials if i < count - 1 else 1
                marks = (np.arange(kept) + uniform[-1]) / kept * weights.sum()
                chosen = np.minimum(np.searchsorted(np.cumsum(weights), marks), trials - 1)
                whitened[: i + 1, :kept], logs = whitened[: i + 1, chosen], np.zeros(trials)
        return np.einsum("ij,j->i", self._lower, whitened[:, 0]), likelihood

    def _noisy(
        self, i: int, mean: np.ndarray, uniform: np.ndarray, normal: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and the logarithms of their weights, at a measurement that has an error.

        Half are drawn from the measurement and half from its neighbours, since either may say far more.
        """
        score, error, deviation = self._scores[i], self._errors[i], self._lower[i, i]
        for_sign, for_source = uniform[:-1].reshape(2, -1)
        measured = _signed(unfolded(score + math.sqrt(error) * normal), mean, deviation, for_sign)[0]
        values = np.where(for_source < 0.5, measured, mean + deviation * normal)
        scores = folded(values)
        fit = -0.5 * ((scores - score) ** 2 / error + math.log(error))
        slope = math.log(2) + 0.5 * (scores**2 - values**2)  # of `folded`, as a logarithm
        either = _signed(np.abs(values), mean, deviation, for_sign)[1] - math.log(deviation) - slope
        return values, -np.logaddexp(-fit, -either)


def _signed(
    size: np.ndarray, mean: np.ndarray, deviation: float, uniform: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """±size for a normal law, and the logarithm of the sum of both densities, but for a constant."""
    up, down = -0.5 * ((size - mean) / deviation) ** 2, -0.5 * ((size + mean) / deviation) ** 2
    return np.where(uniform < special.expit(up - down), size, -size), np.logaddexp(up, down)


def _nearest_first(correlation: np.ndarray) -> np.ndarray:
    """An order in which each next place is the one most like those before, so that bad trials show early."""
    order, pull = [0], np.zeros(len(correlation))
    while len(order) < len(correlation):
        pull += correlation[order[-1]] ** 2
        pull[order[-1]] = -np.inf
        order.append(int(np.argmax(pull >= 0.9999 * pull.max())))  # rounding must not break ties
    return np.array(order)
