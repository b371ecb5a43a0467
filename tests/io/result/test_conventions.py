"""Results as xarray and the IOOS compliance checker see them."""

import copy
import functools

import numpy as np
import pytest
import xarray

from tests.plot.results import result
from tests.study.sites import layered, run

NO_UNITS = ("units", None)
# CF gives no meaning to names, but this checker wants dates in whatever is named time. Ours is a duration.
WANTS_DATES = "Coordinate variable 'time' should have standard_name='time', found: 'None'"


@pytest.fixture
def complaints(monkeypatch):
    """What the checker says of a file, at every priority. It uses the tables that it ships with."""
    runner = pytest.importorskip("compliance_checker.runner")
    from compliance_checker.cf import util

    def remembered(function):
        cached = functools.cache(function)
        return lambda *arguments, **options: copy.copy(cached(*arguments, **options))

    # It scans all variables again for each one that it looks at, which takes minutes.
    for name in dir(util):
        if name.startswith("get_") and name.endswith(("_variables", "_variable")):
            monkeypatch.setattr(util, name, remembered(getattr(util, name)))
    monkeypatch.setattr(util, "coordinate_dimension_matrix", remembered(util.coordinate_dimension_matrix))

    def check(path):
        suite = runner.CheckSuite()
        suite.load_all_available_checkers()
        with suite.load_dataset(str(path)) as dataset:
            name = dataset.Conventions.replace("CF-", "cf:")
            groups, crashes = suite.run_all(dataset, [name], skip_checks=[])[name]
        assert not crashes
        assert sum(group.value[0] for group in groups) > 100
        return {message for group in groups if group.value[0] < group.value[1] for message in group.msgs}

    return check


@pytest.mark.slow
@pytest.mark.parametrize("changes", [(), (NO_UNITS,)], ids=["units", "no units"])
@pytest.mark.parametrize("dim", [2, 3])
def test_every_output_follows_cf(complaints, dim, changes):
    assert complaints(result(dim, *changes)) <= {WANTS_DATES}


@pytest.mark.parametrize("changes", [(), (NO_UNITS,)], ids=["units", "no units"])
@pytest.mark.parametrize("dim", [2, 3])
def test_xarray_selects_by_coordinates(dim, changes):
    with xarray.open_dataset(result(dim, *changes)) as data:
        assert set(data.dims) - set(data.indexes) == {"particle", "vertex"}
        assert data["head"].dims == ("realization", *"zyx"[3 - dim :])
        np.testing.assert_array_equal(data.x, 512000.5 + np.arange(24))
        np.testing.assert_array_equal(data.y_face, 5403000 + 0.5 * np.arange(13))
        np.testing.assert_array_equal(data.coarse_x, 512002 + 4 * np.arange(6))
        assert data.time.values.tolist() == [1.0, 2.0, 3.0, 18.0]
        assert data.arrival_time.dtype == np.float64
        assert (data.release_mean.sel(axis="x") == 512000).all()
        assert (data.inflow.sel(budget_term="x_low") > 0).all()
        np.testing.assert_allclose(data["head"].mean("realization"), data.head_mean, atol=1e-9)
        assert data.effective_conductivity.attrs.get("units") == (None if changes else "m d-1")


@pytest.mark.slow
def test_a_site_follows_cf(complaints, tmp_path):
    run(layered(), tmp_path / "site.nc")
    assert not complaints(tmp_path / "site.nc")
