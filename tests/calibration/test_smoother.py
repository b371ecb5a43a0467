"""The update and its steps, against a peer, slow obvious versions, and exact linear posteriors."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

import hpcfield as hf
from hpcfield.calibration.correction import Search
from hpcfield.calibration.smoother import GROWTH, MOST_DATA, Smoother
from hpcfield.calibration.update import Update

PLAIN = {"localisation": False, "cross_validation": False, "corrections": 0}


def calibrated(smoother, prior, forward):
    fields, steps = prior, []
    while True:
        step, update = smoother.plan(steps, range(len(prior)), forward(fields))
        steps.append(step)
        if update is None:
            return fields, steps
        fields = update.apply(fields, prior)


def problem(members, variables, data, seed=0):
    random = np.random.default_rng(seed)
    prior, matrix = 2 + 1.5 * random.normal(size=(members, variables)), random.normal(size=(variables, data))
    return prior, lambda fields: np.sinh((fields - 2) @ matrix / variables**0.5 / 3)


def shrunk(gain, fields, predictions, inflation):
    """Our localisation of a gain (variable, datum), for predictions in units of their errors."""
    count, anomalies = len(fields), predictions - predictions.mean(axis=0)
    root = linalg.sqrtm(anomalies.T @ anomalies + (count - 1) * inflation * np.eye(anomalies.shape[1]))
    predictors, coefficients = anomalies @ np.linalg.inv(root), gain @ root
    residuals = fields - fields.mean(axis=0) - anomalies @ gain.T
    leverages = 1 / count + (predictors**2).sum(axis=1)
    noise = np.outer((residuals**2 / (1 - leverages[:, None])).mean(axis=0), (predictors**2).sum(axis=0))
    return coefficients**3 / (coefficients**2 + 4 * noise) @ np.linalg.inv(root)


@pytest.mark.parametrize(("data", "localisation"), [(6, False), (50, False), (6, True)])
def test_the_update_is_that_of_iterative_ensemble_smoother(data, localisation):
    peer = pytest.importorskip("iterative_ensemble_smoother")
    prior, forward = problem(30, 40, data)
    values, errors = np.linspace(-0.5, 0.5, data), np.linspace(0.02, 0.2, data)
    smoother = Smoother(values, errors, 5, **PLAIN | {"localisation": localisation})
    ours, steps = calibrated(smoother, prior, forward)
    inflations, fields = smoother.inflations(steps[0]), prior
    other = (peer.LocalizedESMDA if localisation else peer.ESMDA)(errors**2, values, alpha=inflations)
    for left, inflation in zip(range(len(inflations))[::-1], inflations, strict=True):
        noise, predictions = errors * smoother.perturbations(left, np.arange(30)), forward(fields)
        other.prepare_assimilation(Y=predictions.T, truncation=1.0, observation_perturbations=noise.T)

        def taper(gain, known=(fields, predictions / errors, inflation)):
            return shrunk(gain * errors, *known) / errors

        fields = other.assimilate_batch(
            X=fields.T, **{"localization_callback": taper} if localisation else {}
        ).T
    assert len(inflations) > 2 and np.abs(ours - prior).max() > 1
    np.testing.assert_allclose(ours, fields, atol=1e-10)


@pytest.mark.parametrize("data", [3, 25])
def test_each_member_gets_the_gain_of_all_the_others(data):
    prior, forward = problem(20, 9, data)
    predictions, innovations = forward(prior), np.random.default_rng(1).normal(size=(20, data))
    update = Update.of(predictions, innovations, 2.0, localisation=False, cross_validation=True)
    for member, moved in enumerate(update.apply(prior, prior)):
        x, y = (np.delete(each, member, axis=0) for each in (prior, predictions))
        x, y = x - x.mean(axis=0), y - y.mean(axis=0)
        gain = np.linalg.solve(y.T @ y + 19 * 2.0 * np.eye(data), y.T @ x)
        np.testing.assert_allclose(moved, prior[member] + innovations[member] @ gain, atol=1e-12)


def test_the_spread_matches_the_error_where_plain_updates_are_too_sure():
    """A linear problem, so the exact posterior gives the expected error of any estimate."""
    places, ratios = np.arange(150.0), {}
    root = np.linalg.cholesky(2.5 * np.exp(-np.abs(places - places[:, None]) / 6))
    matrix = np.exp(-np.abs(places[:, None] - places[3::10]) / 3)
    covariance = root @ root.T
    gain = np.linalg.solve(matrix.T @ covariance @ matrix + 0.04 * np.eye(15), matrix.T @ covariance)
    exact = np.trace(covariance - covariance @ matrix @ gain) / 150
    for seed in range(10):
        random = np.random.default_rng(seed)
        truth, *prior = random.normal(size=(61, 150)) @ root.T
        values = truth @ matrix + 0.2 * random.normal(size=15)
        for name, options in ("default", {}), ("plain", PLAIN):
            fields, _ = calibrated(
                Smoother(values, 0.2, seed, **options), np.array(prior), lambda x: x @ matrix
            )
            error = exact + np.mean((fields.mean(axis=0) - values @ gain) ** 2)
            ratios.setdefault(name, []).append([fields.var(axis=0, ddof=1).mean() / error, error / exact])
    default, plain = np.mean(ratios["default"], axis=0), np.mean(ratios["plain"], axis=0)
    assert plain[0] < 0.7 and 0.9 < default[0] < 1.25 and default[1] < plain[1]


def test_thousands_of_readings_of_a_few_series_find_a_number_that_has_no_place():
    random, times = np.random.default_rng(4), np.linspace(0.01, 1, 500)
    matrix = np.zeros((41, 1500))
    matrix[0] = np.tile(np.sqrt(times), 3)
    for well in range(3):
        matrix[1 + well, 500 * well : 500 * (well + 1)] = np.exp(-3 * times)
    truth, *prior = random.normal(size=(51, 41))
    smoother = Smoother(truth @ matrix + 0.1 * random.normal(size=1500), 0.1, 1)
    fields, steps = calibrated(smoother, np.array(prior), lambda x: x @ matrix)
    covariance = np.linalg.inv(np.eye(41) + matrix @ matrix.T / 0.01)
    mean, deviation = covariance @ matrix @ smoother.values / 0.01, np.sqrt(covariance.diagonal())
    assert (np.abs(fields.mean(axis=0) - mean) < deviation).all()
    assert np.abs(np.log(fields.std(axis=0, ddof=1) / deviation)).max() < 4 / 98**0.5
    assert not smoother.warnings(steps)


def test_corrections_bring_a_curved_model_to_its_data_and_leave_a_linear_one_alone():
    prior, _ = problem(100, 30, 1)

    def forward(x):
        return x[:, :3] + 0.1 * (x[:, 3:6] - 2) ** 2

    raw, mended = (calibrated(Smoother([1, 2, 3], 0.01, 1, corrections=n), prior, forward)[1] for n in (0, 4))
    assert np.median(mended[-1].misfit) < 3 and np.median(raw[-1].misfit) > 10
    steps = calibrated(Smoother([1, 2, 3], 0.1, 1, steps=3, localisation=False), prior, lambda x: x[:, :3])[1]
    assert len(steps) == 4


def test_data_far_finer_than_the_prior_blow_no_member_up_and_are_met_where_that_is_possible():
    prior, _ = problem(40, 30, 1)
    smoother = Smoother(np.full(8, 2.0), 1e-9, 1)
    fields, steps = calibrated(smoother, prior, lambda x: x[:, :8] + 0.1 * (x[:, 8:16] - 2) ** 2)
    assert fields.var() < 1.5 * prior.var() and np.isfinite([step.inflation for step in steps]).sum() <= 6
    fields, _ = calibrated(Smoother([1, 2, 3], 1e-4, 1), prior, lambda x: x[:, :3])
    assert 0.5 < np.sqrt(np.mean((fields[:, :3] - [1, 2, 3]) ** 2)) / 1e-4 < 1.5


def test_a_member_that_overshoots_goes_back_and_takes_shorter_steps():
    place, slopes = np.zeros((3, 1)), np.array([[0.7], [1.8], [4.0]])  # the last diverges without a search
    search = Search.towards(np.full((3, 1), 100.0), place)
    for _ in range(4):
        search, innovations = search.advanced(slopes * place)
        place = place + innovations
    np.testing.assert_allclose(slopes * place, 100, atol=1)


def test_a_further_step_makes_no_jump_in_the_result():
    prior, forward = problem(40, 10, 4)
    error = np.sqrt(np.median((forward(prior) ** 2).mean(axis=1)) / GROWTH**2.5)
    runs = [calibrated(Smoother(np.zeros(4), error * (1 + s), 2), prior, forward) for s in (1e-9, -1e-9)]
    assert len(runs[1][1]) == len(runs[0][1]) + 1
    np.testing.assert_allclose(runs[0][0], runs[1][0], atol=1e-6)


@pytest.mark.parametrize("steps", [None, 1, 2, 50])
@pytest.mark.parametrize("error", [1e3, 1.0, 1e-2, 1e-12])
def test_the_data_are_used_exactly_once(steps, error):
    prior, forward = problem(8, 5, 3)
    smoother = Smoother(np.zeros(3), error, 0, steps)
    inflations = smoother.inflations(smoother.plan([], range(8), forward(prior))[0])
    assert np.sum(1 / inflations) == pytest.approx(1) and inflations.min() >= 1
    assert len(inflations) == steps or 2 <= len(inflations) <= 10


def test_a_perturbation_depends_on_no_other_member_or_datum():
    few, many = Smoother(np.zeros(3), 1.0, 9), Smoother(np.ones(8), 2.0, 9)
    assert np.array_equal(few.perturbations(2, np.array([4])), many.perturbations(2, np.arange(6))[4:5, :3])
    assert not np.isin(few.perturbations(1, np.arange(6)), few.perturbations(2, np.arange(6))).any()


def test_fixed_and_missing_variables_stay_and_threads_change_nothing():
    prior, forward = problem(300, 900, 5)
    predictions = np.column_stack([forward(prior), np.ones(300), forward(prior)[:, 0]])
    update = Smoother(np.zeros(7), 0.1, 0).plan([], range(300), predictions)[1]
    prior[:, :3] = 0.0, -9.3, np.nan
    try:
        moved = [hf.set_threads(count) or update.apply(prior, prior) for count in (1, 3)]
    finally:
        hf.set_threads()
    np.testing.assert_array_equal(*moved)
    np.testing.assert_allclose(moved[0][:, :3], prior[:, :3], rtol=1e-14)
    assert np.isfinite(moved[0][:, 3:]).all()


def test_each_doubt_has_its_warning():
    prior, _ = problem(40, 6, 1)

    def texts(values, forward, ratio=0.9, roughness=1.9):
        smoother = Smoother(values, 0.05, 0, names=["well A", "well B"])
        first, *steps = calibrated(smoother, prior, forward)[1]
        steps = [replace(first, variance_ratio=ratio), *(replace(step, variance_ratio=1.0) for step in steps)]
        return " ".join(smoother.warnings([*steps[:-1], replace(steps[-1], roughness=roughness)]))

    assert not texts([1, 3], lambda x: x[:, :2])
    assert "outside the prior ensemble. The furthest is well B" in texts([1, 30], lambda x: x[:, :2])
    assert "predict the same" in texts([0, 0], lambda x: 0 * x[:, :2])
    contradiction = texts([1, 3], lambda x: x[:, [0, 0]])
    assert "far above the errors" in contradiction and "collapsed: the members agree" in contradiction
    assert "collapsed: the fields keep only 0.5 %" in texts([1, 3], lambda x: x[:, :2], 0.005)
    assert "2 times the prior's" in texts([1, 3], lambda x: x[:, :2], 2.0)
    assert "too rough" in texts([1, 3], lambda x: x[:, :2], roughness=2.1)


def test_bad_input_is_refused():
    for arguments, message in [
        (([1.0], 0.0, 0), "error must be positive"),
        (([np.nan], 1.0, 0), "values must be finite"),
        (([], 1.0, 0), "at least one"),
        (([1.0, 2.0], [1.0] * 3, 0), "one for each of 2"),
        (([1.0], 1.0, -1), "seed"),
        (([1.0], 1.0, 0, 51), "steps must be at most 50"),
        ((np.zeros(MOST_DATA + 1), 1.0, 0), "at most 20000 data"),
    ]:
        with pytest.raises(hf.InputError, match=message):
            Smoother(*arguments)
    with pytest.raises(hf.InputError, match="at least 4 members"):
        Smoother([1.0], 1.0, 0).plan([], range(3), np.ones((3, 1)))
    with pytest.raises(hf.InputError, match=r"member 0 predicts 1e\+200"):
        Smoother([1.0], 1.0, 0).plan([], range(4), np.full((4, 1), 1e200))
