"""The conductances of any site on this rank's block, and the balance of its cells.

Heads are in the user's unit. Conductances and flows are divided by `unit`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hpcfield.flow.conductivity import Medium
from hpcfield.flow.finite_volume import kernels
from hpcfield.flow.finite_volume.assembly import Balance
from hpcfield.flow.finite_volume.kernels import SUMS, TERMS
from hpcfield.flow.general.block import Mark, SiteBlock
from hpcfield.flow.general.border import Border
from hpcfield.flow.general.case import Stresses
from hpcfield.flow.general.kernels import full_faces, harmonic_faces, upstream_faces
from hpcfield.flow.general.terms import CellTerms, Stored
from hpcfield.flow.linear.corrections import Corrections
from hpcfield.flow.linear.directed import Directed
from hpcfield.flow.linear.system import NO_FACES, Faces, share_rows, sum_rows
from hpcfield.flow.linear.vectors import add_multiple
from hpcfield.flow.problem import Problem
from hpcfield.flow.water_table import ROUNDED

AT_REST = 1e-8  # a slope that keeps heads in place where nothing sets them
_NO_SOURCE = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64)


class Lean(NamedTuple):
    """In the standard form, the weights of the derivatives by the thickness on each side of a face."""

    upstream: float
    downstream: float


PICARD, UPSTREAM, NEWTON = Lean(0.0, 0.0), Lean(1.0, 0.0), Lean(1.0, 1.0)


class SiteNetwork(SiteBlock):
    """Call `fill` for each medium, then `connect` and `set_heads`, and then `balance`. All are collective.

    `full` are the conductances of saturated cells, and `faces` those at the last balance, without the border.
    `taken` is for the caller to note what `linear` holds, and is reset when that is out of date.
    If `change` is an array, all corrections are summed in it.
    """

    stresses: Stresses
    taken: Any
    change: np.ndarray | None = None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        grid = problem.grid
        self._factors = np.ones(3)
        for axis, count, wraps in zip(self._axes, grid.shape, problem.periodic, strict=True):
            self._factors[axis] = not (wraps and count == 1)  # such a face would join a cell to itself
        self._lateral = [self._axes[along] for along in (1, 2)] if problem.water_table else []
        self._constant = [axis for axis in range(3) if axis not in self._lateral]
        self._border = Border(self, np.zeros(0, np.int64), self._axes)
        self.release()

    def release(self) -> None:
        """Give up all that belongs to a medium."""
        self.release_solver()
        for name in (
            "medium",
            "full",
            "faces",
            "terms",
            "residual",
            "_open_faces",
            "_wet_faces",
            "_resistances",
        ):
            vars(self).pop(name, None)

    def release_solver(self) -> None:
        self.linear = Corrections(self._comm, self._partition, self._periodic, self._grading)
        self.taken = None

    def fill(self, medium: Medium) -> None:
        """Make the conductances of saturated cells."""
        self.medium, self.unit, self.full = medium, math.exp(medium.middle) * self._length, self._new_faces()
        self.residual, self._resistances = np.empty(self._shape), {}
        self._wet_faces = {axis: tuple(np.empty((3, *self.full[axis].shape))) for axis in self._lateral}
        self._open_faces: Faces | None = None
        for along in self.faced:
            axis, log_k = self._axes[along], medium.log_k[along]
            if along == self.faced[0] or log_k is not medium.log_k[along - 1]:
                self._resist(log_k, medium.middle)
                if self._joined:
                    self._exchange(self._heads)
            faces, resistivity = self.full[axis], (self._flat_heads, self._halves[axis])
            share_rows(full_faces, faces.shape, *self._across(axis), *resistivity, self._factors[axis], faces)
            if axis in self._lateral and self.problem.form == "standard":
                self._resistances[axis] = np.multiply(*resistivity)
        self._heads.fill(0.0)
        self.linear.forget()

    def _across(self, axis: int) -> tuple[int, tuple[int, ...]]:
        return (*self._frame[1:], 1)[axis], self._frame

    def connect(self, stresses: Stresses) -> None:
        """Take the stresses and the dry cells. The heads stay, but for the fixed ones."""
        same = not self._comm.any(not np.array_equal(stresses.fixed.cells, self._border.fixed))
        if self._open_faces is None or not same or stresses.dry is not self.stresses.dry:
            if self._open_faces is self.full:
                self._border.put_back(self.full, self._constant, self._cut)
            self._border = self._border if same else Border(self, stresses.fixed.cells, self._axes)
            self._open_to(stresses)
        elif not all(map(np.array_equal, _leaks_of(stresses), _leaks_of(self.stresses))):
            self.taken = None
        self.stresses, self.problem = stresses, stresses.problem
        self.terms = CellTerms(self, stresses, self.medium, self.unit)
        self._hold()

    def _open_to(self, stresses: Stresses) -> None:
        """Close the faces of dry cells, and take out the border."""
        faces = _copied(self.full) if self.problem.form == "standard" else self.full
        if stresses.dry is not None:
            wet = self.padded(stresses.wet)
            for along in self.faced if self.heads.size else ():
                both = np.logical_and(*self.beside(wet, along))
                faces[self._axes[along]].reshape(both.shape)[~both] = 0.0
        self.faces = self._open_faces = faces
        self._cut = self._bordering = self._border.take_out(faces, self._constant)
        self.taken = None

    def set_heads(self, heads: Any) -> None:
        self.heads[...] = heads
        self._flat_heads[self.places(self.stresses.absent)] = 0.0
        self._rests.fill(0.0)
        self._hold()

    def restore(self, mark: Mark) -> None:
        self.heads[...], self._inner_rests[...] = mark
        self._hold()

    def _hold(self) -> None:
        for side, ghosts in self._ghosts.items():
            ghosts[...] = np.nan_to_num(self.problem.heads[side] - self.datum)
        self._flat_heads[self._border.places] = self.stresses.fixed.level - self.datum
        self._state[1][self._border.places] = 0.0
        if self._joined:
            self._exchange(self._heads)
            self._exchange(self._rests)

    def _wetted(self, which: int) -> Faces:
        """The conductances beneath the water table (0), or their forward (1) or backward (2) derivatives."""
        faces = enumerate(self._open_faces or ())
        return tuple(
            [self._wet_faces[axis][which] if axis in self._lateral else each for axis, each in faces]
        )

    def _wet(self, lean: Lean) -> None:
        assert self._open_faces
        for axis, out in self._wet_faces.items():
            full, cells = self._open_faces[axis], (self._flat_heads, *self._layers)
            given = *self._across(axis), cells, self._state[1], full, out
            if self._resistances:
                share_rows(harmonic_faces, full.shape, *given, self._resistances[axis], *lean)
            else:
                share_rows(upstream_faces, full.shape, *given)
        self.faces, self._lean = self._wetted(0), lean
        self._bordering = self._border.take_out(self.faces, self._lateral, self._cut)

    def balance(self, stored: Stored | None = None, lean: Lean = PICARD, attached: bool = False) -> Balance:
        """Put each cell's net inflow in `residual`, and note all that a linear system or a budget needs."""
        if self._lateral:
            self._wet(lean)
        given = self.faces, *self._state, self._open, *_NO_SOURCE, self.residual
        self._sums = sum_rows(kernels.balance, self._comm, self._shape, TERMS, *given)
        residual, border, sums = self.residual.ravel(), self._border, np.zeros(7)
        self.from_fixed = border.add_inflows(self, self._bordering, residual, sums)
        self.terms.add_inflows(residual, sums, stored, attached)
        squares, energy, moved, left, net = self._comm.sum(sums[:5]).tolist()
        _, _, flow_squares, face_energy, head_squares, *crossing = self._sums
        throughflow = (sum(crossing) + moved) / 2
        return Balance(left, net, flow_squares + squares, face_energy + energy, head_squares, throughflow)

    def linearise(self, similar: bool) -> None:
        """Give the derivatives of the last balance to `linear`. Call it once for each balance."""
        forward = backward = self.faces
        lower = upper = self._bordering
        if self._lateral and not (self._resistances and self._lean == PICARD):
            forward, backward = self._wetted(1), self._wetted(2)
            lower, upper = (
                self._border.take_out(each, self._lateral, self._cut) for each in (forward, backward)
            )
        self.linear.take(Directed(forward, backward, self._diagonal(lower, upper)), self.full, similar)

    def linearise_diagonal(self) -> None:
        """The same in a confined aquifer whose faces `linear` holds already."""
        self.linear.take_diagonal(self._diagonal(self._bordering, self._bordering))

    def _diagonal(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        diagonal = self.terms.slopes()
        self._border.add_slopes(lower, upper, diagonal)
        if self.problem.form == "newton":
            diagonal += AT_REST * self.in_dry_columns().ravel()
        return diagonal.reshape(self._shape)

    def in_dry_columns(self) -> np.ndarray:
        """The free cells of columns with next to no water. Unless some enters, any low head suits them."""
        cells, base, height = self.columns
        return cells & self.stresses.free & (self.heads < base + 2 * ROUNDED * height)

    def add(self, changes: np.ndarray) -> None:
        super().add(changes)
        if self.change is not None:
            add_multiple(1.0, changes.ravel(), self.change.ravel())

    def fixed_rates(self) -> np.ndarray:
        """What leaves each fixed cell through its faces, at the last balance."""
        return self._border.outflows(self, self._bordering) * self.unit

    def through_sides(self) -> dict[str, tuple[float, float]]:
        """The volumes per time that enter and leave by each face with a fixed head, at the last balance."""
        flows, unit = self._sums[SUMS:], self.unit
        return {name: (flows[2 * n] * unit, flows[2 * n + 1] * unit) for name, n in self._numbers.items()}

    def discharge(self, consume: bool) -> list[np.ndarray]:
        """The volume per time between cells across each array axis, at the last balance.

        With `consume` it takes the place of the conductances, and the network must be filled again.
        """
        faces = self.faces if consume and not self._lateral else _copied(self.faces)
        self._border.put_back(faces, range(3), self._border.passing(self._bordering))
        return self._fluxes(faces, (self.unit, self.unit, self.unit, 1.0, 0.0))[1][::-1]

    def full_across(self, along: int) -> np.ndarray:
        """In the standard form, the conductances of full cells across an array axis, in the user's units."""
        axis = self._axes[along]
        return self.unit * self.full[axis].reshape(dict(self._flux_shapes)[axis])


def _copied(faces: Faces) -> Faces:
    return tuple(each if each is NO_FACES else each.copy() for each in faces)


def _leaks_of(stresses: Stresses) -> tuple[np.ndarray, np.ndarray]:
    return stresses.leaks.cells, stresses.conductances
