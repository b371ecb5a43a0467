"""The linear solver alone, with and without a diagonal, against a sparse direct solve."""

from dataclasses import replace

import numpy as np
import pytest

from hpcfield.flow.linear.solver import MultigridSolver
from hpcfield.flow.linear.stopping import Goal
from hpcfield.flow.linear.system import LinearSystem, three_axes
from hpcfield.parallel.decomposition.partition import Partition
from hpcfield.parallel.mpi.communicator import Communicator
from tests.flow.reference import (
    LINEAR_CASES,
    algebraic_levels,
    careful_levels,
    check_linear_system,
    random_network,
)


@pytest.mark.slow
@pytest.mark.parametrize("case", LINEAR_CASES)
def test_systems_set_up_in_turn_match_a_sparse_solve(case):
    check_linear_system(Communicator(), *case)
    for kind in (algebraic_levels, careful_levels):
        with kind():
            check_linear_system(Communicator(), *case)


@pytest.mark.parametrize("cells", [(31,), (45, 38), (46, 37), (11, 9, 10), (20, 19, 17)])
@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("ratio", [1.0, 100.0])
def test_a_new_diagonal_gives_the_bits_of_a_new_set_up(cells, wraps, ratio):
    shape, periodic = three_axes(cells[::-1], 1), three_axes((wraps,) * len(cells), False)
    first, second, load = np.random.default_rng(0).random((3, *shape))
    faces = tuple(random_network(cells, wraps, ratio, 0.0, 0)[0])
    system = LinearSystem(Communicator(), Partition.balanced(shape, 1), periodic, faces, first)

    def heads(solver):
        solver.values[...] = load
        solver.solve(float((load**2).sum()), Goal(0.0, 0.0, 0.0, 0.0), 2)
        return solver.values.copy()

    used, fresh = MultigridSolver(), MultigridSolver()
    used.setup(system)
    before, hierarchy = heads(used), used.hierarchy
    used.set_diagonal(0.01 * second)
    fresh.setup(replace(system, diagonal=0.01 * second))
    after = heads(used)
    assert used.hierarchy is hierarchy and not np.array_equal(before, after)
    np.testing.assert_array_equal(after, heads(fresh))
