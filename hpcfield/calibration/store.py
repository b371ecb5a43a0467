"""An ensemble in files, so that it can be read by member and updated by chunk, in bounded memory.

A chunk is a run of adjacent cells. The prior has a file for each member, and stays. A later step has a file
for each chunk, with a row for each member and then the update's tally. So no step is ever transposed or
written twice. A file has one writer, gets its name only when whole, and never changes. Two at most are open.
"""

import contextlib
import hashlib
import json
import math
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.calibration import files
from hpcfield.calibration.step import Step
from hpcfield.calibration.update import Tally, Update
from hpcfield.errors import InputError, Interrupted
from hpcfield.parallel import file_system
from hpcfield.parallel.decomposition.partition import Box, Partition, box_shape, slab_partition, within
from hpcfield.parallel.mpi.communicator import Communicator

CHUNK_BYTES = 2**26
#: Members times cells above which single precision halves the disk and the time. It moves the result by
#: under a millionth of the field's deviation, as the flow solver's default tolerance does.
MOST_IN_DOUBLE = 2**24
_DIGEST_BYTES = 32


class EnsembleStore:
    """The arrays of `shape` that `members` members have at each step, in a folder that all ranks see."""

    def __init__(
        self,
        folder: str | os.PathLike[str],
        shape: Sequence[int],
        members: int,
        chunk_bytes: int = CHUNK_BYTES,
    ) -> None:
        self.folder, self.shape, self.members = Path(folder), tuple(shape), members
        self._type = np.dtype("<f8" if members * math.prod(self.shape) <= MOST_IN_DOUBLE else "<f4")
        self._chunks = slab_partition(self.shape, self._type.itemsize * members, chunk_bytes)

    @property
    def disk_bytes(self) -> int:
        """The prior and the latest step. Each rank adds up to two chunks during an update."""
        return 2 * self.members * math.prod(self.shape) * self._type.itemsize

    @property
    def memory_bytes(self) -> int:
        """What a rank holds of the members during an update: a chunk of the prior, and of the latest step."""
        return 2 * self.members * self._widest * self._type.itemsize

    def write(self, member: int, block: np.ndarray, partition: Partition, comm: Communicator) -> None:
        """Keep a member of the prior. All ranks that hold a block of it call this, and the first writes."""
        pieces = self._gathered(block, partition, comm)
        with comm.agree_on_errors():
            try:
                if comm.rank == 0:
                    with files.created(self._path(0, member)) as file:
                        file.writelines(piece.data for piece in pieces)
            finally:
                for _ in pieces:  # the other ranks send all their pieces, whatever becomes of the file
                    pass

    def read(self, step: int, member: int, box: Box | None = None) -> np.ndarray:
        """A box of one member, of the prior or of the latest step."""
        box = tuple(slice(0, length) for length in self.shape) if box is None else box
        block = np.empty(box_shape(box))
        for chunk, shared in self._chunks.overlaps(box):
            whole = self._chunks.box(chunk)
            row = np.empty(box_shape(whole), self._type)
            self._load(step, chunk, [member], row.reshape(1, -1))
            block[within(shared, box)] = row[within(shared, whole)]
        return block

    def moments(
        self, step: int, members: Sequence[int] | np.ndarray, box: Box | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of some members in a box, of the prior or of the latest step."""
        return moments(self.read(step, member, box) for member in members)

    def update(
        self, step: Step, update: Update, world: Communicator, check: Callable[[], Any] | None = None
    ) -> Step:
        """Turn a step into the next, and fill in its record. All ranks call it.

        Each finished chunk replaces its old one at once. A second call, on any ranks, does what is left.
        Between chunks all ranks call `check`. If it raises `Interrupted` on any, so does this on all.
        """
        digest, summary = _digest(step), self.folder / f"update_{step.number}.json"
        found = world.share(lambda: self._begin(step.number, summary))
        if found is None:
            found = {"digest": digest.hex(), "tally": self._update_chunks(step, update, world, check)}
            world.share(lambda: self._finish(step.number, summary, found))
        _require_same(bytes.fromhex(found["digest"]), digest, summary)
        tally = Tally(*found["tally"])
        if not tally.variance_before:
            return step
        ratio = tally.variance_after / tally.variance_before
        return replace(step, kept=tally.weight / tally.variance_before, variance_ratio=ratio)

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    @property
    def _widest(self) -> int:
        return math.prod(int(np.diff(edges).max(initial=0)) for edges in self._chunks.edges)

    def _path(self, step: int, number: int) -> Path:
        return self.folder / f"step_{step}" / f"{'chunk' if step else 'member'}_{number}"

    def _gathered(self, block: np.ndarray, partition: Partition, comm: Communicator) -> Iterator[np.ndarray]:
        """A decomposed array in storage order, a slab at a time, on the first rank."""
        slabs, own = slab_partition(self.shape, 8), partition.box(comm.rank)
        for slab in map(slabs.box, range(slabs.size)):
            boxes = dict(partition.overlaps(slab))
            held = [block[within(boxes[comm.rank], own)]] if comm.rank in boxes else []
            parts = {
                rank: np.empty(box_shape(box), self._type) for rank, box in boxes.items() if comm.rank == 0
            }
            comm.exchange([(0, np.ascontiguousarray(part, self._type)) for part in held], parts.items())
            piece = np.empty(box_shape(slab) if comm.rank == 0 else 0, self._type)
            for rank, part in parts.items():
                piece[within(boxes[rank], slab)] = part
            yield piece

    def _load(self, step: int, chunk: int, members: Sequence[int], rows: np.ndarray) -> None:
        if step:
            with files.opened(self._path(step, chunk)) as file:
                for member, row in zip(members, rows, strict=True):
                    files.fill(file, member * row.nbytes, row)
            return
        first = int(np.ravel_multi_index([part.start for part in self._chunks.box(chunk)], self.shape))
        for member, row in zip(members, rows, strict=True):
            with files.opened(self._path(0, member)) as file:
                files.fill(file, first * row.itemsize, row)

    def _update_chunks(self, step: Step, update: Update, world: Communicator, check: Any) -> list[float]:
        tallies = np.zeros((self._chunks.size, len(Tally._fields)))
        space = np.empty((1 + update.from_prior, len(step.members) * self._widest), self._type)
        with files.Background() as background:
            for first in range(0, len(tallies), world.size):
                if check:
                    _stop_together(check, world)
                with world.agree_on_errors():
                    if (chunk := first + world.rank) < len(tallies):
                        tallies[chunk] = self._update_chunk(step, update, chunk, space, background)
            with world.agree_on_errors():
                background.wait()
        return world.sum(tallies).sum(axis=0).tolist()

    def _update_chunk(
        self, step: Step, update: Update, chunk: int, space: np.ndarray, background: files.Background
    ) -> np.ndarray:
        digest, spent = _digest(step), [self._path(step.number, chunk)] if step.number else []
        members, cells = step.members.tolist(), math.prod(box_shape(self._chunks.box(chunk)))
        path, end = self._path(step.number + 1, chunk), self.members * cells * self._type.itemsize
        tally = np.empty(len(Tally._fields), "<f8")
        if path.exists():
            with files.opened(path) as file:
                files.fill(file, end, tally)
                _require_same(file.read(_DIGEST_BYTES), digest, path)
            file_system.remove(*spent)
        else:
            rows = space[:, : len(members) * cells].reshape(-1, len(members), cells)
            for source, target in zip((step.number, 0), rows, strict=False):
                self._load(source, chunk, members, target)
            tally[:] = update.move(rows[0], rows[-1])
            kept, missing = dict(zip(members, rows[0], strict=True)), np.full(cells, np.nan, self._type)
            with files.created(path, spent, background) as file:
                file.writelines(kept.get(member, missing).data for member in range(self.members))
                file.write(tally.tobytes() + digest)
        return tally

    def _begin(self, step: int, summary: Path) -> Any:
        """The summary of an update that is complete. Otherwise clear away what a kill left half written."""
        if summary.exists():
            with files.opened(summary) as file:
                return json.load(file)
        for folder in self.folder, self._path(0, 0).parent, self._path(step + 1, 0).parent:
            file_system.remove(*folder.glob("*.partial"))
        return None

    def _finish(self, step: int, summary: Path, found: Any) -> None:
        with files.created(summary) as file:
            file.write(json.dumps(found).encode())
        if step:
            shutil.rmtree(self._path(step, 0).parent, ignore_errors=True)


def moments(arrays: Iterator[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the sample variance of some arrays, of which one is held at a time."""
    mean = np.array(next(arrays), float)
    squares, count = np.zeros_like(mean), 1
    for count, array in enumerate(arrays, 2):
        change = array - mean
        mean += change / count
        squares += change * (array - mean)
    return mean, squares / (count - 1)


def _stop_together(check: Callable[[], Any], world: Communicator) -> None:
    stopped = True
    with contextlib.suppress(Interrupted):
        check()
        stopped = False
    if world.any(stopped):
        raise Interrupted


def _digest(step: Step) -> bytes:
    return hashlib.sha256(step.members.tobytes() + step.predictions.tobytes()).digest()


def _require_same(found: bytes, digest: bytes, path: Path) -> None:
    if found != digest:
        raise InputError(f"{path} was made from other predictions than this run's; start the run afresh")
