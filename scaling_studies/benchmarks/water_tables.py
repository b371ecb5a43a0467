"""How often a water table fails in rough fields about the K of a MODFLOW model, and what a solve costs.

Freyberg's model is read from modflow_sites/freyberg in the folder HPCFIELD_PUBLIC_DATA, if it is there.
"""

import itertools
import os
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import hpcfield as hf
from scaling_studies.benchmarks.harness import Row

FOLDERS = {
    "freyberg": Path(os.environ.get("HPCFIELD_PUBLIC_DATA", "")),
    "water_table": Path(__file__).parents[2] / "tests" / "data",
}
SCALE = 4.0  # cells


def ensemble(name: str, form: str, variance: float, count: int) -> Row:
    site = hf.io.read_modflow(FOLDERS[name] / "modflow_sites" / name / "mfsim.nam")
    table = hf.WaterTable(site.options["water_table"].convertible, form)
    options: dict[str, Any] = {**site.options, "water_table": table}
    solver = hf.FlowSolver(site.grid, active=site.active, **options)
    generator = hf.CirculantEmbedding(hf.Exponential(dim=3, variance=variance, scale=SCALE))
    seen: Counter[str] = Counter()
    seconds = []
    for number in range(count):
        change = generator.draw(1, number).on(hf.Grid(site.grid.cells))
        started = time.process_time()
        try:
            flow = solver.solve_once([each + change for each in site.log_k or ()])
            seen["lost a well"] += bool((flow.well_flows != [well.rate for well in flow.wells]).any())
            seen["have doubtful dry cells"] += flow.doubtful_dry_cells > 0
        except hf.ConvergenceError as error:
            seen["have no steady state" if "no steady state" in str(error) else "failed otherwise"] += 1
        seconds.append(time.process_time() - started)
    note = ", ".join(f"{number} {what}" for what, number in sorted(seen.items()) if number) or "all converged"
    return Row(
        f"{name}, {form}, variance {variance:g}: the median of {count}", float(np.median(seconds)), note=note
    )


def run(quick: bool) -> list[Row]:
    names = [name for name, folder in FOLDERS.items() if (folder / "modflow_sites" / name).exists()]
    cases = itertools.product(names, ("newton", "standard"), (1.0,) if quick else (1.0, 4.0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hf.AccuracyWarning)  # they are counted
        return [ensemble(*case, 2 if quick else 200) for case in cases]
