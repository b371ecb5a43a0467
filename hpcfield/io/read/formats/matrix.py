"""Plain matrices: the rows of the grid one under another, each on one line or wrapped over several."""

import itertools
import re
import warnings

import numpy as np

from hpcfield.errors import InputError, InputWarning
from hpcfield.io.read.columns import choose
from hpcfield.io.read.formats import xyz
from hpcfield.io.read.formats.base import Request, Stored, squeezed
from hpcfield.io.read.source import Source
from hpcfield.io.text.decode import PathLike
from hpcfield.io.text.dialect import Table
from hpcfield.io.text.numbers import Numbers, parse_number
from hpcfield.io.text.rows import Row

_COMMENT = re.compile(r'(?<![^\s,;"])(?:[#%!]|//)(?!N/A|[A-Z/0]+[!?])[^\n]*')  # but no spreadsheet's error
_PLAIN = re.compile(r"[-+.\deE|]+")
# Fortran's fixed widths leave no blank before a minus sign.
_TOUCHING = re.compile(r"(?<=\d)(?=-\d*\.\d)")


def _first_row(text: str) -> int | None:
    """Where the values begin, below any title. A row with a flawed value is not taken for a title."""
    for line in itertools.islice(re.finditer(r"[^\n]+", text), 1000):
        words = re.findall(r'[^\s,;"]+', line[0][:2000])
        values = sum(parse_number(word.rpartition("*")[2]) is not None for word in words if word.strip("-*"))
        if 2 * values > len(words) or values > 1 + len(words) // 3 or _TOUCHING.search("".join(words[:1])):
            return line.start()
    return None


def recognises(source: Source) -> bool:
    return _first_row(_COMMENT.sub("", source.start)) is not None


def numbers_in(request: Request, path: PathLike, text: str, line: int) -> Numbers:
    """The numbers of a matrix. One with a delimiter between all the cells of its rows is read as a table."""
    text, columns = _TOUCHING.sub(" ", _COMMENT.sub("", text)), (*squeezed(request.grid.cells), 1)[0]
    lines = text.split("\n")
    for delimiter in ";\t," if columns > 1 else "":
        filled = {number: row for number, row in enumerate(lines) if row.strip(" ")}
        if not filled or any(
            re.sub(r'"[^"]*"', "", row).count(delimiter) != columns - 1 for row in filled.values()
        ):
            continue
        if len(filled) * columns != request.grid.size:  # empty rows part the layers, and are no gaps
            filled = {number: row for number, row in filled.items() if row.strip(f" {delimiter}")}
        parted = re.compile(rf'(?:^|{delimiter})((?:"[^"]*"|[^{delimiter}])*+)')
        cells = [[cell.strip(' "') for cell in parted.findall(f" {row}")] for row in filled.values()]
        if not all(_PLAIN.fullmatch("|".join(row)) and all(row) for row in cells):
            rows = [Row(line + number, row) for number, row in zip(filled, cells, strict=True)]
            found = choose(path, Table(None, rows, columns, delimiter), range(1, columns + 1), None)
            cells = [list(map(repr, row)) for row in found.values.tolist()]
        plain = dict(zip(filled, map(" ".join, cells), strict=True))
        return Numbers(path, "\n".join(plain.get(number, "") for number in range(len(lines))), line)
    return Numbers(path, text, line)


def check_rows(request: Request, numbers: Numbers, lengths: np.ndarray) -> None:
    """Refuse lines whose `lengths` show a matrix of another shape than the grid's."""
    columns, rows = (*squeezed(request.grid.cells), 1, 1)[:2]
    ends, widest = np.cumsum(lengths), int(lengths.max())
    if rows == 1 or len(lengths) == 1 or (lengths % (columns * rows) == 0).all() or "*" in numbers.text:
        return
    short = ends[lengths < widest]
    row_ends_line = np.isin(np.arange(columns, ends[-1] + 1, columns), ends)
    if row_ends_line.all() or (short.size and not (short % (columns * rows)).any()):
        return
    if short.size:
        line = numbers.line_of(int(np.argmin(row_ends_line)) * columns)
        raise InputError(
            f"{numbers.path}, line {line}: a row must have {columns} values, one for each cell in x"
        )
    raise InputError(
        f"{numbers.path} has {len(lengths)} lines of {widest} values, but the grid has rows of {columns}"
        + "; transpose it" * (widest == rows)
    )


def _has_coordinates(request: Request, rows: np.ndarray) -> bool:
    """Whether the first columns are the places of cells rather than values."""
    grid = request.grid
    dim = grid.dim if rows.shape[1] > grid.dim else xyz.least_coordinates(grid)
    if not dim < rows.shape[1] <= 8 or len(rows) < 2 or rows.size == grid.size:
        return False
    places = rows[:, :dim]
    lattice = [np.unique(column).size for column in places.T] == list(grid.cells[:dim]) and len(
        rows
    ) == grid.size
    off_centre = (xyz.nearest_cells(request, axis, column)[1] for axis, column in enumerate(places.T))
    centred = not any(flags.any() for flags in off_centre)
    return (centred or (lattice and grid.dim > 1)) and len(np.unique(places, axis=0)) == len(rows)


def load(request: Request, source: Source) -> Stored:
    grid, text = request.grid, _COMMENT.sub("", source.text)
    above = text[: _first_row(text) or 0]
    start = len(title := above.rstrip(' \t\n,;"'))
    start = text.find("\n", start) + 1 if title else 0
    columns, rows = (*squeezed(grid.cells), 1, 1)[:2]
    numbers = numbers_in(request, request.path, text[start:], text.count("\n", 0, start) + 1)
    values, lengths = numbers.values(most=max(len(text), grid.size)), numbers.line_lengths()
    even = values.size > 0 and np.ptp(lengths) == 0
    if request.dimensions or (even and _has_coordinates(request, values.reshape(len(lengths), -1))):
        return xyz.load(request, source)
    request.require_unnamed()
    counts = values[: lengths[0]] if values.size else values
    if counts.size in (2, 3) and counts.prod() == values.size - counts.size == len(lengths) - 1:
        # ParFlow's simple ASCII: the counts, then a value on each line with y and z rising.
        request.check_declared_cells([int(count) for count in counts])
        return request.in_memory(values[counts.size :])
    if values.size == 0 or values.size % grid.size or (title and values.size > grid.size):
        raise request.wrong_count("the matrix", values.size)
    check_rows(request, numbers, lengths)
    if even and 1 < lengths[0] == rows < columns:
        message = f"{request.path}: lines of {rows} values are taken as wrapped rows of {columns}"
        warnings.warn(f"{message}; if the matrix is transposed, turn it", InputWarning, stacklevel=2)
    long = [axis for axis, count in enumerate(grid.cells) if count > 1 and axis > 0]
    return request.in_memory(values, line=numbers.line_of, unstated=tuple(long))
