"""`[precision]`: a run that goes on in rounds until one quantity has the standard error asked for."""

from __future__ import annotations

import functools
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hpcfield.analysis import multilevel
from hpcfield.errors import InputError
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import CONVERGED, Schema
from hpcfield.study.config.models import section
from hpcfield.study.config.schema import Study
from hpcfield.study.kinds.base import Planned
from hpcfield.study.kinds.grouped import GroupedKind
from hpcfield.study.results import level_summary, level_table
from hpcfield.study.results.level_samples import group_name, level_of

if TYPE_CHECKING:
    from hpcfield.study.run.runner import Run, RunReport
    from hpcfield.study.run.task_set import Entry

_NO_SHARDS = (
    "[precision] cannot be split into shards, since each round needs all the samples before it; "
    "run it as one job, on as many ranks as you like"
)


class Precision(GroupedKind):
    """Each level is a task."""

    DRAW = "hpcfield.plot.levels:draw_levels"

    def studies(self, study: Study) -> list[Study]:
        from hpcfield.study.config.levels import level_studies

        return level_studies(study)

    def planned(self, study: Study) -> Iterator[Planned]:
        from hpcfield.parallel.mpi.communicator import Communicator
        from hpcfield.study.realization.level import LevelTask

        assert study.precision
        studies = self.studies(study)
        for level, count in enumerate(multilevel.first_counts(len(studies), study.realizations)):
            with section(f"level {level}"):
                task = LevelTask(study.precision, studies, level, count, Communicator(), None)
            if level == len(studies) - 1:
                task.notes.append(f"that is the first round; a level may grow to {study.realizations}")
            yield Planned(f"level {level}", task, count)

    def most_shards(self, study: Study) -> int:
        raise InputError(_NO_SHARDS)

    def run(self, study: Study, run: Run) -> RunReport:
        if run.sharded:
            raise InputError(_NO_SHARDS)
        with run.world.agree_on_errors():
            studies = self.studies(study)
        report = _Rounds(study, studies, run).finish(self)
        if report.complete and run.world.rank == 0 and not run.progress.speaks:
            with Result(run.store.output) as result:
                for line in level_summary.shortcomings(result):
                    print(f"hpcfield: {line}", file=sys.stderr)
        return report

    def summarise(self, study: Mapping[str, Any], groups: Mapping[str, Result]) -> Schema:
        return level_table.summarise(study, groups)

    def describe(self, result: Result) -> list[str]:
        return level_summary.describe(result)

    def export(
        self, result: Result, formats: Sequence[str], realization: int | None, folder: Path
    ) -> Iterator[Path]:
        """The tables, and the finest level as any ensemble."""
        from hpcfield.io.result.export import export_ensemble

        yield from level_summary.export(result, folder)
        if finest := result.groups.get(name := group_name(result.study["precision"]["levels"] - 1)):
            yield from export_ensemble(finest, formats, realization, folder / name)


class _Rounds:
    """Each round's counts follow from the samples of the round before, and from nothing else.

    A run that resumes goes through the same rounds from the start, and finds most samples there. So it ends
    as an unbroken one would. All ranks call every method but `_levels` and `_failed`.
    """

    def __init__(self, study: Study, studies: list[Study], run: Run) -> None:
        from hpcfield.study.run.task_set import TaskSet

        self._study, self._studies, self._run = study, studies, run
        self._tasks, self._request = TaskSet(run, study.tables()), level_table.request_of(study.tables())
        self._names = [group_name(level) for level in range(len(studies))]

    def _entry(self, level: int, count: int) -> Entry:
        from hpcfield.study.realization.level import LevelTask
        from hpcfield.study.run.studies import trial_of
        from hpcfield.study.run.task import Ensemble
        from hpcfield.study.run.task_set import Entry

        assert self._study.precision
        studies = self._studies
        build = functools.partial(LevelTask, self._study.precision, studies, level, count)
        own, finest = studies[level].grid, studies[-1].grid
        size = math.prod(own.cells) / math.prod(finest.cells) if own and finest and own is not finest else 1
        ensemble = Ensemble({"realizations": count}, build, trial=trial_of(self._study))
        return Entry(self._names[level], ensemble, f"level {level}", size=size)

    def _levels(self, counts: list[int]) -> list[multilevel.Level]:
        levels = []
        for name, count in zip(self._names, counts, strict=True):
            with Result(self._tasks.path(name)) as group:
                levels.append(level_of(group, count))
        return levels

    def _failed(self) -> tuple[int, ...]:
        failed = []
        for name in self._names:
            with Result(self._tasks.path(name)) as group:
                failed += group.realizations[group[CONVERGED][:] == 0].tolist()
        return tuple(sorted(failed))

    def _announcement(
        self, asked: list[int], known: list[multilevel.Level], about: list[tuple[str, Sequence[str]]]
    ) -> list[str]:
        head = f"{', '.join(map(str, asked))} samples" + " by level" * (len(asked) > 1)
        if not known:
            return [f"{head}, up to {about[-1][0]}", *(note for _, notes in about for note in notes)]
        error, allowed = multilevel.largest(multilevel.standard_error(known)), self._request.allowed(known)
        return [f"the standard error is {error:.2g}, and {allowed:.2g} is wanted: going on to {head}"]

    def finish(self, kind: Precision) -> RunReport:
        from hpcfield.study.run.runner import RunReport

        tasks, share = self._tasks, self._run.world.share
        counts = multilevel.first_counts(len(self._names), self._request.most)
        held = tasks.held()
        if held and not tasks.continues(self._entry(len(counts) - 1, counts[-1])):
            held = {}
        done, computed = [0] * len(counts), 0
        asked, known = [held.get(name, 0) for name in self._names], list[multilevel.Level]()
        while counts != done:
            if not known or any(count > most for count, most in zip(counts, asked, strict=True)):
                before, asked = asked, list(map(max, counts, asked))
                growing = [n for n in range(len(asked)) if not known or asked[n] > before[n]]
                announce = functools.partial(self._announcement, asked, known)
                report = tasks.compute([self._entry(n, asked[n]) for n in growing], announce=announce)
                computed += report.computed
                if not report.complete:
                    finished = sum(asked) - (report.total - report.finished)
                    return RunReport(sum(asked), finished, computed, report.failed, False)
            done, known = counts, share(functools.partial(self._levels, counts))
            counts = self._run.world.broadcast(multilevel.next_counts(known, self._request))
            if counts == done:
                counts = asked  # an earlier run may have left more
        failed = share(self._failed)
        return RunReport(sum(asked), sum(asked), computed, failed, tasks.finish(kind.summarise))
