"""Studies with periods: their results, and how they go with the other sections and the commands."""

import csv
import math

import numpy as np
import pytest

import hpcfield as hf
from hpcfield.io.result.export import export_ensemble
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.realization.simulation import Simulation
from hpcfield.study.results.summary import describe_result
from tests.studies import changed, computed, contents
from tests.support import DATA, run_on_ranks

WELL = {"position": [65.0, 45.0], "rate": -10.0}
RIVER = {"name": "Aa", "cells": [[2, 2], [2, 3]], "stage": 2.0, "bottom": 0.5, "conductance": 3.0}
PERIODS = [
    {"length": 1.0, "steps": 3, "growth": 2.0, "wells": [WELL]},
    {"length": 2.0, "steps": 2, "wells": [], "rivers": [RIVER]},
]
POINTS = [[85.0, 45.0], [40.0, 20.0]]
STUDY = {
    "realizations": 3,
    "units": {"length": "m", "time": "d"},
    "grid": {"cells": [12, 8], "spacing": 10.0},
    "field": {"model": "exponential", "mean": 2.0, "variance": 0.5, "scale": 30.0},
    "flow": {"gradient": 0.01, "specific_storage": 1e-3, "periods": PERIODS},
    "observations": {"points": POINTS},
    "output": {"save": ["log_conductivity", "head"]},
}
UNCONFINED = changed(
    STUDY,
    grid={"cells": [12, 8, 1], "top": 3.0, "bottom": [-9.0]},
    flow={"water_table": "newton", "specific_yield": [0.1], "initial_head": 1.0},
)


def in_python(log_k, specific_storage=1e-3, **options):
    river = hf.River(**RIVER)
    periods = [hf.Period(1.0, 3, 2.0, wells=[hf.Well(**WELL)]), hf.Period(2.0, 2, wells=[], rivers=[river])]
    grid, storage = hf.Grid((12, 8), 10.0), hf.Storage(specific_storage)
    return hf.solve_transient(grid, log_k, storage, periods, gradient=0.01, points=POINTS, **options)


@pytest.mark.parametrize("times", [None, "steps", [0.0, 0.3, 1.0, 2.5]])
def test_a_study_keeps_what_python_gives_at_its_times(tmp_path, times):
    found = computed(changed(STUDY, flow={"times": times}), tmp_path / "out.nc")
    run = in_python(found["log_conductivity"][2], head_times=times or "periods")
    assert found["flow_time"].tolist() == run.head_times.tolist() and (
        times or run.head_times.tolist() == [1, 3]
    )
    np.testing.assert_allclose(found["head"][2], run.head)
    for name, kind, count in (
        ("observed_head", "head", 2),
        ("observed_drawdown", "drawdown", 2),
        ("river_flow", "river_flow", 1),
    ):
        np.testing.assert_allclose(found[name][2], run.sample(kind, range(count), run.head_times[:, None]))
        np.testing.assert_allclose(found[f"{name}_mean"], found[name].mean(axis=0), atol=1e-14)
    np.testing.assert_allclose(found["head_variance"], found["head"].var(axis=0, ddof=1))
    np.testing.assert_allclose(found["inflow"].sum(axis=2), found["outflow"].sum(axis=2))
    terms = found["budget_term"].tolist()
    assert terms[-3:] == ["wells", "rivers", "storage"]
    assert found["outflow"][0, :, -3].tolist() == (10.0 * (found["flow_time"] <= 1)).tolist()


def test_drawdown_needs_no_grids_and_memory_counts_those_that_are_kept():
    def simulation(**output):
        periods = [{"length": 1.0, "steps": 10**4}]
        study = changed(STUDY, flow={"times": "steps", "periods": periods}, output={"save": [], **output})
        return Simulation(hf.load_study(study), Communicator(), None)

    lean, saving, mapping = simulation(), simulation(save=["head"]), simulation(maps=["head"])
    assert lean.manifest["study"]["output"]["maps"] == ["log_conductivity"]
    grids = 8 * 96 * 10**4
    assert saving.memory(lean.grid) - lean.memory(lean.grid) == grids
    assert mapping.memory(lean.grid) - lean.memory(lean.grid) > 5 * grids


def test_drawn_storage_and_a_quantity_of_the_transient_flow(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def early(outcome):\n    return outcome.flow.sample('drawdown', 0, 0.2)\n"
    )
    laws = {"flow.specific_storage": {"lognormal": [-7.0, 1.0]}}
    study = changed(STUDY, uncertain=laws, quantities={"early": f"{tmp_path}/mine.py:early"})
    found = computed(study, tmp_path / "out.nc")
    run = in_python(found["log_conductivity"][1], found["uncertain_flow_specific_storage"][1])
    assert found["early"][1] == pytest.approx(run.sample("drawdown", 0, 0.2))


def test_a_sweep_of_a_periods_rate_scales_the_drawdown(tmp_path):
    study = changed(STUDY, flow={"periods": PERIODS[:1]}, sweep={"flow.periods.0.wells.0.rate": [-1.0, -3.0]})
    hf.run_study(study, tmp_path / "out.nc", quiet=True)
    with hf.open_result(tmp_path / "out.nc") as result:
        weak, strong = result["observed_drawdown_1"][:]
        assert result["case_flow_periods_0_wells_0_rate"].units == "m2 d-1"
    np.testing.assert_allclose(strong, 3 * weak)


@pytest.mark.slow
def test_levels_estimate_the_drawdown_at_each_time(tmp_path):
    precision = {"quantity": "observed_drawdown", "absolute_error": 0.05, "levels": 2}
    found = computed(changed(STUDY, realizations=200, precision=precision), tmp_path / "levels.nc")
    plain = computed(changed(STUDY, realizations=40), tmp_path / "plain.nc")
    error = np.hypot(
        found["observed_drawdown_estimate_standard_error"], plain["observed_drawdown_standard_error"]
    )
    assert (abs(found["observed_drawdown_estimate"] - plain["observed_drawdown_mean"]) < 4 * error).all()
    assert found["flow_time"].tolist() == [1, 3]


def test_a_water_table_gives_its_saturation_by_time(tmp_path):
    found = computed(changed(UNCONFINED, output={"save": ["head", "saturation"]}), tmp_path / "out.nc")
    np.testing.assert_allclose(found["saturation"], (found["head"] + 9) / 12, atol=1e-6)
    assert found["saturation_mean"].shape == (2, 1, 8, 12) and not found["lost_pumping"].any()


@pytest.mark.slow
def test_a_modflow_model_keeps_its_periods(tmp_path):
    pytest.importorskip("flopy")
    folder = DATA / "modflow_sites" / "pumping"
    study = {"modflow": {"simulation": str(folder / "mfsim.nam")}, "output": {"save": ["head"]}}
    found = computed(study, tmp_path / "out.nc")
    np.testing.assert_allclose(found["head"][0], np.load(folder / "reference.npz")["head"], rtol=0, atol=1e-7)
    with pytest.raises(hf.InputError, match="need steady flow"):
        computed(study | {"transport": {"porosity": 0.3, "particles": 5}}, tmp_path / "particles.nc")


@pytest.mark.slow
def test_info_plot_and_export(tmp_path):
    found = computed(changed(STUDY, flow={"times": "steps"}), tmp_path / "out.nc")
    with hf.open_result(tmp_path / "out.nc") as result:
        text = "\n".join(describe_result(result))
        list(export_ensemble(result, ["csv", "csv_cells", "vtk"], 1, tmp_path))
        (axes,) = hf.plot.draw(result, "observed_drawdown").axes
        assert len(hf.plot.draw(result).axes) > 4
    assert "drawdown at (40, 20), t = 3" in text and "m at (85, 45), t = 1\n" in text
    np.testing.assert_allclose(axes.lines[1].get_ydata(), found["observed_drawdown_mean"][:, 1])
    for table, column, expected in (
        ("observations_by_time", "observed_drawdown", found["observed_drawdown"]),
        ("budget_by_time", "inflow", found["inflow"]),
        ("cells_1", "head_3", found["head"][1, -1]),
    ):
        rows = csv.DictReader((tmp_path / f"{table}.csv").read_text().splitlines())
        assert [float(row[column]) for row in rows] == expected.ravel().tolist()


def decomposed(comm, path):
    hf.run_study(changed(UNCONFINED, realizations=2), path, quiet=True, ranks_per_realization=comm.size)


@pytest.mark.slow
def test_a_run_on_a_split_grid_extends_on_one_rank(tmp_path):
    run_on_ranks(2, decomposed, tmp_path / "split.nc")
    assert len(contents(tmp_path / "split.nc")["head"]) == 2
    found, whole = (computed(UNCONFINED, tmp_path / name) for name in ("split.nc", "whole.nc"))
    for name in ("head", "head_mean", "observed_drawdown", "river_flow", "inflow"):
        np.testing.assert_allclose(found[name], whole[name], atol=1e-6)


@pytest.mark.parametrize(
    ("sections", "cause"),
    [
        ({"transport": {"porosity": 0.3, "capture_times": [1.0]}}, "capture zones need steady flow"),
        ({"contaminant": {"mass_rate": 1.0}}, "contaminant needs steady flow"),
        ({"upscaling": {"block": 2}}, "upscaling needs steady flow"),
        ({"output": {"save": ["velocity"]}}, "velocity, which needs steady flow"),
        ({"flow": {"periods": None}}, "specific_storage has no effect"),
        ({"flow": {"periods": None, "specific_storage": None, "times": "steps"}}, "times needs"),
        ({"flow": {"specific_storage": None}}, "needs specific_storage"),
        ({"flow": {"specific_storage": "high"}}, "specific_storage must be a finite number"),
        ({"flow": {"times": [4.0]}}, "times must lie within the periods"),
        ({"flow": {"times": []}}, "at least one time"),
        ({"flow": {"periods": [{"length": 1.0, "steps": 10**15}]}}, "periods.0: .*at most 1000000"),
        ({"flow": {"periods": [{"length": math.pi, "step": 2}]}}, "did you mean 'steps'"),
        ({"observations": {"points": [[500.0, 0.0]]}}, r"^\[observations\] point 0"),
        ({"uncertain": {"flow.periods.0.length": {"uniform": [1.0, 2.0]}}}, "coordinate of the result"),
        ({"precision": {"quantity": "effective_conductivity", "relative_error": 0.1}}, "steady"),
    ],
)
def test_what_cannot_work_is_refused_by_name(tmp_path, sections, cause):
    with pytest.raises(hf.InputError, match=cause):
        hf.run_study(changed(STUDY, **sections), tmp_path / "out.nc", quiet=True)
    assert not (tmp_path / "out.nc").exists()
