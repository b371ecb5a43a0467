import dataclasses
import pickle
import tracemalloc
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcfield as hf
from tests.fields.ranks import on_two_ranks_and_more
from tests.support import once, run_on_ranks

TURNED = hf.Exponential(dim=2, variance=2.5, mean=-3.0, scale=5.0, anisotropy=(1, 0.3), rotation=30)
CASES = [
    (hf.Exponential(dim=1, variance=0.4, mean=1.0, scale=3.0), hf.Grid(101, 0.5)),
    (TURNED, hf.Grid((61, 23), (1.0, 0.5))),
    (hf.Gaussian(dim=2, variance=3.0, scale=12.0), hf.Grid((31, 17))),
    (hf.Exponential(dim=2, variance=2.0, scale=40.0), hf.Grid((20, 13))),
    (TURNED + hf.Nugget(dim=2, variance=0.5, mean=1.0), hf.Grid((1, 37))),
    (hf.Custom(dim=2, variance=2.0, correlation="exp(-r/6) * cos(r/8)"), hf.Grid((90, 11))),
    (hf.SeparableExponential(dim=2, variance=2.0, scale=3.0, rotation=20), hf.Grid((45, 40))),
    (
        hf.Spherical(dim=3, variance=1.5, scale=2.0, anisotropy=(1, 2, 0.4), rotation=(20, 30, 40)),
        hf.Grid((13, 7, 5)),
    ),
    (
        hf.TruncatedPowerLaw(dim=3, variance=2.0, hurst=0.3, mode_shape="gaussian", bands=[(0, 4)]),
        hf.Grid((19, 3, 2)),
    ),
]


def measured_error(generator, grid):
    """The embedding's covariance, summed from its waves by NumPy, against the model's at every lag."""
    waves = generator._embedding(grid).waves
    periods = waves.transform.periods
    torus = np.fft.irfftn(waves.variances(), periods, range(grid.dim), norm="forward")
    spans = zip(grid.shape, generator.periodic[::-1], strict=True)
    lags = [np.arange(-(n // 2), n // 2 + 1) if wraps else np.arange(1 - n, n) for n, wraps in spans]
    vectors = np.stack(np.meshgrid(*lags, indexing="ij")[::-1], axis=-1) * grid.spacing
    exact = generator.model.covariance(vectors.reshape(-1, grid.dim))
    return np.abs(torus[np.ix_(*lags)].ravel() - exact).max() / generator.model.variance


@pytest.mark.parametrize("tolerance", [1e-3, 1e-8])
@pytest.mark.parametrize(("model", "grid"), CASES)
def test_covariance_is_within_the_reported_error_at_every_lag(model, grid, tolerance):
    generator = hf.CirculantEmbedding(model, tolerance=tolerance)
    assert measured_error(generator, grid) - 1e-12 <= generator.covariance_error(grid) <= tolerance


@given(
    st.sampled_from([hf.Exponential, hf.Gaussian, hf.Spherical]),
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.floats(0.1, 30),
    st.floats(0.05, 1),
    st.floats(0, 180),
)
def test_reported_error_bounds_the_true_one(kind, cells, scale, ratio, angle):
    model = kind(dim=2, variance=2.0, scale=scale, anisotropy=(1, ratio), rotation=angle)
    generator, grid = hf.CirculantEmbedding(model, max_cells=20_000), hf.Grid(cells)
    assert measured_error(generator, grid) <= generator.covariance_error(grid) + 1e-12


@pytest.mark.parametrize(("model", "grid"), [CASES[0], CASES[1], CASES[4], CASES[7]])
def test_ensemble_mean_variance_and_variograms(model, grid):
    generator, count = hf.CirculantEmbedding(model), 1000
    fields = np.array([generator.draw(5, n).on(grid) for n in range(count)]) - model.mean
    samples = [(fields, 0.0), (fields**2, model.variance)]
    steps = [*np.eye(grid.dim, dtype=int), *3 * np.eye(grid.dim, dtype=int), np.ones(grid.dim, int)]
    for step in [*steps, np.diag(grid.cells)[0] - np.eye(grid.dim, dtype=int)[0]]:
        if step.any() and (step < grid.cells).all():
            ahead = fields[(..., *(slice(s, None) for s in step[::-1]))]
            behind = fields[(..., *(slice(-s or None) for s in step[::-1]))]
            samples.append(((ahead - behind) ** 2 / 2, model.variogram([step * grid.spacing])[0]))
    for values, expected in samples:
        means = values.reshape(count, -1).mean(axis=1)
        assert abs(means.mean() - expected) < 4 * means.std() / np.sqrt(count)


def test_only_periodic_axes_wrap_round():
    model, grid = hf.Exponential(dim=2, variance=2.0, scale=3.0), hf.Grid((47, 41))
    generator = hf.CirculantEmbedding(model, periodic=(False, True))
    assert generator.padded_cells(grid) == (70, 41)
    assert measured_error(generator, grid) <= generator.covariance_error(grid) + 1e-12 < 1e-3
    fields = np.array([generator.draw(1, n).on(grid) for n in range(400)])
    across_y, across_x = fields[:, 0] * fields[:, -1], fields[..., 0] * fields[..., -1]
    for products, expected in [(across_y.mean(axis=1), 2 * np.exp(-1 / 3)), (across_x.mean(axis=1), 0)]:
        assert abs(products.mean() - expected) < 4 * products.std() / 20


def test_short_range_models_get_little_padding():
    generator = hf.CirculantEmbedding(hf.Exponential(dim=2, scale=10.0, anisotropy=(1, 0.1)))
    assert generator.padded_cells(hf.Grid((400, 100))) == (480, 112)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (hf.Gaussian(dim=2, scale=60.0), {"max_cells": 5000}),
        (hf.Exponential(dim=2, scale=20.0), {"periodic": True}),
        (hf.Custom(dim=2, correlation=lambda r: 1.0 * (r < 4)), {}),
    ],
)
def test_an_inexact_embedding_warns_and_reports(model, options):
    generator, grid = hf.CirculantEmbedding(model, **options), hf.Grid((30, 30))
    with pytest.warns(hf.AccuracyWarning, match="covariance is off by"):
        generator.draw(1).on(grid)
    assert 0.01 < measured_error(generator, grid) <= generator.covariance_error(grid) + 1e-12
    assert not generator.meets_tolerance(grid)


def test_a_field_depends_on_seed_and_realization_alone():
    grid, generator = hf.Grid((700, 300)), hf.CirculantEmbedding(TURNED)
    try:
        hf.set_threads(1)
        first = generator.draw(7, 2).on(grid)
        hf.set_threads(3)
        generator.draw(1).on(hf.Grid((5, 5)))
        for same in (generator, pickle.loads(pickle.dumps(generator)), dataclasses.replace(generator)):
            np.testing.assert_array_equal(same.draw(7, 2).on(grid), first)
    finally:
        hf.set_threads()
    assert abs(np.corrcoef(first.ravel(), generator.draw(7, 3).on(grid).ravel())[0, 1]) < 0.06


@pytest.mark.parametrize("kind", [hf.Exponential, hf.Gaussian])
def test_a_small_field_is_the_one_that_fftw_gives(kind, monkeypatch):
    model, grid = kind(dim=2, variance=2.0, scale=4.0), hf.Grid((64, 50))
    small = hf.CirculantEmbedding(model).draw(1).on(grid)
    monkeypatch.setattr("hpcfield.fields.transforms.distributed_fft.SMALL", 0)
    np.testing.assert_allclose(hf.CirculantEmbedding(model).draw(1).on(grid), small, rtol=0, atol=1e-12)


def test_zero_variance_gives_the_mean():
    generator = hf.CirculantEmbedding(hf.Exponential(dim=2, variance=0.0, mean=-4.5, scale=3.0))
    np.testing.assert_array_equal(generator.draw(1).on(hf.Grid((9, 7))), -4.5)


@pytest.mark.parametrize("rotation", [0, (10, 20, 30)])
def test_memory_covers_the_peak(rotation):
    model = hf.Exponential(dim=3, scale=3.0, anisotropy=(1, 0.8, 0.5), rotation=rotation)
    generator, grid = hf.CirculantEmbedding(model), hf.Grid((90, 80, 70))
    generator.draw(1).on(hf.Grid((4, 4, 4)))
    tracemalloc.start()
    generator.draw(1).on(grid)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.8 * peak < generator.memory(grid) < 2 * peak


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: hf.CirculantEmbedding(hf.PowerLaw(dim=2, hurst=0.3)), "infinite.*Hybrid"),
        (lambda: hf.CirculantEmbedding(TURNED, periodic=[True]), "each of 2 axes"),
        (lambda: hf.CirculantEmbedding(TURNED, periodic="yes"), "true or false"),
        (lambda: hf.CirculantEmbedding(TURNED, tolerance=0.5), "tolerance"),
        (lambda: hf.CirculantEmbedding(TURNED, max_cells=10).memory(hf.Grid((9, 9))), "needs at least"),
        (lambda: hf.CirculantEmbedding(TURNED).draw(1).on(hf.Grid(9)), "2 dimensions"),
        (lambda: hf.CirculantEmbedding(TURNED).draw(1).at([[0, 0]]), "only on a grid"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(hf.InputError, match=message):
        attempt()


def same_as_serial(comm):
    warnings.simplefilter("error", hf.AccuracyWarning)
    tiny = hf.Exponential(dim=3, scale=0.5), hf.Grid((2, 1, 1))
    generators = [(hf.CirculantEmbedding(model), grid) for model, grid in [*CASES[:3], *CASES[7:], tiny]]
    generators.append((hf.CirculantEmbedding(TURNED, periodic=(True, False)), hf.Grid((83, 5))))
    for generator, whole in generators:
        grid, field = hf.Grid(whole.cells, whole.spacing, comm=comm), generator.draw(11, 3)
        serial, error = once(comm, field.on, whole), once(comm, generator.covariance_error, whole)
        np.testing.assert_allclose(field.on(grid), serial[grid.block], rtol=0, atol=1e-11)
        assert generator.covariance_error(grid) == pytest.approx(error, abs=1e-12)


def on_each_rank_count(comm):
    on_two_ranks_and_more(comm, same_as_serial)


@pytest.mark.slow
def test_same_field_on_any_ranks():
    run_on_ranks(4, on_each_rank_count)
