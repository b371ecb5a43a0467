"""Scales finer than a cell, by their effect on flow and transport."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks, labels
from hpcfield.errors import AccuracyWarning, InputError
from hpcfield.flow.result import Flow
from hpcfield.grid import Grid
from hpcfield.models import geometry
from hpcfield.models.base import CovarianceModel
from hpcfield.models.nugget import Nugget
from hpcfield.models.resolved import Resolved, ResolvedProduct
from hpcfield.models.sum import Sum
from hpcfield.theory import wave_sums
from hpcfield.theory.finite_volumes import background

_CROSS_LIMIT = 0.05
_MOST_LOST = 64.0  # variance; far beyond the theory, and where the factors near the solver's limits
_SAME = 1e-9
_NEARBY = 8  # scales up to so many times the unresolved ones shape the medium that those lie in
_MOST_ITERATIONS = 2000


@dataclass(frozen=True, eq=False)
class Subgrid:
    """A model split into the scales that a grid resolves, and the effect of the finer ones.

    Draw fields of ``resolved``, solve the flow on ``conductivity(log_k)``, and track particles with
    ``streamline_dispersivity=dispersivity(flow)``. The results then hardly depend on the size of the cells.

    The finer scales multiply the conductivity along axis a by exp[σ_u² (1/2 − g_a)], where σ_u² is their
    variance and g_a the mean of k_a²/k² over their spectrum (Gelhar and Axness 1983), taken in the
    anisotropic medium that they and the next larger scales make. A further factor undoes what the finite
    volumes lose of the resolved field. Their dispersivity is σ_u² times their integral scale along the flow
    (Rubin et al. 1999). All of this is first order in σ_u².

    Parameters
    ----------
    model : CovarianceModel
        The model of point values of ln K. Each of its parts must have a spectrum or be a nugget.
    grid : Grid
        Only the size of its cells matters, which must be equal. With a 2-D model, a grid of one layer may
        vary in thickness.
    vertical_ratio : float, default 1
        The value that you give to ``solve_flow``. It changes the factors, but is not included in them.

    Attributes
    ----------
    resolved : CovarianceModel
        The model of what the cells carry, for `CirculantEmbedding`, `Hybrid`, `Randomization` or `Wavelet`.
        With the last three, a seed gives the same aquifer on every grid. `Conditioned` takes measurements
        as point values of the whole model.
    unresolved_variance : float
        σ_u², the variance of ln K that the cells do not carry.
    log_factors : tuple of float
        What is added to ln K along (x, y, z).
    cross_error : float
        The flux across a gradient, as a share of the flux along it, that the finer scales of a rotated model
        would add. The solver has no such term, so it is missing. Above 0.05 there is an `AccuracyWarning`.

    Examples
    --------
    >>> grid = hf.Grid((32, 16))
    >>> subgrid = hf.Subgrid(hf.Exponential(dim=2, scale=4.0), grid)
    >>> log_k = hf.best_generator(subgrid.resolved, grid).draw(seed=1).on(grid)
    >>> flow = hf.solve_flow(grid, subgrid.conductivity(log_k), 0.01)
    >>> round(subgrid.unresolved_variance, 2), round(subgrid.dispersivity(flow), 3)
    (0.15, 0.054)
    """

    model: CovarianceModel
    grid: Grid
    _: KW_ONLY
    vertical_ratio: float = 1.0
    resolved: CovarianceModel = field(init=False, repr=False)
    unresolved_variance: float = field(init=False)
    log_factors: tuple[float, ...] = field(init=False)
    cross_error: float = field(init=False)

    def __post_init__(self) -> None:
        plan, ratio = self.grid, self.vertical_ratio
        if isinstance(plan, Grid):
            if in_plan := getattr(self.model, "dim", 0) == 2 and plan.cells[2:] == (1,):
                plan, ratio = plan.along(0, 1), 1.0
            plan.require_equal_cells("subgrid")
        log_k, spacing = background(self.model, plan, ratio), tuple(plan.spacing)
        parts = [
            (Resolved if part.radial else ResolvedProduct)(whole=replace(part, mean=0.0), spacing=spacing)
            for part in self.model.parts
        ]
        lost = sum(part.lost_variance for part in parts)
        if lost > _MOST_LOST:
            raise InputError(
                f"the cells leave a variance of {lost:.3g} unresolved; subgrid takes at most {_MOST_LOST:g}"
            )
        # A nugget is finer than all else, so the other parts meet the medium that it leaves.
        nuggets = [part for part in parts if isinstance(part.whole, Nugget)]
        waves = [part for part in parts if part.whole.variance > 0 and not isinstance(part.whole, Nugget)]
        effect = _fine_effect(nuggets, log_k)
        effect += _fine_effect(waves, log_k + np.diag(effect))
        factors = np.diag(effect).copy()
        for part in waves:
            factors -= wave_sums.cell_error(_kept_waves(part), np.array(spacing), log_k + np.diag(effect))
        if in_plan:  # columns conduct side by side, by their arithmetic mean
            factors = np.append(factors, lost / 2)
        mean = self.model.mean
        checks.settle(
            self,
            resolved=replace(parts[0], mean=mean) if len(parts) == 1 else Sum(models=parts, mean=mean),
            unresolved_variance=lost,
            log_factors=tuple(np.where(np.ptp(factors) < _SAME, factors[0], factors).tolist()),
            cross_error=_cross_error(effect, log_k) if _turned(parts) else 0.0,
        )
        if self.cross_error > _CROSS_LIMIT:
            warnings.warn(
                f"subgrid leaves out a flux across the gradient of about {self.cross_error:.0%} of that "
                "along it, because the model is rotated. Turn the grid to the model's axes, or refine it",
                AccuracyWarning,
                stacklevel=3,
            )

    def conductivity(self, log_k: ArrayLike) -> Any:
        """Add the effect of the finer scales to a resolved field.

        Parameters
        ----------
        log_k : array_like
            This rank's block of a field of ``resolved``, ordered [z, y, x] or labelled.

        Returns
        -------
        ndarray or tuple of ndarray
            ln K for ``solve_flow``: one block if the axes share a factor, or else one for each of (x, y, z).
        """
        values = checks.real_array("log_k", labels.oriented("log_k", log_k, self.grid))
        if values.shape != self.grid.block_shape:
            raise InputError(f"log_k must have the shape {self.grid.block_shape}, not {values.shape}")
        if len(set(self.log_factors)) == 1:
            return values + self.log_factors[0]
        return tuple(values + factor for factor in self.log_factors)

    def dispersivity(self, flow: Flow | ArrayLike | None = None) -> Any:
        """The longitudinal dispersivity of the finer scales: ``streamline_dispersivity`` of ``track``.

        Parameters
        ----------
        flow : Flow or array_like, optional
            A flow on this grid, or a direction along the model's axes. The default is along x.

        Returns
        -------
        float or ndarray
            In units of length. For a flow through an anisotropic model it is a map of this rank's cells,
            each by the direction of its own flux.
        """
        parts: Any = self.resolved.models if isinstance(self.resolved, Sum) else [self.resolved]
        if not isinstance(flow, Flow):
            unit = list(geometry.unit_vector(flow, self.model.dim))
            return float(sum(part.lost_integral(unit) for part in parts))
        if flow.grid.steps != self.grid.steps:
            raise InputError(f"the flow has cells of {flow.grid.steps}, not of {self.grid.steps}")
        if all(part.radial and len(set(part.anisotropy)) == 1 for part in parts):
            return self.dispersivity()
        velocity = flow.velocity()[: self.model.dim]
        speed = np.abs(velocity[0])
        for component in velocity[1:]:
            np.hypot(speed, component, out=speed)
        still = speed == 0  # any direction will do there
        speed[still] = velocity[0][still] = 1.0
        for component in velocity:
            component /= speed
        return sum(part.lost_integral(velocity) for part in parts)


def _kept_waves(part: Resolved) -> wave_sums.SpectrumRule:
    vectors, variances = _all_waves(part)
    return wave_sums.SpectrumRule(vectors, variances * part.kept_share(vectors))


def _all_waves(part: Resolved) -> wave_sums.SpectrumRule:
    """For a radial model, only as far as any are kept."""
    if isinstance(part, ResolvedProduct):
        return wave_sums.product_waves(part.whole, [factor.width for factor in part.factors])
    return wave_sums.radial_waves(part.whole, part.width, 3)


def _lost_effect(part: Resolved) -> Callable[[np.ndarray], np.ndarray]:
    """σ_u² (1/2 − g) as a tensor, and as a function of ln K of the surrounding medium."""
    half = part.lost_variance / 2 * np.eye(part.dim)
    if not isinstance(part, ResolvedProduct):
        return lambda log_k: half - part.lost_variance * wave_sums.ellipsoid_tensor(part.whole, log_k)
    vectors, variances = _all_waves(part)
    lost = wave_sums.SpectrumRule(vectors, variances * (1 - part.kept_share(vectors)))
    return lambda log_k: half - wave_sums.wave_tensor(lost, log_k)


def _fine_effect(parts: list[Resolved], log_k: np.ndarray) -> np.ndarray:
    """The tensor that the lost waves add to ln K.

    They lie in a medium that they and the next larger scales have made anisotropic. That medium is found
    self-consistently, by an iteration that is damped enough to converge at any variance.
    """
    nearby = [replace(part, spacing=tuple(_NEARBY * side for side in part.spacing)) for part in parts]
    effects, medium = [_lost_effect(part) for part in nearby], log_k
    damping, zero = 1 + sum(part.lost_variance for part in nearby) / 4, np.zeros((len(log_k),) * 2)
    for _ in range(_MOST_ITERATIONS):
        change = log_k + np.diag(sum((effect(medium) for effect in effects), zero)) - medium
        if np.ptp(change) < 1e-11:  # only the ratios between the axes matter
            break
        medium = medium + (change - change.mean()) / damping
    return sum((_lost_effect(part)(medium) for part in parts), zero)


def _turned(parts: list[Resolved]) -> bool:
    return any(np.count_nonzero(part.stretch) > part.dim for part in parts)


def _cross_error(effect: np.ndarray, log_k: np.ndarray) -> float:
    """The largest |K_ab|/K_aa that is left out, for a gradient along any axis a."""
    sizes, axes = np.linalg.eigh(effect)
    root = np.exp(log_k / 2)
    tensor = np.outer(root, root) * (axes * np.exp(sizes) @ axes.T)
    error = float(np.abs(tensor / np.diag(tensor) - np.eye(len(root))).max())
    return error if error > _SAME else 0.0
