"""Random sites satisfy MODFLOW's equations, by every linear solver and on any number of ranks."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpcfield as hf
from hpcfield.flow.linear import corrections
from tests.flow.general.dense import Dense, on_ranks, random_site
from tests.support import once, run_on_ranks

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.errors.AccuracyWarning")
FORMS = [None, "newton", "standard"]


def without_factors(monkeypatch):
    for name in "QUICK_BAND", "QUICK_STEPS", "MOST_BYTES":
        monkeypatch.setattr(corrections, name, 0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(14))
def test_every_cell_balances_and_the_same_cells_dry(seed, form, monkeypatch):
    grid, log_k, options = random_site(seed, form)
    dense = Dense(grid, log_k, options)
    dense.check(flow := hf.solve_flow(grid, log_k, **options))
    if form != "newton":  # whose balance has only one answer, which plain iteration may not find
        assert_allclose(flow.head, dense.picard(), rtol=0, atol=1e-5)
    without_factors(monkeypatch)
    assert_allclose(hf.solve_flow(grid, log_k, **options).head, flow.head, rtol=0, atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_a_kept_solver_gives_what_a_new_one_does(form, monkeypatch):
    without_factors(monkeypatch)
    grid, log_k, options = random_site(5, form, most=9)
    places = np.argwhere(options["active"])[:, ::-1]
    changes = [
        {"fixed_heads": [hf.FixedHeadCells(places[:1], 113.0)], "wells": []},
        {"fixed_heads": [], "rivers": [], "recharge": 1e-4},
        {"drains": [hf.Drain(places[-3:], 110.0, 5.0)]},
        {},
    ]
    solver = hf.FlowSolver(grid, **options)
    solver.solve_once([each + 1 for each in log_k])
    solver.set_conductivity(log_k)
    for change, kept in [(change, solver.solve(**change)) for change in changes]:
        new = hf.solve_flow(grid, log_k, **options | change)
        assert_allclose(kept.head, new.head, rtol=0, atol=1e-5)
        assert kept.budget.keys() == new.budget.keys()
        for mine, other in zip(kept.discharge, new.discharge, strict=True):
            assert_allclose(mine, other, rtol=0, atol=1e-5 * abs(new.discharge[0]).max())
    assert np.array_equal(solver.solve_once(log_k).head, new.head, equal_nan=True)


def compare(comm, whole_grid, log_k, options):
    whole = once(comm, hf.solve_flow, whole_grid, log_k, **options)
    grid, log_k, options = on_ranks(comm, whole_grid, log_k, options)
    part, passing = hf.solve_flow(grid, log_k, **options), sum(inflow for inflow, _ in whole.budget.values())
    assert_allclose(part.head, whole.head[grid.block], rtol=0, atol=2e-5)
    assert_allclose(list(part.budget.values()), list(whole.budget.values()), rtol=0, atol=1e-5 * passing)
    assert_allclose(part.river_flows, whole.river_flows, rtol=0, atol=1e-5 * passing)
    assert_allclose(part.well_flows, whole.well_flows, rtol=0, atol=1e-5 * passing)
    assert part.doubtful_dry_cells == whole.doubtful_dry_cells
    if whole.saturation is not None:
        assert_allclose(part.saturation, whole.saturation[grid.block], rtol=0, atol=1e-5)
    for along in range(grid.dim):
        axis, flows = grid.dim - 1 - along, part.discharge[along]
        faces = tuple(slice(b.start, b.stop + (a == axis)) for a, b in enumerate(grid.block))
        if part.head.size:
            assert_allclose(flows, whole.discharge[along][faces], rtol=0, atol=1e-5 * passing)
            assert_allclose(part.flux[along], whole.flux[along][faces], rtol=1e-3, atol=1e-6)
        ends = comm.allgather((flows.take(0, axis), flows.take(-1, axis)))
        if (above := grid.partition.neighbour(comm.rank, axis, 1, part.periodic[along])) is not None:
            assert np.array_equal(ends[comm.rank][1], ends[above][0])
    cells = np.argwhere(np.ones(grid.shape) if whole.active is None else whole.active)[::3, ::-1]
    points = grid.from_cells(cells + np.random.default_rng(0).random(cells.shape))
    assert_allclose(part.head_at(points), whole.head_at(points), rtol=0, atol=2e-5)


def sites(comm, count):
    warnings.simplefilter("ignore", hf.AccuracyWarning)
    for form in FORMS:
        for seed in range(count):
            compare(comm, *random_site(seed, form, most=3 if seed % 2 else 12))
    # Ranks that share one column, and ranks with no cells at all.
    for form in "newton", "standard":
        for cells in (1, 1, 6), (2, 1, 1):
            grid = hf.Grid(cells, 10.0, top=12.0, bottom=np.linspace(0, 10, cells[2]))
            river, table = hf.River([(0, 0, 0)], 3.0, 5.0, 2.0), hf.WaterTable(form=form)
            options = {"rivers": [river], "recharge": 0.01, "wells": [hf.Well((5, 5), -0.1)]}
            compare(comm, grid, [np.zeros(grid.shape)] * 3, options | {"water_table": table})
    # Water that is perched on inactive cells, in columns that several ranks share.
    grid = hf.Grid((3, 1, 12), 10.0, top=24.0, bottom=np.arange(12) * 2.0)
    options = {"active": np.full(grid.shape, True), "fixed_heads": [hf.FixedHeadCells([(0, 0, 0)], 1.5)]}
    options["active"][5, 0, 1:] = False
    options |= {"recharge": 0.001, "water_table": hf.WaterTable()}
    compare(comm, grid, [np.zeros(grid.shape)] * 3, options)
    grid = hf.Grid((6, 1, 1), 10.0, top=12.0, bottom=[0.0], comm=comm)
    options = {"fixed_heads": [hf.FixedHeadCells([(0, 0)], 5.0)], "wells": [hf.Well((55, 5), -100.0)]}
    with pytest.raises(hf.ConvergenceError, match=r"no steady state.*cell \([45], 0, 0\)"):
        hf.solve_flow(grid, np.zeros(grid.block_shape), water_table=hf.WaterTable(), **options)
    with pytest.raises(hf.InputError, match="inactive cell"):
        hf.FlowSolver(grid, active=(np.arange(6) > 0).reshape(grid.shape)[grid.block], **options)


@pytest.mark.slow
def test_ranks_agree_with_one():
    run_on_ranks(3, sites, 3)


@pytest.mark.parametrize("recharge", [3e-5, 0.0])
def test_thin_sheets_on_hills_need_no_direct_solver(recharge, monkeypatch):
    count, rng = 20, np.random.default_rng(0)
    y, x = np.indices((count, count))
    base = 1.2 * x + 6 * np.sin(x / 3) * np.cos(y / 2.5)
    grid, log_k = (
        hf.Grid((count, count, 1), 25.0, top=base + 30, bottom=[base]),
        rng.normal(1.5, 1.4, (1, *x.shape)),
    )
    options = {
        "fixed_heads": [hf.FixedHeadCells([(0, j) for j in range(count)], 6.0)],
        "general_heads": [hf.GeneralHead([(count - 1, 8)], 40.0, 1.0)],
        "recharge": recharge,
        "water_table": hf.WaterTable(),
    }
    direct = hf.solve_flow(grid, log_k, **options)
    without_factors(monkeypatch)
    flow, wet = hf.solve_flow(grid, log_k, **options), direct.saturation > 1e-5
    assert (direct.saturation < 0.01).mean() > 0.1 and flow.mass_balance_error < 1e-7
    assert_allclose(flow.head[wet], direct.head[wet], rtol=0, atol=1e-4)
