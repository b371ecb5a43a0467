"""Fields that are sums of plane waves, and what their generators share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpcfield import checks
from hpcfield.fields.pointwise.base import FAINT_SHARE, Pin, SpectralGenerator, Term, apportion
from hpcfield.fields.transforms import nufft
from hpcfield.fields.transforms.direct_sum import Waves, add_at_points, add_on_block, random_weights
from hpcfield.fields.transforms.nufft_kernels import per_cell
from hpcfield.grid import Grid
from hpcfield.jit.decorators import kernel
from hpcfield.jit.simd import fma
from hpcfield.models.resolved import Resolved
from hpcfield.random import Stream

MAX_MODES = 2**24
_LEAST_LAYER = 1024  # cells; smaller layers gain more by sharing their factors along x
_TOLERANCE = 2e-10  # of the field's variation over a block, for all the transformed waves together


@dataclass(frozen=True, eq=False)
class ModeSum(Term):
    """Σ A cos 2π(ν·x + φ); with a pin, less its value there."""

    waves: Waves
    pin: Pin = None

    @classmethod
    def draw(
        cls, stream: Stream, frequencies: np.ndarray, variances: np.ndarray, pin: Pin = None
    ) -> "ModeSum":
        """Give Gaussian weights of the given variances to (dim, n) frequencies in cycles per length."""
        return cls(Waves(frequencies, *random_weights(stream.key, variances)), pin)

    def filtered(self, resolved: Resolved) -> Term:
        shares = resolved.kept_share(2 * math.pi * self.waves.frequencies.T)
        damped = self.waves._replace(amplitudes=self.waves.amplitudes * np.sqrt(shares))
        return ModeSum(damped.where(shares > FAINT_SHARE), self.pin)

    def add_at(self, coordinates: np.ndarray, out: np.ndarray) -> None:
        add_at_points(self.waves, self.pin is not None, coordinates, out)

    def add_on(self, grid: Grid, axes: Sequence[np.ndarray], out: np.ndarray) -> None:
        if out.size == 0:
            return
        if grid.has_equal_cells:
            self._add_on_lattice(axes, grid.spacing, out)
        elif None in grid.steps[:2] or self.pin is not None or not self._pays_by_layer(out):
            add_on_block(self.waves, self.pin is not None, axes, out)
        else:
            frequencies, amplitudes, phases = self.waves
            for z, layer in zip(axes[2], out, strict=True):
                shifted = per_cell(frequencies[2:], phases, np.array([z]), np.ones(1))[1]
                in_plan = ModeSum(Waves(frequencies[:2], amplitudes, shifted))
                in_plan._add_on_lattice(axes[:2], grid.steps[:2], layer)  # type: ignore[arg-type]

    def _pays_by_layer(self, out: np.ndarray) -> bool:
        return out[0].size > _LEAST_LAYER and nufft.pays(out.shape[1:], self.waves.phases.size)

    def _add_on_lattice(self, axes: Sequence[np.ndarray], spacing: Sequence[float], out: np.ndarray) -> None:
        pinned, direct = self.pin is not None, self.waves
        suited = _least(*self._transform_errors(axes, spacing))
        if nufft.pays(out.shape, int(np.count_nonzero(suited))):
            transformed = direct if suited.all() else direct.where(suited)
            direct = direct.where(~suited)
            nufft.add_on_lattice(transformed, axes, spacing, out)
            if pinned:
                out -= np.sum(transformed.amplitudes * np.cos(2 * math.pi * transformed.phases))
        if direct.phases.size:
            add_on_block(direct, pinned, axes, out)

    def _transform_errors(
        self, axes: Sequence[np.ndarray], spacing: Sequence[float]
    ) -> tuple[np.ndarray, float]:
        """The error that the non-uniform FFT would make in each wave, and the error allowed in all.

        It assumes an even lattice, while cell centres are rounded, and the shortest waves see the difference.
        Its error also grows with the amplitude, which in a close zoom or a power law dwarfs what a long wave
        changes across the block.
        """
        sizes, amplitudes = np.abs(self.waves.frequencies), self.waves.amplitudes
        slips = [_slip(axis, step) for axis, step in zip(axes, spacing, strict=True)]
        sides = [axis.size * step for axis, step in zip(axes, spacing, strict=True)]
        slipped, swept = 2 * math.pi * np.array([slips, sides]) @ sizes
        changes = amplitudes * np.minimum(swept / 4, 1.0)
        allowed = _TOLERANCE * math.sqrt(0.5 * np.sum(changes * changes))
        return amplitudes * np.minimum(slipped + nufft.ERROR, 2.0), allowed


def _least(errors: np.ndarray, allowed: float) -> np.ndarray:
    """Which are the smallest of some independent errors, as many as stay within `allowed` together."""
    squares = errors * errors
    if squares.sum() <= allowed**2:
        return np.ones(squares.size, bool)
    ranked = np.sort(squares)
    return squares < ranked[min(int(np.searchsorted(np.cumsum(ranked), allowed**2)), squares.size - 1)]


@kernel
def _slip(x: np.ndarray, step: float) -> float:
    """The widest gap between the distance of two centres and the multiple of `step` that it should be."""
    low = high = 0.0
    for index in range(x.size):
        distance = x[index] - x[0]
        part = distance - x[index]
        lost = (x[index] - (distance - part)) - (x[0] + part)  # Knuth's two-sum
        gap = fma(-float(index), step, distance) + lost
        low, high = min(low, gap), max(high, gap)
    return high - low


@dataclass(frozen=True)
class ModeGenerator(SpectralGenerator):
    """A generator of `modes` plane waves in all, shared evenly among the summands of the model."""

    modes: int = 16384

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.settle(self, modes=checks.integer("modes", self.modes, max(len(self._parts), 1), MAX_MODES))

    @cached_property
    def _counts(self) -> list[int]:
        return apportion(self.modes, np.ones(len(self._parts))).tolist() if self._parts else []

    def memory(self, grid: Grid) -> int:
        return super().memory(grid) + nufft.memory(grid.block_shape, self.modes)
