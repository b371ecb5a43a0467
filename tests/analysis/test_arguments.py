"""Models, estimators and theory give one answer, whichever library holds their numbers."""

import dataclasses
import inspect

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpcfield as hf
from hpcfield import analysis, theory

RANDOM = np.random.default_rng(0)
GRID = hf.Grid((12, 9), (0.5, 2.0), (512345.6, 5412345.7))
FIELDS = RANDOM.normal(size=(3, 9, 12)).cumsum(axis=2)
PHASES, UNITS = FIELDS > 0, np.digitize(FIELDS, [-1, 1])
POINTS, SAMPLES, PLUMES = (
    RANDOM.uniform(0, 9, (20, 2)),
    RANDOM.normal(size=(20, 20)),
    RANDOM.random((3, 3, 3)),
)
MODEL = hf.Gaussian(dim=3, variance=2, scale=3)
MODES = hf.TruncatedPowerLaw(dim=1, hurst=0.3, mode_shape="gaussian", bands=[(0, 90)])
SCALING = hf.OperatorScaling(dim=2, hurst=(0.3, 0.6))
MEDIUM = hf.Facies(dim=3, indicator_scale=2, units=[hf.Unit(proportion=0.5, mean=m) for m in (0, 1)])
LAGS = np.arange(1.0, 9)
TABLE = analysis.Variogram(LAGS, MODEL.variogram(LAGS))
SHARED = {"dim": 2, "mean": -3.0, "anisotropy": [1.0, 0.5], "rotation": [30.0]}
SCALED = {**SHARED, "variance": 2.0, "scale": 3.0}
ON_GRID = {"grid": GRID, "direction": [1, -1], "lags": [1, 3]}
BLOCK, VECTORS = {"model": MODEL, "block": [4.0, 2, 1]}, [[1.0, 2, 3], [0, 1, 0]]
AQUIFER = {"distance": [30.0, 90.0], "time": [1.0, 20.0], "transmissivity": 250.0, "storativity": 0.1}

CALLS = [
    *((kind, SCALED) for kind in (hf.Exponential, hf.Gaussian, hf.Spherical, hf.SeparableExponential)),
    (hf.Matern, {**SCALED, "smoothness": 1.5, "rotation": 30.0}),
    (hf.Nugget, {"dim": 2, "variance": 2.0}),
    (hf.Custom, {**SHARED, "correlation": "exp(-r)"}),
    (hf.PowerLaw, {**SHARED, "hurst": 0.3, "coefficient": 2.0, "pin": [1.0, 2.0]}),
    (
        hf.TruncatedPowerLaw,
        {**SHARED, "hurst": 0.3, "mode_shape": "gaussian", "bands": [[0.0, 1], [2, 3]], "constant": 2.0},
    ),
    (hf.Sum, {"models": (MODEL, MODEL), "dim": 3, "mean": 1.0}),
    (hf.Unit, {"proportion": 0.5, "units": MEDIUM.units, "indicator_scale": 1.0}),
    (
        hf.Facies,
        {"dim": 2, "units": MEDIUM.units, "indicator_scale": 1.0, "anisotropy": [1, 2], "rotation": 5},
    ),
    (hf.OperatorScaling, {"dim": 2, "hurst": [0.3, 0.5], "sharpness": 1.0, "directions": [[1.0, 0], [1, 1]]}),
    (
        hf.OperatorScaling,
        {"dim": 2, "orders": 1.0, "overall_order": 1.5, "mixing_directions": [0, 70], "weights": [1, 2]},
    ),
    *(
        (getattr(each, name), {"h": VECTORS})
        for each in (MODEL, MEDIUM)
        for name in ("variogram", "covariance")
    ),
    *((method, {"r": LAGS}) for method in (MODEL.radial_variogram, MODES.radial_covariance)),
    *((method, {"kappa": LAGS}) for method in (MODEL.radial_spectrum, MODES.tail_variance)),
    *((method, {"direction": [1, 1, 0]}) for method in (MODEL.integral_scale, MEDIUM.mean_lengths)),
    *((method, {"components": VECTORS}) for method in (SCALING.symbol, SCALING.density)),
    *((each.spectrum, {"k": LAGS}) for each in (MODEL, SCALING)),
    (MEDIUM.transition_probabilities, {"h": 2.0}),
    (TABLE.vectors, {"dim": 2}),
    (
        analysis.Variogram,
        {"lags": LAGS, "values": LAGS, "pairs": LAGS, "direction": [1, 1], "standard_error": LAGS},
    ),
    (analysis.grid_variogram, {"fields": FIELDS, **ON_GRID}),
    (analysis.grid_variogram, {"fields": FIELDS[:, 0], "grid": hf.Grid(12)}),
    (analysis.grid_kurtosis, {"fields": FIELDS[0], **ON_GRID}),
    (analysis.transition_probabilities, {"facies": UNITS, **ON_GRID}),
    (analysis.level_set, {"field": FIELDS[0], "grid": GRID, "threshold": 0.5}),
    (analysis.chord_lengths, {"phase": PHASES[0], "grid": GRID}),
    (analysis.boundary_length, {"phase": PHASES[0], "grid": GRID}),
    (analysis.two_point_cluster, {"phase": PHASES[0], **ON_GRID, "corners": False}),
    (analysis.connectivity, {"phase": PHASES[0, 0], "corners": False}),
    (analysis.hurst_by_dispersion, {"field": FIELDS, "windows": [1, 2]}),
    (analysis.hurst_by_rescaled_range, {"field": FIELDS[0], "windows": [4, 8]}),
    (analysis.hurst_by_variogram, {"variogram": TABLE, "between": [1.0, 3.0]}),
    (analysis.increment_kurtosis, {"increments": SAMPLES}),
    (analysis.increment_variogram, {"increments": SAMPLES[:, :8], "lags": LAGS, "direction": [0, 1]}),
    (analysis.scattered_variogram, {"points": POINTS, "values": SAMPLES, "bins": 3, "max_lag": 5.0}),
    (
        analysis.scattered_variogram,
        {
            "points": POINTS,
            "values": SAMPLES[0],
            "bins": LAGS,
            "direction": [1, 1],
            "tolerance": 40.0,
            "bandwidth": 2.0,
        },
    ),
    (
        analysis.fit_variogram,
        {"variograms": TABLE, "model": MODEL, "nugget": False, "anisotropy": False, "fixed": ["scale"]},
    ),
    (analysis.reproduced_decades, {"variogram": TABLE, "model": MODEL, "tolerance": 0.1, "share": 0.8}),
    (
        analysis.mixing_measure,
        {"directions": POINTS, "lengths": POINTS[:, 0], "sectors": 8, "symmetric": False},
    ),
    (
        analysis.ensemble_dispersion,
        {"times": LAGS[:3], "plume_mean": PLUMES, "plume_variance": PLUMES**2}
        | {"release_mean": PLUMES[0], "release_variance": PLUMES[1], "complete": PLUMES[2] > 0.1},
    ),
    *(
        (each, {"model": MODES, "box": [9.0], "position": 0.3})
        for each in (theory.d_st, theory.effective_conductivity)
    ),
    *(
        (each, {**BLOCK, "method": "approximate"})
        for each in (theory.block_statistics, theory.power_mean_exponent)
    ),
    (theory.block_integral_scale, BLOCK),
    (theory.finite_volume_weights, {"grid": GRID}),
    (theory.finite_volume_conductivity, {"model": MODES, "grid": hf.Grid(6)}),
    (theory.finite_volume_exponent, {"model": MODES, "grid": hf.Grid(6)}),
    (theory.finite_volume_bias, {"model": MODEL, "grid": hf.Grid((4, 4, 4)), "vertical_ratio": 0.5}),
    (
        analysis.fit_measurements,
        {"points": np.arange(200.0), "values": np.convolve(RANDOM.normal(size=207), np.ones(8), "valid")}
        | {
            "model": hf.Exponential(dim=1, scale=1),
            "nugget": False,
            "bins": 6,
            "max_lag": 12.0,
            "repeats": 0,
        },
    ),
    (theory.block_covariance, {**BLOCK, "h": VECTORS}),
    (theory.expected_power_mean, {**BLOCK, "exponent": [-1.0, 1.0]}),
    (
        theory.effective_transmissivity,
        {"model": MODEL, "thickness": [1.0, 2.0], "width": 3.0, "method": "approximate"},
    ),
    (
        theory.downscale,
        {"model": MODEL, "transmissivity_variance": 1.0, "transmissivity_scale": 9.0, "thickness": 2.0},
    ),
    (theory.window_model, {"model": MODES, "length": 20.0, "cutoff_ratio": 0.3}),
    (theory.upscaled_model, {"model": MODES, "block": 2.0, "window": 20.0, "cutoff_ratio": 0.3}),
    (theory.conductivity_correlation, {"model": MODEL, "h": LAGS}),
    (theory.conductivity_integral_scale, {"model": MODEL, "direction": [0, 1, 1]}),
    *(
        (each, {"model": MODEL, "distance": [1.0, 2.0]})
        for each in (theory.macrodispersion, theory.displacement_variance)
    ),
    (theory.theis_drawdown, {**AQUIFER, "rate": -500.0}),
    (theory.glover_depletion, AQUIFER),
    (theory.hunt_depletion, {**AQUIFER, "leakance": 5.0}),
]


def table(array):
    return {1: pd.Series, 2: pd.DataFrame}.get(array.ndim, np.array)(array)


def nullable(array):
    kind = {"f": "Float64", "i": "Int64", "b": "boolean"}[array.dtype.kind]
    return table(array).astype(kind) if array.ndim in (1, 2) else array


def masked_rows(array):
    return [np.ma.array(row) for row in array] if array.ndim else np.ma.array(array)


def assert_same(found, expected):
    assert type(found) is type(expected)
    if dataclasses.is_dataclass(expected):
        for field in dataclasses.fields(expected):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, dict):
        for key in expected:
            assert_same(found[key], expected[key])
    else:
        np.testing.assert_equal(found, expected)


def test_the_table_holds_every_public_function():
    public = {getattr(package, name) for package in (analysis, theory) for name in package.__all__}
    assert set(filter(inspect.isfunction, public)) <= {function for function, _ in CALLS}


@pytest.mark.slow
@pytest.mark.parametrize(("function", "arguments"), CALLS, ids=lambda each: getattr(each, "__name__", ""))
def test_numbers_may_come_from_any_library(function, arguments):
    expected = function(**arguments)
    numeric = {
        name for name, value in arguments.items() if isinstance(value, int | float | list | np.ndarray)
    }
    for form in (xr.DataArray, table, nullable, np.ma.array, masked_rows, np.ndarray.tolist):
        converted = {name: form(np.array(arguments[name])) for name in numeric - {"fixed"}}
        assert_same(function(**arguments | converted), expected)


def labelled(array):
    coordinates = {"x": GRID.centres(0), "y": GRID.centres(1)}
    return xr.DataArray(array, dims=("realization", "y", "x")[-array.ndim :], coords=coordinates)


def turned(array):
    """North up, east first, and with the dimensions reversed."""
    return labelled(array).sortby(["x", "y"], ascending=False).T


@pytest.mark.parametrize(
    ("function", "array", "options"),
    [
        (analysis.grid_variogram, FIELDS, ON_GRID),
        (analysis.grid_variogram, FIELDS[0], {"direction": (1, 1)}),
        (analysis.grid_kurtosis, FIELDS, ON_GRID),
        (analysis.transition_probabilities, UNITS, {"grid": GRID, "direction": "y"}),
        (analysis.level_set, FIELDS[0], {}),
        (analysis.level_set, FIELDS[0], {"grid": GRID}),
        (analysis.chord_lengths, PHASES[0], {"grid": GRID}),
        (analysis.boundary_length, PHASES[0], {"grid": GRID}),
        (analysis.two_point_cluster, PHASES[0], ON_GRID),
        (analysis.connectivity, PHASES[0], {}),
        (analysis.hurst_by_dispersion, FIELDS, {"direction": "y", "windows": [1, 3]}),
        (analysis.hurst_by_rescaled_range, FIELDS, {"windows": [4, 8]}),
    ],
)
def test_arrays_over_a_grid_are_oriented_by_their_labels(function, array, options, tmp_path):
    expected = function(array, **options)
    assert_same(function(turned(array), **options), expected)
    turned(array.astype(float)).to_netcdf(tmp_path / "field.nc")
    with netCDF4.Dataset(tmp_path / "field.nc") as file:
        assert_same(function(file["__xarray_dataarray_variable__"], **options), expected)
    if array.ndim == 3:
        assert_same(function([turned(each) for each in array], **options), expected)


def test_layers_are_turned_once_and_a_named_direction_is_followed():
    layers = xr.DataArray(UNITS[:, ::-1], dims=("member", "layer", "x"))
    expected = analysis.transition_probabilities(UNITS, GRID, direction="y")
    for ensemble in (layers, list(layers), iter(layers)):
        assert_same(analysis.transition_probabilities(ensemble, GRID, direction="y"), expected)
    lines = xr.DataArray(SAMPLES, dims=("realization", "y"))
    assert_same(analysis.hurst_by_dispersion(lines, direction="y"), analysis.hurst_by_dispersion(SAMPLES))


def test_realizations_are_not_taken_for_an_axis():
    for ensemble in (labelled(FIELDS), list(labelled(FIELDS))):
        with pytest.raises(hf.InputError):
            analysis.grid_variogram(ensemble)
    with pytest.raises(hf.InputError, match="one for each of x, y, z"):
        analysis.hurst_by_dispersion(labelled(FIELDS), direction="z")


def test_samples_and_vectors_are_ordered_by_their_labels():
    samples = xr.DataArray(SAMPLES.T, dims=("place", "realization"))
    swapped = pd.DataFrame(POINTS[:, ::-1], columns=["y", "x"])
    assert_same(analysis.increment_kurtosis(samples), analysis.increment_kurtosis(SAMPLES))
    assert_same(
        analysis.scattered_variogram(swapped, samples, direction="x"),
        analysis.scattered_variogram(POINTS, SAMPLES, direction="x"),
    )
    assert_same(analysis.mixing_measure(swapped), analysis.mixing_measure(POINTS))
    assert_same(SCALING.spectrum(swapped), SCALING.spectrum(POINTS))
    plumes, rest = xr.DataArray(PLUMES.T, dims=("axis", "time", "realization")), [PLUMES[0]] * 3
    assert_same(
        analysis.ensemble_dispersion(LAGS[:3], plumes, plumes, *rest),
        analysis.ensemble_dispersion(LAGS[:3], PLUMES, PLUMES, *rest),
    )


def test_masked_entries_are_gaps_and_never_data():
    gaps = RANDOM.random(FIELDS.shape) < 0.2
    masked, holes = list(np.ma.array(np.where(gaps, 99, UNITS), mask=gaps)), np.where(gaps, np.nan, UNITS)
    for function in (analysis.grid_variogram, analysis.grid_kurtosis, analysis.transition_probabilities):
        assert_same(function(masked, GRID), function(holes, GRID))
        assert_same(function(list(masked[0]), GRID), function(holes[0], GRID))
    rest = [PLUMES[0]] * 3
    assert_same(
        analysis.ensemble_dispersion(LAGS[:3], *[[each[:3, :3] for each in masked]] * 2, *rest),
        analysis.ensemble_dispersion(LAGS[:3], *[holes[:, :3, :3]] * 2, *rest),
    )
    rows = list(np.ma.array(PHASES[0], mask=gaps[0]))
    for function in (analysis.level_set, analysis.chord_lengths, analysis.boundary_length):
        with pytest.raises(hf.InputError, match="gaps"):
            function(rows, GRID)
    for function in (analysis.increment_kurtosis, analysis.hurst_by_dispersion, MODEL.radial_variogram):
        with pytest.raises(hf.InputError):
            function(list(masked[0]))


@pytest.mark.parametrize("origin", [(0, 0), (512345.6, 5412345.7), (-7.3e6, 9.9e6)])
@pytest.mark.parametrize(
    ("options", "inside"),
    [
        ({}, lambda i, j: True),
        ({"direction": "x", "tolerance": 45}, lambda i, j: abs(j) <= abs(i)),
        ({"direction": (1, 1), "tolerance": 0}, lambda i, j: i == j),
        ({"direction": (1, -2), "bandwidth": 0}, lambda i, j: j == -2 * i),
        ({"direction": "x", "tolerance": 90, "bandwidth": 0.02}, lambda i, j: abs(j) <= 2),
    ],
)
def test_pairs_on_the_edges_of_bins_and_cones_are_those_of_whole_numbers(origin, options, inside):
    lattice = np.indices((8, 8)).reshape(2, -1).T
    points = np.round(0.01 * lattice + origin, 6)
    found = analysis.scattered_variogram(points, np.arange(64), bins=0.01 * np.arange(6), **options)
    i, j = (lattice[:, None] - lattice).T
    slots = np.searchsorted(np.arange(6) ** 2, (i * i + j * j)[inside(i, j) & (i == i)])
    counts = np.bincount(slots, minlength=7)[1:6] / 2
    assert found.pairs.tolist() == counts[counts > 0].tolist()
