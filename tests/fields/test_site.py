import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

import hpcfield as hf
from hpcfield.fields.scores import Scores
from tests.fields.sites import SURFACES, WIDTHS, assert_law, centres, covariances, ensemble, kriged, layered

GRID, CELLS = layered(), centres()
SAND = hf.Exponential(dim=3, mean=-3.0, variance=2.0, scale=(40.0, 20.0, 6.0))
CLAY = hf.Gaussian(dim=3, mean=-12.0, variance=0.5, scale=15.0)
PLAN = hf.Exponential(dim=2, mean=-6.0, variance=1.5, scale=30.0)
CODES = np.where(np.arange(5) < 2, 7, -1) * np.ones((4, 1))
KNOWN = np.random.default_rng(0).normal(-9.0, 2.0, GRID.shape)


def stratigraphic(surfaces, active=True):
    areas = np.outer(*WIDTHS[::-1]) * np.ones((3, 1, 1)) * active
    return np.sum(areas * np.diff(surfaces, axis=0)) / areas.sum()


def test_following_the_layers_counts_them_in_their_mean_thickness():
    active = np.arange(5) < 4
    surfaces = np.where(active, SURFACES, [[[-9.0]], [[0.0]], [[1.0]], [[999.0]]])
    free = hf.Hybrid(replace(SAND, variance=0.0))
    generator = hf.SiteGenerator(
        layered(surfaces),
        hf.Trended(free, (0, 0, 1.0), origin=(0, 0, -9.0)),
        follow_layers=True,
        active=active * np.ones((4, 1)),
    )
    heights = generator.draw(1).on(layered(surfaces)) + 3.0
    expected = np.array([0.5, 1.5, 2.5]) * stratigraphic(surfaces, active)
    np.testing.assert_allclose(heights, np.broadcast_to(expected[:, None, None], GRID.shape), rtol=1e-6)


def test_measurements_follow_the_layers_too():
    step, cells = stratigraphic(SURFACES), CELLS.copy()
    cells[:, 2] = np.repeat([0.5, 1.5, 2.5], 20) * step
    quarter = [*CELLS[7, :2], 0.75 * SURFACES[1, 1, 2] + 0.25 * SURFACES[2, 1, 2]]
    generator = hf.SiteGenerator(GRID, SAND, follow_layers=True).conditioned(
        [CELLS[50], quarter], [0.0, -6.0]
    )
    law = kriged(SAND, cells, np.array([cells[50], [*quarter[:2], 1.25 * step]]), [0.0, -6.0], -3.0)
    assert_law(ensemble(generator, GRID, 500), *law)


def test_an_fft_can_follow_the_layers_of_equal_columns():
    grid = layered(widths=10.0)
    field = hf.SiteGenerator(grid, hf.CirculantEmbedding(SAND), follow_layers=True).draw(1).on(grid)
    box = hf.Grid((5, 4, 3), (10.0, 10.0, np.diff(SURFACES, axis=0).mean()))
    np.testing.assert_allclose(field, hf.CirculantEmbedding(SAND).draw(1).on(box), atol=1e-4)


def test_layers_are_independent_and_each_takes_its_own_measurements():
    models, point = [PLAN, SAND, PLAN], np.array([[1030.0, -30.0, SURFACES[2, 2, 2] - 0.1]])
    generator = hf.SiteGenerator(GRID, models).conditioned(point, [1.0])
    mean, covariance = kriged(SAND, CELLS[20:40], point, [1.0], -3.0)
    outer = covariances(PLAN, CELLS[:20], CELLS[:20])
    expected = np.r_[[-6.0] * 20, mean, [-6.0] * 20], block_diag(outer, covariance, outer)
    assert_law(ensemble(generator, GRID, 500), *expected)


def test_zones_are_independent_and_each_takes_its_own_measurements():
    points = np.array([[1014.9, -40.0, 14.0], [1015.1, -40.0, 14.0]])
    generator = hf.SiteGenerator(GRID, {7: SAND, -1: CLAY}, zones=CODES).conditioned(points, [0.0, -14.0])
    sand = np.tile(CODES.ravel() == 7, 3)
    first, second = (
        kriged(SAND, CELLS, points[:1], [0.0], -3.0),
        kriged(CLAY, CELLS, points[1:], [-14.0], -12.0),
    )
    covariance = first[1] * np.outer(sand, sand) + second[1] * np.outer(~sand, ~sand)
    assert_law(ensemble(generator, GRID, 500), np.where(sand, first[0], second[0]), covariance)
    copied = pickle.loads(pickle.dumps(generator))
    np.testing.assert_array_equal(copied.draw(1).on(GRID), generator.draw(1).on(GRID))


def test_a_zone_of_waves_is_its_own_generators_field_in_its_cells():
    free = hf.Hybrid(SAND + hf.Nugget(dim=3, variance=0.3), modes=64)
    point, stream = CELLS[[21]] * (1 + 1e-15), hf.Stream(1, 0, "field").child("zone 7")
    field = hf.SiteGenerator(GRID, {7: free, -1: CLAY}, zones=CODES).conditioned(point, [0.0]).draw(1)
    expected = hf.Conditioned(free, point, [0.0]).draw_from(stream).on(GRID)
    np.testing.assert_allclose(field.on(GRID)[:, :, :2], expected[:, :, :2], atol=1e-9)


def test_fields_about_a_known_k_honour_the_measured_k_itself():
    model = replace(SAND, mean=0.0)
    generator = hf.SiteGenerator(GRID, model, about=KNOWN).conditioned(CELLS[[3, 41]], [-7.0, -11.0])
    mean, covariance = kriged(model, CELLS, CELLS[[3, 41]], [-7.0, -11.0] - KNOWN.flat[[3, 41]])
    fields = ensemble(generator, GRID, 400)
    np.testing.assert_allclose(fields.reshape(400, -1)[:, [3, 41]] - [-7.0, -11.0], 0, atol=1e-8)
    assert_law(fields, KNOWN.ravel() + mean, covariance)


def test_units_are_numbered_on_through_the_layers():
    units = [hf.Unit(proportion=0.5, mean=mean) for mean in (-1.0, -2.0)]
    facies = hf.Facies(dim=2, indicator_scale=5.0, units=units)
    field = hf.SiteGenerator(GRID, [facies, hf.Nugget(dim=2, mean=-3.0, variance=0.0), facies]).draw(1)
    np.testing.assert_array_equal(
        np.take([-1, -2, -3, -1, -2], field.facies_on(GRID).astype(int)), field.on(GRID)
    )
    assert np.unique(field.facies_on(GRID)).tolist() == [0, 1, 2, 3, 4]


def test_bad_input_is_named():
    zoned, active = hf.SiteGenerator(GRID, {7: SAND, -1: CLAY}, zones=CODES), CODES > 0
    about = hf.SiteGenerator(GRID, SAND, about=KNOWN, active=active)
    for message, attempt in {
        r"has -1 in cell \(2, 0, 0\)": lambda: hf.SiteGenerator(GRID, {7: SAND}, zones=CODES),
        "has the code 2": lambda: hf.SiteGenerator(GRID, {7: SAND, 2: SAND}, zones=CODES, active=active),
        "go together": lambda: hf.SiteGenerator(GRID, SAND, zones=CODES),
        "2 generators do not fit": lambda: hf.SiteGenerator(GRID, [SAND, SAND]),
        "zone 7: the model has 2 dim": lambda: hf.SiteGenerator(GRID, {7: PLAN, -1: SAND}, zones=CODES),
        "about must be a finite": lambda: hf.SiteGenerator(GRID, SAND, about=KNOWN * np.nan),
        "in no zone": lambda: zoned.conditioned([[0.0, 0.0, 0.0]], [1.0]),
        "inactive cell, where there is no K": lambda: about.conditioned(CELLS[[4]], [1.0]),
        "above or below all": lambda: hf.SiteGenerator(GRID, [PLAN] * 3).conditioned([[1020, -40, -30]], [1]),
        "conditioned already": lambda: zoned.conditioned(CELLS[:1], [-3.0]).conditioned(CELLS[:1], [1.0]),
        "call its method conditioned": lambda: hf.Conditioned(zoned, CELLS[:1], [1.0]),
        "within a SiteGenerator": lambda: hf.Trended(zoned, (1, 0, 0)),
        "only on its own grid": lambda: zoned.draw(1).on(hf.Grid((5, 4, 3))),
    }.items():
        with pytest.raises(hf.InputError, match=message):
            attempt()


def site(mean, variance):
    rough = replace(SAND, mean=mean, variance=variance)
    channels = hf.Trended(hf.Transformed(hf.Cholesky(rough), "connected"), (0.01, 0, 0), origin=1000.0)
    generator = hf.SiteGenerator(GRID, [rough, channels, replace(PLAN, mean=mean)], about=KNOWN)
    return generator.conditioned(CELLS[[3, 25, 27, 41]], KNOWN.flat[[3, 25, 27, 41]] + 0.7)


def test_any_update_of_the_scores_honours_the_measurements_under_any_mean_and_variance():
    generator = site(0.0, 2.0)
    scores = Scores(generator, GRID)
    drawn = np.array([scores.draw(5, n) for n in range(4)])
    np.testing.assert_allclose(scores.log_k(drawn[2]), generator.draw(5, 2).on(GRID), atol=1e-12)
    mixed = (np.random.default_rng(1).normal(size=drawn.shape) * drawn).sum(axis=0)
    log_k = Scores(site(1.0, 0.5), GRID).log_k(mixed)
    np.testing.assert_allclose((log_k - KNOWN).flat[[3, 25, 27, 41]], 0.7, atol=1e-6)


def test_scores_do_not_depend_on_the_mean_the_variance_or_the_trend():
    def generator(mean, variance, slope):
        free = hf.Trended(hf.Cholesky(replace(SAND, mean=mean, variance=variance)), (0, 0, slope))
        return hf.Conditioned(free, [[1030.0, -30.0, 14.0]], [-2.0])

    first, second = generator(-3.0, 2.0, 0.0), generator(-1.0, 0.3, 0.1)
    moved = Scores(second, GRID).log_k(Scores(first, GRID).draw(1, 0))
    np.testing.assert_allclose(moved, second.draw(1).on(GRID), atol=1e-8)
    with pytest.raises(hf.InputError, match="facies cannot be calibrated"):
        Scores(hf.Tessellation(hf.Facies(dim=3, indicator_scale=1.0, units=[hf.Unit(proportion=1)])), GRID)
