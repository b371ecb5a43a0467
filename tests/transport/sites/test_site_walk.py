"""The random walk where width, thickness and saturation jump from cell to cell."""

import dataclasses

import numpy as np
import pytest
from scipy import special

import hpcfield as hf
from tests.transport.flows import (
    assert_mean,
    given_flow,
    rough_flow,
    site_flow,
    still_water,
    water_volumes,
)


def assert_counts(counts, expected):
    """Each count is within 4.5 standard errors, and so is their χ²."""
    scores = ((counts - expected) / np.sqrt(np.maximum(expected, 1e-9)))[expected > 20]
    assert abs(scores).max() < 4.5 and (scores**2).sum() < scores.size + 4.5 * np.sqrt(2 * scores.size)


def test_a_uniform_cloud_stays_uniform_in_still_water():
    """The top layer has dry cells, and films of water that are far thinner than a jump."""
    random = np.random.default_rng(2)
    *bottom, top = np.reshape([0, 3, 6], (3, 1, 1)) + random.uniform(-1, 1, (3, 3, 4))
    grid = hf.Grid((4, 3, 2), ([1, 4, 2, 8], [3, 1.5, 5]), top=top, bottom=bottom)
    saturation = np.stack([np.ones((3, 4)), np.resize([0.0, 1e-4, 0.03, 0.5, 1.0], (3, 4))])
    flow, count = still_water(grid, saturation), 10_000
    points, volumes = hf.inject(flow, count, source={}, injection="uniform"), water_volumes(flow)
    tracks = hf.track(flow, points, 0.3, diffusion=1.0, times=[0.0, 2.0], concentration=True)
    assert tracks.steps.mean() < 2 * 2.0 / (0.25 * 0.2) ** 2  # a film counts as a tenth of the layer beneath
    for concentration in tracks.concentration:
        assert_counts(count * 0.3 * concentration * volumes, count * volumes / volumes.sum())
        assert not concentration[volumes == 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("form", [None, "newton", "standard"])
def test_water_of_one_concentration_fills_a_site(form):
    flow, count = site_flow(form, sinks=False), 8000
    inflow = flow.budget["recharge"][0] + np.maximum(flow.exchanges["fixed_heads"][0][1], 0).sum()
    options = {"dispersivity": (5.0, 0.5, 0.05), "outlet": "advective", "mass_rate": inflow}
    found = hf.contaminate(flow, hf.inject(flow, count), 0.3, map_times=[30_000.0], **options).in_cells[0]
    volumes = water_volumes(flow)
    assert np.average(found, weights=volumes) == pytest.approx(1, abs=0.03)
    assert np.sqrt(np.average((found - 1) ** 2, weights=volumes)) < 0.08 and not found[volumes == 0].any()


def test_a_walk_goes_back_through_the_water_table_only_with_the_water():
    """Water that leaves a strip of even depth b has the mean age θb/R, however it disperses."""
    grid = hf.Grid((5, 1, 1), (np.arange(1.0, 6), 1.0), top=8.0, bottom=[0.0])
    flow = given_flow(grid, 0.01 / 2 * grid.edges(0), 0.0, np.reshape([0.0, -0.01], (2, 1, 1)))
    areas = 2.0, 1.0, grid.block_widths(0)
    flow = dataclasses.replace(flow, saturation=np.full(grid.shape, 0.25), _areas=areas)
    points = hf.inject(flow, 3000, source={"x": 15.0})
    assert_mean(hf.track(flow, points, 0.3, backward=True, dispersivity=(1.0, 0.5)).exit_time, 0.3 * 2 / 0.01)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_moments_on_a_graded_periodic_grid(dim):
    """Uniform flow at an angle to the axes, round widths that jump by up to a factor of 5."""
    widths = [[1.0, 3.0, 0.6, 2.0], [2.0, 0.5, 1.0], [0.7, 1.5]][:dim]
    grid, velocity = hf.Grid([len(each) for each in widths], widths), np.array([1.0, -0.6, 0.3])[:dim]
    flow = given_flow(grid, *(0.25 * velocity), periodic=(True,) * dim)
    areas = [grid.block_volumes() / grid.block_widths(axis) for axis in range(dim)]
    areas = tuple(np.take(area, [0], -1 - axis) for axis, area in enumerate(areas))
    flow, start = dataclasses.replace(flow, _areas=areas), np.full((10_000, dim), -7.3)
    tracks = hf.track(flow, start, 0.25, dispersivity=(0.4, 0.1), times=[6.0], max_time=6.0, positions=True)
    speed, gaps = np.linalg.norm(velocity), tracks.positions[0] - start - 6 * velocity
    tensor = 0.1 * speed * np.eye(dim) + 0.3 * np.outer(velocity, velocity) / speed
    assert_mean(gaps, 0.0)
    assert_mean(gaps[:, :, None] * gaps[:, None], 12 * tensor)
    np.testing.assert_allclose(tracks.plume_variance[0], gaps.var(axis=0))


@pytest.mark.parametrize("options", ["dispersivity", "streamline_dispersivity"])
def test_first_passage_along_a_graded_column(options):
    grid = hf.Grid(40, np.random.default_rng(3).uniform(0.3, 2.0, 40))
    flow = hf.solve_flow(grid, np.zeros(40), gradient=0.25)
    times = hf.track(flow, np.full(10_000, 10.0), 0.25, planes=[30.0], **{options: 0.5}).arrival_time[0]
    assert_mean(times, 20.0)
    assert_mean((times - 20) ** 2, 2 * 0.5 * 20)


@pytest.mark.slow
@pytest.mark.parametrize("water_table", [False, True])
def test_diffusion_in_a_wedge(water_table):
    """With a thickness in proportion to x, x is the radius of a walk in a plane: Rice's distribution."""
    plan = hf.Grid((60, 1), (np.geomspace(0.1, 0.4, 60), 1.0))
    thickness = 0.2 * plan.centres(0)[None]
    top = 5.0 if water_table else thickness
    grid = hf.Grid((60, 1, 1), (np.diff(plan.edges(0)), 1.0), top=top, bottom=[0.0])
    flow = still_water(grid, thickness[None] / 5 if water_table else None)
    x = hf.track(flow, np.tile([2.0, 0.5], (10_000, 1)), 0.3, diffusion=0.5, max_time=3.0).position[:, 0]
    assert_mean(x**2, 4 + 4 * 0.5 * 3)
    assert_mean(x, np.sqrt(3 * np.pi / 2) * special.hyp1f1(-0.5, 1, -4 / 6))


@pytest.mark.parametrize("spreading", [{}, {"dispersivity": (0.3, 0.03)}, {"streamline_dispersivity": 0.3}])
def test_equal_cells_in_disguise_give_the_tracks_of_the_box(spreading):
    box = rough_flow(hf.Grid((6, 4, 3), (2.0, 1.0, 0.5), 3.0), wells=[hf.Well((10.0, 5.5), -0.05)])
    disguised = dataclasses.replace(box, saturation=np.ones(box.grid.shape))
    for source in None, {"x": 6.2, "z": (3.2, 4.1)}, {"well": 0}, {"y": (4.0, 5.5)}:
        points = hf.inject(box, 200, source=source)
        np.testing.assert_allclose(hf.inject(disguised, 200, source=source), points, atol=1e-9)
    options = {"times": [1.0], "planes": [9.0], **spreading}
    ours, theirs = (hf.track(flow, points, 0.3, **options) for flow in (disguised, box))
    same = np.isclose(ours.exit_time, theirs.exit_time, rtol=1e-4)
    assert same.mean() > 0.95 if "dispersivity" in spreading else same.all()  # single precision turns a few
    np.testing.assert_allclose(ours.position[same], theirs.position[same], atol=1e-2)
    np.testing.assert_allclose(ours.plume_variance, theirs.plume_variance, rtol=1e-2)
    assert (ours.exit_names == theirs.exit_names)[same].all()
