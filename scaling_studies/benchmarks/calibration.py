"""The cost of a calibration's updates, with all their reading and writing, beside that of its solves."""

import contextlib
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np

import hpcfield as hf
from hpcfield.calibration.smoother import Smoother
from hpcfield.calibration.store import EnsembleStore
from scaling_studies.benchmarks.harness import Row, require

UPDATING = [(EnsembleStore, "write"), (EnsembleStore, "read"), (EnsembleStore, "update"), (Smoother, "plan")]


def _clocked(work: Callable[..., Any], total: np.ndarray) -> Callable[..., Any]:
    """The same work, which adds its elapsed time and its processor time to `total`."""

    def clocked(*arguments: Any) -> Any:
        total[:] -= time.perf_counter(), time.process_time()
        result = work(*arguments)
        total[:] += time.perf_counter(), time.process_time()
        return result

    return clocked


def run(quick: bool) -> list[Row]:
    cells, members, count = (64, 40, 10) if quick else (512, 200, 100)
    grid, random = hf.Grid((cells, cells)), np.random.default_rng(0)
    generator = hf.CirculantEmbedding(hf.Exponential(dim=2, scale=cells / 8))
    solver, points = hf.FlowSolver(grid, gradient=1 / cells), random.uniform(0, cells, (count, 2))
    heads = solver.solve_once(generator.draw(seed=2).on(grid)).head_at(points)
    data = hf.CalibrationData(heads + 0.01 * random.normal(size=count), 0.01, points=points)
    solves, updates = np.zeros((2, 2))
    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore", category=hf.AccuracyWarning))
        for owner, name in UPDATING:
            stack.enter_context(mock.patch.object(owner, name, _clocked(getattr(owner, name), updates)))
        forward = _clocked(solver.solve_once, solves)
        with hf.calibrate(generator, forward, data, members=members, seed=1, grid=grid) as result:
            first, last = np.median(result.misfit[[0, -1]], axis=1)
    require(last < first / 10, "the members and the data")
    work = f"{len(result.kept)} updates of {members} members of {cells} × {cells}, {count} heads"
    note = f"processor time {updates[1]:.3g} s and {solves[1]:.3g} s"
    note += f"; median misfit from {first:.3g} to {last:.3g}"
    return [Row(work, float(updates[0]), "the solves", float(solves[0]), np.nan if quick else 5, note=note)]
