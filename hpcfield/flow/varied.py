"""A flow solver whose options differ a little from another's, as when each realization draws its stresses."""

from typing import Any

import numpy as np

from hpcfield.flow.problem import Problem, pose
from hpcfield.flow.solver import FlowSolver


class VariedSolver(FlowSolver):
    """It checks its options and answers as any solver would, but borrows from the `first` what fits both.

    They then share arrays, so both must use `solve_once` alone. Making it is collective.
    """

    def __init__(self, first: FlowSolver, **options: Any) -> None:
        self._like = first._case.problem
        super().__init__(first.grid, **options)
        if not self.grid.comm.any(not _has_same_network(self._case.problem, self._like)):
            self._equations = first._equations_for(first._case)

    def _first_problem(self) -> Problem:
        other_cells = self.grid.comm.any(not _is_same(self._options["active"], self._like.active))
        return pose(self.grid, like=None if other_cells else self._like, **self._options)


def _is_same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is second if first is None or second is None else np.array_equal(first, second)


def _has_same_network(first: Problem, second: Problem) -> bool:
    """Whether two sites agree in all that their network keeps, which includes the datum of its heads."""
    kept = [
        (each.periodic, list(each.heads), each.head_range[0], each.vertical_ratio, each.form)
        for each in (first, second)
    ]
    cells = _is_same(first.active, second.active) and _is_same(first.convertible, second.convertible)
    return not (first.is_box or second.is_box) and kept[0] == kept[1] and cells
