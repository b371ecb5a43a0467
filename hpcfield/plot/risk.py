"""A lasting source: maps of its plume and of the risk, and concentration against time."""

from typing import Any

import numpy as np

from hpcfield.io.result.schema import MEMBER
from hpcfield.plot import marks
from hpcfield.plot.canvas import COLOURS, chart, legend
from hpcfield.plot.data import PlotData, counted
from hpcfield.plot.sections import plan_panels, plan_times
from hpcfield.study.results.risk import receptors

_DECADES = 3  # of a plume's colours, unless the limit is lower


def _concentration_label(data: PlotData, text: str = "concentration") -> str:
    return data.label(text, "{mass}/{length}³")


def _lacks(data: PlotData, names: list[str], needs: str) -> str:
    if "contaminant" not in data.study or not any(name in data.result for name in names):
        return f"the study has no {needs}"
    return "" if data.converged.any() else "no realization converged"


def plume_missing(data: PlotData) -> str:
    if _plume_name(data) is None:
        return 'the study has no contaminant.map_times, and no "concentration" in output.save or output.maps'
    return "" if data.converged.any() else "no realization converged"


def _plume_name(data: PlotData) -> str | None:
    """That of a lasting source before that of a pulse, and the ensemble's mean before one realization."""
    source = ["contaminant"] * ("contaminant" in data.study) + ["concentration"] * ("transport" in data.study)
    return next((name + end for name in source for end in ("_mean", "") if name + end in data.result), None)


def risk_map_missing(data: PlotData) -> str:
    return _lacks(data, ["exceedance_probability"], "contaminant.map_times with a limit")


def concentration_missing(data: PlotData) -> str:
    return _lacks(data, ["well_concentration", "plane_concentration"], "contaminant.until or times")


def exceedance_missing(data: PlotData) -> str:
    return _lacks(data, ["well_risk", "plane_risk"], "contaminant.limit with until or times")


def plume_panels(data: PlotData) -> int:
    return len(plan_times(data.result["map_time" if "map_time" in data.result else "time"]))


def plume(data: PlotData, figure: Any) -> None:
    name = str(_plume_name(data))
    title = (
        "Mean concentration"
        if name.endswith("_mean")
        else f"Concentration in realization {data.member.number}"
    )
    pulse = name.startswith("concentration")
    _maps(data, figure, name, title, "concentration of a unit mass" if pulse else _concentration_label(data))


def risk_map(data: PlotData, figure: Any) -> None:
    _maps(data, figure, "exceedance_probability", f"Probability of passing {_limit(data)}", "probability")


def _limit(data: PlotData) -> str:
    drawn = "contaminant.limit" in data.study.get("uncertain", {})
    return "the limit" if drawn else f"the limit of {data.study['contaminant']['limit']:.4g}"


def _maps(data: PlotData, figure: Any, name: str, title: str, label: str) -> None:
    from matplotlib.colors import LogNorm, Normalize

    times = data.result["map_time" if "map_time" in data.result else "time"][:]
    shown = plan_times(times)
    section, panels = plan_panels(data, figure, len(shown))
    plans = [section.highest(data.member.part(name, time)) for time in shown]
    top = max(float(np.nanmax(plan, initial=0.0)) for plan in plans)
    scale: Any
    if name != "exceedance_probability" and top > 0:
        low = min(top / 10**_DECADES, data.study.get("contaminant", {}).get("limit", top) / 10)
        colours, scale = "YlOrBr", LogNorm(low, top, clip=True)
    else:
        colours, scale = "Reds", Normalize(0, 1)
    for time, plan, axes in zip(shown, plans, panels, strict=True):
        axes.set_title(data.label(f"t = {times[time]:.10g}", "{time}"), fontsize="medium")
        if data.grid.dim == 1:
            axes.plot(*section.centres(), plan, color=COLOURS[1])
            axes.set_ylabel(label)
            continue
        image = section.image(axes, np.maximum(plan, scale.vmin), colours, norm=scale)
        marks.mark(section, axes)
    if data.is_site:
        marks.key(figure, panels)
    if data.grid.dim > 1:
        figure.colorbar(image, cax=panels[-1].inset_axes([1.03, 0, 0.03, 1]), label=label)
    if MEMBER not in data.result[name].dimensions:
        title += f" over {counted(int(data.converged.sum()), 'realization')}"
    title += ", the highest at any depth" * data.has_depth
    figure.suptitle(
        title + f", {len(shown)} of {len(times)} times" * (len(shown) < len(times)), fontsize="medium"
    )


def _curves(data: PlotData) -> tuple[list[tuple[str, int, str, str]], str]:
    """(place, number, label, colour) of the wells and planes to draw, and a remark if some are left out."""
    places = [place for place in ("well", "plane") if f"{place}_concentration" in data.result]
    every = [(place, *each) for place in places for each in receptors(data.result, place)]
    shown = [(*each, colour) for each, colour in zip(every, COLOURS, strict=False)]
    return shown, f"the first {len(shown)} of {len(every)} wells and planes" * (len(shown) < len(every))


def concentration(data: PlotData, figure: Any) -> None:
    result, (curves, remark) = data.result, _curves(data)
    times, quantiles = result["concentration_time"][:], result["quantile"][:]
    banded = data.converged.sum() > 1 and len(quantiles) > 1
    title = "Concentration" + f": mean, and {100 * quantiles[0]:g} to {100 * quantiles[-1]:g} % band" * int(
        banded
    )
    axes = chart(figure, title, data.label("time", "{time}"), _concentration_label(data), remark)
    for place, number, label, colour in curves:
        mean = result[f"{place}_concentration_mean"][number]
        axes.plot(times, mean, color=colour, marker="o" * (len(times) < 20), ms=3, label=label)
        if banded:
            band = result[f"{place}_concentration_quantile"][:, number][[0, -1]]
            axes.fill_between(times, *band, color=colour, alpha=0.22, linewidth=0)
    if (limit := data.study["contaminant"].get("limit")) is not None:
        axes.axhline(limit, color="0.2", linestyle="--", linewidth=1, label="limit")
    legend(axes)


def exceedance(data: PlotData, figure: Any) -> None:
    result, (curves, remark) = data.result, _curves(data)
    times, several = result["concentration_time"][:], data.converged.sum() > 1
    title = f"Passing {_limit(data)}" + ", ± 2 standard errors" * int(several)
    axes = chart(figure, title, data.label("time", "{time}"), "probability", remark)
    for place, number, label, colour in curves:
        mean, error = (
            result[f"{place}_exceedance_probability{end}"][number] for end in ("", "_standard_error")
        )
        label += f": {100 * result[f'{place}_risk'][number]:.3g} % at any time"
        axes.plot(times, mean, color=colour, marker="o" * (len(times) < 20), ms=3, label=label)
        band = np.clip([mean - 2 * error, mean + 2 * error], 0, 1)
        axes.fill_between(times, *band, color=colour, alpha=0.22, linewidth=0)
    axes.set_ylim(-0.02, 1.02)
    legend(axes)
