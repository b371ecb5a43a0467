"""Running an ensemble of any kind: groups of ranks take realizations and save them as they go."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from hpcfield import checks
from hpcfield.errors import InputError, Interrupted
from hpcfield.parallel.mpi import launch
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.parallel.threads import thread_count
from hpcfield.study.checkpoint.inventory import Shard
from hpcfield.study.checkpoint.merge import merge_store
from hpcfield.study.checkpoint.resume import NOTHING, opened, refuse_as_output
from hpcfield.study.checkpoint.store import Store
from hpcfield.study.run import resources
from hpcfield.study.run.agreement import require_same_job, require_shared_folder
from hpcfield.study.run.progress import Progress, gathered_warnings
from hpcfield.study.run.signals import stop_on_signals
from hpcfield.study.run.task import Ensemble, Task
from hpcfield.study.run.worker import Job, Worker

T = TypeVar("T")


@dataclass(frozen=True)
class RunReport:
    """How a run, or one shard of it, ended.

    Attributes
    ----------
    total : int
        The number of realizations in the ensemble, or in the shard. A sweep counts those of all its cases.
    finished : int
        How many of them are saved, the failed ones included.
    computed : int
        How many of those this call computed.
    failed : tuple of int
        The numbers of the finished realizations that failed. They count in no statistic. In a sweep, a
        number comes once for each case in which it failed.
    complete : bool
        False if a signal stopped the run and did not end the program. The same call then resumes it.
    """

    total: int
    finished: int
    computed: int
    failed: tuple[int, ...]
    complete: bool


@dataclass
class Run:
    """One call's ranks, output and options, as a kind of run gets them. All ranks call every method.

    A call that is `sharded` leaves the merge to another, even if its shard is the only one.
    """

    stack: contextlib.ExitStack
    world: Communicator
    store: Store
    shard: Shard
    sharded: bool
    ranks_per_realization: int | None
    overwrite: bool
    checkpoint_seconds: float
    stop: threading.Event
    progress: Progress
    _groups: dict[int, Communicator] = field(default_factory=dict)
    _probed: int = 0

    def ensemble(self, ensemble: Ensemble) -> RunReport:
        """Compute what the output lacks of one ensemble, and merge it."""
        store, shard = self.store, self.shard
        total = len(range(shard.position, ensemble.settings["realizations"], shard.total))
        group, task = self.set_up(ensemble, total)
        self.require_shared_folder(group)
        room = functools.partial(resources.disk_bytes, task.schema, groups=self.world.size // group.size)
        with self.holding(opened(store, shard, task.manifest, room, self.overwrite)) as remaining:
            job = Job(lambda: task, group, store, shard, remaining or NOTHING, trial=ensemble.trial)
            report = self.work([job], [total], [task.description, *task.notes])
            if report.complete and not self.sharded:
                return replace(report, complete=self.merged(lambda poll: merge_store(store, poll=poll)))
            return report

    def set_up(self, ensemble: Ensemble, realizations: int) -> tuple[Communicator, Task]:
        """This rank's group, of the smallest size that fits the memory and keeps all busy, and its task."""
        *smaller, largest = _group_sizes(self.world.size, self.ranks_per_realization, realizations)
        for size in smaller:
            with contextlib.suppress(resources.TooLarge):
                return self._group(size), ensemble.build(self._group(size), self.world)
        return self._group(largest), ensemble.build(self._group(largest), self.world)

    def _group(self, size: int) -> Communicator:
        if size not in self._groups:
            self._groups[size] = self.stack.enter_context(self.world.split(self.world.rank // size))
        return self._groups[size]

    def require_shared_folder(self, group: Communicator) -> None:
        if group.size != self._probed:
            require_shared_folder(self.stack, self.world, group, self.store)
            self._probed = group.size

    @contextlib.contextmanager
    def holding(self, opening: contextlib.AbstractContextManager[T]) -> Iterator[T | None]:
        """Rank 0 enters a block on the store, with the others' help, and alone gets its value."""
        with contextlib.ExitStack() as stack:
            with self.world.agree_on_errors(), self.store.helped_by(self.world):
                value = stack.enter_context(opening) if self.world.rank == 0 else None
            yield value

    def work(self, jobs: Sequence[Job], totals: Sequence[int], announcement: Sequence[str]) -> RunReport:
        """Compute what is left of jobs of so many realizations. Those on the largest groups come first."""
        world, computed = self.world, 0
        note_stop = functools.partial(self.store.note_stop, self.shard)
        left = world.broadcast([job.remaining.size for job in jobs])
        failed = world.broadcast([number for job in jobs for number in job.remaining.failed])
        for size in sorted({job.group.size for job, n in zip(jobs, left, strict=True) if n}, reverse=True):
            chosen = [index for index, job in enumerate(jobs) if job.group.size == size]
            total, pending = sum(totals[n] for n in chosen), sum(left[n] for n in chosen)
            head = f"{announcement[0]}; {_workers(world.size, size)}"
            self.progress.start([head, *announcement[1:]], total - pending, total)
            worker = Worker([jobs[index] for index in chosen], self.checkpoint_seconds)
            with gathered_warnings(world):
                done, failures = worker.work(world, self.stop, self.progress, note_stop)
            computed, failed = computed + done, failed + failures
            if done < pending:
                break
        finished = sum(totals) - sum(left) + computed
        return RunReport(sum(totals), finished, computed, tuple(sorted(failed)), computed == sum(left))

    def merged(self, merge: Callable[[Callable[[], None]], object]) -> bool:
        """Call `merge(poll)` on rank 0, with the others' help; False if a signal cut it short."""

        def poll() -> None:
            if self.stop.is_set():
                raise Interrupted

        world, merged = self.world, False
        with world.agree_on_errors(), self.store.helped_by(world), contextlib.suppress(Interrupted):
            if world.rank == 0:
                merge(poll)
            merged = True
        return not world.any(not merged)


def run(
    load: Callable[[], Ensemble],
    output: str | os.PathLike[str],
    *,
    ranks_per_realization: int | None,
    shard: tuple[int, int] | None,
    overwrite: bool,
    checkpoint_seconds: float,
    quiet: bool,
    comm: Any,
    alone: bool,
    compute: Callable[[Run, Ensemble], RunReport] = Run.ensemble,
) -> RunReport:
    """Compute what `output` lacks of the ensemble that `load` gives. `run_study` describes the options.

    Once the ranks are known to have the same job, `compute` does it.
    """
    if alone and comm is not None:
        raise InputError("give comm or alone, not both")
    world = launch.world() if comm is None and not alone else Communicator.of(comm)
    with contextlib.ExitStack() as stack:
        stop = stack.enter_context(stop_on_signals(pass_on=True))
        progress = stack.enter_context(Progress(speaks=world.rank == 0 and not quiet))
        with world.agree_on_errors():
            ensemble, store, own = load(), Store(output), _checked_shard(shard)
            refuse_as_output(output, ensemble.files if world.rank == 0 and store.output.exists() else ())
            longest = checks.non_negative("checkpoint_seconds", checkpoint_seconds)
        options = {
            "the output": os.path.realpath(output),
            "the shard": None if shard is None else f"{own.position}/{own.total}",
            "ranks per realization": ranks_per_realization,
            "overwrite": bool(overwrite),
            "checkpoint seconds": longest,
        }
        require_same_job(world, ensemble, options)
        given = own, shard is not None, ranks_per_realization, overwrite, longest
        return compute(Run(stack, world, store, *given, stop, progress), ensemble)


def _checked_shard(shard: tuple[int, int] | None) -> Shard:
    if shard is None:
        return Shard()
    try:
        index, count = shard
    except (TypeError, ValueError):
        raise InputError(f"shard must be a pair such as (0, 8), not {shard!r}") from None
    total = checks.integer("the number of shards", count)
    return Shard(checks.integer("the shard's index, which counts from 0,", index, 0, total - 1), total)


def _group_sizes(ranks: int, asked: int | None, realizations: int) -> list[int]:
    """The size asked for, or else all that keep every rank busy, from the smallest."""
    if asked is None:
        return [n for n in range(1, ranks + 1) if ranks % n == 0 and ranks // n <= max(realizations, 1)]
    if ranks % checks.integer("ranks per realization", asked):
        raise InputError(f"{ranks} rank(s) cannot be split into groups of {asked} ranks per realization")
    return [asked]


def _workers(ranks: int, size: int) -> str:
    threads = f" of {thread_count()} threads" if thread_count() > 1 else ""
    return f"{ranks // size} at a time, each on {size} rank{'s' * (size > 1)}{threads}"
