"""[precision] against plain studies and closed forms, however it is split, stopped or tightened."""

import signal
from pathlib import Path

import numpy as np
import pandas
import pytest

import hpcfield as hf
from hpcfield import InputError
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.config.levels import level_studies
from hpcfield.study.realization.level import LevelTask
from hpcfield.study.realization.simulation import Simulation
from hpcfield.study.run.task import Record
from tests.plot.results import command
from tests.studies import assert_same, changed, computed, contents, started, wait_until, written
from tests.support import run_on_ranks

K = "effective_conductivity"
PLAIN = {
    "seed": 4,
    "units": {"length": "m", "time": "d"},
    "grid": {"cells": [16, 8], "spacing": [0.5, 0.25], "origin": [10.0, -1.0]},
    "field": {"model": "gaussian", "variance": 0.6, "scale": 1.5, "mean": -1.0, "modes": 64},
    "flow": {"gradient": 0.1},
}
THREE = changed(PLAIN, precision={"quantity": K, "relative_error": 0.04, "levels": 3})
TWO = changed(THREE, precision={"levels": 2, "relative_error": 0.2})
PARTICLES = {"porosity": 0.3, "particles": 30, "planes": [12.0, 17.0]}


def run(study, path, **options):
    return hf.run_study(study, path, quiet=True, **options)


def assert_same_levels(found, expected, tolerance=0.0):
    assert_same(contents(found), contents(expected), tolerance)
    for level in contents(expected)["level"]:
        assert_same(*(contents(Path(path, f"level_{level}")) for path in (found, expected)), tolerance)


def task(study, level):
    loaded = hf.load_study(study)
    return LevelTask(loaded.precision, level_studies(loaded), level, 2, Communicator(), None)


@pytest.fixture(scope="module")
def three(tmp_path_factory):
    report = run(THREE, path := tmp_path_factory.mktemp("precision") / "three.nc")
    total = contents(path)["level_samples"].sum()
    assert report == hf.study.RunReport(total, total, total, (), True)
    return path


@pytest.mark.slow
def test_the_estimate_is_the_sum_over_independent_levels_and_meets_the_request(three):
    import xarray  # not at the top, where every rank would load it

    root, groups = contents(three), [contents(three / f"level_{level}") for level in range(3)]
    samples = [group["sample_fine"] - group.get("sample_coarse", 0) for group in groups]
    error = np.sqrt(sum(each.var(ddof=1) / each.size for each in samples))
    assert root[f"{K}_estimate"] == pytest.approx(sum(each.mean() for each in samples))
    assert root[f"{K}_estimate_standard_error"] == pytest.approx(error)
    assert root["precision_met"] == 1
    assert 0.03 < error / root[f"{K}_estimate"] <= 0.04
    assert root["level_samples"][0] > 4 * root["level_samples"][2]
    assert root["level_variance"][2] < root["level_fine_variance"][2] / 100
    assert abs(np.corrcoef(groups[0]["sample_fine"][:20], groups[1]["sample_coarse"][:20])[0, 1]) < 0.7
    assert "head_mean" in groups[2]
    assert "head_mean" not in groups[1]
    with xarray.open_dataset(three) as data:
        assert (data[f"{K}_estimate_bias"].units, data["level_variance"].units) == ("m d-1", "m2 d-2")


ROUGH = {"model": "truncated_power_law", "hurst": 0.25, "bands": [[0.0, 3.0]], "scale": None}
ROUGH["mode_shape"] = "exponential"


@pytest.mark.slow
@pytest.mark.parametrize(
    "sections",
    [
        {},
        {"field": ROUGH | {"nugget": 0.1}},
        {"field": ROUGH | {"subgrid": True}},
        {"field": ROUGH | {"subgrid": True}, "conditioning": {"value": "y", "quantity": "log_conductivity"}},
        {"uncertain": {"field.mean": {"normal": [0.0, 1.0]}}, "upscaling": {"block": [8, 4]}},
    ],
)
def test_the_coarse_half_of_a_pair_is_the_fine_half_of_the_level_below(sections, tmp_path):
    """With equal seeds they agree to the bit, with each other and with a plain study, so their laws do."""
    study = changed(THREE, realizations=5, **sections)
    if "conditioning" in study:
        (tmp_path / "wells.csv").write_text("a,b,y\n11.3,0.2,0.5\n15.1,-0.4,-2.0\n")
        study["conditioning"] |= {"file": str(tmp_path / "wells.csv"), "coordinates": ["a", "b"]}
    loaded = hf.load_study(study)
    levels, plain = level_studies(loaded), changed(study, precision=None)
    assert len({each.seed for each in levels}) == 3
    same = [each.model_copy(update={"seed": 4}) for each in levels]
    below, pair = (LevelTask(loaded.precision, same, level, 2, Communicator(), None) for level in (1, 2))
    coarse = changed(plain, grid={"cells": [8, 4], "spacing": [1.0, 0.5]}, upscaling=None)
    if "uncertain" in study:
        coarse["field"]["mean"] = pair.run(3).values["uncertain_field_mean"]
    alone = Simulation(hf.load_study(changed(coarse, uncertain=None)), Communicator(), None)
    assert pair.run(3).values["sample_coarse"] == below.run(3).values["sample_fine"]
    assert pair.run(3).values["sample_coarse"] == pytest.approx(alone.run(3).values[K], rel=1e-12)


@pytest.mark.slow
def test_the_finest_level_is_the_plain_study_and_one_level_is_plain_monte_carlo(tmp_path):
    plain = changed(PLAIN, field={"modes": None}, output={"save": ["head"]})
    root = computed(changed(plain, precision={"quantity": K, "relative_error": 0.06}), tmp_path / "one.nc")
    expected = computed(changed(plain, realizations=int(root["level_samples"][0])), tmp_path / "plain.nc")
    found = contents(tmp_path / "one.nc/level_0")
    assert_same({name: found[name] for name in expected}, expected)
    assert root[f"{K}_estimate"] == pytest.approx(expected[K].mean())
    assert root[f"{K}_estimate_standard_error"] <= 0.06 * expected[K].mean()
    assert hf.plot.draw(tmp_path / "one.nc", "field").axes


@pytest.mark.slow
def test_the_mean_travel_time_through_a_column_is_its_closed_form(tmp_path):
    """In 1-D it is porosity × length × the mean of 1/K over the gradient, on every grid."""
    study = changed(TWO, grid={"cells": [16], "spacing": 0.5, "origin": 0.0}, field={"modes": 256})
    study |= {"transport": {"porosity": 0.3, "particles": 1}}
    root = computed(
        changed(study, precision={"quantity": "median_arrival", "relative_error": 0.025}), tmp_path / "a.nc"
    )
    truth = 0.3 * 8 / 0.1 * np.exp(1.0 + 0.6 / 2)
    assert abs(root["median_arrival_estimate"] - truth) < 3 * root["median_arrival_estimate_standard_error"]


@pytest.mark.slow
def test_the_mean_breakthrough_curve_of_an_uncertain_column_is_a_normal_law(tmp_path):
    from scipy.stats import norm  # not at the top, where every rank would load it

    times = 24 * np.exp(np.linspace(-1, 1, 5))
    study = changed(TWO, grid={"cells": [8], "spacing": 1.0, "origin": 0.0}, field={"variance": 1e-4})
    study |= {"transport": {"porosity": 0.3, "particles": 1, "planes": [8.0]}}
    study |= {"uncertain": {"field.mean": {"normal": [0.0, 0.5]}}, "output": {"breakthrough_times": times}}
    study = changed(study, realizations=400, precision={"quantity": "breakthrough", "relative_error": 0.06})
    root = computed(study, path := tmp_path / "a.nc")
    error = root["breakthrough_estimate_standard_error"]
    assert error.max() <= 0.06
    assert (abs(root["breakthrough_estimate"] - norm.cdf(np.linspace(-2, 2, 5))) < 3 * error).all()
    assert root["breakthrough_time"] == pytest.approx(times)
    command("export", path, "--format", "csv")
    table = pandas.read_csv(tmp_path / "a_export/levels.csv")
    assert table.groupby("breakthrough_time")["level_mean"].sum().values == pytest.approx(
        root["breakthrough_estimate"]
    )
    assert len(hf.plot.draw(path).axes) == 5
    assert "5 values in breakthrough_estimate" in command("info", path).output


@pytest.mark.slow
def test_quantities_of_arrivals_and_their_counted_work():
    study = changed(TWO, transport=PARTICLES | {"decay": 0.01}, output={"breakthrough_times": [30.0, 60.0]})
    for precision, expected in [
        ({"quantity": "median_arrival"}, lambda t: np.median(t[1])),
        ({"quantity": "median_arrival_0"}, lambda t: np.median(t[0])),
        ({"quantity": "arrival_quantile", "quantile": 0.1}, lambda t: np.quantile(t[1], 0.1)),
        (
            {"quantity": "breakthrough_0"},
            lambda t: [np.mean((t[0] <= e) * np.exp(-t[0] / 100)) for e in (30, 60)],
        ),
    ]:
        values = task(changed(study, precision=precision), 1).run(0).values
        assert values["sample_fine"] == pytest.approx(expected(values["arrival_time"]))
    assert 30 * 15 <= values["particle_steps"] <= 30 * 25
    more = task(changed(study, transport={"particles": 60}), 1).run(0).values
    assert more["sample_work"] > values["sample_work"]
    stopped = changed(study, transport={"max_time": 60.0, "porosity": 1.0}, field={"mean": -5.0})
    record = task(changed(stopped, precision={"quantity": "median_arrival"}), 1).run(0)
    assert "too few of the particles arrive" in record.failure


@pytest.mark.slow
def test_tightening_ends_as_a_run_that_was_tight_from_the_start(three, tmp_path):
    path, total = tmp_path / "out.nc", contents(three)["level_samples"].sum()
    first = run(loose := changed(THREE, precision={"relative_error": 0.2}), path)
    assert run(THREE, path, overwrite=True).computed == total - first.computed > 0
    assert_same_levels(path, three)
    assert run(loose, path).computed == 0
    assert_same_levels(path, three)
    for change in ({"seed": 5}, {"precision": {"levels": 2}}, {"precision": {"quantity": "field_mean"}}):
        with pytest.raises(InputError, match="holds another study"):
            run(changed(THREE, **change), path)
    assert run(TWO, path, overwrite=True).total == 58
    assert not path.with_suffix(".nc.parts").exists()


@pytest.mark.slow
def test_a_run_that_stops_at_realizations_says_so_and_goes_on_when_they_are_raised(tmp_path, capsys):
    path, study = tmp_path / "out.nc", changed(TWO, precision={"relative_error": 0.1})
    root = computed(changed(study, realizations=12), path)
    assert (root["precision_met"], root["level_samples"].max()) == (0, 12)
    for text in (capsys.readouterr().err, command("info", path).output):
        assert "PRECISION NOT MET" in text
        assert "stopped at realizations = 12" in text
    assert "not met" in hf.plot.draw(path).get_suptitle()
    assert computed(study, path)["precision_met"] == 1
    assert not capsys.readouterr().err


@pytest.mark.slow
def test_failed_samples_are_counted_and_their_effect_is_stated(tmp_path, monkeypatch, capsys):
    usual = Simulation.run

    def failing(self, realization):
        return (
            Record({}, failure="no luck")
            if realization == 7 and self.grid.size < 64
            else usual(self, realization)
        )

    monkeypatch.setattr(Simulation, "run", failing)
    path = tmp_path / "out.nc"
    assert run(TWO, path).failed == (7, 7)
    root, shift = contents(path), 0.0
    for level in (0, 1):
        group = contents(path / f"level_{level}")
        samples = np.delete(group["sample_fine"] - group.get("sample_coarse", 0), 7)
        assert root["level_mean"][level] == pytest.approx(samples.mean())
        shift += abs(samples - samples.mean()).max() / (samples.size + 1)
    assert (root["level_failures"].tolist(), root["failure_shift"]) == ([1, 1], pytest.approx(shift))
    assert "2 sample(s) FAILED and are left out, which may bias" in capsys.readouterr().err
    assert "level_1: realization 7: on the coarser grid: no luck" in command("info", path).output


@pytest.mark.slow
def test_the_bias_covers_what_point_values_lose_and_subgrid_removes_it(tmp_path):
    """The same study with subgrid stands for the truth."""
    study = changed(
        THREE, grid={"cells": [16, 16], "spacing": 0.5}, field=ROUGH | {"variance": 1.0, "modes": 512}
    )
    study = changed(study, realizations=10, precision={"relative_error": 0.5})
    points, right = (
        computed(changed(study, field={"subgrid": on}), tmp_path / f"{on}.nc") for on in (False, True)
    )
    lost = 1 - points["level_fine_mean"][2] / right["level_fine_mean"][2]  # the same ten aquifers
    assert 0.03 < lost < points[f"{K}_estimate_bias"] / points[f"{K}_estimate"]
    assert right[f"{K}_estimate_bias"] < points[f"{K}_estimate_bias"] / 2


@pytest.mark.slow
def test_info_check_export_and_plot(three, tmp_path):
    counts, lines = contents(three)["level_samples"], command("info", three).output.splitlines()
    rows = [line.split() for line in lines if line.startswith(("  0 ", "  1 ", "  2 "))]
    assert [(row[1], row[4]) for row in rows] == list(zip(["4", "8", "16"], map(str, counts), strict=True))
    assert any("remaining bias" in line for line in lines)
    assert "on 8 × 4 cells" in command("info", three / "level_1").output
    assert "level 2: 10 realization(s) of 16 × 8 cells" in command("check", written(tmp_path, THREE)).output
    command("export", three, "--format", "csv", "-o", tmp_path)
    assert pandas.read_csv(tmp_path / "levels.csv")["level_samples"].tolist() == counts.tolist()
    assert [axes.get_title() for axes in hf.plot.draw(three).axes] == ["Mean", "Variance", "Cost", "Samples"]
    with pytest.raises(InputError, match=r"name it, as .*level_2"):
        hf.plot.draw(three, "field")


@pytest.mark.parametrize(
    ("sections", "reason"),
    [
        ({"precision": {"quantity": "efective_conductivity"}}, "did you mean"),
        ({"precision": {"quantity": "median_arrival"}}, r"needs \[transport\]"),
        ({"precision": {"quantity": "median_arrival_2"}, "transport": PARTICLES}, "no plane 2"),
        ({"precision": {"quantity": "arrival_quantile"}, "transport": PARTICLES}, "needs the key quantile"),
        ({"precision": {"quantity": "breakthrough"}, "transport": PARTICLES}, "breakthrough_times"),
        ({"precision": {"quantile": 0.5}}, "no other takes it"),
        ({"precision": {"relative_error": None}}, "needs relative_error or absolute_error"),
        ({"precision": {"relative_error": 0.0}}, "relative_error"),
        ({"precision": {"levels": 5}}, "multiples of 16, but along y it is 8"),
        ({"realizations": 1}, "at least 2"),
        ({"flow": None}, r"needs \[flow\]"),
        ({"flow": {"recharge": np.zeros((8, 16))}}, "flow.recharge fits only"),
        ({"flow": {"recharge": 0.001}}, "a gradient alone"),
        ({"flow": {"sides": "periodic"}, "field": {"modes": None}}, "periodic field"),
        ({"field": {"modes": None, "method": "circulant_embedding"}}, "another aquifer on every grid"),
        ({"transport": PARTICLES | {"porosity": np.full((8, 16), 0.3)}}, "transport.porosity fits only"),
        ({"upscaling": {"block": 2}}, "upscaling.block to be multiples of 4"),
        ({"sweep": {"field.variance": [1.0, 2.0]}}, "cannot be combined"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(sections, reason, tmp_path):
    with pytest.raises(InputError, match=reason):
        run(changed(THREE, **sections), tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())


def test_it_is_submitted_as_one_job_and_shards_are_refused(tmp_path):
    submit = ("submit", written(tmp_path, TWO), "-o", tmp_path / "out.nc", "--dry-run", "--launcher", "srun")
    assert "sbatch" in command(*submit).output
    with pytest.raises(InputError, match="cannot be split into shards"):
        command(*submit, "--shards", 2)
    with pytest.raises(InputError, match="cannot be split into shards"):
        run(THREE, tmp_path / "out.nc", shard=(0, 2))


def on_ranks(comm, folder, expected):
    usual, sizes = LevelTask.run, set()

    def noting(self, realization):
        sizes.add((self.grid.cells[0], self.grid.comm.size))
        return usual(self, realization)

    run(THREE, Path(folder, "single.nc"))
    LevelTask.run = noting
    run(THREE, Path(folder, "groups.nc"), ranks_per_realization=2)
    assert set().union(*comm.allgather(sizes)) == {(4, 1), (8, 1), (16, 2)}
    if comm.rank == 0:
        assert_same_levels(Path(folder, "single.nc"), expected)
        assert_same(contents(Path(folder, "groups.nc")), contents(expected), 1e-5)


@pytest.mark.slow
def test_ranks_change_nothing_and_only_fine_levels_take_groups(three, tmp_path):
    run_on_ranks(2, on_ranks, tmp_path, three)


@pytest.mark.slow
def test_a_killed_run_ends_as_an_unbroken_one(three, tmp_path):
    path = tmp_path / "out.nc"
    tasks = path.with_suffix(".nc.parts") / "tasks"
    with started("run", written(tmp_path, THREE), "-o", path, "--checkpoint-seconds", 0.05) as process:
        wait_until(lambda: (tasks / "level_2.nc").exists() and any(tasks.glob("level_0*/part-*")), process)
        process.send_signal(signal.SIGKILL)
        process.wait()
    assert "realizations are finished" in command("info", path).output
    hf.merge_shards(path, partial=True)
    assert 0 < run(THREE, path).computed < contents(three)["level_samples"].sum() - 78
    assert_same_levels(path, three)
