"""A grid of cells in rows, columns and layers, and this rank's block of it."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks, rounding
from hpcfield.errors import InputError
from hpcfield.geometry import AXES, Geometry, count_cells, from_widths, place_among, with_layers
from hpcfield.labels import oriented
from hpcfield.parallel.decomposition.partition import Box, Partition, box_shape
from hpcfield.parallel.decomposition.redistribute import Redistribution
from hpcfield.parallel.mpi.communicator import Communicator

MAX_CELLS_PER_AXIS = 2**31 - 1


class _NoSpacing:
    """Stands for the spacing of a grid that has none, so that no code takes its cells for equal."""

    def __get__(self, grid: Grid | None, owner: type) -> Any:
        if grid is not None:
            grid.require_equal_cells("this step")
        return self


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Grid:
    """Cells in 1, 2 or 3 dimensions, with values at their centres.

    Vectors are ordered (x, y, z). Arrays over the grid are ordered [z, y, x], with y and z rising.

    Parameters
    ----------
    cells : int or sequence of int
        The number of cells along each axis. The number of entries sets the dimension.
    spacing : float or sequence, default 1
        The sides of a cell, in the unit of length. One number serves all axes. The entry of an axis may list
        the widths of all its cells. Only a grid of equal cells has the attribute ``spacing``.
    origin : float or sequence of float, default 0
        The coordinates of the domain's low corner.
    comm : communicator, optional
        ``hpcfield.world()`` or an mpi4py communicator. Each of its ranks then holds one block of the grid,
        which is empty if there are too few cells. By default this process holds the whole grid.
        The attribute ``comm`` offers ``rank``, ``size``, ``sum``, ``min``, ``max``, ``broadcast``,
        ``allgather`` and ``barrier`` in both cases.
    top : float or array_like, optional
        The elevation of the top of a 3-D grid: a number, or a whole map ``[y, x]``. With ``top`` and
        ``bottom``, ``spacing`` and ``origin`` give x and y alone.
    bottom : sequence or array_like, optional
        The elevation of the bottom of each layer, the lowest first. Each is a number or a whole map. A cell
        is a box with a flat top, as in MODFLOW. One that has no thickness must be inactive.

    Examples
    --------
    >>> grid = hf.Grid(cells=(4, 2), spacing=10.0)
    >>> grid.shape, grid.lengths
    ((2, 4), (40.0, 20.0))
    >>> grid.centres(0)
    array([ 5., 15., 25., 35.])
    >>> site = hf.Grid((2, 1, 2), spacing=([10, 30], 5), top=[[9, 12]], bottom=[0, 4])
    >>> site.block_volumes()[1]
    array([[ 250., 1200.]])
    """

    cells: tuple[int, ...]
    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    comm: Communicator

    def __init__(
        self,
        cells: int | Sequence[int],
        spacing: float | Sequence[Any] = 1.0,
        origin: float | Sequence[float] = 0.0,
        comm: Any = None,
        *,
        top: Any = None,
        bottom: Any = None,
    ) -> None:
        dim = 1 if checks.is_scalar(cells) else len(cells)  # type: ignore[arg-type]
        if not 1 <= dim <= 3:
            raise InputError(f"cells must list 1, 2 or 3 axes, not {cells!r}")
        counts = checks.per_axis("cells", cells, dim, partial(checks.integer, high=MAX_CELLS_PER_AXIS))
        if top is None and bottom is None:
            corner = checks.per_axis("origin", origin, dim, checks.finite)
            geometry = from_widths(counts, spacing, corner)
        else:
            if top is None or bottom is None or dim < 3:
                raise InputError("layers need top, bottom, and cells for three axes, such as [40, 20, 1]")
            if any(not checks.is_scalar(each) and len(checks.plain(each)) != 2 for each in (spacing, origin)):
                raise InputError("with top and bottom, spacing and origin must give x and y alone")
            plan = Grid(counts[:2], spacing, origin)
            surfaces = oriented("top", top, plan), _layers_rising(bottom, plan)
            geometry, lowest = with_layers(plan._geometry, counts, *surfaces)
            corner = (*plan.origin, lowest)
        checks.settle(self, cells=counts, origin=corner, comm=Communicator.of(comm), _geometry=geometry)
        if self.has_equal_cells:
            checks.settle(self, spacing=geometry.steps)

    @cached_property
    def _geometry(self) -> Geometry:
        """Reached only by a grid that an earlier release has pickled."""
        return Geometry(self.spacing, (None,) * self.dim)

    @property
    def _identity(self) -> tuple[Any, ...]:
        return self.cells, self.origin, self._geometry.digest, self.comm

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grid) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __repr__(self) -> str:
        sizes = f"spacing={self.spacing}" if self.has_equal_cells else "unequal"
        return f"Grid(cells={self.cells}, {sizes}, origin={self.origin}, comm={self.comm!r})"

    @property
    def steps(self) -> tuple[float | None, ...]:
        """For each of (x, y, z), the width of its cells, or None if they differ."""
        return self._geometry.steps

    @property
    def has_equal_cells(self) -> bool:
        """Whether all cells have the same sides."""
        return None not in self.steps

    @property
    def has_flat_layers(self) -> bool:
        """Whether every layer has one top and one bottom, as on any grid that was given no maps of them."""
        return (faces := self._geometry.faces[-1]) is None or faces.ndim == 1

    def require_equal_cells(self, purpose: str) -> None:
        """Raise InputError unless all cells have the same sides.

        Parameters
        ----------
        purpose : str
            What needs them, for the message.
        """
        if uneven := [AXES[axis] for axis, step in enumerate(self.steps) if step is None]:
            raise InputError(f"{purpose} needs equal cells, but their sizes differ along {', '.join(uneven)}")

    def with_comm(self, comm: Any) -> Grid:
        """The same cells, split among other ranks.

        Parameters
        ----------
        comm : communicator or None
            As for a new grid. None gives the whole grid to this process.

        Returns
        -------
        Grid
            A new grid.
        """
        other = copy.copy(self)
        for name in ("partition", "block", "block_shape"):
            vars(other).pop(name, None)
        checks.settle(other, comm=Communicator.of(comm))
        return other

    def along(self, *axes: int) -> Grid:
        """The grid of some axes alone, whole on this process.

        Parameters
        ----------
        *axes : int
            0 for x, 1 for y, 2 for z. ``along(0, 1)`` is the plan. z needs flat layers.

        Returns
        -------
        Grid
            A grid with that many dimensions.
        """
        spacing = [self.steps[axis] or np.diff(self.edges(axis)) for axis in axes]
        return Grid([self.cells[axis] for axis in axes], spacing, [self.origin[axis] for axis in axes])

    @property
    def dim(self) -> int:
        """The number of axes."""
        return len(self.cells)

    @property
    def size(self) -> int:
        """The number of cells in the whole grid."""
        return math.prod(self.cells)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array over the whole grid, [z, y, x]."""
        return self.cells[::-1]

    @cached_property
    def lengths(self) -> tuple[float, ...]:
        """The sides of the smallest box that holds the domain, (x, y, z)."""
        along: Any = zip(self.cells, self._geometry.steps, self._geometry.faces, self.origin, strict=True)
        return tuple(
            n * step if step else float(np.take(faces, -1, 0).max()) - low for n, step, faces, low in along
        )

    @cached_property
    def partition(self) -> Partition:
        """How the cells are split among the ranks."""
        return Partition.balanced(self.shape, self.comm.size)

    @cached_property
    def block(self) -> Box:
        """This rank's slices of a whole array: ``whole[grid.block]``."""
        return self.partition.box(self.comm.rank)

    @cached_property
    def block_shape(self) -> tuple[int, ...]:
        """The shape of an array over this rank's block, [z, y, x]."""
        return box_shape(self.block)

    def edges(self, axis: int) -> np.ndarray:
        """The faces of the whole grid's cells along one axis.

        Parameters
        ----------
        axis : int
            0 for x, 1 for y, 2 for z. z needs flat layers; `surfaces` serves any.

        Returns
        -------
        ndarray
            Their coordinates, rising: one more than there are cells.
        """
        if (faces := self._geometry.faces[axis]) is None:
            return self._place(axis, np.arange(self.cells[axis] + 1.0))
        if faces.ndim > 1:
            raise InputError("this step needs flat layers, but their tops or bottoms are maps")
        return faces

    @property
    def surfaces(self) -> np.ndarray:
        """In 3-D, the bottom of each layer and then the top, ``[z + 1, y, x]``: whole, and read-only."""
        if self.dim < 3:
            raise InputError(
                f"a {self.dim}-D grid has no layers; give cells for three axes, such as [40, 20, 1]"
            )
        faces: Any = self.edges(2)[:, None, None] if self.has_flat_layers else self._geometry.faces[2]
        return np.broadcast_to(faces, (self.cells[2] + 1, *self.shape[1:]))

    def block_edges(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each cell of this rank's block starts and ends along one axis.

        Parameters
        ----------
        axis : int
            0 for x, 1 for y, 2 for z.

        Returns
        -------
        low, high : ndarray
            Coordinates, in arrays that broadcast to ``block_shape``.
        """
        part = self.block[self.dim - 1 - axis]
        if axis == 2 and not self.has_flat_layers:
            faces = self.surfaces[:, *self.block[1:]]
        else:
            faces = self.edges(axis).reshape(-1, *(1,) * axis)
        faces = faces[part.start : part.stop + 1]
        return faces[:-1][(None,) * (self.dim - 1 - axis)], faces[1:][(None,) * (self.dim - 1 - axis)]

    def block_widths(self, axis: int) -> np.ndarray:
        """The side of each cell of this rank's block along one axis.

        Parameters
        ----------
        axis : int
            0 for x, 1 for y, 2 for z.

        Returns
        -------
        ndarray
            The sides, in an array that broadcasts to ``block_shape``.
        """
        if (step := self.steps[axis]) is not None:
            return np.full((1,) * self.dim, step)
        low, high = self.block_edges(axis)
        return high - low

    def block_volumes(self) -> np.ndarray:
        """The volume of each cell of this rank's block. A dimension that the grid lacks has length 1.

        Returns
        -------
        ndarray
            The volumes, in an array that broadcasts to ``block_shape``.
        """
        return np.asarray(math.prod(map(self.block_widths, range(self.dim))))

    def centres(self, axis: int) -> np.ndarray:
        """The cell centres of the whole grid along one axis.

        Parameters
        ----------
        axis : int
            0 for x, 1 for y, 2 for z. z needs flat layers.

        Returns
        -------
        ndarray
            Their coordinates, rising.
        """
        return self._place(axis, np.arange(self.cells[axis]) + 0.5)

    def block_centres(self, axis: int) -> np.ndarray:
        """The cell centres of this rank's block along one axis.

        Parameters
        ----------
        axis : int
            0 for x, 1 for y, 2 for z.

        Returns
        -------
        ndarray
            Their coordinates, rising.
        """
        part = self.block[self.dim - 1 - axis]
        return self._place(axis, np.arange(part.start, part.stop) + 0.5)

    def _place(self, axis: int, counts: np.ndarray) -> np.ndarray:
        step = self.steps[axis]
        return place_among(self.edges(axis), counts) if step is None else self.origin[axis] + counts * step

    def slack(self, axis: int) -> float:
        """The distance below which two coordinates differ only by rounding.

        Parameters
        ----------
        axis : int
            0 for x, 1 for y, 2 for z.

        Returns
        -------
        float
            A billionth of a cell, plus the rounding of the domain's largest coordinate.
        """
        ends = abs(self.origin[axis]), abs(self.origin[axis] + self.lengths[axis])
        return rounding.slack(max(ends), self.steps[axis] or self.lengths[axis] / self.cells[axis])

    def in_cells(self, axis: int, coordinates: ArrayLike) -> np.ndarray:
        """Count coordinates in cells from the origin.

        Parameters
        ----------
        axis : int
            0 for x, 1 for y, 2 for z.
        coordinates : array_like
            Places along that axis, in the unit of length.

        Returns
        -------
        ndarray
            The counts. A place that misses a face only by rounding gives a whole number.
        """
        if (step := self.steps[axis]) is None:
            return count_cells(self.edges(axis), np.asarray(coordinates, float))
        scaled = (np.asarray(coordinates, float) - self.origin[axis]) / step
        faces = np.rint(scaled)
        with np.errstate(invalid="ignore"):  # an infinite coordinate stays as it is
            return np.where(np.abs(scaled - faces) * step <= self.slack(axis), faces, scaled)

    def to_cells(self, points: ArrayLike) -> np.ndarray:
        """Count places in cells from the origin, as `in_cells` does, on any grid.

        Parameters
        ----------
        points : array_like, shape (point, axis)
            Places (x, y, z). On a grid of one layer, (x, y) alone stands for the middle of that layer.

        Returns
        -------
        ndarray, shape (point, axis)
            The counts, whose whole parts number the cells. Inside the grid they run from 0 to ``cells``.
        """
        places = checks.points("points", points, self.axes_of(points))
        counts = np.full((len(places), self.dim), 0.5)
        for axis, along in enumerate(places.T):
            flat = axis < 2 or self.has_flat_layers
            counts[:, axis] = (
                self.in_cells(axis, along) if flat else count_cells(self._columns(counts), along)
            )
        return counts

    def from_cells(self, counts: ArrayLike) -> np.ndarray:
        """The inverse of `to_cells`. The centre of the cell (i, j, k) has the counts (i, j, k) + 0.5.

        Parameters
        ----------
        counts : array_like, shape (point, axis)
            Places counted in cells from the origin.

        Returns
        -------
        ndarray, shape (point, axis)
            Their coordinates (x, y, z).
        """
        counts = np.asarray(counts, float).reshape(-1, self.dim)
        places = np.empty(counts.shape)
        for axis, along in enumerate(counts.T):
            flat = axis < 2 or self.has_flat_layers
            places[:, axis] = self._place(axis, along) if flat else place_among(self._columns(counts), along)
        return places

    def axes_of(self, points: Any) -> int:
        """How many coordinates some places must have.

        Parameters
        ----------
        points : array_like, shape (point, axis)
            The places.

        Returns
        -------
        int
            The grid's dimension, but 2 for pairs (x, y) on a grid of one layer.
        """
        first = points[:1] if isinstance(points, list | tuple) else points
        try:
            return 2 if self.cells[2:] == (1,) and np.shape(first)[1:] == (2,) else self.dim
        except ValueError:  # ragged lists, which their conversion refuses by name
            return self.dim

    def _columns(self, counts: np.ndarray) -> np.ndarray:
        """The surfaces of the column that holds each place, or of the nearest."""
        i, j = np.clip(np.nan_to_num(counts[:, :2]), 0, np.subtract(self.cells[:2], 1)).astype(np.int64).T
        return self.surfaces[:, j, i]

    def describe_cell(self, index: Sequence[int]) -> str:
        """Name a cell for a message.

        Parameters
        ----------
        index : sequence of int
            A [z, y, x] index into this rank's block.

        Returns
        -------
        str
            The cell's (x, y, z) index in the whole grid, and its centre.
        """
        cell = [int(i) + part.start for i, part in zip(index, self.block, strict=True)][::-1]
        centre = self.from_cells(np.add(cell, 0.5))[0]
        place = ", ".join(f"{axis} = {value:.10g}" for axis, value in zip(AXES, centre, strict=False))
        return f"cell ({', '.join(map(str, cell))}) at {place}"

    def gather(self, block: ArrayLike) -> np.ndarray | None:
        """Collect an array on rank 0, for a grid that fits there. All ranks call it.

        Parameters
        ----------
        block : array_like
            This rank's part of the array.

        Returns
        -------
        ndarray or None
            The whole array on rank 0, and None on the others.
        """
        with self.comm.agree_on_errors():
            block = checks.unwrapped(oriented("block", block, self))
            if block.shape != self.block_shape:
                raise InputError(f"this rank's block has shape {self.block_shape}, not {block.shape}")
        whole = Redistribution(self.comm, self.partition, Partition.balanced(self.shape, 1))(block)
        return whole if self.comm.rank == 0 else None


Grid.spacing = _NoSpacing()  # type: ignore[assignment]  # a grid's own attribute comes first


def _layers_rising(bottom: Any, plan: Grid) -> Any:
    """Labelled bottoms, turned to [z, y, x]. The plan has no z, so that coordinate gives only the order."""
    return oriented("bottom", bottom, plan, range(3 if getattr(bottom, "ndim", 2) == 3 else 2))


def grid_of_faces(cells: tuple[int, ...], origin: tuple[float, ...], geometry: Geometry) -> Grid:
    """A grid from the faces of another, which adding up widths would give only to rounding."""
    grid = object.__new__(Grid)
    checks.settle(grid, cells=cells, origin=origin, comm=Communicator.of(None), _geometry=geometry)
    if grid.has_equal_cells:
        checks.settle(grid, spacing=geometry.steps)
    return grid
