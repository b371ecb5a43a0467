"""The members of a calibration as they stand after some steps, and what of a study may be updated."""

from __future__ import annotations

import copy
import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfield.calibration.store import EnsembleStore
from hpcfield.calibration.update import Update
from hpcfield.errors import InputError
from hpcfield.grid import Grid
from hpcfield.study.config.schema import Study
from hpcfield.study.realization.simulation import Simulation
from hpcfield.study.realization.stage import Stage
from hpcfield.study.realization.uncertain import drawn_score
from hpcfield.study.run.task import Record

# No head or river flow depends on these sections, so the data say nothing of their keys.
AFTER_FLOW = ("observations", "upscaling", "transport", "contaminant", "quantities")
# These keys shift or stretch a field and leave its correlation as it is.
_LEVEL_KEY = re.compile(r"field\.((zones|layers)\.\d+\.)?(variance|(models\.\d+\.)*mean|trend\.\d)")


def updated_keys(study: Study) -> list[str]:
    """The keys of `[uncertain]` that the data bear on. The others keep the values that they draw."""
    keys = [key for key in study.uncertain or () if key.partition(".")[0] not in AFTER_FLOW]
    for key in (key for key in keys if key.startswith(("field.", "conditioning."))):
        if not _LEVEL_KEY.fullmatch(key) or (key.endswith(".variance") and _has_nugget(study.field)):
            why = "beside a nugget it changes" if key.endswith(".variance") else "it changes"
            raise InputError(
                f"cannot update {key} of [uncertain]: {why} how cells are correlated, and an updated field "
                "would not have the value on record. Give it one value, and compare separate runs"
            )
    return keys


def _has_nugget(table: Any) -> bool:
    if isinstance(table, Mapping):
        return bool(table.get("nugget")) or any(map(_has_nugget, table.values()))
    return isinstance(table, list) and any(map(_has_nugget, table))


@dataclass(frozen=True, eq=False)
class Members:
    """The ensemble of one step. Step 0 is the prior, whose fields enter the store as they are drawn.

    `scores` has a row for every realization, with the standard normal score of each of the `keys`. There is
    no `store` if all members have the same field, apart from what the keys do to it.
    """

    step: int
    store: EnsembleStore | None
    keys: list[str]
    scores: np.ndarray
    prior_scores: np.ndarray

    @classmethod
    def prior(cls, study: Study, store: EnsembleStore | None) -> Members:
        keys, count = updated_keys(study), study.realizations
        drawn = [[drawn_score(study.seed, number, key) for key in keys] for number in range(count)]
        scores = np.reshape(drawn, (count, len(keys)))
        return cls(0, store, keys, scores, scores)

    def after(self, alive: np.ndarray, update: Update) -> Members:
        """The next step's. The store must have been updated."""
        scores = self.scores.copy()
        if self.keys:
            scores[alive] = update.apply(scores[alive], self.prior_scores[alive])
        return dataclasses.replace(self, step=self.step + 1, scores=scores)

    def run(self, simulation: Any, realization: int, last: Stage | None = None) -> Record:
        """Take one member through the stages of a task of `build_simulation`, and then through `last`."""

        def adapted(plain: Simulation) -> Simulation:
            stages = dict(plain.stages)
            if self.store is not None:
                stages["field"] = field = copy.copy(stages["field"])
                field.source = _UpdatedFields(field.source, self.store, self.step, plain.grid)
            return plain.varied(plain.study, stages | ({"calibration": last} if last else {}))

        if isinstance(simulation, Simulation):
            return adapted(simulation).run(realization)
        scores = dict(zip(self.keys, self.scores[realization], strict=True))
        return simulation.run(realization, scores, adapted)


class _UpdatedFields:
    """A source of fields that takes the Gaussian field beneath each from the store."""

    def __init__(self, source: Any, store: EnsembleStore, step: int, grid: Grid) -> None:
        self._source, self._store, self._step, self._grid = source, store, step, grid

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source, name)

    def draw(self, realization: int, facies: bool) -> Any:
        grid = self._grid
        if self._step == 0:
            block = self._source.gaussian(realization)
            self._store.write(realization, block, grid.partition, grid.comm)
        else:
            with grid.comm.agree_on_errors():
                block = self._store.read(self._step, realization, grid.block)
        return self._source.from_gaussian(block), None
