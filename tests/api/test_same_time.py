"""Every filter and command on observations that repeat a time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import dask_hhpf as hh
from dask_hhpf.diagnostics import plots
from tests.support.kalman import DRIFT, NOISE, assert_matches, kalman, stepped, table

STEP, NAN = 0.25, np.nan
TIMES = np.array([0.0, 0.0, 0.5, 0.5, 0.5, 1.0, 1.5, 1.5])
VALUES = np.array(
    [[0.3, 0.9, -0.4, 0.5, 0.1, 0.8, 1.1, 0.4], [-0.5, NAN, 0.2, 0.7, NAN, NAN, 0, 1]]
).T
VARIANCES = np.array([1.0, 2.0, 1.5, 0.8, 3.0, 1.0, 2.0, 0.7])
DATA = table(TIMES, VALUES).assign(x1_variance=VARIANCES)
SENSOR = hh.Sensor(variance=1.2)


def model_of(drift=DRIFT, noise=NOISE):
    return hh.Model(
        variables=2,
        drift=lambda x: x @ drift.T,
        noise_covariance=noise,
        macro_step=STEP,
        positions="line",
    )


def exact(drift=DRIFT, noise=NOISE):
    errors = [np.diag([own, 1.2]) for own in VARIANCES]
    return kalman(stepped(drift, noise, STEP), np.eye(2), errors, TIMES, VALUES)


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal, hh.Control, hh.EnKF])
def test_every_reading_is_used_as_kalman_uses_it(method):
    run = hh.assimilate(model_of(), SENSOR, DATA, filter=method(particles=20_000))
    assert_matches(run, exact())
    total = hh.score(run)["log_likelihood"].item()
    tolerance = 5 * np.sqrt((1 / run["ess"].values).sum())
    assert total == pytest.approx(exact().log_likelihood.sum(), abs=tolerance)


@pytest.mark.parametrize("method", [hh.Local, hh.LETKF])
def test_the_localized_filters_match_kalman_on_independent_variables(method):
    drift, noise = np.diag(np.diag(DRIFT)), np.diag(np.diag(NOISE))
    filter = method(particles=10_000, half_width=0.4, inflation=1.0)
    run, right = (
        hh.assimilate(model_of(drift, noise), SENSOR, DATA, filter=filter),
        exact(drift, noise),
    )
    assert_matches(run.assign(log_likelihood=("time", right.log_likelihood)), right)


def test_equal_weights_uses_a_further_reading_by_bayes_rule():
    """Its steps are biased by design, so only readings at the prior's time have an exact answer."""
    run = hh.assimilate(model_of(), SENSOR, DATA[:2], filter=hh.EqualWeights(particles=20_000))
    right = type(exact())(*(column[:2] for column in exact()))
    assert_matches(run.assign(log_likelihood=("time", right.log_likelihood)), right)


def test_a_second_increment_of_one_output_is_refused():
    sensor = hh.Sensor(variance=1.0, increments=True)
    apart = table([1.0, 1.0], [[0.3, NAN], [NAN, 0.2]])
    assert hh.assimilate(model_of(), sensor, apart).sizes["time"] == 1
    with pytest.raises(hh.InputError, match="'x2' has two increments at time 1.0.*spans no time"):
        hh.assimilate(model_of(), sensor, apart.assign(x2=[0.1, 0.2]))


def test_readings_all_at_one_time_say_nothing_about_the_start(caplog):
    hh.assimilate(model_of(), SENSOR, table([1.0] * 3, np.zeros((3, 2))))
    assert "model.start" not in caplog.text


@pytest.fixture(scope="module")
def run():
    return hh.assimilate(model_of(), SENSOR, DATA)


@pytest.fixture(scope="module")
def truth():
    values = np.random.default_rng(0).normal(size=(4, 2))
    return xr.DataArray(values, {"time": np.unique(TIMES), "slow": ["x1", "x2"]})


def test_the_last_row_of_each_time_is_scored(run, truth):
    scores, last = hh.score(run, truth), hh.score(run.isel(time=[1, 4, 5, 7]), truth)
    for name in ("truth_rows", "rmse", "spread", "crps", "coverage", "correlation"):
        np.testing.assert_allclose(scores[name], last[name], err_msg=name)
    assert scores["rank_histogram"].sum() == truth.size
    assert hh.score(run)["spread"] == last["spread"]
    squares = pd.DataFrame((VALUES - truth.sel(time=TIMES).values) ** 2, TIMES).stack()
    raw = np.sqrt(squares.groupby(level=0).mean()).mean()
    assert scores["observation_rmse"].item() == pytest.approx(raw)
    xr.testing.assert_identical(hh.score(run, truth.sel(time=TIMES)), scores)


@pytest.mark.parametrize("rows", [2, 8])
def test_plots_show_every_reading_and_one_estimate_for_each_time(run, truth, rows):
    run, last = run.isel(time=slice(rows)), [row for row in (1, 4, 5, 7) if row < rows]
    ax = plots.estimate(run, truth.sel(time=TIMES), ax=Figure().subplots())
    lines = {line.get_label(): line.get_ydata() for line in ax.lines}
    np.testing.assert_array_equal(lines["observations"], VALUES[:rows, 0])
    np.testing.assert_array_equal(lines["estimate"], run["mean"][last, 0])
    np.testing.assert_array_equal(lines["truth"], truth[: len(last), 0])
    (mesh,) = plots.error_map(run, truth, ax=Figure().subplots()).collections
    np.testing.assert_allclose(mesh.get_array().T, run["mean"][last] - truth[: len(last)])


def test_the_report_and_a_forecast_follow(run, truth, tmp_path):
    assert "8 rows, time 0 to 1.5" in hh.report(run, truth, out=tmp_path / "a.html").read_text()
    large = hh.assimilate(model_of(), SENSOR, DATA, filter=hh.Optimal(particles=10_000))
    ahead = hh.forecast(large, STEP, model=model_of())
    assert ahead["time"].values.tolist() == [1.75]
    right = stepped(DRIFT, NOISE, STEP)(STEP)[0] @ exact().mean[-1]
    np.testing.assert_allclose(ahead["mean"][0], right, atol=5 / np.sqrt(large["ess"].min().item()))


def test_tuning_finds_the_noise():
    twin = hh.simulate(model_of(noise=8 * NOISE), SENSOR, duration=30.0, interval=0.5, seed=1)
    signal = twin["truth"].values.repeat(2, axis=0)
    values = signal + np.random.default_rng(0).normal(0, 1.2**0.5, signal.shape)
    data = table(twin["time"].values.repeat(2), values)
    tuned, _ = hh.tune(model_of(), SENSOR, data, filter=hh.EnKF(), scheduler="sync")
    assert tuned.noise_inflation >= 4


@pytest.mark.parametrize("rows", [3, 5])
def test_a_run_resumes_within_a_time_or_after_it(run, rows, tmp_path):
    store = tmp_path / "run.zarr"
    hh.assimilate(model_of(), SENSOR, DATA[:rows], out=store)
    resumed = hh.assimilate(model_of(), SENSOR, DATA, out=store, resume=True)
    for name in ("time", "mean", "std", "log_likelihood", "sample"):
        np.testing.assert_array_equal(resumed[name], run[name])
