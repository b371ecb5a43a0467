"""Flow at real sites, beside the same field in a confined box of equal cells. Times are processor times.

A ratio is the peer's time over the work's, so "at most 1.5 times the box" is a target of 1/1.5.
Grids graded 1:10 miss it: their first levels of multigrid merge only narrow cells, and so shrink slowly.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import hpcfield as hf
from scaling_studies.benchmarks.harness import Row, require

WIDTH, DEPTH = 10.0, 40.0  # of a mean cell, and of the aquifer


class Case(NamedTuple):
    name: str
    cells: tuple[int, int, int]
    variance: float
    grading: float  # the widest cell over the narrowest
    vertical_ratio: float = 1.0


CASES = [
    Case("one layer", (384, 384, 1), 1.0, 1.0),
    Case("one layer, graded 1:10, variance 4", (384, 384, 1), 4.0, 10.0),
    Case("uneven layers, variance 4", (128, 128, 8), 4.0, 1.0, 0.1),
    Case("graded 1:3", (128, 128, 8), 1.0, 3.0, 0.1),
    Case("graded 1:10, variance 4", (128, 128, 8), 4.0, 10.0, 0.1),
    Case("thin layers, variance 4", (64, 64, 40), 4.0, 1.0),
]


def valley(case: Case) -> tuple[hf.Grid, dict[str, Any]]:
    """Uneven layers, with recharge, a lake at one end, a winding river, drains and a well."""
    nx, ny, nz = case.cells
    widths = [1 + (case.grading - 1) * np.abs(np.linspace(-1, 1, n)) for n in (nx, ny)]
    y, x = np.meshgrid(np.linspace(0, 1, ny), np.linspace(0, 1, nx), indexing="ij")
    base, top = 4 * np.sin(5 * x) * np.cos(4 * y), DEPTH + 3 * np.cos(7 * x + 3 * y)
    bottom = [base + (top - base) * k / nz for k in range(nz)]
    grid = hf.Grid(case.cells, [WIDTH * w / w.mean() for w in widths], top=top, bottom=bottom)
    columns, rows, layer = np.arange(nx), range(ny), nz // 2
    course = np.column_stack([columns, ny * (0.4 + 0.1 * np.sin(9 * columns / nx)) // 1, [layer] * nx])
    stage = 32 - 6 * columns / nx
    return grid, {
        "fixed_heads": [hf.FixedHeadCells([(nx - 1, j, 0) for j in rows], 26.0)],
        "rivers": [hf.River(course, stage, 20.0, stage - 0.5)],
        "drains": [hf.Drain([(nx // 4, j, layer) for j in rows], 32.0, 10.0)],
        "wells": [hf.Well((0.5 * nx * WIDTH, 0.6 * ny * WIDTH), -500.0)],
        "recharge": 2000.0 / (nx * ny * WIDTH**2),
        "vertical_ratio": case.vertical_ratio,
    }


def fastest(works: dict[str, Callable[[], Any]], repeats: int) -> dict[str, tuple[float, Any]]:
    """The least processor time of each piece of work, and its result. They take turns."""
    found = {name: (np.inf, work()) for name, work in works.items()}
    for name, work in list(works.items()) * repeats:
        started = time.process_time()
        result = work()
        found[name] = min(found[name][0], time.process_time() - started), result
    return found


def measure(case: Case, repeats: int) -> Iterator[Row]:
    grid, options = valley(case)
    dim = 2 if case.cells[2] == 1 else 3
    box = hf.Grid(case.cells[:dim], (WIDTH, WIDTH, DEPTH / case.cells[2])[:dim])
    model = hf.Exponential(dim=dim, variance=case.variance, mean=2.5, scale=10 * WIDTH)
    log_k = hf.Randomization(model, modes=256).draw(seed=1).on(box)
    ratio = case.vertical_ratio if dim == 3 else 1.0
    linear = hf.GeneralHead(
        *(getattr(options["rivers"][0], key) for key in ("cells", "stage", "conductance"))
    )
    unswitched: dict[str, Any] = {"rivers": [], "drains": [], "general_heads": [linear]}
    solvers = {
        "box": hf.FlowSolver(box, 0.01, vertical_ratio=ratio),
        "linear": hf.FlowSolver(grid, **options | unswitched),
        "confined": hf.FlowSolver(grid, **options),
        **{
            form: hf.FlowSolver(grid, water_table=hf.WaterTable(form=form), initial_head=50.0, **options)
            for form in ("newton", "standard")
        },
    }
    found = fastest(
        {name: partial(s.solve_once, log_k.reshape(s.grid.shape)) for name, s in solvers.items()}, repeats
    )
    size = f"{' × '.join(map(str, case.cells))}, {case.name}"
    for name, work, peer, peer_work, most in (
        ("linear", "one linear solve with a river", "box", "the box", 1.5),
        ("confined", "rivers and drains that detach", "box", "the box", np.nan),
        ("newton", "water table, Newton form", "confined", "confined", 8.0),
        ("standard", "water table, standard form", "confined", "confined", 8.0),
    ):
        (seconds, flow), (peer_seconds, other) = found[name], found[peer]
        require(flow.mass_balance_error < 1e-6, f"the water balance is off by {flow.mass_balance_error:.1e}")
        note = f"{seconds / peer_seconds:.2f} times; {flow.iterations} iterations to {other.iterations}"
        note += "" if flow.saturation is None else f"; {(flow.saturation == 0).mean():.0%} of the cells dry"
        yield Row(f"{size}: {work}", seconds, peer_work, peer_seconds, 1 / most, note=note)


def run(quick: bool) -> list[Row]:
    cases = [case._replace(cells=(48, 48, case.cells[2])) for case in CASES[1:3]] if quick else CASES
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hf.AccuracyWarning)  # of cells that dry in the standard form
        return [row for case in cases for row in measure(case, 1 if quick else 3)]
