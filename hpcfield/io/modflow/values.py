"""The arrays and lists in MODFLOW 6 input. They keep MODFLOW's order: the top layer and the north first."""

import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcfield.errors import InputError
from hpcfield.io.modflow import definitions
from hpcfield.io.modflow.blocks import Block, Folder, Line, uncommented
from hpcfield.io.text.decode import file_size, read_bytes
from hpcfield.io.text.numbers import Numbers, shorten

_CONTROLS = ("CONSTANT", "INTERNAL", "OPEN/CLOSE")
_NAME = re.compile(r"(?!(?:nan|inf|infinity)\b)['\"]?[a-z]", re.IGNORECASE)


class Array(NamedTuple):
    """An array that is not yet read: its name's line, and for each layer a control line with its data."""

    title: Line
    parts: list[list[Line]]


class Rows(NamedTuple):
    """The entries of a stress package in one period."""

    cells: np.ndarray  # (entry, 3): layer, row and column, from 0
    values: dict[str, np.ndarray]
    names: list[str]  # empty where an entry has no boundname


def arrays_in(block: Block) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    parts: list[list[Line]] | None = None
    for line in block.lines:
        keyword = line.keyword if _NAME.match(line.text) else ""
        if keyword and keyword not in _CONTROLS:
            if keyword in arrays:
                raise line.error(f"{keyword} is given twice")
            arrays[keyword] = Array(line, parts := [])
        elif keyword and parts is not None:
            parts.append([line])
        elif parts:
            parts[-1].append(line)
        else:
            raise line.error("values must follow an array's name and then CONSTANT, INTERNAL or OPEN/CLOSE")
    return arrays


def read_array(folder: Folder, array: Array, shape: tuple[int, ...], whole: bool) -> np.ndarray:
    """The values as doubles, with their factors. With `whole`, MODFLOW holds them as integers."""
    name, more = array.title.keyword, [word.upper() for word in array.title.words[1:]]
    if more not in ([], ["LAYERED"]):
        raise array.title.error(f"{' '.join(more):.60} is not supported for {name}")
    count = shape[0] if more and len(shape) == 3 else 1
    if len(array.parts) != count:
        raise array.title.error(
            f"{name} needs {count} of the lines CONSTANT, INTERNAL or OPEN/CLOSE, but has {len(array.parts)}"
        )
    size = math.prod(shape) // count
    values = np.concatenate([_part(folder, name, lines, size, whole) for lines in array.parts])
    if whole and (wrong := ~np.isfinite(values) | (values != np.rint(values))).any():
        raise array.title.error(f"{name} must hold whole numbers, not {values[wrong][0]:g}")
    return values.reshape(shape)


def _part(folder: Folder, name: str, lines: list[Line], size: int, whole: bool) -> np.ndarray:
    control, *data = lines
    if data and control.keyword != "INTERNAL":
        raise data[0].error(f"no values may follow {control.keyword}")
    if control.keyword == "CONSTANT":
        return np.full(size, control.value(1, f"the constant of {name}"))
    external = control.keyword == "OPEN/CLOSE"
    factor, binary = _settings(control, 1 + external)
    if not external:
        steps = zip(lines, data, strict=False)
        text = "".join("\n" * (line.number - before.number) + line.text for before, line in steps)
        values = _numbers(control.path, text, control.number, size)
    elif binary:
        values = _binary(folder.find(control, 1), size, whole)
    else:
        values = _numbers(path := folder.find(control, 1), uncommented(path), 1, size)
    if values.size != size:
        where = f" in {control.words[1]}" if external else ""
        raise control.error(f"{name} needs {size} values, but has {values.size}{where}")
    with np.errstate(over="ignore"):
        return values * (factor or 1.0)  # MODFLOW takes a factor of 0 for none


def _settings(control: Line, index: int) -> tuple[float, bool]:
    """The factor of a control line, and whether its file is binary."""
    words, found = control.words, dict[str, float]()
    while index < len(words):
        word = words[index].upper()
        if word in found or word not in ("FACTOR", "IPRN", *("(BINARY)",) * (control.keyword != "INTERNAL")):
            raise control.error(f"{shorten(words[index])} is not supported here; give FACTOR and its value")
        found[word] = 1.0 if word == "(BINARY)" else control.value(index := index + 1, word)
        index += 1
    return found.get("FACTOR", 1.0), "(BINARY)" in found


def _numbers(path: Path, text: str, line: int, size: int) -> np.ndarray:
    # For Fortran a comma always parts two values.
    return Numbers(path, text.replace(",", " "), line).values(most=max(len(text), size))


def _binary(path: Path, size: int, whole: bool) -> np.ndarray:
    """One header or more, each followed by as many values as it states."""
    header, kind = definitions.binary_header(), np.dtype("<i4" if whole else "<f8")
    data, start, parts = _content(path), 0, [np.empty(0)]
    while start + header.itemsize < len(data):
        counts = np.frombuffer(data, header, 1, start)[0]
        count, start = int(counts["m1"]) * int(counts["m2"]), start + header.itemsize
        if len(data) == header.itemsize + size * kind.itemsize:
            count = size  # MODFLOW does not heed the counts in a lone header
        if not 0 < count * kind.itemsize <= len(data) - start:
            break
        parts.append(np.frombuffer(data, kind, count, start))
        start += count * kind.itemsize
    if start != len(data) or len(parts) == 1:
        raise InputError(
            f"{path} has {len(data)} bytes, but a binary array of {size} values has a header of "
            f"{header.itemsize} and {kind.itemsize} for each value; MODFLOW 6 reads no single precision"
        )
    return np.concatenate(parts)


def _content(path: Path) -> bytes:
    return read_bytes(path, max(file_size(path), 2**30))


def read_rows(block: Block, columns: list[str], named: bool, cells: tuple[int, ...]) -> Rows:
    """A list of cells and values. As in MODFLOW, a row may end with a remark."""
    labels = ["the layer", "the row", "the column", *columns]
    names = [""] * len(block.lines)
    if block.binary:
        record = np.dtype([("cell", "<i4", (3,)), ("values", "<f8", (len(columns),))])
        if named or len(data := _content(block.binary)) % record.itemsize:
            raise block.begin.error(
                f"{block.binary} is not a binary list of rows of {record.itemsize} bytes, with no BOUNDNAMES"
            )
        records = np.frombuffer(data, record)
        table, names = np.hstack([records["cell"], records["values"]]), [""] * len(records)
    else:
        table = np.empty((len(block.lines), len(labels)))
        for row, line in enumerate(block.lines):
            if len(words := line.words) < len(labels):
                raise line.error(f"{labels[len(words)]} is missing")
            table[row] = list(map(line.real, words, labels))
            names[row] = words[len(labels)].strip() if named and words[len(labels) :] else ""
    places = table[:, :3]
    for row in np.flatnonzero(((places < 1) | (places > cells) | (places % 1 != 0)).any(axis=1))[:1]:
        raise (block.begin if block.binary else block.lines[row]).error(
            f"there is no cell ({', '.join(f'{each:g}' for each in places[row])}) in a grid of "
            f"{cells[0]} layers, {cells[1]} rows and {cells[2]} columns"
        )
    return Rows(places.astype(np.int64) - 1, dict(zip(columns, table.T[3:], strict=True)), names)


def describe(cell: np.ndarray) -> str:
    """A cell as the user's files count it."""
    return "layer {}, row {}, column {}".format(*(cell + 1))


def turned(array: np.ndarray) -> np.ndarray:
    """An array over the cells or the plan, from MODFLOW's order to [z, y, x] with y and z rising, or back."""
    return np.ascontiguousarray(np.flip(array, tuple(range(array.ndim - 1))))
