"""Fields of a site: a generator for each layer or zone, along the layers, or about a known conductivity."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hpcfield import checks
from hpcfield.errors import InputError, InputWarning
from hpcfield.fields.base import Field, Generator, StrategyName
from hpcfield.fields.centres import block_points, holding_cells, inside, snapped
from hpcfield.fields.frame import Frame
from hpcfield.fields.selection import best_in_frame
from hpcfield.fields.trend import Trended
from hpcfield.fields.zone import Zone, block_from, coded_cells, joined, layer_cells, naming, values_in
from hpcfield.grid import Grid
from hpcfield.random import Stream

_OUTLYING = 5.0  # standard deviations


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SiteGenerator(Generator):
    """A generator for one grid, with a model for each layer or zone, along the layers, or about a given K.

    Layers and zones are independent of one another. Give trends and transforms to their generators, and
    measurements to `conditioned`. All the grid's ranks must build it together.

    Parameters
    ----------
    grid : Grid
        The only grid on which its fields exist.
    generators : Generator, model, list or dict
        One for the whole grid; or a list with one for each layer, the lowest first; or, with ``zones``, a
        dict with one for each code. A model stands for its best generator. That of one layer may be 2-D.
    zones : array_like, optional
        The whole-number code of each cell, ``[z, y, x]``, or a map ``[y, x]`` for all layers.
    follow_layers : bool, default False
        Whether the generators see the stratigraphic height in place of z. It is the grid's lowest elevation,
        plus the number of layers below a place, times the mean thickness of an active cell. The centres of
        the lowest layer have half a layer below them.
    about : array_like, optional
        ln K in each cell. The fields are added to it, so their mean is usually 0.
    active : array_like, optional
        Above 0 in the cells that count; by default all do. The others need no code, and no value in
        ``about``. Where they lack one, fields are NaN.

    Examples
    --------
    >>> grid = hf.Grid((8, 4, 2), spacing=50.0, top=30.0, bottom=[0.0, 25.0])
    >>> gravel = hf.Exponential(dim=2, mean=-6.0, variance=2.0, scale=200.0)
    >>> silt = hf.Nugget(dim=2, mean=-14.0, variance=0.0)
    >>> generator = hf.SiteGenerator(grid, [gravel, silt]).conditioned([(25.0, 25.0, 10.0)], [-5.0])
    >>> generator.draw(seed=1).on(grid)[:, 0, 0].round(6).tolist()
    [-5.0, -14.0]
    """

    _grid: Grid
    _zones: tuple[Zone, ...]
    _is_conditioned: bool

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __init__(
        self,
        grid: Grid,
        generators: Any,
        *,
        zones: ArrayLike | None = None,
        follow_layers: bool = False,
        about: ArrayLike | None = None,
        active: ArrayLike | None = None,
    ) -> None:
        if not isinstance(grid, Grid):
            raise InputError(f"the first argument must be a Grid, not {type(grid).__name__}")
        follow_layers, parts = checks.flag("follow_layers", follow_layers), []
        used = None if active is None else block_from("active", active, grid) > 0
        known = None if about is None else _known(grid, about, used)
        for name, given, layer, cells in _split(grid, generators, zones, used):
            with naming(name):
                model = given.model if isinstance(given, Generator) else given
                if isinstance(given, SiteGenerator) or not hasattr(model, "dim"):
                    raise InputError(f"a generator or a model is needed, not {given!r:.80}")
                frame = Frame(grid, model.dim, follow_layers, layer, used)
                generator = best_in_frame(model, frame) if given is model else given
            parts.append(Zone(name, generator, frame, cells, known))
        _settle(self, parts)

    def __repr__(self) -> str:
        parts = (f"{zone.name}: {zone.generator!r}".removeprefix(": ") for zone in self._zones)
        return f"SiteGenerator({', '.join(parts)})"

    def conditioned(
        self, points: ArrayLike, values: ArrayLike, *, error_variance: ArrayLike = 0.0, mean: str = "known"
    ) -> SiteGenerator:
        """Make the fields agree with measurements. Each conditions the layer or zone that holds it.

        Parameters
        ----------
        points : array_like, shape (n, dim)
            The true coordinates (x, y, z), the same on every rank. On one layer (x, y) will do.
        values : array_like, shape (n,)
            The measured ln K itself. The value of ``about`` in each one's cell is allowed for.
        error_variance : float or array_like, default 0.0
            As for `Conditioned`.
        mean : {"known", "estimated", "linear"}, default "known"
            As for `Conditioned`, in each layer or zone that holds a measurement.

        Returns
        -------
        SiteGenerator
            A new generator.
        """
        from hpcfield.fields.conditioning.conditioned import Conditioned, checked_measurements

        if self._is_conditioned:
            raise InputError("this generator is conditioned already; give all measurements at once")
        grid, zones = self._grid, []
        places, values, errors = checked_measurements(grid.axes_of(points), points, values, error_variance)
        if places.shape[1] < grid.dim:
            places = np.column_stack([places, grid.from_cells(grid.to_cells(places))[:, 2]])
        cells = holding_cells(grid, places)
        for zone, rows in zip(self._zones, self._rows(places, cells), strict=True):
            if not rows.any():
                zones.append(zone)
                continue
            with naming(zone.name):
                rest = values[rows] - _known_in(zone, places[rows], cells[rows])
                if zone.about is not None and mean == "known":
                    _warn_of_outliers(zone, places[rows], rest, errors[rows])
                own = zone.frame.points(places[rows])
                own = snapped(zone.frame.grid, own) if _goes_point_by_point(zone) else own
                tied = Conditioned(zone.generator, own, rest, error_variance=errors[rows], mean=mean)
            zones.append(replace(zone, generator=tied))
        other = copy.copy(self)
        checks.settle(other, _zones=tuple(zones), _is_conditioned=True)
        return other

    def _rows(self, places: np.ndarray, cells: np.ndarray) -> list[np.ndarray]:
        """Which measurements each zone holds."""
        grid, first = self._grid, self._zones[0]
        if first.frame.layer is not None or first.frame.grid.dim < grid.dim:
            layers = grid.to_cells(places)[:, 2]
            _require(places, (layers >= 0) & (layers <= grid.cells[2]), "lies above or below all layers")
        elif first.cells is not None:
            _require(places, inside(grid, places), "lies outside the grid, and so in no zone")
        if first.cells is None:
            return [np.ones(len(places), bool)]
        rows = [values_in(grid, zone.cells, cells) > 0 for zone in self._zones]  # type: ignore[arg-type]
        _require(places, np.any(rows, axis=0), "lies in an inactive cell that has no zone")
        return rows

    def draw_from(self, stream: Stream) -> Field:
        return _SiteField(self._zones, stream)

    def conditioning_strategy(self) -> StrategyName:
        raise InputError("to condition a SiteGenerator, call its method conditioned(points, values)")

    def covariance_error(self, grid: Grid) -> float:
        return max(zone.generator.covariance_error(zone.frame.grid) for zone in zones_on(self._zones, grid))

    def variogram_error(self, grid: Grid) -> float:
        return max(zone.generator.variogram_error(zone.frame.grid) for zone in zones_on(self._zones, grid))

    def memory(self, grid: Grid) -> int:
        own = sum(zone.generator.memory(zone.frame.grid.with_comm(grid.comm)) for zone in self._zones)
        first = self._zones[0]
        return own + 2 * super().memory(grid) * (first.cells is not None or first.about is not None)


def _settle(generator: SiteGenerator, zones: Sequence[Zone]) -> SiteGenerator:
    grid, model = zones[0].frame.site, None if zones[1:] else zones[0].generator.model
    checks.settle(generator, model=model, _grid=grid, _zones=tuple(zones), _is_conditioned=False)
    return generator


def of_zones(zones: Sequence[Zone]) -> SiteGenerator:
    """The generator of zones that may each have their own frame, and their own ln K to vary about."""
    return _settle(SiteGenerator.__new__(SiteGenerator), zones)


def zones_of(generator: Generator, grid: Grid) -> Sequence[Zone]:
    """Those of any generator on a grid. One that is not a SiteGenerator has a single zone."""
    if isinstance(generator, SiteGenerator):
        return zones_on(generator._zones, grid)
    return [Zone("", generator, Frame(grid, generator.model.dim))]


def zones_on(zones: Sequence[Zone], grid: Grid) -> Sequence[Zone]:
    if grid is not zones[0].frame.site and grid != zones[0].frame.site:
        raise InputError("the fields of a SiteGenerator exist only on its own grid, with the same ranks")
    return zones


def _split(
    grid: Grid, generators: Any, zones: Any, active: np.ndarray | None
) -> Iterator[tuple[str, Any, int | None, np.ndarray | None]]:
    """The name, the generator, the layer and the cells of each zone."""
    if (zones is not None) != isinstance(generators, Mapping):
        raise InputError("zones, the map of codes, and a dict with a generator for each code go together")
    if zones is not None:
        codes = [checks.integer("the code of a zone", code, -(2**31), 2**31) for code in generators]
        found = coded_cells(grid, block_from("zones", zones, grid), codes, active)
        for code, given, cells in zip(codes, generators.values(), found, strict=True):
            yield f"zone {code}", given, None, cells
    elif isinstance(generators, list | tuple):
        if grid.cells[2:] != (len(generators),):
            raise InputError(f"{len(generators)} generators do not fit the layers of {grid.cells} cells")
        for layer, given in enumerate(generators):
            yield f"layer {layer}", given, layer, layer_cells(grid, layer)
    else:
        yield "", generators, None, None


def _known(grid: Grid, about: ArrayLike, active: np.ndarray | None) -> np.ndarray:
    """A copy of `about` that is NaN in just the inactive cells."""
    block, used = block_from("about", about, grid), True if active is None else active
    with grid.comm.agree_on_errors():
        if (bad := ~np.isfinite(block) & used).any():
            cell = grid.describe_cell(np.argwhere(bad)[0])
            raise InputError(f"about must be a finite ln K in all active cells, but is not in {cell}")
    return np.where(used, block, np.nan)


def _known_in(zone: Zone, places: np.ndarray, cells: np.ndarray) -> np.ndarray | float:
    """The ln K that a zone varies about, at its measurements."""
    if zone.about is None:
        return 0.0
    grid, lacking = zone.frame.site, "where there is no K to vary about"
    _require(places, inside(grid, places), f"lies outside the grid, {lacking}")
    known = values_in(grid, zone.about, cells)
    _require(places, np.isfinite(known), f"lies in an inactive cell, {lacking}")
    return known


def _require(places: np.ndarray, good: np.ndarray, fault: str) -> None:
    if not good.all():
        raise InputError(
            f"the measurement at {places[good.argmin()].tolist()} {fault}; correct it or leave it out "
            f"({np.count_nonzero(~good)} of {len(good)} do so)"
        )


def unit_counts(zones: Sequence[Zone]) -> list[int]:
    """The number of facies in each zone. One that has none counts as a single unit."""
    return [len(getattr(zone.generator.model, "leaves", [None])) for zone in zones]


@dataclass(frozen=True, eq=False)
class _SiteField(Field):
    zones: Sequence[Zone]
    stream: Stream

    @cached_property
    def _fields(self) -> list[Any]:
        streams = (self.stream.child(zone.name) if zone.name else self.stream for zone in self.zones)
        return [zone.generator.draw_from(stream) for zone, stream in zip(self.zones, streams, strict=True)]

    def on(self, grid: Grid) -> np.ndarray:
        return joined(self.zones, map(_log_k, zones_on(self.zones, grid), self._fields), math.nan)

    def at(self, points: ArrayLike) -> np.ndarray:
        raise InputError("the fields of a SiteGenerator exist only on its grid: use on(grid)")

    def facies_on(self, grid: Grid) -> np.ndarray:
        """The units are numbered on through the zones. A cell without a zone has −1."""
        firsts = np.cumsum([0, *unit_counts(self.zones)]).tolist()
        blocks = (
            first + zone.frame.block(field.facies_on(zone.frame.grid))
            if hasattr(zone.generator.model, "leaves")
            else np.full(grid.block_shape, first)
            for zone, field, first in zip(zones_on(self.zones, grid), self._fields, firsts, strict=False)
        )
        return joined(self.zones, blocks, -1)


def _log_k(zone: Zone, field: Field) -> np.ndarray:
    grid = zone.frame.grid
    if _goes_point_by_point(zone):
        values = np.zeros(grid.block_shape)
        values[zone.cells] = field.at(block_points(grid)[np.ravel(zone.cells)])  # type: ignore[arg-type]
    else:
        values = zone.frame.block(zone.check(field.on(grid), grid) if zone.check else field.on(grid))
    return values if zone.about is None else values + zone.about


def _goes_point_by_point(zone: Zone) -> bool:
    """Whether a zone's cells cost no more as points than on the grid, so that the others can be left out."""
    generator, frame = zone.generator, zone.frame
    if zone.cells is None or zone.check or frame.layer is not None or frame.grid.has_flat_layers:
        return False
    while hasattr(generator, "generator"):
        generator = generator.generator
    return generator.method in ("hybrid", "randomization")


def _warn_of_outliers(zone: Zone, places: np.ndarray, rest: np.ndarray, errors: np.ndarray) -> None:
    """A measurement in the wrong layer of a model would pull the field of all layers round it."""
    model = zone.generator.model
    if isinstance(zone.generator, Trended) or not 0 < model.variance < np.inf:
        return
    scores = np.abs(rest - model.mean) / np.sqrt(model.variance + errors)
    if scores[worst := scores.argmax()] > _OUTLYING:
        warnings.warn(
            f"the measurement at {places[worst].tolist()} lies {scores[worst]:.3g} standard deviations from "
            "the ln K that its cell varies about, and shifts the field all round it; check its layer, its "
            "units and the variance",
            InputWarning,
            stacklevel=3,
        )
