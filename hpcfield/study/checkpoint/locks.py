"""Telling which processes are at work in a folder, without the file system's locks.

Cluster file systems refuse those, or grant them to every node at once. So a process leaves an empty marker
file that is named for it, and touches it every few seconds. On its own machine it is looked up among the
processes; from another it counts as dead once the marker has lain untouched for `LEASE_SECONDS`.

Markers keep two processes from doing the same work. Finished work is safe without them.
"""

import contextlib
import os
import random
import re
import sys
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import psutil

from hpcfield.errors import InputError
from hpcfield.parallel import file_system

LEASE_SECONDS = 30.0
_ABANDONED_SECONDS = 86_400.0  # for the temporary file of a process that cannot be looked up
_SIGNATURE = re.compile(r"([0-9a-f]{12})_(\d{1,10})_(\d+)_[0-9a-f]+\.\w+$")


def signature() -> str:
    """A unique part of a file's name, which tells the machine, the process and the time."""
    return f"{file_system.machine()}_{os.getpid()}_{int(time.time())}_{uuid.uuid4().hex[:12]}"


def _signer_lives(path: Path) -> bool | None:
    """Whether the process whose signature a file has is alive; None if this machine cannot tell."""
    if not (match := _SIGNATURE.search(path.name)) or match[1] != file_system.machine():
        return None
    try:
        process = psutil.Process(int(match[2]))
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        # A younger process may have been given the same number, or the clock may have been set.
        return True if process.create_time() < int(match[3]) + 2 else None
    except psutil.NoSuchProcess:
        return False
    except psutil.Error:
        return None


def _touched(path: Path) -> float:
    try:
        with path.open("rb") as file:  # opening it makes an NFS client ask its server
            return os.fstat(file.fileno()).st_mtime
    except OSError:
        with contextlib.suppress(OSError):
            return path.stat().st_mtime
    return 0.0


def is_abandoned(temporary: Path) -> bool:
    """Whether a temporary file can safely be deleted, since its writer is gone."""
    lives = _signer_lives(temporary)
    return lives is False or (lives is None and time.time() - _touched(temporary) > _ABANDONED_SECONDS)


class Locks:
    """The markers in one folder. The last process to leave it empty removes the folder."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._own = folder, set[Path]()
        self._unchanged_since: dict[tuple[Path, float], float] = {}  # by marker and the time that it shows

    @contextlib.contextmanager
    def mark(self, name: str) -> Iterator[Path]:
        """Show that this process is at work. Any number of processes may use one name."""
        path, left = self._create(name), threading.Event()

        def touch() -> None:
            while not left.wait(LEASE_SECONDS / 6):
                with contextlib.suppress(OSError):
                    os.utime(path)

        self._own.add(path)
        threading.Thread(target=touch, daemon=True).start()
        try:
            yield path
        finally:
            left.set()
            self._own.remove(path)
            self._withdraw(path)

    def _withdraw(self, marker: Path) -> None:
        for _ in range(20):  # Windows refuses while another process is looking at the marker
            with contextlib.suppress(OSError):
                marker.unlink(missing_ok=True)
                break
            time.sleep(0.05)
        with contextlib.suppress(OSError):
            self._folder.rmdir()

    def _create(self, name: str) -> Path:
        path = self._folder / f"{name}.{signature()}.lock"
        for attempts_left in reversed(range(20)):
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                path.touch()
                break
            except OSError as error:  # another process may be removing the folder just now
                if not (attempts_left and isinstance(error, FileNotFoundError | FileExistsError)):
                    raise InputError(f"cannot write in {self._folder}: {error.strerror}") from None
        return path

    @contextlib.contextmanager
    def hold(self, name: str, patience: float, busy: str) -> Iterator[None]:
        """Be the only process with this mark. Each marks before it looks, so two cannot both see no other."""
        deadline, pause = time.monotonic() + patience, 0.05
        while True:
            if not self.holders(name):
                with self.mark(name):
                    if not self.holders(name, wait=False):
                        yield
                        return
            elif time.monotonic() > deadline:
                raise InputError(busy)
            time.sleep(random.SystemRandom().uniform(0, pause))  # never in step, whatever the user has seeded
            pause = min(1.5 * pause, 3.0)

    def holders(self, pattern: str, wait: bool = True) -> list[str]:
        """The names that match a regular expression, among the marks of other live processes.

        With `wait`, a fresh marker of another machine is watched until it is touched or its lease ends,
        unless another process is known to live. Without, it counts as live.
        """
        first_seen: dict[Path, float] = {}
        started, told = time.monotonic(), False
        while True:
            lives = {path: _signer_lives(path) for path in self._others(pattern)}
            now = self._clock() if None in lives.values() else 0.0
            for path in [path for path in lives if lives[path] is None]:
                touched = _touched(path)
                since = self._unchanged_since.setdefault((path, touched), time.monotonic())
                if max(now - touched, time.monotonic() - since) > LEASE_SECONDS:
                    lives[path] = False
                elif touched != first_seen.setdefault(path, touched) or not wait:
                    lives[path] = True
            if any(lives.values()) or None not in lives.values():
                return [path.name.partition(".")[0] for path in lives if lives[path]]
            if not told and (told := time.monotonic() - started > LEASE_SECONDS / 4):
                print(f"hpcfield: waiting to see if another node still uses {self._folder}", file=sys.stderr)
            time.sleep(LEASE_SECONDS / 60)

    def _others(self, pattern: str) -> list[Path]:
        try:
            found = [path for path in self._folder.iterdir() if path not in self._own]
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [path for path in found if re.fullmatch(rf"(?:{pattern})\..+\.lock", path.name)]

    def _clock(self) -> float:
        """The time by the file system, whose clock the markers show. A node's own may be wrong."""
        path = self._folder / f"clock-{signature()}.tmp"
        try:
            path.touch()
            return path.stat().st_mtime
        except OSError:
            return time.time()
        finally:
            with contextlib.suppress(OSError):
                path.unlink()

    def clear(self) -> None:
        """Delete the markers of dead processes."""
        markers = set(self._folder.glob("*.lock")) - self._own
        live = self.holders(r"[^.]+", wait=False)
        file_system.remove(*(path for path in markers if path.name.partition(".")[0] not in live))
