"""Picking one realization out of a result, and parts of its variables that stay on disk."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.io.result.geometry import ACTIVE, is_site
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import MEMBER


@dataclass(frozen=True)
class Part:
    """`convert(variable[*leading])`, read only when it is sliced."""

    variable: Any
    leading: tuple[int, ...] = ()
    convert: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.variable.shape[len(self.leading) :])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.convert(np.zeros(1, self.variable.dtype)).dtype

    def __getitem__(self, index: tuple[Any, ...]) -> np.ndarray:
        return self.convert(self.variable[(*self.leading, *index)])


class Member:
    """One realization of a result, by its number; by default the first that converged."""

    def __init__(self, result: Result, realization: int | None = None) -> None:
        held, converged = result.realizations, result["converged"][:] == 1
        if realization is not None and checks.integer("realization", realization, 0) not in held:
            raise InputError(
                f"{result.path} holds no realization {realization}: "
                f"it has {len(held)}, numbered from {held.min()} to {held.max()}"
            )
        self.result = result
        self.row = int(np.argmax(converged if realization is None else held == int(realization)))
        self.number, self.converged = int(held[self.row]), bool(converged[self.row])

    def part(self, name: str, *leading: int) -> Part:
        """This realization's share of a variable, or all of an ensemble statistic."""
        variable = self.result[name]
        return Part(variable, (self.row, *leading) if MEMBER in variable.dimensions else leading)

    def active(self) -> Part | None:
        """The cells that took part in flow; None if all did. Only its heads tell those of a plain box."""
        if is_site(self.result):
            return Part(self.result[ACTIVE], (), lambda codes: codes > 0) if ACTIVE in self.result else None
        converged = np.flatnonzero(self.result["converged"][:] == 1)
        if "active" not in self.result.study.get("flow", {}) or not converged.size:
            return None
        for name, leading in (("head", (int(converged[0]),)), ("head_mean", ())):
            if name in self.result:
                return Part(self.result[name], leading, np.isfinite)
        return None
