"""Moorings, groups, swaths and a model's own output; and a run as other programs read it."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.observations.axes import axis_of
from tests.support.grids import members, still

SENSOR = hh.Sensor(variance=1.0)
SPHERE = {"lat": [0.0, 60.0], "lon": [0.0, 20.0]}
DAYS = pd.to_datetime(["2023-05-02", "2023-05-03"])
CLOCK = {"start": "2023-05-01", "time_unit": "days"}
SHIP = pd.DataFrame({"time": DAYS, "lat": 5.0, "lon": 5.0, "h": [1.0, 2.0]})


@pytest.mark.parametrize("units", ["degrees_E", "degree_E", "degreesE", "degreeE", "degree_east"])
def test_cfs_spellings_of_degrees(units):
    assert axis_of("xt", {"units": units, "axis": "X"}) == "lon"
    assert axis_of("yt", {"units": units.replace("E", "N").replace("east", "north")}) == "lat"


@pytest.mark.parametrize("latitudes", [[55.0, 56.0], [55.0]])
def test_a_mooring_whose_places_have_dimensions_of_their_own(latitudes):
    data = xr.Dataset(
        {"h": (("TIME", "DEPTH"), [[np.nan, 1.0], [np.nan, 2.0]])},
        {"TIME": DAYS, "LATITUDE": latitudes, "LONGITUDE": [7.0] * len(latitudes)},
    )
    model = still(members(**SPHERE), **CLOCK)
    run = hh.assimilate(model, SENSOR, data)
    assert run["observation"].values.tolist() == [1, 2]
    assert run["reading_lat"].values.tolist() == [latitudes[0], latitudes[-1]]
    with pytest.raises(hh.InputError, match="varies along 'DEPTH'"):
        hh.assimilate(model, SENSOR, data.fillna(0))


def test_iodas_groups(tmp_path):
    groups = {
        "MetaData": {"dateTime": DAYS, "latitude": [1.0, 2.0], "longitude": [3.0, 4.0]},
        "HofX": {"h": [8.0, 9.0]},
        "ObsValue": {"h": [1.0, 2.0]},
        "ObsError": {"h": [0.5, 3.0]},
    }
    xr.Dataset(coords={"Location": [0, 1]}).to_netcdf(tmp_path / "ioda.nc")
    for group, columns in groups.items():
        data = xr.Dataset({name: ("Location", values) for name, values in columns.items()})
        data.to_netcdf(tmp_path / "ioda.nc", mode="a", group=group)
    run = hh.assimilate(still(members(**SPHERE), **CLOCK), SENSOR, tmp_path / "ioda.nc")
    found = run[["observation", "observation_variance", "reading_lat"]].to_array()
    assert found.values.tolist() == [[1, 2], [0.25, 9], [1, 2]]


def test_the_lines_of_a_swath_are_no_stations():
    pixels = "line", "cell"
    values = np.arange(6.0).reshape(3, 2)
    data = xr.Dataset(
        {"time": (pixels, values // 2), "wind": (pixels, values)},
        {"lat": (pixels, values), "lon": (pixels, values)},
    )
    assert hh.read_observations(data)["observation"].values.ravel().tolist() == list(range(6))


def test_a_ragged_array_that_counts_along_its_own_dimension_is_refused():
    data = xr.Dataset(
        {"h": ("n", [1.0, 2, 3]), "size": ("buoy", [2, 1], {"sample_dimension": "buoy"})},
        {"time": ("n", [0.0, 1, 0])},
    )
    with pytest.raises(hh.InputError, match="sample_dimension of 'size'"):
        hh.read_observations(data)


def test_a_models_own_output_is_a_grid_and_the_run_opens_in_netcdf4(tmp_path):
    described = {"grid_mapping": "crs", "valid_min": 270.0, "standard_name": "air_temperature"}
    output = xr.Dataset(
        {
            "h": (("t", "lat", "lon"), np.zeros((1, 2, 2)), described),
            "edges": (("lat", "side"), [[-30.0, 30], [30, 90]]),
            "crs": 0,
        },
        SPHERE | {"t": DAYS[:1]},
    )
    output["lat"].attrs["bounds"] = "edges"
    output.to_netcdf(tmp_path / "output.nc")
    model = hh.Model(variables=tmp_path / "output.nc", step=lambda fields: fields, **CLOCK)
    assert model.system.fields.description() == {"h": {"lat": "lat", "lon": "lon"}}

    hh.assimilate(model, SENSOR, SHIP, out=tmp_path / "run.zarr").to_netcdf(tmp_path / "run.nc")
    with netCDF4.Dataset(tmp_path / "run.nc") as file:
        time = file["time"]
        assert str(netCDF4.num2date(time[1], time.units, time.calendar)) == "2023-05-03 00:00:00"
        assert file["h_std"][:].count() == 8
        assert file["h_std"].standard_name == "air_temperature standard_error"
