"""The conductances of faces beside a water table, and how the flows through them change with the heads.

A face's flow rises by `forward` for each unit of head in its low cell, and falls by `backward` for each in
its high cell. A cell that cannot convert has its bottom at minus infinity.
"""

import numpy as np

from hpcfield.flow.linear.system import Shape
from hpcfield.flow.water_table import ROUNDED
from hpcfield.jit.decorators import kernel
from hpcfield.jit.pointers import at

LEAST_SLOPE = 1e-12  # of the full conductance, so that no dry cell drops out of a linear system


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
    """The Newton form. `cells` are heads, bottoms and inverse thicknesses among their ghosts."""
    _, rows, count = full.shape
    for row in range(start, stop):
        first, given = frame[0] + row // rows * frame[1] + row % rows * frame[2], at(full, row * count)
        head, bottom, inverse, rest = (
            at(cells[0], first),
            at(cells[1], first),
            at(cells[2], first),
            at(rests, first),
        )
        faces, forward, backward = at(out[0], row * count), at(out[1], row * count), at(out[2], row * count)
        for i in range(count):
            j = i - stride
            drop = (head[j] - head[i]) + (np.float64(rest[j]) - np.float64(rest[i]))
            low, high = (
                (head[j] - bottom[j] + rest[j]) * inverse[j],
                (head[i] - bottom[i] + rest[i]) * inverse[i],
            )
            wet, slope = _rounded(low if drop > 0.0 else high)
            gain = slope * max(drop * inverse[j], -drop * inverse[i])
            least, whole = max(wet, LEAST_SLOPE), given[i]
            faces[i] = whole * wet
            forward[i] = whole * (least + (gain if drop > 0.0 else 0.0))
            backward[i] = whole * (least + (0.0 if drop > 0.0 else gain))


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
    upstream: float,
    downstream: float,
) -> None:
    """The standard form. The last of `cells` are the resistances of full half cells.

    The derivatives by the thickness `upstream` and `downstream` are counted with those weights.
    """
    _, rows, count = full.shape
    for row in range(start, stop):
        first, given = frame[0] + row // rows * frame[1] + row % rows * frame[2], at(full, row * count)
        head, bottom, inverse, rest = (
            at(cells[0], first),
            at(cells[1], first),
            at(cells[2], first),
            at(rests, first),
        )
        faces, forward, backward = at(out[0], row * count), at(out[1], row * count), at(out[2], row * count)
        resistance = at(cells[3], first)
        for i in range(count):
            j = i - stride
            drop = (head[j] - head[i]) + (np.float64(rest[j]) - np.float64(rest[i]))
            low = 1.0 / min(max((head[j] - bottom[j] + rest[j]) * inverse[j], LEAST_SLOPE), 1.0)
            high = 1.0 / min(max((head[i] - bottom[i] + rest[i]) * inverse[i], LEAST_SLOPE), 1.0)
            conductance = 1.0 / (resistance[j] * low + resistance[i] * high)
            change = conductance * conductance * drop
            by_low = change * resistance[j] * low * low * inverse[j] if low > 1.0 else 0.0
            by_high = change * resistance[i] * high * high * inverse[i] if high > 1.0 else 0.0
            by_low *= upstream if drop > 0.0 else downstream
            by_high *= downstream if drop > 0.0 else upstream
            is_open = given[i] > 0.0
            faces[i] = conductance if is_open else 0.0
            forward[i] = conductance + by_low if is_open else 0.0
            backward[i] = conductance - by_high if is_open else 0.0
