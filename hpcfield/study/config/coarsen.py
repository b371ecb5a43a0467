"""The keys of a study that describe its cells, for a grid on which several cells have become one."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcfield.errors import InputError
from hpcfield.flow.stresses import KINDS
from hpcfield.grid import Grid
from hpcfield.study.config.models import Table
from hpcfield.study.config.sections.base import Section
from hpcfield.study.config.sections.flow import FlowSection
from hpcfield.study.config.stress_cells import stress_of


def coarse_grid(grid: Grid, factors: Sequence[int], layered: bool) -> Table:
    """The changes of `[grid]`. Layers are all kept, and their surfaces are averaged by area."""
    spacing = [
        step * factor if step else np.diff(grid.edges(axis)[::factor]).tolist()
        for axis, (step, factor) in enumerate(zip(grid.steps[: 2 if layered else 3], factors, strict=False))
    ]
    changes = {"grid.cells": np.floor_divide(grid.cells, factors).tolist(), "grid.spacing": spacing}
    if not layered or grid.has_flat_layers:
        flat = grid.edges(2).tolist() if layered else []
        return changes | ({"grid.top": flat[-1], "grid.bottom": flat[:-1]} if flat else {})
    areas = np.outer(np.diff(grid.edges(1)), np.diff(grid.edges(0)))

    def summed(values: np.ndarray) -> np.ndarray:
        return values.reshape(grid.cells[1] // factors[1], factors[1], -1, factors[0]).sum(axis=(1, 3))

    *bottom, top = ((summed(surface * areas) / summed(areas)).tolist() for surface in grid.surfaces)
    return changes | {"grid.top": top, "grid.bottom": bottom}


def coarse_stresses(flow: FlowSection, grid: Grid, factors: Sequence[int]) -> Table:
    """The changes of `[flow]`. A stress moves to the cell that holds its own, with all its conductance."""
    changes = _coarse_cells("flow", flow, grid, factors)
    for number, period in enumerate(flow.periods or ()):
        changes |= _coarse_cells(f"flow.periods.{number}", period, grid, factors)
    return changes


def _coarse_cells(path: str, stresses: Section, grid: Grid, factors: Sequence[int]) -> Table:
    changes, fixed = {}, set[tuple[int, ...]]()
    for kind, sections in stresses.given(*KINDS).items():
        for number, given in enumerate(sections):
            factor = given.given(*{"conductance_factor"} & set(type(given).model_fields))
            stress = stress_of(kind, given.model_copy(update=dict.fromkeys(factor, 1.0)), grid, {})
            table: dict[str, Any] = {
                each.name: getattr(stress, each.name) for each in dataclasses.fields(stress)
            }
            table["cells"] = table["cells"] // factors[: table["cells"].shape[1]]
            if kind == "fixed_heads":
                table |= _merged(table["cells"], table["head"], fixed, f"{path}.{kind}.{number}")
            changes[f"{path}.{kind}.{number}"] = table | factor
    return changes


def _merged(cells: np.ndarray, heads: np.ndarray, taken: set[tuple[int, ...]], key: str) -> Table:
    """A cell has one fixed head: the mean of those in it, from the first table that reaches it."""
    cells, place = np.unique(cells, axis=0, return_inverse=True)
    heads = np.bincount(place.ravel(), heads) / np.bincount(place.ravel())
    names = [(*cell, 0, 0)[:3] for cell in cells.tolist()]
    if not any(free := [name not in taken for name in names]):
        raise InputError(f"on a coarser grid {key} has no cell of its own; lower levels")
    taken.update(names)
    return {"cells": cells[free], "head": heads[free]}
