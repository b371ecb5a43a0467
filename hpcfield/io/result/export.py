"""A result's arrays and tables as files for other programs."""

import dataclasses
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import AXES, Grid
from hpcfield.io.result import geometry
from hpcfield.io.result.geometry import ACTIVE, ELEVATION, is_site
from hpcfield.io.result.member import Member
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import MEMBER
from hpcfield.io.write.common import make_folder
from hpcfield.io.write.csv_table import write_csv
from hpcfield.io.write.geojson import write_zones
from hpcfield.io.write.modflow import write_modflow
from hpcfield.io.write.vtk import write_vtk

_LENGTH_UNITS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), "meters"),
    **dict.fromkeys(("cm", "centimeter", "centimeters", "centimetre", "centimetres"), "centimeters"),
    **dict.fromkeys(("ft", "foot", "feet"), "feet"),
}
# The dimensions along each table's rows. A name with {} is a table of one realization.
_TABLES = {
    "realizations": (MEMBER,),
    "budget": (MEMBER, "budget_term"),
    "plumes": (MEMBER, "time"),
    "observations": (MEMBER, "observation"),
    "observation_statistics": ("observation",),
    "dispersion": ("time",),
    "breakthrough": ("plane", "breakthrough_time"),
    "breakthrough_{}": (MEMBER, "plane", "breakthrough_time"),
    "particles_{}": (MEMBER, "particle"),
    "arrivals_{}": (MEMBER, "plane", "particle"),
    "positions_{}": (MEMBER, "time", "particle"),
    "profile_{}": (MEMBER, "time", "x"),
    "capture_zones": (MEMBER, "well", "capture_time"),
    "wells": (MEMBER, "well"),
    "rivers": (MEMBER, "river"),
    "river_statistics": ("river",),
    "budget_by_time": (MEMBER, "flow_time", "budget_term"),
    "observations_by_time": (MEMBER, "flow_time", "observation"),
    "observation_statistics_by_time": ("flow_time", "observation"),
    "rivers_by_time": (MEMBER, "flow_time", "river"),
    "river_statistics_by_time": ("flow_time", "river"),
    "planes": (MEMBER, "plane"),
    "well_statistics": ("well",),
    "plane_statistics": ("plane",),
    "well_concentration": ("well", "concentration_time"),
    "plane_concentration": ("plane", "concentration_time"),
    "well_concentration_{}": (MEMBER, "well", "concentration_time"),
    "plane_concentration_{}": (MEMBER, "plane", "concentration_time"),
    "pathlines_{}": (MEMBER, "pathline", "vertex"),
}
_ACROSS = ("axis", "quantile")  # dimensions that become columns


def target_in(folder: Path, name: str) -> Path:
    return make_folder(folder) / name


def _labels(result: Result, dimension: str) -> list[str]:
    return [label if isinstance(label, str) else f"{label:.15g}" for label in result[dimension][:].tolist()]


def _coarse_grid(result: Result) -> Grid:
    grid = result.grid
    cells = [len(result[f"coarse_{axis}"]) for axis in AXES[: grid.dim]]
    return Grid(cells, [side / count for side, count in zip(grid.lengths, cells, strict=True)], grid.origin)


def _gridded(member: Member, prefix: str = "") -> dict[str, Any]:
    """The arrays over cells, or over blocks with the prefix "coarse_": one for each well, time or axis."""
    result, arrays = member.result, {}
    axes = tuple(prefix + axis for axis in AXES[: result.grid.dim][::-1])
    for name in result.names:
        dimensions = tuple(each for each in result[name].dimensions if each != MEMBER)
        if name in axes or name == "profile" or dimensions[-len(axes) :] != axes:
            continue
        for picked in itertools.product(*(enumerate(_labels(result, d)) for d in dimensions[: -len(axes)])):
            key = "_".join([name, *(label for _, label in picked)])
            key += f"_{picked[0][0]}" if key in arrays else ""  # periods of no length end at one time
            arrays[key] = member.part(name, *(index for index, _ in picked))
    return arrays


def _require_cells(member: Member, arrays: dict[str, Any]) -> None:
    if not arrays.keys() - set(geometry.NAMES if is_site(member.result) else ()):
        raise InputError(f"{member.result.path} holds no array over the grid; list some in output.save")


def _vtk(member: Member, folder: Path) -> Iterator[Path]:
    result, cells, blocks = member.result, _gridded(member), _gridded(member, "coarse_")
    _require_cells(member, cells | blocks)
    for vector in ("velocity_{}", "velocity_{}_mean") if result.grid.dim > 1 else ():
        if vector.format("x") in cells:
            components = [cells.pop(vector.format(axis)) for axis in AXES[: result.grid.dim]]
            cells[vector.replace("_{}", "")] = components
    active = cells.pop(ACTIVE, None) if is_site(result) else None
    if active or not result.grid.has_equal_cells:
        path = target_in(folder, f"cells_{member.number}.vtu")
        write_vtk(path, result.grid, cells, active=active)
        cells = {}
        yield path
    for name, arrays in (("cells", cells), ("blocks", blocks)):
        if arrays:
            path = target_in(folder, f"{name}_{member.number}.vti")
            write_vtk(path, result.grid if arrays is cells else _coarse_grid(result), arrays)
            yield path


def _length_units(result: Result) -> str:
    return _LENGTH_UNITS.get(result.study.get("units", {}).get("length", "").lower(), "unknown")


def _modflow(member: Member, folder: Path) -> list[Path]:
    result, flow = member.result, member.result.study.get("flow", {})
    if "log_conductivity" not in result:
        raise InputError(f'{result.path} holds no field; list "log_conductivity" in output.save')
    if (active := member.active()) is None and "active" in flow:
        raise InputError(
            f'{result.path} holds no head to tell the inactive cells by; list "head" in output.save'
        )
    names = [f"log_conductivity_{axis}" for axis in AXES[: result.grid.dim]]
    fields = [member.part(name if name in result else "log_conductivity") for name in names]
    shifts = np.zeros(len(names))
    if "subgrid_log_factor" in result:
        shifts += result["subgrid_log_factor"][member.row]
    shifts[-1] += math.log(_value(member, "flow", "vertical_ratio"))
    fields = [dataclasses.replace(f, convert=partial(np.add, s)) for f, s in zip(fields, shifts, strict=True)]
    per_axis = np.ptp(shifts) or names[-1] in result
    target, log_k = folder / f"modflow_{member.number}", fields if per_axis else fields[0]
    if model := result.study.get("modflow"):
        from hpcfield.io.modflow.export import write_for_model

        factors = {key: _value(member, "modflow", key) for key in model if key.endswith("_factor")}
        return write_for_model(target, Path(model["simulation"]), result.grid, fields, active, factors)
    more = {"convertible": _convertible(flow, result.grid), "length_units": _length_units(result)}
    return write_modflow(target, result.grid, log_k, active=active, **more)


def _value(member: Member, table: str, key: str) -> float:
    """What a key was in this realization, for which it may have been drawn. One that is left out is 1."""
    if (drawn := f"uncertain_{table}_{key}") in member.result:
        return float(member.result[drawn][member.row])
    return float(member.result.study.get(table, {}).get(key, 1.0))


def _convertible(flow: dict[str, Any], grid: Grid) -> Any:
    if flow.get("water_table", False) is False:
        return None
    if isinstance(given := flow.get("convertible", True), dict):
        print("hpcfield: warning: every ICELLTYPE is 1; take them from flow.convertible", file=sys.stderr)
        given = True
    flags = np.nan_to_num(np.array(given, float)) != 0
    return np.broadcast_to(flags[:, None, None] if flags.ndim == 1 else flags, grid.shape)


def _modflow_upscaled(member: Member, folder: Path) -> list[Path]:
    result = member.result
    if "coarse_log_conductivity" not in result:
        raise InputError(f"{result.path} holds no blocks; they need an [upscaling] section")
    if not member.converged:
        raise InputError(f"realization {member.number} did not converge, and so has no blocks")
    target = folder / f"modflow_upscaled_{member.number}"
    log_k = [member.part("coarse_log_conductivity", axis) for axis in range(result.grid.dim)]
    return write_modflow(target, _coarse_grid(result), log_k, length_units=_length_units(result))


def _readable(variable: Any, values: np.ndarray) -> np.ndarray:
    """A status or a face by its name, and a missing whole number as a gap."""
    if values.dtype.kind != "i":
        return values
    if variable.name in ("status", "exit_face"):
        names = np.array(variable.flag_meanings.split())
        return np.ma.masked_array(names[values - variable.flag_values[0]], values < 0)
    return np.ma.masked_less(values, 0)


def _columns(result: Result, rows: tuple[str, ...], member: Member | None) -> Iterator[tuple[str, Any]]:
    for name in result.names:
        variable = result[name]
        if name in rows or tuple(each for each in variable.dimensions if each not in _ACROSS) != rows:
            continue
        across = [each for each in variable.dimensions if each in _ACROSS]
        for picked in itertools.product(*(enumerate(_labels(result, each)) for each in across)):
            index: dict[str, Any] = {each: place for each, (place, _) in zip(across, picked, strict=True)}
            index[MEMBER] = member.row if member else slice(None)
            values = variable[tuple(index.get(each, slice(None)) for each in variable.dimensions)]
            yield "_".join([name, *(label for _, label in picked)]), _readable(variable, values)


def _coordinates(result: Result, rows: tuple[str, ...], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """Columns that broadcast against each other."""
    sizes = zip(rows, shape, strict=True)
    values = [result[name][:] if name in result else np.arange(size) for name, size in sizes]
    return dict(zip(rows, np.meshgrid(*values, indexing="ij", sparse=True), strict=True))


def _csv(member: Member, folder: Path) -> Iterator[Path]:
    result, tables = member.result, dict(_TABLES)
    own = {name: result[name].dimensions for name in result.study.get("quantities", ()) if name in result}
    for name in (name for name in own if own[name][1:]):
        tables |= {f"quantity_{name}": own[name], f"quantity_{name}_statistics": own[name][1:]}
    if numbers := [name for name in own if not own[name][1:]]:
        found = {
            kind: [float(result[f"{n}_{kind}"][...]) for n in numbers] for kind in ("mean", "standard_error")
        }
        write_csv(path := target_in(folder, "quantities.csv"), {"quantity": numbers} | found)
        yield path
    for name, rows in tables.items():
        single = "{}" in name
        if not (columns := dict(_columns(member.result, rows, member if single else None))):
            continue
        shape = next(iter(columns.values())).shape
        columns = _coordinates(member.result, rows[single:], shape) | columns
        if rows[-1] == "river":
            columns["river_name"] = result["river_name"][:]
        if "pathline_time" in columns:
            used = np.isfinite(columns["pathline_time"])
            columns = {key: np.broadcast_to(values, shape)[used] for key, values in columns.items()}
        path = target_in(folder, f"{name.format(member.number)}.csv")
        write_csv(path, columns)
        yield path


def _csv_cells(member: Member, folder: Path) -> Iterator[Path]:
    grid, arrays = member.result.grid, _gridded(member)
    _require_cells(member, arrays)
    centres = _coordinates(member.result, AXES[: grid.dim][::-1], grid.shape)
    if is_site(member.result):
        centres |= {"z": arrays.pop(ELEVATION)} if ELEVATION in arrays else {}
        arrays = {f"{axis}_width": grid.block_widths(n) for n, axis in enumerate(AXES[: grid.dim])} | arrays
    path = target_in(folder, f"cells_{member.number}.csv")
    write_csv(path, dict(reversed(centres.items())) | arrays)
    yield path


def _geojson(member: Member, folder: Path) -> Iterator[Path]:
    result = member.result
    if "capture_probability" not in result or result.grid.dim == 1:
        raise InputError(
            f"{result.path} holds no capture zones in 2-D or 3-D; they need transport.capture_times"
        )
    if not member.result["converged"][:].any():
        raise InputError(f"no realization of {result.path} converged, so it has no capture zones")
    path, known = target_in(folder, "capture_zones.geojson"), result.attributes
    placed = {key: known[f"modflow_{key}"] for key in ("origin", "rotation") if f"modflow_{key}" in known}
    write_zones(path, result.grid, result["capture_probability"], result["capture_time"][:], **placed)
    yield path


FORMATS: dict[str, Callable[[Member, Path], Iterator[Path] | list[Path]]] = {
    "vtk": _vtk,
    "modflow": _modflow,
    "modflow_upscaled": _modflow_upscaled,
    "csv": _csv,
    "csv_cells": _csv_cells,
    "geojson": _geojson,
}


def export_ensemble(
    result: Result, formats: Sequence[str], realization: int | None, folder: Path
) -> Iterator[Path]:
    """Write a result of one ensemble in each format, and yield the paths."""
    writers = [FORMATS[checks.choice("format", name, FORMATS)] for name in formats]
    member = Member(result, realization)
    if not member.converged:
        print(f"hpcfield: warning: realization {member.number} failed or did not converge", file=sys.stderr)
    for write in writers:
        yield from write(member, folder)
