"""The stage that calls a user's own functions on each realization."""

import dataclasses
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from hpcfield import checks, user_code
from hpcfield.errors import ConvergenceError, InputError, Interrupted
from hpcfield.grid import Grid
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.realization.outputs import Outcome
from hpcfield.study.realization.quantity_names import check_names
from hpcfield.study.realization.stage import Setup, Stage, block_bytes

MOST_VALUES = 10_000
PATIENCE = 30.0  # seconds that a rank whose call has failed waits for the others
_BY_CELL = ("concentration",)  # the fields of Tracks that cover a rank's block
_ROUNDING = 1e-12


class QuantityRefused(InputError):
    """The function raised InputError, which ends one realization. Its other errors end the run."""


class QuantitiesStage(Stage):
    """Leaves `outcome.quantities`, alike on all ranks. Only a value tells a shape, so it lists no Output.

    Every rank of a decomposed grid calls each function, with its own block and with all the particles.
    """

    OUTPUTS = ()
    FAILURES = (ConvergenceError, QuantityRefused)

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._references = references = setup.study.quantities or {}
        check_names(references, setup.at_site)
        if "quantities" not in setup.loaded:
            with self.grid.comm.agree_on_errors():
                setup.loaded["quantities"] = {name: user_code.load(text) for name, text in references.items()}
        self._functions: dict[str, Callable[..., Any]] = setup.loaded["quantities"]

    def memory(self, grid: Grid) -> int:
        """The copies of the field and the flow."""
        return block_bytes(grid) * (2 + grid.dim)

    def run(self, outcome: Outcome) -> None:
        comm = self.grid.comm
        given = {name: getattr(outcome, name) for name in ("grid", "realization", "study", "log_k", "flow")}
        given["tracks"] = outcome.tracks and _on_all_ranks(comm, outcome.tracks)
        with comm.split(
            0
        ) as apart:  # what a failed function leaves unanswered cannot mix with these messages
            answers = {name: self._answers(name, given, apart) for name in self._functions}
        for found in answers.values():
            errors = [answer for answer in found if isinstance(answer, Exception)]
            if fatal := [error for error in errors if not isinstance(error, self.FAILURES)]:
                raise fatal[0]
        outcome.quantities = {name: self._agreed(name, found) for name, found in answers.items()}

    def _label(self, name: str) -> str:
        return f"the quantity {name} ({self._references[name]})"

    def _answers(self, name: str, given: dict[str, Any], comm: Communicator) -> list[Any]:
        """What each rank found: an array, None, or an error."""
        answer = self._call(name, SimpleNamespace(**{key: _copied(value) for key, value in given.items()}))
        failed = isinstance(answer, Exception)
        if not comm.barrier(patience=PATIENCE if failed else np.inf):
            raise RuntimeError(
                f"[realization {given['realization']}] {answer}\n"
                f"  that was on rank {comm.rank} of its grid, and the other ranks are still in the function"
            )
        return comm.allgather(answer)

    def _call(self, name: str, outcome: SimpleNamespace) -> np.ndarray | Exception | None:
        try:
            value = self._functions[name](outcome)
        except Interrupted:
            raise
        except (Exception, SystemExit) as error:
            file = user_code.split(self._references[name])[0]
            kind: type[Exception] = QuantityRefused if isinstance(error, InputError) else InputError
            kind = ConvergenceError if isinstance(error, ConvergenceError) else kind
            return kind(f"the quantity {name} failed in {user_code.explained(error, file)}")
        if value is None:
            return None
        try:
            array = checks.real_array(f"the value of {self._label(name)}", value, flags=True)
        except InputError as error:
            return error
        if not 1 <= array.size <= MOST_VALUES:
            return InputError(f"{self._label(name)} must have 1 to {MOST_VALUES} values, not {array.size}")
        return array.copy()  # the function may use its array again

    def _agreed(self, name: str, answers: list[Any]) -> np.ndarray:
        if error := next((answer for answer in answers if isinstance(answer, Exception)), None):
            raise error
        if (first := answers[0]) is None:
            where = " on the first rank" * (len(answers) > 1)
            raise InputError(f"{self._label(name)} returns None{where}; return a number, or NaN for no value")
        rounding = _ROUNDING * np.abs(first[np.isfinite(first)]).max(initial=0.0)
        for rank, other in enumerate(answers[1:], 1):
            if other is None or (other.shape == first.shape and np.allclose(other, first, 0, rounding, True)):
                continue
            shown = [np.array2string(each, threshold=6, precision=14) for each in (first, other)]
            raise InputError(
                f"{self._label(name)} is {shown[0]} on rank 0, but {shown[1]} on rank {rank}\n"
                f"  {len(answers)} ranks share this grid, and each sees only its own block of the cells; "
                "combine them with outcome.grid.comm.sum, min or max, or run with one rank per realization"
            )
        return first


def _on_all_ranks(comm: Communicator, tracks: Any) -> Any:
    names = [field.name for field in dataclasses.fields(tracks) if field.name not in _BY_CELL]
    return dataclasses.replace(tracks, **{name: comm.broadcast(getattr(tracks, name)) for name in names})


def _copied(value: Any) -> Any:
    """With arrays of its own, so that a function can change neither the result nor what the next one sees."""
    if isinstance(value, np.ndarray):
        return value.copy()
    if isinstance(value, tuple):
        items = map(_copied, value)
        return value._make(items) if hasattr(value, "_make") else tuple(items)
    if dataclasses.is_dataclass(value) and not isinstance(value, Grid | type):
        names = [field.name for field in dataclasses.fields(value) if field.init]
        return dataclasses.replace(value, **{name: _copied(getattr(value, name)) for name in names})
    return value
