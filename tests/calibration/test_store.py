"""The ensemble in files, against the same update in memory."""

import os
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import hpcfield as hf
from hpcfield.calibration import files
from hpcfield.calibration import store as store_module
from hpcfield.calibration.smoother import Smoother
from hpcfield.calibration.store import EnsembleStore
from hpcfield.parallel.decomposition.partition import Partition
from hpcfield.parallel.mpi.communicator import Communicator

ALONE = Communicator()
SMOOTHER = Smoother([0.5, 2.0], 0.05, seed=3, steps=2, corrections=2)


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(files, "VISIBLE_SECONDS", 0.0)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def filled(folder, shape=(3, 5, 4), members=12, chunk_bytes=900):
    prior = np.random.default_rng(0).normal(size=(members, *shape))
    store = EnsembleStore(folder, shape, members, chunk_bytes)
    for member, block in enumerate(prior):
        store.write(member, block, Partition(tuple((0, length) for length in shape)), ALONE)
    return store, prior


def predict(fields):
    flat = np.reshape(fields, (len(fields), -1))
    return np.column_stack([flat[:, 0] + flat[:, -1], np.exp(flat[:, 1])])


@pytest.mark.parametrize(
    ("shape", "chunk_bytes"),
    [((7,), 200), ((5, 6), 1200), ((3, 5, 4), 900), ((2, 2, 4), 300), ((4, 4), 2**20)],
)
def test_files_give_the_update_in_memory_while_members_drop_out(tmp_path, shape, chunk_bytes):
    store, prior = filled(tmp_path, shape, chunk_bytes=chunk_bytes)
    prior = prior.reshape(12, -1)
    fields, steps, alive = prior.copy(), [], np.arange(12)
    while True:
        alive = np.delete(alive, len(steps))
        found = np.array([store.read(len(steps), member) for member in alive])
        np.testing.assert_allclose(found.reshape(len(alive), -1), fields[alive], atol=1e-12)
        step, update = SMOOTHER.plan(steps, alive, predict(found))
        if update is None:
            break
        steps.append(store.update(step, update, ALONE))
        before = fields[alive].var(axis=0).sum()
        fields[alive] = update.apply(fields[alive], prior[alive])
        assert steps[-1].variance_ratio == pytest.approx(fields[alive].var(axis=0).sum() / before)
        assert 0 < steps[-1].kept < 1
    assert len(steps) == 4
    was, now = (each[alive].var(axis=1).mean() for each in (prior, fields))
    assert store.with_roughness(step, ALONE).contrast == pytest.approx(now / was)
    if shape[-1] * 12 * 8 <= chunk_bytes:  # no chunk ends within a line
        before, after = (np.sum(np.diff(each[alive].reshape(-1, shape[-1])) ** 2) for each in (prior, fields))
        assert store.with_roughness(step, ALONE).roughness == pytest.approx(after / before)
    box = tuple(slice(1, length - 1) for length in shape)
    mean, variance = store.moments(4, alive, box)
    np.testing.assert_allclose([mean, variance], [found.mean(0)[box], found.var(0, ddof=1)[box]], atol=1e-12)
    assert sorted(path.name for path in tmp_path.glob("step_*")) == ["step_0", "step_4"]


@pytest.mark.parametrize("act", ["replace", "unlink"])
def test_a_kill_at_any_change_of_a_file_loses_nothing(tmp_path, monkeypatch, act):
    def run(store):
        """Like a resumed study, it replays the steps whose predictions it has."""
        steps = []
        while True:
            if len(steps) == len(saved):
                saved.append(predict([store.read(len(steps), member) for member in range(12)]))
            step, update = SMOOTHER.plan(steps, range(12), saved[len(steps)])
            if update is None:
                return [step.kept for step in steps], [store.read(step.number, m).tolist() for m in range(12)]
            steps.append(store.update(step, update, ALONE))

    saved = []
    expected = run(filled(tmp_path / "whole", chunk_bytes=2000)[0])
    store, saved, kills, real = filled(tmp_path / "killed", chunk_bytes=2000)[0], [], [], getattr(os, act)

    def dying(path, *rest, **options):
        name = str(rest[0] if rest else path)
        if name not in kills and not name.endswith(".partial"):
            kills.append(name)
            raise KeyboardInterrupt
        real(path, *rest, **options)

    monkeypatch.setattr(os, act, dying)
    while True:
        try:
            assert run(store) == expected
            break
        except KeyboardInterrupt:
            (store.folder / "left.partial").write_text("half")
    assert len(kills) >= 9


def test_other_predictions_and_damaged_files_are_refused(tmp_path):
    store, prior = filled(tmp_path)
    planned, other = (SMOOTHER.plan([], range(12), predict(prior) + shift) for shift in (0, 1))
    calls = iter(range(2))
    with pytest.raises(StopIteration):
        store.update(*planned, ALONE, check=lambda: next(calls))
    for _ in "half done", "done":
        with pytest.raises(hf.InputError, match="other predictions"):
            store.update(*other, ALONE)
        store.update(*planned, ALONE)
    os.truncate(tmp_path / "step_1" / "chunk_1", 50)
    with pytest.raises(hf.InputError, match="cut short"):
        store.read(1, 5)
    (tmp_path / "step_0" / "member_2").unlink()
    with pytest.raises(hf.InputError, match=r"cannot read .*member_2"):
        store.read(0, 2)
    with pytest.raises(hf.InputError, match="cannot write"):
        filled(tmp_path / "update_0")


@pytest.mark.parametrize("most", [0, 10**6], ids=["single", "double"])
def test_any_flipped_bit_and_any_misplaced_file_is_noticed(tmp_path, monkeypatch, most):
    monkeypatch.setattr(store_module, "MOST_IN_DOUBLE", most)
    store, prior = filled(tmp_path, (2, 151), 4, chunk_bytes=4000)
    planned, random = SMOOTHER.plan([], range(4), predict(prior)), np.random.default_rng(1)
    store.update(*planned, ALONE)
    paths = [tmp_path / name for name in ("step_0/member_1", "step_1/chunk_1", "update_0")]
    for path, other in zip(paths, ("step_0/member_2", "step_1/chunk_0", "step_0/member_0"), strict=True):
        whole = np.fromfile(path, np.uint8)
        used = len(whole) - 60 * (path == paths[1])  # the tally of a chunk is not read after the update
        flips = [2**bit * (np.arange(len(whole)) == random.integers(used)) for bit in range(8)]
        for content in *(whole ^ flip for flip in flips), 0 * whole, np.fromfile(tmp_path / other, np.uint8):
            content.astype(np.uint8).tofile(path)
            with pytest.raises(hf.InputError, match=f"{path.name} is damaged"):
                store.with_roughness(replace(store.update(*planned, ALONE), number=1), ALONE)
        whole.tofile(path)


def test_a_large_ensemble_takes_half_the_disk_and_differs_by_single_rounding(tmp_path, monkeypatch):
    found = []
    for most in 720, 719:
        monkeypatch.setattr(store_module, "MOST_IN_DOUBLE", most)
        store, steps = filled(tmp_path / str(most))[0], []
        for number in range(4):
            fields = [store.read(number, member) for member in range(12)]
            steps.append(store.update(*SMOOTHER.plan(steps, range(12), predict(fields)), ALONE))
        used = sum(path.stat().st_size for path in store.folder.glob("step_*/*"))
        assert store.disk_bytes <= used < 1.2 * store.disk_bytes  # rows so short that checksums show
        found.append((store.disk_bytes, np.array(fields)))
    assert found[0][0] == 2 * found[1][0] and 0 < (found[0][1] - found[1][1]).std() < 1e-6


def test_an_array_of_no_cells_passes_through(tmp_path):
    store = filled(tmp_path, (0,))[0]
    step = store.update(*SMOOTHER.plan([], range(12), np.arange(24.0).reshape(12, 2)), ALONE)
    assert np.isnan(step.kept) and store.read(1, 3).shape == (0,)


def test_the_memory_of_an_update_does_not_grow_with_the_ensemble(tmp_path):
    peaks = []
    for rows in 16, 128:
        store, prior = filled(tmp_path / str(rows), (rows, 256), 32, chunk_bytes=2**18)
        planned = SMOOTHER.plan([], range(32), predict(prior))
        tracemalloc.start()
        store.update(*planned, ALONE)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < min(1.2 * peaks[0], prior.nbytes / 4)
