"""Studies on unequal cells and layers, with rivers, drains and a water table."""

import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcfield as hf
from hpcfield.cli.check import check
from hpcfield.flow.linear.corrections import MOST_BYTES
from hpcfield.flow.solver import FlowSolver
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.config.grid import grid_of
from hpcfield.study.config.inputs import read_points
from hpcfield.study.realization.simulation import Simulation
from hpcfield.study.results.summary import describe_result
from tests.study.sites import ACTIVE, BOTTOM, FIELD, TOP, layered, layered_grid, run
from tests.support import DATA, run_on_ranks


def summary(path):
    with hf.open_result(path) as result:
        return "\n".join(describe_result(result))


def described(site, folder):
    """A MODFLOW model in the keys of a study: by index, by place, and in tables of both."""
    grid, options = site.grid, site.options

    def saved(name, values):
        np.save(folder / name, values)
        return {"file": str(folder / f"{name}.npy")}

    def table(name, stress, where, keys):
        hf.io.write_csv(folder / name, where | {key.upper(): getattr(stress, key) for key in keys})
        return {"file": str(folder / name)} | {key: key for key in keys}

    (fixed,), (general,), (river,), (drain,) = (
        options[kind] for kind in ("fixed_heads", "general_heads", "rivers", "drains")
    )
    places = dict(zip("xyz", grid.from_cells(river.cells + 0.3).T, strict=True))
    indices = dict(zip("ijk", drain.cells.T, strict=True))
    flow = {
        "active": saved("active", site.active),
        "recharge": saved("recharge", options["recharge"]),
        "wells": [{"position": well.position, "rate": well.rate} for well in options["wells"]],
        "fixed_heads": [{"cells": fixed.cells, "head": fixed.head}],
        "general_heads": [
            {"points": grid.from_cells(general.cells + 0.9), "head": general.head}
            | {"conductance": general.conductance / 4, "conductance_factor": 4.0}
        ],
        "rivers": [table("river.csv", river, places, ["stage", "conductance", "bottom"])],
        "drains": [table("drain.csv", drain, indices, ["elevation", "conductance"]) | {"cells": list("ijk")}],
    }
    if water_table := options.get("water_table"):
        flow |= {"water_table": True, "convertible": np.broadcast_to(water_table.convertible, grid.shape)}
        flow["initial_head"] = saved("start", options["initial_head"])
    surfaces = [saved(f"surface_{n}", each) for n, each in enumerate(grid.surfaces)]
    cells = {"cells": grid.cells, "spacing": [np.diff(grid.edges(axis)) for axis in (0, 1)]}
    files = [saved(f"k_{axis}", each)["file"] for axis, each in enumerate(site.log_k)]
    return {
        "grid": cells | {"top": surfaces[-1], "bottom": surfaces[:-1]},
        "field": {"file": files, "quantity": "log_conductivity"},
        "flow": flow,
        "output": {"save": ["head"]},
    }


@pytest.mark.parametrize(("model", "tolerance"), [("valley", 1e-5), ("water_table", 1e-3)])
def test_a_site_in_study_keys_has_the_heads_of_modflow(model, tolerance, tmp_path):
    folder = DATA / "modflow_sites" / model
    site = hf.io.read_modflow(folder / "mfsim.nam")
    found = run(described(site, tmp_path), tmp_path / "out.nc")
    expected = np.load(folder / "reference.npz")["head"][0]
    np.testing.assert_allclose(found["head"][0][site.active], expected[site.active], atol=tolerance, rtol=0)
    terms = found["budget_term"].tolist()
    assert terms[6:] == ["recharge", "wells", "fixed_heads", "general_heads", "rivers", "drains"]
    (river,) = site.options["rivers"]
    leakage = river.conductance @ (river.stage - np.maximum(expected[*river.cells.T[::-1]], river.bottom))
    net = (found["inflow"] - found["outflow"])[0]
    np.testing.assert_allclose([found["river_flow"][0, 0], net[terms.index("rivers")]], leakage, rtol=1e-4)
    assert abs(net.sum()) < 1e-6 * found["inflow"].sum()


@pytest.mark.slow
def test_a_result_holds_its_site_without_the_input_files(tmp_path):
    import xarray  # not at the top, where every rank would load it

    np.save(tmp_path / "top", TOP)
    changes = {"grid.top": {"file": str(tmp_path / "top.npy")}}
    first = run(layered(), tmp_path / "out.nc", changes | {"realizations": 2})
    found = run(layered(), tmp_path / "out.nc", changes)  # an extended result keeps it too
    (tmp_path / "top.npy").unlink()
    with hf.open_result(tmp_path / "out.nc") as result:
        assert result.grid == layered_grid()
    np.testing.assert_array_equal(found["head"][:2], first["head"])
    with xarray.open_dataset(tmp_path / "out.nc") as data:
        np.testing.assert_allclose(data["head"].elevation[1], (TOP + BOTTOM[1]) / 2)
        np.testing.assert_array_equal(data.surface_elevation, [*BOTTOM, TOP])
        np.testing.assert_allclose(data[data.x.bounds].mean("bound"), data.x, rtol=1e-15)
        np.testing.assert_array_equal(data.active, ACTIVE)
        assert data.river_flow.river_name.values.tolist() == ["Müritz", "river 1"]
        kinds = data.boundary_kinds.values
        marked = {tuple(cell[::-1]): kinds[tuple(cell)] for cell in np.argwhere(kinds).tolist()}
    rivers = {(0, 0, 1): 4, (0, 1, 1): 4, (1, 3, 0): 4}
    assert marked == {(0, 3, 0): 1, (4, 0, 0): 2, (3, 2, 0): 8, (2, 1, 0): 16} | rivers
    np.testing.assert_allclose(found["river_flow_mean"], found["river_flow"].mean(axis=0))
    assert "flow from Müritz" in summary(tmp_path / "out.nc")


@pytest.mark.parametrize(
    "table",
    [
        {"cells": [3], "spacing": [[0.1, 0.2, 0.7]], "origin": 0.3},
        {"cells": [2, 3], "spacing": [0.1, [0.1, 0.2, 0.7]], "origin": [512000.3, -7.1]},
        {"cells": [2, 2, 2], "spacing": 0.1, "top": 1.3, "bottom": [0.1, 0.2]},
        {"cells": [2, 2, 2], "spacing": 0.1, "top": 1.1, "bottom": [0.1, 0.6]},
        {"cells": [2, 1, 1], "top": [[3.0, 4.0]], "bottom": 1.0},
    ],
)
def test_a_result_gives_back_the_very_grid(table, tmp_path):
    run({"grid": table, "field": FIELD}, tmp_path / "out.nc")
    with hf.open_result(tmp_path / "out.nc") as result:
        assert result.grid == hf.Grid(**table) == grid_of(hf.load_study(result.study))


def test_a_plain_box_gains_nothing_and_keeps_its_names_free(tmp_path):
    (tmp_path / "own.py").write_text("def one(outcome):\n    return 1.0\n")
    names = dict.fromkeys(("saturation", "river_flow", "active", "dry_cells"), f"{tmp_path}/own.py:one")
    box = {"grid": {"cells": [4, 3]}, "field": FIELD, "flow": {"gradient": 0.1}, "quantities": names}
    found = run(box, tmp_path / "out.nc")
    assert not found.keys() & {"x_bounds", "boundary_kinds", "river", "dry_probability"}
    assert len(found["budget_term"]) == 6 and found["river_flow_mean"] == 1
    assert "dry cells" not in summary(tmp_path / "out.nc")
    with pytest.raises(hf.InputError, match="may need the name saturation"):
        run(layered() | {"quantities": names}, tmp_path / "site.nc")


def pumped_strip(form):
    """A well that dries its cell in the tighter fields."""
    flow = {
        "water_table": {"form": form},
        "initial_head": 10.0,
        "fixed_heads": [{"cells": [[0, 0]], "head": 10}],
    }
    return {
        "realizations": 12,
        "grid": {"cells": [4, 1, 1], "spacing": 10.0, "top": 12.0, "bottom": [[[0.0, 0.0, 1.0, 2.0]]]},
        "field": FIELD,
        "flow": flow | {"wells": [{"position": [35.0, 5.0], "rate": -30.0}]},
        "observations": {"points": [[5.0, 5.0], [35.0, 5.0]]},
        "output": {"save": ["head", "saturation"]},
    }


@pytest.mark.filterwarnings("ignore::hpcfield.AccuracyWarning")
def test_cells_that_dry_in_some_realizations_show_in_every_statistic(tmp_path):
    found = run(pumped_strip("standard"), tmp_path / "out.nc")
    dry = np.isnan(found["head"])
    lost = dry[:, 0, 0, 3]
    assert found["converged"].all() and 0 < lost.sum() < 12
    np.testing.assert_allclose(found["dry_probability"], dry.mean(axis=0))
    np.testing.assert_array_equal(found["dry_cells"], dry.sum(axis=(1, 2, 3)))
    np.testing.assert_allclose(found["head_mean"], found["head"].mean(axis=0))  # NaN, and not a wet mean
    np.testing.assert_allclose(found["saturation_mean"], found["saturation"].mean(axis=0))
    np.testing.assert_array_equal(found["lost_pumping"], 30.0 * lost)
    np.testing.assert_array_equal(found["well_flow"][:, 0], -30.0 * ~lost)
    np.testing.assert_array_equal(found["observation_dry"], np.column_stack([0 * lost, lost]))
    text = summary(tmp_path / "out.nc")
    assert f"up to 30, in {lost.sum()} of 12" in text and f"NaN in {lost.sum()} of 12" in text


@pytest.mark.parametrize("failing", [7, 60])
def test_a_water_table_may_fail_in_its_first_realizations(failing, tmp_path, monkeypatch):
    solve, calls = FlowSolver.solve_once, []

    def unlucky(solver, log_k):
        calls.append(None)
        if len(calls) <= failing:
            raise hf.ConvergenceError("the heads swing")
        return solve(solver, log_k)

    monkeypatch.setattr(FlowSolver, "solve_once", unlucky)
    if failing > 50:
        with pytest.raises(hf.InputError, match="the first 50 realizations all failed"):
            run(layered(), tmp_path / "out.nc", {"realizations": 99})
        return
    found = run(layered(), tmp_path / "out.nc", {"realizations": 9})
    assert found["converged"].tolist() == [0] * 7 + [1] * 2
    np.testing.assert_allclose(found["head_mean"], found["head"][7:].mean(axis=0))


def river_table(path, conductance=30):
    path.write_text(f"x,y,z,c\n512010,5403005,20,{conductance}\n512010,5403015,20,30\n")
    return {"flow.rivers.0.cells": None, "flow.rivers.0.file": str(path), "flow.rivers.0.conductance": "c"}


def test_a_changed_table_or_surface_is_another_study(tmp_path):
    np.save(tmp_path / "low", BOTTOM[0])
    changes = river_table(tmp_path / "river.csv") | {"grid.bottom.0": {"file": str(tmp_path / "low.npy")}}
    run(layered(), tmp_path / "out.nc", changes)
    river_table(tmp_path / "river.csv", 31)
    np.save(tmp_path / "low", BOTTOM[0] - 1)
    with pytest.raises(hf.InputError, match=r"(?s)grid.bottom.0.file: the cont.*rivers.0.file: the cont"):
        run(layered(), tmp_path / "out.nc", changes | {"realizations": 4})


@pytest.mark.slow
def test_drawn_and_swept_stresses_give_what_the_plain_study_does(tmp_path):
    laws = {
        "flow.rivers.0.conductance_factor": {"lognormal": [0, 1]},
        "flow.recharge": {"uniform": [0, 1e-3]},
    }
    table = river_table(tmp_path / "river.csv")
    drawn = run(layered() | {"uncertain": laws}, tmp_path / "drawn.nc", table)
    factor, recharge = (drawn[f"uncertain_{key.replace('.', '_')}"][2] for key in laws)
    changes = {"flow.rivers.0.conductance": 30 * factor, "flow.recharge": recharge}
    plain = run(layered(), tmp_path / "plain.nc", changes)
    np.testing.assert_allclose(drawn["head"][2], plain["head"][2], rtol=1e-9)
    sweep = {"flow.rivers.0.conductance": [1.0, 30 * factor]}
    swept = run(layered() | {"sweep": sweep}, tmp_path / "sweep.nc", {"flow.recharge": recharge})
    np.testing.assert_array_equal(swept["river_flow_0"][1], plain["river_flow"][:, 0])
    with hf.open_result(tmp_path / "sweep.nc") as result:
        assert result.grid == result.case(1).grid == layered_grid()


def test_precision_estimates_the_flow_from_rivers(tmp_path):
    precision = {"quantity": "river_flow", "relative_error": 0.5}
    found = run(layered() | {"precision": precision}, tmp_path / "out.nc", {"realizations": 20})
    with hf.open_result(tmp_path / "out.nc") as result:
        assert result.grid == layered_grid()
        samples = result.groups["level_0"]["river_flow"][:]
    np.testing.assert_allclose(found["river_flow_estimate"], samples.mean(axis=0))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"flow.rivers.0.cells": [[5, 0, 1]]}, r"rivers.0: entry 0: \(5, 0, 1\) is no cell"),
        ({"flow.rivers.0.cells": [[0.5, 0, 1]]}, "is no cell"),
        ({"flow.rivers.0.cells": [[0, 0]]}, "rivers.0: cells must"),
        ({"flow.rivers.0.cells": [[4, 3, 1]]}, "inactive"),
        ({"flow.rivers.0.cells": None}, "needs one of the keys cells, points and file"),
        ({"flow.rivers.0.points": [[0, 0, 0]]}, "needs one of the keys"),
        ({"flow.rivers.0.cells": None, "flow.rivers.0.points": [[512010, 5403005, 31]]}, "outside the grid"),
        ({"flow.rivers.0.stage": "level"}, "names a column, which needs the key file"),
        ({"flow.rivers.0.stage": [17, 17, 17]}, "one for each of 2 cells"),
        ({"flow.rivers.0.sheet": "a"}, "sheet describes a table"),
        ({"flow.rivers.0.stge": 1}, "unknown key flow.rivers.0.stge.*stage"),
        ({"flow.rivers.0.file": __file__}, "cells must name a column for each of x, y, z"),
        ({"flow.drains.0.conductance_factor": -1.0}, "conductance_factor"),
        ({"flow.water_table": "picard"}, "picard"),
        ({"flow.water_table": None, "flow.convertible": [0, 1]}, "convertible needs water_table"),
        ({"flow.convertible": [True]}, "lists 1 values, but the grid has 2 layers"),
        ({"flow.boundaries.x_low.head": {"file": __file__}}, "side whose layers are not flat"),
        ({"grid.bottom": {"file": __file__}}, "a map for each layer"),
        ({"grid.bottom": [20.0, 0.0]}, "layers count upwards"),
        ({"grid.cells.2": 2**31 - 1}, "for each of 2147483647 layers"),
        ({"grid.top": None}, "layers need top, bottom"),
        ({"grid.spacing.0": {"length": 9, "around": 512004, "finest": 2}}, "5 cells of at least 2 do not"),
        ({"grid.spacing.0": {"length": 90, "around": 4, "finest": 2}}, "around = 4 must lie between"),
        ({"upscaling.block": 1}, "upscaling needs equal cells"),
        ({"precision": {"quantity": "effective_conductivity", "relative_error": 0.1}}, "gradient alone"),
        ({"modflow.simulation": "mfsim.nam"}, r"leave out \[grid\]"),
    ],
)
def test_refusals(changes, message, tmp_path):
    with pytest.raises(hf.InputError, match=message):
        run(layered(), tmp_path / "out.nc", changes)
    assert not list(tmp_path.iterdir())


def test_a_table_names_its_bad_line_and_doubts_modflow_s_numbers(tmp_path):
    changes = river_table(tmp_path / "river.csv", -9999)
    with pytest.raises(hf.InputError, match="line 2, column 'c': -9999 is a code"):
        run(layered(), tmp_path / "out.nc", changes)
    (tmp_path / "river.csv").write_text("column,row,layer,c\n0,1,1,30\n")
    with pytest.warns(hf.InputWarning, match="MODFLOW counts rows from the north"):
        run(layered(), tmp_path / "out.nc", changes | {"flow.rivers.0.cells": ["column", "row", "layer"]})


@pytest.mark.parametrize("text", ["x,y\n1.5,0.5\n", "1.5 0.5\n", "Z,x,y\n2,1.5,0.5\n"])
def test_a_table_of_places_on_one_layer_may_lack_z(text, tmp_path):
    (tmp_path / "places.csv").write_text(text)
    grid = hf.Grid((2, 1, 1), top=4.0, bottom=0.0)
    assert read_points({"file": str(tmp_path / "places.csv")}, grid).tolist() == [[1.5, 0.5, 2.0]]


@pytest.mark.slow
def test_the_memory_of_a_water_table_is_foreseen(tmp_path):
    np.save(tmp_path / "k", np.random.default_rng(0).normal(2, 1, (6, 70, 70)))
    river = {"cells": [[0, j, 5] for j in range(70)], "stage": 27, "bottom": 26, "conductance": 100}
    study = hf.load_study(
        {
            "grid": {"cells": [70, 70, 6], "spacing": 10.0, "top": 30.0, "bottom": [0, 4, 10, 15, 20, 25]},
            "field": {"file": tmp_path / "k.npy", "quantity": "log_conductivity"},
            "flow": {"water_table": True, "recharge": 1e-4, "rivers": [river]},
            "output": {"maps": []},
        }
    )
    Simulation(study, Communicator(), Communicator()).solve(0)  # loads the kernels
    tracemalloc.start()
    try:
        simulation = Simulation(study, Communicator(), Communicator())
        assert not simulation.solve(0).failure
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < simulation.memory(simulation.grid) - MOST_BYTES < 2 * peak  # it takes no direct solve


def test_blocks_take_no_rivers(tmp_path):
    river = {"cells": [[0, 0]], "stage": 1, "bottom": 0, "conductance": 1}
    study = {
        "grid": {"cells": [4, 4]},
        "field": FIELD,
        "flow": {"rivers": [river]},
        "upscaling": {"block": 2},
    }
    with pytest.raises(hf.InputError, match=r"flow\.rivers cannot be carried to the blocks"):
        run(study, tmp_path / "out.nc")


def test_labelled_surfaces_are_turned():
    import xarray  # not at the top, where every rank would load it

    grid = layered_grid()
    top = xarray.DataArray(TOP, {"y": grid.centres(1), "x": grid.centres(0)})[::-1].T
    with warnings.catch_warnings(action="error"):
        assert grid_of(hf.load_study(layered(), {"grid.top": top})) == grid


def test_labelled_cells_go_by_the_names_of_their_columns():
    cells = pandas.DataFrame({"z": [1, 1], "x": [0, 0], "y": [2, 3]})
    assert hf.load_study(layered(), {"flow.rivers.0.cells": cells}).flow.rivers[0].cells == [
        [0, 2, 1],
        [0, 3, 1],
    ]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(3, 300), st.floats(1.1, 1e4), st.floats(0, 1))
def test_graded_cells_fill_their_length_and_grow_from_the_place(cells, stretch, share):
    length = 0.3 * (cells + 1) * stretch
    around = 100.451 + share * (length - 0.902)
    spacing = {"length": length, "around": around, "finest": 0.3}
    grid = grid_of(hf.load_study({"grid": {"cells": cells, "spacing": spacing, "origin": 100}, "field": {}}))
    widths, cell = np.diff(grid.edges(0)), int(grid.in_cells(0, around))
    np.testing.assert_allclose([widths.sum(), grid.centres(0)[cell], widths[cell]], [length, around, 0.3])
    for side in (widths[cell::-1], widths[cell:]):
        ratios = side[1:] / side[:-1]
        assert ratios.min() > 1 - 1e-7 and np.ptp(ratios) < 1e-6 * ratios[0]


def test_check_plans_a_site_on_several_ranks():
    study = Path(hf.__file__).parents[1] / "drivers" / "gallery" / "valley.toml"
    done = CliRunner().invoke(check, [str(study), "--ranks-per-realization", "4"], catch_exceptions=False)
    assert "is valid" in done.output and "with 4 rank(s)" in done.output


def decomposed(comm, folder):
    changes = {"flow.convertible": [0, 1], "flow.initial_head": [16.0, 17.0]}
    changes |= comm.share(lambda: river_table(Path(folder) / "river.csv"))
    for name, ranks in (("split", comm.size), ("apart", 1)):
        hf.run_study(
            layered(), f"{folder}/{name}.nc", changes=changes, ranks_per_realization=ranks, quiet=True
        )
    with pytest.raises(hf.InputError, match=r"absent\.npy"):
        hf.run_study(layered(), f"{folder}/bad.nc", changes={"grid.top": {"file": "absent.npy"}}, quiet=True)


@pytest.mark.slow
def test_a_decomposed_site_gives_the_same_result(tmp_path):
    run_on_ranks(3, decomposed, tmp_path)
    with hf.open_result(tmp_path / "split.nc") as split, hf.open_result(tmp_path / "apart.nc") as apart:
        assert split.names == apart.names and split.grid == layered_grid()
        for name in ("active", "boundary_kinds", "head", "dry_probability", "dry_cells", "river_flow"):
            np.testing.assert_allclose(split[name][:], apart[name][:], rtol=1e-5)
