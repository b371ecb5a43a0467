"""All that enters and leaves the cells of a site other than through their faces, at the present heads."""

from typing import Protocol

import numpy as np

from hpcfield.flow import sources
from hpcfield.flow.conductivity import Medium
from hpcfield.flow.general.block import SiteBlock
from hpcfield.flow.general.case import Stresses
from hpcfield.flow.sources import Source

DETACHED = 1e-9  # the slope left to a river above the water, or an idle drain, lest nothing hold the heads

Stored = tuple[np.ndarray, np.ndarray, np.ndarray]  # the terms of storage, and the change that gave them


class StorageTerm(Protocol):
    """Water that cells release as their heads change. It is `linear` if its slope stays the same."""

    linear: bool

    def terms(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell of the block, the volume per time that it gains, and minus its derivative."""


class CellTerms:
    """Rates are divided by `unit`, and arrays over the block are flat. Making it is collective.

    After `add_inflows`, `leaked` are the rates of the leaks, `attached` flags those that follow the head, and
    `released` is what storage gave.
    """

    released: np.ndarray | None = None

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
        self._sums = np.array([self.load @ self.load, 0.0, moved])
        cells, level, _, floor = stresses.leaks
        self._places, self._level, self._deepest = block.places(cells), level - block.datum, level - floor
        self._conductances = stresses.conductances / unit

    def cancel_imbalance(self) -> None:
        """With no head to hold the water, remove an imbalance that is within the tolerance. Collective."""
        sizes = np.abs(self.load)
        net, total = self._stresses.problem.grid.comm.sum(np.array([self.load.sum(), sizes.sum()]))
        self.load -= sizes * (net / (total or 1.0))

    def add_inflows(self, inflows: np.ndarray, stored: Stored | None, attached: bool) -> np.ndarray:
        """Returns the squares of the rates, their energy, and the sum of their sizes.

        If `attached`, rivers and drains act as general heads.
        """
        inflows += self.load
        drops = self._block.drops(self._level, self._places)
        self.attached = (drops <= self._deepest) | attached
        self.leaked = self._conductances * (drops := np.where(self.attached, drops, self._deepest))
        np.add.at(inflows, self._stresses.leaks.cells, self.leaked)
        sums = self._sums + measures(self.leaked, drops)
        if self._reducing:
            self._depths = np.clip(
                -self._block.drops(self._pump_bottoms, self._pump_places) / self._reach, 0, 1
            )
            self._pumped = self._depths**2 * (3 - 2 * self._depths)
            np.add.at(inflows, self._pumps.cells, rates := self._pumps.rates * self._pumped)
            sums += measures(rates, 0 * rates)
        self._stored, self.released = stored, None
        if stored is not None:
            self.released = np.ravel(stored[0]) / self._unit
            self.released[self._stresses.idle] = 0.0
            inflows += self.released
            sums += measures(self.released, stored[2].ravel())
        return sums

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


def measures(rates: np.ndarray, drops: np.ndarray) -> tuple[float, float, float]:
    """The squares of some rates, their energy over some drops in head, and the sum of their sizes."""
    return rates @ rates, abs(rates @ drops), np.abs(rates).sum()
