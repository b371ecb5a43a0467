"""What a merge adds to concentrations against time, and what the summary says of wells and risk."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from hpcfield.analysis.ensemble import mean_and_error
from hpcfield.grid import AXES
from hpcfield.io.result.geometry import STRESS_BITS, STRESSES, is_site
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import CONVERGED, Variable
from hpcfield.io.result.writer import ResultWriter
from hpcfield.parallel.decomposition.partition import slab_boxes
from hpcfield.study.results.schema import described
from hpcfield.study.results.varied_keys import variable_of


def add_risk(writer: ResultWriter, study: Mapping[str, Any]) -> None:
    """The mean and quantiles of each curve, and the probabilities of passing the limit."""
    if "contaminant" not in study:
        return
    quantiles = np.array(study["output"]["quantiles"])
    for place in (place for place in ("well", "plane") if f"{place}_concentration" in writer):
        if "quantile" not in writer:
            writer.add(
                Variable("quantile", ("quantile",), described(study, "quantile", "1"), values=quantiles)
            )
        name = f"{place}_concentration"
        what, curve = writer[name].long_name, writer[name].dimensions[1:]
        values = _over_ensemble(
            writer, name, len(quantiles), lambda rows: np.quantile(rows, quantiles, axis=0)
        )
        attributes = described(study, f"quantile of the {what}", "M L-3")
        writer.add(Variable(f"{name}_quantile", ("quantile", *curve), attributes, values=values))
        _add_mean(writer, study, name, f"{name}_mean", f"mean {what}", "M L-3")
        if f"{place}_exceeds" in writer:
            what = f"probability that the limit is passed at the {place}"
            _add_mean(writer, study, f"{place}_exceeds", f"{place}_exceedance_probability", what, "1")
            _add_mean(writer, study, f"{place}_ever_exceeds", f"{place}_risk", f"{what} at any time", "1")


def _over_ensemble(
    writer: ResultWriter, name: str, count: int, find: Callable[[np.ndarray], Any]
) -> np.ndarray:
    """`count` statistics of each entry of a variable, over the realizations that converged."""
    variable, converged = writer[name], writer[CONVERGED][:] == 1
    found = np.full((count, *variable.shape[1:]), np.nan)
    for box in slab_boxes(variable.shape[1:], 8 * len(variable)) if converged.any() else ():
        found[(slice(None), *box)] = find(variable[(slice(None), *box)][converged].astype(float))
    return found


def _add_mean(
    writer: ResultWriter, study: Mapping[str, Any], source: str, name: str, what: str, units: str
) -> None:
    mean, error = _over_ensemble(writer, source, 2, lambda rows: mean_and_error([rows]))
    dimensions, companion = writer[source].dimensions[1:], f"{name}_standard_error"
    writer.add(
        Variable(
            name, dimensions, described(study, what, units) | {"ancillary_variables": companion}, values=mean
        ),
        Variable(
            companion, dimensions, described(study, f"standard error of the {what}", units), values=error
        ),
    )


def receptors(result: Result, place: str) -> list[tuple[int, str]]:
    """The number and a label of each pumping well, or of each plane."""
    if place == "plane":
        axis = result.study["transport"]["plane_axis"]
        return [(number, f"{axis} = {plane:.10g}") for number, plane in enumerate(result["plane"][:])]
    listed = result.study.get("flow", {}).get("wells", ())
    rates = result["well_rate"][:] if "well_rate" in result else [well["rate"] for well in listed]
    return [(n, f"well {n}") for n, rate in enumerate(rates) if _ever_pumps(result, n, rate)]


def _ever_pumps(result: Result, number: int, rate: float) -> bool:
    drawn = variable_of("uncertain", f"flow.wells.{number}.rate")
    return rate < 0 or (drawn in result and bool((result[drawn][:] < 0).any()))


def receptor_results(result: Result) -> Iterator[tuple[str, str, str, np.ndarray]]:
    """(variable, a name for the entry, its label, its value in each realization), the most telling first."""
    for ending, text in ("ever_exceeds", "probability of passing the limit"), ("peak_concentration", "peak"):
        for place in ("well", "plane"):
            if "contaminant" in result.study and (name := f"{place}_{ending}") in result:
                for number, label in receptors(result, place):
                    what = text + " concentration" * (text == "peak")
                    yield name, f"{name}_{number}", f"{what} at {label}", result[name][:, number]
    if "transport" in result.study and "capture_volume" in result:
        last = result["capture_time"][-1]
        size = ("length", "area", "volume")[result.grid.dim - 1]
        for name, text in ("capture_reach", "reach"), ("capture_volume", size):
            for number, label in receptors(result, "well"):
                what = f"{text} of the zone of {label} at t = {last:.10g}"
                yield name, f"{name}_{number}", what, result[name][:, number, -1]


def cut_zones(result: Result) -> Iterator[tuple[str, str]]:
    """A label and a text for each capture zone that the grid cuts off, where water enters the model."""
    if "transport" not in result.study or "capture_probability" not in result:
        return
    probability, dim = result["capture_probability"], result.grid.dim
    entering = (result["inflow"][:][result[CONVERGED][:] == 1] > 0).any(axis=0)
    for number, label in receptors(result, "well"):
        reached = {}
        for face in np.flatnonzero(entering[: 2 * dim]):
            edge = (-int(face % 2), *[slice(None)] * (face // 2))
            if (most := probability[number, -1, ..., *edge].max()) > 0:
                reached[f"{AXES[face // 2]}_{('low', 'high')[face % 2]}"] = most
        if reached:
            where = f"{' and '.join(reached)} with a probability of up to {max(reached.values()):.2g}"
            yield f"ZONE OF {label.upper()} CUT OFF", f"it reaches {where}; make the grid larger"
        elif most := _at_heads(result, number):
            yield (
                f"edge of the zone of {label}",
                f"it reaches fixed or general heads with a probability of up to {most:.2g}; "
                "if they stand for more aquifer, the zone is cut off",
            )


def _at_heads(result: Result, well: int) -> float:
    """The highest probability of capture in a cell with a fixed or general head."""
    if not (is_site(result) and STRESSES in result):
        return 0.0
    probability = result["capture_probability"]
    bits = STRESS_BITS["fixed_heads"] | STRESS_BITS["general_heads"]
    parts = range(result.grid.shape[0]) if result.grid.dim == 3 else [slice(None)]
    return max(probability[well, -1, k].max(where=result[STRESSES][k] & bits > 0, initial=0.0) for k in parts)
