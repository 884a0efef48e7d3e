"""A prior far wider than the readings, with the usual hundred particles."""

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import dask_hhpf as hh
from tests.support.kalman import kalman, stepped, table

GLOBAL = [hh.Direct, hh.Optimal, hh.Control]
STEP, TIMES = 0.25, 0.5 * np.arange(1, 11)
MOVING = np.array([[0.0, 1.0], [0.0, 0.0]])  # A position, and its velocity.


def model_of(drift, prior, **more):
    return hh.Model(
        variables=len(drift),
        drift=lambda x: x @ drift.T,
        noise_covariance=0.1,
        prior_covariance=prior,
        macro_step=STEP,
        **more,
    )


def walk(columns, seed=0):
    steps = np.random.default_rng(seed).normal(0, 0.3, (len(TIMES), columns))
    return 40 + steps.cumsum(axis=0)


def assert_close(run, exact, particles):
    """A row's ESS is about N / 4 or more; five standard errors of that."""
    error = 5 / np.sqrt(particles / 4)
    assert np.abs((run["mean"].values - exact.mean) / np.sqrt(exact.variance)).max() < error
    assert np.abs(np.log(run["std"].values ** 2 / exact.variance)).max() < np.sqrt(2) * error
    if not run["log_likelihood"].isnull().all():
        miss = run["log_likelihood"].values - exact.log_likelihood
        assert np.abs(miss).max() < error


@pytest.mark.parametrize("method", [*GLOBAL, hh.EnKF, hh.Local, hh.LETKF])
@pytest.mark.parametrize("prior", [1e6, 1e16])
def test_a_hidden_velocity_needs_two_vague_rows(method, prior):
    values = walk(1)
    values[0] = np.nan
    settings = {"inflation": 1} if "inflation" in method.model_fields else {}
    model = model_of(MOVING, prior, positions=[0, 0])
    run = hh.assimilate(
        model,
        hh.Sensor(variance=0.5),
        table(TIMES, values, ["x1"]),
        filter=method(particles=400, **settings),
    )
    # Past 1e8 the Kalman recursion itself loses digits, and the posterior no longer changes.
    wide = min(prior, 1e8)
    transition = stepped(MOVING, 0.1 * np.eye(2), STEP)
    exact = kalman(transition, np.eye(1, 2), 0.5, TIMES, values, covariance=wide * np.eye(2))
    exact.log_likelihood[1:3] -= np.log(prior / wide) / 2
    assert_close(run.isel(time=slice(2, None)), type(exact)(*(a[2:] for a in exact)), 400)
    assert run["std"][1, 0] == pytest.approx(0.5**0.5, rel=0.15)


@pytest.mark.usefixtures("_ranks_on_threads")
@pytest.mark.parametrize("method", [*GLOBAL, hh.Local])
def test_a_sensor_that_starts_late_and_a_variable_never_read(method):
    drift, values, prior = np.zeros((3, 3)), walk(2), np.array([1.0, 1e8, 1e6])
    values[:, 0] -= 40
    values[:5, 1] = np.nan
    model = model_of(drift, prior, positions=[0, 100, 200])
    filter = hh.Local(particles=400, half_width=1) if method is hh.Local else method(particles=400)
    runs = [
        hh.assimilate(
            model, hh.Sensor(variance=0.5), table(TIMES, values), filter=filter, chunk_size=size
        )
        for size in (400, 37)
    ]
    xr.testing.assert_equal(*runs)
    transition = stepped(drift, 0.1 * np.eye(3), STEP)
    exact = kalman(
        transition, np.eye(2, 3), 0.5 * np.eye(2), TIMES, values, covariance=np.diag(prior)
    )
    assert_close(runs[0], exact, 400)
    assert np.flatnonzero(runs[0]["rescued"]).tolist() == [5]
    assert hh.score(runs[0]).attrs["health"] == "healthy"


LAWS = {
    "student-t": ({"error": "student-t"}, lambda x: stats.t.logpdf(8 - x, 4, scale=0.5)),
    "own": (
        {"error": lambda r, v: -2 * np.abs(r - 1)},
        lambda x: stats.laplace.logpdf(7 - x, scale=0.5),
    ),
    "cube": ({"function": lambda x: x**3}, lambda x: stats.norm.logpdf(8 - x**3, scale=0.5**0.5)),
    "square": ({"function": np.square}, lambda x: stats.norm.logpdf(8 - x**2, scale=0.5**0.5)),
}


@pytest.mark.parametrize("law", LAWS)
def test_any_likelihood_against_quadrature(law):
    settings, log_density = LAWS[law]
    grid = np.linspace(-200, 200, 400_001)
    joint = log_density(grid) + stats.norm.logpdf(grid, scale=1000)
    weight = special.softmax(joint)
    mean = weight @ grid
    std = np.sqrt(weight @ (grid - mean) ** 2)
    run = hh.assimilate(
        model_of(np.zeros((1, 1)), 1e6),
        hh.Sensor(variance=0.5, **settings),
        table([0.5], [[8.0]], ["x1"]),
        filter=hh.Direct(particles=1000),
    )
    assert run["rescued"].item() == 1
    # Some 15 stages, each of which leaves about a thousand effective samples.
    error = 4 * np.sqrt(15 / 1000)
    assert abs(run["mean"].item() - mean) < error * std
    assert run["std"].item() == pytest.approx(std, rel=error)
    evidence = special.logsumexp(joint) + np.log(grid[1] - grid[0])
    assert run["log_likelihood"].item() == pytest.approx(evidence, abs=error)


def test_the_fast_state_follows_the_slow_one():
    model = hh.models.linear_two_scale(prior_covariance=1e8)
    run = hh.assimilate(model, hh.Sensor(variance=0.5), table([0.5], [[4.0]], ["x1"]))
    # Given x, z is N(x / 2, 1 / 2); unmoved, it would be in the thousands.
    assert run["fast_state"].mean() == pytest.approx(2, abs=0.5)
    assert run["fast_state"].std() < 2


def test_a_forecast_that_is_not_gaussian_is_marked_and_without_rescue_the_row_collapses():
    model = hh.Model(variables=1, drift=lambda x: 50 * np.tanh(x), macro_step=0.01)
    data, sensor = table([1.0], [[40.0]], ["x1"]), hh.Sensor(variance=0.01)
    assert hh.assimilate(model, sensor, data, filter=hh.Direct())["rescued"].item() == 2
    plain = hh.assimilate(model, sensor, data, filter=hh.Direct(rescue=False))
    assert (plain["rescued"].item(), round(plain["ess"].item())) == (0, 1)
