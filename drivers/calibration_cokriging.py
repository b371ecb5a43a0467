"""At a small variance heads are linear in ln K, so calibration must give the mean and variance of cokriging.

Cokriging is built here from the covariance model and from sensitivities by central differences. It has both
heads and conductivities. Those lie between the cells' centres, and half of them have errors.
"""

import argparse
from typing import NamedTuple

import numpy as np

import hpcfield as hf

MEAN, VARIANCE = -3.0, 1e-4


class Comparison(NamedTuple):
    """Root mean squares over the cells. The first three are in standard errors, so 1 is expected.

    A regression on N members predicts with the variance σ² (1 + χ²) / N, where χ² is the squared distance of
    the measured heads from the prior's, in the metric of their covariance.
    """

    mean: float
    variance: float
    prior_mean: float  # how far the mean was before calibration, likewise
    variance_ratio: float
    near_measurements: float  # that ratio in the cells of the measured conductivities


def compare(side: int, members: int, heads: int, seed: int = 1) -> Comparison:
    grid, random = hf.Grid((side, side)), np.random.default_rng(seed)
    model = hf.Exponential(dim=2, mean=MEAN, variance=VARIANCE, scale=side / 4)
    solver = hf.FlowSolver(grid, gradient=1.0, tolerance=1e-11)
    wells, cores = random.uniform(0, side, (heads, 2)), random.uniform(0, side, (4, 2))

    def head(change: np.ndarray) -> np.ndarray:
        return solver.solve_once(MEAN + change[: grid.size].reshape(grid.shape)).head_at(wells)

    # The unknowns are ln K less its mean, in the cells and then at the cores.
    places = np.vstack([np.indices(grid.shape).reshape(2, -1)[::-1].T + 0.5, cores])
    covariance = VARIANCE * np.exp(-np.linalg.norm(places[:, None] - places, axis=2) / (side / 4))
    units = np.eye(len(places))
    sensitivities = np.array([head(1e-3 * unit) - head(-1e-3 * unit) for unit in units]).T / 2e-3
    error = 0.2 * np.sqrt(np.mean(np.diag(sensitivities @ covariance @ sensitivities.T)))
    rows, errors = np.vstack([sensitivities, units[-4:]]), np.array([error] * heads + [0, 0, 0.003, 0.003])
    truth = np.linalg.cholesky(covariance) @ random.normal(size=len(places))
    measured = np.concatenate([head(truth), truth[-4:]]) + errors * random.normal(size=heads + 4)
    system, surprise = (
        rows @ covariance @ rows.T + np.diag(errors**2),
        measured - np.pad(head(0 * truth), (0, 4)),
    )
    weights = np.linalg.solve(system, rows @ covariance)
    mean = MEAN + (surprise @ weights)[: grid.size]
    of_all, of_cores = (surprise[n:] @ np.linalg.solve(system[n:, n:], surprise[n:]) for n in (0, heads))
    precision = members / (1 + of_all - of_cores)
    variance = np.diag(covariance - covariance @ rows.T @ weights)[: grid.size]

    free = hf.CirculantEmbedding(model)
    prior = hf.Conditioned(free, cores, MEAN + measured[-4:], error_variance=errors[-4:] ** 2)
    data = hf.CalibrationData(measured[:heads], error, points=wells)
    with hf.calibrate(prior, solver, data, members=members, seed=seed) as result:
        found, spread = (each.ravel() for each in result.moments())
        before = result.moments(prior=True)[0].ravel()
    ratios = spread / variance
    return Comparison(
        float(np.sqrt(precision * np.mean((found - mean) ** 2 / variance))),
        float(np.sqrt((members - 1) / 2 * np.mean((ratios - 1) ** 2))),
        float(np.sqrt(precision * np.mean((before - mean) ** 2 / variance))),
        float(ratios.mean()),
        float(ratios[cores.astype(int) @ [1, side]].mean()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="8² cells, 4 heads and 400 members")
    sizes = (
        [(8, 400, 4)] if parser.parse_args().quick else [(24, members, 10) for members in (200, 1000, 4000)]
    )
    print("| members | " + " | ".join(Comparison._fields).replace("_", " ") + " |\n" + "|---" * 6 + "|")
    for size in sizes:
        print(f"| {size[1]} | " + " | ".join(f"{value:.2f}" for value in compare(*size)) + " |")


if __name__ == "__main__":
    main()
