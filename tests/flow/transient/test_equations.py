"""Every step of random sites meets MODFLOW's equations, written out cell by cell."""

import warnings

import numpy as np
import pytest

import hpcfield as hf
from tests.flow.general.dense import Dense, on_ranks, random_site
from tests.support import once, run_on_ranks

FORMS = [None, "newton", "standard"]


def random_history(seed, form):
    """A site whose wells, recharge, rivers and fixed heads change, so that cells drain and fill."""
    grid, log_k, options = random_site(seed, form, most=5)
    rng, scale = np.random.default_rng([seed, 7]), 10.0 ** (3 - grid.dim)
    kind = {"coefficient": bool(rng.random() < 0.3), "confined_only": bool(rng.random() < 0.3)}
    if form or (grid.dim == 3 and not grid.has_equal_cells and rng.random() < 0.3):
        kind["specific_yield"] = rng.uniform(0.02, 0.3, grid.shape)
        if not form or rng.random() < 0.2:
            kind["convertible"] = rng.random(grid.shape) < 0.7
    storage = hf.Storage(10 ** rng.uniform(-6, -3, grid.shape) * scale, **kind)
    pumps = [hf.Well(well.position, well.rate * rng.choice([3, 30])) for well in options["wells"]]
    if form and not options["water_table"].reduce_pumping:
        pumps = [hf.Well(well.position, well.rate * 2) for well in options["wells"]]
    flood = [
        hf.River(each.cells, each.stage + 3, each.conductance, each.bottom) for each in options["rivers"]
    ]
    settles = form != "standard"  # there, cells that dry may cut others off from any steady state
    periods = [
        hf.Period(10 ** rng.uniform(-2, 3), 3, 2.0, wells=pumps, recharge=0 * options["recharge"]),
        hf.Period(10 ** rng.uniform(-2, 3), 2, wells=[], rivers=flood, recharge=9 * options["recharge"]),
        hf.Period(1.0, steady=settles, fixed_heads=[], recharge=options["recharge"]),
        hf.Period(
            10 ** rng.uniform(-2, 3), 2, 0.5, fixed_heads=options["fixed_heads"], wells=options["wells"]
        ),
    ]
    start = rng.uniform(108, 118) + rng.normal(0, 0.3, grid.shape)
    options["initial_head"] = None if settles and rng.random() < 0.3 else start
    return grid, log_k, storage, periods, options


def stored(grid, storage, table, head):
    """The volume in each cell, from the terms of MODFLOW's STO package."""
    volume = np.broadcast_to(grid.block_volumes(), grid.shape)
    area = volume / grid.block_widths(2) if grid.dim == 3 else volume
    elastic = storage.specific_storage * (area if storage.coefficient else volume)
    if storage.specific_yield is None:
        return elastic * head
    bottom, top = grid.surfaces[:-1], grid.surfaces[1:]
    s = np.clip((head - bottom) / (top - bottom), 0, 1)
    pressure = (
        (s == 1) * (head - top) if storage.confined_only else s * (head - bottom - s * (top - bottom) / 2)
    )
    if table and table.form == "newton":
        corner = np.minimum(s, 1 - s) ** 2 / 2e-6 / (1 - 1e-6)
        s = np.select([s < 1e-6, s > 1 - 1e-6], [corner, 1 - corner], (s - 0.5e-6) / (1 - 1e-6))
    convertible = table.convertible if storage.convertible is None else storage.convertible
    return np.where(convertible, elastic * pressure + storage.specific_yield * volume * s, elastic * head)


def check_steps(grid, log_k, storage, periods, options):
    times = hf.TransientSolver(grid, storage, periods, **options).times
    run = hf.solve_transient(grid, log_k, storage, periods, head_times=[0, *times], **options)
    step, table = 0, options.get("water_table")
    for period in periods:
        dense = Dense(grid, log_k, options := options | period.stresses)
        for length in period.step_lengths:
            old, head = run.head[step : step + 2]
            net = (stored(grid, storage, table, old) - stored(grid, storage, table, head)) / length
            net = np.nan_to_num(net) * (not period.steady)
            for cell, level in dense.fixed.items():
                assert head[cell] == level
                net[cell] = 0
            limit = 1e-6 * sum(rates[step].sum() for rates in run.budget.values())
            assert run.budget["storage"][step] == pytest.approx(
                [net[net > 0].sum(), -net[net < 0].sum()], abs=limit
            )
            for _, low, high, conductance in dense.links(head):
                passing = conductance * (head[low] - head[high])
                net[low], net[high] = net[low] - passing, net[high] + passing
            from_rivers = 0.0
            for name, cell, rate, conductance in dense.acting(head):
                net[cell] += rate - conductance * head[cell]
                from_rivers += (name == "rivers") * (rate - conductance * head[cell])
            assert all(abs(net[cell]) < limit for cell in np.ndindex(grid.shape) if cell not in dense.fixed)
            assert run.river_flows[step].sum() == pytest.approx(from_rivers, abs=limit)
            assert {tuple(cell) for cell in np.argwhere(np.isnan(old) & ~np.isnan(head))} <= set(dense.fixed)
            step += 1
    assert run.mass_balance_error.max() < 1e-7
    return run


@pytest.mark.filterwarnings("ignore::hpcfield.AccuracyWarning", "ignore::hpcfield.InputWarning")
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("seed", range(6))
def test_each_step_balances_every_cell(seed, form):
    check_steps(*random_history(seed, form))


@pytest.mark.parametrize(("form", "rounded_off"), [("standard", 0.0), ("newton", 0.5e-6)])
def test_a_cell_that_fills_has_the_pore_space_of_its_form(form, rounded_off):
    """A millionth of the pore space is centimetres of head once the cell is full."""
    grid, storage = hf.Grid((1, 1, 1), 1.0, top=10.0, bottom=[0.0]), hf.Storage(1e-6, 0.2, confined_only=True)
    options = {"recharge": 0.20001, "initial_head": 9.0, "water_table": hf.WaterTable(form=form)}
    run = hf.solve_transient(grid, np.zeros(grid.shape), storage, [hf.Period(1.0)], **options)
    empty = 1 - (0.9 - rounded_off) / (1 - 2 * rounded_off)
    assert run.head[-1].item() == pytest.approx(10 + (0.20001 - 2 * empty) / 1e-5, abs=1e-5)


def on_all_ranks(comm):
    warnings.simplefilter("ignore")
    for seed, form in ((1, None), (2, None), (4, None), (0, "newton"), (2, "standard")):
        grid, log_k, storage, periods, options = random_history(seed, form)
        options["points"] = grid.from_cells(np.argwhere(options["active"])[[0, -1], ::-1] + 0.6)
        options["head_times"] = [0.001, periods[0].length]
        whole = once(comm, hf.solve_transient, grid, log_k, storage, periods, **options)
        grid, log_k, options = on_ranks(comm, grid, log_k, options)
        if options["initial_head"] is not None:
            options["initial_head"] = options["initial_head"][grid.block]
        part = hf.solve_transient(grid, log_k, storage, periods, **options)
        np.testing.assert_allclose(part.head, whole.head[:, *grid.block], atol=1e-5, rtol=0)
        for name in ("observed_drawdown", "river_flows", "dry_cells", "lost_pumping"):
            np.testing.assert_allclose(getattr(part, name), getattr(whole, name), atol=1e-5, rtol=1e-6)
        np.testing.assert_allclose(part.budget["storage"], whole.budget["storage"], atol=1e-5, rtol=1e-6)
    grid, periods = (
        hf.Grid(2, comm=comm),
        [hf.Period(2.0, 2, wells=[hf.Well([1.5], -1.0)])],
    )  # a rank is empty
    run = hf.solve_transient(grid, np.zeros(grid.block_shape), hf.Storage(1.0), periods, initial_head=0.0)
    assert comm.sum(run.head.sum()) == pytest.approx(-2.0)
    with pytest.raises(hf.InputError, match="specific_storage must not be negative"):
        hf.TransientSolver(grid, hf.Storage([1.0, -1.0]), periods, initial_head=0.0)


@pytest.mark.slow
def test_ranks_agree_with_one():
    run_on_ranks(3, on_all_ranks)
