"""How much of each scalar result's variance the keys of `[uncertain]` explain.

The share is Var(E[result | keys])/Var(result). The expectation is fitted by least squares, as a polynomial in
each key plus the products of pairs, with as many terms as the ensemble supports. What any fit gains by
chance is taken off.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hpcfield.io.result.reader import Result
from hpcfield.study.results.scalars import OF_THE_SOLVER, scalar_results
from hpcfield.study.results.varied_keys import variable_of

_DEGREE, _PER_TERM, _MOST_ROWS, _MOST_SHOWN = 4, 10, 50_000, 5
_MOST_TERMS = 200


class Explained(NamedTuple):
    """Shares of a variance: that of all keys with its standard error, and that of each key by itself."""

    share: float
    error: float
    by_key: dict[str, float]


def _unexplained(values: np.ndarray, terms: list[np.ndarray]) -> np.ndarray:
    """The squared residuals, scaled so that their mean is unbiased."""
    design = np.stack([np.ones_like(values), *terms], axis=1)
    fit, _, rank, _ = np.linalg.lstsq(design, values, rcond=None)
    return (values - design @ fit) ** 2 * len(values) / (len(values) - rank)


def explained(values: np.ndarray, inputs: Mapping[str, np.ndarray]) -> Explained | None:
    """None if there are under ten values for each input. The inputs are taken to be independent."""
    room = min(len(values) // _PER_TERM, max(_MOST_TERMS, len(inputs)))
    if not (degree := min(_DEGREE, room // len(inputs))):
        return None
    scaled = {key: (x - x.mean()) / (x.std() or 1.0) for key, x in inputs.items()}
    own = {key: [x**power for power in range(1, degree + 1)] for key, x in scaled.items()}
    values, additive = (values - values.mean()) / values.std(ddof=1), [*itertools.chain(*own.values())]
    fits = len(additive) + len(own) * (len(own) - 1) // 2 <= room
    pairs = [x * y for x, y in itertools.combinations(scaled.values(), 2)] if fits else []
    rest, base = _unexplained(values, additive + pairs), _unexplained(values, additive).mean()
    without = {key: [term for other in own if other != key for term in own[other]] for key in own}
    by_key = {key: float(np.clip(_unexplained(values, without[key]).mean() - base, 0, 1)) for key in own}
    influence = rest - rest.mean() * values**2  # of each realization on the ratio
    chance = (
        2 * len(additive + pairs) * (rest.mean() / len(values)) ** 2
    )  # all that is left near a share of 0
    error = np.sqrt(influence.var() / len(values) + chance)
    return Explained(max(1 - float(rest.mean()), 0.0), float(error), by_key)


def explained_rows(result: Result) -> Iterator[tuple[str, str]]:
    """Labels and texts for the summary."""
    if not (laws := result.study.get("uncertain")) or "calibration" in result.study:  # which ties the keys
        return
    scalars = scalar_results(result)
    drawn = {key: scalars.pop(variable_of("uncertain", key)).values[:_MOST_ROWS] for key in laws}
    drawn = {key: np.log(x) if "lognormal" in laws[key] else x for key, x in drawn.items()}
    rows = []
    for name, (attributes, values) in scalars.items():
        used = ~np.isnan(values := values[:_MOST_ROWS])
        if name in OF_THE_SOLVER or not np.isfinite(values[used]).all() or len(np.unique(values[used])) < 2:
            continue
        if found := explained(values[used], {key: x[used] for key, x in drawn.items()}):
            largest = sorted(found.by_key.items(), key=lambda item: -item[1])[:_MOST_SHOWN]
            parts = ", ".join(f"{key} {100 * share:.0f} %" for key, share in largest if share >= 0.005)
            text = f"{100 * found.share:.0f} ± {max(100 * found.error, 1):.0f} %"
            label = attributes["long_name"] if name.startswith("median_arrival") else name
            rows.append((f"  {label}", text + f" ({parts})" * bool(parts and len(laws) > 1)))
    needed = _PER_TERM * len(laws)
    few = f"it takes {needed} realizations to tell" if (result["converged"][:] == 1).sum() < needed else ""
    yield "share of variance explained by", ", ".join(laws) + f": {few}" * bool(few)
    yield from rows
