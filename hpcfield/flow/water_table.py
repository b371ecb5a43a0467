"""The choice of an unconfined aquifer, whose saturated thickness follows the head."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError

FORMS = "newton", "standard"
ROUNDED = 1e-6  # the share of a cell's thickness over which the Newton form rounds off each corner


@dataclass(frozen=True, eq=False)
class WaterTable:
    """A water table, with the definitions of MODFLOW 6 (Langevin et al. 2017). It needs a 3-D grid.

    A convertible cell conducts sideways only through the part of its thickness that lies below its head.
    The conductance between layers stays that of full cells.

    Parameters
    ----------
    convertible : bool or array_like, default True
        Which cells of this rank's block may hold the water table: flags, or codes of which those above 0
        do. The others stay confined.
    form : {"newton", "standard"}, default "newton"
        In the Newton form, a face conducts as much as the cell upstream of it is saturated. A dry cell
        keeps a head, and passes water up and down. In the standard form, a face has the harmonic mean of
        the two saturated transmissivities. A cell that dries is then lost for good, with its wells and
        other conditions, and its recharge goes to the cell below.
    reduce_pumping : float, optional
        A share of the cell's thickness, above 0 and at most 1. Where less than this is saturated, pumping
        falls smoothly, to nothing in a dry cell. This is MODFLOW's AUTO_FLOW_REDUCE. By default wells keep
        their rates.
    fixed_recharge : bool, default False
        Whether the recharge of a cell that dries in the standard form is lost with it, instead of going to
        the cell below. This is MODFLOW's FIXED_CELL. In the Newton form recharge never changes its cell.

    Examples
    --------
    >>> grid = hf.Grid((3, 1, 1), spacing=10.0, top=20.0, bottom=[0.0])
    >>> ends = hf.FixedHeadCells([[0, 0], [2, 0]], head=[10.0, 5.0])
    >>> flow = hf.solve_flow(grid, np.zeros(grid.shape), fixed_heads=[ends], water_table=hf.WaterTable())
    >>> flow.saturation.round(2)
    array([[[0.5 , 0.39, 0.25]]])
    """

    convertible: ArrayLike = True
    form: str = "newton"
    reduce_pumping: float | None = None
    fixed_recharge: bool = False

    def __post_init__(self) -> None:
        checks.choice("form of a water table", self.form, FORMS)
        checks.settle(self, fixed_recharge=checks.flag("fixed_recharge", self.fixed_recharge))
        if checks.is_scalar(self.convertible):
            checks.settle(self, convertible=checks.flag("convertible", self.convertible))
        if self.reduce_pumping is not None:
            if checks.positive("reduce_pumping", self.reduce_pumping) > 1:
                raise InputError(
                    f"reduce_pumping is a share of a cell's thickness, at most 1, not {self.reduce_pumping!r}"
                )
            checks.settle(self, reduce_pumping=float(self.reduce_pumping))


def saturation(head: Any, bottom: Any, top: Any, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
    """The saturated share of some cells, and its derivative by the head.

    If `smooth`, as in the Newton form, parabolas round off the corners at the bottom and at the top.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse = np.where(top > bottom, 1 / np.subtract(top, bottom), 0.0)
    share = np.clip((head - bottom) * inverse, 0.0, 1.0)
    if not smooth:
        return share, inverse * ((share > 0) & (share < 1))
    low, high, steep = np.minimum(share, ROUNDED), np.minimum(1 - share, ROUNDED), 1 / (1 - ROUNDED)
    lower = steep * (share - low + low**2 / (2 * ROUNDED))
    upper = 1 - steep * (1 - share - high + high**2 / (2 * ROUNDED))
    return np.where(share < 0.5, lower, upper), steep * np.minimum(low, high) / ROUNDED * inverse
