"""Fixed heads, general heads, rivers and drains: from a table of a study to the solver's object."""

import warnings
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.axis_names import bare
from hpcfield.errors import InputError, InputWarning
from hpcfield.flow.stresses import KINDS
from hpcfield.grid import AXES, Grid
from hpcfield.study.config.inputs import place_columns
from hpcfield.study.config.models import keys_of
from hpcfield.study.config.sections.flow import CellsSection

_TABLE_OPTIONS = ("format", "delimiter", "decimal", "encoding", "sheet")
_COUNTED_AS_MODFLOW = {"row", "layer", "lay"}


def stress_of(kind: str, table: CellsSection, grid: Grid, loaded: dict[str, Any]) -> Any:
    """The object that a table describes. `loaded` keeps what has been read, for other values of its keys."""
    values = table.given(*keys_of(KINDS[kind], "cells", "name"))
    columns = {key: value for key, value in values.items() if isinstance(value, str)}
    if table.file is None:
        if columns:
            key, column = next(iter(columns.items()))
            raise InputError(f"{key} = {column!r} names a column, which needs the key file")
        cells = _listed(table, grid)
    else:
        request = repr((table.given("file", "cells", "points", "coordinates", *_TABLE_OPTIONS), columns))
        if request not in loaded:
            with grid.comm.agree_on_errors():
                loaded[request] = _read(table, columns, grid)
        cells, read = loaded[request]
        values |= read
    if "conductance" in values:
        factor = checks.non_negative("conductance_factor", table.conductance_factor)  # type: ignore[attr-defined]
        values["conductance"] = factor * _numbers(values["conductance"])
    return KINDS[kind](cells, **values, name=table.name)


def _numbers(conductance: Any) -> Any:
    if checks.is_scalar(conductance):
        return checks.finite("conductance", conductance)
    return checks.real_array("conductance", conductance)


def _listed(table: CellsSection, grid: Grid) -> np.ndarray:
    if unused := table.given("coordinates", *_TABLE_OPTIONS):
        raise InputError(f"{next(iter(unused))} describes a table, which needs the key file")
    if len(table.given("cells", "points")) != 1:
        raise InputError("needs one of the keys cells, points and file")
    if table.points is not None:
        return _holding(checks.points("points", table.points, grid.axes_of(table.points)), grid)
    return _indices(checks.points("cells", table.cells, grid.axes_of(table.cells)), grid)


def _read(table: CellsSection, columns: dict[str, str], grid: Grid) -> tuple[np.ndarray, dict[str, Any]]:
    """The cells of a file's rows, and the values in its columns by key."""
    from hpcfield.io.read.table import read_located

    if table.points is not None or len(table.given("cells", "coordinates")) > 1:
        raise InputError("beside file, name the columns of indices as cells, or of places as coordinates")
    key = "coordinates" if table.cells is None else "cells"
    where = place_columns(grid, table.model_dump(exclude_none=True)) if table.cells is None else table.cells
    if not isinstance(where, list) or len(where) != grid.axes_of([[0] * len(where)]):
        raise InputError(f"beside file, {key} must name a column for each of {', '.join(AXES[: grid.dim])}")
    distinct = list(dict.fromkeys(columns.values()))
    places, found, lines = read_located(str(table.file), where, distinct, **table.given(*_TABLE_OPTIONS))
    if key == "cells" and (doubtful := [name for name in where if bare(str(name)) in _COUNTED_AS_MODFLOW]):
        warnings.warn(
            f"{table.file}: the column {doubtful[0]!r} is taken to count from 0, with y and z rising; "
            "MODFLOW counts rows from the north and layers from the top, both from 1",
            InputWarning,
            stacklevel=2,
        )
    cells = (_indices if key == "cells" else _holding)(places, grid, f"{table.file}, line", lines)
    return cells, {key: found[:, distinct.index(column)] for key, column in columns.items()}


def _indices(given: np.ndarray, grid: Grid, source: str = "entry", lines: Any = None) -> np.ndarray:
    counts = grid.cells[: given.shape[1]]
    wrong = ((given % 1 != 0) | (given < 0) | (given >= counts)).any(axis=1)
    cause = f"is no cell; indices are whole numbers from 0 to {tuple(count - 1 for count in counts)}"
    _refuse(wrong, given, source, lines, cause)
    return np.pad(given, ((0, 0), (0, grid.dim - len(counts)))).astype(np.int64)


def _holding(places: np.ndarray, grid: Grid, source: str = "point", lines: Any = None) -> np.ndarray:
    """The cell of each place. A face between two cells belongs to the upper one."""
    counts = grid.to_cells(places)
    _refuse(
        ~((counts >= 0) & (counts <= grid.cells)).all(axis=1), places, source, lines, "is outside the grid"
    )
    return np.minimum(counts.astype(np.int64), np.subtract(grid.cells, 1))


def _refuse(wrong: Any, rows: np.ndarray, source: str, lines: Any, cause: str) -> None:
    if wrong.any():
        row = int(np.argmax(wrong))
        shown = ", ".join(f"{value:.10g}" for value in rows[row])
        raise InputError(f"{source} {row if lines is None else lines[row]}: ({shown}) {cause}")
