"""Pictures of a site put every value and mark at its true place."""

import numpy as np
import pytest

import hpcfield as hf
from tests.study.sites import ACTIVE, BOTTOM, FIELD, TOP, layered, layered_grid, run

GRID = layered_grid()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    path = tmp_path_factory.mktemp("site") / "out.nc"
    return path, run(layered(), path)


def labelled(axes, label):
    return next(each for each in axes.get_children() if each.get_label() == label)


def test_a_section_follows_the_layers(site):
    path, found = site
    plan, along, _ = hf.plot.draw(path, "field", through=(512010, 5403005, 20)).axes[:3]
    mesh = along.collections[0]
    corners, values = mesh.get_coordinates(), mesh.get_array()[:, ::2].filled(np.nan)
    np.testing.assert_array_equal(corners[:, ::2, 1], np.array([*BOTTOM, TOP])[:, 0])
    np.testing.assert_array_equal(corners[0, 1::2, 0], GRID.edges(0)[1:])
    np.testing.assert_array_equal(values, np.where(ACTIVE, found["log_conductivity"][0], np.nan)[:, 0])
    levels = [segment[0, 1] for segment in labelled(along, "water table").get_segments()]
    saturation = found["saturation"][0, :, 0]
    assert levels == found["head"][0, :, 0][(saturation > 0) & (saturation < 1)].tolist() != []
    assert len(labelled(along, "dry").get_paths()) == ((saturation == 0) * ACTIVE[:, 0]).sum() > 0
    (drain,) = labelled(plan, "drain").get_paths()  # in the other layer
    np.testing.assert_allclose(
        drain.vertices[:4].mean(axis=0), [GRID.centres(0)[3], GRID.centres(1)[2]], 1e-14
    )
    assert labelled(plan, "well").get_xydata().tolist() == [[512055.0, 5403015.0]]
    with pytest.raises(hf.InputError, match="z = 31, outside"):
        hf.plot.draw(path, "field", through=(512010, 5403005, 31))


@pytest.mark.slow
def test_the_overview_is_drawn(site, tmp_path):
    figure = hf.plot.draw(site[0])
    figure.savefig(tmp_path / "overview.png", dpi=30)
    assert "Flow from the rivers" in [axes.get_title() for axes in figure.axes]
    with pytest.raises(hf.InputError, match="needs equal cells"):
        hf.plot.draw(site[0], "variogram")


def test_one_layer_is_a_map_unless_slices_are_asked_for(tmp_path):
    grid = {"cells": [5, 4, 1], "spacing": 10.0, "top": TOP, "bottom": 0.0}
    run({"grid": grid, "field": FIELD}, tmp_path / "out.nc")
    assert len(hf.plot.draw(tmp_path / "out.nc", "field").axes) == 1
    assert len(hf.plot.draw(tmp_path / "out.nc", "field", through=(5, 5, 5)).axes) == 3
    assert "model" in hf.plot.draw(tmp_path / "out.nc", "variogram").axes[0].get_legend_handles_labels()[1]
