"""All that enters and leaves the cells of a site other than through their faces."""

import numpy as np

from hpcfield.errors import InputError
from hpcfield.flow import sources
from hpcfield.flow.conductivity import Medium
from hpcfield.flow.listed import joined_lists
from hpcfield.flow.problem import Problem
from hpcfield.flow.sources import Source
from hpcfield.flow.wells import Screen, share_rates


class Stresses:
    """What a problem does to its cells while some are `dry`, in any medium. Making it is collective.

    `free` flags the cells whose heads are unknown. `leaks` joins the general heads, rivers and drains, with
    no conductance in other cells. `given` and `crossings` are the fixed fluxes and recharge.
    """

    def __init__(self, problem: Problem, screens: list[Screen], dry: np.ndarray | None = None) -> None:
        self.problem, self.screens, self.dry, grid = problem, screens, dry, problem.grid
        self.fixed = joined_lists(problem.listed.get("fixed_heads", ()))
        self.wet = np.full(grid.block_shape, True) if problem.active is None else problem.active
        self.wet = self.wet if dry is None else self.wet & ~dry
        self.free = self.wet.copy()
        self.free.ravel()[self.fixed.cells] = False
        self.idle = np.flatnonzero(~self.free)
        kinds = [lists for kind, lists in problem.listed.items() if kind != "fixed_heads"]
        leaks = joined_lists([each for lists in kinds for each in lists])
        self.all_leaks = leaks
        self.leaks = leaks._replace(conductance=leaks.conductance * self.free.ravel()[leaks.cells])
        self.switching = grid.comm.any(np.isfinite(leaks.floor).any())
        self.given, self.crossings = sources.over_faces(problem, self.free, dry)

    def by_well(self, medium: Medium | None) -> tuple[Source, ...]:
        """A well's wet cells take the shares of its dry ones. A share in a fixed cell is lost. Collective."""
        screens, free = self.screens, self.free.ravel()
        if self.dry is not None:
            screens = [Screen(cells, lengths * self.wet.ravel()[cells]) for cells, lengths in screens]
        shares = share_rates(self.problem, screens, medium)
        return tuple(Source(cells, rates * free[cells]) for cells, rates in shares)

    def require_steady_state(self) -> None:
        """Refuse rates that no heads could balance. Collective."""
        problem = self.problem
        given = self.given | {"wells": sources.joined(self.by_well(None))}
        if not problem.anchored:
            if problem.water_table:
                raise InputError(
                    "steady flow with a water table needs a fixed head, general head, river or drain"
                )
            sources.require_balance(problem, given)
        elif not (problem.heads or problem.water_table):
            _, level, conductance, floor = (each[self.leaks.conductance > 0] for each in self.leaks)
            supply = np.inf if self.fixed.cells.size else conductance @ (level - floor)
            own = [*sources.in_and_out(sources.joined(list(given.values())).rates), supply]
            inflow, outflow, supply = problem.grid.comm.sum(np.array(own))
            if outflow > (inflow + supply) * (1 + problem.tolerance):
                raise InputError(
                    f"there is no steady flow: {outflow:.10g} is taken, but only {inflow:.10g} is added, and "
                    f"rivers can give at most {supply:.10g}; take less, or add a fixed or general head"
                )


def pumped_share(head: np.ndarray, bottom: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of its rate that a well gets within `reach` of its cell's bottom, and its derivative."""
    depth = np.clip((head - bottom) / reach, 0.0, 1.0)
    return depth**2 * (3 - 2 * depth), 6 * depth * (1 - depth) / reach
