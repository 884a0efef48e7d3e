"""Starting members, and bounds that every filter keeps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_hhpf as hh

SENSOR = hh.Sensor(variance=1.0)
MEMBERS = np.random.default_rng(0).normal(size=(12, 2))
NOTHING = pd.DataFrame({"time": [0.0], "a": [np.nan]})


def still(**keywords):
    return hh.Model(**{"variables": ["a", "b"], "step": lambda x: x} | keywords)


@pytest.mark.parametrize("kind", ["array", "dataset", "netcdf", "function"])
def test_as_many_members_as_particles_are_used_as_they_are(kind, tmp_path):
    data = xr.Dataset({"b": ("member", MEMBERS[:, 1]), "a": ("member", MEMBERS[:, 0])})
    data.to_netcdf(path := tmp_path / "members.nc")
    prior = {"array": MEMBERS, "dataset": data, "netcdf": path, "function": lambda count: None}
    prior["function"] = lambda count: MEMBERS[np.arange(count) % 12]
    run = hh.assimilate(
        still(prior=prior[kind]), SENSOR, NOTHING, filter=hh.Direct(particles=12), chunk_size=5
    )
    assert (run["slow_state"].values == MEMBERS).all()


def test_copies_of_members_that_nothing_parts_are_reported():
    run = hh.assimilate(still(prior=MEMBERS), SENSOR, NOTHING, filter=hh.EnKF(particles=24))
    np.testing.assert_allclose(run["mean"][0], MEMBERS.mean(axis=0))
    assert "filter.particles = 12" in hh.score(run).attrs["findings"][0]


@pytest.mark.parametrize("stored", [False, True])
def test_a_run_goes_on_from_an_earlier_one(stored, tmp_path):
    model, filter = hh.models.linear(drift=-0.3), hh.Optimal(particles=20_000)
    twin, out = hh.simulate(model, SENSOR, duration=4), tmp_path / "run" if stored else None
    early = hh.assimilate(model, SENSOR, twin.isel(time=slice(6)), filter=filter, out=out)
    later = hh.models.linear(drift=-0.3, prior=out or early)
    rest = hh.assimilate(later, SENSOR, twin.isel(time=slice(6, None)), filter=filter)
    whole = hh.assimilate(model, SENSOR, twin, filter=filter).isel(time=slice(6, None))
    assert np.abs(rest["mean"] - whole["mean"]).max() < 10 / 10_000**0.5


def test_a_gaussian_prior_is_cut_off_at_the_bounds():
    model = still(lower={"a": 0.5}, upper={"a": 2.0, "b": -9.0})
    x = hh.assimilate(model, SENSOR, NOTHING, filter=hh.Direct(particles=4000))["slow_state"]
    for column, law in zip(x.T, (stats.truncnorm(0.5, 2), stats.truncnorm(-50, -9)), strict=True):
        assert stats.kstest(column, law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    "method", [hh.Direct, hh.Optimal, hh.Control, hh.EnKF, hh.LETKF, hh.Local, hh.EqualWeights]
)
def test_every_filter_keeps_a_small_positive_quantity_off_its_bound(method):
    model = hh.Model(
        **{"variables": 2, "drift": lambda x: -x, "macro_step": 0.1, "noise_covariance": 0.3},
        **{"lower": 0.0, "positions": "line"},
    )
    table = pd.DataFrame({"time": 0.3 * np.arange(1, 9), "x1": -0.4})
    sensor = hh.Sensor(variance=0.1)
    run = hh.assimilate(model, sensor, table, filter=method(particles=500))
    exact = hh.assimilate(model, sensor, table, filter=hh.Direct(particles=20_000))
    x = run["slow_state"].values[run["log_weight"].values > -np.inf]
    assert (x >= 0).all()
    if method is not hh.EqualWeights:
        assert (x > 0).all()
        assert np.abs(run["mean"] - exact["mean"]).max() < 0.11  # Its spread is 0.12.


def after_a_while(dynamics=None, method=None, **settings):
    model = hh.Model(variables=["a"], prior_covariance=0.0, macro_step=1.0, **settings)
    rows = pd.DataFrame({"time": [10.0, 11.0], "a": np.nan})
    method = method or hh.Direct(particles=4000)
    return hh.assimilate(model, SENSOR, rows, filter=method, dynamics=dynamics)


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal])
@pytest.mark.parametrize("speed", [8.0, 1.5])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_drift_into_a_bound_has_the_exponential_law_of_a_wall(side, speed, method):
    run = after_a_while(
        method=method(particles=4000),
        drift=lambda x: side * speed + 0 * x,
        noise_covariance=1.0,
        prior_mean=100.0,
        **{"upper" if side > 0 else "lower": 100.0},
    )
    distance = -side * (run["slow_state"].values[:, 0] - 100)
    assert stats.kstest(distance, stats.expon(scale=1 / (2 * speed)).cdf).pvalue > 1e-4


def test_noise_alone_is_reflected():
    run = after_a_while(drift=lambda x: 0 * x, noise_covariance=1.0, prior_mean=0.0, lower=0.0)
    assert stats.kstest(run["slow_state"][:, 0], stats.halfnorm(scale=11**0.5).cdf).pvalue > 1e-4


@pytest.mark.parametrize("form", ["drift", "step"])
def test_a_full_reservoir_stays_full(form):
    inflow = {"drift": lambda x: 20 + 0 * x, "step": lambda x: x + 20}[form]
    run = after_a_while(noise_covariance=0.01, prior_mean=50.0, upper=100.0, **{form: inflow})
    np.testing.assert_allclose(100 - run["mean"], 0.01 / 40, rtol=4 / 4000**0.5)
