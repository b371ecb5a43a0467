"""Running a study."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import os
from collections.abc import Iterable, Mapping
from typing import Any

from hpcfield.study.config.files import input_digests, input_files
from hpcfield.study.config.load import load_study
from hpcfield.study.config.schema import Study
from hpcfield.study.kinds.table import kind_of
from hpcfield.study.realization.uncertain import build_simulation
from hpcfield.study.run.runner import RunReport, run
from hpcfield.study.run.task import FIRST_FEW, Ensemble


def run_study(
    study: Study | str | os.PathLike[str] | Mapping[str, Any],
    output: str | os.PathLike[str],
    *,
    changes: Mapping[str, Any] | Iterable[str] = (),
    ranks_per_realization: int | None = None,
    shard: tuple[int, int] | None = None,
    overwrite: bool = False,
    checkpoint_seconds: float = 300.0,
    quiet: bool = False,
    comm: Any = None,
    alone: bool = False,
) -> RunReport:
    """Compute what a result file still lacks of a study, as ``hpcfield run`` does.

    All ranks call it, with the same arguments. SIGTERM, SIGUSR1 and Ctrl-C take their usual effect once
    the finished realizations are saved, and the same call then resumes the run.

    Parameters
    ----------
    study : path, mapping or Study
        A TOML file, the same tables as a mapping, or what ``load_study`` returns.
    output : path
        The netCDF result. Unfinished work is kept beside it, in a folder whose name ends in ``.parts``.
    changes : mapping or list of str, optional
        Keys to change, like ``--set``: ``{"field.hurst": 0.25}`` or ``["field.hurst=0.25"]``.
    ranks_per_realization : int, optional
        The ranks that share one realization. By default the fewest that keep all busy and fit the memory.
    shard : (int, int), optional
        ``(I, N)`` computes only the realizations whose number leaves remainder I when divided by N, and
        leaves them for ``merge_shards``.
    overwrite : bool, default False
        Replace the result of another study. That of the same study is resumed regardless.
    checkpoint_seconds : float, default 300
        The longest that a finished realization waits to be saved, in seconds.
    quiet : bool, default False
        Print nothing but warnings and failures.
    comm : communicator, optional
        The ranks that take part: an mpi4py communicator, or by default ``hpcfield.world()``.
    alone : bool, default False
        Run on this process by itself, whatever was launched beside it, and without MPI.

    Returns
    -------
    RunReport
        How many realizations are finished, and which of them failed.

    Raises
    ------
    InputError
        If the study or an argument cannot be used, if the ranks were given different ones, or if the first
        five realizations all fail.

    Examples
    --------
    >>> study = {"grid": {"cells": [16, 8]}, "field": {"model": "exponential", "scale": 2.0}}
    >>> hf.run_study(study, "fields.nc", changes={"realizations": 3}, quiet=True)
    RunReport(total=3, finished=3, computed=3, failed=(), complete=True)
    """

    loaded: Study

    def load() -> Ensemble:
        nonlocal loaded
        given = study.tables() if changes and isinstance(study, Study) else study
        loaded = given if isinstance(given, Study) else load_study(given, changes)
        ensemble, sources = ensemble_of(loaded), [study] if isinstance(study, str | os.PathLike) else []
        return dataclasses.replace(ensemble, files=itertools.chain(sources, input_files(loaded.tables())))

    return run(
        load,
        output,
        ranks_per_realization=ranks_per_realization,
        shard=shard,
        overwrite=overwrite,
        checkpoint_seconds=checkpoint_seconds,
        quiet=quiet,
        comm=comm,
        alone=alone,
        compute=lambda started, _: kind_of(loaded).run(loaded, started),
    )


def ensemble_of(study: Study) -> Ensemble:
    """A study as one task."""
    tables = study.tables()
    build = functools.partial(build_simulation, study)
    digests = functools.partial(input_digests, tables, whole_model=False)  # every rank gets the first's model
    return Ensemble(tables, build, digests=digests, trial=trial_of(study))


def trial_of(study: Study) -> int:
    """A sound study with a water table may fail in many of its fields, so five failures prove nothing."""
    return 10 * FIRST_FEW if study.modflow or (study.flow and study.flow.water_table) else FIRST_FEW
