"""The grid of a study, from `[grid]` or from `[modflow]`."""

from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import AXES, Grid
from hpcfield.study.config.inputs import read_map
from hpcfield.study.config.models import Table, call, section
from hpcfield.study.config.schema import GridSection, Study

_MOST_GRADED_CELLS = 10**6


def grid_of(study: Study, comm: Any = None) -> Grid:
    """The study's cells, split among the ranks of `comm`, which all call it."""
    if study.grid is None:
        from hpcfield.study.config.modflow import modflow_site

        with section("modflow"):
            return modflow_site(study, comm).grid
    with section("grid"):
        if not study.grid.given("top", "bottom"):
            return _whole(study.grid).with_comm(comm)
        with (ranks := Grid(1, comm=comm).comm).agree_on_errors():
            return _whole(study.grid).with_comm(ranks)


def is_box(table: Table) -> bool:
    """Whether a `[grid]` gives no more than counts, one size for each axis, and a corner."""
    spacing = table.get("spacing")
    graded = isinstance(spacing, list) and any(isinstance(each, dict | list) for each in spacing)
    return not (graded or isinstance(spacing, dict) or "top" in table)


def resolved(table: Table, grid: Grid) -> Table:
    """A `[grid]` as the manifest keeps it. All spellings of one box are the same there."""
    if is_box(table) and grid.has_equal_cells:
        return {key: getattr(grid, key) for key in table}
    return table | {"cells": grid.cells, "origin": grid.origin[: 2 if "top" in table else 3]}


def _whole(table: GridSection) -> Grid:
    cells, origin, top, bottom = table.cells, table.origin, table.top, table.bottom
    spacing = _widths(table)
    if top is not None and bottom is not None and isinstance(cells, list) and len(cells) == 3:
        layers = Grid(cells).cells[2]
        Grid([*cells[:2], 1], spacing, origin, top=1.0, bottom=0.0)  # refuses a size along z by name
        plan = Grid(cells[:2], spacing, origin)
        top = _surface("top", top, plan)
        if isinstance(bottom, list):
            bottom = [_surface(f"bottom.{layer}", each, plan) for layer, each in enumerate(bottom)]
        elif isinstance(bottom, dict) and layers > 1:
            raise InputError(
                "bottom must list a number or a map for each layer, the lowest first; "
                "maps in one file are told apart by member or variable"
            )
        bottom = _surface("bottom", bottom, plan)
    return Grid(cells, spacing, origin, top=top, bottom=bottom)


def _surface(name: str, given: Any, plan: Grid) -> Any:
    return read_map(name, given, plan) if isinstance(given, dict) else given


def _widths(table: GridSection) -> Any:
    """The spacing, with widths in place of each table that grades an axis."""
    entries = [table.spacing] if isinstance(table.spacing, dict) else table.spacing
    if not isinstance(entries, list) or not any(isinstance(each, dict) for each in entries):
        return entries
    cells = Grid(table.cells).cells[: 2 if table.top is not None else 3]
    if len(entries) != len(cells):
        raise InputError(f"spacing must list an entry for each of {', '.join(AXES[: len(cells)])}")
    origin = checks.per_axis("origin", table.origin, len(cells), checks.finite)
    return [
        call(_graded, f"spacing along {axis}", each, cells=count, low=low) if isinstance(each, dict) else each
        for axis, each, count, low in zip(AXES, entries, cells, origin, strict=False)
    ]


def _graded(cells: int, low: float, length: float, around: float, finest: float) -> np.ndarray:
    """Widths that fill a length, and grow in a fixed ratio to each side of a cell centred on a place."""
    length, finest = checks.positive("length", length), checks.positive("finest", finest)
    if not 3 <= cells <= _MOST_GRADED_CELLS:
        raise InputError(f"a graded axis needs 3 to {_MOST_GRADED_CELLS} cells, not {cells}")
    below = (checks.finite("around", around) - low) / finest - 0.5
    sides = np.array([below, length / finest - 1 - below])  # in units of the finest cell
    if sides.min() < 1:
        raise InputError(
            f"around = {around:.10g} must lie between {low + 1.5 * finest:.10g} and "
            f"{low + length - 1.5 * finest:.10g}, which leaves room for a cell on each side"
        )
    room = np.floor(sides + 1e-9)
    if room.sum() < cells - 1:
        raise InputError(f"{cells} cells of at least {finest:.10g} do not fit in a length of {length:.10g}")
    counts = np.arange(max(1, cells - 1 - room[1]), min(room[0], cells - 2) + 1)
    growths = np.array([_growth(counts, sides[0]), _growth(cells - 1 - counts, sides[1])])
    best = growths.max(axis=0).argmin()
    first = growths[0, best] ** np.arange(counts[best], 0, -1)
    return finest * np.r_[first, 1.0, growths[1, best] ** np.arange(1, cells - counts[best])]


def _growth(counts: np.ndarray, total: float) -> np.ndarray:
    """For each count n, the ratio g of at least 1 with g + g² + … + gⁿ = total, by bisection of ln g."""
    low, high = np.zeros(len(counts)), np.log(total + 1) / counts
    for _ in range(64):
        middle = (low + high) / 2
        over = np.expm1(counts * middle) / -np.expm1(-middle) > total
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    return np.exp(low)
