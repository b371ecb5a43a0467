"""A calibration as a kind of run: ranks, kills, failed members, and the commands."""

import contextlib
import csv
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from click.testing import CliRunner

import hpcfield as hf
from hpcfield.calibration.store import EnsembleStore
from hpcfield.cli.entry import commands
from hpcfield.errors import ConvergenceError
from hpcfield.study.calibration import calibrated, forward
from hpcfield.study.calibration.folder import WorkFolder
from tests.calibrations import BOX, corrections, with_heads
from tests.studies import assert_same, changed, computed, contents, written
from tests.support import environment, mpiexec

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("one_correction")]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A study's file, and the path of its result."""
    folder = tmp_path_factory.mktemp("unbroken")
    study = changed(BOX, flow={"recharge": 0.0}, uncertain={"flow.recharge": {"uniform": [0.0, 0.002]}})
    path = written(folder, with_heads(study, folder, error=0.05, steps=2))
    with corrections(1):
        hf.run_study(path, folder / "out.nc", quiet=True)
    return path, folder / "out.nc"


def said(*arguments):
    done = CliRunner().invoke(commands, list(map(str, arguments)), standalone_mode=False)
    return done.output + str(done.exception or "")


@contextlib.contextmanager
def before(owner, name, action):
    """Within the block, `action` sees the arguments of each call of a method first."""
    method = getattr(owner, name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, lambda *given: (action(*given), method(*given))[1])
        yield


@contextlib.contextmanager
def after(owner, name, action):
    method = getattr(owner, name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, lambda *given: (method(*given), action(*given))[0])
        yield


def test_a_run_that_is_stopped_at_every_stage_solves_nothing_twice_and_ends_the_same(unbroken, tmp_path):
    (study, expected), output, solves = unbroken, tmp_path / "out.nc", []

    def solving(task, member):
        solves.append((task._members.step, member))
        if solves[-1] in ((0, 4), (1, 6), (1, 11)):  # the last is heard in the update that follows
            signal.raise_signal(signal.SIGTERM)

    def finishing(task, member):
        if member == 5:
            signal.raise_signal(signal.SIGTERM)

    def run():
        return hf.run_study(study, output, quiet=True).complete

    usual = signal.signal(signal.SIGTERM, lambda *_: None)
    try:
        with after(forward.ForwardTask, "run", solving), after(calibrated.CalibratedTask, "run", finishing):
            assert not run() and not run()
            assert "step 0: 12 members miss" in (info := said("info", output)) and "step 1: 7 of 12" in info
            assert "no member is calibrated yet" in said("merge", output, "--partial")
            with pytest.raises(hf.InputError, match="holds another study"):
                hf.run_study(study, output, changes={"seed": 6})
            assert not run()
            with before(EnsembleStore, "_finish", lambda *_: 1 / 0), pytest.raises(ZeroDivisionError):
                run()
            assert not run()
            assert "6 of 12 realizations" in said("merge", output, "--partial")
            with before(WorkFolder, "remove", lambda *_: 1 / 0), pytest.raises(ZeroDivisionError):
                run()
            assert run()
    finally:
        signal.signal(signal.SIGTERM, usual)
    assert len(solves) == len(set(solves)) and list(tmp_path.iterdir()) == [output]
    assert_same(contents(output), contents(expected), 1e-12)


@corrections(1)
def on_ranks(study, killed, others):
    """Groups of two ranks give one result. Then rank 0 kills itself in the second step of another."""
    hf.run_study(study, others, quiet=True, ranks_per_realization=2)

    def kill(task, member):
        if task._members.step == 1 and member > 5:
            os.kill(os.getpid(), signal.SIGKILL)

    with before(forward.ForwardTask, "run", kill):
        hf.run_study(study, killed, quiet=True, checkpoint_seconds=0)


def test_ranks_change_nothing_and_one_process_resumes_after_they_are_killed(unbroken, tmp_path):
    (study, expected), killed, solves = unbroken, tmp_path / "killed.nc", []
    program = f"import runpy, sys; runpy.run_path({__file__!r})['on_ranks'](*sys.argv[1:])"
    call = [*mpiexec(2), sys.executable, "-c", program, study, killed, tmp_path / "split.nc"]
    done = subprocess.run(call, capture_output=True, text=True, env=environment(), timeout=300)
    assert done.returncode and (tmp_path / "split.nc").exists(), done.stderr
    with before(forward.ForwardTask, "run", lambda task, member: solves.append(task._members.step)):
        hf.run_study(study, killed, quiet=True)
    assert solves.count(0) == 0 and 0 < solves.count(1) < 12
    for output in (killed, tmp_path / "split.nc"):
        assert_same(contents(output), contents(expected), 1e-6)


def test_a_finished_run_does_nothing_more_and_is_not_extended(unbroken, tmp_path):
    study, output = unbroken
    stamp = output.stat().st_mtime_ns
    assert hf.run_study(study, output, quiet=True) == hf.study.RunReport(12, 12, 0, (), True)
    for change in ({"realizations": 13}, {"realizations": 11}, {"flow.max_iterations": 5000}):
        with pytest.raises(hf.InputError, match=r"\[calibration\] cannot be extended"):
            hf.run_study(study, output, changes=change)
    (other := tmp_path / "heads.csv").write_text((study.parent / "heads.csv").read_text() + "3,3,2.9\n")
    with pytest.raises(hf.InputError, match=r"calibration.file: the contents of .* have changed"):
        hf.run_study(study, output, changes={"calibration.file": str(other)})
    assert output.stat().st_mtime_ns == stamp and not output.with_name("out.nc.parts").exists()


def test_members_that_fail_are_dropped_and_flagged(unbroken, tmp_path, capsys):
    calls = []

    def fail(sampler, outcome):
        calls.append(outcome.realization)
        if (outcome.realization, calls.count(outcome.realization)) in ((0, 1), (7, 2)):
            raise ConvergenceError("no luck")

    with before(forward.Sampler, "run", fail):
        report = hf.run_study(unbroken[0], tmp_path / "out.nc", quiet=True)
    found = contents(tmp_path / "out.nc")
    assert report.failed == (0, 7) and (calls.count(0), calls.count(7)) == (1, 2)
    assert "realization 7 of step 1 failed: no luck" in capsys.readouterr().err
    assert found["dropped_step"].tolist() == [0, *[-1] * 6, 1, *[-1] * 4]
    good = found["converged"] == 1
    assert np.flatnonzero(~good).tolist() == [0, 7] and np.isnan(found["simulated_value"][~good]).all()
    np.testing.assert_allclose(found["head_mean"], found["head"][good].mean(axis=0))
    assert "dropped in step 1: no luck" in (info := said("info", tmp_path / "out.nc")) and "WARNING" in info


def test_a_study_whose_prior_always_fails_may_simply_be_corrected(unbroken, tmp_path):
    def fail(*_):
        raise ConvergenceError("no luck")

    with (
        before(forward.Sampler, "run", fail),
        pytest.raises(hf.InputError, match="study itself seems at fault"),
    ):
        hf.run_study(unbroken[0], tmp_path / "out.nc", changes={"seed": 6}, quiet=True)
    assert_same(computed(unbroken[0], tmp_path / "out.nc"), contents(unbroken[1]), 1e-12)


def test_lost_or_damaged_work_of_a_step_that_is_over_is_not_made_up(unbroken, tmp_path):
    with before(EnsembleStore, "update", lambda *_: 1 / 0), pytest.raises(ZeroDivisionError):
        hf.run_study(unbroken[0], tmp_path / "out.nc", quiet=True)
    (tasks := tmp_path / "out.nc.parts" / "tasks").joinpath("step_1.json").write_text('{"members": 12}')
    with pytest.raises(hf.InputError, match=r"damaged or missing.* remove .*out.nc.parts to start afresh"):
        hf.run_study(unbroken[0], tmp_path / "out.nc", quiet=True)
    assert (tasks / "step_0.nc").exists()
    (tasks / "step_1.json").unlink()
    for path in tasks / "step_0.nc", tasks / "members" / "step_0" / "member_3":
        damaged = bytearray(whole := path.read_bytes())
        damaged[len(whole) // 2] ^= 1
        path.write_bytes(damaged)
        with pytest.raises(hf.InputError, match=f"{path.name} is damaged"):
            hf.run_study(unbroken[0], tmp_path / "out.nc", quiet=True)
        path.write_bytes(whole)


def test_the_commands_serve_it(unbroken, tmp_path):
    (study, output), found = unbroken, contents(unbroken[1])
    assert "calibrating the field, flow.recharge against 6 data" in said("check", study)
    assert "sbatch" in said("submit", study, "-o", tmp_path / "o.nc", "-n", 4, "--dry-run")
    assert "cannot be split" in said("submit", study, "-o", tmp_path / "o.nc", "--shards", 2, "--dry-run")
    info = said("info", output)
    left = found["log_conductivity_variance"].sum() / found["prior_log_conductivity_variance"].sum()
    assert f"variance of ln K: {100 * left:.3g} %" in info and "not independent" in info
    assert "between neighbouring cells is" in info
    assert f"{np.sqrt(np.median(found['calibration_misfit'][:, 0])):.3g}  an update" in info
    said("export", output, "-o", tmp_path)
    with (tmp_path / "calibration_data.csv").open(encoding="utf-8-sig") as file:
        means = [float(row["calibrated_mean"]) for row in csv.DictReader(file)]
    np.testing.assert_allclose(means, found["simulated_value"].mean(axis=0))
    _, fit, *others = hf.plot.draw(output).axes
    after = fit.containers[1].lines[0].get_xydata()
    np.testing.assert_allclose(after.T, [found["datum_value"], np.median(found["simulated_value"], axis=0)])
    assert len(others) == 7 and hf.plot.draw(output, "field").axes
