"""The measured heads, drawdowns and river flows of `[calibration]`, read from its tables."""

from __future__ import annotations

import dataclasses
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import AXES, Grid
from hpcfield.io.read.columns import Column, Columns, choose, listed, open_table, words
from hpcfield.io.read.coordinates import missing_coordinates, report_doubtful_codes, upwards
from hpcfield.io.read.quantity import is_missing, refuse
from hpcfield.io.read.table import complete_rows, report_unlabelled_summary
from hpcfield.study.calibration.variables import QUANTITIES
from hpcfield.study.config.sections.calibration import CalibrationSection, DataSection

DRAWDOWN, RIVER_FLOW = QUANTITIES.index("drawdown"), QUANTITIES.index("river_flow")


@dataclass(frozen=True, eq=False)
class Data:
    """Arrays with a row for each datum, in the order of the tables and of their lines."""

    files: tuple[str, ...]
    table: np.ndarray  # the place of its file in `files`
    line: np.ndarray
    quantity: np.ndarray  # its place in QUANTITIES
    value: np.ndarray
    error: np.ndarray
    time: np.ndarray  # NaN if the table gives none
    point: np.ndarray  # one coordinate for each axis of the grid; NaN for a river
    river: np.ndarray  # −1 for a head or a drawdown

    def __len__(self) -> int:
        return len(self.value)

    def row(self, datum: int) -> str:
        """Where a datum stands, for a message."""
        return f"{self.files[self.table[datum]]}, line {self.line[datum]}"

    def short_row(self, datum: int) -> str:
        return f"{Path(self.files[self.table[datum]]).name} line {self.line[datum]}"


def tables_of(section: CalibrationSection) -> list[DataSection]:
    """The table that `[calibration]` itself names, if any, and those of `[[calibration.data]]`."""
    fields = DataSection.model_fields
    own = {key: value for key in fields if (value := getattr(section, key)) is not None}
    if section.file is None and section.data:
        if stray := [key for key, value in own.items() if value != fields[key].default]:
            raise InputError(f"{stray[0]} has no file to go with; put it in each [[calibration.data]]")
        return section.data
    if lacking := [key for key, field in fields.items() if field.is_required() and key not in own]:
        raise InputError(f"{lacking[0]} is missing; a table of data needs file, value and error")
    return [DataSection(**own), *section.data]


def read_data(section: CalibrationSection, grid: Grid, rivers: Sequence[str | None]) -> Data:
    """`rivers` are the names of the study's rivers. Nothing is communicated."""
    tables = tables_of(section)
    parts = [_read(table, number, grid, rivers) for number, table in enumerate(tables)]
    names = [field.name for field in dataclasses.fields(Data)][1:]
    joined = {name: np.concatenate([part[name] for part in parts]) for name in names}
    return Data(tuple(table.file for table in tables), **joined)


def _read(table: DataSection, number: int, grid: Grid, rivers: Sequence[str | None]) -> dict[str, np.ndarray]:
    quantity = QUANTITIES.index(checks.choice("quantity", table.quantity, QUANTITIES))
    axes = _coordinate_columns(table, quantity == RIVER_FLOW, grid)
    named = {key: given for key in ("error", "time") if isinstance(given := getattr(table, key), str)}
    wanted, dim = listed("value", [*axes, table.value, *named.values()]), len(axes)
    river = [] if table.river is None else listed("river", [table.river])
    cells = open_table(table.file, wanted + river, table.format, table.delimiter, table.encoding, table.sheet)
    every = choose(table.file, cells, wanted, table.decimal)
    labels = words(table.file, cells, river[0]) if river else None
    if labels is not None:  # a row that names no river has a gap
        held = [0.0 if labels[line].strip() else np.nan for line in every.lines]
        every = Columns(every.path, np.c_[every.values, held], [*every.names, str(river[0])], every.lines)
    gaps = np.hstack([missing_coordinates(every, dim), is_missing(every.values[:, dim:])])
    found = complete_rows(every, gaps, table.skip_missing)
    count, columns = len(found.lines), {key: dim + 1 + place for place, key in enumerate(named)}
    if "error" in named:
        errors = found.values[:, columns["error"]]
        refuse(errors <= 0, errors, found.place(columns["error"]), "an error must be above 0, but is {}")
    else:
        errors = np.full(count, checks.positive("error", table.error))
    if "time" in named:
        times = found.values[:, columns["time"]]
    else:
        times = np.full(count, np.nan if table.time is None else checks.finite("time", table.time))
    measured = dataclasses.replace(found, values=found.values[:, : dim + 1])  # a time may well stand out
    report_doubtful_codes(measured, dim)
    report_unlabelled_summary(measured)
    points, numbers = np.full((count, grid.dim), np.nan), np.full(count, -1)
    if quantity == RIVER_FLOW:
        numbers = _river_numbers(found, labels, rivers)
    else:
        points[:, :dim] = upwards(found, dim, table.depth)
    return {
        "table": np.full(count, number),
        "line": found.lines,
        "quantity": np.full(count, quantity),
        "value": found.values[:, dim],
        "error": errors,
        "time": times,
        "point": points,
        "river": numbers,
    }


def _coordinate_columns(table: DataSection, of_rivers: bool, grid: Grid) -> list[Column]:
    name = Path(table.file).name
    if of_rivers:
        if stray := table.given("coordinates", "depth"):
            raise InputError(f"{name} holds flows of whole rivers, so leave out {next(iter(stray))}")
        return []
    if table.river is not None:
        raise InputError(f'{name} has a column of rivers, so it needs quantity = "river_flow"')
    least = 2 if grid.dim == 3 and grid.cells[2] == 1 else grid.dim
    axes: list[Any] = list(AXES[:least]) if table.coordinates is None else table.coordinates
    if not least <= len(axes) <= grid.dim:
        layers = f", since the grid has {grid.cells[2]} layers" if least == 3 else ""
        raise InputError(f"coordinates of {name} must list {least} column(s){layers}, not {axes!r:.80}")
    if table.depth and len(axes) < grid.dim:
        raise InputError(f"{name} gives x and y alone, so leave out depth")
    return listed("coordinates", axes)


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _river_numbers(found: Columns, labels: dict[int, str] | None, rivers: Sequence[str | None]) -> np.ndarray:
    """A river goes by its name, in any case, or by its number from 0. `labels` has them by line."""
    if not rivers:
        raise InputError(
            f"{found.path}, line {found.lines[0]}: this is a river's flow, but there is no river"
        )
    choices = ", ".join(f"{number}" + f" ({name})" * bool(name) for number, name in enumerate(rivers))
    if labels is None:
        if len(rivers) > 1:
            raise InputError(f"{found.path} needs the key river: the column that says which of {choices}")
        return np.zeros(len(found.lines), int)
    names, numbers = [_folded(name or "") for name in rivers], []
    for line in found.lines:
        label = _folded(labels[line])
        matches = [n for n, name in enumerate(names) if name and name == label]
        matches = matches or [n for n in range(len(rivers)) if label in (f"{n}", f"{n}.0", f"{n},0")]
        if len(matches) != 1:
            fault = "several rivers are named" if matches else "there is no river"
            raise InputError(f"{found.path}, line {line}: {fault} {labels[line]!r:.60}; they are {choices}")
        numbers += matches
    return np.array(numbers)
