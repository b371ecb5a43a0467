"""The conductances of a site's faces, how their flows change with the heads, and the sums of its cells.

A kernel of faces takes rows of those across one axis, whose cells lie a `stride` apart among the ghosts.
`cells` are heads, bottoms and inverse thicknesses. `out` takes the conductances, and then the forward and
backward derivatives of a Directed network.
"""

import numpy as np

from hpcfield.flow.linear.system import Shape
from hpcfield.flow.water_table import ROUNDED
from hpcfield.jit import vector_math
from hpcfield.jit.decorators import kernel
from hpcfield.jit.pointers import Pointer, at

LEAST = 1e-12  # a saturation, so that no cell drops out of a linear system


@kernel(inline=True, bare=True)
def _first(frame: Shape, row: int, rows: int) -> int:
    return frame[0] + row // rows * frame[1] + row % rows * frame[2]


@kernel(bare=True)
def full_faces(
    start: int,
    stop: int,
    stride: int,
    frame: Shape,
    resistivity: np.ndarray,
    halves: np.ndarray,
    factor: float,
    faces: np.ndarray,
) -> None:
    """Two half cells in series."""
    _, rows, count = faces.shape
    for row in range(start, stop):
        first, out = _first(frame, row, rows), at(faces, row * count)
        inverse, half = at(resistivity, first), at(halves, first)
        for i in range(count):
            out[i] = factor / (inverse[i - stride] * half[i - stride] + inverse[i] * half[i])


@kernel(inline=True, bare=True)
def _sides(
    cells: tuple, rests: np.ndarray, high: int, stride: int
) -> tuple[float, float, float, float, float]:
    """The drop across a face, the shares filled of its low and high cell, and their inverse thicknesses."""
    head, bottom, inverse, rest = at(cells[0], high), at(cells[1], high), at(cells[2], high), at(rests, high)
    below, above = np.float64(rest[-stride]), np.float64(rest[0])
    lower, upper = (head[-stride] - bottom[-stride]) + below, (head[0] - bottom[0]) + above
    drop = (head[-stride] - head[0]) + (below - above)
    return drop, lower * inverse[-stride], upper * inverse[0], inverse[-stride], inverse[0]


@kernel(inline=True, bare=True)
def _rows(out: tuple, first: int) -> tuple[Pointer, Pointer, Pointer]:
    return at(out[0], first), at(out[1], first), at(out[2], first)


@kernel(inline=True, bare=True)
def _rounded(share: float) -> tuple[float, float]:
    """The Newton form's saturation, and its derivative by the share."""
    share, steep = min(max(share, 0.0), 1.0), 1 / (1 - ROUNDED)
    low, high = min(share, ROUNDED), min(1 - share, ROUNDED)
    lower = steep * (share - low + low * low * (0.5 / ROUNDED))
    upper = 1 - steep * (1 - share - high + high * high * (0.5 / ROUNDED))
    return lower if share < 0.5 else upper, min(low, high) * (steep / ROUNDED)


@kernel(bare=True)
def upstream_faces(
    start: int,
    stop: int,
    stride: int,
    frame: Shape,
    cells: tuple,
    rests: np.ndarray,
    full: np.ndarray,
    out: tuple,
) -> None:
    """The Newton form."""
    _, rows, count = full.shape
    for row in range(start, stop):
        first, given = _first(frame, row, rows), at(full, row * count)
        faces, forward, backward = _rows(out, row * count)
        for i in range(count):
            drop, low, high, by_low, by_high = _sides(cells, rests, first + i, stride)
            wet, slope = _rounded(low if drop > 0.0 else high)
            least, whole = max(wet, LEAST), given[i]
            faces[i] = whole * wet
            forward[i] = whole * (least + slope * max(drop * by_low, 0.0))
            backward[i] = whole * (least + slope * max(-drop * by_high, 0.0))


@kernel(bare=True)
def harmonic_faces(
    start: int,
    stop: int,
    stride: int,
    frame: Shape,
    cells: tuple,
    rests: np.ndarray,
    full: np.ndarray,
    out: tuple,
    resistances: np.ndarray,
    upstream: float,
    downstream: float,
) -> None:
    """The standard form. The derivatives by the thickness `upstream` and `downstream` have those weights."""
    _, rows, count = full.shape
    for row in range(start, stop):
        first, given = _first(frame, row, rows), at(full, row * count)
        (faces, forward, backward), half = _rows(out, row * count), at(resistances, first)
        for i in range(count):
            drop, low, high, by_low, by_high = _sides(cells, rests, first + i, stride)
            low, high = 1.0 / min(max(low, LEAST), 1.0), 1.0 / min(max(high, LEAST), 1.0)
            conductance = 1.0 / (half[i - stride] * low + half[i] * high)
            change, is_open = conductance * conductance * drop, given[i] > 0.0
            by_low *= change * half[i - stride] * low * low * (upstream if drop > 0.0 else downstream)
            by_high *= change * half[i] * high * high * (downstream if drop > 0.0 else upstream)
            faces[i] = conductance if is_open else 0.0
            forward[i] = conductance + (by_low if low > 1.0 else 0.0) if is_open else 0.0
            backward[i] = conductance - (by_high if high > 1.0 else 0.0) if is_open else 0.0


@kernel(bare=True)
def add_leaks(
    heads: np.ndarray,
    rests: np.ndarray,
    cells: np.ndarray,
    places: np.ndarray,
    law: tuple,
    rates: np.ndarray,
    attached: np.ndarray,
    inflows: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each leak gives conductance × (level − head), up to a deepest drop: those three are its `law`.

    To `sums` go the squares of the rates, their energy, and their sizes.
    """
    conductances, levels, deepest = law
    for n in range(cells.size):
        drop = (levels[n] - heads[places[n]]) - rests[places[n]]
        attached[n] = drop <= deepest[n]
        drop = min(drop, deepest[n])
        rates[n] = rate = conductances[n] * drop
        inflows[cells[n]] += rate
        sums[0], sums[1], sums[2] = sums[0] + rate * rate, sums[1] + rate * drop, sums[2] + abs(rate)


@kernel(bare=True, reorder=True)
def add_loads(
    free: np.ndarray,
    loads: np.ndarray,
    storage: np.ndarray,
    changes: np.ndarray,
    factor: float,
    linear: bool,
    inflows: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Finish the inflows of free cells, and make the others zero. One pass serves all terms and sums.

    A cell gains a factor times any `storage`, and if that is `linear`, times its change of head too.
    `sums` gain as in `add_leaks`. Then come the inflows' squares and total, and storage's total and sizes.
    """
    vector_math.use_wide_vectors()
    is_free, load, inflow = at(free, 0), at(loads, 0), at(inflows, 0)
    given, change, stores = at(storage, 0), at(changes, 0), storage.size > 0
    squares = energy = moved = left = net = stored = 0.0
    for i in range(loads.size):
        total, counts = inflow[i] + load[i], is_free[i] != 0
        if stores:
            rate = factor * given[i] * (change[i] if linear else 1.0)
            rate = rate if counts else 0.0
            total, squares, energy = total + rate, squares + rate * rate, energy - rate * change[i]
            moved, stored = moved + abs(rate), stored + rate
        inflow[i] = total = total if counts else 0.0
        left, net = left + total * total, net + total
    sums[0], sums[1], sums[2] = sums[0] + squares, sums[1] + abs(energy), sums[2] + moved
    sums[3], sums[4], sums[5], sums[6] = left, net, stored, moved
