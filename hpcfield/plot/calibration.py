"""A calibration: the misfit by step, measured against simulated values, and where the uncertainty fell."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import AXES
from hpcfield.io.result.member import Part
from hpcfield.io.result.reader import Result
from hpcfield.plot import figures, marks, sections
from hpcfield.plot.canvas import COLOURS, PANEL, chart, legend, new_figure
from hpcfield.plot.data import PlotData, counted
from hpcfield.study.calibration.summary import NOUNS, simulated, typical
from hpcfield.study.calibration.variables import PICTURES, PRIOR_MAPS, QUANTITIES, STEP, WARNINGS
from hpcfield.study.results.varied_keys import variable_of

_WIDTH, _ROW_HEIGHT = 13.0, 3.9  # inches
_BEFORE, _AFTER = "0.55", COLOURS[0]
_MOST_LINES, _MOST_DATA, _MOST_KEYS = 100, 400, 4


def draw_calibration(
    result: Result, kind: str, realization: int | None, through: Sequence[float] | None, figure: Any
) -> Any:
    """The overview is the calibration's own sheet; "ensemble" is the usual one, of the calibrated members."""
    checks.choice("kind", kind, ["overview", *PICTURES, *figures.KINDS, *result.study.get("quantities", ())])
    if kind == "ensemble" or kind not in ("overview", *PICTURES):
        usual = "overview" if kind == "ensemble" else kind
        return figures.draw_ensemble(result, usual, realization, through, figure)
    if realization is not None:
        raise InputError(f'{kind} is a picture of the whole ensemble; draw "field" for one realization')
    if through is not None and kind in ("misfit", "fit"):
        raise InputError(f"{kind} has no slices, so leave out through")
    data = PlotData(result, None, through)
    if kind == "overview":
        return _overview(data, figure)
    if kind == "uncertainty" and not _maps(data):
        raise InputError(
            f'cannot draw uncertainty from {result.path}: list "log_conductivity" in output.maps'
        )
    sizes = {
        "misfit": PANEL,
        "fit": (4.6 * len(_quantities(data)) + 0.8, 4.6),
        "uncertainty": (_WIDTH, _map_height(data) * len(_maps(data))),
    }
    figure = new_figure(sizes[kind]) if figure is None else figure
    {"misfit": _misfit, "fit": _fit, "uncertainty": _uncertainty}[kind](data, figure)
    return figure


def _overview(data: PlotData, figure: Any) -> Any:
    heights = [_ROW_HEIGHT, 0.7 * _ROW_HEIGHT * bool(_keys(data)), _map_height(data) * len(_maps(data))]
    rows = [(draw, h) for draw, h in zip((_charts, _key_charts, _uncertainty), heights, strict=True) if h]
    figure = new_figure((_WIDTH, sum(heights) + 0.4)) if figure is None else figure
    strips = figure.subfigures(len(rows), 1, squeeze=False, height_ratios=[height for _, height in rows])
    for (draw, _), strip in zip(rows, strips.flat, strict=True):
        draw(data, strip)
    title = (
        f"{data.study.get('title', data.result.path.name)}: {counted(int(data.converged.sum()), 'member')}"
    )
    title += f" calibrated against {len(data.result['datum'])} data"
    title += f", {(~data.converged).sum()} more failed" * (not data.converged.all())
    if warnings := data.result.attributes[WARNINGS].splitlines():
        title += f"\n{counted(len(warnings), 'warning')}: see hpcfield info"
    figure.suptitle(title, fontweight="bold", parse_math=False)
    return figure


def _charts(data: PlotData, figure: Any) -> None:
    left, right = figure.subfigures(1, 2, width_ratios=[1, len(_quantities(data))])
    _misfit(data, left)
    _fit(data, right)


def _misfit(data: PlotData, figure: Any) -> None:
    steps, misfit = data.result[STEP][:], data.result["calibration_misfit"][:]
    axes = chart(figure, "Misfit by step", "step (0 is the prior)", "root mean square miss, in errors")
    shown = np.sqrt(misfit[:: -(-len(misfit) // _MOST_LINES)]).T
    axes.plot(steps, shown, color=_BEFORE, linewidth=0.5, alpha=0.4)[0].set_label("members")
    axes.plot(steps, [typical(column) for column in misfit.T], "o-", color=_AFTER, label="median")
    axes.axhline(1, color="black", linestyle="--", linewidth=1, label="one error")
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.locator_params(axis="x", integer=True)
    legend(axes, loc="upper right")


def _quantities(data: PlotData) -> list[int]:
    return np.unique(data.result["datum_quantity"][:]).tolist()


def _fit(data: PlotData, figure: Any) -> None:
    result, codes = data.result, _quantities(data)
    measured, errors, quantity = (result[f"datum_{name}"][:] for name in ("value", "error", "quantity"))
    ensembles = list(zip(simulated(result), ("before", "after"), (_BEFORE, _AFTER), strict=True))
    for code, part in zip(codes, figure.subfigures(1, len(codes), squeeze=False).flat, strict=True):
        rows = np.flatnonzero(quantity == code)
        rows = rows[:: (step := -(-len(rows) // _MOST_DATA))]
        of_rivers = QUANTITIES[code] == "river_flow"
        units = "{length}" + (("", "²", "³")[data.grid.dim - 1] + "/{time}") * of_rivers
        remark = "median and 90 % of the members" + f", 1 datum in {step}" * (step > 1)
        title = f"{NOUNS[code].capitalize()}s" + ", positive into the aquifer" * of_rivers
        axes = chart(part, title, data.label("measured", units), data.label("simulated", units), remark)
        for values, label, colour in (each for each in ensembles if len(each[0])):
            low, middle, high = np.quantile(values[:, rows], [0.05, 0.5, 0.95], axis=0)
            bars = {"yerr": [middle - low, high - middle], "xerr": errors[rows] if label == "after" else None}
            axes.errorbar(measured[rows], middle, **bars, fmt="o", ms=3.5, lw=1, color=colour, label=label)
        axes.axline((measured[rows[0]],) * 2, slope=1, color="black", linestyle="--", linewidth=1)
        axes.locator_params(axis="x", nbins=5)
        legend(axes, loc="upper left")


def _keys(data: PlotData) -> list[str]:
    keys = data.study.get("uncertain", ())
    return [key for key in keys if variable_of("prior_uncertain", key) in data.result][:_MOST_KEYS]


def _key_charts(data: PlotData, figure: Any) -> None:
    keys = _keys(data)
    for key, part in zip(keys, figure.subfigures(1, max(len(keys), 2)).flat, strict=False):
        before = data.result[variable_of("prior_uncertain", key)][:]
        after = data.samples(variable_of("uncertain", key))
        axes, bins = chart(part, "", key, "members"), np.histogram_bin_edges(np.append(before, after), 30)
        axes.hist(before, bins, color=_BEFORE, label="before")
        axes.hist(after, bins, color=_AFTER, alpha=0.75, label="after")
        axes.locator_params(axis="x", nbins=5)
        legend(axes)


def _maps(data: PlotData) -> list[str]:
    """Those that the result has from before and after. ln K is left out if the members share one field."""
    names = [n for n in PRIOR_MAPS if f"prior_{n}_variance" in data.result]
    fixed = np.isnan(data.result["calibration_localisation"][:]).all() and "head" in names
    return names[-1:] if fixed else names


def _map_height(data: PlotData) -> float:
    return (_WIDTH / 3 - 1.5) * sections.Section.all_of(data)[0].shape + 1.0 + 0.2 * data.has_depth


@dataclasses.dataclass(frozen=True)
class _Ratio:
    """One variable over another, read only when it is sliced."""

    above: Part
    below: Part

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        above, below = self.above[index], self.below[index]
        return np.divide(100 * above, below, out=np.full(below.shape, np.nan), where=below > 0)


def _deviation(data: PlotData, name: str) -> Part:
    return dataclasses.replace(data.latest(name), convert=lambda variance: np.sqrt(np.maximum(variance, 0)))


def _uncertainty(data: PlotData, figure: Any) -> None:
    """From above. Of several layers, the one that `through` picks."""
    names = _maps(data)
    for name, strip in zip(names, figure.subfigures(len(names), 1, squeeze=False).flat, strict=True):
        noun = "head" + data.when("head_variance") if name == "head" else "ln K"
        before, after = (_deviation(data, f"{when}{name}_variance") for when in ("prior_", ""))
        label = data.label("head", "{length}") if name == "head" else noun
        ratio: Any = _Ratio(after, before)
        highest, most_left = _top_of_scale(data, before, after), max(_top_of_scale(data, ratio), 100)
        pictures = (
            (f"Standard deviation of {noun}, before", before, label, "magma", highest),
            (f"Standard deviation of {noun}, after", after, label, "magma", highest),
            ("What is left of it (triangles: the data)", ratio, "%", "viridis", most_left),
        )
        for part, (title, values, text, colours, top) in zip(strip.subfigures(1, 3), pictures, strict=True):
            section, (axes,) = sections.plan_panels(data, part, 1)
            sections.paint([(section, axes)], values, text, colours)
            _rescale(section, axes, top)
            marks.mark(section, axes)
            _mark_data(section, axes)
            axes.set_title(f"{title}\n{axes.get_title()}".strip(), fontsize="medium")


def _top_of_scale(data: PlotData, *parts: Part) -> float:
    """The few cells at a well must not take the whole range of colours."""
    finite = sections.finite_values([sections.Section.all_of(data)[0].shown(part) for part in parts])
    return float(np.quantile(finite, 0.99) if finite.size else 0) or 1.0


def _rescale(section: sections.Section, axes: Any, top: float) -> None:
    if len(section.spanned) == 1:
        axes.set_ylim(0, max(1.05 * top, axes.get_ylim()[1]))
    for painted in (*axes.images, *axes.collections):
        painted.set_clim(0, top)


def _mark_data(section: sections.Section, axes: Any) -> None:
    result = section.data.result
    if "datum_x" in result:
        places = [result[f"datum_{AXES[axis]}"][:] for axis in section.spanned]
        across = places[1] if len(places) > 1 else np.zeros_like(places[0])
        axes.plot(
            places[0], across, "^", ms=4.5, color="white", mec="black", mew=0.6, clip_on=False, zorder=6
        )
