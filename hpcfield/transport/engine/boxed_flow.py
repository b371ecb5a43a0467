"""Any steady flow as a flow through equal cells, which is all that the kernels know.

Counted in cells, every grid is a box of unit cubes. The flux through a face of one is the discharge, and its
porosity is the real one times the saturated volume. A confined flow through equal cells stays as it is.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from hpcfield.errors import InputError
from hpcfield.flow.result import Flow
from hpcfield.grid import AXES
from hpcfield.transport.engine.cell_coordinates import box_of
from hpcfield.transport.engine.cell_shapes import CellShapes


class BoxedFlow(NamedTuple):
    flow: Flow  # on equal cells; its active cells are those that water can pass, dry or not
    shapes: CellShapes | None  # None if that is the user's own flow

    @property
    def wet(self) -> np.ndarray | None:
        """The cells in which a particle can start, or None if that is all."""
        return self.shapes.wet if self.shapes and self.shapes.has_dry else self.flow.active

    def starts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Users' points in the box, and where they then start. All ranks call it, with all points."""
        if self.shapes:
            return self.shapes.count(points)
        if points.shape[1] < (grid := self.flow.grid).dim:
            points = np.column_stack([points, np.full(len(points), grid.centres(2)[0])])
        return points, points


def boxed(flow: Flow) -> BoxedFlow:
    """All ranks call it."""
    grid, active = flow.grid, flow.active
    if (box := box_of(grid, flow.saturation is not None)) is grid:
        return BoxedFlow(flow, None)
    shapes = CellShapes(grid, flow.periodic, active, flow.saturation)
    if shapes.has_dry:
        active = shapes.wet | (shapes.dry & ~np.isnan(flow.head))
    recharge = None if flow.recharge is None else flow.recharge * shapes.volumes
    changes = {"grid": box, "flux": flow.discharge, "active": active, "recharge": recharge}
    return BoxedFlow(dataclasses.replace(flow, **changes), shapes)  # type: ignore[arg-type]


def require_flow(flow: Flow) -> None:
    if type(flow).__name__ == "TransientFlow" or "storage" in getattr(flow, "budget", ()):
        raise InputError("particles need a steady flow, but this one is transient; use solve_flow")
    if not isinstance(flow, Flow):
        raise InputError(f"flow must be what solve_flow returns, not {type(flow).__name__}")


def check_fluxes(flow: Flow) -> None:
    shape, dim = flow.grid.block_shape, flow.grid.dim
    for axis, flux in enumerate(flow.flux[::-1]):  # the kernels check no bounds
        wanted = (*shape[:axis], shape[axis] + 1, *shape[axis + 1 :])
        if flux.shape != wanted and 0 not in shape:
            raise InputError(
                f"the flux along {AXES[dim - 1 - axis]} must have shape {wanted}, not {flux.shape}"
            )
