"""One group of ranks at work: it takes realizations from the queue, computes them and saves them."""

import contextlib
import sys
import threading
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hpcfield.errors import InputError, Interrupted
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.parallel.mpi.root_server import RootServer
from hpcfield.study.checkpoint.batch import Batch
from hpcfield.study.checkpoint.inventory import Shard
from hpcfield.study.checkpoint.resume import Remaining
from hpcfield.study.checkpoint.store import Store
from hpcfield.study.config.models import section
from hpcfield.study.run.progress import Progress
from hpcfield.study.run.queue import Queue, Queues, assignments
from hpcfield.study.run.task import FIRST_FEW, Task


class Job(NamedTuple):
    """One task's share of a run. Only rank 0 knows what is `remaining`. A lone task has no label."""

    build: Callable[[], Task]
    group: Communicator
    store: Store
    shard: Shard
    remaining: Remaining
    label: str = ""
    trial: int = FIRST_FEW

    def naming(self, realization: int) -> str:
        return f"realization {realization}" + f" of {self.label}" * bool(self.label)


class Worker:
    """The jobs have one group. `longest` is the most seconds that a realization waits to be saved."""

    def __init__(self, jobs: Sequence[Job], longest: float) -> None:
        self._jobs, self._group, self._longest = jobs, jobs[0].group, longest
        self._current: tuple[int, Task, Batch] | None = None
        self._computed, self._refused, self._reasons = 0, Counter[int](), dict[tuple[int, int], str]()
        self._error: Exception | None = None

    def work(
        self, world: Communicator, stop: threading.Event, progress: Progress, note: Callable[[str], None]
    ) -> tuple[int, list[int]]:
        """Go on until the queue is empty or a signal comes; return how many all did, and which failed.

        On rank 0, `note` is told of an error that ends the run.
        """
        group, groups = self._group, world.size // self._group.size
        each = [
            Queue(job.remaining.pending, groups, progress.advance, not job.remaining.has_success, job.trial)
            for job in self._jobs
        ]
        queues = Queues(each)
        askers = world if groups > 1 else Communicator()  # a lone group needs no thread to answer it
        server, group.stop_request = RootServer(askers, queues.answer), stop
        try:
            with contextlib.suppress(Interrupted):
                for job, realization in assignments(server, group, groups, self._reasons):
                    group.check_interrupt()
                    self._compute(job, realization)
                    if self._error:
                        break
            if group.rank == 0:
                server.ask((None, 0, [], 0))
            self._save_current()
            server.close()
        except BaseException:
            if self._current:
                self._current[2].discard()
            raise
        finally:
            group.stop_request = None
            server.stop()
            progress.close()
        return self._conclude(world, queues, note)

    def _save_current(self) -> None:
        """Save the current task's work, and free its memory."""
        if self._current:
            self._current[2].save()
        self._current = None

    def _compute(self, index: int, realization: int) -> None:
        job = self._jobs[index]
        if self._current and self._current[0] != index:
            self._save_current()
        try:
            with section(job.label) if job.label else contextlib.nullcontext():
                if not self._current:
                    task = job.build()
                    batch = Batch(job.store, job.shard, task.schema, self._group, self._longest)
                    self._current = index, task, batch
                _, task, batch = self._current
                record = task.run(realization)
        except Exception as error:
            # The rest of a group meets bad input too. After another fault it may be waiting for this rank.
            if isinstance(error, Interrupted) or not (isinstance(error, InputError) or self._group.size == 1):
                raise
            self._error = error
            return
        batch.use(task.schema)
        batch.add(realization, record)
        self._computed += 1
        if record.failure:
            self._reasons[index, realization] = record.failure
            self._refused[index] += record.refused
            if self._group.rank == 0:
                print(f"hpcfield: {job.naming(realization)} failed: {record.failure}", file=sys.stderr)
        batch.save_if_due()

    def _always_fails(self, index: int, queues: Queues, refused: int) -> bool:
        shard, left = self._jobs[index].shard, self._jobs[index].remaining
        whole = shard.total == 1 and not (left.has_success or left.failed)
        return queues.queues[index].given_up or (whole and refused == left.size > 0)

    def _conclude(
        self, world: Communicator, queues: Queues, note: Callable[[str], None]
    ) -> tuple[int, list[int]]:
        """Add up what the groups did, or raise on every rank what has stopped one of them."""
        own = self._computed, self._reasons, self._refused, self._sendable_error(world.rank)
        by_group = world.allgather(own)[:: self._group.size]
        counts, each_reasons, each_refused, errors = zip(*by_group, strict=True)
        reasons = {which: why for some in each_reasons for which, why in some.items()}
        error = next(filter(None, errors), None)
        refused = sum(each_refused, Counter[int]())
        failing = [n for n in range(len(self._jobs)) if self._always_fails(n, queues, refused[n])]
        if (failing := world.broadcast(failing)) and not error:
            failed = [which for which in reasons if which[0] == failing[0]]
            first, count = min(failed), min(len(failed), self._jobs[failing[0]].trial)
            cause = f"{self._jobs[first[0]].naming(first[1])}: {reasons[first]}"
            verdict = f"the first {count} realizations all failed, so the study itself seems at fault"
            error = InputError(f"{cause}\n  {verdict}" if count > 1 else cause)
        if error and world.rank == 0:
            note(str(error))
        if error:
            raise self._error or error
        return sum(counts), [number for _, number in reasons]

    def _sendable_error(self, rank: int) -> Exception | None:
        """What ended this group's work early, in a form that can be sent."""
        if self._error is None:
            return None
        if isinstance(self._error, InputError):
            return InputError(str(self._error))
        return RuntimeError(f"on rank {rank}:\n{''.join(traceback.format_exception(self._error)).rstrip()}")
