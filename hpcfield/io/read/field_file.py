"""From a file in any format to each rank's block of checked values."""

import contextlib
import functools
import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks, labels
from hpcfield.errors import InputError, InputWarning
from hpcfield.grid import AXES
from hpcfield.io.read.format_table import FORMATS, binary_format, module_of, text_format
from hpcfield.io.read.formats.base import Request, Stored, mirrored
from hpcfield.io.read.quantity import Place, is_conductivity, is_missing, log_conductivity, refuse
from hpcfield.io.read.source import Source
from hpcfield.io.text.decode import PathLike, first_bytes, is_compressed
from hpcfield.parallel.decomposition.partition import Box, Partition, box_shape
from hpcfield.parallel.decomposition.redistribute import Redistribution

_WITH_DIMENSIONS = ("netcdf", "xyz", "gslib", "matrix")

Version = tuple[int, ...]


def _names(option: str, value: Sequence[str]) -> tuple[str, ...]:
    listed = [value] if isinstance(value, str) else checks.plain(value)
    if not isinstance(listed, list | tuple) or not all(isinstance(name, str) for name in listed):
        raise InputError(f"{option} must be a list of names, not {value!r}")
    if len(set(listed)) < len(listed):
        raise InputError(f"{option} lists a name twice: {value!r}")
    return tuple(listed)


def _version(path: PathLike) -> Version:
    if not Source(path, None).exists:
        return ()
    status = Path(path).stat()
    # Two writes within one tick of the file system's clock differ only in their bytes.
    content = hash(first_bytes(path, 2**16))
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns, content


@functools.lru_cache(maxsize=8)
def _parse(request: Request, format: str | None, version: Version) -> tuple[Stored, dict[Path, Version]]:
    """The fields in a file, and the versions of the other files that they depend on."""
    source = Source(request.path, request.encoding)
    format = format or text_format(source)
    _check_dimensions(request, format)
    return module_of(format).load(request, source), {path: _version(path) for path in source.consulted}


def _load(request: Any, format: str | None) -> Stored:
    """A file that can only be read whole is kept, so that reading member after member parses it once."""
    stored, others = _parse(request, format, _version(request.path))
    if all(_version(path) == version for path, version in others.items()):
        return stored
    _parse.cache_clear()
    return _parse(request, format, _version(request.path))[0]


def _check_dimensions(request: Request, format: str) -> None:
    dim = request.grid.dim
    if request.dimensions is not None and (format not in _WITH_DIMENSIONS or len(request.dimensions) != dim):
        raise InputError(
            f"dimensions names {dim} dimensions of a netCDF file or columns of a table, one for each axis"
        )


class FieldFile:
    """A request, with the ranks that serve it: each its own block, or rank 0 all of them."""

    def __init__(self, given: Request, format: str | None) -> None:
        path, grid, variable, encoding, dimensions, check_coordinates = given
        for name, value in (("variable", variable), ("encoding", encoding)):
            if not isinstance(value, str | None):
                raise InputError(f"{name} must be a name, not {value!r}")
        with grid.comm.agree_on_errors():
            detected, compressed = binary_format(Source(path, encoding)), is_compressed(path)
        self.format = detected if format is None else checks.choice("format", format, FORMATS)
        self.open_in_place = None
        if self.format and not compressed:
            self.open_in_place = getattr(module_of(self.format), "open_in_place", None)
        dimensions = None if dimensions is None else _names("dimensions", dimensions)
        self.grid = grid
        check_coordinates = checks.flag("check_coordinates", check_coordinates)
        self.request = Request(path, grid.with_comm(None), variable, encoding, dimensions, check_coordinates)

    @contextlib.contextmanager
    def _open(self) -> Iterator[Stored]:
        if self.format and self.open_in_place:
            _check_dimensions(self.request, self.format)
            with self.open_in_place(self.request) as stored:
                yield stored
        else:
            yield _load(self.request, self.format)

    def count(self) -> int:
        def members() -> int:
            with self._open() as stored:
                return stored.members

        return self.grid.comm.share(members)

    def read(
        self,
        member: int | None,
        descending: Sequence[str] | None,
        fill: float | None,
        active: ArrayLike | None,
        quantity: str | None,
    ) -> np.ndarray:
        grid, axes = self.grid, None
        if descending is not None:
            listed = _names("descending", descending)
            axes = tuple(AXES.index(checks.choice("axis", name, AXES[: grid.dim])) for name in listed)
        fill = None if fill is None else checks.finite("fill", fill)
        readers = grid.partition if self.open_in_place else Partition.balanced(grid.shape, 1)
        box = readers.box(grid.comm.rank)
        values = np.empty(box_shape(box))
        flags = None if active is None else self._flags(active, readers)
        with grid.comm.agree_on_errors():
            if values.size:
                with self._open() as stored:
                    chosen, flipped = self._member(stored, member), self._flipped(stored, axes)
                    if quantity and stored.quantity not in (None, quantity):
                        raise InputError(f"{self.request.path} holds {stored.quantity}, not {quantity}")
                    values, place = self._read_box(stored, chosen, box, flipped)
                    values = _usable(values, place, fill, flags, quantity)
        if readers == grid.partition:
            return values
        return Redistribution(grid.comm, readers, grid.partition)(values)

    def _flags(self, active: ArrayLike, readers: Partition) -> np.ndarray:
        """The active cells of the part that this rank reads."""
        grid = self.grid
        with grid.comm.agree_on_errors():
            flags = checks.active_cells("active", labels.oriented("active", active, grid))
            if flags.shape != grid.block_shape:
                raise InputError(
                    f"active must have the shape {grid.block_shape} of the block, not {flags.shape}"
                )
        if readers == grid.partition:
            return flags
        return Redistribution(grid.comm, grid.partition, readers)(flags.astype(np.float64)) > 0

    def _flipped(self, stored: Stored, given: tuple[int, ...] | None) -> tuple[int, ...]:
        """The array axes to reverse, from what the file shows and what the user has `given`."""
        path, axes = self.request.path, {*stored.descending, *(given or ())}
        if given is None and stored.unstated:
            names = [AXES[axis] for axis in stored.unstated]
            doubt = f"{path} does not say which way {' and '.join(names)} run{'s' * (len(names) == 1)}"
            advice = f"give descending = {json.dumps(names)} if the highest comes first, as in MODFLOW, "
            advice += "or descending = [] if the lowest does"
            if stored.must_say:
                raise InputError(f"{doubt}; {advice}")
            warnings.warn(
                f"{doubt}, so the lowest is taken to come first; {advice}", InputWarning, stacklevel=4
            )
        if given == ():
            axes &= set(stored.placed)
        for axis in (axes & set(stored.placed)) - set(stored.descending):
            message = f"{path}: {AXES[axis]} is reversed as descending asks, against the file's coordinates"
            warnings.warn(message, InputWarning, stacklevel=4)
        return tuple(self.grid.dim - 1 - axis for axis in axes)

    def _member(self, stored: Stored, member: int | None) -> int:
        holds = f"{self.request.path} holds {stored.members} field{'s' * (stored.members != 1)} of this grid"
        if member is None and stored.members != 1:
            raise InputError(f"{holds}: choose a member, counting from 0")
        if member is not None and checks.integer("member", member, 0) >= stored.members:
            raise InputError(f"{holds}, so it has no member {member}; they count from 0")
        return int(member or 0)

    def _read_box(self, stored: Stored, member: int, box: Box, flipped: tuple) -> tuple[np.ndarray, Place]:
        """The values as they are stored, and where each is in the file and on the grid."""
        path, grid = self.request.path, self.request.grid
        raw = np.flip(stored.read(member, mirrored(box, grid.shape, flipped)), flipped)
        # Always a copy: the caller may write to it, and the original may be cached or mapped.
        copied = raw.astype(np.float64, order="C") if raw.dtype.kind in "bfiu" else raw
        values = checks.real_array(str(path), copied)

        def place(index: int) -> str:
            cell = np.add(np.unravel_index(index, values.shape), [part.start for part in box]).tolist()
            at = [grid.shape[axis] - 1 - i if axis in flipped else i for axis, i in enumerate(cell)]
            position = member * grid.size + int(np.ravel_multi_index(at, grid.shape))
            number = stored.line and stored.line(position)
            line = f", line {number}" if number else ""
            return f"{path}{line}{f', member {member}' * (stored.members > 1)}, {grid.describe_cell(cell)}"

        return values, place


def _usable(
    values: np.ndarray, place: Place, fill: float | None, active: np.ndarray | None, quantity: str | None
) -> np.ndarray:
    """Fill or refuse the gaps in active cells, and turn a `quantity` into ln K."""
    if fill is not None:
        values[is_missing(values)] = fill
    missing = is_missing(values) & (fill is None)
    if active is not None:
        unusable = missing | ~is_conductivity(values, quantity) if quantity else missing
        values[unusable & ~active] = np.nan
        missing &= active
    refuse(missing, values, place, "the value is missing ({}); give fill to replace such values")
    return log_conductivity(values, quantity, place) if quantity else values
