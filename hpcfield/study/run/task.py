"""All that the runner knows of what it runs: a task, and the record that each realization leaves."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hpcfield.io.result.schema import Schema
from hpcfield.parallel.decomposition.partition import Partition
from hpcfield.parallel.mpi.communicator import Communicator

FIRST_FEW = 5


@dataclass(frozen=True)
class Decomposed:
    """This rank's block of an array that no rank holds whole."""

    partition: Partition
    block: np.ndarray

    def stacked(self, block: np.ndarray, layers: int) -> Decomposed:
        """A pile of arrays that are each split like this one."""
        return Decomposed(Partition(((0, layers), *self.partition.edges)), block)


@dataclass(frozen=True)
class Record:
    """What one realization leaves.

    Attributes
    ----------
    values : mapping
        By variable of the schema: a ``Decomposed`` on all ranks of the group, or a number or an array, of
        which the first rank's is kept. What is left out is stored as missing. The runner adds
        ``realization`` and ``converged``.
    mapped : iterable of (str, Decomposed)
        An array for each of the schema's sums. It is read once, so a generator can make one at a time.
    failure : str
        Why the realization failed, alike on all ranks of the group; empty if it did not. A failed
        realization is kept, but counts in no statistic.
    refused : bool
        Whether the failure is one of bad input, rather than of a solve that did not converge.
    """

    values: Mapping[str, Any]
    mapped: Iterable[tuple[str, Decomposed]] = ()
    failure: str = ""
    refused: bool = False


class Task(Protocol):
    """A computation made ready on one group of ranks. A realization depends on its number alone."""

    @property
    def manifest(self) -> Mapping[str, Any]:
        """``study``, the settings as TOML tables with ``realizations``, and ``inputs``, digests by key."""

    @property
    def schema(self) -> Schema:
        """What the result file holds. `run` may replace it by a schema with more variables."""

    @property
    def description(self) -> str:
        """A few words that head the log."""

    @property
    def notes(self) -> Sequence[str]:
        """Further lines for the log."""

    def run(self, realization: int) -> Record:
        """Compute one realization. All ranks of the group call it, and an exception ends the run."""


@dataclass(frozen=True)
class Ensemble:
    """What is to be run, as known before anything is set up.

    Attributes
    ----------
    settings : mapping
        TOML tables that say what is computed, with the number of ``realizations``.
    build : callable
        ``build(group, world)`` makes the task on all ranks together. If it raises ``TooLarge``, larger
        groups are tried.
    files : iterable of paths
        The inputs, which the result must not replace. Only rank 0 goes through them, once.
    digests : callable
        Gives a digest of each input file as this rank sees it, by the key that names the file.
    trial : int
        The run is given up if so many realizations fail before any succeeds.
    """

    settings: Mapping[str, Any]
    build: Callable[[Communicator, Communicator], Task]
    files: Iterable[str | os.PathLike[str]] = ()
    digests: Callable[[], Mapping[str, str]] = dict
    trial: int = FIRST_FEW
