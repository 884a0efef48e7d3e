"""Readings that share a time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dask_hhpf.errors import InputError
from dask_hhpf.observations import read_observations, read_truth

NAN = np.nan
WIDE = pd.DataFrame(
    {
        "time": [1.0, 1, 1, 1, 2, 2, 3, 3],
        "a": [1, NAN, 3, 4, NAN, NAN, 7, NAN],
        "b": [NAN, 2, NAN, 5, NAN, NAN, NAN, 8],
        "a_variance": [0.1, 9, NAN, 0.4, NAN, NAN, 0.7, NAN],
    }
)
LONG = pd.concat(
    [
        pd.DataFrame({"time": WIDE.time, "variable": name, "value": WIDE[name], "variance": own})
        for name, own in (("a", WIDE.a_variance), ("b", NAN))
    ],
    ignore_index=True,
)


def saved(frame, kind, path):
    dataset = xr.Dataset({name: ("time", frame[name].to_numpy()) for name in frame})
    if kind == "text":
        frame.to_csv(path, index=False)
    elif kind == "netcdf":
        dataset.to_netcdf(path)
    elif kind == "zarr":
        dataset.to_zarr(path, consolidated=False)
    return {"frame": frame, "dataset": dataset}.get(kind, path)


@pytest.mark.parametrize("kind", ["frame", "dataset", "text", "netcdf", "zarr"])
@pytest.mark.parametrize("frame", [WIDE, LONG], ids=["wide", "long"])
def test_every_reading_gets_a_place_in_the_fewest_rows(frame, kind, tmp_path, caplog):
    data = read_observations(saved(frame, kind, tmp_path / "readings"), ["a", "b"])
    assert_array_equal(data["time"], [1, 1, 1, 2, 3])
    assert_array_equal(data["observation"].T, [[1, 3, 4, NAN, 7], [2, 5, NAN, NAN, 8]])
    assert_array_equal(data["observation_variance"].T, [[0.1, NAN, 0.4, NAN, 0.7], [NAN] * 5])
    (warning,) = caplog.messages
    assert "3 readings repeat a variable at the same time, first 'a' at time 1 on " in warning
    xr.testing.assert_identical(read_observations(data, ["a", "b"]), data)


def test_different_sensors_share_a_row_without_a_warning(caplog):
    times = ["2024-01-31 06:00Z", "2024-01-31 07:00+01"]
    frame = pd.DataFrame({"time": times, "a": [1, NAN], "b": [NAN, 2]})
    assert_array_equal(read_observations(frame, ["a", "b"])["observation"], [[1, 2]])
    assert not caplog.messages


def test_a_truth_may_repeat_a_time_only_if_it_agrees(caplog):
    frame = pd.DataFrame({"time": [1.0, 1, 1, 2], "a": [3, NAN, 3, 4], "b": [NAN, 5, 5, 6]})
    assert_array_equal(read_truth(frame, ["a", "b"]), [[3, 5], [4, 6]])
    assert not caplog.messages
    for spoilt in (WIDE, LONG):
        with pytest.raises(InputError, match="row 3: time 1 of 'a' is a duplicate of row 1"):
            read_truth(spoilt, ["a", "b"])
