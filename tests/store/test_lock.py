"""One writer at a time, with file locks and with leases."""

import errno
import fcntl
import json
import multiprocessing
import os
import shutil
import signal

import pytest

from dask_hhpf.errors import InputError, RunError
from dask_hhpf.store import RunStore, check_writable, lease, open_run
from dask_hhpf.store.folder import LocalFiles
from tests.support.stores import columns, made_up_run

fork = multiprocessing.get_context("fork")


@pytest.fixture
def no_locks(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")  # as Lustre does without -o flock

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.05)


@pytest.mark.parametrize("leased", [False, True])
def test_a_writer_blocks_others_until_it_is_killed(tmp_path, request, leased):
    if leased:
        request.getfixturevalue("no_locks")
    ours, theirs = fork.Pipe()

    def hold():
        with RunStore.create(tmp_path, made_up_run(0), overwrite=False):
            if os.fork() == 0:  # a forked worker that outlives the writer
                ours.close()
                theirs.send("held")
                theirs.poll(60)
                os._exit(0)
            signal.pause()

    writer = fork.Process(target=hold)
    writer.start()
    with ours:
        try:
            assert ours.poll(60)
            for attempt in (
                lambda: RunStore.resume(tmp_path),
                lambda: RunStore.create(tmp_path, made_up_run(0), overwrite=True),
                lambda: check_writable(tmp_path, overwrite=True),
            ):
                with pytest.raises(InputError, match="Another writer"):
                    attempt()
            assert open_run(tmp_path).sizes["time"] == 0
        finally:
            writer.kill()
            writer.join()
        with RunStore.resume(tmp_path), pytest.raises(InputError, match="Another writer"):
            RunStore.resume(tmp_path)
    assert not list(tmp_path.glob(".dask-hhpf.*"))


@pytest.mark.usefixtures("no_locks")
def test_a_silent_lease_lapses_and_its_holder_can_commit_no_more(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 600)
    with RunStore.create(tmp_path, made_up_run(0), overwrite=False) as paused:
        monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.05)
        monkeypatch.setattr(lease, "LAPSE_SECONDS", 0.1)
        with RunStore.resume(tmp_path) as successor:
            with pytest.raises(RunError, match="took over"):
                paused.write(0, columns(made_up_run(5)))
            paused.close()
            successor.write(0, columns(made_up_run(2)))
    assert json.loads((tmp_path / "time/zarr.json").read_text())["shape"] == [2]


def test_a_writer_whose_store_was_replaced_stops(tmp_path):
    with RunStore.create(tmp_path, made_up_run(0), overwrite=False) as first:
        shutil.rmtree(tmp_path)
        with RunStore.create(tmp_path, made_up_run(0), overwrite=False):
            with pytest.raises(RunError, match="moved or deleted"):
                first.write(0, columns(made_up_run(2)))
            first.close()
            with pytest.raises(InputError, match="Another writer"):
                RunStore.resume(tmp_path)


@pytest.mark.parametrize("code", [524, errno.ENOTSUP])
def test_a_mount_that_refuses_locks_gets_a_lease(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, "Not supported")

    monkeypatch.setattr(fcntl, "flock", flock)
    with RunStore.create(tmp_path, made_up_run(0), overwrite=False):
        assert [path.name for path in tmp_path.glob(".dask-hhpf.*")] == [".dask-hhpf.lease.1"]


@pytest.mark.usefixtures("no_locks")
def test_a_lease_whose_write_is_repeated_is_still_ours(tmp_path, monkeypatch):
    put_new = LocalFiles.put_new
    monkeypatch.setattr(LocalFiles, "put_new", lambda *given: [put_new(*given) for _ in range(2)])
    with RunStore.create(tmp_path, made_up_run(0), overwrite=False) as store:
        store.write(0, columns(made_up_run(3)))
    assert open_run(tmp_path).sizes["time"] == 3


def test_a_file_that_a_reader_holds_for_a_moment_is_replaced_after_it(tmp_path, monkeypatch):
    replace, refusals = os.replace, []

    def as_on_windows(source, target):
        if target.endswith("zarr.json") and len(refusals) < 3:
            refusals.append(target)
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    with RunStore.create(tmp_path, made_up_run(0), overwrite=False) as store:
        monkeypatch.setattr(os, "replace", as_on_windows)
        store.write(0, columns(made_up_run(3)))
    assert (len(refusals), open_run(tmp_path).sizes["time"]) == (3, 3)
