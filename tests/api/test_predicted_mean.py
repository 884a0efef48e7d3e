"""A run's forecast of each reading, in the reading's own units."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_hhpf as hh

HERE = {"scheduler": "sync"}
PARTICLES = 20_000
TABLE = pd.DataFrame({"time": [1.0, 2.0], "x1": [2.0, np.nan], "x2": np.nan})


def unrelated(mean, variance=1.0):
    """Every step forgets the state, so each forecast is N(mean, variance)."""
    return hh.Model(variables=2, step=lambda x: 0 * x + mean, noise_covariance=variance)


@pytest.mark.parametrize("method", [hh.Direct, hh.EnKF])
@pytest.mark.parametrize(
    ("settings", "exact", "spread"),
    [
        (
            {"error": "lognormal", "variance": 0.5, "function": lambda x: np.exp(x)},
            np.exp(1.25),
            4.6,
        ),
        ({"error": "poisson"}, stats.norm.pdf(0.5) + 0.5 * stats.norm.cdf(0.5), 1.0),
        ({"variance": 1.0, "function": lambda x: x**2}, 1.25, 1.8),
    ],
    ids=["lognormal", "counts", "function"],
)
def test_it_is_the_mean_of_the_reading_whether_or_not_that_was_made(
    method, settings, exact, spread
):
    sensor = hh.Sensor(**settings)
    run = hh.assimilate(unrelated(0.5), sensor, TABLE, filter=method(particles=PARTICLES), **HERE)
    error = spread / np.sqrt(run["ess"].min().item())
    np.testing.assert_allclose(run["predicted_mean"], exact, atol=5 * error)


@pytest.mark.parametrize("method", [hh.Optimal, hh.Control, hh.EqualWeights])
def test_steering_towards_one_reading_does_not_show_in_the_forecast_of_another(method):
    model = hh.Model(variables=2, step=lambda x: 0 * x, noise_covariance=[[1, 0.9], [0.9, 1]])
    sensor = hh.Sensor(variance=0.1)
    run = hh.assimilate(model, sensor, TABLE[:1], filter=method(particles=PARTICLES), **HERE)
    assert run["mean"][0, 1] > 1
    np.testing.assert_allclose(run["predicted_mean"], 0, atol=5 / np.sqrt(PARTICLES))


def test_an_angle_is_averaged_on_the_circle():
    sensor = hh.Sensor(variance=1.0, function=lambda x: x % 360, period=360)
    run = hh.assimilate(
        unrelated(359.5, 4.0), sensor, TABLE, filter=hh.EnKF(particles=PARTICLES), **HERE
    )
    np.testing.assert_allclose(run["predicted_mean"], 359.5, atol=5 * 2 / np.sqrt(PARTICLES))


def test_an_output_that_is_undefined_and_unread_loses_no_particle():
    sensor = hh.Sensor(variance=1.0, function=lambda x: np.where(x > [-9, -1], x, np.nan))
    model = hh.Model(variables=2, step=lambda x: x, noise_covariance=1.0, prior_covariance=1e-4)
    run = hh.assimilate(model, sensor, TABLE, **HERE)
    assert not run["dead"].any()
    np.testing.assert_array_equal(run["predicted_mean"].isnull(), [[False, True]] * 2)
