"""Letting successive steps on a grid share one pass over memory."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hpcfield.flow.linear.cycle.interpreter import Step
from hpcfield.flow.linear.cycle.opcodes import Action
from hpcfield.flow.linear.geometric.red_black import Tiling
from hpcfield.flow.linear.system import Shape

Steps = Iterator[Step]


class Role(NamedTuple):
    """What the list of steps needs to know of a level."""

    direct: bool = False
    colours: int = 0  # of a graph's tiles; 0 for a grid
    aggregated: bool = False  # a grid above a graph
    graded: bool = False  # only some of its rows and columns are merged
    lines: bool = False
    careful: bool = False  # its flows are taken from differences of head
    sweeps: int = 1  # before the correction from the next level, and after it
    accelerated: bool = False
    moved: bool = False  # its load comes from other ranks than those that hold it
    shared: bool = False  # several ranks hold it
    wrapped: bool = False
    shape: Shape = (0, 0, 0)  # on this rank
    joined: tuple[bool, ...] = ()  # which sides, low and high on each axis, have their ghosts filled
    tiling: Tiling = Tiling()
    held: bool = True  # this rank has cells of it


def _fills_ghosts(step: Step) -> bool:
    return step.action in (Action.HALO, Action.WRAP)


def _lagging(steps: Iterable[Step]) -> Steps:
    return (step._replace(lag=lag) for lag, step in enumerate(steps))


def _core(step: Step, role: Role, inset: int) -> Step:
    """A step that keeps away from the sides whose ghosts are filled."""
    low, high, left, right = (inset * joined for joined in role.joined[:4])
    return step._replace(low=low, high=role.shape[0] - high, left=left, right=role.shape[1] - right)


def _rim(core: Step, role: Role) -> Steps:
    """What the core of a step leaves out."""
    planes, rows, _ = role.shape
    parts = (
        core._replace(low=0, high=core.low, left=0, right=rows),
        core._replace(left=0, right=core.left),
        core._replace(left=core.right, right=rows),
        core._replace(low=core.high, high=planes, left=0, right=rows),
    )
    return (part for part in parts if part.low < part.high and part.left < part.right)


def _one_pass(steps: list[Step], role: Role) -> Steps:
    """Let steps on the tiles of a level share a pass over memory, although ghosts are filled between them.

    Each step that would wait for ghosts keeps further from them than the last, by a whole aggregate. The
    thin rims then follow step by step, with the exchanges. Rows are never cut short, so an exchange along
    them does end the pass.
    """
    cores, rest, inset = [], [], 0
    for step in steps:
        if _fills_ghosts(step):
            rest.append(step)
            continue
        inset += 2 * bool(rest)
        cores.append(_core(step, role, inset))
        rest += _rim(cores[-1], role)
    last = cores[-1]
    if role.tiling.slabs > 1 and not any(role.joined[4:]) and last.low < last.high and last.left < last.right:
        yield from itertools.chain(_lagging(cores), rest)
        return
    for _, group in itertools.groupby(steps, _fills_ghosts):
        yield from _lagging(group)


def in_passes(steps: Steps, roles: tuple[Role, ...]) -> Steps:
    def kind(step: Step) -> tuple[int, bool]:
        return step.level, step.action < Action.LINES or _fills_ghosts(step)

    for (level, tiled), group in itertools.groupby(steps, kind):
        listed = list(group)
        while listed and (not tiled or _fills_ghosts(listed[0])):
            yield listed.pop(0)
        if listed:
            yield from _one_pass(listed, roles[level])
