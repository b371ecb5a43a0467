"""The stage that reads the head at some points."""

from collections.abc import Iterator

from hpcfield.errors import InputError
from hpcfield.flow.interpolation import fetch, locate
from hpcfield.grid import AXES
from hpcfield.study.realization.outputs import YES_OR_NO, Coordinate, Outcome, Output
from hpcfield.study.realization.stage import Setup, Stage, read_points

MOST_POINTS = 100_000
_WATER_TABLE = "a water table"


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
        assert setup.study.observations
        if "flow" not in setup.stages:
            raise InputError("needs a [flow] section")
        if "observations" not in setup.loaded:
            points = read_points(setup.study.observations.points, self.grid)
            if not 1 <= len(points) <= MOST_POINTS:
                raise InputError(f"points must list 1 to {MOST_POINTS} places, not {len(points)}")
            cells, _ = locate(self.grid, points, setup.stages["flow"].solver.periodic, setup.active)
            setup.loaded["observations"] = points, cells
        self._points, self._cells = setup.loaded["observations"]
        self.has = {_WATER_TABLE: setup.site.options.get("water_table")}

    def coordinates(self) -> Iterator[Coordinate]:
        yield Coordinate("observation", range(len(self._points)), "number of the point")
        for axis, values in zip(AXES, self._points.T, strict=False):
            yield Coordinate(f"observation_{axis}", values, f"{axis} of the point", "L", over="observation")

    def run(self, outcome: Outcome) -> None:
        outcome.observed_head, outcome.observed_cells = outcome.flow.head_at(self._points), self._cells
