"""All that enters and leaves the cells of a site other than through their faces, at the present heads."""

from typing import Protocol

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

Stored = tuple[np.ndarray, np.ndarray, np.ndarray]  # the terms of storage, and the change that gave them


class StorageTerm(Protocol):
    """Water that cells release as their heads change. It is `linear` if its slope stays the same."""

    linear: bool

    def terms(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell of the block, the volume per time that it gains, and minus its derivative."""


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
        released, change = (_NONE, _NONE) if stored is None else (np.ravel(stored[0]), stored[2].ravel())
        add_loads(
            stresses.free.ravel().view(np.uint8), self.load, released, change, 1 / self._unit, inflows, sums
        )
        sums[:3] += self._given
        net, moved = sums[5:] * self._unit
        self.storage = None if stored is None else (max(moved + net, 0.0) / 2, max(moved - net, 0.0) / 2)

    def slopes(self) -> np.ndarray:
        """Minus the derivative of each cell's inflow by its head."""
        stresses, full = self._stresses, self._conductances
        slopes = np.zeros(self.load.size) if self._stored is None else np.ravel(self._stored[1]) / self._unit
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
