"""The linear model's exact transition, against closed forms."""

import json
import pickle

import numpy as np
import pytest
import xarray as xr
from scipy import linalg

import dask_hhpf as hh
from dask_hhpf.dynamics.transitions import Transitions
from dask_hhpf.system.covariance import Covariance
from tests.support.kalman import DRIFT, NOISE, continuous, oscillator, table


def transition(drift, noise, duration):
    known = Transitions(np.array(drift, float), Covariance(noise, len(drift), "noise"))
    return known.matrix(duration), duration * known.noise_rate(duration).matrix


@pytest.mark.parametrize("duration", [1e-3, 0.7, 300.0])
@pytest.mark.parametrize("scale", [[1, 1], [1e-9, 1e5]])
@pytest.mark.parametrize("drift", [DRIFT, np.triu(DRIFT)])
def test_any_duration_in_any_units(drift, scale, duration):
    ratio, product = np.divide.outer(scale, scale), np.outer(scale, scale)
    matrix, noise = transition(drift * ratio, NOISE * product, duration)
    expected = continuous(drift, NOISE)(duration)
    np.testing.assert_allclose(matrix / ratio, expected[0], atol=1e-13)
    np.testing.assert_allclose(noise / product, expected[1], rtol=1e-10)


def test_stiff_slow_and_unstable_rates_together():
    rates = np.array([-1e12, -1.0, -1e-9, 20.0])
    matrix, noise = transition(np.diag(rates), np.eye(4) + 1, 2.0)
    sums = np.add.outer(rates, rates)
    np.testing.assert_allclose(matrix, np.diag(np.exp(2 * rates)), rtol=1e-12, atol=1e-15)
    expected = (np.eye(4) + 1) * np.expm1(2 * sums) / sums
    spreads = np.sqrt(expected.diagonal())
    np.testing.assert_allclose((noise - expected) / np.outer(spreads, spreads), 0, atol=1e-11)


def test_integrators_with_singular_noise():
    matrix, noise = transition(np.eye(3, k=1), [0, 0, 1], 3.0)
    np.testing.assert_allclose(matrix, [[1, 3, 4.5], [0, 1, 3], [0, 0, 1]])
    powers, factorials = np.add.outer([2, 1, 0], [2, 1, 0]) + 1, np.outer([2, 1, 1], [2, 1, 1])
    np.testing.assert_allclose(noise, 3.0**powers / powers / factorials)
    np.testing.assert_allclose(transition(np.zeros((2, 2)), NOISE, 3.0)[1], 3 * NOISE)


def test_irregular_steps_neither_pile_up_nor_travel():
    known = Transitions(DRIFT, Covariance(NOISE, 2, "noise"))
    size = len(pickle.dumps(known))
    for duration in np.linspace(0.1, 1, 1200):
        np.testing.assert_allclose(known.matrix(duration), linalg.expm(DRIFT * duration), 1e-9)
    assert len(known._known) <= 512
    assert len(pickle.dumps(known)) == size


def test_a_large_model_has_its_law_and_bits_that_ignore_chunks():
    drift = np.eye(70, k=1) * 8 - 10 * np.eye(70)
    model = hh.models.linear(drift=drift, noise_covariance=20.0, prior_covariance=0)
    arguments = model, hh.Sensor(variance=1.0), table([0.4, 1.0], [[np.nan]] * 2, ["x1"])
    settings = {"dynamics": hh.Full(macro_step=1.0), "filter": hh.Direct(particles=4000)}
    run = hh.assimilate(*arguments, **settings)
    variance = continuous(drift, 20 * np.eye(70))(1.0)[1].diagonal()
    np.testing.assert_allclose(run["std"][-1], np.sqrt(variance), rtol=4.5 / np.sqrt(8000))
    xr.testing.assert_equal(hh.assimilate(*arguments, **settings, chunk_size=777), run)


def test_a_twin_has_the_stationary_spread():
    model = hh.models.linear(drift=-10, noise_covariance=20.0)
    steps = hh.Full(macro_step=0.5)
    twin = hh.simulate(model, hh.Sensor(variance=1.0), duration=1000.0, dynamics=steps)
    assert twin["truth"].std() == pytest.approx(1, abs=4 / np.sqrt(4000))


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal])
def test_an_overflow_is_reported(method):
    with pytest.raises(hh.RunError):
        hh.assimilate(
            hh.models.linear(drift=1000),
            hh.Sensor(variance=1.0),
            table([1.0], [[0.0]], ["x1"]),
            dynamics=hh.Full(macro_step=1.0),
            filter=method(),
        )


def test_only_the_linear_model_is_exact():
    def integrator(model, **settings):
        data = table([0.1], [[0.0]], ["x1"])
        run = hh.assimilate(model, hh.Sensor(variance=1.0), data, dynamics=hh.Full(**settings))
        return json.loads(run.attrs["configuration"])["dynamics"]["integrator"]

    own = hh.Model(variables=1, drift=np.negative, macro_step=0.1)
    assert (integrator(oscillator()), integrator(own)) == ("exact", "rk4")
    with pytest.raises(hh.InputError, match='only the built-in model "linear"'):
        integrator(own, integrator="exact")


@pytest.mark.parametrize(
    ("drift", "step"),
    [
        ([[-2, 0], [0, -0.1]], 0.05),
        ([[0, 4], [-1, 0]], 0.05),
        ([[1, 1], [-1, -1]], 0.071),
        ([[0, 1], [0, 0]], 0.1),
        ([[0, 0], [0, 0]], 1.0),
    ],
)
def test_default_steps_ignore_units(drift, step):
    for scale in np.array([[1, 1], [1e-9, 1e5]]):
        scaled = np.array(drift) * np.divide.outer(scale, scale)
        assert hh.models.linear(drift=scaled).macro_step == step
        two_scale = hh.models.linear_two_scale(
            drift=np.zeros((2, 2)),
            slow_coupling=np.diag(scale),
            fast_coupling=drift / scale,
            fast_drift=-np.eye(2),
        )
        assert two_scale.macro_step == step
