"""Public data sets with known answers, run from their configurations as they are."""

import numpy as np
import pytest
import xarray as xr

import dask_hhpf as hh


def run_case(shared, case, data, *overrides):
    c = hh.load_config(shared / "cases" / f"{case}.toml", overrides)
    return hh.assimilate(
        c.model, c.sensor, shared / "data" / data, dynamics=c.dynamics, filter=c.filter, seed=c.seed
    )


@pytest.mark.parametrize("case", ["nile", "enso", "dart_lorenz63", "paper", "local"])
def test_the_configurations_pass_the_check(shared, case):
    c = hh.load_config(shared / "cases" / f"{case}.toml")
    checkup = hh.check(c.model, c.sensor, dynamics=c.dynamics, filter=c.filter)
    assert checkup.passed, checkup


def test_nile(shared):
    run = run_case(shared, "nile", "nile.csv")
    assert run["log_likelihood"].sum() == pytest.approx(-641.5856, abs=0.15)
    error = 2 / np.sqrt(run["ess"][-1].item())
    assert run["mean"][-1].item() == pytest.approx(798.370, abs=4 * error * np.sqrt(4032.16))
    assert run["std"][-1].item() ** 2 == pytest.approx(4032.16, rel=4 * error * np.sqrt(2))


def test_dart_lorenz63(shared):
    run = run_case(shared, "dart_lorenz63", "dart_lorenz63_observed.csv")
    scores = hh.score(run, shared / "data/dart_lorenz63_truth.csv", skip=20)
    assert scores["rmse"] <= 0.45
    assert scores["observation_rmse"] == pytest.approx(2.54, abs=0.005)


def test_enso(shared):
    run = run_case(shared, "enso", "enso_oras5.nc")
    recent = slice("2000", "2024")
    truth = xr.load_dataset(shared / "data/enso_oras5.nc")["WWV"].sel(time=recent)
    correlation = np.corrcoef(run["mean"].sel(slow="WWV", time=recent), truth)[0, 1]
    assert correlation == pytest.approx(0.724, abs=0.03)


@pytest.mark.parametrize(("data", "limit"), [("twin_all.csv", 0.75), ("twin_odd.csv", 1.6)])
def test_the_papers_experiment(shared, data, limit):
    runs = [run_case(shared, "paper", data, f"seed={seed}") for seed in (1, 2, 3)]
    truth = shared / "data/twin_truth.csv"
    assert np.mean([hh.score(run, truth, skip=64)["rmse"] for run in runs]) <= limit
