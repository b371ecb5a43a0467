"""Sites whose heads are known: from MODFLOW, from Dupuit, from the box, or by hand."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpcfield as hf
from tests.flow.reference import random_field
from tests.support import DATA, public_data

FORMS = ["newton", "standard"]


def strip(count, bottom=0.0, top=30.0, width=10.0):
    return hf.Grid((count, 1, 1), (width, 1.0), top=top, bottom=[np.broadcast_to(bottom, (1, count))])


def solve(grid, **options):
    return hf.solve_flow(grid, np.zeros(grid.shape), **options)


def ends(count, low, high):
    return [hf.FixedHeadCells([(0, 0), (count - 1, 0)], [low, high])]


@pytest.mark.parametrize("name", ["valley", "water_table", "freyberg"])
def test_heads_of_modflow(name):
    folder = public_data("modflow_sites/freyberg") if name == "freyberg" else DATA / "modflow_sites" / name
    flow = hf.io.read_modflow(folder / "mfsim.nam").solve()
    assert_allclose(flow.head, np.load(folder / "reference.npz")["head"][0], rtol=0, atol=2e-6)
    assert flow.mass_balance_error < 1e-8 and flow.iterations < 60


@pytest.mark.parametrize("form, order", [("newton", 1), ("standard", 2)])
def test_dupuit_1863(form, order):
    errors = []
    for count in 51, 101:
        grid = strip(count, width=1000 / (count - 1))
        flow = solve(
            grid, fixed_heads=ends(count, 20, 10), recharge=1e-3, water_table=hf.WaterTable(form=form)
        )
        x = np.linspace(0, 1000, count)
        errors.append(abs(flow.head.ravel() - np.sqrt(400 - 0.3 * x + 1e-3 * x * (1000 - x))).max())
    assert errors[1] < 0.2**order / 2 and math.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("cells", [(9,), (9, 7), (9, 7, 1), (9, 7, 4)])
@pytest.mark.parametrize("sides", ["closed", "periodic"])
def test_a_river_that_passes_nothing_leaves_the_box_as_it_is(cells, sides):
    grid, log_k = hf.Grid(cells, (2.0, 3.0, 0.5)[: len(cells)]), random_field(cells)
    options = {"gradient": 0.1, "sides": sides, "vertical_ratio": 0.2, "recharge": 0.01}
    options["wells"] = [hf.Well((7.3, 8.0)[: len(cells)], -0.2, radius=0.1 if len(cells) > 1 else None)]
    options["boundaries"] = {"z_low": hf.FixedFlux(0.01), "z_high": hf.NoFlow()} if len(cells) == 3 else {}
    solver = hf.FlowSolver(grid, **options)
    solver.set_conductivity(log_k)
    site, box = solver.solve(rivers=[hf.River([[0] * grid.dim], 1.0, 0.0, 0.0)]), solver.solve()
    points = np.random.default_rng(0).random((20, grid.dim)) * grid.lengths
    for read in (lambda f: [f.head, f.well_heads, f.head_at(points)], lambda f: [*f.flux, *f.discharge]):
        for mine, other in zip(read(site), read(box), strict=True):
            assert_allclose(mine, other, rtol=0, atol=1e-6)


@pytest.mark.parametrize("gradient", [0.01, -2.0, 0.0])
def test_unequal_cells_in_series_and_side_by_side(gradient):
    widths, k = np.array([1.0, 5.0, 2.0]), np.array([2.0, 0.5, 8.0])
    grid, log_k = hf.Grid((3, 2), (widths, [1.0, 4.0])), np.log([k, k])
    along, across = (hf.solve_flow(grid, log_k, gradient, direction=axis) for axis in "xy")
    assert along.effective_conductivity == pytest.approx(8 / (widths / k).sum())
    assert across.effective_conductivity == pytest.approx(widths @ k / 8)
    assert_allclose(along.velocity()[0], gradient * along.effective_conductivity)
    assert along.budget["x_low"][gradient < 0] == pytest.approx(abs(gradient) * 5 * 8 / (widths / k).sum())


@pytest.mark.parametrize("direction", "xyz")
def test_an_even_gradient_is_read_exactly_between_unequal_cells(direction):
    rng, axis = np.random.default_rng(1), "xyz".index(direction)
    grid = hf.Grid((4, 3, 5), [rng.uniform(1, 6, count) for count in (4, 3, 5)])
    points = rng.random((50, 3)) * grid.lengths
    heads = solve(grid, gradient=0.5, direction=direction).head_at(points)
    assert_allclose(heads, 0.5 * (grid.lengths[axis] - points[:, axis]), atol=1e-9)


def test_with_no_head_the_mean_over_the_volume_is_zero():
    grid, wells = hf.Grid(2, [1.0, 3.0]), [hf.Well([0.5], 2.0), hf.Well([2.0], -2.0)]
    assert_allclose(solve(grid, wells=wells).head, [3.0, -1.0])


@pytest.mark.parametrize("initial_head", [None, -100.0])
def test_bodies_that_only_a_river_or_a_drain_holds(initial_head):
    river, drain = hf.River([[0]], 10.0, 2.0, 9.0), hf.Drain([[3], [4]], [5.0, 20.0], 4.0)
    options = {"active": [1, 1, 0, 1, 1], "rivers": [river], "drains": [drain], "initial_head": initial_head}
    flow = solve(hf.Grid(5), wells=[hf.Well([1.5], -1.0), hf.Well([4.5], 2.0)], **options)
    assert_allclose(flow.head, [9.5, 8.5, np.nan, 5.5, 7.5])
    assert_allclose(solve(hf.Grid(5), **options).head, [10, 10, np.nan, 5, 5])


@pytest.mark.parametrize("form", [None, *FORMS])
def test_still_water(form):
    grid, table = hf.Grid((60, 50, 2), 10.0, top=20.0, bottom=[0, 5]), form and hf.WaterTable(form=form)
    lake = hf.GeneralHead([(3, 4, 0)], 12.3, 50.0)
    flow = hf.solve_flow(
        grid, random_field(grid.cells), general_heads=[lake], water_table=table, initial_head=15
    )
    assert_allclose(flow.head, 12.3, rtol=0, atol=1e-10)


def test_flow_between_fixed_cells_is_left_out_of_the_budget_and_so_is_a_well_in_one():
    fixed = [hf.FixedHeadCells([[0], [1]], [9.0, 5.0]), hf.FixedHeadCells([[3]], 3.0)]
    with pytest.warns(hf.InputWarning, match="no effect"):
        flow = solve(hf.Grid(4), fixed_heads=fixed, wells=[hf.Well([0.5], -7.0)])
    assert flow.budget == {"wells": (0, 0), "fixed_heads": (1, 1)} and flow.well_flows == [0]
    assert [part.rates.tolist() for part in flow.exchanges["fixed_heads"]] == [[4, -3], [-1]]


def test_a_screen_shares_by_the_true_length_in_each_layer():
    grid = hf.Grid((2, 1, 3), 10.0, top=[[9, 12]], bottom=[0, [[1, 4]], [[6, 5]]])
    wells = [hf.Well((15, 5), -8.0, screen=(1, 7)), hf.Well((5, 5), -9.0), hf.Well((15, 5, 4.5), 1.0)]
    log_k = np.log([1.0, 3.0, 1.0])[:, None, None] * np.ones(grid.shape)
    flow = hf.solve_flow(grid, log_k, boundaries={"x_low": hf.FixedHead(0.0)}, wells=wells)
    assert [part.cells.tolist() for part in flow.by_well] == [[1, 3, 5], [0, 2, 4], [3]]
    assert_allclose(flow.by_well[0].rates, [-3, -3, -2])
    assert_allclose(flow.by_well[1].rates, -9 * np.array([1, 15, 3]) / 19)


@pytest.mark.parametrize("form", FORMS)
def test_recharge_and_a_screen_reach_the_water_beneath_dry_cells(form):
    grid, river = hf.Grid((1, 1, 3), 10.0, top=30.0, bottom=[0, 10, 20]), hf.River([(0, 0, 0)], 4.0, 2.0, 3.0)
    table, well = hf.WaterTable(form=form), hf.Well((5, 5), -0.6)
    flow = solve(grid, rivers=[river], recharge=0.01, wells=[well], water_table=table)
    assert_allclose(flow.saturation.ravel(), [0.42, 0, 0], atol=1e-6)
    newton = form == "newton"
    assert_allclose(flow.head.ravel(), [4.2, 4.26, 4.34] if newton else [4.2, np.nan, np.nan])
    assert_allclose(flow.discharge[2].ravel(), [0, -0.6, -0.8, -1] if newton else [0, -1, 0, 0])
    assert_allclose(
        flow.head_at([(5, 5, 9), (5, 5, 15)]),
        [4.2, 4.26 if newton else np.nan],
        atol=0.01 * (not newton) + 1e-9,
    )
    assert flow.well_flows == pytest.approx([-0.6]) and not flow.velocity()[2][1:].any()


def test_a_well_that_runs_dry_is_seen():
    options = {"fixed_heads": ends(5, 5, 5), "wells": [hf.Well((25, 0.5), -9.0)]}
    with pytest.warns(hf.AccuracyWarning, match="run dry"):
        flow = solve(strip(5), water_table=hf.WaterTable(form="standard"), **options)
    assert flow.well_flows == [0] and np.isnan(flow.head_at([(25, 0.5)])) and not flow.doubtful_dry_cells
    with pytest.raises(hf.ConvergenceError, match="no steady state"):
        solve(strip(5), water_table=hf.WaterTable(), **options)
    flow = solve(strip(5), water_table=hf.WaterTable(reduce_pumping=0.1), **options)
    share = flow.head[0, 0, 2] / 3
    assert flow.well_flows == pytest.approx([-9 * share**2 * (3 - 2 * share)]) and 0 < share < 1


def test_cells_that_dry_only_on_the_way_are_reported_or_filled_again():
    """Full cells conduct so well that the first heads lie below the high end of the bottom."""
    grid, table = strip(8, np.linspace(0, 7, 8), top=100.0), hf.WaterTable(form="standard")
    options = {"fixed_heads": [hf.FixedHeadCells([(0, 0)], 4.0)], "recharge": 0.01, "water_table": table}
    with pytest.warns(hf.AccuracyWarning, match="depends on the initial heads"):
        lost = solve(grid, initial_head=100.0, **options)
    assert lost.doubtful_dry_cells == np.isnan(lost.head).sum() == 2
    whole = solve(grid, **options)
    assert whole.saturation.all() and whole.budget["recharge"] == pytest.approx((0.7, 0))
    assert_allclose(solve(grid, initial_head=whole.head + 0.1, **options).head, whole.head)


@pytest.mark.parametrize("form", FORMS)
def test_a_thin_sheet_runs_down_a_steep_slope(form):
    """Far from its ends, the sheet is as deep as carries the recharge under gravity alone."""
    bottom, count = np.arange(200) * 2.0, 200
    grid = strip(count, bottom, top=[bottom + 30])
    outlet = hf.Drain([(0, 0)], 0.5, 100.0)
    flow = solve(grid, drains=[outlet], recharge=1e-4, water_table=hf.WaterTable(form=form))
    depth = flow.head.ravel() - bottom
    assert_allclose(depth[50:150], 1e-3 * (count - np.arange(50, 150)) / 0.2, rtol=0.02)


def test_water_is_perched_on_inactive_cells():
    """Recharge runs off a shelf as a thin sheet, into dry cells and down to the aquifer beneath."""
    grid, active = hf.Grid((3, 1, 3), 10.0, top=30.0, bottom=[0.0, 10.0, 20.0]), np.full((3, 1, 3), True)
    active[1, 0, 1:] = False
    outlet, table = hf.FixedHeadCells([(0, 0, 0)], 5.0), hf.WaterTable()
    flow = solve(grid, active=active, fixed_heads=[outlet], recharge=0.001, water_table=table)
    edge, inner = flow.head[2, 0, 1:] - 20
    # A sheet conducts its depth, less the half millionth of the thickness that is rounded off.
    assert (inner - 5e-6) * (inner - edge) == pytest.approx(0.1, rel=1e-5)
    assert (edge - 5e-6) * (edge + 20 - flow.head[2, 0, 0]) == pytest.approx(0.2, rel=1e-5)
