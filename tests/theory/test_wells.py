"""The closed forms for wells, against tables and against their Laplace transforms."""

import math

import numpy as np
import pytest
from scipy import integrate

import hpcfield as hf

T, S, D = 40.0, 0.02, 60.0


def test_theis_1935_gives_the_tabulated_well_function():
    u = np.array([1e-4, 0.01, 1.0, 5.0])
    drawdown = hf.theory.theis_drawdown(D, D**2 * S / (4 * T * u), T, S, -4 * math.pi * T)
    np.testing.assert_allclose(drawdown, [8.6332, 4.0379, 0.21938, 0.0011483], rtol=3e-5)


@pytest.mark.parametrize("leakance", [0.05, 3.0, 1e4, None])
@pytest.mark.parametrize("p", [0.1, 2.0])
def test_depletion_has_the_transform_of_diffusion_towards_a_leaky_line(leakance, p):
    def share(time):
        if leakance is None:
            return hf.theory.glover_depletion(D, time, T, S)
        return hf.theory.hunt_depletion(D, time, T, S, leakance)

    decay = math.sqrt(p * S / T)
    expected = math.exp(-decay * D) / p / (1 + (2 * T * decay / leakance if leakance else 0))
    assert integrate.quad(lambda t: share(t) * math.exp(-p * t), 0, np.inf)[0] == pytest.approx(
        expected, 1e-7
    )


def test_the_ends_of_the_ranges():
    times = [0.0, np.inf]
    assert hf.theory.theis_drawdown([[0.0], [D]], times, T, S, -1.0).tolist() == [[0, np.inf]] * 2
    assert hf.theory.theis_drawdown(0.0, 1.0, T, S, 0.0) == 0
    assert hf.theory.glover_depletion(D, times, T, S).tolist() == [0, 1]
    assert hf.theory.hunt_depletion(D, times, T, S, 1e300).tolist() == [0, 1]
    assert hf.theory.hunt_depletion(D, times, T, S, 0.0).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((-1, 1, T, S, 1), "distance"),
        ((np.inf, 1, T, S, 1), "distance"),
        ((1, np.nan, T, S, 1), "time"),
        (([1, 2], [1, 2, 3], T, S, 1), "broadcast"),
        ((1, 1, 0, S, 1), "transmissivity"),
        ((1, 1, T, -S, 1), "storativity"),
        ((1, 1, T, S, -1), "leakance"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(hf.InputError, match=cause):
        hf.theory.hunt_depletion(*arguments)
