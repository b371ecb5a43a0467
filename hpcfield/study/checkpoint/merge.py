"""Joining finished parts into the result file."""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from hpcfield.errors import InputError
from hpcfield.io.result.schema import failure_attributes
from hpcfield.io.result.writer import set_attributes
from hpcfield.parallel.file_system import publish, remove
from hpcfield.study.checkpoint.advice import shortfall
from hpcfield.study.checkpoint.assemble import Add, Poll, assemble
from hpcfield.study.checkpoint.inventory import Inventory
from hpcfield.study.checkpoint.store import Store, manifest_of
from hpcfield.study.config.differences import differences
from hpcfield.study.kinds.table import kind_of

_LOCK_PATIENCE = 3600.0


def merge_shards(output: str | os.PathLike[str], *, partial: bool = False) -> np.ndarray:
    """Join what shards or a broken run have finished into the result, as ``hpcfield merge`` does.

    One process calls it. No finished work is deleted before the merged file is whole and in place.

    Parameters
    ----------
    output : path
        The result file that the shards were given.
    partial : bool, default False
        Merge what there is. Otherwise missing realizations raise an ``InputError`` that names the shards
        to run again.

    Returns
    -------
    ndarray of int
        The numbers of the realizations that the result holds; for a sweep, those that all its cases hold.

    Examples
    --------
    >>> for index in (0, 1):
    ...     report = hf.run_ensemble(float, 3, "numbers.nc", shard=(index, 2), quiet=True)
    >>> hf.merge_shards("numbers.nc")
    array([0, 1, 2])
    """
    store = Store(output)
    if (manifest := store.manifest()) is None:
        raise InputError(f"there is nothing to merge: neither {store.output} nor {store.folder} holds a run")
    return kind_of(manifest["study"]).merge(store, partial)


def merge_store(
    store: Store, *, partial: bool = False, poll: Poll = lambda: None, add: Add | None = None
) -> np.ndarray:
    """Join the parts of one ensemble into the result, and return the numbers of its realizations."""
    if not store.folder.exists():
        inventory = store.inventory(None)
        missing = shortfall(store, manifest_of(store.output), inventory)
        refuse_incomplete(store, missing, bool(inventory.sources), partial)
        return inventory.realizations
    with merge_lock(store):
        replaced, manifest = stamp(store.output), store.manifest() or manifest_of(store.output)
        inventory = store.inventory(manifest)
        missing = shortfall(store, manifest, inventory)
        refuse_incomplete(store, missing, bool(inventory.sources), partial)
        parts, study = [path for path in inventory.sources if path != store.output], manifest["study"]
        old = inventory.sources.get(store.output)
        # A failure that awaits another try must not be relabelled as one of the new study.
        if parts or (old and old.kept.all() and old.manifest["study"] != study):
            attributes = _attributes(manifest, inventory)
            if parts:
                temporary = assemble(store, study, attributes, inventory, poll, add)
            else:  # the study differs only in its title, or in how many realizations it asks for
                temporary = store.temporary("merge")
                shutil.copyfile(store.output, temporary)
                set_attributes(temporary, attributes)
            publish_merged(store, temporary, replaced)
            remove(*parts)
        if not missing:
            remove(*{*inventory.repeated, *inventory.damaged} - {store.output})
            store.clear(manifest)
    return inventory.realizations


@contextlib.contextmanager
def merge_lock(store: Store) -> Iterator[None]:
    with store.locks.hold("merge", _LOCK_PATIENCE, f"another process is still merging {store.output}"):
        store.drop_abandoned("merge")
        yield


def publish_merged(store: Store, temporary: Path, replaced: tuple[int, int] | None) -> None:
    """`replaced` is the stamp that the result had when the merge began."""
    if stamp(store.output) != replaced:  # possible if this process has been taken for dead
        remove(temporary)
        raise InputError(f"another process merged {store.output} meanwhile; merge again")
    publish(temporary, store.output)


def stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_ino, path.stat().st_mtime_ns) if path.exists() else None


def refuse_incomplete(store: Store, missing: list[str], begun: bool, partial: bool) -> None:
    """`missing` says what a run lacks. A `partial` merge needs only that the run has `begun`."""
    if missing and not (partial and begun):
        advice = ["or merge what there is with --partial"] if begun else []
        raise InputError("\n  ".join([f"cannot merge {store.output}:", *missing, *advice]))


def _attributes(manifest: dict[str, Any], inventory: Inventory) -> dict[str, str]:
    """The study, and each set of versions that computed a member. Refuses a stranger among the files."""
    found: dict[str, None] = {}
    for path, source in inventory.sources.items():
        if changed := differences(source.manifest, manifest):
            raise InputError("\n  ".join([f"{path} belongs to another study; move it away:", *changed]))
        found |= dict.fromkeys(source.manifest["versions"].splitlines())
    title = {"title": manifest["study"]["title"]} if "title" in manifest["study"] else {}
    study, failures = tomli_w.dumps(manifest["study"]), failure_attributes(inventory.reasons)
    return {"study": study, "versions": "\n".join(found), **title, **failures}
