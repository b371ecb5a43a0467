"""The stresses of each period, checked, with the solvers that can take them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from hpcfield.errors import InputError
from hpcfield.flow.boundaries import FixedHead
from hpcfield.flow.general.case import Case
from hpcfield.flow.general.equations import Equations
from hpcfield.flow.problem import Problem
from hpcfield.flow.solver import FlowSolver
from hpcfield.flow.transient.periods import STRESSES, Period
from hpcfield.grid import Grid

KEPT_CELLS = 2**20  # in the cases of all periods together. Beyond that, each run makes its cases anew


class Stepper(FlowSolver):
    """A FlowSolver that asks for no steady state until one is solved, and lends out its equations."""

    def equations_in(self, log_k: Any) -> Equations:
        self._filled_with(log_k)
        return self._equations

    def case(self, **changes: Any) -> Case:
        """The solver's own stresses with some changed."""
        return self._changed(**changes)

    def _case_of(self, problem: Problem, may_be_still: bool) -> Case:
        for well in (well for well in problem.wells if well.radius):
            raise InputError(
                f"the radius of the well at {well.position} cannot be used with periods; "
                "leave it out, and observe the head at that distance among fine cells"
            )
        if problem.permeameter:  # its heads are those of a unit gradient
            factor = problem.gradient or 0.0
            heads = {side: factor * head for side, head in problem.heads.items()}
            least, most = sorted(factor * head for head in problem.head_range)
            problem = replace(problem, permeameter=False, heads=heads, head_range=(least, most))
        return Case(problem)


class Phase(NamedTuple):
    """Some stresses. `rivers` gives each of their rivers its place among those of all periods."""

    stepper: Stepper
    case: Case
    rivers: list[int]


class PeriodStresses:
    """`own` is the Phase before the first period. Iterating gives that of each period. All is collective.

    A solver keeps the faces on which it fixes heads, so periods that differ in those have a solver each.
    """

    def __init__(self, grid: Grid, periods: Sequence[Period], options: Mapping[str, Any]) -> None:
        self._grid, self._periods, self._options = grid, periods, options
        self._steppers: dict[Any, Stepper] = {}
        self._rivers: dict[Any, int] = {}
        self._kept: list[Phase] | None = None
        self.own = self._phase({})
        small = grid.size * sum(bool(period.stresses) for period in periods) <= KEPT_CELLS
        kept, number = [], 0
        try:
            for period, phase in zip(periods, self, strict=True):
                if period.steady:
                    require_steady(phase.case, "make it transient")
                kept += [phase] * small
                number += 1
        except InputError as error:
            raise InputError(f"period {number}: {error}") from None
        self._kept = kept or None

    @property
    def river_names(self) -> tuple[str | None, ...]:
        return tuple(name for name, _ in self._rivers)

    @property
    def solver_count(self) -> int:
        return len(self._steppers)

    def __iter__(self) -> Iterator[Phase]:
        return iter(self._kept or self._phases())

    def _phases(self) -> Iterator[Phase]:
        phase, changes = self.own, {"boundaries": self._options.get("boundaries") or {}}
        for period in self._periods:
            if given := period.stresses:
                faces = {**changes["boundaries"], **given.get("boundaries", {})}
                changes |= given | {"boundaries": faces}
                phase = self._phase(changes)
            yield phase

    def _phase(self, changes: Mapping[str, Any]) -> Phase:
        options = {**self._options, **changes}
        given = options.get("boundaries")
        faces = given if isinstance(given, Mapping) else {}  # the solver refuses anything else
        fixed = frozenset(name for name, condition in faces.items() if isinstance(condition, FixedHead))
        key = fixed, frozenset(faces if options.get("sides") == "periodic" else ())
        if key not in self._steppers:
            self._steppers[key] = stepper = Stepper(self._grid, **options)
            case = stepper.case()
        else:
            stepper = self._steppers[key]
            case = stepper.case(**{name: options.get(name) for name in STRESSES})
        return Phase(stepper, case, list(self._number(options.get("rivers") or ())))

    def _number(self, rivers: Sequence[Any]) -> Iterator[int]:
        """A river is known by its name and by how many of that name come before it, or else by its place."""
        names = [river.name for river in rivers]
        for place, name in enumerate(names):
            key = name, place if name is None else names[:place].count(name)
            yield self._rivers.setdefault(key, len(self._rivers))


def require_steady(case: Case, advice: str) -> None:
    """Steady heads must have a level, since storage counts from it."""
    if not case.problem.anchored:
        raise InputError(
            f"steady flow needs a fixed head, general head, river or drain; add one, or {advice}"
        )
    case.require_steady()
