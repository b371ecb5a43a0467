"""A network of conductances on a box of cells, and what a solver for it must offer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hpcfield.flow.linear.stopping import Goal, SolveStatus
from hpcfield.jit.decorators import kernel
from hpcfield.jit.pointers import Pointer, at
from hpcfield.parallel.decomposition.partition import Partition
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.parallel.threads import parallel_for

Shape = tuple[int, ...]
Faces = tuple[np.ndarray, ...]
Widths = tuple[tuple[float, ...], ...]
NO_FACES = np.zeros((0, 0, 0))  # across an axis that the grid lacks

SOLVER_AXES = {1: (2,), 2: (0, 2), 3: (0, 1, 2)}
GRAIN = 2**15  # cells that are worth a thread


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """In every cell, Σ conductance · (head − neighbour's head) + diagonal · head = load.

    Every grid has three axes here: [z, y, x], [y, 1, x] or [1, 1, x]. Arrays are C-ordered doubles over this
    rank's block, with no negative entry, and all that are not zero lie between 1e-36 and 1e36.

    faces: the conductances across each axis, one longer than the block along it. A face that two ranks or
        two periodic sides share has the same value on both. Any other outer face leads to a head of zero.
        A face that would join a cell to itself, round a periodic axis of one cell, must be closed.
    diagonal: each cell's own conductance to a head of zero, such as storage over the time step. It is given
        on all ranks or on none.
    widths: of the whole grid's rows and columns if they are unequal, and empty along any other axis. They
        only guide the coarsening.

    A cell with no conductance at all takes no part, and must have no load. If nothing leads to a head of
    zero, the loads must add up to zero, and the heads are found up to a constant.
    """

    comm: Communicator
    partition: Partition
    periodic: tuple[bool, ...]
    faces: Faces
    diagonal: np.ndarray | None = None
    widths: Widths | None = None


class LinearSolver(Protocol):
    """Call `setup`. Then, any number of times, write a load into `values`, solve, and read the heads there.

    All methods are collective, and may put another array in the place of `values`.
    """

    values: np.ndarray

    def setup(self, system: LinearSystem) -> None:
        """Take a system, which must not change until the next call. Arrays are reused where they fit."""

    def solve(self, squares: float, goal: Goal, limit: int) -> SolveStatus:
        """Approach the heads from zero in at most `limit` iterations; `squares` is the load's sum of squares.

        It may stop short of the goal, so the caller computes the true residual and solves again for that.
        """

    def take_care(self) -> None:
        """Corrections gain too little. Until the next `setup`, guard against rounding, at some cost."""


def three_axes(values: tuple, filler: object) -> tuple:
    """Values for each array axis of a grid, spread over the solver's three."""
    given = dict(zip(SOLVER_AXES[len(values)], values, strict=True))
    return tuple(given.get(axis, filler) for axis in range(3))


def face_shape(shape: Shape, axis: int) -> Shape:
    return (*shape[:axis], shape[axis] + 1, *shape[axis + 1 :])


def share_rows(work: Callable[..., None], shape: Shape, *arguments: object) -> None:
    """Run a kernel over the rows of a block, on as many threads as it can use."""
    rows = shape[0] * shape[1]
    if rows * shape[2] < 2 * GRAIN:
        work(0, rows, *arguments)
    else:
        parallel_for(work, rows, *arguments, grain=GRAIN // shape[2] + 1)


def sum_rows(
    work: Callable[..., None], comm: Communicator, shape: Shape, terms: int, *arguments: object
) -> list[float]:
    """The same for a kernel that adds to some sums, which are returned for the whole grid.

    It is given ranges of bands, the rows in a band, and sums for each band. No band depends on the threads.
    """
    rows = shape[0] * shape[1]
    if rows * shape[2] < 2 * GRAIN:
        work(0, 1, rows, sums := np.zeros(terms), *arguments)
    else:
        band = GRAIN // shape[2] + 1
        bands = np.zeros((-(-rows // band), terms))
        parallel_for(work, len(bands), band, bands.ravel(), *arguments)
        sums = bands.sum(axis=0)
    return (sums if comm.size == 1 else comm.sum(sums)).tolist()


@kernel(inline=True, bare=True)
def cell_faces(faces: np.ndarray, axis: int, k: int, j: int) -> tuple[Pointer, Pointer]:
    """The low and the high faces of a row of cells."""
    _, rows, count = faces.shape
    low = at(faces, (k * rows + j) * count)
    return low, at(low, rows * count if axis == 0 else count if axis == 1 else 1)
