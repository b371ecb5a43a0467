"""Breakthrough curves, and dispersivity against first-order theory."""

from typing import Any

import numpy as np

from hpcfield.errors import InputError
from hpcfield.grid import AXES
from hpcfield.plot.canvas import COLOURS, chart, legend, logarithmic
from hpcfield.plot.data import PlotData, counted
from hpcfield.study.results.dispersivity import dispersivities, is_flux_weighted, unbiased_times


def breakthrough_missing(data: PlotData) -> str:
    if "breakthrough_mean" not in data.result:
        return "the study has no transport.planes"
    return "" if (data.result["breakthrough_mean"][:] > 0).any() else "no particle has crossed a plane"


def breakthrough(data: PlotData, figure: Any) -> None:
    result, banded = data.result, data.converged.sum() > 1 and len(data.result["quantile"]) > 1
    times, planes, quantiles = result["breakthrough_time"][:], result["plane"][:], result["quantile"][:]
    shown = np.unique(np.rint(np.linspace(0, len(planes) - 1, len(COLOURS)))).astype(int)
    shares = f"{100 * quantiles[0]:g} to {100 * quantiles[-1]:g} %"
    title = f"Breakthrough: mean, and {shares} band" if banded else "Breakthrough"
    remark = f"{len(shown)} of {len(planes)} planes" * (len(shown) < len(planes))
    axes = chart(figure, title, data.label("time", "{time}"), "share of the mass that has crossed", remark)
    for index, colour in zip(shown, COLOURS, strict=False):
        label = data.label(f"{data.study['transport']['plane_axis']} = {planes[index]:.10g}", "{length}")
        marker = "o" if len(times) < 20 else ""
        axes.plot(times, result["breakthrough_mean"][index], color=colour, marker=marker, ms=3, label=label)
        if banded:
            band = result["breakthrough_quantile"][:, index][[0, -1]]
            axes.fill_between(times, *band, color=colour, alpha=0.22, linewidth=0)
    if times[-1] > 10 * times[0] > 0:
        logarithmic(axes)
    axes.set_ylim(-0.02, 1.02)
    legend(axes)


def dispersivity_missing(data: PlotData) -> str:
    if "dispersion_complete" not in data.result:
        return "the study has no transport.times"
    if not unbiased_times(data.result).any():
        return "particles had left by the first of transport.times, which biases every value"
    moved = np.abs(data.result["mean_distance"][:][unbiased_times(data.result)]) > 0
    return "" if moved.any(axis=1).all() else "no plume has moved"


def dispersivity(data: PlotData, figure: Any) -> None:
    """D/U, with U the speed of the mean plume's centre at that time."""
    times, good, found = data.result["time"][:], unbiased_times(data.result), dispersivities(data.result)
    main, distance = found.axis, found.distance
    theory, remarks = _theory(data, main, np.linspace(0, distance.max(), 80))
    if unlike := theory is not None and is_flux_weighted(data.study):
        remarks.append('release by flux is not what theory assumes:\nto compare, set injection = "uniform"')
    if (biased := times[~good & (times > 0)]).size:
        remarks.append(f"{counted(biased.size, 'time')} from {biased[0]:g} not drawn: particles had left")
    several = data.converged.sum() > 1
    x_label, y_label = (
        data.label(text, "{length}") for text in ("mean travel distance", "dispersivity, D/U")
    )
    title = "Dispersivity" + ", ± 2 standard errors" * int(several)
    axes = chart(figure, title, x_label, y_label, "\n".join(remarks))
    curves = [(found, axis) for axis in range(data.grid.dim)]
    curves += [(dispersivities(data.result, "effective"), main)] if several else []
    for (values, errors, _, _, kind), axis in curves:
        style = {"fmt": "s", "mfc": "white"} if kind == "effective" else {"fmt": "o"}
        bars = 2 * errors[:, axis] if several else None
        label = f"{kind}, along {AXES[axis]}"
        axes.errorbar(distance, values[:, axis], bars, color=COLOURS[axis], ms=4, lw=1, label=label, **style)
    if theory is not None:
        line = {"linewidth": 1.2, "linestyle": ":" if unlike else "-"}
        for colour, values in zip(COLOURS, theory[1].T, strict=False):
            axes.plot(theory[0], values, color=colour, **line)
        axes.plot([], [], color="0.3", label=_theory_label(data), **line)
    axes.set_xlim(left=0)
    legend(axes)


def _theory(data: PlotData, main: int, distance: np.ndarray) -> tuple[Any, list[str]]:
    """(distances, dispersivities), or None and the reason why theory does not cover the study."""
    from hpcfield.theory import macrodispersion

    if data.is_site:
        return None, ["theory needs uniform mean flow in a box"]
    flow = data.study["flow"]
    if data.grid.dim == 1:
        return None, ["no theory in 1-D"]
    if main != 0 or any(flow.get(key) for key in ("boundaries", "wells", "recharge", "active")):
        return None, ["theory needs uniform mean flow along x"]
    if flow.get("vertical_ratio", 1.0) != 1 or "conditioning" in data.study:
        return None, ["theory needs unconditioned, locally isotropic K"]
    if not isinstance(data.study["transport"]["porosity"], int | float):
        return None, ["theory needs uniform porosity"]
    if "uncertain" in data.study:
        return None, ["no theory with [uncertain]"]
    if data.model is None:
        return None, ["no theory for this field"]
    try:
        return (distance, macrodispersion(data.model, distance)), []
    except InputError:
        return None, ["no theory for this model"]


def longitudinal_theory(data: PlotData, distance: float) -> tuple[float, str]:
    """The first-order dispersivity along the flow and a label for it, or NaN and why there is none."""
    main = int(np.argmax(np.abs(data.result["mean_distance"][:][unbiased_times(data.result)][-1])))
    theory, remarks = _theory(data, main, np.array([distance]))
    if theory is None:
        return np.nan, remarks[0]
    if is_flux_weighted(data.study):
        return np.nan, 'theory needs injection = "uniform"'
    return float(theory[1][0, 0]), _theory_label(data)


def _theory_label(data: PlotData) -> str:
    local = any(data.study["transport"].get(key) for key in ("dispersivity", "diffusion"))
    return (
        "first-order theory"
        + " for uniform release" * is_flux_weighted(data.study)
        + ", advection only" * local
    )
