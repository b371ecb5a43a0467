"""Facies fields: space cut by Poisson hyperplanes, and every cell given a unit at random."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError
from hpcfield.fields.base import Field, Generator, check_grid
from hpcfield.fields.centres import block_points
from hpcfield.fields.facies.hyperplanes import Hyperplanes, bounding_ball
from hpcfield.fields.registry import GENERATORS
from hpcfield.fields.selection import best_generator
from hpcfield.grid import Grid
from hpcfield.jit.arrays import allocate
from hpcfield.jit.decorators import kernel
from hpcfield.models.facies import Division, Facies
from hpcfield.parallel.threads import parallel_for
from hpcfield.random import Stream, uniform_pair

#: The most indicator scales that a region may span, and lie from the origin.
MAX_SPAN, MAX_DISTANCE = 1e6, 1e9


@dataclass(frozen=True)
class Tessellation(Generator):
    """Fields of a `Facies` model, with exactly its transition probabilities and covariance.

    Random planes cut space into cells, so that two points a distance r apart share a cell with probability
    exp(−r/λ), where λ is the indicator scale. Each cell draws its unit independently, which gives eq 9 of
    Dai et al. (2004). A unit with its own indicator scale is cut by further planes. A unit that has a model
    is filled from a field of its own.

    Besides ``on`` and ``at``, a field has ``facies_on(grid)`` and ``facies_at(points)``. They give each
    place's unit, as an index into ``model.leaves``.

    Parameters
    ----------
    model : Facies
        The units, their proportions and the indicator scale.

    Examples
    --------
    >>> units = [hf.Unit(proportion=0.4, mean=-4.0), hf.Unit(proportion=0.6, mean=-9.0)]
    >>> field = hf.Tessellation(hf.Facies(dim=2, indicator_scale=2.0, units=units)).draw(seed=1)
    >>> np.unique(field.on(hf.Grid((32, 32)))).tolist()
    [-9.0, -4.0]
    """

    @classmethod
    def refusal(cls, model: Any) -> str | None:
        return None if isinstance(model, Facies) else "it draws only Facies"

    @classmethod
    def warm_up_cases(cls) -> list[dict[str, Any]]:
        units = [
            {"proportion": 0.5, "mean": 1.0, "model": "exponential", "scale": 2.0},
            {"proportion": 0.5, "mean": 0.0},
        ]
        own = {"method": "tessellation", "model": "facies", "indicator_scale": 3.0, "units": units}
        fillers = "hybrid", "randomization", "circulant_embedding"
        return [own, *(case for method in fillers for case in GENERATORS[method].warm_up_cases())]

    @cached_property
    def _fillers(self) -> dict[int, Generator]:
        """The generator of each leaf that varies."""
        models = enumerate(leaf.model for leaf in self.model.leaves)
        return {index: best_generator(model) for index, model in models if model and model.variance}

    def draw_from(self, stream: Stream) -> FaciesField:
        return FaciesField(self.model, self._fillers, stream)

    def covariance_error(self, grid: Grid) -> float:
        _check_grid(self.model, grid)
        shares = self.model.proportions / (self.model.variance or 1.0)
        fillers = self._fillers.items()
        errors = [shares[i] * each.model.variance * each.covariance_error(grid) for i, each in fillers]
        return float(sum(errors))

    def variogram_error(self, grid: Grid) -> float:
        return max((filler.variogram_error(grid) for filler in self._fillers.values()), default=0.0)

    def memory(self, grid: Grid) -> int:
        planes, grid = 4 * _check_grid(self.model, grid), check_grid(grid, self.model.dim)
        cells, depth = math.prod(grid.block_shape), len({each.rate for each in self.model.division.walk()})
        filling = max((filler.memory(grid) for filler in self._fillers.values()), default=0)
        return int(max((12 + 8 * depth) * cells + 44 * planes, 13 * cells + filling))


@dataclass(frozen=True, eq=False)
class FaciesField(Field):
    """One realization of a `Facies` model: ln K, and the map of its units."""

    model: Facies
    fillers: dict[int, Generator]
    stream: Stream

    def facies_on(self, grid: Grid) -> np.ndarray:
        """The index into `model.leaves` at the cell centres of this rank's block, [z, y, x]."""
        _check_grid(self.model, grid)
        if self.model.dim == 3 and not grid.has_flat_layers:
            return self.facies_at(block_points(grid)).reshape(grid.block_shape)
        axes = [grid.block_centres(axis) for axis in range(self.model.dim)]
        return self._facies(lambda planes: planes.labels_on(axes)).reshape(grid.block_shape)

    def facies_at(self, points: ArrayLike) -> np.ndarray:
        """The index into `model.leaves` at (n, dim) points."""
        places = checks.points("points", points, self.model.dim)
        if len(places):
            low, high = np.transpose([(x.min(), x.max()) for x in places.T])  # ten times faster than axis=0
            _check_region(self.model, low, high)
        return self._facies(lambda planes: planes.labels_at(places))

    def on(self, grid: Grid) -> np.ndarray:
        facies = self.facies_on(grid).ravel()
        values = self._means[facies]
        for index, filling in self._fillings.items():
            grid.comm.check_interrupt()
            np.add(values, filling.on(grid).ravel(), out=values, where=facies == index)
        return values.reshape(grid.block_shape)

    def at(self, points: ArrayLike) -> np.ndarray:
        places = checks.points("points", points, self.model.dim)
        facies = self.facies_at(places)
        values = self._means[facies]
        for index, filling in self._fillings.items():
            inside = facies == index
            values[inside] += filling.at(places[inside])
        return values

    @property
    def _means(self) -> np.ndarray:
        return np.array([leaf.mean for leaf in self.model.leaves])

    @cached_property
    def _fillings(self) -> dict[int, Field]:
        return {i: filler.draw_from(self.stream.child(f"unit {i}")) for i, filler in self.fillers.items()}

    def _facies(self, label: Callable[[Hyperplanes], np.ndarray]) -> np.ndarray:
        """From the outermost division inwards. A place holds the first leaf of the unit it has reached."""

        def cut(stream: Stream, rate: float) -> np.ndarray:
            return label(Hyperplanes(stream.child("planes").key, rate * self.model.stretch))

        def divide(division: Division, stream: Stream, labels: np.ndarray) -> None:
            edges = np.array(division.edges)
            limits = np.cumsum(np.add.reduceat(shares[: edges[-1]], edges[:-1]))
            choice = stream.child("units").key, labels, edges, limits / limits[-1]
            parallel_for(_choose, labels.size, *choice, facies, grain=100_000, schedule="dynamic")
            for inner in division.within:
                child, extra = stream.child(f"within {inner.edges[0]}"), inner.rate - division.rate
                divide(inner, child, labels ^ cut(child, extra) if extra else labels)

        shares, labels = self.model.proportions, cut(self.stream, self.model.division.rate)
        facies = allocate(labels.shape, np.int32, fill=0)
        divide(self.model.division, self.stream, labels)
        return facies


def _check_grid(model: Facies, grid: Grid) -> float:
    """Judges the whole grid, so that every rank refuses or none."""
    grid = check_grid(grid, model.dim)
    return _check_region(model, np.array(grid.origin), np.add(grid.origin, grid.lengths))


def _check_region(model: Facies, low: np.ndarray, high: np.ndarray) -> float:
    """A box's radius in the finest indicator scales; refuses a box that would take too many planes."""
    rate = max(division.rate for division in model.division.walk())
    centre, radius = bounding_ball(rate * model.stretch, low, high)
    if not 2 * radius <= MAX_SPAN:
        raise InputError(f"the region spans {2 * radius:.3g} indicator scales; the limit is {MAX_SPAN:g}")
    if not (distance := math.hypot(*centre)) <= MAX_DISTANCE:
        raise InputError(
            f"the region lies {distance:.3g} indicator scales from the origin; the limit is {MAX_DISTANCE:g}"
        )
    return radius


@kernel
def _choose(
    start: int,
    stop: int,
    key: int,
    labels: np.ndarray,
    edges: np.ndarray,
    limits: np.ndarray,
    facies: np.ndarray,
) -> None:
    """Give each place within a division the unit of its cell. A run of one label draws only once."""
    label, leaf = np.int64(0), -1
    for place in range(start, stop):
        if facies[place] == edges[0]:
            if leaf < 0 or labels[place] != label:
                label, unit = labels[place], 0
                share = uniform_pair(key, label, 0)[0]
                while share > limits[unit]:
                    unit += 1
                leaf = edges[unit]
            facies[place] = leaf
