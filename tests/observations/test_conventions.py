"""NetCDF's conventions: stations, trajectories, ranges, flags and old reference dates."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.observations import read_observations
from tests.support.grids import members, still

NAN, HOURS = np.nan, {"units": "hours since 1995-03-01"}
IDS = ("site", np.array([b"Ash", b"Oak"]), {"cf_role": "timeseries_id"})
FEATURES = {
    "orthogonal": {
        "time": ("time", [0, 1, 2], HOURS),
        "h": (("site", "time"), [[1, 2, NAN], [NAN, 4, 5]]),
    },
    "padded": {
        "time": (("site", "obs"), [[0, 1, NAN], [1, 2, NAN]], HOURS),
        "h": (("site", "obs"), [[1, 2, NAN], [4, 5, NAN]]),
    },
    "contiguous": {
        "time": ("obs", [0, 1, 1, 2], HOURS),
        "h": ("obs", [1, 2, 4, 5]),
        "size": ("site", [2, 2], {"sample_dimension": "obs"}),
    },
    "indexed": {
        "time": ("obs", [0, 1, 1, 2], HOURS),
        "h": ("obs", [1, 4, 2, 5]),
        "index": ("obs", [0, 1, 0, 1], {"instance_dimension": "site"}),
    },
}


@pytest.mark.parametrize("form", FEATURES)
def test_stations(form, tmp_path):
    xr.Dataset(FEATURES[form] | {"name": IDS}, {"x": ("site", [0.0, 2.0])}).to_netcdf(
        path := tmp_path / "f.nc"
    )
    for data in (hh.read_observations(path), read_observations(path, ["h@Ash", "h@Oak"])):
        assert data["observed"].values.tolist() == ["h@Ash", "h@Oak"]
        np.testing.assert_array_equal(data["observation"].T, [[1, 2, NAN], [NAN, 4, 5]])
        assert data["time"][-1] == np.datetime64("1995-03-01T02")
    model = still(members(x=range(3)), start="1995-03-01", time_unit="hours")
    run = hh.assimilate(model, hh.Sensor(variance=1), path)
    assert run[["observation", "reading_x"]].to_array().values.tolist() == [
        [1, 2, 4, 5],
        [0, 0, 2, 2],
    ]


@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("f4", {"valid_range": np.array([0.1, 30.1], "f4")}),
        (
            "i2",
            {"scale_factor": 0.1, "add_offset": 10.0, "valid_range": np.array([-99, 201], "i2")},
        ),
        ("i4", {"valid_max": np.int32(30)}),
        ("i2", {}),
    ],
)
def test_what_netcdf4_masks_is_missing(kind, attributes, tmp_path):
    with netCDF4.Dataset(path := tmp_path / "f.nc", "w") as file:
        file.createDimension("time", 5)
        file.createVariable("time", "f8", "time")[:] = range(5)
        (variable := file.createVariable("h", kind, "time")).setncatts(attributes)
        variable[:4] = [0.1, 30.1, 55, -4]
    with netCDF4.Dataset(path) as file:
        expected = file["h"][:].astype(float).filled(NAN)
    assert 0 < np.isnan(expected).sum() < 4
    np.testing.assert_allclose(hh.read_observations(path)["observation"][:, 0], expected, 1e-6)


@pytest.mark.parametrize(
    "flags",
    [
        (
            [1, 4, 2, 9],
            {"flag_values": [1, 2, 4, 9], "flag_meanings": "good probably_good bad_data missing"},
        ),
        ([0, 3, 1, 2], {"flag_masks": [1, 2], "flag_meanings": "daylight sensor_failure"}),
    ],
)
def test_values_that_are_flagged_bad_are_missing(flags):
    data = xr.Dataset(
        {"h": ("time", [1, 2, 3, 4], {"ancillary_variables": "q"}), "q": ("time", *flags)},
        {"time": range(4)},
    )
    np.testing.assert_array_equal(
        read_observations(data, ["h"])["observation"][:, 0], [1, NAN, 3, NAN]
    )


@pytest.mark.parametrize(
    ("units", "value"),
    [("hours since 1-1-1 00:00:0.0", 17_522_904), ("days since 1601-01-01", 145_731)],
)
def test_old_reference_dates(units, value):
    data = xr.Dataset({"h": ("time", [1.0])}, {"time": ("time", [float(value)], {"units": units})})
    assert hh.read_observations(data)["time"].values == np.datetime64("2000-01-01")


def test_a_twin_that_has_lost_a_chunk_is_refused(tmp_path):
    model, sensor = hh.models.lorenz63(), hh.Sensor(variance=1.0)
    hh.simulate(model, sensor, duration=0.1, out=tmp_path / "twin")
    (tmp_path / "twin/observation/c.0.0").unlink()
    with pytest.raises(hh.InputError, match="lost a chunk of 'observation'"):
        hh.assimilate(model, sensor, tmp_path / "twin")
