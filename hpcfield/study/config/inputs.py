"""The maps and lists of places in a study, which are written out in it or named as files."""

from typing import Any

import numpy as np

import hpcfield
from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import AXES, Grid
from hpcfield.study.config.models import Table, call, keys_of, require_known


def read_map(name: str, given: Any, grid: Grid, active: np.ndarray | None = None) -> np.ndarray:
    """This rank's block of a map: a table such as {file = "porosity.npy"}, or nested lists.

    Cells that are not `active` may lack a value, and then get NaN.
    """
    if isinstance(given, list):
        whole = checks.real_array(name, given, flags=True)
        if grid.cells[2:] == (1,) and whole.shape == grid.shape[1:]:
            whole = whole[None]
        if whole.shape != grid.shape:
            raise InputError(f"{name} must have the grid's shape, {grid.shape}, not {whole.shape}")
        return whole[grid.block].copy()
    require_known(given, ["file", *keys_of(hpcfield.io.read_array, "path", "grid", "active")], name)
    if "file" not in given:
        raise InputError(f"{name} needs the key file")
    options = {key: value for key, value in given.items() if key != "file"}
    return hpcfield.io.read_array(given["file"], grid, active=active, **options)


def read_face(name: str, table: Table, axis: str, grid: Grid, active: np.ndarray | None) -> np.ndarray:
    """A map over the axes other than one, whole on every rank; the block if the grid lacks that axis."""
    if axis not in AXES[: grid.dim]:
        return read_map(name, table, grid, active)
    kept = [index for index in range(grid.dim) if AXES[index] != axis]
    if 2 in kept and not grid.has_flat_layers:
        raise InputError(
            f"{name}: a file cannot be placed on a side whose layers are not flat; "
            "give nested lists, or use fixed_heads or wells"
        )
    face = grid.along(*kept)
    # The solver knows which of the face's values it uses, and refuses a gap in those.
    with grid.comm.agree_on_errors():
        return read_map(name, table, face, None if active is None else np.zeros(face.shape, bool))


def place_columns(grid: Grid, table: Table) -> list[Any]:
    """The columns of places in the file that a table names. One layer needs no z."""
    from hpcfield.io.read.table import has_heights

    if "coordinates" in table:
        return table["coordinates"]
    return list(AXES[: 2 if grid.cells[2:] == (1,) and not has_heights(table["file"], table) else grid.dim])


def listed_points(points: Any, grid: Grid) -> np.ndarray:
    """The places that a study lists, or those in a table such as {file = "wells.csv"}; perhaps without z."""
    if isinstance(points, dict):
        known = ["file", "coordinates", *keys_of(hpcfield.io.read_coordinates, "path", "columns")]
        require_known(points, known, "points")
        if "file" not in points:
            raise InputError("points needs the key file")
        renamed = {"file": "path", "coordinates": "columns"}
        with grid.comm.agree_on_errors():
            table = points | {"coordinates": place_columns(grid, points)}
            points = call(
                hpcfield.io.read_coordinates, "points", {renamed.get(k, k): table[k] for k in table}
            )
    return checks.points("points", points, grid.axes_of(points))


def read_points(points: Any, grid: Grid) -> np.ndarray:
    """The same with every axis. On a grid of one layer, (x, y) alone stands for the middle of that layer."""
    places = listed_points(points, grid)
    if places.shape[1] == grid.dim:
        return places
    return np.column_stack([places, grid.from_cells(grid.to_cells(places))[:, 2]])
