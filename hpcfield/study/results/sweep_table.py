"""The root of a sweep's result: each case's values and scalar results, and their tables."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.analysis.ensemble import mean_and_error
from hpcfield.io.result.export import target_in
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import CONVERGED, MEMBER, Schema, Variable
from hpcfield.io.write.csv_table import write_csv
from hpcfield.study.checkpoint.advice import ranges
from hpcfield.study.config.field import part_tables
from hpcfield.study.kinds.base import first_few
from hpcfield.study.results.averaged import HEADS, averaged_names, gaps
from hpcfield.study.results.cell_size import cell_size_rows
from hpcfield.study.results.dispersivity import last_dispersivity
from hpcfield.study.results.risk import cut_zones
from hpcfield.study.results.scalars import OF_THE_SOLVER, Scalar, scalar_results
from hpcfield.study.results.schema import described
from hpcfield.study.results.summary import plus_minus
from hpcfield.study.results.varied_keys import are_numbers, case_labels, texts_of, units_of, variable_of

CASE, ERROR = "case", "_standard_error"
_WIDTH = 110
_AT_RECEPTORS = ("well_ever_", "well_peak_", "plane_ever_", "plane_peak_", "capture_volume", "capture_reach")
_RESHAPES = re.compile(
    r"grid(\..*)?|field\.(?!(mean|variance|nugget)$).*"
)  # keys that may alter an embedding


def _by_case(sweep: Mapping[str, list[Any]], key: str, items: list[Any]) -> list[Any]:
    """From one item for each value of a key, one for each case."""
    places = itertools.product(*(range(len(values)) for values in sweep.values()))
    return [items[place[list(sweep).index(key)]] for place in places]


def _key_variable(study: Mapping[str, Any], key: str) -> Variable:
    sweep, name = study["sweep"], variable_of(CASE, key)
    if are_numbers(sweep[key]):
        values = np.array(_by_case(sweep, key, sweep[key]), float)
        units = "" if any(other.startswith("units") for other in sweep) else units_of(key)
        return Variable(name, (CASE,), described(study, key, units), values=values)
    texts = np.array([text.encode() for text in _by_case(sweep, key, texts_of(sweep[key]))], "S")
    attributes = {"long_name": key, "_Encoding": "utf-8"}
    return Variable(name, (CASE, f"{name}_letter"), attributes, "S1", texts[:, None].view("S1"))


def _common(name: str, found: list[dict[str, Any]]) -> dict[str, Any]:
    """The attributes in which the cases agree."""
    same = {key: value for key, value in found[0].items() if all(each.get(key) == value for each in found)}
    return {"long_name": name.replace("_", " ")} | same


def _estimate(name: str, attributes: dict[str, Any], values: np.ndarray) -> Iterator[Variable]:
    """`values` has a row for each case: the estimate, and its standard error."""
    error = name.removesuffix("_mean") + ERROR
    yield Variable(name, (CASE,), attributes | {"ancillary_variables": error}, values=values[:, 0])
    described_error = attributes | {"long_name": f"standard error of the {attributes['long_name']}"}
    yield Variable(error, (CASE,), described_error, values=values[:, 1])


def _mean(values: np.ndarray) -> tuple[float, float]:
    """A median that never comes has no mean."""
    if np.isinf(values).any():
        return math.nan, math.nan
    mean, error = mean_and_error([values])
    return float(mean), float(error)


def summarise(study: Mapping[str, Any], groups: Mapping[str, Result]) -> Schema:
    count = math.prod(map(len, study["sweep"].values()))
    cases = {int(name.removeprefix("case_")): group for name, group in groups.items()}
    numbers = np.unique(np.concatenate([group.realizations for group in cases.values()]))
    converged, scalars = np.full((count, len(numbers)), -1, "i1"), dict[str, dict[int, Scalar]]()
    columns = {case: np.searchsorted(numbers, group.realizations) for case, group in cases.items()}
    for case, group in cases.items():
        converged[case, columns[case]] = group[CONVERGED][:]
        for name, scalar in scalar_results(group).items():
            scalars.setdefault(name, {})[case] = scalar
    first = next(iter(cases.values()))._schema([MEMBER, CONVERGED])
    known = {variable.name: variable.attributes for variable in first.variables}
    variables = [
        Variable(CASE, (CASE,), {"long_name": "case number", "units": "1"}, "i4", np.arange(count)),
        Variable(MEMBER, (MEMBER,), known[MEMBER], "i4", numbers),
        *(_key_variable(study, key) for key in study["sweep"]),
        Variable(CONVERGED, (CASE, MEMBER), known[CONVERGED], "i1", converged),
    ]
    for name, by_case in scalars.items():
        values, attributes = np.full(converged.shape, np.nan), _common(name, [s[0] for s in by_case.values()])
        for case, scalar in by_case.items():
            values[case, columns[case]] = scalar.values
        variables.append(Variable(name, (CASE, MEMBER), attributes, values=values))
        if name not in OF_THE_SOLVER and not name.startswith("uncertain_"):
            mean = attributes | {"long_name": f"ensemble mean of the {attributes['long_name']}"}
            variables += _estimate(f"{name}_mean", mean, np.array([_mean(row) for row in values]))
    return Schema({}, (*variables, *_dispersivities(cases, count, scalars)), {})


def _dispersivities(cases: Mapping[int, Result], count: int, taken: Mapping[str, Any]) -> Iterator[Variable]:
    found = {case: value for case, group in cases.items() if (value := last_dispersivity(group))}
    if not found or "dispersivity" in taken:
        return
    values = np.full((count, 3), np.nan)
    for case, value in found.items():
        values[case] = value.value, value.error, value.distance
    units = _common("", [described(cases[case].study, "", "L") for case in found])
    what = "longitudinal dispersivity, at the last time before a particle has left"
    yield from _estimate("dispersivity", units | {"long_name": what}, values)
    where = units | {"long_name": "mean travel distance at which the dispersivity is taken"}
    yield Variable("dispersivity_distance", (CASE,), where, values=values[:, 2])


def estimates(result: Result) -> dict[str, tuple[Any, Any]]:
    """By the name of a result, the variables of its estimate and its standard error in each case."""
    paired = (result[name] for name in result.names if "ancillary_variables" in result[name].ncattrs())
    return {v.ancillary_variables.removesuffix(ERROR): (v, result[v.ancillary_variables]) for v in paired}


def short_name(name: str, variable: Any) -> str:
    """A result at a plane, a point or a well says its place, if that is the same in all cases."""
    if name.startswith(("median_arrival", *HEADS, "observed_drawdown_", "river_flow_", *_AT_RECEPTORS)):
        return str(variable.long_name).removeprefix("ensemble mean of the ")
    return {"field_mean": "mean of ln K", "field_variance": "variance of ln K"}.get(
        name, name.replace("_", " ")
    )


def _columns(result: Result) -> Iterator[list[str]]:
    for name, (mean, error) in estimates(result).items():
        if not np.isnan(mean[:]).all():
            units = getattr(mean, "units", "1")
            cells = (
                "none" if np.isnan(m) else plus_minus(m, e) for m, e in zip(mean[:], error[:], strict=True)
            )
            yield [short_name(name, mean) + f" ({units})" * (units != "1"), *cells]
        if name == "dispersivity" and "dispersivity_distance" in result:
            distances = result["dispersivity_distance"][:]
            yield ["at distance", *("none" if np.isnan(each) else f"{each:.4g}" for each in distances)]


def _tables(fixed: list[list[str]], columns: list[list[str]]) -> Iterator[str]:
    """As many columns as fit a line, and the rest in further tables that repeat the fixed ones."""

    def width(some: list[list[str]]) -> int:
        return sum(2 + max(map(len, column)) for column in some)

    tables = [fixed]
    for column in columns:
        if len(tables[-1]) > len(fixed) and width([*tables[-1], column]) > _WIDTH:
            tables.append(fixed)
        tables[-1] = [*tables[-1], column]
    for place, table in enumerate(tables):
        yield from [""] * bool(place)
        padded = ([cell.ljust(max(map(len, column))) for cell in column] for column in table)
        yield from ("  " + "  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _remarks(result: Result) -> Iterator[str]:
    """What the summaries of the cases would warn of."""
    labels, failures, others = case_labels(result.study["sweep"]), [], []
    for name, group in result.groups.items():
        label = labels[int(name.removeprefix("case_"))]
        if (failed := group.realizations[group[CONVERGED][:] == 0]).size:
            failures.append(f"FAILED OR NOT CONVERGED, and left out, in {label}: {ranges(failed)}")
        rows = [row for row in cell_size_rows(group.attributes) if row[0] != "subgrid scales"]
        rows += cut_zones(group)
        if (error := group.attributes.get("covariance_error", 0)) > 0.01:
            rows.append(("covariance error", f"{error:.1e} of the variance"))
        rows += [(each, text) for each in averaged_names(group.study, group) if (text := gaps(group, each))]
        others += [f"{what} in {label}: {text}" for what, text in rows]
    yield from first_few(failures) + first_few(others)
    parts = (part_tables(group.study.get("field", {})).values() for group in result.groups.values())
    methods = sorted({", ".join(dict.fromkeys(t.get("method", "a file") for t in each)) for each in parts})
    reshaped = any(map(_RESHAPES.fullmatch, result.study["sweep"]))
    if len(methods) > 1:
        yield f"the fields come from {' and '.join(methods)}, which do not share random numbers"
    elif reshaped and "circulant_embedding" in methods[0]:
        yield 'circulant_embedding may draw unrelated fields in these cases; field.method = "hybrid" does not'
    elif "cholesky" in methods[0] and any(key.startswith("grid") for key in result.study["sweep"]):
        yield 'cholesky draws unrelated fields on other cells; field.method = "hybrid" does not'


def describe(result: Result) -> list[str]:
    sweep, held = result.study["sweep"], (result[CONVERGED][:] >= 0).sum(axis=1)
    fixed = [[CASE, *map(str, range(len(held)))]]
    fixed += [[key, *_by_case(sweep, key, texts_of(values))] for key, values in sweep.items()]
    head = f"{result.path}: {len(held)} case{'s' * (len(held) > 1)}"
    if (held == result.study["realizations"]).all():
        head += f" of {held[0]} realization{'s' * int(held[0] > 1)}"
    else:
        fixed.append(["realizations", *map(str, held)])
    lines = [head, *_tables(fixed, list(_columns(result))), *(f"  {line}" for line in _remarks(result))]
    lines += ["  (± is one standard error of the ensemble mean)"] * int(held.max() > 1)
    return [*lines, f"  for all of one case: hpcfield info {result.path / next(iter(result.groups))}"]


def export(result: Result, folder: Path) -> Iterator[Path]:
    """cases.csv has a row for each case, and realizations.csv one for each of their realizations."""
    names = {name: result[name].dimensions for name in result.names}
    keys = {name: result[name][:] for name in (CASE, *(variable_of(CASE, k) for k in result.study["sweep"]))}
    converged = result[CONVERGED][:]
    own = {name: result[name][:] for name, dimensions in names.items() if dimensions == (CASE,)}
    write_csv(path := target_in(folder, "cases.csv"), keys | {CONVERGED: (converged == 1).sum(axis=1)} | own)
    yield path
    rows, columns = np.nonzero(converged >= 0)
    table = {name: values[rows] for name, values in keys.items()} | {MEMBER: result.realizations[columns]}
    table |= {name: result[name][:][rows, columns] for name in names if names[name] == (CASE, MEMBER)}
    write_csv(path := target_in(folder, "realizations.csv"), table)
    yield path
