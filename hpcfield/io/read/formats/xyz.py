"""Tables with a row for each cell, in any order: the coordinates of its centre, and its value."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from hpcfield.axis_names import bare
from hpcfield.errors import InputError
from hpcfield.grid import AXES, Grid
from hpcfield.io.read.columns import choose
from hpcfield.io.read.formats.base import Request, Stored
from hpcfield.io.read.source import Source
from hpcfield.io.text import dialect, match_names
from hpcfield.io.text.numbers import is_number
from hpcfield.labels import Dimension

_TOLERANCE = 0.05  # of a cell, since tables print few digits


def _dimension(name: str, values: np.ndarray | None = None) -> Dimension:
    return Dimension(bare(name), 0 if values is None else values.size, values)


def _coordinate_names(source: Source) -> list[str]:
    """The words for coordinates in the header, if the text has such a header."""
    names: list[str] = []
    width = 0
    for line in source.start.split("\n", 200)[:200]:
        words = re.findall(r'[^\s,;|"#%!]+', line[:2000])
        if words and all(map(is_number, words)):
            # A title that mentions x and y has fewer words than a matrix's row has values.
            return names if len(words) <= 2 * width else []
        found = {word: each for word in words if (each := _dimension(word, np.arange(2))).axis is not None}
        profile = len(words) == 2 and any(each.places is not None for each in found.values())
        if (len({each.axis for each in found.values()}) > 1 or profile) and not any(map(is_number, words)):
            names, width = list(found), len(words)
    return names


def recognises(source: Source) -> bool:
    """A table without a header is found by `matrix`, which knows the grid."""
    return source.suffix == ".xyz" or bool(_coordinate_names(source))


def coordinate_columns(request: Request, names: Sequence[str], required: bool = True) -> list[int]:
    """The column along each of the grid's axes. An axis of one cell needs none, and has −1."""
    grid = request.grid
    if request.dimensions is not None:
        return [match_names.find(request.path, "column", name, names) for name in request.dimensions]
    by_axis: dict[int | None, list[int]] = {}
    for index, name in enumerate(names):
        by_axis.setdefault(_dimension(name).axis, []).append(index)
    for found in by_axis.values():  # x says more than a column's number does
        placing = [index for index in found if _dimension(names[index], np.arange(2)).places is not None]
        found[:] = placing or found
    axes = list(range(grid.dim))
    if len(named := [axis for axis in range(3) if axis in by_axis]) == grid.dim:
        axes = named  # a vertical section serves a 2-D grid, and a borehole a 1-D one
    columns = [by_axis.get(axis, [-1] * (count == 1)) for axis, count in zip(axes, grid.cells, strict=True)]
    if all(len(found) == 1 for found in columns) and 0 < sum(found != [-1] for found in columns) < len(names):
        return [found[0] for found in columns]
    if required:
        raise InputError(
            f"{request.path}: cannot tell which columns are {', '.join(AXES[: grid.dim])} among "
            f"{match_names.listing(names)}; list them in that order as dimensions"
        )
    return []


def least_coordinates(grid: Grid) -> int:
    """A grid of one layer needs no z."""
    return 2 if grid.cells[2:] == (1,) else grid.dim


def load(request: Request, source: Source) -> Stored:
    path, grid = request.path, request.grid
    wanted = [*(request.dimensions or _coordinate_names(source)), *filter(None, [request.variable])]
    table = dialect.split_delimited(path, source.text, wanted, None)
    if table.header:
        names = table.header.cells
    else:
        count = min(max(least_coordinates(grid), table.width - 1), 3)
        names = [AXES[i] if i < count else f"column {i + 1}" for i in range(table.width)]
    coordinates = coordinate_columns(request, names)
    others = [index for index in range(table.width) if index not in coordinates]
    if request.variable is None:  # neither labels nor the one coordinate of a plane
        others = [i for i in others if names[i] and any(is_number(row.cells[i]) for row in table.rows)]
        varying = {i for i in others if len({row.cells[i] for row in table.rows}) > 1}
        others = [i for i in others if _dimension(names[i]).axis is None or i in varying] or others
    column = others[request.find_variable([names[i] for i in others])]
    present = [index for index in coordinates if index >= 0]
    found = choose(path, table, [index + 1 for index in (*present, column)], None)
    places = {index: (names[index], found.values[:, n]) for n, index in enumerate(present)}
    by_axis = [places.get(index) for index in coordinates]
    return placed_by_coordinates(request, by_axis, found.values[:, -1], lambda row: int(found.lines[row]))


def placed_by_coordinates(
    request: Request,
    places: Sequence[tuple[str, np.ndarray] | None],
    values: np.ndarray,
    line: Callable[[int], int],
) -> Stored:
    """Fields from values and, by axis, the name and values of their coordinate. Absent cells are missing."""
    grid = request.grid
    cells, stride = np.zeros(len(values), np.int64), 1
    descending, placed, unstated = [], [], []
    for axis, (count, place) in enumerate(zip(grid.cells, places, strict=True)):
        if place and count > 1:
            name, coordinate = place
            if (gaps := np.isnan(coordinate)).any():
                raise InputError(f"{request.path}, line {line(int(np.argmax(gaps)))}: {name} is missing")
            distinct, inverse = np.unique(coordinate, return_inverse=True)
            dimension = _dimension(name, distinct)
            if axis == 2 and dimension.places is not None and not grid.has_flat_layers:
                cells += stride * _layers(request, dimension, inverse, cells, line)
                placed.append(axis)
                break
            indices, wrong = _indices(request, axis, dimension)
            if wrong.any():
                row = int(np.argmax(wrong[inverse]))
                raise InputError(
                    f"{request.path}, line {line(row)}: {name} = {coordinate[row]:.10g} is not the centre "
                    f"of a cell ({name} has {distinct.size} values for the grid's {count}); match cells, "
                    "origin and spacing, or set check_coordinates to false if only the order matters"
                )
            if dimension.places is not None:
                placed.append(axis)
            elif (descends := dimension.descends(str(request.path))) is None:
                unstated.append(axis)
            elif descends:
                descending.append(axis)
            cells += stride * indices[inverse]
        stride *= count
    if len(values) % grid.size == 0:  # one field after another
        cells += np.arange(len(values)) // grid.size * grid.size
    rows = np.full(max(grid.size, len(values) * (len(values) % grid.size == 0)), -1)
    rows[cells] = np.arange(len(values))
    if (repeated := rows[cells] != np.arange(len(values))).any():
        row = int(np.argmax(repeated))
        raise InputError(
            f"{request.path}: lines {line(row)} and {line(rows[cells[row]])} are in the same cell"
        )

    def line_of_cell(index: int) -> int | None:
        return line(rows[index]) if rows[index] >= 0 else None

    fields = np.where(rows < 0, np.nan, values[rows])
    return request.in_memory(
        fields, line=line_of_cell, descending=descending, placed=placed, unstated=unstated
    )


def _layers(
    request: Request, z: Dimension, rows: np.ndarray, columns: np.ndarray, line: Callable[[int], int]
) -> np.ndarray:
    """The layer of each row, which has the elevation `z.places[rows]` in a column of a flat index."""
    grid, places = request.grid, np.asarray(z.places)
    if not request.check_coordinates and z.size == grid.cells[2]:
        return places.argsort().argsort()[rows]
    faces = grid.surfaces.reshape(grid.cells[2] + 1, -1)[:, columns]
    misses = np.abs((faces[:-1] + faces[1:]) / 2 - places[rows])
    layers = misses.argmin(axis=0)
    allowed = _TOLERANCE * np.diff(faces, axis=0) + grid.slack(2)
    if not (fits := np.take_along_axis(misses <= allowed, layers[None], 0)[0]).all():
        row = int(np.argmin(fits))
        raise InputError(
            f"{request.path}, line {line(row)}: z = {places[rows[row]]:.10g} is not the centre of a cell in "
            "its column; give the elevations of the centres, or number the layers in a column named layer"
        )
    return layers


def _indices(request: Request, axis: int, dimension: Dimension) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each distinct coordinate, and flags for those that have none."""
    count, places = request.grid.cells[axis], dimension.places
    if places is None:  # cells that are numbered
        return np.arange(dimension.size), np.full(dimension.size, dimension.size != count)
    if not request.check_coordinates and dimension.size == count:
        return places.argsort().argsort(), np.zeros(count, bool)
    return nearest_cells(request, axis, places)


def nearest_cells(request: Request, axis: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each place along an axis, and flags for those that are not at its centre."""
    if axis == 2 and not request.grid.has_flat_layers:  # `_layers` judges these, column by column
        return np.zeros(len(places), np.int64), np.zeros(len(places), bool)
    scaled = np.nan_to_num(request.grid.in_cells(axis, places) - 0.5, nan=-1.0)
    indices = np.rint(scaled.clip(0, request.grid.cells[axis] - 1))
    return indices.astype(np.int64), np.abs(scaled - indices) > _TOLERANCE
