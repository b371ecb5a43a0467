"""Large arrays are saved, checked and merged by all ranks, into the file that one rank would write."""

import errno
import os
import tempfile
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcfield as hf
from hpcfield.io.result import raw_offsets, writer
from hpcfield.io.result.raw_offsets import InPlaceWriter
from hpcfield.parallel import file_system
from hpcfield.parallel.decomposition import partition
from hpcfield.parallel.mpi.rank_pool import RankPool
from hpcfield.study.checkpoint.checksums import checksums
from hpcfield.study.realization.simulation import Simulation
from hpcfield.study.run import agreement
from tests.studies import FIELDS, assert_same, changed, computed, contents, parts
from tests.support import run_on_ranks

STUDY = changed(
    FIELDS, realizations=3, flow={"gradient": 0.1}, output={"save": ["head", "flux"], "maps": ["head"]}
)
SLAB_BYTES = 1000  # so that each array has a slab for each of three ranks


@given(st.binary(max_size=300), st.integers(1, 400))
def test_a_checksum_in_pieces_is_zlibs(data, piece):
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(partition, "SLAB_BYTES", piece):
        (path := Path(folder) / "f").write_bytes(data)
        assert checksums([path], RankPool()) == {path: f"{zlib.crc32(data):08x}"}


def second_fails(solve):
    def failing(simulation, realization):
        outcome = solve(simulation, realization)
        if realization == 1:
            outcome.failure, outcome.flow, outcome.tracks = "no progress", None, None
        return outcome

    return failing


def write_together(comm, folder):
    (own := Path(folder) / f"node-{comm.rank}").mkdir()
    os.chdir(own)
    Simulation.solve = second_fails(Simulation.solve)
    whole = {"ranks_per_realization": comm.size, "quiet": True}
    hf.run_study(STUDY, own.with_name("plain.nc"), **whole)

    partition.SLAB_BYTES, writer.CHUNK_BYTES = SLAB_BYTES, 700
    sizes, write = [], InPlaceWriter.write
    InPlaceWriter.write = lambda *call: (write(*call), sizes.append(call[-1].nbytes))
    output = own.with_name("shared.nc")
    hf.run_study(changed(STUDY, realizations=2), output, checkpoint_seconds=0, **whole)
    hf.run_study(STUDY, output, shard=(0, 1), **whole)
    assert max(sizes) <= SLAB_BYTES
    assert sum(sizes) > 0.6 * comm.sum(sum(sizes)) / comm.size
    if comm.rank == 0:
        with parts(output)[0].open("r+b") as part:
            part.seek(-999, os.SEEK_END)
            part.write(b"damage")
    assert hf.run_study(STUDY, output, checkpoint_seconds=0, **whole).computed > 0

    sizes.clear()
    with mock.patch.object(file_system, "machine", lambda: f"{comm.rank:012x}"):
        with mock.patch.object(file_system, "_kind", lambda folder: "nfs4"):
            hf.run_study(STUDY, own.with_name("nfs.nc"), **whole)
        assert not sizes
        with mock.patch.object(file_system, "_kind", lambda folder: "lustre"):
            hf.run_study(STUDY, own.with_name("lustre.nc"), **whole)
        assert sizes

    sizes.clear()
    with mock.patch("os.path.realpath", lambda path, **options: path):  # one path, on each node's own disk
        hf.run_study(STUDY, "unseen.nc", **whole)
        assert not sizes
        with (
            mock.patch.object(Simulation, "run", None),
            mock.patch.object(agreement, "_VISIBLE_SECONDS", 0),
            pytest.raises(hf.InputError, match=r"rank 1 on .* cannot see"),
        ):
            hf.run_study(changed(STUDY, seed=1), "unseen.nc", ranks_per_realization=1, overwrite=True)
    hf.run_study(STUDY, own.with_name("singly.nc"), ranks_per_realization=1, quiet=True)
    assert sizes


@pytest.mark.slow
def test_ranks_write_what_one_would(tmp_path, monkeypatch):
    run_on_ranks(3, write_together, tmp_path)
    plain = contents(tmp_path / "plain.nc")
    assert np.isnan(plain["head"][1]).all()
    for name in ("shared.nc", "nfs.nc", "lustre.nc", "node-0/unseen.nc"):
        assert_same(contents(tmp_path / name), plain)
    monkeypatch.setattr(Simulation, "solve", second_fails(Simulation.solve))
    assert_same(contents(tmp_path / "singly.nc"), computed(STUDY, tmp_path / "serial.nc"))


def fill_the_disk(comm, output):
    def full(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    partition.SLAB_BYTES, study = SLAB_BYTES, changed(FIELDS, realizations=3, output={"maps": []})
    hf.run_study(study, output, ranks_per_realization=2, shard=(0, 2))
    if comm.rank == 1:
        raw_offsets.Layout.pieces = full
    hf.run_study(study, output, ranks_per_realization=2, shard=(1, 2))


@pytest.mark.slow
def test_a_full_disk_on_another_rank_is_reported_and_leaves_no_half_part(tmp_path):
    with pytest.raises(AssertionError, match=r"cannot write in .*No space left"):
        run_on_ranks(2, fill_the_disk, tmp_path / "out.nc")
    assert not list(tmp_path.rglob("*.tmp"))
    assert hf.merge_shards(tmp_path / "out.nc", partial=True).tolist() == [0, 2]
