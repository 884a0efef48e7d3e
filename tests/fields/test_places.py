"""Where a reading lies on a grid, against fields whose value anywhere is known."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.sensors.interpolation import Interpolator, Where
from dask_hhpf.system.fields import Fields


def interpolated(array, **places):
    """The array's values at the places, with NaN outside it."""
    places = {axis: np.asarray(at, float) for axis, at in places.items()}
    count = len(next(iter(places.values())))
    field = Fields({"h": array}, "").each[0]
    cells, weights, where = Interpolator(field, {}).weights(places, count)
    values = (array.values.ravel()[cells] * weights).sum(axis=1)
    return np.where(where == Where.INSIDE, values, np.nan)


def degrees_east_of(west, lon):
    """A field that rises by one for each degree east of `west`."""
    values = np.tile((lon - west) % 360, (3, 1))
    return xr.DataArray(values, {"lat": [-5.0, 0, 5], "lon": lon}, ("lat", "lon"))


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("origin", [0, -180])
@pytest.mark.parametrize(("west", "width"), [(120, 170), (-60, 80), (20, 300), (175, 10)])
def test_a_regional_grid_ends_where_it_ends_whatever_its_seam(
    west, width, origin, is_sorted, direction
):
    lon = (west + np.arange(0.0, width + 1, 5) - origin) % 360 + origin
    lon = (np.sort(lon) if is_sorted else lon)[::direction]
    at = np.random.default_rng(0).uniform(-180, 360, 500)
    east = (at - west) % 360
    found = interpolated(degrees_east_of(west, lon), lon=at, lat=0 * at)
    np.testing.assert_allclose(found, np.where(east <= width, east, np.nan), atol=1e-9)


def test_the_gap_between_two_basins_is_outside():
    lon = np.r_[10:51:5, 150:201:5].astype(float)
    found = interpolated(degrees_east_of(0, lon), lon=[12, 50, 100, 150, 170, 300], lat=np.zeros(6))
    np.testing.assert_allclose(found, [12, 50, np.nan, 150, 170, np.nan])


@pytest.mark.parametrize("is_unstructured", [False, True])
@pytest.mark.parametrize("turn", [0, 0.6])
@pytest.mark.parametrize("length", [1, 6, 12])
def test_long_thin_cells_hold_their_readings(length, turn, is_unstructured):
    def turned(along, across):
        """In thousandths of a degree from the equator, where the sphere is flat."""
        x = length * along * np.cos(turn) - across * np.sin(turn)
        y = length * along * np.sin(turn) + across * np.cos(turn)
        return x, y

    x, y = turned(*np.mgrid[:12.0, :60.0])
    dims = ("j", "i")
    if is_unstructured:
        x, y, dims = x.ravel(), y.ravel(), ("cell",)
    array = xr.DataArray(x + 2 * y, {"lon": (dims, x / 1000), "lat": (dims, y / 1000)}, dims)
    random = np.random.default_rng(1)
    along = np.r_[random.uniform(0, 11, 100), -0.5, 11.5, 5, 5]
    across = np.r_[random.uniform(0, 59, 100), 30, 30, -0.5, 59.5]
    x, y = turned(along, across)
    expected = np.r_[(x + 2 * y)[:100], [np.nan] * 4]
    np.testing.assert_allclose(interpolated(array, lon=x / 1000, lat=y / 1000), expected, atol=1e-4)


def test_a_polar_grid_holds_its_readings_across_its_seam_and_none_from_the_other_pole():
    lon, lat = np.meshgrid(np.arange(0.0, 360), np.arange(60.0, 86))
    dims = ("j", "i")
    array = xr.DataArray(lat, {"lon": (dims, lon), "lat": (dims, lat)}, dims)
    random = np.random.default_rng(2)
    east = np.r_[random.uniform(0, 360, 300), random.uniform(359, 360, 100)]
    north = random.uniform(61, 84, 400)
    # A chord of one degree sags by less than 0.002 degrees.
    np.testing.assert_allclose(interpolated(array, lon=east, lat=north), north, atol=0.005)
    assert np.isnan(interpolated(array, lon=east, lat=-north)).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_the_top_and_bottom_levels_fill_their_layers(sign):
    depth = np.array([5.0, 15, 30, 60])
    array = xr.DataArray(depth, {"z": sign * depth}, "z")
    found = interpolated(array, z=sign * np.array([-1, 0, 2, 10, 60, 74, 76]))
    np.testing.assert_allclose(found, [np.nan, 5, 5, 10, 60, 60, np.nan])


def innovation_of(derive, order):
    """Of a reading at x = 3, where `ssh` and `u` both equal x on their own staggered grids."""
    x = np.arange(8.0)
    fields = {"u": ("x_u", x + 0.5), "ssh": ("x", x)}
    grid = xr.Dataset({name: fields[name] for name in order}, {"x": x, "x_u": x + 0.5})
    model = hh.Model(
        variables=grid, step=lambda f: f, prior_mean=dict(grid.data_vars), prior_covariance=1e-12
    )
    sensor = hh.Sensor(variance=1, function=lambda f: {"derived": derive(f)})
    reading = pd.DataFrame({"time": [1.0], "x": 3.0, "derived": 3.0})
    return hh.assimilate(model, sensor, reading, filter=hh.EnKF())["innovation"].item()


@pytest.mark.parametrize("order", [("u", "ssh"), ("ssh", "u")])
@pytest.mark.parametrize(
    "derive",
    [
        lambda f: f["ssh"],
        lambda f: f["u"],
        lambda f: (f["u"] + np.roll(f["u"], 1, axis=-1)) / 2,
        lambda f: (f["ssh"] + np.roll(f["ssh"], -1, axis=-1)) / 2,
    ],
)
def test_a_derived_field_lies_among_the_cells_that_it_is_made_of(derive, order, caplog):
    assert innovation_of(derive, order) == pytest.approx(0, abs=1e-4)
    assert "staggered" not in caplog.text


def test_a_derived_field_that_mixes_staggered_cells_is_warned_of(caplog):
    innovation_of(lambda f: (f["ssh"] + f["u"]) / 2, ("u", "ssh"))
    assert "Average staggered fields onto one grid" in caplog.text


def test_a_run_without_a_reading_says_so(caplog):
    grid = xr.Dataset({"h": ("x", np.zeros(3))}, {"x": np.arange(3.0)})
    blank = xr.Dataset({"h": ("time", [np.nan] * 2)}, {"time": [1.0, 2], "x": ("time", [0.0, 1])})
    sensor = hh.Sensor(variance=1)
    with pytest.raises(hh.InputError, match="no reading of h with a value"):
        hh.assimilate(hh.Model(variables=grid, step=lambda f: f), sensor, blank)
    model = hh.Model(variables=["x"], step=lambda x: x)
    hh.assimilate(model, sensor, pd.DataFrame({"time": [1.0, 2], "x": np.nan}))
    assert "No reading had a value" in caplog.text


def test_more_places_than_any_machine_holds_are_refused_by_name():
    grid = xr.Dataset({"h": ("x", np.zeros(3))})
    sensor = hh.Sensor(variance=1)
    with pytest.raises(hh.InputError, match=r"twin\.places"):
        hh.simulate(hh.Model(variables=grid, step=lambda f: f), sensor, places=10**12)
