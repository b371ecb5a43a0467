"""Between users' coordinates and coordinates counted in cells."""

import functools
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from hpcfield.errors import InputError
from hpcfield.geometry import place_among
from hpcfield.grid import AXES, Grid
from hpcfield.jit.decorators import kernel
from hpcfield.jit.simd import fma
from hpcfield.parallel.decomposition.halo import exchange_halo
from hpcfield.transport.engine.records import DOMAIN, table_columns

MAX_LAP = 2.0**40  # cells; how far along a periodic axis a coordinate may be


class Domain(Protocol):
    """A grid, and whether each of its axes wraps round. A flow is one."""

    @property
    def grid(self) -> Grid: ...
    @property
    def periodic(self) -> tuple[bool, ...]: ...


def box_of(grid: Grid, water_table: bool) -> Grid:
    """The equal cells in which the kernels work: the grid itself, or else as many unit cubes."""
    return grid if grid.has_equal_cells and not water_table else Grid(grid.cells, comm=grid.comm)


def to_cells(
    name: str, grid: Grid, values: np.ndarray, axes: Sequence[int], periodic: Sequence[bool]
) -> np.ndarray:
    """Coordinates, a column for each of `axes`, in cells from the origin; refused if outside the domain."""
    scaled = np.empty_like(values)
    for column, axis in enumerate(axes):
        start, letter = grid.origin[axis], AXES[axis]
        low, high = (-MAX_LAP, MAX_LAP) if periodic[axis] else (0.0, float(grid.cells[axis]))
        if periodic[axis] and grid.steps[axis] is None:
            laps = np.floor((values[:, column] - start) / grid.lengths[axis])
            cells = grid.in_cells(axis, values[:, column] - laps * grid.lengths[axis])
            cells += laps * grid.cells[axis]
        else:
            cells = grid.in_cells(axis, values[:, column])
        scaled[:, column] = cells
        if cells.size and not low <= cells.min() <= cells.max() <= high:
            outside = int(np.argmax((cells < low) | (cells > high)))
            raise InputError(
                f"{name} must lie in the domain, where {letter} runs from {start:.12g} to "
                f"{start + grid.lengths[axis]:.12g}, but entry {outside} has "
                f"{letter} = {values[outside, column]:.15g}"
            )
    return scaled


def along_axis(grid: Grid, axis: int, counts: np.ndarray, periodic: bool) -> np.ndarray:
    """The inverse of `to_cells` along one axis of any widths."""
    laps = np.floor(counts / grid.cells[axis]) if periodic else 0.0
    return place_among(grid.edges(axis), counts - laps * grid.cells[axis]) + laps * grid.lengths[axis]


def with_ghost_cells(domain: Domain, values: np.ndarray | bool) -> np.ndarray:
    """Values of this rank's cells and of one layer round them, zero beyond the domain. All ranks call it."""
    grid = domain.grid
    padded = np.pad(np.broadcast_to(values, grid.block_shape), 1)
    if grid.comm.size > 1 or any(domain.periodic):
        exchange_halo(grid.comm, grid.partition, padded, domain.periodic[::-1])
    return padded


def ghost_index(domain: Domain, cells: np.ndarray) -> tuple[np.ndarray, ...]:
    """The index into `with_ghost_cells` of unwrapped cells, (n, axis), that are in the block or touch it."""
    grid = domain.grid
    index = cells.astype(np.int64) - [part.start - 1 for part in grid.block[::-1]]
    return tuple(np.where(domain.periodic, index % grid.cells, index).T[::-1])


def from_cells(grid: Grid, scaled: np.ndarray) -> np.ndarray:
    return scaled * grid.spacing + grid.origin


@kernel(inline=True, bare=True)
def coordinate(scaled: float, frame: np.ndarray, axis: int) -> float:
    """`from_cells` to the last bit: the product is rounded before the origin is added."""
    return fma(scaled, frame[0, axis], 0.0) + frame[1, axis]


def frame_of(grid: Grid) -> np.ndarray:
    """The spacing and the origin, as `coordinate` takes them."""
    return np.array([grid.spacing, grid.origin])


@functools.lru_cache(maxsize=8)
def describe_domain(
    grid: Grid, periodic: tuple[bool, ...], backward: bool, plane_axis: int, max_steps: int
) -> np.ndarray:
    """The one DOMAIN record that the kernels read. Missing axes have one cell."""
    domains = np.zeros(1, DOMAIN)
    domain, dim = domains[0], grid.dim
    domain["dim"], domain["plane_axis"], domain["max_steps"] = dim, plane_axis, max_steps
    domain["cells"] = domain["extent"] = 1
    domain["cells"][:dim] = grid.cells
    domain["periodic"][:dim] = periodic
    domain["first"][:dim] = [part.start for part in grid.block[::-1]]
    domain["extent"][:dim] = grid.block_shape[::-1]
    domain["per_length"][:dim] = np.divide(-1.0 if backward else 1.0, grid.spacing)

    def strides(growth: np.ndarray | int) -> np.ndarray:
        return np.cumprod([1, *(domain["extent"] + growth)[:2]]) * (np.arange(3) < dim)

    domain["stride"], domain["padded_stride"] = strides(0), strides(2)
    domain["table_stride"] = table_columns(dim) * domain["padded_stride"]
    domain["face_stride"] = [strides(growth) for growth in np.eye(3, dtype=int)]
    return domains
