"""A fast Ornstein-Uhlenbeck process, whose effect on the slow variables has closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from benchmarks.slow_fast import double_well, wilks
from dask_hhpf.engine.compute import Compute
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run.closures import provide_fit
from dask_hhpf.run.setup import operator_of, problem_for
from dask_hhpf.sensors.observer import Observer

SENSOR = hh.Sensor(variance=1.0)


def driven(
    coupling, epsilon=1e-3, rate=lambda x: 1.0, pull=0.0, unit=1.0, variables=1, fast=1, **settings
):
    """dx = -x dt + coupling(x, z) / √ε dt, and dz = (pull x - rate(x) z) / ε dt + dW / √ε."""
    return hh.Model(
        variables=variables,
        drift=lambda x, z: -x + unit * coupling(x / unit, z) / epsilon**0.5,
        fast_variables=fast,
        fast_drift=lambda x, z: pull * x[:, :1] - rate(x / unit) * z,
        fast_noise_covariance=1.0,
        fast_prior_covariance=0.5,
        epsilon=epsilon,
        **{"macro_step": 0.02, "prior_covariance": 0.5 * unit**2} | settings,
    )


def bound(model, dynamics, particles=100):
    observer = Observer(operator_of(model, SENSOR), [])
    problem = problem_for(model, observer, dynamics, hh.Direct(particles=particles), 0)
    with Compute("sync") as compute:
        provide_fit(problem, model, compute)
    return problem.stepper


def learned(model, x, **settings):
    """The fast scale's drift and diffusion at the states `x`."""
    fit = bound(model, hh.Closure(integrator="strang", **settings)).fit
    values = {name: own(fit.scale(x)) for name, own in fit.polynomials.items()}
    return values["drift"] + values.get("correction", 0), fit.fluctuation.square(values), fit


def free_run(model, dynamics, duration, particles=2000):
    stepper = bound(model, dynamics, particles)
    count, step = stepper.cut(duration)
    return stepper.run(*stepper.prior(Stream(1), particles), step, count, Stream(2))[0]


X = np.array([[-0.6], [0.0], [0.6]])
# 2,048 samples with a relative spread of 1 give a constant to 2%, and a polynomial to 4%; the
# residuals' lag leaves out another 2%.
LEARNED = 0.14


@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_additive(unit):
    drift, diffusion, fit = learned(driven(lambda x, z: z, unit=unit), unit * X)
    np.testing.assert_allclose(diffusion / unit**2, 1.0, rtol=0.08)
    np.testing.assert_allclose(drift / unit, 0.0, atol=0.1)
    assert not fit.fluctuation.remembers


def test_multiplicative_has_stratonovichs_drift():
    drift, diffusion, _ = learned(driven(lambda x, z: np.sqrt(0.5 + 0.3 * x**2) * z), 2 * X)
    np.testing.assert_allclose(diffusion, 0.5 + 0.3 * (2 * X) ** 2, rtol=LEARNED)
    np.testing.assert_allclose(drift, 0.15 * 2 * X, atol=0.03)


def test_a_fast_rate_that_depends_on_the_slow_state():
    """The diffusion is 1 / a², and the drift -a' / 2a³."""
    drift, diffusion, _ = learned(driven(lambda x, z: z, rate=lambda x: 2 + np.tanh(x / 2)), X / 2)
    rate, slope = 2 + np.tanh(X / 4), 0.5 / np.cosh(X / 4) ** 2
    np.testing.assert_allclose(diffusion, rate**-2, rtol=LEARNED)
    np.testing.assert_allclose(drift, -slope / rate**3 / 2, rtol=0.2)


def test_a_mean_effect_is_found_under_the_noise():
    drift, _, _ = learned(driven(lambda x, z: z, epsilon=0.01, pull=-0.07), X)
    np.testing.assert_allclose(drift, -0.7 * X, atol=0.12)


@pytest.mark.parametrize("size", [2, 6])
def test_neighbours_that_share_a_fast_variable(size):
    def coupling(x, z):
        return (z[:, :-1] - z[:, 1:]) / 2**0.5

    model = driven(coupling, variables=size, fast=size + 1, prior_covariance=0.01, positions="line")
    covariance = np.cov(free_run(model, hh.Closure(), 2.0).T)
    expected = np.eye(size) - 0.5 * (np.eye(size, k=1) + np.eye(size, k=-1))
    np.testing.assert_allclose(2 * covariance, expected, atol=0.15)


def test_scales_that_are_close_get_a_memory(tmp_path):
    model, path = driven(lambda x, z: z, epsilon=0.1, prior_covariance=0.0), tmp_path / "c.zarr"
    dynamics = hh.Closure(path=path)
    for duration in (0.06, 2.0):  # A white noise has four times the variance at the first.
        own, full = (free_run(model, kind, duration).var() for kind in (dynamics, hh.Full()))
        assert own == pytest.approx(full, rel=0.2)
    assert bound(model, dynamics).fit.fluctuation.memory == pytest.approx(0.1, rel=0.3)

    data = pd.DataFrame({"time": 0.1 * np.arange(1, 13), "x1": np.sin(np.arange(12))})
    whole = hh.assimilate(
        model, SENSOR, data, dynamics=dynamics, chunk_size=16, scheduler="threads"
    )
    for rows in (data[:5], data):
        run = hh.assimilate(model, SENSOR, rows, dynamics=dynamics, out=tmp_path / "r", resume=True)
    xr.testing.assert_equal(run["std"].load(), whole["std"])
    assert np.isfinite(hh.forecast(run, 0.1, model=model)["std"]).all()


def test_beyond_its_range_a_closure_keeps_the_variance():
    stepper = bound(
        driven(lambda x, z: z * np.tanh(0.5 + x * x / 4), epsilon=0.002), hh.Closure(), 400
    )
    x, z = np.full((400, 1), 30.0), np.empty((400, 1, 0))
    moved, _, outside = stepper.run(x, z, 0.02, 1, Stream(0))
    assert outside.all()
    assert moved.var() == pytest.approx(0.018, rel=4 * (2 / 400) ** 0.5)


@pytest.mark.parametrize(("window", "replicas"), [(160, 1), (2048, 1), (512, 4), (16, 8)])
def test_homogenized_has_the_right_variance_with_any_long_window(window, replicas):
    model = driven(lambda x, z: z, epsilon=0.002, prior_covariance=0.0)
    dynamics = hh.Homogenized(window=window, replicas=replicas)
    assert free_run(model, dynamics, 0.5).var() == pytest.approx((1 - np.e**-1) / 2, rel=0.13)
    assert hh.check(model, dynamics=dynamics).passed


def test_a_short_window_is_reported_with_a_cure_that_works():
    model, steps = double_well(0.002)
    last = hh.check(model, dynamics=hh.Homogenized(**steps)).findings[-1]
    assert not last.passed
    assert "dynamics.window = 1250" in last.message
    twin = hh.simulate(model, SENSOR, duration=1, dynamics=hh.Full(**steps))
    for window, is_warned in ((64, True), (1250, False)):
        dynamics = hh.Homogenized(**steps, window=window)
        findings = hh.score(hh.assimilate(model, SENSOR, twin, dynamics=dynamics)).attrs["findings"]
        assert any("dynamics.window" in text for text in findings) == is_warned
    assert hh.check(model, dynamics=dynamics).passed


@pytest.mark.parametrize("kind", [hh.Homogenized, hh.Closure])
def test_check_sees_what_averaging_alone_leaves_out(kind):
    model, steps = double_well(0.01)
    last = hh.check(model, dynamics=kind(**steps, window=2048, fluctuations=False)).findings[-1]
    assert (last.name, last.passed) == ("reduction", False)
    assert hh.check(model, dynamics=kind(**steps, window=2048)).passed


def test_check_sees_a_fast_scale_that_lags():
    def model(epsilon):
        return hh.Model(
            variables=2,
            drift=lambda x, z: 6 * z[:, ::-1] * [1, -1],
            noise_covariance=0.01,
            fast_variables=2,
            fast_drift=lambda x, z: x - z,
            epsilon=epsilon,
            macro_step=0.001,
        )

    assert hh.check(model(1e-4), dynamics=hh.Closure()).passed
    last = hh.check(model(0.1), dynamics=hh.Closure(macro_step=0.01)).findings[-1]
    assert (last.name, last.passed) == ("reduction", False)


def test_the_double_well_by_closure_is_as_likely_as_in_full():
    (model, steps), sensor = double_well(0.01), hh.Sensor(variance=0.04)
    twin = hh.simulate(
        model, sensor, duration=100, interval=0.25, dynamics=hh.Full(**steps), seed=3
    )
    own, full = (
        hh.assimilate(model, sensor, twin, dynamics=kind(**steps), filter=hh.Optimal(particles=192))
        for kind in (hh.Closure, hh.Full)
    )
    assert own["log_likelihood"].sum() == pytest.approx(full["log_likelihood"].sum(), abs=8)
    for run in (own, full):
        ratio = np.sqrt((run["std"] ** 2).mean() / ((run["mean"] - twin["truth"]) ** 2).mean())
        assert 0.85 < ratio < 1.25


@pytest.mark.system
def test_wilks():
    (model, steps), sensor = wilks(), hh.Sensor(variance=0.1)
    twin = hh.simulate(model, sensor, duration=20, interval=0.05, dynamics=hh.Full(**steps), seed=4)
    run = hh.assimilate(model, sensor, twin, dynamics=hh.Closure(**steps), filter=hh.Local())
    scores = hh.score(run, twin, skip=40)
    assert scores["rmse"] < 0.19
    assert 0.85 < scores["spread"] / scores["rmse"] < 1.25


@pytest.mark.parametrize("seed", range(3))
def test_a_few_far_states_with_much_noise_do_not_bend_the_drift(seed):
    model = driven(lambda x, z: x * z, prior_mean=1.0, prior_covariance=0.01)
    drift, diffusion, _ = learned(model, X + 1, training_seed=seed)
    np.testing.assert_allclose(diffusion, (X + 1) ** 2, rtol=LEARNED)
    np.testing.assert_allclose(drift, (X + 1) / 2, rtol=LEARNED)
