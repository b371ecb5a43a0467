"""Calibration from Python: the loop of solves and updates, with the members spread over the ranks."""

from __future__ import annotations

import contextlib
import hashlib
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcfield import checks
from hpcfield.calibration.data import CalibrationData, turns_of
from hpcfield.calibration.members import Forward, GivenFields, Parameters, prior_of
from hpcfield.calibration.result import Calibration
from hpcfield.calibration.smoother import FEWEST_MEMBERS, Smoother
from hpcfield.calibration.step import Step
from hpcfield.calibration.store import EnsembleStore
from hpcfield.calibration.workspace import Workspace
from hpcfield.errors import AccuracyWarning, InputError
from hpcfield.grid import Grid
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.parallel.mpi.launch import world

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from hpcfield.fields.base import Generator
    from hpcfield.flow.solver import FlowSolver
    from hpcfield.flow.transient.solver import TransientSolver

MEMBERS = 200
MOST_MEMBERS = 100_000


def calibrate(
    prior: Generator | ArrayLike,
    forward: FlowSolver | TransientSolver | Callable[..., Any],
    data: CalibrationData | Sequence[CalibrationData],
    *,
    members: int | None = None,
    seed: int = 0,
    grid: Grid | None = None,
    parameters: Mapping[str, Mapping[str, Sequence[float]]] | None = None,
    steps: int | None = None,
    localisation: bool = True,
    folder: str | os.PathLike[str] | None = None,
    comm: Any = None,
) -> Calibration:
    """Change an ensemble of fields so that they honour measured heads, drawdowns or river flows.

    This is ES-MDA (Emerick and Reynolds 2013), with localised, cross-validated gains and final corrections.
    Each member is solved 3 to 15 times. The result is an approximation to the posterior, which is best at a
    small variance of ln K. An `AccuracyWarning` says if members were dropped, if data lie outside the prior
    ensemble, if the misfit stays far above the errors, if the ensemble collapses, or if the fields become
    twice as rough as the prior's. Before computing transport, look at the result's ``roughness``.

    All ranks call it with the same arguments, and share the members. To survive a killed job, use a study
    with ``[calibration]`` instead.

    Parameters
    ----------
    prior : Generator or array_like
        A generator, whose realizations are the members; or fields of ln K, ``[member, z, y, x]``, which are
        read one at a time and should be near to Gaussian. The measurements of a `Conditioned` generator stay
        honoured. A `Transformed` one is updated through its normal scores. Facies are refused.
    forward : FlowSolver, TransientSolver or callable
        A solver, or ``forward(log_k, **parameters)``, which returns a `Flow`, a `TransientFlow`, or one
        number for each datum. A transient solver's ``points`` must include the data's. A member is dropped
        if this raises `ConvergenceError` or `InputError`, or gives a number that is not finite.
    data : CalibrationData or sequence of them
        The measurements and their errors, at most 20 000 values.
    members : int, optional
        The size of the ensemble, at least 4. The default is 200, or all the fields that are given.
    seed : int, default 0
        Fixes the generator's fields, the parameters, and the perturbations of the data.
    grid : Grid, optional
        The grid of the fields; needed if ``forward`` is a function. If it is split among a group of ranks,
        they solve each member together, and each gets its block of ``log_k``.
    parameters : mapping, optional
        Numbers to calibrate along with the field, each with its prior law as in a study's ``[uncertain]``:
        ``{"recharge": {"uniform": [low, high]}}``, or "normal" or "lognormal" with ``[mean, deviation]``.
        The two numbers of "lognormal" are those of the natural logarithm.
    steps : int, optional
        How often the data are assimilated, up to 50. By default this follows from the prior's misfit. Up to
        four corrections come after these steps.
    localisation : bool, default True
        Whether to damp the changes that rest on correlations no larger than their sampling error.
    folder : path, optional
        A folder that all ranks see, for temporary files of 8 to 16 bytes for each member and cell. The
        default is the system's temporary folder, which on some machines is held in memory.
    comm : communicator, optional
        The ranks that take part: an mpi4py communicator, or by default ``hpcfield.world()``.

    Returns
    -------
    Calibration
        The members, their predictions and parameters before and after, and the misfit at each step.

    Examples
    --------
    >>> prior = hf.CirculantEmbedding(hf.Exponential(dim=2, variance=0.5, scale=3.0))
    >>> solver = hf.FlowSolver(hf.Grid((12, 8)), gradient=0.1)
    >>> heads = hf.CalibrationData([0.85, 0.45], 0.02, points=[(3, 4), (8, 2)])
    >>> with hf.calibrate(prior, solver, heads, members=30) as result:
    ...     result.log_k(0).shape, bool(result.misfit[-1].mean() < 3 < result.misfit[0].mean())
    ((8, 12), True)
    """
    everyone = world() if comm is None else Communicator.of(comm)
    with everyone.agree_on_errors():
        laws = Parameters(parameters)
        model = Forward(forward, data, grid, laws)
        smoother = Smoother(model.values, model.errors, seed, steps, localisation, turns=turns_of(model.data))
        fields = prior_of(prior, model.grid)
        count = _count(members, len(fields.fields) if isinstance(fields, GivenFields) else None)
    _require_agreement(everyone, model.grid, smoother, count, laws.laws)
    workspace = Workspace(folder, everyone)
    try:
        store = EnsembleStore(workspace.path, model.grid.shape, count)
        everyone.share(lambda: workspace.require_room(store.disk_bytes))
        return _Run(everyone, fields, laws, model, smoother, store).result(workspace)
    except BaseException:
        workspace.close()
        raise


def _count(members: Any, given: int | None) -> int:
    if members is None:
        members = MEMBERS if given is None else given
    count = checks.integer("the number of members", members, FEWEST_MEMBERS, MOST_MEMBERS)
    if given is not None and count > given:
        raise InputError(f"members is {count}, but the prior has only {given} fields")
    return count


def _require_agreement(everyone: Communicator, grid: Grid, smoother: Smoother, *others: object) -> None:
    data = hashlib.sha256(smoother.values.tobytes() + smoother.errors.tobytes()).digest()
    settings = repr((data, grid.cells, smoother.seed, smoother.steps, smoother.localisation, others))
    if len(set(everyone.allgather(settings))) > 1:
        raise InputError("all ranks must give calibrate the same grid, data and settings")
    if everyone.sum(grid.comm.size * (grid.comm.rank == 0)) != everyone.size:
        raise InputError("comm must hold all the ranks of the grid")


@contextlib.contextmanager
def _raised_everywhere(everyone: Communicator, group: Communicator) -> Iterator[None]:
    """End the calibration on all ranks if the user's function raises anything on one."""
    try:
        yield
    except Exception as error:
        # The rest of a group may be waiting for this rank inside a solve. Then only an abort can end them.
        if group.size == 1 or isinstance(error, InputError):
            everyone.allgather(
                error
                if isinstance(error, InputError)
                else RuntimeError(f"on rank {everyone.rank}: {error!r}")
            )
        raise
    for other in filter(None, everyone.allgather(None)):
        raise other


class _Run:
    """Each group of ranks that shares a grid solves every so-manyth member. All ranks update the chunks."""

    def __init__(
        self,
        everyone: Communicator,
        fields: Any,
        laws: Parameters,
        forward: Forward,
        smoother: Smoother,
        store: EnsembleStore,
    ) -> None:
        self._everyone, self._fields, self._laws = everyone, fields, laws
        self._forward, self._smoother, self._store, self._grid = forward, smoother, store, forward.grid
        leaders = everyone.allgather(self._grid.comm.rank == 0)
        self._share = slice(self._grid.comm.broadcast(sum(leaders[: everyone.rank])), None, sum(leaders))
        self._prior_scores = laws.draw(smoother.seed, store.members)
        self._scores = self._prior_scores.copy()
        self._failed: dict[int, str] = {}

    def result(self, workspace: Workspace) -> Calibration:
        steps = self._steps()
        first, last, notes = steps[0], steps[-1], self._smoother.warnings(steps)
        if unsolved := sorted(set(self._failed) - set(first.members.tolist())):
            notes.append(
                f"{len(unsolved)} of {self._store.members} members of the prior were dropped; member "
                f"{unsolved[0]} failed {self._failed[unsolved[0]]}"
            )
        for text in notes if self._everyone.rank == 0 else ():
            warnings.warn(text, AccuracyWarning, stacklevel=3)
        return Calibration(
            grid=self._grid,
            members=last.members,
            failed=dict(sorted(self._failed.items())),
            misfit=np.array([step.misfit[step.rows(last.members)] for step in steps]),
            inflation=np.array([step.inflation for step in steps[:-1]]),
            kept=np.array([step.kept for step in steps[:-1]]),
            roughness=last.roughness,
            values=self._smoother.values,
            errors=self._smoother.errors,
            prior_predictions=first.predictions[first.rows(last.members)],
            predictions=last.predictions,
            prior_parameters=self._laws.columns(self._prior_scores[last.members]),
            parameters=self._laws.columns(self._scores[last.members]),
            warnings=tuple(notes),
            _store=self._store,
            _workspace=workspace,
            _to_log_k=self._fields.log_k,
        )

    def _steps(self) -> list[Step]:
        steps, alive = list[Step](), list(range(self._store.members))
        # Scores finds its centre on first use, with all the grid's ranks; a result is read by one.
        self._fields.log_k(np.zeros(self._grid.block_shape))
        while True:
            solved = self._solved(len(steps), alive)
            alive = sorted(solved)
            step, update = self._smoother.plan(steps, alive, np.array([solved[member] for member in alive]))
            if update is None:
                return [*steps, self._store.with_roughness(step, self._everyone)]
            steps.append(self._store.update(step, update, self._everyone))
            self._scores[alive] = update.apply(self._scores[alive], self._prior_scores[alive])

    def _solved(self, step: int, members: list[int]) -> dict[int, np.ndarray]:
        """The predictions of the members that could be solved, on every rank."""
        with _raised_everywhere(self._everyone, self._grid.comm):
            own = {member: self._predictions(step, member) for member in members[self._share]}
        solved = {}
        for part in self._everyone.allgather(own if self._grid.comm.rank == 0 else {}):
            for member, answer in part.items():
                if isinstance(answer, str):
                    self._failed[member] = f"at step {step}: {answer}"
                else:
                    solved[member] = answer
        if len(solved) < FEWEST_MEMBERS:
            member = min(set(members) - set(solved))
            raise InputError(
                f"only {len(solved)} of {self._store.members} members can be solved, and calibration needs "
                f"{FEWEST_MEMBERS}; member {member} failed {self._failed[member]}"
            )
        return solved

    def _predictions(self, step: int, member: int) -> np.ndarray | str:
        grid = self._grid
        if step:
            with grid.comm.agree_on_errors():
                block = self._store.read(step, member, grid.block)
        else:
            block = self._fields.draw(self._smoother.seed, member)
            self._store.write(member, block, grid.partition, grid.comm)
        return self._forward(self._fields.log_k(block), self._laws.values(self._scores[member]))
