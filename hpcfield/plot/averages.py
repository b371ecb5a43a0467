"""A user's own quantities, the heads at points and in wells, and the flows from rivers."""

import math
import re
from typing import Any

import numpy as np

from hpcfield.plot import drawdown
from hpcfield.plot.canvas import COLOURS, chart, legend
from hpcfield.plot.data import PlotData, counted
from hpcfield.study.results.averaged import HEADS, entries, gaps, is_timed

_MOST_ROWS, _MOST_LABELS = 2000, 8
_TITLES = {"observed_head": "Heads at the observation points", "well_head": "Heads in the wells"}
_LACKING = {
    "well_head": "no well has a radius",
    "river_flow": "the study has no river",
    "observed_drawdown": "it needs periods and [observations]",
}


def missing(name: str, data: PlotData) -> str:
    if name not in data.result:
        return _LACKING.get(name, "the study has no [observations]")
    drawable = np.isfinite(data.result[name][:_MOST_ROWS]).any()
    return "" if drawable else "it has no finite value"


def draw(name: str, data: PlotData, figure: Any) -> None:
    """A histogram of a single number, and otherwise the mean and the spread of each entry."""
    if is_timed(data.result, name):
        return drawdown.draw(name, data, figure)
    listed = list(entries(data.result, name))
    label = data.label("head", "{length}") if name in HEADS else name
    if _of_rivers(name, data):
        volume = "{length}" + ("", "²", "³")[data.grid.dim - 1]
        label = data.label("flow into the aquifer", volume + "/{time}")
    remark = gaps(data.result, name).replace("; ", "\n")
    if len(listed) == 1:
        _histogram(name, data, figure, *listed[0], label, remark)
    else:
        _by_entry(name, data, figure, listed, label, remark)


def _of_rivers(name: str, data: PlotData) -> bool:
    return name == "river_flow" and data.is_site


def _histogram(
    name: str, data: PlotData, figure: Any, index: Any, title: str, label: str, remark: str
) -> None:
    values = data.result[name][:, *index][data.converged]
    values = values[np.isfinite(values)]
    if name in HEADS or _of_rivers(name, data):
        title = title[0].upper() + title[1:].replace("$", r"\$")
    axes = chart(figure, f"{title}, in {counted(values.size, 'realization')}", label, "realizations", remark)
    margin = 1e-3 * np.abs(values).max(initial=0) if np.ptp(values) <= 1e-9 * np.abs(values).max() else 0
    span = values.min() - margin, values.max() + margin
    bins = min(60, 3 + math.ceil(1.2 * values.size**0.5))
    axes.hist(values, bins, range=span, color=COLOURS[0], alpha=0.6, edgecolor="white")
    mean, error = (data.result[f"{name}_{kind}"][...][index] for kind in ("mean", "standard_error"))
    if np.isfinite(mean):
        axes.axvline(mean, ymax=0.76, color=COLOURS[1], label=f"mean, {mean:.5g}")
        if np.isfinite(error):
            band = {"color": COLOURS[1], "alpha": 0.2, "linewidth": 0, "label": "± 2 standard errors"}
            axes.axvspan(mean - 2 * error, mean + 2 * error, ymax=0.76, **band)
        legend(axes, loc="upper right")
    axes.locator_params(axis="y", integer=True)
    axes.locator_params(axis="x", nbins=6)
    axes.margins(y=0.35)


def _by_entry(name: str, data: PlotData, figure: Any, listed: list[Any], label: str, remark: str) -> None:
    result, index = data.result, tuple(np.transpose([index for index, _ in listed]))
    places = np.ravel_multi_index(index, result[name].shape[1:])
    mean, error = (result[f"{name}_{kind}"][...][index] for kind in ("mean", "standard_error"))
    along = {"observed_head": "point", "well_head": "well"}.get(name, "entry")
    title, along = (
        ("Flow from the rivers", "river") if _of_rivers(name, data) else (_TITLES.get(name, name), along)
    )
    axes = chart(figure, title, along, label, remark)
    several = data.converged.sum() > 1
    if several:
        rows = result[name][:_MOST_ROWS][data.converged[:_MOST_ROWS]][:, *index]
        known = np.isfinite(rows).any(axis=0)
        low, high = np.nanquantile(np.where(np.isfinite(rows), rows, np.nan)[:, known], [0.05, 0.95], axis=0)
        text = "5 to 95 % of " + (
            "the realizations" if len(data.converged) <= _MOST_ROWS else f"the first {len(rows)}"
        )
        axes.vlines(
            places[known], low, high, color=COLOURS[0], alpha=0.3, lw=min(8, 200 / len(places)), label=text
        )
    text = "mean ± 2 standard errors" if several else "one realization"
    axes.errorbar(
        places, mean, 2 * error if several else None, fmt="o", ms=3, lw=1, color=COLOURS[0], label=text
    )
    if len(listed) <= _MOST_LABELS:
        leading = f"^(head at |head in well |flow from |{name})"
        ticks = [re.sub(leading, "", text).replace("$", r"\$") for _, text in listed]
        slant = {"rotation": 25, "ha": "right"} if sum(map(len, ticks)) > 40 else {}
        axes.set_xticks(places, ticks, fontsize="small", **slant)
        axes.margins(x=0.15)
    else:
        axes.locator_params(axis="x", integer=True)
    axes.margins(y=0.25)
    legend(axes)
