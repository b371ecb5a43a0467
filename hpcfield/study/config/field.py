"""What the tables of `[field]` say before any site is built: their models, and the dimension of those."""

from collections.abc import Iterator
from typing import Any

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.fields.selection import generator_class
from hpcfield.grid import Grid
from hpcfield.study.config.grid import is_box
from hpcfield.study.config.models import Table, build_model, keys_of, model_keys
from hpcfield.study.config.schema import Study

SITE_KEYS = ("layers", "zones", "zone_map")
PART_KEYS = ("follow_layers", "modflow_k", "dim")  # which each layer or zone may also give
_BY_AXIS = ("scale", "anisotropy", "trend", "trend_origin", "periodic", "period", "hurst", "pin")


def _within(table: Table, *keys: str) -> Iterator[tuple[str, Table]]:
    for key in keys:
        for place, each in enumerate(table[key] if isinstance(table.get(key), list) else ()):
            if isinstance(each, dict):
                yield f"{key}.{place}", each


def nested_tables(table: Table) -> Iterator[Table]:
    """A table, and those of the models and units within it."""
    yield table
    for _, each in _within(table, "models", "units"):
        yield from nested_tables(each)


def without_own_settings(field: Table) -> Table:
    """A table less the settings of a user's generator, whose names may be those of the keys for sites."""
    method = field.get("method")
    if not (isinstance(method, str) and ".py" in method and field.keys() & {*SITE_KEYS, *PART_KEYS}):
        return field
    own = keys_of(generator_class(method), "model")
    return {key: value for key, value in field.items() if key not in own}


def part_tables(field: Table) -> dict[str, Table]:
    """By its dotted name, `[field]`; or else each of its layers or zones, with the keys that those share."""
    shared = {key: value for key, value in field.items() if key not in SITE_KEYS}
    parts = {f"field.{key}": shared | own for key, own in _within(field, "layers", "zones")}
    return parts or {"field": field}


def field_models(study: Study, grid: Grid) -> Iterator[tuple[str, Table, Any]]:
    """The dotted name, the keys and the model of each of those."""
    for key, table in part_tables(study.field).items():
        own, dim = model_keys(table), model_dim(study, grid, table)
        yield key, table, build_model({name: table[name] for name in own if name in table}, dim)[0]


def _length(value: Any) -> int:
    return len(value) if isinstance(value, list | tuple) else 0


def model_dim(study: Study, grid: Grid, table: Table) -> int:
    """That of the grid. But the model of one layer is 2-D, unless its keys show otherwise.

    A plain box that is one cell high is taken as a slice of a 3-D aquifer, again unless they show otherwise.
    """
    lengths, table = set(), without_own_settings(table)
    by_layer = "layers" in without_own_settings(study.field)
    for each in nested_tables(table):
        lengths |= {_length(each.get(key)) for key in _BY_AXIS}
        lengths |= {3} if _length(each.get("rotation")) > 1 else set()
    if grid.cells[2:] != (1,) and not by_layer:
        if (dim := checks.integer("dim", table.get("dim", grid.dim))) != grid.dim:
            raise InputError(f"dim = {dim} needs a grid of one layer, or a table in [[field.layers]]")
        if dim == 3 and any(_length(table.get(key)) == 2 for key in ("scale", "anisotropy")):
            raise InputError(
                f"the grid has {grid.cells[2]} layers, so a list for scale or anisotropy needs one "
                "value for each of 3 axes; for a 2-D model in each layer, use [[field.layers]]"
            )
        return dim
    if "dim" in table:
        return checks.integer("dim", table["dim"], 2, 3)
    box = study.grid and is_box(study.grid.model_dump(exclude_none=True)) and not by_layer
    in_plan = not box or len((study.conditioning and study.conditioning.coordinates) or ()) == 2
    return 2 if 3 not in lengths and (in_plan or 2 in lengths) else 3
