"""What a calibrated study computes, against hidden truths, closed forms and solves done by hand."""

import numpy as np
import pytest

import hpcfield as hf
from tests.calibrations import BOX, PLACES, RIVERS, misses, table, truth, with_heads
from tests.studies import changed, computed
from tests.support import DATA

pytestmark = pytest.mark.slow
GRID = hf.Grid(**BOX["grid"])


def test_a_twin_experiment_finds_the_hidden_heads_and_the_python_front_agrees(tmp_path):
    transport = {"porosity": 0.3, "points": [[1.0, 9.0]], "planes": [30.0]}
    plain = changed(BOX, realizations=40, transport=transport)
    hidden, prior = truth(plain, tmp_path)["head"][0], computed(plain, tmp_path / "prior.nc")
    found = computed(with_heads(plain, tmp_path), tmp_path / "out.nc")
    assert misses(found)[0] > 5 and misses(found)[-1] < 1.5
    before, after = (np.sqrt(np.mean((each["head_mean"] - hidden) ** 2)) for each in (prior, found))
    assert after < before / 2
    for name in ("log_conductivity_variance", "head_variance", "head_mean"):
        np.testing.assert_allclose(found[f"prior_{name}"], prior[name], rtol=1e-8)
    # The usual variables are those of the calibrated fields.
    flow = hf.solve_flow(GRID, found["log_conductivity"][7], **BOX["flow"])
    np.testing.assert_allclose(found["head"][7], flow.head, atol=1e-8)
    np.testing.assert_allclose(found["simulated_value"][7], flow.head_at(PLACES), atol=1e-8)
    assert np.isfinite(found["arrival_time"]).all() and (found["arrival_time"] != prior["arrival_time"]).all()
    scaled = (found["prior_simulated_value"] - found["datum_value"]) / found["datum_error"]
    np.testing.assert_allclose(found["calibration_misfit"][:, 0], np.mean(scaled**2, axis=1))
    generator = hf.CirculantEmbedding(hf.Exponential(dim=2, variance=0.5, scale=8.0, mean=-1.0))
    order = [3, 0, 5, 1, 4, 2]  # which must not matter
    data = hf.CalibrationData(found["datum_value"][order], 0.02, points=PLACES[order])
    with hf.calibrate(generator, hf.FlowSolver(GRID, **BOX["flow"]), data, members=40, seed=5) as front:
        fields = [front.log_k(member) for member in range(40)]
    np.testing.assert_allclose(found["log_conductivity"], fields, atol=1e-7)
    before, after = (np.mean(np.diff(each["log_conductivity"]) ** 2) for each in (prior, found))
    with hf.open_result(tmp_path / "out.nc") as result:
        roughness, warnings = (result.attributes[f"calibration_{name}"] for name in ("roughness", "warnings"))
    np.testing.assert_allclose([roughness, front.roughness], after / before, rtol=1e-6)
    was, now = (each["log_conductivity"].var(axis=(1, 2)).mean() for each in (prior, found))
    assert bool(warnings) == (max(roughness, now / was) > 1.3)


@pytest.mark.usefixtures("no_corrections")
def test_a_large_grid_keeps_its_maps_of_conductivity_unless_the_study_lists_others(tmp_path, monkeypatch):
    for module in ("calibration.problem", "realization.simulation"):
        monkeypatch.setattr(f"hpcfield.study.{module}.MAPPED_CELLS", 100)
    study = with_heads(changed(BOX, realizations=4), tmp_path, error=1.0, steps=1)
    found = computed(study, tmp_path / "out.nc")
    assert "prior_log_conductivity_variance" in found and "prior_head_variance" not in found
    hf.run_study(changed(study, output={"maps": []}), tmp_path / "bare.nc", quiet=True)
    assert len(hf.plot.draw(tmp_path / "bare.nc").axes) == 2
    with pytest.raises(hf.InputError, match='list "log_conductivity" in'):
        hf.plot.draw(tmp_path / "bare.nc", "uncertainty")


def test_a_key_that_acts_linearly_gets_the_posterior_of_bayes(tmp_path):
    """Between two heads of 0, recharge R raises the middle of a uniform aquifer by R L² / 8 K."""
    np.save(tmp_path / "k.npy", np.full(21, 2.0))
    study = {
        "realizations": 200,
        "grid": {"cells": [21]},
        "field": {"file": str(tmp_path / "k.npy"), "quantity": "conductivity"},
        "flow": {"boundaries": {"x_low": {"head": 0.0}, "x_high": {"head": 0.0}}},
        "uncertain": {"flow.recharge": {"normal": [0.1, 0.02]}},
        "calibration": table(tmp_path / "heads.csv", 0.3, x=[10.5], head=[3.4]),
    }
    found, slope = computed(study, tmp_path / "out.nc"), (21**2 + 1) / 16
    variance = 1 / (1 / 0.02**2 + slope**2 / 0.3**2)
    mean, rates = variance * (0.1 / 0.02**2 + slope * 3.4 / 0.3**2), found["uncertain_flow_recharge"]
    assert abs(rates.mean() - mean) < 4 * np.sqrt(variance / 200)
    assert abs(rates.var(ddof=1) / variance - 1) < 4 * np.sqrt(2 / 199)
    np.testing.assert_allclose(found["simulated_value"][:, 0], slope * rates, rtol=1e-6)
    np.testing.assert_allclose(
        found["prior_simulated_value"][:, 0], slope * found["prior_uncertain_flow_recharge"]
    )


@pytest.mark.usefixtures("no_corrections")
def test_measured_conductivities_and_bounds_hold_while_the_mean_and_variance_move(tmp_path):
    hf.io.write_csv(tmp_path / "k.csv", {"x": [9.0, 21.0], "y": [5.0, 13.0], "k": [-0.2, -1.7]})
    laws = {"field.mean": {"uniform": [-2.0, 0.0]}, "field.variance": {"lognormal": [-1.0, 0.3]}}
    study = changed(
        BOX,
        realizations=6,
        conditioning={"file": str(tmp_path / "k.csv"), "value": "k", "quantity": "log_conductivity"},
        flow={"recharge": 0.002},
        transport={"porosity": 0.3, "points": [[16.0, 9.0]]},
        uncertain=laws | {"transport.porosity": {"uniform": [0.1, 0.4]}},
    )
    prior = computed(study, tmp_path / "prior.nc")
    found = computed(with_heads(study, tmp_path, steps=1), tmp_path / "out.nc")
    np.testing.assert_allclose(found["log_conductivity"][:, [2, 6], [4, 10]], [[-0.2, -1.7]] * 6, atol=1e-7)
    means = found["uncertain_field_mean"]
    assert (np.abs(means + 1) < 1).all() and (means != prior["uncertain_field_mean"]).all()
    np.testing.assert_array_equal(found["prior_uncertain_field_mean"], prior["uncertain_field_mean"])
    np.testing.assert_array_equal(
        found["uncertain_transport_porosity"], prior["uncertain_transport_porosity"]
    )
    assert np.isfinite(found["calibration_inflation"]).sum() == 1


@pytest.mark.usefixtures("no_corrections")
def test_the_mean_on_record_is_that_of_the_field(tmp_path):
    study = changed(
        BOX,
        field={"variance": 1e-8},
        flow={"recharge": 0.002},
        uncertain={"field.mean": {"normal": [-1.0, 0.4]}},
    )
    hidden = truth(study, tmp_path)["uncertain_field_mean"][0]
    found = computed(with_heads(study, tmp_path), tmp_path / "out.nc")
    np.testing.assert_allclose(found["field_mean"], found["uncertain_field_mean"], atol=1e-3)
    assert np.abs(found["field_mean"] - hidden).max() < 0.1


@pytest.mark.parametrize(
    "field", [{"transform": "connected"}, {"trend": [0.02, 0.0], "subgrid": True}, "stored"], ids=str
)
@pytest.mark.usefixtures("no_corrections")
def test_every_kind_of_field_starts_from_its_prior_and_comes_to_fit(field, tmp_path):
    study = changed(BOX, realizations=16, field={} if field == "stored" else field)
    study = with_heads(study, tmp_path, steps=2)
    plain = changed(study, calibration=None, observations={"points": PLACES.tolist()})
    prior = computed(plain, tmp_path / "prior.nc")
    if field == "stored":
        np.save(tmp_path / "k.npy", prior["log_conductivity"])
        study["field"] = {"file": str(tmp_path / "k.npy"), "quantity": "log_conductivity"}
    found = computed(study, tmp_path / "out.nc")
    np.testing.assert_allclose(found["prior_simulated_value"], prior["observed_head"], atol=1e-8)
    assert misses(found)[-1] < misses(found)[0] / 2


@pytest.mark.usefixtures("one_correction")
def test_river_flows_count_into_the_aquifer_and_go_by_name_or_number(tmp_path, capsys):
    study = changed(BOX, flow={"rivers": RIVERS}, uncertain={"field.mean": {"normal": [-1.0, 0.5]}})
    flows = truth(study, tmp_path)["river_flow"][0]
    assert flows[0] < 0 < flows[1]  # the Wye lies below the heads around it, and gains water
    errors = 0.03 * np.abs(flows[::-1])
    gauges = table(tmp_path / "gauges.csv", "sd", river=["1", "WYE"], sd=errors, flow=flows[::-1])
    study = with_heads(study, tmp_path, data=[gauges | {"quantity": "river_flow"}], steps=2)
    found = computed(study, tmp_path / "out.nc")
    assert found["datum_river"].tolist() == [-1] * 6 + [1, 0] and found["datum_line"][-2:].tolist() == [2, 3]
    np.testing.assert_allclose(found["datum_error"][6:], errors)
    np.testing.assert_allclose(found["simulated_value"][:, 6:], found["river_flow"][:, ::-1], rtol=1e-7)
    assert misses(found)[-1] < misses(found)[0] / 2 and "other sign" not in capsys.readouterr().err
    table(tmp_path / "gauges.csv", "sd", river=["Wye"], sd=errors[1:], flow=-flows[:1])
    hf.run_study(study, tmp_path / "out.nc", changes={"calibration.steps": 1}, overwrite=True, quiet=True)
    with hf.open_result(tmp_path / "out.nc") as result:
        warnings = result.attributes["calibration_warnings"]
    log = capsys.readouterr().err
    for words in ("gives the other sign", "outside the prior ensemble", "far above the errors"):
        assert words in warnings and log.count(words) == 1
    assert "gauges.csv line 2" in warnings


@pytest.mark.usefixtures("one_correction")
def test_steady_heads_and_drawdowns_between_steps_calibrate_a_pumping_test(tmp_path):
    well = {"position": [15.0, 9.0], "rate": -0.5}
    flow = {
        "specific_storage": 0.01,
        "times": "steps",
        "periods": [{"length": 4.0, "steps": 4, "wells": [well]}],
    }
    study = changed(BOX, flow=flow, uncertain={"flow.specific_storage": {"lognormal": [-4.6, 0.3]}})
    drawdown = truth(study, tmp_path)["observed_drawdown"][0, :, 2]
    times = [0.5, 2.0, 3.25, 4.0]
    values = np.interp(times, range(5), [0, *drawdown])
    test = table(tmp_path / "test.csv", 0.01, x=[15.5] * 4, y=[4.0] * 4, time=times, s=values)
    steady = truth(changed(BOX), tmp_path)["observed_head"][0]
    heads = table(tmp_path / "heads.csv", 0.02, x=PLACES[:, 0], y=PLACES[:, 1], head=steady)
    data = {"data": [heads, test | {"quantity": "drawdown"}], "steps": 2}
    found = computed(
        changed(study, calibration=data, observations={"points": [[15.5, 4.0]]}), tmp_path / "o.nc"
    )
    assert found["datum_time"].tolist() == [0] * 6 + times and misses(found)[-1] < misses(found)[0] / 2
    own = [np.interp(times, range(5), [0, *series]) for series in found["observed_drawdown"][..., 0]]
    np.testing.assert_allclose(found["simulated_value"][:, 6:], own, atol=1e-8)
    before = hf.solve_flow(GRID, found["log_conductivity"][3], **BOX["flow"]).head_at(PLACES)
    np.testing.assert_allclose(found["simulated_value"][3, :6], before, atol=1e-7)


@pytest.mark.usefixtures("no_corrections")
def test_a_river_that_only_a_later_period_has_keeps_its_number(tmp_path):
    periods = [{"length": 1.0}, {"length": 1.0, "rivers": RIVERS[1:]}]
    study = changed(
        BOX, realizations=4, flow={"rivers": RIVERS[:1], "specific_storage": 0.01, "periods": periods}
    )
    gauge = table(tmp_path / "q.csv", 1.0, river=["Lugg", "Wye"], time=[2.0, 1.0], flow=[0.0, 0.0])
    gauge |= {"quantity": "river_flow", "steps": 1}
    found = computed(changed(study, calibration=gauge), tmp_path / "out.nc")
    assert found["simulated_value"].all()
    np.testing.assert_allclose(found["simulated_value"], found["river_flow"][:, [1, 0], [1, 0]], rtol=1e-7)


@pytest.mark.parametrize("field", [None, {"model": "exponential", "variance": 0.2, "scale": 300.0}], ids=str)
@pytest.mark.usefixtures("one_correction")
def test_a_modflow_model_is_calibrated_with_a_field_or_by_its_factors_alone(field, tmp_path):
    path = DATA / "modflow_sites" / "valley" / "mfsim.nam"
    site = hf.io.read_modflow(path)
    cells = np.argwhere(site.active)[:, ::-1]
    places = site.grid.from_cells(cells[:: len(cells) // 7] + 0.5)
    study = {
        "realizations": 8,
        "modflow": {"simulation": str(path)},
        "uncertain": {"modflow.recharge_factor": {"lognormal": [0.3, 0.3]}},
        "calibration": table(
            tmp_path / "h.csv",
            0.02,
            **dict(zip("xyz", places.T, strict=True)),
            h=site.solve().head_at(places),
        ),
    }
    found = computed(changed(study, field=field, calibration={"steps": 1}), tmp_path / "out.nc")
    assert misses(found)[-1] < misses(found)[0] / 2
    assert field or np.abs(found["uncertain_modflow_recharge_factor"] - 1).max() < 0.1


@pytest.mark.parametrize("form", ["newton", "standard"])
@pytest.mark.usefixtures("no_corrections")
def test_a_datum_in_a_dry_cell_is_flagged(form, tmp_path):
    """The cells of the middle column stand on a ridge, above all the water."""
    bottom = np.zeros((3, 7))
    bottom[1, 3] = 8.0
    boundaries = {"x_low": {"head": 6.0}, "x_high": {"head": 4.0}}
    study = changed(
        BOX,
        realizations=4,
        grid={"cells": [7, 3, 1], "spacing": 4.0, "top": 10.0, "bottom": [bottom.tolist()]},
        flow={"gradient": None, "boundaries": boundaries, "water_table": form, "tolerance": 1e-8},
        calibration=table(tmp_path / "h.csv", 0.1, x=[6.0, 14.0], y=[2.0, 6.0], h=[5.6, 8.1]) | {"steps": 1},
    )
    found = computed(study, tmp_path / "out.nc")
    assert found["simulated_dry"].tolist() == [[0, 1]] * 4 and "datum_z" not in found
    assert (found["simulated_value"][:, 1] == 8).all() == (form == "standard")
    with hf.open_result(tmp_path / "out.nc") as result:
        assert "h.csv line 3 is dry in 4 of 4" in result.attributes["calibration_warnings"]


def test_collapse_is_reported_and_so_is_roughness_where_solutes_move(tmp_path, capsys, monkeypatch):
    """One piezometer has two readings, which lie many errors apart."""
    for module in "study.calibration.steps", "calibration.diagnosis":
        monkeypatch.setattr(f"hpcfield.{module}.ROUGHEST_FOR_TRANSPORT", 0.5)
    heads = table(tmp_path / "h.csv", 0.01, x=[15.0] * 2, y=[9.0] * 2, h=[1.5, 1.8])
    study = changed(BOX, calibration=heads, transport={"porosity": 0.3, "points": [[1.0, 9.0]]})
    hf.run_study(study, tmp_path / "out.nc", quiet=True)
    log = capsys.readouterr().err
    assert "collapsed: the members agree" in log and "too rough" in log and "outside" not in log
    assert "within a calibrated member" in log
