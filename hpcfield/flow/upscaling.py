"""The conductivity of blocks of a fine field."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import ConvergenceError, InputError
from hpcfield.flow.conductivity import Medium, medium
from hpcfield.flow.linear import banded
from hpcfield.flow.maps import first_true
from hpcfield.flow.problem import checked_ratio, require_grid
from hpcfield.flow.solve import solve_flow
from hpcfield.flow.solver import FlowSolver
from hpcfield.grid import AXES, Grid
from hpcfield.parallel.decomposition.partition import Partition
from hpcfield.parallel.decomposition.redistribute import Redistribution

METHODS = ("permeameter", "global", "power")
LARGEST_EXPONENT = 100.0
_DIRECT_BAND = 36  # narrower blocks are quicker to eliminate than to iterate on
_BATCH_ENTRIES = 2**18
_SHARED_CELLS = 2**16  # a larger block is solved on all ranks, if some would otherwise have none

Shape = tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Upscaled:
    """The result of `upscale`.

    Attributes
    ----------
    grid : Grid
        The coarse grid, with one cell for each block.
    log_k : tuple of ndarray
        This rank's block of ln K along each of (x, y, z), as `solve_flow` takes them.
    """

    grid: Grid
    log_k: tuple[np.ndarray, ...]


def coarse_grid(grid: Grid, block: int | Sequence[int]) -> Grid:
    """The grid whose cells are blocks of so many cells along (x, y, z), which must divide the fine grid."""
    require_grid(grid)
    grid.require_equal_cells("upscaling")
    sides = checks.per_axis("block", block, grid.dim, checks.integer)
    for name, count, side in zip(AXES, grid.cells, sides, strict=False):
        if count % side:
            raise InputError(f"a block of {side} cells does not divide the {count} cells along {name}")
    cells = [count // side for count, side in zip(grid.cells, sides, strict=True)]
    spacing = [step * side for step, side in zip(grid.spacing, sides, strict=True)]
    return Grid(cells, spacing, grid.origin, grid.comm)


def check_upscaling(method: str = "permeameter", exponent: float | None = None) -> None:
    """Refuse a method and an exponent that do not go together."""
    if checks.choice("upscaling method", method, METHODS) != "power":
        if exponent is not None:
            raise InputError(f"exponent belongs to the power method, not to {method}")
    elif exponent is None:
        raise InputError("the power method needs an exponent: 1 is arithmetic, 0 geometric and -1 harmonic")
    elif abs(checks.finite("exponent", exponent)) > LARGEST_EXPONENT:
        raise InputError(f"exponent must lie within ±{LARGEST_EXPONENT:g}, not {exponent!r}")


def upscale(
    grid: Grid,
    log_k: ArrayLike | Sequence[ArrayLike],
    block: int | Sequence[int],
    *,
    method: str = "permeameter",
    exponent: float | None = None,
    vertical_ratio: float = 1.0,
) -> Upscaled:
    """Give each block of a fine field one conductivity along each axis.

    All ranks of the grid must call it together.

    Parameters
    ----------
    grid : Grid
        The fine grid.
    log_k : array_like or sequence of array_like
        ln K on this rank's block, ``[z, y, x]``, or one such array for each of (x, y, z). A labelled array
        is oriented by its labels.
    block : int or sequence of int
        The cells in a block along (x, y, z). They must divide the grid.
    method : {"permeameter", "global", "power"}, default "permeameter"
        "permeameter" takes the effective conductivity of the block alone, between fixed heads and with
        closed sides. "global" takes the block's mean flux over its mean gradient, in flow through the whole
        grid along that axis. "power" takes ``mean(K**exponent) ** (1 / exponent)``.
    exponent : float, optional
        For the power method only: 1 is the arithmetic mean, 0 the geometric and -1 the harmonic.
    vertical_ratio : float, default 1
        K along the last axis over K. The result includes it, so do not give it again to solve the result.

    Returns
    -------
    Upscaled
        The coarse grid and its ln K.

    Examples
    --------
    Layers with K of 1 and 4 have the arithmetic mean along them, and the harmonic mean across.

    >>> coarse = hf.upscale(hf.Grid((2, 2)), np.log([[1, 1], [4, 4]]), block=2)
    >>> np.exp(coarse.log_k).ravel().round(6)
    array([2.5, 1.6])
    """
    coarse = coarse_grid(grid, block)
    check_upscaling(method, exponent)
    ratio = checked_ratio(grid, vertical_ratio)
    field = medium(grid, log_k)
    if exponent is not None:
        blocks = _power_means(grid, coarse, field, float(exponent))
        blocks[0] += math.log(ratio)
    else:
        blocks = (_permeameters if method == "permeameter" else _global_ratios)(grid, coarse, field, ratio)
    return Upscaled(coarse, tuple(blocks[::-1]))


def _block_shape(grid: Grid, coarse: Grid) -> Shape:
    return tuple(count // blocks for count, blocks in zip(grid.shape, coarse.shape, strict=True))


def _reduce_runs(operation: np.ufunc, values: np.ndarray, owners: list[np.ndarray]) -> np.ndarray:
    """Combine, along each axis, the runs of entries that have the same owner."""
    for axis in reversed(range(values.ndim if values.size else 0)):
        values = operation.reduceat(values, np.flatnonzero(np.diff(owners[axis], prepend=-1)), axis)
    return values


def _reduce_blocks(operation: np.ufunc, grid: Grid, coarse: Grid, values: np.ndarray) -> np.ndarray:
    """Combine the cells of each block. Of a block that ranks share, only each one's result travels."""
    sides = _block_shape(grid, coarse)
    owners = [np.arange(part.start, part.stop) // side for part, side in zip(grid.block, sides, strict=True)]
    pieces = _reduce_runs(operation, values, owners)
    if grid.comm.size == 1:
        return pieces
    made, wanted, owners = [], [], []
    for cuts, coarse_cuts, side, mine in zip(
        grid.partition.edges, coarse.partition.edges, sides, coarse.block, strict=True
    ):
        starts = np.union1d(cuts, np.arange(0, cuts[-1], side))
        made.append(tuple(np.searchsorted(starts, cuts).tolist()))
        wanted.append(tuple(np.searchsorted(starts, np.multiply(coarse_cuts, side)).tolist()))
        owners.append(starts[slice(*np.searchsorted(starts, (mine.start * side, mine.stop * side)))] // side)
    move = Redistribution(grid.comm, Partition(tuple(made)), Partition(tuple(wanted)))
    return _reduce_runs(operation, move(pieces), owners)


def _power_means(grid: Grid, coarse: Grid, field: Medium, exponent: float) -> list[np.ndarray]:
    cells = grid.size // coarse.size

    def mean(log_k: np.ndarray) -> np.ndarray:
        centred = log_k - field.middle
        if abs(exponent) < 1e-100:
            return field.middle + _reduce_blocks(np.add, grid, coarse, centred) / cells
        if abs(exponent) < 0.05:  # every power is near 1, and only its difference from 1 has digits to keep
            excess = _reduce_blocks(np.add, grid, coarse, np.expm1(exponent * centred)) / cells
            return field.middle + np.log1p(excess) / exponent
        total = _reduce_blocks(np.logaddexp, grid, coarse, exponent * centred)
        return field.middle + (total - math.log(cells)) / exponent

    if field.by_axis:
        return [mean(log_k) for log_k in field.log_k]
    return list(np.repeat(mean(field.log_k[0])[np.newaxis], grid.dim, axis=0))


def _argument(field: Medium, blocks: Sequence[np.ndarray]) -> np.ndarray | tuple[np.ndarray, ...]:
    """Blocks in array order, as `solve_flow` takes them."""
    return tuple(blocks[::-1]) if field.by_axis else blocks[0]


def _global_ratios(grid: Grid, coarse: Grid, field: Medium, ratio: float) -> list[np.ndarray]:
    blocks = []
    for axis, log_k in enumerate(field.log_k):
        along = grid.dim - 1 - axis
        flow = solve_flow(
            grid, _argument(field, field.log_k), 1.0, direction=AXES[along], vertical_ratio=ratio
        )
        flux = flow.velocity()[along]
        del flow
        gradient = flux * np.exp(-log_k) / (ratio if axis == 0 else 1.0)  # between a cell's two faces
        flux, gradient = (_reduce_blocks(np.add, grid, coarse, values) for values in (flux, gradient))
        with grid.comm.agree_on_errors():
            if (opposed := np.sign(flux) * np.sign(gradient) <= 0).any():
                where = coarse.describe_cell(first_true(opposed))
                raise InputError(
                    f"the global method gives no positive conductivity along {AXES[along]} "
                    f"for the coarse {where}: its mean flux opposes its mean gradient; "
                    "use larger blocks or the permeameter method"
                )
        blocks.append(np.log(flux / gradient))
    return blocks


def _solvers(grid: Grid, ratio: float) -> list[FlowSolver]:
    """For flow along each array axis of a block."""
    return [FlowSolver(grid, 1.0, direction=name, vertical_ratio=ratio) for name in AXES[: grid.dim][::-1]]


def _permeameter(solvers: list[FlowSolver], log_k: np.ndarray | tuple[np.ndarray, ...]) -> list[float]:
    return [math.log(solver.solve_once(log_k).effective_conductivity) for solver in solvers]


def _permeameters(grid: Grid, coarse: Grid, field: Medium, ratio: float) -> list[np.ndarray]:
    sides = _block_shape(grid, coarse)
    fields = field.log_k if field.by_axis else field.log_k[:1]
    if coarse.partition.size < grid.comm.size and math.prod(sides) > _SHARED_CELLS:
        return list(_shared_permeameters(grid, coarse, field, ratio))
    if grid.comm.size > 1:
        edges = tuple(
            tuple(edge * side for edge in cuts)
            for cuts, side in zip(coarse.partition.edges, sides, strict=True)
        )
        fields = tuple(map(Redistribution(grid.comm, grid.partition, Partition(edges)), fields))
    split = [n for pair in zip(coarse.block_shape, sides, strict=True) for n in pair]
    order = [*range(0, 2 * grid.dim, 2), *range(1, 2 * grid.dim, 2)]
    stacks = [log_k.reshape(split).transpose(order).reshape(-1, *sides) for log_k in fields]
    results, alone = np.empty((grid.dim, len(stacks[0]))), Grid(sides[::-1], grid.spacing)
    band = banded.band_width(sides, (False,) * grid.dim)
    batch = max(1, _BATCH_ENTRIES // (band * alone.size)) if band <= _DIRECT_BAND else 1
    failure, solvers = "", _solvers(alone, ratio)
    for start in range(0, grid.comm.max(len(stacks[0])), batch):
        grid.comm.check_interrupt()
        parts = [stack[start : start + batch] for stack in stacks]
        if len(parts[0]) and band <= _DIRECT_BAND:
            results[:, start : start + batch] = _eliminate(alone, parts, field.middle, ratio)
        elif len(parts[0]) and not failure:
            try:
                results[:, start] = _permeameter(solvers, _argument(field, [part[0] for part in parts]))
            except ConvergenceError as error:
                cell = coarse.describe_cell(np.array(np.unravel_index(start, coarse.block_shape)).tolist())
                failure = f"in the block that is coarse {cell}, {error}"
    if (first := grid.comm.min(grid.comm.rank if failure else grid.comm.size)) < grid.comm.size:
        raise ConvergenceError(grid.comm.broadcast(failure, first))
    return list(results.reshape(grid.dim, *coarse.block_shape))


def _shared_permeameters(grid: Grid, coarse: Grid, field: Medium, ratio: float) -> np.ndarray:
    """A few large blocks, each in turn on all ranks."""
    sides, results = _block_shape(grid, coarse), np.empty((grid.dim, *coarse.shape))
    shared = Grid(sides[::-1], grid.spacing, comm=grid.comm)
    for place in itertools.product(*map(range, coarse.shape)):
        cuts = zip(grid.partition.edges, place, sides, strict=True)
        edges = tuple(tuple(min(max(edge - i * side, 0), side) for edge in axis) for axis, i, side in cuts)
        mine = zip(grid.block, place, sides, strict=True)
        part = tuple(
            slice(max(i * side - b.start, 0), max((i + 1) * side - b.start, 0)) for b, i, side in mine
        )
        move = Redistribution(grid.comm, Partition(edges), shared.partition)
        blocks = [move(log_k[part]) for log_k in field.log_k[: grid.dim if field.by_axis else 1]]
        results.T[place[::-1]] = _permeameter(_solvers(shared, ratio), _argument(field, blocks))
    return np.ascontiguousarray(results[(slice(None), *coarse.block)])


def _eliminate(grid: Grid, stacks: list[np.ndarray], middle: float, ratio: float) -> list[np.ndarray]:
    """The permeameters of a stack of small blocks, [block, z, y, x], by direct solution."""
    axes = tuple(range(grid.dim))
    order = banded.numbering(grid.shape, (False,) * grid.dim, axes)
    resistivities = [np.exp(middle - stack) for stack in stacks]
    faces = []
    for axis in axes:  # with a fixed head on both ends of every axis
        resistivity = resistivities[axis % len(stacks)]
        before, after = (
            [(0, 0)] + [width if a == axis else (0, 0) for a in axes] for width in ((1, 0), (0, 1))
        )
        factor = 2 / grid.spacing[-1 - axis] ** 2 * (ratio if axis == 0 else 1.0)
        faces.append(factor / (np.pad(resistivity, before) + np.pad(resistivity, after)))
    return [
        middle + np.log(_conductance(order, grid, faces, axis) * grid.lengths[-1 - axis] ** 2 / grid.size)
        for axis in axes
    ]


def _conductance(order: banded.Numbering, grid: Grid, faces: list[np.ndarray], axis: int) -> np.ndarray:
    """The flow out of each block along an axis for a unit drop in head, the other sides being closed."""
    count, opened = len(faces[0]), [given.copy() for given in faces]
    for other in range(grid.dim):
        if other != axis:
            np.moveaxis(opened[other], other + 1, 0)[[0, -1]] = 0.0
    conductances = np.ascontiguousarray(np.hstack([given.reshape(count, -1) for given in opened]))
    nodes, ends = np.moveaxis(order.nodes.reshape(grid.shape), axis, 0), np.moveaxis(faces[axis], axis + 1, 0)
    heads = np.zeros((count, grid.size + order.band))
    heads[:, nodes[0]] = ends[0]
    banded.solve_many(order.places, conductances, heads, order.network())
    return (heads[:, nodes[-1]] * ends[-1]).reshape(count, -1).sum(axis=1)
