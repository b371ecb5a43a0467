"""A temporary folder that several ranks use, and that the last of them removes."""

import os
import shutil
import tempfile
import weakref
from pathlib import Path

from hpcfield.calibration.files import VISIBLE_SECONDS
from hpcfield.errors import InputError
from hpcfield.parallel import file_system
from hpcfield.parallel.mpi.communicator import Communicator


class Workspace:
    """All ranks make it together. Each lets go of it alone: by `close`, by dropping it, or by exiting."""

    def __init__(self, parent: str | os.PathLike[str] | None, world: Communicator) -> None:
        if parent is not None and not isinstance(parent, str | os.PathLike):
            raise InputError(f"folder must be a path, not {parent!r:.80}")
        if parent is None and len(set(world.allgather(file_system.machine()))) > 1:
            raise InputError("the ranks are on several machines: give a folder that all of them see")
        self.path: Path = world.share(lambda: _made(parent, world.size))
        self.close = weakref.finalize(self, _leave, self.path, world.rank)
        with world.agree_on_errors():
            if not file_system.appears(self.path / f"rank_{world.rank}", VISIBLE_SECONDS):
                raise InputError(
                    f"rank {world.rank} cannot see {self.path}: give a folder that all ranks see"
                )

    def require_room(self, needed: int) -> None:
        if needed > (free := shutil.disk_usage(self.path).free):
            raise InputError(
                f"the ensemble needs {needed / 1e9:.3g} GB in {self.path.parent}, which has "
                f"{free / 1e9:.3g} GB free; give another folder"
            )


def _made(parent: str | os.PathLike[str] | None, ranks: int) -> Path:
    try:
        path = Path(tempfile.mkdtemp(prefix="hpcfield_calibration_", dir=parent)).resolve()
        for rank in range(ranks):
            (path / f"rank_{rank}").touch()
    except OSError as error:
        raise InputError(
            f"cannot keep the ensemble in {parent or 'a temporary folder'}: {error.strerror}"
        ) from None
    return path


def _leave(path: Path, rank: int) -> None:
    file_system.remove(path / f"rank_{rank}")
    if not any(path.glob("rank_*")):
        shutil.rmtree(path, ignore_errors=True)
