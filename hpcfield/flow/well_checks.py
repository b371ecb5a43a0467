"""Whether wells fit a grid."""

import math
from collections.abc import Container, Sequence
from typing import Any

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.boundaries import Well
from hpcfield.grid import AXES, Grid


def shape_of(well: Well) -> tuple:
    """All about a well but its rate."""
    return well.position, well.screen, well.radius


def checked_wells(grid: Grid, wells: Any, known: Container[tuple]) -> tuple[Well, ...]:
    """The `known` shapes have been checked on this grid."""
    wells = checks.plain(wells)
    if not isinstance(wells, Sequence) or not all(isinstance(well, Well) for well in wells):
        raise InputError(f"wells must be a list of Well, not {wells!r}")
    for well in (well for well in wells if shape_of(well) not in known):
        count = len(well.position)
        if count != grid.dim and (count, grid.dim) != (2, 3):
            raise InputError(
                f"the well at {well.position} has {count} coordinates, but the grid is {grid.dim}-D"
            )
        if well.screen and grid.dim < 3:
            raise InputError(f"the well at {well.position} has a screen, which needs a 3-D grid")
        if well.radius and count != 2 and not well.screen:
            needed = "a screen, or a position (x, y)" if count == 3 else "a 2-D or 3-D grid"
            raise InputError(f"the well at {well.position} has a radius, which needs {needed}")
        if well.radius:
            grid.require_equal_cells(f"the radius of the well at {well.position}")
        if well.radius and not 1e-9 * min(grid.spacing[:2]) <= well.radius < min(grid.lengths[:2]) / 2:
            raise InputError(
                f"the well at {well.position} has the radius {well.radius:g}, but must be narrower than the "
                "grid, and wider than a billionth of a cell"
            )
        bottom, top = well.screen or (-math.inf, math.inf)
        if count == 3 and not bottom - grid.slack(2) <= well.position[2] <= top + grid.slack(2):
            raise InputError(f"the well at {well.position} lies outside its own screen {well.screen}")
        for axis, value in (*enumerate(well.position), *((2, end) for end in well.screen or ())):
            low, high = grid.origin[axis], grid.origin[axis] + grid.lengths[axis]
            if axis == 2 and not grid.has_flat_layers:
                plan = grid.to_cells([(*well.position[:2], value)])[0]
                place = plan[2]
                low, high = grid.from_cells([(*plan[:2], k) for k in (0, grid.cells[2])])[:, 2]
            else:
                place = grid.in_cells(axis, value)
            if not 0 <= place <= grid.cells[axis]:
                raise InputError(
                    f"the well at {well.position} reaches {AXES[axis]} = {value:.10g}, "
                    f"outside the grid ({low:.10g} to {high:.10g})"
                )
    return tuple(wells)
