"""Running the steps of a cycle: several in one pass over memory, on several threads, without Python.

A step needs the one before it only in the next plane and the next row. So steps that share a pass go
through the tiles together, each a slab and a row behind the last, while the data are still in the cache.
Threads take ranges of slabs that narrow from step to step, and then fill the seams between them. The
tiles do not depend on the threads, so neither does any sum.
"""

import functools
import itertools
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcfield.flow.linear.algebraic import kernels as graph_kernels
from hpcfield.flow.linear.cycle.opcodes import ALL, BLACK, CHUNK, LEVEL, NONE, SHARES, Action
from hpcfield.flow.linear.cycle.scalar_steps import tend
from hpcfield.flow.linear.geometric import kernels as grid_kernels
from hpcfield.flow.linear.geometric import merging
from hpcfield.flow.linear.geometric.red_black import Tiling
from hpcfield.jit.arrays import aligned_zeros
from hpcfield.jit.calls import call_at, entry_point
from hpcfield.jit.decorators import kernel
from hpcfield.jit.pointers import at, increment, observe
from hpcfield.parallel.threads import parallel_for

THREADED_CELLS = 2**16  # a level that is worth waking threads for
THREAD_SHARE = 2**12  # cells that are worth a thread once it is awake
PIECE_CELLS = 2**15  # a larger share is cut into pieces, which a thread that is ahead can take over
_PIECES = 4  # the most in a share
_SPINS = 2**17  # looks at a counter before a waiting thread offers its core to others

# The kernel for each action, and for those after it up to the next that is listed.
_KERNELS = {
    Action.RELAX: grid_kernels.sweep,
    Action.OUTFLOW: grid_kernels.outflow,
    Action.SCALE: grid_kernels.update,
    Action.SPLIT: grid_kernels.reorder,
    Action.RESTRICT: grid_kernels.transfer,
    Action.LINES: grid_kernels.solve_lines,
    Action.COLLECT: graph_kernels.transfer,
    Action.FORWARD: graph_kernels.sweep,
    Action.WRAP: tend,
}
BY_PARENTS = -2  # the `other` of RESTRICT and PROLONG on a graded level, which have a kernel of their own


class Step(NamedTuple):
    """An action on one colour of a level. `target`, `source`, `other` and `scaled` name vectors."""

    action: int
    level: int
    colour: int = BLACK
    target: int = NONE
    source: int = NONE
    other: int = NONE
    scaled: int = NONE
    lag: int = 0  # the steps just before this one with which it shares a pass over memory
    low: int = 0  # a step on tiles is confined to the planes from `low` to `high`
    high: int = ALL
    left: int = 0  # and to the rows from `left` to `right`
    right: int = ALL


class Task(NamedTuple):
    """Steps `first` to `stop`, on slabs (or shares) `low` to `high` and strips `left` to `right`."""

    first: int
    stop: int
    low: int = 0
    high: int = ALL
    low_taper: int = 0  # how far each step's `low` lies above the last one's
    high_taper: int = 0  # and its `high` below
    left: int = 0
    right: int = ALL
    peers: int = 1  # the tasks of its phase, which may run at once


_STEP = np.dtype([(name, np.int64) for name in (*Step._fields, "kernel")])
_TASK = np.dtype([(name, np.int64) for name in Task._fields])
_ALONE = np.zeros(0, np.int64)


class Schedule(NamedTuple):
    steps: np.ndarray
    tasks: np.ndarray
    threads: int


def _cuts(count: int, parts: int) -> Iterator[tuple[int, int]]:
    return itertools.pairwise(count * part // parts for part in range(parts + 1))


def _shared_pass(first: int, stop: int, tiling: Tiling, parts: int, pieces: int) -> list[list[Task]]:
    """The phases in which some threads take one pass, each in at most so many pieces."""
    slabs, strips = tiling.slabs, tiling.strips
    taper = 2 if tiling.depth == 1 else 1  # slabs a step: a whole aggregate or more
    if stop - first > 1 and (room := slabs // parts // (2 * taper * (stop - first))):
        count = parts * min(pieces, max(1, room // 8))  # seams are read twice, so they must stay few
        ranges = [(2 * low, min(2 * high, slabs)) for low, high in _cuts((slabs + 1) // 2, count)]
        return [
            [Task(first, stop, low, high, taper * (low > 0), taper * (high < slabs)) for low, high in ranges],
            [Task(first, stop, low, low, -taper, -taper) for low, _ in ranges[1:]],
        ]
    parts = min(parts * pieces, max(slabs, strips))
    if slabs >= strips:
        return [[Task(i, i + 1, *cut) for cut in _cuts(slabs, parts)] for i in range(first, stop)]
    return [[Task(i, i + 1, left=a, right=b) for a, b in _cuts(strips, parts)] for i in range(first, stop)]


def _phases(steps: np.ndarray, levels: Sequence[tuple[int, Tiling]], threads: int) -> Iterator[list[Task]]:
    dealt = 0
    for first, stop in itertools.pairwise([*np.flatnonzero(steps["lag"] == 0).tolist(), steps.size]):
        action, (cells, tiling) = steps["action"][first], levels[steps["level"][first]]
        parts = min(threads, cells // THREAD_SHARE, max(tiling.slabs, tiling.strips))
        if parts < 2 or action >= Action.WRAP:
            continue
        if dealt < first:
            yield [Task(dealt, first)]
        if action >= Action.LINES:
            yield [Task(first, stop, *cut) for cut in _cuts(SHARES, parts)]
        else:
            pieces = min(_PIECES, max(1, cells // parts // PIECE_CELLS))
            yield from _shared_pass(first, stop, tiling, parts, pieces)
        dealt = stop
    yield [Task(dealt, steps.size)]


def scratch() -> np.ndarray:
    """What a thread gives its kernels: a chunk of room, one of zeros and one of ones."""
    chunks = aligned_zeros((3, CHUNK), np.float64)
    chunks[2] = 1.0
    return chunks


def table(levels: Sequence[Any]) -> np.ndarray:
    """The records of some levels, as kernels take them."""
    return np.array([tuple(level.record.values()) for level in levels], LEVEL)


@functools.cache
def _address(action: int, by_parents: bool) -> int:
    """Of an action's kernel, which is compiled only if some cycle needs it."""
    function = _KERNELS[max(listed for listed in _KERNELS if listed <= action)]
    function = merging.transfer if by_parents else function
    return entry_point(function, np.zeros(1, LEVEL)[0], np.zeros(1, _STEP)[0], (0,) * 5, scratch())


def schedule(listed: Sequence[Step], levels: Sequence[tuple[int, Tiling]] = (), threads: int = 1) -> Schedule:
    """Deal steps to threads; `levels` gives the cells and tiles of each level."""
    steps = np.array([(*step, _address(step.action, step.other == BY_PARENTS)) for step in listed], _STEP)
    if threads == 1 or levels[steps["level"].min()][0] < THREADED_CELLS:
        return Schedule(steps, np.array([Task(0, steps.size)], _TASK), 1)
    tasks = [task._replace(peers=len(phase)) for phase in _phases(steps, levels, threads) for task in phase]
    return Schedule(steps, np.array(tasks, _TASK), min(threads, max(task.peers for task in tasks)))


def run(plan: Schedule, levels: np.ndarray, chunks: np.ndarray) -> None:
    """Take the steps. `chunks` is the calling thread's scratch."""
    steps, tasks, threads = plan
    if threads == 1:
        _execute(0, 1, 0, steps, tasks, levels, _ALONE, chunks)
    else:
        parallel_for(_take_part, threads, plan, levels, np.zeros(tasks.size + 1, np.int64))


def _take_part(thread: int, _: int, plan: Schedule, levels: np.ndarray, counts: np.ndarray) -> None:
    first, chunks = 0, scratch()
    while (
        first := _execute(thread, plan.threads, first, plan.steps, plan.tasks, levels, counts, chunks)
    ) >= 0:
        time.sleep(0)


@kernel(inline=True, bare=True)
def _run_pass(level: Any, steps: np.ndarray, first: int, count: int, task: Any, chunks: np.ndarray) -> None:
    """Take some steps through the tiles together, each a slab and a row behind the last."""
    start, stop = task.low, min(task.high, level.slabs)
    overhang = (count - 1) * max(0, -task.low_taper)
    for strip in range(task.left, min(task.right, level.strips)):
        for front in range(start - overhang, stop + overhang + count - 1):
            for i in range(count):
                step, slab = steps[first + i], front - i
                if not start + i * task.low_taper <= slab < stop - i * task.high_taper:
                    continue
                edge = ~1 if step.action == Action.RESTRICT else ~0  # whole boxes, a little further behind
                low, left = (
                    max(slab * level.depth & edge, step.low),
                    max(strip * level.width - step.lag & edge, step.left),
                )
                high = (slab + 1) * level.depth & edge if slab + 1 < level.slabs else level.count_0
                right = (
                    (strip + 1) * level.width - step.lag & edge if strip + 1 < level.strips else level.count_1
                )
                high, right = min(high, step.high), min(right, step.right)
                # Sweeps need a run with no gap in memory.
                depth = 1 if step.action <= Action.ADVANCE and right - left < level.count_1 else high - low
                while low < high and left < right:
                    tile = low, low + depth, left, right, slab * level.strips + strip
                    call_at(step.kernel, (level, step, tile, chunks))
                    low += depth


@kernel(bare=True)
def _execute(
    thread: int,
    threads: int,
    first: int,
    steps: np.ndarray,
    tasks: np.ndarray,
    levels: np.ndarray,
    counts: np.ndarray,
    chunks: np.ndarray,
) -> int:
    """In each phase, wait for the last, then run this thread's tasks and any that no other has claimed.

    A late or absent thread therefore delays nobody. `counts` holds the claims on each task, and then the
    number finished; it is empty for a thread that works alone. Returns −1 at the end, or after a long wait
    the `first` task of the phase with which to go on.
    """
    finished = at(counts, tasks.size)
    while first < tasks.size:
        peers, spins = tasks[first].peers, 0
        while counts.size and observe(finished) < first:
            spins += 1
            if spins > _SPINS:
                return first
        for turn in range(peers):
            number = first + (thread * peers // threads + turn) % peers
            if counts.size and increment(at(counts, number)):
                continue
            task = tasks[number]
            index = task.first
            while index < task.stop:
                step, count = steps[index], np.int64(1)
                while index + count < task.stop and steps[index + count].lag:
                    count += 1
                if step.action < Action.LINES:
                    _run_pass(levels[step.level], steps, index, count, task, chunks)
                else:
                    shares = task.low, min(task.high, SHARES), index, index, index
                    call_at(step.kernel, (levels[step.level], step, shares, chunks))
                index += count
            if counts.size:
                increment(finished)
        first += peers
    return -1
