"""Which faces of a block lie beside which cells. Arrays have the solver's three axes."""

from typing import Any, NamedTuple

import numpy as np

from hpcfield.flow.linear.system import NO_FACES, Faces


def beside(padded: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The values of the low cell and of the high cell of each face across an axis, from a padded array."""
    low: list[Any] = [slice(1, -1)] * padded.ndim
    high = low.copy()
    low[axis], high[axis] = slice(None, -1), slice(1, None)
    return padded[tuple(low)], padded[tuple(high)]


class Border(NamedTuple):
    """The faces across one axis that touch fixed-head cells, as flat indices.

    `above` are those whose high cell is in the block and not fixed, and `upper` are these cells. `below` and
    `lower` are the same for low cells.
    """

    touching: np.ndarray
    above: np.ndarray
    upper: np.ndarray
    below: np.ndarray
    lower: np.ndarray


def border_of(fixed: np.ndarray, axis: int) -> Border:
    """`fixed` flags cells, ghosts included."""
    low, high = beside(fixed, axis)
    shape, touching = [size - 2 for size in fixed.shape], np.flatnonzero(low | high)
    if not touching.size:
        return Border(*(touching,) * 5)
    index = np.unravel_index(touching, low.shape)
    above, below = ~high[index] & (index[axis] < shape[axis]), ~low[index] & (index[axis] > 0)
    upper = np.ravel_multi_index(tuple(each[above] for each in index), shape)
    lower = np.ravel_multi_index(tuple(each[below] - (a == axis) for a, each in enumerate(index)), shape)
    return Border(touching, touching[above], upper, touching[below], lower)


def copied(faces: Faces) -> Faces:
    return tuple(each if each is NO_FACES else each.copy() for each in faces)
