"""The levels of `[precision]`: the same study on grids that halve."""

from collections.abc import Iterator
from typing import Any

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.fields.registry import GENERATORS
from hpcfield.grid import AXES, Grid
from hpcfield.random import Stream
from hpcfield.study.config.coarsen import coarse_grid, coarse_stresses
from hpcfield.study.config.field import field_models
from hpcfield.study.config.grid import grid_of, is_box
from hpcfield.study.config.load import with_values
from hpcfield.study.config.models import Table, keys_of, model_keys, section
from hpcfield.study.config.schema import Study

_ONE_LEVEL = "set precision.levels = 1"


def level_studies(study: Study) -> list[Study]:
    """A plain study for each level, from the coarsest. The finest has the user's grid, seed and output.

    The others have seeds of their own, so that the levels are independent.
    """
    assert study.precision
    levels, finest = study.precision.levels, with_values(study, {"precision": None})
    if study.realizations < 2:
        raise InputError("[precision] realizations is the most on any level, so it must be at least 2")
    if counted := _counted(finest):
        finest = with_values(finest, {"output.save": [*(finest.output.save or []), *counted]})
    if levels == 1:
        return [finest]
    if key := next(_tied_to_the_grid(finest), None):
        raise InputError(f"[precision] {key} fits only the study's own cells; {_ONE_LEVEL}")
    grid = grid_of(study)
    with section("field"):
        parts = list(field_models(finest, grid))
        finest = with_values(finest, {key: v for part in parts for key, v in _settled(finest, grid, *part)})
    with section("precision"):
        return [*(_coarser(finest, grid, halvings) for halvings in range(levels - 1, 0, -1)), finest]


def _counted(study: Study) -> list[str]:
    """What a level must save to count its work."""
    return ["steps"] if study.transport and study.transport.given("particles", "points") else []


def _is_map(value: Any) -> bool:
    return isinstance(value, dict) or (isinstance(value, list) and any(isinstance(v, list) for v in value))


def _tied_to_the_grid(study: Study) -> Iterator[str]:
    """The keys whose values go cell by cell."""
    if "file" in study.field:
        yield "field.file"
    if study.grid is None:
        yield "[modflow]"
    if "zone_map" in study.field:
        yield "field.zone_map"
    if flow := study.flow:
        by_layer = ("convertible", "initial_head", "specific_storage", "specific_yield")
        given = flow.given("active", *by_layer)
        for key in by_layer:  # one value for each layer, where all levels keep those
            if not _is_map(given.get(key)) and _keeps_layers(study):
                given.pop(key, None)
        periods = ((f"periods.{number}.", period) for number, period in enumerate(flow.periods or ()))
        tables: list[tuple[str, Any]] = [("", flow), *periods]
        for path, table in tables:
            given[f"{path}recharge"] = table.recharge
            for face, condition in (table.boundaries or {}).items():
                if isinstance(condition, dict):
                    given |= {f"{path}boundaries.{face}.{kind}": value for kind, value in condition.items()}
        yield from (f"flow.{key}" for key, value in given.items() if isinstance(value, dict | list))
    if transport := study.transport:
        given = transport.given("porosity", "retardation", "diffusion")
        if isinstance(transport.dispersivity, list):
            given |= {f"dispersivity.{place}": value for place, value in enumerate(transport.dispersivity)}
        yield from (f"transport.{key}" for key, value in given.items() if _is_map(value))


def _keeps_layers(study: Study) -> bool:
    return "layers" in study.field or bool(study.grid and study.grid.top is not None)


def _settled(study: Study, grid: Grid, key: str, table: Table, model: Any) -> Iterator[tuple[str, Any]]:
    """The keys that make one table of `[field]` the same aquifer on every grid."""
    method = _method(study, table, model)
    if method != table.get("method"):
        yield f"{key}.method", method
    if "dim" not in table and grid.dim == 3 and not is_box(study.tables()["grid"]):
        yield f"{key}.dim", model.dim  # a coarser grid may have one layer, or equal cells


def _method(study: Study, field: Table, model: Any) -> str | None:
    """One that draws the same aquifer on every grid; None if other keys decide it, whatever the grid."""
    from hpcfield.fields.gridded.base import GriddedGenerator
    from hpcfield.fields.selection import best_generator

    if (method := field.get("method", "auto")) == "auto":
        own = model_keys(field)
        settings = {key for kind in GENERATORS.values() for key in keys_of(kind, "model", *own)} & set(field)
        able = [name for name, kind in GENERATORS.items() if settings <= set(keys_of(kind))]
        able = [name for name in able if GENERATORS[name].refusal(model) is None]
        if settings and not able:
            return None  # the field's stage explains it
        method = ("hybrid" if "hybrid" in able else able[0]) if settings else best_generator(model).method
        wraps = any("periodic" in keys_of(GENERATORS[name]) for name in able)
        if wraps and not settings and study.flow and study.flow.sides == "periodic":
            raise InputError(
                "periodic sides draw a periodic field, which is another aquifer on every grid; "
                f'{_ONE_LEVEL}, or field.method = "hybrid" for a field that does not wrap round'
            )
    kind = GENERATORS.get(method) if isinstance(method, str) else None
    if method == "cholesky" or (kind and issubclass(kind, GriddedGenerator)):
        raise InputError(
            f"{method} draws another aquifer on every grid, so the levels of [precision] would gain nothing; "
            + _ONE_LEVEL
            + ', or use a method that works at any points, such as "hybrid"' * (method != "fractional_filter")
        )
    return str(method)


def _halved(name: str, counts: tuple[int, ...], grid: Grid, halvings: int) -> list[int]:
    """An axis of one cell stays as it is."""
    for axis, count, cells in zip(AXES, counts, grid.cells, strict=False):
        if cells > 1 and count % 2**halvings:
            raise InputError(
                f"{halvings + 1} levels need {name} to be multiples of {2**halvings}, "
                f"but along {axis} it is {count}; change it, or lower levels"
            )
    return [
        count >> halvings if cells > 1 else count for count, cells in zip(counts, grid.cells, strict=True)
    ]


def _coarser(finest: Study, grid: Grid, halvings: int) -> Study:
    assert finest.grid
    plan = grid.along(0, 1) if _keeps_layers(finest) else grid
    cells = [*_halved("grid.cells", plan.cells, plan, halvings), *grid.cells[plan.dim :]]
    factors = [fine // coarse for fine, coarse in zip(grid.cells, cells, strict=True)]
    changes = {
        "seed": Stream(finest.seed, halvings, "level").key % 2**63,
        **coarse_grid(grid, factors, finest.grid.top is not None),
        **(coarse_stresses(finest.flow, grid, factors) if finest.flow else {}),
        "output.save": _counted(finest),
        "output.maps": [],
    }
    if finest.upscaling:
        block = checks.per_axis("upscaling.block", finest.upscaling.block, grid.dim, checks.integer)
        changes["upscaling.block"] = _halved("upscaling.block", block, grid, halvings)
    return with_values(finest, changes)
