"""The tables of a calibration are read as all tables are."""

import numpy as np
import pytest

import hpcfield as hf
from hpcfield.study.calibration.data import read_data
from hpcfield.study.config.sections.calibration import CalibrationSection


def test_a_spreadsheets_tables_give_the_right_values_and_lines(tmp_path):
    (tmp_path / "h.csv").write_text("Levels\n\nX;Y;Depth;h\n1,5;2;0,5;101,25\n3;1;1,5;\n2;2;1;99\n", "utf-16")
    (tmp_path / "q.csv").write_text("reach,t,Q,sd\nlo\u0308bau,2,-8,1\n,3,-9,1\n0,4,7,0.5\n", "utf-8")
    heads = {"file": str(tmp_path / "h.csv"), "value": 4, "error": 0.1, "coordinates": ["x", "y", "depth"]}
    flows = {"file": str(tmp_path / "q.csv"), "value": "q", "error": "sd", "time": "t", "river": "reach"}
    flows |= {"quantity": "river_flow", "skip_missing": True}
    section = CalibrationSection(**heads, depth=True, skip_missing=True, time=1, data=[flows])
    with pytest.warns(hf.InputWarning, match="1 row without"):
        data = read_data(section, hf.Grid([4, 4, 2]), [None, "Löbau"])
    assert data.value.tolist() == [101.25, 99, -8, 7] and data.error.tolist() == [0.1, 0.1, 1, 0.5]
    assert data.time.tolist() == [1, 1, 2, 4] and data.river.tolist() == [-1, -1, 1, 0]
    np.testing.assert_array_equal(data.point, [[1.5, 2, -0.5], [2, 2, -1], *[[np.nan] * 3] * 2])
    assert [data.short_row(datum) for datum in (1, 3)] == ["h.csv line 6", "q.csv line 4"]
