"""From `[flow]` to a Site: the solver's keywords, with the maps read and the objects built."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import hpcfield
from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.site import Site
from hpcfield.flow.stresses import KINDS
from hpcfield.grid import Grid
from hpcfield.study.config.inputs import read_face, read_map
from hpcfield.study.config.models import call, require_known, section
from hpcfield.study.config.schema import Study
from hpcfield.study.config.sections.flow import FlowSection
from hpcfield.study.config.stress_cells import stress_of

_CONDITIONS = {"head": "FixedHead", "flux": "FixedFlux"}
_PLAIN_KEYS = ("gradient", "direction", "sides", "vertical_ratio", "tolerance", "max_iterations")

Loaded = dict[str, Any]  # what has been read from files, which no drawn key can change


def site_of(study: Study, grid: Grid, loaded: Loaded) -> Site:
    """The site of any study. Without flow it has no options. All ranks of the grid call it."""
    if study.grid is None:
        from hpcfield.study.config.modflow import modflow_site

        with section("modflow"):
            return modflow_site(study, grid.comm, loaded)
    if not (flow := study.flow):
        return Site(grid)
    with section("flow"):
        active = None
        if flow.active is not None:
            active = _once(loaded, "active", flow.active, lambda: _active(flow.active, grid))
        options = {"boundaries": {}, **flow.given(*_PLAIN_KEYS), **stresses(flow, grid, active, loaded)}
        by_cell, periods = partial(_by_cell, flow, grid, active, loaded), _periods(flow, grid, active, loaded)
        options |= _water_table(flow, grid, by_cell)
        return Site(grid, active, options, tuple(periods), _storage(flow, by_cell))


def stresses(table: Any, grid: Grid, active: np.ndarray | None, loaded: Loaded) -> dict[str, Any]:
    """The solver's keywords for those of a section's wells, recharge, boundaries and cells that it gives."""

    def face(name: str, given: Any, axis: str) -> Any:
        if not isinstance(given, dict) or (grid.dim == 1 and name != "recharge"):
            return given
        return _once(loaded, name, given, lambda: read_face(name, given, axis, grid, active))

    options = table.given("wells", "recharge", "boundaries", *KINDS)
    if "wells" in options:
        options["wells"] = [hpcfield.Well(**well.model_dump(exclude_none=True)) for well in table.wells]
    if "recharge" in options:
        options["recharge"] = face("recharge", table.recharge, "z")
    if "boundaries" in options:
        options["boundaries"] = {side: _boundary(side, each, face) for side, each in table.boundaries.items()}
    for kind in [kind for kind in KINDS if kind in options]:
        options[kind] = []
        for number, each in enumerate(getattr(table, kind)):
            try:
                options[kind].append(stress_of(kind, each, grid, loaded))
            except InputError as error:
                raise InputError(f"{kind}.{number}: {error}") from None
    return options


def _once(loaded: Loaded, name: str, given: Any, read: Callable[[], Any]) -> Any:
    if not isinstance(given, dict):
        return read()
    if (key := f"{name} {given!r}") not in loaded:
        loaded[key] = read()
    return loaded[key]


def _active(given: Any, grid: Grid) -> np.ndarray:
    return checks.active_cells("active", read_map("active", given, grid, np.zeros(grid.block_shape, bool)))


def _boundary(side: str, given: Any, face: Callable[[str, Any, str], Any]) -> Any:
    if given == "closed":
        return hpcfield.NoFlow()
    if not isinstance(given, dict) or len(given) != 1:
        raise InputError(
            f'boundaries.{side} must be {{ head = … }}, {{ flux = … }} or "closed", not {given!r}'
        )
    require_known(given, _CONDITIONS, f"boundaries.{side}")
    ((kind, values),) = given.items()
    return getattr(hpcfield, _CONDITIONS[kind])(face(f"boundaries.{side}.{kind}", values, side[:1]))


def _by_cell(flow: FlowSection, grid: Grid, active: np.ndarray | None, loaded: Loaded, name: str) -> Any:
    """One value, one for each layer, or a map."""
    given = getattr(flow, name)
    if not isinstance(given, dict | list):
        return given
    if isinstance(given, list) and grid.dim == 3 and all(map(checks.is_scalar, given)):
        if len(given) != grid.cells[2]:
            raise InputError(f"{name} lists {len(given)} values, but the grid has {grid.cells[2]} layers")
        layers = checks.real_array(name, given, flags=True)[grid.block[0], None, None]
        return np.broadcast_to(layers, grid.block_shape)
    return _once(loaded, name, given, lambda: read_map(name, given, grid, active))


def _periods(flow: FlowSection, grid: Grid, active: np.ndarray | None, loaded: Loaded) -> Iterator[Any]:
    for number, table in enumerate(flow.periods or ()):
        try:
            timing = table.given("length", "steps", "growth", "steady")
            yield hpcfield.Period(**timing, **stresses(table, grid, active, loaded))
        except InputError as error:
            raise InputError(f"periods.{number}: {error}") from None


def _storage(flow: FlowSection, by_cell: Callable[[str], Any]) -> Any:
    keys = ("specific_storage", "specific_yield")
    if flow.times is not None and not flow.periods:
        raise InputError("times needs [[flow.periods]]")
    if all(period.steady for period in flow.periods or ()):
        for key in flow.given(*keys):
            raise InputError(f"{key} has no effect without a period in [[flow.periods]] that is not steady")
        return None
    if flow.specific_storage is None:
        raise InputError("a period that is not steady needs specific_storage")
    return hpcfield.Storage(*map(by_cell, keys))


def _water_table(flow: FlowSection, grid: Grid, by_cell: Callable[[str], Any]) -> dict[str, Any]:
    """The keywords `water_table` and `initial_head`, where the study has them."""

    options: dict[str, Any] = {}
    if flow.initial_head is not None:
        if checks.is_scalar(head := by_cell("initial_head")):
            head = np.broadcast_to(checks.finite("initial_head", head), grid.block_shape)
        options["initial_head"] = head
    if flow.water_table is None or flow.water_table is False:
        if flow.convertible is not None and flow.water_table is None:
            raise InputError('convertible needs water_table, which is "newton" or "standard"')
        return options
    given = flow.water_table
    table = {} if given is True else given if isinstance(given, dict) else {"form": given}
    convertible = True if flow.convertible is None else by_cell("convertible")
    if isinstance(convertible, np.ndarray):
        convertible = np.nan_to_num(convertible) != 0  # as MODFLOW's ICELLTYPE
    return options | {"water_table": call(hpcfield.WaterTable, "water_table", table, convertible=convertible)}
