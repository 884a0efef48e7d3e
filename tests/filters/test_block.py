"""The block particle filter, and variables that are whole numbers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import dask_hhpf as hh
from dask_hhpf.filters.block.partition import _grouped
from tests.support import towns as epidemic
from tests.support.towns import PEOPLE, reports, towns

HERE = {"scheduler": "sync"}
TWIN = hh.simulate(towns(6), reports(6), duration=25, seed=1)


def kalman(values, lag=0):
    """Of units x' = 0.8 x + noise, side by side: log-likelihoods, and the last means and stds."""
    steps = len(values)
    response = np.tril(0.8 ** np.subtract.outer(np.arange(steps + 1), np.arange(steps + 1)))[1:]
    covariance = response @ response.T
    spread = covariance + np.eye(steps)
    gain = np.linalg.solve(spread, covariance[-1 - lag])
    log_likelihoods = stats.multivariate_normal(cov=spread).logpdf(values.T)
    variance = covariance[-1 - lag, -1 - lag] - gain @ covariance[-1 - lag]
    return log_likelihoods, gain @ values, variance**0.5


@pytest.mark.parametrize(
    ("changes", "blocks"),
    [({"positions": "line"}, 1), ({}, [[f"x{unit + 1}"] for unit in range(20)])],
    ids=["by sites", "by names"],
)
def test_independent_units_get_their_own_exact_filters(changes, blocks):
    model = hh.Model(variables=20, step=lambda x: 0.8 * x, noise_covariance=1.0, **changes)
    sensor = hh.Sensor(variance=1.0)
    twin = hh.simulate(model, sensor, duration=15, seed=2)
    method = hh.Block(particles=5000, blocks=blocks)
    run = hh.assimilate(model, sensor, twin, filter=method, lag=1, **HERE)

    log_likelihoods, mean, std = kalman(twin["observation"].values)
    # A block's evidence has the relative variance 1 / ESS - 1 / N, and as much from its past.
    error = np.sqrt(2 * 20 * (1 / run["ess"] + 1 / run["least_ess"] / 20).sum().item())
    assert error < 0.6
    assert run["log_likelihood"].sum() == pytest.approx(log_likelihoods.sum(), abs=4 * error)
    error = 5 * np.sqrt(2 / run["least_ess"][-2:].min().item())
    np.testing.assert_allclose(run["mean"][-1], mean, atol=error * std)
    np.testing.assert_allclose(run["std"][-1], std, rtol=error)
    _, mean, std = kalman(twin["observation"].values, lag=1)
    np.testing.assert_allclose(run["smoothed_mean"][-2], mean, atol=error * std)


def plain_block_filter(counts, particles, seed):
    generator = np.random.default_rng(seed)
    count = counts.shape[1]
    x = np.tile(epidemic.start(count), (particles, 1))
    total = 0.0
    for reported in counts:
        x = epidemic.day(x, generator, contact=0.4, travel=0.05)
        log_weights = stats.poisson.logpmf(reported, 0.5 * x[:, 2 * count :] + 0.1)
        total += (special.logsumexp(log_weights, axis=0) - np.log(particles)).sum()
        for town, weights in enumerate(special.softmax(log_weights, axis=0).T):
            x[:, town::count] = x[generator.choice(particles, particles, p=weights), town::count]
    return np.append(x[:, count : 2 * count].mean(axis=0), total)


def test_coupled_towns_match_a_plain_block_filter():
    counts = TWIN["observation"].values
    plain = np.array([plain_block_filter(counts, 2000, seed) for seed in range(8)])
    run = hh.assimilate(towns(6), reports(6), TWIN, filter=hh.Block(particles=2000), **HERE)
    found = np.append(run["mean"][-1, 6:12], run["log_likelihood"].sum())
    # Student's t with 7 degrees of freedom passes 6 once in 2,000 times.
    assert (np.abs(found - plain.mean(axis=0)) < 6 * plain.std(axis=0, ddof=1) * 1.06).all()
    assert not hh.score(run).attrs["findings"]


def test_it_is_the_default_and_people_stay_whole_and_in_their_towns():
    run = hh.assimilate(towns(6), reports(6), TWIN, **HERE)
    assert '"method": "block"' in run.attrs["configuration"]
    later = hh.forecast(run, 3, members=50, model=towns(6), **HERE)
    for x in (run["slow_state"].values, later["paths"].values[:, -1]):
        assert (x == x.round()).all()
        assert (x[:, :6] + x[:, 6:12] == PEOPLE).all()


@pytest.mark.parametrize("blocks", [1, 4])
def test_the_numbers_do_not_depend_on_the_workers(blocks):
    keywords = {"filter": hh.Block(particles=24, blocks=blocks), "lag": 2}
    keywords["dynamics"] = hh.Full(batch=4)
    arguments = towns(6), reports(6), TWIN.isel(time=slice(6))
    one = hh.assimilate(*arguments, **keywords, **HERE)
    many = hh.assimilate(*arguments, **keywords, scheduler="threads", workers=3, chunk_size=4)
    xr.testing.assert_equal(many, one)


def test_a_lost_particle_is_replaced_and_an_impossible_reading_is_told():
    model = hh.Model(
        variables=2, step=lambda x: np.where(x > 1.5, np.nan, x), positions="line", prior_mean=-0.5
    )
    sensor = hh.Sensor(likelihood=lambda y, x: np.where(np.abs(y - x) < 9, -np.log(18), -np.inf))
    table = pd.DataFrame({"time": [1.0], "x1": 0.0, "x2": 50.0})
    run = hh.assimilate(model, sensor, table, filter=hh.Block(particles=400), **HERE)
    assert run["dead"].item() > 0
    assert np.isfinite(run["slow_state"]).all()
    assert run["log_likelihood"].item() == -np.inf
    assert "No particle could explain" in str(hh.score(run).attrs["findings"])


def test_sites_are_grouped_into_compact_blocks():
    grid = np.argwhere(np.ones((4, 4))).astype(float)
    numbers = _grouped(grid, 4)
    assert all((np.ptp(grid[numbers == block], axis=0) == 1).all() for block in range(4))
    np.testing.assert_array_equal(_grouped(np.arange(7.0)[:, None], 3), [0, 0, 0, 1, 1, 1, 2])


def test_the_verdict_sends_counts_in_space_to_it():
    model = towns(30, integer=False)
    twin = hh.simulate(model, reports(30), duration=12, seed=1)
    collapsed = hh.assimilate(model, reports(30), twin, **HERE)
    assert 'filter.method = "block"' in str(hh.score(collapsed).attrs["findings"])


def test_another_filter_has_its_fractions_rounded_without_bias():
    model = hh.Model(
        variables=1, step=lambda x: x, integer=True, prior_mean=20.0, prior_covariance=9.0
    )
    table = pd.DataFrame({"time": [1.0], "x1": 20.4})
    method = hh.EnKF(particles=4000)
    run = hh.assimilate(model, hh.Sensor(variance=0.01), table, filter=method, **HERE)
    x = run["slow_state"].values
    assert (x == x.round()).all()
    assert x.mean() == pytest.approx(20.4, abs=5 * 0.5 / 4000**0.5)
    assert "rounded at random" in run.attrs["cautions"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"integer": ["x3"]}, "no variable 'x3'"),
        ({"noise_covariance": [0.0, 1.0]}, "'x2', but model.noise_covariance"),
        ({"diffusion": lambda x: 1 + 0 * x}, "model.diffusion"),
        ({"step": lambda x: x + 0.5}, "gives it a fraction"),
        ({"step": None, "drift": lambda x: x}, "a drift"),
        ({"lower": -0.5}, "bound"),
    ],
)
def test_a_model_that_cannot_keep_a_number_whole_is_refused(changes, message):
    with pytest.raises(hh.InputError, match=message):
        hh.Model(**{"variables": 2, "step": lambda x: x, "integer": True} | changes)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        (1, "which variables belong together"),
        ([["x1"]], "leaves out 'x2'"),
        ([["x1", "x2"], ["x2"]], "in two blocks"),
        ([["x1"], ["x3"]], "no 'x3'"),
        ([["x1"], ["x2"]], "which one block the output 'y1' reads"),
    ],
)
def test_blocks_that_make_no_sense_are_refused(blocks, message):
    model = hh.Model(variables=2, step=lambda x: x)
    sensor = hh.Sensor(variance=1.0, function=lambda x: x[:, :1] * x[:, 1:])
    with pytest.raises(hh.InputError, match=message):
        hh.Assimilation(model, sensor, filter=hh.Block(blocks=blocks))


def test_an_output_of_several_blocks_is_warned_of():
    model = hh.Model(variables=2, step=lambda x: x, noise_covariance=1.0, positions="line")
    sensor = hh.Sensor(variance=1.0, matrix=[[1.0, 2.0]])
    table = pd.DataFrame({"time": [1.0], "y1": 0.0})
    run = hh.assimilate(model, sensor, table, filter=hh.Block(), **HERE)
    assert "read several blocks" in run.attrs["cautions"]
