"""Estimates of parameters survive poor candidates, outliers and collapses."""

import numpy as np
import pandas as pd
import pytest

import dask_hhpf as hh
from dask_hhpf.api.tune import beyond_luck

SYNC = {"scheduler": "sync", "progress": False}


@pytest.mark.parametrize("particles", [50, 5000])
@pytest.mark.parametrize("resampling", ["systematic", "residual"])
def test_weights_sum_to_one_however_small_the_likelihood(particles, resampling):
    """Beside -1e20, the logarithm of the number of equally good particles is lost in rounding."""
    model = hh.Model(variables=1, step=lambda x: x, prior_covariance=1.0)
    sensor = hh.Sensor(likelihood=lambda y, x: np.where(x > 1, -1e20, -2e20) + 0 * y)
    method = hh.Direct(particles=particles, resampling=resampling, jitter=0, rescue=False)
    run = hh.assimilate(model, sensor, pd.DataFrame({"time": [1.0], "x1": 0.0}), filter=method)
    assert run["resampled"].item()
    assert (run["slow_state"] > 1).all()
    assert np.exp(run["log_weight"]).sum().item() == pytest.approx(1)


def test_a_candidate_that_fails_is_passed_over(caplog):
    def step(x, *, t, memory):
        if memory > 0.9 and t > 10:
            raise FloatingPointError("the solver did not converge")
        return memory * x

    model = hh.Model(variables=1, step=step, parameters={"memory": 0.5}, noise_covariance=1.0)
    sensor = hh.Sensor(variance=0.1)
    twin = hh.simulate(model, sensor, duration=60, seed=1)
    between = {"model.memory": (0.0, 1.5)}
    fitted = hh.fit(model, sensor, twin, between=between, filter=hh.EnKF(), **SYNC)
    assert "the solver did not converge" in caplog.text
    assert abs(fitted["estimate"].item() - 0.5) < 4 * ((1 - 0.5**2) / 60) ** 0.5


@pytest.mark.parametrize("outlier", [None, 1e4])
def test_rejecting_readings_does_not_pay(outlier):
    values = 10 * np.random.default_rng(1).normal(size=24)
    exact = np.mean(values**2) - 1
    if outlier:
        values = np.append(values, outlier)
    fitted = hh.fit(
        hh.Model(variables=["x"], step=lambda x: 0 * x, noise_covariance=1.0),
        hh.Sensor(variance=100.0, reject_beyond=4),
        pd.DataFrame({"time": 1.0 + np.arange(len(values)), "x": values}),
        between={"sensor.variance": (0.1, 1000)},
        filter=hh.EnKF(),
        **SYNC,
    )
    assert abs(fitted["estimate"].item() - exact) < 0.5 * exact * (2 / 24) ** 0.5


def test_a_tracked_number_recovers_from_collapses_and_the_verdict_names_it():
    generator = np.random.default_rng(0)
    flow = [2.0]
    for day in range(240):
        storm = 12 * (day < 100 and day % 8 == 7)  # The model knows nothing of these.
        flow.append(0.8 * flow[-1] + np.exp(0.5 * generator.normal()) + storm)
    readings = flow[1:] + 0.3 * generator.normal(size=240)
    model = hh.Model(
        variables=["flow"],
        step=lambda x, *, random, k: k * x + np.exp(0.5 * random.normal(size=x.shape)),
        parameters={"k": 0.5},
        prior_mean=2.0,
    )
    run = hh.assimilate(
        model,
        hh.Sensor(variance=0.09),
        pd.DataFrame({"time": np.arange(1.0, 241), "flow": readings}),
        filter=hh.Direct(particles=500),
        track={"model.k": (0.1, 0.99)},
        **SYNC,
    )
    assert abs(run["parameter_mean"][-1].item() - 0.8) < 4 * run["parameter_std"][-1].item() < 0.2
    assert any("tracked model.k" in finding for finding in hh.score(run).attrs["findings"])


@pytest.mark.parametrize(
    ("scores", "chosen"),
    [
        ({1.0: 2.1, 1.01: 0.587, 1.02: 1.55, 1.04: 0.588, 1.1: 0.6, 1.2: np.inf}, 1.04),
        ({1.0: 2.1, 1.01: 0.587, 1.02: 0.588, 1.04: 0.6, 1.1: 0.9, 1.2: 2.0}, 1.01),
    ],
)
def test_tuning_passes_over_an_inflation_that_kept_the_signal_by_luck(scores, chosen):
    tried = {(14.0, inflation): score for inflation, score in scores.items()} | {(9.0, 1.07): 3.0}
    assert beyond_luck(tried, (14.0, 1.01), 1) == (14.0, chosen)
