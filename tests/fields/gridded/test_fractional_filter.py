import math
import warnings

import numpy as np
import pytest

import hpcfield as hf
from hpcfield.fields.gridded.base import normal_pairs
from hpcfield.random import Stream
from tests.support import once, run_on_ranks

OBLIQUE = hf.OperatorScaling(dim=2, hurst=(0.7, 0.4), directions=[(1, 0), (1, 2)], mean=-2.0)
ONE_SIDED = hf.OperatorScaling(dim=2, hurst=0.3, mixing_directions=[0, 90, 270], weights=[8, 1, 1])


def semivariance(fields, step):
    """For each field, at a lag of whole cells (x, y, z)."""
    step = step[::-1]
    ahead = fields[(..., *(slice(max(s, 0), min(s, 0) or None) for s in step))]
    behind = fields[(..., *(slice(max(-s, 0), min(-s, 0) or None) for s in step))]
    return ((ahead - behind) ** 2).reshape(len(fields), -1).mean(axis=1) / 2


def closed_form(model, i, lag):
    """The variogram along θ_i, integrated from the density by gamma functions."""
    q, w, hurst = model.exponents, model.weights or [1.0] * model.dim, model.hurst[i]
    size = math.gamma(q[i] * (1 + 2 * hurst)) * w[i] ** (-q[i] * (1 + 2 * hurst))
    size *= math.prod(2 * math.gamma(1 + q[j]) * w[j] ** -q[j] for j in range(model.dim) if j != i)
    size /= math.gamma(2 * model.order) * abs(np.linalg.det(model.principal))
    return size * math.pi * lag ** (2 * hurst) / (math.gamma(1 + 2 * hurst) * math.sin(math.pi * hurst))


def ensemble(generator, grid, count):
    return np.array([generator.draw(3, n).on(grid) for n in range(count)])


@pytest.mark.slow
@pytest.mark.parametrize("hurst", [(0.7, 0.4), (0.7, 0.2)])
@pytest.mark.parametrize(
    ("steps", "spacing", "noise"),
    [
        ([(1, 0), (0, 1)], 1.0, "gaussian"),
        ([(0, 1), (1, 0)], 0.002, "laplace"),
        ([(1, 0), (1, 2)], 1.0, "gaussian"),
        ([(1, -1), (2, 1)], 3.0, "laplace"),
    ],
)
def test_measured_slopes_are_the_prescribed_exponents(hurst, steps, spacing, noise):
    model = hf.OperatorScaling(dim=2, hurst=hurst, directions=steps)
    fields = ensemble(hf.FractionalFilter(model, noise=noise), hf.Grid((256, 256), spacing), 40)
    for step, exponent in zip(np.array(steps), hurst, strict=True):
        lags = np.array([4, 8, 16, 32]) // max(abs(step))
        variogram = [semivariance(fields, lag * step).mean() for lag in lags]
        assert np.polyfit(np.log(lags), np.log(variogram), 1)[0] / 2 == pytest.approx(exponent, abs=0.05)


@pytest.mark.parametrize(
    ("options", "grid"),
    [
        ({"hurst": (0.7, 0.2), "weights": (3.0, 0.5)}, hf.Grid((67, 45), (0.3, 20.0))),
        ({"hurst": (0.3, 0.6, 0.45), "sharpness": 1.5}, hf.Grid((24, 19, 16), 0.1)),
        ({"hurst": 0.3}, hf.Grid(200, 2.0)),
    ],
)
def test_variogram_matches_the_closed_form_from_one_cell_up(options, grid):
    model = hf.OperatorScaling(dim=grid.dim, mean=4.0, **options)
    fields = ensemble(hf.FractionalFilter(model), grid, 200)
    for axis in range(grid.dim):
        for lag in (1, 3):
            values = semivariance(fields, lag * np.eye(grid.dim, dtype=int)[axis])
            expected = closed_form(model, axis, lag * grid.spacing[axis])
            assert abs(values.mean() - expected) < 4 * values.std() / math.sqrt(200) + 0.01 * expected
    means = fields.reshape(200, -1).mean(axis=1)
    assert abs(means.mean() - 4.0) < 4 * means.std() / math.sqrt(200)


@pytest.mark.parametrize("noise", ["gaussian", "laplace"])
def test_oblique_variogram_matches_the_closed_form(noise):
    fields = ensemble(hf.FractionalFilter(OBLIQUE, noise=noise), hf.Grid((96, 96)), 100)
    values, expected = semivariance(fields, (8, 16)), closed_form(OBLIQUE, 1, math.hypot(8, 16))
    assert abs(values.mean() - expected) < 4 * values.std() / 10 + 0.03 * expected


@pytest.mark.parametrize(
    ("vertical", "slopes"),
    [(0.1, (0.37, 0.0)), (0.5, (0.36, 0.05)), (0.9, (0.37, 0.23)), (1.3, (0.39, 0.61))],
)
def test_benson_2006_section_5_fields(vertical, slopes):
    cross = {"mixing_directions": [0, 180, 90, 270], "weights": [0.45, 0.45, 0.05, 0.05]}
    model = hf.OperatorScaling(
        dim=2, orders=(1.2, vertical), overall_order=1.7, variance=2.25, mean=-1, **cross
    )
    generator, grid = hf.FractionalFilter(model), hf.Grid((512, 512))
    assert generator.noise_grid(grid).cells == (1024, 1024)
    np.testing.assert_allclose(generator.expected_hurst(grid), slopes, atol=0.006)
    field = generator.draw(1).on(grid)
    assert (field.mean(), field.std()) == pytest.approx((-1.0, 1.5))


@pytest.mark.parametrize("directions", [None, (20, 100)])
def test_ensemble_scaling_gives_the_variance_on_average(directions):
    model = hf.OperatorScaling(dim=2, hurst=(0.5, 0.3), directions=directions, variance=3.0)
    fields = ensemble(hf.FractionalFilter(model, rescale="ensemble"), hf.Grid((40, 25)), 400)
    variances = fields.var(axis=(1, 2))
    assert 0 < abs(variances.mean() - 3.0) < 4 * variances.std() / 20


def test_laplace_noise_has_its_moments_and_shows_in_the_field():
    generator, grid = (
        hf.FractionalFilter(hf.OperatorScaling(dim=2, orders=0.01), noise="laplace"),
        hf.Grid((500, 400)),
    )
    noise = generator._noise_block(grid, Stream(1, 0)).ravel()
    for power, expected in [(1, 0), (2, 1), (3, 0), (4, 6)]:
        assert abs((noise**power).mean() - expected) < 4 * (noise**power).std() / math.sqrt(noise.size)
    field = generator.draw(1).on(grid)
    assert (field**4).mean() / field.var() ** 2 > 5


def test_white_noise_is_the_streams_numbers_in_storage_order():
    grid, stream = hf.Grid((301, 40, 9)), Stream(1, 2)
    np.testing.assert_allclose(normal_pairs(stream, grid, np.real).ravel(), stream.normal(2 * grid.size)[::2])


def test_own_noise_is_filtered_as_in_the_paper_and_cropped_at_the_centre():
    model = hf.OperatorScaling(dim=2, orders=(1.1, 0.4), weights=(2.0, 1.0), mean=1.0)
    noise = np.random.default_rng(0).normal(size=(20, 32))
    kx, ky = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, 0.5) for n in (32, 20)))
    with np.errstate(divide="ignore"):
        gain = (2 * abs(kx) ** (1.1 / 1.6) + abs(ky) ** (0.4 / 1.6)) ** -1.6 * (2 * np.pi / 0.5)
    gain[0, 0] = 0
    expected = 1 + np.fft.ifft2(gain * np.fft.fft2(noise)).real[5:15, 8:24]
    field = hf.FractionalFilter(model, noise=noise).draw(0).on(hf.Grid((16, 10), 0.5))
    np.testing.assert_allclose(field, expected, atol=1e-11)


def spike(grid, white):
    x, y = np.meshgrid(grid.block_centres(0), grid.block_centres(1))
    return 1e-9 * white + ((abs(x - 20.5) < 0.1) & (abs(y - 10.5) < 0.1))


def test_a_one_sided_measure_spreads_noise_its_own_way():
    row = hf.FractionalFilter(ONE_SIDED, noise=spike).draw(1).on(hf.Grid((41, 21)))[10]
    assert row.argmax() == 20
    assert row[24:30].min() > 4 * np.abs(row[11:17]).max()


def test_periodic_axes_wrap_round():
    generator = hf.FractionalFilter(hf.OperatorScaling(dim=2, hurst=0.5), periodic=(False, True))
    fields = ensemble(generator, hf.Grid((50, 31)), 50)
    assert semivariance(fields, (0, 30)).mean() == pytest.approx(
        semivariance(fields, (0, 1)).mean(), rel=0.15
    )
    assert semivariance(fields, (49, 0)).mean() > 10 * semivariance(fields, (1, 0)).mean()


def test_exponents_that_the_grid_cannot_show_are_reported():
    model, grid = hf.OperatorScaling(dim=2, hurst=(0.7, 0.2), directions=(0, 60)), hf.Grid((128, 128), 0.01)
    with pytest.warns(hf.AccuracyWarning, match="shows Hurst exponents"):
        hf.FractionalFilter(model).draw(1).on(grid)
    assert hf.FractionalFilter(model).covariance_error(grid) > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "laplacian"}, "did you mean 'laplace'"),
        ({"noise": np.zeros((5, 5))}, r"shape \(10, 20\)"),
        ({"noise": lambda grid, white: white.T}, "this rank's block"),
        ({"noise": lambda grid, white: white * np.nan}, "not finite in cell"),
        ({"period_factor": 0.5}, "period_factor"),
        ({"periodic": True}, "at least 8 cells"),
        ({"rescale": "each"}, "rescale"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(hf.InputError, match=message):
        hf.FractionalFilter(OBLIQUE, **options).draw(1).on(hf.Grid((10, 5)))


def test_wrong_pairings_name_the_right_generator():
    with pytest.raises(hf.InputError, match="FractionalFilter can"):
        hf.CirculantEmbedding(OBLIQUE)
    with pytest.raises(hf.InputError, match="CirculantEmbedding"):
        hf.FractionalFilter(hf.Exponential(dim=2, scale=1.0))


def same_as_serial(comm):
    warnings.simplefilter("error", hf.AccuracyWarning)
    solid = hf.OperatorScaling(dim=3, hurst=(0.7, 0.4, 0.2), variance=2.0)
    for generator, cells in [
        (hf.FractionalFilter(OBLIQUE), (37, 23)),
        (hf.FractionalFilter(OBLIQUE, noise="laplace"), (29, 2)),
        (hf.FractionalFilter(ONE_SIDED, noise=spike, periodic=(True, False)), (41, 21)),
        (hf.FractionalFilter(ONE_SIDED, noise=np.random.default_rng(0).normal(size=(8, 8))), (1, 2)),
        (hf.FractionalFilter(solid, noise="laplace"), (7, 5, 2)),
        (hf.FractionalFilter(hf.OperatorScaling(dim=1, hurst=0.4)), (50,)),
    ]:
        grid, field = hf.Grid(cells, comm=comm), generator.draw(5, 1)
        whole = once(comm, field.on, hf.Grid(cells))
        np.testing.assert_allclose(field.on(grid), whole[grid.block], rtol=0, atol=1e-10 * whole.std())
    failing = hf.FractionalFilter(
        OBLIQUE, noise=lambda grid, white: white * (np.nan if comm.rank == 1 else 1)
    )
    with pytest.raises(hf.InputError, match="not finite"):
        failing.draw(1).on(hf.Grid((20, 20), comm=comm))


@pytest.mark.slow
def test_same_field_on_any_ranks():
    run_on_ranks(4, same_as_serial)


def test_noise_is_oriented_by_its_labels_and_its_mask_is_heeded():
    import xarray as xr  # not at the top, where every rank would load it

    model, grid = hf.OperatorScaling(dim=2, hurst=0.4), hf.Grid((6, 4))
    period = hf.FractionalFilter(model).noise_grid(grid)
    noise = np.random.default_rng(0).normal(size=period.shape)
    labelled = xr.DataArray(noise, coords={"y": period.centres(1), "x": period.centres(0)})[::-1].T
    expected = hf.FractionalFilter(model, noise=noise).draw(1).on(grid)
    for given in (labelled, lambda *_: labelled, noise.tolist()):
        np.testing.assert_array_equal(hf.FractionalFilter(model, noise=given).draw(1).on(grid), expected)
    with pytest.raises(hf.InputError, match="not finite"):
        hf.FractionalFilter(model, noise=np.ma.masked_greater(noise, 1)).draw(1).on(grid)
