"""What a source of a study's conductivity offers."""

from typing import Any, Protocol

import numpy as np

from hpcfield.grid import Grid
from hpcfield.study.config.models import Table

Fields = tuple[np.ndarray, ...]  # this rank's block of ln K, or one for each axis
Drawn = tuple[Fields, np.ndarray | None]  # and the facies


class FieldSource(Protocol):
    """Gives each realization its field. All the grid's ranks call its methods.

    For a calibration, `draw` is split in two: `gaussian` gives the block to update, and `from_gaussian` turns
    any such block into fields, also in a source of another mean, variance or trend.
    """

    description: str
    table: Table  # `[field]`, with the defaults and the choices filled in
    per_axis: bool  # whether there is a field for each axis
    units: int  # the number of facies, or 0
    subgrid: Any  # the `Subgrid` whose resolved scales the fields hold, or None
    varies: bool  # whether the realizations have different fields
    calibration_refusal: str  # why its fields cannot be calibrated; empty if they can

    def memory(self, grid: Grid) -> int: ...

    def covariance_error(self) -> float | None: ...

    def draw(self, realization: int, facies: bool) -> Drawn: ...

    def gaussian(self, realization: int) -> np.ndarray: ...

    def from_gaussian(self, block: np.ndarray) -> Fields: ...
