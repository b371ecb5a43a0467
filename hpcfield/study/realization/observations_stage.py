"""The stage that reads the head at some points."""

from collections.abc import Iterator

import numpy as np

from hpcfield.errors import InputError
from hpcfield.flow.interpolation import fetch, locate
from hpcfield.grid import AXES
from hpcfield.study.config.inputs import read_points
from hpcfield.study.realization.outputs import YES_OR_NO, Coordinate, Outcome, Output
from hpcfield.study.realization.stage import Setup, Stage

MOST_POINTS = 100_000
_WATER_TABLE = "a water table"


def observed_points(setup: Setup, periodic: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The study's points, and their cells."""
    assert setup.study.observations
    if "observations" not in setup.loaded:
        points = read_points(setup.study.observations.points, setup.grid)
        if not 1 <= len(points) <= MOST_POINTS:
            raise InputError(f"points must list 1 to {MOST_POINTS} places, not {len(points)}")
        setup.loaded["observations"] = points, locate(setup.grid, points, periodic, setup.active)[0]
    return setup.loaded["observations"]


def point_coordinates(points: np.ndarray) -> Iterator[Coordinate]:
    yield Coordinate("observation", range(len(points)), "number of the point")
    for axis, values in zip(AXES, points.T, strict=False):
        yield Coordinate(f"observation_{axis}", values, f"{axis} of the point", "L", over="observation")


class ObservationsStage(Stage):
    """Leaves `outcome.observed_head`."""

    # fmt: off
    OUTPUTS = (
        Output("observed_head", "observation", "head at the point", "L", lambda o: o.observed_head),
        Output("observation_dry", "observation", "whether the point's cell is dry", "",
               lambda o: fetch(o.grid, o.observed_cells, o.flow.saturation) == 0, needs=_WATER_TABLE,
               dtype="i1", attributes=YES_OR_NO, at_sites=True),
    )
    # fmt: on

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if "flow" not in setup.stages:
            raise InputError("needs a [flow] section")
        self._points, self._cells = observed_points(setup, setup.stages["flow"].solver.periodic)
        self.has = {_WATER_TABLE: setup.site.options.get("water_table")}

    def coordinates(self) -> Iterator[Coordinate]:
        return point_coordinates(self._points)

    def run(self, outcome: Outcome) -> None:
        outcome.observed_head, outcome.observed_cells = outcome.flow.head_at(self._points), self._cells
