"""The members of a calibration from Python: their prior fields and parameters, and their predictions."""

from collections.abc import Callable, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from hpcfield import checks, labels
from hpcfield.calibration.data import CalibrationData, predicted
from hpcfield.errors import ConvergenceError, InputError
from hpcfield.fields.base import Generator
from hpcfield.fields.scores import Scores
from hpcfield.flow.maps import block_of
from hpcfield.flow.result import Flow
from hpcfield.flow.solver import FlowSolver
from hpcfield.flow.transient.result import TransientFlow
from hpcfield.flow.transient.solver import TransientSolver
from hpcfield.grid import Grid
from hpcfield.laws import law_of
from hpcfield.random import Stream


class GivenFields:
    """A prior that the user has drawn, with the two methods of `Scores`. One field is read at a time."""

    def __init__(self, fields: Any, grid: Grid) -> None:
        if isinstance(fields, str | Mapping) or not (
            isinstance(fields, Sized) and hasattr(fields, "__getitem__")
        ):
            raise InputError(
                f"prior must be a generator, such as Hybrid(model), or fields of ln K, not {fields!r:.80}"
            )
        listed = isinstance(fields, list | tuple)
        self.fields, self._grid = fields if listed else labels.oriented("prior", fields, grid), grid

    def draw(self, seed: int, realization: int) -> np.ndarray:
        with self._grid.comm.agree_on_errors():
            block = block_of(f"field {realization} of the prior", self.fields[realization], self._grid)
            if np.isinf(block).any():
                raise InputError(f"field {realization} of the prior has an infinite ln K")
        return block.copy()  # a forward function may change what it is given

    def log_k(self, scores: np.ndarray) -> np.ndarray:
        return scores


def prior_of(prior: Any, grid: Grid) -> Scores | GivenFields:
    return Scores(prior, grid) if isinstance(prior, Generator) else GivenFields(prior, grid)


class Parameters:
    """Uncertain numbers. They are updated as standard normal scores, so each stays within its law's range."""

    def __init__(self, laws: Any) -> None:
        laws = {} if laws is None else laws
        if not isinstance(laws, Mapping) or not all(isinstance(name, str) for name in laws):
            raise InputError(
                f'parameters must be like {{"recharge": {{"normal": [2, 0.3]}}}}, not {laws!r:.80}'
            )
        self.laws = {name: law_of(name, _as_lists(law)) for name, law in laws.items()}

    def draw(self, seed: int, members: int) -> np.ndarray:
        """Scores, (member, parameter): those that a study draws for uncertain keys of the same names."""
        streams = [
            [Stream(seed, member, f"uncertain/{name}") for name in self.laws] for member in range(members)
        ]
        return np.array([[stream.normal(1)[0] for stream in row] for row in streams])

    def values(self, scores: np.ndarray) -> dict[str, float]:
        return {name: law.value(score) for (name, law), score in zip(self.laws.items(), scores, strict=True)}

    def columns(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        rows = [self.values(row) for row in scores]
        return {name: np.array([row[name] for row in rows]) for name in self.laws}


def _as_lists(law: Any) -> Any:
    if not isinstance(law, Mapping):
        return law
    return {name: list(pair) if isinstance(pair, tuple) else checks.plain(pair) for name, pair in law.items()}


class Forward:
    """From a member's ln K and parameters to its predictions. All ranks of the grid use it together."""

    def __init__(self, model: Any, data: Any, grid: Any, parameters: Parameters) -> None:
        self.data: Sequence[CalibrationData] = list(data) if isinstance(data, list | tuple) else [data]
        if not self.data or not all(isinstance(each, CalibrationData) for each in self.data):
            raise InputError(f"data must be a CalibrationData, or a list of them, not {data!r:.80}")
        self.values = np.concatenate([each.values for each in self.data])
        self.errors = np.concatenate([each.error for each in self.data])
        self._solve: Callable[..., Any] = model
        if not callable(model):
            if not isinstance(model, FlowSolver | TransientSolver):
                raise InputError(f"forward must be a flow solver or a function, not {model!r:.80}")
            if parameters.laws:
                raise InputError("parameters need a function as forward, which passes them to its solver")
            if grid is not None and grid != model.grid:
                raise InputError("grid differs from the solver's; leave it out")
            self._solve, grid = model.solve_once if isinstance(model, FlowSolver) else model.solve, model.grid
        if not isinstance(grid, Grid):
            raise InputError(f"a forward function needs the fields' grid, as a Grid, not {grid!r:.80}")
        self.grid = grid

    def __call__(self, log_k: np.ndarray, parameters: Mapping[str, float]) -> np.ndarray | str:
        """The predictions, or why the member failed. Data that do not suit the flow raise `InputError`."""
        failure, comm = "", self.grid.comm
        try:
            answer = self._solve(log_k, **parameters)
        except (ConvergenceError, InputError) as error:
            failure = str(error) or repr(error)
        if failure := next(filter(None, comm.allgather(failure)), ""):
            return failure
        if isinstance(answer, Flow | TransientFlow):
            answer = np.concatenate([predicted(each, answer) for each in self.data])
        values = comm.share(lambda: self._checked(answer))
        for datum in np.flatnonzero(~np.isfinite(values))[:1]:
            return f"it predicts {values[datum]} for datum {datum}"
        return values

    def _checked(self, answer: Any) -> np.ndarray:
        values = np.array(checks.real_array("what forward returns", answer), ndmin=1)
        if values.shape != self.values.shape:
            raise InputError(
                f"forward must return a flow, or one number for each of {len(self.values)} data, not an "
                f"array of shape {values.shape}"
            )
        return values
