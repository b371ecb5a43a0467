"""The files that a study names: where they lie, what they include, and digests of their contents."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import hpcfield
from hpcfield import user_code
from hpcfield.errors import InputError
from hpcfield.io.text.decode import file_size
from hpcfield.study.config import toml_repairs
from hpcfield.study.config.tables import plain_copy, slots_of

_MODEL_KEY = "modflow.simulation"
_FILE_KEY = re.compile(r"file|.+\.file(\.\d+)?|(modflow\.)?simulation")  # dotted forms are those of [sweep]
_HASHED_WHOLE, _HASHED_PIECES = 2**28, 256


def _file_slots(holder: Any, prefix: str = "", is_file: bool = False) -> Iterator[tuple[str, Any, Any]]:
    """The dotted key, the table or list, and the place in it of every text that names a file."""
    for slot, value in slots_of(holder):
        names_file = bool(_FILE_KEY.fullmatch(str(slot))) or (is_file and isinstance(holder, list))
        if isinstance(value, dict | list):
            yield from _file_slots(value, f"{prefix}{slot}.", names_file)
        elif isinstance(value, str) and (names_file or (slot != "title" and user_code.split(value)[1])):
            yield f"{prefix}{slot}", holder, slot


def anchor_files(tables: Any, folder: Path) -> None:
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
    copied: dict[str, Any] = plain_copy(tables)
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
