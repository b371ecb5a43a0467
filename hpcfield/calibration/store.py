"""An ensemble in files, so that it can be read by member and updated by chunk, in bounded memory.

A chunk is a run of adjacent cells. The prior has a file for each member, and stays. A later step has a file
for each chunk, with a row for each member and then the update's tally. So no step is ever transposed or
written twice. A file has one writer, gets its name only when whole, and never changes. Two at most are open.
A row is one member's part of a chunk. Each is followed by its checksum, which every read compares.
"""

import contextlib
import functools
import math
import os
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hpcfield.calibration import files
from hpcfield.calibration.files import CHECKSUM_BYTES
from hpcfield.calibration.step import Step
from hpcfield.calibration.update import Tally, Update
from hpcfield.errors import InputError, Interrupted
from hpcfield.jit.arrays import aligned_zeros
from hpcfield.parallel import file_system
from hpcfield.parallel.decomposition.partition import Box, Partition, box_shape, slab_partition, within
from hpcfield.parallel.mpi.communicator import Communicator

CHUNK_BYTES = 2**26
#: Members times cells above which single precision halves the disk and the time. It moves the result by
#: under a millionth of the field's deviation, as the flow solver's default tolerance does.
MOST_IN_DOUBLE = 2**24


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
                        for chunk, piece in enumerate(pieces):
                            files.write_row(file, piece, (0, chunk, member))
            finally:
                for _ in pieces:  # the other ranks send all their pieces, whatever becomes of the file
                    pass

    def read(self, step: int, member: int, box: Box | None = None) -> np.ndarray:
        """A box of one member, of the prior or of the latest step."""
        box = tuple(slice(0, length) for length in self.shape) if box is None else box
        block, space = np.empty(box_shape(box)), np.empty(self._widest, self._type)
        for chunk, shared in self._chunks.overlaps(box):
            whole = self._chunks.box(chunk)
            row = space[: math.prod(box_shape(whole))].reshape(box_shape(whole))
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
        summary = self.folder / f"update_{step.number}"
        found = world.share(lambda: self._begin(step, summary))
        if found is None:
            found = self._update_chunks(step, update, world, check)
            world.share(lambda: self._finish(step, summary, found))
        tally = Tally(*found.tolist())
        if not tally.variance_before:
            return step
        ratio = tally.variance_after / tally.variance_before
        return replace(step, kept=tally.weight / tally.variance_before, variance_ratio=ratio)

    def with_roughness(self, last: Step, world: Communicator) -> Step:
        """Fill in the record of the calibrated ensemble. All ranks call it, and share the chunks."""
        sums, members = np.zeros((self._chunks.size, 2)), last.members.tolist()
        space, powers = np.empty(len(members) * self._widest, self._type), np.zeros((2, len(members), 3))
        with world.agree_on_errors():
            for chunk in range(world.rank, len(sums), world.size):
                shape = box_shape(self._chunks.box(chunk))
                rows = space[: len(members) * math.prod(shape)].reshape(len(members), -1)
                for column, step in enumerate((0, last.number)):
                    self._load(step, chunk, members, rows)
                    sums[chunk, column] = _squared_steps(rows, shape)
                    powers[column] += [_powers(_known(row).astype(float)) for row in rows]
        before, after = world.sum(sums).sum(axis=0)
        if not before:
            return last
        counts, totals, squares = world.sum(powers).T
        was, now = (squares - totals**2 / np.maximum(counts, 1)).sum(axis=0)
        return replace(last, roughness=float(after / before), contrast=float(now / was))

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    @functools.cached_property
    def _widest(self) -> int:
        return math.prod(int(np.diff(edges).max(initial=0)) for edges in self._chunks.edges)

    def _path(self, step: int, number: int) -> Path:
        return self.folder / f"step_{step}/{'chunk' if step else 'member'}_{number}"

    def _gathered(self, block: np.ndarray, partition: Partition, comm: Communicator) -> Iterator[np.ndarray]:
        """A decomposed array in storage order, a chunk at a time, on the first rank."""
        own = partition.box(comm.rank)
        for slab in map(self._chunks.box, range(self._chunks.size)):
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
                    files.read_row(file, member * (row.nbytes + CHECKSUM_BYTES), row, (step, chunk, member))
            return
        first = int(np.ravel_multi_index([part.start for part in self._chunks.box(chunk)], self.shape))
        for member, row in zip(members, rows, strict=True):
            with files.opened(self._path(0, member)) as file:
                files.read_row(file, first * row.itemsize + chunk * CHECKSUM_BYTES, row, (0, chunk, member))

    def _update_chunks(self, step: Step, update: Update, world: Communicator, check: Any) -> np.ndarray:
        tallies = np.zeros((self._chunks.size, len(Tally._fields)))
        # Some processors read a file three times as slowly into NumPy's usual place, 16 bytes into a page.
        space = aligned_zeros((1 + update.from_prior, len(step.members) * self._widest), self._type.type)
        with files.Background() as background:
            for first in range(0, len(tallies), world.size):
                if check:
                    _stop_together(check, world)
                with world.agree_on_errors():
                    if (chunk := first + world.rank) < len(tallies):
                        tallies[chunk] = self._update_chunk(step, update, chunk, space, background)
            with world.agree_on_errors():
                background.wait()
        return world.sum(tallies).sum(axis=0)

    def _update_chunk(
        self, step: Step, update: Update, chunk: int, space: np.ndarray, background: files.Background
    ) -> np.ndarray:
        spent = [self._path(step.number, chunk)] if step.number else []
        members, cells = step.members.tolist(), math.prod(box_shape(self._chunks.box(chunk)))
        path, length = self._path(step.number + 1, chunk), cells * self._type.itemsize + CHECKSUM_BYTES
        if path.exists():
            tally = _read_tally(path, self.members * length, step)
            file_system.remove(*spent)
        else:
            rows = space[:, : len(members) * cells].reshape(-1, len(members), cells)
            for source, target in zip((step.number, 0), rows, strict=False):
                self._load(source, chunk, members, target)
            tally = np.array(update.move(rows[0], rows[-1]))
            kept, missing = dict(zip(members, rows[0], strict=True)), np.full(cells, np.nan, self._type)
            with files.created(path, spent, background) as file:
                for member in range(self.members):
                    files.write_row(file, kept.get(member, missing), (step.number + 1, chunk, member))
                _write_tally(file, tally, step)
        return tally

    def _begin(self, step: Step, summary: Path) -> np.ndarray | None:
        """The tally of an update that is complete. Otherwise clear away what a kill left half written."""
        if summary.exists():
            return _read_tally(summary, 0, step)
        for folder in self.folder, self._path(0, 0).parent, self._path(step.number + 1, 0).parent:
            file_system.remove(*folder.glob("*.partial"))
        return None

    def _finish(self, step: Step, summary: Path, tally: np.ndarray) -> None:
        with files.created(summary) as file:
            _write_tally(file, tally, step)
        if step.number:
            shutil.rmtree(self._path(step.number, 0).parent, ignore_errors=True)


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


def _squared_steps(rows: np.ndarray, shape: tuple[int, ...]) -> float:
    """The sum of the squared differences between neighbours, along the first of x, y and z that has some."""
    length = next((length for length in shape[::-1] if length > 1), 1)
    steps = (np.diff(row.reshape(-1, length)).ravel() for row in rows)
    return sum(float(np.einsum("i,i", each, each)) for each in map(_known, steps))


def _powers(values: np.ndarray) -> tuple[float, float, float]:
    """The count, the sum and the sum of squares. Cells without a conductivity have 0, and are not counted."""
    return float(np.count_nonzero(values)), values.sum(), np.einsum("i,i", values, values)


def _known(values: np.ndarray) -> np.ndarray:
    return values[~gaps] if (gaps := np.isnan(values)).any() else values


def _write_tally(file: BinaryIO, tally: np.ndarray, step: Step) -> None:
    files.write_row(file, np.frombuffer(step.digest + tally.astype("<f8").tobytes(), np.uint8), ())


def _read_tally(path: Path, offset: int, step: Step) -> np.ndarray:
    digest = step.digest
    row = np.empty(len(digest) + 8 * len(Tally._fields), np.uint8)
    with files.opened(path) as file:
        files.read_row(file, offset, row, ())
    if row[: len(digest)].tobytes() != digest:
        raise InputError(f"{path} was made from other predictions than this run's; start the run afresh")
    return row[len(digest) :].view("<f8")
