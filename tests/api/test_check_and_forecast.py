import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_hhpf as hh
from tests.support.kalman import DRIFT, NOISE, continuous, kalman, oscillator, table

EXAMPLE = Path(__file__).parents[2] / "examples/reaction_diffusion.toml"


def two_scale(fast_drift, noise=1.0, drift=lambda x, z: z - 2 * x):
    return hh.Model(
        variables=1,
        drift=drift,
        noise_covariance=1.0,
        fast_variables=1,
        fast_drift=fast_drift,
        fast_noise_covariance=noise,
        epsilon=0.01,
        macro_step=0.1,
    )


def test_the_built_in_models_pass(paper_model):
    for model in (
        paper_model,
        hh.models.lorenz96(),
        hh.models.lorenz63(),
        hh.models.linear_two_scale(),
    ):
        assert hh.check(model).passed, hh.check(model)


@pytest.mark.parametrize(
    ("model", "settings", "name"),
    [
        (None, {"integrator": "euler"}, "micro_step"),
        (None, {"macro_step": 0.5}, "macro_step"),
        pytest.param(
            two_scale(lambda x, z: 100 * (x - z)), {}, "micro_step", marks=pytest.mark.system
        ),
        (two_scale(lambda x, z: (x - z) / 8), {}, "mixing"),
        (two_scale(lambda x, z: (x - z) / 8, noise=0.0), {}, "mixing"),
    ],
)
def test_following_the_advice_mends_the_failure(paper_model, model, settings, name):
    model = model or paper_model
    failure = hh.check(model, dynamics=hh.Homogenized(**settings)).findings[-1]
    assert (failure.name, failure.passed) == (name, False)
    advice = re.findall(r"dynamics\.(\w+) = ([\d.e-]*\d)", failure.message)
    mended = hh.check(model, dynamics=hh.Homogenized(**settings | {k: float(v) for k, v in advice}))
    assert next(finding for finding in mended.findings if finding.name == name).passed


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (two_scale(lambda x, z: np.log(x) - z), "fast_drift is NaN or infinite"),
        (two_scale(lambda x, z: np.roll(x, 1) - z), "depends on the others"),
        (two_scale(lambda x, z: z - z**3, noise=0.01), "still remembers"),
    ],
)
def test_faults_that_no_setting_mends(model, message):
    checkup = hh.check(model, dynamics=hh.Homogenized(fluctuations=False))
    assert not checkup.passed
    assert message in str(checkup)


def test_both_forms_of_the_example_agree():
    errors = []
    for form in ("compiled_form", "numpy_form"):
        name = f"model.name={EXAMPLE.with_suffix('.py')}:{form}"
        c = hh.load_config(EXAMPLE, [name, "model.sites=24"])
        errors.append([function.sample for function in c.model.system.functions()])
        assert hh.check(c.model, c.sensor, filter=c.filter).passed
        twin = hh.simulate(c.model, c.sensor, duration=1.5)
        scores = hh.score(hh.assimilate(c.model, c.sensor, twin, filter=c.filter), twin)
        assert scores["rmse"] < 0.7 * scores["observation_rmse"]
    np.testing.assert_allclose(*errors, atol=1e-13)


def test_forecast_matches_the_kalman_prediction(tmp_path):
    times, values = np.arange(1.0, 6.0), np.array([[0.5, -1], [1.5, 0], *np.full((3, 2), np.nan)])
    exact = kalman(continuous(DRIFT, NOISE), np.eye(2), np.eye(2), times, values)
    arguments = oscillator(), hh.Sensor(variance=1.0), table(times[:2], values[:2])
    method = hh.Direct(particles=40_000, resample_below=0)
    settings = {"dynamics": hh.Full(macro_step=0.25), "filter": method}
    run = hh.assimilate(*arguments, **settings)
    hh.assimilate(*arguments, **settings, out=tmp_path / "run")

    result = hh.forecast(run, 3.0, interval=1.0)
    xr.testing.assert_equal(
        hh.forecast(tmp_path / "run", 3.0, interval=1.0, chunk_size=9001), result
    )
    assert result["time"].values.tolist() == [3, 4, 5]
    mean, std, error = (
        exact.mean[2:],
        np.sqrt(exact.variance[2:]),
        4 / np.sqrt(run["ess"][-1].item()),
    )
    np.testing.assert_allclose((result["mean"] - mean) / std, 0, atol=error)
    np.testing.assert_allclose(result["std"], std, rtol=error)
    levels = stats.norm.cdf(result["quantiles"], mean[:, None], std[:, None])
    assert np.abs(levels - result["quantile"].values[:, None]).max() < error / 2


def test_forecast_on_calendar_time_needs_the_model_if_it_was_an_object():
    model = hh.Model(
        variables=1, drift=np.negative, start="2024-01-01", time_unit="days", macro_step=0.5
    )
    data = pd.DataFrame({"time": pd.date_range("2024-01-02", periods=2), "x1": [0.1, 0.2]})
    run = hh.assimilate(model, hh.Sensor(variance=1.0), data)
    with pytest.raises(hh.InputError, match="model="):
        hh.forecast(run, 1.0)
    assert hh.forecast(run, 1.0, model=model)["time"][-1] == np.datetime64("2024-01-04")


def test_forecast_of_an_exact_run_with_another_model():
    run = hh.assimilate(oscillator(), hh.Sensor(variance=1.0), table([1.0], [[0.5, -1.0]]))
    still = hh.Model(variables=2, drift=np.zeros_like)
    np.testing.assert_allclose(hh.forecast(run, 0.1, model=still)["std"][-1], run["std"][-1], 0.3)


def test_a_job_that_cannot_fit_is_refused_with_the_estimate(paper_model, paper_twin, tmp_path):
    method = hh.Optimal(particles=10**10)
    with pytest.raises(hh.InputError, match=r"needs about [\d.]+ TiB"):
        hh.assimilate(
            paper_model, hh.Sensor(variance=1), paper_twin, filter=method, out=tmp_path / "r"
        )
    assert not (tmp_path / "r").exists()


@pytest.mark.parametrize(
    ("sensor", "law"),
    [
        ({"variance": 4.0}, stats.norm(0, 2)),
        ({"variance": 2.0, "error": "student-t"}, stats.t(4)),
        ({"variance": 16.0, "increments": True}, stats.norm(0, 2)),
    ],
)
def test_simulated_errors_have_their_law(sensor, law):
    still = hh.models.linear(
        drift=np.zeros((8, 8)), noise_covariance=0, prior_covariance=0, prior_mean=3
    )
    twin = hh.simulate(still, hh.Sensor(**sensor), duration=200.0, interval=0.25)
    errors = twin["observation"].values - (0.75 if "increments" in sensor else 3.0)
    assert stats.kstest(errors.ravel(), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("settings", "dynamics", "cure"),
    [
        ({"drift": lambda x: -10 * x, "noise_covariance": 20.0}, {}, {"macro_step": 0.01}),
        ({"prior_mean": 5.4e6, "noise_covariance": 0.01}, {"precision": "float32"}, {}),
    ],
)
def test_a_run_that_was_never_checked_is_not_called_healthy(settings, dynamics, cure):
    model = hh.Model(**{"variables": 1, "drift": np.zeros_like, "macro_step": 0.1} | settings)
    sensor = hh.Sensor(variance=1.0)
    twin = hh.simulate(model, sensor, duration=3.0, interval=0.1, dynamics=hh.Full(**cure))
    wrong, right = (
        hh.score(hh.assimilate(model, sensor, twin, dynamics=hh.Full(**own))).attrs
        for own in (dynamics, cure)
    )
    assert (wrong["health"], right["health"]) == ("warning", "healthy")
    assert f"dynamics.{next(iter(cure | dynamics))}" in wrong["findings"][0]
