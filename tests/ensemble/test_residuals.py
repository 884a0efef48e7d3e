"""Whole turns come off the innovations of a wrapped error law, and off no other's."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import dask_hhpf as hh
from dask_hhpf.sensors.laws.residuals import nearest_residuals
from tests.support.kalman import table


def wrap(angle, turn=360.0):
    return (angle + turn / 2) % turn - turn / 2


def gaussian(residual, variance):
    return -(residual**2) / (2 * variance) - np.log(2 * np.pi * variance) / 2


SHAPES = {
    "gaussian": gaussian,
    "cauchy": lambda r, v: -np.log1p(r**2 / v),
    "skewed": lambda r, v: stats.gumbel_r.logpdf(r / np.sqrt(v)),
    "offset": lambda r, v: gaussian(r - 3 * np.sqrt(v), v),
}
UNWRAPPED = SHAPES | {
    "bounded": lambda r, v: np.where(r**2 < 3 * v, 0.0, -np.inf),
    "one-sided": lambda r, v: stats.expon.logpdf(r, scale=np.sqrt(v)),
    "floored": lambda r, v: np.maximum(gaussian(r, v), -9.0),
    "far offset": lambda r, v: gaussian(r - 30, v),
    "echo": lambda r, v: np.logaddexp(gaussian(r, v), gaussian(r - 20, v) - 1),
    "flat": lambda r, v: 0 * r,
    "refusing": lambda r, v: np.arange(5.0)[np.abs(r).astype(int)],
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("turn", [360.0, 2 * np.pi, 1e-7])
def test_a_wrapped_law_loses_its_turns(shape, turn):
    generator = np.random.default_rng(0)
    near = generator.normal(0, 0.02, 300) + generator.integers(-40, 40, 300)
    residuals = turn * np.concatenate([near, generator.uniform(-0.3, 0.3, 100) + 1, [np.nan]])
    variance = (turn * generator.uniform(0.003, 0.02, len(residuals))) ** 2
    found = nearest_residuals(lambda r, v: SHAPES[shape](wrap(r, turn), v), residuals, variance)
    np.testing.assert_allclose(found, wrap(residuals, turn), atol=1e-7 * turn)


@pytest.mark.parametrize(
    "law",
    [
        lambda r, v: np.cos(np.radians(r)) * 0.3,
        lambda r, v: np.cos(np.radians(r)) * 800,
        lambda r, v: gaussian(np.minimum(np.abs(r), 360 - np.abs(r)), v),
        lambda r, v: UNWRAPPED["bounded"](wrap(r), v),
        lambda r, v: UNWRAPPED["floored"](wrap(r), v),
    ],
)
def test_other_ways_to_wrap(law):
    residuals = np.array([359.0, -358.5, 360.0, 362.0, 1.0, -2.0, 0.0])
    found = nearest_residuals(law, residuals, np.full(7, 4.0))
    np.testing.assert_allclose(found, wrap(residuals), atol=1e-6)


@pytest.mark.parametrize("law", UNWRAPPED)
def test_a_law_that_does_not_wrap_changes_nothing(law):
    residuals = np.concatenate([np.linspace(-70, 70, 561), [360.0, 1e6, np.nan]])
    found = nearest_residuals(UNWRAPPED[law], residuals, np.full(len(residuals), 2.0))
    np.testing.assert_array_equal(found, residuals)


def compass(method, turn=360.0, drift=1.0, **options):
    """A heading that passes north at once, and a distance that is far more than a turn off."""
    generator, unit = np.random.default_rng(0), turn / 360
    truth = 350 + np.cumsum(1 + generator.normal(size=(40, 2)), axis=0)
    values = unit * (truth + generator.normal(0, 2, (40, 2)))
    values[:, 0] %= turn
    model = hh.Model(
        variables=2,
        drift=lambda x: drift * unit + 0 * x,
        noise_covariance=unit**2,
        prior_mean=350 * unit,
        prior_covariance=unit**2,
        macro_step=1.0,
        positions="line",
    )
    sensor = hh.Sensor(
        variance=4 * unit**2,
        error=lambda r, v: gaussian(np.stack([wrap(r[:, 0], turn), r[:, 1]], axis=1), v),
    )
    data = table(np.arange(1.0, 41), values)
    return hh.assimilate(model, sensor, data, filter=method, scheduler="sync", **options)


@pytest.mark.parametrize(
    ("method", "turn"),
    [(hh.Direct, 360.0), (hh.Optimal, 2 * np.pi), (hh.Control, 360.0), (hh.Local, 2 * np.pi)],
)
def test_a_heading_through_north_is_healthy(method, turn):
    scores = hh.score(compass(method(particles=500), turn))
    assert scores.attrs["health"] == "healthy"
    # The mean of 80 squared standard Gaussians.
    assert scores["innovation_variance_ratio"] == pytest.approx(1, abs=4 * np.sqrt(2 / 80))


def test_a_lost_run_is_still_lost_and_only_the_heading_wraps():
    run = compass(hh.Direct(), drift=25.0)
    assert hh.score(run).attrs["health"] == "lost"
    heading, distance = np.abs(run["innovation"]).max("time").values
    assert heading <= 180 < distance


def test_a_kalman_filter_meets_the_turn_and_is_told_to_use_the_density():
    run = compass(hh.EnKF())
    assert np.abs(run["innovation"]).max() > 300
    assert ': set filter.method = "optimal"' in " ".join(hh.score(run).attrs["findings"])


def test_chunks_do_not_change_the_bits():
    xr.testing.assert_equal(*(compass(hh.Direct(), chunk_size=size) for size in (100, 37)))
