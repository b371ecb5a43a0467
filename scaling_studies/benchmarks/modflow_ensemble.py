"""A thousand realizations of Freyberg's (1988) MODFLOW model, beside one, each from launch to exit.

The model is public data, in modflow_sites/freyberg of the folder that HPCFIELD_PUBLIC_DATA names. A quick run
takes a small model of the tests in its place. In the second row, each realization draws its recharge too.
"""

import math
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomli_w

import hpcfield as hf
from scaling_studies.benchmarks.harness import Row, require

ROOT = Path(__file__).parents[2]
FIELD = {"model": "exponential", "variance": 0.25, "scale": 1000.0}
DRAWN = {"uncertain": {"modflow.recharge_factor": {"uniform": [0.8, 1.2]}}}


def _processor_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def _ensemble(model: Path, realizations: int, more: dict) -> tuple[float, np.ndarray, int]:
    """The processor time of `hpcfield run`, the first realization's river flow, and how many converged."""
    study = {"seed": 1, "realizations": realizations, "modflow": {"simulation": str(model)}, "field": FIELD}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(tomli_w.dumps(study | more), "utf-8")
        command = [sys.executable, "-m", "hpcfield", "run", f"{folder}/study.toml", "-qo", f"{folder}/r.nc"]
        started = _processor_seconds()
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
        seconds = _processor_seconds() - started
        if not Path(folder, "r.nc").exists():
            raise RuntimeError(done.stderr)
        with hf.open_result(Path(folder, "r.nc")) as result:
            return seconds, result["river_flow"][0], int(result["converged"][:].sum())


def _compare(quick: bool, more: dict) -> Row:
    public = Path(os.environ.get("HPCFIELD_PUBLIC_DATA", ROOT.parent / "shared" / "data")).absolute()
    folder, name, count = (ROOT / "tests" / "data", "valley", 3) if quick else (public, "freyberg", 1000)
    model = folder / "modflow_sites" / name / "mfsim.nam"
    # The very first run may compile.
    singles = (_ensemble(model, 1, more) for _ in range(1 if quick else 3))
    one, expected, _ = min(singles, key=lambda each: each[0])
    seconds, found, converged = _ensemble(model, count, more)
    require(np.array_equal(found, expected), "the first realization, alone and in the ensemble")
    note = f"{seconds / one:.1f} times one realization, in processor time; {converged} converged"
    work = f"{count} realizations of {name}{', with uncertain recharge' * bool(more)}"
    return Row(work, seconds, "one realization", one, math.nan if quick else 0.2, note=note)


def run(quick: bool) -> list[Row]:
    return [_compare(quick, more) for more in ({}, DRAWN)]
