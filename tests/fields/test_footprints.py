"""Readings that are a mean within a radius, against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.errors import InputError
from tests.support.grids import (
    assert_same_bits_when_shared,
    by_hand,
    drifting,
    members,
    one_reading,
    still,
    taper,
)
from tests.support.sphere import IS_SEA, kilometres, mean_over, ocean

QUIET = {"scheduler": "sync", "progress": False}


def analysed(prior, table, half_width=1e9, vertical=None, period=None, **sensor):
    method = hh.LETKF(
        particles=prior.sizes["member"],
        half_width=half_width,
        vertical_half_width=vertical,
        inflation=1.0,
    )
    model = still(prior, period=period)
    return hh.assimilate(model, hh.Sensor(variance=0.5, **sensor), table, filter=method, **QUIET)


def predicted(run):
    return (run["observation"] - run["innovation"]).values


@pytest.mark.parametrize(
    ("lon", "lat"),
    [(200, 10), (-5, -10), (100, 89), (30, 15)],
    ids=["open sea", "seam", "pole", "centre on land"],
)
def test_the_update_on_a_sphere_is_localized_by_the_whole_disc(lon, lat):
    prior = ocean()
    run = analysed(prior, one_reading(lon=lon, lat=lat), 1500.0, footprint=3600.0)
    field = prior["h"].values
    distance = kilometres(lon, lat)
    tapers = taper(np.maximum(distance - 3600, 0) / 1500)
    mean, std = by_hand(field, mean_over(distance <= 3600, field), tapers)
    np.testing.assert_allclose(run["h_mean"][0], mean, atol=1e-10)
    np.testing.assert_allclose(run["h_std"][0], std, atol=1e-10)
    assert ((tapers > 0) & (tapers < 1) & IS_SEA).any()


def test_with_no_cell_centre_within_it_is_a_point():
    table = pd.DataFrame({"time": 1.0, "lon": [205, 25, 45], "lat": [9, 15, 38], "h": 3.0})
    small = analysed(ocean(), table, footprint=50.0)
    np.testing.assert_array_equal(predicted(small), predicted(analysed(ocean(), table)))
    assert small["on_land"].item() == 2


def test_one_that_holds_only_land_or_is_centred_outside_is_not_used():
    table = pd.DataFrame({"time": 1.0, "x": [5.5, 2, 2], "y": [4.5, -0.5, 2], "h": 0.0})
    sensor = hh.Sensor(variance=1.0, footprint=1.0)
    run = hh.assimilate(drifting(), sensor, table, filter=hh.LETKF(particles=8), **QUIET)
    assert (run["on_land"].item(), run["outside"].item()) == (1, 1)


def test_round_a_periodic_axis_with_the_cells_on_its_rim():
    prior = members(x=np.arange(40) / 10)
    run = analysed(prior, one_reading(x=0.1), 0.4, period={"x": 4.0}, footprint=0.3)
    steps = abs((np.arange(40) + 19) % 40 - 20)
    field = prior["h"].values
    mean, _ = by_hand(field, field[:, steps <= 3].mean(axis=1), taper((steps - 3).clip(0) / 4))
    np.testing.assert_allclose(run["h_mean"][0], mean, atol=1e-10)


@pytest.mark.parametrize("dims", [("depth", "y", "x"), ("y", "depth", "x"), ("x", "y", "depth")])
def test_each_level_has_its_own_mean_and_those_are_interpolated(dims):
    prior = members(depth=[5.0, 15, 45], y=np.arange(5.0), x=np.arange(6.0))
    prior["h"][:, 2, :, :3] = np.nan
    field = prior["h"].values
    y, x = np.mgrid[:5, :6]
    distance = np.hypot(x - 2.2, y - 2)
    levels = np.nanmean(field[:, :, distance <= 1.5], axis=2)
    table = one_reading(x=2.2, y=2.0, depth=21.0)
    run = analysed(prior.transpose("member", *dims), table, 1.0, 20.0, footprint=1.5)
    tapers = taper((distance - 1.5).clip(0)) * taper(np.array([16, 6, 24]) / 20)[:, None, None]
    mean, _ = by_hand(field, levels @ [0, 0.8, 0.2], tapers)
    np.testing.assert_allclose(run["h_mean"][0].transpose("depth", "y", "x"), mean, atol=1e-10)


def test_below_the_sea_floor_it_is_on_land():
    prior = members(depth=[5.0, 15], x=np.arange(6.0))
    prior["h"][:, 1, :4] = np.nan
    table = pd.DataFrame({"time": 1.0, "x": 1.0, "depth": [7.0, 13.0], "h": 3.0})
    run = analysed(prior, table, footprint=1.0)
    assert run["on_land"].item() == 1
    assert predicted(run)[0] == pytest.approx(prior["h"][:, 0, :3].mean().item())


def test_a_table_by_derived_field():
    prior = members(x=np.arange(8.0))
    table = pd.DataFrame({"time": [1.0], "x": 3.0, "square": 1.0, "same": 2.0})
    run = analysed(
        prior,
        table,
        function=lambda fields: {"square": fields["h"] ** 2, "same": fields["h"]},
        footprint={"square": 2.0},
    )
    field = prior["h"].values
    np.testing.assert_allclose(predicted(run), [np.mean(field[:, 1:6] ** 2), field[:, 3].mean()])


@pytest.mark.parametrize("is_mesh", [False, True])
def test_curved_grids_and_meshes_with_their_own_areas(is_mesh):
    flat = ocean()
    lat, lon = (at.values for at in xr.broadcast(flat["lat"], flat["lon"]))
    areas = np.random.default_rng(0).uniform(1, 2, lat.shape)
    dims, shape = (("node",), (-1,)) if is_mesh else (("j", "i"), lat.shape)
    coords = {"lat": (dims, lat.reshape(shape)), "lon": (dims, lon.reshape(shape))}
    coords["area"] = dims, areas.reshape(shape), {"standard_name": "cell_area"}
    prior = xr.Dataset({"h": (("member", *dims), flat["h"].values.reshape(12, *shape))}, coords)
    run = analysed(prior, one_reading(lon=5.0, lat=8.0), footprint=3000.0)
    is_in = (kilometres(5, 8) <= 3000) & IS_SEA
    expected = np.average(flat["h"].values.mean(axis=0)[is_in], weights=areas[is_in])
    assert predicted(run).item() == pytest.approx(expected)


def test_angles_are_averaged_about_their_mean_direction():
    # The first and the last lie more than half a turn apart.
    angles = np.array([260.0, 350, 0, 20, 110]) + np.arange(-2, 3)[:, None]
    prior = xr.Dataset({"h": (("member", "x"), angles % 360)}, {"x": np.arange(5.0)})
    sensor = hh.Sensor(variance=1.0, footprint=2.0, period=360.0)
    method = hh.LETKF(particles=5)
    run = hh.assimilate(still(prior), sensor, one_reading(10.0, x=2.0), filter=method, **QUIET)
    assert run["innovation"].item() == pytest.approx(10 - 4)


@pytest.mark.parametrize("method", [hh.LETKF, hh.Local, hh.EnKF, hh.Optimal])
def test_the_bits_do_not_depend_on_the_chunks_or_workers(method):
    sensor = hh.Sensor(variance=0.3, footprint=2.5)
    twin = hh.simulate(drifting(), sensor, duration=0.3, places=3)
    assert_same_bits_when_shared(method, sensor, twin)


def test_another_footprint_cannot_be_resumed(tmp_path):
    def run(footprint, **keywords):
        sensor = hh.Sensor(variance=0.3, footprint=footprint)
        keywords |= {"filter": hh.LETKF(particles=8), "out": tmp_path / "run.zarr", **QUIET}
        return hh.assimilate(drifting(), sensor, one_reading(x=1.0, y=1.0), **keywords)

    run(2.0)
    run(2.0, resume=True)
    for other in (2.5, None):
        with pytest.raises(InputError, match=r"sensor.footprint was 2.0"):
            run(other, resume=True)


def test_refusals():
    with pytest.raises(InputError, match="the model has none"):
        hh.check(hh.models.lorenz63(), hh.Sensor(footprint=1.0))
    with pytest.raises(InputError, match="no field 'H'"):
        hh.check(drifting(), hh.Sensor(footprint={"H": 1.0}))
    with pytest.raises(InputError, match=r"sensor.footprint"):
        hh.Sensor(footprint=-1.0)
    prior = ocean().assign(zonal=ocean()["h"].mean("lon"))
    with pytest.raises(InputError, match="'zonal' lacks the axis 'lon'"):
        hh.check(still(prior), hh.Sensor(footprint=1.0))
