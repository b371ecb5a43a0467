"""What is kept of each step."""

from typing import Any

import numpy as np

from hpcfield.flow.transient.march import March
from hpcfield.flow.transient.timeline import Moments, blend
from hpcfield.flow.water_table import saturation

AT_REST = 1e-6  # of the largest flow in any step: the balance of less than this would compare mere rounding


class Record:
    """Call `note` after each step of a march that stands at time 0. Methods are collective."""

    def __init__(self, march: March, steps: int, rivers: int, points: np.ndarray, kept: Moments) -> None:
        self._march, self._points, self._kept = march, points, kept
        self._problem = problem = march.equations.problem
        self.observed, self.river_flows = np.empty((steps, len(points))), np.zeros((steps, rivers))
        self.lost_pumping = np.zeros(steps)
        self.iterations, self.dry_cells = np.zeros((2, steps), np.int64)
        self._budget: dict[str, np.ndarray] = {}
        self.head = np.empty((len(kept.times), *problem.grid.block_shape))
        self._firsts = np.searchsorted(kept.steps, np.arange(steps + 2))  # of the grids in each step
        self.first = self._observe()
        self._keep_start(0)

    def _observe(self) -> np.ndarray:
        return self._march.equations.head_at(self._points) if len(self._points) else np.zeros(0)

    def _keep_start(self, step: int) -> None:
        """Hold the heads at a step's start, if a grid lies within it."""
        needed = self._kept.head_lag[self._firsts[step] : self._firsts[step + 1]].any()
        self._start: Any = self._march.equations.heads() if needed else None

    def note(self, step: int, iterations: int) -> None:
        equations, phase = self._march.equations, self._march.phase
        self.observed[step], self.iterations[step] = self._observe(), iterations
        if phase.rivers:
            self.river_flows[step, phase.rivers] = equations.river_flows()
        budget = equations.budget()
        for term, rates in budget.items():
            if term not in self._budget:
                self._budget[term] = np.zeros((len(self.iterations), 2))
            self._budget[term][step] = rates
        if asked := -sum(min(well.rate, 0.0) for well in equations.problem.wells):
            lost = asked - budget["wells"][1]
            self.lost_pumping[step] = lost * (lost > 1e-9 * asked)  # a well's shares add up only to rounding
        if (convertible := self._problem.convertible) is not None:
            grid = self._problem.grid
            dry = convertible & ~(equations.heads() > grid.block_edges(2)[0])
            self.dry_cells[step] = grid.comm.sum(int(dry.sum()))
        for place in range(self._firsts[step], self._firsts[step + 1]):
            heads, lag = equations.heads(), self._kept.head_lag[place]
            self.head[place] = blend(heads, self._start, lag) if lag else heads
        self._keep_start(step + 1)

    def budget(self) -> dict[str, np.ndarray]:
        """Storage comes last, and is there even if all periods are steady."""
        terms = dict(self._budget)
        stored = terms.pop("storage", np.zeros((len(self.iterations), 2)))
        return terms | {"storage": stored}

    def balance_errors(self) -> np.ndarray:
        inflow, outflow = np.sum(list(self.budget().values()), axis=0).T
        passing = (inflow + outflow) / 2
        return np.abs(inflow - outflow) / np.maximum(passing, AT_REST * passing.max() or 1.0)

    def saturation(self) -> np.ndarray | None:
        problem = self._problem
        if problem.water_table is None or problem.convertible is None:
            return None
        shares, smooth = np.empty(self.head.shape), problem.water_table.form == "newton"
        for out, head in zip(shares, self.head, strict=True):
            found = np.where(
                problem.convertible, saturation(head, *problem.grid.block_edges(2), smooth)[0], 1.0
            )
            out[...] = np.where(np.isnan(head), 0.0, found)
        return shares
