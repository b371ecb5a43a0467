"""The conductivity of a study's `[modflow]` model, which fields vary about or replace."""

import math
import warnings

import numpy as np

from hpcfield.errors import InputWarning
from hpcfield.study.realization.stage import Setup

_FAR = math.log(100)  # from the model's K, beyond which a mean was probably meant as an offset


class ModflowK:
    """`log_k` is the model's own along x, and NaN in inactive cells. Its ratios between axes are kept."""

    def __init__(self, setup: Setup) -> None:
        assert setup.site.log_k is not None
        self._comm, (along_x, *others) = setup.grid.comm, setup.site.log_k
        self._grid, active = setup.grid, True if setup.active is None else setup.active
        self.log_k = np.where(active, along_x, np.nan)
        ratios = [np.where(active, other - along_x, 0.0) for other in others]
        #: ln(K22/K) and ln(K33/K), or None for each that is 0 everywhere.
        self.log_ratios = [ratio if self._comm.any(ratio.any()) else None for ratio in ratios]
        self.per_axis = any(ratio is not None for ratio in self.log_ratios)

    @classmethod
    def of(cls, setup: Setup) -> "ModflowK | None":
        """That of a study, if it has `[modflow]`."""
        return None if setup.site.log_k is None else cls(setup)

    def by_axis(self, log_k: np.ndarray) -> tuple[np.ndarray, ...]:
        """ln K along each axis from that along x; just that one if the model is isotropic."""
        others = (log_k if ratio is None else log_k + ratio for ratio in self.log_ratios)
        return (log_k, *others) if self.per_axis else (log_k,)

    def note(self, rule: str, mean: float, cells: np.ndarray | None, stated: bool) -> str:
        """What a field of this mean does to the model's K in some cells, with a warning if that is odd."""
        used = np.isfinite(self.log_k) & (True if cells is None else cells)
        weights = np.broadcast_to(self._grid.block_volumes(), used.shape)[
            used
        ]  # as in the result's field_mean
        volume, total = self._comm.sum(np.array([weights.sum(), weights @ self.log_k[used]]))
        own = total / volume if volume else math.nan
        kept = ", and keeps its anisotropy" * self.per_axis
        if rule == "vary":
            if abs(mean) > _FAR and abs(mean - own) < abs(mean):
                warnings.warn(
                    f'[field] with modflow_k = "vary" the mean, {mean:.3g}, is added to the model\'s ln K, '
                    f'which is about {own:.3g} already; to use it instead, set modflow_k = "replace"',
                    InputWarning,
                    stacklevel=2,
                )
            return f'the field is added to the model\'s ln K (mean {own:.3g}){kept}: modflow_k = "vary"'
        if not stated and (abs(mean - own) > _FAR or mean == 0):
            warnings.warn(
                f"[field] the mean of ln K, {mean:.3g}, replaces the model's, which is {own:.3g}. To vary "
                'about that, set modflow_k = "vary"; if this is meant, set modflow_k = "replace"',
                InputWarning,
                stacklevel=2,
            )
        return f'the field replaces the model\'s ln K (mean {own:.3g}){kept}: modflow_k = "replace"'
