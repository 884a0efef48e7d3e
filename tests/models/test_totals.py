"""Totals over spans of time, and from one row to the next."""

import numpy as np
import pandas as pd
import pytest

import dask_hhpf as hh

DAYS = np.arange(1.0, 71)
SPANS = {"cases": 1, "deaths": 7}
SENSOR = hh.Sensor(variance={"cases": 100.0, "deaths": 70.0})


def epidemic(accumulate):
    """Each day has 100 cases, of which the unknown `share` die."""
    return hh.Model(
        variables=["share", "cases", "deaths"],
        step=lambda x: x + 100 * np.column_stack([0 * x[:, 0], 1 + 0 * x[:, 0], x[:, 0]]),
        accumulate=accumulate,
        prior_mean=[0.3, 0, 0],
        prior_covariance=[0.09, 0, 0],
    )


def reports():
    generator = np.random.default_rng(1)
    deaths = np.where(DAYS % 7 == 0, generator.poisson(70, len(DAYS)), np.nan)
    return pd.DataFrame(
        {"time": DAYS, "cases": generator.poisson(100, len(DAYS)), "deaths": deaths}
    )


def test_weekly_deaths_beside_daily_cases_give_the_exact_fatality():
    table = reports()
    method = hh.EnKF(particles=400, update="square-root")
    run = hh.assimilate(epidemic(SPANS), SENSOR, table, filter=method)
    precision = 1 / 0.09 + table["deaths"].count() * 700**2 / 70
    exact = (0.3 / 0.09 + table["deaths"].sum() * 700 / 70) / precision
    # Only the prior is sampled, and it has a 6,000th of the precision.
    assert run["mean"][-1, 0].item() == pytest.approx(exact, abs=0.01 * precision**-0.5)
    assert run["std"][-1, 0].item() == pytest.approx(precision**-0.5, rel=1e-3)
    assert "accumulate" not in run.attrs["cautions"]


def test_a_list_says_when_a_series_is_misread():
    table = reports()
    model = epidemic(["cases", "deaths"])
    assert "'deaths' is read every 7" in hh.assimilate(model, SENSOR, table).attrs["cautions"]
    weekly = table.dropna()
    assert "accumulate" not in hh.assimilate(model, SENSOR, weekly).attrs["cautions"]


@pytest.mark.parametrize("times", [[3, 4, 5, 9], [2.25, 2.5, 3.75, 7], [2.1, 2.77, 3.14, 6.9]])
def test_a_total_is_the_integral_over_its_span_whatever_the_rows(times):
    model = hh.Model(
        variables=["short", "long"],
        drift=lambda x, *, t: np.cos(t) + 0 * x,
        accumulate={"short": 0.5, "long": 2.0},
        prior_covariance=0.0,
        macro_step=0.05,
    )
    rows = pd.DataFrame({"time": times, "short": np.nan})
    run = hh.assimilate(model, hh.Sensor(variance=1.0), rows, filter=hh.Direct(particles=2))
    t = np.array(times)[:, None]
    # Where the span begins within a step, that step's share is taken as even: h² f' / 8 each for
    # the step and for the bin.
    np.testing.assert_allclose(run["mean"], np.sin(t) - np.sin(t - [0.5, 2.0]), atol=0.05**2 / 4)


def test_a_twin_has_its_totals_too():
    twin = hh.simulate(epidemic(SPANS), hh.Sensor(variance=1.0), duration=20, interval=2)
    share, cases, deaths = twin["truth"].values.T
    np.testing.assert_allclose(cases, 100)
    np.testing.assert_allclose(deaths, 100 * share * np.minimum(twin["time"], 7))


@pytest.mark.parametrize("accumulate", [["cases", "deaths"], {"cases": 7, "deaths": 7}])
@pytest.mark.parametrize(("lead", "interval"), [(30, 7), (28, 7), (30, None)])
def test_a_forecast_of_totals_keeps_their_weeks(accumulate, lead, interval):
    model = epidemic(accumulate)
    weekly = reports().dropna().assign(cases=700.0)
    run = hh.assimilate(model, SENSOR, weekly, filter=hh.EnKF())
    ahead = hh.forecast(run, lead, interval=interval, model=model)
    np.testing.assert_allclose(ahead["mean"].sel(slow="cases"), 700)
    if interval:
        assert ahead["lead"].values.tolist() == [7, 14, 21, 28]


def test_a_span_must_be_whole_steps_of_a_map():
    with pytest.raises(hh.InputError, match=r"span of 2\.5.*whole number of steps"):
        hh.assimilate(epidemic({"deaths": 2.5}), SENSOR, reports())
