"""A source that is a box, among unequal cells or under a water table. Only its saturated part counts."""

import itertools
from typing import Any

import numpy as np

from hpcfield.errors import InputError
from hpcfield.flow.result import Flow
from hpcfield.transport.engine.cell_shapes import NO_WATER, CellShapes
from hpcfield.transport.release.spans import (
    NEGLIGIBLE,
    Patch,
    Span,
    StagnantSourceError,
    cells_of,
    flattened,
    lined_up,
    span_of,
)


def shaped_patches(
    flow: Flow, shapes: CellShapes, ends: np.ndarray, z: np.ndarray, injection: str
) -> list[Patch]:
    """`flow` is boxed, `ends` are the box's in cells, and `z` its elevations. All ranks call it.

    On a face, the box belongs to the higher cell, and to the lower one where only that holds water.
    """
    grid, comm = shapes.grid, shapes.grid.comm
    flat = [axis for axis, (low, high) in enumerate(ends) if low == high]
    choices = [_choices(shapes, axis, *pair) for axis, pair in enumerate(ends.tolist())]
    heights = None
    if shapes.layered:
        flat = [axis for axis in flat if axis < 2] + [2] * int(z[0] == z[1])
        choices[2] = [(0, span_of(grid, 2, 0, grid.cells[2]))]
        heights = _level(shapes, z[0]) if 2 in flat else _between(shapes, *z)
    patches, earlier, sums = [], list[np.ndarray](), np.zeros(3)
    for choice in itertools.product(*choices):
        sides, spans = np.array([side for side, _ in choice]), [span for _, span in choice]
        here = cells_of(spans)
        weights = 1.0 * shapes.wet[here]
        for other in earlier:
            weights *= ~_wet_beside(shapes, sides - other)[here]
        earlier.append(sides)
        widths = [lined_up(span.width, axis) for axis, span in enumerate(spans)]
        middles = [lined_up(span.middle, axis) for axis, span in enumerate(spans)]
        if heights is not None:
            start, widths[2], inside = (each[here] for each in heights)
            middles[2], weights = start + widths[2] / 2, weights * inside
        for axis in set(range(grid.dim)).difference(flat):
            weights *= widths[axis] * np.broadcast_to(shapes.sides[axis], grid.block_shape)[here]
        sums[0] += weights.sum()
        if injection == "flux" and len(flat) < grid.dim:
            flux = [_flux(flow, shapes, spans, axis, middle) for axis, middle in enumerate(middles)]
            speed = np.sqrt(sum(each**2 for each in flux))
            sums[1] += NEGLIGIBLE * np.vdot(weights, speed)
            weights *= abs(flux[flat[0]]) if len(flat) == 1 else speed
        sums[2] += weights.sum()
        patches.append(Patch(spans, weights, None if heights is None else (start, widths[2])))
    size, noise, total = comm.sum(sums)
    if not size > 0 and shapes.saturation is not None:
        raise StagnantSourceError("the source lies wholly above the water table, or in dry or inactive cells")
    if not size > 0:
        raise InputError("the source lies wholly in inactive cells, or outside the layers")
    if not total > noise:
        raise StagnantSourceError('no water flows through the source; use injection = "uniform"')
    return patches


def _choices(shapes: CellShapes, axis: int, low: float, high: float) -> list[tuple[int, Span]]:
    """The box's reach along an axis; on a face, from each side. A 1 marks the cells below the face."""
    grid = shapes.grid
    if low < high or low % 1:
        return [(0, span_of(grid, axis, low, high))]
    sides = [side for side in (0, 1) if 0 <= low - side < grid.cells[axis]]
    return [(side, flattened(span_of(grid, axis, low - side, low - side + 1), side)) for side in sides]


def _wet_beside(shapes: CellShapes, steps: Any) -> np.ndarray:
    """For each cell of the block, whether the one that lies `steps` (x, y, z) from it holds water."""
    sizes = zip(steps[::-1], shapes.grid.block_shape, strict=True)
    return shapes.wet_around[tuple(slice(1 + step, 1 + step + size) for step, size in sizes)]


def _between(shapes: CellShapes, low: float, high: float) -> tuple[np.ndarray, ...]:
    """In each cell, the offset at which a range of z begins, how much it covers, and whether any."""
    bottom = shapes.grid.block_edges(2)[0]
    start, end = (np.clip((z - bottom) / shapes.sides[2], 0.0, 1.0) for z in (low, high))
    return start, end - start, end > start


def _level(shapes: CellShapes, z: float) -> tuple[np.ndarray, ...]:
    """The same for one elevation, or for the water table where that is lower."""
    grid, (layers, *plan) = shapes.grid, shapes.grid.block
    j, i = np.indices(grid.shape[1:]).reshape(2, -1)
    counts, fit = (each.reshape(grid.shape[1:])[*plan] for each in shapes.heights(i, j, np.full(i.size, z)))
    offset = counts - lined_up(np.arange(layers.start, layers.stop), 2)
    inside = (offset >= 0) & ((offset < 1) | ((offset == 1) & ~_wet_beside(shapes, (0, 0, 1))))
    return offset.clip(0.0, 1.0), np.zeros(offset.shape), inside & (fit > NO_WATER)


def _flux(flow: Flow, shapes: CellShapes, spans: list[Span], axis: int, offset: np.ndarray) -> np.ndarray:
    """The Darcy flux along an axis, at an offset in each of the box's cells."""
    low, high = (flow.flux[axis][cells_of(spans, axis, side)] for side in (0, 1))
    return (low * (1 - offset) + high * offset) / shapes.areas(axis)[cells_of(spans)]
