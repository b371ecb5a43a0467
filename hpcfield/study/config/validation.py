"""From tables to a Study, with an explanation of each key that is wrong."""

import typing
from collections.abc import Mapping
from typing import Any

import pydantic

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.study.config.schema import Study
from hpcfield.study.config.sections.base import Section


def sections(section: type[Section] = Study, path: str = "") -> dict[str, type[Section]]:
    """Every section by its dotted name, which is empty for the top."""
    found = {path: section}
    for name, field in section.model_fields.items():
        kinds = [field.annotation]
        for kind in kinds:
            kinds += typing.get_args(kind)
            if isinstance(kind, type) and issubclass(kind, Section):
                found |= sections(kind, f"{path}.{name}".lstrip("."))
    return found


def _explain(error: Mapping[str, Any]) -> str:
    dotted, name = ".".join(map(str, error["loc"])), error["loc"][-1]
    if error["type"] == "missing":
        return f"{dotted} is missing"
    if error["type"] == "value_error":
        return f"{dotted} {error['ctx']['error']}, but is {error['input']!r:.80}"
    if error["type"] != "extra_forbidden":
        wanted = "should be a table" if error["type"] == "model_type" else error["msg"].removeprefix("Input ")
        return f"{dotted} {wanted}, not {error['input']!r:.80}"
    known = {path: list(kind.model_fields) for path, kind in sections().items()}
    if homes := [f"[{path}]" if path else "the top" for path, keys in known.items() if name in keys]:
        return f"unknown key {dotted}; {name} belongs under {' or '.join(homes)}"
    path = ".".join(step for step in error["loc"][:-1] if isinstance(step, str))
    return f"unknown key {dotted}; {checks.suggestion(name, known[path])}"


def validated(tables: Mapping[str, Any], origin: str) -> Study:
    if tables.get("modflow") is None:
        problems = [f"{name} is missing" for name in ("grid", "field") if tables.get(name) is None]
    else:
        beside = [name for name in ("grid", "flow") if tables.get(name) is not None]
        problems = [f"[modflow] gives the grid and the flow, so leave out [{name}]" for name in beside]
    try:
        study = Study.model_validate(tables)
    except pydantic.ValidationError as error:
        found = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        problems = [*map(_explain, found[:10]), *problems]
    if problems:
        raise InputError(f"{origin}: " + "\n  ".join(problems))
    return study
