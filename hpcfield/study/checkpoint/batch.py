"""One group's finished realizations on their way into a part."""

import time
from collections import defaultdict
from typing import Any

import numpy as np

from hpcfield.analysis import moments
from hpcfield.io.result.raw_offsets import InPlaceWriter
from hpcfield.io.result.schema import CONVERGED, MEMBER, RESTS, SUMS, Schema, failure_attributes
from hpcfield.io.result.writer import ResultWriter
from hpcfield.parallel.decomposition import partition, redistribute
from hpcfield.parallel.decomposition.partition import Partition
from hpcfield.parallel.file_system import is_coherent, view_of
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.checkpoint.inventory import Shard
from hpcfield.study.checkpoint.store import Store
from hpcfield.study.run.task import Decomposed, Record

_BUFFER_BYTES = 2**22
_FIRST_SECONDS = 2.0


class Batch:
    """All ranks of the group call every method; the first one writes, and the others help with large arrays.

    A batch is saved after 2 seconds, or after a quarter of the time that the run has lasted, or after
    `longest` seconds if that is less. So little is ever at risk, and the parts stay few.
    """

    def __init__(
        self, store: Store, shard: Shard, schema: Schema, group: Communicator, longest: float
    ) -> None:
        self._store, self._shard, self._group, self._longest = store, shard, group, longest
        self._writer: ResultWriter | None = None
        self._buffer: dict[str, list[Any]] = defaultdict(list)
        self._sums: dict[str, tuple[Partition, np.ndarray]] = {}
        self._reasons: dict[int, str] = {}
        self._count = 0
        self._started = self._saved = self._last = time.perf_counter()
        self._lay_out(schema)

    def _lay_out(self, schema: Schema) -> None:
        self._schema = schema
        self._members = [(variable.name, schema.missing(variable)) for variable in schema.members]
        self._row_bytes = sum(schema.bytes(variable) for variable in schema.members)
        self._buffered = self._group.size == 1 and self._row_bytes < _BUFFER_BYTES // 4
        self._large = schema.larger_than(partition.SLAB_BYTES)

    def use(self, schema: Schema) -> None:
        """Start another part if the schema has changed."""
        if schema is not self._schema:
            self.save()
            self._lay_out(schema)

    def _file(self) -> ResultWriter:
        if self._writer is None:
            path = self._store.temporary(self._shard.label)
            self._writer = ResultWriter(path, self._schema.with_rests(), unfilled=self._large)
        return self._writer

    def add(self, realization: int, record: Record) -> None:
        """Take one realization. What its record lacks is stored as missing."""
        decomposed = {}
        values = {**record.values, MEMBER: realization, CONVERGED: not record.failure}
        for name, missing in self._members:
            value = values.get(name, missing)
            if self._buffered:  # a write to netCDF costs more than a small realization does
                self._buffer[name].append(value.block if isinstance(value, Decomposed) else value)
            elif isinstance(value, Decomposed):
                decomposed[name] = value
            elif name in self._large and self._group.broadcast(value is missing):
                decomposed[name] = self._spread(missing)
            elif self._group.rank == 0 and value is not missing:
                self._file().write(name, self._count, value)
        self._write(decomposed, self._count)
        for name, array in () if record.failure else record.mapped:
            if name not in self._sums:
                self._sums[name] = array.partition, moments.empty_sums(array.block.shape)
            moments.add_member(self._sums[name][1], array.block)
        if record.failure:
            self._reasons[realization] = record.failure
        self._count += 1
        if len(self._buffer[MEMBER]) * self._row_bytes > _BUFFER_BYTES:
            self._flush()

    def _spread(self, constant: np.ndarray) -> Decomposed:
        partition = Partition.balanced(constant.shape, self._group.size)
        return Decomposed(partition, constant[partition.box(self._group.rank)])

    def _all_sums(self) -> dict[str, Decomposed]:
        """They are missing in a batch where every realization failed."""
        arrays = {}
        for name, (split, sums) in self._sums.items():
            arrays[f"{RESTS}/{name}"] = rest = Decomposed(split, sums[moments.TERMS])
            arrays[f"{SUMS}/{name}"] = rest.stacked(sums[: moments.TERMS], moments.TERMS)
        if arrays:
            return arrays
        large = (v for v in self._schema.sums + self._schema.rests if v.name in self._large)
        return {variable.name: self._spread(self._schema.missing(variable)) for variable in large}

    def _write(self, arrays: dict[str, Decomposed], row: int | None = None) -> None:
        """All ranks write the large arrays, where that is safe. The rest pass through the first."""
        group, leading = self._group, () if row is None else (row,)
        large = [name for name in arrays if name in self._large and group.size > 1]
        if large:
            path = group.broadcast(self._file().path if group.rank == 0 else None)
            large = large if is_coherent(group.allgather(view_of(path))) else []
        for name in (name for name in arrays if name not in large):
            for box, slab in redistribute.stream_slabs(group, arrays[name].partition, arrays[name].block):
                self._file().write(name, (*leading, *box), slab)
        if large:
            space = group.broadcast(self._file().reserve(large, row) if group.rank == 0 else None)
            self._write_together(space, {name: arrays[name] for name in large}, leading)

    def _write_together(
        self, space: InPlaceWriter, arrays: dict[str, Decomposed], leading: tuple[int, ...]
    ) -> None:
        group, failure = self._group, None
        for name, array in arrays.items():
            for box, slab in redistribute.stream_slabs(group, array.partition, array.block, group.size):
                try:
                    space.write(name, (*leading, *box), slab)
                except OSError as error:  # the others still need this rank's values
                    failure = error
        if (first := group.min(group.rank if failure else group.size)) < group.size:
            failure = group.broadcast(failure, first)
            if group.rank == 0:  # which gives back the disk space, and ends the job
                raise failure

    def _flush(self) -> None:
        for name, rows in self._buffer.items():
            if rows:
                self._file().write(name, slice(self._count - len(rows), self._count), np.array(rows))
        self._buffer.clear()

    def save_if_due(self) -> None:
        """Save now if one more realization like the last would take the batch past its time."""
        now = time.perf_counter()
        allowed = min(self._longest, max(_FIRST_SECONDS, (now - self._started) / 4))
        due, self._last = (now - self._saved) + (now - self._last) >= allowed, now
        if self._group.any(due):
            self.save()

    def save(self) -> None:
        if self._count == 0:
            return
        self._flush()
        self._write(self._all_sums())
        with self._store.helped_by(self._group):
            if self._group.rank == 0:
                self._file().close(failure_attributes(self._reasons))
                self._store.commit(self._file().path, self._shard)
        self._writer, self._sums, self._reasons, self._count = None, {}, {}, 0
        self._saved = self._last = time.perf_counter()

    def discard(self) -> None:
        """Drop whatever is half written, to give back its disk space. One rank may call this alone."""
        if self._writer is not None:
            self._writer.discard()
