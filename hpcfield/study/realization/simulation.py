"""A study made ready on one group of ranks: the task that takes each realization through the stages."""

import copy
from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Any

from hpcfield import checks
from hpcfield.analysis.moments import HELD_TERMS
from hpcfield.errors import InputError
from hpcfield.grid import Grid
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.config.differences import with_rules
from hpcfield.study.config.files import input_digests
from hpcfield.study.config.grid import grid_of, resolved
from hpcfield.study.config.models import section
from hpcfield.study.config.schema import Study
from hpcfield.study.config.tables import plain_copy
from hpcfield.study.realization.outputs import Outcome, Output
from hpcfield.study.realization.site_advice import advise, explaining_places
from hpcfield.study.realization.stage import MAPPED_CELLS, Setup, Stage, block_bytes
from hpcfield.study.results.averaged import with_quantities
from hpcfield.study.results.schema import build_schema, with_site
from hpcfield.study.run.task import Record

# By section, in the order in which they run. Only those that a study has are imported.
STAGES = {
    "field": "hpcfield.study.realization.field_stage:FieldStage",
    "flow": "hpcfield.study.realization.flow_stage:FlowStage",
    "observations": "hpcfield.study.realization.observations_stage:ObservationsStage",
    "upscaling": "hpcfield.study.realization.upscaling_stage:UpscalingStage",
    "transport": "hpcfield.study.realization.transport_stage:TransportStage",
    "contaminant": "hpcfield.study.realization.contaminant_stage:ContaminantStage",
    "quantities": "hpcfield.study.realization.quantities_stage:QuantitiesStage",
}
TRANSIENT = "hpcfield.study.realization.transient_stage:TransientStage"  # for flow and observations in time


def all_outputs() -> list[tuple[str, Output]]:
    """Every output that any study can have, with the section of its stage."""
    paths = STAGES | {"periods": TRANSIENT}
    return [(name, output) for name, path in paths.items() for output in resolve_name(path).OUTPUTS]


def _has(study: Study, stage: str) -> bool:
    return study.has_flow if stage == "flow" else getattr(study, stage) is not None


def _share_modflow(study: Study, comm: Communicator) -> dict[str, Any]:
    """Give all ranks the study's MODFLOW model, if it has one. Returns the table `units` that follows."""
    if not study.modflow:
        return {}
    with section("modflow"):
        return resolve_name("hpcfield.study.config.modflow:share_model")(study, comm)


class Simulation:
    """All ranks of the `world` build one together, each for its `group`; bad input stops them all.

    Without a world nothing is refused for its size, and nothing large is set up.
    """

    def __init__(self, study: Study, group: Communicator, world: Communicator | None) -> None:
        self.study, self.notes = study, list[str]()
        units = _share_modflow(study, world or group)
        digests = (world or group).share(lambda: input_digests(study.tables()))
        self.grid = grid = grid_of(study, group)
        usual = [] if study.has_flow else ["log_conductivity"]
        save = usual if study.output.save is None else study.output.save
        setup = Setup(study, grid, world, set(save), self.notes)
        if study.quantities:
            setup.wanted.add("steps")  # which also brings the particles' last positions
        kinds = {name: resolve_name(STAGES[name]) for name in STAGES if _has(study, name)}
        if (study.flow and study.flow.periods) or (study.modflow and setup.site.periods):
            kinds["flow"] = resolve_name(TRANSIENT)
            kinds.pop("observations", None)
        setup.require_memory(block_bytes(grid) + max(kind.least_memory(grid) for kind in kinds.values()))
        self._kinds = kinds
        with explaining_places(setup):
            self._build_stages(setup)
        with section("output"):
            chosen = self._select_outputs(save)
        setup.require_memory(self.memory(grid))
        source, tables = setup.stages["field"].source, study.tables() | units
        if "grid" in tables:
            tables["grid"] = resolved(tables["grid"], grid)
        tables |= {"field": source.table, "output": tables["output"] | chosen}
        self.manifest = {"study": plain_copy(tables), "inputs": with_rules(digests)}
        coordinates = [coordinate for stage in self._stages for coordinate in stage.coordinates()]
        error = source.covariance_error() if world else None
        found = setup.attributes | ({} if error is None else {"covariance_error": error})
        if study.modflow:
            found |= {"modflow_origin": list(setup.site.origin), "modflow_rotation": setup.site.rotation}
        self.schema = build_schema(self.manifest, grid, coordinates, self._saved, self._mapped, found)
        if setup.at_site:
            advise(setup)
            self.schema = with_site(self.schema, self.manifest["study"], setup.site)
        self.description = f"{' × '.join(map(str, grid.cells))} cells, {source.description}"

    def _build_stages(self, setup: Setup) -> None:
        for name, kind in self._kinds.items():
            if name not in setup.stages:
                with section("modflow" if name == "flow" and self.study.modflow else name):
                    setup.stages[name] = kind(setup)
        self._setup, self.stages = setup, setup.stages
        self._stages: list[Stage] = list(setup.stages.values())

    def varied(self, study: Study, kept: Mapping[str, Stage]) -> "Simulation":
        """That of a study which has the same outputs, with its first few stages given. The group calls it."""
        other, setup = copy.copy(self), copy.copy(self._setup)
        other.study = setup.study = study
        setup.world, setup.notes, setup.stages = setup.world and self.grid.comm, [], dict(kept)
        setup.attributes, setup.reports, setup.first_stages = {}, False, self.stages
        if "flow" not in kept:
            vars(setup).pop("site", None)
        other._build_stages(setup)
        return other

    def _select_outputs(self, save: list[str]) -> dict[str, Any]:
        """Choose what to save and to map, and return those keys of `[output]`."""
        possible = [output for stage in self._stages for output in stage.outputs()]
        mappable, maps = [output for output in possible if output.mappable], self.study.output.maps
        if maps is None:
            small = [stage for stage in self._stages if self.grid.size * stage.grid_count <= MAPPED_CELLS]
            usual = [output for stage in small for output in stage.outputs() if output.mappable]
            maps = [
                str(output.request) for output in usual if output.dimensions in ("grid", "flow_time grid")
            ]
        for key, names, offered in (("save", save, possible), ("maps", maps, mappable)):
            for name in names:
                if all(output.request != name for output in offered):
                    raise self._refusal(key, name)
        self._saved = [
            output for output in possible if output.request in (None, *save) and not output.only_mapped
        ]
        self._mapped = [output for output in mappable if output.request in maps]
        self._mapped += [output for output in possible if output.only_mapped]
        return {"save": sorted(set(save)), "maps": sorted(set(maps))}

    def _refusal(self, key: str, request: str) -> InputError:
        listed = [(name, output) for name, output in all_outputs() if output.mappable or key == "save"]
        known = {
            output.request: (name, output) for name, output in listed if output.request and name in STAGES
        }
        name, output = known[checks.choice(f"entry of {key}", request, sorted(known))]
        lacking = f"[{name}]" if not _has(self.study, name) else output.needs or "steady flow"
        return InputError(f"{key} lists {request}, which needs {lacking}")

    def memory(self, grid: Grid) -> int:
        """About the most bytes of arrays on a rank with this grid's block. Communicates nothing."""
        peak = kept = 0
        for stage in self._stages:
            peak, kept = max(peak, kept + stage.memory(grid)), kept + stage.kept_memory(grid)
        surfaces = 0 if grid.has_flat_layers else 2 * grid.surfaces.nbytes  # whole, with the cells' centres
        return peak + surfaces + block_bytes(grid) * HELD_TERMS * len(self._mapped)

    def solve(self, realization: int) -> Outcome:
        """Run the stages. One that cannot do its work ends the realization, not the ensemble."""
        outcome = Outcome(grid=self.grid, realization=realization, study=self.study)
        for stage in self._stages:
            try:
                stage.run(outcome)
            except stage.FAILURES as error:
                outcome.failure, outcome.refused = str(error), isinstance(error, InputError)
                break
        return outcome

    def run(self, realization: int) -> Record:
        """Of a realization that fails, only the field is kept, to show why."""
        with section(f"realization {realization}"):
            outcome = self.solve(realization)
        saved, mapped = self._saved, self._mapped
        if outcome.failure:
            field = [] if outcome.log_k is None else [output.name for output in self._stages[0].OUTPUTS]
            saved, mapped = [output for output in saved if output.name in field], []
        values = {output.name: output.value(outcome) for output in saved} | dict(outcome.quantities)
        self.schema = with_quantities(self.schema, self.study.quantities, values, realization)
        arrays = ((output.name, output.value(outcome)) for output in mapped)
        return Record(values, arrays, outcome.failure, outcome.refused)
