"""Outputs that are weighted sums over fields, against plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.errors import InputError
from dask_hhpf.sensors.observer import operator_for
from tests.support.grids import (
    assert_same_bits_when_shared,
    by_hand,
    drifting,
    members,
    still,
    taper,
)
from tests.support.sphere import AREAS, IS_SEA, LAT, LON, boxes, kilometres, mean_over, ocean

QUIET = {"scheduler": "sync", "progress": False}
COAST = pd.DataFrame({"time": [1.0], "coast": 3.0})


def analysed(prior, matrix, table=COAST, method=None, variance=0.5, period=None, **sensor):
    method = method or hh.EnKF(particles=12, update="square-root", inflation=1.0)
    sensor = hh.Sensor(variance=variance, matrix=matrix, **sensor)
    return hh.assimilate(still(prior, period=period), sensor, table, filter=method, **QUIET)


def letkf(half_width, vertical=None):
    return hh.LETKF(
        particles=12, half_width=half_width, vertical_half_width=vertical, inflation=1.0
    )


def weights(matrix, prior=None):
    system = still(ocean() if prior is None else prior).system
    return operator_for(hh.Sensor(matrix=matrix), system).matrix.toarray()


def test_a_box_mean_on_a_sphere_with_land_is_the_kalman_update():
    field = ocean()["h"].values
    run = analysed(ocean(), boxes())
    mean, std = by_hand(field, mean_over(boxes()[0].values, field), 1.0)
    np.testing.assert_allclose(run["h_mean"][0], mean, atol=1e-10)
    np.testing.assert_allclose(run["h_std"][0], std, atol=1e-10)
    assert run["innovation"].dims == ("time", "observed")


def test_it_is_localized_by_the_nearest_of_its_cells():
    field = ocean()["h"].values
    is_in = boxes()[0].values & IS_SEA
    distance = np.min([kilometres(LON[i], LAT[j]) for j, i in np.argwhere(is_in)], axis=0)
    run = analysed(ocean(), boxes(), method=letkf(2000.0))
    mean, std = by_hand(field, mean_over(is_in, field), taper(distance / 2000))
    np.testing.assert_allclose(run["h_mean"][0], mean, atol=1e-10)
    np.testing.assert_allclose(run["h_std"][0], std, atol=1e-10)


def test_a_volume_round_a_periodic_axis_reaches_up_down_and_to_the_surface():
    prior = members(depth=[5.0, 15, 45, 75], x=np.arange(12.0))
    prior["top"] = members(seed=1, x=np.arange(12.0))["h"]
    mask = prior["depth"].isin([15, 45]) & prior["x"].isin([11, 0])
    mask = mask.expand_dims(observed=["coast"]).rename("h")
    run = analysed(prior, mask, method=letkf(2.0, 20.0), period={"x": 12})
    field = prior["h"].values
    read = field[:, 1:3][:, :, [11, 0]].mean(axis=2) @ [0.4, 0.6]
    across = taper(np.minimum(np.arange(12), 11 - np.arange(12)) / 2)
    tapers = taper(np.array([10, 0, 0, 30]) / 20)[:, None] * across
    np.testing.assert_allclose(run["h_mean"][0], by_hand(field, read, tapers)[0], atol=1e-10)
    top = by_hand(prior["top"].values, read, across)[0]
    np.testing.assert_allclose(run["top_mean"][0], top, atol=1e-10)


def test_weights_on_a_derived_field_lie_on_its_grid():
    prior = members(x=np.arange(12.0))
    prior["g"] = members(seed=1, x_g=np.arange(5.0) * 2.5)["h"]
    matrix = xr.Dataset(
        {"square": (("observed", "x_g"), [[0, 0, 0, 2.0, -1.0]])}, {"observed": ["coast"]}
    )
    function = lambda fields: {"square": fields["g"] ** 2}  # noqa: E731
    run = analysed(prior, matrix, method=letkf(2.0), function=function)
    read = prior["g"].values[:, 3:] ** 2 @ [2, -1]
    tapers = taper(abs(np.arange(12.0)[:, None] - [7.5, 10]).min(axis=1) / 2)
    np.testing.assert_allclose(run["h_mean"][0], by_hand(prior["h"].values, read, tapers)[0])
    with pytest.raises(InputError, match="nonlinear sensor"):
        analysed(prior, matrix, method=hh.Optimal(particles=12), function=function)


def test_correlated_errors_take_the_enkf_and_are_exact():
    errors = np.array([[0.5, 0.3], [0.3, 0.4]])
    table = COAST.assign(nino=7.0)
    run = analysed(ocean(), boxes(), table, variance=errors)
    field = ocean()["h"].values
    read = np.column_stack([mean_over(box, field) for box in boxes().values])
    cross = np.tensordot(field - field.mean(axis=0), read - read.mean(axis=0), (0, 0)) / 11
    move = cross @ np.linalg.solve(np.cov(read.T) + errors, [3, 7] - read.mean(axis=0))
    np.testing.assert_allclose(run["h_mean"][0], field.mean(axis=0) + move, atol=1e-10)
    sensor = hh.Sensor(variance=errors, matrix=boxes())
    default = hh.assimilate(still(ocean()), sensor, table, **QUIET)
    assert '"method": "enkf"' in default.attrs["configuration"]


def test_numbers_are_used_as_they_are_and_nan_is_zero(caplog):
    given = boxes().copy(data=np.random.default_rng(0).normal(size=boxes().shape) * IS_SEA)
    given = given.where(given > -1)
    np.testing.assert_array_equal(weights(given), given.fillna(0).values[:, IS_SEA])
    assert not caplog.messages


def test_weight_on_land_is_dropped_and_a_mean_stays_one(caplog):
    sums = boxes() * AREAS
    np.testing.assert_array_equal(weights(sums), sums.values[:, IS_SEA])
    assert "'coast'. That weight is dropped. The other weights stay" in caplog.text
    means = (sums / sums.sum(["lat", "lon"])).astype("f4")
    np.testing.assert_allclose(weights(means), weights(boxes()), rtol=1e-6)
    assert "the cells at sea make up for it" in caplog.text


def test_whole_numbers_that_look_like_a_mask_are_a_sum_with_a_warning(caplog):
    assert weights(boxes()[1].astype(int)).sum() == 6
    assert "'nino' only the weights 0 and 1, so it is the sum of 6 cells" in caplog.text


def test_masks_of_several_fields(caplog):
    prior = ocean().assign(g=ocean()["h"])
    masks = [boxes()[:1], boxes()[1:].rename("g")]
    both = xr.merge(masks, join="outer", fill_value=False)
    one = weights(boxes())
    expected = np.block([[one[:1], 0 * one[:1]], [0 * one[1:], one[1:]]])
    np.testing.assert_array_equal(weights(both, prior), expected)
    assert not caplog.messages
    weights(xr.merge(masks, join="outer").astype(float), prior)
    assert "If their mean is meant" in caplog.text


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_any_order_either_convention_and_files(tmp_path):
    turned = boxes().assign_coords(lon=(LON + 180) % 360 - 180).sortby("lon")
    turned = turned.isel(lat=slice(None, None, -1)).transpose("lon", "observed", "lat")
    turned.to_netcdf(tmp_path / "boxes.nc")
    turned.drop_vars("observed").to_dataset().assign_coords(
        observed=np.array(["coast", "nino"], object)
    ).to_zarr(tmp_path / "boxes.zarr")
    for given in (turned, turned.chunk(), tmp_path / "boxes.nc", str(tmp_path / "boxes.zarr")):
        np.testing.assert_array_equal(weights(given), weights(boxes()))


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones((1, 192)), "is a Dataset of weights"),
        (boxes().rename(None), "needs the name of its field"),
        (boxes().rename("H"), "no field 'H'"),
        (boxes().drop_vars("observed"), "names the outputs"),
        (boxes().assign_coords(observed=["a", "A"]), "repeats a name"),
        (boxes().isel(lon=0), "has the dimensions"),
        (boxes().isel(lon=slice(3)), r"3 of 'lon', and not 18.*reindex_like"),
        (boxes().assign_coords(lat=LAT + 0.5), "its 'lat' has other values"),
        (boxes().where(boxes(), np.inf).astype(float), "infinite"),
        (boxes() & ~IS_SEA, "gives 'nino' no weight|gives 'coast' no weight"),
        ("absent.nc", "there is no file"),
    ],
)
def test_bad_weights_are_refused(matrix, message):
    with pytest.raises(InputError, match=message):
        weights(matrix)


@pytest.mark.parametrize(
    "setting", [{"period": 360}, {"window": 1}, {"footprint": 1}, {"names": ["a", "b"]}], ids=str
)
def test_settings_that_cannot_go_with_it(setting):
    with pytest.raises(InputError, match=f"Remove sensor.{next(iter(setting))}"):
        hh.check(still(ocean()), hh.Sensor(matrix=boxes(), **setting))


def test_a_dataset_needs_fields():
    with pytest.raises(InputError, match="the model has none"):
        hh.check(hh.models.lorenz63(), hh.Sensor(matrix=boxes().to_dataset()))


def stripes():
    y = xr.DataArray(np.arange(12.0), {"y": np.arange(12.0)})
    x = xr.DataArray(np.arange(16.0), {"x": np.arange(16.0)})
    masks = [(y < 2) & (x >= 0), (y > 3) & ((x < 2) | (x > 13)), (y > 9) & (x == 8)]
    return xr.concat(masks, "observed").assign_coords(observed=["a", "b", "c"]).rename("h")


@pytest.mark.parametrize("method", [hh.LETKF, hh.Local, hh.EnKF, hh.Optimal])
def test_the_bits_do_not_depend_on_the_chunks_or_workers(method):
    sensor = hh.Sensor(variance=0.3, matrix=stripes())
    twin = hh.simulate(drifting(), sensor, duration=0.3)
    twin["observation"][1, 0] = np.nan
    assert_same_bits_when_shared(method, sensor, twin)


def test_edited_weights_cannot_be_resumed(tmp_path):
    keywords = {"filter": hh.LETKF(particles=12), "out": tmp_path / "run.zarr", **QUIET}
    edited = boxes()
    edited[0, 0, 0] = True

    def run(matrix, **more):
        sensor = hh.Sensor(variance=0.5, matrix=matrix)
        return hh.assimilate(still(ocean()), sensor, COAST, **keywords, **more)

    run(boxes())
    run(boxes().transpose(), resume=True)
    with pytest.raises(InputError, match=r"sensor.matrix has changed"):
        run(edited, resume=True)
