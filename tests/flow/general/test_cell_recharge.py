"""Recharge that is given cell by cell, or that stays with a cell when it dries."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpcfield as hf
from tests.flow.general.dense import Dense, random_site
from tests.flow.general.test_random_sites import compare
from tests.flow.transient.test_equations import check_steps, random_history
from tests.support import run_on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.errors.AccuracyWarning")
KINDS = [
    ("newton", False, True),
    ("standard", False, True),
    ("standard", True, True),
    ("standard", True, False),
]


def recharged(seed, form, fixed, by_cell):
    grid, log_k, options = random_site(seed, form)
    options["water_table"] = replace(options["water_table"], fixed_recharge=fixed)
    if by_cell:
        rng = np.random.default_rng(seed)
        options["recharge"] = rng.uniform(0, 1e-3, grid.shape) * rng.choice([1, 1, 0, -0.1], grid.shape[1:])
    return grid, log_k, options


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(6))
def test_every_cell_balances(seed, kind):
    grid, log_k, options = recharged(seed, *kind)
    dense = Dense(grid, log_k, options)
    dense.check(flow := hf.solve_flow(grid, log_k, **options))
    if kind[0] == "standard":
        assert_allclose(flow.head, dense.picard(), rtol=0, atol=1e-5)


@pytest.mark.parametrize("form", ["newton", "standard"])
def test_periods_change_between_maps_and_arrays(form):
    grid, log_k, storage, periods, options = random_history(1, form)
    periods[1] = replace(periods[1], recharge=np.random.default_rng(0).uniform(0, 5e-3, grid.shape))
    check_steps(grid, log_k, storage, periods, options)


@pytest.mark.parametrize("form", ["newton", "standard"])
@pytest.mark.parametrize("seed", range(3))
def test_an_array_over_the_highest_cells_is_the_map(seed, form):
    grid, log_k, options = random_site(seed, form)
    highest = options["active"] & (options["active"][::-1].cumsum(axis=0)[::-1] == 1)
    by_cell = np.where(options["active"], options["recharge"] * highest, np.nan)
    one, other = (hf.solve_flow(grid, log_k, **options | each) for each in ({}, {"recharge": by_cell}))
    assert_allclose(other.head, one.head, rtol=0, atol=1e-7)
    assert_allclose(other.flux[2], one.flux[2], rtol=0, atol=1e-8)
    assert other.doubtful_dry_cells == one.doubtful_dry_cells


def test_a_kept_solver_of_a_box_takes_an_array():
    grid, recharge = hf.Grid((1, 1, 3), 2.0), np.reshape([0, 0.5, 0], (3, 1, 1))
    solver = hf.FlowSolver(grid, boundaries={"z_low": hf.FixedHead(0.0)}, recharge=0.25)
    solver.set_conductivity(np.zeros(grid.shape))
    flow = solver.solve(recharge=recharge)
    assert_allclose(flow.head.ravel(), [0.5, 1.5, 1.5])
    assert_allclose(flow.head_at([[1, 1, 3.5], [1, 1, 6]]), 1.5)
    assert_allclose(flow.budget["recharge"], (2, 0))
    assert_allclose(solver.solve().head.ravel(), [0.25, 0.75, 1.25])
    with pytest.raises(hf.InputError, match=r"shape \(3, 1, 1\), not \(2, 1, 1\)"):
        solver.solve(recharge=recharge[1:])


def on_many(comm):
    warnings.simplefilter("ignore", hf.AccuracyWarning)
    for kind in KINDS[:2]:
        compare(comm, *recharged(1, *kind))
    # Ranks that share one column, through whose dry cells recharge falls, and ranks with no cells at all.
    for cells in (1, 1, 6), (1, 1, 1):
        grid = hf.Grid(cells, 10.0, top=12.0, bottom=np.linspace(0, 10, cells[2]))
        for form, fixed, by_cell in KINDS:
            options = {"rivers": [hf.River([(0, 0, 0)], 3.0, 5.0, 2.0)]}
            options["recharge"] = np.full(grid.shape, 0.002) if by_cell else 0.002
            options["water_table"] = hf.WaterTable(form=form, fixed_recharge=fixed)
            compare(comm, grid, [np.zeros(grid.shape)] * 3, options)


@pytest.mark.slow
def test_ranks_agree_with_one():
    run_on_ranks(2, on_many)
