"""The sides of each cell as the random walk takes them.

Counted in cells, dispersion along an axis is D over the square of the cell's side, and a side of a face
weighs in with its saturated volume. Unequal cells are thus one more medium that jumps from cell to cell.
"""

from typing import NamedTuple

import numpy as np

from hpcfield.transport.engine.cell_coordinates import with_ghost_cells
from hpcfield.transport.engine.cell_shapes import CellShapes

# Where the water table lies just above a layer's bottom, the film of water would need steps without bound.
# It disperses as if it had this share of the thickness beneath it, and still mixes 100 times as fast as that.
_THINNEST_FILM = 0.1


class Metric(NamedTuple):
    """Each is one value, or one for each cell of the block."""

    per_x: np.ndarray  # 1/side, or 0 along an axis that the grid lacks
    per_y: np.ndarray
    per_z: np.ndarray
    filled: np.ndarray  # the share of that side along z that the water fills: 1, less in a film, 0 if dry


def metric_of(domains: np.ndarray, shapes: CellShapes | None) -> Metric:
    """All ranks call it."""
    per, filled = list(abs(domains["per_length"][0])[:, None]), np.ones(1)
    if shapes is None:
        return Metric(*per, filled)  # type: ignore[call-arg]
    sides = list(shapes.sides)
    if shapes.saturation is not None:
        beneath = with_ghost_cells(shapes, sides[2] * shapes.wet)[:-2, 1:-1, 1:-1]
        sides[2] = np.maximum(sides[2], np.minimum(_THINNEST_FILM * beneath, shapes.grid.block_widths(2)))
        filled = shapes.flat(shapes.wet * shapes.sides[2] / sides[2])
    per[: len(sides)] = [shapes.flat(1.0 / side) for side in sides]
    return Metric(*per, filled)  # type: ignore[call-arg]
