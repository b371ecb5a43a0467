"""Flow and upscaling under a real mpiexec equal the serial run."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hpcfield as hf
from hpcfield.flow import upscaling
from hpcfield.flow.linear.geometric import coarsening, red_black
from tests.flow.reference import (
    LINEAR_CASES,
    algebraic_levels,
    careful_levels,
    check_linear_system,
    random_field,
)
from tests.support import once, run_on_ranks


def compare(comm, cells, log_k=None, active=None, **options):
    log_k = random_field(cells) if log_k is None else log_k
    grid = hf.Grid(cells, comm=comm)
    whole = once(comm, hf.solve_flow, hf.Grid(cells), log_k, active=active, **options)
    part = hf.solve_flow(
        grid, log_k[grid.block], active=active if active is None else active[grid.block], **options
    )
    assert part.head.shape == grid.block_shape
    assert abs(part.iterations - whole.iterations) <= 1, (cells, part.iterations, whole.iterations)
    assert_allclose(part.head, whole.head[grid.block], rtol=0, atol=1e-7 * np.nanmax(abs(whole.head)))
    assert part.effective_conductivity == pytest.approx(whole.effective_conductivity, rel=1e-8, nan_ok=True)
    assert np.array(list(part.budget.values())) == pytest.approx(
        np.array(list(whole.budget.values())), rel=1e-6, abs=1e-9
    )
    for along, flux in enumerate(part.flux):
        axis = grid.dim - 1 - along
        faces = tuple(slice(b.start, b.stop + (a == axis)) for a, b in enumerate(grid.block))
        assert flux.shape == whole.flux[along][faces].shape
        if part.head.size:
            assert_allclose(flux, whole.flux[along][faces], rtol=0, atol=1e-6 * abs(whole.flux[0]).max())
        ends = comm.allgather((flux.take(0, axis), flux.take(-1, axis)))
        if (above := grid.partition.neighbour(comm.rank, axis, 1, part.periodic[along])) is not None:
            assert np.array_equal(ends[comm.rank][1], ends[above][0])


def solves(comm):
    for cells in [(1,), (11,), (2, 1), (37, 23), (101, 19), (11, 13, 7)]:
        compare(comm, cells, sides="periodic", gradient=1.0)
    compare(comm, (23, 41), vertical_ratio=100.0, gradient=1.0)
    compare(comm, (9, 11, 21), vertical_ratio=100.0, sides="periodic", gradient=1.0)
    z, y, x = np.indices((12, 11, 9))
    active = (z <= (x + y) % 12) & ~((x == 4) & (y > 1))
    wells = [hf.Well((2.5, 7.5), -2.0), hf.Well((7.5, 2.5), 1.0, (1.2, 8.0))]
    boundaries = {"y_high": hf.FixedHead(0.1 * x[:, 0]), "x_low": hf.FixedFlux(0.01 * z[..., 0])}
    compare(comm, (9, 11, 12), active=active, wells=wells, boundaries=boundaries, recharge=0.01 * y[0])
    compare(comm, (21, 25), wells=[hf.Well((3, 20), -5.25)], recharge=0.01)
    coarsening.SMALLEST_SHARE = 100  # so that small coarse levels stay on several ranks
    red_black.UNTILED_CELLS = red_black.TILE_CELLS = 100  # so steps share a pass, and leave rims to exchange
    compare(comm, (7, 30, 32), sides="periodic", gradient=1.0)
    compare(comm, (75, 70), direction="y", sides="periodic", gradient=1.0)
    compare(comm, (50, 67), 14.0 * (random_field((50, 67), 1.0, 2.0) > 1.4), gradient=1.0)


def kept_solver(comm):
    """With a well on the corner where ranks meet, of which only the lowest cell is active."""
    grid, active = hf.Grid((24, 26), comm=comm), np.ones((26, 24), bool)
    active[13, 11:13] = active[12, 12] = active[:3, 0] = False
    options = {"boundaries": {"x_low": hf.FixedHead(np.where(active[:, 0], 7.0, np.nan))}}
    solver, wells = hf.FlowSolver(grid, active=active[grid.block], **options), [hf.Well((12, 13), -1.0)]
    for seed in range(2):
        log_k = random_field(grid.cells, seed=seed)
        whole = once(comm, hf.solve_flow, hf.Grid(grid.cells), log_k, wells=wells, active=active, **options)
        solver.set_conductivity(log_k[grid.block])
        for guess in (None, whole.head[grid.block]):
            part = solver.solve(wells=wells, initial_head=guess)
            assert_allclose(part.head, whole.head[grid.block], rtol=0, atol=1e-7)
        assert part.iterations <= 2


def upscalings(comm):
    for cells, block in [((15,), 5), ((21, 15), (7, 3)), ((9, 6, 10), (3, 6, 5)), ((38, 76), 38)]:
        grid, log_k = hf.Grid(cells, comm=comm), random_field(cells, 0.5)
        for options in ({}, {"method": "power", "exponent": -0.5}, {"method": "global"})[
            : 2 + (grid.size < 500)
        ]:
            whole = once(comm, hf.upscale, hf.Grid(cells), log_k, block, **options)
            part = hf.upscale(grid, log_k[grid.block], block, **options)
            for mine, exact in zip(part.log_k, whole.log_k, strict=True):
                assert mine == pytest.approx(exact[part.grid.block], abs=1e-7)
    upscaling._SHARED_CELLS = 10
    grid, log_k = hf.Grid((10, 9), comm=comm), random_field((10, 9))
    whole, part = hf.upscale(hf.Grid((10, 9)), log_k, (5, 9)), hf.upscale(grid, log_k[grid.block], (5, 9))
    assert part.log_k[1] == pytest.approx(whole.log_k[1][part.grid.block], abs=1e-7)


def failures(comm):
    grid, log_k, active = hf.Grid((20, 21), comm=comm), random_field((20, 21)), np.ones((21, 20), bool)
    with pytest.raises(hf.ConvergenceError):
        hf.solve_flow(grid, log_k[grid.block], 1.0, max_iterations=1)
    active[3:, [5, 15]] = active[3, 5:15] = False
    with pytest.raises(hf.InputError, match=r"cell \(6, 4\).*153 such"):
        hf.solve_flow(grid, log_k[grid.block], 1.0, active=active[grid.block])
    log_k[19, 18] = np.nan
    with pytest.raises(hf.InputError, match=r"cell \(18, 19\)"):
        hf.solve_flow(grid, log_k[grid.block], 1.0)


def everything(comm):
    for check in (solves, kept_solver, upscalings, failures):
        check(comm)
    for case in LINEAR_CASES:
        check_linear_system(comm, *case)
    with algebraic_levels():
        for case in LINEAR_CASES[3::2]:
            check_linear_system(comm, *case)
        compare(comm, (75, 70), direction="y", sides="periodic", gradient=1.0)
        compare(comm, (21, 19, 22), sides="periodic", gradient=1.0)
        compare(comm, (15, 17, 21), vertical_ratio=100.0, sides="periodic", gradient=1.0)
        compare(comm, (40, 50), active=np.indices((50, 40))[0] < 23, gradient=1.0)
    with careful_levels():
        check_linear_system(comm, *LINEAR_CASES[3])
        compare(comm, (21, 19, 22), sides="periodic", gradient=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_ranks_agree_with_one(ranks):
    run_on_ranks(ranks, everything)
