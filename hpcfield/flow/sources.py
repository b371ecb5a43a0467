"""Water that is put into cells at a given rate: fixed fluxes, recharge and wells."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcfield.errors import InputError
from hpcfield.flow.problem import Problem, Side
from hpcfield.grid import Grid
from hpcfield.parallel.decomposition.halo import exchange_halo

Index = tuple[np.ndarray, ...]


class Source(NamedTuple):
    """Volume per time added to cells, which are flat indices into this rank's block."""

    cells: np.ndarray
    rates: np.ndarray


class Crossing(NamedTuple):
    """A Darcy flux imposed on some of the faces across an array axis."""

    axis: int
    faces: tuple
    flux: np.ndarray


NO_SOURCE = Source(np.zeros(0, np.int64), np.zeros(0))


def face_area(grid: Grid, axis: int) -> Any:
    """The area of a cell across an array axis: a number, or for unequal cells one for each of the block.

    A dimension that the grid lacks has length 1.
    """
    if not grid.has_equal_cells:
        sides = (grid.block_widths(a) for a in range(grid.dim) if a != grid.dim - 1 - axis)
        return np.broadcast_to(math.prod(sides), grid.block_shape)
    return math.prod(grid.spacing) / grid.spacing[grid.dim - 1 - axis]


def at_cells(values: Any, index: Any) -> Any:
    """Some entries of an array over the block, or the number that stands for all of them."""
    return values[index] if np.ndim(values) else values


def _through_side(problem: Problem, side: Side, taking: np.ndarray | None) -> tuple[Source, list[Crossing]]:
    grid = problem.grid
    if not side.touches(grid):
        return NO_SOURCE, []
    spans = [
        [n - 1 if side.high else 0] if a == side.axis else range(n) for a, n in enumerate(grid.block_shape)
    ]
    cells = np.ravel_multi_index(np.ix_(*spans), grid.block_shape)[side.layer]
    flux = problem.fluxes[side] * (np.ones(cells.shape) if taking is None else taking[side.layer])
    crossing = Crossing(side.axis, side.layer, -flux if side.high else flux)
    rates = flux * at_cells(face_area(grid, side.axis), side.layer)
    return Source(cells.ravel(), np.ravel(rates)), [crossing]


def with_ghosts(grid: Grid, values: np.ndarray) -> np.ndarray:
    """A 3-D block between the planes below and above it, which are zero beyond the grid. Collective."""
    padded = np.zeros(np.add(values.shape, 2), values.dtype)
    padded[1:-1, 1:-1, 1:-1] = values
    if grid.comm.size > 1:
        exchange_halo(grid.comm, grid.partition, padded, (False,) * 3)
    return padded[:, 1:-1, 1:-1]


def highest_tops(grid: Grid, flags: np.ndarray | None) -> Index:
    """The faces across z that are the top of a column's highest flagged cell, as [z, y, x] indices."""
    comm = grid.comm
    planes, *plan = grid.block_shape
    if flags is None:
        rows, columns = np.nonzero(np.full(plan, grid.block[0].stop == grid.shape[0]))
        return np.full(rows.size, planes), rows, columns
    beneath = with_ghosts(grid, flags)[:-1]
    below, above = (grid.partition.neighbour(comm.rank, 0, step) for step in (-1, 1))
    covered = np.zeros(plan, bool)
    comm.exchange([], [] if above is None else [(above, covered)])
    comm.exchange([] if below is None else [(below, covered | flags.any(axis=0))], [])
    rows, columns = np.nonzero(beneath.any(axis=0) & ~covered)
    return planes - beneath[::-1].argmax(axis=0)[rows, columns], rows, columns


def recharge_map(problem: Problem, taking: np.ndarray | None) -> np.ndarray | None:
    """The recharge of each cell of a 1-D or 2-D block."""
    if problem.recharge is None or problem.grid.dim == 3:
        return None
    return problem.recharge * (np.ones(problem.grid.block_shape) if taking is None else taking)


def _from_above(
    problem: Problem, taking: np.ndarray | None, dry: np.ndarray | None
) -> tuple[Source, list[Crossing]]:
    """Recharge passes down through dry cells, but not through an inactive one beneath them."""
    grid, recharge, stopping = problem.grid, recharge_map(problem, taking), problem.active
    if recharge is not None:
        return Source(np.arange(recharge.size), (recharge * grid.block_volumes()).ravel()), []
    if dry is not None:
        stopping = ~dry if stopping is None else stopping & ~(dry & with_ghosts(grid, stopping)[:-2])
    planes, rows, columns = highest_tops(grid, stopping)
    flux = np.broadcast_to(np.asarray(problem.recharge), grid.block_shape[1:])[rows, columns]
    if taking is not problem.active and taking is not None:
        flux = flux * with_ghosts(grid, taking)[planes, rows, columns]
    mine = planes > 0  # the lowest face tops a cell of the rank below
    cells = ((planes - 1) * grid.block_shape[1] + rows) * grid.block_shape[2] + columns
    rates = flux * at_cells(face_area(grid, 0), (0 * planes, rows, columns))
    crossing = Crossing(0, (planes, rows, columns), -flux)
    if planes.size and (planes == planes[0]).all():  # one plane is quicker to add than its listed faces
        crossing = Crossing(0, (planes[0], ...), np.zeros(grid.block_shape[1:]))
        crossing.flux[rows, columns] = -flux
    return Source(cells[mine], rates[mine]), [crossing]


def over_faces(
    problem: Problem, taking: np.ndarray | None, dry: np.ndarray | None = None
) -> tuple[dict[str, Source], list[Crossing]]:
    """Fixed fluxes and recharge by their names in the budget, and the faces crossed. Collective.

    Only the cells that are `taking` get any water. None stands for all. Recharge by cell is left out.
    """
    given, crossings = {}, []
    for side in problem.fluxes:
        given[side.name], crossed = _through_side(problem, side, taking)
        crossings += crossed
    if problem.recharge is not None and not problem.has_recharge_by_cell:
        given["recharge"], crossed = _from_above(problem, taking, dry)
        crossings += crossed
    return given, crossings


def all_sources(problem: Problem, by_well: Sequence[Source]) -> tuple[dict[str, Source], list[Crossing]]:
    """Those and the wells, in a box. Collective."""
    given, crossings = over_faces(problem, problem.active)
    if problem.wells:
        given["wells"] = joined(by_well)
    if not problem.heads:
        require_balance(problem, given)
    return given, crossings


def joined(sources: Sequence[Source]) -> Source:
    if len(sources) == 1:
        return sources[0]
    return Source(*map(np.concatenate, zip(NO_SOURCE, *sources, strict=True))) if sources else NO_SOURCE


def by_cell(*sources: Source) -> Source:
    """Some sources as one, with its cells in order, each once."""
    source = joined(sources)
    if not source.cells.size:
        return NO_SOURCE
    if (np.diff(source.cells) > 0).all():  # recharge alone, which is long to sort
        return source
    cells, which = np.unique(source.cells, return_inverse=True)
    return Source(cells, np.bincount(which, source.rates))


def in_and_out(rates: np.ndarray) -> tuple[float, float]:
    return float(np.maximum(rates, 0.0).sum()), float(np.maximum(-rates, 0.0).sum())


def scaled_budget(budget: dict[str, Any], factor: float) -> dict[str, tuple[float, float]]:
    """(inflow, outflow) by name, for flows that are multiplied by a factor of either sign."""
    return {
        name: (factor * into, factor * out) if factor >= 0 else (-factor * out, -factor * into)
        for name, (into, out) in budget.items()
    }


def imbalance(inflow: float, outflow: float) -> float:
    """|inflow − outflow| over their mean."""
    return 2 * abs(inflow - outflow) / (inflow + outflow) if inflow + outflow else 0.0


def require_balance(problem: Problem, sources: dict[str, Source]) -> None:
    """With no fixed head, water that does not balance has nowhere to go. Collective."""
    inflow, outflow = problem.grid.comm.sum(np.array(in_and_out(joined(list(sources.values())).rates)))
    if imbalance(inflow, outflow) > problem.tolerance:
        raise InputError(
            f"with no fixed head the sources must balance, "
            f"but {inflow:.10g} flows in and {outflow:.10g} out; "
            "fix the head on a face, or change the rates"
        )
