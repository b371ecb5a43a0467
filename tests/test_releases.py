"""What a release promises: old results open, and a seed keeps its field.

The files in data/ that these tests read must never be regenerated. Release 0.2.0 wrote format_2.tar.xz and
released_site_fields.json, and release 0.1.0 the others. Other tests judge whether the fields are right.
"""

import json
import shutil
import tarfile

import numpy as np
import pytest
from click.testing import CliRunner

import hpcfield as hf
from hpcfield.cli.entry import commands
from hpcfield.fields.registry import GENERATORS
from hpcfield.io.result.schema import MEMBER, Schema, Variable
from hpcfield.parallel.decomposition import partition
from hpcfield.study.checkpoint.store import Store
from hpcfield.study.config import differences
from hpcfield.study.realization.simulation import Simulation
from hpcfield.study.results.summary import describe
from hpcfield.study.run.task import Record
from tests.studies import FIELDS as STUDY
from tests.studies import assert_same, changed, computed, contents
from tests.support import DATA

FIELDS = [
    case for path in sorted(DATA.glob("released*_fields.json")) for case in json.loads(path.read_text())
]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hpcfield.errors.AccuracyWarning")  # the grids are tiny
@pytest.mark.parametrize("case", FIELDS, ids=lambda case: case["name"])
def test_a_seed_keeps_its_field(tmp_path, case):
    field = computed(case["study"], tmp_path / "out.nc")["log_conductivity"]
    np.testing.assert_allclose(field.ravel()[::97], case["values"], rtol=0, atol=1e-8)


def test_a_drawn_field_keeps_its_attributes():
    field = hf.Hybrid(hf.Exponential(dim=2, scale=1.0, mean=-3.0)).draw(0)
    assert (field.dim, field.mean) == (2, -3.0)


def test_every_method_has_a_released_field():
    assert {case["study"]["field"].get("method") for case in FIELDS} >= set(GENERATORS)


@pytest.mark.slow
def test_a_result_of_format_1_opens_whole_and_can_be_extended(tmp_path):
    old = shutil.copy(DATA / "format_1.nc", tmp_path / "old.nc")
    with hf.open_result(old) as result:
        study = result.study
    assert "2 realizations" in describe(Store(old))[0]
    assert_same(contents(old), computed(study, tmp_path / "again.nc"), 1e-6)
    longer = changed(study, realizations=3)
    assert_same(computed(longer, old), computed(longer, tmp_path / "longer.nc"), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("slab_bytes", [2**24, 2000])
def test_what_an_older_result_lacks_is_filled_with_missing_values(tmp_path, monkeypatch, slab_bytes):
    """As if a later release kept two more outputs of every realization."""

    def with_more(simulation, *arguments):
        start(simulation, *arguments)
        added = Variable("wide", (MEMBER, "sample")), Variable("count", (MEMBER,), dtype="i4")
        simulation.schema = simulation.schema.joined(Schema({"sample": 300}, added, {}))

    def run_with_more(simulation, realization):
        record = run(simulation, realization)
        return Record({**record.values, "wide": np.arange(300.0), "count": 7}, record.mapped)

    old, start, run = shutil.copy(DATA / "format_1.nc", tmp_path), Simulation.__init__, Simulation.run
    before = contents(old)
    monkeypatch.setattr(Simulation, "__init__", with_more)
    monkeypatch.setattr(Simulation, "run", run_with_more)
    monkeypatch.setattr(partition, "SLAB_BYTES", slab_bytes)
    found = computed(Store(old).manifest()["study"], old, changes=["realizations=3"])
    assert found["count"].tolist() == [-1, -1, 7]
    np.testing.assert_array_equal(found["wide"], [[np.nan] * 300, [np.nan] * 300, np.arange(300)])
    np.testing.assert_array_equal(found["head"][:2], before["head"])
    np.testing.assert_allclose(found["head_variance"], found["head"].var(axis=0, ddof=1))


@pytest.fixture
def killed(tmp_path):
    """A result of one realization, whose extension to five was killed while it saved its third part."""
    with tarfile.open(DATA / "killed_run_1.tar.gz") as archive:
        archive.extractall(tmp_path / "killed", filter="data")
    return tmp_path / "killed" / "out.nc"


def test_a_killed_run_of_the_release_resumes(tmp_path, killed):
    assert "3 of 5 realizations are finished" in "\n".join(describe(Store(killed)))
    study = Store(killed).manifest()["study"]
    assert hf.run_study(study, killed, quiet=True).computed == 2
    assert_same(contents(killed), computed(study, tmp_path / "again.nc"), 1e-6)
    assert list(killed.parent.iterdir()) == [killed]


def test_the_parts_of_the_release_merge_into_described_maps(killed):
    with hf.open_result(killed) as result:
        before = {name: str(result[name].__dict__) for name in result.names}
    assert hf.merge_shards(killed, partial=True).tolist() == [0, 1, 2]
    with hf.open_result(killed) as result:
        assert {name: str(result[name].__dict__) for name in result.names} == before
        assert result["velocity_x_variance"].units == "m2 d-2"
        np.testing.assert_allclose(result["head_variance"][:], result["head"][:].var(axis=0, ddof=1))


@pytest.mark.slow
def test_going_on_with_files_that_the_release_read_brings_a_warning(tmp_path, monkeypatch, capsys):
    np.save(tmp_path / "codes.npy", np.where(np.arange(299).reshape(13, 23) == 30, -1, 1))
    study = changed(STUDY, flow={"gradient": 0.1, "active": {"file": str(tmp_path / "codes.npy")}})
    computed(study, tmp_path / "new.nc", changes={"realizations": 1})
    with monkeypatch.context() as as_released:
        as_released.setattr(differences, "_RULES", {})
        computed(study, tmp_path / "old.nc", changes={"realizations": 1})
    for name, count, warns in (("new.nc", 2, False), ("old.nc", 1, False), ("old.nc", 2, True)):
        computed(study, tmp_path / name, changes={"realizations": count})
        assert ("mixes two different aquifers" in capsys.readouterr().err) == warns


def everything_in(result, prefix=""):
    found = {prefix + name: np.asarray(result[name][...]) for name in result.names}
    for name, group in result.groups.items():
        found |= everything_in(group, f"{name}/")
    return found


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hpcfield.errors.AccuracyWarning")  # the ensembles are tiny
@pytest.mark.parametrize("kind", ["site", "transient", "sweep", "precision", "calibration"])
def test_a_stopped_run_of_format_2_ends_as_its_finished_result(tmp_path, kind):
    with tarfile.open(DATA / "format_2.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    finished, stopped = tmp_path / f"{kind}.nc", tmp_path / f"{kind}_stopped.nc"
    assert CliRunner().invoke(commands, ["info", str(finished)]).exit_code == 0
    assert hf.run_study(tmp_path / f"{kind}.toml", stopped, quiet=True).complete
    with hf.open_result(finished) as old, hf.open_result(stopped) as new:
        assert old.attributes["format_version"] == 2 and old.grid == new.grid
        expected, found = everything_in(old), everything_in(new)
    kept = [name for name in expected if not name.endswith(("iterations", "mass_balance_error"))]
    assert_same({name: found[name] for name in kept}, {name: expected[name] for name in kept}, 1e-6)
