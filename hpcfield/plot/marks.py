"""What acts on the aquifer, drawn over a map or a section: wells, rivers, drains, and the water table."""

from typing import Any

import numpy as np

from hpcfield.io.result.geometry import STRESS_BITS, STRESSES
from hpcfield.io.result.member import Part
from hpcfield.plot.sections import Section

# By kind, in the order of drawing: a label, a fill and an outline.
_STYLES = {
    "general_heads": ("general head", "#c9a0ff", "#5b2a9d"),
    "fixed_heads": ("fixed head", "#f2f2f2", "#222222"),
    "drains": ("drain", "#ffb347", "#8a4b00"),
    "rivers": ("river", "#45d6ff", "#004c8c"),
}
_WELL = {"marker": "o", "linestyle": "", "color": "white", "mec": "black", "zorder": 5}
_PLATE = {"boxstyle": "round,pad=0.1", "facecolor": "white", "linewidth": 0, "alpha": 0.7}  # for dark maps
_NUMBER = {"textcoords": "offset points", "fontsize": "small", "zorder": 5, "bbox": _PLATE}
_MOST_NUMBERED = 12
_ENTRY_WIDTH = 1.2  # inches, in the legend


def mark(section: Section, axes: Any) -> str:
    """A plan shows what acts at any depth. Name the wells for a title, unless `key` will."""
    data = section.data
    if len(section.spanned) < 2:
        return ""
    if not (data.is_site and STRESSES in data.result):
        places = [well["position"][:2] for well in data.study.get("flow", {}).get("wells", ())]
        return _wells(axes, np.array(places), True, "") if places and section.is_plan else ""

    def holds(kind: str) -> np.ndarray:
        part = Part(data.result[STRESSES], (), lambda codes: codes & STRESS_BITS[kind] > 0)
        return section.highest(part) == 1 if section.is_plan else section.read(part)

    for kind, (label, fill, outline) in _STYLES.items():
        style = {"facecolors": fill, "edgecolors": outline, "linewidths": 0.4, "alpha": 0.8, "zorder": 3}
        _cover(section, axes, holds(kind), label=label, **style)
    if section.is_plan and "well_x" in data.result:
        _wells(axes, np.column_stack([data.result[f"well_{axis}"][:] for axis in "xy"]), True)
    elif (cells := holds("wells")).any():
        _wells(axes, section.outlines(cells).mean(axis=1), False)
    return ""


def _cover(section: Section, axes: Any, cells: np.ndarray, **style: Any) -> None:
    from matplotlib.collections import PolyCollection

    if cells.any():
        axes.add_collection(PolyCollection(list(section.outlines(cells)), **style), autolim=False)


def _wells(axes: Any, places: np.ndarray, numbered: bool, label: str = "well") -> str:
    axes.plot(*places.T, label=label, **_WELL)
    for number, place in enumerate(places) if numbered and 1 < len(places) <= _MOST_NUMBERED else ():
        axes.annotate(str(number), place, (6, 5), **_NUMBER)
    return "wells (circles)"


def water_table(section: Section, axes: Any) -> str:
    """In a vertical section, the head in each cell that it does not fill."""
    data = section.data
    if section.is_plan or not data.has_water_table or "head" not in data.result:
        return ""
    head, (sides, faces) = section.shown(data.latest("head")), section.edges()
    faces = np.broadcast_to(faces.reshape(len(faces), -1), (len(faces), head.shape[1]))
    layers, columns = np.nonzero((faces[:-1] < head) & (head < faces[1:]))
    if columns.size:
        style = {"colors": "#00e5ff", "linewidths": 2.0, "label": "water table", "zorder": 4}
        axes.hlines(head[layers, columns], sides[columns], sides[columns + 1], **style)
    return ""


def shade_dry(section: Section, axes: Any, dry: np.ndarray, label: str) -> None:
    """Hatch some cells of a section."""
    _cover(
        section, axes, dry, label=label, facecolors="none", edgecolors="#b5651d", linewidths=0, hatch="////"
    )


def key(figure: Any, panels: list[Any]) -> None:
    """One legend under the panels, for all that has a label in them."""
    pairs = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in panels)
    if handles := {label: handle for each in pairs for handle, label in each}:
        columns = max(3, int(figure.bbox.width / figure.dpi / _ENTRY_WIDTH))
        place = {"loc": "outside lower center", "ncols": columns, "frameon": False}
        figure.legend(handles.values(), handles, fontsize="small", columnspacing=1.2, **place)
