"""A calibration made ready on one group of ranks: all that can be refused is refused here."""

from __future__ import annotations

from typing import Any

import numpy as np

from hpcfield.calibration.smoother import FEWEST_MEMBERS, Smoother
from hpcfield.calibration.store import EnsembleStore
from hpcfield.errors import InputError
from hpcfield.flow.site import Site
from hpcfield.grid import Grid
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.calibration.data import RIVER_FLOW, read_data
from hpcfield.study.calibration.forward import ForwardTask, Sampler, forward_simulation
from hpcfield.study.calibration.members import Members, updated_keys
from hpcfield.study.calibration.variables import check_quantity_names
from hpcfield.study.config.grid import grid_of
from hpcfield.study.config.load import with_values
from hpcfield.study.config.models import section
from hpcfield.study.config.schema import Study
from hpcfield.study.realization.site import site_of
from hpcfield.study.realization.stage import MAPPED_CELLS
from hpcfield.study.realization.uncertain import build_simulation
from hpcfield.study.run import resources

MOST_PREDICTIONS = 10**8  # members × data, which every rank holds for each step
_USUAL_STEPS = 10
_PREDICTION_ARRAYS = 5 * _USUAL_STEPS  # the predictions of each step, and what an update makes of them


class Problem:
    """The data, the smoother and the forward model of a study. All ranks of the `world` build one together.

    `manifest`, `schema`, `description` and `notes` are those of the whole study, whose own simulation is
    built only to be checked: it would take memory during the steps. A mere check has no `world`.
    """

    def __init__(self, study: Study, group: Communicator, world: Communicator | None) -> None:
        assert study.calibration
        self.grid = grid = grid_of(study, group)
        if study.output.maps is None and grid.size > MAPPED_CELLS:  # small beside the members on disk
            study = with_values(study, {"output.maps": ["log_conductivity"]})
        self.study, settings = study, study.calibration
        assert settings
        with section("calibration"):
            self.keys = _checked_keys(study)
        whole = build_simulation(study, group, world)
        self.manifest, self.schema, self.description = whole.manifest, whole.schema, whole.description
        self.notes, self._whole_memory = list(whole.notes), {grid.comm.size: whole.memory(grid)}
        self._whole = None if world else whole
        with section("calibration"):
            self.updates_field = _updates_field(whole.stages["field"].source, self.keys)
            site = site_of(study, grid, {})
            rivers = _river_names(site, whole.stages["flow"])
            del whole
            with (world or group).agree_on_errors():
                self.data = data = read_data(settings, grid, rivers)
            if len(data) * study.realizations > MOST_PREDICTIONS:
                raise InputError(
                    f"{len(data)} data for {study.realizations} members are more than the limit of "
                    f"{MOST_PREDICTIONS:.0e} in all; thin out the time series"
                )
            options = settings.given("steps", "localisation")
            options["names"] = [data.short_row(datum) for datum in range(len(data))]
            self.sampler = Sampler(data, site)
            self.smoother = Smoother(data.value, data.error, study.seed, turns=self.sampler.turns, **options)
            maps = self.manifest["study"]["output"]["maps"]
            self.forward = forward_simulation(study, self.sampler, maps, group, world)
        self.notes += self._own_notes()
        if world:
            resources.require_memory(world, self.memory(grid))

    def _own_notes(self) -> list[str]:
        what = ["the field"] * self.updates_field + self.keys
        notes = [f"calibrating {', '.join(what)} against {len(self.data)} data"]
        if kept := [key for key in self.study.uncertain or () if key not in self.keys]:
            notes.append(f"the data do not depend on {', '.join(kept)}, so the drawn values stay")
        if (self.data.quantity == RIVER_FLOW).any():
            notes.append(
                "a river's flow is positive into the aquifer, so that of a gaining river is negative"
            )
        return notes

    def member_store(self, folder: Any) -> EnsembleStore | None:
        return EnsembleStore(folder, self.grid.shape, self.study.realizations) if self.updates_field else None

    def task(self, members: Members) -> ForwardTask:
        return ForwardTask(self.forward, self.sampler, members, len(self.data))

    def memory(self, grid: Grid) -> int:
        """About the most bytes of arrays on a rank with this grid's block, in any phase."""
        store, block = self.member_store(""), 8 * int(np.prod(grid.block_shape))
        whole = self._whole.memory(grid) if self._whole else self._whole_memory[grid.comm.size]
        steps = self.forward.memory(grid) + (store.memory_bytes if store else 0)
        return max(whole, steps) + block + 8 * _PREDICTION_ARRAYS * len(self.data) * self.study.realizations

    def working_bytes(self, groups: int = 1) -> int:
        """About what the steps keep on disk until the result is whole, and what they add to it."""
        store, count = self.member_store(""), self.study.realizations
        prior = self.task(Members(0, store, [], np.empty(0), np.empty(0))).schema
        steps = _USUAL_STEPS * 9 * len(self.data) * count
        return (store.disk_bytes if store else 0) + resources.disk_bytes(prior, count, count, groups) + steps


def _river_names(site: Site, stage: Any) -> list[str | None]:
    """As the result numbers them. Transient flow counts those of all its periods."""
    if site.periods:
        return list(stage.solver.river_names)
    return [river.name for river in site.options.get("rivers") or ()]


def _checked_keys(study: Study) -> list[str]:
    if not study.has_flow:
        raise InputError("needs flow, from [flow] or [modflow]")
    if study.realizations < FEWEST_MEMBERS:
        raise InputError(
            f"needs at least {FEWEST_MEMBERS} realizations, not {study.realizations}; 100 to 500 are usual"
        )
    if study.field.get("model") == "facies":
        raise InputError(
            "cannot update facies, since a cell's unit is no continuous value; use a Gaussian model"
        )
    check_quantity_names(study.quantities or ())
    return updated_keys(study)


def _updates_field(source: Any, keys: list[str]) -> bool:
    """Whether the members' fields differ, and so can be updated."""
    if not source.varies:
        if not keys:
            raise InputError(
                "has nothing to update, since every realization has the same field; give [field] a model or "
                "an ensemble, or name keys of the flow in [uncertain]"
            )
        return False
    if source.calibration_refusal:
        raise InputError(source.calibration_refusal)
    return True
