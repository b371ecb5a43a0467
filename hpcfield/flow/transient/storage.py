"""How much water the aquifer stores, with the definitions of MODFLOW 6."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.maps import number_or_map


@dataclass(frozen=True, eq=False)
class Storage:
    """The water that an aquifer releases as its head falls, as in MODFLOW 6 (Langevin et al. 2017).

    A confined cell of volume V releases Ss V for each unit of head. A convertible cell of area A, thickness
    b and saturation s holds Sy A b s + Ss A b s (h − z), where z is the middle of its saturated part.

    An array covers the whole grid or this rank's block, ``[z, y, x]``, or is oriented by its labels. In
    inactive cells it may hold anything.

    Parameters
    ----------
    specific_storage : float or array_like
        Ss [1/L]. A dimension that the grid lacks has length 1, so in 2-D this is the storativity, just as K
        is the transmissivity.
    specific_yield : float or array_like, optional
        Sy, the share of the volume that drains as the water table falls, from 0 to 1. Convertible cells need
        it, and no others use it.
    convertible : bool or array_like, optional
        The cells whose storage follows the water table (MODFLOW's ICONVERT). By default they are the
        convertible cells of the solver's ``water_table``, and without one there are none.
    coefficient : bool, default False
        Whether ``specific_storage`` holds the storage coefficient Ss b of each cell (STORAGECOEFFICIENT).
    confined_only : bool, default False
        Whether specific storage acts in a convertible cell only while that is full (SS_CONFINED_ONLY).

    Examples
    --------
    >>> confined = hf.Storage(1e-5)
    >>> unconfined = hf.Storage(1e-5, specific_yield=0.2)
    """

    specific_storage: ArrayLike
    specific_yield: ArrayLike | None = None
    _: KW_ONLY
    convertible: ArrayLike | None = None
    coefficient: bool = False
    confined_only: bool = False

    def __post_init__(self) -> None:
        checks.settle(
            self,
            specific_storage=number_or_map("specific_storage", self.specific_storage),
            coefficient=checks.flag("coefficient", self.coefficient),
            confined_only=checks.flag("confined_only", self.confined_only),
        )
        if isinstance(self.specific_storage, float):
            checks.non_negative("specific_storage", self.specific_storage)
        if self.specific_yield is not None:
            checks.settle(self, specific_yield=number_or_map("specific_yield", self.specific_yield))
        if isinstance(self.specific_yield, float):
            checks.between("specific_yield", self.specific_yield, 0, 1)
        if self.convertible is not None and checks.is_scalar(self.convertible):
            checks.settle(self, convertible=checks.flag("convertible", self.convertible))
        if self.convertible is True and self.specific_yield is None:
            raise InputError("convertible storage needs a specific_yield")
