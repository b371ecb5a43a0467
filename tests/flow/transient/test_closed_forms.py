"""Transient flow against closed forms and MODFLOW, and at the ends of its ranges."""

import math

import numpy as np
import pytest
from scipy import special

import hpcfield as hf
from tests.support import ROOT

T, S, Q = 50.0, 0.01, -200.0


def graded(count, finest, reach):
    """A square with a cell centred on (0, 0). Twice the count and half the finest cell halve all cells."""
    stretch = math.asinh(1.0)
    while finest * count * math.sinh(stretch) / stretch < reach:
        stretch *= 1.001
    faces = np.sinh(stretch * (np.arange(-count, count + 2) - 0.5) / count) * finest * count / stretch
    return hf.Grid([2 * count + 1] * 2, [np.diff(faces)] * 2, origin=faces[0])


def theis_error(fineness):
    grid, distances = graded(8 * fineness, 8 / fineness, 1500.0), np.array([30.0, 60.0])
    period = hf.Period(4.0, 10 * fineness, 2 ** (1 / fineness), wells=[hf.Well((0, 0), Q)])
    points, log_k = np.outer(distances, [0.6, 0.8]), np.full(grid.shape, math.log(T))
    run = hf.solve_transient(grid, log_k, hf.Storage(S), [period], initial_head=30.0, points=points)
    times = np.array([[0.5], [1.0], [4.0]])
    return np.abs(
        run.sample("drawdown", [0, 1], times) / hf.theory.theis_drawdown(distances, times, T, S, Q) - 1
    ).max()


def depletion_error(fineness, leakance):
    """The stream runs along x = 0, and the well lies about 50 m from it."""
    grid = graded(8 * fineness, 16 / fineness, 1500.0)
    middle, widths = grid.cells[0] // 2, np.diff(grid.edges(1))
    distance = grid.centres(0)[middle + 2 * fineness]
    cells, log_k = [(middle, row) for row in range(grid.cells[1])], np.full(grid.shape, math.log(T))
    periods = [hf.Period(8.0, 10 * fineness, 1.6 ** (1 / fineness), wells=[hf.Well((distance, 0), Q)])]
    if leakance:
        river = hf.River(cells, 30.0, leakance * widths, bottom=0.0)
        run = hf.solve_transient(grid, log_k, hf.Storage(S), periods, rivers=[river])
        found, exact = run.river_flows[:, 0], hf.theory.hunt_depletion(distance, run.times, T, S, leakance)
    else:
        run = hf.solve_transient(
            grid, log_k, hf.Storage(S), periods, fixed_heads=[hf.FixedHeadCells(cells, 30.0)]
        )
        found, exact = run.budget["fixed_heads"][:, 0], hf.theory.glover_depletion(distance, run.times, T, S)
    return np.abs(found / -Q - exact)[run.times > 0.5].max()


def boussinesq_error(fineness, form):
    """A mound between a divide and a ditch at the base keeps its shape as it drains (Boussinesq 1904)."""
    length, height, k, drained, count = 100.0, 5.0, 2.0, 0.2, 20 * fineness
    grid = hf.Grid((count, 1, 1), (length / count, 1.0), top=8.0, bottom=[0.0])
    shape = special.betaincinv(2 / 3, 1 / 2, grid.centres(0) / length) ** (1 / 3)
    rate = special.beta(2 / 3, 1 / 2) ** 2 / 6 * k * height / (drained * length**2)
    run = hf.solve_transient(
        grid,
        np.full(grid.shape, math.log(k)),
        hf.Storage(0.0, drained),
        [hf.Period(2 / rate, 10 * fineness)],
        water_table=hf.WaterTable(form=form),
        boundaries={"x_low": hf.FixedHead(0.0)},
        initial_head=height * shape[None, None],
    )
    return np.abs(run.head[0, 0, 0] / (height * shape / 3) - 1)[count // 2 :].max()


CASES = {
    "Theis": (theis_error, (), (2, 4, 8), 0.011),
    "Glover": (depletion_error, (None,), (2, 4, 8), 0.005),
    "Hunt": (depletion_error, (1.0,), (2, 4, 8), 0.003),
    "Boussinesq, Newton": (boussinesq_error, ("newton",), (4, 8, 16), 0.004),
    "Boussinesq, standard": (boussinesq_error, ("standard",), (4, 8, 16), 0.005),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_error_falls_with_the_steps_and_cells(name):
    """On coarse grids the errors of steps and of cells partly cancel, so halving them gains less."""
    error, arguments, finenesses, most = CASES[name]
    coarse, middle, fine = errors = [error(fineness, *arguments) for fineness in finenesses]
    print(name, np.round(errors, 4))
    assert middle < 0.8 * coarse and fine < 0.7 * middle and fine < most


@pytest.mark.slow
def test_the_pumping_model_has_modflows_heads():
    folder = ROOT / "tests" / "data" / "modflow_sites" / "pumping"
    pytest.importorskip("flopy")
    run = hf.io.read_modflow(folder / "mfsim.nam").solve()
    np.testing.assert_allclose(run.head, np.load(folder / "reference.npz")["head"], rtol=0, atol=1e-7)
    assert run.head_times.tolist() == [1, 6, 46] and not run.budget["storage"][0].any()


def well_in_a_box(cells, rate, level, fall, period, **options):
    grid = hf.Grid(cells, 10.0)
    faces = {"x_low": hf.FixedHead(level + fall), "x_high": hf.FixedHead(level)}
    log_k, well = np.random.default_rng(0).normal(2, 1, grid.shape), hf.Well((55.0, 45.0), rate)
    periods, points = [hf.Period(*period, wells=[well])], [(55, 45), (75, 45)]
    return hf.solve_transient(
        grid, log_k, hf.Storage(1e-4), periods, points=points, boundaries=faces, **options
    )


@pytest.mark.parametrize("cells", [(12, 9), (90, 80)])
def test_a_micrometre_of_drawdown_shows_on_a_kilometre_of_head(cells):
    alone = well_in_a_box(cells, -1.0, 0.0, 0.0, (1.0, 10, 1.5), tolerance=1e-12).observed_drawdown
    faint = well_in_a_box(cells, -1e-5, 3000.0, 50.0, (1.0, 10, 1.5)).observed_drawdown
    np.testing.assert_allclose(faint, 1e-5 * alone, rtol=1e-5)


@pytest.mark.parametrize("cells", [(12, 9), (90, 80)])
def test_tiny_steps_draw_on_storage_and_huge_ones_reach_the_steady_state(cells):
    run = well_in_a_box(cells, -1.0, 3000.0, 50.0, (1e9, 24, 10.0))
    np.testing.assert_allclose(run.budget["storage"][:3], [[1, 0]] * 3, atol=1e-8)
    steady = well_in_a_box(cells, -1.0, 3000.0, 50.0, (1.0, 1, 1.0, True))
    np.testing.assert_allclose(run.head, steady.head, rtol=0, atol=1e-7)
    assert run.mass_balance_error.max() < 1e-8


@pytest.mark.parametrize("length", [1e-3, 1.0, 1e9])
def test_a_closed_aquifer_loses_what_is_pumped(length):
    grid, periods = hf.Grid((90, 80), 10.0), [hf.Period(length, 3, wells=[hf.Well((55, 45), -1.0)])]
    log_k = np.random.default_rng(0).normal(2, 1, grid.shape)
    run = hf.solve_transient(
        grid, log_k, hf.Storage(1e-4), [*periods, hf.Period(1e9, 3, wells=[])], initial_head=1e3
    )
    np.testing.assert_allclose((1e3 - run.head).sum(axis=(1, 2)) * 1e-2, length, rtol=1e-7)


def test_a_dry_cell_fills_again_and_then_becomes_confined():
    """A lone cell is a tank, whose level follows from its volume."""
    grid, storage = (
        hf.Grid((1, 1, 1), 10.0, top=1002.0, bottom=[1000.0]),
        hf.Storage(1e-5, 0.2, confined_only=True),
    )
    periods = [hf.Period(1.0, recharge=0.1), hf.Period(3.0 + 1e-3), hf.Period(1.0, recharge=-0.2001)]
    options = {"water_table": hf.WaterTable(), "initial_head": 999.0}
    run = hf.solve_transient(grid, np.zeros(grid.shape), storage, periods, **options)
    np.testing.assert_allclose(run.head.ravel(), [1000.5, 1007.0, 1001.0], rtol=0, atol=1e-6)
    np.testing.assert_allclose(run.saturation.ravel(), [0.25, 1.0, 0.5], atol=1e-6)


def test_later_steps_start_from_a_good_guess():
    run = well_in_a_box((90, 80), -1.0, 0.0, 0.0, (3.0, 30))
    assert run.iterations[-10:].mean() < run.iterations[0] / 3
