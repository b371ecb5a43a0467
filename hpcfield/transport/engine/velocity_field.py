"""A flow field as the tracking kernels read it, without copying its fluxes."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcfield.flow.result import Flow
from hpcfield.transport.engine.boxed_flow import BoxedFlow
from hpcfield.transport.engine.records import VelocityField
from hpcfield.transport.settings import Settings

_LEAK = 1e-9  # a cell with a sink that lets less than this share of its water go on takes every particle


def exchanges_of(flow: Flow) -> Iterator[tuple[str, int, np.ndarray, np.ndarray]]:
    """The kind, number, cells and rates of each river, drain and the like, and of recharge inside cells."""
    for kind, objects in flow.exchanges.items():
        for number, (cells, rates) in enumerate(objects):
            yield kind, number, np.asarray(cells, np.int64), np.asarray(rates)


def capacity_of(boxed: BoxedFlow, settings: Settings) -> np.ndarray:
    """`VelocityField.capacity`."""
    unretarded = settings.retardation.size == 1 and settings.retardation[0] == 1
    capacity = settings.porosity if unretarded else settings.porosity * settings.retardation
    return capacity * boxed.shapes.volumes.ravel() if boxed.shapes else capacity


def velocity_field(boxed: BoxedFlow, settings: Settings) -> VelocityField:
    flow, capacity = boxed.flow, capacity_of(boxed, settings)
    lost = np.zeros(0) if flow.recharge is None or settings.backward else np.maximum(-flow.recharge, 0.0)
    in_cells = len(flow.well_cells) > 0 or any(cells.size for _, _, cells, _ in exchanges_of(flow))
    has_sinks = flow.active is not None or in_cells or lost.any()
    sink = np.zeros(math.prod(flow.grid.block_shape) if has_sinks else 0)
    if in_cells:
        cells, taken = _sinks(flow, settings)
        sink[cells] = taken / capacity[np.minimum(cells, capacity.size - 1)]
    if lost.any():
        sink += lost.reshape(-1) / capacity
    if flow.active is not None:
        sink[~flow.active.reshape(-1)] = -math.inf
    return VelocityField(
        tuple(np.require(flux, np.float64, ["C", "W"]).ravel() for flux in flow.flux), capacity, sink
    )


def _sinks(flow: Flow, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The cells where wells, rivers and the like take particles, and the water per volume that they take."""
    grid, sign = flow.grid, -1.0 if settings.backward else 1.0
    parts = [(np.asarray(flow.well_cells, np.int64), flow.well_rates), *(e[2:] for e in exchanges_of(flow))]
    cells, rates = map(np.concatenate, zip(*parts, strict=True))
    sinks = -sign * rates / math.prod(grid.spacing)
    cells, which = np.unique(cells[sinks > 0], return_inverse=True)
    sinks = np.bincount(which, sinks[sinks > 0])
    low = np.array(np.unravel_index(cells, grid.block_shape))
    leak = np.zeros(cells.size)
    for axis, (flux, spacing) in enumerate(zip(flow.flux, grid.spacing, strict=True)):
        high = low + (np.arange(grid.dim) == grid.dim - 1 - axis)[:, None]
        leak += (np.maximum(sign * flux[tuple(high)], 0) - np.minimum(sign * flux[tuple(low)], 0)) / spacing
    weak: Any = {"share": sinks, "capture": math.inf, "pass": 0.0}[settings.weak_wells]
    return cells, np.where(leak <= _LEAK * sinks, math.inf, weak)
