"""The iterative smoother, where iterating matters. Elsewhere the laws hold it to Kalman's."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh

assimilate = partial(hh.assimilate, scheduler="sync")


def twin_of(model, sensor, interval, rows):
    return hh.simulate(model, sensor, duration=rows * interval, interval=interval, seed=3)


def rmse(model, sensor, twin, method):
    run = assimilate(model, sensor, twin, filter=method)
    return hh.score(run, twin, skip=run.sizes["time"] // 4)["rmse"].item()


@pytest.mark.parametrize("error", [1e-2, 1e-5])
def test_it_finds_the_start_that_one_linear_update_misses(error):
    """A precise reading of exp(exp(start)) tells the start, which the second variable keeps."""
    model = hh.Model(
        variables=2,
        step=lambda x: np.column_stack([np.exp(x[:, 0]), x[:, 1]]),
        prior=np.linspace(-1, 1, 21)[:, None] * [1, 1],
    )
    table = pd.DataFrame({"time": [1.0, 2.0], "x1": [np.nan, 9.0]})
    run = partial(assimilate, model, hh.Sensor(variance=error**2), table)
    mean = np.array([9.0, np.log(np.log(9.0))])
    std = error / np.array([1.0, 9.0 * np.log(9.0)])
    found = run(filter=hh.IEnKS(particles=21)).isel(time=-1)
    np.testing.assert_array_less(abs(found["mean"] - mean), 0.1 * std)
    np.testing.assert_allclose(found["std"], std, rtol=0.02)
    assert found["converged"] == 1
    once = run(filter=hh.IEnKS(particles=21, iterations=1))
    assert abs(once["mean"][-1, 1] - mean[1]) > 0.1


def test_one_iteration_is_the_square_root_filter():
    model = hh.models.lorenz63()
    sensor = hh.Sensor(variance=2.0)
    twin = twin_of(model, sensor, 0.25, 6)
    once = assimilate(model, sensor, twin, filter=hh.IEnKS(iterations=1, rotate=False))
    plain = assimilate(model, sensor, twin, filter=hh.EnKF(update="square-root"))
    names = ["mean", "std", "log_likelihood"]
    xr.testing.assert_allclose(once[names], plain[names], rtol=1e-7)


@pytest.mark.parametrize(
    ("noise", "settings"),
    [
        (0.0, {"particles": 25, "inflation": 1.2}),
        (0.0, {"particles": 25, "inflation": 1.2, "window": 2}),
        (0.02, {"particles": 40, "inflation": 1.1}),
        (0.0, {"particles": 12, "inflation": 1.2, "half_width": 5}),
    ],
    ids=["plain", "window", "noise", "localized"],
)
def test_across_long_gaps_it_beats_the_letkf(noise, settings):
    start = np.random.default_rng(0).normal(2.0, 3.0, 20)
    model = hh.models.lorenz96(K=20, prior_mean=start, prior_covariance=0.1, noise_covariance=noise)
    sensor = hh.Sensor(variance=1.0)
    twin = twin_of(model, sensor, 0.5, 60)
    rival = hh.LETKF(particles=settings["particles"], inflation=1.2)
    assert rmse(model, sensor, twin, hh.IEnKS(**settings)) < 0.85 * rmse(model, sensor, twin, rival)


def test_the_noise_that_a_closure_stands_in_for_is_kept():
    model = hh.models.linear_two_scale(noise_covariance=0, slow_coupling=8.0, fast_coupling=0.0)
    sensor = hh.Sensor(variance=0.1)
    twin = twin_of(model, sensor, 0.5, 5)
    run = partial(assimilate, model, sensor, twin, dynamics=hh.Closure(degree=1))
    plain = run(filter=hh.EnKF(particles=2000, update="square-root"))
    np.testing.assert_allclose(run(filter=hh.IEnKS(particles=2000))["std"], plain["std"], rtol=0.08)


def test_a_member_that_fails_only_in_a_rerun_is_kept():
    def step(x):
        return np.where(x > 2.5, np.nan, x + 0.1 * x**2)

    model = hh.Model(variables=1, step=step, prior=np.linspace(-1, 1, 10)[:, None])
    table = pd.DataFrame({"time": [1.0], "x1": [4.0]})
    sensor = hh.Sensor(variance=0.01)
    run = assimilate(model, sensor, table, filter=hh.IEnKS(particles=10))
    plain = assimilate(model, sensor, table, filter=hh.EnKF(particles=10, update="square-root"))
    assert run["dead"].item() == 0
    assert "did not converge" in hh.score(run).attrs["verdict"]
    xr.testing.assert_allclose(run[["mean", "std"]], plain[["mean", "std"]])


def test_a_failed_member_costs_only_itself():
    def step(x):
        return np.where(x > 50, np.nan, x + 0.3 * np.sin(x))

    starts = np.random.default_rng(0).normal(size=(9, 2))
    table = pd.DataFrame({"time": [1.0, 2.0, 3.0], "x1": [1.0, 1.4, 1.5]})
    runs = [
        assimilate(
            hh.Model(variables=2, step=step, prior=prior),
            hh.Sensor(variance=0.01),
            table,
            filter=hh.IEnKS(particles=len(prior), window=2, rotate=False),
        )
        for prior in (starts, np.vstack([[99.0, 0.0], starts]))
    ]
    assert (runs[1]["dead"] == 1).all()
    xr.testing.assert_allclose(*(run[["mean", "std"]] for run in runs), rtol=1e-8)


def test_rows_of_one_time_give_what_one_row_does():
    model = hh.models.linear(drift=[[-0.2, 1.0], [-1.0, -0.2]], noise_covariance=0)
    apart = pd.DataFrame(
        {
            "time": [1.0, 2.0, 2.0, 3.0],
            "x1": [1.0, 0.5, np.nan, 0.1],
            "x2": [0.2, np.nan, -1.0, 0.3],
        }
    )
    together = apart.groupby("time", as_index=False).first()
    method = hh.IEnKS(particles=6, window=2)
    runs = [assimilate(model, hh.Sensor(variance=0.5), t, filter=method) for t in (apart, together)]
    xr.testing.assert_allclose(*(run[["mean", "std"]].isel(time=-1) for run in runs))


def test_a_window_of_states_of_another_size_is_not_carried_on():
    """A mean over time adds a history to each state."""
    step = {"variables": 1, "step": lambda x: 0.9 * x + 1}
    table = pd.DataFrame({"time": np.arange(1.0, 7), "x1": [1.0, 2, 3, 3, 4, 5]})
    method = hh.IEnKS(particles=5, window=4, rotate=False)
    first = assimilate(hh.Model(**step), hh.Sensor(variance=1.0), table[:4], filter=method)
    later = partial(assimilate, hh.Model(**step, prior=first), hh.Sensor(variance=1.0, span=1.0))
    plain = later(table[4:], filter=hh.EnKF(particles=5, update="square-root"))
    xr.testing.assert_allclose(later(table[4:], filter=method)["mean"], plain["mean"])


def test_a_localized_one_has_no_joint_likelihood_for_a_posterior():
    model = hh.models.lorenz96(K=8)
    sensor = hh.Sensor(variance=1.0)
    twin = twin_of(model, sensor, 0.1, 3)
    with pytest.raises(hh.InputError, match="one by one"):
        hh.fit(
            model,
            sensor,
            twin,
            between={"model.forcing": (5, 10)},
            method="posterior",
            filter=hh.IEnKS(half_width=2),
        )
