"""Maps that are read onto unequal cells, and what is written from them."""

import csv
import json

import numpy as np
import pytest
import xarray

import hpcfield as hf
from hpcfield.io.result.export import export_ensemble
from hpcfield.io.write.geojson import write_zones
from tests.study.sites import ACTIVE, BOTTOM, TOP, WIDTHS, layered, layered_grid, run

GRID = layered_grid()
VALUES = np.arange(40.0).reshape(GRID.shape)
CENTRES = GRID.from_cells(np.argwhere(VALUES >= 0)[:, ::-1] + 0.5)


@pytest.mark.parametrize("header", ["x y z value", ""])
def test_rows_are_placed_in_sloping_layers(header, tmp_path):
    rows = np.random.default_rng(0).permutation(np.column_stack([CENTRES, VALUES.ravel()]))
    np.savetxt(tmp_path / "map.txt", rows, "%.2f", header=header, comments="")
    np.testing.assert_array_equal(hf.io.read_array(tmp_path / "map.txt", GRID), VALUES)
    rows[7, 2] += 3
    np.savetxt(tmp_path / "map.txt", rows, "%.2f", header=header, comments="")
    with pytest.raises(hf.InputError, match=f"line {8 + bool(header)}: z = .* is not the centre"):
        hf.io.read_array(tmp_path / "map.txt", GRID)


@pytest.mark.parametrize("header", ["x y value", ""])
def test_one_layer_needs_no_z(header, tmp_path):
    grid = hf.Grid((5, 4, 1), WIDTHS, GRID.origin[:2], top=TOP, bottom=0)
    rows = np.column_stack([CENTRES[:20, :2], VALUES[0].ravel()])[::-1]
    np.savetxt(tmp_path / "map.txt", rows, "%.2f", header=header, comments="")
    np.testing.assert_array_equal(hf.io.read_array(tmp_path / "map.txt", grid), VALUES[:1])


def test_a_raster_of_equal_cells_is_no_map_of_unequal_ones(tmp_path):
    (tmp_path / "map.asc").write_text(
        "ncols 3\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 2\n1 2 3\n4 5 6\n"
    )
    with pytest.raises(hf.InputError, match=r"x puts cell 0 at 1, but the grid centres it at 0\.5"):
        hf.io.read_array(tmp_path / "map.asc", hf.Grid((3, 2), ([1, 2, 3], 2)))
    sloping = hf.Grid((3, 2, 1), 2.0, top=[[1, 2, 3], [4, 5, 6]], bottom=0)
    assert hf.io.read_array(tmp_path / "map.asc", sloping).tolist() == [[[4, 5, 6], [1, 2, 3]]]


def test_netcdf_coordinates_are_checked_cell_by_cell(tmp_path):
    places = {"layer": [1, 2], "y": GRID.centres(1)[::-1], "x": GRID.centres(0)}
    data = xarray.DataArray(VALUES[::-1, ::-1], places, name="k")
    data.to_netcdf(tmp_path / "good.nc")
    np.testing.assert_array_equal(hf.io.read_array(tmp_path / "good.nc", GRID), VALUES)
    data.assign_coords(x=np.linspace(*GRID.centres(0)[[0, -1]], 5)).to_netcdf(tmp_path / "even.nc")
    with pytest.raises(hf.InputError, match="x puts cell 1"):
        hf.io.read_array(tmp_path / "even.nc", GRID)


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    found = run(layered(), folder / "out.nc")
    with hf.open_result(folder / "out.nc") as result:
        list(export_ensemble(result, ["vtk", "csv", "csv_cells"], 1, folder))
    return folder, found


def test_vtk_holds_each_active_cell_as_its_own_box(exported):
    meshio, (folder, found) = pytest.importorskip("meshio"), exported
    mesh, kept = meshio.read(folder / "cells_1.vtu"), ACTIVE > 0
    corners = mesh.points[mesh.cells_dict["hexahedron"]]
    np.testing.assert_allclose(corners.mean(axis=1), CENTRES[kept.ravel()], rtol=1e-14)
    np.testing.assert_array_equal(corners[:, 7, 2], np.array([BOTTOM[1], TOP])[kept])
    # VTK wants the edges from corner 0 to 1, 3 and 4 to be right-handed.
    volumes = np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1])
    np.testing.assert_allclose(volumes, GRID.block_volumes()[kept])
    np.testing.assert_array_equal(mesh.cell_data["head"][0].ravel(), found["head"][1][kept])
    np.testing.assert_array_equal(mesh.cell_data["velocity_mean"][0][:, 1], found["velocity_y_mean"][kept])


@pytest.mark.parametrize(("cells", "kind"), [((3,), "line"), ((3, 1), "quad")])
def test_vtk_of_fewer_dimensions(cells, kind, tmp_path):
    grid = hf.Grid(cells, [[1, 2, 4], 5][: len(cells)])
    arrays = {"k": np.arange(3).reshape(grid.shape)}
    hf.io.write_vtk(tmp_path / "k.vtu", grid, arrays)
    mesh = pytest.importorskip("meshio").read(tmp_path / "k.vtu")
    assert mesh.points[mesh.cells_dict[kind]].mean(axis=1)[:, 0].tolist() == [0.5, 2, 5]
    with pytest.raises(hf.InputError, match=r"must end in \.vtu"):
        hf.io.write_vtk(tmp_path / "k.vti", grid, arrays)


def test_exported_cells_and_the_result_itself_are_read_back(exported):
    folder, found = exported
    expected = found["log_conductivity"][1]
    for name, member in (("cells_1.csv", None), ("out.nc", 1)):
        read = hf.io.read_array(
            folder / name, GRID, variable="log_conductivity", member=member, active=ACTIVE
        )
        np.testing.assert_array_equal(read, expected)
    sides = hf.io.read_table(folder / "cells_1.csv", ["x_width", "y_width", "z_width"])
    np.testing.assert_allclose(sides.prod(axis=1), GRID.block_volumes().ravel())
    with (folder / "rivers.csv").open(encoding="utf-8-sig") as file:
        row = list(csv.DictReader(file))[2]
    assert (row["river_name"], float(row["river_flow"])) == ("Müritz", found["river_flow"][1, 0])


def test_zones_are_put_on_the_map_of_a_turned_model(tmp_path):
    grid = hf.Grid((2, 2), ([1, 3], [1.5, 0.5]))
    write_zones(tmp_path / "zones.geojson", grid, np.ones((1, 1, 2, 2)), np.ones(1), (100, 200), 90)
    zone = json.loads((tmp_path / "zones.geojson").read_text())["features"][0]
    ring = np.array(zone["geometry"]["coordinates"][0][0])
    np.testing.assert_allclose([*ring.min(axis=0), *ring.max(axis=0)], [98, 200, 100, 204])
    assert zone["properties"]["area"] == 8


def test_statistics_take_only_the_axes_of_equal_cells():
    grid, field = hf.Grid((4, 2), (0.5, [1, 3])), np.array([[0.0, 1, 2, 3], [8, 9, 10, 11]])
    assert hf.analysis.grid_variogram(field, grid).lags.tolist() == [0.5, 1.0]
    assert hf.analysis.level_set(field * [[1], [0.25]], grid).sum() == 4  # the mean by volume is 2.16
    for estimate, arguments in (
        (hf.analysis.grid_variogram, {"direction": "y"}),
        (hf.analysis.chord_lengths, {}),
    ):
        with pytest.raises(hf.InputError, match="equal"):
            estimate(field > 2, grid, **arguments)
