"""The mean drawdown of pumping tests in heterogeneous aquifers, against four ensembles of OpenGeoSys.

Those are from GeoStat-Examples/gstools-pumping-test-ensemble, with 1000 tests each. They are read from
pumping_ensembles/ in the folder HPCFIELD_PUBLIC_DATA, and left out without it.
"""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr
from reproduction import Figures, Row, Run, estimate, label, panels, reproduce

import hpcfield as hf

PUBLISHED = Path(os.environ.get("HPCFIELD_PUBLIC_DATA", "")) / "pumping_ensembles"
CASES = [(1.0, 10.0), (1.0, 20.0), (2.25, 10.0), (2.25, 20.0)]  # the variance of ln T, and its scale in m
TRANSMISSIVITY, STORATIVITY, RATE = 1e-4, 1e-4, -1e-4
# The published steps and rings. Their authors compare from 60 s on, and between 0.2 and 40 m.
TIMES, ALL_RADII = 7200 * np.linspace(0, 1, 32) ** 3, 1000 * np.linspace(0, 1, 100) ** 3
LATE, RINGS = np.flatnonzero(TIMES > 60), np.arange(6, 34, 3)
RADII, ANGLES = ALL_RADII[RINGS], (np.arange(16) + 0.5) * math.pi / 8
REACH = 450.0  # of the grid, in m. At the last time, Theis's drawdown there is 1e-5 m
WINDOWS = (0.2, 0.6, 1.5)  # the radii, in integral scales, of the averages that serve as control variates


def graded_grid(finest: float, near: float, far: float) -> hf.Grid:
    """Cells that grow by the factor `near` until they are 2 m wide, and then by `far`."""
    widths = [finest]
    while sum(widths) < REACH:
        widths.append(widths[-1] * (near if widths[-1] < 2 else far))
    both = widths[:0:-1] + widths
    return hf.Grid([len(both)] * 2, [both] * 2, origin=-sum(both) / 2)


def solver_on(grid: hf.Grid) -> hf.TransientSolver:
    periods = [hf.Period(TIMES[1], wells=[hf.Well((0.0, 0.0), RATE)]), *map(hf.Period, np.diff(TIMES[1:]))]
    points = [(r * math.cos(angle), r * math.sin(angle)) for r in RADII for angle in ANGLES]
    faces = dict.fromkeys(("x_low", "x_high", "y_low", "y_high"), hf.FixedHead(0.0))
    options = {"boundaries": faces, "initial_head": 0.0, "tolerance": 1e-4}
    return hf.TransientSolver(grid, hf.Storage(STORATIVITY), periods, points=points, head_times=(), **options)


def ring_means(solver: hf.TransientSolver, log_factor: np.ndarray) -> np.ndarray:
    """The drawdown [time, radius], where ln T departs from its mean by so much."""
    drawdown = solver.solve(math.log(TRANSMISSIVITY) + log_factor).observed_drawdown[LATE - 1]
    return drawdown.reshape(len(LATE), len(RADII), -1).mean(axis=2)


def simulate(run: Run, solver: hf.TransientSolver, case: int) -> dict[str, np.ndarray]:
    """Each test's drawdowns, and some averages of its field round the well whose expectations are 0.

    As in the published ensembles, a wide cell gets less of the variance, since it stands for an average.
    """
    grid, (variance, scale) = solver.grid, CASES[case]
    generator = hf.Hybrid(hf.Gaussian(dim=2, variance=variance, scale=scale))
    damping = math.prod((1 + (grid.block_widths(axis) / scale) ** 2 / 4) ** -0.25 for axis in (0, 1))
    squares = (grid.centres(0) ** 2 + grid.centres(1)[:, None] ** 2) / scale**2
    weights = np.array([grid.block_volumes() * np.exp(-squares / radius**2) for radius in WINDOWS])
    weights /= weights.sum(axis=(1, 2), keepdims=True)

    def test(n: int) -> dict[str, np.ndarray]:
        field = generator.draw(run.seed + case, n).on(grid)
        resistance = np.expm1(-field - variance / 2)
        controls = np.append(np.tensordot(weights, field), np.tensordot(weights, resistance))
        return {"drawdown": ring_means(solver, damping * field), "controls": controls}

    return run.ensemble(test, 10, 150)


def _published(case: int) -> np.ndarray:
    path = PUBLISHED / f"rad_mean_head_{case}.txt"
    return (
        -np.loadtxt(path)[np.ix_(LATE, RINGS)] if path.is_file() else np.full((len(LATE), len(RINGS)), np.nan)
    )


def compute(run: Run) -> xr.Dataset:
    solver = solver_on(graded_grid(finest=0.08, near=1.4, far=1.16))
    found = [simulate(run, solver, case) for case in range(run.size(1, len(CASES)))]
    return xr.Dataset(
        {
            "drawdown": (("case", "realization", "time", "radius"), [each["drawdown"] for each in found]),
            "controls": (("case", "realization", "control"), [each["controls"] for each in found]),
            "published": (("case", "time", "radius"), [_published(case) for case in range(len(found))]),
            "uniform": (("time", "radius"), ring_means(solver, np.zeros(solver.grid.shape))),
        },
        {"time": TIMES[LATE], "radius": RADII},
        {"cells": solver.grid.cells[0]},
    )


def mean_drawdown(data: xr.Dataset, case: int) -> np.ndarray:
    """The mean [time, radius] on its standard error. Regression takes off what the controls explain."""
    drawdown, controls = data.drawdown.values[case], data.controls.values[case]
    controls = controls[:, : len(controls) // 10]  # few tests cannot fit many
    design = np.column_stack([np.ones(len(controls)), controls])

    def intercept(rows: np.ndarray) -> np.ndarray:
        return np.tensordot(np.linalg.pinv(design[rows])[0], drawdown[rows], 1)

    return estimate(np.arange(len(design)), intercept)


def _theis(data: xr.Dataset) -> np.ndarray:
    return hf.theory.theis_drawdown(
        data.radius.values, data.time.values[:, None], TRANSMISSIVITY, STORATIVITY, RATE
    )


def compare(data: xr.Dataset) -> Iterator[Row]:
    yield Row(
        "uniform T, last time, r = 0.22 m: drawdown",
        "",
        data.uniform[-1, 0].item(),
        theory=_theis(data)[-1, 0],
    )
    for case, (variance, scale) in enumerate(CASES[: data.sizes["case"]]):
        (ours, error), published = mean_drawdown(data, case), data.published.values[case]
        name = f"σ² = {variance:g}, scale {scale:g} m"
        for ring in (0, 4, -1):
            place = f"last time, r = {data.radius.values[ring]:.2g} m"
            yield Row(f"{name}, {place}: drawdown", published[-1, ring], ours[-1, ring], error[-1, ring])
        if np.isfinite(published).all():
            worst = np.abs(ours / published - 1).argmax()
            ratio, scatter = (each.flat[worst] / published.flat[worst] for each in (ours, error))
            yield Row(f"{name}: worst ratio at any time and radius", 1, ratio, scatter)


def draw(data: xr.Dataset) -> Figures:
    figure, axes = panels(2, 2)
    for case, axis in zip(range(data.sizes["case"]), axes.flat, strict=False):
        ours = mean_drawdown(data, case)[0]
        for colour, time in enumerate((0, 7, -1)):
            axis.plot(
                data.radius, ours[time], f"C{colour}", label=f"hpcfield, {data.time.values[time]:.0f} s"
            )
            axis.plot(data.radius, data.published[case, time], f"C{colour}o", ms=4)
        axis.plot(data.radius, _theis(data)[-1], "k:", label="Theis, 7200 s")
        title = "σ² = {:g}, scale {:g} m; dots are published".format(*CASES[case])
        label(axis, title, "distance (m)", "mean drawdown (m)", xscale="log")
    yield "drawdown", figure


if __name__ == "__main__":
    reproduce("pumping_ensembles", __doc__, compute, compare, draw)
