"""`[modflow]`: the model, read once for all ranks, cases and realizations, and the keys that change it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import hpcfield
from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.site import Site
from hpcfield.io.modflow import units
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.config.schema import Study

# Each factor, with the stress or the storage that it multiplies.
_FACTORS = {
    "recharge_factor": "recharge",
    "pumping_factor": "wells",
    "river_conductance_factor": "rivers",
    "drain_conductance_factor": "drains",
    "general_head_conductance_factor": "general_heads",
    "specific_storage_factor": "specific_storage",
    "specific_yield_factor": "specific_yield",
}
_MOST_HELD = 4


class _Held(NamedTuple):
    site: Site
    stamps: list[Any]  # of its files when they were read


_held: dict[str, _Held] = {}  # by path; the cases of a sweep have no object in common that could hold it


def _stamps(files: tuple[Path, ...]) -> list[Any]:
    try:
        return [(each.st_size, each.st_mtime_ns, each.st_ctime_ns) for each in map(os.stat, files)]
    except OSError:
        return []


def _hold(path: str, held: _Held) -> _Held:
    _held.pop(path, None)
    if len(_held) == _MOST_HELD:
        del _held[next(iter(_held))]
    _held[path] = held
    return held


def _current(path: str) -> _Held:
    """The model as its files stand."""
    if (held := _held.get(path)) and held.stamps == _stamps(held.site.files):
        return held
    site = hpcfield.io.read_modflow(path)
    return _hold(path, _Held(site, _stamps(site.files)))


def model_files(path: str) -> tuple[Path, ...]:
    return _current(path).site.files


def share_model(study: Study, comm: Communicator) -> dict[str, Any]:
    """Give every rank the model, which the first reads if it must, and return `[units]`. Collective."""
    assert study.modflow
    path = study.modflow.simulation
    stamps = comm.share(lambda: _current(path).stamps)
    if comm.any(path not in _held or _held[path].stamps != stamps):
        _hold(path, comm.broadcast(_held.get(path)))
    named = _units(study, _held[path].site)
    return {"units": named} if named else {}


def modflow_site(study: Study, comm: Any, loaded: dict[str, Any] | None = None) -> Site:
    """The model with the study's factors and settings. `loaded` keeps the model. It communicates nothing."""
    assert study.modflow
    table, loaded = study.modflow, {} if loaded is None else loaded
    if "model" not in loaded:
        loaded["model"] = (_held.get(table.simulation) or _current(table.simulation)).site.with_comm(comm)
    site: Site = loaded["model"]
    if table.times is not None and not site.periods:
        raise InputError("times needs a transient model, but this one has a single steady period")
    for key, factor in table.given(*_FACTORS).items():
        site = _multiplied(site, key, checks.non_negative(key, factor))
    return replace(site, options={**site.options, **table.given("tolerance", "max_iterations")})


def _multiplied(site: Site, key: str, factor: float) -> Site:
    name = _FACTORS[key]
    if (stored := getattr(site.storage, name, None)) is not None:
        return replace(site, storage=replace(site.storage, **{name: stored * factor}))
    given = [site.options.get(name), *(getattr(period, name, None) for period in site.periods)]
    if not any(_has_effect(name, each) for each in given if each is not None):
        lacking = "pumping wells" if name == "wells" else name.replace("_", " ")
        raise InputError(f"{key} would have no effect, since the model uses no {lacking}")
    first, *later = (None if each is None else _scaled(name, each, factor) for each in given)
    periods = tuple(replace(period, **{name: each}) for period, each in zip(site.periods, later, strict=True))
    return replace(site, options={**site.options, name: first}, periods=periods)


def _has_effect(name: str, stress: Any) -> bool:
    if name == "wells":
        return any(well.rate < 0 for well in stress)
    return bool(stress.any() if name == "recharge" else stress)


def _scaled(name: str, stress: Any, factor: float) -> Any:
    if name == "recharge":
        return stress * factor
    if name == "wells":
        return tuple(replace(well, rate=well.rate * factor) if well.rate < 0 else well for well in stress)
    return tuple(replace(each, conductance=each.conductance * factor) for each in stress)


def _units(study: Study, site: Site) -> dict[str, str]:
    """The model's units, which `[units]` may repeat or complete, but not contradict."""
    named = study.units.model_dump(exclude_none=True) if study.units else {}
    for key, own in (("length", site.length_unit), ("time", site.time_unit)):
        if own and units.symbol_of(named.get(key, own)) != own:
            raise InputError(
                f"the model's unit of {key} is {own!r}, but units.{key} is {named[key]!r}; "
                "nothing is converted, so leave that key out"
            )
        named |= {key: own} if own else {}
    return named
