"""Arrays of pandas and xarray in a study, which become lists in the order that their labels imply."""

from __future__ import annotations

import re
from typing import Any

from hpcfield import checks, labels
from hpcfield.grid import AXES, Grid
from hpcfield.study.config.grid import grid_of
from hpcfield.study.config.tables import plain_copy, slots_of
from hpcfield.study.config.validation import validated

_TABLE_KEYS = re.compile(
    r"\w+|(flow\.(wells|fixed_heads|general_heads|rivers|drains)|field\.(units|models|layers|zones))(\.\d+)?"
)
_MAP_KEYS = re.compile(
    r"flow\.(active|recharge|convertible|initial_head|boundaries\.(?P<face>[xyz])_\w+\.\w+)"
    r"|field\.zone_map|transport\.(porosity|retardation|diffusion|dispersivity\.\d+)"
)
_PLACE_KEYS = re.compile(r"(observations|transport|flow\..+)\.points|flow\..+\.cells")
_SURFACE_KEYS = re.compile(r"grid\.(top|bottom(\.\d+)?)")


def list_labelled(tables: dict[str, Any], holder: Any, prefix: str = "") -> None:
    """Replace the arrays of pandas and xarray by lists, in the order that their labels imply."""
    for slot, value in slots_of(holder):
        if isinstance(value, dict | list):
            list_labelled(tables, value, f"{prefix}{slot}.")
        elif hasattr(value, "axes") and _TABLE_KEYS.fullmatch(f"{prefix}{slot}"):  # rows of a pandas table
            holder[slot] = plain_copy(value.to_dict("records") if value.ndim == 2 else value.to_dict())
        elif hasattr(value, "shape"):
            holder[slot] = checks.plain(_in_order(f"{prefix}{slot}", value, tables))


def _in_order(key: str, value: Any, tables: dict[str, Any]) -> Any:
    if _SURFACE_KEYS.fullmatch(key):
        flat = {name: each for name, each in tables["grid"].items() if name not in ("top", "bottom")}
        if not isinstance(cells := flat.get("cells"), list) or len(cells) != 3:
            return value  # the grid explains it
        plan = _grid_in({"grid": flat | {"cells": cells[:2]}})
        return labels.oriented(key, value, plan, range(3 if value.ndim == 3 else 2), whole=True)
    if _PLACE_KEYS.fullmatch(key):
        return checks.points(key, value, _grid_in(tables).axes_of(value))
    if face := _MAP_KEYS.fullmatch(key):
        grid = _grid_in(tables)
        without = face["face"] or ("z" if key == "flow.recharge" else "")
        if value.ndim == 2 and (grid.cells[2:] == (1,) or key == "field.zone_map"):
            without = without or "z"
        axes = [axis for axis in range(grid.dim) if AXES[axis] != without]
        return labels.oriented(key, value, grid, axes, whole=True)
    return value


def _grid_in(tables: dict[str, Any]) -> Grid:
    least: dict[str, Any] = {name: tables[name] for name in ("grid", "modflow") if name in tables}
    least["field"] = {}
    list_labelled(least, least)
    return grid_of(validated(least, "the study"))
