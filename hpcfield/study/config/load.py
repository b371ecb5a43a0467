"""From a study file, and changes to it, to checked settings."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from hpcfield.errors import InputError
from hpcfield.io.text.decode import read_text
from hpcfield.study.config import limits, toml_repairs, variations
from hpcfield.study.config.files import anchor_files
from hpcfield.study.config.labelled import list_labelled
from hpcfield.study.config.schema import Study
from hpcfield.study.config.tables import normal_key, plain_copy, set_key, slots_of
from hpcfield.study.config.validation import validated
from hpcfield.study.kinds.table import section_of

_KEYWORDS = {"model", "method", "mode_shape", "quantity", "format", "direction", "sides", "injection"}
_KEYWORDS |= {"plane_axis", "weak_wells", "outlet", "rescale", "save", "maps", "water_table", "form"}
_KEYWORDS |= {"modflow_k"}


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
    tables = plain_copy(tables)
    listed: list[Any] = list(changes.items() if isinstance(changes, Mapping) else changes)
    limits.check_tables(listed, "the list of changes")
    pairs = listed if isinstance(changes, Mapping) else list(map(_parse_change, listed))
    variations.flatten(tables)
    for key, value in pairs:
        set_key(tables, str(key), value)
    variations.settle(tables, (".".join(map(normal_key, str(key).split("."))) for key, _ in pairs), set_key)
    if pairs:
        limits.check_tables(tables, origin)
    cells = {name: tables[name] for name in ("grid", "modflow") if name in tables}
    anchor_files(cells, folder)  # labelled arrays are placed on these
    list_labelled(tables, tables)
    anchor_files(tables, folder)
    _fold_keywords(tables)
    study = validated(tables, origin)
    section_of(study)
    return study


def with_values(study: Study, values: Mapping[str, Any]) -> Study:
    """A loaded study with other values for some dotted keys, none of which names a file."""
    tables = study.tables()
    for key, value in values.items():
        set_key(tables, key, value)
    return validated(tables, "the study")


def _fold_keywords(tables: Any) -> None:
    """Let "Truncated Power Law" stand for "truncated_power_law"."""
    for key, value in slots_of(tables):
        if key in _KEYWORDS and isinstance(value, str) and ".py" not in value:
            tables[key] = normal_key(value)
        elif key in _KEYWORDS and isinstance(value, list):
            tables[key] = [normal_key(item) if isinstance(item, str) else item for item in value]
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
