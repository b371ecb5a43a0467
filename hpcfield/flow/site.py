"""Everything that sets the flow at one site, as one value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.grid import Grid


@dataclass(frozen=True, eq=False)
class Site:
    """A grid with its stresses, and perhaps its own conductivity, such as a MODFLOW model.

    Arrays over the grid cover this rank's block, ``[z, y, x]``.

    Attributes
    ----------
    grid : Grid
        The cells.
    active : ndarray of bool or None
        Which cells take part. None means all.
    options : mapping
        The keywords of `FlowSolver` for the first period, apart from ``active``.
    periods : tuple of Period
        The stress periods. There are none if the flow is steady.
    storage : Storage or None
        What the cells store, if the flow is transient.
    log_k : tuple of ndarray or None
        The site's own ln K along each of (x, y, z). It is 0 in inactive cells.
    origin : (float, float)
        Where the point x = y = 0 lies on the map [L].
    rotation : float
        The angle from east to the x axis, anticlockwise, in degrees.
    length_unit, time_unit : str or None
        The units, such as "m" and "d", if they are known.
    files : tuple of Path
        Every file that the site was read from.
    """

    grid: Grid
    active: np.ndarray | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    periods: tuple[Any, ...] = ()
    storage: Any = None
    log_k: tuple[np.ndarray, ...] | None = None
    origin: tuple[float, float] = (0.0, 0.0)
    rotation: float = 0.0
    length_unit: str | None = None
    time_unit: str | None = None
    files: tuple[Path, ...] = ()
