"""Cells that dry in the standard form of a water table. All functions are collective."""

import warnings

import numpy as np

from hpcfield.errors import AccuracyWarning, ConvergenceError
from hpcfield.flow import sources
from hpcfield.flow.general import cell_recharge
from hpcfield.flow.general.network import SiteNetwork
from hpcfield.flow.maps import first_true


def lose(network: SiteNetwork, cells: np.ndarray, stores: bool) -> None:
    """Make some cells dry. Unless the aquifer `stores`, water that is then cut off has no steady level."""
    stresses, problem, comm = network.stresses, network.problem, network.problem.grid.comm
    if not comm.any(cells.any()):
        return
    dry = cells if stresses.dry is None else cells | stresses.dry
    network.connect(stresses.with_dry(dry))
    if stores or not comm.any((apart := network.stresses.apart).any()):
        return
    stuck = apart & ((network.terms.load.reshape(apart.shape) > 0) | np.isinf(network.bottom))
    for place in filter(None, comm.allgather(stuck.any() and problem.grid.describe_cell(first_true(stuck)))):
        raise ConvergenceError(
            f"dry cells have cut the {place} off from everything that could hold its head; "
            "pump less, or use the Newton form"
        )
    network.connect(stresses.with_dry(dry | apart))


def wet_again(network: SiteNetwork, cells: np.ndarray) -> None:
    """Give some dry cells a little water."""
    stresses = network.stresses
    assert stresses.dry is not None
    heads = np.where(cells, network.bottom + 0.01 * network.thickness, network.heads)
    network.connect(stresses.with_dry(stresses.dry & ~cells))
    network.set_heads(heads)
    lose(network, network.stresses.apart, stores=False)


def doubtful(network: SiteNetwork) -> np.ndarray:
    """The dried cells that would gain water if they held a thin film, beside the wet ones as they are.

    A film conducts next to nothing sideways, so its neighbours there count only if nothing else acts.
    """
    stresses, problem = network.stresses, network.problem
    grid, dry = problem.grid, stresses.dry
    if dry is None:
        return np.zeros(grid.block_shape, bool)
    bottom, (gain, sideways) = np.where(dry, network.bottom, 0.0), np.zeros((2, *dry.shape))
    wet, head, lost = (network.padded(each) for each in (stresses.wet, network.heads, dry))
    lowest = open_above = np.full(dry.shape, True)
    for along in network.faced if dry.size else ():
        for end, part in enumerate((slice(None, -1), slice(1, None))):
            own = (slice(None),) * along + (part,)
            drop = (network.beside(head, along)[end][own] - bottom) * network.beside(wet, along)[end][own]
            (sideways if along else gain)[...] += drop * network.full_across(along)[own]
        if not along:  # recharge would fill the lowest of the dry cells that it falls through
            lowest = ~(lost[:-2, 1:-1, 1:-1] & (network.full_across(0) > 0)[:-1])
            open_above = lowest & ~wet[2:, 1:-1, 1:-1]
    if problem.has_recharge_by_cell:
        filled = lowest | (not problem.passes_recharge_down)
        gain += filled * cell_recharge.reaching(problem, dry) * sources.face_area(grid, 0)
    elif problem.recharge is not None:
        gain += open_above * problem.recharge * sources.face_area(grid, 0)
    cells, rates = sources.joined(stresses.whole.by_well(network.medium))
    reduces = problem.water_table and problem.water_table.reduce_pumping
    np.add.at(gain.ravel(), cells, np.maximum(rates, 0.0) if reduces else rates)
    cells, level, conductance, floor = stresses.leaks
    film = bottom.ravel()[cells] + network.datum
    np.add.at(gain.ravel(), cells, conductance * (level - np.maximum(film, floor)))
    return dry & (np.where(gain != 0, gain, sideways) > 0)


def warn_of_dry_wells(network: SiteNetwork) -> None:
    stresses = network.stresses
    if stresses.dry is None or not stresses.screens:
        return
    wet = np.array([stresses.wet.ravel()[cells].any() for cells, _ in stresses.screens], np.int64)
    pairs = zip(network.problem.wells, network.problem.grid.comm.max(wet), strict=True)
    if lost := [well for well, is_wet in pairs if well.rate and not is_wet]:
        more = f" (and so have {len(lost) - 1} more)" * (len(lost) > 1)
        warnings.warn(
            f"the well at {lost[0].position} has run dry{more}, so its rate is left out; "
            "see well_flows, or lost_pumping in a result file",
            AccuracyWarning,
            stacklevel=2,
        )
