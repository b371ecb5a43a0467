"""A flow that was followed through time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.transient.timeline import Moments, Timeline
from hpcfield.grid import Grid


@dataclass(frozen=True, eq=False, kw_only=True)
class TransientFlow:
    """Heads and flows against time. Grids cover this rank's block; all else is the same on every rank.

    Time counts from the start of the first period. Drawdown is the fall of the head since the start of the
    first period that is not steady. If all are steady, it counts from the first.

    Attributes
    ----------
    grid : Grid
        The grid on which the flow was solved.
    points : ndarray, shape (point, axis)
        The places [L] at which heads were observed.
    times : ndarray, shape (step,)
        The end of every step [T].
    observed_head : ndarray, shape (step, point)
        The head [L] at each of the ``points``, interpolated as by `Flow.head_at`.
    observed_drawdown : ndarray, shape (step, point)
        The drawdown [L] at those points. It is positive where the head has fallen.
    river_flows : ndarray, shape (step, river)
        The net volume per time that enters the aquifer from each river. Rivers of different periods are the
        same if they have the same name or, without names, the same place in their lists. One that a period
        lacks gives 0 there.
    river_names : tuple
        The name of each of those rivers, or None if it has none.
    budget : mapping of str to ndarray, shape (step, 2)
        The inflow and the outflow, as volume per time, for each term of `Flow.budget` and for ``"storage"``.
        Water that storage releases is an inflow. A rate times the length of its step is a volume.
    lost_pumping : ndarray, shape (step,)
        The volume per time that pumping wells ask for and do not get, as where their cells run dry.
    dry_cells : ndarray of int, shape (step,)
        How many cells under a water table are dry.
    mass_balance_error : ndarray, shape (step,)
        The difference of total inflow and outflow, over their mean. Where the water comes to rest, it is
        over a millionth of the largest flow of any step instead.
    iterations : ndarray of int, shape (step,)
        The iterations of conjugate gradients. Those of a steady start count with the first step.
    head_times : ndarray, shape (time,)
        The times [T] at which whole grids were kept.
    head : ndarray, shape (time, z, y, x)
        The head [L] at cell centres at those times. It is NaN where `Flow.head` would be.
    saturation : ndarray or None
        The saturated share of each cell's thickness, shaped like ``head``; None without a water table.
    active : ndarray of bool or None
        Which cells take part, or None if all do.
    """

    grid: Grid
    points: np.ndarray
    times: np.ndarray
    observed_head: np.ndarray
    observed_drawdown: np.ndarray
    river_flows: np.ndarray
    river_names: tuple[str | None, ...]
    budget: Mapping[str, np.ndarray]
    lost_pumping: np.ndarray
    dry_cells: np.ndarray
    mass_balance_error: np.ndarray
    iterations: np.ndarray
    head_times: np.ndarray
    head: np.ndarray
    saturation: np.ndarray | None
    active: np.ndarray | None
    _timeline: Timeline = field(repr=False)
    _first_head: np.ndarray = field(repr=False)  # at the points, at time 0
    _first_drawdown: np.ndarray = field(repr=False)

    def sample(self, kind: str, index: ArrayLike, time: ArrayLike) -> np.ndarray:
        """Read heads, drawdowns or river flows at any times, such as those of measurements.

        Within a step a head is linear in time, and in a steady step it is constant. A river's flow is linear
        between the ends of steps too, but constant in a period's first step, since it may jump as the
        stresses change. The time at which a period ends belongs to that period.

        Parameters
        ----------
        kind : {"head", "drawdown", "river_flow"}
            What to read.
        index : int or array_like of int
            The number of the point, or of the river, from 0.
        time : float or array_like
            The time [T], from 0 to the end of the last period. It broadcasts with ``index``.

        Returns
        -------
        ndarray
            One value for each pair of index and time.

        Examples
        --------
        A closed tank that stores 2 for each unit of head loses 1 in each unit of time.

        >>> tank, periods = hf.Grid(1), [hf.Period(4.0, steps=2, wells=[hf.Well([0.5], -1.0)])]
        >>> run = hf.solve_transient(tank, [0.0], hf.Storage(2.0), periods, initial_head=9.0, points=[0.5])
        >>> run.sample("drawdown", 0, [0.0, 1.0, 4.0])
        array([0. , 0.5, 2. ])
        """
        of_river = checks.choice("kind", kind, ("head", "drawdown", "river_flow")) == "river_flow"
        what, count = ("river", len(self.river_names)) if of_river else ("point", len(self.points))
        numbers = checks.real_array("index", index).reshape(np.shape(index))
        times = checks.real_array("time", time).reshape(np.shape(time))
        for number in numbers[~np.isin(numbers, np.arange(count))][:1]:
            raise InputError(f"there is no {what} {number:g}: the flow has {count}, counted from 0")
        try:
            numbers, times = np.broadcast_arrays(numbers, times)
        except ValueError:
            raise InputError(
                f"index {numbers.shape} and time {times.shape} do not broadcast together"
            ) from None
        return at_moments(self, kind, self._timeline.locate("time", times), numbers.astype(np.int64))[()]


def at_moments(flow: TransientFlow, kind: str, moments: Moments, *index: np.ndarray) -> np.ndarray:
    """What `TransientFlow.sample` gives for times that are located already; by default at every index."""
    if kind == "river_flow":
        return moments.rates(flow.river_flows, *index)
    if kind == "head":
        return moments.heads(flow.observed_head, flow._first_head, *index)
    return moments.heads(flow.observed_drawdown, flow._first_drawdown, *index)
