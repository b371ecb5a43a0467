"""Handing realizations to groups of ranks as they fall idle."""

import itertools
import time
from collections.abc import Callable, Collection, Iterator

from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.parallel.mpi.root_server import RootServer
from hpcfield.study.run.task import FIRST_FEW

# How much work a group asks for at a time: enough to hide the wait for an answer, and more when many ask.
_LEAST_SECONDS, _SECONDS_PER_GROUP = 0.5, 0.005


class Queue:
    """The realizations still to do. It lives on rank 0.

    A run `on_trial` has had no success yet, and is given up if its first `trial` realizations all fail.
    They are the first by number, not the first to end, since a failure often comes sooner than a success.
    """

    def __init__(
        self,
        pending: list[range],
        groups: int,
        advance: Callable[[int], None],
        on_trial: bool,
        trial: int = FIRST_FEW,
    ) -> None:
        self._pending, self.left = itertools.chain.from_iterable(pending), sum(map(len, pending))
        self._groups, self._advance, self._on_trial = groups, advance, on_trial
        self._undecided = set(itertools.islice(itertools.chain.from_iterable(pending), trial))
        self.given_up = False

    def answer(self, question: tuple[int, list[int], int]) -> list[int]:
        """Note how many a group has finished, and which failed. Give it up to `wanted` more; 0 stops all."""
        finished, failed, wanted = question
        self._advance(finished)
        self._undecided.difference_update(failed)
        self._on_trial &= finished == len(failed)
        self.given_up |= self._on_trial and not self._undecided and self.left > 0
        if wanted == 0 or self.given_up:
            self.left = 0
        share = max(1, self.left // (2 * self._groups))  # ever fewer, to end together
        count = min(wanted, 1 if self._on_trial else share, self.left)
        self.left -= count
        return list(itertools.islice(self._pending, count))


class Queues:
    """A queue for each task. A group stays with a task while it lasts, since another must be set up.

    It then takes the one that has the most left for each of its groups. So the groups spread out.
    """

    def __init__(self, queues: list[Queue]) -> None:
        self.queues, self._workers = queues, [0] * len(queues)

    def answer(self, question: tuple[int | None, int, list[int], int]) -> tuple[int | None, list[int]]:
        """As a Queue answers, but with the number of a task first."""
        task, finished, failed, wanted = question
        if task is not None and (given := self.queues[task].answer((finished, failed, wanted))):
            return task, given
        for queue in self.queues if wanted == 0 else ():
            queue.left = 0
        task = max(range(len(self.queues)), key=lambda n: self.queues[n].left / (self._workers[n] + 1))
        self._workers[task] += 1
        return task, self.queues[task].answer((0, [], 1)) if self.queues[task].left else []


def assignments(
    server: RootServer, group: Communicator, groups: int, failed: Collection[tuple[int, int]]
) -> Iterator[tuple[int, int]]:
    """Yield this group's tasks and realizations, rising within a task, on all its ranks.

    The caller fills `failed`.
    """
    seconds = max(_LEAST_SECONDS, _SECONDS_PER_GROUP * groups)
    question: tuple[int | None, int, list[int], int] = None, 0, [], 1
    while (answer := group.broadcast(server.ask(question) if group.rank == 0 else None))[1]:
        (task, given), started = answer, time.perf_counter()
        yield from ((task, number) for number in given)
        fitting = int(len(given) * seconds / (time.perf_counter() - started + 1e-9))
        wanted = max(1, min(4 * len(given), fitting))
        question = task, len(given), [n for n in given if (task, n) in failed], wanted
