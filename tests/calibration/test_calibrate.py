"""Calibration from Python."""

import os
import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.interpolate import RectBivariateSpline

import hpcfield as hf
from hpcfield.calibration import calibrate as front
from hpcfield.calibration.data import predicted
from hpcfield.calibration.smoother import Smoother
from hpcfield.calibration.store import EnsembleStore
from scaling_studies.benchmarks import calibration as benchmark
from tests.calibration.test_smoother import calibrated
from tests.support import ROOT, run_on_ranks

GRID = hf.Grid((10, 8))
PRIOR = hf.CirculantEmbedding(hf.Exponential(dim=2, mean=-2.0, variance=0.6, scale=2.0))
POINTS = [(2.3, 2.0), (5.0, 6.1), (7.5, 3.5)]
HEADS = hf.CalibrationData([0.8, 0.45, 0.27], 0.02, points=POINTS)


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def fields_of(result, prior=False):
    return np.array([result.log_k(member, prior) for member in result.members])


def driver(name):
    return runpy.run_path(str(ROOT / "drivers" / f"calibration_{name}.py"))


def test_a_generator_and_its_fields_in_any_form_give_the_smoother_s_members(tmp_path):
    solver = hf.FlowSolver(GRID, gradient=0.1)
    drawn = np.array([PRIOR.draw(7, member).on(GRID) for member in range(16)])

    def heads(log_k):
        return solver.solve_once(log_k.reshape(GRID.shape)).head_at(POINTS)

    smoother = Smoother(HEADS.values, HEADS.error, 7)
    expected, steps = calibrated(smoother, drawn.reshape(16, -1), lambda x: np.array(list(map(heads, x))))
    turned = xr.DataArray(drawn, dims=("member", "y", "x")).transpose("x", "member", "y")
    for prior, forward in (PRIOR, solver), (list(drawn), solver.solve_once), (turned, heads):
        with hf.calibrate(prior, forward, HEADS, members=16, seed=7, grid=GRID, folder=tmp_path) as result:
            np.testing.assert_allclose(fields_of(result).reshape(16, -1), expected, atol=1e-7)
            np.testing.assert_allclose(fields_of(result, prior=True), drawn, atol=1e-12)
            np.testing.assert_allclose(result.moments()[1].ravel(), expected.var(axis=0, ddof=1), atol=1e-7)
            np.testing.assert_allclose(result.predictions[3], heads(result.log_k(3)), atol=1e-8)
        np.testing.assert_allclose(result.misfit, [step.misfit for step in steps], rtol=1e-5)
        assert np.nansum(1 / result.inflation) == pytest.approx(1) and "16 members" in repr(result)
        assert not list(tmp_path.iterdir())
    with pytest.raises(hf.InputError, match="closed"):
        result.log_k(0)


@pytest.mark.slow
def test_a_small_variance_gives_the_mean_and_variance_of_cokriging():
    found = driver("cokriging")["compare"](8, 400, 4)
    assert found.mean < 2 and found.variance < 2 and found.prior_mean > 4
    assert abs(found.near_measurements - 1) < 3 * (2 / 399 / 4) ** 0.5


@pytest.mark.slow
def test_twins_and_the_drivers_at_their_quick_sizes(capsys):
    scores = driver("twins")["main"](["--quick", "--variances", "1", "--errors", "0.1"])
    default, plain = (np.mean(scores[1.0, 0.1, method], axis=0) for method in ("default", "plain"))
    assert default[0] > plain[0] and default[1] < 0.7 and "| plain |" in capsys.readouterr().out
    assert driver("memory")["peak_bytes"](10, 32) > 10**7
    assert benchmark.run(quick=True)[0].seconds > 0


def test_measured_conductivities_stay_honoured_on_and_between_the_centres():
    grid, cores, values = (
        hf.Grid((16, 12)),
        np.array([(4.5, 3.5), (8.2, 7.9), (11.0, 4.3)]),
        [-1.0, -3.0, -2.2],
    )
    prior = hf.Conditioned(hf.Hybrid(hf.Gaussian(dim=2, mean=-2.0, scale=6.0), modes=256), cores, values)
    solver, wells = hf.FlowSolver(grid, gradient=0.1), [(4, 8), (8, 4), (12, 8)]
    heads = solver.solve_once(prior.draw(99).on(grid)).head_at(wells)
    result = hf.calibrate(prior, solver, hf.CalibrationData(heads, 0.01, points=wells), members=40)
    fields = fields_of(result)
    splines = [RectBivariateSpline(grid.centres(0), grid.centres(1), field.T) for field in fields]
    np.testing.assert_allclose(fields[:, 3, 4], -1.0, atol=1e-9)
    assert (fields - fields_of(result, prior=True)).std() > 0.2
    assert np.sqrt(np.mean([(spline.ev(*cores.T) - values) ** 2 for spline in splines])) < 0.02


def test_a_transformed_field_is_calibrated():
    prior = hf.Transformed(hf.Hybrid(hf.Gaussian(dim=2, mean=-2.0, scale=3.0), modes=256), "connected")
    result = hf.calibrate(prior, hf.FlowSolver(GRID, gradient=0.1), HEADS, members=40)
    np.testing.assert_allclose(result.log_k(5, prior=True), prior.draw(0, 5).on(GRID), atol=1e-12)
    assert np.median(result.misfit[-1]) < 3 < 10 < np.median(result.misfit[0])


def test_a_river_s_flow_finds_the_recharge_that_heads_cannot_tell_from_conductivity():
    grid = hf.Grid((10, 8, 1), top=30.0, bottom=[0.0])
    prior = hf.SiteGenerator(grid, PRIOR)
    river = hf.River([(0, j, 0) for j in range(8)], stage=10.0, conductance=5.0, bottom=5.0)
    solver = hf.FlowSolver(grid, rivers=[river], recharge=0.02, water_table=hf.WaterTable())

    def forward(log_k, recharge):
        solver.set_conductivity(log_k)
        return solver.solve(recharge=recharge)

    heads = forward(prior.draw(99).on(grid), 0.02).head_at(POINTS)
    data = [hf.CalibrationData(heads, 0.02, points=POINTS), hf.CalibrationData(-1.6, 0.04, river=0)]
    laws = {"recharge": {"uniform": (0.005, 0.03)}}
    result = hf.calibrate(prior, forward, data, members=30, grid=grid, parameters=laws)
    found = result.parameters["recharge"]  # the river takes all that falls on the area of 80
    np.testing.assert_allclose(result.predictions[:, -1], -80 * found, rtol=1e-6)
    assert abs(found.mean() - 0.02) < 0.0005 and 0.00025 < found.std() < 0.001
    assert result.prior_parameters["recharge"].std() > 0.005


@pytest.mark.slow
def test_a_pumping_test_is_matched():
    periods = [hf.Period(8.0, steps=4, growth=2.0, wells=[hf.Well([5.5, 4.5], -0.1)])]
    solver = hf.TransientSolver(GRID, hf.Storage(0.02), periods, gradient=0.1, points=POINTS, head_times=())
    truth, times = solver.solve(PRIOR.draw(99).on(GRID)), np.linspace(0.5, 8, 20)
    data = [
        hf.CalibrationData(truth.sample(kind, n, times), 0.01, points=[POINTS[n]], time=times, quantity=kind)
        for n, kind in ((2, "drawdown"), (1, "drawdown"), (0, "head"))
    ]
    result = hf.calibrate(PRIOR, solver, data, members=30)
    assert np.median(result.misfit[-1]) < 1 < 10 < np.median(result.misfit[0])
    again = solver.solve(result.log_k(4))
    np.testing.assert_allclose(result.predictions[4, :20], again.sample("drawdown", 2, times), atol=1e-8)
    for wrong, message in (
        (HEADS, "need a time"),
        (hf.CalibrationData(1, 1, points=[(1, 1)], time=1), "no heads at"),
    ):
        with pytest.raises(hf.InputError, match=message):
            hf.calibrate(PRIOR, solver, wrong)


def test_a_cell_that_has_dried_gives_its_bottom():
    grid, points = hf.Grid((3, 1, 2), top=20.0, bottom=[0.0, 10.0]), [(1.5, 0.5, 15.0), (1.5, 0.5, 2.0)]
    lake, table = hf.FixedHeadCells([(0, 0, 0)], 6.0), hf.WaterTable(form="standard")
    flow = hf.solve_flow(grid, np.zeros(grid.shape), fixed_heads=[lake], water_table=table, initial_head=6.0)
    assert np.isnan(flow.head_at(points)[0])
    np.testing.assert_allclose(predicted(hf.CalibrationData([0, 0], 1, points=points), flow), [10, 6])


def test_failed_members_are_dropped_and_reported():
    calls = iter(range(10**6))

    def forward(log_k):
        if (call := next(calls)) == 2:
            raise hf.ConvergenceError("too rough")
        return np.nan if call == 25 else log_k[0, 0]

    with pytest.warns(hf.AccuracyWarning, match="dropped") as caught:
        result = hf.calibrate(PRIOR, forward, hf.CalibrationData(-2.2, 0.1), members=20, grid=GRID)
    assert result.failed == {2: "at step 0: too rough", 6: "at step 1: it predicts nan for datum 0"}
    assert [str(each.message) for each in caught] == list(result.warnings) and caught[0].filename == __file__
    assert result.misfit.shape[1] == len(result.prior_predictions) == 18
    np.testing.assert_array_equal(result.predictions[:, 0], fields_of(result)[:, 0, 0])
    with pytest.raises(hf.InputError, match="member 6 was dropped at step 1"):
        result.log_k(6)


def test_bad_arguments_are_refused_and_leave_no_files(tmp_path):
    solver, model = hf.FlowSolver(GRID, gradient=0.1), hf.Exponential(dim=2, scale=1.0)
    units = [hf.Unit(proportion=0.5, mean=mean, model=model) for mean in (0, 1)]
    given = {"prior": PRIOR, "forward": solver, "data": HEADS, "members": 5, "folder": tmp_path}
    for changes, message in [
        ({"prior": hf.Tessellation(hf.Facies(dim=2, units=units, indicator_scale=2.0))}, "facies"),
        ({"prior": model}, "must be a generator"),
        ({"prior": np.zeros((4, 8, 10))}, "only 4 fields"),
        ({"prior": np.zeros((5, 10, 8))}, "field 0 of the prior must have the shape"),
        ({"members": 3}, "at least 4"),
        ({"forward": solver.solve_once}, "needs the fields' grid"),
        ({"forward": "solver"}, "flow solver or a function"),
        ({"forward": lambda log_k: [1.0], "grid": GRID}, "one number for each of 3"),
        ({"forward": hf.FlowSolver(GRID)}, "member 0 failed at step 0: nothing drives"),
        ({"grid": hf.Grid((3, 3))}, "differs from the solver's"),
        ({"parameters": {"rate": {"normal": [0, 1]}}}, "need a function"),
        ({"parameters": {"rate": {"gamma": [0, 1]}}}, "law of rate"),
        ({"data": [0.5]}, "CalibrationData"),
        ({"data": hf.CalibrationData(1, 1)}, "need points or a river"),
        ({"data": hf.CalibrationData(1, 1, river=0)}, "no river 0"),
        ({"data": hf.CalibrationData(1, 1, points=[(1, 99)])}, "outside the grid"),
        ({"data": hf.CalibrationData(1, 1, points=[(1, 1)], time=2)}, "steady"),
        ({"folder": tmp_path / "absent"}, "cannot keep the ensemble"),
    ]:
        with pytest.raises(hf.InputError, match=message):
            hf.calibrate(**given | changes)
    assert not list(tmp_path.iterdir())
    for options, message in [
        ({"points": [1.0, 2.0]}, "shape"),
        ({"points": POINTS}, "one for each of 2"),
        ({"points": POINTS[:2], "river": 0}, "no river"),
        ({"points": POINTS[:2], "quantity": "drawdown"}, "need a time"),
        ({"river": 0.5}, "whole number"),
        ({"river": 0, "time": np.nan}, "finite"),
        ({"time": 1.0}, "need points or a river"),
    ]:
        with pytest.raises(hf.InputError, match=message):
            hf.CalibrationData([1.0, 2.0], 0.1, **options)


def check_ranks(comm, folder):
    front.EnsembleStore = lambda *arguments: EnsembleStore(*arguments, chunk_bytes=1700)
    os.fsync = lambda descriptor: None
    warnings.simplefilter("ignore", hf.AccuracyWarning)

    def run(group, everyone, fault=None):
        grid = GRID.with_comm(group)
        solver = hf.FlowSolver(grid, gradient=0.1, tolerance=1e-11)

        def forward(log_k, shift):
            if shift > 1.2:
                raise hf.ConvergenceError("dropped on any ranks")
            if fault and comm.rank == 1:
                raise fault
            return solver.solve_once(log_k + shift * (grid.block_centres(0) < 5))

        options = {"parameters": {"shift": {"normal": [0, 1]}}, "folder": folder, "comm": everyone}
        return hf.calibrate(PRIOR, forward, HEADS, members=10, steps=2, grid=grid, **options)

    with run(None, GRID.comm) as alone, comm.split(comm.rank // 2) as uneven:
        assert alone.failed
        for group in None, uneven, comm:
            with run(group, comm) as shared:
                assert shared.failed == alone.failed
                np.testing.assert_allclose(
                    fields_of(shared), fields_of(alone)[:, *shared.grid.block], atol=1e-8
                )
                np.testing.assert_allclose(shared.parameters["shift"], alone.parameters["shift"], atol=1e-8)
                np.testing.assert_allclose(shared.kept, alone.kept, atol=1e-8)
    with pytest.raises((KeyError, RuntimeError), match="mine"):
        run(None, comm, KeyError("mine"))
    with pytest.raises(hf.InputError, match="all ranks must give"):
        hf.calibrate(PRIOR, hf.FlowSolver(GRID, 0.1), HEADS, seed=comm.rank)
    comm.barrier()
    assert not list(Path(folder).iterdir())


@pytest.mark.slow
def test_ranks_and_decomposed_members_change_nothing(tmp_path):
    run_on_ranks(3, check_ranks, tmp_path, timeout=200)
