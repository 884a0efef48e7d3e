"""Rows and commits, as plain xarray sees them."""

import shutil
import tempfile

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_hhpf.errors import InputError
from dask_hhpf.store import RunStore, exists, latest_checkpoint, open_run
from tests.support.stores import (
    assert_same_rows,
    columns,
    fill_checkpoint,
    made_up_run,
    open_plainly,
    snapshot,
)


@pytest.mark.parametrize("calendar", [False, True])
def test_plain_xarray_reads_back_exactly_what_was_committed(tmp_path, calendar):
    run = made_up_run(700, calendar=calendar)
    with RunStore.create(tmp_path, run.isel(time=[]), overwrite=False) as store:
        assert_same_rows(open_plainly(tmp_path), run.isel(time=[]))
        store.write(0, columns(run, 0, 500), attrs={"status": "running", "count": np.int64(3)})
        assert_same_rows(store.read(), run.isel(time=slice(500)))
    with RunStore.resume(tmp_path) as store:
        assert (store.rows, store.checkpoint) == (500, None)
        store.write(500, columns(run, 500))
        store.write(700, columns(run, 700), attrs={"status": "done"})
    for consolidated in (None, False):
        found = open_plainly(tmp_path, consolidated=consolidated)
        assert_same_rows(found, run)
    expected = {"seed": 7, "status": "done", "count": 3, "format_version": 1, "kind": "run"}
    assert expected.items() <= found.attrs.items()
    assert found["mean"].attrs == {"units": "K"}


@settings(derandomize=True, max_examples=8, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, 600), st.integers(0, 600), st.booleans()), max_size=5))
def test_any_sequence_of_appends_rewrites_and_resumes_matches_a_list(steps):
    template = xr.Dataset({"ess": ("time", np.empty(0))}, {"time": np.empty(0)})
    expected = []
    with tempfile.TemporaryDirectory() as folder:
        store = RunStore.create(folder, template, overwrite=False)
        for number, (back, count, reopen) in enumerate(steps):
            first = max(0, len(expected) - back)
            time = np.arange(first, first + count, dtype=float)
            store.write(first, {"time": time, "ess": time + 1e4 * number})
            expected[first:] = time + 1e4 * number
            if reopen:
                store.close()
                store = RunStore.resume(folder)
        store.close()
        assert open_run(folder)["ess"].values.tolist() == expected


def test_a_reader_keeps_its_rows_while_the_run_rewinds_and_goes_on(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = made_up_run(30)
    with RunStore.create("a run::[1]#.zarr", made_up_run(0), overwrite=False) as store:
        store.write(0, columns(run, 0, 20))
        reader = open_run("a run::[1]#.zarr")
        store.write(5, columns(run, 5, 8))
        assert_same_rows(reader, run.isel(time=slice(20)))
    assert reader.encoding["source"] == str(tmp_path.resolve() / "a run::[1]#.zarr")


def test_ten_thousand_rows_take_few_files_and_a_commit_touches_a_fixed_number(tmp_path):
    run = made_up_run(10_000, slow=36, members=32)
    with RunStore.create(tmp_path, run.isel(time=[]), overwrite=False) as store:
        store.write(0, columns(run, 0, 9_999))
        before = {path: path.stat().st_ino for path in tmp_path.rglob("c.*")}
        store.write(9_999, columns(run, 9_999))
    assert sum(path.stat().st_ino != inode for path, inode in before.items()) <= 14
    assert len(list(tmp_path.rglob("*"))) < 400


def test_a_wide_model_has_small_chunks(tmp_path):
    run = made_up_run(9, slow=3600, members=32)
    with RunStore.create(tmp_path, run.isel(time=[]), overwrite=False) as store:
        store.write(0, columns(run))
    found = open_run(tmp_path)
    assert_same_rows(found, run)
    for array in found.data_vars.values():
        assert np.prod(array.encoding["chunks"]) * array.dtype.itemsize < 4e6


def test_a_run_that_observes_nothing_and_keeps_no_sample(tmp_path):
    run = made_up_run(4, members=0).isel(observed=[])
    with RunStore.create(tmp_path, run.isel(time=[]), overwrite=False) as store:
        store.write(0, columns(run))
    RunStore.resume(tmp_path).close()
    assert_same_rows(open_plainly(tmp_path), run)


def test_a_wrong_write_changes_nothing(tmp_path):
    run = made_up_run(6)
    with RunStore.create(tmp_path, made_up_run(0), overwrite=False) as store:
        store.write(0, columns(run, 0, 4), checkpoint=fill_checkpoint(store, 3))
        before, new = snapshot(tmp_path), columns(run, 4)
        for first, given_columns, message in [
            (5, new, "not from 5"),
            (2, new, "not from 2"),
            (4, {"time": new["time"]}, "missing"),
            (4, new | {"mean": new["mean"][:, :1]}, "shape"),
            (4, new | {"time": new["time"].astype("M8[s]")}, "calendar"),
        ]:
            with pytest.raises(ValueError, match=message):
                store.write(first, given_columns)
        assert snapshot(tmp_path) == before


@pytest.mark.parametrize("opener", [open_run, RunStore.resume])
def test_a_lost_row_chunk_is_not_read_as_fill_values(tmp_path, opener):
    with RunStore.create(tmp_path, made_up_run(0), overwrite=False) as store:
        store.write(0, columns(made_up_run(4)))
    (tmp_path / "mean/c.0.0").unlink()
    with pytest.raises(InputError, match="mean/c.0.0 .* missing"):
        opener(tmp_path)


def test_a_signature_tells_these_particles_from_others_at_their_path(tmp_path):
    def written(path):
        run = made_up_run(4)
        with RunStore.create(path, run.isel(time=[]), overwrite=True) as store:
            store.write(0, columns(run, 0, 4), checkpoint=fill_checkpoint(store, 4))
            return store.checkpoint

    checkpoint = written(tmp_path / "run")
    signature = checkpoint.signature()
    assert signature is not None
    assert written(tmp_path / "run").signature() not in (signature, None)
    next((tmp_path / "run" / checkpoint.group / "slow_state").glob("c.*")).unlink()
    assert checkpoint.signature() is None
    shutil.rmtree(tmp_path / "run")
    assert checkpoint.signature() is None


def test_other_things_and_newer_formats_are_refused_by_name(tmp_path):
    (tmp_path / "file").write_text("1,2")
    (tmp_path / "broken").mkdir()
    (tmp_path / "broken/zarr.json").write_text("{")
    xr.Dataset({"a": 1}).to_zarr(tmp_path / "theirs", consolidated=False)
    RunStore.create(tmp_path / "newer", made_up_run(0), overwrite=False).close()
    root = tmp_path / "newer/zarr.json"
    root.write_text(root.read_text().replace('"format_version":1', '"format_version":3'))
    before = snapshot(tmp_path)
    for opener in (open_run, RunStore.resume, latest_checkpoint):
        for name in ("absent", "file", "broken", "theirs"):
            assert not exists(tmp_path / name)
            with pytest.raises(InputError, match="no dask-hhpf store"):
                opener(tmp_path / name)
        with pytest.raises(InputError, match="format_version 3.*Upgrade"):
            opener(tmp_path / "newer")
    assert snapshot(tmp_path) == before
