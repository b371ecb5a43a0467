import itertools
import pickle

import numpy as np
import pytest
from scipy import stats

import hpcfield as hf
from hpcfield.fields.conditioning.signs import SignSampler
from tests.fields.sites import ensemble

MODEL = hf.Gaussian(dim=1, mean=-3.0, variance=2.0, scale=2.0)


def normal_score_of_size(y):
    return stats.norm.ppf(2 * stats.norm.cdf(np.abs(y)) - 1)


def test_signs_have_the_law_that_listing_all_of_them_gives():
    """The places are so close that a change of one sign alone is all but impossible for some."""
    x = np.array([0.0, 0.1, 0.25, 1.3, 1.4, 2.2, 3.5, 3.55, 4.4, 6.0])
    correlation = np.exp(-np.abs(x[:, None] - x) / 2)
    sizes = np.array([1.5, 1.2, 1.6, 0.3, 0.2, 1.0, 2.0, 1.9, 0.6, 1.1])
    patterns = np.array(list(itertools.product((-1, 1), repeat=10)))
    chances = stats.multivariate_normal(cov=correlation).pdf(patterns * sizes)
    expected = patterns.T * chances / chances.sum() @ patterns
    sampler = SignSampler(correlation, normal_score_of_size(sizes), np.zeros(10))
    drawn = np.array([sampler.draw(hf.Stream(1, n)) for n in range(800)])
    np.testing.assert_allclose(np.abs(drawn) - sizes, 0, atol=1e-9)
    found = np.sign(drawn).T @ np.sign(drawn) / 800
    assert (np.abs(found - expected) <= 4 * np.sqrt(np.abs(1 - expected**2) / 800) + 2 / 800).all()


@pytest.mark.slow
@pytest.mark.parametrize(("transform", "errors"), [("connected", [0, 0]), ("disconnected", [0.5, 0.05])])
def test_fields_match_rejection_sampling(transform, errors):
    grid, cells, values = hf.Grid(7), [1, 4], np.array([-4.0, -2.0])
    free = hf.Transformed(hf.Cholesky(MODEL), transform)
    x, random = grid.centres(0) / free.stretch, np.random.default_rng(0)
    root = np.linalg.cholesky(np.exp(-np.pi / 4 * ((x[:, None] - x) / 2) ** 2))
    beneath = random.normal(size=(1_000_000, 7)) @ root.T

    def log_k(y):
        return -3.0 + {"connected": -1, "disconnected": 1}[transform] * 2**0.5 * normal_score_of_size(y)

    measured = log_k(beneath[:, cells]) + np.sqrt(errors) * random.normal(size=(len(beneath), 2))
    kept = log_k(beneath[(np.abs(measured - values) < 0.08).all(axis=1)])
    fields = ensemble(hf.Conditioned(free, grid.centres(0)[cells], values, error_variance=errors), grid, 1200)
    assert len(kept) > 1000
    for cell in set(range(7)) - (set() if any(errors) else set(cells)):
        assert stats.ks_2samp(fields[:, cell], kept[:, cell]).pvalue > 1e-3


@pytest.mark.filterwarnings("ignore:the cells are coarse")
@pytest.mark.parametrize(
    "kind",
    [hf.Cholesky, hf.CirculantEmbedding, lambda m: hf.CirculantEmbedding(m, periodic=True), hf.Hybrid],
)
def test_every_generator_honours_the_measurements_about_a_trend(kind):
    model, grid = hf.Exponential(dim=2, mean=-3.0, variance=2.0, scale=1.5), hf.Grid((24, 20))
    free = hf.Trended(hf.Transformed(kind(model), "connected"), (0.1, 0.0))
    tied = hf.Conditioned(free, [(2.5, 1.5), (3.5, 1.5), (8.5, 6.5)], [1.0, -5.0, -2.0])
    field = pickle.loads(pickle.dumps(tied)).draw(1)
    np.testing.assert_allclose(field.on(grid)[[1, 1, 6], [2, 3, 8]], [1.0, -5.0, -2.0], atol=1e-6)
    if kind is hf.Hybrid:
        np.testing.assert_allclose(field.at([(5.5, 0.5)]), field.on(grid)[0, 5], atol=1e-6)


def test_too_few_trials_are_reported(monkeypatch):
    monkeypatch.setattr("hpcfield.fields.conditioning.signs._TRIALS", (2,))
    x = np.arange(30.0)
    sizes = np.abs(np.sin(x)) + 0.5
    with pytest.warns(hf.AccuracyWarning, match="not drawn from their exact law"):
        SignSampler(np.exp(-(((x[:, None] - x) / 2) ** 2)), normal_score_of_size(sizes), np.zeros(30))


def test_what_cannot_be_right_is_refused():
    free = hf.Transformed(hf.Hybrid(MODEL), "connected")
    with pytest.raises(hf.InputError, match='the mean must be "known"'):
        hf.Conditioned(free, [1.0], [0.0], mean="estimated")
    with pytest.raises(hf.InputError, match=r"7\.07 standard deviations"):
        hf.Conditioned(free, [1.0], [7.0])
    with pytest.raises(hf.InputError, match="no formula"):
        hf.Conditioned(free, [1.0], [0.0]).kriging_variance([2.0])
