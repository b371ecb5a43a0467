"""The stage that lets the transport's source release mass for a period, and finds the concentrations."""

from collections.abc import Iterator

import numpy as np

from hpcfield import checks
from hpcfield.analysis.moments import HELD_TERMS
from hpcfield.errors import InputError
from hpcfield.grid import Grid
from hpcfield.random import Stream
from hpcfield.study.config.sections.transport import CONCENTRATION_TIMES
from hpcfield.study.realization.outputs import YES_OR_NO, Coordinate, Outcome, Output
from hpcfield.study.realization.stage import Setup, Stage, block_bytes
from hpcfield.transport.contaminant import LastingSource
from hpcfield.transport.engine.boxed_flow import boxed

_FEW_PARTICLES = 10
_MAPS, _MAPPED_LIMIT = "contaminant.map_times", "contaminant.map_times and limit"
_WHERE = {"well": "a pumping well", "plane": "transport.planes"}


def _at(place: str, what: str) -> Iterator[Output]:
    def curves(outcome: Outcome) -> np.ndarray:
        return getattr(outcome.concentrations, f"at_{place}s")

    # fmt: off
    timed, limited = f"{_WHERE[place]} and times", f"{_WHERE[place]}, times and a limit"
    yield Output(f"{place}_concentration", f"{place} concentration_time", f"concentration {what}", "M L-3",
                 curves, needs=timed)
    yield Output(f"{place}_peak_concentration", place, f"highest concentration {what}", "M L-3",
                 lambda o: curves(o).max(axis=1), needs=timed)
    yield Output(f"{place}_exceeds", f"{place} concentration_time", f"whether the limit is passed {what}", "",
                 lambda o: curves(o) > o.limit, needs=limited, dtype="i1", attributes=YES_OR_NO)
    yield Output(f"{place}_ever_exceeds", place, f"1 if the limit is ever passed {what}, or else 0", "1",
                 lambda o: 1.0 * (curves(o) > o.limit).any(axis=1), needs=limited)
    # fmt: on


# fmt: off
_OUTPUTS = (
    *_at("well", "in the pumped water"),
    *_at("plane", "in the water that crosses the plane"),
    Output("contaminant", "map_time grid", "concentration in the cell", "M L-3",
           lambda o: o.cells(o.concentrations.in_cells), "contaminant", needs=_MAPS),
    Output("contaminant", "map_time grid", "concentration in the cell", "M L-3",
           lambda o: o.cells(o.concentrations.in_cells), needs=_MAPS, only_mapped=True),
    Output("exceedance_probability", "map_time grid", "probability that the limit is passed in the cell", "1",
           lambda o: o.cells(1.0 * (o.concentrations.in_cells > o.limit)), needs=_MAPPED_LIMIT,
           only_mapped=True),
)
# fmt: on


class ContaminantStage(Stage):
    """Leaves `outcome.concentrations`, and `outcome.limit` if there is one."""

    OUTPUTS = _OUTPUTS

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        table, transport = setup.study.contaminant, setup.study.transport
        assert table
        if not transport or not setup.stages["transport"].particles:
            raise InputError("needs a [transport] section with particles or points, which place the source")
        if transport.backward:
            raise InputError("a contaminant goes with the flow, so leave out transport.backward")
        if table.until is not None and table.times:
            raise InputError("give until or times, not both")
        self._transport = setup.stages["transport"]
        self._seed = setup.study.seed
        times = np.array(table.times)
        if table.until is not None:
            times = np.linspace(0, checks.positive("until", table.until), CONCENTRATION_TIMES + 1)
        elif not (table.times or table.map_times):
            raise InputError("give until or times for concentrations against time, or map_times for maps")
        self._source = source = LastingSource(table.mass_rate, table.period, times, table.map_times)
        self._limit = limit = None if table.limit is None else checks.positive("limit", table.limit)
        pumping = [-well.rate for well in setup.stages["flow"].options["wells"] if well.rate < 0]
        source.require_receptors(bool(pumping), bool(transport.planes))
        self.has = {_MAPS: table.map_times, _MAPPED_LIMIT: table.map_times and limit}
        for where, given in zip(_WHERE.values(), (pumping, transport.planes), strict=True):
            self.has[f"{where} and times"] = timed = given and times.size
            self.has[f"{where}, times and a limit"] = timed and limit
        if limit and pumping and times.size:
            one = source.mass_rate / min(pumping) / self._transport.particles
            if limit < _FEW_PARTICLES * one:
                setup.notes.append(
                    f"one particle adds up to {one:.3g} to a well's concentration, so fewer than "
                    f"{_FEW_PARTICLES} decide whether the limit is passed; use more particles"
                )

    def coordinates(self) -> Iterator[Coordinate]:
        yield Coordinate("concentration_time", self._source.times, "time", "T")
        yield Coordinate("map_time", self._source.map_times, "time", "T")

    def memory(self, grid: Grid) -> int:
        maps = self._source.map_times.size * (2 if self._limit else 1)
        own = self._source.memory(grid) + block_bytes(grid) * maps * (HELD_TERMS + 1)
        return own + self._transport.memory(grid)

    def run(self, outcome: Outcome) -> None:
        in_box = boxed(outcome.flow)
        ids, points = self._transport.starts(in_box, outcome.realization)
        stream = Stream(self._seed, outcome.realization, "contaminant")
        outcome.concentrations = self._source.run(in_box, outcome.settings, ids, points, stream)
        outcome.limit = self._limit
