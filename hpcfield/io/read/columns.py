"""Finding chosen columns in a table file, and turning their cells into numbers."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.io.read.quantity import Place
from hpcfield.io.text import dialect, gslib_header, match_names, workbook
from hpcfield.io.text.decode import PathLike, read_text
from hpcfield.io.text.numbers import decimal_mark, is_ambiguous, is_number, parse_number, shorten

FORMATS = ("csv", "gslib", "xlsx")
MAX_TABLE_BYTES = 2**27

Column = str | int  # a name, or a position from 1


@dataclass(frozen=True, eq=False)
class Columns:
    """Chosen columns of a file: (n, columns) values with NaN for gaps, and the line of each row."""

    path: PathLike
    values: np.ndarray
    names: list[str]
    lines: np.ndarray

    def place(self, column: int) -> Place:
        return lambda row: f"{self.path}, line {self.lines[row]}, column {shorten(self.names[column])}"


def listed(option: str, columns: Sequence[Column]) -> list[Column]:
    given = checks.plain(columns)
    given = [given] if isinstance(given, str | numbers.Integral) else given
    if not isinstance(given, list | tuple) or not given:
        raise InputError(f"{option} must list columns by name or by position from 1, not {columns!r}")
    return [
        each if isinstance(each, str) else checks.integer(f"a position in {option}", each) for each in given
    ]


def open_table(
    path: PathLike,
    columns: Sequence[Column],
    format: str | None,
    delimiter: str | None,
    encoding: str | None,
    sheet: str | None,
) -> dialect.Table:
    """The cells of a file, under the header that holds the columns' names."""
    if format is not None:
        checks.choice("format", format, FORMATS)
    if delimiter is not None and delimiter not in dialect.DELIMITERS:
        raise InputError(
            f"delimiter must be one of {match_names.listing(dialect.DELIMITERS)}, not {delimiter!r}"
        )
    wanted = [name for name in columns if isinstance(name, str)]
    if format == "xlsx" or workbook.is_workbook(path):
        sheets = workbook.read_sheets(path, MAX_TABLE_BYTES)
        if sheet is None and wanted:
            fitting = {n: text for n, text in sheets.items() if dialect.header_with(path, text, wanted, "\t")}
            sheets = fitting or sheets
        text = list(sheets.values())[match_names.find(path, "sheet", sheet, list(sheets))]
        return dialect.split_delimited(path, text, wanted, "\t")
    if sheet is not None:
        raise InputError(f"{path} is not an Excel workbook: leave out sheet")
    text = read_text(path, encoding, limit=MAX_TABLE_BYTES)
    if format == "gslib" or (format is None and delimiter is None and gslib_header.find_header(text)):
        header = gslib_header.require_header(path, text)
        return dialect.split_named(path, text[header.offset :], header.line, header.names)
    return dialect.split_delimited(path, text, wanted, delimiter)


def choose(path: PathLike, table: dialect.Table, columns: Sequence[Column], decimal: str | None) -> Columns:
    """The numbers in some columns. A cell that is neither a number nor a gap is refused."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', not {decimal!r}")
    positions = [_position(path, table, column) for column in columns]
    if len(set(positions)) < len(positions):
        raise InputError(f"{path}: one column is chosen twice in {columns}")
    names = [(table.header and table.header.cells[each]) or str(each + 1) for each in positions]
    lines = np.array([row.line for row in table.rows])
    chosen = Columns(path, np.empty((len(lines), len(positions))), names, lines)
    marks = {decimal} if decimal else _decimal_marks(table, positions)
    for index, row in enumerate(table.rows):
        for column, position in enumerate(positions):
            word = row.cells[position]
            mark = decimal or decimal_mark(word) or "."
            doubtful = marks != {mark} and is_ambiguous(word)
            value = None if doubtful else parse_number(word, mark, thousands=decimal is not None)
            if value is None:
                raise InputError(f"{chosen.place(column)(index)}: {_fault(word, mark)}")
            chosen.values[index, column] = value
    return chosen


def words(path: PathLike, table: dialect.Table, column: Column) -> dict[int, str]:
    """The text in one column, by line."""
    position = _position(path, table, column)
    return {row.line: row.cells[position] for row in table.rows}


def _position(path: PathLike, table: dialect.Table, column: Column) -> int:
    if not isinstance(column, str):
        return checks.integer(f"a column's position in {path}", column, 1, table.width) - 1
    if table.header is None:
        raise InputError(f"{path} has no header with {column!r} in it; choose columns by position, from 1")
    return match_names.find(f"{path}, line {table.header.line}", "column", column, table.header.cells)


def _decimal_marks(table: dialect.Table, positions: list[int]) -> set[str]:
    """The marks of the numbers that can be read in only one way, or else the one that suits the delimiter."""
    words = (row.cells[position] for row in table.rows for position in positions)
    marks = {decimal_mark(word) for word in words if not is_ambiguous(word)} - {""}
    # Semicolons go with decimal commas, even if some cells were pasted in with points.
    return {","} if table.delimiter == ";" and marks != {"."} else marks or {"."}


def _fault(word: str, mark: str) -> str:
    if is_ambiguous(word):
        return f"{word!r} may have decimals or thousands; set decimal to '.' or ','"
    return f"{shorten(word)} is not a number" + f" with the decimal mark {mark!r}" * is_number(word)
