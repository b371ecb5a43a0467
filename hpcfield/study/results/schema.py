"""The dimensions, coordinates and attributes of a study's result file."""

import json
import platform
import re
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tomli_w

import hpcfield
from hpcfield.analysis.moments import TERMS
from hpcfield.flow.site import Site
from hpcfield.grid import AXES, Grid
from hpcfield.io.result.geometry import ELEVATION, geometry_variables
from hpcfield.io.result.schema import MEMBER, SUMS, Schema, Variable
from hpcfield.parallel.mpi.launch import mpi_version
from hpcfield.study.realization.outputs import YES_OR_NO, Coordinate, Output
from hpcfield.study.results.site_variables import site_variables, well_coordinates

_LIBRARIES = ("hpcfield", "numpy", "scipy", "numba", "llvmlite", "pyfftw", "netCDF4")


def versions() -> str:
    """Of Python, hpcfield, MPI and the numerical libraries that this run has loaded."""
    loaded = [f"{name} {sys.modules[name].__version__}" for name in _LIBRARIES if name in sys.modules]
    return ", ".join([*loaded, f"Python {platform.python_version()}", *mpi_version()])


def described(study: Mapping[str, Any], description: str, units: str, power: int = 1) -> dict[str, Any]:
    """CF attributes for `units` such as "L2 T-1", to a power, if the study names the units involved.

    V is a volume: a grid of fewer than three dimensions is one unit thick, so there it is L2 or L.
    """
    known, dim = study.get("units", {}), len(study["grid"]["cells"]) if "grid" in study else 3
    names = {
        "L": known.get("length"),
        "V": known.get("length"),
        "T": known.get("time"),
        "M": known.get("mass"),
    }
    powers = Counter[str]()
    for symbol, exponent in re.findall(r"([LVTM])(-?\d*)", units):
        if not names[symbol]:
            return {"long_name": description}
        powers[names[symbol]] += power * int(exponent or 1) * (dim if symbol == "V" else 1)
    factors = [f"{name}{'' if total == 1 else total}" for name, total in powers.items() if total]
    return {"long_name": description} | ({"units": " ".join(factors) or "1"} if units else {})


def _dimensions(output: Output, dim: int) -> Iterator[str]:
    for word in output.dimensions.split():
        if word.endswith("grid"):
            yield from (word.removesuffix("grid") + axis for axis in AXES[:dim][::-1])
        elif word.startswith("faces_"):
            yield from (f"{axis}_face" if axis == word[-1] else axis for axis in AXES[:dim][::-1])
        else:
            yield word


def _grid_coordinates(grid: Grid) -> Iterator[Coordinate]:
    for axis, name in enumerate(AXES[: grid.dim]):
        if axis == 2 and not grid.has_flat_layers:
            yield Coordinate(name, range(grid.cells[2]), "number of the layer, from the lowest")
            yield Coordinate("z_face", range(grid.cells[2] + 1), "number of the surface, from the lowest")
        else:
            yield Coordinate(name, grid.centres(axis), f"{name} of cell centres", "L", name)
            yield Coordinate(f"{name}_face", grid.edges(axis), f"{name} of cell faces", "L", name)
    yield Coordinate("axis", list(AXES[: grid.dim]), "axis")


def _coordinate_variable(study: Mapping[str, Any], coordinate: Coordinate) -> Variable:
    name, values, axis = coordinate.name, np.asarray(coordinate.values), coordinate.along
    attributes = described(study, coordinate.description, coordinate.units)
    if values.dtype.kind == "U":
        letters = np.char.encode(values, "utf-8")[:, None].view("S1")
        dimensions = coordinate.over or name, f"{name}_letter"
        return Variable(name, dimensions, attributes | {"_Encoding": "utf-8"}, "S1", letters)
    # CF allows a spatial axis only with units, and takes X and Y for degrees unless they are projected.
    if axis and "units" in attributes:
        kind = {"positive": "up"} if axis == "z" else {"standard_name": f"projection_{axis}_coordinate"}
        attributes |= {"axis": axis.upper(), **kind}
    values = values.astype(float if coordinate.units else np.int32)
    return Variable(name, (coordinate.over or name,), attributes, values.dtype.str[1:], values)


def with_site(schema: Schema, study: Mapping[str, Any], site: Site) -> Schema:
    """With the true shape of the cells, and what acts on each. All ranks of the site's grid call it."""
    unit = {key: value for key, value in described(study, "", "L").items() if key == "units"}
    more = [*geometry_variables(site.grid, unit), *site_variables(site)]
    more += [_coordinate_variable(study, each) for each in well_coordinates(site)]
    attributes = dict(schema.attributes)
    if not site.grid.has_flat_layers:
        more += [_coordinate_variable(study, c) for c in _grid_coordinates(site.grid) if c.name == "z_face"]
        attributes["coordinates"] = ELEVATION  # xarray then gives it with every array over the grid
    sizes = {d: n for each in more for d, n in zip(each.dimensions, np.shape(each.values), strict=True)}  # type: ignore[arg-type]
    bounded = {each.dimensions[0]: each.name for each in more if each.name.endswith("_bounds")}
    variables = tuple(
        replace(each, attributes={**each.attributes, "bounds": bounded[each.name]})
        if each.name in bounded
        else each
        for each in schema.variables
    )
    return Schema(schema.sizes, variables, attributes).joined(Schema(sizes, tuple(more), {}))


def build_schema(
    manifest: Mapping[str, Any],
    grid: Grid,
    coordinates: Sequence[Coordinate],
    saved: Sequence[Output],
    mapped: Sequence[Output],
    more_attributes: Mapping[str, Any],
) -> Schema:
    """Of the `coordinates`, which come beside the grid's, the file holds those that an output uses."""
    study = manifest["study"]

    def variable(output: Output, name: str, first: str) -> Variable:
        attributes = described(study, output.description, output.units) | dict(output.attributes)
        if beside := [each.name for each in coordinates if each.over in output.dimensions.split()]:
            attributes["coordinates"] = " ".join(beside)
        return Variable(name, (first, *_dimensions(output, grid.dim)), attributes, output.dtype)

    number = described(study, "realization number", "1") | {"standard_name": MEMBER}
    variables = [
        Variable(MEMBER, (MEMBER,), number, "i4"),
        Variable("converged", (MEMBER,), {"long_name": "whether every solve converged", **YES_OR_NO}, "i1"),
        *(variable(output, output.name, MEMBER) for output in saved),
        *(variable(output, f"{SUMS}/{output.name}", "sum_term") for output in mapped),
    ]
    used = {name for variable in variables for name in variable.dimensions} | set(AXES)
    known = (*_grid_coordinates(grid), *coordinates, Coordinate("sum_term", TERMS))
    given = [coordinate for coordinate in known if (coordinate.over or coordinate.name) in used]
    sizes = {c.name: c.values for c in given if isinstance(c.values, int)}
    labelled = [_coordinate_variable(study, c) for c in given if c.name not in sizes]
    for each in labelled:
        sizes |= zip(each.dimensions, np.shape(each.values), strict=True)  # type: ignore[arg-type]
    attributes = {
        "Conventions": "CF-1.11",
        "title": study.get("title", "Monte Carlo ensemble"),
        "source": f"hpcfield {hpcfield.__version__}",
        "history": "hpcfield run; the attribute study holds every setting",
        "study": tomli_w.dumps(study),
        "inputs": json.dumps(manifest["inputs"]),
        "versions": versions(),
    }
    return Schema(sizes, (*labelled, *variables), attributes | dict(more_attributes))
