"""`[uncertain]`: a study in which some keys are drawn anew for each realization."""

import contextlib
import copy
import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import tomli_w

from hpcfield.errors import InputError
from hpcfield.fields.registry import GENERATORS
from hpcfield.fields.selection import FEW_CELLS
from hpcfield.grid import Grid
from hpcfield.io.result.schema import MEMBER, Schema, Variable
from hpcfield.laws import law_of
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.random import Stream
from hpcfield.study.config.field import field_models, part_tables
from hpcfield.study.config.load import with_values
from hpcfield.study.config.models import keys_of, model_class
from hpcfield.study.config.schema import Study
from hpcfield.study.realization.outputs import Outcome
from hpcfield.study.realization.simulation import Simulation
from hpcfield.study.results.averaged import with_quantities
from hpcfield.study.results.schema import described
from hpcfield.study.results.varied_keys import units_of, variable_of
from hpcfield.study.run.resources import TooLarge
from hpcfield.study.run.task import Record

_LEVEL_KEYS = ("field.mean", "field.variance")
_CHECKED_REALIZATIONS = 10_000  # whose draws are checked before any work
_FAR_SCORE = 3.5


def build_simulation(study: Study, group: Communicator, world: Communicator | None) -> Any:
    """The task of a study: a Simulation, or with `[uncertain]` one that has the same members."""
    return (UncertainSimulation if study.uncertain else Simulation)(study, group, world)


def drawn_score(seed: int, realization: int, key: str) -> float:
    """The standard normal number that a realization draws for a key, and that its law turns into a value."""
    return float(Stream(seed, realization, f"uncertain/{key}").normal(1)[0])


class UncertainSimulation:
    """Realization r is realization r of the plain study with the values that r draws.

    All realizations have one generator, which is that of the plain study at the laws' medians unless it
    does not suit their tails.
    """

    def __init__(self, study: Study, group: Communicator, world: Communicator | None) -> None:
        assert study.uncertain
        self.study, self._group, self._world = study, group, world
        self.laws = {key: law_of(key, table) for key, table in study.uncertain.items()}
        self._plain = with_values(study, {"uncertain": None})
        try:
            self._centre = centre = self._central_simulation()
        except InputError as error:
            raise type(error)("\n  ".join([str(error), *self._medians_in(str(error))])) from None
        self._plain = with_values(self._plain, {"field": centre.manifest["study"]["field"]})
        self._rescales = _can_rescale(self._plain, self.laws)
        self.grid, self.description, self.notes = centre.grid, centre.description, list(centre.notes)
        self.stages = centre.stages  # at the medians
        self.notes.append(f"drawn for each realization: {', '.join(self.laws)}")
        tables = centre.manifest["study"] | {"uncertain": study.uncertain}
        self.manifest = {**centre.manifest, "study": tables}
        drawn = (
            Variable(variable_of("uncertain", key), (MEMBER,), described(tables, key, units_of(key)))
            for key in self.laws
        )
        attributes = {**centre.schema.attributes, "study": tomli_w.dumps(tables)}
        self.schema = Schema(centre.schema.sizes, (*centre.schema.variables, *drawn), attributes)
        self._check_draws(attributes)

    def _medians_in(self, message: str) -> Iterator[str]:
        for key, law in self.laws.items():
            if key.rstrip(".0123456789").rpartition(".")[2] in message:
                yield f"{key} = {law.value(0.0):.6g} is the median of its law in [uncertain]"

    def _central_simulation(self) -> Simulation:
        centre, given = Simulation(self._plain, self._group, self._world), part_tables(self._plain.field)
        changes = {
            f"{name}.method": method
            for name, table in part_tables(centre.manifest["study"]["field"]).items()
            if given[name].get("method", "auto") == "auto"
            and (method := self._better(name, table, centre.grid))
        }
        self._plain = with_values(self._plain, changes)
        return Simulation(self._plain, self._group, self._world) if changes else centre

    def _better(self, name: str, table: Mapping[str, Any], grid: Grid) -> str | None:
        """A method for one table of `[field]`, if the one chosen at the medians does not suit the laws."""
        keys = [key for key in self.laws if re.fullmatch(rf"({name}\.|field\.(?!layers|zones)).+", key)]
        if table.get("method") == "cholesky":  # whose set-up takes far longer than a field of waves
            free = (
                "mean|trend.*" if table.get("nugget") or table["model"] == "sum" else "mean|trend.*|variance"
            )
            cells = grid.size // (grid.cells[2] if "layers" in name else 1)
            if cells > FEW_CELLS and not all(re.fullmatch(rf".*\.({free})", key) for key in keys):
                model = next(model for key, _, model in field_models(self._plain, grid) if key == name)
                return None if GENERATORS["hybrid"].refusal(model) else "hybrid"
        shapes = [
            key for key in keys if key not in _LEVEL_KEYS and table.get("method") == "circulant_embedding"
        ]
        for key, score in itertools.product(shapes, (_FAR_SCORE, -_FAR_SCORE)):
            with contextlib.suppress(InputError):  # such draws are refused by name when they come
                far = with_values(self._plain, {key: self.laws[key].value(score)})
                field = Simulation(far, self._group, None).manifest["study"]["field"]
                if (method := part_tables(field)[name]["method"]) != "circulant_embedding":
                    return "hybrid" if method == "cholesky" else method
        return None

    def _extremes(self) -> Iterator[tuple[int, str, float]]:
        """The least and the greatest value of each key, with the realization that draws it."""
        for key in self.laws:
            drawn = [self._value(key, n) for n in range(min(self.study.realizations, _CHECKED_REALIZATIONS))]
            for realization in sorted({int(np.argmin(drawn)), int(np.argmax(drawn))}):
                yield realization, key, drawn[realization]

    def _check_draws(self, attributes: dict[str, Any]) -> None:
        for realization, key, value in self._extremes():
            if (
                self._rescales
                and key in _LEVEL_KEYS
                and (-math.inf if key == "field.mean" else 0) < value < math.inf
            ):
                continue
            try:
                schema = Simulation(with_values(self._plain, {key: value}), self._group, self._world).schema
            except TooLarge:
                raise
            except InputError as error:
                raise InputError(
                    f"[uncertain] realization {realization} draws {key} = {value:.6g}: {error}\n"
                    "  no draw is clipped, so choose a law that stays in range, such as uniform or lognormal"
                ) from None
            if not _same_layout(schema, self._centre.schema):
                raise InputError(f"[uncertain] {key} is a coordinate of the result, so it cannot be drawn")
            if "covariance_error" in attributes:
                errors = attributes["covariance_error"], schema.attributes.get("covariance_error", 0.0)
                attributes["covariance_error"] = max(errors)

    def _value(self, key: str, realization: int) -> float:
        return self.laws[key].value(drawn_score(self.study.seed, realization, key))

    def values(self, realization: int) -> dict[str, float]:
        """What a realization draws. Each value is fixed by the seed, the realization and the key alone."""
        return {key: self._value(key, realization) for key in self.laws}

    def at(self, values: Mapping[str, float]) -> Simulation:
        """The simulation for these values of the keys. All ranks of the group call it.

        It shares the stages that come before any that the values change. A value that is out of its key's
        range raises InputError.
        """
        study, stages = with_values(self._plain, values), dict(self._centre.stages)
        rescaled = (
            self._rescales and 0 < study.field["variance"] < math.inf and math.isfinite(study.field["mean"])
        )
        changed = {_first_stage(key) for key in values if not (rescaled and key in _LEVEL_KEYS)}
        first = min((place for place, name in enumerate(stages) if name in changed), default=len(stages))
        kept = dict(list(stages.items())[: first if changed <= stages.keys() else 0])
        if rescaled and "field" in kept:
            kept["field"] = field = copy.copy(kept["field"])
            field.source = _Rescaled(field.source, self._plain.field, study.field)
        return self._centre.varied(study, kept)

    def memory(self, grid: Grid) -> int:
        return self._centre.memory(grid)

    def solve(self, realization: int) -> Outcome:
        try:
            simulation = self.at(self.values(realization))
        except InputError as error:
            return Outcome(grid=self.grid, realization=realization, failure=str(error), refused=True)
        return simulation.solve(realization)

    def run(
        self,
        realization: int,
        scores: Mapping[str, float] | None = None,
        adapted: Callable[[Simulation], Simulation] = lambda simulation: simulation,
    ) -> Record:
        """The drawn values are kept even if the realization fails.

        A calibration gives its own `scores` for some keys, and has the simulation `adapted` to its fields.
        """
        values = self.values(realization) | {k: self.laws[k].value(s) for k, s in (scores or {}).items()}
        try:
            simulation = self.at(values)
        except InputError as error:
            record = Record({}, failure=str(error), refused=True)
        else:
            record = adapted(simulation).run(realization)
        self.schema = with_quantities(self.schema, self.study.quantities, record.values, realization)
        drawn = {variable_of("uncertain", key): value for key, value in values.items()}
        shown = ", ".join(f"{key} = {value:.6g}" for key, value in values.items())
        failure = record.failure and f"{record.failure} (with {shown})"
        return dataclasses.replace(record, values={**record.values, **drawn}, failure=failure)


def _first_stage(key: str) -> str:
    """The first stage whose set-up may depend on a key."""
    if key.startswith("modflow."):
        return "flow"
    return (
        "field" if key == "flow.vertical_ratio" or key.startswith("conditioning.") else key.partition(".")[0]
    )


def _same_layout(first: Schema, second: Schema) -> bool:
    fixed = [[v.values for v in schema.variables if v.name in schema.sizes] for schema in (first, second)]
    return first.sizes == second.sizes and all(map(np.array_equal, *fixed))


def _can_rescale(study: Study, keys: Mapping[str, Any]) -> bool:
    """Whether the field for another mean and variance is this one, shifted and stretched."""
    field = study.field
    if study.conditioning or field.get("method") not in GENERATORS or not keys.keys() & _LEVEL_KEYS:
        return False
    if field.get("model") in (None, "facies", "sum", "custom") or "constant" in field or "mean" not in field:
        return False
    simple = {
        "model",
        "method",
        "dim",
        "follow_layers",
        *keys_of(model_class(field)),
        *keys_of(GENERATORS[field["method"]]),
    }
    return field.get("variance", 0) > 0 and all(key in simple for key, value in field.items() if value)


class _Rescaled:
    """A source of fields with another mean and variance, which saves setting up another generator."""

    def __init__(self, source: Any, old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
        self._source, self._old_mean, self._mean = source, old["mean"], new["mean"]
        self._factor = math.sqrt(new["variance"] / old["variance"])

    def __getattr__(self, name: str) -> Any:
        return getattr(self._source, name)

    def draw(self, realization: int, facies: bool) -> Any:
        fields, units = self._source.draw(realization, facies)
        return self._rescaled(*fields), units

    def from_gaussian(self, block: np.ndarray) -> tuple[np.ndarray]:
        return self._rescaled(*self._source.from_gaussian(block))

    def _rescaled(self, log_k: np.ndarray) -> tuple[np.ndarray]:
        log_k = log_k - self._old_mean
        log_k *= self._factor
        log_k += self._mean
        return (log_k,)
