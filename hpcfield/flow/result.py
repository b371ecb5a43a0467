"""A solved flow field."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield.flow.boundaries import Well
from hpcfield.flow.interpolation import Edges, Stencil
from hpcfield.flow.sources import face_area
from hpcfield.grid import Grid


@dataclass(frozen=True, eq=False, kw_only=True)
class Flow:
    """Steady flow on this rank's block of a grid. Scalars describe the whole grid, on every rank.

    Attributes
    ----------
    grid : Grid
        The grid on which the flow was solved.
    head : ndarray
        The head [L] at cell centres, ``[z, y, x]``. It is NaN in inactive cells, and in cells that have
        dried in the standard form of a water table.
    flux : tuple of ndarray
        The Darcy flux [L/T] through the faces normal to x, y and z, positive along the axis. Each array is
        one longer than the block along its own axis. A face that two ranks or two periodic sides share has
        the very same value on both. It is `discharge` over the face's saturated area, or over its whole
        area where the flux is given.
    periodic : tuple of bool
        Whether each of (x, y, z) wraps round.
    active : ndarray of bool or None
        Which cells take part, or None if all do.
    well_cells : ndarray of int
        The cells that hold wells, each once, as flat indices into the block.
    well_rates : ndarray
        The volume per time that wells add to those cells. It is negative where they pump.
    wells : tuple of Well
        The wells, in the order in which they were given.
    by_well : tuple of (ndarray, ndarray)
        For each of these wells, its own ``cells`` in this block and the ``rates`` that it adds to them.
    well_flows : ndarray
        For each of these wells, the volume per time that it really adds, on every rank. This differs from
        its rate if its cells are dry or have fixed heads, or if pumping is reduced.
    well_heads : ndarray
        For each of these wells, the head in it [L], on every rank; NaN if it has no ``radius``. It is the
        cell's head plus what cells miss near a well: Q ln(r_e/r)/(2πT) of Peaceman (1983), extended to
        wells off the centre, near faces or other wells, and to short screens.
    recharge : ndarray or None
        The volume per area and time that enters each cell of a 1-D or 2-D grid from above. In 3-D it is
        None, because recharge is part of ``flux``, on the top face of the cell that it enters, or else
        of ``exchanges``.
    saturation : ndarray or None
        The saturated share of each cell's thickness: 0 if it is dry or inactive. None with no water table.
    doubtful_dry_cells : int
        In the standard form of a water table, the number of cells that dried on the way to the answer
        although water would stay in them. The answer then depends on the initial heads.
    exchanges : mapping
        For those of ``"fixed_heads"``, ``"general_heads"``, ``"rivers"`` and ``"drains"`` that were given,
        one ``(cells, rates)`` for each object, as in ``by_well``. Rates are positive into the aquifer.
        If recharge is an array ``[z, y, x]``, ``"recharge"`` has one such pair for the part of it that
        arises inside cells, because the cell above them is active and has not dried.
    river_flows : ndarray
        For each `River`, the net volume per time that it gives to the aquifer, on every rank.
    effective_conductivity : float
        The mean flux over the mean gradient [L/T]. It is NaN unless a gradient alone drives the flow.
    budget : mapping
        (inflow, outflow), as volume per time, for each open face, ``"recharge"``, ``"wells"`` and each kind
        in ``exchanges``. As in MODFLOW, flow from one fixed-head cell to another is left out.
    mass_balance_error : float
        The difference of total inflow and outflow, over their mean.
    iterations : int
        The iterations of conjugate gradients. A direct solve counts as one.
    """

    grid: Grid
    head: np.ndarray
    flux: tuple[np.ndarray, ...]
    periodic: tuple[bool, ...]
    active: np.ndarray | None = None
    well_cells: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    well_rates: np.ndarray = field(default_factory=lambda: np.empty(0))
    wells: tuple[Well, ...] = ()
    by_well: tuple[tuple[np.ndarray, np.ndarray], ...] = ()
    well_flows: np.ndarray = field(default_factory=lambda: np.empty(0))
    well_heads: np.ndarray = field(default_factory=lambda: np.empty(0))
    recharge: np.ndarray | None = None
    saturation: np.ndarray | None = None
    doubtful_dry_cells: int = 0
    exchanges: Mapping[str, tuple[tuple[np.ndarray, np.ndarray], ...]] = field(default_factory=dict)
    river_flows: np.ndarray = field(default_factory=lambda: np.empty(0))
    effective_conductivity: float = np.nan
    budget: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    mass_balance_error: float = 0.0
    iterations: int = 0
    _edges: Edges = field(default_factory=Edges, repr=False)
    _areas: tuple[Any, ...] | None = field(default=None, repr=False)

    @property
    def discharge(self) -> tuple[np.ndarray, ...]:
        """The volume per time through the faces normal to x, y and z, in arrays shaped like ``flux``."""
        areas = self._areas or [face_area(self.grid, axis) for axis in range(self.grid.dim)][::-1]
        return tuple(flux * area for flux, area in zip(self.flux, areas, strict=True))

    def head_at(self, points: ArrayLike) -> np.ndarray:
        """Interpolate the head, linearly along each axis. All ranks call it, with the same points.

        Beyond the outermost cell centres it follows the condition on the face. Inactive cells have no weight,
        and nor have dry cells beside a wet one. Along x and y the interpolation follows the layers.

        Parameters
        ----------
        points : array_like, shape (point, axis)
            Places (x, y, z) [L] in active cells or on their faces. On a grid of one layer, (x, y) is enough.

        Returns
        -------
        ndarray, shape (point,)
            The heads [L], on every rank. A place in a cell that has dried in the standard form gives NaN.

        Examples
        --------
        >>> flow = hf.solve_flow(hf.Grid((4, 2)), np.zeros((2, 4)), gradient=0.5)
        >>> flow.head_at([[0.0, 1.0], [2.2, 0.3]]).round(6)
        array([2. , 0.9])
        """
        stencil = Stencil(self.grid, self.periodic, self.active, self._edges.fixed, points)
        return stencil.heads(self.head, self._edges, self.saturation)

    def velocity(self) -> tuple[np.ndarray, ...]:
        """The Darcy flux at cell centres along (x, y, z): the mean of each cell's two faces.

        Returns
        -------
        tuple of ndarray
            One block for each axis [L/T], zero in inactive and dry cells. Divide by porosity for the pore
            velocity.
        """
        centred = []
        for axis, flux in enumerate(self.flux):
            after: Any = (slice(None),) * axis
            low, high = (..., slice(None, -1)), (..., slice(1, None))
            mean = flux[low + after] + flux[high + after]
            mean *= 0.5 if self.active is None else 0.5 * self.active
            if self.saturation is not None:
                mean *= self.saturation > 0
            centred.append(mean)
        return tuple(centred)
