"""The shapes of a site's cells on this rank's block, and their heads, which count from a datum."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from hpcfield.flow.finite_volume.heads import HeadBlock
from hpcfield.flow.linear.system import Widths
from hpcfield.flow.problem import Problem

Mark = tuple[np.ndarray, np.ndarray]


class SiteBlock(HeadBlock):
    """With a water table, `bottom` counts from the datum too, and is minus infinity in confined cells.

    Methods are collective.
    """

    def __init__(self, problem: Problem) -> None:
        grid = problem.grid
        super().__init__(problem, flat=grid.cells[2:] == (1,) and all(side.axis for side in problem.heads))
        self.datum, self.heads, self._inner_rests = (
            problem.head_range[0],
            self._inside,
            self._rests[self._inner],
        )
        self.parts = self._state[:2]  # the heads among their ghosts, and their remainders
        sides = [length / count for length, count in zip(grid.lengths, grid.cells, strict=True)]
        self._length = math.prod(sides) / (min(sides) * max(sides))  # conductance over conductivity
        self._widths = [grid.block_widths(axis) for axis in range(grid.dim)][::-1]
        if not grid.has_flat_layers:
            self._widths[0] = np.where(self._widths[0] > 0, self._widths[0], 1.0)  # of inactive cells
        if problem.convertible is not None:
            self.bottom = np.where(problem.convertible, grid.block_edges(2)[0] - self.datum, -np.inf)
            self.thickness = np.where(problem.convertible, self._widths[0], 1.0)
            self._layers = self.padded(self.bottom).ravel(), self.padded(1 / self.thickness).ravel()

    @cached_property
    def _grading(self) -> Widths | None:
        """The widths along x and y on the solver's axes, unless all rows and all columns are equal."""
        grid = self.problem.grid
        if None not in grid.steps[:2]:
            return None
        widths = {self._axes[-1 - a]: np.diff(grid.edges(a)).tolist() for a in range(min(grid.dim, 2))}
        return tuple(tuple(widths.get(axis, ())) for axis in range(3))

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values over the block among ghosts, which beyond the grid repeat their neighbours."""
        padded = np.zeros(self._heads.shape, values.dtype)
        padded[self._inner] = values
        for along in self.faced if self.heads.size else ():
            layers = padded.swapaxes(0, along)
            layers[0], layers[-1] = layers[1], layers[-2]
        if self._joined:
            self._exchange(padded)
        return padded

    def beside(self, padded: np.ndarray, along: int) -> tuple[np.ndarray, np.ndarray]:
        """The values of the low cell and of the high cell of each face across an array axis."""
        low, high = list(self._inner), list(self._inner)
        low[along], high[along] = slice(None, -1), slice(1, None)
        return padded[tuple(low)], padded[tuple(high)]

    def places(self, cells: np.ndarray) -> np.ndarray:
        """Where some cells of the block lie among the ghosts."""
        row, column = np.divmod(cells, self._shape[2] or 1)
        plane, row = np.divmod(row, self._shape[1] or 1)
        return self._frame[0] + plane * self._frame[1] + row * self._frame[2] + column

    def drops(self, levels: np.ndarray, places: np.ndarray) -> np.ndarray:
        """From some levels to the heads at some places."""
        return (levels - self._flat_heads[places]) - self._state[1][places]

    def _section(self, along: int) -> Any:
        return math.prod(width for axis, width in enumerate(self._widths) if axis != along)

    @cached_property
    def _halves(self) -> tuple[np.ndarray, ...]:
        """Along each of the solver's axes, the resistance of half of each cell where K is 1."""
        halves = [np.zeros(0)] * 3
        for along in self.faced:
            factor = self._length / 2 / (1 if along else self.problem.vertical_ratio)
            halves[self._axes[along]] = self.padded(
                factor * self._widths[along] / self._section(along)
            ).ravel()
        return tuple(halves)

    @cached_property
    def areas(self) -> list[Any]:
        """Across each array axis, the area of each face when full. Layers give the mean of two cells."""
        areas = [self._section(along) for along in range(self.heads.ndim)]
        for along in () if self.problem.grid.has_flat_layers else (1, 2):
            areas[along] = np.add(*self.beside(self.padded(areas[along]), along)) / 2
        return areas

    def saturated_areas(self, wetness: np.ndarray, flows: list[np.ndarray]) -> list[Any]:
        """The same beneath a water table. In the Newton form, the cell upstream gives the saturation."""
        areas = list(self.areas)
        if self.problem.form == "standard":
            for along in 1, 2:
                areas[along] = np.add(*self.beside(self.padded(self._section(along) * wetness), along)) / 2
            return areas
        padded = self.padded(wetness)
        for side, ghosts in self._ghosts.items():
            share = (ghosts - self.bottom[side.layer]) / self.thickness[side.layer]
            padded[self._beyond(side)] = np.clip(share, 0.0, 1.0)
        for along in 1, 2:
            areas[along] = areas[along] * np.where(flows[along] > 0, *self.beside(padded, along))
        return areas

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The highest top of any convertible cell, and the greatest thickness."""
        sizes = (
            (self.bottom + self.thickness).max(initial=-np.inf),
            self.thickness.max(initial=0.0, where=np.isfinite(self.bottom)),
        )
        return tuple(self._comm.max(np.array(sizes)).tolist())

    @cached_property
    def columns(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells of columns that can run dry altogether, and the base and height of each one's column.

        An inactive cell ends a column, so water above it is perched on a base of its own.
        """
        base, depth = map(self._least_in_column, (self.bottom.copy(), -self.bottom - self.thickness))
        dries = np.isfinite(base)
        base = np.where(dries, base, 0.0)
        return dries, base, np.where(dries, -depth - base, 1.0)

    def _least_in_column(self, values: np.ndarray) -> np.ndarray:
        """In place, by one sweep up through the ranks and one down. It is infinite in inactive cells."""
        grid, comm, active = self.problem.grid, self._comm, self.problem.active
        for step in 1, -1:
            before, after = (grid.partition.neighbour(comm.rank, 0, way) for way in (-step, step))
            least = np.full(values.shape[1:], np.inf)
            comm.exchange([], [] if before is None else [(before, least)])
            for layer in range(len(values))[::step]:
                least = np.where(active is None or active[layer], np.minimum(least, values[layer]), np.inf)
                values[layer] = least
            comm.exchange([] if after is None else [(after, least)], [])
        return values

    def mark(self) -> Mark:
        """The heads as they are."""
        return self.heads.copy(), self._inner_rests.copy()
