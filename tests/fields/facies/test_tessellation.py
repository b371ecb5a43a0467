"""Facies fields against their model, and against themselves on other grids, points, threads and ranks."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcfield as hf
from hpcfield.fields.facies.hyperplanes import Hyperplanes
from tests.fields.ranks import on_two_ranks_and_more
from tests.media import dai_table_2, nested
from tests.support import once, run_on_ranks

DIMS = pytest.mark.parametrize("dim", [1, 2, 3])
MAP = np.array([5e5, -5e6, 300.0])


def centres(grid):
    axes = np.meshgrid(*[grid.centres(axis) for axis in reversed(range(grid.dim))], indexing="ij")
    return np.stack(axes[::-1], axis=-1).reshape(-1, grid.dim)


def assert_mean(samples, expected):
    """Within 4.5 standard errors, which come from the spread of independent realizations."""
    samples = np.array(samples)
    error = np.abs(samples.mean(axis=0) - expected)
    assert (error <= 4.5 * samples.std(axis=0, ddof=1) / math.sqrt(len(samples)) + 1e-12).all()


@pytest.mark.slow
@DIMS
@pytest.mark.parametrize("distance", [0.0, 400.0])
def test_a_lag_crosses_no_plane_with_exponential_probability(dim, distance):
    rng = np.random.default_rng(dim)
    lags = np.concatenate([np.eye(dim), rng.normal(size=(3, dim))]) * 0.7
    points = np.concatenate([np.zeros((1, dim)), lags]) + distance * np.array([0.6, -0.8, 0.5])[:dim]
    labels = np.array([Hyperplanes(key, np.eye(dim)).labels_at(points) for key in range(4000)])
    assert_mean(labels[:, 1:] == labels[:, :1], np.exp(-np.linalg.norm(lags, axis=1)))


@DIMS
def test_labels_tell_cells_apart_exactly_as_the_sides_of_all_planes_do(dim):
    planes = Hyperplanes(5, np.eye(dim))
    points = np.random.default_rng(0).uniform(-3, 3, (3000, dim)) + 40
    corner = np.array([99.0] * dim + [0.0] * (3 - dim))
    every = planes._cuts(-corner, corner).planes
    sides = points @ every[:, :dim].T > every[:, 3]
    cell = np.unique(np.packbits(sides, axis=1), axis=0, return_inverse=True)[1]
    labels = planes.labels_at(points)
    assert len(set(cell)) == len(set(labels)) == len(set(zip(cell, labels, strict=True))) > 3


@DIMS
@pytest.mark.slow
def test_dai_2004_fields_have_the_statistics_of_their_model(dim):
    model, rng = nested(dim), np.random.default_rng(dim)
    lags = np.concatenate([np.zeros((1, dim)), 0.8 * np.eye(dim), 2 * rng.normal(size=(2, dim))])
    points = (rng.uniform(-300, 300, (400, dim)) + lags[:, None]).reshape(-1, dim)
    generator, pairs, means, products = hf.Tessellation(model), [], [], []
    for realization in range(150):
        field = generator.draw(11, realization)
        inside = np.eye(len(model.leaves))[field.facies_at(points).reshape(len(lags), -1)]
        values = field.at(points[::20]).reshape(len(lags), -1) - model.mean
        pairs.append(inside[0].T @ inside / inside.shape[1])
        means.append(values.mean())
        products.append((values * values[0]).mean(axis=1))
    assert_mean(pairs, model.proportions[:, None] * model.transition_probabilities(lags))
    assert_mean(means, 0.0)
    assert_mean(products, model.covariance(lags))


@pytest.mark.slow
@DIMS
@pytest.mark.parametrize("origin", [np.zeros(3), MAP], ids=["origin", "map"])
def test_grids_points_and_zooms_show_one_field(dim, origin):
    field = hf.Tessellation(nested(dim)).draw(3)
    grid = hf.Grid({1: [4001], 2: [131, 97], 3: [37, 19, 23]}[dim], spacing=2.0, origin=origin[:dim])
    facies, points = field.facies_on(grid), centres(grid)
    np.testing.assert_array_equal(field.facies_at(points), facies.ravel())
    np.testing.assert_allclose(field.at(points[::23]), field.on(grid).ravel()[::23], rtol=0, atol=1e-8)
    zoom = hf.Grid([17] * dim, spacing=0.25, origin=origin[:dim] + 10.875)
    np.testing.assert_array_equal(
        field.facies_on(zoom)[(slice(0, None, 8),) * dim], facies[(slice(5, 8),) * dim]
    )
    assert len(np.unique(facies)) == 6


@given(st.integers(1, 3), st.integers(0, 2**40), st.floats(0, 5), st.floats(-2, 3))
def test_a_point_has_its_label_whatever_is_asked_with_it(dim, key, log_distance, log_spread):
    rng, planes = np.random.default_rng(key), Hyperplanes(key, np.eye(dim))
    points = rng.normal(size=dim) * 10**log_distance + rng.normal(size=(3000, dim)) * 10**log_spread
    alone = [planes.labels_at(point[None])[0] for point in points[:5]]
    assert planes.labels_at(points)[:5].tolist() == alone


def test_uniform_units_hold_their_means_and_threads_change_nothing():
    units = [hf.Unit(proportion=0.3, mean=-5), hf.Unit(proportion=0.7, mean=2)]
    field = hf.Tessellation(hf.Facies(dim=2, units=units, indicator_scale=3)).draw(1)
    grid = hf.Grid([701, 499])
    try:
        hf.set_threads(1)
        facies = field.facies_on(grid)
        hf.set_threads(3)
        np.testing.assert_array_equal(field.on(grid), np.array([-5, 2])[facies])
    finally:
        hf.set_threads()
    assert field.at(np.empty((0, 2))).shape == (0,)


def test_a_unit_with_a_users_correlation_exists_on_grids_only():
    own = hf.Custom(dim=1, variance=4.0, correlation="exp(-r/2)")
    model = hf.Facies(dim=1, units=[hf.Unit(proportion=1, mean=3, model=own)], indicator_scale=5)
    generator = hf.Tessellation(model)
    assert_mean([np.mean((generator.draw(2, n).on(hf.Grid(200)) - 3) ** 2) for n in range(50)], 4.0)
    with pytest.raises(hf.InputError, match="only on a grid"):
        generator.draw(2).at([1.0])


def test_what_cannot_be_drawn_is_refused():
    field = hf.Tessellation(dai_table_2(2)).draw(0)
    with pytest.raises(hf.InputError, match="Hybrid"):
        hf.Tessellation(hf.Gaussian(dim=2, scale=1))
    with pytest.raises(hf.InputError, match="Tessellation can"):
        hf.Hybrid(dai_table_2(2))
    with pytest.raises(hf.InputError, match="the grid has 3"):
        field.on(hf.Grid([4, 4, 4]))
    with pytest.raises(hf.InputError, match="spans"):
        field.facies_on(hf.Grid([4, 4], spacing=1e9))
    with pytest.raises(hf.InputError, match="from the origin"):
        field.facies_at([[1e300, 0]])


def compare_with_one_rank(comm):
    for cells in ([101], [2], [37, 23], [1, 3], [11, 7, 13]):
        field, origin = hf.Tessellation(nested(len(cells))).draw(5, 2), MAP[: len(cells)] / 100
        shared, whole = hf.Grid(cells, 1.3, origin, comm=comm), hf.Grid(cells, 1.3, origin)
        np.testing.assert_array_equal(field.facies_on(shared), field.facies_on(whole)[shared.block])
        if cells in ([2], [37, 23]):
            serial = once(comm, field.on, whole)
            np.testing.assert_allclose(field.on(shared), serial[shared.block], rtol=0, atol=1e-9)


def on_each_rank_count(comm):
    on_two_ranks_and_more(comm, compare_with_one_rank)


@pytest.mark.slow
def test_ranks_draw_the_serial_field():
    run_on_ranks(4, on_each_rank_count)
