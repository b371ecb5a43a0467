"""The time and memory of a solve in a confined box of equal cells, which sites must not make dearer.

The peer is another checkout of hpcfield, such as the last release, named with --release.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import hpcfield as hf
from scaling_studies.benchmarks.harness import Row, require

# It uses only what every release has. It prints seconds, peak bytes a cell, and the effective conductivity.
_SOLVE = """
import json, sys, timeit, tracemalloc
import hpcfield as hf
grid = hf.Grid(json.loads(sys.argv[1]))
log_k = hf.CirculantEmbedding(hf.Exponential(dim=grid.dim, scale=10.0)).draw(1).on(grid)
seconds = min(timeit.repeat(lambda: hf.solve_flow(grid, log_k, 1.0), number=1, repeat=6))
tracemalloc.start()
found = hf.solve_flow(grid, log_k, 1.0).effective_conductivity
print(json.dumps([seconds, tracemalloc.get_traced_memory()[1] / grid.size, found]))
"""


def _solve(checkout: Path, cells: list[int]) -> list[float]:
    command = [sys.executable, "-c", _SOLVE, json.dumps(cells)]
    env = os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.check_output(command, cwd=checkout, env=env))


def _row(cells: list[int]) -> Row:
    work = f"a solve in a box of {' × '.join(map(str, cells))}"
    seconds, memory, found = _solve(Path(hf.__file__).parents[1], cells)
    if not (release := os.environ.get("HPCFIELD_BENCHMARK_RELEASE")):
        return Row(
            work, seconds, note=f"{memory:.1f} bytes a cell; name a checkout with --release to compare"
        )
    peer_seconds, peer_memory, expected = _solve(Path(release), cells)
    require(abs(found / expected - 1) < 1e-6, "the two checkouts' effective conductivities")
    note = f"{memory:.1f} bytes a cell, against {peer_memory:.1f}"
    return Row(work, seconds, "the release", peer_seconds, 1.0, note=note)


def run(quick: bool) -> list[Row]:
    return [_row(cells) for cells in ([[128, 128]] if quick else [[1024, 1024], [128, 128, 128]])]
