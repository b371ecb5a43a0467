"""What differs between file systems, and between operating systems, in how files are shared and replaced."""

import contextlib
import errno
import functools
import hashlib
import os
import socket
import stat
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

from hpcfield.errors import InputError

# Here a read returns what any process has written before. NFS does not promise that between its clients.
_COHERENT = {"lustre", "gpfs", "ceph", "ext4", "xfs", "btrfs", "tmpfs"}
_REPLACE_SECONDS = 2.0


@functools.cache
def machine() -> str:
    """A token that is the same for processes that share a kernel and can see one another."""
    names = [socket.gethostname()]
    with contextlib.suppress(OSError):
        names.append(Path("/proc/sys/kernel/random/boot_id").read_text("ascii"))
        names.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(repr(names).encode()).hexdigest()[:12]


@functools.cache
def _kind(folder: Path) -> str:
    """The type of the file system that holds a folder, or nothing if it cannot be told."""
    with contextlib.suppress(OSError, IndexError, psutil.Error):
        real = folder.resolve()
        above = [mount for mount in psutil.disk_partitions(all=True) if real.is_relative_to(mount.mountpoint)]
        return sorted(above, key=lambda mount: len(mount.mountpoint))[-1].fstype
    return ""


class View(NamedTuple):
    """How one process sees a file."""

    visible: bool
    machine: str
    kind: str


def view_of(path: Path) -> View:
    return View(os.access(path, os.W_OK), machine(), _kind(path.parent))


def is_coherent(views: Sequence[View]) -> bool:
    """Whether these processes may write one file together. No probe can show that a cache is never stale."""
    one_cache = len({view.machine for view in views}) == 1
    return all(view.visible and (one_cache or view.kind in _COHERENT) for view in views)


def appears(path: Path, seconds: float) -> bool:
    """Whether a file that another node has just made is here, in a folder that can be written."""
    deadline = time.monotonic() + seconds
    while not (path.exists() and os.access(path.parent, os.W_OK)):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.1)
        for folder in (path.parent.parent, path.parent):  # opening one makes an NFS client ask its server
            with contextlib.suppress(OSError), os.scandir(folder):
                pass
    return True


def remove(*paths: Path) -> None:
    """Delete files that are no longer needed. Windows keeps one that is open, and that does no harm."""
    for path in paths:
        with contextlib.suppress(FileNotFoundError, PermissionError):
            path.unlink()


def copy_permissions(model: Path, path: Path, more: int = 0) -> None:
    """Give a file the mode and, if allowed, the group of the model, if there is one."""
    with contextlib.suppress(OSError):
        found = model.stat()
        if hasattr(os, "chown"):
            with contextlib.suppress(OSError):
                os.chown(path, -1, found.st_gid)
        path.chmod(stat.S_IMODE(found.st_mode) | more)


def _sync_folder(folder: Path) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def publish(temporary: Path, path: Path) -> None:
    """Give a finished file its name, so that not even a power cut shows it half written.

    It keeps the permissions of a file that it replaces.
    """
    with temporary.open("r+b") as file:
        os.fsync(file.fileno())
    copy_permissions(path, temporary)
    deadline = time.monotonic() + _REPLACE_SECONDS
    while True:
        try:
            temporary.replace(path)
            break
        except PermissionError:  # Windows replaces no open file, and a virus scanner opens each new one
            if time.monotonic() > deadline:
                remove(temporary)
                raise in_use(path) from None
            time.sleep(0.05)
    _sync_folder(path.parent)


def in_use(path: Path) -> InputError:
    return InputError(f"cannot replace {path}: it is protected, or open in a program; close it and try again")
