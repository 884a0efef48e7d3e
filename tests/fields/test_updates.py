"""One reading's update of fields, worked by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.ensemble import localization
from dask_hhpf.kernels.random import Stream
from dask_hhpf.sensors.interpolation import Interpolator
from dask_hhpf.system.fields import Fields
from tests.support.grids import by_hand, members, one_reading, still, taper

SENSOR = hh.Sensor(variance=0.5)
LAT, LON = np.arange(-85.0, 90, 10), np.arange(0.0, 360, 10)


def letkf(prior, readings, sensor=SENSOR, model=None, **settings):
    filter = hh.LETKF(particles=prior.sizes["member"], inflation=1, **settings)
    return hh.assimilate(still(prior, **model or {}), sensor, readings, filter=filter)


def assert_updated(run, name, expected):
    for kind, values in zip(("mean", "std"), expected, strict=True):
        np.testing.assert_allclose(run[f"{name}_{kind}"][0], values, atol=1e-8)


@pytest.mark.parametrize("origin", [0, -180])
@pytest.mark.parametrize(
    ("lon", "lat", "weights"),
    [
        (42.5, 15, {(15, 40): 0.75, (15, 50): 0.25}),
        (-5, -20, dict.fromkeys([(-25, 350), (-25, 0), (-15, 350), (-15, 0)], 0.25)),
        (175, 5, {(5, 170): 0.5, (5, 180): 0.5}),
        (-180, 5, {(5, 180): 1}),
        (300, 88, {(85, 300): 0.7, (85, 120): 0.3}),
        (62, 15, {(15, 60): 1}),  # Beside land.
    ],
)
def test_on_the_sphere(lon, lat, weights, origin, monkeypatch):
    monkeypatch.setattr(localization, "REGION_SIZE", 100)
    prior = members(lat=LAT[::-1], lon=LON + origin)
    prior["h"].loc[{"lat": [15, 25], "lon": [70, 80]}] = np.nan
    run = letkf(prior, one_reading(longitude=lon, Latitude=lat), half_width=1500)
    predicted = sum(
        share * prior["h"].sel(lat=y, lon=(x - origin) % 360 + origin).values
        for (y, x), share in weights.items()
    )
    north, east, there = (
        np.radians(LAT[::-1, None]),
        np.radians(LON + origin - lon),
        np.radians(lat),
    )
    cosine = np.sin(north) * np.sin(there) + np.cos(north) * np.cos(there) * np.cos(east)
    tapers = taper(6371 * np.arccos(cosine.clip(-1, 1)) / 1500)
    assert_updated(run, "h", by_hand(prior["h"].values, predicted, tapers))
    assert run["h_mean"].attrs["units"] == "m"


def test_fields_on_different_grids_with_depth_and_a_periodic_axis():
    x, depth = np.arange(8.0), np.array([0.0, 50, 200, 900])
    prior = members(name="temp", depth=depth, x=x).merge(members(seed=1, name="u", x_u=x + 0.5))
    reading = one_reading(name="temp", x=[7.5], depth=125.0)
    run = letkf(prior, reading, model={"period": {"x": 8}}, half_width=1.5, vertical_half_width=100)
    predicted = prior["temp"].values[:, 1:3][..., [7, 0]].mean(axis=(1, 2))

    def across(points):
        return taper(np.abs((points - 7.5 + 4) % 8 - 4) / 1.5)

    tapers = taper(np.abs(depth[:, None] - 125) / 100) * across(x)
    assert_updated(run, "temp", by_hand(prior["temp"].values, predicted, tapers))
    assert_updated(run, "u", by_hand(prior["u"].values, predicted, across(x + 0.5)))


def test_a_function_derives_the_field_that_is_read():
    prior = members(x=np.arange(6.0))
    sensor = hh.Sensor(variance=0.5, function=lambda fields: {"energy": fields["h"] ** 2})
    run = letkf(prior, one_reading(name="energy", x=2.25), sensor, half_width=2)
    predicted = prior["h"].values[:, 2:4] ** 2 @ [0.75, 0.25]
    assert_updated(
        run, "h", by_hand(prior["h"].values, predicted, taper(np.abs(prior.x.values - 2.25) / 2))
    )


def test_readings_on_land_or_outside_are_counted_and_change_nothing(caplog):
    prior = members(y=np.arange(4.0), x=np.arange(5.0))
    prior["h"][:, 2, 2] = np.nan
    table = pd.DataFrame({"time": 1.0, "x": [1, 2.2, 4.5, np.nan], "y": [1, 1.9, 1, 1], "h": 3.0})
    run = letkf(prior, table)
    xr.testing.assert_equal(run["h_mean"], letkf(prior, table[:1])["h_mean"])
    scores = hh.score(run)
    assert [scores[name].item() for name in ("readings", "outside", "on_land")] == [4, 2, 1]
    assert "1 lay on land" in caplog.text
    assert "few of its readings" in scores.attrs["verdict"]


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal, hh.Control, hh.EnKF, hh.LETKF, hh.Local])
def test_in_a_window_each_reading_meets_the_state_at_its_own_time(method):
    grid = xr.Dataset({"h": ("x", np.zeros(3))})
    model = hh.Model(variables=grid, drift=lambda f: {"h": 0 * f["h"] + 10}, macro_step=0.25)
    times, size = np.random.default_rng(0).uniform(0, 2, 50), 4000
    table = pd.DataFrame({"time": times, "x": 1, "h": 0.5 + 10 * times})
    run = hh.assimilate(
        model, hh.Sensor(variance=50, window=1), table, filter=method(particles=size)
    )
    assert run["time"].values.tolist() == [1, 2]
    assert run["h_mean"][-1, 1] == pytest.approx(20.25, abs=8 / size**0.5)
    assert run["h_std"][-1, 1] == pytest.approx(0.5**0.5, abs=8 / size**0.5 + 0.03)


def test_a_curved_grid_is_interpolated_to_second_order():
    j, i = np.mgrid[:20, :30]
    lon, lat = 170 + i * 0.5 + 0.1 * j, 40 + 0.3 * j + 0.002 * i**2
    coords = {"nav_lon": (("j", "i"), (lon + 180) % 360 - 180), "nav_lat": (("j", "i"), lat)}
    array = xr.DataArray(lon + 2 * lat, coords, ("j", "i"))
    places = {"lon": np.array([175.3, 180.02, -177.0, 150]), "lat": np.array([42.1, 43.3, 44, 42])}
    cells, weights, where = Interpolator(Fields({"h": array}, "").each[0], {}).weights(places, 4)
    assert where.tolist() == [0, 0, 0, 1]
    read = (array.values.ravel()[cells] * weights).sum(axis=1)
    np.testing.assert_allclose(read[:3], (places["lon"] % 360 + 2 * places["lat"])[:3], atol=3e-3)


@pytest.mark.parametrize(
    ("coords", "length", "period"),
    [
        ({"x": np.arange(60.0)}, 5, 60),
        ({"y": np.arange(20.0), "x": np.arange(25.0)}, 1, None),
        ({"z": np.arange(6.0), "y": np.arange(8.0), "x": np.arange(9.0)}, 4, None),
        ({"lat": LAT, "lon": LON}, 1500, None),
    ],
)
def test_a_length_gives_a_gaussian_correlation(coords, length, period):
    grid = members(**coords).isel(member=0)
    model = hh.Model(
        variables=grid,
        step=lambda f: f,
        prior_covariance={"h": 4},
        prior_length=length,
        period=period,
    )
    prior, space = model.system.slow.prior, model.system.space
    squares = (space.displacement(space.points[:, None], space.points) ** 2).sum(axis=2)
    if space.heights is not None:
        squares += (space.heights[:, None] - space.heights) ** 2
    expected = 4 * np.exp(-squares / (2 * length**2))
    np.testing.assert_allclose(prior.times(np.eye(prior.size)), expected, atol=4 * 0.035)
    assert prior.draw(Stream(0), 4000).var(axis=0).mean() == pytest.approx(4, rel=0.07)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda p: letkf(p, one_reading(x=1)), "column for each of y, x"),
        (lambda p: letkf(p, one_reading(x=1, y=1, name="hh")), "Did you mean 'h'"),
        (lambda p: letkf(p, one_reading(x=1, y=1), hh.Sensor()), "no error variance"),
        (lambda p: letkf(p, one_reading(x=1, y=1), vertical_half_width=1), "vertical axis"),
        (lambda p: still(p, variables=p.isel(member=0, x=slice(2))), "not on the model's grid"),
        (lambda p: still(p, lower={"g": 0}), "no field 'g'"),
        (lambda p: hh.Model(prior=p, step=lambda f: f["h"]), "must return a mapping"),
        (
            lambda p: hh.Model(prior=p.where(p.x > 0), step=lambda f: {"h": f["h"][..., ::-1]}),
            "nan_to_num",
        ),
        (lambda p: hh.check(hh.models.lorenz63(), hh.Sensor(window=1)), "readings of fields"),
        (lambda p: hh.models.double_gyre(points=2501), "at most 5,000,000"),
    ],
)
def test_refusals(act, message):
    with pytest.raises(hh.InputError, match=message):
        act(members(y=np.arange(3.0), x=np.arange(4.0)))
