"""Miniature sites that between them call every kernel of their flow."""

import numpy as np

from hpcfield.flow.linear.directed import sweep
from hpcfield.flow.linear.system import face_shape
from hpcfield.flow.solve import solve_flow
from hpcfield.flow.stresses import River
from hpcfield.flow.water_table import FORMS, WaterTable
from hpcfield.grid import Grid


def solve_sites() -> None:
    """The narrow grid is factorised, and the others go through multigrid. The last is graded."""
    for cells in (3, 2, 1), (64, 60, 1), (24, 20, 4):
        grid = Grid(cells, 10.0, top=20.0, bottom=np.arange(cells[2]))
        river = River([(0, 0, 0)], 10.0, 10.0, 9.0)
        for table in None, *(WaterTable(form=form) for form in FORMS):
            solve_flow(grid, np.zeros(grid.shape), rivers=[river], recharge=1e-5, water_table=table)
    widths = np.geomspace(1.0, 10.0, 24)
    grid = Grid((24, 24, 4), (widths, widths), top=20.0, bottom=np.arange(4))
    solve_flow(grid, np.zeros(grid.shape), rivers=[river], recharge=1e-5)
    cell = np.ones((1, 1, 1))
    faces = tuple(np.zeros(face_shape(cell.shape, axis)) for axis in range(3))
    sweep(faces, faces, cell, cell, np.zeros((3, 3, 3)))  # which only a hard field calls
