"""The results of a sweep against a swept key, with their errors, and theory where there is one."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import hpcfield
from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.io.result.reader import Result
from hpcfield.plot import figures, transport
from hpcfield.plot.canvas import COLOURS, PANEL, chart, legend, logarithmic, new_figure
from hpcfield.plot.data import PlotData, counted
from hpcfield.study.results.sweep_table import estimates, short_name
from hpcfield.study.results.varied_keys import are_numbers, case_labels, texts_of, variable_of

_MARKERS, _MOST_PANELS, _THEORY_CELLS = "os^Dv", 9, 2**22
_OF_THE_FIELD = ("field_mean", "field_variance")

Theory = tuple[float, str]  # a value and what it is, or NaN and why there is none


def _conductivity_theory(data: PlotData, sweep: Result, case: int) -> Theory:
    """For the study's own box, and its own cells unless `subgrid` makes up for them."""
    flow, theory = data.study["flow"], hpcfield.theory
    usual = {"direction": "x", "sides": "closed", "vertical_ratio": 1.0}
    if (
        data.is_site
        or any(flow.get(key) for key in ("boundaries", "wells", "recharge", "active"))
        or any(flow.get(key, value) != value for key, value in usual.items())
    ):
        return math.nan, "theory needs a plain box with flow along x"
    if any(key.startswith(("field.", "flow.")) for key in data.study.get("uncertain", ())):
        return math.nan, "no theory with [uncertain]"
    field = data.study["field"]
    if data.model is None or "conditioning" in data.study:
        return math.nan, "no theory for this field"
    with contextlib.suppress(InputError):
        if field.get("subgrid") or data.grid.size > _THEORY_CELLS:
            value = theory.block_statistics(data.model, data.grid.lengths).mean
            return float(value), "first-order theory for this box"
        return theory.finite_volume_conductivity(data.model, data.grid), "first-order theory for these cells"
    return math.nan, "no theory for this model"


def _dispersivity_theory(data: PlotData, sweep: Result, case: int) -> Theory:
    """At the distance at which the case's own value is taken."""
    if "dispersivity_distance" not in sweep or np.isnan(distance := sweep["dispersivity_distance"][case]):
        return math.nan, ""
    return transport.longitudinal_theory(data, float(distance))


_THEORIES: dict[str, Callable[[PlotData, Result, int], Theory]] = {
    "effective_conductivity": _conductivity_theory,
    "dispersivity": _dispersivity_theory,
}


def draw_sweep(
    result: Result, kind: str, realization: int | None, through: Sequence[float] | None, figure: Any
) -> Any:
    """The overview has a panel for each result. A kind is the name of one result."""
    found = {name: pair for name, pair in estimates(result).items() if np.isfinite(pair[0][:]).any()}
    if realization is not None or through is not None or (kind in figures.KINDS and kind not in found):
        group = result.path / next(iter(result.groups))
        raise InputError(f"{result.path} is a sweep, and that is a picture of one case; name it, as {group}")
    if checks.choice("kind", kind, ["overview", *found]) == "overview":
        names = ([name for name in found if name not in _OF_THE_FIELD] or list(found))[:_MOST_PANELS]
    else:
        names = [kind]
    if not names:
        raise InputError(f"{result.path} holds nothing to draw: no realization converged")
    columns = 2 if len(names) == 4 else min(len(names), 3)
    rows, scale = math.ceil(len(names) / columns), 1.0 if len(names) == 1 else 0.85
    if figure is None:
        figure = new_figure((scale * PANEL[0] * columns, scale * PANEL[1] * rows + 0.3))
    for name, part in zip(names, figure.subfigures(rows, columns, squeeze=False).flat, strict=False):
        _panel(result, name, *found[name], part)
    converged = result["converged"][:]
    title = f"{result.study.get('title', result.path.name)}: {counted(len(converged), 'case')}"
    if failed := int((converged == 0).sum()):
        title += f"\n{counted(failed, 'realization')} did not converge: not in the statistics"
    if kind == "overview" and len(names) == _MOST_PANELS < len(found.keys() - _OF_THE_FIELD):
        title += "\nthere are more results than panels: choose one with --kind"
    figure.suptitle(title, fontweight="bold", parse_math=False)
    return figure


def _label(text: str, variable: Any) -> str:
    units = getattr(variable, "units", "1")
    return (text + f" ({units})" * (units != "1")).replace("$", r"\$")


def _theory(result: Result, name: str) -> tuple[np.ndarray, list[str], list[str]]:
    """Its value in each case, what those values are, and why some cases have none."""
    values, labels, reasons = np.full(len(result["case"]), np.nan), list[str](), []
    for group_name, group in result.groups.items() if name in _THEORIES else ():
        case = int(group_name.removeprefix("case_"))
        if "uncertain" in group.study:
            reasons.append("no theory with [uncertain]")
        elif "flow" in group.study:
            values[case], text = _THEORIES[name](PlotData(group, None, None), result, case)
            (reasons if np.isnan(values[case]) else labels).append(text)
    return values, list(dict.fromkeys(labels)), [reason for reason in dict.fromkeys(reasons) if reason]


def _panel(result: Result, name: str, mean: Any, error: Any, figure: Any) -> None:
    """Against the numeric key that has the most values, with a curve for each combination of the others."""
    sweep = result.study["sweep"]
    key = max(sweep, key=lambda each: (len(sweep[each]) > 1, are_numbers(sweep[each]), len(sweep[each])))
    numeric, shape = are_numbers(sweep[key]), [len(values) for values in sweep.values()]
    x = np.array(sweep[key], float) if numeric else np.arange(len(sweep[key]))
    cases = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), list(sweep).index(key), -1)
    cases, x = cases.reshape(-1, len(x))[:, np.argsort(x)], np.sort(x)
    labels = case_labels({other: values for other, values in sweep.items() if other != key})
    theory, kinds, remarks = _theory(result, name)
    if len(cases) > (most := len(COLOURS) * len(_MARKERS)):
        remarks.append(f"the first {most} of {len(cases)} curves")
    text, means, errors = short_name(name, mean), mean[:], 2 * error[:]
    title = (text[0].upper() + text[1:]).replace("$", r"\$") + ", ± 2 standard errors" * bool(
        np.isfinite(errors).any()
    )
    axes = chart(
        figure, title, _label(key, result[variable_of("case", key)]), _label(text, mean), "\n".join(remarks)
    )
    for curve, (label, row) in enumerate(zip(labels, cases[:most], strict=False)):
        colour, marker = COLOURS[curve % len(COLOURS)], _MARKERS[curve // len(COLOURS)]
        style = {
            "color": colour,
            "marker": marker,
            "ms": 4,
            "lw": 1,
            "capsize": 2,
            "ls": "-" if numeric else "",
        }
        at = x if numeric else x + 0.2 * ((curve + 0.5) / min(len(cases), most) - 0.5)  # side by side
        axes.errorbar(at, means[row], errors[row], label=label.replace("$", r"\$") or "simulated", **style)
        if np.isfinite(theory[row]).any():
            axes.plot(at, theory[row], color=colour, ls="--" if numeric else "", lw=1, marker="x", ms=4)
    if kinds:
        axes.plot([], [], color="0.3", ls="--", lw=1, marker="x", ms=4, label=";\n".join(kinds))
    if not numeric:
        texts = texts_of(sweep[key])
        slant = {"rotation": 20, "ha": "right"} if sum(map(len, texts)) > 45 else {}
        axes.set_xticks(x, texts, fontsize="small", parse_math=False, **slant)
        axes.margins(x=0.15)
    elif x[-1] > 30 * x[0] > 0:
        logarithmic(axes)
    if np.nanmax(means) > 30 * np.nanmin(means) > 0:
        axes.set_yscale("log")
    if kinds or len(cases) > 1:
        legend(axes, ncols=1 + (len(cases) > 10))
