"""Making the levels of multigrid: which kind, on which ranks, and which take two steps."""

import enum
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcfield.flow.linear import banded
from hpcfield.flow.linear.algebraic.graph import Graph
from hpcfield.flow.linear.algebraic.levels import GraphLevel, Plan, aggregate_cells
from hpcfield.flow.linear.algebraic.ordering import Ordering
from hpcfield.flow.linear.cycle import opcodes
from hpcfield.flow.linear.cycle.passes import Role
from hpcfield.flow.linear.direct import DirectLevel
from hpcfield.flow.linear.geometric import coarsening, grading
from hpcfield.flow.linear.geometric.levels import Level
from hpcfield.flow.linear.geometric.red_black import RedBlackLayout, Tiling, layout_of
from hpcfield.flow.linear.system import NO_FACES, Faces, LinearSystem, Shape
from hpcfield.jit.pointers import address
from hpcfield.parallel.decomposition.halo import exchange_entries
from hpcfield.parallel.decomposition.partition import Partition, box_shape
from hpcfield.parallel.decomposition.redistribute import Redistribution

DIRECT_BAND = 16  # a level this narrow is factorised, if its factors hold at most DIRECT_ENTRIES
DIRECT_ENTRIES = 2**17
DIRECT_NODES = 100  # and so is a graph this small
# Two steps on a level that is four times smaller keep the work in proportion to the cells. But they double
# the visits to all below, where ranks and threads have little to share, and there fewer do as well.
UPPER_HALVINGS = 8  # of axes, in all, down to the last of the upper levels
UPPER_GAP, LOWER_GAP = 2, 4  # halvings from one level that takes two steps to the next
HELPED_LEVELS = 6  # below weak lines, each of the first few levels takes two steps, whatever its size


class Kind(enum.IntEnum):
    """Of levels. Each copes with harder media than the last, and costs more."""

    GEOMETRIC = 0  # the coarse levels are grids of boxes
    ALGEBRAIC = 1  # they are graphs of aggregates that follow the links
    CAREFUL = 2  # the same, with flows from differences of head, so that rounding loses no water


class Move(NamedTuple):
    """The way between where a level's load arises and where the level is held."""

    buffer: np.ndarray
    down: Any
    up: Callable[[np.ndarray, np.ndarray], Any]


@functools.lru_cache(maxsize=64)
def _band(shape: Shape, periodic: tuple[bool, ...]) -> int:
    return banded.band_width(shape, periodic)


def is_direct(shape: Shape, periodic: tuple[bool, ...]) -> bool:
    band = _band(shape, periodic)
    return band <= 2 or (band <= DIRECT_BAND and band * math.prod(shape) <= DIRECT_ENTRIES)


def is_accelerated(above: Sequence[coarsening.Choice]) -> bool:
    """Whether a level takes two steps of its own, given the choices on the levels above it."""
    total, gap, accelerated = 0.0, 0.0, False
    for number, choice in enumerate(above):
        halvings = sum(choice.halved) + choice.merged
        total, gap = total + halvings, halvings + (0 if accelerated else gap)
        helped = choice.weak_lines and number < HELPED_LEVELS
        accelerated = helped or gap >= (UPPER_GAP if total <= UPPER_HALVINGS else LOWER_GAP)
    return accelerated


def _wrapping(system: LinearSystem, shape: Shape) -> tuple[bool, ...]:
    return tuple(wraps and count > 1 for wraps, count in zip(system.periodic, shape, strict=True))


def _layout(system: LinearSystem, working: Partition, lines: bool) -> RedBlackLayout:
    deep = system.faces[1] is not NO_FACES
    return layout_of(working, system.comm.rank, _wrapping(system, working.shape), deep, lines)


def _outline(system: LinearSystem) -> tuple:
    axes = [faces is NO_FACES for faces in system.faces]
    return system.comm, system.partition, system.periodic, axes, system.widths


class Hierarchy:
    """The levels of a system, from the finest to the coarsest, with their roles in a cycle. Collective.

    They are of the kind asked for, but careful if the conductances jump very sharply.
    """

    def __init__(self, system: LinearSystem, kind: Kind) -> None:
        self._comm, self._fits, shape = system.comm, _outline(system), system.partition.shape
        self.levels: list[Any] = []
        self.moves: dict[int, Move] = {}
        self.roles: list[Role] = []
        self._choices: list[coarsening.Choice] = []
        self._plan = grading.Plan()
        self.kind = Kind.GEOMETRIC
        if is_direct(shape, _wrapping(system, shape)):
            self._add_direct(system)
        elif (weights := coarsening.weigh(self._comm, system.faces)).jumps or kind > Kind.GEOMETRIC:
            self.kind = Kind.CAREFUL if weights.jumps else kind
            self._add_graphs(*self._add_cells(system, weights), int(weights.cells))
        else:
            self._add_grids(system, weights)

    def refill(self, system: LinearSystem) -> bool:
        """Take another system into the same arrays. False if it needs other levels."""
        if self.kind > Kind.GEOMETRIC or _outline(system) != self._fits:
            return False
        faces, diagonal, lines = system.faces, system.diagonal, self._plan.lines
        for index, choice in enumerate(self._choices):
            level = self.levels[index]
            if not (index and choice.merged):
                weights = coarsening.weigh(self._comm, faces)
            if not index and (weights.jumps or grading.plan(system, weights) != self._plan):
                return False
            if (
                not choice.merged
                and coarsening.choose(weights, level.layout.partition.shape, lines) != choice
            ):
                return False
            lines, (faces, diagonal) = choice.lines, level.coarsen(*self._fill(index, faces, diagonal))
        self._fill(len(self._choices), faces, diagonal)
        return True

    def refill_diagonal(self, system: LinearSystem) -> bool:
        """The same for a system that has the faces of the last."""
        if self.kind > Kind.GEOMETRIC or not self._choices or system.diagonal is None:
            return self.refill(system)
        diagonal = system.diagonal
        for index, level in enumerate(self.levels):
            diagonal = self.moves[index].down(diagonal) if index in self.moves else diagonal
            diagonal = level.fill_diagonal(diagonal)
        return True

    def entrance(self, index: int) -> np.ndarray:
        """Where a level's load is put, and where its answer is found."""
        return self.moves[index].buffer if index in self.moves else self.levels[index].natural

    def _add_grids(self, system: LinearSystem, weights: coarsening.Weights) -> None:
        self._plan = grading.plan(system, weights)
        lines, stages = self._plan.lines, list(self._plan.stages)
        while True:
            accelerated, finest = is_accelerated(self._choices), not self.levels
            stage, whole = stages.pop(0) if stages else None, system.partition.shape
            self._choices.append(stage.choice() if stage else coarsening.choose(weights, whole, lines))
            lines, halved = self._choices[-1][:2]
            layout = _layout(system, coarsening.working_partition(system.partition, lines, finest), lines)
            merging = grading.merging_of(layout, stage) if stage else None
            level = self._add_grid(system.partition, layout, halved, accelerated, merging)
            faces, diagonal = level.coarsen(*self._fill(len(self.levels) - 1, system.faces, system.diagonal))
            partition = merging.partition if merging else coarsening.halve_partition(layout.spaced, halved)
            system = LinearSystem(self._comm, partition, system.periodic, faces, diagonal)
            if is_direct(partition.shape, _wrapping(system, partition.shape)):
                return self._add_direct(system)
            if not stages:
                weights = coarsening.weigh(self._comm, faces)

    def _add_direct(self, system: LinearSystem) -> None:
        shape, held = system.partition.shape, self._comm.rank == 0
        self._plan_move(system.partition, Partition.balanced(shape, 1))
        axes = tuple(axis for axis in range(3) if system.faces[axis] is not NO_FACES)
        order = banded.numbering(shape, _wrapping(system, shape), axes) if held else None
        self._add(DirectLevel(shape if held else (0, 0, 0), order), Role(direct=True, held=held))
        self._fill(len(self.levels) - 1, system.faces, system.diagonal)

    def _add_cells(self, system: LinearSystem, weights: coarsening.Weights) -> tuple[Graph, Plan]:
        """Add the finest level above a graph. Returns that graph, and how it was made."""
        lines, halved = coarsening.choose(weights, system.partition.shape, False)[:2]
        careful = self.kind == Kind.CAREFUL
        lines = lines and not careful
        layout = _layout(system, coarsening.working_partition(system.partition, lines, True), lines)
        ordering = Ordering.of(layout.spaced.shape, layout.periodic, weights[:3])
        plan = Plan.first(passes=2 + layout.deep)
        units = tuple(max(2, side) for side in ordering.sides(plan.tile_bits))
        layout = _layout(system, coarsening.aligned(layout.partition, units), lines)
        level = self._add_grid(system.partition, layout, halved, accelerated=False)
        diagonal = self._fill(0, system.faces, system.diagonal)[1]
        if careful and diagonal is not None:
            level.keep_diagonal(diagonal)
        return aggregate_cells(self._comm, level, diagonal, ordering, plan), plan

    def _add_graphs(self, graph: Graph, plan: Plan, above: int) -> None:
        comm, cells, last_accelerated = self._comm, above, above
        while (total := comm.sum(graph.keys.size)) > DIRECT_NODES:
            plan, above = plan.following(above / total), total
            working = coarsening.thinned(graph.partition, total)
            graph = self._moved(graph, coarsening.aligned(working, graph.ordering.sides(plan.tile_bits)))
            level, gap = (
                GraphLevel(graph, plan, self.kind == Kind.CAREFUL),
                UPPER_GAP if cells <= 2**UPPER_HALVINGS * total else LOWER_GAP,
            )
            if accelerated := last_accelerated >= 0.75 * 2**gap * total:
                last_accelerated = total
            # Rounded, so that similar media share a program.
            size = 1 << graph.keys.size.bit_length()
            role = Role(
                colours=level.colours,
                accelerated=accelerated,
                shared=graph.partition.size > 1,
                shape=(size,),
                tiling=Tiling(opcodes.SHARES if level.colours > 1 else 1, 1),
                held=graph.keys.size > 0,
            )
            self._add(level, role)
            graph = level.coarsen(graph, plan)
        graph = self._moved(graph, Partition.balanced(graph.partition.shape, 1))
        self._add(DirectLevel.of_graph(graph.links), Role(direct=True, held=graph.keys.size > 0))

    def _moved(self, graph: Graph, working: Partition) -> Graph:
        if working == graph.partition:
            return graph
        buffer, comm, (graph, leaving, arriving) = np.empty(graph.keys.size), self._comm, graph.moved(working)
        self.moves[len(self.levels)] = Move(
            buffer,
            lambda values, out: exchange_entries(comm, values, leaving, arriving, out),
            lambda values, out: exchange_entries(comm, values, arriving, leaving, out),
        )
        return graph

    def _plan_move(self, given: Partition, working: Partition) -> None:
        if working != given:
            down, up = Redistribution(self._comm, given, working), Redistribution(self._comm, working, given)
            self.moves[len(self.levels)] = Move(np.empty(box_shape(given.box(self._comm.rank))), down, up)

    def _fill(self, index: int, faces: Faces, diagonal: np.ndarray | None) -> Any:
        if move := self.moves.get(index):
            faces = coarsening.move_faces(move.down, faces)
            diagonal = None if diagonal is None else move.down(diagonal)
        return self.levels[index].fill(faces, diagonal)

    def _add_grid(
        self,
        given: Partition,
        layout: RedBlackLayout,
        halved: tuple[bool, ...],
        accelerated: bool,
        merging: grading.Merging | None = None,
    ) -> Level:
        finest = not self.levels
        twice = finest or merging is not None  # graded levels shrink too slowly to take two steps often
        self._plan_move(given, layout.partition)
        level = Level(layout, halved, 1 + (opcodes.SOLUTION if twice else opcodes.LAST_IMAGE + accelerated))
        if merging:
            level.coarsen, level.record["parents"] = merging, address(merging.parents)
        role = Role(
            aggregated=self.kind > Kind.GEOMETRIC,
            careful=self.kind == Kind.CAREFUL,
            graded=merging is not None,
            lines=layout.lines,
            sweeps=1 + twice,
            accelerated=accelerated,
            shared=(self._comm.size if finest else layout.partition.size) > 1,  # all ranks follow the finest
            wrapped=any(layout.periodic),
            shape=layout.shape,
            joined=tuple(rank is not None for pair in layout.neighbours for rank in pair),
            tiling=layout.tiling,
            held=layout.size > 0,
        )
        self._add(level, role)
        return level

    def _add(self, level: Level | GraphLevel | DirectLevel, role: Role) -> None:
        index = len(self.levels)
        self.levels.append(level)
        self.roles.append(role._replace(moved=index in self.moves))
        if index:
            self.levels[index - 1].record["coarse"] = address(self.entrance(index))
