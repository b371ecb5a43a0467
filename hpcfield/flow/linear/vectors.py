"""Products of long vectors. Unlike those of BLAS, their bits do not depend on the number of threads."""

import numpy as np

from hpcfield.jit.decorators import kernel
from hpcfield.jit.pointers import at


@kernel(bare=True, reorder=True)
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total, a, b = 0.0, at(first, 0), at(second, 0)
    for i in range(first.size):
        total += a[i] * b[i]
    return total


@kernel(bare=True)
def add_multiple(factor: float, values: np.ndarray, out: np.ndarray) -> None:
    given, total = at(values, 0), at(out, 0)
    for i in range(values.size):
        total[i] += factor * given[i]
