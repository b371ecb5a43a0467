"""The steps through all periods in one field."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpcfield.errors import ConvergenceError
from hpcfield.flow.general.equations import Equations
from hpcfield.flow.transient.forecast import Forecast
from hpcfield.flow.transient.periods import Period
from hpcfield.flow.transient.release import Capacities, WaterTableRelease
from hpcfield.flow.transient.stresses import PeriodStresses, Phase

# The tolerance is a share of all flow, in which a weak well would drown. So it is tightened until the flow
# that the stresses have upset is found to within this many tolerances, but by no more than TIGHTEST.
SLACK, TIGHTEST = 100.0, 1e-5


class March:
    """`equations` hold the heads at time 0 at first, and then after each of its `steps`. It is collective."""

    equations: Equations
    phase: Phase

    def __init__(
        self, stresses: PeriodStresses, periods: Sequence[Period], capacities: Capacities | None, log_k: Any
    ) -> None:
        self._stresses, self._periods, self._capacities, self._log_k = stresses, periods, capacities, log_k
        own = stresses.own
        self._comm, self._tolerance = own.stepper.grid.comm, own.case.problem.tolerance
        self._upset, self._spent = 0.0, 0
        self._forecast: Forecast | None = None
        self._start(next(iter(stresses)) if periods[0].steady else own, own.stepper.initial_head)
        if own.stepper.initial_head is None and not periods[0].steady:
            try:
                self._spent = self.equations.converge(tolerance=TIGHTEST * self._tolerance)
            except ConvergenceError as error:
                raise ConvergenceError(f"the steady start: {error}") from None

    def _start(self, phase: Phase, heads: np.ndarray | None) -> None:
        self.phase, self.equations = phase, phase.stepper.equations_in(self._log_k)
        self.equations.set_case(phase.case)
        self.equations.start(heads)

    def _enter(self, phase: Phase) -> None:
        if phase.stepper is not self.phase.stepper:
            self._start(phase, self.equations.heads())
        elif phase.case is not self.phase.case:
            self.equations.set_case(phase.case)
        self.phase = phase

    def steps(self) -> Iterator[int]:
        """Take each step, and yield its iterations."""
        for number, (period, phase) in enumerate(zip(self._periods, self._stresses, strict=True)):
            self._enter(phase)
            taken = 0
            try:
                for iterations in self._steady(period) if period.steady else self._transient(period):
                    yield iterations + self._spent
                    taken, self._spent = taken + 1, 0
            except ConvergenceError as error:
                raise ConvergenceError(f"period {number}, step {taken}: {error}") from None

    def _steady(self, period: Period) -> Iterator[int]:
        yield self.equations.converge(tolerance=TIGHTEST * self._tolerance)
        yield from [0] * (period.steps - 1)

    def _transient(self, period: Period) -> Iterator[int]:
        equations, capacities = self.equations, self._capacities
        assert capacities is not None
        inflow = equations.inflows()
        self._upset = max(self._upset, self._comm.sum(float(np.abs(inflow).sum())))
        passing = sum(map(sum, equations.budget().values())) / 2
        share = SLACK * self._upset / passing if passing else 1.0
        tolerance = self._tolerance * min(max(share, TIGHTEST), 1.0)
        if capacities.convertible is not None:
            for length in period.step_lengths:
                release = WaterTableRelease(capacities, equations.heads(), length)
                yield equations.converge(release, tolerance=tolerance)
            return
        forecast = None
        if period.steps > 1 and not equations.problem.water_table:
            self._forecast = forecast = self._forecast or Forecast(self._comm, capacities.elastic)
            forecast.restart(inflow)
        del inflow
        for length in period.step_lengths:
            guess = forecast.guess(length) if forecast else None
            yield equations.converge(capacities.confined(length), guess, tolerance)
            if forecast:
                forecast.note(equations.change, length, *equations.imbalance())
