"""Advection among unequal cells, under a water table and into sinks: against MODPATH and closed forms."""

import dataclasses
from functools import cache

import numpy as np
import pytest

import hpcfield as hf
from hpcfield.errors import InputError, InputWarning
from tests.studies import computed
from tests.support import DATA, public_data
from tests.transport.flows import assert_mean, site_flow, water_volumes

FORMS = [None, "newton", "standard"]
site = cache(site_flow)


@pytest.mark.parametrize("name", ["valley", "freyberg"])
def test_times_and_ends_are_those_of_modpath(name, tmp_path):
    folder = public_data("modflow_sites/freyberg") if name == "freyberg" else DATA / "modflow_sites" / name
    modpath, options = np.load(folder / "reference.npz"), {"porosity": 0.25, "weak_wells": "pass"}
    tracks = hf.track(hf.io.read_modflow(folder / "mfsim.nam").solve(), modpath["start"], **options)
    study = {
        "modflow": {"simulation": str(folder / "mfsim.nam")},
        "transport": {"points": modpath["start"].tolist(), **options},
        "output": {"save": ["endpoints", "exits"]},
    }
    result = computed(study, tmp_path / "out.nc")
    for times, ends in (
        (tracks.exit_time, tracks.position),
        (result["exit_time"][0], result["end_position"][0]),
    ):
        np.testing.assert_allclose(times, modpath["travel_time"], rtol=1e-4)
        np.testing.assert_allclose(ends, modpath["end"], atol=0.01)
    assert tracks.status_counts == {"captured": 200} and (tracks.exit_river == 0).any()
    np.testing.assert_array_equal(result["exit_river"][0], tracks.exit_river)
    assert ("exit_drain" in result) == (name == "valley")


def test_recharge_sinks_under_dupuits_water_table():
    """From a divide at x = 0, the height of a path is x₀/x of the water's, and its age is ∫ θh/(Rx) dx."""
    grid = hf.Grid((200, 1, 1), (np.geomspace(0.8, 0.2, 200), 3.0), top=30.0, bottom=[2.0])
    sides, length = {"x_low": hf.NoFlow(), "x_high": hf.FixedHead(7.0)}, grid.lengths[0]
    flow = hf.solve_flow(
        grid,
        np.zeros(grid.shape),
        boundaries=sides,
        recharge=0.01,
        water_table=hf.WaterTable(form="standard"),
    )
    with pytest.warns(InputWarning, match="above the water table"):
        tracks = hf.track(flow, [[20.0, 1.0, 30.0]], 0.2, planes=[60.0], pathlines=[0])
    x = np.linspace(20, 60, 4001)
    depth = np.sqrt(25 + 0.01 * (length**2 - x**2))
    assert tracks.arrival_time[0, 0] == pytest.approx(np.trapezoid(0.2 * depth / (0.01 * x), x), rel=2e-3)
    path = tracks.pathlines.position[0, np.isfinite(tracks.pathlines.time[0])]
    expected = 20 / path[:, 0] * np.sqrt(25 + 0.01 * (length**2 - path[:, 0] ** 2))
    np.testing.assert_allclose(path[:, 2] - 2, expected, rtol=0.01)
    middle = hf.track(flow, [[20.0, 1.0]], 0.2, planes=[60.0], times=[0.0])
    assert middle.arrival_time[0, 0] == pytest.approx(tracks.arrival_time[0, 0], rel=1e-9)
    assert middle.plume_mean[0, 2] == pytest.approx(2 + depth[0] / 2, rel=2e-3)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_uniform_flow_ignores_the_widths(dim):
    widths = [np.random.default_rng(axis).uniform(0.2, 3, 6) for axis in range(dim)]
    grid = hf.Grid((6,) * dim, widths, origin=5.0)
    flow, start = hf.solve_flow(grid, np.zeros(grid.shape), gradient=0.1), np.full((1, dim), 6.0)
    tracks = hf.track(flow, start, 0.25, times=[5.0], planes=[9.0], profile=True, concentration=True)
    np.testing.assert_allclose(tracks.plume_mean, start + 2.0 * np.eye(dim)[0], rtol=1e-7)
    assert tracks.arrival_time[0, 0] == pytest.approx(7.5) and tracks.exit_names[0] == "x_high"
    assert tracks.profile[0] @ widths[0] == pytest.approx(1)
    assert (0.25 * tracks.concentration * grid.block_volumes()).sum() == pytest.approx(1)
    back = hf.track(flow, tracks.position, 0.25, backward=True)
    assert back.exit_time[0] == pytest.approx(grid.lengths[0] / 0.4) and back.exit_names[0] == "x_low"


@pytest.mark.parametrize("form", FORMS)
def test_each_sink_takes_its_share_of_the_water(form):
    flow = site(form)
    assert form is None or (flow.saturation[flow.active] == 0).sum() > 10
    tracks = hf.track(flow, hf.inject(flow, 20_000), 0.3)
    taken = {"x_high": flow.budget["x_high"][1], "well 0": 4.0}
    for kind, objects in flow.exchanges.items():
        taken |= {f"{kind[:-1]} {n}": np.maximum(-rates, 0).sum() for n, (_, rates) in enumerate(objects)}
    taken = {name: rate / sum(taken.values()) for name, rate in taken.items() if rate > 0}
    assert set(tracks.exit_names) == set(taken) >= {"river 1", "drain 0", "general_head 0"}
    assert_mean(tracks.exit_names[:, None] == list(taken), list(taken.values()))
    assert ((tracks.status == hf.Status.CAPTURED) == (tracks.exit_face < 0)).all()


@pytest.mark.parametrize("widths", [2.0, [1.0, 3.0, 2.0, 0.5, 4.0, 1.5]])
@pytest.mark.parametrize("dim", [1, 2])
def test_sinks_in_one_cell_share_it_with_evaporation(dim, widths):
    grid, cell = hf.Grid((6, 3)[:dim], (widths, 2.5)[:dim]), (3, 1)[:dim]
    flow = hf.solve_flow(
        grid,
        np.zeros(grid.shape),
        boundaries={"x_low": hf.NoFlow(), "x_high": hf.FixedHead(1.0)},
        recharge=-0.01,
        general_heads=[hf.GeneralHead([(0, 0)[:dim]], 5.0, 2.0)],
        drains=[hf.Drain([cell, cell], 0.5, 0.05)],
        wells=[hf.Well(grid.from_cells(np.add(cell, 0.5))[0], -0.1)],
    )
    tracks, terms = hf.track(flow, hf.inject(flow, 10_000), 0.3), ["x_high", "recharge", "drains", "wells"]
    shares = [flow.budget[term][1] / flow.budget["general_heads"][0] for term in terms]
    assert_mean(tracks.exit_names[:, None] == ["x_high", "recharge", "drain 0", "well 0"], shares)
    assert (tracks.status[tracks.exit_names == "recharge"] == hf.Status.EXITED).all()
    back = hf.track(flow, hf.inject(flow, 20, source={"well": 0}), 0.3, backward=True)
    assert (back.exit_general_head == 0).all()


def test_weak_wells_rules_every_sink():
    flow = site("newton")
    points = hf.inject(flow, 500)
    passing, share, capture = (
        hf.track(flow, points, 0.3, weak_wells=w) for w in ("pass", "share", "capture")
    )
    assert (capture.exit_time <= share.exit_time).all() and (share.exit_time <= passing.exit_time).all()
    rivers = [(each.exit_river == 1).sum() for each in (passing, share, capture)]
    assert 0 == rivers[0] < rivers[1] < rivers[2]


@pytest.mark.parametrize("form", FORMS)
def test_the_mean_age_is_pore_volume_over_discharge(form):
    flow = site(form, sinks=False)
    inflow = flow.budget["recharge"][0] + np.maximum(flow.exchanges["fixed_heads"][0][1], 0).sum()
    for spread in (0.0, 2.0):
        tracks = hf.track(flow, hf.inject(flow, 20_000), 0.3, retardation=2.0, streamline_dispersivity=spread)
        assert_mean(tracks.exit_time, 0.6 * water_volumes(flow).sum() / inflow)


@pytest.mark.parametrize("form", FORMS)
def test_going_back_retraces_the_path_and_ends_where_water_enters(form):
    flow = site(form, sinks=False)
    points = hf.inject(flow, 300, source={"x": (125.0, 160.0)}, injection="uniform")
    ahead = hf.track(flow, points, 0.3, max_time=20.0)
    inside = ahead.status == hf.Status.TIME_LIMIT
    back = hf.track(flow, ahead.position[inside], 0.3, backward=True, max_time=20.0)
    np.testing.assert_allclose(back.position, points[inside], atol=1e-3)
    origins = hf.track(flow, points, 0.3, backward=True)
    assert set(origins.exit_names) == {"recharge", "fixed_head 0"}
    ends = origins.position[origins.exit_names == "recharge"]
    i, j, _ = flow.grid.to_cells(ends).astype(int).T
    water = water_volumes(flow) / flow.grid.block_volumes() * np.diff(flow.grid.surfaces, axis=0)
    table = np.where(water > 0, flow.grid.surfaces[:-1] + water, -np.inf).max(axis=0)
    at_table = np.isclose(ends[:, 2], table[j, i], atol=1e-9)
    assert at_table.all() or (form == "newton" and at_table.mean() > 0.9)


@pytest.mark.parametrize("form", ["newton", "standard"])
def test_starts_without_water(form):
    flow, cells = site(form), [[6.5, 1.5, 2.5], [3.5, 4.5, 1.5], [2.5, 0.5, 2.5]]
    assert flow.saturation[2, 1, 6] == 0
    points = flow.grid.from_cells(cells)
    with pytest.warns(InputWarning, match="above the water table"):
        tracks = hf.track(flow, points, 0.3, times=[0.0], positions=True)
    assert list(tracks.status_names[1:]) == ["inactive"] * 2 and tracks.exit_time[0] > 0
    np.testing.assert_allclose(tracks.position[1:], points[1:])
    assert tracks.positions[0, 0, 2] == pytest.approx(flow.head[1, 1, 6], abs=1e-4)


def test_what_cannot_be_right_is_refused_by_name():
    flow, point = site(None), [[130.0, 0.0, 3.0]]
    with pytest.raises(InputError, match="normal to z with layers"):
        hf.track(flow, point, 0.3, planes=[3.0], plane_axis="z")
    with pytest.raises(InputError, match="normal to z with a water table"):
        hf.track(site("newton"), point, 0.3, planes=[3.0], plane_axis="z")
    j, i = np.unravel_index(flow.grid.surfaces[0].argmax(), (5, 7))
    with pytest.raises(InputError, match="entry 0 has z"):
        hf.track(flow, flow.grid.from_cells([i + 0.5, j + 0.5, -0.05]), 0.3)
    grid = hf.Grid(4)
    run = hf.solve_transient(grid, np.zeros(4), hf.Storage(1e-3), [hf.Period(1.0)], gradient=0.1)
    for transient in run, dataclasses.replace(flow, budget={"storage": (1.0, 0.0)}):
        for call in lambda f: hf.track(f, [1.0], 0.3), lambda f: hf.inject(f, 1):
            with pytest.raises(InputError, match="transient"):
                call(transient)


@pytest.mark.parametrize("form", FORMS)
def test_a_capture_zone_holds_the_water_that_is_pumped(form):
    flow = site(form)
    zones = hf.capture_zones(flow, [30.0], 0.3, resolution=10, weak_wells="share")
    volumes = water_volumes(flow)
    assert zones.volume[0, 0] == pytest.approx((zones.share[0, 0] * volumes).sum(), rel=1e-9)
    assert zones.volume[0, 0] == pytest.approx(4.0 * 30 / 0.3, rel=0.1)
    assert not zones.share[0, 0][volumes == 0].any() and 5 < zones.reach[0, 0] < 40
