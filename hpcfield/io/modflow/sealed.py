"""Active cells on which nothing acts. A steady period leaves their heads undetermined."""

import warnings

import numpy as np

from hpcfield.errors import InputWarning
from hpcfield.io.modflow.stresses import ByPeriod, Cells
from hpcfield.io.modflow.values import describe, turned


def _stressed(cells: Cells, stresses: dict[str, ByPeriod]) -> np.ndarray:
    """The cells, [z, y, x], that have recharge or are in another package's list in any period."""
    stressed, active = np.zeros(cells.active.shape, bool), turned(cells.active)
    highest = active & (active[::-1].cumsum(axis=0)[::-1] == 1)
    for keyword, by_period in stresses.items():
        for given in by_period.values():
            if keyword == "recharge":
                stressed |= (given != 0) & (given.ndim == 3 or highest)
            elif keyword != "wells":
                for each in given:
                    stressed[*each.cells.T[::-1]] = True
            elif given:
                stressed[*cells.grid.to_cells([well.position for well in given]).astype(int).T[::-1]] = True
    return stressed


def without_sealed(cells: Cells, stresses: dict[str, ByPeriod]) -> np.ndarray:
    """The active cells, [z, y, x], less the bodies that have no stress beside others that have."""
    from scipy import ndimage

    labels, count = ndimage.label(active := turned(cells.active))
    if count == 1:
        return active
    kept = active & np.isin(labels, labels[_stressed(cells, stresses)])
    if not kept.any() or not len(sealed := np.argwhere(turned(active & ~kept))):
        return active
    warnings.warn(
        f"the active cell in {describe(sealed[0])} is cut off from every stress ({len(sealed)} such in all), "
        "so its steady head is undetermined; these cells are made inactive, which changes no other head",
        InputWarning,
        stacklevel=2,
    )
    return kept
