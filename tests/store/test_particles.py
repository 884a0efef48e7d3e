"""Checkpoints: written by chunk, read by any range, deleted when superseded."""

import json
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from dask_hhpf.errors import RunError
from dask_hhpf.store import RunStore, latest_checkpoint
from tests.support.stores import (
    assert_same_particles,
    columns,
    fill_checkpoint,
    made_up_particles,
    made_up_run,
    open_plainly,
)


@pytest.fixture
def store(tmp_path):
    with RunStore.create(tmp_path, made_up_run(0), overwrite=False) as store:
        store.write(0, columns(made_up_run(9)))
        yield store


def groups(path):
    return sorted(int(group.name) for group in (path / "particles").glob("0*"))


@pytest.mark.parametrize(("fast_size", "dtype"), [(4, "float64"), (4, "float32"), (0, "float64")])
def test_every_range_reads_back_and_xarray_agrees(store, tmp_path, fast_size, dtype):
    state = made_up_particles(9, fast_size=fast_size, dtype=dtype)
    slow, fast, log_weight, _ = state
    slow[:3], slow[4, 1], log_weight[:3] = np.nan, np.inf, -np.inf
    state = state._replace(slow_state=np.asfortranarray(slow))
    store.write(9, {}, checkpoint=fill_checkpoint(store, 9, state))
    checkpoint = pickle.loads(pickle.dumps(latest_checkpoint(tmp_path)))
    assert checkpoint == store.checkpoint
    for start in range(8):
        for stop in range(start, 8):
            assert_same_particles(checkpoint.read(start, stop), [a[start:stop] for a in state])
    for found in (
        open_plainly(tmp_path, group="particles/00000009"),
        open_plainly(tmp_path / "particles/00000009"),
    ):
        np.testing.assert_array_equal(found["slow_state"].sel(slow="x2"), slow[:, 1])
        np.testing.assert_array_equal(found["log_weight"], log_weight)
        assert ("fast_state" in found) == bool(fast_size)
        if fast_size:
            np.testing.assert_array_equal(found["fast_state"], fast)
        assert (found.attrs["rows"], found.attrs["time"]) == (9, 9 / 16)


def test_only_kept_and_current_groups_remain(store, tmp_path):
    for rows in (0, 2, 4):
        store.write(9, {}, checkpoint=fill_checkpoint(store, rows), keep=rows == 2)
    fill_checkpoint(store, 5)
    sixth, _ = fill_checkpoint(store, 6), fill_checkpoint(store, 8)
    store.write(9, {}, checkpoint=sixth)
    assert groups(tmp_path) == [2, 6, 8]
    store.close()
    assert groups(tmp_path) == [2, 6]
    with RunStore.resume(tmp_path) as resumed:
        resumed.write(9, {}, checkpoint=fill_checkpoint(resumed, 9))
    assert groups(tmp_path) == [2, 9]


def test_a_committed_checkpoint_cannot_be_changed_but_can_be_kept(store, tmp_path):
    store.write(9, {}, checkpoint=fill_checkpoint(store, 4))
    again = fill_checkpoint(store, 4, made_up_particles(5), chunk_size=2)
    store.write(9, {}, checkpoint=again, keep=True)
    assert_same_particles(store.checkpoint.read(0, 7), made_up_particles(4))
    store.write(9, {}, checkpoint=fill_checkpoint(store, 9))
    assert groups(tmp_path) == [4, 9]


def test_a_task_of_an_abandoned_attempt_cannot_spoil_the_next(store):
    old = fill_checkpoint(store, 4, chunk_size=3)
    store.write(9, {}, checkpoint=fill_checkpoint(store, 4, chunk_size=2))
    with pytest.raises(RunError, match="abandoned"):
        old.write(0, made_up_particles(5, particles=3))
    assert_same_particles(store.checkpoint.read(0, 7), made_up_particles(4))


def test_a_checkpoint_with_a_hole_does_not_replace_a_whole_one(store, tmp_path):
    store.write(9, {}, checkpoint=fill_checkpoint(store, 4))
    holed = fill_checkpoint(store, 9)
    (tmp_path / holed.group / "fast_state/c.1.0.0").unlink()
    with pytest.raises(RunError, match="never reached"):
        store.write(9, {}, checkpoint=holed)
    assert_same_particles(latest_checkpoint(tmp_path).read(0, 7), made_up_particles(4))


@pytest.mark.parametrize(
    "damage",
    [
        None,
        lambda _: b"",
        lambda _: bytes(4),
        lambda b: b[:-9],
        lambda b: bytes([b[0] ^ 1]) + b[1:],
    ],
)
def test_a_lost_or_damaged_chunk_is_an_error(store, tmp_path, damage):
    store.write(9, {}, checkpoint=fill_checkpoint(store, 9))
    chunk = tmp_path / "particles/00000009/slow_state/c.1.0"
    if damage:
        chunk.write_bytes(damage(chunk.read_bytes()))
    else:
        chunk.unlink()
    with pytest.raises(RunError, match="c.1.0 .* " + ("damaged" if damage else "missing")):
        store.checkpoint.read(2, 5)


def test_a_large_chunk_is_written_and_read_without_copies(store):
    state = made_up_particles(9, particles=1000, fast_size=500)
    tracemalloc.start()
    try:
        checkpoint = fill_checkpoint(store, 9, state, chunk_size=1000)
        assert tracemalloc.get_traced_memory()[1] < 0.1 * state[1].nbytes
        checkpoint.read(0, 1000)
        assert tracemalloc.get_traced_memory()[1] < 1.1 * state[1].nbytes
    finally:
        tracemalloc.stop()


def test_the_root_describes_the_newest_groups_and_older_ones_open_by_path(
    store, tmp_path, monkeypatch
):
    monkeypatch.setattr("dask_hhpf.store.commit.LISTED_GROUPS", 1)
    for rows in (2, 4):
        store.write(9, {}, checkpoint=fill_checkpoint(store, rows), keep=True)
    root = Path(store.location)
    listed = json.loads((root / "zarr.json").read_text())["consolidated_metadata"]["metadata"]
    assert "particles/00000004/slow_state" in listed
    assert "particles/00000002" not in listed
    assert "slow_state" in xr.open_zarr(root / "particles/00000002")
