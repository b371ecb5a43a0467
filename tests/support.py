"""What tests share: reference values, public data, and a real mpiexec."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
REFERENCE = json.loads((DATA / "reference_values.json").read_text())


def public_data(name):
    """The path of a public data set, which is not part of the project; skips the test without it."""
    path = Path(os.environ.get("HPCFIELD_PUBLIC_DATA", ROOT.parent / "shared" / "data")) / name
    if not path.exists():
        pytest.skip(f"{name} is absent; set HPCFIELD_PUBLIC_DATA to the folder that holds it")
    return path


def mpiexec(ranks):
    """The start of a command on some ranks, preferring the launcher installed beside this Python."""
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if launcher is None:
        pytest.skip("no mpiexec: install the mpich extra")
    return [launcher, "-n", str(ranks)]


def environment(**changes):
    """Ranks stay on this machine. They outnumber its cores, so neither MPICH nor OpenBLAS may spin."""
    local = {
        "UCX_NET_DEVICES": "lo",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",  # a rank that waits yields its core,
        "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",  # by sleeping, since a plain yield comes straight back
        "OPENBLAS_THREAD_TIMEOUT": "4",
    }
    return {**os.environ, "PYTHONPATH": str(ROOT), **local, **changes}


def run_on_ranks(ranks, function, *arguments, timeout=300):
    """Call a test module's `function(comm, *arguments)` on every rank; it asserts for itself."""
    program = (
        "import gc; gc.set_threshold(50_000);"  # the collector is spared as in the hpcfield command
        "import runpy, sys, json, hpcfield;"
        "runpy.run_path(sys.argv[1])[sys.argv[2]](hpcfield.world(), *json.loads(sys.argv[3]));"
        "gc.freeze()"
    )
    call = [function.__code__.co_filename, function.__name__, json.dumps(arguments, default=str)]
    command = [*mpiexec(ranks), sys.executable, "-c", program, *call]
    env = environment(MPIEXEC_TIMEOUT=str(timeout))
    done = subprocess.run(command, capture_output=True, text=True, env=env, timeout=timeout + 10)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def once(comm, function, *arguments, **options):
    """A serial reference on every rank. The first computes it, while the others sleep."""
    result = function(*arguments, **options) if comm.rank == 0 else None
    comm.barrier()
    return comm.broadcast(result)
