"""Joining the tasks of a run into one result file, and saying what they still lack."""

import contextlib
import functools
import json
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import hpcfield
from hpcfield.io.result.groups import write_groups
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import MEMBER, TASKS, Schema
from hpcfield.io.result.writer import ResultWriter
from hpcfield.parallel.file_system import remove
from hpcfield.study.checkpoint.advice import about_failures, how_to_resume, ranges
from hpcfield.study.checkpoint.assemble import Poll
from hpcfield.study.checkpoint.inventory import Inventory
from hpcfield.study.checkpoint.merge import merge_lock, merge_store, publish_merged, refuse_incomplete, stamp
from hpcfield.study.checkpoint.resume import start_lock
from hpcfield.study.checkpoint.store import Store, manifest_of
from hpcfield.study.checkpoint.task_stores import Listed, TaskStores, is_same, listed_in, task_stores

Summarise = Callable[[Mapping[str, Any], Mapping[str, Result]], Schema]
_MOST_LINES = 12


def is_merged(store: Store, manifest: Mapping[str, Any]) -> bool:
    """Whether the result holds all that there is, under this manifest."""
    if store.tasks.exists() or not store.output.exists():
        return False
    held = manifest_of(store.output)
    return all(is_same(held.get(key), manifest[key]) for key in ("study", TASKS))


def _inventories(stores: TaskStores, manifest: Mapping[str, Any]) -> dict[Listed, Inventory]:
    return {task: stores.latest_inventory(task.key) for task in listed_in(manifest)}


def _shortfall(store: Store, shards: int, inventories: Mapping[Listed, Inventory]) -> list[str]:
    lines, missing, before = [], list[range](), 0
    for task, inventory in inventories.items():
        if own := inventory.missing(task.realizations):
            count = sum(map(len, own))
            lines.append(f"{task.label}: {count} of {task.realizations} realizations are missing")
        missing += [range(before + run.start, before + run.stop) for run in own]
        before += task.realizations
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = [f"and {len(lines) - _MOST_LINES + 1} more are unfinished"]
    lines += [f"damaged, and passed over: {path}" for held in inventories.values() for path in held.damaged]
    return lines + how_to_resume(store, missing, shards) if missing else []


def describe_tasks(store: Store) -> list[str]:
    """Lines on whatever is missing, or is not merged into the result."""
    manifest = store.manifest()
    assert manifest
    with task_stores(store) as stores:
        inventories = _inventories(stores, manifest)
    missing = _shortfall(store, manifest["shards"], inventories)
    if not missing and is_merged(store, manifest):
        return []
    done = sum(len(inventory.realizations) for inventory in inventories.values())
    lines = missing or ["they wait for hpcfield merge"]
    for task, inventory in [item for item in inventories.items() if item[1].failed][:_MOST_LINES]:
        lines.append(f"failed or not converged in {task.label}: {ranges(inventory.failed)}")
        why = about_failures(manifest["study"], inventory.reasons, len(inventory.failed))
        lines += [f"  {line}" for line in why]
    total = sum(task.realizations for task in inventories)
    head = f"{store.output}: {done} of {total} realizations are finished"
    return [head, *(f"  {line}" for line in lines)]


def merge_each(stores: TaskStores, keys: list[str], poll: Poll) -> None:
    """Join each task's parts into a result of its own."""
    for store in map(stores.store, keys):
        if store.folder.exists() and any(store.folder.iterdir()):
            merge_store(store, partial=True, poll=poll)


def merge_tasks(
    store: Store, summarise: Summarise, *, partial: bool = False, poll: Poll = lambda: None
) -> np.ndarray:
    """Write the result; return the numbers of the realizations that all its groups hold."""
    with merge_lock(store) if store.folder.exists() else contextlib.nullcontext():
        replaced, manifest, temporary = stamp(store.output), store.manifest(), None
        assert manifest
        with task_stores(store) as stores:
            inventories = _inventories(stores, manifest)
            begun = [task for task, inventory in inventories.items() if inventory.sources]
            missing = _shortfall(store, manifest["shards"], inventories)
            refuse_incomplete(store, missing, bool(begun), partial)
            if not is_merged(store, manifest):
                merge_each(stores, [task.key for task in begun], poll)
                temporary = _assemble(store, manifest, _results(stores, begun), summarise, poll)
        if temporary:
            publish_merged(store, temporary, replaced)
        if not missing and store.folder.exists():
            _clear(store, manifest)
    return functools.reduce(np.intersect1d, (inventories[task].realizations for task in begun))


def _results(stores: TaskStores, tasks: list[Listed]) -> Iterator[tuple[str, Result]]:
    """Only one file is open at a time."""
    for task in tasks:
        group = stores.group(task.key)
        with contextlib.nullcontext(group) if group else Result(stores.store(task.key).output) as result:
            yield task.name, result


def _assemble(
    store: Store, manifest: Mapping[str, Any], results: Iterator[Any], summarise: Summarise, poll: Poll
) -> Path:
    study, temporary = manifest["study"], store.temporary("merge")
    attributes = {
        "Conventions": "CF-1.11",
        "title": study.get("title", "Monte Carlo ensembles"),
        "source": f"hpcfield {hpcfield.__version__}",
        "history": "hpcfield run; the attribute study holds every setting",
        "study": tomli_w.dumps(study),
        "inputs": "{}",
        TASKS: json.dumps(manifest[TASKS]),
    }
    try:
        write_groups(temporary, attributes, results, poll)
        with Result(temporary) as joined:
            schema = summarise(study, joined.groups)
            used = "\n".join(each.attributes["versions"] for each in joined.groups.values())
        versions = "\n".join(dict.fromkeys(used.split("\n")))
        members = next((np.size(v.values) for v in schema.variables if v.name == MEMBER), None)  # type: ignore[arg-type]
        ResultWriter(temporary, schema, members, append=True).close({"versions": versions})
    except BaseException:
        remove(temporary)
        raise
    return temporary


def _clear(store: Store, manifest: dict[str, Any]) -> None:
    """Delete the tasks' own copies, unless another run has begun to use them."""
    with start_lock(store):
        if not store.running() and is_same(store.manifest(), manifest):
            shutil.rmtree(store.tasks, ignore_errors=True)
            store.clear(manifest)
