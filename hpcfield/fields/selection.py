"""Finding a generator: the one that a study names, or the best for a model."""

from __future__ import annotations

import inspect
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hpcfield import checks, user_code
from hpcfield.errors import InputError
from hpcfield.fields.base import Generator
from hpcfield.fields.frame import Frame
from hpcfield.fields.pointwise.octaves import OctaveGenerator
from hpcfield.fields.registry import GENERATORS, able_names
from hpcfield.grid import Grid

# In order of preference. Fourier is left only the sums that nothing else draws, and states its error.
_PERIODIC = ("circulant_embedding", "fractional_filter")
_ON_GRIDS = ("hybrid", "circulant_embedding", "fractional_filter", "tessellation", "fourier")
_ON_UNEQUAL_CELLS = ("hybrid", "randomization", "tessellation", "fourier")
_AT_POINTS = ("hybrid", "randomization", *_ON_GRIDS)
# The cells up to which Cholesky's fields cost about as little as an FFT's, and less than a sum of waves.
FEW_CELLS, _SOME_CELLS = 1024, 4096
_DIRECT_MODES = 4096  # where no FFT sums the waves, and each costs time in every cell


def generator_class(method: str) -> type[Generator]:
    """The generator that a study's `method` names: a built-in one, or a user's as "file.py:Class"."""
    if not isinstance(method, str) or ".py" not in method:
        return GENERATORS[checks.choice("method", method, GENERATORS)]
    kind = user_code.load(method)
    if not (isinstance(kind, type) and issubclass(kind, Generator)):
        raise InputError(f"{method} must be a class that inherits from hpcfield.Generator")
    if inspect.isabstract(kind):
        raise InputError(f"{method} must define {', '.join(sorted(kind.__abstractmethods__))}")
    return kind


def best_generator(
    model: Any, grid: Grid | None = None, periodic: bool | Sequence[bool] = False
) -> Generator:
    """Choose the fastest generator that is accurate for a model.

    On equal cells this is `CirculantEmbedding` where a little padding makes it exact, and otherwise `Hybrid`.
    On unequal cells or layers, and for a 2-D model of one layer, `Cholesky` serves up to 4096 cells.
    Models that Hybrid cannot draw get their own generators. The choice depends on the arguments alone, and
    not on ranks, threads or memory.

    Parameters
    ----------
    model : CovarianceModel, OperatorScaling or Facies
        The statistics that the fields must have.
    grid : Grid, optional
        The grid on which fields are wanted; all its ranks must call this. Without it, a generator that
        works at any points is preferred.
    periodic : bool or sequence of bool, default False
        Whether fields wrap round: one flag, or one for each axis (x, y, z).

    Returns
    -------
    Generator
        A generator that is ready to draw.

    Examples
    --------
    >>> grid = hf.Grid((32, 16))
    >>> generator = hf.best_generator(hf.Exponential(dim=2, scale=2.0), grid)
    >>> generator.method
    'circulant_embedding'
    >>> generator.draw(seed=1, realization=0).on(grid).shape
    (16, 32)
    """
    if not hasattr(model, "dim"):
        raise InputError(f"a generator needs a model, not {model!r}")
    return best_in_frame(model, None if grid is None else Frame(grid, model.dim), periodic)


def best_in_frame(
    model: Any, frame: Frame | None, periodic: bool | Sequence[bool] = False, grid: Grid | None = None
) -> Generator:
    """The same for a frame, whose own grid is drawn on unless another is given."""
    wraps = checks.per_axis("periodic", periodic, model.dim, checks.flag)
    if any(wraps):
        return _first_able(model, _PERIODIC, "with periodic axes", periodic=wraps)
    if frame is None:
        return _first_able(model, _AT_POINTS, "at all")
    grid, in_octaves = grid or frame.grid, OctaveGenerator.refusal(model) is None
    exact = None if frame.is_box else _exact(model, grid, in_octaves)
    if grid.has_equal_cells and not (exact and grid.size <= FEW_CELLS):
        if in_octaves and (embedding := _cheap_embedding(model, grid)):
            return embedding
        return (in_octaves and exact) or _first_able(model, _ON_GRIDS, "at all")
    if not exact and all(GENERATORS[method].refusal(model) for method in _ON_UNEQUAL_CELLS):
        raise InputError(
            f"no generator draws this {type(model).__name__} on {grid.size} unequal cells: it has no sum of "
            "waves, and an FFT needs equal cells"
            + "; set follow_layers, or choose another model"
            * (None not in grid.steps[:2])
        )
    generator = exact or _first_able(model, _ON_UNEQUAL_CELLS, "at all")
    summed_directly = None in grid.steps[:2] or not grid.has_flat_layers
    fewer = summed_directly and generator.method in ("hybrid", "randomization")
    return replace(generator, modes=_DIRECT_MODES) if fewer else generator  # type: ignore[call-arg]


def _exact(model: Any, grid: Grid, in_octaves: bool) -> Generator | None:
    """Cholesky, if the grid is small enough. For a model that Hybrid cannot draw, it may be larger."""
    from hpcfield.fields.cholesky import MAX_CELLS, Cholesky

    small = grid.size <= (_SOME_CELLS if in_octaves else MAX_CELLS)
    return Cholesky(model) if small and Cholesky.refusal(model) is None else None


def _first_able(model: Any, methods: Sequence[str], how: str, **settings: Any) -> Generator:
    for method in methods:
        if GENERATORS[method].refusal(model) is None:
            return GENERATORS[method](model, **settings)
    others = f"; without them {able} can" if (able := able_names(model)) else ""
    raise InputError(f"no generator can be chosen to draw this {type(model).__name__} {how}{others}")


def _cheap_embedding(model: Any, grid: Grid) -> Generator | None:
    """The embedding, if it is accurate with no more padding than would make it slower than Hybrid.

    On large grids the padding is also held to where it needs no more memory than the flow solve.
    """
    kind = GENERATORS["circulant_embedding"]
    if kind.refusal(model):
        return None
    limit = max(2**19, min(8 * grid.size, 2**22), 5 * grid.size // 2)
    embedding = kind(model, max_cells=limit)
    try:
        return embedding if embedding.meets_tolerance(grid) else None
    except InputError:  # even the least padding is over the limit
        return None
