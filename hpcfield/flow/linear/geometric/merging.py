"""The kernels of a level on which only some pairs of rows and columns are merged.

`parents` lists, for the three axes in turn, the coarse index of each fine index and of one past the end.
"""

from typing import Any

import numpy as np

from hpcfield.flow.linear.cycle.opcodes import NONE, Action, Tile
from hpcfield.jit.decorators import kernel
from hpcfield.jit.pointers import at, pointer


@kernel(bare=True)
def transfer(level: Any, step: Any, tile: Tile, scratch: np.ndarray) -> None:
    """Restrict whole aggregates, or prolong. Black cells take no part: they have no residual."""
    planes = pointer(level.parents, np.uint32)
    rows = at(planes, level.count_0 + 1)
    columns = at(rows, level.count_1 + 1)
    across, count = np.int64(rows[level.count_1]), np.int64(columns[level.count_2])
    restricts = step.action == Action.RESTRICT
    vector = at(
        pointer(level.vectors, np.float64), (step.source if restricts else step.target) * level.length
    )
    for k in range(tile[0], tile[1]):
        for j in range(tile[2], tile[3]):
            coarse = at(pointer(level.coarse, np.float64), (planes[k] * across + rows[j]) * count)
            number = level.corner + k * level.plane + j * level.row
            fine, reds = at(vector, (number + 1) >> 1), (level.count_2 + 1 - (number & 1)) >> 1
            parent = at(columns, number & 1)
            if restricts:
                begun = (k > 0 and planes[k - 1] == planes[k]) or (j > 0 and rows[j - 1] == rows[j])
                for i in range(0 if begun else count):
                    coarse[i] = 0.0
                for i in range(reds):
                    coarse[parent[2 * i]] += fine[i]
            elif step.source == NONE:
                for i in range(reds):
                    fine[i] = coarse[parent[2 * i]]
            else:
                for i in range(reds):
                    fine[i] += coarse[parent[2 * i]]


@kernel(bare=True)
def sum_boxes(
    start: int, stop: int, fine: np.ndarray, coarse: np.ndarray, spans: tuple, factors: tuple
) -> None:
    """Each coarse entry is a sum over a box of fine ones, times a factor for each axis.

    Along each axis, `spans` hold the first and the last fine index, which differ by one at most.
    """
    (_, rows, count), (_, coarse_rows, coarse_count) = fine.shape, coarse.shape
    first, last, along = at(spans[2], 0), at(spans[2], coarse_count), at(factors[2], 0)
    for row in range(start, stop):
        plane, line, out = row // coarse_rows, row % coarse_rows, at(coarse, row * coarse_count)
        factor = factors[0][plane] * factors[1][line]
        for i in range(coarse_count):
            out[i] = 0.0
        for k in range(spans[0][0, plane], spans[0][1, plane] + 1):
            for j in range(spans[1][0, line], spans[1][1, line] + 1):
                given = at(fine, (k * rows + j) * count)
                for i in range(coarse_count):
                    out[i] += factor * along[i] * (given[first[i]] + given[last[i]] * (last[i] != first[i]))
