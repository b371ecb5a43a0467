"""Recharge that names its cells, or that stays with them when they dry. All functions are collective."""

import numpy as np

from hpcfield.flow import sources
from hpcfield.flow.problem import Problem
from hpcfield.flow.sources import Crossing, Source


def _own(problem: Problem) -> np.ndarray:
    """The flux that is meant for each cell. That of a map is meant for the highest active ones."""
    grid, flux = problem.grid, np.asarray(problem.recharge)
    if flux.ndim == 3:
        return flux if problem.active is None else flux * problem.active
    planes, *plan = grid.block_shape
    highest = np.zeros((planes + 1, *plan), bool)
    highest[sources.highest_tops(grid, problem.active)] = True
    return flux * highest[1:]


def reaching(problem: Problem, dry: np.ndarray | None) -> np.ndarray:
    """The flux that reaches each cell: its own, and what the dry cells above it pass down."""
    total = falling = _own(problem)
    if dry is None or not problem.passes_recharge_down:
        return total
    while problem.grid.comm.any((falling := falling * dry).any()):
        falling = sources.with_ghosts(problem.grid, falling)[2:] * (problem.active is None or problem.active)
        total = total + falling
    return total


def entering(
    problem: Problem, wet: np.ndarray, free: np.ndarray, dry: np.ndarray | None
) -> tuple[Source, Source, Crossing]:
    """What crosses the tops of cells, what arises inside those beneath a wet cell, and the faces crossed."""
    grid, flux = problem.grid, reaching(problem, dry) * free
    covered, area = sources.with_ghosts(grid, wet)[2:], sources.face_area(grid, 0)
    on_top, inside = flux * ~covered, flux * covered

    def source(part: np.ndarray) -> Source:
        return Source(cells := np.flatnonzero(part), (part * area).ravel()[cells])

    return source(on_top), source(inside), Crossing(0, (...,), -sources.with_ghosts(grid, on_top)[:-1])
