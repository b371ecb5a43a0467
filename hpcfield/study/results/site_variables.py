"""What a result file records of a site beside its geometry: the active cells, and where stresses act."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcfield.flow.site import Site
from hpcfield.grid import AXES
from hpcfield.io.result.geometry import ACTIVE, STRESS_BITS, STRESSES
from hpcfield.io.result.schema import Variable
from hpcfield.study.realization.outputs import YES_OR_NO, Coordinate


def site_variables(site: Site) -> Iterator[Variable]:
    """All ranks of the grid call it. The first, which writes, gets whole arrays of one byte a cell."""
    grid = site.grid
    dimensions = AXES[: grid.dim][::-1]
    if site.active is not None:
        whole = grid.gather(site.active.astype("i1"))
        whole = np.broadcast_to(np.int8(0), grid.shape) if whole is None else whole
        described = {"long_name": "whether the cell takes part in the flow", **YES_OR_NO}
        yield Variable(ACTIVE, dimensions, described, "i1", whole, complete=True)
    kinds, used = np.zeros(grid.shape, "i1"), False  # pages that stay zero take no memory
    for options in (site.options, *map(vars, site.periods)):
        for kind, bit in STRESS_BITS.items():
            for each in options.get(kind) or ():
                used = True
                kinds[_well_cells(each, site) if kind == "wells" else tuple(each.cells.T[::-1])] |= bit
    if used:
        flags = {
            "flag_masks": np.array(list(STRESS_BITS.values()), "i1"),
            "flag_meanings": " ".join(STRESS_BITS),
        }
        described = {"long_name": "what acts on the cell", **flags}
        yield Variable(STRESSES, dimensions, described, "i1", kinds, complete=True)


def well_coordinates(site: Site) -> Iterator[Coordinate]:
    """The place and rate of each well of a steady site, which a MODFLOW model keeps out of the study."""
    if (wells := site.options.get("wells")) and not site.periods:
        yield Coordinate("well", range(len(wells)), "number of the well")
        for axis, name in enumerate(AXES[: min(site.grid.dim, 2)]):
            places = [well.position[axis] for well in wells]
            yield Coordinate(f"well_{name}", places, f"{name} of the well", "L", over="well")
        rates = [well.rate for well in wells]
        yield Coordinate("well_rate", rates, "rate that the study gives the well", "V T-1", over="well")


def _well_cells(well: Any, site: Site) -> tuple[Any, ...]:
    """The cell of a well, or the cells of its column that it is open to, as an index [z, y, x]."""
    grid = site.grid
    place = np.r_[well.position, grid.origin[len(well.position) :]]
    cell = np.clip(grid.to_cells([place])[0].astype(int), 0, np.subtract(grid.cells, 1))
    if grid.dim < 3 or (len(well.position) == 3 and well.screen is None):
        return tuple(cell[::-1])
    faces = grid.surfaces[:, cell[1], cell[0]]
    low, high = well.screen or (-np.inf, np.inf)
    return np.flatnonzero((faces[1:] > low) & (faces[:-1] < high)), cell[1], cell[0]
