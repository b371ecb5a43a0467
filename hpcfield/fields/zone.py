"""A part of a site that has a generator of its own."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.fields.base import Generator
from hpcfield.fields.covariance_table import locate
from hpcfield.fields.frame import Frame
from hpcfield.grid import Grid
from hpcfield.labels import oriented


@dataclass(frozen=True, eq=False)
class Zone:
    name: str  # such as "layer 0", which also names its random numbers; empty for the whole site
    generator: Generator
    frame: Frame
    cells: np.ndarray | None = None  # flags that broadcast to this rank's block; None for all
    about: np.ndarray | None = None  # this rank's block of the ln K to which its fields are added
    check: Callable[[Any, Grid], np.ndarray] | None = None  # for the fields of a user's generator


@contextlib.contextmanager
def naming(name: str) -> Iterator[None]:
    """Say in which zone something is wrong."""
    try:
        yield
    except InputError as error:
        raise (type(error)(f"{name}: {error}") if name else error) from None


def joined(zones: Sequence[Zone], blocks: Iterable[Any], fill: float) -> np.ndarray:
    """One block of the site, with each zone's values in its cells, and `fill` in those of none."""
    if zones[0].cells is None:
        return next(iter(blocks))
    out = np.full(zones[0].frame.site.block_shape, fill)
    for zone, block in zip(zones, blocks, strict=True):
        np.copyto(out, block, where=zone.cells)
    return out


def values_in(grid: Grid, block: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The values of a block in (n, dim) cells (x, y, z) of the whole grid, on every rank."""
    held, flat = locate(grid.block, cells[:, ::-1])
    values = np.zeros(len(cells))
    values[held] = np.broadcast_to(block, grid.block_shape).flat[flat]
    return grid.comm.sum(values)


def block_from(name: str, given: Any, grid: Grid) -> np.ndarray:
    """This rank's block of a user's array: a block, the whole, or in 3-D a whole map for all layers."""
    in_plan = grid.dim == 3 and np.ndim(given) == 2
    with grid.comm.agree_on_errors():
        array = checks.real_array(name, oriented(name, given, grid.along(0, 1) if in_plan else grid), True)
        if in_plan and array.shape == grid.shape[1:]:
            array = np.broadcast_to(array, grid.shape)
        if array.shape not in (grid.shape, grid.block_shape):
            plan = f" or that of its plan, {grid.shape[1:]}," * (grid.dim == 3)
            raise InputError(f"{name} must have the grid's shape, {grid.shape},{plan} not {array.shape}")
    return array[grid.block].copy() if array.shape == grid.shape else array


def layer_cells(grid: Grid, layer: int) -> np.ndarray:
    return (np.arange(grid.cells[-1]) == layer)[grid.block[0], None, None]


def coded_cells(
    grid: Grid, codes: np.ndarray, listed: Sequence[int], active: np.ndarray | None
) -> list[np.ndarray]:
    """The cells of each listed code. Every code must have some, and every active cell must have a code."""
    with grid.comm.agree_on_errors():
        if (stray := ~np.isin(codes, listed) & (True if active is None else active)).any():
            index = tuple(np.argwhere(stray)[0])
            raise InputError(
                f"the map of zones has {codes[index]:g} in {grid.describe_cell(index)}, "
                f"but only the codes {', '.join(map(str, listed))} have a model"
            )
    cells = [codes == code for code in listed]
    for code, flags in zip(listed, cells, strict=True):
        if not grid.comm.any(flags.any()):
            raise InputError(f"no cell of the map of zones has the code {code}")
    return cells
