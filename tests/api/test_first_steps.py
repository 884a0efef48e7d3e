"""What newcomers' files and settings do by accident, and what they are told of it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from tests.support.grids import members, one_reading, still

SENSOR, FILTER = hh.Sensor(variance=0.5), hh.LETKF(particles=12)
LINE = np.arange(5.0)


def outbreak():
    def day(x, *, random):
        new = random.poisson(0.1 * x[:, 0])
        return np.column_stack([x[:, 0] + new, x[:, 1] + new])

    model = hh.Model(
        variables=["ever", "cases"],
        step=day,
        prior=lambda count: np.tile([20, 0], (count, 1)),
        accumulate="cases",
    )
    reports = hh.Sensor(
        function=lambda x: x[:, 1:] + 0.1, names=["n"], error="negative-binomial", dispersion=15
    )
    twin = hh.simulate(model, reports, interval=7, duration=105, seed=1)
    return model, reports, twin["observation"].to_pandas()


def test_absent_rows_of_what_accumulates_are_pointed_out(caplog):
    model, reports, table = outbreak()
    hh.assimilate(model, reports, table.mask(table.index.to_series() == 35, axis=0))
    assert "accumulate" not in caplog.text
    hh.assimilate(model, reports, table.drop(35.0))
    assert "before 1 of them, first at time 42" in caplog.text


def test_a_growing_outbreak_is_healthy_and_its_readings_are_drawn():
    model, reports, table = outbreak()
    run = hh.assimilate(model, reports, table, filter=hh.Direct(particles=500))
    assert run["std"][-1, 0] > 10 * run["std"][7, 0]
    assert hh.score(run).attrs["health"] == "healthy"
    forecast, read = hh.plots.readings(run).lines
    np.testing.assert_array_equal(read.get_ydata(), table["n"])
    np.testing.assert_allclose(forecast.get_ydata(), table["n"] - run["innovation"][:, 0])


@pytest.mark.parametrize("units", ["cm", "metres", "m"])
@pytest.mark.parametrize("form", ["table", "dataset", "truth"])
def test_other_units_are_named(caplog, form, units):
    model, table = still(members(x=LINE)), one_reading(x=2.0)
    grid = xr.Dataset({"h": (("time", "x"), [LINE], {"units": units})}, {"time": [1.0], "x": LINE})
    given = {"table": table.rename(columns={"h": f"h ({units})"}), "dataset": grid, "truth": table}
    run = hh.assimilate(model, SENSOR, given[form], filter=FILTER)
    if form == "truth":
        hh.score(run, grid)
    assert caplog.text.count(f"'h' in {units!r}, and the model has it in 'm'") == (units == "cm")


def test_each_field_is_scored_under_the_names_of_the_readings(caplog, tmp_path):
    grid = {"lat": LINE, "lon": LINE}
    prior = members(**grid).merge(members(name="u", seed=1, **grid))
    run = hh.assimilate(
        still(prior),
        SENSOR,
        one_reading(name="sla", lat=2.0, lon=2.0),
        filter=FILTER,
        file_format=hh.FileFormat(rename={"sla": "h"}),
        lag=1,
    )
    truth = (run["h_mean"] + 2).rename(lat="latitude", lon="longitude").to_dataset(name="sla")
    scores = hh.score(run, truth)
    for name in ("field_rmse", "field_smoothed_rmse"):
        np.testing.assert_allclose(scores[name], [2, np.nan])
    assert "has no 'u'" in caplog.text
    page = hh.report(run, truth, out=tmp_path / "page.html").read_text("utf-8")
    assert all(text in page for text in ("h: RMSE", "Error and spread of h", "Spread of u"))


def test_crowded_rows_and_copied_members_are_pointed_out(caplog):
    model = hh.Model(prior=members(x=LINE), step=lambda fields, *, dt: fields, macro_step=1.0)
    table = pd.DataFrame({"time": np.arange(1, 211) / 100, "x": 2.0, "h": 3.0})
    hh.assimilate(model, hh.Sensor(variance=50.0, window=1.0), table, filter=FILTER)
    assert not any(text in caplog.text for text in ("sensor.window", "12 members"))
    hh.assimilate(model, hh.Sensor(variance=50.0), table, scheduler="sync")
    assert all(text in caplog.text for text in ("sensor.window = 1", "filter.particles = 12"))


@pytest.mark.parametrize("has_fields", [False, True])
def test_a_forecast_is_scored_and_reported(tmp_path, has_fields):
    model, table = hh.models.lorenz63(), pd.DataFrame({"time": [0.01], "x": 1.0})
    if has_fields:
        model, table = still(members(x=LINE)), one_reading(x=2.0)
    run = hh.assimilate(model, SENSOR, table, filter=hh.EnKF(particles=12))
    ahead = hh.forecast(run, 2.0, interval=1.0, model=model, out=tmp_path / "ahead.zarr")
    mean, std = (ahead[("h_" if has_fields else "") + name] for name in ("mean", "std"))
    truth = (mean + 3).drop_vars("lead").to_dataset(name="h" if has_fields else "truth")
    scores = hh.score(tmp_path / "ahead.zarr", truth)
    assert scores["rmse"] == pytest.approx(3)
    assert scores["spread"] == pytest.approx(np.sqrt(np.mean(std.values**2, axis=1)).mean())
    page = hh.report(ahead, truth, out=tmp_path / "page.html").read_text("utf-8")
    assert page.count("<img") == 4  # One is of the forecast readings.


@pytest.mark.parametrize("columns", [{}, {"h": 0.0}])
def test_a_twin_is_read_at_the_places_of_a_table(columns):
    places = pd.DataFrame({"time": [1.0, 1.0, 2.0], "x": [0.5, 3.0, 2.25], **columns})
    twin = hh.simulate(still(members(x=LINE)), hh.Sensor(variance=1e-16), places=places)
    expected = np.interp(places["x"], LINE, twin["h"][0])
    np.testing.assert_allclose(twin["observation"], expected, atol=1e-6)
