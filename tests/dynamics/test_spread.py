"""`check` and the warning measure what a step does to the spread, and their advice mends it."""

import re
from pathlib import Path

import numpy as np
import pytest

import dask_hhpf as hh
from dask_hhpf.dynamics.checks import trials
from tests.support.kalman import table

RATES = np.r_[np.full(199, 0.1), 10]


def model_of(drift, noise, variables=1, **more):
    return hh.Model(
        variables=variables, drift=drift, noise_covariance=noise, macro_step=0.1, **more
    )


def damped(rate):
    """Its stationary spread is 1."""
    return model_of(lambda x: -rate * x, 2.0 * abs(rate))


def warning_for(model, dynamics=None):
    return trials.spread_warning((dynamics or hh.Homogenized()).stepper(model.system, 100, 1.0))


def free_run(model, dynamics=None, particles=10_000):
    data, method = table([2.0], [[np.nan]], ["x1"]), hh.Direct(particles=particles)
    return hh.assimilate(model, hh.Sensor(variance=1.0), data, dynamics=dynamics, filter=method)


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("rate", [1.0, 5.0, 10.0, -3.0])
def test_the_measured_error_is_the_closed_form(rate, precision):
    twice = 0.2 * rate
    for integrator, variance in (
        ("rk4", twice / -np.expm1(-twice)),
        ("strang", twice / 2 / np.tanh(twice / 2)),
    ):
        settings = hh.Full(integrator=integrator, precision=precision)
        measured = trials.spread_error(settings, damped(rate).system, "macro_step")
        assert measured.error == pytest.approx(np.sqrt(variance) - 1, rel=0.07)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (model_of(lambda x: -10 * x, 1e-18, prior_covariance=1e-18), "x1"),
        (model_of(lambda x: 10 * (5.4e6 - x), 1e-3, prior_mean=5.4e6), "x1"),
        (model_of(lambda x: -10 * np.tanh(x), 0.1, prior_covariance=1e10), "x1"),
        (model_of(lambda x: -RATES * x, 1.0, 200), "x200"),
        (model_of(lambda x: x @ [[-0.1, 0], [1e14, -10]], [1e10, 1e-18], 2), "x2"),
        (model_of(lambda x: x @ [[-10, 0], [10, 0]], [1, 0.2], 2), "x1"),
        (hh.models.linear_two_scale(fast_drift=-16.0), "fast variable 1"),
        (hh.models.linear_two_scale(drift=-0.01, fast_coupling=-10.0, epsilon=1e-4), "x1"),
    ],
)
def test_a_spoilt_spread_is_found_wherever_it_hides(model, name):
    dynamics = hh.Homogenized(macro_step=0.1)
    pattern = rf"spread of {name} \d+% too wide"
    checkup = hh.check(model, dynamics=dynamics)
    assert not checkup.passed
    assert re.search(pattern, checkup.findings[-1].message)
    assert re.search(pattern, warning_for(model, dynamics))


def test_every_piece_of_advice_gives_a_pass_and_the_right_spread():
    model = damped(4.0)
    assert free_run(model)["std"].item() > 1.15
    text = hh.check(model).findings[-1].message + warning_for(model)
    advice = re.findall(r'dynamics\.(\w+) = "?([\w.]*\w)', text)
    assert [key for key, _ in advice] == ["macro_step", "integrator", "macro_step"]
    for key, value in advice:
        dynamics = hh.Full(**{key: value})
        assert hh.check(model, dynamics=dynamics).passed
        assert warning_for(model, dynamics) is None
        assert free_run(model, dynamics)["std"].item() == pytest.approx(1, abs=0.05 + 0.021)


def test_other_ways_to_spoil_the_spread():
    spring = model_of(lambda x: x @ [[0, -1], [1, -0.2]], [0, 1], 2)
    assert "too wide" in warning_for(spring, hh.Full(integrator="euler"))
    assert "many times too wide" in warning_for(damped(100.0))
    linear = hh.models.linear(drift=-10)
    assert '"exact"' in warning_for(linear, hh.Full(macro_step=0.1, integrator="rk4"))
    growth = hh.Model(variables=1, drift=np.zeros_like, diffusion=lambda x: 4 * x, macro_step=0.1)
    message = hh.check(growth, dynamics=hh.Full(integrator="strang")).findings[-1].message
    assert re.search("too narrow.*first order", message)


def test_sound_steps_raise_no_alarm(paper_model):
    example = hh.load_config(Path(__file__).parents[2] / "examples/reaction_diffusion.toml")
    for model in (
        paper_model,
        example.model,
        hh.models.lorenz63(),
        hh.models.lorenz96(noise_covariance=1.0),
        hh.models.linear(drift=-1e6),
        hh.models.linear_two_scale(),
        model_of(lambda x: x @ np.eye(3, k=-1), [0, 0, 1], 3),
        model_of(lambda x: x @ np.eye(100, k=1) - x, np.eye(100)[0], 100, prior_covariance=0),
    ):
        assert hh.check(model).passed, hh.check(model)
        assert warning_for(model) is None
        assert warning_for(model, hh.Full()) is None


def test_simulate_and_forecast_warn_of_the_step_that_they_take(caplog):
    model, sensor = damped(10.0), hh.Sensor(variance=1.0)
    run = free_run(model, particles=10)
    for interval, warned in ((0.1, True), (0.01, False)):
        caplog.clear()
        hh.simulate(model, sensor, duration=0.2, interval=interval)
        hh.forecast(run, 0.2, interval=interval, model=model)
        assert caplog.text.count("52% too wide") == 2 * warned


@pytest.mark.parametrize(("scale", "origin"), [(1.0, 0.0), (1e-9, 0.0), (1.0, 5.4e9)])
def test_one_wrong_path_among_many_is_found(scale, origin):
    rates = 2.5 * RATES
    model = model_of(
        lambda x: rates * (origin - x), 0.0, 200, prior_mean=origin, prior_covariance=scale**2
    )
    assert re.search("FAIL  macro_step: 0.1 errs by 0.[45]", str(hh.check(model)))


@pytest.mark.parametrize(("scale", "origin"), [(1.0, 0.0), (1e-9, 0.0), (1.0, 5.4e6)])
def test_a_sluggish_fast_variable_is_found_in_any_units(scale, origin):
    units, rates = np.array([1, scale]), np.array([1, 0.05])
    model = hh.Model(
        variables=2,
        drift=lambda x, z: units * z - (x - origin),
        noise_covariance=units**2,
        prior_mean=origin,
        prior_covariance=units**2,
        fast_variables=2,
        fast_drift=lambda x, z: -rates * z,
        fast_noise_covariance=2 * rates,
        epsilon=0.001,
        macro_step=0.05,
    )
    assert hh.check(model).findings[-1][:2] == ("mixing", False)
