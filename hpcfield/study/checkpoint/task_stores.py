"""Where a run of several tasks keeps them: each has a store of its own in OUT.nc.parts/tasks.

The run's manifest lists the tasks. When all are done, each is copied into a group of OUT.nc and the folder
is removed. A task that is to be extended is first copied out again, so it is resumed like any ensemble. All
the stores share the locks of the run.
"""

import contextlib
import itertools
import json
import shutil
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from hpcfield.errors import InputError
from hpcfield.io.result.groups import write_alone
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import TASKS
from hpcfield.parallel.file_system import publish, remove
from hpcfield.study.checkpoint.inventory import Inventory, SavedFile, Shard
from hpcfield.study.checkpoint.store import Store
from hpcfield.study.config.differences import differences


class Listed(NamedTuple):
    """A task in a manifest. `name` is that of its group, and may change; `key` tells it from run to run."""

    name: str
    key: str
    label: str
    realizations: int


def listed_in(manifest: Mapping[str, Any] | None) -> list[Listed]:
    return [Listed(**task) for task in (manifest or {}).get(TASKS, [])]


def is_same(first: Any, second: Any) -> bool:
    """Whether two tables are equal, though they may hold NaN."""
    return json.dumps(first, sort_keys=True) == json.dumps(second, sort_keys=True)


def shards_of(tasks: list[Listed], shard: Shard) -> list[Shard]:
    """Each task's share of a shard. The tasks are counted end to end, so that even short ones are shared."""
    starts = list(itertools.accumulate((task.realizations for task in tasks), initial=0))[:-1]
    return [Shard((shard.position - start) % shard.total, shard.total) for start in starts]


def task_store(run: Store, key: str) -> Store:
    store = Store(run.tasks / f"{key}.nc")
    store.locks, store.pool = run.locks, run.pool
    return store


class TaskStores:
    """What is held of each task, by its key: in its own store, or else in a group of the result."""

    def __init__(self, run: Store, result: Result | None) -> None:
        self._run = run
        tasks = json.loads(result.attributes.get(TASKS, "[]")) if result else []
        groups = result.groups if result else {}
        self._groups = {task["key"]: groups[task["name"]] for task in tasks if task["name"] in groups}
        self._sources: dict[str, SavedFile] = {}

    def store(self, key: str) -> Store:
        return task_store(self._run, key)

    def group(self, key: str) -> Result | None:
        """The task's group, unless its own store has taken over."""
        store = self.store(key)
        return None if store.output.exists() or store.manifest_file.exists() else self._groups.get(key)

    def _source(self, key: str) -> SavedFile | None:
        if (group := self.group(key)) and key not in self._sources:
            self._sources[key] = SavedFile.of(group)
        return self._sources[key] if group else None

    def latest_inventory(self, key: str) -> Inventory:
        """By the manifest of a run which has not yet been merged into the task's result, if there is one."""
        store = self.store(key)
        return self.inventory(key, store.manifest() if store.manifest_file.exists() else None)

    def inventory(self, key: str, manifest: Any, shard: Shard = Shard()) -> Inventory:  # noqa: B008
        source = self._source(key)
        return Inventory.of([source], [], manifest) if source else self.store(key).inventory(manifest, shard)

    def has_success(self, key: str) -> bool:
        return any(source.converged.any() for source in self.inventory(key, None).sources.values())

    def changes(self, task: Listed, manifest: Mapping[str, Any]) -> list[str]:
        """The ways in which what is held is not the beginning of this task."""
        source = self._source(task.key)
        for held in [source.manifest] if source else self.store(task.key).held_manifests():
            if lines := differences(held, manifest):
                return lines
            fewer = task.realizations < held["study"]["realizations"]
            if fewer and (self.inventory(task.key, None).realizations >= task.realizations).any():
                return [f"there are realizations beyond the {task.realizations} asked for"]
        return []

    def prepare(self, key: str, manifest: dict[str, Any], shard: Shard) -> None:
        """Make a task's store ready for parts, unless its group is all that the manifest asks for."""
        store, source = self.store(key), self._source(key)
        whole = source and len(source.numbers) == manifest["study"]["realizations"]
        if source and whole and is_same(source.manifest["study"], manifest["study"]):
            return
        store.folder.mkdir(parents=True, exist_ok=True)
        store.drop_abandoned(shard.label)
        if source:
            store.drop_abandoned("group")
            write_alone(temporary := store.temporary("group"), self._groups[key])
            publish(temporary, store.output)
        store.write_manifest(manifest)

    def discard(self, key: str) -> None:
        store = self.store(key)
        self._groups.pop(key, None)
        remove(store.output)
        shutil.rmtree(store.folder, ignore_errors=True)


@contextlib.contextmanager
def task_stores(run: Store) -> Iterator[TaskStores]:
    """The result is opened once, since that takes longer the more groups it has."""
    result = None
    with contextlib.suppress(InputError):  # there is none, or whoever reads the manifest reports it
        result = Result(run.output)
    with result or contextlib.nullcontext():
        yield TaskStores(run, result)
