"""Studies with `[modflow]`, against MODFLOW's heads and against models that are changed by hand."""

import re
import shutil

import numpy as np
import pytest
from click.testing import CliRunner

import hpcfield as hf
from hpcfield.cli.entry import commands
from hpcfield.io.modflow import reader
from tests.io.modflow.models import K, blocks, option, package, write
from tests.studies import assert_same, changed, computed, contents, written
from tests.support import DATA, public_data, run_on_ranks

flopy = pytest.importorskip("flopy")
pytestmark = pytest.mark.slow

SITES = DATA / "modflow_sites"
FIELD = {"model": "exponential", "variance": 0.3, "scale": 30.0}
STEADY = {"TDIS": blocks(options="TIME_UNITS DAYS", dimensions="NPER 1", perioddata="1 1 1")}


def command(*words):
    done = CliRunner().invoke(commands, list(map(str, words)), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def study_of(simulation, **keys):
    save = {"save": ["head", "log_conductivity"]}
    return {"modflow": {"simulation": str(simulation), **keys}, "output": save}


@pytest.mark.parametrize(
    ("name", "tolerance"), [("valley", 1e-5), ("pumping", 1e-5), ("water_table", 1e-3), ("freyberg", 1e-3)]
)
def test_the_heads_are_those_of_modflow(tmp_path, name, tolerance):
    source = public_data("modflow_sites/freyberg") if name == "freyberg" else SITES / name
    shutil.copytree(source, tmp_path / "site", copy_function=shutil.copyfile)
    command("run", written(tmp_path, study_of("site/mfsim.nam")), "-qo", tmp_path / "r.nc")
    expected, found = np.load(source / "reference.npz"), contents(tmp_path / "r.nc")
    heads = found["head"].reshape(expected["head"].shape)
    np.testing.assert_allclose(heads, expected["head"], rtol=0, atol=tolerance)
    if name == "pumping":
        assert found["flow_time"] == pytest.approx(expected["time"])


def test_units_origin_and_rotation_are_recorded(tmp_path):
    study = study_of(write(tmp_path, option("DIS", "XORIGIN 500;YORIGIN 70;ANGROT 15")), times=[2.0, 9.0])
    hf.run_study(study | {"units": {"length": "Metres", "mass": "g"}}, tmp_path / "r.nc", quiet=True)
    with hf.open_result(tmp_path / "r.nc") as result:
        assert (result["head"].units, result["river_flow"].units) == ("m", "m3 d-1")
        assert result.study["units"] == {"length": "m", "time": "d", "mass": "g"}
        assert (list(result.attributes["modflow_origin"]), result.attributes["modflow_rotation"]) == (
            [500, 70],
            15,
        )
        assert (result["x"][:].tolist(), result["flow_time"][:].tolist()) == ([5, 20, 50], [2, 9])


@pytest.mark.parametrize(
    ("message", "more"),
    [
        ("unit of time is 'd', but units.time is 's'", {"units": {"time": "s"}}),
        (r"leave out \[grid\]", {"grid": {"cells": [3, 2]}}),
        (r"leave out \[flow\]", {"flow": {"tolerance": 1e-6}}),
        ("times needs a transient model", {"modflow": {"times": "steps"}}),
        ("uses no specific storage", {"modflow": {"specific_storage_factor": 2.0}}),
        ("uses no pumping wells", {"modflow": {"pumping_factor": 2.0}}),
        ("recharge_factor must", {"modflow": {"recharge_factor": -1.0}}),
        ("tolerance", {"modflow": {"tolerance": -1.0}}),
        ("does not exist", {"modflow": {"simulation": "gone/mfsim.nam"}}),
    ],
)
def test_refusals(tmp_path, message, more):
    with pytest.raises(hf.InputError, match=message):
        hf.run_study(changed(study_of(write(tmp_path, **STEADY)), **more), tmp_path / "r.nc", quiet=True)
    assert not list(tmp_path.glob("r.nc*"))


def test_factors_give_the_model_that_is_changed_by_hand(tmp_path):
    common = [
        ("STO", "ICONVERT;CONSTANT 0", "ICONVERT;CONSTANT 1"),
        ("WEL", "2 1 2 -30", "2 1 2 -30;2 2 2 5"),
    ]
    factors = {
        "recharge": (0.5, "RCH", "INTERNAL", "INTERNAL FACTOR 0.5"),
        "pumping": (3.0, "WEL", "-30", "-90"),
        "river_conductance": (2.0, "RIV", "8 16;1 2 2 18.5 6", "16 16;1 2 2 18.5 12"),
        "drain_conductance": (4.0, "DRN", "17.5 2", "17.5 8"),
        "general_head_conductance": (0.25, "GHB", "17 4", "17 1"),
        "specific_storage": (5.0, "STO", "0.001", "0.005"),
        "specific_yield": (0.4, "STO", "0.25", "0.1"),
    }
    common.append(("DIS", "20 21 22;23 24 25", "6*90"))  # so that the yield acts
    keys = {f"{name}_factor": factor for name, (factor, *_) in factors.items()}
    found = computed(study_of(write(tmp_path / "a", *common), **keys), tmp_path / "a.nc")
    by_hand = write(tmp_path / "b", *common, *(edit for _, *edit in factors.values()))
    assert_same(found, computed(study_of(by_hand), tmp_path / "b.nc"), 1e-7)


def test_the_model_is_read_once_for_all_cases_and_draws(tmp_path, monkeypatch):
    calls, read = [], reader.read_model
    monkeypatch.setattr(reader, "read_model", lambda path: calls.append(path) or read(path))
    study = study_of(write(tmp_path, **STEADY)) | {"realizations": 3, "field": FIELD}
    varied = {
        "sweep": {"modflow.river_conductance_factor": [1.0, 2.0]},
        "uncertain": {"modflow.recharge_factor": {"uniform": [0.5, 1.5]}},
    }
    hf.run_study(study | varied, tmp_path / "r.nc", quiet=True)
    with hf.open_result(tmp_path / "r.nc") as result:
        case = result.case(1)
        drawn, heads = float(case["uncertain_modflow_recharge_factor"][2]), case["head"][2]
    plain = changed(study, modflow={"river_conductance_factor": 2.0, "recharge_factor": drawn})
    np.testing.assert_allclose(computed(plain, tmp_path / "p.nc")["head"][2], heads, rtol=1e-9)
    assert len(calls) == 1


def test_a_sweep_over_models_that_differ_in_one_package(tmp_path):
    write(tmp_path / "a", **STEADY)
    write(tmp_path / "b", ("CHD", "1 18", "1 19"), **STEADY)
    study = study_of("a/mfsim.nam") | {"sweep": {"modflow.simulation": ["a/mfsim.nam", "b/mfsim.nam"]}}
    hf.run_study(written(tmp_path, study), tmp_path / "r.nc", quiet=True)
    with hf.open_result(tmp_path / "r.nc") as result:
        assert [result.case(number)["head"][0, 1, 1, 0] for number in (0, 1)] == pytest.approx([18, 19])


def test_every_file_counts_for_resuming_but_not_its_place(tmp_path):
    edits = ("NPF", f"INTERNAL;{K}", "OPEN/CLOSE data/k"), package("OC6 oc")
    files = {"data/k": K.replace(";", "\n"), "oc": blocks(options=""), **STEADY}
    study, output = study_of(write(tmp_path / "a", *edits, **files)) | {"field": FIELD}, tmp_path / "r.nc"
    hf.run_study(study, output, quiet=True)
    study = changed(
        study, realizations=2, modflow={"simulation": str(write(tmp_path / "b", *edits, **files))}
    )
    assert hf.run_study(study, output, quiet=True).computed == 1
    for name in ("data/k", "oc", "RIV"):
        text = (path := tmp_path / "b" / name).read_text()
        path.write_text(text.replace("8", "9") + "\n")
        with pytest.raises(hf.InputError, match=r"contents of the model .* have changed"):
            hf.run_study(changed(study, realizations=3), output, quiet=True)
        path.write_text(text)
    with pytest.raises(hf.InputError):
        hf.run_study(study, tmp_path / "b" / "data" / "k", overwrite=True, quiet=True)
    assert (tmp_path / "b" / "data" / "k").read_text() == files["data/k"]


def test_more_iterations_retry_the_failed_realizations(tmp_path):
    study = study_of(SITES / "water_table" / "mfsim.nam", max_iterations=1)
    assert hf.run_study(study, tmp_path / "r.nc", quiet=True).failed == (0,)
    assert (
        hf.run_study(changed(study, modflow={"max_iterations": 1000}), tmp_path / "r.nc", quiet=True).failed
        == ()
    )


def _on_ranks(world, study, folder):
    calls, read = [], reader.read_model
    reader.read_model = lambda path: calls.append(path) or read(path)
    for ranks in (1, 2):
        hf.run_study(study, f"{folder}/{ranks}.nc", ranks_per_realization=ranks, quiet=True)
    assert len(calls) == (world.rank == 0)
    for name, tolerance in (("water_table", 1e-3), ("pumping", 1e-5)):
        site = hf.io.read_modflow(SITES / name, world)
        heads = np.load(SITES / name / "reference.npz")["head"][:, *site.grid.block]
        np.testing.assert_allclose(site.solve().head.reshape(heads.shape), heads, rtol=0, atol=tolerance)
    with pytest.raises(hf.InputError, match="XT3D"):
        hf.io.read_modflow(f"{folder}/refused", world)
    with pytest.raises(hf.InputError, match="XT3D"):
        hf.run_study(study_of(f"{folder}/refused/mfsim.nam"), f"{folder}/r.nc", quiet=True)


def test_the_first_rank_reads_and_all_get_their_blocks_or_the_same_error(tmp_path):
    write(tmp_path / "refused", option("NPF", "XT3D"))
    study = study_of(SITES / "valley") | {"realizations": 2, "field": FIELD | {"scale": 200.0}}
    study["uncertain"] = {"modflow.pumping_factor": {"uniform": [0.5, 1.5]}}
    run_on_ranks(2, _on_ranks, study, tmp_path)
    expected = computed(study, tmp_path / "alone.nc")
    for ranks in (1, 2):
        np.testing.assert_allclose(contents(tmp_path / f"{ranks}.nc")["head"], expected["head"], atol=1e-5)


def _exported(tmp_path, study):
    found = computed(study | {"realizations": 2}, tmp_path / "r.nc")
    command("export", tmp_path / "r.nc", "-f", "modflow", "--realization", 1, "-o", tmp_path / "out")
    return found, tmp_path / "out" / "modflow_1"


@pytest.mark.parametrize("form", ["valley", "ratios", "isotropic"])
def test_the_model_with_an_exported_field_has_the_heads_of_the_realization(tmp_path, form):
    if form == "valley":
        shutil.copytree(SITES / form, tmp_path / "site")
    else:
        edits = [option("NPF", "K33OVERK"), ("NPF", "ICELLTYPE", "K22;CONSTANT 3;K33;CONSTANT 0.1;ICELLTYPE")]
        edits = (
            edits
            if form == "ratios"
            else [("NPF", "CONSTANT 0", "CONSTANT 1"), ("RCH", "INTERNAL", "INTERNAL FACTOR 0.01")]
        )
        write(tmp_path / "site", *edits, ("NPF", K, K.replace(" ", ".5 ")), **STEADY)
    before = {path: path.read_bytes() for path in (tmp_path / "site").iterdir()}
    found, folder = _exported(tmp_path, study_of(tmp_path / "site" / "mfsim.nam") | {"field": FIELD})
    assert before == {path: path.read_bytes() for path in (tmp_path / "site").iterdir()}
    for source in (tmp_path / "site", folder):
        shutil.copytree(source, tmp_path / "copy", dirs_exist_ok=True)
    site = hf.io.read_modflow(tmp_path / "copy")
    np.testing.assert_allclose(site.solve().head, found["head"][1], rtol=0, atol=1e-6)
    assert np.nanmax(abs(found["head"][1] - found["head"][0])) > 1e-3
    simulation = flopy.mf6.MFSimulation.load(sim_ws=tmp_path / "copy", verbosity_level=0, load_only=["npf"])
    npf, active = simulation.get_model().npf, site.active
    np.testing.assert_allclose(
        np.log(npf.k.array)[::-1, ::-1][active], found["log_conductivity"][1][active], atol=1e-12
    )
    if form != "isotropic":
        ratio = npf.k33.array / (1 if npf.k33overk.get_data() else npf.k.array)
        np.testing.assert_allclose(ratio[::-1, ::-1][active], 0.1, rtol=1e-6)
    assert (bool(npf.k33overk.get_data()), npf.k22.has_data()) == (form == "ratios",) * 2


def test_export_spares_the_model_and_says_what_it_leaves_out(tmp_path):
    simulation = write(tmp_path / "modflow_1", **STEADY)
    with pytest.warns(hf.InputWarning, match=r"modflow\.recharge_factor = 0\.5"):
        _, folder = _exported(tmp_path, study_of(simulation, recharge_factor=0.5))
    assert "recharge_factor = 0.5" in (folder / "INSTRUCTIONS.txt").read_text()
    with pytest.raises(hf.InputError, match="never replaced"):
        command("export", tmp_path / "r.nc", "-f", "modflow", "--realization", 1, "-o", tmp_path)
    simulation.unlink()
    with pytest.warns(hf.InputWarning) as caught:
        command("export", tmp_path / "r.nc", "-f", "modflow")
    assert "no NPF file" in str(caught[0].message)
    exported = np.loadtxt(tmp_path / "r_export" / "modflow_0" / "model.k33.txt").ravel()
    assert np.delete(exported, 2) == pytest.approx([1, 2, *range(4, 13)])


@pytest.mark.parametrize("top", [9.0, [[9.0, 8.0, 7.0], [6.0, 9.5, 8.5]]])
def test_a_grid_of_unequal_cells_is_exported_with_its_geometry(tmp_path, top):
    grid = {
        "cells": [3, 2, 2],
        "spacing": [[10.0, 20.0, 40.0], [5.0, 15.0]],
        "top": top,
        "bottom": [-4.0, 1.0],
    }
    flow = {"water_table": "newton", "convertible": [False, True], "recharge": 1e-3}
    flow["fixed_heads"] = [{"cells": [[0, 0, 1]], "head": 5.0}]
    study = {"grid": grid, "flow": flow, "field": FIELD, "output": {"save": ["head", "log_conductivity"]}}
    found, folder = _exported(tmp_path, study)
    write(
        folder,
        NAM=blocks(options="NEWTON", packages="DIS6 model.dis;NPF6 model.npf;IC6 IC;CHD6 CHD;RCH6 RCH"),
        CHD=blocks(dimensions="MAXBOUND 1", period_1="1 2 1 5"),
        RCH=blocks(options="READASARRAYS", period_1="RECHARGE;CONSTANT 1e-3"),
        **STEADY,
    )
    site = hf.io.read_modflow(folder)
    assert site.grid == hf.Grid(**grid)
    np.testing.assert_allclose(site.solve().head, found["head"][1], rtol=0, atol=1e-6)


def test_init_writes_a_study_that_runs_with_all_its_options(tmp_path):
    simulation, study = write(tmp_path / 'a "b" {c}', **STEADY), tmp_path / "studies" / "s.toml"
    study.parent.mkdir()
    command("init", study, "--modflow", simulation)
    study.write_text(re.sub(r'(?m)^# (?=[\["]|points)', "", study.read_text()))
    found = computed(study, tmp_path / "r.nc", changes={"realizations": 2})
    assert found["converged"].all() and np.ptp(found["observed_head"]) > 0
    assert found["uncertain_modflow_recharge_factor"].shape == (2,)
