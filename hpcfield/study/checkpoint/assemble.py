"""Copying finished realizations from many files into one, in bounded memory."""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hpcfield.errors import InputError
from hpcfield.io.result.raw_offsets import InPlaceWriter
from hpcfield.io.result.reader import Result
from hpcfield.io.result.schema import Schema
from hpcfield.io.result.writer import ResultWriter
from hpcfield.parallel.decomposition import partition
from hpcfield.parallel.file_system import is_coherent, view_of
from hpcfield.parallel.mpi.rank_pool import RankPool
from hpcfield.study.checkpoint.inventory import Inventory, SavedFile
from hpcfield.study.checkpoint.store import Store
from hpcfield.study.results import averaged, statistics

Poll = Callable[[], None]  # called between the steps of a merge; it may raise to abandon the merge
Add = Callable[[ResultWriter], None]  # gives a result the variables that only its kind of run knows


def assemble(
    store: Store,
    study: dict[str, Any],
    attributes: dict[str, str],
    inventory: Inventory,
    poll: Poll,
    add: Add | None = None,
) -> Path:
    """Write a whole result under a temporary name. What a source lacks is left as missing values."""
    numbers, sources = inventory.realizations, inventory.sources
    schema = _joint_schema(list(sources.values()), study, attributes).with_rests()
    in_all = set.intersection(*(set(source.shapes) for source in sources.values()))
    incomplete = {variable.name for variable in schema.members} - in_all
    large = schema.larger_than(partition.SLAB_BYTES // 16) - incomplete
    maps = statistics.map_variables(schema, study)
    mapped = {variable.name for variable in schema.sums + schema.rests + maps}
    temporary, helpers = store.temporary("merge"), store.pool.size
    together = helpers > 1 and is_coherent(store.pool.map(view_of, [(temporary,)] * helpers))
    shared = large if together else set()  # what the pool writes in place
    if shared & mapped:
        shared = shared | mapped
    writer = ResultWriter(temporary, schema, len(numbers), large | mapped)
    rows = {path: source.rows_in(numbers) for path, source in sources.items()}
    try:
        writer.add(*maps)
        for path, source in sources.items():
            poll()
            names = [v.name for v in schema.members if v.name in source.shapes and v.name not in shared]
            _copy(path, writer, names, rows[path])
        if shared:
            space = writer.reserve(sorted(shared))
            _in_rounds(store.pool, _copy_in_place, _copy_tasks(schema, space, rows), poll)
        pool, target = (store.pool, space) if shared & mapped else (RankPool(), writer)
        counted = [path for path, source in sources.items() if source.converged.any()]
        common = target, counted, len(numbers) - len(inventory.failed)
        calls = (common + each for each in statistics.map_boxes(schema))
        _in_rounds(pool, statistics.write_maps, calls, poll)
        statistics.add_transport(writer, study)
        averaged.add_averages(writer, study)
        if add:
            add(writer)
        writer.close()
    except BaseException:
        writer.discard()
        raise
    return writer.path


def _joint_schema(sources: list[SavedFile], study: dict[str, Any], attributes: dict[str, str]) -> Schema:
    """That of the latest part, with the realizations' variables that only other sources have."""
    with Result(sources[-1].path) as result:
        schema = result._schema()
    shapes = dict(sources[-1].shapes)
    for source in sources:
        own = {name: shape for name, shape in source.shapes.items() if not statistics.is_added(name, study)}
        if more := own.keys() - shapes.keys():
            with Result(source.path) as result:
                schema = schema.joined(result._schema(more))
        for name, shape in own.items():
            if shapes.setdefault(name, shape) != shape:
                raise InputError(
                    f"{name} has the shape {shape} in {source.path}, but {shapes[name]} elsewhere"
                )
    return Schema(schema.sizes, schema.variables, {**schema.attributes, **attributes})


def _progressions(rows: np.ndarray) -> Iterator[tuple[int, range]]:
    """Split rising rows into evenly spaced runs, each with the place where it starts."""
    steps = np.diff(rows)
    changes = np.append(np.flatnonzero(np.diff(steps)) + 1, len(steps))
    start = 0
    while start < len(rows):
        last = int(changes[np.searchsorted(changes, start, "right")]) if start < len(steps) else start
        yield start, range(rows[start], rows[last] + 1, steps[start] if last > start else 1)
        start = last + 1


def _copy(path: Path, writer: ResultWriter, names: list[str], rows: np.ndarray) -> None:
    """Put a file's realizations into their rows of the result, but for those whose row is −1."""
    with Result(path) as source:
        for name in names:
            variable = source[name]
            for held, *box in partition.slab_boxes(variable.shape):
                values, targets = variable[(held, *box)], rows[held]
                if (targets < 0).any():
                    values, targets = values[targets >= 0], targets[targets >= 0]
                for start, run in _progressions(targets):
                    target = (slice(run.start, run.stop, run.step), *box)
                    writer.write(name, target, values[start : start + len(run)])


def _copy_tasks(schema: Schema, space: InPlaceWriter, rows: dict[Path, np.ndarray]) -> Iterator[Any]:
    for variable in (variable for variable in schema.members if variable.name in space.places):
        for path, targets in rows.items():
            for box in partition.slab_boxes((len(targets), *schema.shape(variable))):
                yield path, space, variable.name, box, targets[box[0]].tolist()


def _copy_in_place(path: Path, space: InPlaceWriter, name: str, box: partition.Box, rows: list[int]) -> None:
    with Result(path) as source:
        for row, values in zip(rows, source[name][box], strict=True):
            if row >= 0:
                space.write(name, (row, *box[1:]), values)


def _in_rounds(pool: RankPool, work: Callable[..., None], calls: Iterator[Any], poll: Poll) -> None:
    """A few slabs for each rank at a time, so that a signal is heard."""
    while some := list(itertools.islice(calls, 8 * pool.size)):
        poll()
        pool.map(work, some)
