"""The time steps of some periods, and where any time lies among them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.transient.periods import MOST_STEPS, Period

_SAME_TIME = 1e-13  # times that differ by a smaller share differ by rounding


class Moments(NamedTuple):
    """Some times, each with its step. A value there is that of the step's end, drawn towards an earlier one.

    `head_lag` is the weight of the heads at the step's start, and `rate_lag` that of the step before.
    """

    times: np.ndarray
    steps: np.ndarray
    head_lag: np.ndarray
    rate_lag: np.ndarray

    def heads(self, series: np.ndarray, first: np.ndarray, *index: np.ndarray) -> np.ndarray:
        """From the values [step, ...] at the ends of steps, and those at time 0."""
        before = series[np.maximum(self.steps - 1, 0), *index]
        before = np.where(_like(self.steps == 0, before), first[index], before)
        return blend(series[self.steps, *index], before, _like(self.head_lag, before))

    def rates(self, series: np.ndarray, *index: np.ndarray) -> np.ndarray:
        """From the rates [step, ...] of steps."""
        before = series[np.maximum(self.steps - 1, 0), *index]
        return blend(series[self.steps, *index], before, _like(self.rate_lag, before))


def _like(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.reshape(weights, np.shape(weights) + (1,) * (np.ndim(values) - np.ndim(weights)))


def blend(end: np.ndarray, start: np.ndarray, lag: Any) -> np.ndarray:
    """A value that has no weight may be NaN."""
    return np.where(lag == 0, end, np.where(lag == 1, start, end + lag * (start - end)))


class Timeline:
    """Arrays go by step. Time counts from the start of the first period, and steady periods take theirs."""

    def __init__(self, periods: Sequence[Period]) -> None:
        counts = [period.steps for period in periods]
        lengths = [period.step_lengths for period in periods]
        edges = np.concatenate([[0.0], np.cumsum([period.length for period in periods], dtype=np.longdouble)])
        edges = edges.astype(float)
        self.last_steps = np.cumsum(counts) - 1
        self.lengths = np.concatenate(lengths)
        within = np.concatenate([np.cumsum(each, dtype=np.longdouble) for each in lengths])
        self.ends = np.minimum(np.repeat(edges[:-1], counts) + within, np.repeat(edges[1:], counts)).astype(
            float
        )
        self.ends[self.last_steps] = edges[1:]
        self._steady = np.repeat([period.steady for period in periods], counts)
        self._opening = np.isin(np.arange(len(self.ends)), self.last_steps + 1 - counts)

    def chosen(self, name: str, given: Any) -> Moments:
        """The ends of all "periods", or of all "steps", or times that rise."""
        if isinstance(given, str):
            every = checks.choice(name, given, ("periods", "steps")) == "steps"
            steps = np.arange(len(self.ends)) if every else self.last_steps
            return Moments(self.ends[steps], steps, *np.zeros((2, len(steps))))
        times = checks.real_array(name, given)
        if times.ndim != 1 or times.size > MOST_STEPS:
            raise InputError(f'{name} must be "periods", "steps", or a list of up to {MOST_STEPS} times')
        moments = self.locate(name, times)
        if (np.diff(times) <= 0).any():
            raise InputError(f"{name} must rise")
        return moments

    def locate(self, name: str, given: Any) -> Moments:
        """A time at which one step ends and the next starts belongs to the one that ends."""
        times, ends = np.array(checks.real_array(name, given)).reshape(np.shape(given)), self.ends
        if (outside := ~((times >= 0) & (times * (1 - _SAME_TIME) <= ends[-1]))).any():
            raise InputError(
                f"{name} must lie within the periods, from 0 to {ends[-1]:.15g}, "
                f"but {times[outside][0]:.15g} does not"
            )
        steps = np.minimum(np.searchsorted(ends, times), len(ends) - 1)
        earlier = np.maximum(steps - 1, 0)
        rounded = (times < ends[steps]) & (times * (1 - _SAME_TIME) <= ends[earlier])
        steps = np.where(rounded, np.searchsorted(ends, ends[earlier]), steps)
        left, length = ends[steps] - times, ends[steps] - np.where(steps > 0, ends[steps - 1], 0.0)
        inside = (left > _SAME_TIME * times) & ~self._steady[steps]
        lag = np.divide(left, length, out=np.zeros(times.shape), where=inside)
        return Moments(times, steps, lag, np.where(self._opening[steps], 0.0, lag))
