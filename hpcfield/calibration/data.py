"""Measured heads, drawdowns and river flows, and what a solved flow predicts for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from hpcfield import checks, labels
from hpcfield.calibration.smoother import checked_data
from hpcfield.errors import InputError
from hpcfield.flow.result import Flow
from hpcfield.grid import Grid

QUANTITIES = ("head", "drawdown", "river_flow")


@dataclass(frozen=True, init=False, eq=False)
class CalibrationData:
    """Measurements of one quantity, with their errors, for `calibrate`.

    Each value is one datum, with its own place and time. One place, river or time may serve all the values.
    Data with neither ``points`` nor ``river`` suit a forward function that returns the predictions itself.

    Parameters
    ----------
    values : array_like, shape (datum,)
        Heads or drawdowns [L], or the net volume per time that a river gives to the aquifer. So a river that
        gains water has a negative value.
    error : float or array_like
        The standard deviation of the error of each value, in the same unit. Errors are taken as independent.
        Include what the model cannot represent, and not only the error of the instrument.
    points : array_like, shape (datum, axis), optional
        Where heads or drawdowns were measured, (x, y, z) [L]. On a grid of one layer, (x, y) is enough.
    river : int or array_like of int, optional
        For river flows, the number of the river in the solver's list, from 0.
    time : float or array_like, optional
        When the values were measured [T]. Transient flow needs it, and steady flow refuses it.
    quantity : {"head", "drawdown", "river_flow"}, optional
        By default "head" if there are ``points``, and "river_flow" if there is a ``river``.

    Examples
    --------
    >>> heads = hf.CalibrationData([9.2, 8.7], 0.02, points=[(10, 5), (30, 5)])
    >>> test = hf.CalibrationData([0.1, 0.4], 0.01, points=[(10, 5)], time=[1, 10], quantity="drawdown")
    >>> hf.CalibrationData(-120.0, 15.0, river=0).quantity
    'river_flow'
    """

    values: np.ndarray
    error: np.ndarray
    points: np.ndarray | None
    river: np.ndarray | None
    time: np.ndarray | None
    quantity: str | None

    def __init__(
        self,
        values: ArrayLike,
        error: ArrayLike,
        *,
        points: ArrayLike | None = None,
        river: ArrayLike | None = None,
        time: ArrayLike | None = None,
        quantity: str | None = None,
    ) -> None:
        labels.check_row_order(values=values, error=error, points=points, river=river, time=time)
        values, error = checked_data(values, error)
        if quantity is None and (points is not None or river is not None):
            quantity = "river_flow" if points is None else "head"
        if quantity is not None:
            by_river = checks.choice("quantity", quantity, QUANTITIES) == "river_flow"
            if (river is not None, points is None) != (by_river, by_river):
                needed = "a river, and no points" if by_river else "points, and no river"
                raise InputError(f"data of the quantity {quantity!r} need {needed}")
        if time is None and quantity == "drawdown":
            raise InputError("drawdowns need a time")
        if time is not None and quantity is None:
            raise InputError("data with a time need points or a river")
        if points is not None:
            axes = (array := checks.real_array("points", points)).shape[-1] if np.ndim(points) else 0
            if array.ndim != 2 or not 1 <= axes <= 3:
                raise InputError(f"points must have shape (datum, axis), such as [[x, y]], not {array.shape}")
            points = _for_each("points", checks.points("points", points, axes), (len(values), axes))
        if river is not None:
            numbers = _for_each("river", river, values.shape)
            if (bad := (numbers < 0) | (numbers % 1 != 0) | (numbers > 2**31)).any():
                raise InputError(f"river must be a whole number from 0, not {numbers[bad][0]:g}")
            river = numbers.astype(np.int64)
        time = None if time is None else _for_each("time", time, values.shape)
        checks.settle(
            self, values=values, error=error, points=points, river=river, time=time, quantity=quantity
        )


def _for_each(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = checks.real_array(name, value)
    if array.shape not in ((), (1, *shape[1:]), shape):
        raise InputError(
            f"{name} must have one entry, or one for each of {shape[0]} values, not {len(array)}"
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, but has {array[~np.isfinite(array)][0]}")
    return np.full(shape, array)


def turns_of(data: Sequence[CalibrationData]) -> np.ndarray:
    """The rank of each datum by quantity, place and time, which the order of the rows does not change.

    Data that have no place keep their order.
    """
    keys = np.concatenate([_keys(each) for each in data])
    return np.argsort(np.lexsort(keys.T[::-1]))


def _keys(data: CalibrationData) -> np.ndarray:
    keys = np.zeros((len(data.values), 7))
    if data.quantity is not None:
        place: Any = data.points if data.river is None else data.river[:, None]
        keys[:, 0], keys[:, 1 : 1 + place.shape[1]] = 1 + QUANTITIES.index(data.quantity), place
        keys[:, 4], keys[:, 5], keys[:, 6] = 0 if data.time is None else data.time, data.values, data.error
    return keys


def predicted(data: CalibrationData, flow: Any) -> np.ndarray:
    """What a `Flow` or a `TransientFlow` gives for some data. All ranks of its grid call it."""
    if data.quantity is None:
        raise InputError("data need points or a river, unless the forward function returns the predictions")
    if isinstance(flow, Flow) != (data.time is None):
        need = (
            "steady, so its data can have no" if isinstance(flow, Flow) else "transient, so its data need a"
        )
        raise InputError(f"the flow is {need} time")
    if data.river is not None:
        if (last := data.river.max()) >= (count := flow.river_flows.shape[-1]):
            raise InputError(f"there is no river {last}: the flow has {count}, counted from 0")
        steady = data.time is None
        return flow.river_flows[data.river] if steady else flow.sample("river_flow", data.river, data.time)
    if data.time is None:
        return _above_bottom(flow.head_at(data.points), flow.grid, data.points)
    index = _among(flow.points, data.points, flow.grid)
    values = flow.sample(data.quantity, index, data.time)
    if data.quantity == "head":
        return _above_bottom(values, flow.grid, data.points)
    if (dry := np.isnan(values)).any():
        start = flow.sample("head", index, 0.0) + flow.sample("drawdown", index, 0.0)
        start, now = (_above_bottom(each, flow.grid, data.points) for each in (start, values))
        values = np.where(dry, start - now, values)
    return values


def _above_bottom(heads: np.ndarray, grid: Grid, points: Any) -> np.ndarray:
    """A cell that has dried has no head. Its bottom is the highest level that the water can have there."""
    if not np.isnan(heads).any():
        return heads
    i, j, k = np.clip(grid.to_cells(points), 0, np.subtract(grid.cells, 1)).astype(np.int64).T
    return np.where(np.isnan(heads), grid.surfaces[k, j, i], heads)


def _among(watched: np.ndarray, points: Any, grid: Grid) -> np.ndarray:
    """For each point, the number of the same one among those that a transient solver watches."""
    distances, index = KDTree(grid.to_cells(watched)).query(grid.to_cells(points))
    if (missing := distances > 1e-6).any():
        raise InputError(
            f"the transient flow has no heads at {points[missing.argmax()].tolist()}: give the solver the "
            "data's places as its points"
        )
    return index
