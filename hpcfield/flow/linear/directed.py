"""Networks whose links conduct differently in their two directions, as those of Newton's method do."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcfield.flow.linear import banded
from hpcfield.flow.linear.system import NO_FACES, Faces, Shape, cell_faces
from hpcfield.jit import simd
from hpcfield.jit.decorators import kernel
from hpcfield.jit.pointers import at

DROPPED, FILL = 1e-6, 6.0  # incomplete factors: the least entry kept, and their size over the matrix's
LANES = 4  # a band is a multiple of this, since its rows are too short for the compiler's own vector loops


class Directed(NamedTuple):
    """A face carries forward · (its low cell's head) − backward · (its high cell's head) along its axis.

    All else is as in a LinearSystem. If the network is symmetric, both are the very same tuple.
    """

    forward: Faces
    backward: Faces
    diagonal: np.ndarray


@kernel(bare=True)
def outflows(
    start: int,
    stop: int,
    forward: Faces,
    backward: Faces,
    diagonal: np.ndarray,
    heads: np.ndarray,
    out: np.ndarray,
) -> None:
    """What leaves each cell, at heads that lie among one layer of ghosts."""
    _, rows, count = out.shape
    for row in range(start, stop):
        k, j, total, own = row // rows, row % rows, at(out, row * count), at(diagonal, row * count)
        head = at(heads, ((k + 1) * (rows + 2) + j + 1) * (count + 2) + 1)
        for i in range(count):
            total[i] = own[i] * head[i]
        for axis in range(3):
            if forward[axis].size:
                step = (rows + 2) * (count + 2) if axis == 0 else count + 2 if axis == 1 else 1
                a, b = cell_faces(forward[axis], axis, k, j)
                c, d = cell_faces(backward[axis], axis, k, j)
                for i in range(count):
                    total[i] += (b[i] * head[i] - d[i] * head[i + step]) - (
                        a[i] * head[i - step] - c[i] * head[i]
                    )


@kernel(bare=True)
def sweep(forward: Faces, backward: Faces, inverse: np.ndarray, loads: np.ndarray, heads: np.ndarray) -> None:
    """Symmetric Gauss–Seidel from zero, within this rank's block. It follows thin sheets of water."""
    planes, rows, count = loads.shape
    deep, plane = forward[1].size > 0, (rows + 2) * (count + 2)
    for turn in range(2 * planes * rows):
        back = turn >= planes * rows
        row = 2 * planes * rows - 1 - turn if back else turn
        k, j, load, own = row // rows, row % rows, at(loads, row * count), at(inverse, row * count)
        head = at(heads, (k + 1) * plane + (j + 1) * (count + 2) + 1)
        below, above = cell_faces(forward[0], 0, k, j)[0], cell_faces(backward[0], 0, k, j)[1]
        front, behind = cell_faces(forward[1], 1, k, j)[0], cell_faces(backward[1], 1, k, j)[1]
        left, right = cell_faces(forward[2], 2, k, j)[0], cell_faces(backward[2], 2, k, j)[1]
        for place in range(count):
            i = count - 1 - place if back else place
            inflow = load[i] + below[i] * head[i - plane] + above[i] * head[i + plane]
            if deep:
                inflow += front[i] * head[i - count - 2] + behind[i] * head[i + count + 2]
            head[i] = (inflow + left[i] * head[i - 1] + right[i] * head[i + 1]) * own[i]


@kernel(bare=True)
def _factorise(places: np.ndarray, values: np.ndarray, network: np.ndarray, band: int) -> None:
    """As `banded.factorise`. A row has a node's links to those from −band to +band, and then its leak."""
    width = 2 * band + 2
    for i in range(network.size):
        network[i] = 0.0
    for entry in range(places.size):
        if places[entry] >= 0:
            network[places[entry]] += values[entry]
    for node in range(band, network.size // width - band):
        first = node * width + band + 1
        later = at(network, first)
        pivot = leak = later[band]
        for d in range(band):
            pivot += later[d]
        later[band] = inverse = 1.0 / pivot if pivot != 0.0 else 0.0
        for d in range(1, band + 1):
            other = d * (width - 1)
            share = later[other - 1] * inverse
            if share != 0.0:
                later[other + band + d] += share * leak
                for e in range(first, first + band, LANES):
                    simd.add_to(network, e + other, share * simd.load(network, e, LANES))


@kernel(bare=True)
def _substitute(network: np.ndarray, values: np.ndarray, band: int) -> None:
    width = 2 * band + 2
    for node in range(band, values.size - band):
        links, later = at(network, node * width + band + 1), at(values, node + 1)
        head = values[node] * links[band]
        for d in range(band):
            later[d] += links[d] * head
    for node in range(values.size - band - 1, band - 1, -1):
        links, earlier = at(network, node * width), at(values, node - band)
        values[node] = head = values[node] * links[width - 1]
        for d in range(band):
            earlier[d] += links[d] * head


@functools.lru_cache(maxsize=4)
def _places(shape: Shape, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, int]:
    """Each cell's node; the places of the forward faces, the backward ones and the diagonal; and the band."""
    nodes, _, band = banded.numbering(shape, (False,) * 3, axes)
    band = -(-band // LANES) * LANES
    nodes, width, places = nodes.reshape(shape) + band, 2 * band + 2, []
    for step in (1, -1):
        for axis in axes:
            padded = np.pad(nodes, [(int(a == axis),) * 2 for a in range(3)], constant_values=-1)
            source, target = (np.delete(padded, end, axis) for end in (-1, 0)[::step])
            place = source * width + np.where(target < 0, width - 1, band + target - source)
            places.append(np.where(source < 0, -1, place))
    return nodes.ravel(), np.concatenate([*places, nodes * width + width - 1], axis=None), band


class BandedFactors:
    """Solves a narrow network directly. It must lie on one rank, and not wrap round."""

    def __init__(self, network: Directed) -> None:
        axes = tuple(axis for axis in range(3) if network.forward[axis] is not NO_FACES)
        self._nodes, places, self._band = _places(network.diagonal.shape, axes)
        self._factors = np.empty((self._nodes.size + 2 * self._band) * (2 * self._band + 2))
        values = np.concatenate([*network.forward, *network.backward, network.diagonal], axis=None)
        _factorise(places, values, self._factors, self._band)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        values = np.zeros(self._nodes.size + 2 * self._band)
        values[self._nodes] = loads.ravel()
        _substitute(self._factors, values, self._band)
        return values[self._nodes].reshape(loads.shape)


def incomplete_factors(network: Directed) -> Callable[[np.ndarray], np.ndarray] | None:
    """A near solver for the flat loads of this rank's block alone, or None if there is none."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    shape, total = network.diagonal.shape, diagonal_of(network).ravel()
    if not total.size:
        return None
    matrix = sparse.diags_array(np.where(total > 0, total, 1.0))
    for axis in (axis for axis in range(3) if shape[axis] > 1):
        step = math.prod(shape[axis + 1 :])
        links = np.stack([np.delete(faces[axis], 0, axis) for faces in network[:2]])
        np.moveaxis(links, axis + 1, 0)[-1] = 0.0  # these leave the block
        matrix = matrix - sparse.diags_array(links.reshape(2, -1)[:, :-step], offsets=[-step, step])
    try:
        return spilu(matrix.tocsc(), DROPPED, FILL, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
    except RuntimeError:  # singular
        return None


def diagonal_of(network: Directed) -> np.ndarray:
    """How much more leaves each cell for each unit of its own head; never negative."""
    total = network.diagonal.copy()
    for axis, (forward, backward) in enumerate(zip(*network[:2], strict=True)):
        if forward.size:
            total += np.delete(forward, 0, axis) + np.delete(backward, -1, axis)
    return np.abs(total, out=total)
