"""The cells that a box touches, and how much of each it covers."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hpcfield.errors import InputError
from hpcfield.flow.result import Flow
from hpcfield.grid import Grid

NEGLIGIBLE = 1e-7  # a flow this small beside the rest may be the solver's error, and has no direction


class StagnantSourceError(InputError):
    """No water passes the source in this flow, though it may in another. Raised on all ranks together."""


class Span(NamedTuple):
    """A box's reach along one axis, in cells."""

    here: slice  # the cells that it touches in this rank's block, counted from the block's corner
    start: np.ndarray  # for each cell here, where the box begins in it
    width: np.ndarray  # and how much of the cell it covers
    middle: np.ndarray  # the centre of that part, from 0 to 1


class Patch(NamedTuple):
    """A box, which may be flat, and the weight of each of its cells on this rank."""

    spans: list[Span]  # (x, y, z)
    weights: np.ndarray  # [z, y, x]
    # If they differ between columns, where the box begins in each cell along z and how much it covers.
    heights: tuple[np.ndarray, np.ndarray] | None = None


def span_of(grid: Grid, axis: int, low: float, high: float) -> Span:
    first = min(math.floor(low), grid.cells[axis] - 1)
    cells, block = range(first, max(math.ceil(high), first + 1)), grid.block[-1 - axis]
    begin = min(max(cells.start, block.start), block.stop)
    end = max(min(cells.stop, block.stop), begin)
    corners = np.arange(begin, end + 1.0)
    start, width = corners[:-1].clip(low, high), np.diff(corners.clip(low, high))
    return Span(slice(begin - block.start, end - block.start), start, width, start + width / 2 - corners[:-1])


def both_sides(flow: Flow, axis: int, face: int) -> list[Span]:
    """A face as seen from each cell that has it."""
    count = flow.grid.cells[axis]
    sides = [side for side in (0, 1) if flow.periodic[axis] or 0 <= face - side < count]
    cells = [span_of(flow.grid, axis, (face - side) % count, (face - side) % count + 1) for side in sides]
    return [flattened(cell, side) for cell, side in zip(cells, sides, strict=True)]


def flattened(cells: Span, side: int) -> Span:
    """The low or the high faces of whole cells."""
    return Span(cells.here, cells.start + side, 0 * cells.width, 0 * cells.middle + side)


def replaced(spans: Sequence[Span], axis: int, span: Span) -> list[Span]:
    return [*spans[:axis], span, *spans[axis + 1 :]]


def cell_faces(spans: Sequence[Span], axis: int, side: int) -> list[Span]:
    return replaced(spans, axis, flattened(spans[axis], side))


def cells_of(spans: Sequence[Span], axis: int = 0, side: int = 0) -> tuple[slice, ...]:
    """The box's cells in this rank's block, [z, y, x]; with a `side` of 1, their high faces on an axis."""
    parts = [span.here for span in spans]
    parts[axis] = slice(parts[axis].start + side, parts[axis].stop + side)
    return tuple(parts[::-1])


def lined_up(values: np.ndarray, axis: int) -> np.ndarray:
    """Values along an axis, shaped to broadcast over [z, y, x]."""
    return values.reshape((-1,) + (1,) * axis)
