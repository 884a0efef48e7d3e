"""Footprints and weights in what comes after a run: targets, forecasts, fits and maps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.collections import LineCollection

import dask_hhpf as hh
from dask_hhpf.errors import InputError
from tests.support.grids import members, one_reading, still, taper
from tests.support.sphere import IS_SEA, LAT, LON, boxes, kilometres, mean_over, ocean

QUIET = {"scheduler": "sync", "progress": False}
COAST = pd.DataFrame({"time": [1.0], "coast": 3.0})
LETKF = hh.LETKF(particles=12, half_width=1500.0, inflation=1.0)


def run_of(table, prior=None, out=None, resume=False, **sensor):
    model = still(ocean() if prior is None else prior)
    sensor = hh.Sensor(variance=0.5, **sensor)
    return hh.assimilate(model, sensor, table, filter=LETKF, out=out, resume=resume, **QUIET)


def gain_by_hand(is_in, distance):
    field = ocean()["h"].values
    read = mean_over(is_in, field)
    cross = np.tensordot(read - read.mean(), field - field.mean(axis=0), 1) / 11
    tapers = taper(distance / 1500)
    return np.nansum(tapers * cross**2 / (tapers * read.var(ddof=1) + 0.5))


def test_a_target_is_tapered_from_the_edge_of_what_a_reading_covers():
    run = run_of(COAST.assign(coast=np.nan), matrix=boxes())
    keywords = {"after": 0.0, "count": 2, "model": still(ocean()), "scheduler": "sync"}
    found = hh.target(run, hh.Sensor(variance=0.5, matrix=boxes()), **keywords)
    for box, gain in zip(boxes().values & IS_SEA, found["gain"].values, strict=True):
        distance = np.min([kilometres(LON[i], LAT[j]) for j, i in np.argwhere(box)], axis=0)
        assert gain == pytest.approx(gain_by_hand(box, distance))

    found = hh.target(run, hh.Sensor(variance=0.5, footprint=2500.0), **keywords)
    distance = kilometres(0, 5)
    expected = gain_by_hand(distance <= 2500, (distance - 2500).clip(0))
    assert found["gain"].sel(lon=0, lat=5).item() == pytest.approx(expected)


def test_a_forecast_reads_the_boxes_of_a_file_until_that_is_edited(tmp_path):
    boxes().to_netcdf(tmp_path / "boxes.nc")
    run = run_of(COAST, matrix=tmp_path / "boxes.nc")
    keywords = {"interval": 1.0, "model": still(ocean()), "scheduler": "sync"}
    ahead = hh.forecast(run, 1.0, **keywords)
    expected = mean_over(boxes()[0].values, run["h_mean"][0].values)
    assert ahead["predicted_mean"].item() == pytest.approx(expected)
    with pytest.raises(InputError, match="with `places`"):
        hh.forecast(run, 1.0, sensor=hh.Sensor(variance=1.0), **keywords)
    (~boxes()).to_netcdf(tmp_path / "boxes.nc")
    assert "predicted_mean" not in hh.forecast(run, 1.0, **keywords)


def test_edited_weights_on_a_derived_field_cannot_be_resumed(tmp_path):
    keywords = {"out": tmp_path / "run.zarr", "function": lambda fields: {"h": fields["h"] ** 2}}
    run_of(COAST, matrix=boxes(), **keywords)
    run_of(COAST, matrix=boxes(), resume=True, **keywords)
    with pytest.raises(InputError, match=r"a weight in sensor.matrix has changed"):
        run_of(COAST, matrix=~boxes(), resume=True, **keywords)


def test_edited_areas_cannot_be_resumed(tmp_path):
    def run(areas, resume):
        prior = members(x=np.arange(3.0))
        prior.coords["area"] = "x", areas, {"standard_name": "cell_area"}
        run_of(one_reading(x=1.0), prior, tmp_path / "run.zarr", resume, footprint=1.0)

    run([1.0, 1.0, 2.0], False)
    with pytest.raises(InputError, match="the area of a cell of 'h' has changed"):
        run([1.0, 2.0, 1.0], True)


def test_a_fit_does_not_warn_of_weight_on_land_in_every_run(caplog):
    sensor = hh.Sensor(variance=0.5, matrix=boxes() / 30)
    between = {"sensor.variance": (0.1, 10)}
    method = hh.EnKF(particles=12)
    fitted = hh.fit(still(ocean()), sensor, COAST, between=between, filter=method, **QUIET)
    assert 0 < caplog.text.count("weight on land") < fitted.attrs["runs"] / 4


def drawn_lines(run, **keywords):
    ax = hh.plots.field_map(run, quantity="readings", **keywords)
    return [each.get_segments() for each in ax.collections if isinstance(each, LineCollection)]


def test_a_store_has_the_outlines_and_is_scored_and_reported(tmp_path):
    store = tmp_path / "run.zarr"
    run_of(pd.DataFrame({"time": [1.0], "nino": 3.0}), out=store, matrix=boxes())
    run = xr.open_zarr(store, chunks=None)
    corners = np.concatenate(drawn_lines(run)[0])
    np.testing.assert_allclose(
        [corners.min(axis=0), corners.max(axis=0)], [[190, -12.5], [250, 10]]
    )
    assert hh.score(store)["innovation_bias"].item() == run["innovation"].item()
    page = hh.report(store, out=tmp_path / "report.html").read_text()
    assert "nino" in page
    assert "1 observed" in page


@pytest.mark.parametrize("lat", [10.0, 80.0])
def test_a_footprint_is_drawn_as_its_circle_on_the_sphere(lat):
    (rims,) = drawn_lines(run_of(one_reading(lon=350.0, lat=lat), footprint=2000.0))
    lons, lats = np.radians(np.concatenate(rims)).T
    lat = np.radians(lat)
    cosines = np.sin(lat) * np.sin(lats) + np.cos(lat) * np.cos(lats) * np.cos(lons + np.pi / 18)
    np.testing.assert_allclose(6371 * np.arccos(cosines), 2000)
