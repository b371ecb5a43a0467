"""The quantity that `[precision]` names, and how it follows from what a realization leaves."""

import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.stresses import KINDS
from hpcfield.grid import AXES
from hpcfield.io.result.schema import CONVERGED, MEMBER, Schema, Variable
from hpcfield.study.config.schema import PrecisionSection
from hpcfield.study.results.level_samples import CURVE_TIME
from hpcfield.study.results.schema import described
from hpcfield.study.results.varied_keys import variable_of

_OF_ARRIVALS = ("median_arrival", "arrival_quantile", "breakthrough")
_AT_A_PLANE = re.compile(r"(median_arrival|arrival_quantile|breakthrough(?:_mean)?)(?:_(\d{1,9}))?")
_OF_THE_SOLVER = ("iterations", "mass_balance_error")
_NOT_AVERAGED = {"particle", "pathline", "coarse_x", "x_face", *AXES}  # dimensions


class Target(NamedTuple):
    """`value` takes a record's values. `lacking` says why it may not be finite.

    The `dimensions` of a user's quantity are None until it has had a value.
    """

    attributes: dict[str, Any]
    dimensions: tuple[str, ...] | None
    value: Callable[[Mapping[str, Any]], Any]
    lacking: str
    coordinates: tuple[Variable, ...] = ()


def target_of(precision: PrecisionSection, study: Mapping[str, Any], schema: Schema) -> Target:
    """`study` and `schema` are those of a simulation."""
    name = precision.quantity
    offered = {
        variable.name: variable
        for variable in schema.members
        if variable.name not in (MEMBER, CONVERGED, *_OF_THE_SOLVER)
        and not _NOT_AVERAGED.intersection(variable.dimensions)
    }
    arrivals = None if name in offered else _AT_A_PLANE.fullmatch(name)
    if (precision.quantile is None) == bool(arrivals and arrivals[1] == "arrival_quantile"):
        raise InputError('quantity = "arrival_quantile" needs the key quantile, and no other takes it')
    if arrivals:
        return _of_arrivals(arrivals[1], arrivals[2], precision.quantile, study)
    if name not in offered:
        if name in study.get("quantities", ()):
            return Target({}, None, lambda values: values[name], "it is not finite")
        if name == "effective_conductivity":
            raise InputError(f"{name} needs [flow], and that must be steady")
        known = [*offered, *study.get("quantities", ()), *(_OF_ARRIVALS if "transport" in study else ())]
        raise InputError(f"this study has no quantity {name!r} to estimate; {checks.suggestion(name, known)}")
    if name == "effective_conductivity":
        flow = study.get("flow", {})
        faces = flow.get("boundaries", {}).values()
        others = any(map(flow.get, ("wells", *KINDS, "water_table"))) or "recharge" in flow
        if not flow or others or any(face != "closed" for face in faces):
            raise InputError(f"{name} exists only where a gradient alone drives the flow")
    if name == "well_head":
        for number in (n for n, well in enumerate(study["flow"]["wells"]) if "radius" not in well):
            raise InputError(f"well {number} has no radius, and so no well_head to estimate")
    attributes = {
        key: text for key, text in offered[name].attributes.items() if key in ("long_name", "units")
    }
    return Target(attributes, offered[name].dimensions[1:], lambda values: values[name], "it is not finite")


def _of_arrivals(kind: str, number: str | None, quantile: float | None, study: Mapping[str, Any]) -> Target:
    """At the numbered plane, or else at the last, or with no planes where the particles leave."""
    if (transport := study.get("transport")) is None:
        raise InputError(f"{kind} needs [transport]")
    if not transport.keys() & {"particles", "points"}:
        raise InputError(f"{kind} needs transport.particles or points")
    planes = transport["planes"]
    if (plane := len(planes) - 1 if number is None else int(number)) >= len(planes):
        raise InputError(f"there is no plane {plane}: transport.planes lists {len(planes)}, counted from 0")
    place = f"at {transport['plane_axis']} = {planes[plane]:.10g}" if planes else "at the outlets"

    def arrivals(values: Mapping[str, Any]) -> np.ndarray:
        return np.asarray(values["arrival_time"][plane] if planes else values["exit_time"])

    if not kind.startswith("breakthrough"):
        share = 0.5 if quantile is None else quantile
        what = "median arrival" if quantile is None else f"{quantile:g} quantile of the arrival"
        attributes, why = described(study, f"{what} {place}", "T"), "too few of the particles arrive"
        return Target(attributes, (), lambda values: _quantile(arrivals(values), share), why)
    from hpcfield.transport.observe.plume import breakthrough

    if (times := study["output"].get("breakthrough_times")) is None:
        raise InputError(f"{kind} needs output.breakthrough_times, so that all samples share their times")

    def curve(values: Mapping[str, Any]) -> np.ndarray:
        decay = values.get(variable_of("uncertain", "transport.decay"), transport["decay"])
        return breakthrough(arrivals(values), np.array(times), decay)

    time = Variable(
        CURVE_TIME, (CURVE_TIME,), described(study, "time since release", "T"), values=np.array(times)
    )
    attributes = described(study, f"share of the mass that has arrived {place}", "1")
    return Target(attributes, (CURVE_TIME,), curve, "", (time,))


def _quantile(times: np.ndarray, share: float) -> float:
    """A particle that never arrives counts as the last."""
    last = np.finfo(float).max
    value = float(np.quantile(np.nan_to_num(times, nan=last), share))
    return value if value < 1e-20 * last else np.inf
