"""What every stage of a realization offers, and what the stages of a study share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from hpcfield.errors import ConvergenceError, InputError
from hpcfield.flow.site import Site
from hpcfield.flow.stresses import KINDS
from hpcfield.grid import Grid
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.config.grid import is_box
from hpcfield.study.config.schema import Study
from hpcfield.study.realization.outputs import Coordinate, Outcome, Output
from hpcfield.study.realization.site import site_of
from hpcfield.study.run import resources

# Maps take 40 bytes a cell each, in memory and in every part, so larger grids have them only on request.
MAPPED_CELLS = 2**19


@dataclass
class Setup:
    """A study on one group of ranks, as its stages are built. A mere check has no `world`."""

    study: Study
    grid: Grid
    world: Communicator | None
    wanted: set[str]  # `output.save`, and whatever a later stage asks of an earlier one
    notes: list[str]  # for the user to read before the run
    stages: dict[str, Any] = field(default_factory=dict)  # those built so far, by section
    first_stages: dict[str, Any] = field(default_factory=dict)  # those of the study that this one varies
    attributes: dict[str, Any] = field(default_factory=dict)  # more for the result file
    loaded: dict[str, Any] = field(default_factory=dict)  # by section: read once, whatever keys are drawn
    reports: bool = True  # False if the notes and attributes are not read, and so are not worth any work

    def require_memory(self, arrays: int) -> None:
        """Refuse an allocation of so many bytes a rank before it is made. All ranks of the world call it."""
        if self.world is not None:
            resources.require_memory(self.world, arrays)

    @cached_property
    def site(self) -> Site:
        """The grid with all that sets the flow, from `[grid]` and `[flow]` or from `[modflow]`."""
        return site_of(self.study, self.grid, self.loaded.setdefault("flow", {}))

    @property
    def has_flow(self) -> bool:
        return self.study.has_flow

    @property
    def at_site(self) -> bool:
        """Whether the study has more than steady flow in a confined box. Its result then lists the cells."""
        table, site = self.study.grid, self.site
        box = table and self.grid.has_equal_cells and is_box(table.model_dump(exclude_none=True))
        return bool(not box or site.periods or any(map(site.options.get, (*KINDS, "water_table"))))

    @property
    def active(self) -> np.ndarray | None:
        """Which cells of this rank's block take part; None if the study does not say."""
        return self.site.active


class Stage(ABC):
    """One step of a realization, which runs if the study has its section.

    It is built once, from a Setup, and then refuses whatever can be known to be wrong before any work.
    """

    OUTPUTS: ClassVar[tuple[Output, ...]]  # all that it can ever give
    # These end the realization, not the ensemble, so `run` raises them on all the grid's ranks together.
    FAILURES: ClassVar[tuple[type[Exception], ...]] = (ConvergenceError, InputError)
    grid_count = 1  # how many arrays over the grid a map of one of its outputs holds

    def __init__(self, setup: Setup) -> None:
        self.grid = setup.grid
        self.has: dict[str, Any] = {}  # whether the study has each thing that an output `needs`

    def outputs(self) -> list[Output]:
        """Those that it can give in this study."""
        return [o for o in self.OUTPUTS if o.axis < self.grid.dim and (not o.needs or self.has[o.needs])]

    def coordinates(self) -> Iterable[Coordinate]:
        """The dimensions of its outputs, apart from the grid's."""
        return ()

    @staticmethod
    def least_memory(grid: Grid) -> int:
        """The part of `memory` that is known before any stage is built."""
        return 0

    def memory(self, grid: Grid) -> int:
        """About the most bytes that it holds on a rank with this grid's block. Communicates nothing."""
        return self.least_memory(grid)

    def kept_memory(self, grid: Grid) -> int:
        """The part of `memory` that stays while the later stages run."""
        return 0

    @abstractmethod
    def run(self, outcome: Outcome) -> None:
        """Add its results to the outcome."""


def block_bytes(grid: Grid) -> int:
    """The size of one number for each cell of this rank's block."""
    return 8 * math.prod(grid.block_shape)
