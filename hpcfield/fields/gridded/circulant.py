"""Fields on a grid by circulant embedding (Dietrich and Newsam 1997). Internals are in array order."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpcfield import checks
from hpcfield.errors import AccuracyWarning, InputError
from hpcfield.fields.accuracy import VARIOGRAM_LIMIT, relative_error, trial_lags
from hpcfield.fields.base import StrategyName
from hpcfield.fields.covariance_table import Reach, Torus, even_axes
from hpcfield.fields.gridded.base import GriddedGenerator, PeriodicGaussian
from hpcfield.fields.transforms.distributed_fft import Transform, fast_length, peak_bytes
from hpcfield.grid import Grid
from hpcfield.random import Stream

_PERIODIC_TOLERANCE = 0.01  # no padding can mend a periodic axis, so less than this passes without a warning
_GROWTH = 1.6  # in cells, from one torus that is tried to the next
_ROUNDING = 1e-14


class _Embedding(NamedTuple):
    waves: PeriodicGaussian
    covariance_error: float
    variogram_error: float  # along the axes, from negative variances
    distortion: float  # the most by which smoothing and clipping change a covariance
    measured_error: float = 0.0  # of the variogram in all directions, where the distortion could matter

    @property
    def error(self) -> float:
        return max(self.covariance_error, self.variogram_error)


@dataclass(frozen=True)
class CirculantEmbedding(GriddedGenerator):
    """Gaussian fields on a grid, computed by one FFT (Dietrich and Newsam 1997).

    A field is cut from a periodic field on a larger, padded grid. It is exact to a stated tolerance, and is
    the fastest choice when the correlation is short beside the grid. It exists only at the cell centres, and
    another grid gives another realization. `covariance_error` is an upper bound.

    Parameters
    ----------
    model : CovarianceModel
        Any model of finite variance.
    periodic : bool or sequence of bool, default False
        Whether the field wraps round: one flag, or one for each axis (x, y, z). Along a periodic axis the
        model's covariance is taken at the shorter way round.
    tolerance : float, default 1e-3
        The error allowed in the covariance, as a share of the variance, and in the variogram along the axes,
        as a share of its value. From 1e-12 to 0.1. The grid is padded until it is met.
    max_cells : int, optional
        The most cells of the padded grid. By default 16 times the grid's, or 2²⁴ if that is more. If the
        tolerance cannot be met within it, drawing gives an `AccuracyWarning`.

    Examples
    --------
    >>> grid = hf.Grid((32, 16))
    >>> generator = hf.CirculantEmbedding(hf.Exponential(dim=2, variance=2.0, scale=2.0))
    >>> generator.draw(seed=1).on(grid).shape
    (16, 32)
    >>> generator.meets_tolerance(grid)
    True
    """

    _: KW_ONLY
    periodic: bool | Sequence[bool] = False
    tolerance: float = 1e-3
    max_cells: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(
            self,
            tolerance=checks.between("tolerance", self.tolerance, 1e-12, 0.1),
            periodic=checks.per_axis("periodic", self.periodic, self.model.dim, checks.flag),
            max_cells=None if self.max_cells is None else checks.integer("max_cells", self.max_cells),
        )

    @classmethod
    def refusal(cls, model: Any) -> str | None:
        if reason := super().refusal(model):
            return reason
        return None if math.isfinite(model.variance) else "the variance is infinite"

    @classmethod
    def warm_up_cases(cls) -> list[dict[str, Any]]:
        return [{"method": "circulant_embedding", "model": "exponential", "scale": 2.0, "nugget": 0.1}]

    def conditioning_strategy(self) -> StrategyName:
        return "cells" if any(self._wraps) else "between_cells"

    def covariance_error(self, grid: Grid) -> float:
        return self._embedding(grid).covariance_error

    def variogram_error(self, grid: Grid) -> float:
        return self._measure_variogram_error(self._checked(grid), self._embedding(grid).waves)

    def meets_tolerance(self, grid: Grid) -> bool:
        """Say whether the covariance, and the variogram along the axes, are within the tolerance.

        Parameters
        ----------
        grid : Grid
            The grid on which fields are wanted. All its ranks must call this.

        Returns
        -------
        bool
            False if no padding up to ``max_cells`` is enough.
        """
        return self._embedding(grid).error <= self.tolerance

    def padded_cells(self, grid: Grid) -> tuple[int, ...]:
        """Find the size of the periodic grid that fields are cut from.

        Parameters
        ----------
        grid : Grid
            The grid on which fields are wanted. All its ranks must call this.

        Returns
        -------
        tuple of int
            The number of cells along each axis (x, y, z).
        """
        return self._embedding(grid).waves.transform.periods[::-1]

    def memory(self, grid: Grid) -> int:
        grid = self._checked(grid)
        reach = Reach(self.model, grid)
        for periods in self._tori(grid, reach):
            if max(self._seams(grid, reach, periods)) <= self.tolerance / 2:
                break
        tabulated = 0.5 ** len(even_axes(self.model))  # the share of the torus that set-up evaluates
        return int(peak_bytes(grid.comm, periods) * (1 + tabulated) / 2) + super().memory(grid)

    def lattice(self, grid: Grid) -> PeriodicGaussian:
        embedding = self._embedding(grid)
        allowed = max(self.tolerance, _PERIODIC_TOLERANCE * any(self._wraps))
        if max(embedding.error / allowed, embedding.measured_error / VARIOGRAM_LIMIT) > 1:
            warnings.warn(self._complaint(embedding), AccuracyWarning, stacklevel=5)
        return embedding.waves

    def _compute(self, grid: Grid, stream: Stream) -> np.ndarray:
        return self.lattice(grid).draw(stream, self.model.mean)

    def _complaint(self, embedding: _Embedding) -> str:
        cells = " × ".join(map(str, embedding.waves.transform.periods[::-1]))
        remedy = "Lengthen the periodic axes" if any(self._wraps) else "Raise max_cells, or use Hybrid"
        return (
            f"the circulant embedding on {cells} cells is not exact: the covariance is off by up to "
            f"{embedding.covariance_error:.2g} of the variance, and the variogram by "
            f"{max(embedding.variogram_error, embedding.measured_error):.2g} of its value. The model reaches "
            f"too far for this grid, or is not positive definite. {remedy}"
        )

    @cached_property
    def _wraps(self) -> tuple[bool, ...]:
        return checks.per_axis("periodic", self.periodic, self.model.dim, checks.flag)[::-1]

    def _embedding(self, grid: Grid) -> _Embedding:
        return self._kept.get(self._checked(grid), self.model.dim, self._search)

    def _search(self, grid: Grid) -> _Embedding:
        """The first embedding within the tolerance. Failing that, a larger one must halve the error."""
        reach = Reach(self.model, grid)
        tori = ((periods, max(self._seams(grid, reach, periods))) for periods in self._tori(grid, reach))
        embeddings = (
            self._embed(grid, periods, plateaus, seam)
            for periods, seam in tori
            for plateaus in self._plateaus(grid, periods, seam)
        )
        best = next(embeddings)
        while best.error > self.tolerance and (trial := next(embeddings, None)):
            grid.comm.check_interrupt()
            if trial.error <= max(self.tolerance, best.error / 2):
                best = trial
        if best.distortion > 1e-9 * self.model.variance:
            variogram = self.model.variogram(self._trial_lags(grid) * grid.spacing)
            if relative_error(np.full(len(variogram), 2 * best.distortion), variogram) > VARIOGRAM_LIMIT:
                return best._replace(measured_error=self._measure_variogram_error(grid, best.waves))
        return best

    def _trial_lags(self, grid: Grid) -> np.ndarray:
        cells = np.array(grid.cells)
        return trial_lags(self.model, grid, np.where(self.periodic, cells // 2, cells - 1))

    def _measure_variogram_error(self, grid: Grid, waves: PeriodicGaussian) -> float:
        lags = self._trial_lags(grid)
        covariance = waves.covariance(grid, [lags[:, ::-1]])
        variogram = self.model.variogram(lags * grid.spacing)
        return relative_error(covariance.max() - covariance - variogram, variogram)

    def _tori(self, grid: Grid, reach: Reach) -> Iterator[tuple[int, ...]]:
        """Periods to try: the least that hide the wrap-around, then longer where the seam is strongest."""
        periods = [
            cells if wraps else fast_length(cells - 1 + min(reach.cells(axis, self.tolerance / 2), cells))
            for axis, (cells, wraps) in enumerate(zip(grid.shape, self._wraps, strict=True))
        ]
        limit = self.max_cells or max(2**24, 16 * grid.size, math.prod(periods))
        if math.prod(periods) > limit:
            raise InputError(f"max_cells is {limit}, but this grid needs at least {math.prod(periods)}")
        yield (tried := tuple(periods))
        fixed = [reach.correlation(a, n / 2) for a, n in enumerate(grid.shape) if self._wraps[a] and n > 1]
        while max(seams := self._seams(grid, reach, periods)) > max(_ROUNDING, 1e-2 * max(fixed, default=0)):
            axis = max(range(grid.dim), key=lambda a: (seams[a], -periods[a]))
            longer = fast_length(periods[axis] + 1)
            if math.prod(periods) // periods[axis] * longer > limit:
                break
            periods[axis] = longer
            if math.prod(periods) >= _GROWTH * math.prod(tried):
                yield (tried := tuple(periods))
        if tuple(periods) != tried:
            yield tuple(periods)

    def _seams(self, grid: Grid, reach: Reach, periods: Sequence[int]) -> list[float]:
        """The correlation half way round each axis that may be padded."""
        return [
            0.0 if self._wraps[axis] or grid.shape[axis] == 1 else reach.correlation(axis, period / 2)
            for axis, period in enumerate(periods)
        ]

    def _plateaus(self, grid: Grid, periods: Sequence[int], seam: float) -> Iterator[tuple[float, ...]]:
        """Lags up to which the torus keeps the model's covariance. Beyond them its seam is smoothed.

        A faint seam is first left sharp. A padded axis is smoothed over the lags that the grid lacks; a
        periodic one has none, so it is tried both sharp and with 40 % of its period smoothed.
        """
        options = (
            tuple(
                period / 2 if cells == 1 else share * period if wraps else min(lag * (cells - 1), period / 2)
                for cells, period, wraps in zip(grid.shape, periods, self._wraps, strict=True)
            )
            for lag in ([math.inf, 1] if seam <= self.tolerance else [1])
            for share in (0.5, 0.3)
        )
        return iter(dict.fromkeys(options))

    def _embed(
        self, grid: Grid, periods: Sequence[int], plateaus: Sequence[float], seam: float
    ) -> _Embedding:
        comm, sill = grid.comm, self.model.variance
        torus, transform = Torus(self.model, grid, periods), Transform(comm, periods, grid.partition)
        with comm.agree_on_errors():
            table, bent = torus.variogram(), 0.0
            wrapped = self._wrap_around(grid, periods, torus.lags, table)
            if any(2 * plateau < period for plateau, period in zip(plateaus, periods, strict=True)):
                table, exact = torus.blend(table, plateaus), table
                used = np.ix_(*(np.abs(lags) < n for lags, n in zip(torus.lags, grid.shape, strict=True)))
                bent = np.abs(table[used] - exact[used]).max(initial=0.0)
        wrapped, bent, largest = comm.max(np.array([wrapped, bent, table.max(initial=0.0)]))
        if wrapped and largest > sill:  # a wrapped pair's own covariance may have the opposite sign
            wrapped += seam * sill
        variances = torus.spectrum(table, sill)
        added, variogram_error = self._clipping(grid, transform, variances)
        # The square root would blow rounding noise up to 1e-8 of the field.
        variances[variances < _ROUNDING * largest / math.sqrt(math.prod(periods))] = 0.0
        covariance_error = float(wrapped + bent + added) / (sill or 1.0)
        waves = PeriodicGaussian(transform, variances)
        return _Embedding(waves, covariance_error, variogram_error, bent + added)

    def _wrap_around(
        self, grid: Grid, periods: Sequence[int], lags: Sequence[np.ndarray], table: np.ndarray
    ) -> float:
        """The largest covariance that two cells get by being nearer the other way round the torus."""
        largest = 0.0
        for axis, (cells, period) in enumerate(zip(grid.shape, periods, strict=True)):
            if not self._wraps[axis] and period < 2 * cells - 1:
                used = [np.abs(along) < n for along, n in zip(lags, grid.shape, strict=True)]
                used[axis] = np.abs(lags[axis]) > period - cells
                largest = np.abs(self.model.variance - table[np.ix_(*used)]).max(initial=largest)
        return largest

    def _clipping(self, grid: Grid, transform: Transform, variances: np.ndarray) -> tuple[float, float]:
        """What raising negative variances to zero adds to the variance, and at most to the variogram."""
        if not grid.comm.any(variances.min(initial=0.0) < 0):
            return 0.0, 0.0
        added = np.minimum(variances, 0.0)
        added *= -transform.multiplicity()
        worst = 0.0
        for axis, cells in enumerate(grid.shape):
            longest = cells // 2 if self._wraps[axis] else cells - 1
            lags = np.unique(np.minimum(2 ** np.arange(longest.bit_length() + 1), longest))
            excess = grid.comm.sum(axis_variogram(transform, added, axis, lags))
            vectors = np.outer(lags, np.diag(grid.spacing)[-1 - axis])
            exact = np.maximum(self.model.variogram(vectors), _ROUNDING * (self.model.variance or 1.0))
            worst = max(worst, float((excess / exact).max()))
        return grid.comm.sum(float(added.sum())), worst


def axis_variogram(transform: Transform, variances: np.ndarray, axis: int, lags: np.ndarray) -> np.ndarray:
    """This rank's share of Σ variance · (1 − cos k·h), for lags h in cells along an axis."""
    marginal = variances.sum(axis=tuple(a for a in range(variances.ndim) if a != axis))
    angles = np.pi * transform.wave_numbers()[axis].ravel() / transform.periods[axis]
    return np.array([2 * (np.sin(lag * angles) ** 2 * marginal).sum() for lag in lags])
