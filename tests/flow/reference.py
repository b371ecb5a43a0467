"""Test fields, and a slow, obvious flow solver on SciPy's sparse matrices."""

import contextlib
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spsolve

from hpcfield.flow.linear import conjugate_gradients
from hpcfield.flow.linear.algebraic import levels
from hpcfield.flow.linear.solver import MultigridSolver
from hpcfield.flow.linear.stopping import Goal
from hpcfield.flow.linear.system import NO_FACES, SOLVER_AXES, LinearSystem, face_shape, three_axes
from hpcfield.parallel.decomposition.partition import Partition
from tests.support import once

# Cells, whether all axes are periodic, the strength of the last axis, and the contrast of lenses.
LINEAR_CASES = [
    ((31,), False, 1.0, 0.0),
    ((9, 7), True, 1.0, 0.0),
    ((45, 38), False, 1.0, 0.0),
    ((45, 37), True, 100.0, 0.0),
    ((41, 47), False, 1.0, 12.0),
    ((11, 9, 10), True, 1.0, 0.0),
    ((10, 9, 11), False, 100.0, 0.0),
]


def random_field(cells, variance=2.0, scale=3.0, seed=0, mean=0.7):
    """ln K with a nearly exponential covariance; `cells` and `scale` are (x, y, z)."""
    shape, scales = cells[::-1], np.broadcast_to(scale, len(cells))[::-1]
    waves = np.meshgrid(
        *(2 * np.pi * np.fft.fftfreq(n) * s for n, s in zip(shape, scales, strict=True)),
        indexing="ij",
        sparse=True,
    )
    noise = np.fft.fftn(np.random.default_rng(seed).normal(size=shape))
    field = np.fft.ifftn(noise * (1 + sum(k**2 for k in waves)) ** (-(len(cells) + 1) / 4)).real
    return mean + (field - field.mean()) * np.sqrt(variance) / (field.std() or 1.0)


def eliminate(links, leaks, load):
    """Gaussian elimination whose pivots are sums of conductances, so that no contrast costs it digits."""
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    upper = sparse.triu(links[order][:, order], 1).tocoo()
    size, band = load.size, int((upper.col - upper.row).max(initial=1))
    leaks, head = (np.append(values[order], np.zeros(band)) for values in (leaks, load))
    # A square matrix whose rows overlap in memory, everywhere but in the band.
    square = np.lib.stride_tricks.sliding_window_view(
        np.zeros((size + band) * (2 * band + 2)), size + band, writeable=True
    )[:: 2 * band + 1]
    square[upper.row, upper.col] = upper.data
    for node in range(size):
        later = slice(node + 1, node + 1 + band)
        row = square[node, later]
        pivot = leaks[node] + row.sum()
        square[later, later] += np.outer(row, row / pivot)
        row /= pivot
        leaks[later] += row * leaks[node]
        head[later] += row * head[node]
        head[node] /= pivot
    for node in reversed(range(size)):
        head[node] += square[node, node + 1 : node + 1 + band] @ head[node + 1 : node + 1 + band]
    return head[np.argsort(order)]


def sparse_heads(grid, conductivities, heads, inflow=0.0, periodic=(), active=None, precise=False):
    """Heads on a whole grid. `conductivities` is K along (x, y, z), `heads` maps faces to fixed heads,
    `inflow` is the volume per time added to each cell, and `periodic` names the axes that wrap.
    `precise` is slower, and right at any contrast."""
    index = np.arange(grid.size).reshape(grid.shape)
    active = np.ones(grid.shape, bool) if active is None else active
    leaks, load = np.where(active, 0.0, 1.0), np.where(active, inflow, 0.0)
    links = sparse.csr_array((grid.size, grid.size))
    for along, (name, k) in enumerate(zip("xyz", conductivities, strict=False)):
        axis = grid.dim - 1 - along
        half = 2 * np.prod(grid.spacing) / grid.spacing[along] ** 2 * np.where(active, k, 1.0)
        link = active * np.roll(active, -1, axis) / (1 / half + 1 / np.roll(half, -1, axis))
        if name not in periodic:
            np.moveaxis(link, axis, 0)[-1] = 0
        joined = sparse.csr_array(
            (link.ravel(), (index.ravel(), np.roll(index, -1, axis).ravel())), links.shape
        )
        links = links + joined + joined.T
        for end, layer in (("low", 0), ("high", -1)):
            if (head := heads.get(f"{name}_{end}")) is not None:
                leak = np.moveaxis(half * active, axis, 0)[layer]
                np.moveaxis(leaks, axis, 0)[layer] += leak
                np.moveaxis(load, axis, 0)[layer] += leak * head
    if not heads:
        leaks.flat[np.argmax(links.sum(axis=1))] += 1.0
    if precise:
        head = eliminate(links, leaks.ravel(), load.ravel())
    else:
        head = spsolve((sparse.diags_array(leaks.ravel() + links.sum(axis=1)) - links).tocsc(), load.ravel())
    head = head.reshape(grid.shape)
    return np.where(active, head - (0.0 if heads else head[active].mean()), np.nan)


def net_outflow(flow):
    """The volume per time that leaves each cell through its faces, less what wells and recharge add."""
    grid, volume = flow.grid, np.prod(flow.grid.spacing)
    net = sum(np.diff(flux, axis=-1 - a) * volume / grid.spacing[a] for a, flux in enumerate(flow.flux))
    net.flat[flow.well_cells] -= flow.well_rates
    return net if flow.recharge is None else net - flow.recharge * volume


@contextlib.contextmanager
def algebraic_levels():
    """Solves change to algebraic levels after one iteration. Tiles are tiny, so that grids have many."""
    with (
        mock.patch.object(conjugate_gradients, "_is_slow", lambda *_: True),
        mock.patch.object(levels, "TILE_BITS", 6),
    ):
        yield


@contextlib.contextmanager
def careful_levels():
    """Solves start on careful levels, with tiny tiles."""
    setup = MultigridSolver.setup

    def set_up_with_care(solver, system):
        setup(solver, system)
        solver.take_care()

    with (
        mock.patch.object(MultigridSolver, "setup", set_up_with_care),
        mock.patch.object(levels, "TILE_BITS", 6),
    ):
        yield


def random_network(cells, wraps, ratio, contrast, seed):
    """Conductances on the solver's three axes, and their matrix."""
    shape, axes = three_axes(cells[::-1], 1), SOLVER_AXES[len(cells)]
    field = random_field(cells, 1.0, 2.0, seed, 0.0).reshape(shape)
    k, index = np.exp(field + contrast * (field > 0.7)), np.arange(field.size).reshape(shape)
    faces, matrix = [NO_FACES] * 3, sparse.csr_array((field.size, field.size))
    for axis in axes:
        low, high = (index.take(np.arange(shape[axis] + 1) - s, axis, mode="wrap") for s in (1, 0))
        faces[axis] = (ratio if axis == axes[0] else 1.0) / (1 / k.flat[low] + 1 / k.flat[high])
        place = np.indices(face_shape(shape, axis))[axis].ravel()
        below, above = (wraps | (place > 0)) * 1.0, (wraps | (place < shape[axis])) * 1.0
        ones = sparse.eye_array(field.size, format="csr")
        drop = sparse.diags_array(below) @ ones[low.ravel()] - sparse.diags_array(above) @ ones[high.ravel()]
        once = faces[axis].ravel() * (wraps <= (place > 0))  # a face that wraps round is listed twice
        matrix += drop.T @ sparse.diags_array(once) @ drop
    return faces, matrix


def check_linear_system(comm, cells, wraps, ratio, contrast):
    """One solver takes systems with a weak, a strong, a scattered and no diagonal, each for two loads."""
    shape, rng, solver = three_axes(cells[::-1], 1), np.random.default_rng(0), MultigridSolver()
    partition = Partition.balanced(shape, comm.size)
    box, periodic = partition.box(comm.rank), three_axes((wraps,) * len(cells), False)
    diagonals = [1e-3 * rng.random(shape), 1e3 * rng.random(shape), 50.0 * (rng.random(shape) < 0.1), None]
    for seed, diagonal in enumerate(diagonals[: 3 if wraps else 4]):
        faces, matrix = random_network(cells, wraps, ratio, contrast, seed)
        matrix += sparse.diags_array(np.zeros(matrix.shape[0]) if diagonal is None else diagonal.ravel())
        for axis in SOLVER_AXES[len(cells)]:
            mine = tuple(slice(b.start, b.stop + (a == axis)) for a, b in enumerate(box))
            faces[axis] = faces[axis][mine].copy()
        own = None if diagonal is None else diagonal[box].copy()
        solver.setup(LinearSystem(comm, partition, periodic, tuple(faces), own + 1 if seed == 2 else own))
        if seed == 2:
            solver.set_diagonal(own)
        for load in (rng.normal(size=shape), np.ones(shape)):
            head, iterations = np.zeros(shape), 0
            for _ in range(4):
                residual, change = load - (matrix @ head.ravel()).reshape(shape), np.zeros(shape)
                solver.values[...], squares = residual[box], float((residual**2).sum())
                goal = Goal(1e-8 * squares, np.inf, np.inf, np.inf)
                iterations += solver.solve(squares, goal, 100).iterations if squares else 0
                change[box] = solver.values * (squares > 0)
                head += comm.sum(change)
            exact = once(comm, spsolve, matrix.tocsc(), load.ravel()).reshape(shape)
            assert abs(head - exact).max() < 1e-8 * abs(exact).max()
            assert iterations <= 128  # eight for each digit
