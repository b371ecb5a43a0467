"""Fields in netCDF files, whatever the order and direction of their dimensions."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcfield.errors import InputError
from hpcfield.grid import AXES
from hpcfield.io.read.formats.base import Request, Stored, describe_cells
from hpcfield.io.read.source import Source
from hpcfield.io.text import match_names
from hpcfield.io.text.decode import file_size, read_bytes
from hpcfield.labels import Dimension, dimensions_of
from hpcfield.parallel.decomposition.partition import Box, box_shape

_NEVER_MEMBERS = {"level", "lev", "k"}
_OWN_FIELD = "log_conductivity"


def recognises(source: Source) -> bool:
    return re.match(rb"\x89HDF|CDF[\x01\x02\x05]", source.head) is not None or source.suffix == ".nc"


@contextlib.contextmanager
def open_in_place(request: Request, content: bytes | None = None) -> Iterator[Stored]:
    # Slow to load, and every file is first tried as netCDF.
    from hpcfield.io.result.netcdf import netCDF4, open_dataset

    try:
        dataset = netCDF4.Dataset("unpacked", memory=content) if content else open_dataset(request.path)
        with dataset:
            _refuse_truncated(request, dataset, file_size(request.path) if content is None else len(content))
            yield _fields(request, _choose_variable(request, dataset))
    except (OSError, RuntimeError) as error:
        raise InputError(f"{request.path} is damaged, in use by a writer, or not netCDF: {error}") from None


def load(request: Request, source: Source) -> Stored:
    with open_in_place(request, read_bytes(request.path)) as stored:
        whole = tuple(slice(0, length) for length in request.grid.shape)
        fields = [stored.read(member, whole) for member in range(stored.members)]
    return dataclasses.replace(stored, read=lambda member, box: fields[member][box])


def _refuse_truncated(request: Request, dataset: Any, size: int) -> None:
    """The library reads zeros past the end of a classic file."""
    if dataset.data_model.startswith("NETCDF3"):
        needed = sum(math.prod(each.shape) * each.dtype.itemsize for each in dataset.variables.values())
        if size <= needed:
            raise InputError(f"{request.path} is cut short: its values alone take {needed:,} bytes")


def _variables(group: Any, prefix: str = "") -> dict[str, Any]:
    found = {prefix + name: each for name, each in group.variables.items() if each.dimensions != (name,)}
    for name, inner in group.groups.items():
        found |= _variables(inner, f"{prefix}{name}/")
    return found


def _choose_variable(request: Request, dataset: Any) -> Any:
    variables = _variables(dataset)
    if request.variable is None and {"format_version", "study"} <= set(dataset.ncattrs()):
        request = request._replace(variable=_OWN_FIELD)
    if request.variable is None:
        large = {name: each for name, each in variables.items() if math.prod(each.shape) >= request.grid.size}
        bounds = {getattr(each, "bounds", None) for each in dataset.variables.values()}
        variables = {name: each for name, each in large.items() if name not in bounds} or variables
    return list(variables.values())[request.find_variable(list(variables))]


def _spatial_dimensions(request: Request, variable: Any, labels: dict[str, Dimension]) -> list[str | None]:
    """The dimension along each of the grid's axes; an axis of one cell may have none."""
    if request.dimensions is not None:
        place, known = f"{request.path}, {variable.name}", variable.dimensions
        return [known[match_names.find(place, "dimension", name, known)] for name in request.dimensions]
    by_axis = {each.axis: name for name, each in labels.items()}
    direct = [by_axis.get(axis) for axis in range(request.grid.dim)]
    long = [by_axis[axis] for axis in range(3) if axis in by_axis and labels[by_axis[axis]].size > 1]
    if len(long) == request.grid.dim:  # a vertical section (z, x) serves a 2-D grid
        return list(long)
    if any(name is None and count > 1 for name, count in zip(direct, request.grid.cells, strict=True)):
        raise InputError(
            f"{request.path}: cannot tell which of {variable.name}'s dimensions {variable.dimensions} "
            f"are {', '.join(AXES[: request.grid.dim])}; list them in that order as dimensions"
        )
    return direct


def _directions(request: Request, dimensions: list[Dimension | None]) -> dict[str, Any]:
    """Which way the dimension along each axis runs, once its coordinates are found to be the grid's."""
    descending, placed, unstated = [], [], []
    for axis, dimension in enumerate(dimensions):
        if dimension is None:
            continue
        request.check_centres(dimension, axis)
        descends = dimension.descends(str(request.path))
        known = dimension.places is not None and (axis < 2 or request.grid.has_flat_layers)
        fits = known and not request.mismatch(dimension, axis)
        # Levels that are only numbered, under a name that says nothing, could begin at either end.
        if descends is None or (axis == 2 and dimension.axis is None and not fits and dimension.size > 1):
            unstated.append(axis)
        elif dimension.places is not None and dimension.size > 1:
            placed.append(axis)
        if descends:
            descending.append(axis)
    return {"descending": descending, "placed": placed, "unstated": unstated}


def _fields(request: Request, variable: Any) -> Stored:
    labels = {each.name: each for each in dimensions_of(variable) or ()}
    spatial = _spatial_dimensions(request, variable, labels)
    lengths = dict(zip(variable.dimensions, variable.shape, strict=True))
    others = [name for name in variable.dimensions if name not in spatial and lengths[name] != 1]
    if (
        tuple(lengths.get(name, 1) for name in spatial) != request.grid.cells
        or len(others) > 1
        or len(lengths) < variable.ndim
        or any(labels[name].axis is not None or name.lower() in _NEVER_MEMBERS for name in others)
    ):
        raise InputError(
            f"{request.path}: {variable.name}({', '.join(f'{name} = {n}' for name, n in lengths.items())}) "
            f"does not fit a grid of {describe_cells(request.grid.cells)} cells"
        )
    kept = [name for name in variable.dimensions if name in spatial]
    order = [kept.index(name) for name in spatial[::-1] if name]

    def read(member: int, box: Box) -> np.ndarray:
        parts = dict(zip(spatial[::-1], box, strict=True)) | dict.fromkeys(others, member)
        values = variable[tuple(parts.get(name, 0) for name in variable.dimensions)]
        return np.ma.asanyarray(values).transpose(order).reshape(box_shape(box))

    own = variable.name == _OWN_FIELD and "study" in variable.group().ncattrs()
    return Stored(
        lengths[others[0]] if others else 1,
        read,
        must_say=request.dimensions is None,
        quantity=_OWN_FIELD if own else None,
        **_directions(request, [labels[name] if name else None for name in spatial]),
    )
