"""What a site cannot be is refused by name."""

import numpy as np
import pytest

import hpcfield as hf

GRID = hf.Grid((3, 2, 2), ([1, 2, 3], 1.0), top=[[4, 5, 6]] * 2, bottom=[0, 2])
PINCHED = hf.Grid((2, 1, 2), top=[[2, 3]], bottom=[0, 2])
LAKE = {"general_heads": [hf.GeneralHead([(0, 0, 0)], 3.0, 1.0)]}
APART = np.broadcast_to([1, 0, 1], GRID.shape)


def fixed(*cells, head=3.0):
    return {"fixed_heads": [hf.FixedHeadCells([cell], head) for cell in cells]}


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: hf.River([(0, 0)], 1.0, 1.0, 2.0), "below its bottom"),
        (lambda: hf.Drain([(0, 0)], 1.0, -1.0), "not negative"),
        (lambda: hf.Drain([(0.5, 0)], 1.0, 1.0), "whole indices"),
        (lambda: hf.Drain([(-1, 0)], 1.0, 1.0), "count from 0"),
        (lambda: hf.GeneralHead([(0, 0)], [1.0, 2.0], 1.0), "one for each of 1 cells"),
        (lambda: hf.FixedHeadCells([(0, 0)], [np.nan], name="lake"), "'lake'.*finite"),
        (lambda: hf.WaterTable(form="newtn"), "did you mean 'newton'"),
        (lambda: hf.WaterTable(reduce_pumping=2), "at most 1"),
        (lambda: hf.FlowSolver(hf.Grid((2, 2)), 1.0, water_table=hf.WaterTable()), "3-D grid"),
        (lambda: hf.FlowSolver(PINCHED, 1.0), r"cell \(0, 0, 1\).*no thickness"),
        (lambda: hf.upscale(GRID, np.zeros(GRID.shape), 1), "upscaling needs equal cells"),
    ],
)
def test_values(make, message):
    with pytest.raises(hf.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "options, message",
    [
        ({}, "nothing drives"),
        (fixed((3, 0, 0)), "outside the grid"),
        (fixed((0, 0)), "2 indices"),
        (fixed((0, 0, 0), (0, 0, 0)), "more than once"),
        (fixed((1, 0, 0)) | {"active": APART}, "inactive cell"),
        (
            fixed((0, 0, 1), head=1.0) | {"water_table": hf.WaterTable(form="standard")},
            "leaves the cell.*dry",
        ),
        (LAKE | {"active": APART}, r"cell \(2, 0, 0\).*disconnected"),
        ({"rivers": LAKE["general_heads"]}, "list of River"),
        ({"rivers": [hf.River([(0, 0, 0)], 3, 1, 2)], "wells": [hf.Well((2, 1), -1.5)]}, "at most 1;"),
        ({"drains": [hf.Drain([(0, 0, 0)], 3, 0)], "recharge": 1.0}, "must balance"),
        ({"water_table": hf.WaterTable()}, "needs a fixed head"),
        (LAKE | {"water_table": "newton"}, "must be a WaterTable"),
        (LAKE | {"water_table": hf.WaterTable([1, 0])}, "convertible must have the shape"),
        (LAKE | {"water_table": hf.WaterTable(), "sides": "periodic"}, "z cannot be periodic"),
        (LAKE | {"wells": [hf.Well((2, 1), -1.0, radius=0.1)]}, "radius.*needs equal cells"),
        (LAKE | {"wells": [hf.Well((0.5, 1, 4.5), -1.0)]}, r"outside the grid \(0 to 4\)"),
        (LAKE | {"initial_head": np.full(GRID.shape, np.nan)}, "initial_head must be finite"),
        ({"gradient": 1.0, "direction": "z"}, "flat layers"),
    ],
)
def test_options(options, message):
    with pytest.raises(hf.InputError, match=message):
        hf.FlowSolver(GRID, **options).check()


def test_a_place_above_its_column_has_no_head():
    with pytest.raises(hf.InputError, match="z runs from 0 to 4"):
        hf.solve_flow(GRID, np.zeros(GRID.shape), **LAKE).head_at([(0.5, 0.5, 5.0)])
