"""What the generators that are defined at any point share: sums of models, nuggets and the mean."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import AccuracyWarning
from hpcfield.fields.base import Field, Generator, StrategyName, check_coordinate, check_grid
from hpcfield.fields.centres import centres_along
from hpcfield.grid import Grid
from hpcfield.jit.arrays import allocate
from hpcfield.jit.decorators import kernel
from hpcfield.jit.vector_math import bits_of_float
from hpcfield.models.base import CovarianceModel
from hpcfield.models.nugget import Nugget
from hpcfield.models.resolved import Resolved, whole_part
from hpcfield.random import Stream, normal_pair, philox

_CELLS_PER_ROUND = 2**16
#: Waves that a subgrid filter leaves less than this share of their variance are skipped.
FAINT_SHARE = 1e-7

#: The (x, y, z) point from which a term measures coordinates, and where it is zero; or None.
Pin = Sequence[float] | None


class Term(ABC):
    """The field of one summand of a model, without its mean."""

    pin: Pin = None

    @abstractmethod
    def add_at(self, coordinates: np.ndarray, out: np.ndarray) -> None:
        """Add the values at (dim, n) coordinates, measured from the pin, to (n,) `out`."""

    def filtered(self, resolved: Resolved) -> Term:
        """What a subgrid filter leaves of it, unless its generator has applied that already."""
        return self

    def add_on(self, grid: Grid, axes: Sequence[np.ndarray], out: np.ndarray) -> None:
        """Add the values on a block to `out`. `axes` holds its centres, x first, measured from the pin."""
        self.add_in_rounds(grid, np.ix_(*axes[::-1])[::-1], out)

    def add_in_rounds(self, grid: Grid, centres: Sequence[np.ndarray], out: np.ndarray) -> None:
        """The same point by point, for coordinates in arrays that broadcast to the block."""
        rounds = math.ceil(grid.size / grid.comm.size / _CELLS_PER_ROUND)
        for piece in range(rounds):
            grid.comm.check_interrupt()
            start, stop = out.size * piece // rounds, out.size * (piece + 1) // rounds
            if stop > start:
                coordinates = np.array([np.broadcast_to(x, out.shape).flat[start:stop] for x in centres])
                self.add_at(coordinates, out.reshape(-1)[start:stop])


@dataclass(frozen=True)
class WhiteNoise(Term):
    """Independent values at distinct points: each is a function of the bits of its coordinates."""

    key: int
    deviation: float

    def add_at(self, coordinates: np.ndarray, out: np.ndarray) -> None:
        _add_noise(self.key, self.deviation, coordinates, out)


@kernel
def _add_noise(key: int, deviation: float, coordinates: np.ndarray, out: np.ndarray) -> None:
    for point in range(out.size):
        mixed = np.int64(key)
        for axis in range(len(coordinates)):  # adding zero makes −0 and +0 one point
            mixed = np.int64(philox(key, bits_of_float(coordinates[axis, point] + 0.0), mixed)[0])
        out[point] += deviation * normal_pair(key, mixed, 0)[0]


@dataclass(frozen=True, eq=False)
class SpectralField(Field):
    """A mean plus independent terms, defined at every point."""

    generator: SpectralGenerator
    terms: Sequence[Term]

    @property
    def dim(self) -> int:
        return self.generator.model.dim

    @property
    def mean(self) -> float:
        return float(self.generator.model.mean)

    def at(self, points: ArrayLike) -> np.ndarray:
        coordinates = np.ascontiguousarray(checks.points("points", points, self.dim).T)
        check_coordinate(float(np.abs(coordinates).max(initial=0.0)))
        out = np.full(coordinates.shape[1], self.mean)
        for term in self.terms:
            term.add_at(coordinates if term.pin is None else coordinates - np.array(term.pin)[:, None], out)
        return out

    def on(self, grid: Grid) -> np.ndarray:
        shape, grid = getattr(grid, "block_shape", ()), check_grid(grid, self.dim)
        if complaint := self.generator._complaint(grid):
            warnings.warn(complaint, AccuracyWarning, stacklevel=2)
        centres = [centres_along(grid, axis) for axis in range(grid.dim)]
        out = allocate(grid.block_shape, fill=self.mean)
        for term in self.terms:
            pin = (0.0,) * grid.dim if term.pin is None else term.pin
            axes = [axis - shift for axis, shift in zip(centres, pin, strict=True)]
            if grid.has_flat_layers:
                term.add_on(grid, [axis.ravel() for axis in axes], out)
            else:
                term.add_in_rounds(grid, axes, out)
        return out.reshape(shape)


def pin_of(model: CovarianceModel) -> Pin:
    """Where the fields of a model without a variance equal its mean; None for a stationary model."""
    return getattr(model, "pin", None)


@dataclass(frozen=True)
class SpectralGenerator(Generator):
    """Draws each summand of a model from its spectrum and a stream of its own, and nuggets as noise."""

    @classmethod
    def refusal(cls, model: Any) -> str | None:
        if reason := super().refusal(model):
            return reason
        for part in map(whole_part, model.parts):
            if not isinstance(part, Nugget):
                reason = cls._part_refusal(part) if part.has_spectrum else "has no known spectrum"
                if reason:
                    return f"{'it' if part is model else type(part).__name__} {reason}"
        return None

    @classmethod
    def _part_refusal(cls, part: CovarianceModel) -> str | None:
        """What stands against a summand that has a spectrum, as a sentence without its subject."""
        return None

    def conditioning_strategy(self) -> StrategyName:
        return "points"

    @abstractmethod
    def _draw_part(self, index: int, stream: Stream) -> Term:
        """The field of `_parts[index]`."""

    @cached_property
    def _summands(self) -> list[CovarianceModel]:
        """Those that are drawn from a spectrum."""
        pairs = ((part, whole_part(part)) for part in self.model.parts)
        return [part for part, whole in pairs if whole.variance > 0 and not isinstance(whole, Nugget)]

    @cached_property
    def _parts(self) -> list[CovarianceModel]:
        """The same without any subgrid filter. It acts after the draw, so all grids share their waves."""
        return [whole_part(part) for part in self._summands]

    @cached_property
    def _nugget(self) -> float:
        return sum(part.variance for part in self.model.parts if isinstance(part, Nugget))

    def _complaint(self, grid: Grid) -> str | None:
        """The warning that drawing on a grid deserves."""
        return None

    def draw_from(self, stream: Stream) -> Field:
        terms = [self._draw_part(index, stream.child(f"part {index}")) for index in range(len(self._parts))]
        for index, part in enumerate(self._summands):
            if isinstance(part, Resolved):
                terms[index] = terms[index].filtered(part)
        if self._nugget:
            terms.append(WhiteNoise(stream.child("nugget").key, math.sqrt(self._nugget)))
        return SpectralField(self, terms)


def apportion(total: int, weights: np.ndarray) -> np.ndarray:
    """Whole numbers that sum to `total`: one for each weight, and the rest in proportion to them."""
    cumulative = np.concatenate([[0.0], np.cumsum(weights)])
    # Equal weights give ties at simple fractions; an irrational threshold keeps rounding from deciding them.
    marks = np.floor(cumulative / cumulative[-1] * (total - len(weights)) + math.sqrt(0.2))
    return 1 + np.diff(marks).astype(np.int64)
