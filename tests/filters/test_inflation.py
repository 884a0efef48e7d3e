"""Inflation gives back what an update took, and no more."""

import numpy as np
import pytest

import dask_hhpf as hh
from tests.support.kalman import table

METHODS = {
    "letkf": hh.LETKF,
    "local": hh.Local,
    "perturbed": hh.EnKF,
    "square-root": lambda **settings: hh.EnKF(update="square-root", **settings),
}


def sites(rate, noise):
    return hh.Model(
        variables=8,
        drift=lambda x: -rate * x,
        noise_covariance=noise,
        macro_step=0.1,
        positions="line",
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("inflation", [1.03, 1.3])
def test_hidden_neighbours_of_a_gauge_keep_their_own_spread(method, inflation):
    model, sensor = sites(0.1, 0.2), hh.Sensor(variance=0.5, observe=["x1"])
    twin = hh.simulate(model, sensor, duration=40.0, seed=4)
    run = hh.assimilate(model, sensor, twin, filter=METHODS[method](inflation=inflation))
    # A hundred members give a spread to 7%, and these are 7 variables over 6 memory times.
    hidden = run["std"].values[100:, 1:]
    assert hidden.mean() == pytest.approx(1, abs=0.07)
    assert hidden.max() < 1.5


@pytest.mark.parametrize("method", METHODS)
def test_a_variable_that_is_read_gets_the_whole_factor(method):
    data, sensor = table([0.1], [[0.3]], ["x1"]), hh.Sensor(variance=0.5)
    plain, inflated = (
        hh.assimilate(sites(0, 0), sensor, data, filter=METHODS[method](inflation=factor))
        for factor in (1, 1.2)
    )
    assert inflated["std"][0, 0] == pytest.approx(1.2 * plain["std"][0, 0].item())
    np.testing.assert_allclose(inflated["mean"], plain["mean"], atol=1e-12)


@pytest.mark.parametrize("method", ["letkf", "local", "square-root"])
def test_without_noise_or_damping_no_spread_grows(method):
    model, sensor = sites(0, 0), hh.Sensor(variance=0.5, observe=["x1"])
    twin = hh.simulate(model, sensor, duration=30.0, seed=4)
    run = hh.assimilate(model, sensor, twin, filter=METHODS[method](inflation=1.2))
    assert (run["std"][-1] < 1.1 * run["std"][0]).all()
