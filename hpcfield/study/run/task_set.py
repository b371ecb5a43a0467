"""A run of several tasks on one queue. Each has its own checkpoints, and ends as a group of the result."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hpcfield import checks
from hpcfield.io.result.schema import Schema
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.checkpoint.merge import merge_lock
from hpcfield.study.checkpoint.resume import NOTHING
from hpcfield.study.checkpoint.store import manifest_of
from hpcfield.study.checkpoint.task_merge import Summarise, merge_each, merge_tasks
from hpcfield.study.checkpoint.task_resume import Wanted, held_tasks, opened_tasks
from hpcfield.study.checkpoint.task_stores import Listed, listed_in, task_store, task_stores
from hpcfield.study.config.models import section
from hpcfield.study.config.schema import MAX_REALIZATIONS
from hpcfield.study.run import resources
from hpcfield.study.run.runner import Run, RunReport
from hpcfield.study.run.task import Ensemble, Task
from hpcfield.study.run.worker import Job


@dataclass(frozen=True)
class Entry:
    """One task of a set.

    Attributes
    ----------
    name : str
        That of its group in the result.
    ensemble : Ensemble
        Its `build` is called on all ranks, to check it and choose the size of its groups. A group that
        takes up the task calls it again, with itself as the world.
    label : str
        What messages call it; by default its name.
    key : str
        Tells it from run to run, and names its files; by default its name.
    size : float, optional
        Its cells as a share of those of the largest task. Its groups then follow its own realizations, and
        it takes that share of the ranks asked for a realization.
    """

    name: str
    ensemble: Ensemble
    label: str = ""
    key: str = ""
    size: float | None = None

    @property
    def listed(self) -> Listed:
        count = self.ensemble.settings["realizations"]
        return Listed(self.name, self.key or self.name, self.label or self.name, count)


class TaskSet:
    """`study` is the tables of the whole run. All ranks call every method but `path`."""

    def __init__(self, run: Run, study: Mapping[str, Any]) -> None:
        self._run, self._study = run, study

    def held(self) -> dict[str, int]:
        """By name, how many realizations were last asked of each task that the output holds."""
        tasks = self._run.world.share(lambda: held_tasks(self._run.store, self._study))
        return {task.name: task.realizations for task in tasks}

    def continues(self, entry: Entry) -> bool:
        """Whether what the output holds under a task's key is that task, with however many realizations."""
        with section(entry.listed.label):
            manifest = self._set_up(entry, entry.listed.realizations)[1].manifest

        def is_unchanged() -> bool:
            with task_stores(self._run.store) as stores:
                return not stores.changes(entry.listed._replace(realizations=MAX_REALIZATIONS), manifest)

        return self._run.world.share(is_unchanged)

    def _set_up(self, entry: Entry, share: int) -> tuple[Communicator, Task]:
        run, asked = self._run, self._run.ranks_per_realization
        if entry.size is None or entry.size == 1:
            return run.set_up(entry.ensemble, entry.listed.realizations if entry.size else share)
        whole = 1 if asked is None else checks.integer("ranks per realization", asked)
        sizes = [n for n in range(2, int(whole * entry.size) + 1) if run.world.size % n == 0]
        smaller = replace(run, ranks_per_realization=max(sizes, default=None))
        return smaller.set_up(entry.ensemble, run.world.size)

    def path(self, name: str) -> Path:
        """Where `Result` finds a task that `compute` has completed."""
        store = self._run.store
        key = next(task.key for task in held_tasks(store, self._study) if task.name == name)
        if (own := task_store(store, key).output).exists():
            return own
        return store.output / next(t.name for t in listed_in(manifest_of(store.output)) if t.key == key)

    def compute(
        self,
        entries: Sequence[Entry],
        *,
        only: bool = False,
        announce: Callable[[list[tuple[str, Sequence[str]]]], list[str]] | None = None,
    ) -> RunReport:
        """Compute what the tasks lack, and unless this is a shard, merge each. It may be called again.

        Other tasks that the output holds stay in it, unless it is to have `only` these. `announce` makes the
        head of the log from each task's description and notes. The report counts all tasks together.
        """
        run, world = self._run, self._run.world
        tasks = [entry.listed for entry in entries]
        share = len(range(run.shard.position, sum(task.realizations for task in tasks), run.shard.total))
        groups, wanted, about = [], [], []
        for entry in entries:
            with section(entry.listed.label):
                group, task = self._set_up(entry, share)
            writers = math.ceil(world.size / group.size / len(entries))
            merged = 0 if run.sharded else entry.listed.realizations
            room = functools.partial(_room, task.schema, merged, writers)
            groups.append(group)
            wanted.append(Wanted(entry.listed, dict(task.manifest), room))
            about.append((task.description, task.notes))
            del task  # before the next is built
        run.require_shared_folder(min(groups, key=lambda group: group.size))
        opening = opened_tasks(run.store, run.shard, self._study, wanted, only=only, overwrite=run.overwrite)
        with run.holding(opening) as held:
            shards = world.broadcast(held and [shard for shard, _ in held])
            left = [rest for _, rest in held] if held else [NOTHING] * len(entries)
            jobs, totals = [], []
            for entry, listed, group, shard, rest in zip(entries, tasks, groups, shards, left, strict=True):
                build = functools.partial(entry.ensemble.build, group, group)
                store = task_store(run.store, listed.key)
                jobs.append(Job(build, group, store, shard, rest, listed.label, entry.ensemble.trial))
                totals.append(len(range(shard.position, listed.realizations, shard.total)))
            report = run.work(jobs, totals, announce(about) if announce else _announcement(tasks, about))
            merging = functools.partial(self._merge_each, [task.key for task in tasks])
            return replace(report, complete=report.complete and (run.sharded or run.merged(merging)))

    def _merge_each(self, keys: list[str], poll: Callable[[], None]) -> None:
        with merge_lock(self._run.store), task_stores(self._run.store) as stores:
            merge_each(stores, keys, poll)

    def finish(self, summarise: Summarise) -> bool:
        """Write the result of complete tasks, unless this is a shard. False if a signal cut that short."""
        run = self._run
        return run.sharded or run.merged(lambda poll: merge_tasks(run.store, summarise, poll=poll))


def _room(schema: Schema, merged: int, writers: int, computed: int) -> int:
    """The task's own result stays until the whole is written."""
    return resources.disk_bytes(schema, computed, merged, writers) + resources.file_bytes(schema, merged)


def _announcement(tasks: list[Listed], about: list[tuple[str, Sequence[str]]]) -> list[str]:
    lines = [f"  {task.label}: {text}" for task, (text, _) in zip(tasks, about, strict=True)]
    notes = dict.fromkeys(note for _, own in about for note in own)
    return [f"{len(tasks)} task{'s' * (len(tasks) > 1)}", *lines, *notes]
