"""Stress periods: spans of time with constant stresses, and the steps that divide them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.flow.boundaries import Boundary, Well
from hpcfield.flow.maps import number_or_map

MOST_STEPS = 10**6
WIDEST_STEPS = 1e24  # the longest step of a period over its shortest
LISTS = ("wells", "fixed_heads", "general_heads", "rivers", "drains")
STRESSES = ("recharge", "boundaries", *LISTS)


@dataclass(frozen=True, eq=False)
class Period:
    """A span of time in which the stresses stay the same, as a stress period of MODFLOW 6.

    A stress that is left out stays as it was in the period before, or in the first period as the solver was
    given it. A list replaces the whole earlier list, so an empty one removes it.

    Parameters
    ----------
    length : float
        The duration [T]. Only a steady period may have the length 0.
    steps : int, default 1
        The number of time steps. All periods together may have a million.
    growth : float, default 1
        The length of each step over that of the one before. The first step is then
        ``length * (growth - 1) / (growth**steps - 1)``.
    steady : bool, default False
        Whether the flow is steady, so that storage gives and takes no water.
    wells : sequence of Well, optional
        The wells from this period on.
    recharge : float or array_like, optional
        The recharge [L/T] from this period on: a number, a map ``[y, x]``, or an array ``[z, y, x]``.
    boundaries : mapping, optional
        Conditions from this period on, for the faces that it names. The other faces keep theirs.
    fixed_heads : sequence of FixedHeadCells, optional
        The cells of fixed head from this period on.
    general_heads : sequence of GeneralHead, optional
        The general heads from this period on.
    rivers : sequence of River, optional
        The rivers from this period on.
    drains : sequence of Drain, optional
        The drains from this period on.

    Examples
    --------
    >>> pumping = hf.Period(7.0, steps=3, growth=2.0, wells=[hf.Well((5.0, 5.0), -100.0)])
    >>> pumping.step_lengths
    array([1., 2., 4.])
    >>> recovery = hf.Period(30.0, steps=10, growth=1.3, wells=[])
    """

    length: float
    steps: int = 1
    growth: float = 1.0
    steady: bool = False
    _: KW_ONLY
    wells: Sequence[Well] | None = None
    recharge: ArrayLike | None = None
    boundaries: Mapping[str, Boundary] | None = None
    fixed_heads: Sequence[Any] | None = None
    general_heads: Sequence[Any] | None = None
    rivers: Sequence[Any] | None = None
    drains: Sequence[Any] | None = None

    def __post_init__(self) -> None:
        steady = checks.flag("a period's steady", self.steady)
        checks.settle(
            self,
            length=(checks.non_negative if steady else checks.positive)("a period's length", self.length),
            steps=checks.integer("a period's steps", self.steps, 1, MOST_STEPS),
            growth=checks.positive("a period's growth", self.growth),
            steady=steady,
        )
        if (self.steps - 1) * abs(math.log(self.growth)) > math.log(WIDEST_STEPS):
            raise InputError(
                f"with {self.steps} steps and the growth {self.growth:g}, a period's longest step is over "
                f"{WIDEST_STEPS:g} times its shortest; take fewer steps, or a growth nearer to 1"
            )
        # Copies, so that later changes to the caller's objects have no effect.
        for name, given in self.stresses.items():
            checks.settle(self, **{name: _copied(name, given)})

    @property
    def step_lengths(self) -> np.ndarray:
        """The length of each step [T]."""
        shares = self.growth ** np.arange(self.steps)
        return self.length * (shares / shares.sum())

    @property
    def stresses(self) -> dict[str, Any]:
        """The stresses that this period sets, by their names."""
        return {name: getattr(self, name) for name in STRESSES if getattr(self, name) is not None}


def _copied(name: str, given: Any) -> Any:
    if name == "recharge":
        return number_or_map("a period's recharge", given)
    if name == "boundaries":
        if not isinstance(given, Mapping):
            raise InputError(f"boundaries must map names such as 'x_low' to conditions, not {given!r}")
        return dict(given)
    if not isinstance(listed := checks.plain(given), list | tuple):
        raise InputError(f"a period's {name} must be a list, not {given!r}")
    return tuple(listed)


def checked_periods(periods: Any) -> tuple[Period, ...]:
    if not isinstance(periods, Sequence) or not periods or not all(isinstance(p, Period) for p in periods):
        raise InputError(f"periods must be a list of at least one Period, not {periods!r:.200}")
    if (steps := sum(period.steps for period in periods)) > MOST_STEPS:
        raise InputError(f"the periods have {steps} steps in all, but may have at most {MOST_STEPS}")
    checks.finite("the length of all periods", sum(period.length for period in periods))
    return tuple(periods)
