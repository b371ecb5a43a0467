"""What every format of gridded file offers to the reader."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hpcfield.errors import InputError
from hpcfield.grid import AXES, Grid
from hpcfield.io.text import match_names
from hpcfield.io.text.decode import PathLike
from hpcfield.io.text.numbers import Numbers
from hpcfield.labels import Dimension
from hpcfield.parallel.decomposition.partition import Box


@dataclass(frozen=True)
class Stored:
    """Fields in a file, with axes ordered [z, y, x] but each running as stored.

    `read(member, box)` gives values, masked or NaN where missing. `line(index)` finds a value in a text file
    by its flat index into all members. `quantity` is what the file says that it holds.

    Axes are numbered from 0 for x. `descending` lists those that run from high to low. The direction of
    those that are `placed` is shown by coordinates, and that of the others is the format's custom. Those that
    are `unstated` could run either way; they are taken to rise, unless the user `must_say`.
    """

    members: int
    read: Callable[[int, Box], np.ndarray]
    descending: Sequence[int] = ()
    placed: Sequence[int] = ()
    unstated: Sequence[int] = ()
    must_say: bool = False
    line: Callable[[int], int | None] | None = None
    quantity: str | None = None


@dataclass(frozen=True)
class Axis:
    """Evenly spaced cell centres, as stored. Unless they are `placed`, only the sign of `step` counts."""

    count: int
    first: float
    step: float
    placed: bool = True


class Request(NamedTuple):
    """What a user asks of a file. A reader gets it checked, and with a `grid` that is not decomposed."""

    path: PathLike
    grid: Grid
    variable: str | None
    encoding: str | None
    dimensions: Sequence[str] | None
    check_coordinates: bool

    def find_variable(self, names: Sequence[str]) -> int:
        """The position of the variable among the names in the file."""
        return match_names.find(self.path, "variable", self.variable, names)

    def in_memory(self, values: np.ndarray, **more: Any) -> Stored:
        """Fields that are in memory, one after another; `more` are further attributes of the result."""
        fields = values.reshape(-1, *self.grid.shape)
        return Stored(len(fields), lambda member, box: fields[member][box], **more)

    def one_field(self, axes: Sequence[Axis], numbers: Numbers, gap: float | None = None) -> Stored:
        """A field whose values follow a header that gives its axes, and perhaps a code for gaps."""
        directions = self.orientation(axes)
        values = numbers.values(most=max(len(numbers.text), self.grid.size))
        if values.size != self.grid.size:
            raise self.wrong_count("the raster", values.size)
        if gap is not None:
            values[values == gap] = np.nan
        return self.in_memory(values, line=numbers.line_of, **directions)

    def orientation(self, axes: Sequence[Axis]) -> dict[str, Any]:
        """`descending` and `placed` for a file's (x, y, z) axes, once they are found to be the grid's."""
        self.check_declared_cells([axis.count for axis in axes])
        long = [index for index, count in enumerate(self.grid.cells) if count > 1]
        own = dict(zip(long, (axis for axis in axes if axis.count > 1), strict=True))
        for index, axis in own.items():
            if not math.isfinite(float(axis.first) + float(axis.step) * axis.count):
                raise InputError(f"{self.path}: the origin and spacing along {AXES[index]} must be finite")
            if axis.placed:
                centres = axis.first + axis.step * np.arange(axis.count)
                self.check_centres(Dimension(AXES[index], axis.count, centres), index)
        return {
            "descending": tuple(index for index, axis in own.items() if axis.step < 0),
            "placed": tuple(index for index, axis in own.items() if axis.placed),
        }

    def mismatch(self, dimension: Dimension, axis: int) -> str | None:
        """How a coordinate differs from the cells' centres. Layers that are not flat have only an order."""
        if axis == 2 and not self.grid.has_flat_layers:
            return None
        return dimension.mismatch(self.grid.centres(axis), np.diff(self.grid.edges(axis)))

    def check_centres(self, dimension: Dimension, axis: int) -> None:
        mismatch = self.mismatch(dimension, axis)
        if mismatch and self.check_coordinates:
            raise InputError(
                f"{self.path}: {mismatch}; match origin and spacing, or set check_coordinates to false"
            )

    def require_unnamed(self) -> None:
        if self.variable is not None:
            raise InputError(f"{self.path} holds one array without a name: leave out variable")

    def check_declared_cells(self, cells: Sequence[int]) -> None:
        """Refuse a file whose own (x, y, z) cell counts are not the grid's, axes of one cell apart."""
        if squeezed(cells) != squeezed(self.grid.cells):
            raise InputError(
                f"{self.path} holds {describe_cells(cells)} cells, "
                f"but the grid has {describe_cells(self.grid.cells)}"
            )

    def wrong_count(self, what: str, count: int) -> InputError:
        cells = self.grid.cells
        return InputError(
            f"{self.path}: {what} has {count:,} values, "
            f"but a field on the grid has {describe_cells(cells)} = {math.prod(cells):,}"
        )


def squeezed(lengths: Sequence[int]) -> list[int]:
    return [length for length in lengths if length != 1]


def describe_cells(cells: Sequence[int]) -> str:
    return " × ".join(map(str, cells))


def mirrored(box: Box, shape: Sequence[int], axes: Sequence[int]) -> Box:
    """A box counted from the far end of some array axes."""
    return tuple(
        slice(length - part.stop, length - part.start) if axis in axes else part
        for axis, (part, length) in enumerate(zip(box, shape, strict=True))
    )
