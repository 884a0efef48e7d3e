"""Noise, closures and single precision, for variables of unlike units and distant origins."""

import numpy as np
import pytest

import dask_hhpf as hh
from dask_hhpf.analysis.gaussian import Gaussian
from dask_hhpf.dynamics.checks.precision import precision_warning
from dask_hhpf.dynamics.closure import learning
from dask_hhpf.dynamics.noise import OwnNoise, semi_definite
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run.setup import operator_of
from tests.dynamics.test_averaging import compiled, fitted

SCALE = np.array([1.0, 1e-9, 1e5, 1e-3])
SQUARES = np.outer(SCALE, SCALE)
FACTOR = np.array([[1.0, 0.0], [0.6, 0.8], [-0.8, 0.6], [0.0, 0.0]])


def test_a_particles_own_singular_noise_has_its_covariance():
    count, matrix = 20_000, FACTOR @ FACTOR.T
    draws = OwnNoise(np.tile(matrix * SQUARES, (count, 1, 1)), 1.0).draw(Stream(0), count)
    np.testing.assert_allclose(np.cov((draws / SCALE).T), matrix, atol=5 * np.sqrt(2 / count))


def test_a_fitted_covariance_is_mended_alike_in_any_units():
    right = FACTOR @ FACTOR.T
    pair = np.array([right, right - 0.05 * np.eye(4)])
    mended = semi_definite(pair * SQUARES) / SQUARES
    np.testing.assert_allclose(mended[0], right, atol=1e-12)
    np.testing.assert_allclose(mended[1], semi_definite(pair)[1], atol=1e-12)
    assert np.linalg.eigvalsh(mended).min() > -1e-12


def test_a_particles_own_gaussian_solves_in_any_units():
    generator = np.random.default_rng(0)
    factors, rows = generator.normal(size=(50, 4, 8)), generator.normal(size=(50, 4))
    factors[:, 2, 1] *= 1e-8
    matrices = factors @ factors.mT
    solved = Gaussian(matrices * SQUARES).solve(rows * SCALE) * SCALE
    np.testing.assert_allclose(solved, np.linalg.solve(matrices, rows[..., None])[..., 0], 1e-9)


def coupled(scale, coupling):
    """The first variable's coupling is linear, and the second's is `coupling`."""
    return hh.Model(
        variables=2,
        drift=lambda x, z: scale * z - 2 * x,
        noise_covariance=4 * scale**2,
        prior_covariance=scale**2,
        fast_variables=2,
        fast_drift=lambda x, z: np.c_[x[:, 0] / scale[0], coupling(x[:, 1] / scale[1])] - z,
        fast_noise_covariance=1e-4,
        epsilon=0.01,
        macro_step=0.1,
    )


@pytest.mark.parametrize("scale", [[1.0, 1.0], [1e5, 1e-9], [1e-9, 1e-14]])
def test_a_closure_attends_to_a_variable_of_small_units(scale):
    scale, quick = np.array(scale), {"micro_step": 0.01, "skip": 12, "window": 4}
    fit = fitted(coupled(scale, lambda x: 0.3 * x**2), **quick).stepper.fit
    x = np.linspace(-1, 1, 5)[:, None] * np.ones(2)
    effect = fit.polynomials["drift"](fit.scale(x * scale)) / scale
    # One average's noise is under 0.01, and the fit pools 1,500 of them.
    np.testing.assert_allclose(effect[:, 1], 0.3 * x[:, 1] ** 2, atol=0.005)
    assert (np.abs([fit.low, fit.high] / scale) < 7).all()
    with pytest.raises(hh.InputError, match="No closure fits.*entry 2"):
        fitted(coupled(scale, lambda x: np.sin(5 * x)), **quick)


@pytest.mark.parametrize(("scale", "origin"), [(30.0, 0.0), (1.0, 30.0)])
def test_one_unlike_site_does_not_widen_the_others_range(scale, origin):
    states = np.random.default_rng(0).normal(size=(4, 16, 3000))
    states[..., 0] = origin + scale * states[..., 0]
    assert learning._range(states, alike=True)[1][1:].max() < 7


def warning_for(precision="float32", **settings):
    model = hh.Model(
        variables=["east", "north"], drift=lambda x: 0 * x, macro_step=0.25, **settings
    )
    return precision_warning(hh.Full(precision=precision).stepper(model.system, 10, 1.0))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"prior_covariance": 1e-4}, "the prior's spread of 0.01"),
        ({"prior_covariance": 1e4, "noise_covariance": 1.0}, "one step's noise of 0.5"),
        ({"prior_covariance": 1e4, "diffusion": lambda x: 1 + 0 * x}, "one step's noise of 0.5"),
    ],
)
def test_single_precision_is_questioned_only_where_it_is_too_coarse(settings, cause):
    message = warning_for(prior_mean=[0, 5.4e6], **settings)
    assert f"{cause} in 'north' near 5400000" in message
    assert 'precision = "float64"' in message
    assert warning_for("float64", prior_mean=[0, 5.4e6], **settings) is None
    assert warning_for(prior_mean=[0, 300], **settings) is None


def test_single_precision_suits_a_constant_and_the_papers_model(paper_model):
    assert warning_for(prior_mean=5.4e6, prior_covariance=0) is None
    stepper = hh.Homogenized(precision="float32").stepper(paper_model.system, 10, 1.0)
    assert precision_warning(stepper) is None


@pytest.mark.parametrize("spread", [1e-50, 1e50])
def test_compiled_noise_beyond_single_precision_has_its_spread(spread):
    @hh.compiled
    def still(x, out):
        out[0] = 0.0 * x[0]

    model = hh.Model(variables=1, drift=still, noise_covariance=spread**2, macro_step=0.25)
    stepper, count = hh.Full().stepper(model.system, 5000, 1.0), 5000
    x, _, _ = stepper.run(np.zeros((count, 1)), np.empty((count, 1, 0)), 0.25, 4, Stream(0))
    assert x.std() / spread == pytest.approx(1, abs=5 / np.sqrt(2 * count))


@pytest.mark.parametrize("form", [compiled, lambda function: function])
def test_a_fast_sensors_variance_is_the_same_from_any_origin(form):
    model = hh.models.linear_two_scale()
    stepper = hh.Homogenized(replicas=2).stepper(model.system, 16, 1.0)
    x, z = stepper.prior(Stream(0), 16)

    def sensed(function):
        function = operator_of(model, hh.Sensor(function=form(function))).function
        return function, *stepper.sense(function, x, z, Stream(1))

    near, mean, variance = sensed(lambda x, z: 0.01 * z)
    square = stepper.micro_solve(x, z, Stream(1), near, near).average_square
    np.testing.assert_allclose(variance, square - mean**2, rtol=1e-9)
    np.testing.assert_allclose(sensed(lambda x, z: 5.4e6 + 0.01 * z)[2], variance, rtol=1e-5)
