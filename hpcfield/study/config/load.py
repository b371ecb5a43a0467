"""From a study file, and changes to it, to checked settings."""

from __future__ import annotations

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import hpcfield
from hpcfield import checks, labels, user_code
from hpcfield.errors import InputError
from hpcfield.grid import AXES, Grid
from hpcfield.io.text.decode import file_size, read_text
from hpcfield.study.config import limits, toml_repairs, variations
from hpcfield.study.config.grid import grid_of
from hpcfield.study.config.schema import Study
from hpcfield.study.config.validation import validated
from hpcfield.study.kinds.table import section_of

_TABLE_KEYS = re.compile(
    r"\w+|(flow\.(wells|fixed_heads|general_heads|rivers|drains)|field\.(units|models|layers|zones))(\.\d+)?"
)
_MAP_KEYS = re.compile(
    r"flow\.(active|recharge|convertible|initial_head|boundaries\.(?P<face>[xyz])_\w+\.\w+)"
    r"|field\.zone_map|transport\.(porosity|retardation|diffusion|dispersivity\.\d+)"
)
_PLACE_KEYS = re.compile(r"(observations|transport|flow\..+)\.points|flow\..+\.cells")
_SURFACE_KEYS = re.compile(r"grid\.(top|bottom(\.\d+)?)")
_MODEL_KEY = "modflow.simulation"
_FILE_KEY = re.compile(r"file|.+\.file(\.\d+)?|(modflow\.)?simulation")  # dotted forms are those of [sweep]
_KEYWORDS = {"model", "method", "mode_shape", "quantity", "format", "direction", "sides", "injection"}
_KEYWORDS |= {"plane_axis", "weak_wells", "outlet", "rescale", "save", "maps", "water_table", "form"}
_KEYWORDS |= {"modflow_k"}
_HASHED_WHOLE, _HASHED_PIECES = 2**28, 256


def load_study(
    source: str | os.PathLike[str] | Mapping[str, Any],
    changes: Mapping[str, Any] | Iterable[str] = (),
) -> Study:
    """Read a study, and check its keys and their types.

    Its values are checked, and its input files read, by `run_study` before any work starts.

    Parameters
    ----------
    source : path or mapping
        A TOML file, or the same tables as a mapping. A mapping may hold NumPy, pandas and xarray values.
        Paths in the study are relative to its file, or for a mapping to the current folder.
    changes : mapping or list of str, default ()
        Keys to replace, by their dotted names: ``{"field.hurst": 0.25}`` or ``["field.hurst=0.25"]``.
        A number in a name picks an item of a list, and the value None removes a key.

    Returns
    -------
    Study
        The settings, with absolute paths.

    Raises
    ------
    InputError
        If the file cannot be read, a key is unknown or missing, or the study passes a limit on its size.

    Examples
    --------
    >>> tables = {"grid": {"cells": [64, 32]}, "field": {"model": "gaussian", "scale": 4.0}}
    >>> study = hf.load_study(tables, {"realizations": 100, "flow.gradient": 0.01})
    >>> study.realizations, study.flow.sides
    (100, 'closed')
    """
    if isinstance(source, Mapping):
        tables, folder, origin = source, Path.cwd(), "the study"
    else:
        tables = toml_repairs.parse(read_text(source, limit=limits.MAX_BYTES), str(source))
        folder, origin = Path(source).absolute().parent, str(source)
    limits.check_tables(tables, origin)
    tables = plain(tables)
    listed: list[Any] = list(changes.items() if isinstance(changes, Mapping) else changes)
    limits.check_tables(listed, "the list of changes")
    pairs = listed if isinstance(changes, Mapping) else list(map(_parse_change, listed))
    variations.flatten(tables)
    for key, value in pairs:
        _change(tables, str(key), value)
    variations.settle(tables, (".".join(map(_key, str(key).split("."))) for key, _ in pairs), _change)
    if pairs:
        limits.check_tables(tables, origin)
    cells = {name: tables[name] for name in ("grid", "modflow") if name in tables}
    _anchor_files(cells, folder)  # labelled arrays are placed on these
    _turn_labelled(tables, tables)
    _anchor_files(tables, folder)
    _fold_keywords(tables)
    study = validated(tables, origin)
    section_of(study)
    return study


def with_values(study: Study, values: Mapping[str, Any]) -> Study:
    """A loaded study with other values for some dotted keys, none of which names a file."""
    tables = study.tables()
    for key, value in values.items():
        _change(tables, key, value)
    return validated(tables, "the study")


def _key(name: Any) -> str:
    return str(name).strip().lower().replace("-", "_").replace(" ", "_")


def plain(value: Any) -> Any:
    """A copy in TOML's own types, with keys in lower case. Arrays with labels are left as they are."""
    if type(value) in (float, int, str, bool):
        return value
    if isinstance(value, Mapping):
        names = [_key(name) for name in value]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"the key {repeated[0]!r} is given twice, in different spellings")
        return {n: plain(item) for n, item in zip(names, value.values(), strict=True) if item is not None}
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "shape"):
        return value if labels.dimensions_of(value) else checks.plain(value)
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if callable(value):
        raise InputError(f'a study is kept as text, so name a function as "file.py:function", not {value!r}')
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _slots(holder: Any) -> list[tuple[Any, Any]]:
    """The keys or places in a table or list, with their values. Numbers need no visit."""
    items = holder.items() if isinstance(holder, dict) else enumerate(holder)
    return [(slot, value) for slot, value in items if not isinstance(value, float | int)]


def _turn_labelled(tables: dict[str, Any], holder: Any, prefix: str = "") -> None:
    """Replace the arrays of pandas and xarray by lists, in the order that their labels imply."""
    for slot, value in _slots(holder):
        if isinstance(value, dict | list):
            _turn_labelled(tables, value, f"{prefix}{slot}.")
        elif hasattr(value, "axes") and _TABLE_KEYS.fullmatch(f"{prefix}{slot}"):  # rows of a pandas table
            holder[slot] = plain(value.to_dict("records") if value.ndim == 2 else value.to_dict())
        elif hasattr(value, "shape"):
            holder[slot] = checks.plain(_in_order(f"{prefix}{slot}", value, tables))


def _in_order(key: str, value: Any, tables: dict[str, Any]) -> Any:
    if _SURFACE_KEYS.fullmatch(key):
        flat = {name: each for name, each in tables["grid"].items() if name not in ("top", "bottom")}
        if not isinstance(cells := flat.get("cells"), list) or len(cells) != 3:
            return value  # the grid explains it
        plan = _grid_in({"grid": flat | {"cells": cells[:2]}})
        return labels.oriented(key, value, plan, range(3 if value.ndim == 3 else 2), whole=True)
    if _PLACE_KEYS.fullmatch(key):
        return checks.points(key, value, _grid_in(tables).axes_of(value))
    if face := _MAP_KEYS.fullmatch(key):
        grid = _grid_in(tables)
        without = face["face"] or ("z" if key == "flow.recharge" else "")
        if value.ndim == 2 and (grid.cells[2:] == (1,) or key == "field.zone_map"):
            without = without or "z"
        axes = [axis for axis in range(grid.dim) if AXES[axis] != without]
        return labels.oriented(key, value, grid, axes, whole=True)
    return value


def _grid_in(tables: dict[str, Any]) -> Grid:
    least: dict[str, Any] = {name: tables[name] for name in ("grid", "modflow") if name in tables}
    least["field"] = {}
    _turn_labelled(least, least)
    return grid_of(validated(least, "the study"))


def _fold_keywords(tables: Any) -> None:
    """Let "Truncated Power Law" stand for "truncated_power_law"."""
    for key, value in _slots(tables):
        if key in _KEYWORDS and isinstance(value, str) and ".py" not in value:
            tables[key] = _key(value)
        elif key in _KEYWORDS and isinstance(value, list):
            tables[key] = [_key(item) if isinstance(item, str) else item for item in value]
        elif isinstance(value, dict | list):
            _fold_keywords(value)


def _parse_change(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip() or not value.strip():
        raise InputError(f"a change is written key=value, such as field.hurst=0.25, not {text!r:.80}")
    try:
        return key, toml_repairs.parse(f"value = {value}", f"the change of {key:.80}")["value"]
    except InputError:
        if value.lstrip()[0] in "[{":
            raise
        return key, value.strip()  # a shell has taken the quotes off some text


def _change(tables: Any, key: str, value: Any) -> None:
    """Set a dotted key, in which a number picks an item of a list; None removes it."""
    steps = [_key(step) for step in key.split(".", limits.MAX_DEPTH)]
    if len(steps) > limits.MAX_DEPTH:
        raise limits.too_deep(f"the change of {key:.40}…")
    limits.check_tables({**dict.fromkeys(steps), "": value}, "the list of changes")
    steps = variations.grouped_steps(steps)
    for depth, step in enumerate(steps):
        slot: Any = step
        if isinstance(tables, list) and step.isdecimal() and int(step) < len(tables):
            slot = int(step)
        elif not isinstance(tables, dict):
            raise InputError(f"cannot set {key}: {'.'.join(steps[:depth])} has no part {step!r}")
        if depth < len(steps) - 1:
            tables = tables[slot] if isinstance(tables, list) else tables.setdefault(slot, {})
        elif value is not None:
            tables[slot] = plain(value)
        elif isinstance(tables, list) or slot in tables:
            del tables[slot]


def _file_slots(holder: Any, prefix: str = "", is_file: bool = False) -> Iterator[tuple[str, Any, Any]]:
    """The dotted key, the table or list, and the place in it of every text that names a file."""
    for slot, value in _slots(holder):
        names_file = bool(_FILE_KEY.fullmatch(str(slot))) or (is_file and isinstance(holder, list))
        if isinstance(value, dict | list):
            yield from _file_slots(value, f"{prefix}{slot}.", names_file)
        elif isinstance(value, str) and (names_file or (slot != "title" and user_code.split(value)[1])):
            yield f"{prefix}{slot}", holder, slot


def _anchor_files(tables: Any, folder: Path) -> None:
    for key, holder, slot in _file_slots(tables):
        holder[slot] = _absolute(holder[slot], folder)
        if _MODEL_KEY in key and os.path.isdir(holder[slot]):  # noqa: PTH112
            holder[slot] = str(Path(holder[slot], "mfsim.nam"))


def _absolute(text: str, folder: Path) -> str:
    file, function = user_code.split(text)
    readings = [reading.replace("\\", "/") for reading in toml_repairs.windows_readings(file)]
    # Path.expanduser raises for an unknown user, and Path.exists for an overlong name.
    paths = [folder / os.path.expanduser(name) for name in (file, *readings)]  # noqa: PTH111
    path = next(filter(os.path.exists, paths), paths[1])
    return f"{path}:{function}" if function else str(path)


def _model_files(path: str) -> list[str]:
    from hpcfield.study.config.modflow import model_files

    return list(map(str, model_files(path)))


def _inputs(tables: dict[str, Any], whole_model: bool = True) -> Iterator[tuple[str, str, list[str]]]:
    """Each key that names a file, its function if any, and the file followed by those that it includes."""
    for key, holder, slot in _file_slots(tables):
        file, function = user_code.split(holder[slot])
        if _MODEL_KEY in key:
            yield key, "", _model_files(file) if whole_model else [file]
            continue
        table = holder if isinstance(holder, dict) else tables["field"]  # which alone lists files
        options = {name: table[name] for name in ("format", "encoding") if isinstance(table.get(name), str)}
        included = [] if function else hpcfield.io.source_files(file, **options)[1:]
        yield key, function, [file, *map(str, included)]


def input_files(tables: dict[str, Any]) -> Iterator[str]:
    """All that a study reads. Going through them reads each text file, to find what it includes."""
    return (file for _, _, files in _inputs(tables) for file in files)


def input_digests(tables: dict[str, Any], whole_model: bool = True) -> dict[str, str]:
    """A digest of each input, by key, so that a resumed run notices other data but not a new path.

    Without `whole_model`, a MODFLOW model is not read, and its name file stands for it.
    """
    inputs = _inputs(tables, whole_model)
    return {key: " ".join(_digest(file, name) for file in files) for key, name, files in inputs}


def with_digests(tables: dict[str, Any]) -> dict[str, Any]:
    """A copy in which a digest stands for each file's name."""
    copied: dict[str, Any] = plain(tables)
    for key, holder, slot in _file_slots(copied):
        file, function = user_code.split(holder[slot])
        files = _model_files(file) if _MODEL_KEY in key else [file]
        holder[slot] = " ".join(_digest(each, function) for each in files)
    return copied


def _digest(path: str, function: str) -> str:
    """Beyond 256 MiB a file is judged by its size and by 256 MiB in evenly spaced pieces."""
    size, piece = file_size(path), _HASHED_WHOLE // _HASHED_PIECES
    digest = hashlib.sha256(f"{size} {function}".encode())
    try:
        with Path(path).open("rb") as file:
            for start in range(0, size, max(piece, size // _HASHED_PIECES)):
                file.seek(start)
                digest.update(file.read(piece))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    return digest.hexdigest()[:32]
