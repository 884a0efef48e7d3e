"""A program's output is read by its labels."""

import sys

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.dynamics.program.state_file import MemberFailed, read_state
from dask_hhpf.system.fields import Fields

H = xr.DataArray(
    np.arange(16.0).reshape(4, 4),
    {"lat": [-30.1, -10.1, 10.1, 30.1], "lon": [0.0, 90, 180, 270]},
    ("lat", "lon"),
    name="h",
)


def read_back(written, names, folder):
    written.to_netcdf(folder / "output.nc")
    with netCDF4.Dataset(folder / "output.nc") as file:
        return read_state(file, names)


@pytest.mark.parametrize(
    "written",
    [
        H,
        H.T,
        H.T.drop_vars(["lat", "lon"]),
        H[::-1],
        H[::-1, ::-1].T,
        H.assign_coords(lon=(H.lon + 180) % 360 - 180).sortby("lon"),
        H.assign_coords(lat=H.lat.astype("float32"))[::-1],
        H.assign_coords(lat=[1, 2, 3, 4]),
        H.T.expand_dims(time=1),
        H.rename(lat="row", lon="column"),
    ],
)
def test_a_field_is_read_in_the_models_order(written, tmp_path):
    state = read_back(written, Fields({"h": H}, ""), tmp_path)
    np.testing.assert_array_equal(state, H.values.ravel())


def test_a_field_on_another_grid_is_a_bad_file(tmp_path):
    with pytest.raises(MemberFailed, match="other values of `lat`"):
        read_back(H.assign_coords(lat=H.lat + 5), Fields({"h": H}, ""), tmp_path)


def test_variables_are_read_by_their_names(tmp_path):
    written = xr.Dataset({"state": ("slow", [3.0, 1, 2], {"names": "c a b"})})
    assert read_back(written, ["a", "b", "c"], tmp_path).tolist() == [1, 2, 3]


def test_a_program_that_turns_its_output_is_simulated_at_a_tables_own_times():
    turn = """import sys, netCDF4
with netCDF4.Dataset(sys.argv[1]) as given, netCDF4.Dataset(sys.argv[2], "w") as made:
    made.createDimension("lon", 4)
    made.createDimension("lat", 4)
    made.createVariable("h", "f8", ("lon", "lat"))[:] = given["h"][:].T + given.interval"""
    model = hh.Model(
        variables=H.to_dataset(),
        program=[sys.executable, "-c", turn, "{input}", "{output}"],
        prior_mean={"h": H},
        prior_covariance=1e-12,
    )
    places = pd.DataFrame({"time": [1.0, 3.5], "lat": 10.1, "lon": 90.0, "h": 0.0})
    twin = hh.simulate(model, hh.Sensor(variance=1e-12), places=places)
    np.testing.assert_allclose(twin["observation"], [9 + 1, 9 + 3.5], atol=1e-4)
