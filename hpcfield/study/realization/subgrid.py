"""`field.subgrid`: the effect of the scales finer than a cell, or the bias that comes from leaving it out."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

import hpcfield
from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import AXES
from hpcfield.study.config.models import Table, section
from hpcfield.study.realization.modflow_k import ModflowK
from hpcfield.study.realization.stage import Setup
from hpcfield.study.results.cell_size import cell_size_rows

if TYPE_CHECKING:
    from hpcfield.theory.subgrid import Subgrid

_SAME_RATIO = 0.02  # as a logarithm; arrays of K33 are rounded in their files
_METHODS = ("circulant_embedding", "hybrid", "randomization", "wavelet", "cholesky")


def subgrid_of(setup: Setup, field: Table, model: Any, zone: str) -> Subgrid | None:
    """The study's split of its model, if it asks for one. Either way the user is told what the cells do."""
    grid, flow = setup.grid, setup.study.flow
    wanted = checks.flag("subgrid", field.get("subgrid", False))
    if wanted and "transform" in field:
        raise InputError(
            "subgrid cannot be combined with transform: its theory is for Gaussian fields; leave out subgrid"
        )
    if wanted and zone:
        raise InputError("subgrid takes one model for the whole grid, not layers or zones; leave out subgrid")
    is_box = grid.has_equal_cells and model.dim == grid.dim and setup.site.log_k is None and not zone
    if not (wanted or (flow and is_box)) or "transform" in field:
        return None
    from hpcfield.flow.problem import checked_ratio
    from hpcfield.theory.finite_volumes import finite_volume_bias, spectrum_refusal

    with section("flow"):
        direction = checks.choice("direction", flow.direction, AXES[: grid.dim]) if flow else "x"
        ratio = checked_ratio(grid, flow.vertical_ratio) if flow else 1.0
    if not wanted:
        if setup.reports and not spectrum_refusal(model):
            bias = finite_volume_bias(model, grid, direction=direction, vertical_ratio=ratio)
            _report(setup, effective_conductivity_bias=bias)
        return None
    if reason := spectrum_refusal(model):
        raise InputError(
            f"subgrid theory needs a covariance model with a spectrum, but {reason}; leave out subgrid"
        )
    if setup.site.log_k is not None:
        ratio *= _modflow_ratio(setup, model.dim)
    subgrid = hpcfield.Subgrid(model, grid, vertical_ratio=ratio)
    if field.get("method", _METHODS[0]) not in _METHODS:
        raise InputError(f"subgrid works with the methods {', '.join(_METHODS)}, not {field['method']}")
    _report(
        setup,
        subgrid_variance=subgrid.unresolved_variance,
        subgrid_log_factors=np.array(subgrid.log_factors),
        subgrid_dispersivity=subgrid.dispersivity(np.eye(model.dim)[AXES.index(direction) % model.dim]),
        subgrid_cross_error=subgrid.cross_error,
    )
    if not setup.has_flow:
        setup.notes.append("the fields hold only the resolved scales; for point values, leave out subgrid")
    return subgrid


def _modflow_ratio(setup: Setup, dim: int) -> float:
    """K33/K of a model whose anisotropy subgrid can allow for: none in plan, and one ratio in depth."""
    in_plan, in_depth = ModflowK(setup).log_ratios
    if in_plan is not None:
        raise InputError("subgrid needs K22 = K in the MODFLOW model; leave out subgrid")
    if in_depth is None or dim < 3:
        return 1.0
    comm, ratios = setup.grid.comm, in_depth if setup.active is None else in_depth[setup.active]
    low, high = comm.min(float(ratios.min(initial=np.inf))), comm.max(float(ratios.max(initial=-np.inf)))
    if high - low > _SAME_RATIO:
        raise InputError(
            f"subgrid needs one ratio K33/K in all cells, but it runs from {np.exp(low):.3g} to "
            f"{np.exp(high):.3g}; leave out subgrid"
        )
    return float(np.exp((low + high) / 2))


def missing_skin(subgrid: Subgrid, radius: float) -> tuple[float, float]:
    """The rough mean and standard deviation of the skin factor that the finer scales would give a well.

    To first order the skin is −∫ Y d(ln r), with Y their mean on a circle of radius r round the well. Near
    the well they conduct by their harmonic mean, which adds ½ ∫ C d(ln r) for their covariance C.
    """
    step, dim = 0.05, subgrid.model.dim
    logs = np.arange(step / 2, np.log(max(subgrid.grid.lengths) / radius), step)
    lags = radius * np.exp(logs)[:, None, None] * np.eye(dim)[:2]
    lost = subgrid.model.variogram(lags) - subgrid.resolved.variogram(lags)
    covariance = np.maximum(subgrid.unresolved_variance - lost.mean(axis=1), 0.0)
    return float(step * covariance.sum() / 2), float(np.sqrt(2 * step * covariance @ logs))


def report_skin(setup: Setup, subgrid: Subgrid, radius: float) -> None:
    if setup.reports:
        _report(setup, subgrid_well_skin=np.array(missing_skin(subgrid, radius)))


def _report(setup: Setup, **attributes: Any) -> None:
    setup.attributes |= attributes
    setup.notes += [f"{label}: {text}" for label, text in cell_size_rows(attributes)]
