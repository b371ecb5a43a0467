"""The commands of scaling_studies/, at their quick sizes. Times are reported, never judged."""

import math
import sys

import pytest

from scaling_studies.benchmarks import __main__ as benchmarks
from scaling_studies.benchmarks import first_run
from scaling_studies.benchmarks.harness import Row
from scaling_studies.scaling.projection import project
from scaling_studies.scaling.records import Run
from tests.cluster.tools import call
from tests.support import ROOT, mpiexec

STAGES = ["FFT field", "mode-sum field", "flow", "particles", "release and pooling"]
STAGES += ["serial part of particles", "output"]

pytestmark = pytest.mark.slow


def command(name, *arguments):
    return call(sys.executable, "-m", f"scaling_studies.{name}", *arguments, cwd=ROOT)


def test_the_scaling_study_counts_reports_and_projects(tmp_path):
    done = command("scaling", "--quick", "-o", tmp_path, "--launcher", mpiexec(2)[0])
    assert done.returncode == 0, done.stderr
    printed = done.stdout
    one, two = (Run.read(tmp_path / f"ranks-{ranks}.json") for ranks in (1, 2))
    serial, split = one.measured["strong"], two.measured["strong"]
    assert list(serial) == [*STAGES, "whole realization", "ensemble"]
    assert all(m.seconds > 0 and m.messages == m.collectives == m.reduced == 0 for m in serial.values())
    assert split["output"].sent == 8 * 32**3 // 2
    assert split["mode-sum field"].messages == 0 < split["FFT field"].messages < split["flow"].messages
    assert abs(split["flow"].iterations - serial["flow"].iterations) <= 2 < serial["flow"].iterations
    assert 8 * 32**3 < split["flow"].memory < 0.75 * serial["flow"].memory

    assert "**A model, not a measurement**" in printed
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")
    assert command("scaling", "--quick", "--report-only", "-o", tmp_path).stdout == printed

    same_size, larger = project(one, two, 2, two.plan.cases["weak"].cells[0]), project(one, two, 4096, 2154)
    assert same_size["flow"].transfer == pytest.approx(two.measured["weak"]["flow"].sent / 2e8)
    assert larger["output"].shared == pytest.approx(serial["output"].seconds * (2154 / 32) ** 3 / 4096)
    assert all(math.isfinite(part) and part >= 0 for cost in larger.values() for part in cost)


def test_the_benchmark_command():
    done = command("benchmarks", "facies", "--quick", "--cores", 1)
    assert done.returncode == 0, done.stderr
    assert "| cores | memory, GB/s | FMA rate, Gflop/s |" in done.stdout
    assert "| facies map, 256 × 256" in done.stdout
    assert {"facies", "flow", "whole_chain"} <= set(benchmarks.stages())
    assert "unknown stage harness" in command("benchmarks", "harness").stderr


def test_the_whole_chain_benchmark():
    rows = [Row(**row) for row in benchmarks.pinned("whole_chain", 1, quick=True)]
    assert rows[0].peer_seconds > 0
    assert [sum(words in row.note for row in rows) for words in ("10× the", "bytes a cell")] == [3, 1]


def test_the_first_run_is_timed_beside_another_checkout(monkeypatch):
    monkeypatch.setenv("HPCFIELD_BENCHMARK_RELEASE", str(ROOT))
    (row,) = first_run.run(quick=True)
    assert (row.peer, row.seconds > 0, row.peer_seconds > 0) == ("the release", True, True)
