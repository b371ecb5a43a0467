"""Does the 90 % band of calibrated heads hold the truth 90 % of the time? Twin experiments tell.

Each twin draws a true field from the prior, measures its heads in random cells, adds errors, and calibrates
an ensemble on them. The heads of all other cells are hidden. Twins are independent, so their scatter gives
the standard errors. The members stay in memory here; the updates are those of `hpcfield.calibrate`.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import hpcfield as hf
from hpcfield.calibration.smoother import Smoother
from hpcfield.calibration.step import Step

FIRST_SEED = 1000  # lower seeds served to develop the method


class Size(NamedTuple):
    cells: int
    members: int
    heads: int


class Score(NamedTuple):
    """Errors are those of the ensemble's mean, over the prior's standard deviation."""

    covered: float
    head_error: float
    field_covered: float
    field_error: float
    misfit: float
    roughness: float  # the variance of ln K within a member, over that before calibration
    ensembles: float


class Plain(Smoother):
    """ES-MDA with equal inflations."""

    def inflations(self, prior: Step) -> np.ndarray:
        return np.full(10, 10.0)


METHODS: dict[str, Callable[..., Smoother]] = {
    "default": Smoother,
    "uncorrected": partial(Smoother, corrections=0),
    "plain": partial(Plain, localisation=False, cross_validation=False, corrections=0),
}


class Twin:
    """A truth and a prior ensemble between two fixed heads, with a scale of an eighth of the side."""

    def __init__(self, size: Size, variance: float, seed: int) -> None:
        self.grid, self.seed = hf.Grid((size.cells, size.cells)), seed
        self.solver = hf.FlowSolver(self.grid, gradient=0.01, tolerance=1e-6)
        generator = hf.CirculantEmbedding(hf.Exponential(dim=2, variance=variance, scale=size.cells / 8))
        fields = np.array([generator.draw(seed, n).on(self.grid).ravel() for n in range(size.members + 1)])
        heads, random = self.solve(fields), np.random.default_rng(seed)
        self.prior, self.true_field = fields[:-1], fields[-1]
        self.prior_heads, self.true_heads = heads[:-1], heads[-1]
        self.measured, self.hidden = np.split(random.permutation(self.grid.size), [size.heads])
        self.noise = random.normal(size=size.heads)

    def solve(self, fields: np.ndarray) -> np.ndarray:
        return np.array(
            [self.solver.solve_once(each.reshape(self.grid.shape)).head.ravel() for each in fields]
        )

    def score(self, method: str, share: float) -> Score:
        """Calibrate with errors that are a share of the prior's standard deviation of the measured heads."""
        error = share * self.prior_heads[:, self.measured].std(axis=0).mean()
        smoother = METHODS[method](self.true_heads[self.measured] + error * self.noise, error, self.seed)
        fields, heads, steps = self.prior, self.prior_heads, list[Step]()
        while True:
            step, update = smoother.plan(steps, range(len(fields)), heads[:, self.measured])
            steps.append(step)
            if update is None:
                break
            fields = update.apply(fields, self.prior)
            heads = self.solve(fields)
        return Score(
            *judged(*(each[..., self.hidden] for each in (heads, self.prior_heads, self.true_heads))),
            *judged(fields, self.prior, self.true_field),
            float(np.median(step.misfit)),
            float(fields.var(axis=1).mean() / self.prior.var(axis=1).mean()),
            len(steps),
        )


def judged(ensemble: np.ndarray, prior: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """The percentage of the truth inside the 90 % band, and the mean's error over the prior's deviation."""
    low, high = np.quantile(ensemble, [0.05, 0.95], axis=0)
    square = np.mean((ensemble.mean(axis=0) - truth) ** 2) / prior.var(axis=0).mean()
    return 100 * float(np.mean((low <= truth) & (truth <= high))), float(np.sqrt(square))


def row(labels: tuple[object, ...], scores: list[Score]) -> str:
    means, errors = np.mean(scores, axis=0), np.std(scores, axis=0, ddof=1) / np.sqrt(len(scores))
    cells = [f"{m:.{n}f} ± {e:.{n}f}" for m, e, n in zip(means, errors, (1, 3, 1, 3, 1, 2), strict=False)]
    return "| " + " | ".join(map(str, [*labels, len(scores), *cells, f"{means[-1]:.1f}"])) + " |"


def main(arguments: list[str] | None = None) -> dict[tuple[float, float, str], list[Score]]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="3 twins of 16² cells, 60 members and 8 heads")
    parser.add_argument("--twins", type=int, default=40, help="how many the default method gets")
    parser.add_argument("--compared", type=int, default=10, help="how many of them the other methods get")
    parser.add_argument("--members", type=int, default=200)
    parser.add_argument("--variances", type=float, nargs="+", default=[1.0, 4.0])
    parser.add_argument("--errors", type=float, nargs="+", default=[0.01, 0.1], help="of the prior's spread")
    parser.add_argument("--others", nargs="*", choices=list(METHODS)[1:], default=["plain"])
    options = parser.parse_args(arguments)
    size, twins = (Size(16, 60, 8), 3) if options.quick else (Size(64, options.members, 30), options.twins)
    scores: dict[tuple[float, float, str], list[Score]] = {}
    for variance in options.variances:
        for number in range(twins):
            twin = Twin(size, variance, FIRST_SEED + number)
            for share in options.errors:
                for method in ["default", *options.others * (number < options.compared)]:
                    scores.setdefault((variance, share, method), []).append(twin.score(method, share))
    print(
        "| variance | data error | method | twins | heads covered, % | error of mean head | ln K covered, % "
        "| error of mean ln K | median misfit | variance within a member | ensembles |\n" + "|---" * 11 + "|"
    )
    for labels, found in scores.items():
        print(row(labels, found))
        if labels[2] == "default" and options.others and len(found) > options.compared:
            print(row(labels, found[: options.compared]))
    print(f"\n{time.process_time():.0f} s of processor time")
    return scores


if __name__ == "__main__":
    main()
