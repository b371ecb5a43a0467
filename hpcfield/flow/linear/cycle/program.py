"""The multigrid cycle, written out as a list of steps.

Red cells are eliminated exactly, and each level works on the black ones: S = D − T D⁻¹ T. One
preconditioning relaxes them, corrects from the next level, and relaxes them again. An accelerated level
takes two steps of conjugate gradients of its own: the K-cycle of Notay and Vassilevski (2008).
"""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from hpcfield.flow.linear.cycle.interpreter import BY_PARENTS, Schedule, Step, schedule
from hpcfield.flow.linear.cycle.opcodes import (
    BLACK,
    DIRECTION,
    IMAGE,
    LAST_IMAGE,
    LOAD,
    LOWER,
    NONE,
    RED,
    REDS,
    RESIDUAL,
    SOLUTION,
    SUBTRACT,
    TRIAL,
    WEIGHTS,
    Action,
)
from hpcfield.flow.linear.cycle.passes import Role, Steps, in_passes

Stretch = Schedule | Step  # steps for one call, or a step that needs Python


class _Writer:
    def __init__(self, roles: tuple[Role, ...], level: int) -> None:
        self.roles, self.level, self.role = roles, level, roles[level]

    def step(self, action: int, *arguments: int, **named: int) -> Step:
        return Step(action, self.level, *arguments, **named)

    def ghosts(self, colour: int, vector: int) -> Steps:
        if self.role.shared or self.role.wrapped:
            yield self.step(Action.HALO if self.role.shared else Action.WRAP, colour, vector)

    def total(self) -> Steps:
        yield self.step(Action.TOTAL)
        if self.role.shared:
            yield self.step(Action.SUM)

    def then_divide(self, step: Step, quotient: int) -> Steps:
        """A step, followed by quotient = its target / D."""
        if not self.role.lines:
            yield step._replace(scaled=quotient)
            return
        if step.action != Action.SCALE:
            yield step
        yield self.step(Action.LINES, step.colour, quotient, step.target)

    def relax(self, colour: int, target: int, source: int, other: int) -> Steps:
        yield from self.ghosts(1 - colour, other)
        yield self.step(Action.GATHER if self.role.lines else Action.RELAX, colour, target, source, other)
        if self.role.lines:
            yield self.step(Action.LINES, colour, target, target)

    def enter(self, trial: int) -> Steps:
        """Fold the red cells' load into the black ones', and relax those."""
        yield self.step(Action.SPLIT, RED, LOAD, RESIDUAL)
        yield from self.then_divide(self.step(Action.SCALE, RED, LOAD), REDS)
        yield from self.ghosts(RED, REDS)
        yield from self.then_divide(self.step(Action.GATHER, BLACK, RESIDUAL, RESIDUAL, REDS), trial)

    def leave(self, solution: int) -> Steps:
        yield from self.relax(RED, REDS, LOAD, solution)
        yield self.step(Action.MERGE, RED, REDS, solution)

    def improve(self, trial: int) -> Steps:
        """Correct a relaxed trial from the next level, and relax it again.

        A second sweep leaves only its change in the trial, since T times that is the red cells' residual.
        """
        twice = self.role.sweeps > 1
        if twice:
            yield from self.relax(RED, REDS, NONE, trial)
            yield from self.relax(BLACK, trial, NONE, REDS)
        # Below the finest level, IMAGE still holds the load that an earlier step of this pass reads.
        left = REDS if not twice else SOLUTION if self.level else IMAGE
        yield from self.ghosts(BLACK, trial)
        yield self.step(Action.GATHER, RED, left, other=trial)
        down, up = (
            (Action.COLLECT, Action.SPREAD) if self.role.aggregated else (Action.RESTRICT, Action.PROLONG)
        )
        yield self.step(down, RED, source=left, other=BY_PARENTS if self.role.graded else NONE)
        yield from _writer(self.roles, self.level + 1).visit()
        yield self.step(up, RED, REDS, REDS if twice else NONE, BY_PARENTS if self.role.graded else NONE)
        yield from self.relax(BLACK, trial, RESIDUAL, REDS)
        if twice:
            yield from self.relax(RED, REDS, NONE, trial)
            yield from self.relax(BLACK, trial, RESIDUAL, REDS)

    def search(self, trial: int, image: int) -> Steps:
        """Improve a trial, and sum the products that say how far to go along it.

        As D·trial = residual + T·reds, S·trial is the residual plus T times the change that relaxing the
        red cells makes; no large terms cancel, however strong the links within a line.
        """
        yield from self.improve(trial)
        if self.role.careful:
            yield from self.subtract_heads(trial, image)
        elif self.role.lines:
            yield from self.relax(RED, IMAGE, NONE, trial)
            yield self.step(Action.COMBINE, RED, REDS, IMAGE, SUBTRACT)
        else:
            yield from self.ghosts(BLACK, trial)
            yield self.step(Action.CORRECT, RED, REDS, other=trial)
        yield from self.ghosts(RED, REDS)
        yield self.step(Action.APPLY, BLACK, image, image if self.role.careful else RESIDUAL, REDS, trial)
        yield from self.total()

    def subtract_heads(self, trial: int, image: int) -> Steps:
        """The black cells' outflow, and the amounts by which rounding leaves the red cells' heads too high.

        Each face then gives one cell exactly what it takes from the other.
        """
        yield from self.relax(RED, REDS, NONE, trial)
        yield from self.ghosts(RED, REDS)
        yield self.step(Action.OUTFLOW, BLACK, image, trial, REDS)
        yield self.step(Action.OUTFLOW, RED, REDS, REDS, trial, scaled=REDS)

    def solve(self) -> Steps:
        if self.role.direct:
            yield self.step(Action.DIRECT)
            return
        if self.role.accelerated:
            yield from self.enter(DIRECTION)
            yield from self.search(DIRECTION, LAST_IMAGE)
            yield self.step(Action.CHOOSE, other=1)
            yield from self.then_divide(self.step(Action.COMBINE, BLACK, RESIDUAL, LAST_IMAGE, LOWER), TRIAL)
            yield from self.search(TRIAL, IMAGE)
            yield self.step(Action.CHOOSE, other=0)
            yield self.step(Action.COMBINE, BLACK, TRIAL, DIRECTION, WEIGHTS)
        else:
            yield from self.enter(TRIAL)
            yield from self.improve(TRIAL)
        yield from self.leave(TRIAL)

    def move(self, action: int) -> Steps:
        if self.role.moved:
            yield self.step(action)

    def visit(self) -> Steps:
        return itertools.chain(self.move(Action.SEND_DOWN), self.solve(), self.move(Action.SEND_UP))

    def advance(self) -> Steps:
        yield from self.then_divide(self.step(Action.ADVANCE, BLACK, RESIDUAL), TRIAL)
        yield from self.total()


class _GraphWriter(_Writer):
    def cycle(self, trial: int, image: int, last: int = NONE) -> Steps:
        """Sweep, correct from the next level, and sweep back. `last` is an image to take off the load."""
        for colour in range(self.role.colours):
            yield self.step(Action.FORWARD, colour, trial, other=last)
            yield from self.ghosts(colour, trial)
        yield self.step(Action.DESCEND, target=trial)
        yield from _writer(self.roles, self.level + 1).visit()
        yield self.step(Action.ASCEND, target=trial)
        for colour in reversed(range(self.role.colours)):
            yield from self.ghosts(colour, trial)
            yield self.step(Action.BACKWARD, colour, trial, other=image)
        if self.role.accelerated:
            yield from self.ghosts(0, trial)
            yield self.step(Action.FINISH, target=trial, other=image)
            yield from self.total()
            yield self.step(Action.CHOOSE, other=last == NONE)

    def solve(self) -> Steps:
        if self.role.accelerated:
            yield from self.cycle(DIRECTION, LAST_IMAGE)
            yield from self.cycle(TRIAL, IMAGE, LAST_IMAGE)
            yield self.step(Action.BLEND, target=TRIAL, source=DIRECTION)
        else:
            yield from self.cycle(TRIAL, IMAGE)
            yield self.step(Action.BLEND, target=TRIAL)


def _writer(roles: tuple[Role, ...], level: int) -> _Writer:
    return (_GraphWriter if roles[level].colours else _Writer)(roles, level)


def _stretches(steps: Iterable[Step], roles: tuple[Role, ...], threads: int) -> list[Stretch]:
    """Schedule the steps between messages, less those that are others' work."""

    def is_mine(step: Step) -> bool:
        role = roles[step.level]
        return (
            role.held
            or step.action >= Action.SUM
            or (role.shared and Action.TOTAL <= step.action <= Action.CHOOSE)
        )

    levels = [(math.prod(role.shape), role.tiling) for role in roles]
    stretches: list[Stretch] = []
    for apart, group in itertools.groupby(filter(is_mine, steps), lambda step: step.action >= Action.HALO):
        listed = list(group)
        stretches += listed if apart else [schedule(listed, levels, threads)]
    return stretches


class Program(NamedTuple):
    """A solve on the finest level: `prologue`, `search` and `advance` in each iteration, and `epilogue`."""

    prologue: list[Stretch]
    search: list[Stretch]
    advance: list[Stretch]
    epilogue: list[Stretch]


@functools.lru_cache(maxsize=16)
def program(roles: tuple[Role, ...], threads: int) -> Program:
    top = _Writer(roles, 0)
    if top.role.direct:
        return Program(_stretches(top.visit(), roles, threads), [], [], [])
    parts = (
        itertools.chain(top.move(Action.SEND_DOWN), top.enter(TRIAL)),
        top.search(TRIAL, IMAGE),
        top.advance(),
        itertools.chain(top.leave(SOLUTION), top.move(Action.SEND_UP)),
    )
    return Program(*(_stretches(in_passes(part, roles), roles, threads) for part in parts))
