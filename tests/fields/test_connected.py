"""Connected and disconnected fields, after Zinn and Harvey (2003)."""

import numpy as np
import pytest
from scipy import stats

import hpcfield as hf
from hpcfield.fields.connected import transformed_correlation
from tests.studies import changed, computed
from tests.support import run_on_ranks

MODEL = hf.Gaussian(dim=2, mean=-3.0, variance=2.0, scale=4.0)
STUDY = {
    "grid": {"cells": [16, 8], "origin": [100.0, 50.0]},
    "field": {
        "model": "gaussian",
        "mean": -3.0,
        "variance": 2.0,
        "scale": 4.0,
        "method": "hybrid",
        "modes": 64,
    },
}


def test_values_are_those_of_the_published_formula_on_a_stretched_field():
    free, points = hf.Hybrid(MODEL, modes=64), np.random.default_rng(1).uniform(0, 99, (200, 2))
    generator = hf.Transformed(free, "disconnected")
    score = (free.draw(1).at(points / generator.stretch) + 3) / 2**0.5
    wanted = 2**0.5 * stats.norm.ppf(2 * stats.norm.cdf(np.abs(score)) - 1)
    np.testing.assert_allclose(generator.draw(1).at(points), -3 + wanted, atol=1e-9)
    np.testing.assert_allclose(hf.Transformed(free, "connected").draw(1).at(points), -3 - wanted, atol=1e-9)


@pytest.mark.parametrize("correlation", [-0.5, 0.3, 0.8, 0.99])
def test_the_series_gives_the_correlation_of_sampled_pairs(correlation):
    a, b = np.random.default_rng(2).normal(size=(2, 200_000))
    pairs = stats.norm.ppf(
        2 * stats.norm.cdf(np.abs([a, correlation * a + (1 - correlation**2) ** 0.5 * b])) - 1
    )
    halves = np.square(pairs[0] - pairs[1]) / 2
    assert abs(1 - transformed_correlation(np.array(correlation)) - halves.mean()) < 4 * stats.sem(halves)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [hf.Gaussian, hf.Exponential])
def test_mean_variance_and_integral_scale_are_kept(kind):
    generator = hf.Transformed(
        hf.CirculantEmbedding(kind(dim=1, mean=-3.0, variance=2.0, scale=4.0)), "connected"
    )
    fields = np.array([generator.draw(3, n).on(hf.Grid(2**15, 0.125)) for n in range(60)]) + 3
    lagged = np.fft.irfft(np.abs(np.fft.rfft(fields, 2**16)) ** 2)[:, :200] / (2**15 - np.arange(200))
    for found, wanted in (fields.mean(axis=1), 0), (lagged[:, 0], 2), (np.trapezoid(lagged, dx=0.125) / 2, 4):
        assert abs(found.mean() - wanted) < 4 * stats.sem(found)


@pytest.mark.slow
def test_zinn_harvey_2003_connected_fields_conduct_more_and_the_product_is_one():
    grid, free = hf.Grid((192, 192), 0.5), hf.CirculantEmbedding(MODEL)
    generators = hf.Transformed(free, "connected"), free, hf.Transformed(free, "disconnected")

    def gain(log_k):
        return np.log(hf.solve_flow(grid, log_k, 1.0).effective_conductivity) - log_k.mean()

    high, middle, low = np.array([[gain(each.draw(5, n).on(grid)) for n in range(12)] for each in generators])
    assert high.mean() - middle.mean() > 4 * stats.sem(high - middle)
    assert middle.mean() - low.mean() > 4 * stats.sem(middle - low)
    # Duality makes the product 1. Cells of an eighth of the scale lower it a little, so refine once.
    grid = hf.Grid((384, 384), 0.25)
    pairs = [[gain(each.draw(5, n).on(grid)) for each in generators[::2]] for n in range(12)]
    finer, coarser = np.sum(pairs, axis=1), high + low
    assert abs(2 * finer.mean() - coarser.mean()) < 4 * np.hypot(2 * stats.sem(finer), stats.sem(coarser))


def test_a_study_draws_the_same_field_and_refuses_what_cannot_work(tmp_path):
    study = changed(STUDY, field=STUDY["field"] | {"transform": "connected", "trend": [0.1, 0.0]})
    grid = hf.Grid(**STUDY["grid"])
    wanted = hf.Transformed(hf.Hybrid(MODEL, modes=64), "connected").draw(0).on(grid) + 0.1 * (
        np.arange(16) + 0.5
    )
    np.testing.assert_allclose(computed(study, tmp_path / "a.nc")["log_conductivity"][0], wanted, atol=1e-6)
    with pytest.raises(hf.InputError, match="subgrid cannot be combined with transform"):
        hf.run_study(study, tmp_path / "b.nc", changes={"field.subgrid": True})
    with pytest.raises(hf.InputError, match="finite variance"):
        hf.Transformed(hf.Hybrid(hf.PowerLaw(dim=2, hurst=0.3)), "connected")
    layered = MODEL + hf.Gaussian(dim=2, scale=40.0, anisotropy=(1, 0.01), variance=0.5)
    with pytest.raises(hf.InputError, match="differ in their anisotropy"):
        hf.Transformed(hf.Hybrid(layered), "connected")


def blocks_equal_the_whole(comm):
    free, points = hf.CirculantEmbedding(MODEL), [(1.0, 2.0), (9.0, 3.0), (4.0, 11.0), (12.0, 9.0)]
    generators = [
        hf.Trended(hf.Transformed(free, "connected"), (0.1, -0.2)),
        hf.Conditioned(hf.Trended(free, (0.1, -0.2)), points, [-3.0, -2.0, -4.0, -3.5], mean="linear"),
    ]
    for generator in generators:
        grid = hf.Grid((16, 12), comm=comm)
        whole = generator.draw(1).on(hf.Grid((16, 12)))
        np.testing.assert_allclose(generator.draw(1).on(grid), whole[grid.block], atol=1e-9)


@pytest.mark.slow
def test_ranks_draw_the_same_transformed_and_kriged_fields():
    run_on_ranks(2, blocks_equal_the_whole)
