"""A prior that is one file for each member."""

import numpy as np
import pytest
import xarray as xr

import dask_hhpf as hh

LAT = [-30.0, 0.0, 30.0]
LON = [0.0, 90.0, 180.0, 270.0]


def restart(member):
    """As a model writes it: with one time, bounds, a grid mapping, a title and land."""
    sst = member + np.arange(12.0).reshape(1, 3, 4) / 16
    sst[0, 1, 1] = np.nan
    data = xr.Dataset(
        {
            "sst": (("time", "lat", "lon"), sst, {"grid_mapping": "crs"}),
            "lat_bounds": (("lat", "side"), np.add.outer(LAT, [-15, 15])),
            "crs": 0,
            "title": "ocean",
        },
        {"lat": ("lat", LAT, {"bounds": "lat_bounds"}), "lon": LON},
    )
    return data.assign_coords(time=("time", [member], {"units": "days since 2000-01-01"}))


def write(folder, members):
    for number, member in members.items():
        member.to_netcdf(folder / f"restart_{number}.nc")
    return folder / "restart_*.nc"


def members_of(prior, **settings):
    model = hh.Model(prior=prior, step=lambda state: state, **settings)
    return model.system.slow.members.slow


def test_a_pattern_goes_by_number_and_a_list_by_its_order(tmp_path):
    files = {10: restart(10), 2: restart(2).transpose("lon", ...), 1: restart(1)}
    cells = np.delete(np.arange(12.0), 5) / 16
    np.testing.assert_array_equal(
        members_of(write(tmp_path, files)), np.add.outer([1, 2, 10], cells)
    )
    listed = [tmp_path / "restart_10.nc", str(tmp_path / "restart_1.nc")]
    np.testing.assert_array_equal(members_of(listed), np.add.outer([10, 1], cells))


def test_only_the_models_fields_are_read(tmp_path):
    files = {n: restart(n).assign(log=("entry", np.zeros(n))) for n in (1, 2)}
    fields = xr.Dataset({"sst": restart(0)["sst"].isel(time=0, drop=True)})
    assert members_of(write(tmp_path, files), variables=fields).shape == (2, 11)


@pytest.mark.parametrize(("variables", "first"), [(None, [1, -1]), (["a", "b"], [-1, 1])])
def test_a_programs_own_output_files_serve(tmp_path, variables, first):
    files = {n: xr.Dataset({"state": ("slow", [n, -n], {"names": "b a"})}) for n in (1.0, 2.0)}
    assert members_of(write(tmp_path, files), variables=variables)[0].tolist() == first


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (restart(2).isel(lat=slice(None, None, -1)), "other values of `lat`"),
        (restart(2).isel(lon=slice(3)), "has the dimensions"),
        (restart(2).rename(sst="tos"), "is missing"),
        (restart(2).fillna(0), "blank in other cells"),
        (restart(2).isel(time=[0, 0]), "2 values of `time`"),
    ],
)
def test_a_member_that_is_unlike_the_first_is_named(tmp_path, other, message):
    with pytest.raises(hh.InputError, match=message) as refusal:
        members_of(write(tmp_path, {1: restart(1), 2: other}))
    assert "restart_2.nc" in str(refusal.value)


def test_a_pattern_that_matches_nothing_is_refused(tmp_path):
    with pytest.raises(hh.InputError, match="no file matches"):
        members_of(tmp_path / "restart_*.nc")
