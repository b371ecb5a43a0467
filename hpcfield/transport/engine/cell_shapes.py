"""The water in cells that are not all alike: its sides, and where places counted in cells lie in space.

As in MODPATH, the water of a cell is a box from its bottom to its top or to the water table, and a place's
offset along z is its share of that height.
"""

import itertools
import math
import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hpcfield.errors import InputError, InputWarning
from hpcfield.geometry import count_cells
from hpcfield.grid import Grid
from hpcfield.transport.engine.cell_coordinates import along_axis, ghost_index, to_cells, with_ghost_cells
from hpcfield.transport.engine.migration import merged

# How a point lies in a column, from worst to best.
OUTSIDE, NO_WATER, ABOVE_WATER, IN_WATER = range(4)
_DRY = 1e-6  # a saturation below this is the smoothing of Newton's form, and no water
_TRICKLE = 1e-9  # the share of a dry cell that the water on its way through it fills
_DEPTH = 1e-6  # of a start below the water table, in cells, so that the solver's error cannot lift it out
_NOTICED = 1e-3  # of a cell; a start that falls less far is taken to be at the water table


class CellShapes:
    """All ranks make one together.

    wet, dry: flags of the block's active cells that hold water, and of those that hold none.
    layered: whether the elevation of a place depends on its column.
    """

    def __init__(
        self, grid: Grid, periodic: Sequence[bool], active: np.ndarray | None, saturation: np.ndarray | None
    ) -> None:
        self.grid, self.periodic, self.saturation = grid, tuple(periodic), saturation
        self.layered = saturation is not None or not grid.has_flat_layers
        if self.layered and self.periodic[2]:
            raise InputError("particles cannot wrap round z with a water table, or with layers that are maps")
        active = np.broadcast_to(True if active is None else active, grid.block_shape)
        self.dry = active & (False if saturation is None else saturation < _DRY)
        self.wet = active & ~self.dry
        self.wet_around = with_ghost_cells(self, self.wet)
        self.has_dry = saturation is not None and grid.comm.any(self.dry.any())
        self.sides = [grid.block_widths(axis) for axis in range(grid.dim)]
        if not self.layered:
            return
        # The share of each cell's thickness over which offsets count: all of it if the cell is inactive.
        share = np.where(self.wet, 1.0 if saturation is None else saturation, ~self.dry)
        self._share = with_ghost_cells(self, share)
        thickness = np.where(self.sides[2] > 0, self.sides[2], 1.0)
        self.sides[2] = thickness * np.maximum(share, _TRICKLE)
        if self.has_dry:
            tops = np.where(self.wet, grid.block_edges(2)[0] + self.sides[2], -np.inf)
            table = np.full(grid.shape[1:], -np.inf)
            table[grid.block[1:]] = tops.max(axis=0, initial=-np.inf)
            self._water_table = grid.comm.max(table)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The saturated volume of each cell of the block. It is positive in inactive and dry cells too."""
        return np.ascontiguousarray(np.broadcast_to(math.prod(self.sides), self.grid.block_shape))

    def areas(self, axis: int) -> np.ndarray:
        """The saturated area of each cell's faces normal to an axis."""
        return self.volumes / self.sides[axis]

    def flat(self, values: np.ndarray) -> np.ndarray:
        """Values that broadcast over the block as the kernels take them: one, or one for each cell."""
        return np.array(values if values.size == 1 else np.broadcast_to(values, self.wet.shape)).ravel()

    def place(self, counts: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """The coordinates of places in this rank's block or on its faces.

        A side has two elevations, one in each column, and `cells` says which is meant. By default that is
        the higher cell, unless only the lower one holds water.
        """
        grid, points = self.grid, np.empty(counts.shape)
        for axis in range(grid.dim - self.layered):
            points[:, axis] = along_axis(grid, axis, counts[:, axis], self.periodic[axis])
        if not self.layered:
            return points
        cells = self._hosts(counts) if cells is None else self._inside(cells)
        on_top = (counts[:, 2] == cells[:, 2]) & (cells[:, 2] > 0)
        cells[:, 2] -= on_top & ~self.wet_around[ghost_index(self, cells)]
        (i, j, k), share = cells.T, self._share[ghost_index(self, cells)]
        low, high = grid.surfaces[k, j, i], grid.surfaces[k + 1, j, i]
        points[:, 2] = low + (counts[:, 2] - k) * np.where(share > 0, share, 1.0) * (high - low)
        if self.has_dry:  # water passes a dry cell in no time, and so is at the water table beneath it
            table = self._water_table[j, i]
            np.copyto(points[:, 2], table, where=(share == 0) & (table > -np.inf) & (table < high))
        return points

    def count(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Starting points counted in cells, and where they then lie. All ranks call it, with all points.

        One above the water table goes down to it. (x, y) alone is the middle of the water in the one layer.
        """
        grid, given = self.grid, points.shape[1]
        plain, counts = min(given, grid.dim - self.layered), np.full((len(points), grid.dim), 0.5)
        counts[:, :plain] = to_cells("points", grid, points[:, :plain], range(plain), self.periodic)
        moved = np.full(len(points), given < grid.dim)
        if plain < given:
            fit = self._find_heights(points, counts)
            if (moved := fit == ABOVE_WATER).any():
                warnings.warn(
                    "some particles were released above the water table, and start at the water table "
                    "beneath them; the time that they would take to get there is not counted",
                    InputWarning,
                    stacklevel=4,
                )
        if not moved.any():
            return counts, points
        cells = self._inside(np.floor(counts)) - [part.start for part in grid.block[::-1]]
        mine = moved & ((cells >= 0) & (cells < grid.block_shape[::-1])).all(axis=1)
        z = np.full(len(points), np.nan)
        z[mine] = self.place(counts[mine])[:, 2]
        return counts, np.column_stack([points[:, :2], np.where(moved, merged(grid.comm, z), points[:, -1])])

    def heights(self, i: np.ndarray, j: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Elevations in the columns (i, j), counted in cells, and how each lies. Alike on all ranks."""
        grid, (layers, rows, columns) = self.grid, self.grid.block
        exact = count_cells(grid.surfaces[:, j, i], z)
        full = np.clip(np.nan_to_num(exact), 0, grid.cells[2])  # by whole thicknesses
        mine = np.flatnonzero((rows.start <= j) & (j < rows.stop) & (columns.start <= i) & (i < columns.stop))
        # At or below each point: the count in the highest wet cell, its water's top, and an inactive cell.
        found, most = np.full((3, z.size), -1.0), 1.0 if self.saturation is None else 1.0 - _DEPTH
        for k in range(layers.start, layers.stop):
            at = mine[full[mine] >= k]
            index = k - layers.start + 1, j[at] - rows.start + 1, i[at] - columns.start + 1
            wet, share = self.wet_around[index], self._share[index]
            found[0, at[wet]] = k + np.minimum((full[at[wet]] - k) / share[wet], most)
            found[1, at[wet]] = k + share[wet]
            at = at[~wet & (share > 0)]
            found[2, at] = np.minimum(full[at], k + 1)
        water, top, inactive = grid.comm.max(found)
        blocked = inactive > water + 2 * _DEPTH
        beyond = abs(z - grid.origin[2] - grid.lengths[2] / 2) > grid.lengths[2] / 2 + grid.slack(2)
        fit = np.select(
            [beyond | ((full != exact) & ~blocked), blocked | (water < 0), full > top + _NOTICED],
            [OUTSIDE, NO_WATER, ABOVE_WATER],
            IN_WATER,
        )
        return np.where(fit > NO_WATER, water, full), fit

    def _find_heights(self, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Fill in the counts along z. A point on a side takes the column in which it lies best."""
        corners, best = np.floor(counts), np.full(len(points), -1)
        for below in itertools.product((False, True), (False, True), (False,)):
            rows = np.flatnonzero(((counts == corners) | ~np.array(below)).all(axis=1) & (best < IN_WATER))
            if rows.size:
                i, j, _ = self._inside(corners[rows] - below).T
                heights, fit = self.heights(i, j, points[rows, 2])
                better = fit > best[rows]
                counts[rows[better], 2], best[rows[better]] = heights[better], fit[better]
        if (best == OUTSIDE).any():
            row = int(np.argmin(best))
            i, j, _ = self._inside(corners[[row]])[0]
            raise InputError(
                f"points must lie in the domain, but entry {row} has z = {points[row, 2]:.15g}, where z runs "
                f"from {self.grid.surfaces[0, j, i]:.12g} to {self.grid.surfaces[-1, j, i]:.12g}"
            )
        return best

    def _inside(self, cells: np.ndarray) -> np.ndarray:
        """Cells wrapped round periodic axes, and moved back from beyond other sides."""
        cells, count = cells.astype(np.int64), np.array(self.grid.cells)
        return np.where(self.periodic, cells % count, np.clip(cells, 0, count - 1))

    def _hosts(self, counts: np.ndarray) -> np.ndarray:
        corners = np.floor(counts)
        cells = self._inside(corners)
        for below in itertools.product((False, True), (False, True), (False,)):
            rows = np.flatnonzero(~self.wet_around[ghost_index(self, cells)])
            other = self._inside(corners[rows] - ((counts[rows] == corners[rows]) & below))
            wet = self.wet_around[ghost_index(self, other)]
            cells[rows[wet]] = other[wet]
        return cells
