"""The Fourier-wavelet method."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcfield import checks
from hpcfield.errors import AccuracyWarning
from hpcfield.fields.accuracy import VARIOGRAM_LIMIT, lag_grid, relative_error, trial_lags
from hpcfield.fields.base import check_grid
from hpcfield.fields.pointwise import meyer
from hpcfield.fields.pointwise.base import FAINT_SHARE, Term, apportion, pin_of
from hpcfield.fields.pointwise.directions import spread_vectors
from hpcfield.fields.pointwise.octaves import OctaveGenerator, Octaves, effort
from hpcfield.fields.pointwise.turning_bands import LineSum
from hpcfield.grid import Grid
from hpcfield.models.base import CovarianceModel
from hpcfield.models.resolved import Resolved, whole_part
from hpcfield.random import Stream

MAX_LEVELS = 100
MAX_LINES = 2**20
_REMEDY = "leave levels out to get them all"
_EVEN_SHARE = 0.5  # of the lines, that go to all levels alike
_SILENT_SHARE = 0.01  # of the variance, that too few levels may move to the last one without a warning


class _Plan(NamedTuple):
    """A summand's levels, scaled to share their variance among their lines, and the level of each line."""

    levels: meyer.Levels
    level_of_line: np.ndarray
    moved_variance: float


@dataclass(frozen=True)
class Wavelet(OctaveGenerator):
    """Fields as sums of wavelets on levels whose lengths halve (Hesse et al. 2014, eq 27-33).

    On a line, Y = mean + Σ_m Σ_j Z_mj f_m(x/ℓ_m − j). Here ℓ_m is the length of level m, f_m is Meyer's
    wavelet filtered by the square root of the spectrum, and Z_mj is a standard normal number. In 2-D and 3-D
    each level is a sum of such processes along many lines (turning bands), and is much slower than `Hybrid`.

    `covariance_error` is a bound that holds at every lag. It comes from cutting the wavelets short, and from
    too few levels.

    Parameters
    ----------
    model : CovarianceModel
        A model with a known spectrum that is isotropic after stretching, or a sum of such models.
    levels : int, optional
        The number of levels, up to 100. By default, as many as the model needs. Too few bring an
        `AccuracyWarning`.
    lines : int, default 2048
        The number of turning bands over all the levels of one part of the model, in 2-D and 3-D. Every
        level gets at least one.

    Examples
    --------
    >>> field = hf.Wavelet(hf.Exponential(dim=1, scale=5.0)).draw(seed=1)
    >>> field.at([0.0, 1e-6, 1e6]).shape
    (3,)
    """

    levels: int | None = field(default=None, kw_only=True)
    lines: int = field(default=2048, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(self, lines=checks.integer("lines", self.lines, 1, MAX_LINES))
        if self.levels is not None:
            checks.settle(self, levels=checks.integer("levels", self.levels, 1, MAX_LEVELS))
            if (share := self._moved_share) > _SILENT_SHARE:
                message = f"{self.levels} levels put {share:.1%} of the variance at too coarse a scale"
                warnings.warn(f"{message}; {_REMEDY}", AccuracyWarning, stacklevel=3)

    @classmethod
    def warm_up_cases(cls) -> list[dict[str, Any]]:
        return [{"method": "wavelet", "model": "gaussian", "scale": 2.0, "nugget": 0.1, "lines": 8}]

    @cached_property
    def _plans(self) -> list[_Plan]:
        return [_plan(part, self.levels, self.lines) for part in self._summands]

    @property
    def _moved_share(self) -> float:
        return sum(plan.moved_variance / sum(part.variance for part in self._parts) for plan in self._plans)

    def _draw_part(self, index: int, stream: Stream) -> Term:
        part, (levels, level_of_line, _) = self._parts[index], self._plans[index]
        powers, uniform = levels.powers[level_of_line], stream.uniform(len(level_of_line) + 2)
        sizes = np.ldexp(0.5 / math.pi, powers)
        frequencies = spread_vectors(sizes, np.array(part.stretch), uniform[0], uniform[1])
        offsets = uniform[2:] if part.dim > 1 else _common_shift(uniform, powers - powers[0])
        offsets = offsets - levels.shifts[level_of_line] - 0.5
        key = stream.child("weights").key
        offsets -= np.rint(offsets)
        return LineSum(key, frequencies, offsets, level_of_line, levels.polynomials, pin_of(part))

    def covariance_error(self, grid: Grid) -> float:
        check_grid(grid, self.model.dim)
        return max((plan.levels.error for plan in self._plans), default=0.0) + 2 * self._moved_share

    def variogram_error(self, grid: Grid) -> float:
        return self._kept.get(grid, self.model.dim, self._measure_error)

    def _complaint(self, grid: Grid) -> str | None:
        # With all the levels the error is about 0.001 or less, so no time is spent on measuring it.
        if self.levels is None or (error := self.variogram_error(grid)) <= VARIOGRAM_LIMIT:
            return None
        return f"Wavelet's variogram on this grid is off by up to {error:.0%}; {_REMEDY}"

    def _measure_error(self, grid: Grid) -> float:
        grid = lag_grid(grid)
        lags = trial_lags(self.model, grid) * grid.spacing
        if not len(lags := lags[lags.any(axis=1)]):
            return 0.0
        errors = np.zeros(len(lags))
        for part, plan in zip(self._summands, self._plans, strict=True):
            distances = np.linalg.norm(lags @ part.stretch.T, axis=1)
            knots = np.geomspace(distances.min(), distances.max(), 32)
            ratios = plan.levels.variogram(part.dim, knots) / part.radial_variogram(knots)
            errors += part.variogram(lags) * (np.interp(distances, knots, ratios) - 1)
        return relative_error(errors, self.model.variogram(lags))

    def memory(self, grid: Grid) -> int:
        return super().memory(grid) + 64 * self.lines * len(self._parts) + 2**23


def _common_shift(uniform: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """One random shift of 104 bits, in cells of each level: wavelets on one line must move together."""
    return np.ldexp(uniform[0], depths) % 1.0 + np.ldexp(uniform[1], depths - 52) % 1.0


def _plan(summand: CovarianceModel, count: int | None, lines: int) -> _Plan:
    model = whole_part(summand)
    octaves = Octaves.of(model)
    first, last, moved = octaves.knee - 1, octaves.top, 0.0
    if count is not None and pin_of(model) is not None:
        first = first * count // (last - first + 1)  # keep the unit length inside the range
        last = first + count - 1
    elif count is not None and first + count - 1 < last:
        last = first + count - 1
        moved = meyer.variance_beyond(model, last)
    levels = meyer.build_levels(model, first, last)
    total = len(levels.powers) if model.dim == 1 else max(lines, len(levels.powers))
    counts = apportion(total, effort(model, levels.variances, _EVEN_SHARE))
    level_of_line = np.repeat(np.arange(len(counts)), counts)
    if isinstance(summand, Resolved):  # the same lines and weights, with other shapes
        levels = meyer.build_levels(model, first, last, summand)
        heard = summand.radial_kept_share(np.ldexp(1 / 3, levels.powers)) > FAINT_SHARE
        level_of_line = level_of_line[heard[level_of_line] | (level_of_line == 0)]
    levels = levels._replace(polynomials=levels.polynomials / np.sqrt(counts)[:, None, None])
    return _Plan(levels, level_of_line, moved)
