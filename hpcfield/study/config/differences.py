"""Whether two runs compute the same thing."""

from collections.abc import Iterator, Mapping
from typing import Any

# These change neither a realization nor the shape of the file.
_FREE_KEYS = ("realizations", "title")
# A higher limit changes only the realizations that failed.
_LIMITS = ("flow.max_iterations", "modflow.max_iterations")
_RULES = {"reading rules": "2"}  # raise it when a correction makes a reader give other numbers
_ABSENT = "left out"
_NO_EXTENDING = "[calibration] cannot be extended or retried, since each member depends on all the others"


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    nested = isinstance(value, list) and any(isinstance(item, Mapping | str) for item in value)
    if isinstance(value, Mapping) or (nested and not key.startswith("output.")):
        if key:
            yield key, "given"
        for name, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _leaves(item, f"{key}.{name}" if key else str(name))
    else:
        yield key, value


def _value(leaves: Mapping[str, Any], key: str) -> Any:
    """A key that a study lacks, as one from an earlier release may, has its default."""
    if key in leaves:
        return leaves[key]
    from hpcfield.study.config.models import table_defaults
    from hpcfield.study.config.validation import sections

    table, _, name = key.rpartition(".")
    if table and table not in leaves:
        return _ABSENT
    if key.startswith("field."):
        return table_defaults(leaves.get(f"{table}.model"), leaves.get(f"{table}.method")).get(name, _ABSENT)
    kind = sections().get(".".join(step for step in table.split(".") if not step.isdecimal()))
    field = kind.model_fields.get(name) if kind else None
    return _ABSENT if field is None or field.is_required() or field.default is None else field.default


def _flow_table(manifest: Mapping[str, Any]) -> Any:
    return manifest["study"].get("flow") or manifest["study"].get("modflow")


def _iteration_limit(manifest: Mapping[str, Any]) -> int:
    from hpcfield.flow.solver import MAX_ITERATIONS

    return _flow_table(manifest).get("max_iterations", MAX_ITERATIONS)


def retries(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether the realizations that failed under the old manifest deserve another try under the new."""
    was, now = _flow_table(old), _flow_table(new)
    return bool(was and now and was != now and _iteration_limit(new) > _iteration_limit(old))


def with_rules(digests: Mapping[str, str]) -> dict[str, str]:
    """A manifest's `inputs`: the digests, and if any is of a data file, the rules by which that is read."""
    data = any({"file", "simulation"} & set(key.split(".")) for key in digests)
    return {**digests, **(_RULES if data else {})}


def reads_alike(old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Whether the same data files are sure to have given the same numbers under both manifests."""
    return all(old["inputs"].get(key) == new["inputs"].get(key) for key in _RULES)


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """One line for each way in which the new manifest, with its `study` and `inputs`, is another study."""
    before, after = dict(_leaves(old["study"])), dict(_leaves(new["study"]))
    lines: list[str] = []
    whole_tables: tuple[str, ...] = ()
    for key in {**before, **after}:
        if key in ("realizations", *_LIMITS) and "calibration" in before.keys() & after.keys():
            if (was := _value(before, key)) != (now := _value(after, key)):
                lines.append(f"{key}: was {was}, is now {now}; {_NO_EXTENDING}")
            continue
        if key in _FREE_KEYS or key.startswith(whole_tables):
            continue
        was, now = _value(before, key), _value(after, key)
        if key in old["inputs"] and key in new["inputs"]:
            if old["inputs"][key] != new["inputs"][key]:
                what = f"the model {now}" if key == "modflow.simulation" else now
                lines.append(f"{key}: the contents of {what} have changed")
        elif was != now and repr(was) != repr(now):  # a map may hold NaN
            if key not in _LIMITS or _iteration_limit(new) < _iteration_limit(old):
                lines.append(f"{key}: was {was!s:.200}, is now {now!s:.200}")
            whole_tables += (f"{key}.",)
    return lines
