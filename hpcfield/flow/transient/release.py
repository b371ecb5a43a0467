"""The water that cells release from storage in one time step."""

import math
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.general.terms import StorageLaw, Stored
from hpcfield.flow.maps import first_true, part_of
from hpcfield.flow.problem import Problem
from hpcfield.flow.transient.storage import Storage
from hpcfield.flow.water_table import ROUNDED
from hpcfield.labels import oriented

DRY_SLOPE = 1e-9  # the share of its yield that a dry cell shows the linear solver, so that it can fill again


class Capacities:
    """What this rank's cells store for each unit of head: `elastic` when full, and `drained` as they empty.

    `convertible` is None if no cell of the grid is. Making it is collective.
    """

    def __init__(self, storage: Storage | None, problem: Problem) -> None:
        if not isinstance(storage, Storage):
            raise InputError(f"a period that is not steady needs a Storage, not {storage!r:.80}")
        self._grid = grid = problem.grid
        self.confined_only, self.rounded = storage.confined_only, problem.form == "newton"
        active = np.full(grid.block_shape, True) if problem.active is None else problem.active
        area = math.prod(map(grid.block_widths, range(min(grid.dim, 2))))
        with grid.comm.agree_on_errors():
            specific = self._map("specific_storage", storage.specific_storage, active, math.inf)
            self.elastic = specific * (area if storage.coefficient else grid.block_volumes())
            flags: Any = problem.convertible if storage.convertible is None else storage.convertible
            if flags is not None and not checks.is_scalar(flags):
                codes = checks.active_cells("convertible", oriented("convertible", flags, grid))
                flags = part_of("convertible", self._layered(1.0 * codes), grid, None, False) > 0
            flags = active & (False if flags is None else flags)
        self.convertible = flags if grid.comm.any(flags.any()) else None
        if self.convertible is not None:
            if grid.dim < 3:
                raise InputError("convertible storage needs a 3-D grid, such as cells = [40, 20, 1]")
            if storage.specific_yield is None:
                raise InputError("transient flow with a water table needs a specific_yield")
            with grid.comm.agree_on_errors():
                self.drained = self._map("specific_yield", storage.specific_yield, flags, 1.0) * area
            self.bottom, top = grid.block_edges(2)
            self.thickness = np.where(flags, top - self.bottom, 1.0)
        elif storage.specific_yield is not None and storage.convertible is None and not problem.water_table:
            raise InputError("specific_yield has no effect without a water_table; leave it out, or add one")
        self.is_empty = not grid.comm.any(self.elastic.any() or (flags.any() and self.drained.any()))

    def _layered(self, value: Any) -> Any:
        """On a grid of one layer, a plain map [y, x] will do."""
        plain = isinstance(value, np.ndarray | list) and self._grid.cells[2:] == (1,)
        return [value] if plain and np.ndim(value) == 2 else value

    def _map(self, name: str, given: Any, used: np.ndarray, most: float) -> np.ndarray:
        values = np.where(used, part_of(name, self._layered(given), self._grid, None, used), 0.0)
        if (wrong := (values < 0) | (values > most)).any():
            rule, index = "lie from 0 to 1" if most == 1 else "not be negative", first_true(wrong)
            raise InputError(
                f"{name} must {rule}, but is {values[index]} in {self._grid.describe_cell(index)}"
            )
        return values

    def confined(self, length: float) -> StorageLaw:
        return lambda change: Stored(change, length, self.elastic)


class WaterTableRelease:
    """The StorageLaw of a step that starts from some heads.

    A change of head is cut into its parts within the cell and above it. No two heads are subtracted, so a
    change that is far smaller than the heads keeps its digits.
    """

    def __init__(self, capacities: Capacities, heads: np.ndarray, length: float) -> None:
        assert capacities.convertible is not None
        self._thickness, self._confined_only = capacities.thickness, capacities.confined_only
        self._elastic, self._drained, self._length = capacities.elastic, capacities.drained, length
        # The changes that would bring the head to the bottom and to the top. Other cells are always full.
        self._to_bottom = np.where(
            capacities.convertible & np.isfinite(heads), capacities.bottom - heads, -1e150
        )
        self._to_top = self._to_bottom + self._thickness
        self._inside, self._above = np.clip(0.0, self._to_bottom, self._to_top), np.maximum(0.0, self._to_top)
        self._depth = np.clip(-self._to_bottom, 0.0, self._thickness)
        self._rounding = self._corners(0.0)[0] if capacities.rounded else None

    def _corners(self, change: Any) -> tuple[np.ndarray, np.ndarray]:
        """The depth that the Newton form's rounded corners add, and the share of the slope left in them."""
        reach = ROUNDED * self._thickness
        low, high = (
            np.clip(1 - gap / reach, 0.0, 1.0) for gap in (change - self._to_bottom, self._to_top - change)
        )
        return (low - high) * (low + high) * (reach / 2), 1 - low - high

    def __call__(self, change: np.ndarray) -> Stored:
        risen = np.clip(change, self._to_bottom, self._to_top) - self._inside
        compressed, full = np.maximum(change, self._to_top) - self._above, change > self._to_top
        if self._confined_only:
            wetness = full
        else:
            compressed += risen * (self._depth + risen / 2) / self._thickness
            wetness = np.where(full, 1.0, (self._depth + risen) / self._thickness)
        draining = np.where(change < self._to_bottom, DRY_SLOPE, ~full)
        if self._rounding is not None:
            rounding, slope = self._corners(change)
            risen = (risen + (rounding - self._rounding)) / (1 - ROUNDED)
            np.copyto(draining, slope / (1 - ROUNDED), where=slope > 0)
        capacity = self._drained * draining + self._elastic * wetness
        return Stored(change, self._length, capacity, -(self._drained * risen + self._elastic * compressed))
