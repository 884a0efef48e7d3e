"""Averaged coefficients against closed forms, for a fast Ornstein-Uhlenbeck process.

With x frozen, dZ = (x - Z) dt + g dW has the stationary law N(x, g²/2).
"""

import numpy as np
import pytest
from scipy import stats

import dask_hhpf as hh
from dask_hhpf.dynamics.closure import learning
from dask_hhpf.engine.compute import Compute
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run.closures import provide_fit
from dask_hhpf.run.setup import operator_of, problem_for
from dask_hhpf.sensors.observer import Observer
from tests.support import kalman

COUNT, X, STEP = 4000, 0.8, 1e-3
# The variance of the stepped process, for micro-steps of ε/16, as a multiple of g².
VARIANCE = (1 / 16) / (1 - np.exp(-2 / 16))


def compiled(function):
    @hh.compiled
    def form(x, z, out):
        out[0] = function(x[0], z[0])

    return form


def model_of(form, **extra):
    functions = {"drift": lambda x, z: z * z - 2 * x, "fast_drift": lambda x, z: x - z, **extra}
    functions = {name: form(function) for name, function in functions.items()}
    noise = {} if "fast_diffusion" in extra else {"fast_noise_covariance": 1.0}
    return hh.Model(
        variables=1, fast_variables=1, epsilon=0.01, macro_step=STEP, **noise, **functions
    )


def assert_mean(samples, expected, slack=0.0):
    assert abs(samples.mean() - expected) < 4 * stats.sem(samples.ravel()) + slack


FORMS = pytest.mark.parametrize("form", [compiled, lambda f: f], ids=["compiled", "numpy"])


@FORMS
@pytest.mark.parametrize("replicas", [1, 3])
def test_drift_diffusion_and_sensor_with_state_dependent_noise(form, replicas):
    model = model_of(form, diffusion=lambda x, z: 1 + z, fast_diffusion=lambda x, z: 2 * x + 0 * z)
    sensor = operator_of(model, hh.Sensor(function=form(lambda x, z: x + 3 * z))).function
    stepper = hh.Homogenized(skip=128, replicas=replicas, fluctuations=False).stepper(
        model.system, COUNT, 2.0
    )
    x, z = np.full((COUNT, 1), X), stepper.prior(Stream(0), COUNT)[1]
    variance = (2 * X) ** 2 * VARIANCE

    prediction = stepper.predict(x, z, STEP, Stream(1))
    assert_mean((prediction.mean - X) / STEP, X**2 + variance - 2 * X, slack=2 * STEP)
    assert_mean(prediction.noise.square / (2 * STEP), (1 + X) ** 2 + variance)
    assert_mean(prediction.fast, X)
    mean, unexplained = stepper.sense(sensor, x, z, Stream(2))
    assert_mean(mean, 4 * X)
    assert_mean(unexplained + (mean - 4 * X) ** 2, 9 * variance)


def test_a_matrix_diffusion_is_averaged_as_its_square():
    def diffusion(x, z):
        return np.stack([np.hstack([z, 0 * z]), np.hstack([z, 1 + 0 * z])], axis=1)

    model = hh.Model(
        variables=2,
        drift=lambda x: -x,
        diffusion=diffusion,
        fast_variables=1,
        fast_drift=lambda x, z: x[:, :1] - z,
        fast_noise_covariance=1.0,
        epsilon=0.01,
    )
    stepper = hh.Homogenized(macro_step=1.0, skip=128).stepper(model.system, COUNT, 1.0)
    z = stepper.prior(Stream(0), COUNT)[1]
    noise = stepper.predict(np.full((COUNT, 2), X), z, 1.0, Stream(1)).noise
    draws, second = noise.draw(Stream(2), COUNT), X**2 + VARIANCE
    for (i, j), expected in np.ndenumerate([[second, second], [second, second + 1]]):
        assert_mean(draws[:, i] * draws[:, j], expected)


def fitted(model, sensor=None, **settings):
    outputs = operator_of(model, sensor or hh.Sensor())
    closure = hh.Closure(**settings)
    problem = problem_for(model, Observer(outputs, outputs.names), closure, hh.Direct(), 0)
    with Compute("sync") as compute:
        provide_fit(problem, model, compute)
    return problem


@pytest.fixture(scope="module")
def learned():
    model = model_of(
        compiled, drift=lambda x, z: 0.3 * z * z - 2 * x, diffusion=lambda x, z: 1 + z / 4
    )
    sensor = hh.Sensor(function=compiled(lambda x, z: x + 3 * z))
    return fitted(model, sensor, macro_step=0.05, skip=96, replicas=16, trajectories=64)


def test_closure_learns_drift_diffusion_and_sensor(learned):
    stepper, x = learned.stepper, np.linspace(-0.7, 1.0, 5)[:, None]
    errors = stepper.fit.errors

    def tolerance(name):  # Four terms fitted to 48 trajectories of 64 steps; 5 standard errors.
        return 5 * errors[name]["sampling_noise"] * np.sqrt(4 / (48 * 64)) * 2

    prediction = stepper.predict(x, np.empty((5, 1, 0)), 1e-6, Stream(0))
    assert not prediction.out_of_range.any()
    drift, square = 0.3 * (x**2 + VARIANCE) - 2 * x, (1 + x / 4) ** 2 + VARIANCE / 16
    np.testing.assert_allclose((prediction.mean - x) / 1e-6, drift, atol=tolerance("drift"))
    np.testing.assert_allclose(prediction.noise.square / 1e-6, square, atol=tolerance("diffusion"))
    mean, variance = stepper.sense(learned.observer.function, x, None, Stream(0))
    np.testing.assert_allclose(mean, 4 * x, atol=tolerance("sensor"))
    np.testing.assert_allclose(variance, 9 * VARIANCE, atol=tolerance("sensor_variance"))


def test_closure_falls_back_outside_its_range(learned):
    x = np.array([[0.0], [40.0]]).repeat(200, axis=0)
    prediction = learned.stepper.predict(x, np.empty((400, 1, 0)), 1e-8, Stream(0))
    assert prediction.out_of_range.tolist() == [False] * 200 + [True] * 200
    assert_mean((prediction.mean[200:] - 40) / 1e-8, 0.3 * (1600 + VARIANCE) - 80)


def ring(fast_drift):
    return hh.Model(
        variables=24,
        drift=lambda x, z: z - 2 * x,
        noise_covariance=4.0,
        fast_variables=24,
        fast_drift=fast_drift,
        fast_noise_covariance=0.01,
        epsilon=0.01,
        positions="ring",
        macro_step=0.1,
    )


def test_coupling_that_is_not_local_gets_a_general_fit_or_a_refusal():
    quick = {"micro_step": 0.005, "skip": 12, "window": 4, "training_steps": 24}
    fit = fitted(ring(lambda x, z: np.roll(x, 12, axis=1) - z), **quick).stepper.fit
    assert fit.polynomials["drift"].stencils.shape == (24, 24)
    assert fit.errors["drift"]["held_out_error"] < 1.2 * fit.errors["drift"]["sampling_noise"]
    with pytest.raises(hh.InputError, match="No closure fits.*homogenized"):
        fitted(ring(lambda x, z: np.sin(3 * np.roll(x, 12, axis=1)) - z), **quick)


def test_sites_share_a_range_only_if_they_look_alike():
    states = np.random.default_rng(0).normal(size=(4, 16, 3000))
    assert np.ptp(learning._range(states, alike=True)[1]) == 0
    states[..., 0] /= 10
    assert learning._range(states, alike=True)[1][0] < 1


def test_a_saved_closure_is_reused_only_for_its_model(tmp_path):
    model, path = hh.models.linear_two_scale(), tmp_path / "closure.zarr"
    first, second = (fitted(model, path=path, training_seed=seed).stepper.fit for seed in (1, 2))
    np.testing.assert_equal(second, first)
    with pytest.raises(hh.InputError, match="model.epsilon has changed"):
        fitted(hh.models.linear_two_scale(epsilon=0.1), path=path)
    with pytest.raises(hh.InputError, match="dynamics.window was 64"):
        fitted(model, path=path, window=8)


def test_full_dynamics_and_the_enkf_match_the_exact_two_scale_filter():
    model, sensor = hh.models.linear_two_scale(epsilon=0.25), hh.Sensor(variance=0.3)
    twin = hh.simulate(model, sensor, duration=2.0, interval=0.25, seed=3)
    transition = kalman.stepped(np.array([[-1, 1], [2, -4.0]]), np.diag([1, 4.0]), 0.25 / 16)
    exact = kalman.kalman(
        transition, np.eye(1, 2), 0.3, twin["time"].values, twin["observation"].values
    )
    for method in (hh.EnKF, hh.Control, hh.Optimal):
        run = hh.assimilate(
            model, sensor, twin, dynamics=hh.Full(), filter=method(particles=30_000)
        )
        kalman.assert_matches(run, exact)
