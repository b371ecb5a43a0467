"""Randomization, Hybrid, Fourier and Wavelet: their statistics, and one field however it is asked for."""

import functools
import pickle

import numpy as np
import pytest

import hpcfield as hf
from hpcfield.fields.pointwise.turning_bands import TAPS
from hpcfield.random import Stream
from tests.fields.ranks import on_two_ranks_and_more
from tests.support import once, run_on_ranks

ERRORS = 4.5  # standard errors; the file makes some 700 comparisons
SHAPES = {
    1: {},
    2: {"anisotropy": (1, 0.3), "rotation": 25.0},
    3: {"anisotropy": (1, 0.5, 0.2), "rotation": (25.0, 10.0, -40.0)},
}
HYBRID = functools.partial(hf.Hybrid, modes=256)
RANDOMIZATION = functools.partial(hf.Randomization, modes=256)
WAVELET = functools.partial(hf.Wavelet, lines=1)  # one line a level: the ensemble's covariance is the same


def truncated(dim, shape="gaussian", hurst=0.35, bands=((0.0, 2.0),), **options):
    return hf.TruncatedPowerLaw(dim=dim, variance=2.5, hurst=hurst, mode_shape=shape, bands=bands, **options)


def centres(grid):
    axes = [grid.centres(axis) for axis in reversed(range(grid.dim))]
    return np.reshape(np.meshgrid(*axes, indexing="ij")[::-1], (grid.dim, -1)).T


def ensemble(generator, points, count):
    return np.array([generator.draw(11, realization).at(points) for realization in range(count)])


def assert_mean(samples, expected, bias=0.0):
    errors = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= ERRORS * errors + bias)


def assert_statistics(generator, count=600, lengths=(0.3, 2.0, 9.0)):
    model = generator.model
    directions = np.vstack([np.eye(model.dim), np.ones(model.dim)])
    lags = np.concatenate([length * directions for length in lengths])
    values = ensemble(generator, 3.7 + np.vstack([np.zeros(model.dim), lags]), count) - model.mean
    assert_mean(values[:, 0], 0.0)
    assert_mean(values[:, 0] ** 2, model.variance)
    assert_mean((values[:, 1:] - values[:, :1]) ** 2 / 2, model.variogram(lags))


@pytest.mark.slow
@pytest.mark.parametrize("make", [RANDOMIZATION, HYBRID, WAVELET])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_ensemble_has_the_mean_variance_and_directional_variograms(make, dim):
    assert_statistics(make(hf.Exponential(dim=dim, variance=2.5, mean=-3.0, scale=4.0, **SHAPES[dim])))


@pytest.mark.parametrize("make", [RANDOMIZATION, HYBRID, WAVELET])
def test_sums_keep_each_anisotropy_the_nugget_and_one_mean(make):
    smooth = hf.Gaussian(dim=2, variance=1.5, mean=1.0, scale=3.0, **SHAPES[2])
    rough = hf.Exponential(dim=2, variance=0.7, mean=-4.0, scale=1.0, anisotropy=(1, 5))
    assert_statistics(make(smooth + rough + hf.Nugget(dim=2, variance=0.6)), lengths=(1e-9, 0.5, 3.0))


def test_randomization_draws_the_separable_exponential():
    assert_statistics(RANDOMIZATION(hf.SeparableExponential(dim=2, variance=2.5, mean=1.0, scale=2.0)))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_fourier_ensemble_matches_a_smooth_model(dim):
    model = hf.Gaussian(dim=dim, variance=2.5, mean=-3.0, scale=4.0, **SHAPES[dim])
    assert_statistics(hf.Fourier(model, 4000), lengths=(0.3, 2.0))


def wave_variograms(generator, lags, draws):
    """Variograms given the wave vectors, which have none of the sampling error of the weights."""
    drawn = (generator.draw(3, realization).terms[0].waves.frequencies for realization in range(draws))
    return np.array([2 * np.sin(np.pi * lags @ each) ** 2 @ generator._tables[0].variances for each in drawn])


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        truncated(1, "exponential"),
        truncated(2, hurst=0.05),
        truncated(3, hurst=0.95, **SHAPES[3]),
        truncated(2, bands=[(1e-9, 1e-7), (0.1, 2.0)]),
        hf.Matern(dim=2, scale=1.0, smoothness=1.2),
        hf.Gaussian(dim=3, scale=1.0),
        hf.Spherical(dim=3, scale=1.0),
        hf.PowerLaw(dim=2, hurst=0.05),
        hf.PowerLaw(dim=1, hurst=0.98),
    ],
)
def test_hybrid_strata_hold_the_variogram_at_every_lag(model):
    lags = np.outer(np.logspace(-13, 2, 16), np.ones(model.dim))
    ratios = wave_variograms(hf.Hybrid(model, 4096), lags, 60) / model.variogram(lags)
    assert_mean(ratios, 1.0, bias=1e-4)
    assert ratios.std(axis=0).max() < 0.15


@pytest.mark.parametrize("options", [{"modes": 1}, {"modes": 7}, {"modes": 40, "strata": 3}])
def test_few_modes_or_strata_leave_hybrid_unbiased(options):
    assert_statistics(hf.Hybrid(truncated(2, mean=1.0), **options), count=1500)


@pytest.mark.parametrize("shape", ["gaussian", "exponential"])
@pytest.mark.parametrize("kind", [hf.Hybrid, hf.Wavelet])
@pytest.mark.slow
def test_hesse_2014_variogram_holds_over_14_decades(kind, shape):
    """4000 increments a lag make 10 % about 4.5 standard errors."""
    model, lags = truncated(1, shape), np.logspace(-13, 1, 15)
    points = np.arange(-4, 4)[:, None] * 25.0 + np.append(0.0, lags)
    values = ensemble(kind(model), points.ravel(), 500).reshape(-1, *points.shape)
    ratios = (
        (values[..., 1:] - values[..., :1]) ** 2
        / 2
        / model.variogram((points[:, 1:] - points[:, :1])[..., None])
    )
    assert np.abs(ratios.mean(axis=(0, 1)) - 1).max() < 0.1
    assert np.abs(np.mean(ratios**2, axis=(0, 1)) / ratios.mean(axis=(0, 1)) ** 2 - 3).max() < 0.4  # kurtosis


@pytest.mark.slow
@pytest.mark.parametrize("make", [HYBRID, WAVELET])
@pytest.mark.parametrize(("dim", "base", "least"), [(2, 0.0, -13), (3, 0.0, -13), (2, (5e5, 5e6), -8)])
def test_variogram_holds_in_more_dimensions_and_at_map_coordinates(make, dim, base, least):
    model = truncated(dim, hurst=0.8)
    points = base + np.outer(np.append(0.0, np.logspace(least, 1, 6)), np.ones(dim))
    values = ensemble(make(model), points, 500)
    assert_mean((values[:, 1:] - values[:, :1]) ** 2 / 2, model.variogram(points[1:] - points[0]))


@pytest.mark.slow
@pytest.mark.parametrize("make", [HYBRID, WAVELET])
@pytest.mark.parametrize(("dim", "hurst"), [(1, 0.95), (2, 1 / 3), (3, 0.1)])
def test_power_law_is_pinned_and_has_stationary_increments(make, dim, hurst):
    model = hf.PowerLaw(
        dim=dim, hurst=hurst, coefficient=2.5, mean=-3.0, pin=(2.0, -1.0, 0.5)[:dim], **SHAPES[dim]
    )
    lags = np.outer([0.0, 1e-11, 1e-3, 1e3, 1e6], np.ones(dim))
    points = np.concatenate([model.pin + lags, 40.0 + lags])
    values = ensemble(make(model), points, 500).reshape(-1, 2, len(lags))
    assert np.all(values[:, 0, 0] == -3.0)
    exact = points.reshape(2, -1, dim)
    assert_mean((values[..., 1:] - values[..., :1]) ** 2 / 2, model.variogram(exact[:, 1:] - exact[:, :1]))


@pytest.mark.parametrize(
    "model",
    [truncated(1), truncated(1, "exponential"), truncated(1, hurst=0.9), hf.Gaussian(dim=1, scale=1.0)],
)
def test_wavelet_shapes_hold_the_variogram_wherever_it_is_measured(model):
    """Σ over levels and weights of the squared change of the shapes, which needs no sampling."""
    term = hf.Wavelet(model).draw(1).terms[0]

    def shapes(line, x, reference):
        t = term.frequencies[0, line] * x + term.offsets[line]
        values = np.polynomial.polynomial.polyval(t - round(t), term.polynomials[line])
        shift, padded = min(round(t) - reference, TAPS), np.zeros(2 * TAPS)
        padded[shift : shift + TAPS] = values
        return padded

    for x in (0.0, 3e-7):
        for lag in np.logspace(-10, 1, 6):
            total = 0.0
            for line in range(len(term.levels)):
                cell = round(term.frequencies[0, line] * x + term.offsets[line])
                total += np.sum((shapes(line, x + lag, cell) - shapes(line, x, cell)) ** 2) / 2
            assert total == pytest.approx(model.variogram(lag), rel=1e-3, abs=0)


@pytest.mark.slow
def test_the_last_wavelet_level_stands_for_all_finer_ones():
    """At H = 0.02 a quarter of the variance lies beyond it."""
    assert_statistics(hf.Wavelet(truncated(1, hurst=0.02, mean=1.0)), count=1500, lengths=(1e-12, 1.0))


def test_one_wavelet_line_is_the_sum_of_its_weights_times_its_shape():
    term = hf.Wavelet(hf.Gaussian(dim=1, scale=1.0)).draw(5).terms[0]
    x, expected, out = np.linspace(100.0, 130.0, 700), np.zeros(700), np.zeros(700)
    for line in range(len(term.levels)):
        t = term.frequencies[0, line] * x + term.offsets[line]
        cells = np.rint(t).astype(int)
        weights = Stream(5, 0, "field/part 0/weights").normal(cells.max() + TAPS, draw=line)
        shapes = np.polynomial.polynomial.polyval(t - cells, term.polynomials[line])
        expected += np.sum(shapes * weights[cells + np.arange(TAPS)[:, None]], axis=0)
    term.add_at(x[None], out)
    assert np.abs(out - expected).max() < 1e-12


def test_too_few_levels_are_reported():
    with pytest.warns(hf.AccuracyWarning, match="8 levels put"):
        generator = hf.Wavelet(truncated(1), levels=8)
    assert (
        generator.covariance_error(hf.Grid(10))
        > 0.1
        > 0.005
        > hf.Wavelet(truncated(1)).covariance_error(hf.Grid(10))
    )


@pytest.mark.parametrize("make", [functools.partial(hf.Hybrid, modes=1500), WAVELET])
@pytest.mark.parametrize(("spacing", "origin"), [(1.0, 0.0), (0.1, -3.3), (0.1, 5e6), (1e-11, 1.0)])
@pytest.mark.parametrize("cells", [(3000,), (67, 45), (19, 14, 13)])
def test_a_grid_and_its_centres_give_one_field(make, cells, spacing, origin):
    dim, grid = len(cells), hf.Grid(cells, spacing, origin)
    for model in (truncated(dim, **SHAPES[dim]), hf.PowerLaw(dim=dim, hurst=0.6, pin=0.3)):
        field = make(model).draw(2)
        values = field.on(grid).ravel()
        chosen = np.arange(0, grid.size, 7)
        gap = np.abs(values[chosen] - field.at(centres(grid)[chosen])).max()
        assert gap < 1e-9 * values.std() + 1e-13 * max(np.abs(values).max(), 1.0)  # or rounding


@pytest.mark.parametrize("cells", [(1001,), (90, 70), (29, 31, 37)])
def test_the_long_waves_of_a_power_law_cost_a_grid_no_accuracy(cells):
    generator, grid = hf.Hybrid(hf.PowerLaw(dim=len(cells), hurst=0.3), 500), hf.Grid(cells, 0.5)
    ends = np.r_[:200, -200:0]  # the transform is least accurate at the edges
    for realization in range(10):
        field = generator.draw(5, realization)
        values = field.on(grid).ravel()
        assert np.abs(values[ends] - field.at(centres(grid)[ends])).max() < 1e-9 * values.std()


@pytest.mark.parametrize("make", [HYBRID, WAVELET])
def test_zooming_at_map_coordinates_shows_the_same_field(make):
    field, middle = make(truncated(2) + hf.Nugget(dim=2)).draw(4), np.array([5e5, 5e6])
    for spacing in (1.0, 2.0**-12, 2.0**-24):
        wide = field.on(hf.Grid((33, 33), spacing, middle - 16.5 * spacing))
        close = field.on(hf.Grid((33, 33), spacing / 4, middle - 16.5 * spacing / 4))
        assert np.abs(wide[12:21, 12:21] - close[::4, ::4]).max() < 1e-9


def strongest_ripple(values):
    """The share of the fine texture along x in its strongest wave: about 0.013 in a Gaussian field."""
    steps = np.diff(values, axis=1)
    power = np.abs(np.fft.rfft2(steps * np.outer(*map(np.hanning, steps.shape))))[:, 12:] ** 2
    return 1.5**2 * power.max() / power.sum()  # the taper spreads a wave over 1.5 bins an axis


@pytest.mark.slow
def test_default_settings_show_no_ripples_in_a_thin_turned_medium():
    model, grid = hf.Exponential(dim=2, scale=1000.0, anisotropy=(1, 0.008), rotation=2.0), hf.Grid((65, 64))
    for generator in (hf.Hybrid(model), hf.Wavelet(model), hf.best_generator(model, grid)):
        assert strongest_ripple(generator.draw(1).on(grid)) < 0.05
    assert strongest_ripple(hf.Randomization(model, 1000).draw(1).on(grid)) > 0.05


def test_fourier_with_a_period_is_periodic_and_accurate():
    model, grid = hf.Gaussian(dim=2, variance=2.5, scale=2.0, **SHAPES[2]), hf.Grid((60, 24), 0.5)
    generator = hf.Fourier(model, 3000, period=grid.lengths)
    field, points = generator.draw(1), centres(grid)[::50]
    for shift in np.diag(grid.lengths):
        assert field.at(points + shift) == pytest.approx(field.at(points), abs=1e-12)
    assert generator.covariance_error(grid) < 1e-6
    assert len(field.terms[0].waves.phases) <= 3000


def test_fourier_states_the_variance_that_it_loses_and_its_repetition():
    with pytest.warns(hf.AccuracyWarning, match="hold 50.0%"):  # (2/π) arctan 1
        generator = hf.Fourier(hf.Exponential(dim=1, variance=2.5, scale=1.0), 100, max_wave_number=1.0)
    assert generator.covariance_error(hf.Grid(10)) == pytest.approx(0.5, abs=1e-4)
    repeating = hf.Fourier(hf.Gaussian(dim=1, scale=1.0), 16, max_wave_number=2 * np.pi)
    with pytest.warns(hf.AccuracyWarning, match="off by 100.0%"):
        values = repeating.draw(1).on(hf.Grid(33))
    assert values[16:32] == pytest.approx(-values[:16], abs=1e-9)


def test_fourier_power_law_is_pinned_and_right_between_its_cutoffs():
    model = hf.PowerLaw(dim=1, hurst=1 / 3, coefficient=2.5, mean=1.0, pin=7.0)
    values = ensemble(hf.Fourier(model, 4096), [7.0, 107.0, 307.0], 600)
    assert np.all(values[:, 0] == 1.0)
    assert_mean((values[:, 1:] - 1) ** 2 / 2, model.variogram([100.0, 300.0]))


def test_a_nugget_is_a_function_of_the_point():
    field = hf.Hybrid(hf.Nugget(dim=3, variance=2.5, mean=1.0)).draw(1)
    values = field.on(hf.Grid((20, 20, 20), origin=-10.5))
    assert field.at([[0.0, 0.0, 0.0], [-0.0, 0.0, -0.0]]).tolist() == [values[10, 10, 10]] * 2
    assert len(np.unique(values)) == values.size
    assert_mean((values.ravel() - 1) ** 2, 2.5)


@pytest.mark.parametrize("kind", [hf.Randomization, hf.Hybrid, hf.Fourier, hf.Wavelet])
def test_no_variance_gives_the_mean_and_no_points_give_nothing(kind):
    field = kind(hf.Exponential(dim=2, variance=0.0, mean=2.0, scale=1.0)).draw(1)
    assert np.all(field.on(hf.Grid((3, 2))) == 2.0)
    assert kind(hf.Gaussian(dim=2, scale=1.0)).draw(1).at(np.empty((0, 2))).shape == (0,)


def test_randomization_survives_the_heaviest_tails():
    values = hf.Randomization(truncated(2, hurst=0.01), 4096).draw(1).on(hf.Grid((64, 64), 64.0))
    assert values.var() == pytest.approx(2.5, rel=ERRORS * np.sqrt(3 / 4096))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "cells"), [(hf.Hybrid, (600, 500)), (HYBRID, (70, 60, 50)), (WAVELET, (70, 50))]
)
def test_threads_and_pickling_change_no_bit(make, cells):
    generator, grid = make(truncated(len(cells))), hf.Grid(cells, 0.1)
    points = centres(grid)[:5000]
    try:
        results = []
        for threads in (1, 3):
            hf.set_threads(threads)
            field = pickle.loads(pickle.dumps(generator)).draw(9, 2)
            results.append(np.append(field.on(grid), field.at(points)))
    finally:
        hf.set_threads()
    assert np.array_equal(*results)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda model: hf.Hybrid(model, 0), "modes must be at least 1"),
        (lambda model: hf.Randomization(model, 10**9), "modes must be at most"),
        (lambda model: hf.Hybrid(model, 10, strata=40), "40 strata need at least 40 modes"),
        (lambda model: hf.Wavelet(model, levels=2.5), "levels must be a whole number"),
        (lambda model: hf.Wavelet(model, lines=0), "lines must be at least 1"),
        (lambda model: hf.Fourier(model, 1), "modes must be at least 2"),
        (lambda model: hf.Fourier(model, period=9.0, max_wave_number=1.0), "not both"),
        (lambda model: hf.Fourier(model, period=(9.0, -1.0)), "period must be positive"),
        (lambda model: HYBRID(model).draw(1).on(hf.Grid(5)), "2 dimensions, but the grid has 1"),
        (lambda model: HYBRID(model).draw(1).on(np.zeros((3, 2))), "use at"),
        (lambda model: HYBRID(model).draw(1).at([[0.0, np.nan]]), "must be finite"),
        (lambda model: HYBRID(model).draw(1).at([[0.0, 1e300]]), "coordinates must lie within"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(hf.InputError, match=message):
        make(hf.Gaussian(dim=2, scale=1.0))


def blocks_equal_the_serial_field(comm):
    for cells, spacing, origin in [
        ((1,), 1, 0),
        ((1001,), 0.1, 0),
        ((131, 67), 0.1, 5e5),
        ((29, 31, 37), 0.5, 0),
    ]:
        dim = len(cells)
        grid, whole = hf.Grid(cells, spacing, origin, comm), hf.Grid(cells, spacing, origin)
        rough, smooth = truncated(dim) + hf.Nugget(dim=dim), hf.Gaussian(dim=dim, scale=30.0)
        generators = [hf.Hybrid(rough, 2000), hf.Hybrid(hf.PowerLaw(dim=dim, hurst=0.3), 500)]
        for generator in [*generators, RANDOMIZATION(rough), hf.Fourier(smooth, 4000), WAVELET(smooth)]:
            field = generator.draw(5, 3)
            block, serial = field.on(grid), once(comm, field.on, whole)
            assert block.shape == grid.block_shape
            assert np.abs(block - serial[grid.block]).max(initial=0.0) < 1e-9 * max(serial.std(), 1.0)
        for model in (smooth, hf.Exponential(dim=dim, scale=0.3)):
            assert hf.best_generator(model, grid) == hf.best_generator(model, whole)


def on_each_rank_count(comm):
    on_two_ranks_and_more(comm, blocks_equal_the_serial_field)


@pytest.mark.slow
def test_fields_and_choices_are_the_same_on_any_ranks():
    run_on_ranks(4, on_each_rank_count)
