"""Closed forms for a well that starts to pump from a uniform, confined aquifer."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.models.geometry import magnitudes


def _scaled(distance: Any, time: Any, transmissivity: Any, storativity: Any) -> tuple[np.ndarray, np.ndarray]:
    """The distance over the reach √(4Tt/S) of the pumping, and that reach. At first all is out of reach."""
    diffusivity = checks.positive("transmissivity", transmissivity) / checks.positive(
        "storativity", storativity
    )
    distance, reach = magnitudes("distance", distance), np.sqrt(4 * diffusivity * magnitudes("time", time))
    try:
        distance, reach = np.broadcast_arrays(distance, reach)
    except ValueError:
        raise InputError(
            f"distance {distance.shape} and time {reach.shape} do not broadcast together"
        ) from None
    if np.isinf(distance).any():
        raise InputError("distance must be finite")
    return np.divide(distance, reach, out=np.full(reach.shape, math.inf), where=reach > 0), reach


def theis_drawdown(
    distance: ArrayLike, time: ArrayLike, transmissivity: float, storativity: float, rate: float
) -> np.ndarray:
    """The drawdown round a well in an endless aquifer, s = −Q E₁(r²S/(4Tt))/(4πT) (Theis 1935).

    Parameters
    ----------
    distance : array_like
        The distance r from the well [L].
    time : array_like
        The time t since the well started [T]. It broadcasts with ``distance``.
    transmissivity : float
        T [L²/T].
    storativity : float
        S, without unit.
    rate : float
        The volume per time Q that the well adds [L³/T]. It is negative for pumping, as in `Well`.

    Returns
    -------
    ndarray
        The fall of the head [L]. It is infinite in the well itself.

    Examples
    --------
    >>> hf.theory.theis_drawdown(30.0, [0.01, 1.0], 100.0, 1e-4, rate=-500.0).round(3)
    array([1.289, 3.112])
    """
    transmissivity = checks.positive("transmissivity", transmissivity)
    well_function = special.exp1(_scaled(distance, time, transmissivity, storativity)[0] ** 2)
    factor = -checks.finite("rate", rate) / (4 * math.pi * transmissivity)
    return factor * well_function if factor else np.zeros_like(well_function)[()]


def glover_depletion(
    distance: ArrayLike, time: ArrayLike, transmissivity: float, storativity: float
) -> np.ndarray:
    """The share of a well's water that comes from a stream, erfc √(d²S/(4Tt)) (Glover and Balmer 1954).

    The stream is straight and endless, cuts through the whole aquifer, and has no bed that resists flow.

    Parameters
    ----------
    distance : array_like
        The distance d from the well to the stream [L].
    time : array_like
        The time t since the well started [T]. It broadcasts with ``distance``.
    transmissivity : float
        T [L²/T].
    storativity : float
        S, without unit.

    Returns
    -------
    ndarray
        The stream's loss over the pumping rate, from 0 to 1.

    Examples
    --------
    >>> hf.theory.glover_depletion(100.0, [1.0, 100.0], 250.0, 0.1).round(3)
    array([0.157, 0.888])
    """
    return special.erfc(_scaled(distance, time, transmissivity, storativity)[0])


def hunt_depletion(
    distance: ArrayLike, time: ArrayLike, transmissivity: float, storativity: float, leakance: float
) -> np.ndarray:
    """The share of a well's water that comes from a stream whose bed resists flow (Hunt 1999).

    It is erfc(a) − exp(b² + 2ab) erfc(a + b), with a² = d²S/(4Tt) and b² = λ²t/(4ST). The stream is straight,
    endless and narrow, and the aquifer goes on beneath it.

    Parameters
    ----------
    distance : array_like
        The distance d from the well to the stream [L].
    time : array_like
        The time t since the well started [T]. It broadcasts with ``distance``.
    transmissivity : float
        T [L²/T].
    storativity : float
        S, without unit.
    leakance : float
        λ, the conductance of the bed for each length of the stream [L/T].

    Returns
    -------
    ndarray
        The stream's loss over the pumping rate, from 0 to 1. It does not overflow for any bed.

    Examples
    --------
    >>> hf.theory.hunt_depletion(100.0, [1.0, 100.0], 250.0, 0.1, leakance=5.0).round(3)
    array([0.039, 0.78 ])
    """
    transmissivity = checks.positive("transmissivity", transmissivity)
    a, reach = _scaled(distance, time, transmissivity, storativity)
    ratio = checks.non_negative("leakance", leakance) / (4 * transmissivity)
    b = ratio * reach if ratio else 0.0
    return np.exp(-(a**2)) * (special.erfcx(a) - special.erfcx(a + b))
