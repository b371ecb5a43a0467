"""The peak memory of `hpcfield.calibrate` as the ensemble grows. Each size runs in a process of its own.

The fields are white noise and the data are means of rows, so that no solver's memory hides the smoother's.
"""

import argparse
import multiprocessing
import resource
import sys
import warnings

import numpy as np

import hpcfield as hf

FULL = [(100, 256), (500, 256), (100, 1024), (500, 1024)]
QUICK = [(10, 32), (20, 64)]


class Noise:
    """A list of fields, each of which is made when it is asked for."""

    def __init__(self, members: int, side: int) -> None:
        self.members, self.side = members, side

    def __len__(self) -> int:
        return self.members

    def __getitem__(self, member: int) -> np.ndarray:
        return hf.Stream(0, member).normal(self.side**2).reshape(self.side, self.side)


def peak_bytes(members: int, side: int) -> int:
    """The data are not linear in the field, so that a correction follows, which holds the most."""
    data, grid = hf.CalibrationData(np.ones(3), 0.1), hf.Grid((side, side))

    def forward(log_k: np.ndarray) -> np.ndarray:
        return np.exp(0.3 * log_k[:3].mean(axis=1) * side**0.5)

    with warnings.catch_warnings(action="ignore", category=hf.AccuracyWarning):
        hf.calibrate(Noise(members, side), forward, data, grid=grid, steps=1).close()  # type: ignore[arg-type]
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two tiny ensembles")
    print("| members | cells | members × cells, millions | peak memory, MB |\n|---|---|---|---|")
    for members, side in QUICK if parser.parse_args().quick else FULL:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(peak_bytes, (members, side))
        print(f"| {members} | {side}² | {members * side**2 / 1e6:.1f} | {peak / 1e6:.0f} |", flush=True)


if __name__ == "__main__":
    main()
