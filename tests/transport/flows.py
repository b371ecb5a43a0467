"""Flow fields for the transport tests, and the measure of a statistic's error."""

import dataclasses
import warnings

import numpy as np

import hpcfield as hf


def given_flow(grid, *flux, periodic=None):
    """A flow with these fluxes, each a number or broadcast over the whole grid's faces, on any ranks."""
    parts = []
    for axis, values in enumerate(flux):
        grow = np.arange(grid.dim) == grid.dim - 1 - axis
        block = tuple(
            slice(part.start, part.stop + extra) for part, extra in zip(grid.block, grow, strict=True)
        )
        parts.append(np.broadcast_to(values, grid.shape + grow)[block].astype(float, order="C"))
    periodic = periodic or (False,) * grid.dim
    return hf.Flow(grid=grid, head=np.zeros(grid.block_shape), flux=tuple(parts), periodic=periodic)


def rough_flow(grid, seed=1, **options):
    """Flow through cells of independent conductivity."""
    log_k = np.random.default_rng(seed).normal(0.7, 1.2, grid.shape)
    return hf.solve_flow(grid, log_k[grid.block], **({"gradient": 0.1} | options))


def periodic_flow(log_k, gradient):
    """Flow through 2-D unit cells that wrap round both axes, by a dense solve."""
    eye, resistance = np.eye(log_k.size), np.exp(-log_k)
    drops = np.vstack(
        [eye - eye[np.roll(np.arange(log_k.size).reshape(log_k.shape), 1, a).ravel()] for a in (1, 0)]
    )
    conductance = np.ravel([2 / (resistance + np.roll(resistance, 1, axis)) for axis in (1, 0)])
    drive = np.repeat(gradient, log_k.size)
    head = np.linalg.solve((drops.T * conductance) @ drops + 1, drops.T @ (conductance * drive))
    x, y = (conductance * (drive - drops @ head)).reshape(2, *log_k.shape)
    fluxes = np.hstack([x, x[:, :1]]), np.vstack([y, y[:1]])
    return given_flow(hf.Grid(log_k.shape[::-1]), *fluxes, periodic=(True, True))


def assert_mean(samples, expected):
    """The mean over the first axis is within 4 standard errors."""
    samples = np.asarray(samples, float)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert (abs(samples.mean(axis=0) - expected) <= 4 * error).all(), (samples.mean(axis=0), expected, error)


def site_flow(form=None, *, sinks=True):
    """Graded columns under warped layers, with recharge. A water table leaves much of the top layer dry.

    Without `sinks`, water leaves by the high x face alone.
    """
    random, y = np.random.default_rng(4), np.arange(5)
    widths = random.uniform(5, 20, 7), random.uniform(5, 20, 5)
    *bottom, top = np.reshape([0, 4, 8.5, 14], (4, 1, 1)) + random.uniform(-1, 1, (4, 5, 7))
    grid = hf.Grid((7, 5, 3), widths, (100.0, -30.0), top=top, bottom=bottom)
    active, log_k = np.ones(grid.shape, bool), random.normal(0.5, 0.7, grid.shape)
    active[:, 4, 3] = active[2, 0, 2] = False
    options = {"boundaries": {"x_low": hf.NoFlow(), "x_high": hf.FixedHead(6.5)}, "recharge": 0.004}
    options["fixed_heads"] = [hf.FixedHeadCells([(0, j, 1) for j in y], 9.2)]
    if sinks:
        options["rivers"] = [
            hf.River([(2, 1, 1)], 10.0, 2.0, 7.0),
            hf.River([(4, j, 1) for j in y], 6.9, 1, 6),
        ]
        options["drains"] = [hf.Drain([(4, 2, 1), (5, 3, 1)], 6.0, 1.5)]
        options["general_heads"] = [hf.GeneralHead([(3, 0, 0)], 5.0, 1.0)]
        options["wells"] = [hf.Well(grid.from_cells([3.5, 2.5, 0.5])[0], -4.0)]
    table = form and hf.WaterTable(form=form)
    with warnings.catch_warnings():  # any flow that balances will do, whichever cells have dried
        warnings.filterwarnings("ignore", "cells that could hold water")
        return hf.solve_flow(grid, log_k, active=active, water_table=table, tolerance=1e-12, **options)


def water_volumes(flow):
    """The saturated volume of each cell."""
    share = 1.0 if flow.saturation is None else flow.saturation
    return flow.grid.block_volumes() * share * (True if flow.active is None else flow.active)


def still_water(grid, saturation=None, periodic=None):
    flow = given_flow(grid, *[0.0] * grid.dim, periodic=periodic)
    return dataclasses.replace(flow, saturation=saturation, _areas=(1.0,) * grid.dim)
