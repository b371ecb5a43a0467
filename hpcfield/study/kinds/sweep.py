"""`[sweep]`: a study for every combination of the values of some keys."""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcfield.errors import InputError
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import Schema
from hpcfield.study.config.files import with_digests
from hpcfield.study.config.load import load_study
from hpcfield.study.config.models import section
from hpcfield.study.config.schema import Study
from hpcfield.study.config.variations import cases_of
from hpcfield.study.kinds.base import Kind, Planned, joined_notes
from hpcfield.study.kinds.grouped import GroupedKind
from hpcfield.study.results import sweep_table
from hpcfield.study.results.varied_keys import case_labels

if TYPE_CHECKING:
    from hpcfield.study.run.runner import Run, RunReport


def _cases(study: Study) -> Iterator[tuple[str, Study]]:
    """Each case's label, and the study that it is."""
    tables = study.tables()
    sweep = tables.pop("sweep")
    for label, values in zip(case_labels(sweep), cases_of(sweep), strict=True):
        with section(label):
            case = load_study(tables, values)
        yield label, case


def _by_value(value: Any) -> Any:
    """1 and 1.0 are one value."""
    if isinstance(value, Mapping):
        return {key: _by_value(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_by_value(item) for item in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _keys(sweep: dict[str, list[Any]]) -> list[str]:
    """A case is known by its values, so that it may move in the list; and a file by its contents."""
    texts = [json.dumps(case, sort_keys=True) for case in cases_of(_by_value(with_digests(sweep)))]
    if len(set(texts)) < len(texts):
        raise InputError("[sweep] lists two files that have the same contents")
    return [hashlib.sha256(text.encode()).hexdigest()[:16] for text in texts]


def _announcement(about: list[tuple[str, Sequence[str]]], sweep: Mapping[str, Any]) -> list[str]:
    descriptions = list(dict.fromkeys(description for description, _ in about))
    more = f", and {len(descriptions) - 1} other kind(s)" * (len(descriptions) > 1)
    notes = joined_notes([(label, own) for label, (_, own) in zip(case_labels(sweep), about, strict=True)])
    return [f"{len(about)} case{'s' * (len(about) > 1)} of {descriptions[0]}{more}", *notes]


class Sweep(GroupedKind):
    """Each case is a task, with the seed of the study."""

    DRAW = "hpcfield.plot.sweep:draw_sweep"

    def studies(self, study: Study) -> list[Study]:
        return [case for _, case in _cases(study)]

    def planned(self, study: Study) -> Iterator[Planned]:
        assert study.sweep
        _keys(study.sweep)
        for label, case in _cases(study):
            with section(label):
                (planned,) = Kind().planned(case)
            yield planned._replace(label=label)

    def most_shards(self, study: Study) -> int:
        return sum(case.realizations for case in self.studies(study))

    def run(self, study: Study, run: Run) -> RunReport:
        from hpcfield.study.run.studies import ensemble_of
        from hpcfield.study.run.task_set import Entry, TaskSet

        sweep = study.sweep or {}
        with run.world.agree_on_errors():
            cases = list(_cases(study))
        entries = [
            Entry(f"case_{number}", ensemble_of(case), label, key)
            for number, ((label, case), key) in enumerate(
                zip(cases, run.world.share(lambda: _keys(sweep)), strict=True)
            )
        ]
        tasks = TaskSet(run, study.tables())
        report = tasks.compute(entries, only=True, announce=lambda about: _announcement(about, sweep))
        return dataclasses.replace(report, complete=report.complete and tasks.finish(self.summarise))

    def summarise(self, study: Mapping[str, Any], groups: Mapping[str, Result]) -> Schema:
        return sweep_table.summarise(study, groups)

    def describe(self, result: Result) -> list[str]:
        return sweep_table.describe(result)

    def export(
        self, result: Result, formats: Sequence[str], realization: int | None, folder: Path
    ) -> Iterator[Path]:
        yield from sweep_table.export(result, folder)
        yield from super().export(result, formats, realization, folder)
