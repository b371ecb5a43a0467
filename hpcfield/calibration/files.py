"""Writing and reading the files of an ensemble, on a file system that may be slow to show them."""

import contextlib
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hpcfield.errors import InputError
from hpcfield.parallel import file_system

VISIBLE_SECONDS = 30.0  # for a file that another node has written
CHECKSUM_BYTES = 4
_SECTOR_WORDS = 128


class Background(ThreadPoolExecutor):
    """Waits for the disk to take one file while the next is computed."""

    def __init__(self) -> None:
        super().__init__(1)
        self._pending: Future[None] | None = None

    def start(self, work: Callable[[], None]) -> None:
        self.wait()
        self._pending = self.submit(work)

    def wait(self) -> None:
        """Let the last work end, and raise what it raised."""
        if self._pending:
            self._pending.result()


@contextlib.contextmanager
def created(
    path: Path, spent: Sequence[Path] = (), background: Background | None = None
) -> Iterator[BinaryIO]:
    """A new file, which gets its name once it is safely on the disk. Only then are the `spent` removed."""
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")

    def publish() -> None:
        with _writing(path, partial):
            file_system.publish(partial, path)
            file_system.remove(*spent)

    with _writing(path, partial):
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
        if background:
            background.start(publish)
        else:
            publish()


@contextlib.contextmanager
def _writing(path: Path, partial: Path) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        if isinstance(error, OSError):
            raise InputError(f"cannot write the ensemble to {path}: {error.strerror}") from None
        raise


@contextlib.contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    try:
        if not path.exists():
            file_system.appears(path, VISIBLE_SECONDS)
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise InputError(
            f"cannot read the ensemble's file {path}: {error.strerror}. All ranks must see its folder"
        ) from None


def write_row(file: BinaryIO, row: np.ndarray, label: Sequence[int]) -> None:
    """Append an array and its checksum, which covers a `label` too, so that no row can pass for another."""
    file.write(row.data)
    file.write(_checksum(row, label))


def read_row(file: BinaryIO, offset: int, row: np.ndarray, label: Sequence[int]) -> None:
    file.seek(offset)
    whole = file.readinto(row.data) == row.nbytes  # type: ignore[attr-defined]
    if not whole or file.read(CHECKSUM_BYTES) != _checksum(row, label):
        fault = "damaged" if whole else "cut short"
        raise InputError(f"the ensemble's file {file.name} is {fault}; start the run afresh")


def _checksum(row: np.ndarray, label: Sequence[int]) -> bytes:
    """The CRC-32 of the sums of the row's sectors. That of the row itself would take ten times as long."""
    words = row.reshape(-1).view("<u4")
    sums = np.add.reduceat(words, np.arange(0, len(words), _SECTOR_WORDS), dtype=np.uint32)
    total = zlib.crc32(sums.astype("<u4").data, zlib.crc32(np.array(label, "<i8").data))
    return total.to_bytes(CHECKSUM_BYTES, "little")
