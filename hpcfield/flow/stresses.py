"""Conditions that act in listed cells: fixed heads, general heads, rivers and drains."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError


def _indices(what: str, cells: Any) -> np.ndarray:
    name = f"the cells of {what}"
    shape = np.shape(checks.real_array(name, cells))
    if len(shape) > 2 or (len(shape) == 2 and not 1 <= shape[1] <= 3):
        raise InputError(f"{name} must be rows of indices (x, y, z), but have the shape {shape}")
    rows = checks.points(name, cells, shape[1] if len(shape) == 2 else 1)
    if (wrong := ((rows != np.rint(rows)) | (rows < 0) | (rows >= 2**31)).any(axis=1)).any():
        raise InputError(f"{name} must be whole indices that count from 0, not {rows[wrong][0].tolist()}")
    return rows.astype(np.int64)


def _settle(stress: Any, what: str, *names: str) -> None:
    """Store read-only arrays, with one row or value for each listed cell."""
    if stress.name is not None and not isinstance(stress.name, str):
        raise InputError(f"the name of {what} must be text, not {stress.name!r}")
    what = what if stress.name is None else f"{what} ({stress.name!r})"
    arrays = {"cells": _indices(what, stress.cells)}
    count = len(arrays["cells"])
    for name in names:
        label, given = f"the {name} of {what}", getattr(stress, name)
        values = np.full(count, checks.finite(label, given)) if checks.is_scalar(given) else given
        arrays[name] = values = checks.real_array(label, values).copy()
        if values.shape != (count,):
            raise InputError(
                f"{label} must be a number, or one for each of {count} cells, not of shape {values.shape}"
            )
        if not (good := np.isfinite(values) & ((values >= 0) | (name != "conductance"))).all():
            rule = "finite and not negative" if name == "conductance" else "finite"
            raise InputError(f"{label} must be {rule}, but is {values[~good][0]} in row {good.argmin()}")
    for array in arrays.values():
        array.flags.writeable = False
    checks.settle(stress, **arrays)


@dataclass(frozen=True, eq=False)
class FixedHeadCells:
    """Cells whose heads are given, as in MODFLOW's CHD package.

    Wells, recharge, rivers and all other conditions have no effect in these cells.

    Parameters
    ----------
    cells : array_like of int, shape (n, axis)
        The indices (x, y, z) of active cells in the whole grid, from 0 and with z rising. No cell may be
        fixed twice. On a grid of one layer, (x, y) is enough.
    head : float or array_like, shape (n,)
        The head [L] at the centre of each cell.
    name : str, optional
        A name for messages and results.

    Examples
    --------
    >>> ends = hf.FixedHeadCells([[0], [2]], head=[12.0, 10.0])
    >>> hf.solve_flow(hf.Grid(3), np.zeros(3), fixed_heads=[ends]).head
    array([12., 11., 10.])
    """

    cells: ArrayLike
    head: ArrayLike
    name: str | None = None

    def __post_init__(self) -> None:
        _settle(self, "fixed heads", "head")


@dataclass(frozen=True, eq=False)
class GeneralHead:
    """Cells that are joined to a head outside the aquifer, as in MODFLOW's GHB package.

    A cell with the head h gains conductance × (head − h).

    Parameters
    ----------
    cells : array_like of int, shape (n, axis)
        Indices as for `FixedHeadCells`, but a cell may be listed more than once.
    head : float or array_like, shape (n,)
        The head outside [L].
    conductance : float or array_like, shape (n,)
        The volume per time that passes for each unit of difference in head [L²/T].
    name : str, optional
        A name for messages and results.

    Examples
    --------
    >>> lake = hf.GeneralHead([[0]], head=10.0, conductance=2.0)
    >>> hf.solve_flow(hf.Grid(2), np.zeros(2), recharge=1.0, general_heads=[lake]).head
    array([11., 12.])
    """

    cells: ArrayLike
    head: ArrayLike
    conductance: ArrayLike
    name: str | None = None

    def __post_init__(self) -> None:
        _settle(self, "a general head", "head", "conductance")


@dataclass(frozen=True, eq=False)
class River:
    """Cells under a river, as in MODFLOW's RIV package.

    A cell with the head h gains conductance × (stage − max(h, bottom)). So the river loses no more water
    once the head has fallen below its bed.

    Parameters
    ----------
    cells : array_like of int, shape (n, axis)
        Indices as for `FixedHeadCells`, but a cell may be listed more than once.
    stage : float or array_like, shape (n,)
        The level of the water in the river [L].
    conductance : float or array_like, shape (n,)
        The bed's conductivity times its area in the cell, over its thickness [L²/T].
    bottom : float or array_like, shape (n,)
        The elevation of the bottom of the bed [L]. It may not lie above the stage.
    name : str, optional
        A name for messages and results.

    Examples
    --------
    >>> river = hf.River([[0]], stage=10.0, conductance=2.0, bottom=9.0)
    >>> hf.solve_flow(hf.Grid(2), np.zeros(2), recharge=1.0, rivers=[river]).river_flows
    array([-2.])
    """

    cells: ArrayLike
    stage: ArrayLike
    conductance: ArrayLike
    bottom: ArrayLike
    name: str | None = None

    def __post_init__(self) -> None:
        _settle(self, "a river", "stage", "conductance", "bottom")
        stage, bottom = np.asarray(self.stage), np.asarray(self.bottom)
        for row in np.flatnonzero(stage < bottom)[:1]:
            raise InputError(
                f"the stage of a river may not lie below its bottom, but in row {row} they are "
                f"{stage[row]:.10g} and {bottom[row]:.10g}"
            )


@dataclass(frozen=True, eq=False)
class Drain:
    """Cells that lose water while their heads are above a level, as in MODFLOW's DRN package.

    A cell with the head h loses conductance × max(h − elevation, 0).

    Parameters
    ----------
    cells : array_like of int, shape (n, axis)
        Indices as for `FixedHeadCells`, but a cell may be listed more than once.
    elevation : float or array_like, shape (n,)
        The level of the drain [L].
    conductance : float or array_like, shape (n,)
        The volume per time that leaves for each unit of head above the drain [L²/T].
    name : str, optional
        A name for messages and results.

    Examples
    --------
    >>> ditch = hf.Drain([[0], [1]], elevation=[10.0, 15.0], conductance=2.0)
    >>> hf.solve_flow(hf.Grid(2), np.zeros(2), recharge=1.0, drains=[ditch]).head
    array([11., 12.])
    """

    cells: ArrayLike
    elevation: ArrayLike
    conductance: ArrayLike
    name: str | None = None

    def __post_init__(self) -> None:
        _settle(self, "a drain", "elevation", "conductance")


# Each kind by its name as an argument and in the budget.
KINDS: dict[str, type] = {
    "fixed_heads": FixedHeadCells,
    "general_heads": GeneralHead,
    "rivers": River,
    "drains": Drain,
}
