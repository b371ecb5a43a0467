"""Reading a result file."""

from __future__ import annotations

import json
import os
import tomllib
from collections.abc import Collection
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import Grid
from hpcfield.io.result.geometry import stored_grid
from hpcfield.io.result.netcdf import open_dataset
from hpcfield.io.result.schema import FAILURES, FORMAT_VERSION, MEMBER, SUMS, Schema, Variable
from hpcfield.io.text.decode import file_size, first_bytes


class Unreadable(InputError):
    """A file that may well be a result, but cannot be read here and now."""


def file_and_group(path: str | os.PathLike[str]) -> tuple[str | os.PathLike[str], str]:
    """A path such as sweep.nc/case_0 names a group of a file. Any other has no group."""
    if isinstance(path, str | os.PathLike) and os.path.isfile(Path(path).parent):  # noqa: PTH113
        return Path(path).parent, Path(path).name
    return path, ""


class Result:
    """An open result file, as ``open_result`` returns it.

    ``result["head"]`` is a netCDF variable, and ``result["head"][0]`` reads just that slice. Missing
    values are NaN, or −1 among whole numbers.

    Attributes
    ----------
    path : pathlib.Path
        The file.
    attributes : dict
        Its global attributes, such as ``title`` and ``versions``.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        path, group = file_and_group(path)
        file_size(path)
        self.path = Path(path)
        try:
            self._file = open_dataset(path)
        except (OSError, RuntimeError, UnicodeError) as error:
            if first_bytes(path, 4) == b"\x89HDF":
                raise Unreadable(f"{path} is damaged, or another program is writing it ({error})") from None
            raise InputError(f"{path} is not a netCDF file") from None
        self._file.set_auto_maskandscale(False)
        self._opened = self._file  # what `close` closes
        self.attributes = vars(self._file)  # netCDF4 gives a new table of the attributes
        version = self.attributes.get("format_version")
        if not isinstance(version, np.integer) or "study" not in self.attributes:
            self.close()
            raise InputError(f"{path} is not a result of hpcfield")
        if version > FORMAT_VERSION:
            self.close()
            raise Unreadable(f"{path} has format {version}, which needs a newer release of hpcfield")
        if group:
            self._enter(group)

    def _enter(self, name: str) -> None:
        if name not in (known := self._group_names()):
            self.close()
            advice = checks.suggestion(name, known) if known else "it holds one ensemble"
            raise InputError(f"{self.path} has no group {name!r}; {advice}")
        self.path, self._file = self.path / name, self._file.groups[name]
        self.attributes = vars(self._file)

    def _group_names(self) -> list[str]:
        return [name for name in self._file.groups if name != SUMS]

    def _group(self, name: str) -> Result:
        group = object.__new__(Result)
        group.path, group._file, group._opened = self.path, self._file, None
        group._enter(name)
        return group

    @cached_property
    def groups(self) -> dict[str, Result]:
        """The results within this one, by name, such as a sweep's ``case_0``. They close with it."""
        return {name: self._group(name) for name in self._group_names()}

    def case(self, number: int) -> Result:
        """Give one case of a sweep, which holds what that study alone would.

        Parameters
        ----------
        number : int
            Its place along the dimension ``case``, from 0.

        Returns
        -------
        Result
            It can be read as long as the sweep's file is open.
        """
        return self._group(f"case_{checks.integer('the case', number, 0)}")

    def close(self) -> None:
        """Close the file. Its variables can then not be read."""
        if self._opened is not None:
            self._opened.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def names(self) -> list[str]:
        """The variables, coordinates included."""
        return list(self._file.variables)

    def __contains__(self, name: object) -> bool:
        return name in self._file.variables

    def __getitem__(self, name: str) -> Any:
        if not self._has(name):
            raise InputError(f"{self.path} holds no {name!r}; {checks.suggestion(name, self.names)}")
        variable = self._file[name]
        if name in self._file.groups:
            raise InputError(f"{name} is a group of {self.path}, not a variable; use result.groups")
        if variable.chunking() != "contiguous":
            variable.set_var_chunk_cache(size=2**16)
        return variable

    @cached_property
    def study(self) -> dict[str, Any]:
        """The resolved study, which ``load_study`` takes."""
        return tomllib.loads(self.attributes["study"])

    @cached_property
    def grid(self) -> Grid:
        """The study's grid, with its widths and layers. It needs none of the study's input files."""
        if "x_bounds" in self:
            return stored_grid(self)
        if "grid" not in self.study and "modflow" not in self.study:
            raise InputError(f"{self.path} holds the values of a function, which has no grid")
        swept = self.study.get("sweep", ())
        if any(key.partition(".")[0] == "grid" or key == "modflow.simulation" for key in swept):
            raise InputError(f"the cases of {self.path} have different grids; use result.case(0).grid")
        if sites := [group for group in self.groups.values() if "x_bounds" in group]:
            return max((group.grid for group in sites), key=lambda grid: grid.size)
        if "grid" not in self.study:
            raise InputError(f"{self.path} holds no cells yet")
        return Grid(**self.study["grid"])

    @cached_property
    def realizations(self) -> np.ndarray:
        """The numbers of the realizations held, in the order of the file."""
        return np.asarray(self[MEMBER][:])

    @property
    def failures(self) -> dict[int, str]:
        """Why realizations failed, by their numbers, for up to 20. ``converged`` is 0 for all that did."""
        return {int(number): why for number, why in json.loads(self.attributes.get(FAILURES, "{}")).items()}

    def _has(self, name: str) -> bool:
        """Whether there is a variable, which may be in a group."""
        try:
            self._file[name]
        except (IndexError, KeyError):
            return False
        return True

    def _schema(self, only: Collection[str] | None = None) -> Schema:
        """What it takes to start another file like this one, or with `only` some variables of it."""
        found = dict(self._file.variables)
        if SUMS in self._file.groups:
            found |= {f"{SUMS}/{name}": item for name, item in self._file[SUMS].variables.items()}
        if only is not None:
            wanted = {each for name in only for each in (name, *found[name].dimensions)}
            found = {name: item for name, item in found.items() if name in wanted}
        used = {name for item in found.values() for name in item.dimensions} - {MEMBER}
        variables = []
        for name, item in found.items():
            item.set_auto_chartostring(False)
            attributes = {key: value for key, value in vars(item).items() if key != "_FillValue"}
            fixed = MEMBER not in item.dimensions and name in self
            values = item[...] if fixed else None
            complete = fixed and "_FillValue" not in vars(item)
            variables.append(
                Variable(name, item.dimensions, attributes, item.dtype.str[1:], values, complete)
            )
        sizes = {name: len(size) for name, size in self._file.dimensions.items() if name in used}
        return Schema(sizes, tuple(variables), {k: v for k, v in self.attributes.items() if k != FAILURES})


def open_result(path: str | os.PathLike[str]) -> Result:
    """Open a result file of this or any earlier release, for use in a ``with`` block.

    Parameters
    ----------
    path : path
        A netCDF file that a run or a merge has written, or a group of one, such as ``"sweep.nc/case_0"``.

    Returns
    -------
    Result
        Its variables by name, which are read only when sliced, and its ``study``, ``grid``, ``names`` and
        ``realizations``.

    Examples
    --------
    >>> report = hf.run_ensemble(lambda n: [n, 2 * n], 3, "pairs.nc", quiet=True)
    >>> with hf.open_result("pairs.nc") as result:
    ...     result["value"][2]
    array([2., 4.])
    """
    return Result(path)
