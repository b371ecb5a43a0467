"""One realization with its heads and pathlines, and the ensemble's maps."""

import dataclasses
from typing import Any

import numpy as np

from hpcfield import rounding
from hpcfield.grid import AXES
from hpcfield.io.result.member import Part
from hpcfield.plot import marks
from hpcfield.plot.canvas import COLOURS
from hpcfield.plot.data import PlotData, counted
from hpcfield.plot.sections import Section, finite_values, paint, panels, plan_times

MAX_PATHLINES = 200
_MOST_DOTS = 2000
_PATH_COLOUR, _PLUME_COLOUR = "#ff5a36", "#ff7ad9"


def _backgrounds(data: PlotData) -> dict[str, tuple[str, str]]:
    """The label and colour map of each array that could be shown, the best first."""
    along = " along x" * ("log_conductivity_y" in data.result)
    return {
        "log_conductivity": (f"ln K{along}", "viridis"),
        "facies": ("facies", "cividis"),
        "head": (data.label("head", "{length}"), "cividis"),
        "velocity_x": (data.label("Darcy velocity along x", "{length}/{time}"), "viridis"),
    }


def field_missing(data: PlotData) -> str:
    drawable = [*_backgrounds(data), *["pathline_position"] * (data.grid.dim > 1)]
    held = any(name in data.result for name in drawable)
    return "" if held else 'no field is saved; list "log_conductivity" in output.save'


def field(data: PlotData, figure: Any) -> None:
    result, member, views = data.result, data.member, panels(data, figure)
    name = next((name for name in _backgrounds(data) if name in result), None)
    if name:
        dry = [_dry(section) for section, _ in views] if name == "head" else []
        paint(views, data.latest(name), *_backgrounds(data)[name], dry)
    keys: list[str] = []
    for section, axes in views if member.converged else ():
        if data.grid.dim > 1:
            layers = _contours, _pathlines, _planes, _plumes, marks.mark, marks.water_table
            keys += [layer(section, axes) for layer in layers]
            marks.shade_dry(section, axes, _dry(section), "dry")
        elif "head" in result and name != "head":
            twin = axes.twinx()
            twin.plot(*section.centres(), section.read(data.latest("head")), color=COLOURS[0])
            twin.set_ylabel(data.label("head", "{length}"), color=COLOURS[0])
    keys = [key for key in dict.fromkeys(keys) if key] if member.converged else ["it did not converge"]
    when = data.when("head") if "head" in result else ""
    title = f"Realization {member.number}{when}" + f": {', '.join(keys)}" * bool(keys)
    figure.suptitle(title, fontsize="medium", wrap=True)
    if data.is_site:
        marks.key(figure, [axes for _, axes in views])


def _dry(section: Section) -> np.ndarray:
    """The cells that are dry in the realization, as far as what is saved tells."""
    data = section.data
    if not (data.has_water_table and data.member.converged):
        return np.array(False)
    if "saturation" in data.result:
        return section.shown(data.latest("saturation")) == 0
    if "head" not in data.result:
        return np.array(False)
    wet = section.read(data.latest("head")) > section.read(Part(data.grid.surfaces[:-1]))
    return ~wet & (section.shown(data.latest("dry_probability")) > 0)


def _contours(section: Section, axes: Any) -> str:
    if "head" not in section.data.result:
        return ""
    from matplotlib.ticker import MaxNLocator

    def wet_heads(each: Section) -> np.ndarray:
        return np.where(_dry(each), np.nan, each.read(each.data.latest("head")))

    head, finite = wet_heads(section), finite_values(list(map(wet_heads, Section.all_of(section.data))))
    if min(head.shape) < 2 or not finite.size or np.ptp(finite) <= 1e-9 * np.abs(finite).max():
        return ""
    levels = MaxNLocator(13).tick_values(finite.min(), finite.max())  # the same in every slice
    lines = axes.contour(*section.centres(), head, levels, colors="white", linewidths=0.8, linestyles="solid")
    axes.clabel(lines, lines.levels[1::2], fontsize="x-small", fmt="%.8g")
    return "head contours (white)"


def _pathlines(section: Section, axes: Any) -> str:
    data = section.data
    if "pathline_position" not in data.result:
        return ""
    paths = data.member.part("pathline_position")
    step = -(-paths.shape[0] // MAX_PATHLINES)
    for path in paths[(slice(None, None, step),)][..., section.spanned]:
        path = path[np.isfinite(path).all(axis=1)]
        axes.plot(*wrapped(path, np.array(section.limits())).T, color=_PATH_COLOUR, linewidth=1.0, zorder=4)
    sampled = f", 1 in {step}" * (step > 1)
    return f"pathlines (red{', projected' * data.is_sliced}{sampled})"


def wrapped(path: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """A path brought back through periodic sides, with a row of NaN wherever it crosses one."""
    low, lengths = limits[:, 0], limits[:, 1] - limits[:, 0]
    share = (path - low) / lengths
    margins = [
        rounding.slack(max(abs(ends)), length) / length for ends, length in zip(limits, lengths, strict=True)
    ]
    turns = np.where(np.abs(share - 0.5) - 0.5 <= margins, 0, np.floor(share))
    crossings = np.flatnonzero(np.diff(turns, axis=0).any(axis=1)) + 1
    # The step across a side is drawn from both of its ends, and the axes clip what lies outside.
    leaving = path[crossings] - turns[crossings - 1] * lengths
    entering = path[crossings - 1] - turns[crossings] * lengths
    gaps = np.stack([leaving, np.full_like(leaving, np.nan), entering], axis=1).reshape(-1, path.shape[1])
    return np.insert(path - turns * lengths, np.repeat(crossings, 3), gaps, axis=0)


def _planes(section: Section, axes: Any) -> str:
    transport = section.data.study.get("transport", {})
    axis = AXES.index(transport.get("plane_axis", "x"))
    if axis not in section.spanned or not 0 < len(transport.get("planes", ())) <= 12:
        return ""
    for plane in transport["planes"]:
        line = axes.axvline if axis == section.spanned[0] else axes.axhline
        line(plane, color="black", linestyle="--", linewidth=1.0)
    return "control planes (dashed)"


def _plumes(section: Section, axes: Any) -> str:
    """The particles of a pulse at a few times, or failing those, its extent along each axis."""
    result, member, spanned = section.data.result, section.data.member, list(section.spanned)
    if "plume_mean" not in result:
        return ""
    shown, limits = plan_times(result["time"]), np.array(section.limits())
    for time in shown:
        if "positions" in result:
            stored = member.part("positions", time)
            places = stored[(slice(None, None, -(-stored.shape[0] // _MOST_DOTS)),)][:, spanned]
            places = wrapped(places[np.isfinite(places).all(axis=1)], limits)
            axes.plot(*places.T, ".", color=_PLUME_COLOUR, ms=1.5)
        else:
            mean, variance = (
                member.part(name)[(time,)][spanned] for name in ("plume_mean", "plume_variance")
            )
            angles = np.linspace(0, 2 * np.pi, 81)
            ring = mean + 2 * np.sqrt(variance) * np.column_stack([np.cos(angles), np.sin(angles)])
            if section.data.study.get("flow", {}).get("sides") == "periodic":
                ring = wrapped(ring, limits) if np.isfinite(ring).all() else ring
            axes.plot(*ring.T, color=_PLUME_COLOUR, linewidth=1.4)
    times = ", ".join(f"{result['time'][time]:.6g}" for time in shown)
    return f"plume at t = {times} (pink{', 2 standard deviations' * ('positions' not in result)})"


def _mapped(data: PlotData) -> str | None:
    names = ["log_conductivity", "head", "velocity_x"]
    if data.is_site and "conditioning" not in data.study:  # the heads then show more than noise does
        names.insert(0, "head")
    return next((name for name in names if f"{name}_mean" in data.result), None)


def maps_missing(data: PlotData) -> str:
    if _mapped(data) is None:
        return 'no map is kept; list "log_conductivity" in output.maps'
    return "" if data.converged.any() else "no realization converged"


def maps(data: PlotData, figure: Any) -> None:
    name, count = str(_mapped(data)), int(data.converged.sum())
    label, colours = _backgrounds(data)[name]
    statistics = [("Mean", data.latest(f"{name}_mean"), colours)]
    if count > 1:
        deviation = dataclasses.replace(data.latest(f"{name}_variance"), convert=np.sqrt)
        statistics.append(("Standard deviation", deviation, "magma"))
    halves = figure.subfigures(1, len(statistics), squeeze=False)[0]
    for half, (title, part, scheme) in zip(halves, statistics, strict=True):
        views = panels(data, half)
        paint(views, part, label, scheme)
        for section, axes in views:
            marks.mark(section, axes)
            if data.has_water_table and name != "log_conductivity":
                dry = section.shown(data.latest("dry_probability")) > 0
                marks.shade_dry(section, axes, dry, "dry in some realizations")
        when = data.when(f"{name}_mean")
        half.suptitle(f"{title}{when} over {counted(count, 'realization')}", fontsize="medium")
    if data.is_site:
        marks.key(figure, [axes for _, axes in views])
