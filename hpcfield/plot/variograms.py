"""Empirical variograms against a model."""

from __future__ import annotations

import itertools
import textwrap
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

import hpcfield
from hpcfield.analysis.variogram import Variogram, grid_variogram
from hpcfield.errors import InputError
from hpcfield.grid import AXES, Grid
from hpcfield.plot.canvas import COLOURS, PANEL, chart, legend, logarithmic, new_figure
from hpcfield.plot.data import PlotData, counted

MAX_FIELDS = 100
_CELLS_A_FIELD = 2**15  # read for each direction: whole lines of cells, evenly spread
_LONGEST_LINE = 2**17
_LABEL = "semivariance of ln K"


def variogram_missing(data: PlotData) -> str:
    if "log_conductivity" not in data.result:
        return 'no field is saved; list "log_conductivity" in output.save'
    grid, field = data.grid, data.study["field"]
    if None in grid.steps[: 3 if data.has_depth else 2]:
        return "it needs equal cells"
    if "modflow" in data.study or field.keys() & {"layers", "zones"}:
        return "the field is made of parts, which have no variogram in common"
    return "" if max(data.grid.cells) > 1 else "the grid has only one cell"


def _along(data: PlotData, axis: int, count: int) -> Variogram:
    grid = data.grid
    length = min(grid.cells[axis], _LONGEST_LINE)
    lines = max(1, int(max(1, _CELLS_A_FIELD / length) ** (1 / max(1, grid.dim - 1))))
    steps = [-(-cells // lines) for cells in grid.cells]
    box = [slice(length) if a == axis else slice(step // 2, None, step) for a, step in enumerate(steps)]
    counts = [len(range(cells)[part]) for cells, part in zip(grid.cells, box, strict=True)]
    sample = Grid(counts, [step or 1.0 for step in grid.steps])  # one layer may have any thickness
    fields = (data.result["log_conductivity"][(row, *box[::-1])] for row in range(count))
    lags = np.unique(np.rint(np.geomspace(1, length // 2, 16)))
    return grid_variogram(fields, sample, direction=AXES[axis], lags=lags)


def _model_curve(axes: Any, variogram: Variogram, model: Any, lags: np.ndarray, **style: Any) -> None:
    direction = variogram.direction and variogram.direction[: model.dim]  # one layer may have a 2-D model
    expected = Variogram(lags, np.zeros(len(lags)), direction=direction).expected(model)
    axes.plot(lags, expected, linewidth=1.2, **style)


def variogram(data: PlotData, figure: Any) -> None:
    count, model = min(len(data.converged), MAX_FIELDS), data.model
    known = hasattr(model, "variogram")
    if resolved := known and data.study["field"].get("subgrid"):
        with warnings.catch_warnings(action="ignore"):  # the run has given them
            model = hpcfield.Subgrid(model, data.grid).resolved
    remark = "" if known or "model" not in data.study["field"] else "the model's own is not evaluated"
    title = f"Variogram of {counted(count, 'field')}" + ", ± 2 standard errors" * (count > 1)
    axes = chart(figure, title, data.label("lag", "{length}"), _LABEL, remark)
    for axis in (axis for axis, cells in enumerate(data.grid.cells) if cells > 1):
        found, colour = _along(data, axis, count), COLOURS[axis]
        errors = None if found.standard_error is None else 2 * found.standard_error
        label = f"along {AXES[axis]}"
        axes.errorbar(found.lags, found.values, errors, fmt="os^"[axis], ms=4, color=colour, label=label)
        if known:
            _model_curve(axes, found, model, np.geomspace(found.lags[0], found.lags[-1], 100), color=colour)
    if known:
        label = (
            "model"
            + ", resolved scales" * bool(resolved)
            + ", median values" * any(key.startswith("field.") for key in data.study.get("uncertain", ()))
            + ", before conditioning" * ("conditioning" in data.study)
        )
        axes.plot([], [], color="0.3", linewidth=1.2, label=textwrap.fill(label, 36))
    logarithmic(axes)
    axes.set_ylim(bottom=0)
    legend(axes, loc="upper left")


def fitted_variogram(
    variograms: Variogram | Mapping[str, Variogram], model: Any, *, figure: Any = None
) -> Any:
    """Draw empirical variograms against a model.

    Each has a panel of its own, in which the area of a marker grows with its number of pairs.

    Parameters
    ----------
    variograms : Variogram or mapping of str to Variogram
        One variogram, or several by their labels.
    model : CovarianceModel or Facies
        The model to draw as a curve.
    figure : matplotlib.figure.Figure, optional
        An empty figure or subfigure to draw in, such as pyplot's. By default a new one is made.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, to restyle or save.

    Examples
    --------
    >>> measured = hf.analysis.Variogram([1, 2, 4], [0.4, 0.6, 0.9])
    >>> len(hf.plot.fitted_variogram(measured, hf.Exponential(dim=2, scale=2.0)).axes)
    1
    """
    named = {"measurements": variograms} if isinstance(variograms, Variogram) else variograms
    if not (isinstance(named, Mapping) and named and all(isinstance(v, Variogram) for v in named.values())):
        raise InputError("variograms must be a Variogram, or a mapping from labels to them")
    if not hasattr(model, "variogram"):
        raise InputError(f"model must have a variogram, which {type(model).__name__} has not")
    columns = len(named) if len(named) < 4 else -(-len(named) // 2)
    rows = -(-len(named) // columns)
    if figure is None:
        figure = new_figure((1.5 + 4.5 * columns, PANEL[1] * rows))
    parts, made = figure.subfigures(rows, columns, squeeze=False).flat, []
    for (label, found), part, colour in zip(named.items(), parts, itertools.cycle(COLOURS)):
        made.append(axes := chart(part, f"Variogram: {label}", "lag", _LABEL))
        pairs = found.pairs
        areas = 30 if pairs is None else 8 + 70 * pairs / max(1, pairs.max())
        key = "measured" if pairs is None else f"measured: {pairs.min():.0f} to {pairs.max():.0f} pairs a lag"
        axes.scatter(found.lags, found.values, areas, color=colour, label=key)
        lags = found.lags.max() * np.linspace(1e-6, 1.05, 200)
        _model_curve(axes, found, model, lags, color="0.2", label="model")
        legend(axes, loc="lower right")
    top = max(axes.get_ylim()[1] for axes in made)
    for axes in made:
        axes.set(xlim=(0, None), ylim=(0, top))
    return figure
