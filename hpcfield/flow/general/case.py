"""A site's problem, with all that follows from it in any medium."""

import warnings
from functools import cached_property

import numpy as np

from hpcfield.errors import InputError, InputWarning
from hpcfield.flow import sources
from hpcfield.flow.conductivity import Medium
from hpcfield.flow.connectivity import cut_off, is_loosely_held
from hpcfield.flow.general import cell_recharge
from hpcfield.flow.interpolation import Rise, unit_rises
from hpcfield.flow.listed import joined_lists
from hpcfield.flow.problem import Problem
from hpcfield.flow.sources import Source
from hpcfield.flow.wells import Screen, screens_of, share_rates

SMALL_CELLS, REMEMBERED = 2**12, 32


class Stresses:
    """What a problem does to its cells while some are `dry`. Making it is collective.

    `free` flags the cells whose heads are unknown, and `idle` lists the others. `leaks` joins the general
    heads, rivers and drains. `given` and `crossings` are the fixed fluxes and recharge, and `load` their sum.
    `buried` is the part of the recharge that crosses no face.
    """

    def __init__(
        self,
        problem: Problem,
        screens: list[Screen],
        dry: np.ndarray | None = None,
        whole: "Stresses | None" = None,
    ) -> None:
        self._whole = whole
        self._others: dict[bytes, Stresses] = {}
        self.problem, self.screens, self.dry, grid = problem, screens, dry, problem.grid
        self.fixed = joined_lists(problem.listed.get("fixed_heads", ()))
        self.wet = np.full(grid.block_shape, True) if problem.active is None else problem.active
        self.wet = self.wet if dry is None else self.wet & ~dry
        self.free = self.wet.copy()
        self.free.ravel()[self.fixed.cells] = False
        self.idle, self.absent = np.flatnonzero(~self.free), np.flatnonzero(~self.wet)
        kinds = [lists for kind, lists in problem.listed.items() if kind != "fixed_heads"]
        self.leaks = joined_lists([each for lists in kinds for each in lists])
        self.conductances = self.leaks.conductance * self.free.ravel()[self.leaks.cells]
        self.switching = grid.comm.any(np.isfinite(self.leaks.floor).any())
        self.given, self.crossings = sources.over_faces(problem, self.free, dry)
        self._over_faces, self.buried = dict(self.given), sources.NO_SOURCE
        if problem.has_recharge_by_cell:
            on_top, self.buried, crossed = cell_recharge.entering(problem, self.wet, self.free, dry)
            self._over_faces["recharge"] = on_top
            self.given["recharge"] = sources.joined([on_top, self.buried])
            self.crossings.append(crossed)
        self.totals = {name: sources.in_and_out(part.rates) for name, part in self.given.items()}
        self.load = np.bincount(*sources.joined(list(self.given.values())), self.free.size).astype(float)
        pieces = grid.comm.sum(np.array([screen.cells.size for screen in screens], np.int64))
        self._shares = self._shared(None) if (pieces == 1).all() else None

    @property
    def whole(self) -> "Stresses":
        """Those with no dry cell."""
        return self._whole or self

    def with_dry(self, dry: np.ndarray) -> "Stresses":
        """A small grid remembers the last few, since the same wells run dry in many realizations."""
        whole, grid = self.whole, self.problem.grid
        if grid.comm.size > 1 or grid.size > SMALL_CELLS:
            return Stresses(self.problem, self.screens, dry, whole)
        known, key = whole._others, dry.tobytes()
        known[key] = known.pop(key) if key in known else Stresses(self.problem, self.screens, dry, whole)
        if len(known) > REMEMBERED:
            del known[next(iter(known))]
        return known[key]

    @cached_property
    def apart(self) -> np.ndarray:
        """The wet cells that dry ones keep from everything that could hold their heads. Collective."""
        return cut_off(self.problem, self.wet)

    def by_well(self, medium: Medium | None) -> tuple[Source, ...]:
        """A well's wet cells take the shares of its dry ones. A share in a fixed cell is lost. Collective."""
        return self._shared(medium) if self._shares is None else self._shares

    def _shared(self, medium: Medium | None) -> tuple[Source, ...]:
        screens, free = self.screens, self.free.ravel()
        if self.dry is not None:
            screens = [Screen(cells, lengths * self.wet.ravel()[cells]) for cells, lengths in screens]
        shares = share_rates(self.problem, screens, medium)
        return tuple(Source(cells, rates * free[cells]) for cells, rates in shares)

    @cached_property
    def rises(self) -> tuple[Rise, ...]:
        """Where K is 1. Recharge raises no head above a water table."""
        problem, given = self.problem, self._over_faces
        if problem.convertible is not None and "recharge" in given:
            cells, rates = given["recharge"]
            given = given | {"recharge": Source(cells, rates * ~problem.convertible.ravel()[cells])}
        return unit_rises(problem, given)


class Case:
    """A problem, checked. Methods are collective."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.stresses = problem, Stresses(problem, screens_of(problem))
        self._loose: bool | None = None
        if problem.form == "standard":
            self._refuse_dry_fixed_heads()
        free, screens = self.stresses.free.ravel(), self.stresses.screens
        held = problem.grid.comm.max(np.array([not free[cells].all() for cells, _ in screens], np.int64))
        for well in [well for well, lost in zip(problem.wells, held, strict=True) if lost and well.rate][:1]:
            message = f"the well at {well.position} is open to a cell of fixed head, where it has no effect"
            warnings.warn(message, InputWarning, stacklevel=2)

    def _refuse_dry_fixed_heads(self) -> None:
        grid, fixed = self.problem.grid, self.stresses.fixed
        bottom = np.where(np.asarray(self.problem.convertible), grid.block_edges(2)[0], -np.inf)
        bottom = bottom.ravel()[fixed.cells]
        with grid.comm.agree_on_errors():
            for row in np.flatnonzero(fixed.level <= bottom)[:1]:
                place = grid.describe_cell(np.unravel_index(fixed.cells[row], grid.block_shape))
                raise InputError(
                    f"the fixed head {fixed.level[row]:.10g} leaves the {place} dry, since its bottom is at "
                    f"{bottom[row]:.10g}; the standard form of a water table cannot hold it"
                )

    def check(self) -> None:
        """Refuse a problem that has no steady flow in any medium."""
        self.problem.require_drive()
        self.require_steady()

    def require_steady(self) -> bool:
        """Refuse heads that nothing holds. Returns whether only rivers and drains hold some."""
        if self._loose is None:
            loose = is_loosely_held(self.problem)
            self._require_supply()
            self._loose = loose
        return self._loose

    def _require_supply(self) -> None:
        problem, stresses = self.problem, self.stresses
        given = stresses.given | {"wells": sources.joined(stresses.by_well(None))}
        if problem.water_table:
            if not problem.anchored:
                raise InputError(
                    "a steady water table needs a fixed head, a general head, a river or a drain"
                )
        elif not problem.anchored:
            sources.require_balance(problem, given)
        elif not problem.heads:
            _, level, conductance, floor = (each[stresses.conductances > 0] for each in stresses.leaks)
            supply = np.inf if stresses.fixed.cells.size else conductance @ (level - floor)
            own = [*sources.in_and_out(sources.joined(list(given.values())).rates), supply]
            inflow, outflow, supply = problem.grid.comm.sum(np.array(own))
            if outflow > (inflow + supply) * (1 + problem.tolerance):
                raise InputError(
                    f"there is no steady flow: {outflow:.10g} is taken, but only {inflow:.10g} is added, and "
                    f"rivers can give at most {supply:.10g}; take less, or add a fixed or general head"
                )
