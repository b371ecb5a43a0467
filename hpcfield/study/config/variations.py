"""`[sweep]` and `[uncertain]`: the sections whose keys are the dotted names of other keys."""

import copy
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.laws import LAWS, law_of

MAX_CASES = 256  # netCDF reads every group on opening a file, and holds about a megabyte for each
MAX_UNCERTAIN = 100
_SECTIONS = ("sweep", "uncertain")
_NEVER_DRAWN = (
    "seed",
    "realizations",
    "title",
    "units",
    "grid",
    "output",
    "precision",
    "calibration",
    "observations",
    "quantities",
)


def grouped_steps(steps: list[str]) -> list[str]:
    """The steps of a change, with those of a dotted name in one of these sections joined."""
    if steps[0] not in _SECTIONS or len(steps) == 1:
        return steps
    rest = [step.strip("\"'") for step in steps[1:]]
    law = [rest.pop()] if steps[0] == "uncertain" and rest[-1] in LAWS and len(rest) > 1 else []
    return [steps[0], ".".join(rest), *law]


def _flat(section: str, table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        nested = isinstance(value, dict) and value
        if nested and (section == "sweep" or all(isinstance(item, dict) for item in value.values())):
            yield from _flat(section, value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def flatten(tables: dict[str, Any]) -> None:
    """TOML reads a dotted name without quotes as tables within tables. Make it one key again."""
    for section in _SECTIONS:
        if isinstance(tables.get(section), dict):
            items = list(_flat(section, tables[section]))
            tables[section] = dict(items)
            if len(tables[section]) < len(items):
                raise InputError(f"[{section}] has a key twice, with and without quotes")


def _within(key: str, other: str) -> bool:
    return f"{key}.".startswith(f"{other}.")


def _keys(tables: dict[str, Any], section: str) -> list[str]:
    if tables.get(section) == {}:
        del tables[section]
    if not isinstance(found := tables.get(section, {}), dict):
        raise InputError(f"{section} should be a table, not {found!r:.80}")
    return list(found)


def _holds_plain_values(value: Any) -> bool:
    if isinstance(value, dict | list):
        return all(map(_holds_plain_values, value.values() if isinstance(value, dict) else value))
    return isinstance(value, int | float | str)


def _check_sweep(sweep: dict[str, Any]) -> None:
    for key, values in sweep.items():
        if getattr(values, "ndim", 0) == 1:
            sweep[key] = values = checks.plain(values)
        if not isinstance(values, list) or not values:
            raise InputError(f"[sweep] {key} must list its values, such as [0.5, 1.0], not {values!r:.80}")
        if not _holds_plain_values(values):
            raise InputError(
                f"[sweep] the values of {key} must be numbers, text, or lists and tables of them"
            )
        if _within(key, "sweep"):
            raise InputError(f"[sweep] cannot vary {key}")
    if (count := math.prod(map(len, sweep.values()))) > MAX_CASES:
        raise InputError(f"[sweep] has {count} cases, and the limit is {MAX_CASES}; split it into several")
    for key, values in sweep.items():
        if repeated := [value for place, value in enumerate(values) if value in values[:place]]:
            raise InputError(f"[sweep] {key} lists {repeated[0]!r:.80} twice")


def _given(tables: Any, key: str) -> Any:
    for step in key.split("."):
        if isinstance(tables, list) and step.isdecimal() and int(step) < len(tables):
            tables = tables[int(step)]
        else:
            tables = tables.get(step) if isinstance(tables, dict) else None
    return tables


def _median(tables: dict[str, Any], key: str) -> float:
    if key.partition(".")[0] in (*_NEVER_DRAWN, *_SECTIONS):
        other = "; [sweep] can vary it" * ("calibration" not in tables)
        raise InputError(f"[uncertain] {key} must be the same in all realizations{other}")
    if isinstance(given := _given(tables, key), bool) or not isinstance(given, int | float | None):
        item = f"; name one of its items, such as {key}.0" if isinstance(given, list) else ""
        raise InputError(f"[uncertain] {key} is {given!r:.60}, which is not one number{item}")
    return law_of(f"[uncertain] {key}", tables["uncertain"][key]).value(0.0)


def settle(tables: dict[str, Any], changed: Iterable[str], change: Callable[[Any, str, Any], None]) -> None:
    """Check both sections. Give each key that they name its first value or its median, by `change`."""
    flatten(tables)
    if swept := _keys(tables, "sweep"):
        _check_sweep(tables["sweep"])
    for key in swept:
        change(tables, key, copy.deepcopy(tables["sweep"][key][0]))
    flatten(tables)
    if len(drawn := _keys(tables, "uncertain")) > MAX_UNCERTAIN:
        raise InputError(f"[uncertain] has {len(drawn)} keys, and the limit is {MAX_UNCERTAIN}")
    for key, other in [*itertools.permutations(swept, 2), *itertools.product(swept, drawn)]:
        if _within(key, other):
            varied = "drawn" if other in drawn else "swept"
            raise InputError(f"[sweep] varies {key}, so {other} cannot be {varied}")
    for key, other in itertools.product(changed, swept + drawn):
        if _within(key, other):
            section = "sweep" if other in swept else "uncertain"
            raise InputError(f"a change of {key} would have no effect; change {section}.{other} instead")
    for key in drawn:
        change(tables, key, _median(tables, key))


def cases_of(sweep: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """Every combination of values, with the last key changing fastest."""
    return [dict(zip(sweep, values, strict=True)) for values in itertools.product(*sweep.values())]
