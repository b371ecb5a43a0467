"""From the entries of CHD, GHB, RIV, DRN, WEL and RCH to the solver's stresses, period by period."""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcfield.flow.boundaries import Well
from hpcfield.flow.stresses import KINDS
from hpcfield.grid import Grid
from hpcfield.io.modflow.package import Package
from hpcfield.io.modflow.values import Rows, describe, turned

Entries = dict[Package, dict[int, Rows]]  # of the packages of one kind, by the periods that change them
ByPeriod = dict[int, Any]

KEYWORDS = {
    "CHD": "fixed_heads",
    "GHB": "general_heads",
    "RIV": "rivers",
    "DRN": "drains",
    "WEL": "wells",
    "RCH": "recharge",
}


class Cells(NamedTuple):
    """A model's grid, with flags in MODFLOW's order."""

    grid: Grid
    active: np.ndarray
    may_drop_out: np.ndarray  # convertible cells in the standard form, which are lost when they dry

    def indices(self, cells: np.ndarray) -> np.ndarray:
        """Rows (layer, row, column) as rows (x, y, z)."""
        layers, rows, _ = self.active.shape
        return cells[:, ::-1] * [1, -1, -1] + [0, rows - 1, layers - 1]


def stresses_of(kind: str, entries: Entries, cells: Cells) -> ByPeriod:
    """The solver's argument for a kind of package, in the first period and wherever it changes."""
    if kind == "WEL":
        return _wells(entries, cells)
    if kind == "RCH":
        return {period: _recharge(current, cells) for period, current in _in_force(entries)}
    return _conditions(kind, entries, cells)


def _in_force(entries: Entries) -> Iterator[tuple[int, dict[Package, Rows]]]:
    current: dict[Package, Rows] = {}
    for period in sorted({period for each in entries.values() for period in each}):
        current = {package: each.get(period) or current[package] for package, each in entries.items()}
        yield period, current


def _conditions(kind: str, entries: Entries, cells: Cells) -> ByPeriod:
    """One object for each package, and among rivers for each boundname. All periods list the same ones."""

    def names_of(package: Package, rows: Rows) -> list[str]:
        return [(name if kind == "RIV" else "") or package.name for name in rows.names]

    spellings: dict[str, str] = {}  # MODFLOW ignores the letter case of names
    for package, each in entries.items():
        for name in dict.fromkeys(name for rows in each.values() for name in names_of(package, rows)):
            spellings.setdefault(name.upper(), name)
    numbers = {key: number for number, key in enumerate(spellings)}
    by_period = {}
    for period, current in _in_force(entries):
        if kind == "CHD":
            _check_fixed_once(current, period)
        owners = np.array([numbers[name.upper()] for each in current.items() for name in names_of(*each)])
        places = cells.indices(np.concatenate([rows.cells for rows in current.values()]))
        columns = np.hstack([list(rows.values.values()) for rows in current.values()])
        by_period[period] = tuple(
            KINDS[KEYWORDS[kind]](places[owners == number], *columns[:, owners == number], name=name)
            for number, name in enumerate(spellings.values())
        )
    return by_period


def _check_fixed_once(current: dict[Package, Rows], period: int) -> None:
    seen = set()
    for package, rows in current.items():
        for cell in map(tuple, rows.cells.tolist()):
            if cell in seen:
                raise package.error(f"in period {period + 1}, {describe(np.array(cell))} is fixed twice")
            seen.add(cell)


def _wells(entries: Entries, cells: Cells) -> ByPeriod:
    """All periods list the same wells, by package and then as they first appear. Idle ones have rate 0."""

    def keys_of(package: Package, rows: Rows) -> Iterator[tuple[Any, ...]]:
        repeats = Counter[tuple[Any, ...]]()
        for cell, name in zip(rows.cells.tolist(), rows.names, strict=True):
            repeats[key := (*cell, package, name.upper())] += 1
            yield *key, repeats[key]

    keys = dict.fromkeys(
        key for package, each in entries.items() for rows in each.values() for key in keys_of(package, rows)
    )
    places = np.array([key[:3] for key in keys], np.int64).reshape(-1, 3)
    centres = cells.grid.from_cells(cells.indices(places) + 0.5).tolist()
    by_period = {}
    for period, current in _in_force(entries):
        rates: dict[tuple[Any, ...], float] = {}
        for package, rows in current.items():
            rates.update(zip(keys_of(package, rows), rows.values["Q"].tolist(), strict=True))
        by_period[period] = tuple(map(Well, centres, (rates.get(key, 0.0) for key in keys)))
    return by_period


def _recharge(current: dict[Package, Rows], cells: Cells) -> np.ndarray:
    """A map, unless some of it lies beneath an active cell."""
    places = np.concatenate([rows.cells for rows in current.values()])
    rates = np.concatenate([rows.values["RECHARGE"] for rows in current.values()])
    beneath = places[:, 0] != cells.active.argmax(axis=0)[*places.T[1:]]
    first = 0 if rates[beneath].any() else 1
    total = np.zeros(cells.active.shape[first:])
    np.add.at(total, tuple(places.T[first:]), rates)
    return turned(total)


def has_fixed_recharge(entries: Entries, cells: Cells) -> bool:
    """Whether FIXED_CELL holds back any recharge that could pass down. It must then hold back all."""
    passes_down = cells.may_drop_out & np.pad(cells.active[1:], ((0, 1), (0, 0), (0, 0)))
    concerned = [
        package
        for package, each in entries.items()
        if any(rows.values["RECHARGE"][passes_down[*rows.cells.T]].any() for rows in each.values())
    ]
    fixed = [package for package in concerned if "FIXED_CELL" in package]
    if 0 < len(fixed) < len(concerned):
        line = fixed[0].line("FIXED_CELL")
        raise line.error(
            "without NEWTON, FIXED_CELL must be in all or none of the RCH packages that recharge a "
            "convertible cell above an active one"
        )
    return bool(fixed)
