"""The small results that are kept with their mean and standard error: quantities, heads and river flows."""

from collections.abc import Container, Iterator, Mapping
from typing import Any

import numpy as np

from hpcfield.analysis.ensemble import mean_and_error, windows
from hpcfield.errors import InputError
from hpcfield.io.result.geometry import is_site
from hpcfield.io.result.schema import CONVERGED, MEMBER, Schema, Variable
from hpcfield.io.result.writer import ResultWriter

HEADS = ("observed_head", "well_head")
_OF_SITES = ("observed_drawdown", "river_flow")


def averaged_names(study: Mapping[str, Any], held: Container[str]) -> list[str]:
    """Those among the variables of a file."""
    of_flow = (*HEADS, *_OF_SITES * is_site(held)) if "flow" in study or "modflow" in study else ()
    return [name for name in (*of_flow, *study.get("quantities", ())) if name in held]


def with_quantities(
    schema: Schema, references: Mapping[str, str] | None, values: Mapping[str, Any], realization: int
) -> Schema:
    """The schema with a variable for each quantity among the values: itself, if it has them all."""
    if not references:
        return schema
    known = {variable.name: schema.shape(variable) for variable in schema.members}
    for name in (name for name in references if name in values):
        shape = np.shape(values[name])
        if name not in known:
            sizes = {f"{name}_axis_{axis}": length for axis, length in enumerate(shape)}
            variable = Variable(name, (MEMBER, *sizes), {"long_name": f"quantity {name}"})
            schema = schema.joined(Schema(sizes, (variable,), {}))
        elif shape != known[name]:
            raise InputError(
                f"[realization {realization}] the quantity {name} ({references[name]}) has the shape "
                f"{shape}, but before it had {known[name]}"
            )
    return schema


def good_rows(variable: Any, converged: np.ndarray) -> Iterator[np.ndarray]:
    """The values of the realizations that converged, a few at a time."""
    return (variable[window][converged[window]] for window in windows(variable))


def add_averages(writer: ResultWriter, study: Mapping[str, Any]) -> None:
    """NaN is left out. An entry that is ever infinite has no mean."""
    for name in averaged_names(study, writer):
        variable, converged = writer[name], writer[CONVERGED][:] == 1
        endless = np.any([np.isinf(rows).any(axis=0) for rows in good_rows(variable, converged)], axis=0)
        mean, error = mean_and_error(
            np.where(endless, np.nan, rows) for rows in good_rows(variable, converged)
        )
        kept = {key: variable.getncattr(key) for key in ("units", "coordinates") if key in variable.ncattrs()}
        what, own, error_name = variable.long_name, variable.dimensions[1:], f"{name}_standard_error"
        of_mean = {"long_name": f"ensemble mean of the {what}", "ancillary_variables": error_name}
        of_error = {"long_name": f"standard error of the mean {what}"}
        writer.add(
            Variable(f"{name}_mean", own, of_mean | kept, values=mean),
            Variable(error_name, own, of_error | kept, values=error),
        )


def gaps(result: Any, name: str) -> str:
    """What to say of the realizations that converged and yet have no finite value; empty if there is none."""
    converged, missing, endless = result[CONVERGED][:] == 1, 0, 0
    if name == "well_head":  # only a well without a radius lacks one
        return ""
    for rows in good_rows(result[name], converged):
        within = tuple(range(1, rows.ndim))
        missing = missing + np.isnan(rows).any(within).sum()
        endless = endless + np.isinf(rows).any(within).sum()
    of = f"of {converged.sum()} realization(s)"
    texts = [f"NaN in {missing} {of}, left out of the mean"] * bool(missing)
    return "; ".join(texts + [f"infinite in {endless} {of}, so it has no mean"] * bool(endless))


def is_timed(result: Any, name: str) -> bool:
    return "flow_time" in result[name].dimensions


def place_labels(result: Any, name: str) -> list[str]:
    """The points or the rivers that a result goes by; none for other results."""
    if name == "observed_head" or (name == "observed_drawdown" and is_site(result)):
        axes = 2 if is_site(result) and result.grid.cells[2:] == (1,) else 3  # one layer needs no z
        places = zip(*(result[each][:] for each in result[name].coordinates.split()[:axes]), strict=True)
        return [f"({', '.join(f'{value:.10g}' for value in place)})" for place in places]
    return list(result["river_name"][:]) if name == "river_flow" and is_site(result) else []


def entries(result: Any, name: str) -> Iterator[tuple[tuple[int, ...], str]]:
    """The index of each entry of one realization's value, and a label for it, at the last `flow_time`."""
    shape = result[name].shape[1:]
    if places := place_labels(result, name):
        what = "flow from" if name == "river_flow" else f"{name.removeprefix('observed_')} at"
        last = (shape[0] - 1,) * is_timed(result, name)
        when = f", t = {result['flow_time'][-1]:.10g}" if last else ""
        return (((*last, number), f"{what} {place}{when}") for number, place in enumerate(places))
    if name == "well_head":
        wells = enumerate(result.study["flow"]["wells"])
        return (((number,), f"head in well {number}") for number, well in wells if "radius" in well)
    return ((index, name + str(list(index)) * bool(index)) for index in np.ndindex(shape))
