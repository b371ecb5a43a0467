"""The forward model of a calibration: the study as far as its flow, read off where the data were measured."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcfield import rounding
from hpcfield.calibration.data import CalibrationData, predicted, turns_of
from hpcfield.errors import InputError
from hpcfield.flow.interpolation import fetch, locate
from hpcfield.flow.site import Site
from hpcfield.grid import Grid
from hpcfield.io.result.schema import CONVERGED, MEMBER, Schema, Variable
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.calibration.data import DRAWDOWN, RIVER_FLOW, Data
from hpcfield.study.calibration.members import AFTER_FLOW, Members, updated_keys
from hpcfield.study.calibration.variables import PRIOR_MAPS, QUANTITIES
from hpcfield.study.config.load import with_values
from hpcfield.study.config.schema import Study
from hpcfield.study.realization.outputs import Outcome
from hpcfield.study.realization.stage import Stage
from hpcfield.study.realization.uncertain import build_simulation
from hpcfield.study.run.task import Record

_FILM = 1e-6  # of a cell's thickness: what the Newton form leaves in a cell that drains


class Sampler(Stage):
    """The last stage of a forward run. It gives `simulated`, one value a datum, and the flags `dry`.

    A cell under a water table is dry if its head is at its bottom or below, or if it has none.
    """

    OUTPUTS = ()

    def __init__(self, data: Data, site: Site) -> None:
        self.grid, self._data, self.times = site.grid, data, _checked_times(data, site)
        self._at_points = at_points = data.quantity != RIVER_FLOW
        self._places = _whole_places(data, site.grid)
        self.points = np.unique(self._places[at_points], axis=0)  # a piezometer may be read many times
        rows = {name: data.quantity == code for code, name in enumerate(QUANTITIES)}
        self._parts = [(own, self._as(name, own)) for name, own in rows.items() if own.any()]
        self.turns = np.empty(len(data), np.int64)
        gathered = np.concatenate([np.flatnonzero(own) for own, _ in self._parts])
        self.turns[gathered] = turns_of([part for _, part in self._parts])
        water_table, self.can_dry = site.options.get("water_table"), False
        if at_points.any():
            cells = self._located(site.active)
            if water_table is not None:
                self.can_dry, self._heads = True, self._as("head", at_points)
                self._wet_above = _lowest_wet_heads(site.grid, cells, water_table.convertible)

    def _as(self, quantity: str, rows: np.ndarray) -> CalibrationData:
        data = self._data
        where = {"river": data.river[rows]} if quantity == "river_flow" else {"points": self._places[rows]}
        time = None if self.times is None else self.times[rows]
        return CalibrationData(data.value[rows], data.error[rows], time=time, quantity=quantity, **where)

    def _located(self, active: np.ndarray | None) -> np.ndarray:
        """The cell of each datum at a point. A refusal names its row in place of the point's number."""
        try:
            return locate(self.grid, self._places[self._at_points], (False,) * self.grid.dim, active)[0]
        except InputError as error:
            if not (found := re.search(r"\bpoint (\d+) at \[[^]]*\]", str(error))):
                raise
            datum = int(np.flatnonzero(self._at_points)[int(found[1])])
            place = ", ".join(f"{value:.10g}" for value in self._data.point[datum] if not np.isnan(value))
            rest = str(error)[found.end() :]
            raise InputError(f"{self._data.row(datum)}: the place ({place}){rest}") from None

    def run(self, outcome: Outcome) -> None:
        values, dry = np.empty(len(self._data)), np.zeros(len(self._data), np.int8)
        for rows, part in self._parts:
            values[rows] = predicted(part, outcome.flow)
        for datum in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(f"the flow gives no value for {self._data.row(datum)}")
        if self.can_dry:
            dry[self._at_points] = predicted(self._heads, outcome.flow) <= self._wet_above
        outcome.quantities = {"simulated": values, "dry": dry}


def _whole_places(data: Data, grid: Grid) -> np.ndarray:
    """The places of the data, of which (x, y) alone stands for the middle of the one layer."""
    places = data.point.copy()
    if (plan := (data.quantity != RIVER_FLOW) & np.isnan(places[:, -1])).any():
        places[plan, 2] = grid.from_cells(grid.to_cells(places[plan, :2]))[:, 2]
    return places


def _lowest_wet_heads(grid: Grid, cells: np.ndarray, convertible: Any) -> np.ndarray:
    """For each cell, the head above which it is wet; −∞ if it is confined."""
    flags = np.asarray(convertible)
    flags = flags[grid.block] if flags.shape == grid.shape else np.broadcast_to(flags, grid.block_shape)
    bottom, top = (grid.surfaces[cells[:, 0] + end, *cells.T[1:]] for end in (0, 1))
    return np.where(fetch(grid, cells, flags) > 0, bottom + _FILM * (top - bottom), -np.inf)


def _checked_times(data: Data, site: Site) -> np.ndarray | None:
    """The time of each datum, or None if the flow is steady."""
    timed = ~np.isnan(data.time)
    if not site.periods:
        for datum in np.flatnonzero(timed | (data.quantity == DRAWDOWN))[:1]:
            what = "a time" if timed[datum] else "a drawdown"
            raise InputError(f"{data.row(datum)}: {what} needs transient flow, but this study's is steady")
        return None
    starts_steady = site.periods[0].steady or site.options.get("initial_head") is None
    for datum in np.flatnonzero(~timed & ((data.quantity == DRAWDOWN) | (not starts_steady)))[:1]:
        why = "a drawdown" if starts_steady else "the flow does not start from a steady state, so each datum"
        raise InputError(f"{data.row(datum)}: {why} needs a time; name its column with the key time")
    end = math.fsum(period.length for period in site.periods)
    for datum in np.flatnonzero((data.time < 0) | (data.time > end + rounding.slack(end, end)))[:1]:
        raise InputError(
            f"{data.row(datum)}: the time {data.time[datum]:.10g} is outside the simulated time, "
            f"0 to {end:.10g}"
        )
    return np.where(timed, np.minimum(data.time, end), site.periods[0].length * site.periods[0].steady)


def forward_simulation(
    study: Study, sampler: Sampler, maps: Sequence[str], group: Communicator, world: Communicator | None
) -> Any:
    """That of the study without all that follows the flow, and with no large output."""
    laws = {key: (study.uncertain or {})[key] for key in updated_keys(study)}
    changes: dict[str, Any] = dict.fromkeys((*AFTER_FLOW, "calibration")) | {"uncertain": laws or None}
    changes["output"] = {"save": [], "maps": [name for name in maps if name in PRIOR_MAPS]}
    if sampler.times is not None and len(sampler.points):  # a transient run keeps the heads only there
        changes["observations"] = {"points": sampler.points.tolist()}
    return build_simulation(with_values(study, changes), group, world)


class ForwardTask:
    """Solves the members of one step. Only the prior has maps."""

    def __init__(self, simulation: Any, sampler: Sampler, members: Members, count: int) -> None:
        self._simulation, self._sampler, self._members = simulation, sampler, members
        self.manifest, self.description, self.notes = simulation.manifest, simulation.description, ()
        whole: Schema = simulation.schema
        maps = {variable.name for variable in whole.sums} if members.step == 0 else set()
        others = {variable.name for variable in whole.members + whole.sums} - {MEMBER, CONVERGED, *maps}
        kept = [variable for variable in whole.variables if variable.name not in others]
        own = Variable("simulated", (MEMBER, "datum")), Variable("dry", (MEMBER, "datum"), dtype="i1")
        self.schema = Schema({**whole.sizes, "datum": count}, (*kept, *own), whole.attributes)

    def run(self, realization: int) -> Record:
        record = self._members.run(self._simulation, realization, self._sampler)
        return record if self._members.step == 0 else dataclasses.replace(record, mapped=())
