"""Conditions in listed cells, checked against a grid and cut down to this rank's block."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.stresses import KINDS, Drain, FixedHeadCells, GeneralHead
from hpcfield.grid import Grid


class Listed(NamedTuple):
    """Cells, as flat indices into the block, that each gain conductance × (level − max(head, floor)).

    The conductance of a fixed head is infinite.
    """

    cells: np.ndarray
    level: np.ndarray
    conductance: np.ndarray
    floor: np.ndarray


NOTHING_LISTED = Listed(np.zeros(0, np.int64), *np.zeros((3, 0)))


def joined_lists(lists: Sequence[Listed]) -> Listed:
    return Listed(*map(np.concatenate, zip(NOTHING_LISTED, *lists, strict=True)))


def _law(stress: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    endless = np.full(len(stress.cells), np.inf)
    if isinstance(stress, FixedHeadCells):
        return np.asarray(stress.head), endless, -endless
    if isinstance(stress, GeneralHead):
        return np.asarray(stress.head), np.asarray(stress.conductance), -endless
    if isinstance(stress, Drain):
        return np.asarray(stress.elevation), np.asarray(stress.conductance), np.asarray(stress.elevation)
    return stress.stage, stress.conductance, stress.bottom


def _in_block(grid: Grid, name: str, stress: Any, active: np.ndarray | None) -> Listed:
    cells = stress.cells
    if not len(cells):
        return NOTHING_LISTED
    if cells.shape[1] == 2 and grid.cells[2:] == (1,):
        cells = np.pad(cells, ((0, 0), (0, 1)))
    if cells.shape[1] != grid.dim:
        raise InputError(f"{name} gives {cells.shape[1]} indices for a cell, but the grid is {grid.dim}-D")
    for cell in cells[(cells >= grid.cells).any(axis=1)][:1].tolist():
        raise InputError(
            f"{name} lists the cell {tuple(cell)}, outside the grid of {grid.cells} cells; "
            "indices are (x, y, z) and count from 0"
        )
    local = cells[:, ::-1] - [part.start for part in grid.block]
    mine = ((local >= 0) & (local < grid.block_shape)).all(axis=1)
    index = tuple(local[mine].T)
    if active is not None and not active[index].all():
        raise InputError(f"{name} lists the inactive {grid.describe_cell(local[mine][~active[index]][0])}")
    flat = np.ravel_multi_index(index, np.maximum(grid.block_shape, 1).tolist())
    return Listed(flat, *(values[mine] for values in _law(stress)))


def checked_lists(
    grid: Grid, given: Mapping[str, Any], active: np.ndarray | None
) -> dict[str, tuple[Listed, ...]]:
    """For each kind that has any objects, this rank's part of each."""
    lists = {}
    for kind, stresses in given.items():
        stresses = () if stresses is None else stresses
        if not isinstance(stresses, Sequence) or not all(isinstance(each, KINDS[kind]) for each in stresses):
            found = stresses if checks.is_scalar(stresses) else [type(each).__name__ for each in stresses]
            raise InputError(f"{kind} must be a list of {KINDS[kind].__name__}, not {found!r:.200}")
        if stresses:
            names = [f"{kind}[{each.name or number!r}]" for number, each in enumerate(stresses)]
            lists[kind] = tuple(_in_block(grid, *pair, active) for pair in zip(names, stresses, strict=True))
    if "fixed_heads" in lists:
        cells, counts = np.unique(joined_lists(lists["fixed_heads"]).cells, return_counts=True)
        for cell in cells[counts > 1][:1]:
            place = grid.describe_cell([int(index) for index in np.unravel_index(cell, grid.block_shape)])
            raise InputError(f"fixed_heads lists the {place} more than once")
    return lists
