"""Spreading along streamlines, against the first-passage law of advection and dispersion."""

import numpy as np
import pytest

import hpcfield as hf
from tests.support import run_on_ranks
from tests.transport.flows import assert_mean, given_flow, rough_flow


@pytest.mark.parametrize(
    ("flux", "spacing", "alpha"),
    [((0.6,), 0.5, 0.05), ((0.6,), 4.0, 3.0), ((0.6, 0.25), (1.0, 0.3), 0.4), ((0.6, -0.2, 0.1), 2.0, 0.4)],
)
def test_arrivals_are_inverse_gaussian_on_any_cells(flux, spacing, alpha):
    from scipy import stats  # not at the top, where every rank would load it

    dim, step = len(flux), np.ravel(spacing)[0]
    grid = hf.Grid([round(16 / step), 3, 3][:dim], spacing)
    flow = given_flow(grid, *flux, periodic=(False, True, True)[:dim])
    points = np.random.default_rng(0).random((20000, dim)) * [0, 0.9, 0.9][:dim]
    tracks = hf.track(flow, points, 0.3, retardation=2.0, planes=[8.0], streamline_dispersivity=alpha)
    for x, times in ((8.0, tracks.arrival_time[0]), (16.0, tracks.exit_time)):
        ratio = 2 * alpha / (x * np.linalg.norm(flux) / flux[0])  # the relative variance; the velocity is 1
        assert stats.kstest(times / x, stats.invgauss(ratio, scale=1 / ratio).cdf).pvalue > 1e-3


@pytest.mark.parametrize("local", [None, [0.1]])
def test_the_plume_spreads_at_the_rate_of_the_dispersivities(local):
    flow, times = given_flow(hf.Grid(200), 0.6), np.array([10.0, 30.0])
    options = {"times": times, "max_time": 30.0, "positions": True, "dispersivity": local}
    x = hf.track(flow, np.full((20000, 1), 50.0), 0.3, streamline_dispersivity=0.4, **options).positions[
        ..., 0
    ]
    moved = (x - 50 - 2 * times[:, None]).T - (0 if local else 0.4)
    assert_mean(moved, 0)
    assert_mean(np.diff(moved**2), 2 * (0.5 if local else 0.4) * 40)


def test_a_map_acts_cell_by_cell():
    flow, alpha = given_flow(hf.Grid(20, 0.5), 1.0), np.repeat([0.0, 0.2], 10)
    tracks = hf.track(flow, np.zeros((20000, 1)), 1.0, planes=[5.0, 7.25], streamline_dispersivity=alpha)
    np.testing.assert_allclose(tracks.arrival_time[0], 5.0, rtol=1e-12)
    assert_mean(tracks.arrival_time[1], 7.25)
    assert_mean((tracks.exit_time - 10) ** 2, 2 * 0.2 * 5)


def test_paths_and_captures_stay_and_watching_changes_nothing():
    flow = rough_flow(hf.Grid((24, 12)), wells=[hf.Well((12.5, 6.5), -0.05)])
    points = hf.inject(flow, 2000)
    plain, spread = (hf.track(flow, points, 0.3, streamline_dispersivity=alpha) for alpha in (0.0, 0.5))
    assert (plain.status == hf.Status.CAPTURED).any()
    np.testing.assert_array_equal(spread.status, plain.status)
    np.testing.assert_allclose(spread.position, plain.position, atol=1e-9)
    assert_mean(spread.exit_time / plain.exit_time, 1)
    options = {"times": np.linspace(1, 60, 40), "planes": [3.3, 20.0], "pathlines": [5]}
    watched = hf.track(flow, points, 0.3, streamline_dispersivity=0.5, **options)
    np.testing.assert_allclose(watched.exit_time, spread.exit_time, rtol=1e-7)
    assert np.nanmax(watched.pathlines.time) == watched.exit_time[5]
    with pytest.raises(hf.InputError, match="streamline_dispersivity must be zero or more"):
        hf.track(flow, points, 0.3, streamline_dispersivity=-1.0)


def on_ranks(comm):
    def follow(grid):
        flow = given_flow(grid, 1.0, 0.3, periodic=(False, True))
        alpha = np.where(np.arange(30) < 20, 0.0, 0.3) * np.ones(grid.shape)
        points = np.random.default_rng(1).random((300, 2))
        return hf.track(
            flow, points, 0.3, times=[2.0, 7.0], streamline_dispersivity=alpha[grid.block]
        ).exit_time

    np.testing.assert_array_equal(follow(hf.Grid((30, 6), comm=comm)), follow(hf.Grid((30, 6))))


@pytest.mark.slow
def test_ranks_give_the_same_times():
    run_on_ranks(3, on_ranks)
