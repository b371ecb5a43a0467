"""Sources at sites, the study's way to them, and many ranks against one."""

import dataclasses
import warnings
from functools import cache
from unittest import mock

import numpy as np
import pytest

import hpcfield as hf
from hpcfield.errors import InputError
from hpcfield.parallel.decomposition.partition import Partition
from hpcfield.study.realization.transport_stage import Tracker
from hpcfield.transport.engine.cell_coordinates import describe_domain
from tests.studies import changed, computed
from tests.support import run_on_ranks
from tests.transport.flows import assert_mean, site_flow, water_volumes

WHOLE = (0, 3), (0, 5), (0, 7)  # the edges of a site's one block
site = cache(site_flow)


def in_water(flow, points):
    """By looking through each point's column."""
    i, j, k = flow.grid.to_cells(points).T
    i, j, whole = i.astype(int), j.astype(int), np.clip(k, 0, 2.5).astype(int)
    share = (water_volumes(flow) / flow.grid.block_volumes())[whole, j, i]
    return (k >= 0) & (k - whole <= share) & (share > 0)


@pytest.mark.parametrize("form", [None, "newton"])
@pytest.mark.parametrize("source", [{}, {"x": (120, 163), "z": (3, 9)}, {"x": 141.0}, {"x": 141.0, "y": 3.0}])
def test_a_uniform_source_fills_its_saturated_part(form, source):
    """Against points that fill the whole box and are kept if they fall in water."""
    flow = site(form)
    bounds = np.column_stack([flow.grid.origin, np.add(flow.grid.origin, flow.grid.lengths)])
    for name, ends in source.items():
        bounds["xyz".index(name)] = ends
    tried = np.random.default_rng(0).uniform(*bounds.T, (100_000, 3))
    kept, points = tried[in_water(flow, tried)], hf.inject(flow, 3000, source=source, injection="uniform")
    assert in_water(flow, points).all() and ((bounds[:, 0] <= points) & (points <= bounds[:, 1])).all()
    free = bounds[:, 0] < bounds[:, 1]
    assert_mean(points[:, free], kept[:, free].mean(axis=0))
    assert_mean((points - kept.mean(axis=0))[:, free] ** 2, kept[:, free].var(axis=0))


def test_a_plane_beside_inactive_cells_follows_the_discharge():
    flow = site("newton")
    x = flow.grid.edges(0)[3]
    points, crossing = hf.inject(flow, 5000, source={"x": x}), abs(flow.discharge[0][:, :, 3]).sum(axis=0)
    rows = flow.grid.in_cells(1, points[:, 1]).astype(int)
    assert (points[:, 0] == x).all()
    assert_mean(rows[:, None] == np.arange(4), crossing[:4] / crossing.sum())
    evenly = hf.inject(flow, 500, source={"x": x}, injection="uniform")
    assert (evenly[:, 1] > flow.grid.edges(1)[4]).any()
    assert "inactive" not in hf.track(flow, evenly, 0.3).status_counts


@pytest.mark.parametrize("form", ["newton", "standard"])
def test_a_source_at_the_surface_lies_on_the_water_table(form):
    flow = site(form)
    points = hf.inject(flow, 100, source={"x": (160, 180), "z": 12.0}, injection="uniform")
    i, j, _ = flow.grid.to_cells(points).astype(int).T
    table = np.where(flow.saturation[2] > 0, flow.head[2], flow.head[1])
    np.testing.assert_allclose(points[:, 2], table[j, i], atol=1e-4)
    with pytest.raises(InputError, match="above the water table"):
        hf.inject(flow, 1, source={"z": (11.0, 12.0)})


@pytest.mark.parametrize("form", [None, "newton"])
def test_a_wells_points_lie_on_its_cell_and_lead_back_to_its_water(form):
    flow = site(form)
    points = hf.inject(flow, 400, source={"well": 0})
    back = hf.track(flow, points, 0.3, backward=True, max_time=5.0)
    ahead = hf.track(flow, back.position, 0.3, weak_wells="capture")
    assert (ahead.exit_well == 0).mean() > 0.95
    np.testing.assert_allclose(ahead.exit_time[ahead.exit_well == 0], 5.0, rtol=1e-3)


STUDY = {
    "realizations": 2,
    "grid": {"cells": [6, 3, 1], "spacing": [[9, 6, 4, 4, 6, 9], 5.0], "top": 20.0, "bottom": [0.0]},
    "field": {"model": "exponential", "variance": 0.3, "scale": 8.0},
    "flow": {
        "water_table": "newton",
        "recharge": 0.01,
        "wells": [{"position": [17.0, 7.0], "rate": -2.0}],
        "rivers": [{"cells": [[5, 0], [5, 1], [5, 2]], "stage": 6.0, "conductance": 5.0, "bottom": 4.0}],
    },
    "transport": {"porosity": 0.2, "points": [[3.0, 7.0], [31.0, 2.0]], "capture_times": [50.0]},
    "contaminant": {"mass_rate": 1.0, "times": [1e5], "map_times": [1e5]},
    "output": {"save": ["endpoints", "exits", "head", "contaminant"]},
}


def test_a_study_starts_points_in_the_middle_of_the_water(tmp_path):
    result = computed(STUDY, tmp_path / "out.nc")
    np.testing.assert_allclose(result["start_position"][:, 0, 2], result["head"][:, 0, 1, 0] / 2, rtol=1e-5)
    assert (result["exit_well"][:, 0] == 0).all() and (result["exit_river"][:, 1] == 0).all()
    np.testing.assert_allclose(result["well_concentration"], 0.5 / 2.0)
    assert result["capture_probability"][0, 0, 0, 1, 2] == 1
    with pytest.raises(InputError, match="normal to z with a water table"):
        computed(changed(STUDY, transport={"planes": [3.0], "plane_axis": "z"}), tmp_path / "other.nc")


def share_of(flow, comm):
    """The very same flow, decomposed."""
    grid = flow.grid.with_comm(comm)
    numbers = np.full(grid.shape, -1)
    numbers[grid.block] = np.arange(np.prod(grid.block_shape)).reshape(grid.block_shape)

    def own(cells, rates):
        return numbers.flat[cells][numbers.flat[cells] >= 0], rates[numbers.flat[cells] >= 0]

    def faces(arrays):
        grown = [
            [slice(s.start, s.stop + (2 - a == axis)) for a, s in enumerate(grid.block)] for axis in range(3)
        ]
        return tuple(each[*block].copy() for each, block in zip(arrays, grown, strict=True))

    blocks = {name: getattr(flow, name) for name in ("head", "active", "saturation")}
    return dataclasses.replace(
        flow,
        grid=grid,
        flux=faces(flow.discharge),
        _areas=(1.0,) * 3,
        by_well=tuple(own(*well) for well in flow.by_well),
        exchanges={kind: tuple(own(*e) for e in each) for kind, each in flow.exchanges.items()},
        **dict(zip(("well_cells", "well_rates"), own(flow.well_cells, flow.well_rates), strict=True)),
        **{name: each[grid.block] for name, each in blocks.items() if each is not None},
    )


def compare_with_one_rank(comm):
    warnings.simplefilter("ignore")
    x = site("newton").grid.edges(0)[3]
    for form, edges, sources in [
        ("newton", ((0, 2, 3), (0, 5), (0, 7)), [None, {"z": 12.0}]),
        ("standard", ((0, 2, 3), (0, 5), (0, 7)), [None]),
        ("newton", ((0, 3), (0, 5), (0, 3, 7)), [{"well": 0}, {"x": x, "z": (3.0, 9.0)}]),
        (None, WHOLE, [{"y": (-10, 20)}]),  # which leaves a rank with nothing
    ]:
        describe_domain.cache_clear()
        with mock.patch.object(Partition, "balanced", lambda _, n, e=edges: Partition(e if n > 1 else WHOLE)):
            compare_tracks(site(form), share_of(site(form), comm), sources)


def compare_tracks(whole, part, sources):
    options = {
        "times": [0.0, 9.0],
        "planes": [150.0],
        "positions": True,
        "pathlines": [0, 7],
        "profile": True,
    }
    for source in sources:
        points = hf.inject(whole, 60, source=source)
        np.testing.assert_allclose(hf.inject(part, 60, source=source), points, atol=1e-8)
        for more in {"backward": True}, {"dispersivity": (2.0, 0.2, 0.02)}:
            serial, split = (hf.track(flow, points, 0.3, **options, **more) for flow in (whole, part))
            np.testing.assert_array_equal(split.exit_names, serial.exit_names)
            for name in "exit_time", "position", "arrival_time", "positions", "plume_variance", "profile":
                np.testing.assert_allclose(getattr(split, name), getattr(serial, name), 1e-9, 1e-9)
            np.testing.assert_allclose(split.pathlines.position, serial.pathlines.position)
        tracker = Tracker(part.grid, 60, source=source, endpoints=True)
        release, tracks = tracker.run(part, tracker.settings(part, porosity=0.3), 0, 0)
        np.testing.assert_allclose(release[:2], [points.mean(axis=0), points.var(axis=0)], atol=1e-7)
        if part.grid.comm.rank == 0:
            np.testing.assert_allclose(tracks.exit_time, hf.track(whole, points, 0.3).exit_time, 1e-3, 1e-2)
    serial, split = (hf.capture_zones(flow, [40.0], 0.3, resolution=2) for flow in (whole, part))
    np.testing.assert_array_equal(split.share, serial.share[..., *part.grid.block])
    np.testing.assert_allclose([split.volume, split.reach], [serial.volume, serial.reach])


@pytest.mark.slow
def test_many_ranks_give_the_tracks_of_one():
    run_on_ranks(2, compare_with_one_rank)
