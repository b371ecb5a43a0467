"""Conductivity for MODFLOW 6: the DIS and NPF packages of a groundwater flow model."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import Grid
from hpcfield.io.text.decode import PathLike
from hpcfield.io.write.common import Gridded, make_folder, replacing

_LENGTH_UNITS = ("unknown", "meters", "centimeters", "feet")
_KEYWORDS = ("k", "k22", "k33")  # along x, y and z


def write_modflow(
    folder: PathLike,
    grid: Grid,
    log_conductivity: Any,
    *,
    member: int | None = None,
    active: Any = None,
    convertible: Any = None,
    name: str = "model",
    thickness: float = 1.0,
    length_units: str = "unknown",
) -> list[Path]:
    """Write a field as the DIS and NPF packages of a MODFLOW 6 model. One rank calls it.

    The first layer is the highest z and the first row the highest y. The cells may be of any sizes.

    Parameters
    ----------
    folder : str or path
        Where the files go; it is made if need be.
    grid : Grid
        The grid of the field.
    log_conductivity : array_like or list of array_like
        ln K over the whole grid, ordered [z, y, x] unless it is labelled. A list with one array for each axis
        gives K, K22 and K33.
    member : int, optional
        Which field to write, from 0, of arrays that have a leading axis of realizations.
    active : array_like, optional
        Flags or cell codes, above 0 where cells take part. They become an IDOMAIN of 1 and 0.
    convertible : array_like, optional
        Flags for the cells that may hold a water table, which get the ICELLTYPE 1. By default none may.
    name : str, default "model"
        The stem of the files' names.
    thickness : float, default 1
        The size of the one cell along an axis that the grid lacks, in the grid's unit of length.
    length_units : {"unknown", "meters", "centimeters", "feet"}, default "unknown"
        The unit that the DIS package declares. Nothing is converted.

    Returns
    -------
    list of Path
        The two packages, then the text arrays that they open.

    Examples
    --------
    >>> paths = hf.io.write_modflow("export", hf.Grid((3, 2)), np.zeros((2, 3)), thickness=10.0)
    >>> [path.name for path in paths]
    ['model.dis', 'model.npf', 'model.k.txt']
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]*", name, re.ASCII):
        raise InputError(f"name must have only letters, digits, '_', '-' and '.', not {name!r}")
    components = Gridded.components("log_conductivity", log_conductivity, grid, member)
    fields = dict(zip(_KEYWORDS, components, strict=False))
    mask = None if active is None else Gridded.of("active", active, grid, member)
    units = checks.choice("length_units", length_units, _LENGTH_UNITS)
    flagged = {"idomain": mask}
    if convertible is not None:
        flagged["icelltype"] = Gridded.of("convertible", convertible, grid, member)
    arrays: dict[str, Any] = {key: conductivities(field, mask) for key, field in fields.items()}
    arrays |= {key: _flags(flags) for key, flags in flagged.items() if flags}
    if not grid.has_flat_layers:
        arrays |= {"top": [grid.surfaces[-1, ::-1]], "botm": grid.surfaces[-2::-1, ::-1]}
    more = [opened(name, key) for key in ("top", "botm", "idomain") if key in arrays]
    dis = _dis(grid, checks.positive("thickness", thickness), units, more)
    types = opened(name, "icelltype") if "icelltype" in arrays else "icelltype\n    CONSTANT 0"
    npf = blocks(OPTIONS=[], GRIDDATA=[types, *(opened(name, key) for key in fields)])
    return write_files(folder, {f"{name}.dis": dis, f"{name}.npf": npf}, name, arrays)


def write_files(
    folder: PathLike, texts: Mapping[str, str], name: str, arrays: Mapping[str, Iterable[np.ndarray]]
) -> list[Path]:
    """Write texts by their files' names, and then the arrays that `opened` names, each from its slabs."""
    folder = make_folder(folder)
    paths = [folder / file for file in (*texts, *(f"{name}.{key}.txt" for key in arrays))]
    with replacing(paths) as files:
        for file, text in zip(files, texts.values(), strict=False):
            file.write(text.encode())
        for file, slabs in zip(files[len(texts) :], arrays.values(), strict=True):
            for slab in slabs:
                np.savetxt(file, slab.reshape(-1, slab.shape[-1]), "%.17g")
    return paths


def _slabs(array: Gridded) -> Iterator[np.ndarray]:
    """From the top layer and the northern row."""
    return array.slabs(range(len(array.shape) - 1))


def _flags(mask: Gridded) -> Iterator[np.ndarray]:
    return (checks.active_cells(mask.name, slab) for slab in _slabs(mask))


def conductivities(field: Gridded, mask: Gridded | None) -> Iterator[np.ndarray]:
    """K in MODFLOW's order, with 1 for a missing value in an inactive cell."""
    flags = _flags(mask) if mask else None
    for slab in _slabs(field):
        usable = np.abs(slab) < 700
        if not (usable | (~next(flags) if flags else False)).all():
            raise InputError(
                "log_conductivity has a missing value, or one that is no logarithm, in an active cell"
            )
        yield np.exp(np.where(usable, slab, 0.0))


def opened(name: str, keyword: str) -> str:
    return f"{keyword}\n    OPEN/CLOSE '{name}.{keyword}.txt' FACTOR 1"


def blocks(**contents: list[str]) -> str:
    return "\n".join(
        f"BEGIN {title}\n" + "".join(f"  {line}\n" for line in lines) + f"END {title}\n"
        for title, lines in contents.items()
    )


def _widths(grid: Grid, axis: int, thickness: float) -> str:
    if step := thickness if axis >= grid.dim else grid.steps[axis]:
        return f"\n    CONSTANT {step!r}"
    widths = np.diff(grid.edges(axis))[:: -1 if axis else 1].tolist()
    return "\n    INTERNAL FACTOR 1" + "".join(f"\n      {width!r}" for width in widths)


def _dis(grid: Grid, thickness: float, units: str, more: list[str]) -> str:
    columns, rows, layers = (*grid.cells, 1, 1)[:3]
    x, y = (*grid.origin, 0.0)[:2]
    arrays = ["delr" + _widths(grid, 0, thickness), "delc" + _widths(grid, 1, thickness)]
    if grid.has_flat_layers:
        top, *bottoms = grid.edges(2)[::-1].tolist() if grid.dim == 3 else (thickness, 0.0)
        arrays += [
            f"top\n    CONSTANT {top!r}",
            "botm LAYERED" + "".join(f"\n    CONSTANT {z!r}" for z in bottoms),
        ]
    known_units = [] if units == "unknown" else [f"LENGTH_UNITS {units}"]
    return blocks(
        OPTIONS=[*known_units, f"XORIGIN {x!r}", f"YORIGIN {y!r}"],
        DIMENSIONS=[f"NLAY {layers}", f"NROW {rows}", f"NCOL {columns}"],
        GRIDDATA=[*arrays, *more],
    )
