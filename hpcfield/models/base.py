"""What every covariance model offers, and what is derived from the little that a model supplies."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.models import geometry
from hpcfield.models.inversion import invert_tail


class RandomNumbers(Protocol):
    """A source of random numbers whose draws are independent of each other."""

    def uniform(self, count: int, draw: int = 0) -> np.ndarray: ...

    def normal(self, count: int, draw: int = 0) -> np.ndarray: ...


@dataclass(frozen=True, kw_only=True)
class CovarianceModel:
    """The mean and covariance of ln K: the base class of all covariance models.

    Models are frozen values, and ``dataclasses.replace`` makes a changed copy. ``a + b`` is a ``Sum``.
    Wave numbers are angular: C(h) = ∫ S(k) exp(i k·h) dk. To write a model, subclass ``ScaledModel``.

    Parameters
    ----------
    dim : int
        The number of dimensions: 1, 2 or 3.
    variance : float, default 1
        σ², the variance of ln K. It may be 0.
    mean : float, default 0
        The mean of ln K.
    anisotropy : sequence of float, default all 1
        For each principal axis, the ratio that multiplies lengths along it. Stored as a tuple.
    rotation : float or sequence of float, default 0
        The turn of the principal axes in degrees, stored as a tuple. In 2-D it is one angle,
        counter-clockwise from x. In 3-D it is up to three right-handed turns: about z, then about the
        turned y, then about the twice-turned x.

    Examples
    --------
    >>> model = hf.Exponential(dim=2, scale=8.0, anisotropy=(1, 0.25), rotation=90)
    >>> isinstance(model, hf.CovarianceModel), model.integral_scale([1, 0])
    (True, 2.0)
    """

    dim: int
    variance: float = 1.0
    mean: float = 0.0
    anisotropy: Sequence[float] = ()
    rotation: float | Sequence[float] = ()

    #: Whether the model is a function of r = ``|stretch @ h|`` alone, so that the radial methods exist.
    radial: ClassVar[bool] = True
    #: Whether the spectral density is known.
    has_spectrum: ClassVar[bool] = True

    def __post_init__(self) -> None:
        geometry.settle_axes(self)
        checks.settle(self, variance=self._checked_variance(), mean=checks.finite("mean", self.mean))

    def _checked_variance(self) -> float:
        return checks.non_negative("variance", self.variance)

    def __add__(self, other: CovarianceModel) -> CovarianceModel:
        from hpcfield.models.sum import Sum

        return Sum(models=[self, other]) if isinstance(other, CovarianceModel) else NotImplemented

    @property
    def parts(self) -> tuple[CovarianceModel, ...]:
        """Independent models whose fields, means included, add up to this one's."""
        return (self,)

    @cached_property
    def stretch(self) -> np.ndarray:
        """The read-only matrix M that makes the model isotropic: ``r = |M h|`` and k = Mᵀ κ."""
        return geometry.stretch_matrix(self.anisotropy, self.rotation)

    def variogram(self, h: ArrayLike) -> np.ndarray:
        """The semivariogram γ(h) = E[(Y(x + h) − Y(x))²]/2 of Y = ln K.

        Parameters
        ----------
        h : array_like
            Lags, in units of length: a number or a 1-D array of distances along x, or (..., dim) vectors.

        Returns
        -------
        ndarray
            One value for each lag, accurate at the smallest lags too.
        """
        return self.radial_variogram(geometry.lengths(self._stretched(h)))

    def covariance(self, h: ArrayLike) -> np.ndarray:
        """The covariance C(h) = σ² − γ(h).

        Parameters
        ----------
        h : array_like
            Lags, in units of length: a number or a 1-D array of distances along x, or (..., dim) vectors.

        Returns
        -------
        ndarray
            One value for each lag, accurate at the largest lags too.
        """
        return self.radial_covariance(geometry.lengths(self._stretched(h)))

    def spectrum(self, k: ArrayLike) -> np.ndarray:
        """The spectral density S(k), for a model whose ``has_spectrum`` is true.

        Parameters
        ----------
        k : array_like
            Wave numbers, in radians per length: a number or a 1-D array along x, or (..., dim) vectors.

        Returns
        -------
        ndarray
            One value for each wave vector, in length^dim. Its integral over all of them is the variance.
        """
        return math.prod(self.anisotropy) * self.radial_spectrum(geometry.lengths(self._stretched_waves(k)))

    def integral_scale(self, direction: ArrayLike | None = None) -> float:
        """The integral scale ∫ C(s u) ds / σ², over s ≥ 0 along a unit vector u.

        Parameters
        ----------
        direction : array_like, optional
            A vector (x, y, z) of any length. The default is along x.

        Returns
        -------
        float
            The integral scale, in units of length.
        """
        unit = geometry.unit_vector(direction, self.dim)
        return self._radial_integral_scale() / float(geometry.lengths(self.stretch @ unit))

    def radial_variogram(self, r: ArrayLike) -> np.ndarray:
        """The semivariogram against r = ``|stretch @ h|``, for a model whose ``radial`` is true.

        Parameters
        ----------
        r : array_like
            Isotropic lags r ≥ 0, in units of length, in an array of any shape.

        Returns
        -------
        ndarray
            γ, in the shape of ``r``.
        """
        return self.variance - self.radial_covariance(r)

    def radial_covariance(self, r: ArrayLike) -> np.ndarray:
        """The covariance against r = ``|stretch @ h|``, for a model whose ``radial`` is true.

        Parameters
        ----------
        r : array_like
            Isotropic lags r ≥ 0, in units of length, in an array of any shape.

        Returns
        -------
        ndarray
            C, in the shape of ``r``.
        """
        raise self._lacks("radial form")

    def radial_spectrum(self, kappa: ArrayLike) -> np.ndarray:
        """The spectral density of the isotropic model in ``dim`` dimensions.

        Parameters
        ----------
        kappa : array_like
            Radial wave numbers κ ≥ 0, in radians per length, in an array of any shape.

        Returns
        -------
        ndarray
            S in length^dim, in the shape of ``kappa``.
        """
        raise self._lacks("radial spectrum")

    def tail_variance(self, kappa: ArrayLike) -> np.ndarray:
        """The variance at radial wave numbers above κ, accurate far into the tail.

        Parameters
        ----------
        kappa : array_like
            Radial wave numbers κ ≥ 0, in radians per length, in an array of any shape.

        Returns
        -------
        ndarray
            The variance, in the shape of ``kappa``. It is σ² at κ = 0.
        """
        raise self._lacks("radial spectrum")

    def sample_wave_vectors(self, stream: RandomNumbers, count: int) -> np.ndarray:
        """Draw independent wave vectors whose probability density is S/σ².

        Parameters
        ----------
        stream : Stream
            The source of random numbers.
        count : int
            The number of vectors.

        Returns
        -------
        ndarray
            (count, dim) vectors, in radians per length.
        """
        vectors = self._sample_isotropic(stream, checks.integer("count", count, 0))
        return vectors if self._isotropic else np.ascontiguousarray(vectors) @ self.stretch

    @cached_property
    def _isotropic(self) -> bool:
        return np.array_equal(self.stretch, np.eye(self.dim))

    def _sample_isotropic(self, stream: RandomNumbers, count: int) -> np.ndarray:
        """Vectors κ of the isotropic model, from draws 0 to 3."""
        raise self._lacks("spectrum to sample")

    def _radial_integral_scale(self) -> float:
        raise self._lacks("integral scale")

    def _stretched(self, h: ArrayLike) -> np.ndarray:
        lags = geometry.vectors("h", h, self.dim)
        return lags if self._isotropic else lags @ self.stretch.T

    def _stretched_waves(self, k: ArrayLike) -> np.ndarray:
        return geometry.vectors("k", k, self.dim) @ self.stretch.T * np.square(self.anisotropy)

    def _lacks(self, what: str) -> InputError:
        return InputError(f"{type(self).__name__} has no {what}")


@dataclass(frozen=True, kw_only=True)
class ScaledModel(CovarianceModel, ABC):
    """The base class for a covariance model with one length, and for a model of your own.

    A subclass describes the isotropic model of unit variance and unit integral scale, by four methods.
    Each takes a 1-D array x, from 0 to infinity, and returns one value for each entry.

    - ``_correlation(x)`` is ρ at x = r/scale.
    - ``_decorrelation(x)`` is 1 − ρ, written so that it keeps its digits at small x.
    - ``_density(x)`` is the spectral density in ``self.dim`` dimensions at x = κ scale.
    - ``_tail(x)`` is the share of the variance at wave numbers above x = κ scale.

    Variance, anisotropy, rotation and the sampling of wave vectors then follow.

    Parameters
    ----------
    dim : int
        The number of dimensions: 1, 2 or 3.
    variance : float, default 1
        σ², the variance of ln K. It may be 0.
    mean : float, default 0
        The mean of ln K.
    anisotropy : sequence of float, default all 1
        For each principal axis, the ratio that multiplies lengths along it.
    rotation : float or sequence of float, default 0
        The turn of the principal axes in degrees, as in ``CovarianceModel``.
    scale : float or sequence of float
        λ, the integral scale (a length) along an axis whose anisotropy ratio is 1. In place of
        ``anisotropy``, it may list the scale along each principal axis.

    Examples
    --------
    >>> class Cauchy(hf.ScaledModel):  # in one dimension
    ...     def _correlation(self, x):
    ...         return 1 / (1 + (np.pi * x / 2) ** 2)
    ...     def _decorrelation(self, x):
    ...         return 1 / (1 + (np.pi * x / 2) ** -2.0)
    ...     def _density(self, x):
    ...         return np.exp(-2 * x / np.pi) / np.pi
    ...     def _tail(self, x):
    ...         return np.exp(-2 * x / np.pi)
    >>> print(Cauchy(dim=1, variance=3.0, scale=np.pi).covariance(2.0).round(3))
    1.5
    """

    scale: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_scalar(self.scale):
            if set(self.anisotropy) != {1.0}:
                raise InputError("give a scale for each axis, or one scale and anisotropy, not both")
            scales = checks.per_axis("scale", self.scale, self.dim, checks.positive)
            checks.settle(self, scale=scales[0], anisotropy=tuple(each / scales[0] for each in scales))
        checks.settle(self, scale=checks.positive("scale", self.scale))

    @abstractmethod
    def _correlation(self, x: np.ndarray) -> np.ndarray:
        """ρ at x = r/scale."""

    @abstractmethod
    def _decorrelation(self, x: np.ndarray) -> np.ndarray:
        """1 − ρ, without cancellation at small x."""

    @abstractmethod
    def _density(self, x: np.ndarray) -> np.ndarray:
        """The spectral density at x = κ scale."""

    @abstractmethod
    def _tail(self, x: np.ndarray) -> np.ndarray:
        """The share of the variance above x = κ scale."""

    def _sample(self, stream: RandomNumbers, count: int) -> np.ndarray:
        """Wave vectors at unit scale: a uniform direction, and the tail inverted."""
        sizes = invert_tail(self._tail, stream.uniform(count, 0))
        directions = normal_vectors(stream, count, self.dim, draw=1)
        return directions * (sizes / geometry.lengths(directions))[:, None]

    def radial_variogram(self, r: ArrayLike) -> np.ndarray:
        return self.variance * _on_magnitudes(self._decorrelation, "r", r, 1 / self.scale)

    def radial_covariance(self, r: ArrayLike) -> np.ndarray:
        return self.variance * _on_magnitudes(self._correlation, "r", r, 1 / self.scale)

    def radial_spectrum(self, kappa: ArrayLike) -> np.ndarray:
        volume = self.scale**self.dim
        return self.variance * volume * _on_magnitudes(self._density, "kappa", kappa, self.scale)

    def tail_variance(self, kappa: ArrayLike) -> np.ndarray:
        return self.variance * _on_magnitudes(self._tail, "kappa", kappa, self.scale)

    def _sample_isotropic(self, stream: RandomNumbers, count: int) -> np.ndarray:
        return self._sample(stream, count) / self.scale

    def _radial_integral_scale(self) -> float:
        return self.scale


def normal_vectors(stream: RandomNumbers, count: int, dim: int, draw: int) -> np.ndarray:
    return stream.normal(count * dim, draw).reshape(count, dim)


def _on_magnitudes(
    function: Callable[..., np.ndarray], name: str, value: ArrayLike, factor: float
) -> np.ndarray:
    """Apply a function of 1-D arrays, whose intermediate values may run to infinity, to any shape."""
    x = geometry.magnitudes(name, value)
    with np.errstate(over="ignore", divide="ignore"):
        return function(factor * x.ravel()).reshape(x.shape)
