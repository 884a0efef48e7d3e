"""One-shot stores, and the rules for replacing any store."""

import numpy as np
import pytest
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.store import RunStore, check_writable, exists, open_run, whole, write_dataset
from tests.support.stores import columns, fill_checkpoint, made_up_run, open_plainly, snapshot

TWIN = xr.Dataset({"truth": ("time", [1.0, 2.0])}, {"time": [0.5, 1.0]})
WRITERS = [
    check_writable,
    lambda path, overwrite: write_dataset(TWIN, path, overwrite=overwrite, kind="twin"),
    lambda path, overwrite: RunStore.create(path, made_up_run(0), overwrite=overwrite).close(),
]


@pytest.fixture
def run(tmp_path):
    with RunStore.create(tmp_path / "run", made_up_run(0), overwrite=False) as store:
        store.write(0, columns(made_up_run(4)), checkpoint=fill_checkpoint(store, 4), keep=True)
    return tmp_path / "run"


def test_every_kind_of_variable_comes_back(tmp_path, monkeypatch):
    monkeypatch.setattr(whole, "_CHUNK_BYTES", 16)
    dataset = xr.Dataset(
        {
            "state": (("slow", "time"), np.arange(6, dtype="float32").reshape(2, 3).T.T),
            "flag": ("time", [True, False, True]),
            "residual": 0.25,
            "label": "é <b>",
            "nothing": (("time", "fast"), np.empty((3, 0))),
        },
        {
            "time": np.array(["1700-01-01", "2200-01-01T00:00:00.000000001", "NaT"], "M8[ns]"),
            "lead": ("time", np.array([0, 1, 7], "m8[h]").astype("m8[ns]")),
            "slow": ["θ", "a/b"],
        },
        {"weights": np.array([1.0, 2.0]), "nested": {"a": [1]}},
    )
    write_dataset(dataset.chunk(time=1), tmp_path / "a/b", overwrite=False, kind="forecast")
    found = open_plainly(tmp_path / "a/b")
    xr.testing.assert_equal(found, dataset)
    expected = {"kind": "forecast", "format_version": 1, "weights": [1, 2], "nested": {"a": [1]}}
    assert expected.items() <= found.attrs.items()
    assert not exists(tmp_path / "a/b")
    with pytest.raises(InputError, match="holds a forecast, not a run"):
        RunStore.resume(tmp_path / "a/b")


@pytest.mark.parametrize("write", WRITERS)
def test_nothing_is_replaced_unasked_and_nothing_of_the_users_ever(write, run, tmp_path):
    TWIN.to_zarr(tmp_path / "theirs", consolidated=False)
    (tmp_path / "file").write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(InputError, match="--resume.*--overwrite"):
        write(run, overwrite=False)
    for name in ("theirs", "file", "file/below", "."):
        with pytest.raises(InputError, match="another location"):
            write(tmp_path / name, overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("name", ["notes.txt", "mean/c.png", "particles/00000004/a", "own/c.0"])
def test_a_users_file_inside_a_store_stops_overwrite_and_outlives_a_resume(run, name):
    (run / name).parent.mkdir(exist_ok=True)
    (run / name).write_text("mine")
    before = snapshot(run)
    for write in WRITERS:
        with pytest.raises(InputError, match=name):
            write(run, overwrite=True)
    assert snapshot(run) == before
    RunStore.resume(run).close()
    assert (run / name).read_text() == "mine"


def test_overwrite_follows_no_link(run, tmp_path):
    (run / "mean").rename(tmp_path / "elsewhere")
    (run / "mean").symlink_to(tmp_path / "elsewhere")
    with pytest.raises(InputError, match="'mean'"):
        write_dataset(TWIN, run, overwrite=True, kind="twin")


def test_overwrite_leaves_nothing_of_the_old_store_even_when_reading_from_it(run):
    write_dataset(open_run(run)[["ess"]], run, overwrite=True, kind="twin")
    assert sorted(path.name for path in run.iterdir()) == ["ess", "time", "zarr.json"]
    assert open_run(run)["ess"].values.tolist() == [1.5, 2.5, 3.5, 4.5]


def test_an_unstorable_dataset_is_refused_before_the_old_store_goes(run):
    before = snapshot(run)
    for dataset in (TWIN.assign_attrs(a=object()), TWIN.rename(truth="../up"), TWIN * 1j):
        with pytest.raises(InputError):
            write_dataset(dataset, run, overwrite=True, kind="twin")
    assert snapshot(run) == before


def test_check_writable_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "a/b/run.zarr", overwrite=False)
    check_writable(tmp_path, overwrite=False)
    assert not list(tmp_path.iterdir())
