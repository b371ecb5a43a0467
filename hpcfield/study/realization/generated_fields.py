"""A study's fields from statistical models, perhaps conditioned on measurements."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

import hpcfield
from hpcfield.fields.scores import FACIES_REFUSAL, Scores
from hpcfield.fields.site import SiteGenerator, of_zones, unit_counts, zones_of
from hpcfield.fields.zone import naming
from hpcfield.grid import AXES, Grid
from hpcfield.study.config.models import Table, section
from hpcfield.study.config.sections.field import ConditioningSection
from hpcfield.study.realization.field_generator import PartGenerator
from hpcfield.study.realization.field_sources import Drawn, Fields
from hpcfield.study.realization.field_tables import Part, joined_table, parts_of
from hpcfield.study.realization.modflow_k import ModflowK
from hpcfield.study.realization.stage import Setup, block_bytes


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
