"""Whether a job fits the memory and the disk that it has."""

import contextlib
import math
import shutil
import socket
import sys
from pathlib import Path

import psutil

from hpcfield.errors import InputError
from hpcfield.io.result.schema import Schema
from hpcfield.parallel.mpi import slurm_job
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.results.statistics import added_bytes

PROCESS_BYTES = 250_000_000  # Python, Numba, netCDF and MPI, before any array
_USUAL_PARTS = 20  # that a group saves in its first five minutes; one follows every five minutes more


class TooLarge(InputError):
    """A job needs more memory than it has; more ranks a realization may cure that."""


def in_units(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def _group_limits() -> list[int]:
    """The memory limits of this process's control groups and their parents, as SLURM and containers set."""
    limits = []
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text("utf-8").splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with contextlib.suppress(OSError, ValueError):
                        limits.append(int(("/sys/fs/cgroup" / file).read_text("utf-8")))
    return limits


def node_memory() -> int:
    """The bytes that this job may use on this node."""
    return min(psutil.virtual_memory().total, *_group_limits(), slurm_job.memory_limit() or sys.maxsize)


def _address_space() -> int:
    """The bytes that this process may map."""
    try:
        import resource
    except ImportError:  # Windows
        return sys.maxsize
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return limit if limit > 0 else sys.maxsize


def require_memory(world: Communicator, arrays: int) -> None:
    """Raise TooLarge on all ranks if those of any node, each holding `arrays` bytes, would not fit it."""
    own, host = arrays + PROCESS_BYTES, socket.gethostname()
    sharing = [count for name, count in world.allgather((host, own)) if name == host]
    with world.agree_on_errors():
        for needed, allowed in ((sum(sharing), node_memory()), (own, _address_space())):
            if needed > allowed:
                raise TooLarge(
                    f"the job needs about {in_units(needed)} of memory on one node, but may use "
                    f"{in_units(allowed)}; spread a realization over more nodes "
                    "(--ranks-per-realization), or use fewer cells, particles or maps"
                )


def file_bytes(schema: Schema, realizations: int) -> int:
    """About the size of a result. Each of the sums brings its rest and two maps."""
    member = sum(map(schema.bytes, schema.members)) + added_bytes(schema)
    maps = sum(schema.bytes(total) + 24 * math.prod(schema.shape(total)[1:]) for total in schema.sums)
    cells = sum(schema.bytes(variable) for variable in schema.variables if variable.complete)
    return 100_000 + cells + realizations * member + maps


def disk_bytes(schema: Schema, computed: int, merged: int, groups: int = 1) -> int:
    """About the most on disk at once. The parts, each with its maps, stay until the result is whole."""
    parts = min(computed, _USUAL_PARTS * groups)
    return parts * file_bytes(schema, 0) + file_bytes(schema, computed + merged)


def require_disk(folder: Path, needed: int) -> None:
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"the run needs about {in_units(needed)} in {folder.parent}, where {in_units(free)} are free; "
            "make room, or shorten output.save"
        )
