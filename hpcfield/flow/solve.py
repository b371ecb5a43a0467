"""Steady Darcy flow in one call, from a field and boundary conditions to heads and fluxes."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield.flow.boundaries import Boundary, Well
from hpcfield.flow.result import Flow
from hpcfield.flow.solver import MAX_ITERATIONS, TOLERANCE, FlowSolver
from hpcfield.flow.stresses import Drain, FixedHeadCells, GeneralHead, River
from hpcfield.flow.water_table import WaterTable
from hpcfield.grid import Grid

_BYTES_PER_CELL = {1: 88, 2: 156, 3: 152}
_SITE_BYTES, _WATER_TABLE_BYTES = 200, 456  # more, for each cell
_GRADED_BYTES, _MOST_DOUBLINGS = (
    48,
    10,
)  # each doubling of the widths can add a level nearly as large as the grid
_TILE_SIDE = {1: 0, 2: 32, 3: 8}


def solve_flow(
    grid: Grid,
    log_k: ArrayLike | Sequence[ArrayLike],
    gradient: float | None = None,
    *,
    direction: str = "x",
    sides: str = "closed",
    boundaries: Mapping[str, Boundary] | None = None,
    recharge: ArrayLike | None = None,
    wells: Sequence[Well] = (),
    fixed_heads: Sequence[FixedHeadCells] = (),
    general_heads: Sequence[GeneralHead] = (),
    rivers: Sequence[River] = (),
    drains: Sequence[Drain] = (),
    water_table: WaterTable | None = None,
    initial_head: ArrayLike | None = None,
    active: ArrayLike | None = None,
    vertical_ratio: float = 1.0,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Flow:
    """Solve steady Darcy flow, ∇·(K ∇h) + sources = 0, in one field.

    The method is cell-centred finite volumes with harmonic means on faces. All ranks of the grid call it
    together, and they raise any error together. For many fields or many sources, keep a `FlowSolver`.

    Parameters
    ----------
    grid : Grid
        The cells. A dimension that the grid lacks has length 1.
    log_k : array_like or sequence of array_like
        ln K on this rank's block, ``[z, y, x]``, or one such array for each of (x, y, z). Here and in every
        other argument, a labelled array is oriented by its labels.
    gradient : float, optional
        The mean hydraulic gradient. It fixes the head at ``gradient`` times the domain's length on the low
        face of ``direction``, and at 0 on the high face.
    direction : {"x", "y", "z"}, default "x"
        The axis of the mean flow. It never wraps round.
    sides : {"closed", "periodic"}, default "closed"
        The condition on the faces of the other axes that ``boundaries`` leaves out.
    boundaries : mapping, optional
        A `FixedHead`, `FixedFlux` or `NoFlow` for any of the faces "x_low", "x_high", "y_low" and so on.
        With no head given anywhere the sources must balance, and the mean head is zero.
    recharge : float or array_like, optional
        The volume per area and time that enters from above [L/T]: a number, or a map ``[y, x]``. An array
        ``[z, y, x]`` gives each active cell its own rate, for each unit of its area in plan.
    wells : sequence of Well, optional
        Wells that add or take water.
    fixed_heads : sequence of FixedHeadCells, optional
        Cells whose heads are given.
    general_heads : sequence of GeneralHead, optional
        Cells that are joined to heads outside the aquifer.
    rivers : sequence of River, optional
        Cells under rivers.
    drains : sequence of Drain, optional
        Cells with drains.
    water_table : WaterTable, optional
        Makes the aquifer unconfined. By default all cells stay full, whatever their heads.
    initial_head : float or array_like, optional
        Heads [L] to start from: a number, or this rank's block. Only in the standard form of a water table
        can they change the answer: a cell that starts at or below its bottom, or as NaN, is dry.
    active : array_like, optional
        Which cells of this rank's block take part: flags, or codes of which those above 0 are active. By
        default all do. No map is read in or beside inactive cells.
    vertical_ratio : float, default 1
        K along the last axis over K.
    tolerance : float, default 1e-8
        The relative error allowed in the water balance, the cells' balances, the energy and the heads.
    max_iterations : int, default 1000
        The iterations after which `ConvergenceError` is raised.

    Returns
    -------
    Flow
        The heads, the fluxes and the water budget.

    Examples
    --------
    Two cells in series have the harmonic mean of their conductivities.

    >>> flow = hf.solve_flow(hf.Grid(2), np.log([1.0, 4.0]), gradient=0.01)
    >>> print(round(flow.effective_conductivity, 6))
    1.6
    """
    return FlowSolver(
        grid,
        gradient,
        direction=direction,
        sides=sides,
        boundaries=boundaries,
        recharge=recharge,
        wells=wells,
        fixed_heads=fixed_heads,
        general_heads=general_heads,
        rivers=rivers,
        drains=drains,
        water_table=water_table,
        initial_head=initial_head,
        active=active,
        vertical_ratio=vertical_ratio,
        tolerance=tolerance,
        max_iterations=max_iterations,
    ).solve_once(log_k)


def check_flow(grid: Grid, gradient: float | None = None, **options: Any) -> None:
    """Raise the InputError that `solve_flow` would raise for these options with any field. Collective."""
    FlowSolver(grid, gradient, **options).check()


def flow_memory(grid: Grid, site: bool = False, water_table: bool = False) -> int:
    """The most bytes that `solve_flow` holds at once on this rank, its result included but not ln K.

    It holds for the roughest media. Mild ones take about two thirds of it. A `site` has conditions in cells.
    """
    # Ghost cells, and what a block can gain when its cuts are moved onto the borders of tiles.
    more = [3 + _TILE_SIDE[grid.dim] * (blocks > 1) for blocks in grid.partition.counts]
    cells = math.prod(map(operator.add, grid.block_shape, more)) if all(grid.block_shape) else 0
    moved = 32 if grid.comm.size > 1 else 0  # a level that changes ranks is held twice for a moment
    box = (_BYTES_PER_CELL[grid.dim] + moved) * cells + 2**21
    if grid.has_equal_cells and not (site or water_table):
        return box
    from hpcfield.flow.linear.corrections import MOST_BYTES

    own = math.prod(grid.block_shape)
    widths = [np.diff(grid.edges(axis)) for axis in range(min(grid.dim, 2))]
    doublings = max(math.log2(along.max() / along.min()) for along in widths)
    box += int(_GRADED_BYTES * min(doublings, _MOST_DOUBLINGS) * cells)
    return box + (_WATER_TABLE_BYTES if water_table else _SITE_BYTES) * own + min(MOST_BYTES, 16 * own**2)
