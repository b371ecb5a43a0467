"""Everything that sets the flow at one site, as one value."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

import hpcfield
from hpcfield.errors import InputError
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

    def solve(self, log_k: Any = None, **options: Any) -> Any:
        """Solve the flow at this site. All ranks of the grid call it together.

        Parameters
        ----------
        log_k : array_like or sequence of array_like, optional
            ln K on this rank's block, or one such array for each of (x, y, z). One array is isotropic. By
            default it is the site's own.
        **options
            Keywords of `FlowSolver`, or of `TransientSolver` if the site has periods, such as ``tolerance``.
            They take the place of the site's own.

        Returns
        -------
        Flow or TransientFlow
            The steady flow, or that through all periods if the site has any.
        """
        if (log_k := self.log_k if log_k is None else log_k) is None:
            raise InputError("this site has no conductivity of its own, so give log_k")
        options = {"active": self.active, **self.options, **options}
        if self.periods:
            return hpcfield.solve_transient(self.grid, log_k, self.storage, self.periods, **options)
        return hpcfield.solve_flow(self.grid, log_k, **options)

    def with_comm(self, comm: Any) -> Site:
        """The same site, split among ranks. This process must hold the whole of it.

        Parameters
        ----------
        comm : communicator or None
            As for `Grid`.

        Returns
        -------
        Site
            A site whose arrays cover this rank's block. Recharge stays whole.
        """
        if self.grid.comm.size > 1:
            raise InputError("this site is split among ranks already")
        grid = self.grid.with_comm(comm)
        blocks: dict[int, np.ndarray] = {}  # axes that share an array go on sharing one

        def part(value: Any) -> Any:
            if isinstance(value, np.ndarray) and value.shape == grid.shape:
                return blocks.setdefault(id(value), np.ascontiguousarray(value[grid.block]))
            if isinstance(value, hpcfield.WaterTable | hpcfield.Storage):
                return replace(value, **{name: part(each) for name, each in vars(value).items()})
            return value

        return replace(
            self,
            grid=grid,
            active=part(self.active),
            options={name: each if name == "recharge" else part(each) for name, each in self.options.items()},
            storage=part(self.storage),
            log_k=self.log_k and tuple(map(part, self.log_k)),
        )
