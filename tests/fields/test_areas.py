"""The sizes of cells, against closed forms."""

import numpy as np
import pytest
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.sensors.areas import cell_volumes
from dask_hhpf.system.fields import Fields
from dask_hhpf.system.space import GridSpace
from tests.support.sphere import AREAS, LAT, LON


def sizes(dims, shape, period=None, attrs=None, values=0.0, **coords):
    array = xr.DataArray(np.zeros(shape) + values, dims=dims, coords=coords, attrs=attrs)
    fields = Fields({"h": array}, "model.variables")
    (field,) = fields.each
    return field.grid(cell_volumes(field, GridSpace(fields, period), "sensor.matrix"))


def assert_proportional(found, expected, rtol=1e-12):
    np.testing.assert_allclose(found / np.sum(found), expected / np.sum(expected), rtol)


def test_an_uneven_globe_in_any_order():
    assert_proportional(sizes(("lat", "lon"), AREAS.shape, lat=LAT, lon=LON), AREAS)
    turned = sizes(("lon", "lat"), AREAS.T.shape, lat=LAT[::-1], lon=np.roll(LON, 5))
    assert_proportional(turned, AREAS[::-1].T)


def test_a_cell_on_the_pole_is_a_cap():
    found = sizes(("lat", "lon"), (3, 4), lat=[-90, 0, 90], lon=[0, 90, 180, 270])
    assert_proportional(found[:, 0], [1 - 0.5**0.5, 2**0.5, 1 - 0.5**0.5])


@pytest.mark.parametrize(
    ("lon", "widths"),
    [
        ([350, 356, 0, 10], [6, 5, 7, 10]),
        ([0, 80, 180, 260], [90, 90, 90, 90]),
        ([0, 2, 4, 100, 103, 106], [2, 2, 2, 3, 3, 3]),
    ],
    ids=["across the seam", "all the way round", "two basins"],
)
def test_longitudes(lon, widths):
    assert_proportional(sizes(("lat", "lon"), (1, len(lon)), lat=[10], lon=lon)[0], widths)


def test_a_periodic_axis_and_layers():
    found = sizes(("depth", "x"), (3, 3), {"x": 10}, depth=[5, 15, 45], x=[0, 1, 4])
    assert_proportional(found, np.outer([10, 20, 30], [3.5, 2, 4.5]))


def test_a_plain_z_is_like_x():
    assert_proportional(sizes(("z", "x"), (3, 2), z=[0, 1, 2], x=[0, 1]), np.ones((3, 2)))


def test_a_polar_grid_on_the_plane_has_the_area_r_dr_dtheta():
    radius, angle = np.meshgrid(np.linspace(1, 3, 9), np.linspace(0, 1, 41))
    coords = {"x": radius * np.cos(angle), "y": radius * np.sin(angle)}
    coords = {name: (("j", "i"), at) for name, at in coords.items()}
    assert_proportional(sizes(("j", "i"), radius.shape, **coords), radius, 1e-3)


def test_a_regular_globe_given_as_a_curved_one():
    lon, lat = np.meshgrid(np.arange(0.0, 360, 2), np.arange(-90.0, 91, 2))
    found = sizes(("j", "i"), lon.shape, lon=(("j", "i"), lon), lat=(("j", "i"), lat))
    upper, lower = (np.sin(np.radians((lat + half).clip(-90, 90))) for half in (1, -1))
    assert_proportional(found, upper - lower, 1e-3)


def test_a_rotated_globe_with_land_that_has_no_coordinates():
    lon, lat = np.radians(np.meshgrid(np.arange(-30.0, 31), np.arange(0.0, 61)))
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    land = np.where((abs(lon) < 0.1) & (abs(lat - 0.5) < 0.1), np.nan, 0.0)
    # The grid's own equator now passes over the pole.
    coords = {"lon": np.degrees(np.arctan2(y, -z)), "lat": np.degrees(np.arcsin(x))}
    coords = {name: (("j", "i"), at + land) for name, at in coords.items()}
    found = sizes(("j", "i"), lon.shape, values=land, **coords)
    is_sea = land == 0
    assert_proportional(found[is_sea], np.cos(lat)[is_sea], 1e-3)


def test_a_global_mesh_that_is_denser_in_the_north():
    index = np.arange(3000)
    height = 1 - 2 * ((index + 0.5) / len(index)) ** 1.5
    lat = np.degrees(np.arcsin(height))
    found = sizes("node", 3000, lat=("node", lat), lon=("node", index * 137.50776 % 360))
    assert found.sum() == pytest.approx(4 * np.pi)
    assert np.average(height**2, weights=found) == pytest.approx(1 / 3, abs=2e-3)
    assert np.average(height, weights=found) == pytest.approx(0, abs=2e-3)


@pytest.mark.parametrize(("names", "unit"), [(("x", "y"), 1.0), (("lon", "lat"), 1e-4)])
def test_a_mesh_does_not_count_its_bay(names, unit):
    x, y = np.meshgrid(np.arange(21.0), np.arange(21.0))
    is_kept = (abs(x - 10) >= 5) | (y <= 5)
    coords = {name: ("node", unit * at[is_kept]) for name, at in zip(names, (x, y), strict=True)}
    found = sizes("node", is_kept.sum(), **coords)
    scale = 1.0 if unit == 1 else np.radians(unit) ** 2
    # Triangles with sides of up to three cells may fill the bay's two inner corners.
    assert 400 - 150 - 1e-3 < found.sum() / scale < 400 - 150 + 9 + 1e-3
    is_inner = (x % 20 > 0) & (y > 0) & (y < 5)
    np.testing.assert_allclose(found[is_inner[is_kept]], scale, rtol=1e-4)


@pytest.mark.parametrize("is_named_by_field", [True, False])
def test_a_cf_area_wins(is_named_by_field):
    given = np.arange(1.0, 7).reshape(2, 3)
    attrs = {"cell_measures": "area: size"} if is_named_by_field else {}
    marks = {} if is_named_by_field else {"standard_name": "cell_area"}
    grid = {"y": [0, 1], "x": [0, 1, 2], "attrs": attrs}
    assert_proportional(sizes(("y", "x"), (2, 3), size=(("y", "x"), given, marks), **grid), given)
    with pytest.raises(InputError, match="an area above zero"):
        sizes(("y", "x"), (2, 3), size=(("y", "x"), given - 1, marks), **grid)
