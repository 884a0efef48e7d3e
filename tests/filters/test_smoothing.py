import numpy as np
import pytest
import xarray as xr

import dask_hhpf as hh
from tests.support import kalman

TIMES = 0.4 * np.arange(1, 13)
VALUES = np.column_stack([np.sin(TIMES * 2), np.full(12, np.nan)])
VALUES[4] = np.nan
SENSOR, DATA = hh.Sensor(variance=0.5), kalman.table(TIMES, VALUES)[["time", "x1"]]
SMOOTHED = ["smoothed_mean", "smoothed_std", "ancestors"]


class OwnKalman(hh.Filter):
    def assimilate(self, ensemble, readings):
        ensemble.forecast()
        if readings.size:
            seen = ensemble.predicted
            spread = ensemble.covariance(seen, seen) + np.diag(readings.variance)
            gain = ensemble.covariance(ensemble.slow, seen) @ np.linalg.inv(spread)
            miss = readings.values + readings.variance**0.5 * ensemble.normal(readings.size) - seen
            ensemble.move(ensemble.slow + ensemble.multiply(gain, miss))


def assert_smooths(run, mean, variance):
    """Within 5 standard errors, doubled as for the filter."""
    tolerance = 10 / run["ancestors"].min().item() ** 0.5
    assert tolerance < 0.2
    assert np.abs((run["smoothed_mean"] - mean) / variance**0.5).max() < tolerance
    assert np.abs(run["smoothed_std"] / variance**0.5 - 1).max() < tolerance / 2**0.5
    assert np.abs((run["mean"] - mean) / variance**0.5).max() > 2 * tolerance


@pytest.mark.parametrize(
    "method",
    [
        *(
            kind(particles=40_000)
            for kind in (hh.Direct, hh.Optimal, hh.Control, OwnKalman, hh.EnKF)
        ),
        hh.EnKF(particles=20_000, update="square-root", rotate=True),
        *(
            kind(particles=20_000, half_width=1e3, inflation=1, **own)
            for kind, own in ((hh.LETKF, {"rotate": True}), (hh.Local, {"kalman_share": 1}))
        ),
    ],
    ids=lambda method: method.method,
)
def test_against_rauch_tung_striebel(method):
    run = hh.assimilate(kalman.oscillator(positions="line"), SENSOR, DATA, filter=method, lag=3)
    transition = kalman.continuous(kalman.DRIFT, kalman.NOISE)
    assert_smooths(run, *kalman.smoother(transition, np.eye(2), 0.5 * np.eye(2), TIMES, VALUES, 3))


@pytest.mark.parametrize("method", [hh.Optimal, hh.Local])
def test_the_nile(shared, method):
    c = hh.load_config(shared / "cases/nile.toml", ["model.positions=line"])
    own = {"inflation": 1} if method is hh.Local else {}
    run = hh.assimilate(
        c.model,
        c.sensor,
        shared / "data/nile.csv",
        filter=method(particles=40_000 if own else 300_000, **own),
        lag=3,
    )

    def transition(interval):
        return np.eye(1), 1469.1 * interval * np.eye(1)

    series = run["time"].values - 1871, run["observation"].values
    prior = {"covariance": 1e7 * np.eye(1)}
    assert_smooths(
        run, *kalman.smoother(transition, np.eye(1), 15099 * np.eye(1), *series, 3, **prior)
    )


@pytest.mark.parametrize(
    "method", [hh.Optimal(), hh.Local(inflation="adaptive"), hh.EqualWeights(nudging=1)]
)
def test_live_stored_and_resumed_runs_agree(tmp_path, method):
    model, own = kalman.oscillator(positions="line"), {"filter": method, "lag": 4}
    whole = hh.assimilate(model, SENSOR, DATA, **own)[SMOOTHED]
    with hh.Assimilation(model, SENSOR, **own) as live:
        for row in range(12):
            live.update(DATA[row : row + 1])
        xr.testing.assert_equal(live.result()[SMOOTHED], whole)
    own |= {"out": tmp_path / "run", "resume": True, "checkpoint_every": 3}
    for rows in (2, 7, 12):
        run = hh.assimilate(model, SENSOR, DATA[:rows], **own)
    xr.testing.assert_equal(run[SMOOTHED].load(), whole)
    xr.testing.assert_equal(run["smoothed_mean"][-1].variable, run["mean"][-1].variable)
    assert np.isfinite(hh.forecast(run, 0.4, model=model)["mean"]).all()
    with pytest.raises(hh.InputError, match="smoother"):
        hh.assimilate(model, SENSOR, DATA, **own | {"lag": 2})


def test_a_lag_too_long_for_the_ancestors_is_reported():
    model = kalman.oscillator()
    twin = hh.simulate(model, SENSOR, duration=60, interval=0.4)
    for lag, is_told in ((2, False), (60, True)):
        run = hh.assimilate(model, SENSOR, twin, filter=hh.Optimal(particles=200), lag=lag)
        assert any("smoother.lag" in text for text in hh.score(run).attrs["findings"]) == is_told


def test_an_overconfident_smoother_is_reported(paper_model, paper_twin):
    method = hh.EnKF(particles=30, update="square-root", inflation=1.2)
    run = hh.assimilate(paper_model, hh.Sensor(variance=1.0), paper_twin, filter=method, lag=10)
    assert any("smoothed" in text for text in hh.score(run, paper_twin).attrs["findings"])


def test_bounds_hold_in_the_past():
    model = kalman.oscillator(positions="line", lower=0.0, prior_mean=0.5)
    for method in (hh.EnKF(), hh.LETKF()):
        run = hh.assimilate(model, SENSOR, DATA.assign(x1=-1.0), filter=method, lag=2)
        assert run["extra_state"].min() >= 0


@pytest.mark.parametrize("cells", [24, 2**14])
def test_fields_on_threads_and_in_a_store(tmp_path, cells):
    grid = xr.Dataset({"u": ("x", np.zeros(cells))}, {"x": np.arange(float(cells))})
    model = hh.Model(
        variables=grid, drift=lambda s: {"u": -0.1 * s["u"]}, noise_covariance=0.1, macro_step=1.0
    )
    twin, own = (
        hh.simulate(model, SENSOR, duration=7),
        {"filter": hh.LETKF(particles=40, half_width=0.4), "lag": 2},
    )
    whole = hh.assimilate(model, SENSOR, twin, scheduler="sync", **own)
    own |= {
        "out": tmp_path / "run",
        "checkpoint_every": 3,
        "scheduler": "threads",
        "chunk_size": 20,
    }
    run = hh.assimilate(model, SENSOR, twin, **own)
    xr.testing.assert_equal(run["u_smoothed_mean"].load(), whole["u_smoothed_mean"])
    scores = hh.score(run, twin)
    assert scores["smoothed_rmse"] < scores["rmse"]
    assert scores["smoothed_spread"] / scores["smoothed_rmse"] == pytest.approx(1, abs=0.25)
    if cells < 100:
        assert "RMSE, smoothed" in hh.report(run, twin, out=tmp_path / "page.html").read_text()
