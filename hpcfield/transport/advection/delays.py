"""Spreading along streamlines: particles keep their paths, and each leg takes a random time.

The time of a leg of length ℓ is multiplied by an inverse Gaussian number of mean 1 and variance 2α/ℓ. That is
the law of first passage for advection with the dispersivity α, and such times add up to the same law.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcfield.jit.decorators import kernel
from hpcfield.jit.lane_vectors import Vector, dot, if_any, minimum, next_stage, sqrt, where
from hpcfield.transport.engine.scheduling import flat_index
from hpcfield.transport.random_walk.noise import draw, seed

_WIDEST = (
    1e6  # the most that α/ℓ counts for. A shorter leg keeps its mean time, and loses a trace of variance
)


class Delays(NamedTuple):
    """What the kernel needs to draw the factors."""

    dispersivity: np.ndarray  # α: one value, or one for each cell of the block
    sides: tuple[np.ndarray, ...]  # of the cells along each axis, in the same form


@kernel(bare=True)
def seed_new(start: int, stop: int, particles: np.ndarray, key: int) -> None:
    """Give a generator to each particle that has none yet."""
    for row in range(start, stop):
        particle = particles[row]
        if particle.generator[0] | particle.generator[1] | particle.generator[2] | particle.generator[3] == 0:
            seed(particle, key)


def time_factor(lanes: Any, domain: Any, delays: Any, span: Vector, ends: Sequence[Vector]) -> Vector:
    """The factor of each lane's leg, which ends at the offsets `ends`; drawn as by Michael et al. (1976).

    A leg that an event has interrupted keeps its factor in `lanes.delay`, and draws nothing. So a particle's
    times do not depend on when it is looked at.
    """

    def in_cell(values: Any) -> Vector:
        cell = lanes.cell[: len(ends)]
        return if_any(values.size > 1, lambda: [values[flat_index(cell, domain.stride)]], values.first())[0]

    alpha = in_cell(delays.dispersivity)
    chord = [(end - lanes.offset[axis]) * in_cell(delays.sides[axis]) for axis, end in enumerate(ends)]
    squared = where(span < math.inf, minimum(alpha * alpha / dot(chord, chord), _WIDEST**2), 0.0)
    ratio = next_stage(sqrt(squared.astype(np.float32)))
    fresh, before = lanes.delay == 0.0, lanes.generator[:]
    (normal,), (chance,) = draw(lanes, 1, 1)
    lanes.generator = [where(fresh, new, old) for new, old in zip(lanes.generator[:], before, strict=True)]
    y = next_stage(ratio * normal * normal)
    longer = 1.0 + y + sqrt(y * (2.0 + y))
    drawn = where(chance * (1.0 + longer) < 1.0, longer, 1.0 / longer)
    return next_stage(where(fresh, drawn, lanes.delay).astype(np.float64))
