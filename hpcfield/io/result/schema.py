"""What a result file holds, apart from the realizations' values."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

FORMAT_VERSION = 2  # it only adds to format 1, but a reader of that would take unequal cells for equal
MEMBER = "realization"
CONVERGED = "converged"  # 0 for a realization that failed, whatever the cause
# The group that keeps the running sums behind the maps, so that an ensemble can be extended exactly.
SUMS = "sums"
# Its sub-group for what rounding has taken from the sums of squares. Release 0.1.0 does not write it.
RESTS = f"{SUMS}/rest"
TASKS = "tasks"  # the attribute that lists the groups of a run of several tasks
FAILURES, _MOST_FAILURES = "failures", 20


def rest_of(sums: str) -> str:
    return RESTS + sums.removeprefix(SUMS)


def failure_attributes(reasons: Mapping[int, str]) -> dict[str, str]:
    """The attribute that says why the first few failed realizations failed, if any did."""
    first = {number: reasons[number][:500] for number in sorted(reasons)[:_MOST_FAILURES]}
    return {FAILURES: json.dumps(first)} if first else {}


@dataclass(frozen=True)
class Variable:
    """A netCDF variable. `values` are given for coordinates and for whatever else is known at the start."""

    name: str
    dimensions: tuple[str, ...]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    dtype: str = "f8"
    values: np.ndarray | None = None
    complete: bool = False  # no value is ever missing, so it declares no code for one

    @property
    def per_member(self) -> bool:
        return self.dimensions[:1] == (MEMBER,)

    @property
    def fill(self) -> float:
        """What stands for a missing value."""
        return math.nan if self.dtype.startswith("f") else -1


@dataclass(frozen=True)
class Schema:
    """The sizes of all dimensions but `realization`, the variables, and the global attributes."""

    sizes: Mapping[str, int]
    variables: tuple[Variable, ...]
    attributes: Mapping[str, Any]

    def joined(self, other: "Schema") -> "Schema":
        """With the other's variables and dimensions that this one lacks."""
        names = {variable.name for variable in self.variables}
        more = tuple(variable for variable in other.variables if variable.name not in names)
        return Schema({**other.sizes, **self.sizes}, self.variables + more, self.attributes)

    def with_rests(self) -> "Schema":
        return self.joined(Schema({}, tuple(self.rests), {}))

    def shape(self, variable: Variable) -> tuple[int, ...]:
        """The shape of a variable, or of one realization of it."""
        return tuple(self.sizes[name] for name in variable.dimensions if name != MEMBER)

    def missing(self, variable: Variable) -> np.ndarray:
        """Missing values of that shape, which take no memory."""
        return np.broadcast_to(np.array(variable.fill, variable.dtype), self.shape(variable))

    def bytes(self, variable: Variable) -> int:
        return math.prod(self.shape(variable)) * np.dtype(variable.dtype).itemsize

    def larger_than(self, count: int) -> set[str]:
        """The members and sums that take more bytes than that, for one realization."""
        variables = self.members + self.sums + self.rests
        return {variable.name for variable in variables if self.bytes(variable) > count}

    @property
    def members(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.per_member]

    @property
    def sums(self) -> list[Variable]:
        return [variable for variable in self.variables if variable.name.rpartition("/")[0] == SUMS]

    @property
    def rests(self) -> list[Variable]:
        return [Variable(rest_of(total.name), total.dimensions[1:]) for total in self.sums]
