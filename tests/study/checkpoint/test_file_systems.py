"""File systems without working locks, processes on other nodes, permissions, and Windows' rules."""

import contextlib
import errno
import os
import shutil
import stat
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import hpcfield as hf
from hpcfield.parallel import file_system
from hpcfield.study.checkpoint import locks
from hpcfield.study.checkpoint.inventory import Shard
from hpcfield.study.checkpoint.store import Store
from tests.studies import contents, parts
from tests.support import DATA, environment


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out.nc"


def run(output, count=3, **options):
    return hf.run_ensemble(float, count, output, quiet=True, **options)


@pytest.fixture
def without_locks(tmp_path):
    """Runs a program for which flock fails, as it does on many cluster file systems."""
    if sys.platform != "linux" or not shutil.which("cc"):
        pytest.skip("needs Linux and a C compiler")
    source, library = Path(__file__).with_name("refuse_locks.c"), tmp_path / "refuse_locks.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
    env = environment(LD_PRELOAD=str(library), FLOCK_ERRNO="524")
    env.pop("HDF5_USE_FILE_LOCKING", None)
    options = {"env": env, "cwd": tmp_path, "capture_output": True, "text": True, "timeout": 300}
    return lambda program: subprocess.run([sys.executable, "-c", program], **options)


@pytest.mark.slow
def test_every_netcdf_file_opens_where_locks_are_refused(without_locks, output):
    done = without_locks(f"""
import os, hpcfield as hf
old, grid = {str(DATA / "format_1.nc")!r}, hf.Grid((24, 12), 0.5)
for count, code in enumerate([524, {errno.ENOLCK}, {errno.EOPNOTSUPP}], 1):
    os.environ["FLOCK_ERRNO"] = str(code)
    hf.io.read_field(old, grid, quantity="log_conductivity", member=0)
    assert hf.run_ensemble(float, count, "out.nc").computed == 1
assert "HDF5_USE_FILE_LOCKING" not in os.environ
""")
    assert done.returncode == 0, done.stderr
    assert contents(output)["value"].tolist() == [0, 1, 2]

    done = without_locks("""
import netCDF4, hpcfield as hf
print(hf.open_result("out.nc")["value"][:])
hf.run_ensemble(float, 4, "out.nc")
""")
    assert done.stdout == "[0. 1. 2.]\n"
    assert "set HDF5_USE_FILE_LOCKING=FALSE" in done.stderr
    assert "damaged" not in done.stderr


@contextlib.contextmanager
def on_another_node():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(file_system, "machine", lambda: "0" * 12)
        yield


@pytest.mark.slow
def test_a_run_on_another_node_is_seen_and_its_files_are_spared(output, monkeypatch):
    other = Store(output)
    with contextlib.ExitStack() as stack:
        with on_another_node(), monkeypatch.context() as patch:
            patch.setattr(locks, "LEASE_SECONDS", 0.3)
            stack.enter_context(other.claim(Shard(0, 2)))
            temporary = other.temporary("0of2")
            time.sleep(0.01)
        monkeypatch.setattr(locks, "LEASE_SECONDS", 3.0)
        for shard in ((0, 2), None):
            with pytest.raises(hf.InputError, match="already running shard 0/2"):
                run(output, shard=shard)
        assert temporary.exists()


def test_a_silent_run_on_another_node_gives_way_but_keeps_its_files(output, monkeypatch):
    """It may only be suspended. Its clock may be wrong too, and put its marker in the future."""
    monkeypatch.setattr(locks, "LEASE_SECONDS", 0.2)
    (store := Store(output)).folder.mkdir()
    with on_another_node():
        temporary, marker = store.temporary("0of1"), store.folder / f"shard-0of1.{locks.signature()}.lock"
    marker.touch()
    os.utime(marker, (0, time.time() + 3600))
    assert run(output, shard=(0, 1)).complete
    assert temporary.exists()


def test_what_a_dead_process_of_this_machine_left_is_cleared_at_once(output, monkeypatch):
    (store := Store(output)).folder.mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: 2**30)
        dead = store.temporary("0of1")
        (store.folder / f"shard-0of1.{locks.signature()}.lock").touch()
    live = store.temporary("0of1")
    run(output, shard=(0, 1))
    assert (dead.exists(), live.exists()) == (False, True)
    hf.merge_shards(output)
    assert list(output.parent.iterdir()) == [output]


def test_only_one_holds_a_mark_at_a_time(tmp_path):
    def work():
        with locks.Locks(tmp_path / "folder").hold("start", 60, "busy"):
            events.append("in")
            time.sleep(0.005)
            events.append("out")

    events, threads = [], [threading.Thread(target=work) for _ in range(8)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert events == ["in", "out"] * 8
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_an_extended_result_keeps_its_mode_and_its_parts_are_no_more_open(output, mode):
    run(output)
    output.chmod(mode)
    run(output, 5, shard=(0, 1))
    assert {stat.S_IMODE(part.stat().st_mode) for part in parts(output)} == {mode | 0o600}
    hf.merge_shards(output)
    assert stat.S_IMODE(output.stat().st_mode) == mode


@pytest.mark.skipif(sys.platform != "linux", reason="finds the open files in /proc")
def test_no_file_is_replaced_or_deleted_while_open_as_windows_demands(output, monkeypatch):
    def guarded(action):
        def act(*paths, **options):
            held = {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}
            if held.intersection(map(str, paths)):
                raise PermissionError(errno.EACCES, "in use")
            return action(*paths, **options)

        return act

    for name in ("replace", "unlink"):
        monkeypatch.setattr(os, name, guarded(getattr(os, name)))
    monkeypatch.setattr(file_system, "_REPLACE_SECONDS", 0)
    run(output)
    with hf.open_result(output):
        with pytest.raises(hf.InputError, match="close it"):
            hf.run_ensemble(int, 2, output, overwrite=True)
        with pytest.raises(hf.InputError, match="close it"):
            run(output, 5)
    assert run(output, 5).computed == 0
    assert contents(output)["value"].tolist() == [0, 1, 2, 3, 4]
    assert list(output.parent.iterdir()) == [output]
