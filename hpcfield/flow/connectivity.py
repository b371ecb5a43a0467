"""Which fixed heads each active cell is connected to."""

from typing import Any

import numpy as np

from hpcfield.errors import InputError
from hpcfield.flow.maps import first_true
from hpcfield.flow.problem import Problem, sides_of
from hpcfield.parallel.decomposition.halo import exchange_entries

Seeds = list[tuple[np.ndarray, Any]]  # labels, and a value for each or for all


class Regions:
    """The connected parts of this rank's flagged cells, labelled from 1, and where they meet others'."""

    def __init__(self, problem: Problem, flags: np.ndarray | None) -> None:
        from scipy import ndimage

        grid = problem.grid
        self._comm = grid.comm
        self.labels: np.ndarray
        self.count: int
        empty = np.zeros(grid.block_shape, np.int32), 0
        self.labels, self.count = ndimage.label(flags) if all(grid.block_shape) else empty
        self._sends, self._receives, edges = [], [], [np.zeros(0, np.int32)]
        for side in sides_of(grid.dim).values():
            step, wraps = 1 if side.high else -1, problem.periodic[side.axis]
            if (rank := grid.partition.neighbour(grid.comm.rank, side.axis, step, wraps)) is not None:
                self._sends.append((rank, self.labels[side.layer].ravel()))
            if (rank := grid.partition.neighbour(grid.comm.rank, side.axis, -step, wraps)) is not None:
                first = self.count + 1 + sum(map(len, edges))
                edges.append(self.labels[side._replace(high=not side.high).layer].ravel())
                self._receives.append((rank, first + np.arange(edges[-1].size)))
        self._edges = np.concatenate(edges)

    def lowest(self, seeds: Seeds) -> np.ndarray:
        """For each label, the lowest seed (labels, values) that it is connected to; infinity if none."""
        table = np.full(self.count + 1 + self._edges.size, np.inf)
        values, across = table[: self.count + 1], table[self.count + 1 :]
        for labels, seed in seeds:
            np.fmin.at(values, labels.ravel(), np.broadcast_to(seed, labels.shape).ravel())
        while True:
            values[0] = np.inf
            exchange_entries(self._comm, table, self._sends, self._receives)
            lower = (across < values[self._edges]) & (self._edges > 0)
            if not self._comm.any(lower.any()):
                return values
            np.minimum.at(values, self._edges, across)
            self._comm.check_interrupt()


def _refuse_unreached(problem: Problem, regions: Regions, lowest: np.ndarray) -> None:
    grid, unreached = problem.grid, np.isinf(lowest)
    unreached[0] = False
    apart = unreached[regions.labels]
    count = grid.comm.sum(int(apart.sum()))
    with grid.comm.agree_on_errors():
        if apart.any():
            cell = grid.describe_cell(first_true(apart))
            what = "every fixed head" if problem.anchored else "the other active cells, and no head is fixed"
            what += ", general head, river and drain" * bool(problem.listed and problem.anchored)
            raise InputError(
                f"the active {cell} is disconnected from {what}, so its head is undetermined "
                f"({count} such in all); make these cells inactive, or connect them"
            )


def _any_region(problem: Problem, regions: Regions) -> Seeds:
    """One seed in the whole grid, since with no fixed head all active cells must form one body."""
    comm = problem.grid.comm
    first = comm.min(comm.rank if regions.count else comm.size)
    return [(np.ones(1, np.int32), 0.0)] if first == comm.rank else []


def _holds(problem: Problem, regions: Regions) -> Seeds:
    """0 where a head holds the water whatever its level, and 1 where only a river or a drain may."""
    grid, labels = problem.grid, regions.labels
    seeds: Seeds = [(labels[side.layer], 0.0) for side in problem.heads if side.touches(grid)]
    for each in (each for kind in problem.listed.values() for each in kind):
        held = each.conductance > 0
        seeds.append((labels.ravel()[each.cells[held]], 1.0 * np.isfinite(each.floor[held])))
    return seeds


def is_loosely_held(problem: Problem) -> bool:
    """Whether only rivers and drains hold some body of water. Refuses one that nothing holds. Collective."""
    comm = problem.grid.comm
    if problem.active is None:
        firm = [each for kind in ("fixed_heads", "general_heads") for each in problem.listed.get(kind, ())]
        held = comm.any(bool(problem.heads) or any(each.conductance.any() for each in firm))
        return problem.anchored and not held
    regions = Regions(problem, problem.active)
    lowest = regions.lowest((_holds if problem.anchored else _any_region)(problem, regions))
    _refuse_unreached(problem, regions, lowest)
    return comm.any((lowest == 1).any())


def cut_off(problem: Problem, wet: np.ndarray) -> np.ndarray:
    """The wet cells that dry ones keep from everything that could hold their heads. Collective."""
    regions = Regions(problem, wet)
    return np.isinf(regions.lowest(_holds(problem, regions)))[regions.labels] & wet


def still_heads(problem: Problem) -> np.ndarray | None:
    """The heads without sources, if inactive cells keep all different fixed heads apart. Collective.

    Refuses regions whose head nothing determines.
    """
    grid, regions = problem.grid, Regions(problem, problem.active)
    seeds = [(regions.labels[side.layer], head) for side, head in problem.heads.items() if side.touches(grid)]
    seeds = seeds if problem.heads else _any_region(problem, regions)
    lowest = regions.lowest(seeds)
    _refuse_unreached(problem, regions, lowest)
    if problem.head_range[0] == problem.head_range[1]:
        return None
    highest = -regions.lowest([(labels, -head) for labels, head in seeds])
    if grid.comm.any((lowest[1:] != highest[1:]).any()):
        return None
    lowest[0] = np.nan
    return lowest[regions.labels]
