"""The table of pictures, and the overview that puts them on one sheet."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from pkgutil import resolve_name
from typing import Any, NamedTuple

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.io.result.reader import Result
from hpcfield.io.text.decode import PathLike
from hpcfield.plot import averages, capture, conductivity, fields, risk, sections, transport, variograms
from hpcfield.plot.canvas import PANEL, new_figure
from hpcfield.plot.data import PlotData, counted
from hpcfield.study.kinds.table import kind_of

_SHEET_WIDTH, _ROW_HEIGHT = 13.0, 3.7  # inches


class Kind(NamedTuple):
    """`missing` says why a result cannot give the picture.

    `across` counts the grids that are drawn side by side in slices, and `plans` those seen from above.
    """

    draw: Callable[[PlotData, Any], None]
    missing: Callable[[PlotData], str]
    across: int = 0
    plans: Callable[[PlotData], int] | None = None

    @property
    def is_chart(self) -> bool:
        return not (self.across or self.plans)

    def height(self, data: PlotData, width: float) -> float:
        if self.plans:
            return sections.plan_height(data, width, self.plans(data))
        return sections.height(data, width / self.across)


def _averaged(name: str) -> Kind:
    return Kind(partial(averages.draw, name), partial(averages.missing, name))


KINDS = {
    "field": Kind(fields.field, fields.field_missing, across=1),
    "maps": Kind(fields.maps, fields.maps_missing, across=2),
    "capture": Kind(capture.capture, capture.capture_missing, plans=capture.capture_panels),
    "plume": Kind(risk.plume, risk.plume_missing, plans=risk.plume_panels),
    "risk": Kind(risk.risk_map, risk.risk_map_missing, plans=risk.plume_panels),
    "concentration": Kind(risk.concentration, risk.concentration_missing),
    "exceedance": Kind(risk.exceedance, risk.exceedance_missing),
    "variogram": Kind(variograms.variogram, variograms.variogram_missing),
    "effective_conductivity": Kind(conductivity.distribution, conductivity.distribution_missing),
    "convergence": Kind(conductivity.convergence, conductivity.convergence_missing),
    "breakthrough": Kind(transport.breakthrough, transport.breakthrough_missing),
    "dispersivity": Kind(transport.dispersivity, transport.dispersivity_missing),
    "observed_drawdown": _averaged("observed_drawdown"),
    "observed_head": _averaged("observed_head"),
    "well_head": _averaged("well_head"),
    "river_flow": _averaged("river_flow"),
}


def _kinds(result: Result) -> dict[str, Kind]:
    """With one for each of the study's own quantities."""
    return KINDS | {name: _averaged(name) for name in result.study.get("quantities", ()) if name in result}


def draw(
    result: Result | PathLike,
    kind: str = "overview",
    *,
    realization: int | None = None,
    through: Sequence[float] | None = None,
    figure: Any = None,
) -> Any:
    """Draw the result of a study.

    Parameters
    ----------
    result : Result or path
        An open result, or the path of its file.
    kind : str, default "overview"
        The picture: "field", "maps", "variogram", "effective_conductivity", "convergence", "breakthrough",
        "dispersivity", "capture", "plume", "risk", "concentration", "exceedance", "observed_head",
        "observed_drawdown", "well_head", "river_flow", or the name of one of the study's ``[quantities]``.
        The overview has all that the result allows. For a sweep, a kind is the name of
        a result to draw against the swept key; a path such as ``"sweep.nc/case_0"`` draws one case.
        For a calibration, the overview has "misfit", "fit" and "uncertainty", and "ensemble" is the usual
        overview, of the calibrated members.
    realization : int, optional
        The number of the realization whose field is shown. By default it is the first that converged.
    through : sequence of float, optional
        The point (x, y, z) in which the slices of a 3-D grid meet. By default it is the middle, or at a
        site the middle layer under the strongest well.
    figure : matplotlib.figure.Figure, optional
        An empty figure or subfigure to draw in, such as pyplot's. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, to restyle or save.

    Examples
    --------
    >>> hf.plot.draw("study.nc", "breakthrough").savefig("breakthrough.pdf")  # doctest: +SKIP
    """
    with contextlib.nullcontext(result) if isinstance(result, Result) else Result(result) as opened:
        return resolve_name(kind_of(opened.study).DRAW)(opened, kind, realization, through, figure)


def draw_ensemble(
    result: Result, kind: str, realization: int | None, through: Sequence[float] | None, figure: Any
) -> Any:
    """`draw` for a plain ensemble. The function that another kind of run names takes the same arguments."""
    kinds = _kinds(result)
    checks.choice("kind", kind, ["overview", *kinds])
    if realization is not None and kind not in ("overview", "field"):
        raise InputError(f"{kind} is a picture of the whole ensemble, so leave out realization")
    if through is not None and kind in kinds and not kinds[kind].across:
        raise InputError(f"{kind} has no slices, so leave out through")
    data = PlotData(result, realization, through)
    return _overview(data, figure) if kind == "overview" else _single(data, kind, figure)


def _single(data: PlotData, name: str, figure: Any) -> Any:
    kind = _kinds(data.result)[name]
    if reason := kind.missing(data):
        raise InputError(f"cannot draw {name} from {data.result.path}: {reason}")
    width = 7.0 + 3.0 * (kind.plans(data) - 1 if kind.plans else kind.across)
    if figure is None:
        figure = new_figure(PANEL if kind.is_chart else (width, kind.height(data, width)))
    kind.draw(data, figure)
    if kind.is_chart and not data.converged.all() and name != "variogram":
        figure.suptitle(_failures(data), fontsize="small")
    return figure


def _failures(data: PlotData) -> str:
    return f"{counted(int((~data.converged).sum()), 'realization')} did not converge: not in the statistics"


def _overview(data: PlotData, figure: Any) -> Any:
    kinds = {name: kind for name, kind in _kinds(data.result).items() if not kind.missing(data)}
    informed = "conditioning" in data.study or (data.is_site and "head_mean" in data.result)
    if "field" in kinds and (not informed or data.converged.sum() < 2):
        kinds.pop("maps", None)  # of an unconditioned ensemble they show little but sampling noise
    if "field" not in kinds and not informed and any(k.plans for k in kinds.values()):
        kinds.pop("maps", None)
    if not kinds:
        raise InputError(f"{data.result.path} holds nothing to draw: {fields.field_missing(data)}")
    rows = [[kind] for kind in kinds.values() if not kind.is_chart]
    heights = [kind.height(data, _SHEET_WIDTH) for (kind,) in rows]
    charts = [kind for kind in kinds.values() if kind.is_chart]
    columns = 2 if len(charts) == 4 else 3
    rows += [charts[start : start + columns] for start in range(0, len(charts), columns)]
    heights += [_ROW_HEIGHT] * (len(rows) - len(heights))
    if figure is None:
        figure = new_figure((_SHEET_WIDTH, sum(heights) + 0.4))
    strips = figure.subfigures(len(rows), 1, squeeze=False, height_ratios=heights).flat
    for row, strip in zip(rows, strips, strict=True):
        for kind, part in zip(row, strip.subfigures(1, len(row), squeeze=False).flat, strict=True):
            kind.draw(data, part)
    title = data.study.get("title", data.result.path.name)
    cells = " × ".join(map(str, data.grid.cells))
    title += f": {counted(len(data.converged), 'realization')} on {cells} cells"
    title += "" if data.converged.all() else f"\n{_failures(data)}"
    figure.suptitle(title, fontweight="bold", parse_math=False)
    return figure
