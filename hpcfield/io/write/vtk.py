"""VTK files for ParaView: an image of equal cells, or a box for each cell of any grid."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import quoteattr

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import Grid
from hpcfield.io.text.decode import PathLike
from hpcfield.io.write.common import Gridded, replacing
from hpcfield.parallel.decomposition.partition import Box, box_shape, slab_boxes

_SIZE = struct.Struct("<Q")  # each array follows its length in bytes
_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}
_CELL_TYPES = {1: 3, 2: 9, 3: 12}  # by dimension: VTK's line, quadrilateral and hexahedron
# Whether each corner is high along (x, y, z): anticlockwise round the bottom, and then round the top.
_CORNERS = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], bool)


class _Array(NamedTuple):
    """A DataArray within the element `parent`, whose `rows` come in `slabs`."""

    parent: str
    name: str
    type: str
    rows: int
    width: int
    slabs: Iterable[np.ndarray]

    @property
    def bytes(self) -> int:
        return self.rows * self.width * np.dtype(_TYPES[self.type]).itemsize


def write_vtk(
    path: PathLike,
    grid: Grid,
    arrays: Mapping[str, Any],
    *,
    member: int | None = None,
    active: ArrayLike | None = None,
) -> None:
    """Write arrays as the cell data of a VTK file, for ParaView. One rank calls it.

    Parameters
    ----------
    path : str or path
        The file to write. One that ends in .vti is an image, which is small but needs equal cells. One that
        ends in .vtu holds each cell as a box, at its own elevation.
    grid : Grid
        The grid of the arrays.
    arrays : mapping of str to array_like
        Arrays over the whole grid by name, ordered [z, y, x] unless they are labelled. A list with one array
        for each axis becomes a vector. Masked values become NaN.
    member : int, optional
        Which field to write, from 0, of arrays that have a leading axis of realizations.
    active : array_like, optional
        For .vtu, flags or codes over the whole grid. Only the cells above 0 are written. By default all are.

    Examples
    --------
    >>> hf.io.write_vtk("field.vti", hf.Grid((3, 2)), {"log_conductivity": np.zeros((2, 3))})
    >>> site = hf.Grid((2, 1, 1), spacing=([10, 30], 5), top=[[9, 12]], bottom=0)
    >>> hf.io.write_vtk("site.vtu", site, {"head": [[[8.0, 7.5]]]})
    """
    ending = Path(path).suffix.lower()
    if ending not in (".vti", ".vtu"):
        raise InputError(f"{path} must end in .vti or .vtu, or ParaView will not know how to read it")
    if ending == ".vti" and not (grid.has_equal_cells and active is None):
        raise InputError(f"{path} must end in .vtu, since an image has neither unequal nor inactive cells")
    if not arrays or not all(isinstance(name, str) and name and name.isprintable() for name in arrays):
        raise InputError("arrays must map one printable name or more to arrays")
    components = {name: Gridded.components(name, value, grid, member) for name, value in arrays.items()}
    cells = _Cells(grid, None if active is None else Gridded.of("active", active, grid, None))
    listed = [cells.data(name, parts) for name, parts in components.items()]
    if ending == ".vti":
        extent = _three([f"0 {count}" for count in grid.cells], "0 0")
        place = f'Origin="{_three(grid.origin, 0)}" Spacing="{_three(grid.spacing, 1)}"'
        _write(path, "ImageData", f' WholeExtent="{extent}" {place}', f'Extent="{extent}"', listed)
    else:
        piece = f'NumberOfPoints="{cells.count * 2**grid.dim}" NumberOfCells="{cells.count}"'
        _write(path, "UnstructuredGrid", "", piece, [*listed, *cells.geometry()])


def _three(values: Iterable[Any], absent: Any) -> str:
    return " ".join(map(str, (*values, absent, absent)[:3]))


class _Cells:
    """The cells to write, a slab at a time."""

    def __init__(self, grid: Grid, active: Gridded | None) -> None:
        self._grid, self._active = grid.with_comm(None), active
        self.count = sum(int(kept.sum()) for _, kept in self._slabs(8)) if active else grid.size

    def _slabs(self, cell_bytes: int) -> Iterator[tuple[Box, Any]]:
        """Boxes, each with an index that picks its cells to write."""
        for box in slab_boxes(self._grid.shape, cell_bytes):
            yield box, checks.active_cells("active", self._active.read(box)) if self._active else ...

    def data(self, name: str, parts: list[Gridded]) -> _Array:
        width = 1 if len(parts) == 1 else 3

        def slabs() -> Iterator[np.ndarray]:
            for box, kept in self._slabs(8 * width):
                slab = np.zeros((*box_shape(box), width))
                for index, part in enumerate(parts):
                    slab[..., index] = part.read(box)
                yield slab[kept]

        return _Array("CellData", name, "Float64", self.count, width, slabs())

    def geometry(self) -> Iterator[_Array]:
        """Cells share no points, since neighbours in a layer need not have the same top."""
        count, corners = self.count, 2**self._grid.dim

        def numbers(rows: int) -> Iterator[np.ndarray]:
            return (np.arange(part.start, part.stop) for (part,) in slab_boxes((rows,)))

        yield _Array("Points", "Points", "Float64", count * corners, 3, self._points())
        yield _Array("Cells", "connectivity", "Int64", count * corners, 1, numbers(count * corners))
        yield _Array("Cells", "offsets", "Int64", count, 1, (corners * (n + 1) for n in numbers(count)))
        types = (np.full(len(each), _CELL_TYPES[self._grid.dim]) for each in numbers(count))
        yield _Array("Cells", "types", "UInt8", count, 1, types)

    def _points(self) -> Iterator[np.ndarray]:
        grid = self._grid
        corners = _CORNERS[: 2**grid.dim]
        for box, kept in self._slabs(24 * len(corners)):
            points = np.zeros((*box_shape(box), len(corners), 3))
            for axis in range(grid.dim):
                low, high = (np.broadcast_to(each, grid.shape)[box] for each in grid.block_edges(axis))
                points[..., axis] = np.where(corners[:, axis], high[..., None], low[..., None])
            yield points[kept]


def _write(path: PathLike, kind: str, whole: str, piece: str, arrays: list[_Array]) -> None:
    """`whole` and `piece` are the attributes of the data set and of its one piece."""
    shown = next((each.name for each in arrays if (each.parent, each.width) == ("CellData", 1)), None)
    lines, offset = [], 0
    for parent, group in itertools.groupby(arrays, lambda each: each.parent):
        scalars = f" Scalars={quoteattr(shown)}" if shown and parent == "CellData" else ""
        lines.append(f"      <{parent}{scalars}>\n")
        for each in group:
            width = f'NumberOfComponents="{each.width}" ' * (parent != "Cells")
            lines.append(
                f'        <DataArray type="{each.type}" Name={quoteattr(each.name)} {width}'
                f'format="appended" offset="{offset}"/>\n'
            )
            offset += _SIZE.size + each.bytes
        lines.append(f"      </{parent}>\n")
    header = f"""<?xml version="1.0"?>
<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">
  <{kind}{whole}>
    <Piece {piece}>
{"".join(lines)}    </Piece>
  </{kind}>
  <AppendedData encoding="raw">
_"""
    with replacing([path]) as (file,):
        file.write(header.encode())
        for each in arrays:
            file.write(_SIZE.pack(each.bytes))
            for slab in each.slabs:
                file.write(np.ascontiguousarray(slab.ravel(), _TYPES[each.type]).data)
        file.write(b"\n  </AppendedData>\n</VTKFile>\n")
