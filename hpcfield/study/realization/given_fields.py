"""A study's fields where no model draws them: the user's files, or a MODFLOW model's own K."""

import math

import numpy as np

import hpcfield
from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.grid import Grid
from hpcfield.study.config.models import Table, call, keys_of, require_known
from hpcfield.study.realization.field_generator import UnusableField, is_light
from hpcfield.study.realization.field_sources import Drawn, Fields
from hpcfield.study.realization.field_tables import modflow_rule
from hpcfield.study.realization.modflow_k import ModflowK
from hpcfield.study.realization.stage import Setup, block_bytes


class _WithoutModel:
    """What the sources share that have no statistical model."""

    units = 0
    subgrid = None

    def covariance_error(self) -> float | None:
        return None


class ModflowFields(_WithoutModel):
    """The model's own K in every realization."""

    description = "the model's own K"
    varies = False
    calibration_refusal = ""

    def __init__(self, setup: Setup) -> None:
        own = ModflowK(setup)
        self._grid, self.per_axis, self._fields = setup.grid, own.per_axis, own.by_axis(own.log_k)
        self.table: Table = {}
        if setup.study.realizations > 1:
            setup.notes.append("without [field], every realization has the model's own K")

    def memory(self, grid: Grid) -> int:
        return len(self._fields) * block_bytes(grid)

    def draw(self, realization: int, facies: bool) -> Drawn:
        return self._fields, None

    def gaussian(self, realization: int) -> np.ndarray:
        return np.zeros(self._grid.block_shape)

    def from_gaussian(self, block: np.ndarray) -> Fields:
        return self._fields


class StoredFields(_WithoutModel):
    """Fields from files: member r for realization r, or the same field for all."""

    description = "fields from a file"

    def __init__(self, setup: Setup) -> None:
        study = setup.study
        self._grid, self._active, self.table = setup.grid, setup.active, dict(study.field)
        self._modflow, rule = ModflowK.of(setup), modflow_rule(self.table, setup)
        self._about = self._modflow.log_k if self._modflow and rule == "vary" else None
        self.table.pop("modflow_k", None)
        if checks.flag("subgrid", self.table.pop("subgrid", False)):
            raise InputError("subgrid needs a model, since a file does not say what its cells leave out")
        require_known(
            self.table, ["file", *keys_of(hpcfield.io.read_field, "path", "grid", "active")], "a file"
        )
        self.per_axis = any(isinstance(self.table.get(key), list) for key in ("file", "variable"))
        self._requests = self._split(self.table)
        if self._modflow and rule:
            self.table["modflow_k"] = rule
            self._modflow = self._take_anisotropy(self._modflow, rule, setup)
        self._members = min(self._count(request) for request in self._requests)
        if 1 < self._members < study.realizations:
            raise InputError(f"the file holds {self._members} fields, fewer than the realizations")
        if self._members > 1 and study.realizations == 1:  # a grid that is too small looks just like this
            raise InputError(
                f"the file holds {self._members} times as many values as the grid has cells; "
                "correct grid.cells, or choose a member, or raise realizations"
            )
        self.varies = self._members > 1
        by_axis = self.varies and len(self._requests) > 1
        self.calibration_refusal = "fields from a file for each axis cannot be calibrated" * by_axis
        self._kept: Drawn | None = None
        first = None if is_light(setup) else self.draw(0, False)
        self._kept = first if self._members == 1 else None
        if self._members != study.realizations:
            many = f"using the first {study.realizations} of {self._members} fields in the file"
            setup.notes.append(many if self._members > 1 else "every realization has the same field")

    def _take_anisotropy(self, modflow: ModflowK, rule: str, setup: Setup) -> ModflowK | None:
        """The model whose ratios between the axes apply: none if the files give all axes."""
        if not self.per_axis:
            self.per_axis = modflow.per_axis
            setup.notes.append(modflow.note(rule, math.nan, None, True))
            return modflow
        if rule == "vary":
            raise InputError('modflow_k = "vary" takes one field, not one for each axis')
        setup.notes.append("the fields for each axis replace the model's K, K22 and K33")
        return None

    def _split(self, table: Table) -> list[Table]:
        count = self._grid.dim if self.per_axis else 1
        files, variables = (
            checks.per_axis(k, table.get(k), count, lambda _, v: v) for k in ("file", "variable")
        )
        rest = {key: value for key, value in table.items() if key != "file"}
        return [rest | {"path": file, "variable": name} for file, name in zip(files, variables, strict=True)]

    def _count(self, request: Table) -> int:
        shared = {key: request[key] for key in keys_of(hpcfield.io.count_members) if key in request}
        return 1 if "member" in request else hpcfield.io.count_members(grid=self._grid, **shared)

    def memory(self, grid: Grid) -> int:
        return (3 * len(self._requests) + 5 * bool(self._modflow)) * block_bytes(grid)

    def draw(self, realization: int, facies: bool) -> Drawn:
        if self._kept is not None:
            return self._kept
        fields = self._read(realization)
        return (fields if len(fields) > 1 else self._by_axis(fields[0])), None

    def gaussian(self, realization: int) -> np.ndarray:
        """A file does not say what lies beneath its fields, so they are updated as they are."""
        return np.nan_to_num(self._read(realization)[0])

    def from_gaussian(self, block: np.ndarray) -> Fields:
        return self._by_axis(block if self._active is None else np.where(self._active, block, np.nan))

    def _by_axis(self, values: np.ndarray) -> Fields:
        log_k = values if self._about is None else values + self._about
        return self._modflow.by_axis(log_k) if self._modflow else (log_k,)

    def _read(self, realization: int) -> Fields:
        member = {"member": realization} if self._members > 1 else {}
        fixed = {"grid": self._grid, "active": self._active}
        try:
            return tuple(call(hpcfield.io.read_field, "a file", r | member, **fixed) for r in self._requests)
        except InputError as error:  # only this member is at fault if the files are still there, and whole
            if member and min(map(self._count, self._requests)) == self._members:
                raise UnusableField(str(error)) from None
            raise
