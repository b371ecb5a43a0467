"""A field as conductivity for the very model that a study has read."""

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.errors import InputError, InputWarning
from hpcfield.grid import Grid
from hpcfield.io.modflow.package import Package
from hpcfield.io.modflow.reader import read_model
from hpcfield.io.write.common import Gridded
from hpcfield.io.write.modflow import blocks, conductivities, opened, write_files

_STEM, _NOTES = "model", "INSTRUCTIONS.txt"
_NAMES = ("k", "k22", "k33")
_ORDER = (
    "Each array covers all cells, from the top layer and the northern row, with a line for each row.\n"
    "Inactive cells hold a value that has no meaning.\n"
)


def write_for_model(
    folder: Path, simulation: Path, grid: Grid, log_k: list[Any], active: Any, factors: Mapping[str, float]
) -> list[Path]:
    """Write ln K along each axis as an NPF package, with its arrays and a note on how to use them.

    `factors` are those keys of `[modflow]` by which the realization's stresses differ from the model's.
    """
    mask = None if active is None else Gridded.of("active", active, grid, None)
    fields = Gridded.components("log_conductivity", log_k, grid, None)
    arrays: dict[str, Any] = {n: conductivities(each, mask) for n, each in zip(_NAMES, fields, strict=True)}
    try:
        site, npf = read_model(simulation)
        then = True if mask is None else mask.read((slice(None),) * 3) > 0
        if site.grid != grid or np.any(then != (True if site.active is None else site.active)):
            raise InputError(f"the cells of {simulation} have changed since the run")
    except InputError as error:
        _spare_the_model(folder, [simulation])
        _warn(f"only the arrays are written, and no NPF file: {error}")
        texts = {}
        steps = (
            "Read these files with OPEN/CLOSE as K, K22 and K33 in the NPF package of a copy of the model.\n"
            "All three are conductivities, so remove K22OVERK and K33OVERK.\n"
        )
    else:
        _spare_the_model(folder, site.files)
        arrays = _as_the_model_has_them(arrays, npf, grid)
        options = [line.text for line in npf.rows("OPTIONS")]
        texts = {npf.path.name: blocks(OPTIONS=options, GRIDDATA=[opened(_STEM, name) for name in arrays])}
        steps = _steps(simulation, npf)
    if listed := ", ".join(f"modflow.{key} = {value!r}" for key, value in factors.items() if value != 1):
        _warn(remark := f"this realization also has {listed}; apply that to the model to get the same heads")
        steps += f"Only the conductivity is written, and {remark}.\n"
    return write_files(folder, texts | {_NOTES: steps + _ORDER}, _STEM, arrays)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def _as_the_model_has_them(arrays: dict[str, Any], npf: Package, grid: Grid) -> dict[str, Iterable[Any]]:
    """K22 and K33 are ratios if the model says so, and are left out if it does and they equal K."""
    whole = {name: np.concatenate([slab.ravel() for slab in slabs]) for name, slabs in arrays.items()}
    chosen = {"icelltype": npf.array("ICELLTYPE", grid.shape), "k": whole["k"]}
    for name in _NAMES[1:]:
        if name.upper() in npf or not np.array_equal(whole[name], whole["k"]):
            chosen[name] = whole[name] / whole["k"] if f"{name.upper()}OVERK" in npf else whole[name]
    return {name: each.reshape(grid.shape) for name, each in chosen.items()}


def _steps(simulation: Path, npf: Package) -> str:
    ratios = "".join(
        f"{name} holds ratios to K, as in the model.\n" for name in ("K22", "K33") if f"{name}OVERK" in npf
    )
    name = os.path.relpath(npf.path, simulation.parent)
    return (
        f"1. Make a copy of the model in {simulation.parent}.\n"
        f"2. Put the files {_STEM}.*.txt beside the copy's {simulation.name}.\n"
        f"3. Replace its {name} by the file of that name here.\n{ratios}"
    )


def _spare_the_model(folder: Path, files: Iterable[Path]) -> None:
    if folder.resolve() in {file.resolve().parent for file in files} or (folder / "mfsim.nam").exists():
        raise InputError(
            f"{folder} holds files of a MODFLOW model, which are never replaced; export elsewhere"
        )
