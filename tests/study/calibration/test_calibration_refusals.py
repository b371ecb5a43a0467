"""All that a calibration refuses, it refuses by name, before any work and without leaving a file."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

import hpcfield as hf
from hpcfield.study.run import resources
from tests.calibrations import BOX, RIVERS
from tests.studies import changed

HEADS = "x,y,t,sd,river,h\n7,4,1,0.1,Wye,2.5\n15,9,2,0.1,Lugg,1.6\n"
PUMPED = {"specific_storage": 0.01, "periods": [{"length": 4.0, "steps": 2}]}
FLOWS = {"quantity": "river_flow", "river": "river"}
LAYERS = {"cells": [16, 10, 2]}
FACIES = {"model": "facies", "variance": None, "scale": None, "mean": None}


def drawn(key, **more):
    return {"uncertain": {key: {"uniform": [1.0, 2.0]}}, **more}


# fmt: off
CASES = [
    ("40,4,1,0.1,Wye,1", {}, r"h.csv, line 4: the place \(40, 4\) is outside the grid"),
    ("1,1,1,0.1,Wye,1", {"flow": {"active": (np.arange(160).reshape(10, 16) > 0).astype(int).tolist()}},
     r"line 4: the place \(1, 1\) is in an inactive cell"),
    ("3,3,1,0,Wye,1", {"calibration": {"error": "sd"}}, "line 4, column 'sd': an error must be above 0"),
    ("3,3,1,0.1,Wye,-9999", {}, "line 4, column 'h': -9999 is a code for a missing value"),
    ("3,3,4.5,0.1,Wye,1", {"flow": PUMPED, "calibration": {"time": "t"}}, "line 4: the time 4.5 is outside"),
    ("3,3,-1,0.1,Wye,1", {"flow": PUMPED, "calibration": {"time": "t"}}, "line 4: the time -1 is outside"),
    ("3,3,1,0.1,Teme,1", {"flow": {"rivers": RIVERS}, "calibration": FLOWS},
     r"line 4: there is no river 'Teme'; they are 0 \(Wye\), 1 \(Lugg\)"),
    ("", {"calibration": FLOWS}, "line 2: this is a river's flow, but there is no river"),
    ("", {"flow": {"rivers": RIVERS}, "calibration": {"quantity": "river_flow"}}, "needs the key river"),
    ("", {"calibration": {"river": "river"}}, 'needs quantity = "river_flow"'),
    ("", {"calibration": FLOWS | {"coordinates": ["x", "y"]}}, "leave out coordinates"),
    ("", {"calibration": {"time": "t"}}, "line 2: a time needs transient flow"),
    ("", {"calibration": {"quantity": "drawdown"}}, "a drawdown needs transient flow"),
    ("", {"flow": PUMPED, "calibration": {"quantity": "drawdown"}}, "a drawdown needs a time"),
    ("", {"flow": PUMPED | {"initial_head": 2.0}}, "does not start from a steady state"),
    ("", {"grid": LAYERS, "calibration": {"coordinates": ["x", "y"]}}, "must list 3 column.* 2 layers"),
    ("", {"calibration": {"error": -0.1}}, "error must be"),
    ("", {"calibration": {"error": None}}, "error is missing"),
    ("", {"calibration": {"file": None, "data": [{"file": "h.csv", "value": "h", "error": 1}]}},
     "no file to go"),
    ("", {"calibration": {"quantity": "level"}}, "quantity"),
    ("", {"calibration": {"steps": 0}}, "steps"),
    ("", {"realizations": 3}, "at least 4 realizations"),
    ("", {"flow": None}, "needs flow"),
    ("", {"field": FACIES}, "cannot update facies"),
    ("", {"field": FACIES | {"model": None, "file": "k.npy", "quantity": "conductivity"}},
     "nothing to update"),
    ("", drawn("field.scale"), "cannot update field.scale"),
    ("", drawn("field.variance", field={"nugget": 0.1}), "cannot update field.variance .* nugget"),
    ("", drawn("calibration.error"), "calibration.error must be the same in all realizations$"),
    ("", {"quantities": {"misfit": "own.py:f"}}, "needs the name misfit"),
    ("", {"sweep": {"field.mean": [0.0, 1.0]}}, r"\[calibration\] and \[sweep\] cannot be combined"),
    ("", {"precision": {"quantity": "field_mean", "relative_error": 0.1}},
     r"\[calibration\] and \[precision\]"),
]
# fmt: on


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("k.npy", np.ones((10, 16)))
    (tmp_path / "own.py").write_text("def f(r): return 1")
    (tmp_path / "h.csv").write_text(HEADS)
    return changed(BOX, calibration={"file": "h.csv", "value": "h", "error": 0.1})


@pytest.mark.parametrize(("row", "changes", "message"), CASES, ids=[case[2][:40] for case in CASES])
def test_it_is_refused(row, changes, message, study, tmp_path):
    (tmp_path / "h.csv").write_text(HEADS + row)
    with pytest.raises(hf.InputError, match=message):
        hf.run_study(changed(study, **changes), "out.nc", quiet=True)
    assert not list(tmp_path.glob("out.nc*"))


def test_shards_are_refused(study, tmp_path):
    with pytest.raises(hf.InputError, match=r"\[calibration\] cannot be split into shards"):
        hf.run_study(study, "out.nc", shard=(0, 2))
    assert not list(tmp_path.glob("out.nc*"))


def test_the_checks_of_disk_and_memory_count_the_members(study, monkeypatch):
    """100 000 members of 160 cells wait in 256 MB of files, and an update holds two chunks of up to 67 MB."""
    study = changed(study, realizations=100_000, output={"save": []})
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=250e6))
    with pytest.raises(hf.InputError, match="where 250 MB are free"):
        hf.run_study(study, "out.nc")
    monkeypatch.setattr(resources, "node_memory", lambda: resources.PROCESS_BYTES + 120e6)
    with pytest.raises(hf.InputError, match="of memory on one node"):
        hf.run_study(study, "out.nc")
