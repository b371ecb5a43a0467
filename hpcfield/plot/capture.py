"""The probability of capture, with its 5, 50 and 95 % lines."""

from typing import Any

import numpy as np

from hpcfield.io.result.member import Part
from hpcfield.io.write.geojson import LEVELS, outlines, plan_of
from hpcfield.plot import marks
from hpcfield.plot.canvas import COLOURS, legend
from hpcfield.plot.data import PlotData, counted
from hpcfield.plot.sections import Section, plan_panels, plan_times

_STYLES = (":", "-", "--")
_COLOURS = (*COLOURS[1:4], COLOURS[0], COLOURS[4], COLOURS[5])


def capture_missing(data: PlotData) -> str:
    if "capture_probability" not in data.result:
        return "the study has no transport.capture_times"
    return "" if data.converged.any() else "no realization converged"


def capture_panels(data: PlotData) -> int:
    return len(plan_times(data.result["capture_time"]))


def capture(data: PlotData, figure: Any) -> None:
    """A panel for each time. The shade is for all wells together, and the lines are for each."""
    probability, times = data.result["capture_probability"], data.result["capture_time"][:]
    shown, wells = plan_times(times), range(probability.shape[0])
    section, panels = plan_panels(data, figure, len(shown))
    for time, axes in zip(shown, panels, strict=True):
        axes.set_title(data.label(f"within t = {times[time]:.10g}", "{time}"), fontsize="medium")
        if data.grid.dim == 1:
            for well in wells:
                axes.plot(data.result["x"][:], probability[well, time], label=f"well {well}")
            axes.set_ylabel("probability of capture")
            continue
        total = np.zeros(data.grid.shape[-2:])
        for well in wells:
            plan = plan_of(probability, well, time)
            total += plan
            for level, style in zip(LEVELS, _STYLES, strict=True):
                for ring in (ring for rings in outlines(data.grid, plan, level) for ring in rings):
                    axes.plot(*ring.T, style, color=_COLOURS[well % len(_COLOURS)], linewidth=1.3, zorder=4)
        image = _shade(section, axes, total)
        marks.mark(section, axes)
    if data.grid.dim > 1:
        for level, style in zip(LEVELS, _STYLES, strict=True):
            panels[0].plot([], [], style, color="0.2", label=f"{100 * level:g} %")
        figure.colorbar(image, cax=panels[-1].inset_axes([1.03, 0, 0.03, 1]), label="probability of capture")
    if data.is_site:
        marks.key(figure, panels)
    else:
        legend(panels[0], loc="upper left")
    title = f"Capture zones over {counted(int(data.converged.sum()), 'realization')}"
    title += ", the highest probability at any depth" * data.has_depth
    figure.suptitle(
        title + f", {len(shown)} of {len(times)} times" * (len(shown) < len(times)), fontsize="medium"
    )


def _shade(section: Section, axes: Any, plan: np.ndarray) -> Any:
    whole = Part(np.broadcast_to(plan, section.data.grid.shape))
    return section.image(axes, section.highest(whole), "Blues", vmin=0, vmax=1)
