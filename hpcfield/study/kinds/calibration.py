"""`[calibration]`: the members are updated until they agree with the data, and then go through the study."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcfield.errors import InputError
from hpcfield.io.result.reader import Result
from hpcfield.study.calibration.folder import WorkFolder
from hpcfield.study.calibration.variables import add_prior_maps
from hpcfield.study.kinds.base import Kind, Planned

if TYPE_CHECKING:
    from hpcfield.study.calibration.problem import Problem
    from hpcfield.study.checkpoint.resume import Remaining
    from hpcfield.study.checkpoint.store import Store
    from hpcfield.study.config.schema import Study
    from hpcfield.study.run.runner import Run, RunReport

_NO_SHARDS = (
    "[calibration] cannot be split into shards, since each update needs all the members; "
    "run it as one job, on as many ranks as you like"
)


class Calibration(Kind):
    """Its result is that of a plain ensemble, with the data and the history of the steps added."""

    DRAW = "hpcfield.plot.calibration:draw_calibration"

    def planned(self, study: Study) -> Iterator[Planned]:
        from hpcfield.parallel.mpi.communicator import Communicator
        from hpcfield.study.calibration.problem import Problem

        problem = Problem(study, Communicator(), None)
        yield Planned("", problem, study.realizations, problem.working_bytes())

    def most_shards(self, study: Study) -> int:
        raise InputError(_NO_SHARDS)

    def run(self, study: Study, run: Run) -> RunReport:
        from hpcfield.parallel.mpi.communicator import Communicator
        from hpcfield.study.calibration.problem import Problem
        from hpcfield.study.checkpoint.resume import opened
        from hpcfield.study.run.runner import RunReport
        from hpcfield.study.run.task import Ensemble

        if run.sharded:
            raise InputError(_NO_SHARDS)
        build: Any = functools.partial(Problem, study)
        problem: Any = run.set_up(Ensemble(study.tables(), build), study.realizations)[1]
        run.require_shared_folder(Communicator())  # every rank reads the members, and writes some
        room = functools.partial(_room, run, problem)
        with run.holding(opened(run.store, run.shard, problem.manifest, room, run.overwrite)) as remaining:
            if run.world.broadcast(remaining and remaining.size):
                report = _compute(run, problem, remaining)
            else:
                failed = run.world.broadcast(remaining and tuple(remaining.failed))
                report = RunReport(study.realizations, study.realizations, 0, failed, True)
            merge = functools.partial(_merge, run.store, False)
            return dataclasses.replace(report, complete=report.complete and run.merged(merge))

    def merge(self, store: Store, partial: bool) -> np.ndarray:
        if store.tasks.exists() and not store.inventory(None).sources:
            lines = [
                f"cannot merge {store.output}, since no member is calibrated yet:",
                *self.progress(store),
            ]
            raise InputError("\n  ".join(lines))
        return _merge(store, partial)

    def progress(self, store: Store) -> list[str]:
        from hpcfield.study.calibration.summary import describe_steps

        return describe_steps(store) or super().progress(store)

    def describe(self, result: Result) -> list[str]:
        from hpcfield.study.calibration.summary import describe

        return super().describe(result) + describe(result)

    def export(
        self, result: Result, formats: Sequence[str], realization: int | None, folder: Path
    ) -> Iterator[Path]:
        from hpcfield.study.calibration.summary import export

        yield from super().export(result, formats, realization, folder)
        if "csv" in formats:
            yield from export(result, folder)


def _room(run: Run, problem: Problem, computed: int, merged: int) -> int:
    """The bytes that the run has yet to write."""
    from hpcfield.study.run import resources

    groups = run.world.size // problem.grid.comm.size
    written = sum(path.stat().st_size for path in run.store.tasks.rglob("*") if path.is_file())
    working = max(problem.working_bytes(groups) - written, 0)
    return working + resources.disk_bytes(problem.schema, computed, merged, groups)


def _compute(run: Run, problem: Problem, remaining: Remaining | None) -> RunReport:
    """Calibrate, and take the members through the study. Only rank 0 knows what is `remaining` of that."""
    from hpcfield.study.calibration.calibrated import CalibratedTask
    from hpcfield.study.calibration.steps import Steps
    from hpcfield.study.checkpoint.resume import NOTHING
    from hpcfield.study.realization.uncertain import build_simulation
    from hpcfield.study.run.runner import RunReport
    from hpcfield.study.run.worker import Job

    count, group = problem.study.realizations, problem.grid.comm
    run.progress.say("\n".join([problem.description, *problem.notes]))
    if (history := Steps(run, problem).finish()) is None:
        return RunReport(count, count - run.world.broadcast(remaining and remaining.size), 0, (), False)
    del problem.forward  # before the whole study is set up
    task = CalibratedTask(build_simulation(problem.study, group, run.world), problem, history)
    left = remaining or NOTHING
    left = left._replace(has_success=left.has_success or bool(history.dropped))  # those prove no fault
    job = Job(lambda: task, group, run.store, run.shard, left)
    return run.work([job], [count], ["the calibrated members go through the study"])


def _merge(store: Store, partial: bool, poll: Callable[[], None] = lambda: None) -> np.ndarray:
    """The work of the steps stays until the result has every member."""
    from hpcfield.study.checkpoint.merge import merge_store

    folder, manifest = WorkFolder(store), store.manifest()
    folder.check_prior()
    add = functools.partial(add_prior_maps, folder.step(0).output)
    numbers = merge_store(store, partial=partial, poll=poll, add=add)
    if manifest and len(numbers) == manifest["study"]["realizations"] and store.tasks.exists():
        folder.remove()
        merge_store(store)  # which finds nothing to join, and clears the folder
    return numbers
