"""Checking, before any work, that the ranks of a run were given the same job and can all do it."""

import contextlib
import socket
from collections.abc import Mapping
from typing import Any

import hpcfield
from hpcfield.errors import InputError
from hpcfield.parallel import file_system
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.checkpoint.store import Store
from hpcfield.study.config.differences import differences
from hpcfield.study.run.task import Ensemble

_VISIBLE_SECONDS = 3.0


def require_same_job(world: Communicator, ensemble: Ensemble, options: Mapping[str, Any]) -> None:
    """Each rank reads the input files itself, since one path may be different files on different nodes."""
    if world.size == 1:
        return
    with world.agree_on_errors():
        own: dict[str, Any] = {"study": dict(ensemble.settings), "inputs": dict(ensemble.digests())}
    free = {key: ensemble.settings.get(key) for key in ("realizations", "title")}
    own["options"] = {**free, **options, "the release of hpcfield": hpcfield.__version__}
    first = world.broadcast(own)
    with world.agree_on_errors():
        found = [] if own == first else differences(first, own) or differences(own, first)
        if not found and own["inputs"] != first["inputs"]:
            found.append("the contents of the input files")
        for name, value in own["options"].items():
            if value != first["options"][name]:
                found.append(f"{name}: {first['options'][name]} on rank 0, but {value} on rank {world.rank}")
        if found:
            head = f"ranks 0 and {world.rank} were launched together, but their jobs differ:"
            advice = "give all ranks the same arguments, or let each run by itself with --alone (alone=True)"
            raise InputError("\n  ".join([head, *found, advice]))


def require_shared_folder(
    stack: contextlib.ExitStack, world: Communicator, group: Communicator, store: Store
) -> None:
    """The first rank of each group saves its work, and so must see a file that rank 0 makes."""
    if world.size == group.size:
        return
    probe = world.share(lambda: stack.enter_context(store.locks.mark("probe")))
    with world.agree_on_errors():
        if group.rank == 0 and not file_system.appears(probe, _VISIBLE_SECONDS):
            raise InputError(
                f"rank {world.rank} on {socket.gethostname()} cannot see or write the folder {store.folder}; "
                "put the output on a file system that all nodes share"
            )
