"""A study as nested tables and lists: copying them, going through them, and setting a dotted key."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcfield import checks, labels
from hpcfield.errors import InputError
from hpcfield.study.config import limits, variations


def normal_key(name: Any) -> str:
    return str(name).strip().lower().replace("-", "_").replace(" ", "_")


def plain_copy(value: Any) -> Any:
    """A copy in TOML's own types, with keys in lower case. Arrays with labels are left as they are."""
    if type(value) in (float, int, str, bool):
        return value
    if isinstance(value, Mapping):
        names = [normal_key(name) for name in value]
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"the key {repeated[0]!r} is given twice, in different spellings")
        return {
            n: plain_copy(item) for n, item in zip(names, value.values(), strict=True) if item is not None
        }
    if isinstance(value, np.generic):
        return value.item()
    if hasattr(value, "shape"):
        return value if labels.dimensions_of(value) else checks.plain(value)
    if isinstance(value, list | tuple | range):
        return [plain_copy(item) for item in value]
    if callable(value):
        raise InputError(f'a study is kept as text, so name a function as "file.py:function", not {value!r}')
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def slots_of(holder: Any) -> list[tuple[Any, Any]]:
    """The keys or places in a table or list, with their values. Numbers need no visit."""
    items = holder.items() if isinstance(holder, dict) else enumerate(holder)
    return [(slot, value) for slot, value in items if not isinstance(value, float | int)]


def set_key(tables: Any, key: str, value: Any) -> None:
    """Set a dotted key, in which a number picks an item of a list; None removes it."""
    steps = [normal_key(step) for step in key.split(".", limits.MAX_DEPTH)]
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
            tables[slot] = plain_copy(value)
        elif isinstance(tables, list) or slot in tables:
            del tables[slot]
