"""The probability laws of uncertain parameters. Each turns a standard normal score into a value."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from hpcfield import checks
from hpcfield.errors import InputError

_LARGEST_EXPONENT = 709.0


def _lognormal(mean: float, deviation: float, score: float) -> float:
    exponent = mean + deviation * score
    return math.exp(exponent) if exponent < _LARGEST_EXPONENT else math.inf


def _uniform(low: float, high: float, score: float) -> float:
    share = math.erfc(-score / math.sqrt(2)) / 2
    return min(max((1 - share) * low + share * high, low), high)  # against rounding alone


# By name: the two numbers as a user writes them, and the value for a score.
LAWS: dict[str, tuple[str, Callable[[float, float, float], float]]] = {
    "normal": ("[mean, deviation]", lambda mean, deviation, score: mean + deviation * score),
    "uniform": ("[low, high]", _uniform),
    "lognormal": ("[mean, deviation] of the natural logarithm", _lognormal),
}


class Law(NamedTuple):
    name: str
    first: float
    second: float

    def value(self, score: float) -> float:
        """The value that has the same quantile as the score. A score of 0 gives the median."""
        return LAWS[self.name][1](self.first, self.second, float(score))


def law_of(key: str, table: Any) -> Law:
    """The law that a table such as {normal = [2.0, 0.3]} names."""
    if not isinstance(table, dict) or len(table) != 1:
        raise InputError(f"{key} must name one law, such as {{ normal = [2.0, 0.3] }}, not {table!r:.80}")
    ((name, numbers),) = table.items()
    form = LAWS[checks.choice(f"the law of {key}", name, LAWS)][0]
    if not isinstance(numbers, list) or len(numbers) != 2:
        raise InputError(f"{key}: {name} takes {form}, not {numbers!r:.80}")
    first, second = (checks.finite(f"each number of {key}", number) for number in numbers)
    if second < (first if name == "uniform" else 0):
        fault = "low is above high" if name == "uniform" else "the deviation is negative"
        raise InputError(f"{key}: {name} takes {form}, but in {numbers} {fault}")
    return Law(name, first, second)
