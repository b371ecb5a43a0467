"""The variables that hold a site's cells in a result file, and the grid that they give back."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcfield.geometry import Geometry
from hpcfield.grid import AXES, Grid, grid_of_faces
from hpcfield.io.result.schema import Variable

SURFACES, ELEVATION, ACTIVE, STRESSES = "surface_elevation", "elevation", "active", "boundary_kinds"
# The bit of each kind in a cell's value of STRESSES.
STRESS_BITS = {"fixed_heads": 1, "general_heads": 2, "rivers": 4, "drains": 8, "wells": 16}
NAMES = (SURFACES, ELEVATION, ACTIVE, STRESSES, *(f"{a}_{end}" for a in AXES for end in ("bounds", "width")))


def is_site(result: Any) -> bool:
    """Whether a result, or a writer of one, describes its cells one by one."""
    return "x_bounds" in result


def geometry_variables(grid: Grid, unit: dict[str, str]) -> Iterator[Variable]:
    """Bounds and widths along each axis; for layers that are not flat, their surfaces."""

    def variable(name: str, dimensions: str, description: str, values: Any) -> Variable:
        attributes = {"long_name": description, **unit} if description else {}
        return Variable(name, tuple(dimensions.split()), attributes, "f8", values, complete=True)

    for axis, name in enumerate(AXES[: grid.dim]):
        if axis == 2 and not grid.has_flat_layers:
            faces = grid.surfaces
            yield variable(SURFACES, "z_face y x", "bottom of each layer, and then the top", faces)
            yield variable(ELEVATION, "z y x", "elevation of cell centres", (faces[:-1] + faces[1:]) / 2)
            continue
        faces, step = grid.edges(axis), grid.steps[axis]
        yield variable(f"{name}_bounds", f"{name} bound", "", np.column_stack([faces[:-1], faces[1:]]))
        widths = np.full(grid.cells[axis], step) if step else np.diff(faces)
        yield variable(f"{name}_width", name, f"width of cells along {name}", widths)


def stored_grid(result: Any) -> Grid:
    """The very grid whose `geometry_variables` a result holds."""
    axes: list[tuple[float | None, Any]] = []
    for name in AXES:
        if f"{name}_bounds" in result:
            bounds, widths = (np.asarray(result[f"{name}_{end}"][:]) for end in ("bounds", "width"))
            axes.append((None if np.ptp(widths) else float(widths[0]), np.r_[bounds[:, 0], bounds[-1, 1]]))
    if SURFACES in result:
        axes.append((None, np.asarray(result[SURFACES][:])))
    for _, faces in axes:
        faces.flags.writeable = False
    geometry = Geometry(
        tuple(step for step, _ in axes), tuple(None if step else faces for step, faces in axes)
    )
    cells, origin = zip(*((len(faces) - 1, float(faces[0].min())) for _, faces in axes), strict=True)
    return grid_of_faces(cells, origin, geometry)
