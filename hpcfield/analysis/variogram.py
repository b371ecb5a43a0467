"""Empirical semivariograms, γ(h) = mean of ΔY²/2 (Matheron 1963), and how far one follows a model."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.analysis.arguments import Fields, grid_and_blocks
from hpcfield.analysis.increments import checked_increments, increment_sums
from hpcfield.analysis.lags import Direction, Steps, axis_number
from hpcfield.errors import InputError
from hpcfield.grid import Grid


@dataclass(frozen=True, eq=False)
class Variogram:
    """An empirical semivariogram, from an estimator or from a table of your own.

    Parameters
    ----------
    lags : array_like
        The distances, in units of length.
    values : array_like
        The semivariance at each lag.
    direction : str or sequence of float, optional
        An axis or an (x, y, z) vector, stored as a unit vector. The default stands for all directions.
    pairs : array_like, optional
        The number of pairs behind each value.
    standard_error : array_like, optional
        The standard error of each value, from the scatter between realizations.

    Examples
    --------
    >>> hf.analysis.Variogram([1, 2], [0.2, 0.3], direction="y").vectors(2).tolist()
    [[0.0, 1.0], [0.0, 2.0]]
    """

    lags: np.ndarray
    values: np.ndarray
    _: KW_ONLY
    direction: Any = None
    pairs: np.ndarray | None = None
    standard_error: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("lags", "values", "pairs", "standard_error"):
            if name in ("lags", "values") or getattr(self, name) is not None:
                array = checks.real_array(name, getattr(self, name)).copy()
                if array.ndim != 1 or not array.size or array.shape != np.shape(self.lags):
                    raise InputError(
                        f"a variogram needs a list of lags and as many {name}, not {array.shape}"
                    )
                if not (np.isfinite(array) & (array >= 0)).all():
                    raise InputError(f"a variogram's {name} must be finite and not negative")
                checks.settle(self, **{name: array})
        if self.direction is not None:
            checks.settle(self, direction=unit_vector(self.direction))

    def vectors(self, dim: int) -> np.ndarray:
        """The lags as vectors, for a model's ``variogram``.

        Parameters
        ----------
        dim : int
            The model's number of dimensions.

        Returns
        -------
        ndarray
            (n, dim) vectors, which lie along x if there is no direction.
        """
        return np.outer(self.lags, unit_vector(self.direction or "x", checks.integer("dim", dim, 1, 3)))

    def expected(self, model: Any) -> np.ndarray:
        """A model's semivariances at these lags.

        Parameters
        ----------
        model : CovarianceModel or Facies
            The model. If it is anisotropic, the variogram must have a direction.

        Returns
        -------
        ndarray
            One value for each lag.
        """
        if self.direction is None:
            parts = getattr(model, "parts", [model])  # a facies model has a variogram, but is no sum
            if any(len(set(part.anisotropy)) > 1 for part in parts):
                raise InputError(
                    "an anisotropic model can be compared only with variograms that have a direction"
                )
        return model.variogram(self.vectors(model.dim))


def unit_vector(direction: str | Sequence[float], dim: int | None = None) -> tuple[float, ...]:
    """An axis or a vector at unit length. With `dim`, zeros are added or dropped at its end."""
    if isinstance(direction, str):
        vector = np.eye(axis_number("direction", direction, dim or 3) + 1)[-1]
    else:
        vector = checks.real_array("direction", direction)
    if vector.ndim != 1 or vector.size > 3 or not 0 < math.hypot(*vector) < math.inf:
        raise InputError(f"direction must be 'x', 'y', 'z' or a vector that is not zero, not {direction!r}")
    if dim and vector[dim:].any():
        raise InputError(f"direction {direction!r} does not lie in {dim} dimensions")
    return tuple((np.append(vector, np.zeros(3))[: dim or vector.size] / math.hypot(*vector)).tolist())


def pooled_variogram(lags: np.ndarray, direction: Any, sums: Iterable[Any]) -> Variogram:
    """The variogram of each realization's (pairs, Σ ΔY²). Lags without a pair are left out."""
    pairs, squares = np.array([each[:2] for each in sums]).transpose(1, 0, 2)
    kept = pairs.any(axis=0)
    if not kept.any():
        raise InputError("no pair of values lies at any of these lags in this direction")
    pairs, halves, count = pairs[:, kept], squares[:, kept] / 2, len(pairs)
    total = pairs.sum(axis=0)
    values, error = halves.sum(axis=0) / total, None
    if count > 1:  # the error of a ratio of sums, which is that of a mean when no field has gaps
        error = np.linalg.norm(halves - values * pairs, axis=0) * math.sqrt(count / (count - 1)) / total
    return Variogram(lags[kept], values, direction=direction, pairs=total, standard_error=error)


def grid_variogram(
    fields: Fields, grid: Grid | None = None, *, direction: Direction = "x", lags: ArrayLike | None = None
) -> Variogram:
    """The variogram of fields on a grid: the mean of ΔY²/2 over pairs of cells (Matheron 1963).

    A labelled array is oriented by its dimensions and coordinates. All the grid's ranks call it.

    Parameters
    ----------
    fields : array_like or iterable of array_like
        One field [z, y, x], or an ensemble: an array with a leading axis, a list, or an iterator that is
        read once. Pairs with a NaN or masked cell are skipped.
    grid : Grid, optional
        The grid under the array. Without it, the array is one field with cells of size 1.
    direction : str or sequence of int, default "x"
        An axis, or a step in cells along (x, y, z), such as (1, -1).
    lags : array_like of int, optional
        Rising numbers of steps. By default up to 64 of them reach half across the grid.

    Returns
    -------
    Variogram
        Its lags are distances. An ensemble gives standard errors too.

    Examples
    --------
    >>> found = hf.analysis.grid_variogram(np.arange(4), hf.Grid(4, spacing=0.5))
    >>> found.lags.tolist(), found.values.tolist()
    ([0.5, 1.0], [0.5, 2.0])
    """
    grid, blocks = grid_and_blocks(fields, grid)
    steps = Steps.along(grid, direction, lags)
    return pooled_variogram(steps.distances, steps.direction, increment_sums(blocks, grid, steps.offsets))


def increment_variogram(
    increments: ArrayLike, lags: ArrayLike, *, direction: str | Sequence[float] = "x"
) -> Variogram:
    """The ensemble variogram of sampled increments, at any distances.

    Parameters
    ----------
    increments : array_like
        Samples of Y(x + h) − Y(x), as (realizations, lags), with two realizations or more.
    lags : array_like
        The distance h of each column, in units of length.
    direction : str or sequence of float, default "x"
        The axis or vector along which the increments were taken.

    Returns
    -------
    Variogram
        The mean of ΔY²/2 at each lag, with its standard error.

    Examples
    --------
    >>> hf.analysis.increment_variogram([[1, 2], [-1, 2]], lags=[0.1, 10]).values.tolist()
    [0.5, 2.0]
    """
    array, distances = checked_increments(increments), checks.real_array("lags", lags)
    if array.ndim != 2 or distances.shape != array.shape[1:]:
        raise InputError(f"increments of shape {array.shape} need a column for each of {distances.size} lags")
    return pooled_variogram(distances, direction, [(np.ones(row.size), row) for row in np.square(array)])


def reproduced_decades(
    variogram: Variogram, model: Any, *, tolerance: float = 0.1, share: float = 0.9
) -> float:
    """The number of decades of lag over which a variogram follows a model (Hesse et al. 2014).

    Parameters
    ----------
    variogram : Variogram
        The empirical variogram.
    model : CovarianceModel or Facies
        The model that it should follow.
    tolerance : float, default 0.1
        A lag is good if the relative error there is below this.
    share : float, default 0.9
        The part of the interval, measured in log h, that must be good.

    Returns
    -------
    float
        log10(h_max/h_min). h_max is the largest good lag, and h_min is the smallest good lag for which
        ``share`` of the interval is good.

    Examples
    --------
    >>> measured = hf.analysis.Variogram([1, 10, 100], [1, 10, 100])
    >>> hf.analysis.reproduced_decades(measured, hf.PowerLaw(dim=1, hurst=0.5))
    2.0
    """
    if (share := checks.positive("share", share)) > 1:
        raise InputError(f"share must be at most 1, not {share}")
    order = np.argsort(-variogram.lags)[: np.count_nonzero(variogram.lags)]
    expected = variogram.expected(model)[order]
    good = np.abs(variogram.values[order] - expected) < checks.positive("tolerance", tolerance) * expected
    if not good.any():
        return 0.0
    first = int(np.argmax(good))
    logs, good = np.log10(variogram.lags[order][first:]), good[first:]
    spans = logs[0] - logs
    bad_spans = np.cumsum(np.diff(spans) * (1 - (good[1:] + 0.0 + good[:-1]) / 2))
    return float(spans[1:][good[1:] & (bad_spans <= (1 - share + 1e-12) * spans[1:])].max(initial=0.0))
