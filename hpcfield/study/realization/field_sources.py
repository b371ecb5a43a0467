"""Where a study's conductivity comes from: generators, the user's files, or the MODFLOW model alone."""

import math
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import numpy as np

import hpcfield
from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.fields.scores import FACIES_REFUSAL, Scores
from hpcfield.fields.site import SiteGenerator, of_zones, unit_counts, zones_of
from hpcfield.fields.zone import naming
from hpcfield.grid import AXES, Grid
from hpcfield.study.config.models import Table, call, keys_of, require_known, section
from hpcfield.study.config.sections.field import ConditioningSection
from hpcfield.study.realization.field_generator import PartGenerator, UnusableField, is_light
from hpcfield.study.realization.field_tables import Part, joined_table, modflow_rule, parts_of
from hpcfield.study.realization.modflow_k import ModflowK
from hpcfield.study.realization.stage import Setup, block_bytes

Fields = tuple[np.ndarray, ...]  # this rank's block of ln K, or one for each axis
Drawn = tuple[Fields, np.ndarray | None]  # and the facies


class FieldSource(Protocol):
    """Gives each realization its field. All the grid's ranks call its methods.

    For a calibration, `draw` is split in two: `gaussian` gives the block to update, and `from_gaussian` turns
    any such block into fields, also in a source of another mean, variance or trend.
    """

    description: str
    table: Table  # `[field]`, with the defaults and the choices filled in
    per_axis: bool  # whether there is a field for each axis
    units: int  # the number of facies, or 0
    subgrid: Any  # the `Subgrid` whose resolved scales the fields hold, or None
    varies: bool  # whether the realizations have different fields
    calibration_refusal: str  # why its fields cannot be calibrated; empty if they can

    @property
    def scales(self) -> tuple[float, ...] | None:
        """The longest integral scale along each axis, if there is a model."""

    @property
    def measured(self) -> np.ndarray:
        """The (n, dim) places of the measured conductivities."""

    def memory(self, grid: Grid) -> int: ...

    def covariance_error(self) -> float | None: ...

    def draw(self, realization: int, facies: bool) -> Drawn: ...

    def gaussian(self, realization: int) -> np.ndarray: ...

    def from_gaussian(self, block: np.ndarray) -> Fields: ...


def source_of(setup: Setup) -> FieldSource:
    field = setup.study.field
    if setup.study.conditioning and (not field or "file" in field):
        raise InputError(f"[conditioning] needs a model in [field]{', not a file' * bool(field)}")
    if not field and setup.site.log_k is not None:
        return ModflowFields(setup)
    return (StoredFields if "file" in field else GeneratedFields)(setup)


class GeneratedFields:
    """Fields of a model, or of one for each layer or zone."""

    varies = True

    def __init__(self, setup: Setup) -> None:
        study, grid, self._modflow = setup.study, setup.grid, ModflowK.of(setup)
        self._grid, self._seed, self._notes = grid, study.seed, setup.notes
        parts, built = parts_of(setup), []
        for part in parts:
            with naming(part.name):
                built.append(PartGenerator(setup, part, self._modflow.log_k if self._modflow else None))
        self.table = joined_table(study.field, parts, [each.table for each in built])
        self.description = ", ".join(dict.fromkeys(each.description for each in built))
        if parts[0].name:
            self.description += f" in {len(parts)} {parts[0].name.split()[0]}{'s' * (len(parts) > 1)}"
        self.subgrid, self._choosing = built[0].subgrid, max(each.choosing for each in built)
        self.per_axis = bool(self._modflow and self._modflow.per_axis)
        zones = [each.zone for each in built]
        self.units = sum(unit_counts(zones)) * any(each.table["model"] == "facies" for each in built)
        self.calibration_refusal = FACIES_REFUSAL * (self.units > 0)
        for part, each in zip(parts, built, strict=True) if setup.reports else ():
            self._report(part, each)
        self._generator = of_zones(zones)
        setup.require_memory(self._generator.memory(grid))
        if study.conditioning:
            dim, loaded = max(each.model.dim for each in built), setup.loaded.setdefault("conditioning", {})
            self._generator = self._conditioned(study.conditioning, dim, loaded)

    def _note(self, name: str, text: str) -> None:
        if name.startswith("layer") and self._modflow:
            name += f" (MODFLOW's layer {self._grid.cells[2] - int(name.split()[1])})"
        self._notes.append(f"{name}: {text}" if name else text)

    def _report(self, part: Part, built: PartGenerator) -> None:
        frame = built.zone.frame
        if frame.grid.dim < self._grid.dim and part.layer is None:
            self._note(part.name, "the grid has one layer, and the model of the field is 2-D")
        if frame.follows:
            self._note(
                part.name, f"the field follows the layers, each taken as {frame.grid.steps[2]:.4g} thick"
            )
        if self._modflow and built.rule:
            stated = "modflow_k" in part.table
            self._note(part.name, self._modflow.note(built.rule, built.model.mean, part.cells, stated))

    @section("conditioning")
    def _conditioned(self, data: ConditioningSection, dim: int, loaded: Table) -> SiteGenerator:
        grid, options = self._grid, data.model_dump(exclude_none=True, exclude={"file", "mean"})
        options["coordinates"] = data.coordinates or AXES[: dim if grid.cells[2:] == (1,) else grid.dim]
        if loaded.get("options") != options:
            with grid.comm.agree_on_errors():
                loaded.update(rows=hpcfield.io.read_points(data.file, **options), options=options)
        rows = loaded["rows"]
        known: Table = {"error_variance": rows.error_variance, "mean": data.mean}
        generator = self._generator.conditioned(rows.points, rows.values, **known)
        if rows.skipped:
            self._notes.append(f"{rows.skipped} row(s) of {Path(data.file).name} were skipped")
        for zone in zones_of(generator, grid):
            with naming(zone.name):
                near = getattr(zone.generator, "require_near", None)
                free = "holds no measurement, so its field is not conditioned, and keeps its own mean"
                self._note(zone.name, near(zone.frame.grid) if near else free)
        return generator

    @cached_property
    def _scores(self) -> Scores:
        return Scores(self._generator, self._grid)

    @property
    def scales(self) -> tuple[float, ...] | None:
        return None if self.units else self._scores.scales

    @property
    def measured(self) -> np.ndarray:
        return self._generator._measured

    def memory(self, grid: Grid) -> int:
        own = max(self._generator.memory(grid), self._choosing * block_bytes(grid))
        return own + (5 if self.per_axis else bool(self._modflow)) * block_bytes(grid)

    def covariance_error(self) -> float | None:
        return self._generator.covariance_error(self._grid)

    def draw(self, realization: int, facies: bool) -> Drawn:
        field: Any = self._generator.draw(self._seed, realization)
        return self._by_axis(field.on(self._grid)), field.facies_on(self._grid) if facies else None

    def gaussian(self, realization: int) -> np.ndarray:
        return self._scores.draw(self._seed, realization)

    def from_gaussian(self, block: np.ndarray) -> Fields:
        return self._by_axis(self._scores.log_k(block))

    def _by_axis(self, log_k: np.ndarray) -> Fields:
        return self._modflow.by_axis(log_k) if self._modflow else (log_k,)


class _WithoutModel:
    """What the sources share that have no statistical model."""

    _grid: Grid
    units = 0
    subgrid = None
    scales = None

    @property
    def measured(self) -> np.ndarray:
        return np.empty((0, self._grid.dim))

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
