"""Laws of the readings, limits, angles and rejection, against posteriors on a grid."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import dask_hhpf as hh

MODEL = hh.Model(
    variables=["x"], step=lambda x: x, prior_mean=5, prior_covariance=1, positions="line"
)
X = np.linspace(0.01, 11, 4000)
LAWS = {
    "gaussian": ({"variance": 2.0}, lambda x: stats.norm(x, 2**0.5)),
    "student-t": ({"variance": 2.0}, lambda x: stats.t(4, x)),
    "laplace": ({"variance": 2.0}, lambda x: stats.laplace(x, 1)),
    "lognormal": ({"variance": 0.09}, lambda x: stats.lognorm(0.3, scale=x)),
    "poisson": ({}, stats.poisson),
    "negative-binomial": ({"dispersion": 3.0}, lambda x: stats.nbinom(3, 3 / (3 + x))),
}


@pytest.mark.parametrize("cell", ["4", "<4", "<=4", "> 4", ">=4"])
@pytest.mark.parametrize("error", LAWS)
def test_one_reading(error, cell, tmp_path):
    (keywords, law), size = LAWS[error], 20_000
    law, is_count = law(X), hasattr(law(1.0), "pmf")
    below = law.cdf(4 - is_count)
    fits = {"<4": below, "<=4": law.cdf(4), "> 4": law.sf(4), ">=4": 1 - below}.get(cell)
    fits = (law.pmf if is_count else law.pdf)(4) if fits is None else fits
    weight = fits * stats.norm.pdf(X, 5) * (X[1] - X[0])
    (path := tmp_path / "one.csv").write_text(f"time,x\n1,{cell}\n")
    sensor = hh.Sensor(error=error, **keywords)
    for method in (hh.Direct, hh.Local, *[hh.Optimal] * sensor.is_additive):
        run = hh.assimilate(MODEL, sensor, path, filter=method(particles=size))
        tolerance = 5 / run["ess"].item() ** 0.5
        assert abs(run["mean"].item() - weight @ X / weight.sum()) < tolerance
        if method is not hh.Local:
            assert abs(run["log_likelihood"].item() - np.log(weight.sum())) < tolerance
    assert (run["censored"].item() != 0) == np.isnan(run["innovation"].item()) == (cell != "4")


OWN = {
    "own count": (hh.Sensor(likelihood=stats.poisson.logpmf), stats.poisson),
    "own density": (hh.Sensor(likelihood=stats.gamma.logpdf), stats.gamma),
    "own error": (
        hh.Sensor(variance=1e-8, error=lambda r, v: stats.logistic.logpdf(r, scale=v**0.5)),
        lambda x: stats.logistic(x, 1e-4),
    ),
}


@pytest.mark.parametrize("error", [*LAWS, *OWN])
def test_simulate_draws_from_the_law(error):
    sensor, law = OWN.get(error) or (hh.Sensor(error=error, **LAWS[error][0]), LAWS[error][1])
    model = hh.Model(variables=4, step=lambda x: x, prior_mean=3, prior_covariance=0)
    read = hh.simulate(model, sensor, duration=250)["observation"].values.ravel()
    levels = law(3.0).ppf(np.linspace(0.01, 0.99, 50))
    assert np.abs((read[:, None] <= levels).mean(axis=0) - law(3.0).cdf(levels)).max() < 0.07


@pytest.mark.parametrize("method", [None, hh.EnKF, hh.LETKF, hh.Local])
@pytest.mark.parametrize("error", ["laplace", "lognormal", "poisson", "negative-binomial"])
def test_a_right_run_is_healthy_under_each_law(error, method):
    model = hh.Model(
        **{"variables": 2, "drift": lambda x: (8 - x) / 4, "noise_covariance": 1, "lower": 0.1},
        **{"prior_mean": 8, "macro_step": 0.25, "positions": "line"},
    )
    sensor = hh.Sensor(error=error, **LAWS[error][0])
    twin = hh.simulate(model, sensor, duration=150, interval=1)
    scores = hh.score(hh.assimilate(model, sensor, twin, filter=method and method()), twin)
    assert scores.attrs["health"] == "healthy", scores.attrs
    assert scores["innovation_variance_ratio"] == pytest.approx(1, abs=0.45)


@pytest.mark.parametrize("wraps", [False, True])
@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal, hh.EnKF, hh.LETKF, hh.Local])
def test_an_angle_is_followed_round_and_round(method, wraps):
    def turn(x):
        return (x + 50) % 360 if wraps else x + 50

    model = hh.Model(
        variables=1, step=turn, noise_covariance=100, prior_covariance=1e6, positions="line"
    )
    sensor = hh.Sensor(variance=100, period=360)
    twin = hh.simulate(model, sensor, duration=200)
    assert (np.abs(twin["observation"] - 180) <= 180).all()
    run = hh.assimilate(model, sensor, twin, filter=method(particles=500))
    scores, steady = hh.score(run, twin), 10 * ((5**0.5 - 1) / 2) ** 0.5
    assert scores.attrs["health"] == "healthy"
    assert run["std"].max() < 13
    assert scores["spread"] == pytest.approx(steady, rel=0.08)
    assert scores["variable_rmse"] == pytest.approx(steady, rel=0.25)
    assert scores["observation_rmse"] < 10


@pytest.mark.parametrize("method", [hh.Direct, hh.Optimal, hh.EnKF, hh.LETKF, hh.Local])
def test_a_rejected_reading_is_recorded_and_counts_as_missing(method, tmp_path):
    model = hh.models.linear(drift=-np.eye(2), positions="line")
    sensor = hh.Sensor(variance=1.0, reject_beyond=6)
    twin = hh.simulate(model, sensor, duration=3)

    def run_with(value):
        twin["observation"][7, 1] = value
        return hh.assimilate(model, sensor, twin, filter=method())

    run, without = run_with(40.0), run_with(np.nan)
    assert np.argwhere(run["rejected"].values).tolist() == [[7, 1]]
    xr.testing.assert_allclose(run["mean"], without["mean"])
    scores = hh.score(run, twin)
    assert (scores["rejected"], scores.attrs["health"]) == (1, "healthy")
    if method is hh.EnKF:
        assert "Readings rejected" in hh.report(run, out=tmp_path / "r.html").read_text()


def test_a_filter_that_rejects_its_way_off_the_signal_is_not_healthy():
    table = pd.DataFrame({"time": np.arange(1.0, 41), "x": 30.0})
    run = hh.assimilate(MODEL, hh.Sensor(variance=1, reject_beyond=4), table, filter=hh.EnKF())
    scores = hh.score(run)
    assert scores.attrs["health"] == "lost"
    assert "raise sensor.reject_beyond" in " ".join(scores.attrs["findings"])


def test_limits_survive_a_store_and_a_resume(tmp_path):
    table = pd.DataFrame({"time": [1, 2, 3], "x": ["<4.5", "5", ">3"]})
    sensor, out = hh.Sensor(variance=1.0), {"out": tmp_path / "run", "resume": True}
    hh.assimilate(MODEL, sensor, table[:2], **out)
    with pytest.raises(hh.InputError, match="between a value and a limit"):
        hh.assimilate(MODEL, sensor, table.replace("<4.5", "4.5"), **out)
    run = hh.assimilate(MODEL, sensor, table, **out)
    xr.testing.assert_equal(run["mean"], hh.assimilate(MODEL, sensor, run)["mean"])
    assert run["censored"].values.ravel().tolist() == [-1, 0, 1]
    assert "limits" in hh.report(run, out=tmp_path / "r.html").read_text()


@pytest.mark.parametrize(
    ("sensor", "cell", "method", "message"),
    [
        ({"error": "poisson"}, 1.5, hh.Direct, "is no count"),
        ({"error": "poisson", "variance": 1}, 1, hh.Direct, "follows from its mean"),
        ({"error": "negative-binomial"}, 1, hh.Direct, "sensor.dispersion"),
        ({"error": "lognormal", "variance": 1}, 0, hh.Direct, "write the limit"),
        ({"variance": 1}, "<2", hh.EnKF, "only a limit"),
        ({"likelihood": stats.norm.logpdf}, "<2", hh.Direct, "only a limit"),
        ({"likelihood": stats.norm.logpdf}, 2, hh.LETKF, "cannot use sensor.likelihood"),
    ],
)
def test_refusals(sensor, cell, method, message):
    table = pd.DataFrame({"time": [1.0], "x": [cell]})
    with pytest.raises(hh.InputError, match=message):
        hh.assimilate(MODEL, hh.Sensor(**sensor), table, filter=method())
