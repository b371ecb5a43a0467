"""What the last balance of a site's network says: heads, flows and the water budget. All is collective."""

import math
from typing import Any

import numpy as np

from hpcfield.flow import sources
from hpcfield.flow.general import drying
from hpcfield.flow.general.network import SiteNetwork
from hpcfield.flow.interpolation import Edges, in_medium
from hpcfield.flow.problem import sides_of
from hpcfield.flow.result import Flow
from hpcfield.flow.sources import Source
from hpcfield.flow.stresses import KINDS
from hpcfield.flow.water_table import saturation

_TERMS = (*sides_of(3), "recharge", "wells", *KINDS, "storage")


def heads(network: SiteNetwork) -> np.ndarray:
    stresses, head = network.stresses, network.heads + network.datum
    head.ravel()[stresses.absent] = np.nan
    head.ravel()[stresses.fixed.cells] = stresses.fixed.level
    return head


def saturations(network: SiteNetwork) -> np.ndarray | None:
    problem = network.problem
    if problem.convertible is None:
        return None
    shares = np.clip((network.heads - network.bottom) / network.thickness, 0.0, 1.0)
    if problem.form == "newton":
        shares = saturation(shares, 0.0, 1.0, smooth=True)[0]
    shares.ravel()[network.stresses.absent] = 0.0
    return shares


def edges(network: SiteNetwork) -> Edges:
    return Edges(network.problem.heads, in_medium(network.stresses.rises, network.medium))


def exchanges(network: SiteNetwork) -> dict[str, tuple[Source, ...]]:
    found, first = {}, {True: 0, False: 0}
    leaked = network.terms.leaked * network.unit
    for kind, lists in network.problem.listed.items():
        fixed, parts = kind == "fixed_heads", []
        rates = network.fixed_rates() if fixed else leaked
        for each in lists:
            start, first[fixed] = first[fixed], first[fixed] + each.cells.size
            parts.append(Source(each.cells.copy(), rates[start : first[fixed]]))
        found[kind] = tuple(parts)
    return found


def totals(network: SiteNetwork, parts: tuple[Source, ...]) -> np.ndarray:
    return network.problem.grid.comm.sum(np.array([part.rates.sum() for part in parts], float))


def budget(network: SiteNetwork) -> dict[str, tuple[float, float]]:
    problem, terms = network.problem, network.terms
    rates, first = {}, 0
    for kind, lists in problem.listed.items():
        if kind == "fixed_heads":
            rates[kind] = network.from_fixed * network.unit
        else:
            start, first = first, first + sum(each.cells.size for each in lists)
            rates[kind] = terms.leaked[start:first] * network.unit
    if problem.wells:
        rates["wells"] = sources.joined(terms.by_well()).rates
    own = network.stresses.totals | {name: sources.in_and_out(each) for name, each in rates.items()}
    if terms.storage is not None:
        own["storage"] = terms.storage
    summed = problem.grid.comm.sum(np.array(list(own.values()), float)).tolist()
    found = network.through_sides() | dict(zip(own, map(tuple, summed), strict=True))
    return {name: found[name] for name in _TERMS if name in found}


def _fluxes(network: SiteNetwork, wetness: np.ndarray | None, consume: bool) -> tuple[list, list]:
    """Across each array axis, the Darcy fluxes and their areas. A given flux has the full area."""
    fluxes = network.discharge(consume)
    areas: list[Any] = network.areas if wetness is None else network.saturated_areas(wetness, fluxes)
    for along, (flux, area) in enumerate(zip(fluxes, areas, strict=True)):
        if along in network.faced:
            np.divide(flux, area, out=flux, where=True if wetness is None else area > 0)
    for along, faces, flux in network.stresses.crossings:
        fluxes[along][faces] += flux
        if wetness is not None and along:
            areas[along][faces] = np.broadcast_to(network.areas[along], fluxes[along].shape)[faces]
    return fluxes, areas


def _mean(network: SiteNetwork, head: np.ndarray) -> float:
    grid, wet = network.problem.grid, network.stresses.wet
    volumes = grid.block_volumes() * wet
    total, volume = grid.comm.sum(np.array([(head * volumes).sum(where=wet), volumes.sum()]))
    return total / volume


def flow(network: SiteNetwork, iterations: int, consume: bool) -> Flow:
    """With `consume`, the network must be filled again."""
    problem, grid, stresses = network.problem, network.problem.grid, network.stresses
    head, terms, steady = heads(network), budget(network), network.terms.storage is None
    doubtful = 0 if stresses.dry is None else grid.comm.sum(int(drying.doubtful(network).sum()))
    wetness = saturations(network)
    fluxes, areas = _fluxes(network, wetness, consume)
    inflow, outflow = (sum(pair[end] for pair in terms.values()) for end in (0, 1))
    factor, effective = 1.0, math.nan
    if problem.permeameter and problem.gradient is not None:  # solved for a unit gradient
        volume = grid.comm.sum(float(np.broadcast_to(grid.block_volumes(), grid.block_shape).sum()))
        factor = problem.gradient
        effective = (inflow + outflow) / 2 * grid.lengths[-1 - problem.axis] / volume
        for values in head, *fluxes:
            values *= factor
    if steady and not problem.anchored:
        head -= _mean(network, head)
    by_well = tuple(Source(cells.copy(), rates.copy()) for cells, rates in network.terms.by_well())
    wells, exchanged, known = sources.by_cell(*by_well), exchanges(network), edges(network)
    if np.asarray(problem.recharge).ndim == 3:
        exchanged["recharge"] = (Source(stresses.buried.cells.copy(), stresses.buried.rates.copy()),)
    well_heads = np.full(len(problem.wells), np.nan)
    if any(well.radius for well in problem.wells):
        from hpcfield.flow.well_heads import WellHeads

        well_heads = WellHeads(problem, stresses.screens, network.medium)(head, fluxes[::-1])
    return Flow(
        grid=grid,
        head=head,
        flux=tuple(fluxes[::-1]),
        periodic=problem.periodic[::-1],
        active=None if problem.active is None else problem.active.copy(),
        well_cells=wells.cells,
        well_rates=wells.rates,
        wells=problem.wells,
        by_well=by_well,
        well_flows=totals(network, by_well),
        well_heads=well_heads,
        recharge=sources.recharge_map(problem, stresses.free),
        saturation=wetness,
        doubtful_dry_cells=doubtful,
        exchanges=exchanged,
        river_flows=totals(network, exchanged.get("rivers", ())),
        effective_conductivity=effective,
        budget=sources.scaled_budget(terms, factor),
        mass_balance_error=sources.imbalance(inflow, outflow) if factor else 0.0,
        iterations=iterations,
        _edges=known._replace(fixed={side: factor * fixed for side, fixed in known.fixed.items()}),
        _areas=tuple(areas[::-1]),
    )
