"""Forecasts of the readings, their paths and scenarios, and their scores."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_hhpf as hh
from dask_hhpf.run import stored_sensor
from tests.support.processes import Cluster, Processes

HERE = {"scheduler": "sync"}
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
DRAWS = 2**14
ONE_READING = pd.DataFrame({"time": [1.0], "x1": [np.nan]})


def level(x, *, rate):
    return x + rate


def known(value=20.0, **changes):
    """A state that is known exactly, and stays."""
    settings = {"prior_mean": value, "prior_covariance": 0.0, "parameters": {"rate": 0.0}}
    return hh.Model(variables=1, step=level, **settings | changes)


def run_of(model, sensor, particles=50, readings=ONE_READING, **keywords):
    return hh.assimilate(
        model, sensor, readings, filter=hh.Direct(particles=particles), **HERE | keywords
    )


LAWS = {
    "gaussian": ({"variance": 4.0}, stats.norm(20, 2)),
    "laplace": ({"variance": 8.0, "error": "laplace"}, stats.laplace(20, 2)),
    "student-t": ({"variance": 8.0, "error": "student-t"}, stats.t(4, 20, 2)),
    "lognormal": ({"variance": 0.25, "error": "lognormal"}, stats.lognorm(0.5, scale=20)),
    "poisson": ({"error": "poisson"}, stats.poisson(20)),
    "negative-binomial": ({"error": "negative-binomial", "dispersion": 5}, stats.nbinom(5, 0.2)),
    "own-error": (
        {"variance": 1.0, "error": lambda r, v: stats.logistic.logpdf(r)},
        stats.logistic(20),
    ),
    "own-likelihood": (
        {"likelihood": lambda y, x: stats.expon.logpdf(y, scale=x / 2)},
        stats.expon(scale=10),
    ),
}


@pytest.mark.parametrize("name", LAWS)
def test_the_readings_of_a_known_state_follow_their_law(name):
    settings, law = LAWS[name]
    forecast = hh.forecast(run_of(known(), hh.Sensor(**settings)), 1, model=known(), **HERE)
    found = forecast["predicted_quantiles"].values[0, :, 0]
    error = 5 * np.sqrt(LEVELS * (1 - LEVELS) / DRAWS)
    assert (law.ppf(LEVELS - error) <= found).all()
    assert (found <= law.ppf(LEVELS + error)).all()
    slack = 5 * law.std() / DRAWS**0.5 if name == "own-likelihood" else 1e-9
    assert forecast["predicted_mean"].item() == pytest.approx(law.mean(), abs=slack)


def test_a_law_that_is_no_density_gives_a_mean_and_a_warning(caplog):
    sensor = hh.Sensor(variance=1.0, error=lambda residual, variance: -(residual**2))
    forecast = hh.forecast(run_of(known(), sensor), 2, model=known(), members=2, **HERE)
    assert forecast["predicted_mean"].values.tolist() == [[20], [20]]
    assert forecast["predicted_quantiles"].isnull().all()
    assert caplog.text.count("no band") == 1


def test_a_sensor_that_no_store_holds_is_asked_for(tmp_path, caplog):
    caplog.set_level("INFO", "dask_hhpf")
    sensor = hh.Sensor(function=lambda x: 2 * x, names=["x1"], variance=1.0)
    run_of(known(), sensor, out=tmp_path / "run.zarr")
    stored_sensor._remembered.clear()  # As in another process.
    assert "predicted_mean" not in hh.forecast(tmp_path / "run.zarr", 1, model=known(), **HERE)
    assert "give `sensor`" in caplog.text
    given = hh.forecast(tmp_path / "run.zarr", 1, model=known(), sensor=sensor, **HERE)
    assert given["predicted_mean"].item() == pytest.approx(40)


@pytest.mark.parametrize("source", ["readings", "track"])
def test_an_error_that_the_sensor_does_not_state_is_in_the_band(source):
    readings = pd.DataFrame({"time": np.arange(1.0, 201), "x1": 20 + 3 * (-1.0) ** np.arange(200)})
    if source == "track":
        track = {"sensor.variance": (0.5, 20)}
        run = run_of(known(), hh.Sensor(), 500, readings, track=track)
        variance = run["parameter_mean"].values[-1, 0]
    else:
        run = run_of(known(), hh.Sensor(), readings=readings.assign(x1_variance=(variance := 9.0)))
    upper = hh.forecast(run, 1, model=known(), **HERE)["predicted_quantiles"].sel(quantile=0.95)
    assert (upper.item() - 20) / variance**0.5 == pytest.approx(1.645, abs=0.09)


def test_paths_count_alike_and_hang_together_in_time():
    model = known(0.0, prior_covariance=1.0, noise_covariance=1.0)
    method = hh.Direct(particles=20_000, resample_below=0)
    readings = pd.DataFrame({"time": [1.0], "x1": [3.0]})
    run = hh.assimilate(model, hh.Sensor(variance=2.0), readings, filter=method, **HERE)
    forecast = hh.forecast(run, 3, model=model, members=2000, **HERE)
    assert forecast["paths"].dims == ("member", "time", "slow")
    exact = 1 + np.minimum.outer([1, 2, 3], [1, 2, 3])  # The posterior is N(1.5, 1).
    for name, covariance in (("paths", exact), ("predicted_paths", exact + 2 * np.eye(3))):
        paths = forecast[name].values[:, :, 0]
        np.testing.assert_allclose(paths.mean(axis=0), 1.5, atol=5 * (6 / 2000) ** 0.5)
        np.testing.assert_allclose(np.cov(paths.T), covariance, atol=5 * 6 * (2 / 2000) ** 0.5)
    with pytest.raises(hh.InputError, match="more than the run's 20,000 particles"):
        hh.forecast(run, 3, model=model, members=20_001, **HERE)


def test_a_forecast_from_kept_particles_is_that_of_the_shorter_run(tmp_path):
    model, sensor = (
        hh.models.lorenz63(start="2024-01-01", time_unit="days"),
        hh.Sensor(variance=1.0),
    )
    twin = hh.simulate(model, sensor, duration=1.5, interval=0.25)
    hh.assimilate(model, sensor, twin, out=tmp_path / "run.zarr", particles_every=2, **HERE)
    shorter = hh.assimilate(model, sensor, twin.isel(time=slice(4)), particles_every=0, **HERE)
    found = hh.forecast(tmp_path / "run.zarr", 0.05, start="2024-01-02", members=5, **HERE)
    xr.testing.assert_equal(found, hh.forecast(shorter, 0.05, members=5, **HERE))
    with pytest.raises(hh.InputError, match="nearest are at: 2024-01-01T12.*particles_every"):
        hh.forecast(tmp_path / "run.zarr", 0.05, start="2024-01-01T06")


def test_scenarios_change_the_inputs_and_the_parameters():
    def step(x, *, rain, rate):
        return x + rate * rain

    model = known().model_copy(
        update={
            "step": step,
            "parameters": {"rate": 1.0},
            "inputs": {"time": [0, 1], "rain": [1, 1]},
        }
    )
    run = run_of(model, hh.Sensor(variance=1.0))
    wet = pd.DataFrame({"time": [1, 3], "rain": 5.0})
    found = hh.forecast(run, 2, model=model, inputs=wet, parameters={"model.rate": 2.0}, **HERE)
    np.testing.assert_allclose(found["predicted_mean"].values[:, 0], [31, 41])
    with pytest.raises(hh.InputError, match="no 'rat'. Did you mean 'rate'"):
        hh.forecast(run, 2, model=model, inputs=wet, parameters={"rat": 2.0})
    with pytest.raises(hh.InputError, match="inputs has no effect"):
        hh.forecast(run_of(known(), hh.Sensor(variance=1.0)), 2, model=known(), inputs=wet)


@pytest.mark.parametrize("method", ["maximum", "posterior"])
def test_a_fits_uncertainty_widens_the_forecast(method, tmp_path):
    """The readings are 20 + rate × t + an error, so the rate's posterior is a regression's."""
    sensor = hh.Sensor(variance=1.0)
    times = np.arange(1.0, 11)
    values = 20 + 0.5 * times + np.random.default_rng(0).normal(size=10)
    readings = pd.DataFrame({"time": times, "x1": values})
    between = {"model.rate": (-2, 2)}
    few = hh.Direct(particles=4, jitter=0)
    fit = hh.fit(
        known(),
        sensor,
        readings,
        between=between,
        method=method,
        filter=few,
        draws=200,
        out=tmp_path / "fit.zarr",
        **HERE,
    )
    assert fit["standard_error"].item() == pytest.approx((times @ times) ** -0.5, rel=0.25)
    run = run_of(known(parameters=json.loads(fit.attrs["fitted"])["model"]), sensor, 4000, readings)
    forecast = hh.forecast(run, 10, model=known(), parameters=tmp_path / "fit.zarr", **HERE)
    spread = 10 * fit["standard_error"].item()
    assert forecast["std"].values[-1, 0] == pytest.approx(spread, rel=5 / 8000**0.5)
    mean = 20 + 20 * fit["estimate"].item()
    assert forecast["mean"].values[-1, 0] == pytest.approx(mean, abs=5 * spread / 4000**0.5)


def test_later_readings_are_scored_and_shown(tmp_path):
    sensor = hh.Sensor(function=lambda x: x, names=["<b>gauge"], variance=1.0)
    run = run_of(known(), sensor, readings=ONE_READING.rename(columns={"x1": "<b>gauge"}))
    hh.forecast(run, 4, model=known(), members=3, out=(out := tmp_path / "ahead.zarr"), **HERE)
    later = pd.DataFrame({"time": [1, 2, 3, 4, 5, 6], "<b>gauge": [9, 20.1, 21, 23, "<3", 9]})
    for scores in (hh.score(out, observations=later), hh.score(out, later)):
        assert scores["readings"] == 3
        assert scores["reading_rmse"] == pytest.approx(np.sqrt((0.01 + 1 + 9) / 3))
        assert scores["reading_coverage"].to_series().to_dict() == {0.5: 1 / 3, 0.9: 2 / 3}
    page = hh.report(out, observations=later, out=tmp_path / "page.html").read_text()
    assert re.search(r"Readings inside the 90% band</td><td>66.7%", page)
    assert "&lt;b&gt;gauge" in page
    assert "<b>gauge" not in page.replace("<b>&lt;", "")
    with pytest.raises(hh.InputError, match="None of the readings is at a time"):
        hh.score(out, observations=later.assign(time=later["time"] + 50))


def test_readings_of_a_field_are_forecast_at_its_stations_or_other_places(tmp_path):
    grid = xr.Dataset({"h": (("y", "x"), np.zeros((4, 5)))})
    slope = {"h": np.add.outer(10 * np.arange(4.0), np.arange(5.0))}
    model = hh.Model(variables=grid, step=lambda f: f, prior_mean=slope, prior_covariance=1e-12)
    stations = pd.DataFrame({"time": 1.0, "x": [0.5, 3], "y": [1.0, 2.5], "h": [10.5, 28]})
    run = hh.assimilate(model, hh.Sensor(variance=1.0), stations, **HERE)
    out = tmp_path / "ahead.zarr"
    forecast = hh.forecast(run, 2, model=model, members=3, out=out, **HERE)
    np.testing.assert_allclose(forecast["predicted_mean"], [[10.5, 28]] * 2, atol=1e-4)
    assert forecast["h_paths"].dims == ("member", "time", "y", "x")
    later = stations.assign(time=3.0, h=[11.5, 27], x=[0.5, 2.0])  # The second is elsewhere.
    scores = hh.score(out, observations=later)
    assert (scores["readings"], scores["reading_rmse"].item()) == (1, pytest.approx(1, abs=1e-4))
    assert "h at" in hh.report(out, observations=later, out=tmp_path / "page.html").read_text()
    places = pd.DataFrame({"x": [2.0, 99], "y": 3.0})
    elsewhere = hh.forecast(run, 1, model=model, places=places, **HERE)
    assert elsewhere["observed_x"].values.tolist() == [2, 99]
    np.testing.assert_allclose(elsewhere["predicted_mean"], [[32, np.nan]], atol=1e-4)


def test_forecasts_and_hindcasts_are_the_same_on_a_cluster(tmp_path):
    model, sensor = hh.models.lorenz63(), hh.Sensor(variance=1.0, error="laplace")
    twin = hh.simulate(model, sensor, duration=0.1)
    run = hh.assimilate(model, sensor, twin, **HERE)

    def both(**where):
        forecast = hh.forecast(run, 0.03, members=7, **where)
        return forecast, hh.hindcast(model, sensor, twin, leads=[0.01, 0.03], **where)

    with Processes(tmp_path) as processes:
        found = both(scheduler=Cluster(processes, workers=2).address, workers=2, chunk_size=23)
    for one, other in zip(found, both(**HERE), strict=True):
        xr.testing.assert_identical(one, other)


def test_an_angles_own_likelihood_is_drawn_from_over_one_turn():
    def von_mises(y, predicted):
        return stats.vonmises.logpdf(y - predicted, 1.5)

    model = hh.Model(variables=1, step=lambda x: x, prior_mean=6.0, prior_covariance=1e-8)
    sensor = hh.Sensor(likelihood=von_mises, period=2 * np.pi)
    twin = hh.simulate(model, sensor, duration=3)
    run = hh.assimilate(model, sensor, twin, filter=hh.Direct(), scheduler="sync")
    levels = [0.1, 0.5, 0.9]
    ahead = hh.forecast(run, 1, quantiles=levels, model=model, scheduler="sync")
    # The outer quantiles of 16,384 draws err by 0.02.
    np.testing.assert_allclose(
        ahead["predicted_quantiles"].squeeze(), 6 + stats.vonmises.ppf(levels, 1.5), atol=0.07
    )


def test_increments_are_forecast_when_asked_for():
    model = hh.Model(
        variables=1, drift=lambda x: 0 * x, prior_mean=2.0, prior_covariance=1e-10, macro_step=0.1
    )
    sensor = hh.Sensor(variance=0.08, increments=True)
    twin = hh.simulate(model, sensor, duration=2, interval=0.5)
    run = hh.assimilate(model, sensor, twin, filter=hh.Direct(), scheduler="sync")
    asked = {"interval": 0.5, "quantiles": [0.1, 0.9], "model": model, "scheduler": "sync"}
    assert "predicted_mean" not in hh.forecast(run, 0.5, **asked)
    found = hh.forecast(run, 0.5, sensor=sensor, **asked)["predicted_quantiles"].squeeze()
    # These quantiles of 16,384 draws err by 0.003.
    np.testing.assert_allclose(found, stats.norm.ppf([0.1, 0.9], 1.0, 0.2), atol=0.01)
