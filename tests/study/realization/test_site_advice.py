"""Studies of sites that run, but perhaps not as their authors meant."""

import numpy as np
import pytest

import hpcfield as hf
from hpcfield.study.realization.simulation import Simulation
from tests.io.modflow.models import option, write

GRID = {"cells": [3, 2, 2], "spacing": 10.0, "top": 8.0, "bottom": [-20.0, -3.0]}
FIELD = {"model": "exponential", "variance": 0.25, "scale": 30.0}


def built(**study):
    return Simulation(hf.load_study(study), hf.Grid(1).comm, None)


@pytest.mark.parametrize("name", ["conditioning", "observations"])
def test_depths_are_doubted_where_the_top_lies_above_zero(tmp_path, name):
    (path := tmp_path / "k.csv").write_text("x,y,depth,K\n5,5,4,1.5\n")
    table = {"file": str(path), "coordinates": ["x", "y", "depth"], "depth": True}
    table = (
        {"points": table} if name == "observations" else table | {"value": "K", "quantity": "conductivity"}
    )
    study = {"field": FIELD, "flow": {"gradient": 0.01}, name: table}
    with pytest.warns(hf.InputWarning, match=rf"\[{name}\] depths count from z = 0.* reaches 8;"):
        built(grid=GRID, **study)
    built(grid=GRID | {"top": 0.0}, **study)


def test_a_gradient_that_drains_a_water_table_is_doubted():
    study = {"field": FIELD, "flow": {"gradient": 0.01, "water_table": True}}
    with pytest.warns(hf.InputWarning, match="drains the aquifer to its bottom at 100;"):
        built(grid=GRID | {"top": 130.0, "bottom": [100.0, 110.0]}, **study)
    built(grid=GRID, **study)


def test_a_measurement_far_from_the_known_conductivity_is_doubted():
    grid = hf.Grid((3, 2), spacing=10.0)
    generator = hf.SiteGenerator(
        grid, hf.Exponential(dim=2, variance=0.25, scale=20.0), about=np.full(grid.shape, -2.0)
    )
    with pytest.warns(hf.InputWarning, match=r"at \[25.0, 5.0\] lies 6 standard deviations"):
        generator.conditioned([(5.0, 5.0), (25.0, 5.0)], [-2.0, 1.0])
    generator.conditioned([(25.0, 5.0)], [1.0], error_variance=0.75)


@pytest.mark.slow
def test_a_model_on_a_map_says_how_places_count(tmp_path):
    pytest.importorskip("flopy")
    modflow = {"simulation": str(write(tmp_path, option("DIS", "XORIGIN 500;YORIGIN 70;ANGROT 15")))}
    frame = r"not map coordinates.* \(500, 70\), with a rotation of 15°"
    with pytest.raises(hf.InputError, match=f"outside the grid.*{frame}"):
        built(modflow=modflow, observations={"points": [[510.0, 80.0, 5.0]]})
    simulation = built(modflow=modflow, field=FIELD)
    assert any("not map coordinates" in note for note in simulation.notes)

    site = hf.io.read_modflow(modflow["simulation"])
    mean = np.average(site.log_k[0], weights=site.grid.block_volumes() * site.active)
    assert any(f"(mean {mean:.3g})" in note for note in simulation.notes)
