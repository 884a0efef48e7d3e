"""Jitter, rotation, adaptive inflation and the Kalman share."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from benchmarks.problems import PROBLEMS
from dask_hhpf.kernels.localized import reweigh
from tests.support.grids import drifting

RING = hh.models.lorenz96(K=12)
SENSOR = hh.Sensor(variance=1.0)
NEW = [
    hh.Direct(particles=40),
    hh.Optimal(particles=40, jitter="lyapunov"),
    hh.EnKF(particles=20, update="square-root", rotate=True, inflation="adaptive"),
    hh.LETKF(particles=150, rotate=True, inflation="adaptive"),
    hh.Local(particles=20, kalman_share=0.5, inflation="adaptive"),
]


@pytest.mark.parametrize(
    ("name", "method", "most"),
    [
        ("sakov2012", hh.Direct(), 0.5),
        ("bocquet2010", hh.Optimal(particles=800), 0.4),
        ("sakov2008", hh.Local(), 0.3),
        ("todter2015", hh.Local(particles=80, half_width=9, kalman_share=0.8), 0.46),
    ],
)
def test_the_signal_is_kept(name, method, most):
    """A short run strays by a tenth from the long run's figure; a lost one is ten times it."""
    assert PROBLEMS[name]._replace(rows=400).rmse(method, 31) < most


@pytest.mark.parametrize("method", NEW, ids=lambda method: method.method)
@pytest.mark.usefixtures("_ranks_on_threads")
def test_chunks_and_resuming_change_nothing(method, tmp_path):
    twin, out = hh.simulate(RING, SENSOR, duration=0.6), {"out": tmp_path / "run", "resume": True}
    whole = hh.assimilate(RING, SENSOR, twin, filter=method, scheduler="sync")
    hh.assimilate(RING, SENSOR, twin.isel(time=slice(5)), filter=method, **out)
    run = hh.assimilate(
        RING, SENSOR, twin, filter=method, scheduler="threads", workers=3, chunk_size=7, **out
    )
    xr.testing.assert_equal(run.load(), whole.drop_dims("particle"))


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal, hh.Control, hh.Local])
def test_a_model_with_noise_gets_no_jitter(method):
    model = hh.models.lorenz96(K=6, noise_covariance=0.1)
    twin = hh.simulate(model, SENSOR, duration=0.5)
    one, two = (
        hh.assimilate(model, SENSOR, twin, filter=f) for f in (method(), method(jitter=False))
    )
    xr.testing.assert_equal(one, two)


def test_jitter_keeps_a_gaussian_posterior_and_a_hidden_spread():
    model, size = hh.models.linear(drift=np.zeros((2, 2)), noise_covariance=0), 5000
    table = pd.DataFrame({"time": np.arange(1.0, 301), "x1": 0.5})
    run = hh.assimilate(model, SENSOR, table, filter=hh.Direct(particles=size, resample_below=0.9))
    error = 5 * (run["resampled"].sum().item() / size) ** 0.5
    np.testing.assert_allclose(run["std"][-1], [301**-0.5, 1], rtol=error)
    assert len(np.unique(run["slow_state"][:, 0])) == size


@pytest.mark.parametrize("method", [hh.LETKF, lambda **k: hh.EnKF(update="square-root", **k)])
def test_a_rotation_keeps_mean_and_covariance(method):
    twin = hh.simulate(RING, SENSOR, duration=0.05)
    plain, turned = (
        hh.assimilate(RING, SENSOR, twin, filter=method(particles=300, rotate=on))[
            "slow_state"
        ].values
        for on in (False, True)
    )
    assert abs(np.corrcoef(plain[:, 0], turned[:, 0])[0, 1]) < 4.5 / 300**0.5
    np.testing.assert_allclose(turned.mean(axis=0), plain.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(np.cov(turned.T), np.cov(plain.T), atol=1e-12)


def test_adaptive_inflation_rises_where_the_model_is_wrong():
    truth = hh.models.lorenz96()
    bias = np.where(np.arange(40) < 10, 3.0, 0.0)

    def drift(x):
        return np.roll(x, 1, 1) * (np.roll(x, -1, 1) - np.roll(x, 2, 1)) - x + 8 + bias

    model = hh.Model(
        variables=40, drift=drift, positions="ring", macro_step=0.05, prior_covariance=3
    )
    twin = hh.simulate(truth, SENSOR, duration=25)
    fixed, run = (
        hh.assimilate(model, SENSOR, twin, filter=hh.LETKF(particles=20, inflation=i))
        for i in (1.03, "adaptive")
    )
    errors = [hh.score(own, twin, skip=100)["rmse"] for own in (fixed, run)]
    assert errors[1] < 0.8 * errors[0]
    ratio = (run["std"] / fixed["std"])[100:].mean("time")
    assert ratio[2:9].mean() > 1.2 * ratio[22:32].mean()


@pytest.mark.parametrize("share", [0.3, 1.0])
def test_the_two_shares_make_one_likelihood(share):
    model, size = hh.models.linear(drift=0.0, noise_covariance=1, positions="line"), 20_000
    filter = hh.Local(particles=size, kalman_share=share, inflation=1)
    run = hh.assimilate(model, SENSOR, pd.DataFrame({"time": [1.0], "x1": 1.5}), filter=filter)
    found = run["mean"].item(), run["std"].item() ** 2, run["innovation"].item()
    np.testing.assert_allclose(found, [1, 2 / 3, 1.5], atol=6 / size**0.5)


def test_the_smooth_update_gives_the_weighted_moments():
    x, fits = (
        np.random.default_rng(0).normal(size=(3, 40)),
        np.random.default_rng(1).normal(size=(1, 40)),
    )
    moved, _ = reweigh(x, fits, np.arange(4), np.zeros(3, int), np.ones(3), np.ones(3))
    weight = np.exp(fits[0]) / np.exp(fits).sum()
    np.testing.assert_allclose(moved.mean(axis=1), x @ weight)
    np.testing.assert_allclose(np.cov(moved), np.cov(x, aweights=weight))


def test_local_on_fields_follows_heavy_tails_better_than_letkf():
    model, sensor = drifting(), hh.Sensor(variance=4.0, error="student-t", degrees_of_freedom=2.3)
    twin = hh.simulate(model, sensor, duration=20, interval=0.2, places=30)
    local, letkf = (
        hh.score(hh.assimilate(model, sensor, twin, filter=f(particles=25)), twin)["rmse"]
        for f in (hh.Local, hh.LETKF)
    )
    assert local < 0.95 * letkf
