"""All that enters and leaves the cells of a site other than through their faces, at the present heads."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcfield.flow import sources
from hpcfield.flow.conductivity import Medium
from hpcfield.flow.general.block import SiteBlock
from hpcfield.flow.general.case import Stresses
from hpcfield.flow.general.kernels import add_leaks, add_loads
from hpcfield.flow.linear.vectors import dot
from hpcfield.flow.sources import Source

DETACHED = 1e-9  # the slope left to a river above the water, or an idle drain, lest nothing hold the heads
_NONE = np.zeros(0)


class Stored(NamedTuple):
    """What a `change` of head in a step of some `length` does to the water in each cell of the block.

    `released` is the volume that the cell gives up, and `capacity` minus its derivative by the head. Where
    storage is linear, `released` is None, and all steps have the same capacity.
    """

    change: np.ndarray
    length: float
    capacity: np.ndarray
    released: np.ndarray | None = None


StorageLaw = Callable[[np.ndarray], Stored]  # of one step, for any change of head


class CellTerms:
    """Rates are divided by `unit`, and arrays over the block are flat. Making it is collective.

    After `add_inflows`, `leaked` are the rates of the leaks, `attached` flags those that follow the head, and
    `storage` is the volume per time that it gave and took on this rank.
    """

    storage: tuple[float, float] | None = None

    def __init__(self, block: SiteBlock, stresses: Stresses, medium: Medium, unit: float) -> None:
        self._block, self._stresses, self._unit, table = block, stresses, unit, stresses.problem.water_table
        self._by_well = stresses.by_well(medium)
        cells, rates = sources.joined(self._by_well)
        self._reduced, self.load = np.zeros(cells.size, bool), stresses.load / unit
        if table and table.reduce_pumping:
            self._reduced = (rates < 0) & np.isfinite(block.bottom.ravel()[cells])
            self._pumps = Source(pumps := cells[self._reduced], rates[self._reduced] / unit)
            self._pump_places, self._pump_bottoms = block.places(pumps), block.bottom.ravel()[pumps]
            self._reach = table.reduce_pumping * block.thickness.ravel()[pumps]
        self._reducing, wells = self._reduced.any(), rates * ~self._reduced / unit
        np.add.at(self.load, cells, wells)
        moved = sum(map(sum, stresses.totals.values())) / unit + np.abs(wells).sum()
        self._given = np.array([dot(self.load, self.load), 0.0, moved])
        cells, level, _, floor = stresses.leaks
        self._places, self._level, self._deepest = block.places(cells), level - block.datum, level - floor
        self._conductances = stresses.conductances / unit

    def cancel_imbalance(self) -> None:
        """With no head to hold the water, remove an imbalance that is within the tolerance. Collective."""
        sizes = np.abs(self.load)
        net, total = self._stresses.problem.grid.comm.sum(np.array([self.load.sum(), sizes.sum()]))
        self.load -= sizes * (net / (total or 1.0))

    def add_inflows(
        self, inflows: np.ndarray, sums: np.ndarray, stored: Stored | None, attached: bool
    ) -> None:
        """Finish the inflows and the sums of `add_loads`. If `attached`, all leaks act as general heads."""
        stresses, count, self._stored = self._stresses, self._places.size, stored
        self.leaked, self.attached = np.empty(count), np.empty(count, bool)
        law = self._conductances, self._level, np.full(count, np.inf) if attached else self._deepest
        leaks = stresses.leaks.cells, self._places, law, self.leaked, self.attached
        add_leaks(*self._block.parts, *leaks, inflows, sums)
        if self._reducing:
            depths = -self._block.drops(self._pump_bottoms, self._pump_places) / self._reach
            self._depths = depths = np.clip(depths, 0.0, 1.0)
            self._pumped = depths**2 * (3 - 2 * depths)
            np.add.at(inflows, self._pumps.cells, rates := self._pumps.rates * self._pumped)
            sums[:3] += dot(rates, rates), 0.0, -rates.sum()
        free = stresses.free.ravel().view(np.uint8)
        add_loads(free, self.load, *self._storage_terms(), inflows, sums)
        sums[:3] += self._given
        net, moved = sums[5:] * self._unit
        self.storage = None if stored is None else (max(moved + net, 0.0) / 2, max(moved - net, 0.0) / 2)

    def _storage_terms(self) -> tuple[np.ndarray, np.ndarray, float, bool]:
        """As `add_loads` takes them."""
        if self._stored is None:
            return _NONE, _NONE, 0.0, False
        change, length, capacity, released = self._stored
        if released is None:
            return capacity.ravel(), change.ravel(), -1 / (length * self._unit), True
        return released.ravel(), change.ravel(), 1 / (length * self._unit), False

    def slopes(self) -> np.ndarray:
        """Minus the derivative of each cell's inflow by its head."""
        stresses, full, stored = self._stresses, self._conductances, self._stored
        if stored is None:
            slopes = np.zeros(self.load.size)
        else:
            slopes = stored.capacity.ravel() * (1 / (stored.length * self._unit))
        slopes[stresses.idle] = 0.0
        np.add.at(
            slopes, stresses.leaks.cells, np.where(self.attached, full, DETACHED * np.minimum(full, 1.0))
        )
        if self._reducing:
            steepness = 6 * self._depths * (1 - self._depths) / self._reach
            np.add.at(slopes, self._pumps.cells, -self._pumps.rates * steepness)
        return slopes

    def by_well(self) -> tuple[Source, ...]:
        """The volumes per time that each well really adds."""
        if not self._reducing:
            return self._by_well
        shares = np.ones(self._reduced.size)
        shares[self._reduced] = self._pumped
        parts = np.split(shares, np.cumsum([each.cells.size for each in self._by_well])[:-1])
        return tuple(
            Source(well.cells, well.rates * part) for well, part in zip(self._by_well, parts, strict=True)
        )
