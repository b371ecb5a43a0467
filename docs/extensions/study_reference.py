"""Makes the tables of the study's keys and the result's variables from the code.

A page marks a table with `<!-- table: NAME -->` and `<!-- end -->`. Sphinx fills it in at each build. So that
the pages read well unbuilt too, `python docs/extensions/study_reference.py` writes the tables into them.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import hpcfield
from hpcfield.fields.registry import GENERATORS
from hpcfield.study.config import models
from hpcfield.study.config.sections.field import FIELD_KEYS
from hpcfield.study.config.sections.flow import CellsSection
from hpcfield.study.config.validation import sections
from hpcfield.study.realization.simulation import all_outputs

PAGES = [Path(__file__).parents[1] / "reference" / name for name in ("study.md", "results.md")]
_MARKED = re.compile(r"(<!-- table: ([\w. ]+) -->\n).*?(<!-- end -->)", re.DOTALL)

Rows = Iterator[Sequence[str]]


def _code(words: Iterable[str]) -> str:
    return ", ".join(f"`{word}`" for word in words)


def _keys(path: str) -> Rows:
    yield "key", "default", "meaning"
    kind = CellsSection if path == "cells" else sections()[path]
    shared = CellsSection.model_fields if CellsSection in kind.__mro__[1:] else ()
    for name, field in ((name, field) for name, field in kind.model_fields.items() if name not in shared):
        if path or not (name in sections() or name == "field"):
            default = field.default
            shown = "required" if field.is_required() else "" if default in (None, []) else None
            yield f"`{name}`", f"`{json.dumps(default)}`" if shown is None else shown, str(field.description)


def _field() -> Rows:
    yield "key", "meaning"
    yield from ((f"`{name}`", meaning) for name, meaning in FIELD_KEYS.items())


def _classes(key: str, kinds: dict[str, Any], given: str) -> Rows:
    yield f"`{key}`", "class", "keys"
    for name, kind in kinds.items():
        yield f"`{name}`", f"`hf.{kind.__name__}`", _code(models.keys_of(kind, given))


def _outputs(section: str) -> Rows:
    yield "variable", "further dimensions", "unit", "meaning", "needs"
    for stage, output in all_outputs():
        if stage == section and (not output.axis or output.needs) and not output.only_mapped:
            needs = [f'`"{output.request}"` in `save`' if output.request else "", output.needs]
            dimensions, units = output.dimensions.replace(" ", ", "), output.units.removeprefix("1")
            yield f"`{output.name}`", dimensions, units, output.description, "; ".join(filter(None, needs))


def table(name: str) -> str:
    """The Markdown of the table that a marker names."""
    if name.startswith("outputs "):
        head, *rows = _outputs(name.split()[1])
    elif name == "models":
        head, *rows = _classes(
            "model", {key: getattr(hpcfield, kind) for key, kind in models.MODELS.items()}, "dim"
        )
    elif name == "methods":
        head, *rows = _classes("method", dict(GENERATORS), "model")
    else:
        head, *rows = _field() if name == "field" else _keys("" if name == "top" else name)
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, ["---"] * len(head), *rows))


def filled(page: str) -> str:
    """A page with its marked tables made anew."""
    return _MARKED.sub(lambda found: f"{found[1]}\n{table(found[2])}\n{found[3]}", page)


def setup(app: Any) -> dict[str, bool]:
    def fill(_app: Any, _name: str, source: list[str]) -> None:
        source[0] = filled(source[0])

    app.connect("source-read", fill)
    return {"parallel_read_safe": True}


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(filled(page.read_text(encoding="utf-8")), encoding="utf-8")
