"""hpcfield check"""

from pathlib import Path

import click

from hpcfield.cli import options


@click.command()
@options.study_argument
@options.changes_option
@options.ranks_option
def check(study: Path, changes: tuple[str, ...], ranks_per_realization: int | None) -> None:
    """Validate a study, and estimate its memory and disk."""
    from hpcfield.parallel.mpi.communicator import Communicator
    from hpcfield.study import load_study
    from hpcfield.study.kinds.base import joined_notes
    from hpcfield.study.kinds.table import kind_of
    from hpcfield.study.run.resources import PROCESS_BYTES, disk_bytes, file_bytes, in_units, node_memory

    ranks, loaded = ranks_per_realization or 1, load_study(study, changes)
    tasks, notes, memory, final, peak, maps = [], [], 0, 0, 0, 0
    for label, simulation, count, working in kind_of(loaded).planned(loaded):
        grid = simulation.grid.with_comm(Communicator.planned(ranks))
        schema = simulation.schema
        tasks.append(f"{label}: " * bool(label) + f"{count} realization(s) of {simulation.description}")
        notes.append((label, simulation.notes))
        memory = max(memory, simulation.memory(grid) + PROCESS_BYTES)
        final += file_bytes(schema, count)
        peak += disk_bytes(schema, count, count) + file_bytes(schema, count) * bool(label) + working
        maps = max(maps, file_bytes(schema, 0) * bool(schema.sums))
    gap = " " if len(tasks) == 1 else "\n  "
    click.echo(f"{study} is valid:{gap}" + "\n  ".join([*tasks, *joined_notes(notes)]))
    click.echo(f"  memory  about {in_units(memory)} a rank, with {ranks} rank(s) a realization")
    click.echo(f"  disk    about {in_units(final)}, and up to {in_units(peak)} until the run ends")
    if maps:
        click.echo(f"          with {in_units(maps)} of maps more for each further batch")
    if memory * ranks > node_memory():
        click.echo(f"  one realization does not fit the {in_units(node_memory())} of this machine")
