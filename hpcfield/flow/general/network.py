"""The conductances and heads of any site on this rank's block.

Heads are in the user's unit, counted from `datum`. Conductances and flows are divided by `unit`.
"""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpcfield.flow import sources
from hpcfield.flow.conductivity import Medium
from hpcfield.flow.finite_volume import kernels
from hpcfield.flow.finite_volume.assembly import Balance
from hpcfield.flow.finite_volume.heads import HeadBlock
from hpcfield.flow.finite_volume.kernels import SUMS, TERMS
from hpcfield.flow.general.faces import beside, border_of, copied
from hpcfield.flow.general.kernels import harmonic_faces, upstream_faces
from hpcfield.flow.general.loads import Stresses, pumped_share
from hpcfield.flow.linear.corrections import Corrections
from hpcfield.flow.linear.directed import Directed
from hpcfield.flow.linear.system import NO_FACES, Faces, share_rows, sum_rows
from hpcfield.flow.problem import Problem
from hpcfield.flow.wells import share_rates

DETACHED = 1e-9  # the slope left to a river above the water, or an idle drain, lest nothing hold the heads
_NO_SOURCE = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64)


class StorageTerm(Protocol):
    """Water that cells release as their heads change. It is `linear` if its slope stays the same."""

    linear: bool

    def terms(self, change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cell of the block, the volume per time that it gains, and minus its derivative."""


class Lean(NamedTuple):
    """In the standard form, the weights of the derivatives by the thickness on each side of a face."""

    upstream: float
    downstream: float


PICARD, UPSTREAM, NEWTON = Lean(0.0, 0.0), Lean(1.0, 0.0), Lean(1.0, 1.0)


class SiteNetwork(HeadBlock):
    """Call `fill` for each medium, then `connect` and `set_heads`, and then `balance`. All are collective."""

    stresses: Stresses

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        grid = problem.grid
        self.linear = Corrections(self._comm, self._partition, self._periodic)
        self.datum, self.residual = problem.head_range[0], np.empty(self._shape)
        self._inner_rests = self._rests[(slice(1, -1),) * grid.dim]
        sides = [length / count for length, count in zip(grid.lengths, grid.cells, strict=True)]
        self._length = math.prod(sides) / (min(sides) * max(sides))  # conductance over conductivity
        self._factors = np.ones(3)
        for axis, count, wraps in zip(self._axes, grid.shape, problem.periodic, strict=True):
            self._factors[axis] = not (wraps and count == 1)  # such a face would join a cell to itself
        self._fixed_cells = np.full(1, -1)
        self._lateral = (1, 2) if problem.water_table else ()
        if problem.convertible is not None:
            low, high = grid.block_edges(2)
            self.bottom = np.where(problem.convertible, low - self.datum, -np.inf)
            self.thickness = np.where(problem.convertible, high - low, 1.0)
            self._layers = self.padded(self.bottom).ravel(), self.padded(1 / self.thickness).ravel()
            self._wet_faces = [np.empty((3, *self._face_shapes[axis])) for axis in self._lateral]  # type: ignore[misc]

    @property
    def heads(self) -> np.ndarray:
        """A view of the block's heads, without their remainders."""
        return self._inside

    def padded(self, values: np.ndarray) -> np.ndarray:
        """Values among ghosts, which beyond the grid repeat their neighbours."""
        padded = np.pad(values, 1, "edge" if values.size else "constant")
        if self._joined:
            self._exchange(padded)
        return padded

    def fill(self, medium: Medium) -> None:
        """Make the conductances of saturated cells."""
        problem, grid = self.problem, self.problem.grid
        self.medium, self.unit, self.full = medium, math.exp(medium.middle) * self._length, self._new_faces()
        self._resistances, self._connected = {}, None
        for along, (axis, log_k) in enumerate(zip(self._axes, medium.log_k, strict=True)):
            widths = [grid.block_widths(a) for a in range(grid.dim)]
            if not grid.has_flat_layers:
                widths[2] = np.where(widths[2] > 0, widths[2], 1.0)  # of inactive cells
            half = widths.pop(-1 - along) * (self._length / 2 / (1 if along else problem.vertical_ratio))
            self._resist(log_k, medium.middle)
            self._inside *= half / math.prod(widths)
            self._conduct(tuple(self.full[a] if a == axis else NO_FACES for a in range(3)), self._factors)
            if axis in self._lateral and self.is_standard:
                self._resistances[axis] = self._flat_heads.copy()
        self._heads.fill(0.0)
        self._rests.fill(0.0)
        self.linear.forget()

    @property
    def is_standard(self) -> bool:
        return self.problem.water_table is not None and self.problem.water_table.form == "standard"

    def connect(self, stresses: Stresses) -> None:
        """Take the stresses and the dry cells. The heads stay, but for the fixed ones."""
        self.stresses, self.problem = stresses, stresses.problem
        if not np.array_equal(stresses.fixed.cells, self._fixed_cells) or self._comm.size > 1:
            self._find_borders()
        if self._connected is None or self._connected is not stresses.free:
            self._open_faces()
        self._find_loads()
        self._hold()

    def _find_borders(self) -> None:
        self._fixed_cells, self._connected = self.stresses.fixed.cells, None
        fixed = np.zeros(self._heads.shape, bool)
        self._fixed_places = self._places(self._fixed_cells)
        fixed.ravel()[self._fixed_places] = True
        if self._joined:
            self._exchange(fixed)
        self.borders = {axis: border_of(fixed, along) for along, axis in enumerate(self._axes)}

    def _places(self, cells: np.ndarray) -> np.ndarray:
        """Where some cells of the block lie among the ghosts."""
        row, column = np.divmod(cells, self._shape[2] or 1)
        plane, row = np.divmod(row, self._shape[1] or 1)
        return self._frame[0] + plane * self._frame[1] + row * self._frame[2] + column

    def _open_faces(self) -> None:
        """Close the faces of dry cells, and those between a fixed head in a cell and one on a side."""
        stresses, faces, grid = self.stresses, self.full, self.problem.grid
        if stresses.dry is not None or (self._ghosts and stresses.fixed.cells.size):
            faces = copied(faces)
            for side in self._ghosts:
                across = dict(self._flux_shapes)[self._axes[side.axis]]
                faces[self._axes[side.axis]].reshape(across)[side.layer] *= stresses.free[side.layer]
        if stresses.dry is not None:
            wet = self.padded(stresses.wet)
            for axis in range(3 * all(grid.block_shape)):
                faces[axis][~np.logical_and(*beside(wet, axis))] = 0.0
        self.open, self._connected = faces, stresses.free
        self.faces, links = list(faces), list(faces)
        self._held = np.zeros(self._shape)  # each cell's conductance to fixed cells, where that is constant
        for axis in (axis for axis in self._axes if axis not in self._lateral):
            if self.borders[axis].touching.size:
                links[axis] = faces[axis].copy()
                self._cut(axis, links[axis], links[axis], self._held)
        self._links = tuple(links)
        self.taken: Any = None  # what the linear solver was last given, if that can stay

    def _cut(self, axis: int, forward: np.ndarray, backward: np.ndarray, diagonal: np.ndarray) -> None:
        """Turn the links to fixed cells into a part of the diagonal."""
        border, forward, backward = self.borders[axis], forward.ravel(), backward.ravel()
        diagonal.ravel()[border.upper] += backward[border.above]
        diagonal.ravel()[border.lower] += forward[border.below]
        forward[border.touching] = backward[border.touching] = 0.0

    def _find_loads(self) -> None:
        stresses, problem = self.stresses, self.problem
        self.by_well = stresses.by_well(self.medium)
        wells = sources.joined(self.by_well)
        reach = problem.water_table and problem.water_table.reduce_pumping
        self.reduced = np.zeros(wells.cells.size, bool)
        if reach and problem.convertible is not None:
            self.reduced = (wells.rates < 0) & problem.convertible.ravel()[wells.cells]
            cells = wells.cells[self.reduced]
            self._pumps = cells, wells.rates[self.reduced] / self.unit, self._places(cells)
            self._pump_levels = self.bottom.ravel()[cells], reach * self.thickness.ravel()[cells]
            wells = sources.Source(wells.cells[~self.reduced], wells.rates[~self.reduced])
        self._reducing = bool(reach)
        cells, rates = sources.joined([*stresses.given.values(), wells])
        self.load = np.bincount(cells, rates / self.unit, self.residual.size).astype(float, copy=False)
        self._given = np.array([rates @ rates / self.unit**2, np.abs(rates).sum() / self.unit])
        cells, level, conductance, floor = stresses.leaks
        self._leaks = self._places(cells), level - self.datum, conductance / self.unit, level - floor

    def first_shares(self) -> tuple[sources.Source, ...]:
        """The wells' rates by cell, as they were before any dried or was reduced."""
        shares = share_rates(self.problem, self.stresses.screens, self.medium)
        return () if self._reducing else shares

    def upstream_saturations(self, wetness: np.ndarray) -> np.ndarray:
        """Saturations among ghosts. Those beside a fixed head are what that head would give."""
        padded = self.padded(wetness)
        for side, ghosts in self._ghosts.items():
            share = (ghosts - self.bottom[side.layer]) / self.thickness[side.layer]
            padded[side.layer][1:-1, 1:-1] = np.clip(share, 0.0, 1.0)
        return padded

    def cancel_imbalance(self) -> None:
        """With no head to hold the water, remove an imbalance that is within the tolerance."""
        net, total = self._comm.sum(np.array([self.load.sum(), np.abs(self.load).sum()]))
        self.load -= np.abs(self.load) * (net / (total or 1.0))

    def set_heads(self, heads: Any) -> None:
        """Take heads that count from the datum."""
        self._inside[...] = heads
        np.copyto(self._inside, 0.0, where=~self.stresses.wet)
        self._rests.fill(0.0)
        self._hold()

    def _hold(self) -> None:
        for side, ghosts in self._ghosts.items():
            ghosts[...] = np.nan_to_num(self.problem.heads[side] - self.datum)
        self._flat_heads[self._fixed_places] = self.stresses.fixed.level - self.datum
        self._state[1][self._fixed_places] = 0.0
        if self._joined:
            self._exchange(self._heads)
            self._exchange(self._rests)

    def mark(self) -> tuple[np.ndarray, np.ndarray]:
        """The heads as they are, for `change_since` and `restore`."""
        return self._inside.copy(), self._inner_rests.copy()

    def change_since(self, mark: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        return (self._inside - mark[0]) + (self._inner_rests - mark[1])

    def restore(self, mark: tuple[np.ndarray, np.ndarray]) -> None:
        self._inside[...], self._inner_rests[...] = mark
        self._hold()

    def _wet(self, lean: Lean) -> None:
        """The conductances along x and y at the present heads."""
        for axis, out in zip(self._lateral, self._wet_faces, strict=True):
            full, cells = self.open[axis], (self._flat_heads, *self._layers)
            frame = self._frame[2] if axis == 1 else 1, self._frame
            if self.is_standard:
                cells = (*cells, self._resistances[axis])
                share_rows(harmonic_faces, full.shape, *frame, cells, self._state[1], full, tuple(out), *lean)
            else:
                share_rows(upstream_faces, full.shape, *frame, cells, self._state[1], full, tuple(out))
            self.faces[axis] = out[0]

    def balance(self, stored: tuple | None = None, lean: Lean = PICARD, attached: bool = False) -> Balance:
        """Put each cell's net inflow in `residual`, and note all that a linear system or a budget needs.

        `stored` are the terms of storage. If `attached`, rivers and drains act as general heads.
        """
        self._lean, self._stored, stresses = lean, stored, self.stresses
        if self._lateral:
            self._wet(lean)
        terms = tuple(self.faces), *self._state, self._open, *_NO_SOURCE, self.residual
        self._sums = sum_rows(kernels.balance, self._comm, self._shape, TERMS, *terms)
        residual, (heads, rests, _) = self.residual.ravel(), self._state
        self.fixed_rates = -residual[stresses.fixed.cells]
        residual += self.load
        places, level, conductance, deepest = self._leaks
        drop = (level - heads[places]) - rests[places]
        self.attached = (drop <= deepest) | attached
        drop = np.where(self.attached, drop, deepest)
        self.leak_rates = rates = conductance * drop
        np.add.at(residual, stresses.leaks.cells, rates)
        (squares, moved), energy = self._given, rates @ drop
        squares, moved = squares + rates @ rates, moved + np.abs(rates).sum() + np.abs(self.fixed_rates).sum()
        if self._reducing:
            cells, asked, places = self._pumps
            self.pumped, self._pump_slopes = pumped_share(heads[places], *self._pump_levels)
            np.add.at(residual, cells, rates := asked * self.pumped)
            squares, moved = squares + rates @ rates, moved - rates.sum()
        self.released = None
        if stored is not None:
            self.released = rates = np.ravel(stored[0]) / self.unit
            rates[stresses.idle] = 0.0
            residual += rates
            squares, moved = squares + rates @ rates, moved + np.abs(rates).sum()
            energy += abs(rates @ stored[2].ravel())
        residual[stresses.idle] = 0.0
        own = np.array([residual @ residual, residual.sum(), squares, energy, moved])
        left, net, squares, energy, moved = self._comm.sum(own).tolist()
        _, _, flow_squares, face_energy, head_squares, *crossing = self._sums
        return Balance(
            left, net, flow_squares + squares, face_energy + energy, head_squares, (sum(crossing) + moved) / 2
        )

    def linearised(self) -> Directed:
        """The derivatives of the last balance. Call it once for each."""
        diagonal, stresses = self._held.copy(), self.stresses
        conductance, flat = self._leaks[2], diagonal.ravel()
        slopes = np.where(self.attached, conductance, DETACHED * np.minimum(conductance, 1.0))
        np.add.at(flat, stresses.leaks.cells, slopes)
        if self._reducing:
            np.add.at(flat, self._pumps[0], -self._pumps[1] * self._pump_slopes)
        if self._stored is not None:
            flat += np.ravel(self._stored[1]) / self.unit
            flat[stresses.idle] = 0.0
        if not self._lateral:
            return Directed(self._links, self._links, diagonal)
        for axis, (_, forward, backward) in zip(self._lateral, self._wet_faces, strict=True):
            self._cut(axis, forward, backward, diagonal)
        along_y, along_x = self._wet_faces
        forward = self._links[0], along_y[1], along_x[1]
        symmetric = self.is_standard and self._lean == PICARD
        return Directed(forward, forward if symmetric else (self._links[0], along_y[2], along_x[2]), diagonal)

    def through_sides(self) -> dict[str, tuple[float, float]]:
        """The volumes per time that enter and leave by each face with a fixed head, at the last balance."""
        flows, unit = self._sums[SUMS:], self.unit
        return {name: (flows[2 * n] * unit, flows[2 * n + 1] * unit) for name, n in self._numbers.items()}

    def from_fixed_cells(self) -> np.ndarray:
        """The volume per time through each face from a fixed cell to a free one of this block."""
        flows, (heads, rests, frame) = [], self._state
        for axis, border in self.borders.items():
            stride, faces = (*frame[1:], 1)[axis], self.faces[axis].ravel()
            for across, cells, step in (
                (border.above, border.upper, -stride),
                (border.below, border.lower, stride),
            ):
                if cells.size:
                    places = self._places(cells)
                    flows.append(faces[across] * ((heads[places + step] - heads[places]) - rests[places]))
        return np.concatenate([np.zeros(0), *flows]) * self.unit

    def discharge(self) -> list[np.ndarray]:
        """The volume per time between cells along (x, y, z), at the last balance."""
        faces: Faces = copied(tuple(self.faces))
        return self._fluxes(faces, (self.unit, self.unit, self.unit, 1.0, 0.0))[1]
