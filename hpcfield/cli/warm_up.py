"""Miniature problems that between them call every kernel, and so fill the cache.

Running the user's own study on a smaller grid would not do: which kernels run depends on the size, on the
ranks and on the realization, and input files fit one grid only.
"""

import contextlib
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hpcfield
from hpcfield.fields.registry import GENERATORS, generators_for
from hpcfield.fields.selection import generator_class
from hpcfield.flow.stresses import KINDS
from hpcfield.grid import Grid
from hpcfield.jit import claims
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.config.field import field_models
from hpcfield.study.config.grid import grid_of
from hpcfield.study.config.load import load_study
from hpcfield.study.config.models import section
from hpcfield.study.config.schema import Study
from hpcfield.study.kinds.table import kind_of

Tables = dict[str, Any]
Case = Callable[[], None]

_CELLS = {1: (300,), 2: (48, 40), 3: (24, 20, 18)}
_FLOW = {"gradient": 0.1}
_PARTICLES: Tables = {"porosity": 0.3, "particles": 8, "times": [1.0], "planes": [2.0], "pathlines": [0]}
_WALKERS = _PARTICLES | {"diffusion": 0.01}
_DELAYED = _PARTICLES | {"streamline_dispersivity": 0.01}  # of subgrid; a study has no such key


def run_cases(cases: list[Case]) -> None:
    """Run them all in this process: first those that need no wait for another, and then the rest."""
    postponed = []
    for case in cases:
        try:
            with claims.without_waiting():
                case()
        except claims.Claimed:
            postponed.append(case)
    for case in postponed:
        case()


def every_case(study: Study | None) -> list[Case]:
    """The cases for all that a study may need on any grid, or that any study may. The slowest come first."""
    studies = [None] if study is None else kind_of(study).studies(study)
    return list({repr(case): case for each in studies for case in _cases(each)}.values())


def _cases(study: Study | None) -> list[Case]:
    dims = list(_CELLS) if study is None else [_dimensions(study)]
    flow = study is None or bool(study.has_flow or study.upscaling)
    particles = [_PARTICLES, _DELAYED, _WALKERS] if study is None else _particles(study)
    cases: list[Case] = []
    for dim in dims:
        flows = [_FLOW, _FLOW | {"vertical_ratio": 100.0, "sides": "periodic"}]
        cases += [partial(_simulate, dim, flow=table) for table in flows if flow]
        cases += [partial(_track, dim, table) for table in particles]
        cases += [_solve_rough] * flow
        for own, field in _fields(study, dim):
            cases.append(partial(_simulate, own, field=field))
            if (study is None or study.conditioning) and field["model"] != "facies":
                cases.append(partial(_simulate, own, field=field, conditioned=True))
        if study is None or study.conditioning:
            cases += [partial(_sum_covariances, own) for own in {dim, *dict(_fields(study, dim))}]
        if study is None or study.upscaling:
            cases.append(partial(_simulate, dim, flow=_FLOW, upscaling={"block": 2}))
        cases += [partial(_simulate, dim, flow=_FLOW, transport=t) for t in particles if t is not _DELAYED]
    transient = study is None or bool(study.modflow or (study.flow and study.flow.periods))
    site = study is None or transient or _is_site(study)
    return [*cases, *[_solve_sites] * site, *[_step_in_time] * transient, _summarise]


def later_stages(study: Study) -> list[Case]:
    """The cases for what a run is sure to need after its first field. Those that it needs last come first."""
    dim = _dimensions(study)
    tracks: list[Case] = [partial(_track, dim, table) for table in _particles(study)[-1:]]
    return [*tracks, _summarise, *[partial(_simulate, dim, flow=_FLOW)] * study.has_flow]


def _dimensions(study: Study) -> int:
    return grid_of(study).dim


def _particles(study: Study) -> list[Tables]:
    if not study.transport:
        return []
    walks = study.transport.dispersivity or study.transport.diffusion
    return [_PARTICLES, *[_DELAYED] * bool(study.field.get("subgrid")), *[_WALKERS] * bool(walks)]


def _fields(study: Study | None, dim: int) -> list[tuple[int, Tables]]:
    """With the model's dimension, for every generator that a study may use: the choice needs the grid."""
    if study is None:
        kinds = [(dim, kind) for kind in GENERATORS.values()]
    elif "file" in study.field or not study.field:
        kinds = []
    else:
        with section("field"):
            parts = field_models(study, grid_of(study))
            kinds = [(model.dim, kind) for _, table, model in parts for kind in _possible(table, model)]
    return [(own, field) for own, kind in dict.fromkeys(kinds) for field in kind.warm_up_cases()]


def _possible(table: Tables, model: Any) -> list[Any]:
    if table.get("method", "auto") != "auto":
        return [generator_class(table["method"])]
    return [kind for kind in generators_for(model) if kind.method != "wavelet"]


@contextlib.contextmanager
def _miniature(dim: int, conditioned: bool = False, **tables: Any) -> Iterator[tuple[Study, Path]]:
    """A small study and its folder. Unless a field is given, it reads one, which needs no kernel."""
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        folder = Path(name)
        np.save(folder / "field.npy", np.random.default_rng(0).normal(size=_CELLS[dim][::-1]))
        tables.setdefault("field", {"file": folder / "field.npy", "quantity": "log_conductivity"})
        if conditioned:
            rows = f"{','.join('xyz'[:dim])},k\n{'1.2,' * dim}1\n{'4.5,' * dim}2\n"
            (folder / "data.csv").write_text(rows, "utf-8")
            tables["conditioning"] = {"file": folder / "data.csv", "value": "k", "quantity": "conductivity"}
        yield load_study({"grid": {"cells": list(_CELLS[dim])}, **tables}), folder


def _simulate(dim: int, **tables: Any) -> None:
    from hpcfield.study.realization.simulation import Simulation

    with _miniature(dim, **tables) as (study, _):
        simulation = Simulation(study, Communicator(), Communicator())
        for _ in range(2 if study.has_flow else 1):  # a solver that is used again may take another path
            simulation.run(0)


def _sum_covariances(dim: int) -> None:
    from hpcfield.fields.conditioning.covariance_sum import warm_up

    warm_up(dim)


def _summarise() -> None:
    with _miniature(1, realizations=2) as (study, folder):
        hpcfield.run_study(study, folder / "result.nc", quiet=True, comm=Communicator())


def _track(dim: int, settings: Tables) -> None:
    """In a uniform flow that is written down, so that it need not wait for the solver's kernels."""
    grid = Grid((4,) * dim)
    faces = np.array(grid.shape) + np.eye(dim, dtype=int)[::-1]
    flux = tuple(np.full(shape, float(axis == 0)) for axis, shape in enumerate(faces))
    flow = hpcfield.Flow(grid=grid, head=np.zeros(grid.shape), flux=flux, periodic=(False,) * dim)
    options = {key: value for key, value in settings.items() if key != "particles"}
    for source in ({"x": (1.0, 1.0)}, None):
        hpcfield.track(flow, hpcfield.inject(flow, settings["particles"], source=source), **options)
    hpcfield.Stream(0, 0).uniform(1)  # as capture zones and lasting sources do


def _is_site(study: Study) -> bool:
    keys = study.flow.model_dump() if study.flow else {}
    return bool(keys) and (not grid_of(study).has_equal_cells or any(map(keys.get, (*KINDS, "water_table"))))


def _solve_sites() -> None:
    from hpcfield.flow.general.warm_up import solve_sites

    solve_sites()


def _step_in_time() -> None:
    grid, period = Grid((64, 60)), hpcfield.Period(1.0, steps=2, growth=2.0, recharge=1.0)
    hpcfield.solve_transient(grid, np.zeros(grid.shape), hpcfield.Storage(1.0), [period], gradient=0.1)


def _solve_rough() -> None:
    """A medium that takes the flow solver off its usual path, as any realization may."""
    log_k = 14.0 * (np.random.default_rng(0).random((96, 96)) < 0.55)
    hpcfield.solve_flow(Grid((96, 96)), log_k, 1.0)
