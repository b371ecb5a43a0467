"""Telling the user how a run is going: a bar on a terminal, plain lines in a log."""

import contextlib
import os
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import psutil

from hpcfield.jit.events import compilations
from hpcfield.parallel.mpi.communicator import Communicator
from hpcfield.parallel.mpi.launch import launch

_MOST_WARNINGS = 20
_COMPILATION_SECONDS = 5.0  # between lines
_MPI_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun")


def _terminal() -> bool:
    """Whether standard error reaches a terminal, perhaps through the pipe of a launcher on this node."""
    if sys.stderr.isatty() or launch() is None:
        return sys.stderr.isatty()
    try:
        launcher = next(p for p in psutil.Process().parents() if p.name().startswith(_MPI_LAUNCHERS))
        return str(Path(f"/proc/{launcher.pid}/fd/2").readlink()).startswith(("/dev/pts/", "/dev/tty"))
    except (StopIteration, OSError, psutil.Error):
        return False


class Progress:
    """Reports compilation, and counts finished realizations, within a `with` block.

    A log gets a line for each tenth, and one a minute at least. The time left is estimated without the
    time spent in compiling.
    """

    def __init__(self, speaks: bool) -> None:
        self.speaks, self._exit = speaks, contextlib.ExitStack()
        self._first = self._done = self._total = 0
        self._started = self._printed = self._compiled = 0.0
        self._bar: Any = None
        self._parts = 10  # of the work, each of which gets a line in a log

    def __enter__(self) -> Self:
        self._compilations = self._exit.enter_context(compilations(self._note_compilation))
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
        self._exit.close()

    @contextlib.contextmanager
    def briefly(self) -> Iterator[None]:
        """Within the block, a log gets only the line a minute. That suits work in many short rounds."""
        usual, self._parts = self._parts, 0
        try:
            yield
        finally:
            self._parts = usual

    def say(self, line: str) -> None:
        self._printed = time.perf_counter()
        if self._bar is not None:
            self._bar.write(line, sys.stderr)
        elif self.speaks:
            print(line, file=sys.stderr, flush=True)

    def _note_compilation(self, kernel: str) -> None:
        count, seconds = self._compilations.count, self._compilations.seconds
        if count == 1:
            self.say("compiling for this computer; that can take a few minutes, and later runs skip it")
        elif time.perf_counter() - self._printed > _COMPILATION_SECONDS:
            self.say(f"  at routine {count}, {kernel.strip('_')}, after {seconds:.0f} s")

    def start(self, announcement: list[str], done: int, total: int) -> None:
        self.say("\n".join(announcement + [f"resuming after {done} finished realization(s)"] * (done > 0)))
        self._first, self._done, self._total = done, done, total
        self._started, self._compiled = time.perf_counter(), self._compilations.seconds
        if self.speaks and _terminal():
            from tqdm import tqdm

            columns = None if os.isatty(2) else 80
            self._bar = tqdm(total=total, initial=done, unit=" realizations", ncols=columns, smoothing=0)

    def advance(self, count: int) -> None:
        if not (count and self.speaks):
            return
        from tqdm import tqdm

        part = self._parts * self._done // self._total
        self._done += count
        now, compiling = time.perf_counter(), self._compilations.seconds - self._compiled
        elapsed = now - self._started
        working = max(elapsed - compiling, 1e-3)
        if self._bar is not None:
            self._bar.start_t = time.time() - working
            self._bar.update(count)
        elif self._parts * self._done // self._total > part or now - self._printed > 60:
            left = working * (self._total - self._done) / (self._done - self._first)
            clock = f"{tqdm.format_interval(elapsed)} elapsed, about {tqdm.format_interval(left)} left"
            self.say(f"{self._done} of {self._total} realizations, {clock}")

    def close(self) -> None:
        """End the bar."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


@contextlib.contextmanager
def gathered_warnings(world: Communicator) -> Iterator[None]:
    """Rank 0 shows its own warnings at once, and at the end those that only other ranks had."""
    seen: dict[str, type[Warning]] = {}
    show = warnings.showwarning

    def note(message: Warning | str, category: type[Warning], *details: Any, **more: Any) -> None:
        if len(seen) < _MOST_WARNINGS:
            seen[str(message)] = category
        if world.rank == 0:
            show(message, category, *details, **more)

    warnings.showwarning = note
    try:
        yield
    finally:
        warnings.showwarning = show
    kinds = {text: kind for found in world.allgather(seen) for text, kind in found.items()}
    others = [text for text in kinds if text not in seen]
    for text in others[:_MOST_WARNINGS] if world.rank == 0 else ():
        warnings.warn(text, kinds[text], stacklevel=1)
