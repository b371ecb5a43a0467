"""The last task of a calibration: its members go through the whole study, and take their history along."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.grid import AXES
from hpcfield.io.result.schema import MEMBER, Schema, Variable
from hpcfield.laws import law_of
from hpcfield.study.calibration.data import RIVER_FLOW
from hpcfield.study.calibration.problem import Problem
from hpcfield.study.calibration.steps import History
from hpcfield.study.calibration.variables import DATUM, QUANTITIES, ROUGHNESS, STEP, WARNINGS
from hpcfield.study.realization.outputs import YES_OR_NO, flags
from hpcfield.study.results.averaged import with_quantities
from hpcfield.study.results.schema import described
from hpcfield.study.results.varied_keys import units_of, variable_of
from hpcfield.study.run.task import Record

_DEPENDENT = (
    "The members were calibrated together, so they are not independent. Standard errors treat them as "
    "independent, and so leave out the error that all of them share."
)


class CalibratedTask:
    """`simulation` is that of the whole study."""

    notes = ()

    def __init__(self, simulation: Any, problem: Problem, history: History) -> None:
        self._simulation, self._problem, self._history = simulation, problem, history
        self.manifest, self.description = simulation.manifest, simulation.description
        self._laws = {key: law_of(key, (problem.study.uncertain or {})[key]) for key in problem.keys}
        whole, own = simulation.schema, (*self._of_data(), *self._of_steps(), *self._of_members())
        attributes: dict[str, Any] = {
            "calibration_files": "\n".join(Path(file).name for file in problem.data.files),
            WARNINGS: "\n".join(history.warnings),
            "comment": _DEPENDENT,
        }
        if np.isfinite(roughness := history.steps[-1].roughness):
            attributes[ROUGHNESS] = roughness
        sizes = {**whole.sizes, DATUM: len(problem.data), STEP: len(history.steps)}
        self.schema = Schema(sizes, (*whole.variables, *own), {**whole.attributes, **attributes})

    def _variable(
        self, name: str, dimensions: str, meaning: str, units: str, values: Any = None, **more: Any
    ) -> Variable:
        dtype = more.pop("dtype", "f8")
        attributes = described(self.manifest["study"], meaning, units) | more
        held = None if values is None else np.asarray(values, dtype)
        return Variable(name, tuple(dimensions.split()), attributes, dtype, held)

    @property
    def _units(self) -> str:
        """Those of the data, unless they differ."""
        of_rivers = self._problem.data.quantity == RIVER_FLOW
        return "V T-1" if of_rivers.all() else "" if of_rivers.any() else "L"

    def _of_data(self) -> Iterator[Variable]:
        data, make = self._problem.data, self._variable
        yield make(DATUM, DATUM, "number of the datum", "", range(len(data)), dtype="i4")
        yield make("datum_table", DATUM, "number of its table", "", data.table, dtype="i4")
        yield make("datum_line", DATUM, "its line in that table", "", data.line, dtype="i4")
        meanings = flags(dict(enumerate(QUANTITIES)))
        yield make("datum_quantity", DATUM, "what was measured", "", data.quantity, dtype="i1", **meanings)
        for axis, values in zip(AXES, data.point.T, strict=False):
            if not np.isnan(values).all():
                yield make(f"datum_{axis}", DATUM, f"{axis} of the datum", "L", values)
        if (times := self._problem.sampler.times) is not None:
            yield make("datum_time", DATUM, "time of the datum", "T", times)
        if (data.river >= 0).any():
            yield make("datum_river", DATUM, "number of the river", "", data.river, dtype="i4")
        yield make("datum_value", DATUM, "measured value", self._units, data.value)
        yield make("datum_error", DATUM, "standard deviation of its error", self._units, data.error)

    def _of_steps(self) -> Iterator[Variable]:
        steps, make = self._history.steps, self._variable
        yield make(STEP, STEP, "number of the step; 0 is the prior", "", range(len(steps)), dtype="i4")
        for name, part, meaning in (
            ("inflation", "inflation", "factor on the variance of the errors in the update after the step"),
            ("localisation", "kept", "mean weight that localisation left in the update after the step"),
        ):
            yield make(f"calibration_{name}", STEP, meaning, "1", [getattr(step, part) for step in steps])

    def _of_members(self) -> Iterator[Variable]:
        make, by_datum = self._variable, f"{MEMBER} {DATUM}"
        yield make("simulated_value", by_datum, "what the member gives for the datum", self._units)
        yield make("prior_simulated_value", by_datum, "what it gave before calibration", self._units)
        if self._problem.sampler.can_dry:
            meaning = "whether the cell of the datum is dry"
            yield make("simulated_dry", by_datum, meaning, "", dtype="i1", **YES_OR_NO)
        meaning = "mean over the data of ((simulated - measured) / error) squared"
        yield make("calibration_misfit", f"{MEMBER} {STEP}", meaning, "1")
        yield make("dropped_step", MEMBER, "step in which the member failed and was dropped", "", dtype="i4")
        for key in self._laws:
            yield make(
                variable_of("prior_uncertain", key), MEMBER, f"{key} before calibration", units_of(key)
            )

    def _past(self, realization: int) -> dict[str, Any]:
        history = self._history
        held = [step for step in history.steps if realization in step.members]
        rows = [int(np.searchsorted(step.members, realization)) for step in held]
        misfit = np.full(len(history.steps), np.nan)
        misfit[: len(held)] = [step.misfit[row] for step, row in zip(held, rows, strict=True)]
        values: dict[str, Any] = {"calibration_misfit": misfit}
        if held:
            values["prior_simulated_value"] = held[0].predictions[rows[0]]
        if len(held) == len(history.steps):
            values["simulated_value"] = held[-1].predictions[rows[-1]]
            values["simulated_dry"] = history.dry[-1][rows[-1]].astype(np.int8)
        for (key, law), score in zip(
            self._laws.items(), history.members.prior_scores[realization], strict=True
        ):
            values[variable_of("prior_uncertain", key)] = law.value(score)
        return values

    def run(self, realization: int) -> Record:
        history, past = self._history, self._past(realization)
        if realization in history.dropped:
            step, reason = history.dropped[realization]
            return Record(past | {"dropped_step": step}, failure=f"dropped in step {step}: {reason}")
        record = history.members.run(self._simulation, realization)
        self.schema = with_quantities(self.schema, self._problem.study.quantities, record.values, realization)
        return dataclasses.replace(record, values={**record.values, **past})
