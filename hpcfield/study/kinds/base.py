"""What the commands ask of a kind of run, as a plain ensemble answers it.

The methods import what they need, so that looking at a result does not load the solvers.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import CONVERGED

if TYPE_CHECKING:
    from hpcfield.study.checkpoint.store import Store
    from hpcfield.study.config.schema import Study
    from hpcfield.study.run.runner import Run, RunReport

_MOST_LINES = 8


class Planned(NamedTuple):
    """One task of a run, set up for a mere check.

    `simulation` has a Simulation's `grid`, `schema`, `description`, `notes` and `memory`.
    """

    label: str
    simulation: Any
    realizations: int
    working_bytes: int = 0  # on disk until the run ends, beside its parts


def joined_notes(notes: Sequence[tuple[str, Sequence[str]]]) -> list[str]:
    """From each task's label and notes: those that all tasks have, and then the first few others."""
    common = [note for note in notes[0][1] if all(note in own for _, own in notes)]
    others = [f"{label}: {note}" for label, own in notes for note in own if note not in common]
    return common + first_few(others)


def first_few(lines: Sequence[str]) -> list[str]:
    return [
        *lines[:_MOST_LINES],
        *[f"and {len(lines) - _MOST_LINES} more like these"] * (len(lines) > _MOST_LINES),
    ]


class Kind:
    """A plain ensemble. Another kind overrides what it does differently."""

    DRAW: ClassVar[str] = "hpcfield.plot.figures:draw_ensemble"  # by name, since plot comes after study

    def studies(self, study: Study) -> list[Study]:
        """Plain studies that between them need every kernel that this one does."""
        return [study]

    def planned(self, study: Study) -> Iterator[Planned]:
        """Refuse whatever can be known to be wrong, on one process and with no large allocation."""
        from hpcfield.parallel.mpi.communicator import Communicator
        from hpcfield.study.realization.uncertain import build_simulation

        yield Planned("", build_simulation(study, Communicator(), None), study.realizations)

    def most_shards(self, study: Study) -> int:
        """How many shards can each have some work. A kind that cannot be sharded raises InputError."""
        return study.realizations

    def run(self, study: Study, run: Run) -> RunReport:
        """Compute what the output lacks. All ranks call it."""
        from hpcfield.study.run.studies import ensemble_of

        return run.ensemble(ensemble_of(study))

    def merge(self, store: Store, partial: bool) -> np.ndarray:
        """Join the finished work into the result, and return the numbers of its realizations."""
        from hpcfield.study.checkpoint.merge import merge_store

        return merge_store(store, partial=partial)

    def progress(self, store: Store) -> list[str]:
        """Lines on whatever is missing, or is not merged into the result."""
        from hpcfield.study.results.summary import describe_progress

        return describe_progress(store)

    def describe(self, result: Result) -> list[str]:
        """The lines of `hpcfield info`."""
        from hpcfield.study.results.summary import describe_ensemble

        return describe_ensemble(result)

    def has_failures(self, result: Result) -> bool:
        return not result[CONVERGED][:].all()

    def export(
        self, result: Result, formats: Sequence[str], realization: int | None, folder: Path
    ) -> Iterator[Path]:
        """Write the files of `hpcfield export`, and yield their paths."""
        from hpcfield.io.result.export import export_ensemble

        return export_ensemble(result, formats, realization, folder)
