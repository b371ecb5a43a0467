"""A sweep against its cases run alone, however it is split, stopped or extended."""

import shutil
import signal
from pathlib import Path

import numpy as np
import pandas
import pytest

import hpcfield as hf
from hpcfield import InputError
from hpcfield.study.config.variations import MAX_CASES
from hpcfield.study.realization.simulation import Simulation
from hpcfield.study.run import resources
from hpcfield.study.run.queue import Queue, Queues
from hpcfield.study.run.task import Record
from tests.plot.results import command
from tests.studies import (
    CHAIN,
    FIELDS,
    assert_same,
    changed,
    computed,
    contents,
    started,
    wait_until,
    written,
)
from tests.support import run_on_ranks

SMALL = changed(FIELDS, realizations=3, grid={"cells": [8, 6]}, output={"maps": []})
GRIDS = [{"cells": [23, 13], "spacing": 0.5}, {"cells": [12, 6], "spacing": 1.0}]
WHOLE = changed(CHAIN, realizations=3, sweep={"grid": GRIDS, "field.variance": [0.25, 1.5]})
LAWS = {"field.scale": {"uniform": [1.0, 2.0]}, "transport.porosity": {"uniform": [0.2, 0.3]}}
DRAWN = changed(CHAIN, realizations=2, uncertain=LAWS)


def swept(values, **more):
    return changed(SMALL, sweep={"field.variance": values}, **more)


def run(study, path, **options):
    return hf.run_study(study, path, quiet=True, **options)


def assert_same_sweep(found, expected, tolerance=0.0):
    assert_same(contents(found), contents(expected), tolerance)
    with hf.open_result(expected) as result:
        for name in result.groups:
            assert_same(contents(Path(found, name)), contents(Path(expected, name)), tolerance)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep") / "whole.nc"
    assert run(WHOLE, path) == hf.study.RunReport(12, 12, 12, (), True)
    return path


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    run(swept([0.5, 1.0, 2.0]), path := tmp_path_factory.mktemp("sweep") / "three.nc")
    return path


@pytest.mark.slow
def test_each_case_is_the_study_run_alone(whole, tmp_path):
    import xarray  # not at the top, where every rank would load it

    assert [path.name for path in whole.parent.iterdir()] == ["whole.nc"]
    with hf.open_result(whole) as result:
        assert result["case_field_variance"][:].tolist() == [0.25, 1.5, 0.25, 1.5]
        assert result["case_grid"][3] == "{cells = [12, 6], spacing = 1}"
        for number in range(4):
            study = changed(CHAIN, realizations=3, grid=GRIDS[number // 2])
            study["field"]["variance"] = [0.25, 1.5][number % 2]
            alone = computed(study, path := tmp_path / f"{number}.nc")
            assert_same(contents(whole / f"case_{number}"), alone)
            with hf.open_result(path) as plain:
                assert result.case(number).study == plain.study and result.case(number).grid == plain.grid
            values = alone["effective_conductivity"]
            assert result["effective_conductivity"][number].tolist() == values.tolist()
            assert result["effective_conductivity_mean"][number] == pytest.approx(values.mean())
            error = result["effective_conductivity_standard_error"][number]
            assert error == pytest.approx(values.std(ddof=1) / 3**0.5)
            medians = np.median(alone["arrival_time"][:, 1], axis=1)
            assert result["median_arrival_1"][number].tolist() == medians.tolist()
        low, high = (result.case(number)["log_conductivity"][:] + 1 for number in (0, 1))
        np.testing.assert_allclose(high, low * 6**0.5, atol=1e-12)
        with pytest.raises(InputError, match="different grids"):
            result.grid  # noqa: B018
        with pytest.raises(InputError, match="no group 'case_4'"):
            result.case(4)
    with xarray.open_datatree(whole) as tree:
        assert tree["case_2"]["head"].shape == (3, 6, 12) and tree["field_mean"].dims == (
            "case",
            "realization",
        )


@pytest.mark.slow
def test_info_export_and_check(whole, tmp_path):
    lines = command("info", whole).stdout
    with hf.open_result(whole) as result:
        means = result["effective_conductivity_mean"][:]
    assert "4 cases of 3 realizations" in lines and "effective conductivity (m d-1)" in lines
    assert "3 realizations on 12 × 6 cells" in command("info", whole / "case_2").stdout
    assert hf.load_study(written(tmp_path, WHOLE)) == hf.load_study(hf.open_result(whole).study)
    command("export", whole, "-o", tmp_path, "-f", "csv", "-f", "vtk")
    cases, rows = (pandas.read_csv(tmp_path / name) for name in ("cases.csv", "realizations.csv"))
    np.testing.assert_allclose(cases["effective_conductivity_mean"], means)
    np.testing.assert_allclose(rows.groupby("case")["effective_conductivity"].mean(), means)
    assert rows["case_field_variance"].tolist() == np.repeat([0.25, 1.5] * 2, 3).tolist()
    assert (tmp_path / "case_3" / "cells_0.vti").exists()
    assert command("check", tmp_path / "study.toml").stdout.count("3 realization(s) of") == 4
    submit = "submit", tmp_path / "study.toml", "-o", tmp_path / "o.nc", "--dry-run", "--shards"
    assert "--array=0-11" in command(*submit, 12).stdout
    with pytest.raises(InputError, match="more than the 12"):
        command(*submit, 13)


@pytest.mark.slow
def test_more_values_and_realizations_extend_it(three, tmp_path):
    path = tmp_path / "grown.nc"
    run(swept([2, 0.5], realizations=2), path)
    assert run(swept([0.5, 1.0, 2.0], realizations=2), path).computed == 2
    assert run(swept([0.5, 1.0, 2.0]), path).computed == 3
    assert_same_sweep(path, three)
    before = path.stat().st_mtime_ns
    assert run(swept([0.5, 1.0, 2.0]), path).computed == 0
    assert run(swept([0.5, 1.0, 2.0]), path, shard=(1, 2)).computed == 0
    assert path.stat().st_mtime_ns == before and not path.with_suffix(".nc.parts").exists()
    assert run(swept([2.0, 1.0, 0.5], title="turned"), path).computed == 0
    assert_same(contents(path / "case_0"), contents(three / "case_2"))
    with hf.open_result(path) as result:
        assert result.attributes["title"] == result.case(1).attributes["title"] == "turned"


@pytest.mark.slow
def test_nothing_is_lost_without_overwrite(three, tmp_path):
    three = Path(shutil.copy(three, tmp_path))
    before = three.read_bytes()
    for study, reason in [
        (swept([0.5, 1.0]), "it has field.variance = 2, which this study lacks"),
        (swept([0.5, 1.0, 2.0, 3.0], seed=1), "seed: was 11, is now 1"),
        (swept([0.5, 1.0, 2.0], realizations=2), "beyond the 2 asked for"),
        (SMALL, "sweep: was given"),
    ]:
        with pytest.raises(InputError, match=reason):
            run(study, three)
        assert three.read_bytes() == before and not three.with_suffix(".nc.parts").exists()
    assert run(swept([0.5, 2.0]), three, overwrite=True).computed == 0
    assert contents(three)["case_field_variance"].tolist() == [0.5, 2.0]
    assert run(swept([0.5, 2.0], seed=1), three, overwrite=True).computed == 6
    assert run(SMALL, three, overwrite=True).computed == 3
    with pytest.raises(InputError, match="sweep: was left out"):
        run(swept([0.6]), three)
    run(swept([0.6]), unmerged := tmp_path / "unmerged.nc", shard=(0, 2))
    with pytest.raises(InputError, match="sweep: was given"):
        run(SMALL, unmerged)
    run(SMALL, unmerged, overwrite=True)
    assert not unmerged.with_suffix(".nc.parts").exists()


@pytest.mark.slow
def test_shards_share_the_cases_and_merge(three, tmp_path):
    study, path = swept([0.5, 1.0, 2.0]), tmp_path / "shards.nc"
    assert run(study, path, shard=(1, 7)).computed == 2  # the 1st and the 8th of nine
    with pytest.raises(InputError, match="--array=0,2-6"):
        hf.merge_shards(path)
    assert "2 of 9 realizations are finished" in command("info", path).stdout
    assert hf.merge_shards(path, partial=True).size == 0
    assert contents(path)["converged"].tolist() == [[1, -1], [-1, -1], [-1, 1]]
    assert "none" in command("info", path).stdout
    assert [run(study, path, shard=(index, 7)).computed for index in range(7)] == [2, 0, 1, 1, 1, 1, 1]
    assert "wait for hpcfield merge" in command("info", path).stdout
    assert hf.merge_shards(path).tolist() == [0, 1, 2]
    assert_same_sweep(path, three)
    assert not path.with_suffix(".nc.parts").exists()


@pytest.mark.slow
def test_a_hopeless_case_does_not_stop_the_others(tmp_path, monkeypatch):
    usual, path = Simulation.run, tmp_path / "out.nc"
    fails = lambda self, n: self.study.field["variance"] == 9 or (self.study.field["variance"], n) == (2, 1)  # noqa: E731
    monkeypatch.setattr(
        Simulation, "run", lambda s, n: Record({}, failure="no") if fails(s, n) else usual(s, n)
    )
    with pytest.raises(InputError, match=r"realization 0 of field\.variance = 9: no"):
        run(swept([9, 1, 2], realizations=7), path)
    assert run(swept([1, 2], realizations=7), path) == hf.study.RunReport(14, 14, 0, (1,), True)
    found = contents(path)
    assert found["field_mean_mean"][1] == pytest.approx(np.delete(found["field_mean"][1], 1).mean())
    assert "left out, in field.variance = 2: 1" in command("info", path).stdout


@pytest.mark.slow
def test_files_are_relative_to_the_study_and_known_by_their_contents(tmp_path):
    (folder := tmp_path / "old").mkdir()
    for value in (1, 2):
        np.save(folder / f"{value}.npy", np.full((6, 8), float(value)))
    study = SMALL | {
        "field": {"quantity": "log_conductivity"},
        "sweep": {"field": {"file": ["1.npy", "2.npy"]}},
    }
    found = computed(written(folder, study), tmp_path / "out.nc")
    assert found["field_mean_mean"].tolist() == [1, 2] and found["case_field_file"].tolist() == [
        "1.npy",
        "2.npy",
    ]
    folder = folder.rename(tmp_path / "new")
    assert run(folder / "study.toml", tmp_path / "out.nc").computed == 0
    with pytest.raises(InputError, match="is an input"):
        run(folder / "study.toml", folder / "2.npy", overwrite=True)


def test_changes_reach_the_lists():
    for change in ("sweep.field.variance=[3, 4]", 'sweep."field.variance"=[3, 4]'):
        assert hf.load_study(swept([1, 2]), [change]).sweep == {"field.variance": [3, 4]}
    assert hf.load_study(SMALL, {"sweep.seed": np.arange(2)}).sweep == {"seed": [0, 1]}
    assert hf.load_study(swept([1, 2]), {"sweep.field.variance": None, "field.variance": 3}).sweep is None
    with pytest.raises(InputError, match=r"no effect; change sweep\.field\.variance"):
        hf.load_study(swept([1, 2]), ["field.variance=3"])


@pytest.mark.parametrize(
    ("sweep", "reason"),
    [
        ({"field.variance": 1.0}, "must list its values"),
        ({"field.variance": []}, "must list its values"),
        ({"field.variance": [1, 1.0]}, "twice"),
        ({"field.variance": [1, None]}, "must be numbers"),
        ({"field.varianse": [1, 2]}, "did you mean 'variance'"),
        ({"field.variance": [1, -1]}, r"\[field.variance = -1\] \[field\] variance"),
        ({"seed": [1, "two"]}, r"\[seed = two\]"),
        ({"grid": GRIDS, "grid.spacing": [1, 2]}, "cannot be swept"),
        ({"sweep.seed": [[1]]}, "cannot vary"),
        ({"seed": list(range(MAX_CASES)), "field.mean": [0, 1]}, f"the limit is {MAX_CASES}"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(sweep, reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        run(SMALL | {"sweep": sweep}, tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())


def test_two_kinds_of_run_are_refused_together():
    precision = {"quantity": "field_mean", "relative_error": 0.1}
    with pytest.raises(InputError, match=r"\[precision\] and \[sweep\] cannot be combined"):
        hf.load_study(swept([1, 2], precision=precision))


def test_groups_spread_over_the_tasks_and_stay_with_them():
    queues = Queues([Queue([range(count)], 3, lambda _: None, on_trial=False) for count in (2, 3, 2)])
    assert [queues.answer((None, 0, [], 1)) for _ in range(3)] == [(1, [0]), (0, [0]), (2, [0])]
    assert [queues.answer((0, 1, [], 1)) for _ in range(2)] == [(0, [1]), (1, [1])]
    assert queues.answer((None, 0, [], 0))[1] == queues.answer((2, 1, [], 1))[1] == []


def on_ranks(comm, folder, expected):
    usual = Simulation.__init__

    def fine_grids_need_two(self, study, group, world):
        if study.grid.cells[0] > 20 and group.size < 2:
            raise resources.TooLarge("too large")
        usual(self, study, group, world)

    run(DRAWN, Path(folder, "drawn.nc"), ranks_per_realization=2)
    Simulation.__init__ = fine_grids_need_two
    assert run(WHOLE, Path(folder, "mixed.nc")).computed == 12
    with pytest.raises(InputError, match="holds another study"):
        run(changed(WHOLE, seed=0), Path(folder, "mixed.nc"))
    if comm.rank == 0:
        assert_same(contents(Path(folder, "mixed.nc/case_3")), contents(Path(expected, "case_3")))
        assert_same_sweep(Path(folder, "mixed.nc"), expected, 1e-5)
        Simulation.__init__ = usual
        alone = computed(DRAWN, Path(folder, "alone.nc"), alone=True)
        assert_same(contents(Path(folder, "drawn.nc")), alone, 1e-5)


@pytest.mark.slow
def test_ranks_share_one_queue_in_the_groups_that_each_case_needs(whole, tmp_path):
    run_on_ranks(2, on_ranks, tmp_path, whole)


@pytest.mark.slow
def test_a_killed_sweep_resumes(tmp_path):
    study, path = swept([0.5, 2.0], realizations=30), tmp_path / "out.nc"
    tasks = path.with_suffix(".nc.parts") / "tasks"
    with started("run", written(tmp_path, study), "-o", path, "--checkpoint-seconds", 0) as process:
        wait_until(lambda: len(list(tasks.glob("*/part-*.nc"))) > 3, process)
        process.send_signal(signal.SIGKILL)
        process.wait()
    assert 0 < run(study, path).computed < 57
    run(study, tmp_path / "unbroken.nc")
    assert_same_sweep(path, tmp_path / "unbroken.nc")
    assert not tasks.parent.exists()
