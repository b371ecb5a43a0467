"""What the last balance of a site's network says: heads, flows and the water budget. All is collective."""

import math
import warnings
from collections.abc import Mapping

import numpy as np

from hpcfield.errors import AccuracyWarning
from hpcfield.flow import sources
from hpcfield.flow.general.faces import beside
from hpcfield.flow.general.network import SiteNetwork
from hpcfield.flow.interpolation import Edges, rises_of
from hpcfield.flow.problem import sides_of
from hpcfield.flow.result import Flow
from hpcfield.flow.sources import Source
from hpcfield.flow.stresses import KINDS
from hpcfield.flow.water_table import saturation

_TERMS = (*sides_of(3), "recharge", "wells", *KINDS, "storage")
Exchanges = Mapping[str, tuple[Source, ...]]


def heads(network: SiteNetwork) -> np.ndarray:
    stresses = network.stresses
    head = np.where(stresses.wet, network.heads + network.datum, np.nan)
    head.ravel()[stresses.fixed.cells] = stresses.fixed.level
    return head


def saturations(network: SiteNetwork, head: np.ndarray) -> np.ndarray | None:
    if (convertible := network.problem.convertible) is None:
        return None
    shares, _ = saturation(head, *network.problem.grid.block_edges(2), smooth=not network.is_standard)
    return np.where(np.isnan(head), 0.0, np.where(convertible, shares, 1.0))


def edges(network: SiteNetwork) -> Edges:
    """Recharge raises no head above a water table, so there the top of a cell has that of its centre."""
    problem, given = network.problem, network.stresses.given
    if problem.convertible is not None and "recharge" in given:
        cells, rates = given["recharge"]
        given = given | {"recharge": Source(cells, rates * ~problem.convertible.ravel()[cells])}
    return Edges(problem.heads, rises_of(problem, given, network.medium))


def by_well(network: SiteNetwork) -> tuple[Source, ...]:
    if not network.reduced.any():
        return network.by_well
    shares = np.ones(network.reduced.size)
    shares[network.reduced] = network.pumped
    parts = np.split(shares, np.cumsum([each.cells.size for each in network.by_well])[:-1])
    return tuple(
        Source(cells, rates * part) for (cells, rates), part in zip(network.by_well, parts, strict=True)
    )


def exchanges(network: SiteNetwork) -> Exchanges:
    found, first = {}, {True: 0, False: 0}
    for kind, lists in network.problem.listed.items():
        fixed, parts = kind == "fixed_heads", []
        rates = network.fixed_rates if fixed else network.leak_rates
        for each in lists:
            start, first[fixed] = first[fixed], first[fixed] + each.cells.size
            parts.append(Source(each.cells.copy(), rates[start : first[fixed]] * network.unit))
        found[kind] = tuple(parts)
    return found


def _totals(network: SiteNetwork, parts: tuple[Source, ...]) -> np.ndarray:
    return network.problem.grid.comm.sum(np.array([part.rates.sum() for part in parts], float))


def river_flows(network: SiteNetwork, exchanged: Exchanges) -> np.ndarray:
    return _totals(network, exchanged.get("rivers", ()))


def budget(network: SiteNetwork) -> dict[str, tuple[float, float]]:
    problem = network.problem
    rates = {name: part.rates for name, part in network.stresses.given.items()}
    rates |= {kind: sources.joined(parts).rates for kind, parts in exchanges(network).items()}
    if problem.wells:
        rates["wells"] = sources.joined(by_well(network)).rates
    if "fixed_heads" in rates:
        rates["fixed_heads"] = network.from_fixed_cells()
    if network.released is not None:
        rates["storage"] = network.released * network.unit
    totals = problem.grid.comm.sum(np.array([sources.in_and_out(each) for each in rates.values()], float))
    terms = network.through_sides() | dict(zip(rates, map(tuple, totals.tolist()), strict=True))
    return {name: terms[name] for name in _TERMS if name in terms}


def warn_of_dry_wells(network: SiteNetwork) -> None:
    stresses = network.stresses
    if stresses.dry is None or not stresses.screens:
        return
    wet = np.array([stresses.wet.ravel()[cells].any() for cells, _ in stresses.screens], np.int64)
    pairs = zip(network.problem.wells, network.problem.grid.comm.max(wet), strict=True)
    if lost := [well for well, is_wet in pairs if well.rate and not is_wet]:
        more = f" (and so have {len(lost) - 1} more)" * (len(lost) > 1)
        warnings.warn(
            f"the well at {lost[0].position} has run dry{more}, so its rate is left out; see well_flows",
            AccuracyWarning,
            stacklevel=2,
        )


def doubtful_dry_cells(network: SiteNetwork) -> int:
    """How many dried cells would gain water if they held a thin film, beside the wet ones as they are."""
    stresses, problem, grid = network.stresses, network.problem, network.problem.grid
    if stresses.dry is None:
        return 0
    bottom, dry = np.where(stresses.dry, network.bottom, 0.0), stresses.dry
    wet, head, lost = network.padded(stresses.wet), network.padded(network.heads), network.padded(dry)
    gains = np.zeros((2, *dry.shape))  # up and down, and sideways
    for axis in range(3 * all(dry.shape)):
        for end in (0, 1):
            own = (slice(None),) * axis + (slice(1, None) if end else slice(None, -1),)
            drop = (beside(head, axis)[end][own] - bottom) * beside(wet, axis)[end][own]
            gains[min(axis, 1)] += drop * network.unit * network.full[axis][own]
    given = gains[0].ravel()
    if problem.recharge is not None:  # to the lowest of the dry cells that it falls through
        exposed = ~lost[:-2, 1:-1, 1:-1] & ~wet[2:, 1:-1, 1:-1]
        exposed[:1] |= grid.block[0].start == 0 and ~wet[2:3, 1:-1, 1:-1]
        gains[0] += exposed * problem.recharge * sources.face_area(grid, 0)
    np.add.at(given, *sources.joined(network.first_shares()))
    cells, level, conductance, floor = stresses.all_leaks
    np.add.at(given, cells, conductance * (level - np.maximum(bottom.ravel()[cells] + network.datum, floor)))
    return int(grid.comm.sum(int((dry & (np.where(gains[0] != 0, gains[0], gains[1]) > 0)).sum())))


def _face_areas(network: SiteNetwork, wetness: np.ndarray | None, discharge: list[np.ndarray]) -> list:
    """Along (x, y, z), the saturated area of each face: that of its two cells in the mean.

    In the Newton form the cell upstream gives the saturation.
    """
    grid, areas = network.problem.grid, []
    for along, flows in enumerate(discharge):
        sides = [grid.block_widths(a) for a in range(grid.dim) if a != along]
        if along < 2 and grid.dim == 3 and (wetness is not None or not grid.has_flat_layers):
            standard, thickness = network.is_standard, np.broadcast_to(sides[1], grid.block_shape)
            low, high = beside(network.padded(thickness * wetness if standard else thickness), 2 - along)
            sides[1] = (low + high) / 2
            if wetness is not None and not standard:
                sides[1] *= np.where(flows > 0, *beside(network.upstream_saturations(wetness), 2 - along))
        areas.append(math.prod(sides))
    return areas


def flow(network: SiteNetwork, iterations: int) -> Flow:
    problem, grid, stresses = network.problem, network.problem.grid, network.stresses
    head, terms, discharge = heads(network), budget(network), network.discharge()
    inflow, outflow = (sum(pair[end] for pair in terms.values()) for end in (0, 1))
    factor, effective = 1.0, math.nan
    if problem.permeameter and problem.gradient is not None and network.released is None:  # a unit gradient
        volume = grid.comm.sum(float(np.broadcast_to(grid.block_volumes(), grid.block_shape).sum()))
        factor, effective = (
            problem.gradient,
            (inflow + outflow) / 2 * grid.lengths[-1 - problem.axis] / volume,
        )
        for values in (head, *discharge):
            values *= factor
        terms = {
            name: (abs(factor) * pair[factor < 0], abs(factor) * pair[factor >= 0])
            for name, pair in terms.items()
        }
    if not problem.anchored and network.released is None:
        volumes = grid.block_volumes() * stresses.wet
        total, volume = grid.comm.sum(np.array([(head * volumes).sum(where=stresses.wet), volumes.sum()]))
        head -= total / volume
    for axis, faces, flux in stresses.crossings:
        index = faces if faces[-1] is ... else (0 * faces[0], *faces[1:])
        discharge[-1 - axis][faces] += flux * sources.at_cells(sources.face_area(grid, axis), index)
    wetness = saturations(network, head)
    pairs = zip(discharge, _face_areas(network, wetness, discharge), strict=True)
    fluxes = [np.divide(flows, area, out=np.zeros(flows.shape), where=area > 0) for flows, area in pairs]
    shares, exchanged, known = by_well(network), exchanges(network), edges(network)
    wells, well_heads = sources.by_cell(*shares), np.full(len(problem.wells), np.nan)
    if any(well.radius for well in problem.wells):
        from hpcfield.flow.well_heads import WellHeads

        well_heads = WellHeads(problem, stresses.screens, network.medium)(head, fluxes)
    return Flow(
        grid=grid,
        head=head,
        flux=tuple(fluxes),
        periodic=problem.periodic[::-1],
        active=None if problem.active is None else problem.active.copy(),
        well_cells=wells.cells.copy(),
        well_rates=wells.rates.copy(),
        wells=problem.wells,
        by_well=shares,
        well_flows=_totals(network, shares),
        well_heads=well_heads,
        recharge=sources.recharge_map(problem, stresses.free),
        saturation=wetness,
        doubtful_dry_cells=doubtful_dry_cells(network),
        exchanges=exchanged,
        river_flows=river_flows(network, exchanged),
        effective_conductivity=effective,
        budget=terms,
        mass_balance_error=sources.imbalance(inflow, outflow) if factor else 0.0,
        iterations=iterations,
        _edges=known._replace(fixed={side: factor * fixed for side, fixed in known.fixed.items()}),
        _discharge=tuple(discharge),
    )
