"""The keys of `[field]` that depend on the site: layers, zones and MODFLOW's K."""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.fields.zone import block_from, coded_cells, layer_cells
from hpcfield.grid import Grid
from hpcfield.study.config.field import SITE_KEYS, nested_tables, without_own_settings
from hpcfield.study.config.inputs import read_map
from hpcfield.study.config.models import Table
from hpcfield.study.realization.stage import Setup

MAX_ZONES = 1000


class Part(NamedTuple):
    """The whole site, a layer or a zone."""

    name: str
    table: Table  # with the keys that it takes from `[field]`
    label: Table  # the key that says which zone or layer it is, if any
    inherited: frozenset[str] = frozenset()
    layer: int | None = None
    cells: np.ndarray | None = None


def parts_of(setup: Setup) -> list[Part]:
    """The keys of `[field]` serve every layer or zone that does not give its own."""
    field = without_own_settings(setup.study.field)
    if "layers" in field and ("zones" in field or "zone_map" in field):
        raise InputError("give layers or zones, not both; a map of zones may differ from layer to layer")
    if ("zones" in field) != ("zone_map" in field):
        raise InputError("zone_map, the map of codes, and a table [[field.zones]] for each code go together")
    if (key := next((key for key in ("layers", "zones") if key in field), None)) is None:
        return [Part("", setup.study.field, {})]
    tables, shared = field[key], {k: v for k, v in setup.study.field.items() if k not in SITE_KEYS}
    if not isinstance(tables, list) or not tables or not all(isinstance(each, dict) for each in tables):
        raise InputError(f"{key} must be a list of tables, such as [[field.{key}]]")
    if len(tables) > MAX_ZONES:
        raise InputError(f"there may be {MAX_ZONES} {key}, not {len(tables)}")
    if unused := [name for name in shared if all(name in table for table in tables)]:
        raise InputError(f"all {key} give their own {unused[0]}, so field.{unused[0]} would have no effect")
    parts = []
    for table, (name, label, layer, cells) in zip(
        tables, (_layers if key == "layers" else _zones)(setup, tables), strict=True
    ):
        own = {k: v for k, v in table.items() if k not in label}
        parts.append(Part(name, shared | own, label, frozenset(shared) - set(own), layer, cells))
    return parts


def joined_table(field: Table, parts: list[Part], filled: list[Table]) -> Table:
    """`[field]` with each part's defaults and choices. Shared keys stay shared, so they can be drawn."""
    if not parts[0].name:
        return filled[0]
    tables = [
        part.label | {key: value for key, value in table.items() if key not in part.inherited}
        for part, table in zip(parts, filled, strict=True)
    ]
    return field | {"layers" if "layers" in field else "zones": tables}


_Place = tuple[str, Table, int | None, np.ndarray]


def _layers(setup: Setup, tables: list[Table]) -> Iterator[_Place]:
    grid, from_modflow = setup.grid, setup.site.log_k is not None
    if grid.dim < 3:
        raise InputError(f"a {grid.dim}-D grid has no layers; give it cells for three axes, or use zones")
    if (count := grid.cells[2]) != len(tables):
        raise InputError(f"layers needs a table for each of the grid's {count} layers, not {len(tables)}")
    if any(("modflow_layer" in table) != from_modflow for table in tables):
        raise InputError(
            "each table of layers needs modflow_layer, the model's own number of it, from 1 at the top"
            if from_modflow
            else "modflow_layer needs [modflow]; without it, list the layers from the lowest"
        )
    labels = _labels(tables, "modflow_layer", 1, count) if from_modflow else [{}] * count
    for place, label in enumerate(labels):
        layer = count - label["modflow_layer"] if label else place
        yield f"layer {layer}", label, layer, layer_cells(grid, layer)


def _zones(setup: Setup, tables: list[Table]) -> Iterator[_Place]:
    if not all("code" in table for table in tables):
        raise InputError("each table of zones needs the key code, its number in zone_map")
    labels = _labels(tables, "code", -(2**31), 2**31)
    if "zone_map" not in setup.loaded:
        setup.loaded["zone_map"] = _read_codes(setup.study.field["zone_map"], setup.grid)
    cells = coded_cells(setup.grid, setup.loaded["zone_map"], [each["code"] for each in labels], setup.active)
    for label, flags in zip(labels, cells, strict=True):
        yield f"zone {label['code']}", label, None, flags


def _labels(tables: list[Table], key: str, low: int, high: int) -> list[Table]:
    numbers = [checks.integer(key, table[key], low, high) for table in tables]
    if repeated := [number for number in numbers if numbers.count(number) > 1]:
        raise InputError(f"two tables have {key} = {repeated[0]}")
    return [{key: number} for number in numbers]


def _read_codes(given: Any, grid: Grid) -> np.ndarray:
    """This rank's block, from a map of all cells or of the plan. A gap is NaN."""
    if isinstance(given, list):
        return block_from("zone_map", given, grid)
    if grid.dim == 3 and grid.cells[2] > 1 and isinstance(given, dict) and "member" not in given:
        plan = grid.along(0, 1)
        with contextlib.suppress(InputError):
            with grid.comm.agree_on_errors():
                codes = read_map("zone_map", given, plan, np.zeros(plan.shape, bool))
            return block_from("zone_map", codes, grid)
    return read_map("zone_map", given, grid, np.zeros(grid.block_shape, bool))


def modflow_rule(table: Table, setup: Setup) -> str | None:
    """Whether fields "vary" about the K of `[modflow]`, or "replace" it; None without that section."""
    if setup.site.log_k is None:
        if "modflow_k" in table:
            raise InputError("modflow_k needs [modflow]")
        return None
    has_level = "file" in table or any("mean" in each for each in nested_tables(table))
    return checks.choice(
        "modflow_k", table.get("modflow_k", "replace" if has_level else "vary"), ("vary", "replace")
    )
