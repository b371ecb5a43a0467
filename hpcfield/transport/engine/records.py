"""What the tracking kernels work on.

Inside them lengths are counted in cells from the grid's origin, so that neither map coordinates nor flat
cells cost precision, and per-axis values are ordered (x, y, z).
"""

from typing import Any, NamedTuple

import numpy as np

from hpcfield.jit.decorators import kernel
from hpcfield.random import uniform_pair

MOVING = 0  # the status of a particle whose track has not ended
DUE, TRAPPED = -1, -2  # for a moment: it has reached its next event; and besides, will never leave its cell

# All that a rank needs to carry on with a particle.
PARTICLE = np.dtype(
    [
        ("id", "i8"),
        ("status", "i8"),
        ("steps", "i8"),  # cells left and dispersive jumps made
        ("pause", "i8"),  # the steps at which this round ends for it
        ("row", "i8"),  # of the Observer's arrivals and snapshots, in this round
        ("time", "f8"),
        ("cell", "i8", 3),  # in the whole grid
        ("lap", "i8", 3),  # added to `cell`, unwraps it
        ("offset", "f8", 3),  # within the cell, from 0 to 1
        ("reserve", "f8"),  # the integral of `VelocityField.sink` over time that it has yet to survive
        ("event", "i8"),  # the next of Observer.events
        ("tallied", "i8"),  # the first of them whose snapshot the plume has not counted
        ("plane", "i8", 2),  # the nearest of Observer.planes, below and above, that it has not crossed
        ("line", "i8"),  # its row of Observer.lines
        ("stride", "i8"),  # steps between the vertices of its pathline; 0 for none
        ("delay", "f4"),  # the factor on the time of a leg that it has begun, or 0; see advection.delays
        # The random walk's current step:
        ("bridge", "f8", 6),  # see random_walk.planes
        ("generator", "u4", 4),
        ("noise", "f4", 3),  # see random_walk.jump
        ("span", "f4"),  # its duration
        ("drift", "f4"),  # the time to drift before its jump
        ("jump", "f4"),  # the time to jump for that has not been begun
        ("flight", "f4"),  # the share that remains of the jump that it is making
    ],
    align=True,
)

# The grid, this rank's block of it, and the scalar settings.
DOMAIN = np.dtype(
    [
        ("dim", "i8"),
        ("cells", "i8", 3),
        ("periodic", "i8", 3),
        ("first", "i8", 3),  # the block's first cell
        ("extent", "i8", 3),  # its cells along each axis
        ("stride", "i8", 3),  # of an array over the block
        ("face_stride", "i8", (3, 3)),  # of each axis's fluxes
        ("padded_stride", "i8", 3),  # of an array with ghost cells
        ("table_stride", "i8", 3),  # of the random walk's table
        ("per_length", "f8", 3),  # 1/spacing, negative when tracking backward
        ("plane_axis", "i8"),
        ("max_steps", "i8"),
    ]
)


class VelocityField(NamedTuple):
    """Flat arrays over this rank's block. One with a single value stands for a constant."""

    flux: tuple[np.ndarray, ...]
    capacity: np.ndarray  # porosity times retardation; see also `boxed_flow`
    # The rate at which sinks take particles, infinite where they take all. Empty if it is all zero. It is −∞
    # in an inactive cell, which water enters only to leave the aquifer, as recharge does when followed back.
    sink: np.ndarray


class Observer(NamedTuple):
    """What to watch for in a round, and where this rank writes it."""

    events: np.ndarray  # the times of snapshots, then the time limit
    planes: np.ndarray  # ascending, between −∞ and +∞
    arrivals: np.ndarray  # (particle, plane); NaN until then. A row goes with its particle from rank to rank
    snapshots: np.ndarray  # (particle, time, the axes and then the cell in the block)
    lines: np.ndarray  # (line, vertex, the axes and then time); NaN where another rank writes


def table_columns(dim: int) -> int:
    """Of the random walk's table."""
    return dim * (dim + 1) // 2 + 1 + 4 * dim


@kernel(inline=True, bare=True)
def value_at(values: np.ndarray, index: int) -> Any:
    """A cell's value in a field, or the one value of a constant."""
    return values[np.uint64(min(index, values.size - 1))]


@kernel(inline=True, bare=True)
def uniform_at(key: int, index: int) -> float:
    """One entry of `Stream.uniform`, without those before it."""
    even, odd = uniform_pair(key, index >> 1, 0)
    return odd if index & 1 else even


@kernel(splice=True)
def place(particle: Any, axis: int) -> float:
    """A particle's unwrapped coordinate, in cells."""
    return particle.cell[axis] + particle.lap[axis] + particle.offset[axis]


@kernel(inline=True, bare=True)
def count_below(ascending: np.ndarray, value: float) -> int:
    low, high = 0, ascending.size
    while low < high:
        middle = (low + high) >> 1
        if ascending[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low
