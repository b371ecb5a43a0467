"""Where a run keeps its finished realizations until they are merged: the folder OUT.nc.parts.

A part is a small result file that appears whole, by a rename, and never changes. Its name carries its
checksum. If two processes do the same work all the same, the parts that repeat it are passed over.
"""

import contextlib
import json
import os
import re
import shutil
import stat
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcfield.errors import InputError
from hpcfield.io.result.reader import Result
from hpcfield.parallel.file_system import copy_permissions, in_use, publish, remove
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.parallel.mpi.rank_pool import RankPool, rank_pool
from hpcfield.study.checkpoint.checksums import checksums
from hpcfield.study.checkpoint.inventory import Inventory, SavedFile, Shard, manifest_in
from hpcfield.study.checkpoint.locks import Locks, is_abandoned, signature

_PART = re.compile(r"part-(?P<index>\d+)of(?P<count>\d+)-[0-9a-f]+-\d+-[0-9a-f]{8}\.nc")


def _intact(parts: list[Path], pool: RankPool) -> dict[Path, bool]:
    """Asked before HDF5 sees a part, since a damaged file can crash it or be read as zeros.

    Parts that a merge removes meanwhile are left out.
    """
    while True:
        try:
            return {path: path.stem.endswith(f"-{found}") for path, found in checksums(parts, pool).items()}
        except FileNotFoundError as error:
            parts = [path for path in parts if path != Path(error.filename) and path.exists()]


class Store:
    """A result file and the folder of parts beside it."""

    def __init__(self, output: str | os.PathLike[str]) -> None:
        self.output = Path(os.path.realpath(output) if Path(output).is_symlink() else output)
        if self.output.is_dir() or not self.output.name:
            raise InputError(f"{output} is a folder; name a file for the result, such as result.nc")
        if os.sep == "/" and "\\" in (absolute := str(self.output.absolute())):
            raise InputError(f"netCDF cannot write to a path with a backslash in it: {absolute}")
        self.folder = self.output.with_name(self.output.name + ".parts")
        self.manifest_file = self.folder / "study.json"
        self.tasks = self.folder / "tasks"  # the stores of a run of several tasks
        self._writer, self._written = f"{time.time_ns():016x}{uuid.uuid4().hex[:8]}", 0
        self.pool, self.locks = RankPool(), Locks(self.folder)

    @contextlib.contextmanager
    def helped_by(self, comm: Communicator) -> Iterator[None]:
        """All ranks enter. While rank 0 uses the store, the others share its reading and copying."""
        try:
            with rank_pool(comm) as self.pool:
                yield
        finally:
            self.pool = RankPool()

    def _files(self, *patterns: str) -> list[Path]:
        return [path for pattern in patterns for path in sorted(self.folder.glob(pattern))]

    def _saved_work(self) -> list[Path]:
        return self._files("part-*.nc", "tasks/*.nc", "tasks/*/part-*.nc")

    def temporary(self, label: str) -> Path:
        """A new, empty file, which is no more readable to others than the result is."""
        path = self.folder / f"{label}-{signature()}.tmp"
        path.touch()
        copy_permissions(self.output, path, stat.S_IRUSR | stat.S_IWUSR)
        return path

    def commit(self, temporary: Path, shard: Shard) -> None:
        """Turn a closed file into a part."""
        self._written += 1
        checksum = checksums([temporary], self.pool)[temporary]
        name = f"part-{shard.label}-{self._writer}-{self._written:06d}-{checksum}.nc"
        publish(temporary, self.folder / name)

    def manifest(self) -> dict[str, Any] | None:
        """The `study`, `inputs` and `shards` of the latest run, or else of the result, if there is one."""
        try:
            return dict(json.loads(self.manifest_file.read_text("utf-8")))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            return next(self._saved_manifests(), None)

    def _saved_manifests(self) -> Iterator[dict[str, Any]]:
        if self.output.exists():
            yield manifest_of(self.output)
        for path in self._files("part-*.nc"):
            with contextlib.suppress(FileNotFoundError, InputError):
                if _intact([path], self.pool).get(path):
                    yield manifest_of(path)
                    return

    def held_manifests(self) -> list[dict[str, Any]]:
        """The studies that have a claim here: that of the result, and that of parts or of a live run."""
        claimed = self._saved_work() or self.locks.holders("live")
        latest = self.manifest() if claimed else None
        return ([manifest_of(self.output)] if self.output.exists() else []) + ([latest] if latest else [])

    def write_manifest(self, manifest: dict[str, Any]) -> None:
        temporary = self.temporary("study")
        temporary.write_text(json.dumps(manifest, indent=1), "utf-8")
        publish(temporary, self.manifest_file)

    def drop_abandoned(self, label: str) -> None:
        """Delete what dead processes have left half written."""
        remove(*filter(is_abandoned, self._files(f"{label}-*.tmp")))

    @contextlib.contextmanager
    def claim(self, shard: Shard) -> Iterator[None]:
        """Reserve a shard for this run."""
        busy = f"another process is already running {self.describe(shard)}"
        with self.locks.hold(f"shard-{shard.label}", 1.0, busy):
            self.drop_abandoned(shard.label)
            yield

    def note_stop(self, shard: Shard, reason: str) -> None:
        """Keep, for `info`, the reason why a run could not go on. An empty one forgets it."""
        path = self.folder / f"stopped-{shard.label}.txt"
        with contextlib.suppress(OSError):
            path.write_text(reason, "utf-8", "replace") if reason else path.unlink()

    def stop_reason(self, shards: int) -> str:
        for path in self._files(f"stopped-*of{shards}.txt"):
            with contextlib.suppress(OSError):
                return path.read_text("utf-8", "replace")
        return ""

    def bytes(self) -> int:
        return sum(path.stat().st_size for path in [self.output, *self._saved_work()] if path.exists())

    def describe(self, shard: Shard) -> str:
        share = f"shard {shard.position}/{shard.total} of " if shard.total > 1 else ""
        return f"{share}{self.output}"

    def running(self, unless_total: int = 0, wait: bool = False) -> list[Shard]:
        """The shards that other live processes hold, but for those of a split into `unless_total`."""
        names = self.locks.holders(rf"shard-\d+of(?!{unless_total}\.)\d+", wait)
        return sorted({Shard(*map(int, name.removeprefix("shard-").split("of"))) for name in names})

    def inventory(self, manifest: dict[str, Any] | None, shard: Shard = Shard()) -> Inventory:  # noqa: B008
        """What is finished of a study, leaving other shards' parts unread where none of them can overlap."""
        # The parts come before the result, into which a merge may be moving them.
        named = {path: match for path in self._files("part-*.nc") if (match := _PART.fullmatch(path.name))}
        one_array = all(int(match["count"]) == shard.total for match in named.values())
        wanted = [path for path in named if not one_array or int(named[path]["index"]) == shard.position]
        intact = _intact(wanted, self.pool)
        found = self._read([path for path in intact if intact[path]])
        if self.output.exists():
            found.insert(0, SavedFile.read(self.output))
        return Inventory.of(found, [path for path in intact if not intact[path]], manifest)

    def _read(self, parts: list[Path]) -> list[SavedFile]:
        found = self.pool.map(_source_if_any, [(path,) for path in parts])
        # Another node may not see the folder.
        again = (held or _source_if_any(path) for path, held in zip(parts, found, strict=True))
        return [held for held in again if held]

    def holds_only_failures(self) -> bool:
        """Whether there is neither a result nor a part that may hold a success."""

        def is_worthless(part: Path) -> bool:
            source = _source_if_any(part) if _intact([part], self.pool).get(part) else None
            return source is not None and not source.converged.any()

        parts = self._files("part-*.nc")
        return (
            not (self.output.exists() or self.tasks.exists())
            and bool(parts)
            and all(map(is_worthless, parts))
        )

    def clear(self, manifest: dict[str, Any] | None = None) -> None:
        """Empty the folder, unless it holds a part, another live run, or a manifest but the one given."""
        leftovers = self._files("*.tmp", "stopped-*.txt")
        if self._saved_work() or self.running():
            return
        if not self.manifest_file.exists() or self.manifest() == manifest:
            shutil.rmtree(self.tasks, ignore_errors=True)
            remove(*leftovers, self.manifest_file)
            self.locks.clear()

    def discard(self) -> None:
        """Delete the result and its parts. The manifest goes last, so a kill cannot disguise the rest."""
        for path in [self.output, *self._saved_work(), *self._files("stopped-*.txt"), self.manifest_file]:
            if path == self.manifest_file:
                shutil.rmtree(self.tasks, ignore_errors=True)
            try:
                path.unlink(missing_ok=True)
            except PermissionError:
                raise in_use(path) from None


def _source_if_any(part: Path) -> SavedFile | None:
    with contextlib.suppress(FileNotFoundError, InputError):
        return SavedFile.read(part)
    return None


def manifest_of(path: Path) -> dict[str, Any]:
    with Result(path) as result:
        return manifest_in(result)
