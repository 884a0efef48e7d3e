"""NetCDF, Zarr, xarray and pandas sources."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from dask_hhpf.errors import InputError
from dask_hhpf.observations import FileFormat, read_observations, read_truth
from tests.support.s3 import s3_bucket, s3_server  # noqa: F401

VARIABLES = ["a", "b", "c"]
TIMES = np.array(["2024-01-01", "2024-01-02T06", "2024-03-01"], dtype="datetime64[ns]")
VALUES = np.array([[1, 4], [np.nan, 5], [3, 6]])
EXPECTED = xr.Dataset(
    {"observation": (("time", "observed"), VALUES)}, {"time": TIMES, "observed": ["a", "c"]}
)
WIDE = xr.Dataset(
    {"C": ("time", VALUES[:, 1]), "a": ("time", VALUES[:, 0]), "crs": 0},
    {"time": TIMES, "month": ("time", [1, 1, 3])},
)
FRAME = pd.DataFrame(VALUES, index=TIMES, columns=["a", "c"])
LONG = FRAME.reset_index(names="time").melt("time")
TWIN = EXPECTED.assign(
    truth=xr.DataArray(np.arange(9.0).reshape(3, 3), {"time": TIMES, "slow": VARIABLES})
)
OBJECTS = {
    "own output": EXPECTED,
    "twin": TWIN,
    "wide dataset": WIDE,
    "one station": WIDE.expand_dims(latitude=[50.0], station=["north"]),
    "other time name": WIDE.rename(time="valid_time"),
    "long dataset": LONG.to_xarray(),
    "array": EXPECTED.observation.T.rename(None),
    "frame": FRAME,
    "time column": FRAME.reset_index(names="Time"),
    "time in index and column": FRAME.reset_index(names="time").set_index("time", drop=False),
    "time zone": FRAME.tz_localize("UTC").tz_convert("Asia/Tokyo"),
    "periods": FRAME.to_period("h"),
    "nullable": FRAME.convert_dtypes(),
    "text cells": FRAME.astype(str),
    "long frame": LONG,
    "long series": LONG.set_index(["time", "variable"])["value"],
}


@pytest.mark.parametrize("name", OBJECTS)
def test_objects(name):
    xr.testing.assert_identical(read_observations(OBJECTS[name], VARIABLES), EXPECTED)


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize("dataset", [WIDE, TWIN], ids=["wide", "twin"])
@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4", 2, 3])
def test_files_are_told_by_content(tmp_path, dataset, kind):
    path = tmp_path / "misnamed.csv"
    if isinstance(kind, int):
        dataset.to_zarr(path, zarr_format=kind, consolidated=False)
    else:
        dataset.to_netcdf(path, format=kind)
    xr.testing.assert_identical(read_observations(path, VARIABLES), EXPECTED)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
def test_zarr_on_s3(s3_bucket):  # noqa: F811
    TWIN.to_zarr(f"{s3_bucket}/twin.zarr", consolidated=False)
    xr.testing.assert_identical(read_observations(f"{s3_bucket}/twin.zarr", VARIABLES), EXPECTED)
    with pytest.raises(InputError, match="absent.zarr cannot be opened as a Zarr store"):
        read_observations(f"{s3_bucket}/absent.zarr", VARIABLES)


def test_twin_gives_its_truth():
    assert_array_equal(read_truth(TWIN, ["c", "b", "z"]), [[2, 1], [5, 4], [8, 7]])


def test_variances_survive_a_second_reading():
    first = read_observations(WIDE.assign(c_variance=("time", [1, np.nan, 2])), VARIABLES)
    assert_array_equal(first.observation_variance.T, [[np.nan] * 3, [1, np.nan, 2]])
    xr.testing.assert_identical(read_observations(first, VARIABLES), first)


def test_series():
    data = read_observations(pd.Series([5, 6], index=range(1871, 1873)), ["flow"])
    assert data.observation.sel(time=1872, observed="flow") == 6


def test_single_precision_times_and_codes_mean_what_was_typed():
    dataset = xr.Dataset({"a": ("time", np.float32([-99.9, 2]))}, {"time": np.float32([0.1, 0.2])})
    data = read_observations(dataset, VARIABLES, format=FileFormat(missing=[-99.9]))
    assert list(data.time.values) == [0.1, 0.2]
    assert_array_equal(data.observation, [[np.nan], [2]])


def test_model_calendars_are_read_as_numbers_on_request(tmp_path):
    time = ("time", [0, 30], {"units": "days since 2000-01-01", "calendar": "360_day"})
    xr.Dataset({"a": ("time", [1, 2])}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    with pytest.raises(InputError, match='360_day .*time_format = "number"'):
        read_observations(tmp_path / "a.nc", VARIABLES)
    data = read_observations(tmp_path / "a.nc", VARIABLES, format=FileFormat(time_format="number"))
    assert list(data.time.values) == [0, 30]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (WIDE.drop_vars(["time", "month"]), "no time coordinate"),
        (WIDE.assign(b=(("time", "depth"), np.ones((3, 2)))), "'b' has dimensions"),
        (WIDE.assign(bb=WIDE.a), "'bb' matches no variable. Did you mean 'b'"),
        (WIDE.assign(b=WIDE.a * 1j), "complex128"),
        (FRAME.iloc[[0, 2, 1]], "row 3: time 2024-01-02T06.* goes backward"),
        (FRAME.reset_index(drop=True), "no time column"),
        (FRAME.set_axis(TIMES - TIMES[0]), "durations"),
        (pd.Series([1.0], index=[0.5]), "has no name"),
        (VALUES, "type ndarray"),
    ],
)
def test_refusals(source, message):
    with pytest.raises(InputError, match=message):
        read_observations(source, VARIABLES)


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_truncated_netcdf(tmp_path, kind):
    path = tmp_path / "cut.nc"
    WIDE.to_netcdf(path, format=kind)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(InputError, match="cut.nc cannot be opened as NetCDF"):
        read_observations(path, VARIABLES)


def test_wrong_paths(tmp_path):
    (tmp_path / "flow.csv").touch()
    with pytest.raises(InputError, match="does not exist. Did you mean 'flow.csv'"):
        read_observations(tmp_path / "flows.csv", VARIABLES)
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="not a Zarr store"):
        read_observations(tmp_path / "empty", VARIABLES)


def test_an_array_too_large_for_memory_is_refused_before_loading():
    names = [f"x{index}" for index in range(200_000)]
    huge = np.broadcast_to(0.0, (10**6, len(names)))
    source = xr.DataArray(huge, {"time": np.arange(10**6), "observed": names})
    with pytest.raises(InputError, match="1,000,000 times of 200,000 variables needs about 5,960"):
        read_observations(source, names)


def test_reference_files(shared):
    nile = read_observations(shared / "data" / "nile.csv", ["volume"])
    assert_array_equal(nile.time, np.arange(1871, 1971))
    odd = read_observations(
        shared / "data" / "twin_odd.csv", [f"x{index}" for index in range(1, 37)]
    )
    plain = np.loadtxt(shared / "data" / "twin_odd.csv", delimiter=",", skiprows=1)
    assert_array_equal(odd.observation, plain[:, 1:])
    enso = read_observations(
        shared / "data" / "enso_oras5.nc", ["Nino34", "WWV"], observe=["Nino34"]
    )
    with xr.open_dataset(shared / "data" / "enso_oras5.nc") as original:
        assert_array_equal(enso.observation[:, 0], original.Nino34)
        assert_array_equal(enso.time, original.time)
