"""Where a calibration keeps its work until the result is whole: the folder OUT.nc.parts/tasks.

The solves of each step are an ensemble of their own, with parts like any other. `members` holds the fields.
"""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hpcfield.calibration import files
from hpcfield.errors import InputError
from hpcfield.parallel.mpi.rank_pool import RankPool
from hpcfield.study.checkpoint.checksums import checksums
from hpcfield.study.checkpoint.store import Store


class WorkFolder:
    """One process changes it at a time: rank 0 of the run that holds the result, or a merge."""

    def __init__(self, store: Store) -> None:
        self._store, self.members = store, store.tasks / "members"
        self._seal = store.tasks / "step_0.checksum"

    def step(self, number: int) -> Store:
        return Store(self._store.tasks / f"step_{number}.nc")

    def prepare(self) -> None:
        """Make the folder. What it holds counts only beside some solves of the prior."""
        prior = self.step(0)
        if not (prior.output.exists() or any(prior.folder.glob("part-*.nc"))):
            self.remove()
        self._store.tasks.mkdir(exist_ok=True)
        self.check_prior()

    def seal_prior(self) -> None:
        """The prior's solves are merged, and so have lost the checksums of their parts. Keep another."""
        if not self._seal.exists():
            self._write(self._seal, self._checksum())

    def check_prior(self) -> None:
        prior = self.step(0).output
        if self._seal.exists() and not (prior.exists() and self._seal.read_bytes() == self._checksum()):
            raise self.damage(prior)

    def damage(self, path: Path) -> InputError:
        return InputError(
            f"some of the calibration's work in {path} is damaged or missing, and cannot be done again; "
            f"remove {self._store.folder} to start afresh"
        )

    def remove(self) -> None:
        self._seal.unlink(missing_ok=True)  # first, so that a kill leaves nothing that looks damaged
        shutil.rmtree(self._store.tasks, ignore_errors=True)

    def mark_solved(self, number: int, facts: dict[str, Any]) -> None:
        """From here on the step cannot be solved again, since the update consumes its members."""
        self._write(self._store.tasks / f"step_{number}.json", json.dumps(facts).encode())

    def solved(self) -> Iterator[dict[str, Any]]:
        """What was noted of each step whose solves are complete."""
        number = 0
        while True:
            try:
                yield json.loads((self._store.tasks / f"step_{number}.json").read_text("utf-8"))
            except (OSError, ValueError):
                return
            number += 1

    def _checksum(self) -> bytes:
        prior = self.step(0)
        return checksums([prior.output], RankPool())[prior.output].encode()

    @staticmethod
    def _write(path: Path, text: bytes) -> None:
        with files.created(path) as file:
            file.write(text)
