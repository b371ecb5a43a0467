"""Transient flow, from a field, storage and periods to heads and flows against time."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.interpolation import locate
from hpcfield.flow.solve import flow_memory
from hpcfield.flow.transient.forecast import KEPT
from hpcfield.flow.transient.march import March
from hpcfield.flow.transient.periods import Period, checked_periods
from hpcfield.flow.transient.record import Record
from hpcfield.flow.transient.release import Capacities
from hpcfield.flow.transient.result import TransientFlow
from hpcfield.flow.transient.storage import Storage
from hpcfield.flow.transient.stresses import PeriodStresses, require_steady
from hpcfield.flow.transient.timeline import Timeline
from hpcfield.grid import Grid

MOST_OBSERVED = 10**8  # steps times points
_WORKING_ARRAYS = KEPT + 8  # over the block, beside those of a steady solve


class TransientSolver:
    """Transient flow on one grid, checked and set up once for many fields.

    It solves Ss ∂h/∂t = ∇·(K ∇h) + sources by fully implicit steps, as MODFLOW 6 does. The error falls in
    proportion to the steps' length. All ranks of the grid call each method together.

    Parameters
    ----------
    grid : Grid
        The cells.
    storage : Storage or None
        What the cells store. It may be None if all periods are steady.
    periods : sequence of Period
        The periods, in the order of time.
    points : array_like, shape (point, axis), optional
        Places [L] at which the head and the drawdown are kept for every step.
    head_times : {"periods", "steps"} or array_like, default "periods"
        When to keep whole grids of heads: at the end of each period, at the end of each step, or at rising
        times [T], which `TransientFlow.sample` explains. An empty list keeps none.
    **options
        The keywords of `FlowSolver`. Its stresses hold until a period changes them. ``initial_head`` gives
        the heads at time 0. Without it, they are the steady heads of these stresses.

    Attributes
    ----------
    grid : Grid
        The grid that was given.
    points : ndarray, shape (point, axis)
        The points that were given, which may be none.
    times : ndarray
        The end of every step [T].
    river_names : tuple
        As in `TransientFlow`.

    Examples
    --------
    >>> pumping = hf.Period(10.0, steps=5, growth=1.5, wells=[hf.Well([3.5], -1.0)])
    >>> river = {"x_low": hf.FixedHead(10.0)}
    >>> solver = hf.TransientSolver(hf.Grid(4), hf.Storage(0.1), [pumping], points=[3.5], boundaries=river)
    >>> for log_k in (0.0, 1.0):
    ...     print(solver.solve(np.full(4, log_k)).observed_drawdown[-1].round(2))
    [3.5]
    [1.29]
    """

    def __init__(
        self,
        grid: Grid,
        storage: Storage | None,
        periods: Sequence[Period],
        *,
        points: ArrayLike | None = None,
        head_times: str | ArrayLike = "periods",
        **options: Any,
    ) -> None:
        self.grid, self._periods = grid, checked_periods(periods)
        self._timeline = Timeline(self._periods)
        self._kept = self._timeline.chosen("head_times", head_times)
        self._stresses = stresses = PeriodStresses(grid, self._periods, options)
        self.times, self.river_names = self._timeline.ends.copy(), stresses.river_names
        own, stores = stresses.own, [not period.steady for period in self._periods]
        self._capacities = Capacities(storage, own.case.problem) if any(stores) else None
        if stores[0] and own.stepper.initial_head is None:
            try:
                require_steady(own.case, "give initial_head")
            except InputError as error:
                raise InputError(f"without initial_head the start is steady, but {error}") from None
        if self._capacities and self._capacities.is_empty:
            raise InputError(
                "no cell stores any water; give a specific_storage above 0, or make the periods steady"
            )
        # Drawdown counts from the end of this step, or from time 0 if it is -1.
        self._reference = (
            sum(period.steps for period in self._periods[: stores.index(True)]) - 1 if any(stores) else 0
        )
        self.points = np.zeros((0, grid.dim))
        if points is not None:
            locate(grid, points, own.stepper.periodic, own.case.problem.active)
            self.points = checks.points("points", points, grid.axes_of(points)).copy()
        self.points.flags.writeable = False
        if len(self.points) * len(self.times) > MOST_OBSERVED:
            raise InputError(
                f"{len(self.points)} points in {len(self.times)} steps give over {MOST_OBSERVED} heads"
            )

    def solve(self, log_k: ArrayLike | Sequence[ArrayLike]) -> TransientFlow:
        """Follow the flow through all periods in one field.

        Parameters
        ----------
        log_k : array_like or sequence of array_like
            ln K on this rank's block, ``[z, y, x]``, or one such array for each of (x, y, z).

        Returns
        -------
        TransientFlow
            The heads, drawdowns, river flows and budget against time. No later solve changes it.
        """
        march = March(self._stresses, self._periods, self._capacities, log_k)
        record = Record(march, len(self.times), len(self.river_names), self.points, self._kept)
        for step, iterations in enumerate(march.steps()):
            record.note(step, iterations)
        reference = record.first if self._reference < 0 else record.observed[self._reference]
        active = march.equations.problem.active
        return TransientFlow(
            grid=self.grid,
            points=self.points.copy(),
            times=self._timeline.ends.copy(),
            observed_head=record.observed,
            observed_drawdown=reference - record.observed,
            river_flows=record.river_flows,
            river_names=self.river_names,
            budget=record.budget(),
            lost_pumping=record.lost_pumping,
            dry_cells=record.dry_cells,
            mass_balance_error=record.balance_errors(),
            iterations=record.iterations,
            head_times=self._kept.times.copy(),
            head=record.head,
            saturation=record.saturation(),
            active=None if active is None else active.copy(),
            _timeline=self._timeline,
            _first_head=record.first,
            _first_drawdown=reference - record.first,
        )


def transient_memory(solver: TransientSolver, grid: Grid) -> int:
    """The most bytes that a solver would work in on a rank with this grid's block, without its result."""
    stresses = solver._stresses
    steady = flow_memory(grid, site=True, water_table=bool(stresses.own.case.problem.water_table))
    return steady * stresses.solver_count + 8 * math.prod(grid.block_shape) * _WORKING_ARRAYS


def solve_transient(
    grid: Grid,
    log_k: ArrayLike | Sequence[ArrayLike],
    storage: Storage | None,
    periods: Sequence[Period],
    *,
    points: ArrayLike | None = None,
    head_times: str | ArrayLike = "periods",
    **options: Any,
) -> TransientFlow:
    """Follow the flow through some periods in one field. For many fields, keep a `TransientSolver`.

    Parameters
    ----------
    grid : Grid
        The cells. All its ranks call this function together.
    log_k : array_like or sequence of array_like
        ln K on this rank's block, ``[z, y, x]``, or one such array for each of (x, y, z).
    storage : Storage or None
        What the cells store. It may be None if all periods are steady.
    periods : sequence of Period
        The periods, in the order of time.
    points : array_like, shape (point, axis), optional
        Places [L] at which the head and the drawdown are kept for every step.
    head_times : {"periods", "steps"} or array_like, default "periods"
        When to keep whole grids of heads: at the end of each period, at the end of each step, or at rising
        times [T], which `TransientFlow.sample` explains. An empty list keeps none.
    **options
        The keywords of `solve_flow`. Its stresses hold until a period changes them. ``initial_head`` gives
        the heads at time 0. Without it, they are the steady heads of these stresses.

    Returns
    -------
    TransientFlow
        The heads, drawdowns, river flows and budget against time.

    Examples
    --------
    A well pumps for a day, and then the head recovers.

    >>> grid, well = hf.Grid((9, 9), spacing=10.0), hf.Well((45.0, 45.0), -5.0)
    >>> periods = [hf.Period(1.0, steps=4, growth=2.0, wells=[well]), hf.Period(1.0, steps=2, wells=[])]
    >>> log_k, storage = np.zeros(grid.shape), hf.Storage(1e-3)
    >>> run = hf.solve_transient(grid, log_k, storage, periods, gradient=0.01, points=[(55.0, 45.0)])
    >>> run.observed_drawdown[:, 0].round(2)
    array([0.25, 0.58, 0.9 , 1.19, 0.51, 0.27])
    """
    solver = TransientSolver(grid, storage, periods, points=points, head_times=head_times, **options)
    return solver.solve(log_k)
