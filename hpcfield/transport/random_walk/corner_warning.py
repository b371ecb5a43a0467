"""How much the random walk misses of what passes between dispersive cells that touch only at a corner.

Round a corner whose diagonals differ in θD by a ratio r, the concentration varies as the power
α = (4/π) arctan(1/√r) of distance, which jumps of deviation σ cannot resolve. A
chequerboard of squares L wide then diffuses too slowly by (σ/5L)^2α; the 5 is fitted to walks at r from 4
to 1000.
"""

import itertools
import math
import warnings

import numpy as np

from hpcfield.errors import AccuracyWarning
from hpcfield.jit.decorators import kernel
from hpcfield.transport.settings import Settings

# Columns of `weights`, which covers the padded block: θR, negative in a dry cell; the greatest speed in cells
# per time; and for each axis θR√(2Dₙₙ/R).
CAPACITY, SPEED, WEIGHT = range(3)
_TOLERATED = 0.02
_LEAST_RATIO = 2.0  # a lower one loses under 1 % even in a chequerboard
_SMALL = 2**14  # cells
_SHORTER = 0.1  # the step whose error the warning gives too
_POINTS, _CORNERS, _CONTACTS, _LOSS, _SHORTER_LOSS = range(5)


def warn_of_corners(settings: Settings, domains: np.ndarray, weights: np.ndarray, pace: np.ndarray) -> None:
    """All ranks call it.

    Without maps only the velocity sets D, and neighbours share too much of that for the loss to matter, so
    a large grid is spared the search. A small one is not, so that any small walk compiles the kernel.
    """
    maps = any(part.size > 1 for part in (settings.porosity, settings.diffusion, *settings.dispersivity))
    if settings.grid.size > _SMALL and not settings.grid.comm.any(maps):
        return
    planes = itertools.combinations(range(settings.grid.dim), 2)
    loss, with_shorter_step = max(
        (_loss(settings, domains, weights, pace, axes) for axes in planes), default=(0, 0)
    )
    if loss > _TOLERATED:
        warnings.warn(
            f"the random walk may disperse about {100 * loss:.0f} % too slowly, since cells of high "
            "dispersion touch only at corners; join or part them by a face. A tenth of the step_factor, or "
            f"a third of the cell size, leaves about {100 * with_shorter_step:.0f} %",
            AccuracyWarning,
            stacklevel=7,
        )


def _loss(
    settings: Settings, domains: np.ndarray, weights: np.ndarray, pace: np.ndarray, axes: tuple[int, ...]
) -> tuple[float, float]:
    """The share of dispersion lost in the plane of two axes, at this step and at a shorter one.

    With contacts at a share p of the points where cells meet, L is 1/√p if features have no other corners.
    If they have many, solute has other ways to go, and the loss is only p times that for L = 1.
    """

    def survey(share: float, purity: float) -> list[float]:
        sums = np.zeros(5)
        _survey(domains, weights, pace, axes, float(settings.step_factor), share, purity, sums)
        return settings.grid.comm.sum(sums).tolist()

    sums = survey(1.0, 1.0)
    if not (contacts := sums[_CONTACTS]):
        return 0.0, 0.0
    sums = survey(contacts / sums[_POINTS], contacts / sums[_CORNERS])
    return sums[_LOSS] / contacts, sums[_SHORTER_LOSS] / contacts


@kernel(inline=True, bare=True)
def _spread(weights: np.ndarray, row: int, axis: int) -> float:
    """The variance of jumps per time along an axis."""
    return (np.float64(weights[row, WEIGHT + axis]) / weights[row, CAPACITY]) ** 2


@kernel(inline=True, bare=True)
def _conductance(weights: np.ndarray, row: int) -> float:
    total = 0.0
    for column in range(WEIGHT, weights.shape[1]):
        total += np.float64(weights[np.uint64(row), np.uint64(column)]) ** 2
    return total / weights[np.uint64(row), CAPACITY] if total > 0.0 else 0.0


@kernel(bare=True)
def _survey(
    domains: np.ndarray,
    weights: np.ndarray,
    pace: np.ndarray,
    axes: tuple[int, int],
    step_factor: float,
    share: float,
    purity: float,
    sums: np.ndarray,
) -> None:
    """Look at the four cells round each cell's high corner in a plane, if all of them disperse."""
    extent, stride = domains[0].extent, domains[0].padded_stride
    right, up = stride[axes[0]], stride[axes[1]]
    for line in range(extent[1] * extent[2]):
        first = 1 + (line % extent[1] + 1) * stride[1] + (line // extent[1] + 1) * stride[2]
        for row in range(first, first + extent[0]):
            a, d = _conductance(weights, row), _conductance(weights, row + right + up)
            b, c = _conductance(weights, row + right), _conductance(weights, row + up)
            if not min(a, b, c, d) > 0.0:
                continue
            sums[_POINTS] += 1.0
            sums[_CORNERS] += max(a * d, b * c) > _LEAST_RATIO * min(a * d, b * c)
            high, low = max(min(a, d), min(b, c)), min(max(a, d), max(b, c))
            if high <= _LEAST_RATIO * low:
                continue
            strong, power = row if a > b else row + right, 4 / math.pi * math.atan(math.sqrt(low / high))
            widest = max(_spread(weights, strong, axes[0]), _spread(weights, strong, axes[1]))
            loss = (step_factor * widest / (25.0 * pace[row])) ** power
            loss *= share ** (1.0 - purity * (1.0 - power))
            sums[_CONTACTS] += 1.0
            sums[_LOSS] += loss
            sums[_SHORTER_LOSS] += loss * _SHORTER**power
