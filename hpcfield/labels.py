"""What the names and coordinates of an array's dimensions say about its orientation."""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcfield import checks
from hpcfield.axis_names import LAYERS, NUMBERED, ROWS, axis_of, bare
from hpcfield.errors import InputError, InputWarning

if TYPE_CHECKING:
    from hpcfield.grid import Grid

_MEMBER_NAMES = {"realization", "realisation", "member", "ensemble", "time"}
_COORDINATE_TOLERANCE = 0.01  # of a cell


@dataclass(frozen=True, eq=False)
class Dimension:
    """One dimension of a labelled array: its name, and the values and CF attributes of its coordinate."""

    name: str
    size: int
    values: np.ndarray | None = None
    attributes: Mapping[str, Any] = field(default_factory=dict)

    @property
    def words(self) -> set[str]:
        """What the dimension is called, by its name and by its coordinate's attributes."""
        given = (self.attributes.get(key, self.name) for key in ("name", "axis", "standard_name"))
        return {bare(word) for word in (self.name, *given)}

    @property
    def axis(self) -> int | None:
        """0, 1 or 2 for x, y or z; None if the labels do not say."""
        return axis_of(*self.words)

    @property
    def _counts(self) -> bool:
        """Whether the coordinate numbers cells rather than places them."""
        name, values = bare(self.attributes.get("name", self.name)), self.values
        if name not in NUMBERED:
            return False
        if values is None or values.dtype.kind not in "fiu":
            return True
        if name in LAYERS and values.dtype.kind != "f" and values.min(initial=2) in (0, 1):
            return bool(values.max() < 4 * values.size)  # some of a model's layers
        whole = (values >= 0).all() and (values % 1 == 0).all()
        return bool(whole and (abs(np.diff(values * 1.0)) == 1).all())

    @property
    def places(self) -> np.ndarray | None:
        """The coordinate with z upwards, or None if it gives no places."""
        if self.values is None or self.values.dtype.kind not in "fiu" or self._counts:
            return None
        return checks.real_array(self.name, self.values) * (-1 if self._positive_down else 1)

    @property
    def _positive_down(self) -> bool:
        default = "down" if "depth" in self.words else "up"
        return str(self.attributes.get("positive", default)).lower() == "down"

    def descends(self, source: str) -> bool | None:
        """Whether the entries run against their axis. None for rows that are only numbered."""
        if self.size == 1:
            return False
        if (places := self.places) is not None:
            steps = np.diff(places)
            if not ((steps >= 0).all() or (steps <= 0).all()):
                raise InputError(f"{source}: the coordinate {self.name} neither rises nor falls throughout")
            return bool(places[0] > places[-1])
        numbers = self.values
        falling = numbers is not None and numbers.dtype.kind in "fiu" and bool(numbers[0] > numbers[-1])
        if self.words & ROWS:
            return None
        return falling != bool(self.words & LAYERS or self._positive_down)

    def mismatch(self, centres: np.ndarray, spacing: float | np.ndarray) -> str | None:
        """How the coordinate differs from the cells' centres; None if it agrees or gives no places."""
        if (places := self.places) is None or self.values is None or places.size != centres.size:
            return None
        places = np.sort(places)
        rounding = np.spacing(np.abs(self.values).max()) if self.values.dtype.kind == "f" else 0.0
        wrong = ~(np.abs(places - centres) <= _COORDINATE_TOLERANCE * spacing + rounding)
        if not wrong.any():
            return None
        index = int(np.argmax(wrong))
        return (
            f"{self.name} puts cell {index} at {places[index]:.10g}, "
            f"but the grid centres it at {centres[index]:.10g}"
        )


def dimensions_of(value: Any) -> list[Dimension] | None:
    """The dimensions of a DataArray, Series, DataFrame or netCDF variable; None for a plain array."""
    if hasattr(value, "dims") and hasattr(value, "shape"):
        coordinates = {key: _as_line(key, each) for key, each in getattr(value, "coords", {}).items()}
        found = [(key, each.dims, each, each.attrs) for key, each in coordinates.items()]
        names = value.dims
    elif hasattr(value, "get_dims") and hasattr(value, "dimensions"):
        groups = {each.group().path: each.group() for each in value.get_dims()}
        named = {*value.dimensions, *str(getattr(value, "coordinates", "")).split(), "x", "y", "z"}
        found = [
            (key, each.dimensions, each, {name: each.getncattr(name) for name in each.ncattrs()})
            for group in groups.values()
            for key, each in group.variables.items()
            if key in named and key != value.name
        ]
        names = value.dimensions
    elif hasattr(value, "axes") and hasattr(value, "to_numpy"):
        return [Dimension(str(index.name), len(index), _index_values(index)) for index in value.axes]
    else:
        return None
    dimensions = []
    for name, size in zip(names, value.shape, strict=True):
        along = [
            Dimension(str(name), size, np.asarray(values[:]), {**attributes, "name": key})
            for key, spanned, values, attributes in sorted(found, key=lambda each: each[0] != name)
            if tuple(spanned) == (name,)
            and (key == name or (axis_of(key) is not None and axis_of(name) in (None, axis_of(key))))
        ]
        placed = [each for each in along if each.places is not None and each.axis is not None]
        dimensions.append((placed or along or [Dimension(str(name), size)])[0])
    return dimensions


def _as_line(key: Any, coordinate: Any) -> Any:
    """A coordinate that is given for every cell, without the dimensions along which it is constant."""
    if coordinate.ndim < 2 or axis_of(key) is None:
        return coordinate
    cells = coordinate.variable
    return coordinate.isel({name: 0 for name in cells.dims if (cells == cells.isel({name: 0})).all()})


def _index_values(index: Any) -> np.ndarray:
    """The columns of a table that was read from text are labelled by text, even if that spells numbers."""
    values = np.asarray(index)
    with contextlib.suppress(TypeError, ValueError):
        return values.astype(float) if values.dtype == object else values
    return values


def check_row_order(**arrays: Any) -> None:
    """Rows are matched by position, so labelled arrays must not list the same rows in different orders."""
    dimensions = {name: dimensions_of(array) for name, array in arrays.items()}
    rows = {
        name: each[0].values.tolist()
        for name, each in dimensions.items()
        if each and each[0].values is not None
    }
    for first, second in itertools.combinations(rows, 2):
        if rows[first] != rows[second] and set(rows[first]) == set(rows[second]):
            raise InputError(f"{first} and {second} label the same rows in different orders; sort them alike")


def oriented(
    name: str, value: Any, grid: Grid | None, axes: Sequence[int] | None = None, whole: bool = False
) -> Any:
    """A labelled array turned to [..., z, y, x] with rising coordinates. Anything else is returned as it is.

    The result is still to be passed through `checks.real_array`; a DataArray on disk stays there. A list has
    each entry turned. `axes` are those of the grid that the array spans, by default all; a map over a face
    has fewer. The array covers this rank's block, or with `whole` the whole grid. Dimensions that are no
    axis, such as the members of an ensemble, come first.
    """
    if isinstance(value, list | tuple):
        labelled = any(dimensions_of(each) for each in (*value[:1], *value[-1:]))
        return type(value)(oriented(name, each, grid, axes, whole) for each in value) if labelled else value
    if hasattr(value, "isel") and value.sizes.get("band") == 1:  # as rioxarray opens a raster
        value = value.isel(band=0)
    if not (dimensions := dimensions_of(value)):
        return value
    if axes is None:
        axes = range(grid.dim if grid else sum(not each.words & _MEMBER_NAMES for each in dimensions))
    if all(each.axis is None for each in dimensions):
        spatial, flipped = _by_coordinates(name, dimensions, grid, list(axes), whole)
    else:
        spatial = _positions(name, dimensions, list(axes))
        pairs = zip(axes, spatial, strict=True)
        flipped = {i for axis, i in pairs if _descends(name, dimensions[i], grid, axis, whole)}
    order = [i for i in range(len(dimensions)) if i not in spatial] + spatial[::-1]
    if not flipped and order == sorted(order):
        return value
    steps = tuple(slice(None, None, -1 if i in flipped else 1) for i in range(len(dimensions)))
    if hasattr(value, "dims"):
        return value[steps].transpose(*(value.dims[i] for i in order))
    return checks.real_array(name, value, flags=True)[steps].transpose(order)


def _by_coordinates(
    name: str, dimensions: list[Dimension], grid: Grid | None, axes: list[int], whole: bool
) -> tuple[list[int], set[int]]:
    """The dimension along each axis, and those that run against theirs, if no name stands for an axis.

    The array is in plain order, unless coordinates that are the grid's own show otherwise.
    """

    def fits(position: int, axis: int) -> bool:
        each = dimensions[position]
        if grid is None or not _has_centres(grid, axis) or each.places is None:
            return False
        centres, widths = _centres(each, grid, axis, whole)
        return each.size == centres.size and not each.mismatch(centres, widths)

    if not len(axes) <= min(len(dimensions), 3):
        return [], set()
    orders = itertools.permutations(range(len(dimensions))[::-1][: len(axes)])
    spatial, flipped = list(max(orders, key=lambda order: sum(map(fits, order, axes)))), set()
    for position, axis in zip(spatial, axes, strict=True):
        each = dimensions[position]
        steps = np.diff([] if each.places is None else each.places)
        if fits(position, axis):
            flipped |= {position} if each.descends(name) else set()
        elif (steps < 0).all() and (steps != -1).any():  # steps of −1 are those of a reversed table's index
            message = f"{name}: the coordinate along {'xyz'[axis]} falls, but is neither named nor placed as"
            advice = "the grid's, so the array is taken as it stands; rename the dimension to have it turned"
            warnings.warn(f"{message} {advice}", InputWarning, stacklevel=4)
    return spatial, flipped


def _has_centres(grid: Grid, axis: int) -> bool:
    return axis < grid.dim and (axis < 2 or grid.has_flat_layers)


def _centres(dimension: Dimension, grid: Grid, axis: int, whole: bool) -> tuple[np.ndarray, np.ndarray]:
    """The centres and the widths of the cells that a dimension should cover."""
    part = slice(None) if whole or dimension.size == grid.cells[axis] else grid.block[grid.dim - 1 - axis]
    return grid.centres(axis)[part], np.diff(grid.edges(axis))[part]


def _positions(name: str, dimensions: list[Dimension], axes: list[int]) -> list[int]:
    """Which dimension runs along each axis."""
    named = sorted((each.axis, i) for i, each in enumerate(dimensions) if each.axis is not None)
    known, positions = [axis for axis, _ in named], [i for _, i in named]
    # A vertical section (z, x) serves a grid of two dimensions, and a borehole one of one.
    if len(set(known)) == len(known) == len(axes) and (known == axes or axes == list(range(len(axes)))):
        return positions
    others = [i for i, each in enumerate(dimensions) if each.axis is None and not each.words & _MEMBER_NAMES]
    missing = [axis for axis in axes if axis not in known]
    if len(missing) == len(others) == 1 and len(known) == len(axes) - 1:
        return [i for _, i in sorted([*named, (missing[0], others[0])])]
    raise InputError(
        f"{name} has the dimensions {tuple(each.name for each in dimensions)}, but needs one for each of "
        f"{', '.join('xyz'[axis] for axis in axes)}; rename them, or give a plain array ordered [z, y, x]"
    )


def _descends(name: str, dimension: Dimension, grid: Grid | None, axis: int, whole: bool) -> bool:
    descends = dimension.descends(name)
    if descends is None:
        raise InputError(
            f"{name}: the dimension {dimension.name} does not say whether its first entry is north or south; "
            "give it y coordinates, or give a plain array with y rising"
        )
    if grid is None or axis >= grid.dim:
        return descends
    placed = _has_centres(grid, axis)
    mismatch = dimension.mismatch(*_centres(dimension, grid, axis, whole)) if placed else None
    is_block = not whole and dimension.size < grid.cells[axis]
    if descends and is_block and (mismatch or not placed or dimension.places is None):
        raise InputError(
            f"{name}: {dimension.name} runs downwards and does not cover this rank's block; "
            "sort the whole array to rise before taking blocks of it"
        )
    if mismatch:
        warnings.warn(
            f"{name}: {mismatch}; the grid's origin and spacing are used", InputWarning, stacklevel=5
        )
    return descends
