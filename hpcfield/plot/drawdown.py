"""Drawdowns, heads and river flows against time."""

from typing import Any

import numpy as np

from hpcfield.plot.canvas import COLOURS, chart, legend, logarithmic
from hpcfield.plot.data import PlotData, counted
from hpcfield.study.results.averaged import gaps, place_labels

_MOST_VALUES = 2**22  # that are read for one band
_WIDE = 100.0  # the last time over the first, from which the axis is logarithmic
_SUBJECTS = {
    "observed_drawdown": ("Drawdown", "drawdown", "point"),
    "observed_head": ("Heads", "head", "point"),
    "river_flow": ("Flow from rivers", "flow into the aquifer", "river"),
}


def draw(name: str, data: PlotData, figure: Any) -> None:
    """The mean at each point or river, within the range of the realizations."""
    result, times, places = data.result, data.result["flow_time"][:], place_labels(data.result, name)
    title, quantity, noun = _SUBJECTS[name]
    shown = np.unique(np.linspace(0, len(places) - 1, len(COLOURS)).round().astype(int))
    rows = slice(max(2, _MOST_VALUES // len(times)))
    count = int(data.converged[rows].sum())
    remarks = [
        gaps(result, name),
        f"{len(shown)} of {counted(len(places), noun)}" * (len(shown) < len(places)),
    ]
    if count > 1:
        first = "the first " if count < data.converged.sum() else ""
        title += f": mean, and 5 to 95 % of {first}{count} realizations"
    if len(times) == 1:
        remarks.append('for curves, set times = "steps"')
    units = "{length}" + (("", "²", "³")[data.grid.dim - 1] + "/{time}") * (noun == "river")
    labels = data.label("time", "{time}"), data.label(quantity, units)
    axes = chart(figure, title, *labels, "; ".join(filter(None, remarks)))
    for place, colour in zip(shown, COLOURS, strict=False):
        mean, label = result[f"{name}_mean"][:, place], places[place].replace("$", r"\$")
        axes.plot(times, mean, color=colour, marker="." if len(times) <= 60 else "", label=label)
        values = result[name][rows, :, place][data.converged[rows]]
        if count > 1 and (known := np.isfinite(values).any(axis=0)).any():
            low, high = np.nanquantile(values[:, known], [0.05, 0.95], axis=0)
            if len(times) == 1:
                axes.vlines(times, low, high, color=colour, alpha=0.3, linewidth=6)
            else:
                axes.fill_between(times[known], low, high, color=colour, alpha=0.18, linewidth=0)
    if 0 < _WIDE * times[0] < times[-1] and np.median(times) < times[-1] / 4:
        logarithmic(axes)
    legend(axes, title=noun)
