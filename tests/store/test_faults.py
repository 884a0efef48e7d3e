"""Kills, interrupts and full disks. Whatever happens, the store shows one whole commit."""

import itertools
import multiprocessing
import os
import resource
import signal
import subprocess
import sys

import pytest

from dask_hhpf.errors import RunError
from dask_hhpf.store import RunStore, exists, latest_checkpoint, open_run
from tests.support.stores import (
    assert_same_particles,
    assert_same_rows,
    columns,
    fill_checkpoint,
    made_up_particles,
    made_up_run,
    open_plainly,
)

OLD, NEW = made_up_run(6)[["mean"]], made_up_run(6, shift=1.0)[["mean"]]
EMPTY = OLD.isel(time=[])


def in_child(job):
    """The exit code of a forked process that does the job."""
    child = multiprocessing.get_context("fork").Process(target=job)
    child.start()
    child.join()
    return child.exitcode


def killed_at(moment, job):
    """Do the job in a process that gets SIGKILL before its `moment`-th change to the disk."""

    def doomed():
        changes = itertools.count()

        def count(event, _):
            changing = event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir")
            if changing and next(changes) == moment:
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(count)
        job()

    code = in_child(doomed)
    assert code in (0, -signal.SIGKILL)
    return code != 0


def start(path):
    with RunStore.create(path, EMPTY, overwrite=False) as store:
        store.write(0, columns(OLD, 0, 4), checkpoint=fill_checkpoint(store, 2, chunk_size=7))


def go_on(path):
    with RunStore.resume(path) as store:
        store.write(2, columns(NEW, 2), checkpoint=fill_checkpoint(store, 6, chunk_size=7))


def test_a_kill_at_every_moment_of_a_resume_and_commit(tmp_path):
    means = [*OLD["mean"].values[:2].tolist(), *NEW["mean"].values[2:].tolist()]
    commits = {4: (OLD["mean"].values[:4].tolist(), 2), 2: (means[:2], 2), 6: (means, 6)}
    seen = []
    for moment in itertools.count():
        path = tmp_path / str(moment)
        start(path)
        if not killed_at(moment, lambda path=path: go_on(path)):
            break
        found = open_plainly(path, chunks=None)
        seen.append(rows := found.sizes["time"])
        assert (found["mean"].values.tolist(), latest_checkpoint(path).rows) == commits[rows]
        assert found["time"].values.tolist() == OLD["time"].values[:rows].tolist()
        with RunStore.resume(path) as store:
            checkpoint = store.checkpoint
        assert_same_particles(checkpoint.read(0, 7), made_up_particles(checkpoint.rows))
        assert set((path / "particles").iterdir()) == {
            path / checkpoint.group,
            path / "particles/zarr.json",
        }
        assert not list(path.rglob(".dask-hhpf.*"))
        assert f'"shape":[{rows},3]' in (path / "mean/zarr.json").read_text()
    assert [rows for rows, _ in itertools.groupby(seen)] == [4, 2, 6]


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_kill_at_every_moment_of_creation(tmp_path, overwrite):
    for moment in itertools.count():
        path = tmp_path / str(moment)
        if overwrite:
            start(path)
        if not killed_at(moment, lambda p=path: RunStore.create(p, EMPTY, overwrite=overwrite)):
            break
        if exists(path):
            with RunStore.resume(path) as store:
                assert store.rows in (0, 4 * overwrite)
            assert_same_rows(open_plainly(path, chunks=None), OLD.isel(time=slice(store.rows)))
        else:
            if (path / "zarr.json").exists():
                assert not open_plainly(path, chunks=None).variables
            RunStore.create(path, EMPTY, overwrite=False).close()
            assert os.listdir(path / "particles") == ["zarr.json"]
    assert moment > 10


def test_an_interrupt_just_after_the_commit_does_not_cost_its_checkpoint(tmp_path, monkeypatch):
    start(tmp_path)
    replace = os.replace

    def interrupted(source, target):
        replace(source, target)
        if target == str(tmp_path.resolve() / "zarr.json"):
            raise KeyboardInterrupt

    with RunStore.resume(tmp_path) as store:
        checkpoint = fill_checkpoint(store, 6)
        monkeypatch.setattr(os, "replace", interrupted)
        with pytest.raises(KeyboardInterrupt):
            store.write(4, columns(OLD, 4), checkpoint=checkpoint)
    assert_same_particles(latest_checkpoint(tmp_path).read(0, 7), made_up_particles(6))


def assert_resumable(path):
    assert_same_rows(open_run(path), OLD.isel(time=slice(4)))
    assert_same_particles(latest_checkpoint(path).read(0, 7), made_up_particles(2))
    go_on(path)
    assert open_run(path).sizes["time"] == 6


@pytest.mark.parametrize("limit", [16, 1000], ids=["in a chunk", "in the commit marker"])
def test_a_file_size_limit_is_reported_as_a_full_disk(tmp_path, limit):
    start(tmp_path)

    def limited():
        with RunStore.resume(tmp_path) as store:
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
            with pytest.raises(RunError, match="disk is full.*--resume"):
                fill_checkpoint(store, 6, made_up_particles(6, fast_size=100))
            with pytest.raises(RunError, match="disk is full.*--resume"):
                store.write(4, columns(OLD, 4))
            assert store.rows == 4

    assert in_child(limited) == 0
    assert not list(tmp_path.rglob("*.partial"))
    assert_resumable(tmp_path)


@pytest.fixture
def small_disk(tmp_path):
    mount = ["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", str(tmp_path)]
    if subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("mounting a tmpfs is not permitted here")
    yield tmp_path
    subprocess.run(["umount", str(tmp_path)], check=True)


@pytest.mark.system
def test_a_really_full_disk(small_disk):
    path, ballast = small_disk / "run", small_disk / "ballast"
    start(path)
    with RunStore.resume(path) as store:
        with pytest.raises(RunError, match="disk is full"):
            fill_checkpoint(store, 6, made_up_particles(6, fast_size=20_000))
        with pytest.raises(OSError, match="No space"):
            ballast.write_bytes(bytes(2**20))
        with pytest.raises(RunError, match="disk is full"):
            store.write(4, columns(OLD, 4))
    ballast.unlink()
    assert_resumable(path)
