"""The levels of `[precision]`: the same study on grids that halve."""

from collections.abc import Iterator
from typing import Any

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.fields.registry import GENERATORS
from hpcfield.grid import AXES, Grid
from hpcfield.random import Stream
from hpcfield.study.config.grid import grid_of, is_box
from hpcfield.study.config.load import with_values
from hpcfield.study.config.models import build_model, keys_of, model_keys, section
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
        finest = with_values(finest, {"field.method": _method(finest, grid.dim)})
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
    elif study.grid.top is not None:
        yield "grid.top"
    elif not is_box(study.grid.model_dump(exclude_none=True)) or not grid_of(study).has_equal_cells:
        yield "grid.spacing"
    if flow := study.flow:
        yield from (f"flow.{key}" for key in flow.given("fixed_heads", "general_heads", "rivers", "drains"))
        given = flow.given("active", "recharge", "convertible", "initial_head")
        for face, condition in (flow.boundaries or {}).items():
            if isinstance(condition, dict):
                given |= {f"boundaries.{face}.{kind}": value for kind, value in condition.items()}
        yield from (f"flow.{key}" for key, value in given.items() if isinstance(value, dict | list))
    if transport := study.transport:
        given = transport.given("porosity", "retardation", "diffusion")
        if isinstance(transport.dispersivity, list):
            given |= {f"dispersivity.{place}": value for place, value in enumerate(transport.dispersivity)}
        yield from (f"transport.{key}" for key, value in given.items() if _is_map(value))


def _method(study: Study, dim: int) -> str | None:
    """One that draws the same aquifer on every grid; None if other keys decide it, whatever the grid."""
    from hpcfield.fields.gridded.base import GriddedGenerator
    from hpcfield.fields.selection import best_generator

    field, method = study.field, study.field.get("method")
    if method is None:
        own = model_keys(field)
        model, _ = build_model({key: value for key, value in field.items() if key in own}, dim)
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
    if isinstance(method, str) and method in GENERATORS and issubclass(GENERATORS[method], GriddedGenerator):
        raise InputError(
            f"{method} draws another aquifer on every grid, so the levels of [precision] would gain nothing; "
            + _ONE_LEVEL
            + ', or use a method that works at any points, such as "hybrid"'
            * (method == "circulant_embedding")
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
    cells = _halved("grid.cells", grid.cells, grid, halvings)
    changes = {
        "seed": Stream(finest.seed, halvings, "level").key % 2**63,
        "grid.cells": cells,
        "grid.spacing": [step * (n // m) for step, n, m in zip(grid.spacing, grid.cells, cells, strict=True)],
        "output.save": _counted(finest),
        "output.maps": [],
    }
    if finest.upscaling:
        block = checks.per_axis("upscaling.block", finest.upscaling.block, grid.dim, checks.integer)
        changes["upscaling.block"] = _halved("upscaling.block", block, grid, halvings)
    return with_values(finest, changes)
