"""A disk that fills up, and folders that are not ours to replace."""

import shutil
import subprocess
from functools import partial

import pytest
import xarray as xr

import dask_hhpf as hh
from tests.support import traps
from tests.support.processes import Cluster, wait_until
from tests.support.stores import snapshot
from tests.support.unbroken import checkpoint_rows


def assert_stopped_by_a_full_disk(run, paper, store):
    assert run.wait() == 1, run.output
    assert "the disk is full" in run.output
    assert run.output.rstrip().endswith("--resume")
    assert "Traceback" not in run.output
    paper.assert_rows_so_far(store)
    assert checkpoint_rows(store) == 8
    assert [path.name for path in store.glob("particles/0*")] == ["00000008"]


def test_a_quota_is_reached(processes, paper, store):
    quota = partial(traps.disk_fills, 10, 4000)
    run = processes.command(paper.words(store, "--scheduler=sync"), quota)
    assert_stopped_by_a_full_disk(run, paper, store)
    paper.run(out=store, resume=True)
    paper.assert_as_unbroken(store)


def test_the_client_writes_for_a_worker_whose_quota_is_reached(processes, paper, store):
    cluster = Cluster(processes)
    cluster.add_worker(partial(traps.disk_fills, 10, 4000))
    run = processes.command(paper.words(store, f"--scheduler={cluster.address}"))
    assert run.wait() == 0, run.output
    assert "a quota is reached" in run.output
    paper.assert_as_unbroken(store)


@pytest.mark.system
def test_a_disk_really_fills(processes, paper, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk]).returncode:
        pytest.skip("mounting a tmpfs is not permitted here")
    try:
        store, gate = disk / "run.zarr", tmp_path / "gate"
        words = paper.words(store, "--scheduler=sync", "--chunk-size=5")
        run = processes.command(words, partial(traps.client_waits, 10, gate))
        wait_until(gate.exists)
        (disk / "ballast").write_bytes(bytes(shutil.disk_usage(disk).free - 50_000))
        gate.unlink()
        assert_stopped_by_a_full_disk(run, paper, store)
        (disk / "ballast").unlink()
        paper.run(out=store, resume=True)
        paper.assert_as_unbroken(store)
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("kind", ["folder", "file", "Zarr store", "link", "run with notes"])
@pytest.mark.parametrize("flag", ["overwrite", "resume"])
def test_what_is_not_ours_is_never_deleted(paper, tmp_path, store, kind, flag):
    (theirs := tmp_path / "theirs").mkdir()
    (theirs / "thesis.txt").write_text("Years of work")
    if kind == "file":
        store.write_text("Years of work")
    elif kind == "Zarr store":
        xr.Dataset({"mean": ("time", [1.0])}).to_zarr(store, consolidated=False)
    elif kind == "link":
        store.symlink_to(theirs)
    else:
        if kind == "run with notes":
            paper.run(out=store, observations=paper.table[:1], seed=1)
        shutil.copytree(theirs, store / "mean", dirs_exist_ok=True)
    before = snapshot(tmp_path)
    with pytest.raises(hh.InputError, match="not a dask-hhpf|is a file|thesis.txt|seed was"):
        paper.run(out=store, **{flag: True})
    after = snapshot(tmp_path)
    assert after.keys() == before.keys()
    if (kind, flag) != ("run with notes", "resume"):  # That one has had a new writer.
        assert after == before


def test_overwrite_replaces_a_run_but_only_once_the_new_one_can_start(paper, store):
    paper.run(out=store, observations=paper.table[:3], seed=1, particles_every=1)
    before = snapshot(store)
    with pytest.raises(hh.InputError, match="--resume.*--overwrite"):
        paper.run(out=store)
    with pytest.raises(hh.InputError, match="memory"):
        paper.run("filter.particles=1000000000000", out=store, overwrite=True)
    assert snapshot(store) == before
    paper.run(out=store, overwrite=True)
    paper.assert_as_unbroken(store)
