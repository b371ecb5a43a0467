from dataclasses import dataclass

import numpy as np
import pytest

import hpcfield as hf
from hpcfield.fields.cholesky import lower_factor
from tests.fields import sites
from tests.fields.sites import FLAT, SURFACES, assert_law, centres, covariances, ensemble, kriged, layered

MODEL = hf.Exponential(dim=3, mean=-3.0, variance=2.0, scale=(40.0, 20.0, 6.0), rotation=(30, 10))
PLAN = hf.Exponential(dim=2, mean=-3.0, variance=2.0, scale=(40.0, 15.0), rotation=30)
FACIES = hf.Facies(
    dim=3,
    indicator_scale=15.0,
    units=[hf.Unit(proportion=0.4, mean=-9.0), hf.Unit(proportion=0.6, model=MODEL)],
)
POINTS = np.array([centres()[27], [1030.0, -30.0, 14.0], [1031.0, -29.0, 14.5], [1100.0, -20.0, 25.0]])
VALUES = [-1.0, -5.0, -4.5, 0.0]


def test_a_scale_for_each_axis_is_the_integral_scale_along_it():
    model = hf.Gaussian(dim=2, scale=[500, 200], rotation=90)
    assert [model.integral_scale(axis) for axis in np.eye(2)] == pytest.approx([200, 500])
    with pytest.raises(hf.InputError, match="not both"):
        hf.Gaussian(dim=2, scale=[500, 200], anisotropy=[1, 0.5])


@pytest.mark.filterwarnings("ignore::hpcfield.errors.AccuracyWarning")
@pytest.mark.parametrize("surfaces", [SURFACES, FLAT], ids=["maps", "flat"])
@pytest.mark.parametrize(
    "generator",
    [
        hf.Hybrid(MODEL, modes=64),
        hf.Hybrid(hf.PowerLaw(dim=3, hurst=0.3), modes=64),
        hf.Randomization(MODEL, modes=64),
        hf.Wavelet(MODEL, lines=8),
        hf.Tessellation(FACIES),
        hf.Trended(hf.Transformed(hf.Hybrid(MODEL, modes=64), "connected"), (0.01, 0.02, -0.1)),
        hf.Conditioned(hf.Hybrid(MODEL, modes=64), POINTS, VALUES, mean="estimated"),
    ],
    ids=lambda generator: generator.method,
)
def test_cells_hold_the_values_at_their_true_centres(generator, surfaces):
    field, grid = generator.draw(1), layered(surfaces)
    points = grid.from_cells(np.argwhere(np.ones(grid.shape))[:, ::-1] + 0.5)
    np.testing.assert_allclose(points, centres(surfaces), rtol=1e-14)
    np.testing.assert_allclose(field.on(grid).ravel(), field.at(points), atol=1e-5)


def test_flat_layers_of_equal_columns_are_transformed_layer_by_layer():
    grid = hf.Grid((48, 40, 2), 3.0, top=9.0, bottom=[0.0, 2.0])
    field = hf.Hybrid(MODEL, modes=2048).draw(1)
    cells = np.random.default_rng(0).integers(0, grid.cells, (50, 3))
    np.testing.assert_allclose(
        field.on(grid)[*cells.T[::-1]], field.at(grid.from_cells(cells + 0.5)), atol=1e-8
    )


@pytest.mark.parametrize("model", [MODEL + hf.Nugget(dim=3, variance=0.3), hf.Gaussian(dim=3, scale=90.0)])
def test_the_factor_is_exact_even_if_cells_coincide(model):
    pinched = np.array([SURFACES[0], SURFACES[1], SURFACES[1], SURFACES[1], SURFACES[3]])
    lower = lower_factor(hf.Cholesky(model), layered(pinched))
    expected = covariances(model, centres(pinched), centres(pinched))
    np.testing.assert_allclose(model.variance * lower @ lower.T, expected, atol=1e-8)


def test_cholesky_has_the_models_law_in_more_cells_than_a_panel():
    grid = hf.Grid((15, 10), (np.arange(1.0, 16), 7.0))
    cells = np.stack(np.meshgrid(grid.centres(0), grid.centres(1)), axis=-1).reshape(-1, 2)
    assert_law(ensemble(hf.Cholesky(PLAN), grid, 1500), -3.0, covariances(PLAN, cells, cells))


@dataclass(frozen=True)
class OnlyOnGrids(hf.Generator):
    def draw_from(self, stream):
        return hf.GridField(self.compute, stream)

    def compute(self, grid, stream):
        return -3.0 + (ROOT @ stream.normal(grid.size)).reshape(grid.shape)


ROOT = np.linalg.cholesky(covariances(MODEL, centres(), centres()))


@pytest.mark.parametrize("free", [hf.Cholesky(MODEL), OnlyOnGrids(MODEL)], ids=["cholesky", "own"])
def test_conditioned_fields_have_the_law_of_kriging(free):
    generator, grid = hf.Conditioned(free, POINTS, VALUES), layered()
    mean, covariance = kriged(MODEL, centres(), POINTS, VALUES, -3.0)
    np.testing.assert_allclose(generator.kriging_mean(grid).ravel(), mean, atol=1e-8)
    np.testing.assert_allclose(generator.kriging_variance(grid).ravel(), np.diag(covariance), atol=1e-8)
    assert_law(ensemble(generator, grid, 600), mean, covariance)


@pytest.mark.parametrize("kind", [hf.Cholesky, lambda model: hf.Hybrid(model, modes=64)])
def test_a_measurement_at_a_centre_holds_the_cells_nugget(kind):
    free = kind(MODEL + hf.Nugget(dim=3, variance=0.5))
    fields = ensemble(hf.Conditioned(free, centres()[[27, 44]] * (1 + 1e-15), [-1.0, -6.0]), layered(), 2)
    np.testing.assert_allclose(fields.reshape(2, -1)[:, [27, 44]], [[-1.0, -6.0]] * 2, atol=1e-7)


@pytest.mark.filterwarnings("ignore::hpcfield.errors.AccuracyWarning")
@pytest.mark.parametrize(
    "generator",
    [
        hf.Cholesky(PLAN),
        hf.CirculantEmbedding(PLAN),
        hf.FractionalFilter(hf.OperatorScaling(dim=2, hurst=0.5)),
        hf.Tessellation(hf.Facies(dim=2, indicator_scale=9.0, units=[hf.Unit(proportion=1, model=PLAN)])),
        hf.Trended(hf.Transformed(hf.Hybrid(PLAN, modes=64), "connected"), (0.01, 0.02)),
        hf.Conditioned(hf.CirculantEmbedding(PLAN), POINTS[:3, :2], VALUES[:3], mean="linear"),
    ],
    ids=lambda generator: generator.method,
)
def test_one_layer_takes_the_field_of_its_plan(generator):
    layer, plan = layered(SURFACES[:2], widths=10.0), hf.Grid((5, 4), 10.0, sites.ORIGIN)
    np.testing.assert_array_equal(generator.draw(1).on(layer), generator.draw(1).on(plan)[None])
    for name in ("covariance_error", "variogram_error", "memory"):
        assert getattr(generator, name)(layer) == getattr(generator, name)(plan)


def test_the_choice_of_a_generator():
    def choice(model, *cells, spacing=1.0):
        bottom = np.arange(cells[2]) ** 1.1 - np.linspace(0, 1, cells[0])[:, None, None] * np.ones(
            (cells[1], 1)
        )
        grid = hf.Grid(cells, spacing, top=99.0, bottom=bottom.T)
        return hf.best_generator(model, grid).method

    short = hf.Exponential(dim=2, scale=2.0)
    assert choice(short, 20, 40, 1) == choice(MODEL, 35, 24, 3) == "cholesky"
    assert choice(short, 40, 40, 1) == "circulant_embedding"
    assert choice(short, 80, 80, 1, spacing=(np.arange(1, 81), 1)) == choice(MODEL, 40, 40, 3) == "hybrid"
    assert choice(hf.PowerLaw(dim=3, hurst=0.3), 4, 4, 2) == "hybrid"
    assert hf.best_generator(short, hf.Grid((80, 80), (np.arange(1, 81), 1))).modes == 4096
    assert choice(FACIES, 4, 4, 2) == "tessellation"
    with pytest.raises(hf.InputError, match=r"no generator draws this Custom on 20000 unequal cells.*follow"):
        choice(hf.Custom(dim=3, correlation="exp(-r)"), 100, 100, 2)


def test_what_cannot_be_right_is_refused_by_name():
    for generator in (
        hf.CirculantEmbedding(MODEL),
        hf.FractionalFilter(hf.OperatorScaling(dim=3, hurst=0.5)),
    ):
        with pytest.raises(hf.InputError, match=f"{type(generator).__name__} works by FFT.* along x, y, z"):
            generator.draw(1).on(layered())
    with pytest.raises(hf.InputError, match="along z; choose another method, or set follow_layers"):
        hf.Conditioned(hf.CirculantEmbedding(MODEL), POINTS, VALUES).draw(1).on(layered(widths=9.0))
    with pytest.raises(hf.InputError, match="at most 10000 cells"):
        hf.Cholesky(PLAN).draw(1).on(hf.Grid((101, 100)))
    with pytest.raises(hf.InputError, match="not positive definite"):
        hf.Cholesky(hf.Custom(dim=3, correlation="exp(-(r/30)**4)")).draw(1).on(layered())


def test_an_approximate_generator_is_judged_at_the_smallest_cells():
    generator = hf.Fourier(hf.Matern(dim=2, scale=8.0, smoothness=1.5), modes=4096)
    coarse, graded = hf.Grid((4, 4), 4.0), hf.Grid((4, 4), ([0.01, 0.01, 7.98, 8.0], 4.0))
    assert generator.variogram_error(coarse) < 0.1 < generator.variogram_error(graded)
    with pytest.warns(hf.AccuracyWarning, match="variogram"):
        generator.draw(1).on(graded)
