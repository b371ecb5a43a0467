"""Telling the user what a run still lacks, and what to do about it."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hpcfield.study.checkpoint.inventory import Inventory
from hpcfield.study.checkpoint.store import Store

_MOST_SPANS, _MOST_REASONS = 12, 3


def _spans(runs: Sequence[range], most: int | None = _MOST_SPANS) -> str:
    text = ",".join(f"{run[0]}" if len(run) == 1 else f"{run[0]}-{run[-1]}" for run in runs[:most])
    return text + (",…" if most is not None and len(runs) > most else "")


def ranges(numbers: Any, most: int | None = _MOST_SPANS) -> str:
    """Sorted numbers as "0-3,7", the form that sbatch --array takes."""
    numbers = np.asarray(numbers)
    ends = np.flatnonzero(np.diff(numbers, append=-1) != 1)
    return _spans(list(map(range, numbers[np.append(0, ends[:-1] + 1)], numbers[ends] + 1)), most)


def _idle_shards(missing: list[range], shards: int, running: list[int]) -> list[range]:
    """The shards that lack a realization and are not running, in runs."""
    changes = Counter[int]()  # in how many runs of missing realizations cover a shard
    for run in missing:
        start, stop = run.start % shards, run.start % shards + min(len(run), shards)
        changes.update((start, 0))
        changes.subtract((min(stop, shards), max(stop - shards, 0)))  # a run may wrap round
    runs, cover, busy = list[range](), 0, set(running)
    for start, stop in itertools.pairwise(sorted({*changes, *busy, *(shard + 1 for shard in busy)})):
        cover += changes[start]
        if cover and start not in busy:
            runs.append(range(runs.pop().start if runs and runs[-1].stop == start else start, stop))
    return runs


def shortfall(store: Store, manifest: Mapping[str, Any], inventory: Inventory) -> list[str]:
    """Lines that say what a run still lacks and how to get it; none if it is complete."""
    count, shards = manifest["study"]["realizations"], manifest["shards"]
    if not (missing := inventory.missing(count)):
        return []
    lines = [f"{sum(map(len, missing))} of {count} realizations are missing: {_spans(missing)}"]
    lines += [f"damaged, and passed over: {path}" for path in inventory.damaged]
    return lines + how_to_resume(store, missing, shards)


def how_to_resume(store: Store, missing: list[range], shards: int) -> list[str]:
    lines = []
    running = [shard.position for shard in store.running() if shard.total == shards]
    idle = _idle_shards(missing, shards, running)
    if running:
        lines.append(f"shards {ranges(running)} of {shards} are running" if shards > 1 else "the run is live")
    if idle and (reason := store.stop_reason(shards)):
        lines.append(f"the last run was stopped by this, which must be mended first: {reason}")
    if idle and shards > 1:
        lines.append(f"resubmit --array={_spans(idle, None)}, each task with --shard I/{shards} as before")
    elif idle and not reason:
        lines.append("run the same command again to resume")
    return lines


def about_failures(study: Mapping[str, Any], reasons: Mapping[int, str], count: int) -> list[str]:
    """Why `count` realizations failed, as far as it is recorded, and whether anything can be done."""
    lines = [f"realization {number}: {reasons[number]}" for number in sorted(reasons)[:_MOST_REASONS]]
    lines.append("the same command does not try them again")
    table = "modflow" if "modflow" in study else "flow"
    if table in study and (len(reasons) < count or any("max_iterations" in why for why in reasons.values())):
        remedy = f"a higher {table}.max_iterations retries them alone, and helps those that reached the limit"
        lines[-1] += f"; {remedy}"
    return lines
