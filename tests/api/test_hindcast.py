"""Skill by lead, against exact answers, on twins and on a real river."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.starters.writing import write_starter

HERE = {"scheduler": "sync"}


def relaxing(level, memory, noise):
    def step(x):
        return level + memory * (x - level)

    spread = noise / (1 - memory**2)
    return hh.Model(
        variables=1, step=step, noise_covariance=noise, prior_mean=level, prior_covariance=spread
    )


def test_the_scores_are_those_of_kalmans_forecasts():
    model, sensor = relaxing(1e6, 0.9, 1.0), hh.Sensor(variance=0.5)
    readings = hh.simulate(model, sensor, duration=150)["observation"].to_pandas()
    readings.iloc[[20, 21, 77]] = np.nan
    method = hh.Optimal(particles=4000)
    found = hh.hindcast(
        model, sensor, readings, leads=[4, 1], every=2, skip=10, filter=method, **HERE
    )
    y = readings.values[:, 0] - 1e6
    mean, variance, means = 0.0, 1 / 0.19, []
    for value in y:
        mean, variance = 0.9 * mean, 0.81 * variance + 1
        gain = 0.0 if np.isnan(value) else variance / (variance + 0.5)
        mean, variance = mean + gain * np.nan_to_num(value - mean), (1 - gain) * variance
        means.append(mean)
    last = pd.Series(y).ffill().values
    for lead in (1, 4):
        starts = np.arange(10, 150 - lead, 2)
        starts = starts[~np.isnan(y[starts + lead])]
        later = y[starts + lead]
        square = np.mean((later - 0.9**lead * np.array(means)[starts]) ** 2)
        one = found.sel(lead=lead, observed="x1")
        assert one["readings"] == len(starts)
        assert one["persistence_rmse"].item() == pytest.approx(
            np.sqrt(np.mean((later - last[starts]) ** 2))
        )
        # Each mean errs by about 0.04, which cancels over 70 forecasts.
        assert one["rmse"].item() == pytest.approx(np.sqrt(square), abs=0.03)
        assert one["nse"].item() == pytest.approx(1 - one["rmse"].item() ** 2 / later.var())
        np.testing.assert_allclose(one["observation"].dropna("start") - 1e6, later, atol=1e-6)
        assert one["crps"].item() == pytest.approx(np.sqrt(square / np.pi), rel=0.2)
    assert found.attrs["findings"] == []


def field_twin():
    grid = xr.Dataset({"h": (("y", "x"), np.zeros((5, 6)))})
    model = hh.Model(
        variables=grid,
        step=lambda f: {"h": 0.5 * f["h"] + 0.3 * np.roll(f["h"], 1, axis=2)},
        noise_covariance=1.0,
    )
    return model, hh.Sensor(variance=0.5), {"places": 12, "duration": 170}, hh.EnKF(particles=150)


def series_twin(**law):
    model = hh.Model(
        variables=4, step=lambda x: 0.8 * x, noise_covariance=0.04, prior_covariance=0.11
    )
    sensor = hh.Sensor(function=lambda x: 80 * np.exp(x), **law)
    return model, sensor, {"duration": 500}, hh.Direct(particles=3000)


TWINS = {
    "counts": lambda: series_twin(error="negative-binomial", dispersion=15),
    "lognormal": lambda: series_twin(error="lognormal", variance=0.1),
    "field": field_twin,
}


@pytest.mark.parametrize("name", TWINS)
def test_the_bands_hold_nine_readings_in_ten(name):
    """Of 2,000 readings, the share has a standard error of 0.7 to 1 in a hundred."""
    model, sensor, where, method = TWINS[name]()
    twin = hh.simulate(model, sensor, **where)
    found = hh.hindcast(model, sensor, twin, leads=[1, 3], filter=method, **HERE)
    coverage = found["coverage"].mean("observed").values
    assert ((coverage > 0.87) & (coverage < 0.93)).all(), coverage
    assert (found["rmse"] < found["persistence_rmse"]).all()


def test_a_wrong_model_is_found_out_and_the_page_says_so(tmp_path):
    sensor = hh.Sensor(variance=0.1)
    twin = hh.simulate(relaxing(0.0, 0.98, 1.0), sensor, duration=80)
    out = tmp_path / "hindcast.zarr"
    hh.hindcast(relaxing(0.0, 0.3, 0.3), sensor, twin, leads=1, filter=hh.EnKF(), out=out, **HERE)
    page = hh.report(out, out=tmp_path / "page.html").read_text()
    assert "worse than repeating the last reading" in page
    assert "The 90% band of x1 at lead 1 holds" in page
    assert page.count("<img") == 2


@pytest.mark.parametrize(
    ("leads", "message"),
    [
        ([], "how far ahead"),
        ([1.5], "lead of 1.5.*mostly 1 apart"),
        (99, "lead of 99"),
        (-1, "leads"),
    ],
)
def test_leads_that_meet_no_row_are_refused(leads, message):
    model, sensor = relaxing(0.0, 0.9, 1.0), hh.Sensor(variance=1.0)
    with pytest.raises(hh.InputError, match=message):
        hh.hindcast(model, sensor, hh.simulate(model, sensor, duration=9), leads=leads)


# From 2013 and 2014: `doubt` by the coverage of the bands, the rest by least squares of a free run.
CALIBRATED = {
    "capacity": 219.0,
    "shape": 0.282,
    "quick_share": 0.474,
    "quick_rate": 0.522,
    "slow_rate": 0.098,
    "doubt": 0.3,
}


def test_hymod_forecasts_a_real_river(shared, tmp_path):
    write_starter("river", tmp_path, overwrite=False)
    table = pd.read_csv(shared / "data" / "catchment.csv", sep=";")
    table.columns = "time", "rain", "evaporation", "flow"
    table["time"] = pd.to_datetime(table["time"], dayfirst=True)
    table["flow"] *= 86_400 / 1.783e6  # From litres a second to millimetres a day.
    table.to_csv(tmp_path / "weather.csv", index=False)
    changes = [f"model.{name}={value}" for name, value in CALIBRATED.items()]
    setup = hh.load_config(tmp_path / "config.toml", [*changes, "model.start=2011-12-31"])
    found = hh.hindcast(
        setup.model,
        setup.sensor,
        table[["time", "flow"]],
        leads=[1, 7],
        skip=int((table["time"] < "2015").sum()),
        filter=setup.filter,
        **HERE,
    )
    assert found["nse"].sel(lead=1).item() >= 0.89
    assert found["nse"].sel(lead=7).item() >= 0.74
