import subprocess
import sys

import pytest

import hpcfield as hf
from hpcfield.fields.registry import GENERATORS, generators_for
from hpcfield.fields.selection import generator_class

GRID = hf.Grid((64, 48))
SHORT = hf.Exponential(dim=2, scale=4.0)
POWER_LAW = hf.PowerLaw(dim=2, hurst=0.3)
SEPARABLE = hf.SeparableExponential(dim=2, scale=4.0)
CUSTOM = hf.Custom(dim=2, correlation="exp(-r)")
SCALING = hf.OperatorScaling(dim=2, hurst=(0.7, 0.4))
FACIES = hf.Facies(dim=2, indicator_scale=3.0, units=[hf.Unit(proportion=0.5, mean=m) for m in (0.0, 1.0)])


def test_methods_are_the_class_names_in_snake_case():
    for method in GENERATORS:
        assert generator_class(method) is getattr(hf, method.title().replace("_", ""))
        assert generator_class(method).method == method
    with pytest.raises(hf.InputError, match="did you mean 'hybrid'"):
        generator_class("hybird")


@pytest.mark.slow
def test_the_table_imports_no_generator_until_asked():
    program = (
        "import sys; from hpcfield.fields.registry import GENERATORS;"
        "assert 'wavelet' in GENERATORS and 'hpcfield.fields.pointwise.wavelet' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(
    ("model", "able", "on_grid", "at_points"),
    [
        (
            SHORT,
            "Randomization Hybrid Fourier Wavelet CirculantEmbedding Cholesky",
            "CirculantEmbedding",
            "Hybrid",
        ),
        (POWER_LAW + hf.Nugget(dim=2), "Hybrid Fourier Wavelet", "Hybrid", "Hybrid"),
        (
            SEPARABLE,
            "Randomization Fourier CirculantEmbedding Cholesky",
            "CirculantEmbedding",
            "Randomization",
        ),
        (CUSTOM + SHORT, "CirculantEmbedding Cholesky", "CirculantEmbedding", "CirculantEmbedding"),
        (SCALING, "FractionalFilter", "FractionalFilter", "FractionalFilter"),
        (FACIES, "Tessellation", "Tessellation", "Tessellation"),
    ],
)
def test_each_model_has_its_generators_and_the_others_name_them(model, able, on_grid, at_points):
    assert [kind.__name__ for kind in generators_for(model)] == able.split()
    assert type(hf.best_generator(model, GRID)).__name__ == on_grid
    assert type(hf.best_generator(model)).__name__ == at_points
    for kind in set(GENERATORS.values()) - set(generators_for(model)):
        with pytest.raises(hf.InputError, match=f"; {', '.join(able.split())} can"):
            kind(model)


@pytest.mark.parametrize(
    ("model", "cells"),
    [
        (hf.Gaussian(dim=2, scale=400.0), (256, 256)),  # no padding within the limit is enough
        (hf.Exponential(dim=3, scale=500.0), (100, 100, 100)),  # the least padding is over the limit
    ],
)
def test_a_long_range_goes_to_hybrid(model, cells):
    assert hf.best_generator(model, hf.Grid(cells)) == hf.Hybrid(model)


def test_periodic_axes_reach_the_generator_or_are_refused():
    assert hf.best_generator(SHORT, GRID, (False, True)) == hf.CirculantEmbedding(
        SHORT, periodic=(False, True)
    )
    assert hf.best_generator(SCALING, GRID, True).periodic == (True, True)
    assert hf.best_generator(POWER_LAW, GRID, (False, False)) == hf.Hybrid(POWER_LAW)
    with pytest.raises(hf.InputError, match="periodic axes; without them Hybrid"):
        hf.best_generator(POWER_LAW, GRID, True)


def test_impossible_requests_are_refused():
    with pytest.raises(hf.InputError, match="no generator"):
        hf.best_generator(CUSTOM + POWER_LAW, GRID)
    with pytest.raises(hf.InputError, match="needs a model"):
        hf.best_generator("exponential")
    with pytest.raises(hf.InputError, match="the grid has 1"):
        hf.best_generator(SHORT, hf.Grid(8))
