"""The forward model of a calibration: the study as far as its flow, read off where the data were measured."""

from __future__ import annotations

import dataclasses
import itertools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from hpcfield import rounding
from hpcfield.errors import InputError
from hpcfield.flow.interpolation import fetch, locate
from hpcfield.flow.site import Site
from hpcfield.io.result.schema import CONVERGED, MEMBER, Schema, Variable
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.study.calibration.data import DRAWDOWN, HEAD, QUANTITIES, RIVER_FLOW, Data
from hpcfield.study.calibration.members import AFTER_FLOW, Members, updated_keys
from hpcfield.study.calibration.variables import PRIOR_MAPS
from hpcfield.study.config.load import with_values
from hpcfield.study.config.schema import Study
from hpcfield.study.realization.outputs import Outcome
from hpcfield.study.realization.stage import Stage
from hpcfield.study.realization.uncertain import build_simulation
from hpcfield.study.run.task import Record

_FILM = 1e-6  # of a cell's thickness: what the Newton form leaves in a cell that drains


class Sampler(Stage):
    """The last stage of a forward run. It gives `simulated`, one value a datum, and the flags `dry`.

    A cell under a water table is dry if its head is at its bottom or below. Where the solver then has no
    head, the bottom stands for it, as the highest level that the water can have.
    """

    OUTPUTS = ()

    def __init__(self, data: Data, site: Site) -> None:
        self.grid, self._data = site.grid, data
        self._at_points = at_points = data.quantity != RIVER_FLOW
        self.times = _checked_times(data, site)
        # A piezometer that was read many times is one point.
        self.points, self._first, place = np.unique(
            self._places()[at_points], axis=0, return_index=True, return_inverse=True
        )
        steady = itertools.takewhile(lambda period: period.steady, site.periods)
        self._drawdown_start = math.fsum(period.length for period in steady)
        self._index = data.river.copy()
        self._index[at_points] = place.ravel()
        self._floor, self._wet_above = np.full((2, len(data)), -np.inf)
        self.can_dry = (water_table := site.options.get("water_table")) is not None
        if at_points.any():
            cells = self._located(site.active)[self._index[at_points]]
            if water_table is not None:
                self._floor[at_points], self._wet_above[at_points] = self._bottoms(
                    cells, water_table.convertible
                )

    def _places(self) -> np.ndarray:
        """The places of the data, of which (x, y) alone stands for the middle of the one layer."""
        grid, places = self.grid, self._data.point.copy()
        if (plan := self._at_points & np.isnan(places[:, -1])).any():
            places[plan, 2] = grid.from_cells(grid.to_cells(places[plan, :2]))[:, 2]
        return places

    def _located(self, active: np.ndarray | None) -> np.ndarray:
        """The cell of each point. A refusal names the row of the table in place of the point's number."""
        try:
            return locate(self.grid, self.points, (False,) * self.grid.dim, active)[0]
        except InputError as error:
            if not (found := re.search(r"\bpoint (\d+) at \[[^]]*\]", str(error))):
                raise
            datum = int(np.flatnonzero(self._at_points)[self._first[int(found[1])]])
            place = ", ".join(f"{value:.10g}" for value in self._data.point[datum] if not np.isnan(value))
            rest = str(error)[found.end() :]
            raise InputError(f"{self._data.row(datum)}: the place ({place}){rest}") from None

    def _bottoms(self, cells: np.ndarray, convertible: Any) -> np.ndarray:
        """Of each cell, the bottom and the head above which it is wet; −∞ if it is confined."""
        grid, flags = self.grid, np.asarray(convertible)
        flags = flags[grid.block] if flags.shape == grid.shape else np.broadcast_to(flags, grid.block_shape)
        bottom, top = (grid.surfaces[cells[:, 0] + end, *cells.T[1:]] for end in (0, 1))
        return np.where(fetch(grid, cells, flags) > 0, [bottom, bottom + _FILM * (top - bottom)], -np.inf)

    def _sample(self, outcome: Outcome, quantity: int, rows: np.ndarray, times: Any = None) -> np.ndarray:
        if not rows.any():
            return np.empty(0)
        if self.times is not None:
            times = self.times[rows] if times is None else times
            return np.asarray(outcome.flow.sample(QUANTITIES[quantity], self._index[rows], times))
        values = outcome.flow.river_flows if quantity == RIVER_FLOW else outcome.observed_head
        return np.asarray(values)[self._index[rows]]

    def run(self, outcome: Outcome) -> None:
        data, values, at_points = self._data, np.empty(len(self._data)), self._at_points
        values[~at_points] = self._sample(outcome, RIVER_FLOW, ~at_points)
        values[at_points] = self._sample(outcome, HEAD, at_points)
        dry = ~(values > self._wet_above) & np.isfinite(self._floor)
        values = np.where(dry & np.isnan(values), self._floor, values)
        if (rows := data.quantity == DRAWDOWN).any():
            drawdown = self._sample(outcome, DRAWDOWN, rows)
            if (dried := np.isnan(drawdown) & dry[rows]).any():
                start = self._sample(outcome, HEAD, rows, self._drawdown_start)
                drawdown[dried] = (np.where(np.isnan(start), self._floor[rows], start) - values[rows])[dried]
            values[rows] = drawdown
        for datum in np.flatnonzero(~np.isfinite(values))[:1]:
            raise InputError(f"the flow gives no value for {data.row(datum)}")
        outcome.quantities = {"simulated": values, "dry": dry.astype(np.int8)}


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
    """That of the study without all that follows the flow, and with the places of the data as its points."""
    laws = {key: (study.uncertain or {})[key] for key in updated_keys(study)}
    changes: dict[str, Any] = dict.fromkeys((*AFTER_FLOW, "calibration")) | {"uncertain": laws or None}
    changes["output"] = {"save": [], "maps": [name for name in maps if name in PRIOR_MAPS]}
    if len(sampler.points):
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
