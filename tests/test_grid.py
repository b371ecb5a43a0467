"""Grids of unequal cells and of layers."""

import dataclasses
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcfield as hf


def rough_grid(seed):
    rng = np.random.default_rng(seed)
    nx, ny, nz = map(int, rng.integers(2, 6, 3))
    surfaces = np.cumsum(rng.uniform(0.1, 3, (nz + 1, ny, nx)), axis=0) - 4
    spacing = rng.uniform(1, 9, nx), rng.uniform(1, 9, ny)
    return (
        hf.Grid((nx, ny, nz), spacing, (5e5, 4e6), top=surfaces[-1], bottom=surfaces[:-1]),
        spacing,
        surfaces,
    )


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_places_and_volumes_agree_with_a_plain_search(seed):
    grid, (dx, dy), surfaces = rough_grid(seed)
    counts = np.random.default_rng(seed).uniform(0, grid.cells, (20, 3))
    places = grid.from_cells(counts)
    for (x, y, z), (i, j, k) in zip(places, counts.astype(int), strict=True):
        assert dx[:i].sum() <= x - 5e5 <= dx[: i + 1].sum()
        assert dy[:j].sum() <= y - 4e6 <= dy[: j + 1].sum()
        assert surfaces[k, j, i] <= z <= surfaces[k + 1, j, i]
    np.testing.assert_allclose(grid.to_cells(places), counts, atol=1e-8)
    np.testing.assert_allclose(grid.block_volumes(), np.diff(surfaces, axis=0) * dy[:, None] * dx, rtol=1e-8)
    assert grid.origin[2] + grid.lengths[2] == pytest.approx(surfaces.max())


def test_equal_widths_and_flat_equal_layers_make_the_plain_grid():
    listed = hf.Grid((3, 2, 2), ([2, 2, 2], 5), (1, 2), top=np.full((2, 3), 7.0), bottom=[1, 4])
    assert listed == hf.Grid((3, 2, 2), (2, 5, 3), (1, 2, 1))
    assert dataclasses.replace(listed, origin=0).spacing == (2, 5, 3)
    assert hf.Grid(3, [1, 2, 4]).centres(0).tolist() == [0.5, 2, 5]


def test_unequal_cells_have_no_spacing_to_mistake():
    grid = rough_grid(1)[0]
    with pytest.raises(hf.InputError, match="needs equal cells"):
        _ = grid.spacing
    with pytest.raises(hf.InputError, match="needs flat layers"):
        grid.centres(2)
    assert pickle.loads(pickle.dumps(grid)) == grid.with_comm(None) == grid != rough_grid(2)[0]
    np.testing.assert_allclose(grid.along(0, 1).centres(1), grid.centres(1), rtol=1e-15)


def test_a_layer_without_thickness_holds_no_place():
    grid = hf.Grid((2, 1, 3), top=[[4, 4]], bottom=[0, [[2, 2]], [[2, 4]]])
    places = [[0.5, 0.5, 2], [1.5, 0.5, 4], [0.5, 0.5, 1], [0.5, 0.5, 5], [0.5, 0.5, -1]]
    assert grid.to_cells(places)[:, 2].tolist() == [2, 2, 0.5, 3.5, -0.5]


def test_one_layer_takes_places_in_plan():
    grid = hf.Grid((2, 2, 1), top=9, bottom=[[1, 2], [3, 5]])
    assert grid.from_cells(grid.to_cells([[1.5, 1.5]])).tolist() == [[1.5, 1.5, 7]]


def test_labelled_surfaces_are_turned():
    grid, spacing, surfaces = rough_grid(3)
    where = {"y": grid.centres(1)[::-1], "x": grid.centres(0)}
    top = xr.DataArray(surfaces[-1, ::-1], where)
    bottom = xr.DataArray(surfaces[-2::-1, ::-1], {"layer": 1 + np.arange(grid.cells[2]), **where})
    assert hf.Grid(grid.cells, spacing, (5e5, 4e6), top=top, bottom=bottom) == grid


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cells": (3, 2), "spacing": ([1, 2], 1)}, "widths of 3 cells"),
        ({"cells": (2, 2), "spacing": ([1, -2], 1)}, "is -2.0 in cell 1"),
        ({"cells": (2, 2), "top": 1, "bottom": 0}, "three axes"),
        ({"cells": (2, 2, 1), "top": 1}, "need top, bottom"),
        ({"cells": (2, 2, 1), "spacing": (1, 1, 1), "top": 1, "bottom": 0}, "x and y alone"),
        ({"cells": (2, 2, 2), "top": 9, "bottom": [5, 0]}, "count upwards"),
        ({"cells": (2, 2, 2), "top": 9, "bottom": [0]}, "each of 2 layers"),
        ({"cells": (2, 1, 1), "top": [[1, np.nan]], "bottom": 0}, "must be finite"),
        ({"cells": (3, 2, 1), "top": np.ones((3, 2)), "bottom": 0}, r"shape \(2, 3\)"),
    ],
)
def test_bad_geometry_is_named(arguments, message):
    with pytest.raises(hf.InputError, match=message):
        hf.Grid(**arguments)
