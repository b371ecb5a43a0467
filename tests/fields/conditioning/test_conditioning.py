import math
import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcfield as hf
from hpcfield.fields.conditioning import between_cells, covariance_sum
from hpcfield.fields.conditioning.covariance_sum import block_points
from tests.support import once, run_on_ranks

MODEL = hf.Exponential(dim=2, variance=2.5, mean=-3.0, scale=5.0, anisotropy=(1, 0.5), rotation=30)
GRID = hf.Grid((14, 9), (1.0, 0.7), origin=(100.0, -2.0))
# At a centre, between centres, a close pair, by the edge, and outside.
POINTS = np.array([[103.5, -0.25], [107.2, 1.3], [110.1, 3.0], [110.3, 3.1], [100.1, 4.2], [116.0, -3.0]])
VALUES = np.array([-1.0, -4.5, -2.0, -2.6, -0.5, -5.0])
CENTRES = block_points(GRID)[[3, 40, 41, 77, 125]]


def textbook(model, points, values, targets, errors=0.0, mean="known"):
    """Simple kriging from covariances, or ordinary kriging from variograms with Lagrange's multiplier."""
    count, function = len(points), model.covariance if mean == "known" else lambda h: -model.variogram(h)
    matrix = function(points[:, None] - points) + np.diag(np.broadcast_to(errors, count))
    cross = function(points[:, None] - targets)
    if mean == "known":
        weights = np.linalg.solve(matrix, cross)
        return model.mean + (values - model.mean) @ weights, model.variance - (weights * cross).sum(axis=0)
    bordered = np.block([[matrix, np.ones((count, 1))], [np.ones((1, count)), 0]])
    cross = np.vstack([cross, np.ones(len(targets))])
    weights = np.linalg.solve(bordered, cross)
    return values @ weights[:-1], -(weights * cross).sum(axis=0)


def assert_moments(generator, grid, mean, variance, count):
    """In every cell, within 4.5 standard errors."""
    fields = np.array([generator.draw(2, n).on(grid).ravel() for n in range(count)]) - mean
    for samples, expected in [(fields, 0.0), (fields**2, variance)]:
        assert (
            abs(samples.mean(axis=0) - expected) < 4.5 * samples.std(axis=0) / math.sqrt(count) + 1e-9
        ).all()


@pytest.mark.parametrize(
    ("free", "errors", "mean"),
    [
        (hf.CirculantEmbedding(MODEL), 0.0, "known"),
        (
            hf.CirculantEmbedding(MODEL + hf.Nugget(dim=2, variance=0.4)),
            [0, 0.5, 0, 0.1, 2, 0.3],
            "estimated",
        ),
        (hf.Hybrid(MODEL, modes=128), 0.3, "known"),
        (hf.Randomization(MODEL, modes=256), 0.0, "estimated"),
        (hf.Hybrid(hf.PowerLaw(dim=2, hurst=0.35), modes=256), 0.0, "estimated"),
    ],
)
@pytest.mark.slow
def test_ensemble_matches_the_kriging_formulas(free, errors, mean):
    generator = hf.Conditioned(free, POINTS, VALUES, error_variance=errors, mean=mean)
    expected = textbook(free.model, POINTS, VALUES, block_points(GRID), errors, mean)
    for method, values in zip((generator.kriging_mean, generator.kriging_variance), expected, strict=True):
        np.testing.assert_allclose(method(GRID).ravel(), values, atol=1e-6)
        np.testing.assert_allclose(method(block_points(GRID)), values, atol=1e-6)
    assert_moments(generator, GRID, *expected, count=1000)


@pytest.mark.parametrize("kind", [hf.Randomization, hf.Hybrid, hf.Wavelet, hf.Fourier])
def test_fields_pass_through_the_measurements_and_agree_with_the_grid(kind):
    model = hf.Gaussian(dim=2, variance=2.0, mean=-3.0, scale=2.0) if kind is hf.Fourier else MODEL
    field = hf.Conditioned(kind(model), POINTS, VALUES).draw(1)
    np.testing.assert_allclose(field.at(POINTS), VALUES, atol=1e-8)
    np.testing.assert_allclose(field.on(GRID).ravel(), field.at(block_points(GRID)), atol=1e-7)


@pytest.mark.parametrize(
    ("model", "grid"),
    [
        (MODEL, GRID),
        (hf.Exponential(dim=3, variance=2.0, scale=4.0), hf.Grid((2, 2, 6), (1, 1, 0.3))),
        (hf.Gaussian(dim=2, variance=2.0, scale=3.0), hf.Grid((20, 20))),
    ],
)
@pytest.mark.slow
def test_points_between_cells_give_the_exact_variance(model, grid):
    """The variance that the linear construction implies, free of sampling error."""
    points = grid.origin + np.random.default_rng(0).uniform(size=(25, grid.dim)) * grid.lengths
    generator = hf.Conditioned(hf.CirculantEmbedding(model), points, np.full(25, model.mean))
    between = generator._strategy(grid)._between
    cells, shares = block_points(between.cover), np.zeros((25, between.cover.size))
    shares[between._owners, between._cells] = between._shares
    weights = np.linalg.solve(
        model.covariance(points[:, None] - points), model.covariance(points[:, None] - cells)
    )
    response = np.eye(len(cells)) - weights.T @ between._links.solve(shares)
    variance = (response @ model.covariance(cells[:, None] - cells) * response).sum(axis=1)
    variance += np.square(weights.T @ between._links.solve(np.diag(between._deviations))).sum(axis=1)
    error = (
        abs(between.cropped(variance.reshape(between.cover.shape)) - generator.kriging_variance(grid)).max()
        / model.variance
    )
    assert error < min(3e-3, generator.covariance_error(grid) + 1e-6)


@pytest.mark.parametrize(
    ("model", "cells", "tolerance"),
    [
        (hf.Exponential(dim=1, variance=2.0, scale=30.0), (3000,), 1e-5),
        (MODEL + hf.Nugget(dim=2, variance=0.3), (150, 70), 1e-5),
        (hf.SeparableExponential(dim=2, variance=2.0, scale=40.0), (90, 101), 1e-6),
        (hf.PowerLaw(dim=2, hurst=0.7), (100, 1), 1e-4),
        (hf.Exponential(dim=3, variance=2.0, scale=6.0, anisotropy=(1, 1, 0.4)), (40, 31, 12), 1e-4),
    ],
)
def test_fast_sum_matches_the_formulas(model, cells, tolerance, monkeypatch):
    for name, value in [
        ("_DIRECT_PAIRS", 0),
        ("_STORED_PAIRS", 0),
        ("_NEAR_PAIRS", 2**17),
        ("_WINDOW", 2**15),
    ]:
        monkeypatch.setattr(covariance_sum, name, value)
    grid, rng = hf.Grid(cells, 0.5, origin=5e5), np.random.default_rng(0)
    points = 5e5 + rng.uniform(-0.1, 1.1, (30, grid.dim)) * grid.lengths
    points[0], points[1] = block_points(grid)[17], 5e5 - 1000
    values = rng.normal(size=30)
    kind = hf.Randomization if isinstance(model, hf.SeparableExponential) else hf.Hybrid
    generator = hf.Conditioned(kind(model), points, values, mean="estimated")
    expected = textbook(model, points, values, block_points(grid), mean="estimated")[0]
    np.testing.assert_allclose(generator.kriging_mean(grid).ravel(), expected, atol=tolerance)
    assert generator.draw(1).on(grid).flat[17] == pytest.approx(values[0], abs=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("free", "mean"),
    [
        (
            hf.CirculantEmbedding(hf.Exponential(dim=2, variance=2.0, mean=-3.0, scale=1.0), periodic=True),
            "known",
        ),
        (hf.FractionalFilter(hf.OperatorScaling(dim=2, hurst=(0.7, 0.4), directions=(10, 70))), "estimated"),
        (
            hf.FractionalFilter(hf.OperatorScaling(dim=2, orders=(1, 0.3), variance=2.0), rescale="ensemble"),
            "known",
        ),
    ],
)
def test_fields_that_exist_only_at_cells(free, mean):
    generator = hf.Conditioned(free, CENTRES, VALUES[:5], error_variance=[0, 0, 0, 0.5, 0], mean=mean)
    np.testing.assert_allclose(generator.draw(1).on(GRID).flat[[3, 40, 125]], VALUES[[0, 1, 4]], atol=1e-8)
    moments = generator.kriging_mean(GRID).ravel(), generator.kriging_variance(GRID).ravel()
    assert_moments(generator, GRID, *moments, count=600)
    with pytest.warns(hf.AccuracyWarning, match="2 measurements were moved.* 1 were merged"):
        field = hf.Conditioned(free, [[103.4, -1.6], [103.7, -1.8]], [-1.0, -2.0]).draw(1).on(GRID)
    assert field[0, 3] == pytest.approx(-1.5)
    with pytest.raises(hf.InputError, match="outside the grid"):
        hf.Conditioned(free, POINTS, VALUES).draw(1).on(GRID)


def test_periodic_kriging_reaches_round():
    free = hf.CirculantEmbedding(hf.Exponential(dim=1, scale=2.0), periodic=True)
    mean = hf.Conditioned(free, [0.5], [2.0]).kriging_mean(hf.Grid(60))
    np.testing.assert_allclose(mean[[-2, -1, 0, 1]], 2 * np.exp([-1, -0.5, 0, -0.5]))


@pytest.mark.parametrize("kind", [hf.CirculantEmbedding, hf.Hybrid])
def test_a_centre_is_recognised_through_rounding(kind):
    model, grid = hf.Exponential(dim=1, scale=1.0) + hf.Nugget(dim=1), hf.Grid(20, 0.1)
    assert grid.centres(0)[1] != 0.15
    assert hf.Conditioned(kind(model), [0.15], [2.0]).draw(1).on(grid)[1] == pytest.approx(2.0)


def test_repeats_are_merged_and_reported():
    points, values = [[1, 1], [0.0, 2], [1, 1], [5, 5], [-0.0, 2], [1, 1]], [1.0, 0.0, 2.0, 3.0, 4.0, 9.0]
    generator = hf.Conditioned(hf.Hybrid(MODEL), points, values, error_variance=[0, 1, 0, 0.5, 3, 1])
    np.testing.assert_allclose(generator.points, [[1, 1], [0, 2], [5, 5]])
    np.testing.assert_allclose(generator.values, [1.5, 1.0, 3.0])
    np.testing.assert_allclose(generator.error_variance, [0, 0.75, 0.5])
    assert [repeat.rows for repeat in generator.repeats] == [(0, 2, 5), (1, 4)]
    assert "5 measurements at 2 repeated locations were merged" in generator.summary


@given(st.lists(st.tuples(st.integers(0, 4), st.floats(-5, 0), st.floats(0.1, 2)), min_size=1, max_size=9))
def test_merging_noisy_repeats_changes_nothing(rows):
    x, values, errors = np.array(rows).T
    points = np.column_stack([100 + x, x])
    generator = hf.Conditioned(hf.CirculantEmbedding(MODEL), points, values, error_variance=errors)
    found = generator.kriging_mean(CENTRES), generator.kriging_variance(CENTRES)
    np.testing.assert_allclose(found, textbook(MODEL, points, values, CENTRES, errors), atol=1e-9)


def test_set_up_is_done_once_and_survives_pickling(monkeypatch):
    generator = hf.Conditioned(hf.CirculantEmbedding(MODEL), POINTS, VALUES)
    first = generator.draw(1).on(GRID)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(generator)).draw(1).on(GRID), first)
    monkeypatch.setattr("scipy.linalg.cholesky", None)
    monkeypatch.setattr(hf.Exponential, "variogram", None)
    np.testing.assert_array_equal(generator.draw(1).on(GRID), first)


def test_values_that_the_model_cannot_explain_warn():
    with pytest.warns(hf.AccuracyWarning, match="Check that they are ln K"):
        hf.Conditioned(hf.Hybrid(MODEL), POINTS, 1000 * np.exp(VALUES))


def test_magnified_generator_errors_warn():
    model, points = hf.Gaussian(dim=1, scale=20.0), np.arange(0.5, 60, 3)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        hf.Conditioned(hf.CirculantEmbedding(model, tolerance=0.1), points, 0 * points).draw(1).on(
            hf.Grid(60)
        )
    assert any("magnifies" in str(warning.message) for warning in caught)


SCALED = hf.OperatorScaling(dim=2, hurst=0.5, variance=1.0)
SMOOTH = hf.Hybrid(hf.Gaussian(dim=1, scale=9.0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"generator": MODEL}, "unconditional generator"),
        ({"generator": hf.FractionalFilter(SCALED, noise="laplace")}, "not Gaussian"),
        ({"generator": hf.FractionalFilter(SCALED)}, '"ensemble"'),
        ({"generator": hf.Hybrid(hf.PowerLaw(dim=2, hurst=0.3))}, '"estimated"'),
        ({"generator": hf.Hybrid(hf.Exponential(dim=2, variance=0, scale=1))}, "zero variance"),
        ({"generator": SMOOTH, "points": [0, 1e-7], "values": [0, 1]}, "too close"),
        ({"points": np.empty((0, 2)), "values": []}, "at least one"),
        ({"points": np.ones((6, 3))}, r"shape \(n, 2\)"),
        ({"points": POINTS * [1, 1e7]}, "too far outside"),
        ({"points": np.arange(20_002).reshape(-1, 2), "values": np.zeros(10_001)}, "at most 10000"),
        ({"values": VALUES[:5]}, "each of 6 points"),
        ({"values": [0, 0, -np.inf, 0, 0, 0]}, "row 2 is -inf"),
        ({"error_variance": -0.1}, "not negative"),
        ({"error_variance": [1, 2]}, "one for each value"),
        ({"mean": "estimate"}, "did you mean 'estimated'"),
    ],
)
def test_bad_input_is_refused(change, message):
    arguments = {"generator": hf.CirculantEmbedding(MODEL), "points": POINTS, "values": VALUES, **change}
    with pytest.raises(hf.InputError, match=message):
        hf.Conditioned(**arguments).draw(1).on(GRID)


def test_facies_are_refused():
    units = [hf.Unit(proportion=0.5, mean=mean) for mean in (0.0, 1.0)]
    with pytest.raises(hf.InputError, match="not Gaussian"):
        hf.Conditioned(hf.Tessellation(hf.Facies(dim=2, units=units, indicator_scale=1.0)), POINTS, VALUES)


def same_as_serial(comm):
    warnings.simplefilter("error", hf.AccuracyWarning)
    solid, rng = hf.Exponential(dim=3, variance=2.0, scale=2.0), np.random.default_rng(0)
    oblique = hf.FractionalFilter(hf.OperatorScaling(dim=2, hurst=(0.7, 0.4), directions=(10, 70)))
    covariance_sum._WINDOW = between_cells._CANDIDATES = 2**11
    for limit in (2**22, 0):
        covariance_sum._DIRECT_PAIRS = covariance_sum._STORED_PAIRS = limit
        for free, points, whole in [
            (hf.CirculantEmbedding(MODEL), POINTS, GRID),
            (hf.CirculantEmbedding(solid), rng.uniform(-1, 6, (6, 3)), hf.Grid((7, 5, 2))),
            (hf.Hybrid(MODEL), POINTS, hf.Grid((2, 1), origin=(105, 0))),
            (oblique, CENTRES, GRID),
        ]:
            generator = hf.Conditioned(
                free, points, VALUES[: len(points)], error_variance=0.01, mean="estimated"
            )
            grid = hf.Grid(whole.cells, whole.spacing, whole.origin, comm)
            for method in (generator.draw(4, 1).on, generator.kriging_mean, generator.kriging_variance):
                np.testing.assert_allclose(
                    method(grid), once(comm, method, whole)[grid.block], rtol=0, atol=1e-9
                )
            assert generator.memory(grid) > 0


@pytest.mark.slow
def test_same_field_on_any_ranks():
    run_on_ranks(3, same_as_serial)


@pytest.mark.slow
@pytest.mark.parametrize("cells", [(700, 600), (70, 50, 90)])
def test_threads_change_no_bit_of_a_large_field(cells, monkeypatch):
    monkeypatch.setattr(covariance_sum, "_WINDOW", 2**13)
    grid, rng = hf.Grid(cells), np.random.default_rng(0)
    free = hf.Hybrid(hf.Exponential(dim=grid.dim, scale=5.0), 64)
    generator = hf.Conditioned(
        free, rng.uniform(size=(150, grid.dim)) * cells, rng.normal(size=150), error_variance=0.1
    )
    try:
        fields = [(hf.set_threads(count), generator.draw(1).on(grid))[1] for count in (1, 3)]
    finally:
        hf.set_threads()
    np.testing.assert_array_equal(*fields)
