"""What every generator and every drawn field offers."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hpcfield.errors import InputError
from hpcfield.fields.registry import able_names
from hpcfield.grid import Grid
from hpcfield.models.base import CovarianceModel
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.random import Stream

MAX_COORDINATE = 1e18

T = TypeVar("T")
StrategyName = Literal["points", "between_cells", "cells"]


class Field(ABC):
    """One realization of ln K, the model's mean included.

    `Generator.draw` returns one. Its values are computed when you ask for them, on a grid or at points.
    A subclass defines `on`, and also `at` if the field has values between the centres of cells.
    """

    @abstractmethod
    def on(self, grid: Grid) -> np.ndarray:
        """Compute the field at the cell centres of a grid. All the grid's ranks must call it.

        Parameters
        ----------
        grid : Grid
            A grid with as many dimensions as the model. One of a single layer also takes a 2-D model.

        Returns
        -------
        numpy.ndarray
            ln K in this rank's block, of shape ``grid.block_shape``, ordered [z, y, x].
        """

    def at(self, points: ArrayLike) -> np.ndarray:
        """Compute the field at any points. A field that exists only on a grid raises `InputError`.

        Parameters
        ----------
        points : array_like, shape (n, dim)
            Coordinates (x, y, z), in the model's unit of length.

        Returns
        -------
        numpy.ndarray, shape (n,)
            ln K at the points.
        """
        raise InputError("this field exists only on a grid: use on(grid), or draw it with Hybrid or Wavelet")


@dataclass(frozen=True)
class GridField(Field):
    """A field that exists only on grids, and is computed anew for each.

    Parameters
    ----------
    compute : callable
        ``compute(grid, stream)`` returns this rank's block of ln K, ordered [z, y, x].
    stream : Stream
        The random numbers of this realization.

    Examples
    --------
    >>> field = hf.GridField(lambda grid, stream: stream.normal(grid.size)[grid.block], hf.Stream(1, 0))
    >>> field.on(hf.Grid(5)).shape
    (5,)
    """

    compute: Callable[[Grid, Stream], np.ndarray]
    stream: Stream

    def on(self, grid: Grid) -> np.ndarray:
        return self.compute(grid, self.stream)


@dataclass(frozen=True)
class Generator(ABC):
    """A way to draw fields of a model. It is set up once, and drawn from many times.

    To write your own, make a frozen dataclass that inherits from this one and defines `draw_from`. Its
    dataclass fields after ``model`` are its settings, and its keys in a study's ``[field]`` table. A study
    names it as ``method = "file.py:Class"``.

    Parameters
    ----------
    model : CovarianceModel, OperatorScaling or Facies
        The statistics that the fields must have.

    Attributes
    ----------
    method : str
        The class's name in snake case. A study file names a built-in generator by it.

    Examples
    --------
    >>> class WhiteNoise(hf.Generator):
    ...     def draw_from(self, stream):
    ...         return hf.GridField(self.compute, stream)
    ...
    ...     def compute(self, grid, stream):
    ...         noise = stream.normal(grid.size).reshape(grid.shape)[grid.block]
    ...         return self.model.mean + self.model.variance**0.5 * noise
    >>> WhiteNoise(hf.Nugget(dim=2)).draw(seed=1).on(hf.Grid((4, 3))).shape
    (3, 4)
    """

    model: Any
    method: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.method = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()

    def __post_init__(self) -> None:
        if reason := self.refusal(self.model):
            able = able_names(self.model) or "no generator"
            raise InputError(
                f"{type(self).__name__} cannot draw {type(self.model).__name__}: {reason}; {able} can"
            )

    @cached_property
    def _kept(self) -> LastGrid:
        """Where a subclass keeps what it has worked out for a grid."""
        return LastGrid()

    @classmethod
    def refusal(cls, model: Any) -> str | None:
        """Say why this generator cannot draw a model. By default it takes any `CovarianceModel`.

        Parameters
        ----------
        model : object
            The model in question.

        Returns
        -------
        str or None
            The reason, or None if the generator can draw the model.
        """
        gaussian = isinstance(model, CovarianceModel)
        return None if gaussian else "it is not the covariance model of a Gaussian field"

    @classmethod
    def warm_up_cases(cls) -> list[dict[str, Any]]:
        """List small cases that between them call all of this generator's compiled kernels.

        Returns
        -------
        list of dict
            Complete ``[field]`` tables, valid in any dimension, which ``hpcfield compile`` runs.
        """
        return []

    @abstractmethod
    def draw_from(self, stream: Stream) -> Field:
        """Draw the field that belongs to a stream of random numbers.

        Parameters
        ----------
        stream : Stream
            The only source of randomness. A field of several parts gives each a ``stream.child(name)``.

        Returns
        -------
        Field
            One realization.
        """

    def draw(self, seed: int, realization: int = 0) -> Field:
        """Draw the field of a seed and a realization number. It is the same on any ranks and threads.

        Parameters
        ----------
        seed : int
            Names the ensemble; from 0 to 2¹²⁸ − 1.
        realization : int, default 0
            The number of the field within the ensemble.

        Returns
        -------
        Field
            Call its ``on(grid)`` or ``at(points)`` for values of ln K.
        """
        return self.draw_from(Stream(seed, realization, "field"))

    def conditioning_strategy(self) -> StrategyName:
        """Say how `Conditioned` finds a field's values at the measurements.

        A generator whose fields are not Gaussian overrides this to raise `InputError`.

        Returns
        -------
        str
            ``"points"`` asks the field's ``at``. ``"between_cells"`` draws the values given the nearby
            cells. ``"cells"`` takes the value of the measurement's cell, and is for the FFT generators.
            The default is the first if the generator's fields define ``at``, and otherwise the second.
        """
        return "between_cells" if type(self.draw(0)).at is Field.at else "points"

    def covariance_error(self, grid: Grid) -> float:
        """Find how far the ensemble's covariance between cells is from the model's.

        Parameters
        ----------
        grid : Grid
            The grid on which fields are wanted. All its ranks must call this.

        Returns
        -------
        float
            The largest error, as a share of the variance. It is 0 for an exact generator, so an
            approximate one must override this method.
        """
        return 0.0

    def variogram_error(self, grid: Grid) -> float:
        """Find how far the ensemble's variogram between cells is from the model's.

        This shows a loss of small-scale variability that `covariance_error` hides. The built-in generators
        give an `AccuracyWarning` when they draw on a grid where it is large.

        Parameters
        ----------
        grid : Grid
            The grid on which fields are wanted. All its ranks must call this.

        Returns
        -------
        float
            The largest error at lags from one cell to the whole grid, as a share of the variogram at that
            lag. It is 0 for an exact generator, so an approximate one must override this method.
        """
        return 0.0

    def memory(self, grid: Grid) -> int:
        """Estimate the memory needed to draw on a grid, without allocating it.

        Parameters
        ----------
        grid : Grid
            The grid on which fields are wanted.

        Returns
        -------
        int
            About the most bytes that this rank holds, during set-up or drawing.
        """
        return 8 * math.prod(grid.block_shape)


class LastGrid:
    """Keeps a set-up for the last grid of each communicator, so that its ranks always rebuild together."""

    def __init__(self) -> None:
        self._kept: dict[Communicator, tuple[Grid, Any]] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), ()

    def get(self, grid: Grid, dim: int, build: Callable[[Grid], T]) -> T:
        grid = check_grid(grid, dim)
        if grid.comm not in self._kept or self._kept[grid.comm][0] != grid:
            self._kept.pop(grid.comm, None)
            self._kept[grid.comm] = grid, build(grid)
        return self._kept[grid.comm][1]


def check_grid(grid: Grid, dim: int) -> Grid:
    """The grid for a model of that dimension: itself, or for a 2-D model the plan of its only layer."""
    if not isinstance(grid, Grid):
        raise InputError(f"grid must be a Grid, not {type(grid).__name__}; for points use at(points)")
    if dim == 2 and grid.cells[2:] == (1,):
        grid = grid.along(0, 1).with_comm(grid.comm)
    if grid.dim != dim:
        raise InputError(f"the model has {dim} dimensions, but the grid has {grid.dim}")
    check_coordinate(max(map(abs, grid.origin)) + max(grid.lengths))
    return grid


def check_coordinate(largest: float) -> None:
    if largest > MAX_COORDINATE:
        raise InputError(f"coordinates must lie within ±{MAX_COORDINATE:g}, but reach {largest:g}")
