"""What the FFT generators share: Gaussian noise drawn straight into Fourier space."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from hpcfield.errors import InputError
from hpcfield.fields.base import Field, Generator, GridField, check_grid
from hpcfield.fields.covariance_table import locate, whole_period
from hpcfield.fields.transforms.distributed_fft import Transform, spectrum_shape
from hpcfield.grid import AXES, Grid
from hpcfield.jit.decorators import kernel
from hpcfield.jit.vector_math import cos_sin_cycles, log, use_wide_vectors
from hpcfield.parallel.decomposition.partition import Box
from hpcfield.parallel.threads import parallel_for
from hpcfield.random import Stream, uniform_pair

_CHUNK = 1024


def line_starts(box: Box, shape: Sequence[int], length: int) -> np.ndarray:
    """Where each line of a box starts, in a whole array that has `shape` lines of some length."""
    places = np.zeros(1, np.int64)
    for part, count in zip(box, shape, strict=True):
        places = np.add.outer(places * count, np.arange(part.start, part.stop)).ravel()
    return places * length


def normal_pairs(stream: Stream, grid: Grid, combine: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """This rank's block of a real function of one complex standard normal number for each cell."""
    starts = line_starts(grid.block[:-1], grid.shape[:-1], grid.shape[-1]) + grid.block[-1].start
    out, key = np.empty((len(starts), grid.block_shape[-1])), stream.key
    ones = np.ones((1 + 2**15 // max(1, out.shape[1]), out.shape[1]))

    def work(start: int, stop: int) -> None:
        for first in range(start * len(ones), stop * len(ones), len(ones)):
            lines = slice(first, first + len(ones))
            pairs = np.empty(out[lines].shape, complex)
            _fill_waves(key, starts[lines], ones[: len(pairs)], pairs.view(float))
            out[lines] = combine(pairs)

    if out.size:
        parallel_for(work, -(-len(out) // len(ones)), grain=2)
    return out.reshape(grid.block_shape)


@dataclass(frozen=True)
class GriddedGenerator(Generator):
    """A generator whose fields are cut from a periodic field on a larger grid."""

    @abstractmethod
    def lattice(self, grid: Grid) -> PeriodicGaussian:
        """Set up the periodic field behind a grid, which `Conditioned` needs. It is kept for the last grid.

        Parameters
        ----------
        grid : Grid
            The grid on which fields are wanted. All its ranks must call this.

        Returns
        -------
        object
            The variances of the waves, and the transform that sums them.
        """

    @abstractmethod
    def _compute(self, grid: Grid, stream: Stream) -> np.ndarray:
        """This rank's block of a field."""

    def draw_from(self, stream: Stream) -> Field:
        return GridField(self._on, stream)

    def _on(self, grid: Grid, stream: Stream) -> np.ndarray:
        return self._compute(self._checked(grid), stream).reshape(grid.block_shape)

    def _checked(self, grid: Grid) -> Grid:
        """The grid to draw on, if an FFT can be right there."""
        grid = check_grid(grid, self.model.dim)
        if uneven := [AXES[axis] for axis, step in enumerate(grid.steps) if step is None]:
            remedy = "choose another method" + ", or set follow_layers" * (uneven == ["z"])
            raise InputError(
                f"{type(self).__name__} works by FFT and needs equal cells, but their sizes differ along "
                f"{', '.join(uneven)}; {remedy}"
            )
        return grid


class PeriodicGaussian:
    """Periodic Gaussian fields whose waves have the given variances, an array that this takes over.

    Every wave of the half spectrum gets its own complex normal number, indexed by its place in the whole.
    Where the half spectrum holds both k and −k the real inverse transform keeps only the Hermitian part,
    which has half the variance, so those waves are drawn with twice as much.
    """

    def __init__(self, transform: Transform, variances: np.ndarray) -> None:
        self.transform = transform
        variances /= transform.multiplicity()
        lines = np.ascontiguousarray(np.moveaxis(np.sqrt(variances, out=variances), 0, -1))
        self._amplitudes = lines.reshape(math.prod(lines.shape[:-1]), lines.shape[-1])
        length, *others = spectrum_shape(transform.periods)
        self._starts = line_starts(transform.waves[1:], others, length)

    def variances(self) -> np.ndarray:
        variances = self.transform.empty_spectrum()
        lines = np.moveaxis(variances, 0, -1)
        np.square(self._amplitudes.reshape(lines.shape), out=lines)
        variances *= self.transform.multiplicity()
        return variances

    def covariance(self, grid: Grid, chunks: Iterable[np.ndarray]) -> np.ndarray:
        """At chunks of (..., dim) lags in cells, joined along their first axis. All the ranks get all."""
        torus = whole_period(grid, self.transform.periods)
        table, found = torus.inverse(self.variances()).ravel(), []
        for lags in chunks:
            held, flat = locate(torus.window.box(grid.comm.rank), lags % torus.periods)
            found.append(np.zeros(held.shape))
            found[-1][held] = table[flat]
        return grid.comm.sum(np.concatenate(found))

    def draw(self, stream: Stream, mean: float) -> np.ndarray:
        key = stream.key

        def load(batch: np.ndarray, first: int) -> None:
            lines = slice(first, first + len(batch))
            _fill_waves(key, self._starts[lines], self._amplitudes[lines], batch.view(float))

        return self.transform.inverse(load, mean)

    def ridge_values(self, cells: np.ndarray) -> np.ndarray:
        """√variance · exp(i k·x) at (n, dim) cells, for each wave that a subclass adds off the lattice."""
        return np.empty((len(cells), 0), complex)

    def add_ridges(self, weights: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Add Σ √variance · Re(weight · exp(i k·x)) over those waves to a block."""
        return out


@kernel
def _fill_waves(key: int, starts: np.ndarray, amplitudes: np.ndarray, out: np.ndarray) -> None:
    """Amplitudes times `normal_pair(key, start of the line + place in it, 0)`, as (real, imaginary) pairs.

    Counter, logarithm and sine each get a loop of their own over a buffer in the first-level cache: short
    loops overlap their iterations, where a single long one would wait on its own chain of results.
    """
    use_wide_vectors()
    lines, length = amplitudes.shape
    group = max(1, _CHUNK // length)
    counters = np.empty(group * length, np.int64)
    first, second = np.empty(group * length), np.empty(group * length)
    for start in range(0, lines, group):
        count = min(group, lines - start)
        for line in range(count):
            row, base = counters[line * length :], starts[start + line]
            for i in range(length):
                row[i] = base + i
        for i in range(count * length):
            first[i], second[i] = uniform_pair(key, counters[i], 0)
        for i in range(count * length):
            first[i] = math.sqrt(-2.0 * log(first[i]))
        for i in range(count * length):
            cosine, sine = cos_sin_cycles(second[i])
            first[i], second[i] = first[i] * cosine, first[i] * sine
        for line in range(count):
            real, imaginary = first[line * length :], second[line * length :]
            scale, target = amplitudes[start + line], out[start + line]
            for i in range(length):
                target[2 * i], target[2 * i + 1] = scale[i] * real[i], scale[i] * imaginary[i]
