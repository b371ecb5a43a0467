"""Periods, times and starts, and what is refused."""

import numpy as np
import pytest

import hpcfield as hf

GRID, LOG_K, STORAGE = hf.Grid((5, 4), 10.0), np.random.default_rng(1).normal(1, 1, (4, 5)), hf.Storage(0.01)
WELL, POINTS = hf.Well((25.0, 15.0), -2.0), [(25.0, 15.0), (35.0, 35.0)]
LEFT = {"x_low": hf.FixedHead(10.0)}


def solve(*periods, storage=STORAGE, **options):
    return hf.solve_transient(GRID, LOG_K, storage, periods, **{"points": POINTS, **options})


def river(name, stage):
    return hf.River([(4, 0)], stage, 2.0, bottom=0.0, name=name)


@pytest.mark.parametrize("growth", [0.5, 1.0, 1 + 1e-12, 1.4])
def test_steps_grow_as_in_modflow(growth):
    lengths = hf.Period(5.0, 10, growth).step_lengths
    first = 0.5 if abs(growth - 1) < 1e-9 else 5 * (growth - 1) / (growth**10 - 1)
    np.testing.assert_allclose(lengths, first * growth ** np.arange(10), rtol=1e-10)


def test_steady_periods_are_steady_solves_of_the_stresses_so_far():
    right = {"x_high": hf.FixedHead(8.0)}
    run = solve(
        hf.Period(0.0, steady=True),
        hf.Period(2.0, 3, steady=True, wells=[WELL]),
        hf.Period(1.0, steady=True, boundaries=right, recharge=0.01),
        hf.Period(1.0, steady=True, wells=[], boundaries={"x_low": hf.NoFlow()}),
        storage=None,
        boundaries=LEFT,
    )
    cases = [
        {"boundaries": LEFT},
        {"boundaries": LEFT, "wells": [WELL]},
        {"boundaries": LEFT | right, "wells": [WELL], "recharge": 0.01},
        {"boundaries": right, "recharge": 0.01},
    ]
    np.testing.assert_allclose(
        run.head, [hf.solve_flow(GRID, LOG_K, **case).head for case in cases], atol=1e-9
    )
    np.testing.assert_allclose(run.observed_drawdown, 10 - run.observed_head, atol=1e-12)
    assert run.sample("head", 0, [0.0, 0.1, 2.0]).tolist() == run.observed_head[[0, 1, 3], 0].tolist()


def test_a_face_that_gains_a_fixed_head_goes_on_from_the_heads_before():
    first, second = hf.Period(1.0, 2, wells=[WELL]), hf.Period(1.0, 2, boundaries=LEFT, wells=[WELL])
    run = solve(first, second, initial_head=9.0)
    np.testing.assert_allclose(run.head[1], solve(second, initial_head=run.head[0], boundaries=LEFT).head[0])
    assert not run.budget["x_low"][:2].any() and run.budget["x_low"][2:, 0].all()


@pytest.mark.parametrize("gradient", [0.02, -0.02, 0.0])
def test_a_gradient_alone_keeps_its_size_before_and_after_a_well(gradient):
    run = solve(hf.Period(1.0), hf.Period(1.0, wells=[WELL]), hf.Period(1e12, 2, wells=[]), gradient=gradient)
    np.testing.assert_allclose(run.head[[0, 2]], [hf.solve_flow(GRID, LOG_K, gradient).head] * 2, atol=1e-9)


def test_a_steady_start_is_a_steady_first_period_of_no_length():
    old, pumping = [hf.Well((5.0, 35.0), -1.0)], hf.Period(3.0, 4, 2.0, wells=[WELL])
    run = solve(pumping, boundaries=LEFT, wells=old)
    longer = solve(hf.Period(0.0, steady=True, wells=old), pumping, boundaries=LEFT)
    np.testing.assert_allclose(run.observed_drawdown, longer.observed_drawdown[1:], atol=1e-12)
    before = hf.solve_flow(GRID, LOG_K, boundaries=LEFT, wells=old).head_at(POINTS)
    np.testing.assert_allclose(run.observed_drawdown + run.observed_head, [before] * 4)


def test_times_between_steps():
    flood = hf.Period(2.0, 2, rivers=[river("b", 12.0), river("a", 11.0)])
    times = [0.0, 0.05, 0.1 + 0.2, 0.8, 1.8]
    run = solve(hf.Period(0.3, 3, wells=[WELL]), flood, rivers=[river("a", 10.0)], head_times=times)
    line = np.interp(times, [0, *run.times], [10, *run.observed_head[:, 0]])
    np.testing.assert_allclose(run.sample("head", 0, times), line)
    np.testing.assert_allclose(run.sample("drawdown", 0, times), 10 - line, atol=1e-12)
    np.testing.assert_allclose(run.head[:, 1, 2], line)
    flows = run.river_flows
    assert run.river_names == ("a", "b") and not flows[:3, 1].any() and (flows[3:, 1] > flows[3:, 0]).all()
    np.testing.assert_allclose(
        run.sample("river_flow", 0, times), [*flows[[0, 0, 2, 3], 0], flows[3:, 0].mean()]
    )
    assert run.sample("head", [[0], [1]], times).shape == (2, 5) and run.sample("head", [], []).size == 0
    assert run.sample("head", 1, 2.3) == run.observed_head[-1, 1]
    for arguments, cause in [
        (("head", 2, 1.0), "no point 2"),
        (("river_flow", -1, 1.0), "no river -1"),
        (("head", 0, 2.31), "from 0 to 2.3"),
        (("head", 0, np.nan), "within the periods"),
        (("heads", 0, 1.0), "did you mean"),
        (("head", [0, 1], times), "broadcast"),
    ]:
        with pytest.raises(hf.InputError, match=cause):
            run.sample(*arguments)


def test_a_solver_forgets_its_last_field():
    grid, fields = hf.Grid((90, 80)), np.random.default_rng(2).normal(0, 1, (2, 80, 90))
    periods = [hf.Period(1.0, 3, wells=[WELL]), hf.Period(1.0, 3, wells=[])]
    solver = hf.TransientSolver(grid, STORAGE, periods, boundaries=LEFT)
    first, _, again = (solver.solve(fields[n]) for n in (0, 1, 0))
    assert np.array_equal(first.head, again.head)


def test_a_well_that_runs_dry_reports_its_loss():
    grid, table = hf.Grid((1, 1, 1), 10.0, top=2.0, bottom=[0.0]), hf.WaterTable(reduce_pumping=0.1)
    period = hf.Period(40.0, 8, wells=[hf.Well((5, 5), -1.0)])
    run = hf.solve_transient(
        grid, [[[0.0]]], hf.Storage(0.0, 0.2), [period], water_table=table, initial_head=1.0
    )
    assert run.lost_pumping[0] == 0 and run.lost_pumping[-1] > 0.9
    assert 5 * (1 - run.lost_pumping).sum() == pytest.approx(20 * (1 - run.head.item()) / (1 - 1e-6))


ONE = hf.Period(1.0)
LAYER = hf.Grid((5, 4, 1), 10.0, top=20.0, bottom=[0.0])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: hf.Period(0.0), "length must be positive"),
        (lambda: hf.Period(1.0, 10**12), "at most 1000000"),
        (lambda: hf.Period(1.0, 10**6, 1.1), "growth nearer to 1"),
        (lambda: hf.Period(1.0, wells=WELL), "must be a list"),
        (lambda: hf.Storage(-1.0), "not be negative"),
        (lambda: hf.Storage(1.0, 15.0), "from 0 to 1"),
        (lambda: solve(*[hf.Period(1.0, 10**6)] * 10**4), "steps in all"),
        (lambda: solve(), "at least one Period"),
        (lambda: solve(ONE), "give initial_head"),
        (lambda: solve(ONE, hf.Period(1.0, steady=True), initial_head=0), "period 1: steady flow needs"),
        (lambda: solve(ONE, hf.Period(1.0, wells=[hf.Well((99, 1), 1)]), gradient=1), "period 1: .*outside"),
        (lambda: solve(hf.Period(1.0, wells=[hf.Well((9, 1), 1, radius=0.1)]), gradient=1), "radius"),
        (lambda: solve(ONE, storage=None, gradient=1), "needs a Storage"),
        (lambda: solve(ONE, storage=hf.Storage(0.0), gradient=1), "no cell stores"),
        (lambda: solve(ONE, storage=hf.Storage(np.ones((5, 4))), gradient=1), "shape"),
        (lambda: solve(ONE, storage=hf.Storage(LOG_K * np.nan), gradient=1), "finite"),
        (lambda: solve(ONE, storage=hf.Storage(1.0, 0.2), gradient=1), "no effect without a water_table"),
        (lambda: solve(ONE, storage=hf.Storage(1.0, 0.2, convertible=True), gradient=1), "3-D"),
        (lambda: solve(ONE, gradient=1, head_times=[0.5, 0.5]), "must rise"),
        (lambda: solve(ONE, gradient=1, head_times="step"), "did you mean"),
        (lambda: solve(ONE, gradient=1, points=[(60, 0)]), "outside the grid"),
        (
            lambda: hf.TransientSolver(LAYER, STORAGE, [ONE], water_table=hf.WaterTable(), initial_head=5),
            "yield",
        ),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(hf.InputError, match=cause):
        make()
