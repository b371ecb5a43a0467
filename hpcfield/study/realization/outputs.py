"""How a stage describes what it leaves in the result file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType, SimpleNamespace
from typing import Any

import numpy as np

from hpcfield.grid import Grid
from hpcfield.study.run.task import Decomposed


class Outcome(SimpleNamespace):
    """What the stages have produced for one realization. Each adds its own attributes."""

    grid: Grid
    realization: int
    study: Any = None  # with the values that this realization draws
    failure = ""
    refused = False  # whether the failure is one of bad input
    log_k: Any = None  # this rank's block of ln K, or a tuple with one for each axis
    flow: Any = None
    tracks: Any = None  # what it lists by particle is on the first rank alone
    quantities: Mapping[str, np.ndarray] = MappingProxyType({})

    def cells(self, block: np.ndarray, grid: Grid | None = None) -> Decomposed:
        """This rank's block of an array over the grid, or of a pile of them, as the value of an output."""
        grid = grid or self.grid
        values = Decomposed(grid.partition, block)
        for layers in reversed(block.shape[: -grid.dim]):
            values = values.stacked(block, layers)
        return values


@dataclass(frozen=True)
class Output:
    """One variable of the result file.

    Attributes
    ----------
    name, description, dtype, attributes
        As the file holds them.
    dimensions
        Those after ``realization``. "grid" stands for (z,) y, x; "coarse_grid" for the same with that
        prefix; and "faces_x" for the same with x_face in place of x.
    units
        In terms of the study's length L, time T and volume V, such as "L2 T-1". Empty for codes.
    value
        Gives the values of one realization, on all the grid's ranks together.
    request
        Its name in ``output.save``, or None if it is always kept.
    mappable
        Whether ``output.maps`` may ask for its ensemble mean and variance, by the name of its request.
    only_mapped
        It is kept for no realization, but always has its maps. Of one whose name ends in "_probability",
        those are the mean, under that very name, and its standard error.
    needs
        What the study must have besides the stage's section: a phrase that the stage's ``has`` judges.
    axis
        The output exists only on grids that have this axis.
    at_sites
        It exists only at a site, so the study of a plain box may give its name to a quantity of its own.
    """

    name: str
    dimensions: str
    description: str
    units: str
    value: Callable[[Outcome], Any]
    request: str | None = None
    mappable: bool = False
    needs: str = ""
    only_mapped: bool = False
    axis: int = 0
    dtype: str = "f8"
    attributes: Mapping[str, Any] = field(default_factory=dict)
    at_sites: bool = False


@dataclass(frozen=True)
class Coordinate:
    """A dimension of outputs. Its values are numbers (whole ones if it has no units), words, or a count."""

    name: str
    values: int | Sequence[Any] | np.ndarray
    description: str = ""
    units: str = ""
    along: str = ""  # the axis of space, if it is one
    over: str = ""  # the dimension that it describes, if it is not one itself


def flags(meanings: Mapping[int, str]) -> dict[str, Any]:
    """The attributes that name the codes of an output of type "i1"."""
    return {"flag_values": np.array(list(meanings), "i1"), "flag_meanings": " ".join(meanings.values())}


YES_OR_NO = flags({0: "no", 1: "yes"})
