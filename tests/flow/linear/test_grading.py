"""Multigrid on graded grids: the right heads in few iterations, on any threads and ranks."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import hpcfield as hf
from hpcfield.flow.linear import corrections
from hpcfield.flow.linear.cycle import program
from hpcfield.flow.linear.geometric import coarsening, grading, red_black
from hpcfield.flow.linear.solver import MultigridSolver
from hpcfield.flow.linear.stopping import Goal
from hpcfield.flow.linear.system import NO_FACES, LinearSystem
from hpcfield.flow.solve import flow_memory
from hpcfield.parallel.decomposition.partition import Partition
from hpcfield.parallel.mpi.communicator import Communicator
from tests.flow.reference import random_field
from tests.support import run_on_ranks


def sloping(count):
    return 1 + 9 * abs(np.linspace(-1, 1, count))


def telescoped(count, core=0.3, widest=30.0):
    return np.minimum(1.4 ** np.maximum(abs(np.arange(count) - 0.45 * count) - core * count / 2, 0), widest)


def padded(count):
    return telescoped(count, 0.75)


def about_a_well(count):
    return telescoped(count, 0.03, 20.0)


def network(cells, spacing, height, seed):
    """Widths, faces and diagonal on the solver's axes, with a hole of inactive cells and a river."""
    rng, (nx, ny, nz) = np.random.default_rng(seed), cells
    sides = np.ix_(np.full(nz, height), spacing(ny), spacing(nx))
    k = np.exp(random_field(cells, 1.0, 4.0, seed, 0.0))
    k[:, 3:6, 4:9] = 0.0
    faces = []
    for axis, side in enumerate(sides):
        with np.errstate(divide="ignore"):
            halves = np.moveaxis(side**2 / (2 * k * sides[0] * sides[1] * sides[2]), axis, 0)
        halves = np.pad(halves, [(1, 1), (0, 0), (0, 0)], constant_values=0.0 if axis == 2 else np.inf)
        faces.append(np.moveaxis(1 / (halves[:-1] + halves[1:]), 0, axis))
    diagonal = 20.0 * (rng.random(k.shape) < 0.002) * (k > 0)
    rows, columns = tuple(spacing(ny)), tuple(spacing(nx))
    if nz > 1:
        return ((), rows, columns), faces, diagonal
    return (
        (rows, (), columns),
        [faces[1].swapaxes(0, 1), NO_FACES, faces[2].swapaxes(0, 1)],
        diagonal.swapaxes(0, 1),
    )


def matrix_of(faces, diagonal):
    matrix = sparse.diags_array(diagonal.ravel())
    for axis in (axis for axis in range(3) if faces[axis] is not NO_FACES):
        a, b, c = (
            sparse.eye_array(n + 1, n) - sparse.eye_array(n + 1, n, k=-1)
            if a == axis
            else sparse.eye_array(n)
            for a, n in enumerate(diagonal.shape)
        )
        drop = sparse.kron(sparse.kron(a, b), c)
        matrix = matrix + drop.T @ sparse.diags_array(faces[axis].ravel()) @ drop
    return sparse.csc_array(matrix)


def system_of(comm, widths, faces, diagonal):
    partition = Partition.balanced(diagonal.shape, comm.size)
    box = partition.box(comm.rank)
    mine = tuple(
        given
        if given is NO_FACES
        else given[*(slice(b.start, b.stop + (a == axis)) for a, b in enumerate(box))].copy()
        for axis, given in enumerate(faces)
    )
    return LinearSystem(comm, partition, (False,) * 3, mine, diagonal[box].copy(), widths)


def solve(comm, case, seed=0, solver=None):
    """The heads, to five digits of the residual, the iterations, and the load."""
    widths, faces, diagonal = network(*case, seed)
    solver, system = solver or MultigridSolver(), system_of(comm, widths, faces, diagonal)
    box, head = system.partition.box(comm.rank), np.zeros(diagonal.shape)
    load = np.random.default_rng(1).random(head.shape) * (faces[2][..., 1:] + faces[2][..., :-1] > 0)
    solver.setup(replace(system, diagonal=system.diagonal + 1))
    solver.set_diagonal(system.diagonal)
    assert solver.hierarchy.roles[0].graded
    solver.values[...], squares = load[box], float((load**2).sum())
    status = solver.solve(squares, Goal(1e-10 * squares, np.inf, np.inf, np.inf), 100)
    head[box] = solver.values
    return comm.sum(head), status.iterations, load


CASES = [
    ((75, 62, 1), padded, 1.0),  # 2-D
    ((41, 34, 3), telescoped, 0.1),  # lines on every level
    ((34, 45, 4), about_a_well, 3.0),  # cells, and then lines
    ((27, 30, 7), sloping, 4.0),  # layers are merged too
]


@pytest.mark.parametrize("case", CASES)
def test_heads_match_a_sparse_solve_in_few_iterations(case):
    head, iterations, load = solve(Communicator(), case)
    matrix = matrix_of(*network(*case, 0)[1:])
    exact = spsolve(matrix + sparse.diags_array(1.0 * (matrix.diagonal() == 0)), load.ravel())
    assert abs(head.ravel() - exact).max() < 1e-5 * exact.max()
    assert iterations <= 12


@pytest.mark.parametrize("case", CASES)
def test_coarse_conductances_are_those_of_the_merged_cells(case, monkeypatch):
    """With a power of 1, a uniform medium gives the same as a grid of the coarse widths."""
    monkeypatch.setattr(grading, "POWER", 1.0)

    def uniform(widths):
        z, y, x = np.ix_(*(along or [1.0] for along in widths))
        gaps = np.ix_(*(np.convolve(along or [1.0], [0.5, 0.5]) for along in widths))
        areas = y * x, z * x, z * y
        return tuple(area / gap for area, gap in zip(areas, gaps, strict=True)), z * y * x

    system = system_of(Communicator(), *network(*case, 0))
    stages = grading.plan(system, coarsening.weigh(system.comm, system.faces)).stages
    assert stages
    for widths, starts, _ in stages:
        whole = Partition.balanced(tuple(along[-1] for along in starts), 1)
        layout = red_black.RedBlackLayout(whole, 0, (False,) * 3, True, False)
        faces, volumes = grading.Merging(layout, grading.Stage(widths, starts, False))(*uniform(widths))
        merged = [
            np.diff(np.cumsum([0, *(w or [1])])[list(s)]).tolist()
            for w, s in zip(widths, starts, strict=True)
        ]
        exact_faces, exact_volumes = uniform(merged)
        for found, exact in zip((*faces, volumes), (*exact_faces, exact_volumes), strict=True):
            np.testing.assert_allclose(found, exact, rtol=1e-10)


def test_earlier_systems_change_no_bit():
    comm, solver = Communicator(), MultigridSolver()
    cells = CASES[1][0]
    cases = [CASES[1], CASES[1], (cells, telescoped, 10.0), (cells, sloping, 10.0)]
    built = []
    for seed, case in enumerate(cases):
        assert np.array_equal(solve(comm, case, seed, solver)[0], solve(comm, case, seed)[0])
        built.append(solver.hierarchy)
    assert built[0] is built[1] and built[1] is not built[2] and built[2] is not built[3]


@pytest.mark.parametrize("case", [((331, 310, 1), sloping, 1.0), ((150, 141, 5), sloping, 20.0)])
def test_threads_change_no_bit(case):
    heads = []
    try:
        for count in (1, 3):
            hf.set_threads(count)
            heads.append(solve(Communicator(), case)[0])
    finally:
        hf.set_threads()
    assert np.array_equal(*heads)


@pytest.mark.parametrize(
    "case", [((131, 97, 1), sloping, 1.0), ((99, 85, 5), sloping, 20.0), ((27, 30, 45), sloping, 4.0)]
)
def test_steps_that_share_a_pass_act_as_if_taken_in_turn(case, monkeypatch):
    heads = []
    monkeypatch.setattr(red_black, "TILE_CELLS", 2**10)
    for passes in (lambda steps, roles: steps), program.in_passes:
        monkeypatch.setattr(program, "in_passes", passes)
        red_black.layout_of.cache_clear()
        program.program.cache_clear()
        heads.append(solve(Communicator(), case)[0])
    red_black.layout_of.cache_clear()
    assert abs(heads[0] - heads[1]).max() < 1e-10 * heads[0].max()


def on_ranks(comm):
    coarsening.SMALLEST_SHARE = 300  # so that some coarse levels stay on several ranks
    red_black.UNTILED_CELLS = red_black.TILE_CELLS = 100  # so steps share a pass, and leave rims to exchange
    for case in [*CASES, ((60, 75, 1), padded, 1.0), ((27, 30, 45), sloping, 4.0)]:
        (whole, iterations, _), (part, shared, _) = solve(Communicator(), case), solve(comm, case)
        assert shared == iterations and abs(part - whole).max() < 1e-9 * whole.max()


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_one(ranks):
    run_on_ranks(ranks, on_ranks)


def site(count, spacing, thicknesses):
    levels = np.cumsum([0, *thicknesses])
    cells = count, count, len(thicknesses)
    grid = hf.Grid(cells, [spacing(count)] * 2, top=levels[-1], bottom=list(levels[:-1]))
    river = hf.GeneralHead([(i, count // 2, cells[2] - 1) for i in range(count)], 1.0, 20.0)
    return grid, random_field(cells, 1.0, 8.0), {"general_heads": [river], "recharge": 1e-3}


@pytest.mark.parametrize(
    ("count", "spacing", "thicknesses", "along_y"),
    [
        (120, sloping, [10], 0.0),
        (120, about_a_well, [10], 0.0),  # so few cells are narrow that lines are relaxed instead
        (48, telescoped, [5] * 4, 0.0),
        (48, telescoped, [5] * 4, -4.6),
        (48, telescoped, [20, 0.1, 0.1, 0.1, 20], 0.0),
    ],
)
def test_sites_take_few_iterations(count, spacing, thicknesses, along_y):
    """Boxes take 30 or more."""
    grid, log_k, options = site(count, spacing, thicknesses)
    flow = hf.solve_flow(grid, [log_k, log_k + along_y, log_k - 2], **options)
    assert flow.iterations <= 16 and flow.mass_balance_error < 1e-8


def test_memory_is_within_the_estimate():
    grid, log_k, options = site(160, lambda count: telescoped(count, 0.02, 100.0), [1] * 3)
    hf.solve_flow(grid, log_k, **options)
    tracemalloc.start()
    try:
        hf.solve_flow(grid, log_k, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < flow_memory(grid) - corrections.MOST_BYTES  # no factors are made
