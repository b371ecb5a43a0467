"""The models, timing and tables of scaling_studies/. Its commands are run in tests/cluster."""

import pytest

import hpcfield as hf
from scaling_studies.benchmarks import __main__ as benchmarks
from scaling_studies.benchmarks import threads
from scaling_studies.benchmarks.harness import Row, in_turns
from scaling_studies.scaling.projection import coarse_cells, shared_steps
from scaling_studies.tables import duration, figure


def test_coarse_levels_cost_a_rank_nothing_extra_when_it_is_alone():
    assert coarse_cells(2154, 1) == 0
    assert coarse_cells(40, 4) == (2 * 20**3 + 4 * 10**3 + 4 * 5**3) * 3 / 4
    assert 0 < coarse_cells(2154, 4096) < 1e10 / 4096 / 5
    assert shared_steps(2154, 4096) == 1 + 2 + 4 + 4 + 8 + 8 + 16


@pytest.mark.slow
def test_threads_are_timed_in_turns():
    try:
        rows = threads.run(quick=True)
    finally:
        hf.set_threads()
    assert [row.peer for row in rows if row.seconds > 0 < row.peer_seconds] == ["one thread"] * 9
    calls = []
    found = in_turns(lambda: calls.append("a") or 1, lambda: calls.append("b") or 2, repeats=2)
    assert ([result for _, result in found], "".join(calls)) == ([1, 2], "abababab")


def test_a_table_judges_targets_and_limits():
    one = [Row("a", 2.0, "peer", 10.0, 4, flops=1e9, bytes=1e9), Row("b", 0.5, "peer", 1.0, 3, note="x")]
    two = [Row("a", 1.25, "peer", 5.0)]
    lines = benchmarks.stage_table({1: one, 2: two}, {"arithmetic": 1e9, "bandwidth": 4e9}).splitlines()
    assert lines[2] == "| a | 2 s | peer | 10 s | 5× | 4×, met | 1 s (FMA) | 50 % | 1.6× | 4× | – |"
    assert lines[3] == "| b | 500 ms | peer | 1 s | 2× | 3×, **missed** | – | – | – | – | x |"
    assert (figure(12345.0), figure(0.012345), duration(2.5e-5)) == ("12 300", "0.0123", "25 µs")
