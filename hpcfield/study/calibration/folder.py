"""Where a calibration keeps its work until the result is whole: the folder OUT.nc.parts/tasks.

The solves of each step are an ensemble of their own, with parts like any other. `members` holds the fields.
"""

from __future__ import annotations

import json
import shutil
from collections.abc import Iterator
from typing import Any

from hpcfield.parallel.file_system import publish
from hpcfield.study.checkpoint.store import Store


class WorkFolder:
    """One process changes it at a time: rank 0 of the run that holds the result, or a merge."""

    def __init__(self, store: Store) -> None:
        self._store, self.members = store, store.tasks / "members"

    def step(self, number: int) -> Store:
        return Store(self._store.tasks / f"step_{number}.nc")

    def prepare(self) -> None:
        """Make the folder. What it holds counts only beside some solves of the prior."""
        prior = self.step(0)
        if not (prior.output.exists() or any(prior.folder.glob("part-*.nc"))):
            self.remove()
        self._store.tasks.mkdir(exist_ok=True)

    def remove(self) -> None:
        shutil.rmtree(self._store.tasks, ignore_errors=True)

    def mark_solved(self, number: int, facts: dict[str, Any]) -> None:
        """From here on the step cannot be solved again, since the update consumes its members."""
        temporary = self._store.temporary("step")
        temporary.write_text(json.dumps(facts), "utf-8")
        publish(temporary, self._store.tasks / f"step_{number}.json")

    def solved(self) -> Iterator[dict[str, Any]]:
        """What was noted of each step whose solves are complete."""
        number = 0
        while True:
            try:
                yield json.loads((self._store.tasks / f"step_{number}.json").read_text("utf-8"))
            except (OSError, ValueError):
                return
            number += 1
