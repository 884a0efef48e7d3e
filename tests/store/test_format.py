"""format_1.zip was written by release 0.1.0. Never regenerate it: later releases must resume it."""

import shutil
from pathlib import Path

import numpy as np

from dask_hhpf.store import RunStore, open_run


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path)
    with RunStore.resume(tmp_path) as store:
        assert (store.rows, store.checkpoint.rows, store.checkpoint.time) == (3, 2, 1.0)
        slow, fast, log_weight, _ = store.checkpoint.read(0, 3)
        store.write(2, {"time": np.array([1.5, 2.0]), "mean": np.array([[6.0, 7], [8, 9]])})
    assert slow.tolist() == [[0, 1], [2, 3], [4, 5]]
    assert fast.tolist() == [[[10]], [[11]], [[12]]]
    assert log_weight.tolist() == [0, -1, -np.inf]
    assert open_run(tmp_path)["mean"].sel(slow="y").values.tolist() == [1, 3, 7, 9]
