"""The distribution of effective conductivity, and the convergence of the ensemble mean."""

import math
import textwrap
from typing import Any

import numpy as np

from hpcfield.plot.canvas import COLOURS, chart, legend, logarithmic
from hpcfield.plot.data import PlotData, counted
from hpcfield.study.results.risk import receptor_results
from hpcfield.study.results.scalars import scalar_results

_SPEED = "{length}/{time}"


def distribution_missing(data: PlotData) -> str:
    if "effective_conductivity" not in data.result:
        return "the study has no [flow]"
    defined = data.samples("effective_conductivity").size
    return "" if defined else "no realization has an effective conductivity"


def distribution(data: PlotData, figure: Any) -> None:
    fine, blocks = data.samples("effective_conductivity"), data.samples("coarse_effective_conductivity")
    title = f"Effective conductivity of {counted(fine.size, 'realization')}"
    axes = chart(figure, title, data.label("effective conductivity", _SPEED), "realizations")
    geometric = math.exp(data.samples("field_mean").mean())
    both = np.concatenate([fine, blocks, [geometric]])
    low, high = both.min() - 1e-3 * abs(both.min()), both.max() + 1e-3 * abs(both.max())
    wide = high > 10 * low > 0
    edges = (np.geomspace if wide else np.linspace)(low, high, min(60, 3 + math.ceil(1.2 * fine.size**0.5)))
    axes.hist(fine, edges, color=COLOURS[0], alpha=0.6, edgecolor="white")
    if blocks.size:
        axes.hist(blocks, edges, histtype="step", color=COLOURS[1], linewidth=1.4, label="upscaled blocks")
    axes.axvline(fine.mean(), ymax=0.76, color=COLOURS[0], label=f"mean, {fine.mean():.4g}")
    axes.axvline(
        geometric, ymax=0.76, color="0.2", linestyle="--", label=f"geometric mean of K, {geometric:.4g}"
    )
    if wide:
        logarithmic(axes)
    axes.locator_params(axis="y", integer=True)
    axes.margins(y=0.35)
    legend(axes, loc="upper right")


def convergence_missing(data: PlotData) -> str:
    return "" if data.samples("field_mean").size > 1 else "it takes two realizations that converged"


def _estimated(data: PlotData) -> tuple[np.ndarray, str]:
    """The values and the label of the result that the study is most likely after."""
    scalars, study = scalar_results(data.result), data.study
    names = [entry for _, entry, *_ in receptor_results(data.result)]
    names += [study.get("sample", {}).get("quantity"), *study.get("quantities", ())]
    names += [f"median_arrival_{len(study.get('transport', {}).get('planes', ())) - 1}"]
    names += ["effective_conductivity", "observed_head_0", "river_flow_0"]
    for scalar in (scalars[name] for name in names if name in scalars):
        values, units = scalar.values[data.converged], scalar.attributes.get("units", "1")
        if np.isfinite(values).all() and np.ptp(values) > 0:
            if scalar is scalars.get("effective_conductivity"):
                return values, data.label("effective conductivity", _SPEED)
            label = scalar.attributes["long_name"] + f" ({units})" * (units != "1")
            return values, textwrap.fill(label, 36).replace("$", r"\$")
    return data.samples("field_mean"), "mean of ln K"


def convergence(data: PlotData, figure: Any) -> None:
    values, label = _estimated(data)
    counts, shifted = np.arange(1, values.size + 1), values - values.mean()
    means = np.cumsum(shifted) / counts
    variances = np.maximum(np.cumsum(shifted**2) - counts * means**2, 0) / np.maximum(counts - 1, 1)
    shown = np.unique(np.rint(np.geomspace(1, values.size, 1000))).astype(int) - 1
    errors = 2 * np.sqrt(variances / counts)[shown]
    counts, means = counts[shown], means[shown] + values.mean()
    axes = chart(figure, "Monte Carlo convergence", "realizations", label)
    axes.plot(counts, means, color=COLOURS[0], label="running mean")
    band = counts[1:], (means - errors)[1:], (means + errors)[1:]
    axes.fill_between(*band, color=COLOURS[0], alpha=0.2, linewidth=0, label="± 2 standard errors")
    axes.errorbar(counts[-1], means[-1], errors[-1], fmt="o", ms=4, color=COLOURS[0])
    if values.size > 200:
        logarithmic(axes)
    else:
        axes.locator_params(axis="x", integer=True)
    legend(axes)
