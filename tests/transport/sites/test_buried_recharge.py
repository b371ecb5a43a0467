"""Recharge beneath an active cell is a source or a sink inside its own."""

import numpy as np
import pytest

import hpcfield as hf
from tests.transport.flows import assert_mean, water_volumes

POROSITY = 0.25


def flow_with(rate, form=None):
    """Only recharge brings water: 0.24 from above, and 120 × rate in the lowest layer. A well takes 0.1."""
    grid = hf.Grid((4, 1, 3), ([10.0, 20.0, 10.0, 20.0], 2.0), top=9.0, bottom=[0.0, 2.0, 6.0])
    recharge = np.reshape([rate, 0.0, 0.002], (3, 1, 1)) * np.ones(grid.shape)
    options = {"boundaries": {"x_high": hf.FixedHead(4.0)}, "wells": [hf.Well((15, 1, 3), -0.1)]}
    table = form and hf.WaterTable(form=form)
    return hf.solve_flow(grid, np.ones(grid.shape), recharge=recharge, water_table=table, **options)


@pytest.mark.parametrize("form", [None, "newton", "standard"])
@pytest.mark.parametrize("rate", [0.003, -0.0005])
def test_particles_share_the_fate_and_the_mean_age_of_the_water(rate, form):
    flow, inflow = flow_with(rate, form), 0.24 + 120 * max(rate, 0)
    points = hf.inject(flow, 2000)
    assert_mean(points[:, 2] < 2, 120 * max(rate, 0) / inflow)
    tracks = hf.track(flow, points, POROSITY)
    assert_mean(tracks.exit_names == "well 0", 0.1 / inflow)
    assert_mean(tracks.exit_names == "recharge", 120 * max(-rate, 0) / inflow)
    assert ((tracks.status == hf.Status.EXITED) == (tracks.exit_names != "well 0")).all()
    if rate > 0:  # a cell that lets no water go on takes its particles at once
        assert_mean(tracks.exit_time, POROSITY * water_volumes(flow).sum() / inflow)


def test_a_walk_keeps_the_mean_age():
    flow = flow_with(0.003)
    tracks = hf.track(flow, hf.inject(flow, 1000), POROSITY, dispersivity=(1.0, 0.1, 0.1), outlet="advective")
    assert_mean(tracks.exit_time, POROSITY * water_volumes(flow).sum() / 0.6)


def test_backward_tracks_end_where_the_water_arose():
    flow = flow_with(0.003)
    tracks = hf.track(flow, hf.inject(flow, 500, source={"x": 60.0}), POROSITY, backward=True)
    assert (tracks.exit_names == "recharge").all() and (tracks.status == hf.Status.EXITED).all()
    height = tracks.position[:, 2]
    assert ((height <= 2) | np.isclose(height, 9)).all() and 0.3 < (height < 2).mean() < 0.9


def test_walks_and_capture_zones_lose_to_recharge_what_they_would_to_wells():
    grid = (flow := flow_with(-0.0005)).grid
    wells = [hf.Well((x, 1, 1), -0.001 * width) for x, width in [(5, 10), (20, 20), (35, 10), (50, 20)]]
    options = {"boundaries": {"x_high": hf.FixedHead(4.0)}, "wells": [*flow.wells, *wells]}
    pumped = hf.solve_flow(grid, np.ones(grid.shape), recharge=0.002, **options)
    one, other = (hf.capture_zones(each, [500.0], POROSITY, resolution=3) for each in (flow, pumped))
    assert one.volume[0] > 0
    np.testing.assert_allclose(one.volume[0], other.volume[0])
    points = hf.inject(flow, 200)
    one, other = (hf.track(each, points, POROSITY, dispersivity=(1.0, 0.1, 0.1)) for each in (flow, pumped))
    np.testing.assert_array_equal(one.exit_names == "recharge", other.exit_well > 0)
    np.testing.assert_allclose(one.exit_time, other.exit_time, rtol=1e-4)
