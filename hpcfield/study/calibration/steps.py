"""The steps of a calibration: solve every member through the runner, update, and go round again.

All that a step decides follows from the predictions so far, and those are saved as any realization is. So a
run that resumes goes through the same steps from the start, finds most of the work done, and ends as an
unbroken one would.
"""

from __future__ import annotations

import functools
import sys
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hpcfield.calibration.diagnosis import ROUGHEST, ROUGHEST_FOR_TRANSPORT, contrast
from hpcfield.calibration.step import Step
from hpcfield.errors import InputError, Interrupted
from hpcfield.io.result.reader import Result
from hpcfield.study.calibration.data import RIVER_FLOW
from hpcfield.study.calibration.folder import WorkFolder
from hpcfield.study.calibration.members import Members
from hpcfield.study.calibration.problem import Problem
from hpcfield.study.calibration.summary import roughness_line, typical
from hpcfield.study.checkpoint.inventory import Shard
from hpcfield.study.checkpoint.merge import merge_store
from hpcfield.study.checkpoint.resume import NOTHING, Remaining, opened
from hpcfield.study.checkpoint.store import Store
from hpcfield.study.run.runner import Run
from hpcfield.study.run.studies import trial_of
from hpcfield.study.run.worker import Job


class Solved(NamedTuple):
    """The members of a step that gave predictions, rising, and why some of the others did not."""

    members: np.ndarray
    predictions: np.ndarray
    dry: np.ndarray
    reasons: dict[int, str]


@dataclass
class History:
    """The steps so far. `dry` has each step's flags, and `dropped` the step and the reason by member."""

    members: Members
    steps: list[Step] = field(default_factory=list)
    dry: list[np.ndarray] = field(default_factory=list)
    dropped: dict[int, tuple[int, str]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


class Steps:
    """All ranks of the run call every method. Rank 0 must hold the run's result."""

    def __init__(self, run: Run, problem: Problem) -> None:
        self._run, self._problem, self._folder = run, problem, WorkFolder(run.store)
        self._said: set[str] = set()

    def finish(self) -> History | None:
        """Go on to the calibrated ensemble. None if a signal came first."""
        run, problem = self._run, self._problem
        run.world.share(self._folder.prepare)
        history = History(Members.prior(problem.study, problem.member_store(self._folder.members)))
        try:
            with run.progress.briefly():
                while self._advance(history):
                    pass
        except Interrupted:
            run.progress.say(f"stopped in step {history.members.step} of the calibration; its work is saved")
            return None
        except InputError as error:
            if run.world.rank == 0:
                run.store.note_stop(run.shard, str(error))
                if self._folder.step(0).holds_only_failures():  # so the study may simply be corrected
                    self._folder.remove()
            raise
        return history

    def _advance(self, history: History) -> bool:
        """Solve one step, and update its members. False if they are the calibrated ones."""
        run, smoother, members = self._run, self._problem.smoother, history.members
        alive = history.steps[-1].members if history.steps else np.arange(len(members.scores))
        solved = self._solve(members, alive)
        for number in np.setdiff1d(alive, solved.members).tolist():
            history.dropped[number] = members.step, solved.reasons.get(number, "its solve failed")
        step, update = smoother.plan(history.steps, solved.members, solved.predictions)
        facts = {"members": len(step.members), "misfit": typical(step.misfit), "last": update is None}
        run.world.share(lambda: self._folder.mark_solved(step.number, facts))
        run.progress.say(f"  {facts['members']} members miss the data by {facts['misfit']:.3g} errors")
        if update is not None:
            if members.store is not None:
                step = members.store.update(step, update, run.world, self._check_signal)
            history.members = members.after(step.members, update)
        elif members.store is not None:
            step = members.store.with_roughness(step, run.world)
            if np.isfinite(step.roughness):
                run.progress.say(f"  {roughness_line(step.roughness)}")
        history.steps.append(step)
        history.dry.append(solved.dry)
        if step.number == 0 or update is None:
            self._warn(history, update is None)
        return update is not None

    def _check_signal(self) -> None:
        if self._run.stop.is_set():
            raise Interrupted

    def _solve(self, members: Members, alive: np.ndarray) -> Solved:
        run, task, store = self._run, self._problem.task(members), self._folder.step(members.step)
        with run.holding(opened(store, Shard(), task.manifest, lambda *_: 0, overwrite=False)) as held:
            left = _of_members(held, alive, members.step) if held else NOTHING
            run.world.share(lambda: self._require_intact(members.step, left, store))
            group, trial = self._problem.grid.comm, trial_of(self._problem.study)
            job = Job(lambda: task, group, store, Shard(), left, f"step {members.step}", trial)
            if not run.world.broadcast(left.size):
                run.progress.say(f"step {members.step}: solved before")
            if not run.work([job], [len(alive)], [f"step {members.step}"]).complete:
                raise Interrupted
            solved: Solved = run.world.share(functools.partial(_read, store))
            # The prior's maps wait in its own result for the last merge.
            is_prior = members.step == 0 and len(solved.members) > 0
            if is_prior and not run.merged(lambda poll: merge_store(store, poll=poll)):
                raise Interrupted
            if is_prior:
                run.world.share(self._folder.seal_prior)
        return solved

    def _require_intact(self, number: int, left: Remaining, store: Store) -> None:
        if left.size and number < len(list(self._folder.solved())):
            raise self._folder.damage(store.folder)

    def _warn(self, history: History, last: bool) -> None:
        """What is known after the prior is said at once, since the steps may take hours."""
        study = self._problem.study
        roughest = ROUGHEST_FOR_TRANSPORT if study.transport or study.contaminant else ROUGHEST
        found = self._problem.smoother.warnings(history.steps, roughest) + self._wrong_sign(history.steps[0])
        if (study.transport or study.contaminant) and (text := contrast(history.steps[-1])):
            found.append(text)
        history.warnings = found + self._dry_cells(history) * last
        for text in history.warnings:
            if text not in self._said and self._run.world.rank == 0:
                print(f"hpcfield: warning: {text}", file=sys.stderr)
        self._said.update(history.warnings)

    def _wrong_sign(self, prior: Step) -> list[str]:
        data = self._problem.data
        opposed = (prior.predictions * data.value < 0).all(axis=0) & (np.abs(data.value) > 2 * data.error)
        return [
            f"{data.short_row(datum)} is a river's flow of {data.value[datum]:.6g}, but every member "
            "of the prior gives the other sign. Flow counts into the aquifer: a gaining river's is negative"
            for datum in np.flatnonzero(opposed & (data.quantity == RIVER_FLOW))[:1]
        ]

    def _dry_cells(self, history: History) -> list[str]:
        if not (dry := history.dry[-1]).any():
            return []
        worst, counts = int(np.argmax(dry.sum(axis=0))), dry.sum(axis=0)
        return [
            f"{np.count_nonzero(counts)} of the data lie in a cell that is dry in some calibrated members; "
            f"that of {self._problem.data.short_row(worst)} is dry in {counts[worst]} of {len(dry)}. Where "
            "a dry cell has no head, its bottom was compared with the datum"
        ]


def _of_members(left: Remaining, alive: np.ndarray, step: int) -> Remaining:
    """What is left, without the members that are dropped. Only the prior puts the study on trial."""
    pending = (number for run in left.pending for number in run)
    wanted = set(alive.tolist())
    runs = [range(number, number + 1) for number in pending if number in wanted]
    return Remaining(runs, left.failed, left.has_success or step > 0)


def _read(store: Store) -> Solved:
    inventory, parts = store.inventory(None), []
    for path, source in inventory.sources.items():
        with Result(path) as result:
            rows = source.converged
            parts.append((source.numbers[rows], result["simulated"][:][rows], result["dry"][:][rows] == 1))
    numbers, predictions, dry = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(numbers)
    return Solved(numbers[order].astype(np.int64), predictions[order], dry[order], inventory.reasons)
