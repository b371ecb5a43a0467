"""The results of a study that are one number: in each realization, or for the whole ensemble."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcfield.analysis.ensemble import windows
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import CONVERGED, MEMBER
from hpcfield.study.results.averaged import averaged_names, entries, is_timed
from hpcfield.study.results.risk import receptor_results

OF_THE_SOLVER = ("iterations", "mass_balance_error")
MOST_ENTRIES = 20


class Scalar(NamedTuple):
    """`values` has one for each realization held, with NaN where it failed or has none."""

    attributes: dict[str, Any]
    values: np.ndarray


def _described(variable: Any, description: str = "") -> dict[str, Any]:
    units = {"units": variable.units} if "units" in variable.ncattrs() else {}
    return {"long_name": description or getattr(variable, "long_name", variable.name), **units}


def median_arrivals(result: Result) -> Iterator[tuple[str, np.ndarray]]:
    """For each plane, a label and each realization's median: infinite if half the particles never cross."""
    for index, plane in enumerate(result["plane"][:] if "arrival_time" in result else ()):
        times = result["arrival_time"]
        never_last = (np.nan_to_num(times[w, index], nan=np.inf, posinf=np.inf) for w in windows(times))
        label = f"median arrival at {result.study['transport']['plane_axis']} = {plane:.10g}"
        yield label, np.concatenate([np.median(part, axis=1) for part in never_last])


def scalar_results(result: Result) -> dict[str, Scalar]:
    """The variables that go by realization alone, and `median_arrival_0` and so on for the planes.

    Results at wells, heads at points, and quantities that are short arrays give their entries likewise.
    """
    converged, found = result[CONVERGED][:] == 1, {}
    for name in result.names:
        if result[name].dimensions == (MEMBER,) and name not in (MEMBER, CONVERGED):
            values = result[name][:]
            known = converged & ((values != -1) | (values.dtype.kind == "f"))
            found[name] = Scalar(_described(result[name]), np.where(known, values, np.nan))
    for plane, (label, medians) in enumerate(median_arrivals(result)):
        attributes = _described(result["arrival_time"], label)
        found[f"median_arrival_{plane}"] = Scalar(attributes, np.where(converged, medians, np.nan))
    for name, entry, label, values in receptor_results(result):
        found[entry] = Scalar(_described(result[name], label), np.where(converged, values, np.nan))
    for name in averaged_names(result.study, result):
        if name not in found and len(listed := list(entries(result, name))) <= MOST_ENTRIES:
            for index, label in listed:
                shape, values = result[name].shape[1:], result[name][:, *index]
                number = index[-1] if is_timed(result, name) else int(np.ravel_multi_index(index, shape))
                found[f"{name}_{number}"] = Scalar(
                    _described(result[name], label), np.where(converged, values, np.nan)
                )
    return found
