"""The conductances and heads of a problem on this rank's block.

Everything here is free of units. Conductivity is divided by the middle of its range, and heads, counted
from the lowest fixed one, by the size of what drives them.
"""

import math
from typing import NamedTuple

import numpy as np

from hpcfield.flow.conductivity import Medium
from hpcfield.flow.finite_volume import kernels
from hpcfield.flow.finite_volume.heads import HeadBlock
from hpcfield.flow.finite_volume.kernels import SUMS, TERMS
from hpcfield.flow.linear.system import (
    NO_FACES,
    Faces,
    LinearSystem,
    share_rows,
    sum_rows,
    three_axes,
)
from hpcfield.flow.problem import Problem, Values
from hpcfield.flow.sources import Source, face_area


class Balance(NamedTuple):
    """Sums over the whole grid that say how well some heads solve the problem."""

    squares: float  # of each cell's net inflow
    net: float  # inflow less outflow
    flow_squares: float  # of the flows through each cell's faces
    energy: float  # conductance times the square of the drop in head, over faces
    head_squares: float
    throughflow: float  # the mean of inflow and outflow


class Network(HeadBlock):
    """The conductances of a medium, and the heads that approach a problem's answer. Methods are collective.

    Call `fill` for each medium, and then `start` for each problem. The problems differ from the first only
    in their sources and in the values of their fixed heads.
    """

    system: LinearSystem

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        grid = problem.grid
        self._areas = three_axes(tuple(face_area(grid, axis) for axis in range(grid.dim)), 1.0)
        self.section = face_area(grid, problem.axis) * grid.size / grid.shape[problem.axis]  # across the flow
        self._weigh_axes()

    def _mean_gradient(self) -> Values:
        """Heads that fall evenly along the flow, ghosts included."""
        problem, grid = self.problem, self.problem.grid
        if problem.gradient is None:
            return self._datum
        part, count = grid.block[problem.axis], grid.shape[problem.axis]
        drop = next(iter(problem.heads.values()))
        line = drop / count * (count + 0.5 - np.arange(part.start, part.stop + 2))
        return line.reshape(-1, *(1,) * (grid.dim - 1 - problem.axis))

    def _weigh_axes(self) -> None:
        problem, grid = self.problem, self.problem.grid
        width = math.sqrt(min(grid.spacing) * max(grid.spacing))
        self._length = math.prod(grid.spacing) / width**2  # conductance over conductivity
        factors = [2 * (width / step) ** 2 for step in grid.spacing[::-1]]
        factors[0] *= problem.vertical_ratio
        for axis, count in enumerate(grid.shape):
            if problem.periodic[axis] and count == 1:
                factors[axis] = 0.0  # the face would join a cell to itself
        self._factors = np.array(three_axes(tuple(factors), 0.0))

    def fill(self, medium: Medium) -> None:
        """Make the conductances of `system`, in new arrays."""
        faces = self._new_faces()
        self.system = LinearSystem(self._comm, self._partition, self._periodic, faces)
        self._conductance = math.exp(medium.middle) * self._length  # what a conductance of 1 stands for
        if medium.by_axis:
            for axis, log_k in zip(self._axes, medium.log_k, strict=True):
                self._resist(log_k, medium.middle)
                self._conduct(tuple(faces[a] if a == axis else NO_FACES for a in range(3)), self._factors)
        else:
            self._resist(medium.log_k[0], medium.middle)
            self._conduct(faces, self._factors)

    def _conduct(self, faces: Faces, factors: np.ndarray) -> None:
        """Each face gets its axis's factor over the sum of the resistances of its two cells."""
        if self._joined:
            self._exchange(self._heads)
        share_rows(
            kernels.conduct, self._shape, self._shape[1], faces, factors, self._flat_heads, self._frame
        )

    def start(self, problem: Problem, source: Source, first: np.ndarray | None) -> None:
        """Start from the mean gradient, or from heads that are given. NaN stands for a head of no effect."""
        self.problem, self._datum = problem, problem.head_range[0]
        self._set_source(source)
        self._heads[...] = (self._mean_gradient() - self._datum) / self._head_unit
        self._rests.fill(0.0)
        given = [(ghosts, problem.heads[side]) for side, ghosts in self._ghosts.items()]
        for cells, heads in given if first is None else [*given, (self._inside, first)]:
            scaled = (heads - self._datum) / self._head_unit
            cells[...] = scaled if isinstance(scaled, float) else np.nan_to_num(scaled, copy=False)
        if self._joined:
            self._exchange(self._heads)

    def _set_source(self, source: Source) -> None:
        """Settle the units too."""
        (cells, rates), (least, most), conductance = source, self.problem.head_range, self._conductance
        pumped = self._comm.sum(float(abs(rates).sum()) if rates.size else 0.0)
        self._head_unit = max(most - least, pumped / conductance) or 1.0
        self._flow_unit = conductance * self._head_unit
        self._pumped, firsts = pumped / self._flow_unit, cells
        if rates.size:
            planes, rows, count = self._shape
            rates, firsts = rates / self._flow_unit, cells.searchsorted(np.arange(planes * rows + 1) * count)
        if pumped and not self.problem.heads:  # remove an imbalance that is within the tolerance
            rates = rates - abs(rates) * (self._comm.sum(float(source.rates.sum())) / pumped)
        self._source = cells, rates, firsts

    def balance(self, inflows: np.ndarray) -> Balance:
        """Write each cell's net inflow into an array."""
        terms = self.system.faces, *self._state, self._open, *self._source
        self._sums = sum_rows(kernels.balance, self._comm, self._shape, TERMS, *terms, inflows)
        squares, net, flow_squares, energy, head_squares, *crossing = self._sums
        return Balance(squares, net, flow_squares, energy, head_squares, (sum(crossing) + self._pumped) / 2)

    def budget(self) -> dict[str, tuple[float, float]]:
        """The volumes per time that enter and leave by each face with a fixed head, at the last balance."""
        flows, unit = self._sums[SUMS:], self._flow_unit
        return {name: (flows[2 * n] * unit, flows[2 * n + 1] * unit) for name, n in self._numbers.items()}

    def answer(self, factor: float, consume: bool) -> tuple[np.ndarray, list[np.ndarray]]:
        """The heads, and the Darcy fluxes along (x, y, z), in the user's units and times a factor.

        With `consume`, the fluxes take the place of the conductances, and the network must be filled again.
        """
        faces = self.system.faces if consume else tuple(given.copy() for given in self.system.faces)
        if consume:
            del self.system
        flow, (a, b, c) = factor * self._flow_unit, self._areas
        units = flow / a, flow / b, flow / c, self._head_unit * factor, self._datum * factor
        return self._fluxes(faces, units)
