"""Writing a result file. It is whole only once closed, so callers write under a temporary name."""

import contextlib
import errno
import math
import os
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.io.result.netcdf import LocksRefused, open_dataset
from hpcfield.io.result.raw_offsets import InPlaceWriter, Layout, find_marks
from hpcfield.io.result.schema import FORMAT_VERSION, MEMBER, Schema, Variable
from hpcfield.parallel.decomposition.partition import Box, box_shape, slab_boxes

CHUNK_BYTES = 2**30  # HDF5 allows 4 GiB
_LEAST_CHUNK_BYTES = 2**12
_CACHE_BYTES = 2**16  # larger chunks go straight to the file
_MARK_BYTES = 32


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn every failure to write a netCDF file into an OSError that suggests the cause."""
    try:
        yield
    except LocksRefused as error:
        path.unlink(missing_ok=True)
        raise OSError(*error.args) from None
    except (RuntimeError, OSError) as error:  # HDF5 does not say why a write failed
        free = shutil.disk_usage(path.parent).free
        cause = f"{error}; {free / 1e6:,.0f} MB are free there: is the disk or a quota full?"
        raise OSError(errno.EIO, f"cannot write in {path.parent} ({cause})") from None


class ResultWriter:
    """A new file of `members` realizations, or of any number. Every failure to write is an OSError.

    The variables named in `unfilled` do not start as missing values, which would write them twice.
    The caller must write all of them. With `append`, the file is one that holds only groups so far.
    """

    def __init__(
        self,
        path: Path,
        schema: Schema,
        members: int | None = None,
        unfilled: Collection[str] = (),
        append: bool = False,
    ) -> None:
        self.path, self._schema, self._growing = path, schema, members is None
        self._unfilled = unfilled
        self._variables: dict[str, Any] = {}
        with writing(self.path):
            self._file = open_dataset(path, "r+" if append else "w")
            self._file.setncatts({"format_version": np.int32(FORMAT_VERSION), **schema.attributes})
            if members or not append:
                self._file.createDimension(MEMBER, members)
            for name, size in schema.sizes.items():
                self._file.createDimension(name, size)
        self.add(*schema.variables)

    def add(self, *variables: Variable) -> None:
        """Define variables, and any dimension that their values bring."""
        with writing(self.path):
            self._reopen()
            for variable in variables:
                self._define(variable)
        for variable in variables:
            if variable.values is not None:
                self.write(variable.name, ..., variable.values)

    def _define(self, variable: Variable) -> None:
        for name, size in zip(variable.dimensions, np.shape(variable.values), strict=False):  # type: ignore[arg-type]
            if name not in self._file.dimensions:
                self._file.createDimension(name, size)
        options: dict[str, Any] = {}
        unfilled = variable.name in self._unfilled
        if variable.dimensions != (variable.name,) and variable.dtype != "S1" and not variable.complete:
            options["fill_value"] = variable.fill
        if self._growing and variable.per_member:
            rows = 1 if unfilled else max(1, _LEAST_CHUNK_BYTES // self._schema.bytes(variable))
            first = next(_chunks(self._schema.shape(variable)))
            options |= {"chunksizes": (rows, *box_shape(first)), "chunk_cache": _CACHE_BYTES}
        (self._file.set_fill_off if unfilled else self._file.set_fill_on)()
        defined = self._file.createVariable(variable.name, variable.dtype, variable.dimensions, **options)
        defined.setncatts(variable.attributes)
        self._keep(variable.name, defined)

    def _keep(self, name: str, variable: Any) -> None:
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
        self._variables[name] = variable

    def _reopen(self) -> None:
        if not self._file.isopen():
            self._file = open_dataset(self.path, "r+")
            for name in self._variables:
                self._keep(name, variable := self._file[name])
                if variable.chunking() != "contiguous":
                    variable.set_var_chunk_cache(size=_CACHE_BYTES)

    def write(self, name: str, index: Any, values: Any) -> None:
        with writing(self.path):
            self[name][index] = values

    def reserve(self, names: Iterable[str], row: int | None = None) -> InPlaceWriter:
        """Set aside space for unfilled variables: all of each, or one `row` of a file that grows.

        This closes the file, and the next use opens it again. Every write to the space must end first.
        """
        self.close()
        start = self.path.stat().st_size
        marked = {name: list(self._mark(name, row)) for name in names}
        shapes = {name: (self[name].shape, self[name].dtype.str) for name in marked}
        self.close()
        found = find_marks(self.path, start, {m: size for runs in marked.values() for _, m, size in runs})
        places = {}
        for name, runs in marked.items():
            starts, marks, _ = zip(*runs, strict=True)
            places[name] = Layout(*shapes[name], starts, tuple(found[mark] for mark in marks))
        return InPlaceWriter(self.path, places)

    def _mark(self, name: str, row: int | None) -> Iterator[tuple[int, bytes, int]]:
        """Write random bytes at the head of each unbroken run; yield its first value, those, and its size."""
        with writing(self.path):
            shape, dtype = self[name].shape, self[name].dtype
        runs: Iterable[Box] = [tuple(slice(0, length) for length in shape)]
        if row is not None:
            shape = (row + 1, *shape[1:])
            runs = ((slice(row, row + 1), *box) for box in _chunks(shape[1:]))
        for run in runs:
            head, left = list[int](), _MARK_BYTES // dtype.itemsize
            for length in box_shape(run)[::-1]:
                head, left = [min(length, left), *head], math.ceil(left / length)
            mark, corner = os.urandom(math.prod(head) * dtype.itemsize), [part.start for part in run]
            index = tuple(slice(first, first + count) for first, count in zip(corner, head, strict=True))
            self.write(name, index, np.frombuffer(mark, dtype).reshape(head))
            yield int(np.ravel_multi_index(corner, shape)), mark, math.prod(box_shape(run)) * dtype.itemsize

    def __contains__(self, name: object) -> bool:
        return name in self._variables

    def __getitem__(self, name: str) -> Any:
        """A variable, to read back in slices."""
        self._reopen()
        return self._variables[name]

    def close(self, attributes: Mapping[str, str] | None = None) -> None:
        with writing(self.path):
            if attributes:
                self._reopen()
                self._file.setncatts(attributes)
            if self._file.isopen():
                self._file.close()

    def discard(self) -> None:
        with contextlib.suppress(OSError):
            self.close()
        with contextlib.suppress(FileNotFoundError, PermissionError):  # Windows keeps a file that is open
            self.path.unlink()


def _chunks(shape: tuple[int, ...]) -> Iterator[Box]:
    return slab_boxes(shape, most=CHUNK_BYTES)


def set_attributes(path: Path, attributes: dict[str, str]) -> None:
    with open_dataset(path, "r+") as file:
        file.setncatts(attributes)
