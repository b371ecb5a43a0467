"""One step of transient flow, beside a whole steady solve of the same well in the same field.

The time of a step is that of a whole run from given heads, with its budgets and observations, over its steps.
The steady solve is the quickest that there is for the grid, and has the same tolerance.
"""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import hpcfield as hf
from scaling_studies.benchmarks.harness import Row, require

STEPS, TARGET, STORAGE = 40, 2.0, 1e-4
FACES = {"x_low": hf.FixedHead(100.0), "x_high": hf.FixedHead(99.0)}


def _site(cells: tuple[int, ...], graded: bool) -> tuple[hf.Grid, dict[str, Any]]:
    if not graded:
        return hf.Grid(cells), {"boundaries": FACES}
    widths = [1 + 3 * np.linspace(-1, 1, count) ** 2 for count in cells[:2]]
    course = [(cells[0] // 4, row, *np.subtract(cells[2:], 1)) for row in range(cells[1])]
    river = hf.River(course, stage=100.0, conductance=1.0, bottom=90.0)
    return hf.Grid(cells, [*widths, 1.0][: len(cells)]), {"boundaries": FACES, "rivers": [river]}


def compare(cells: tuple[int, ...], graded: bool, variance: float, growth: float) -> Row:
    """The test lasts until its cone of depression has reached the faces."""
    grid, options = _site(cells, graded)
    model = hf.Exponential(dim=grid.dim, variance=variance, scale=10.0)
    log_k, middle = hf.CirculantEmbedding(model).draw(seed=1).on(hf.Grid(cells)), np.divide(grid.lengths, 2)
    wells, points = [hf.Well(tuple(middle + 0.25), -1.0)], [middle * share for share in (0.7, 0.9, 1.2)]
    period = hf.Period(STORAGE * grid.lengths[0] ** 2 / 4, STEPS, growth, wells=wells)
    start: dict[str, Any] = {"initial_head": hf.solve_flow(grid, log_k, **options).head, "points": points}
    steady = hf.FlowSolver(grid, wells=wells, **options)
    stepping = hf.TransientSolver(grid, hf.Storage(STORAGE), [period], **start, **options)
    peer = whole = np.inf
    for _ in range(2):  # the first turn may compile
        for _ in range(3):
            started, flow = time.perf_counter(), steady.solve_once(log_k)
            peer = min(peer, time.perf_counter() - started)
        started, found = time.perf_counter(), stepping.solve(log_k)
        whole = min(whole, time.perf_counter() - started)
    require(found.mass_balance_error.max() < 1e-7, "a step does not balance")
    require(bool((found.observed_head[-1] > flow.head_at(points)).all()), "heads have passed the steady ones")
    work = f"{' × '.join(map(str, cells))}{', graded, with a river' * graded}"
    work += f", variance {variance:g}, growth {growth:g}"
    note = f"{found.iterations.mean():.1f} iterations a step, against {flow.iterations}"
    return Row(work, whole / STEPS, "steady solve", peer, TARGET, note=note)


def run(quick: bool) -> Iterator[Row]:
    sizes = [(48, 48)] if quick else [(512, 512), (96, 96, 32)]
    sites = (False, 1.0), (False, 4.0), (True, 1.0)
    for cells, (graded, variance), growth in itertools.product(sizes, sites, (1.0, 1.2)):
        yield compare(cells, graded, variance, growth)
