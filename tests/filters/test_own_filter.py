"""Filters that users write: the manual's, one by regions, and the usual mistakes."""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.engine.dask.local_cluster import local_cluster
from tests.support.kalman import DRIFT, NOISE, assert_matches, continuous, kalman, oscillator, table

PAGE = (Path(__file__).parents[2] / "docs/own-filter.md").read_text()
SOURCE = re.search(r"file=my_filter.py\n(.*?)```", PAGE, re.DOTALL)[1]
TIMES, SENSOR = 0.4 * np.arange(1, 9), hh.Sensor(variance=1.0)
VALUES = np.random.default_rng(0).normal(size=(8, 2))
VALUES[2] = VALUES[4, 0] = np.nan
DATA = table(TIMES, VALUES)
pytestmark = pytest.mark.usefixtures("_ranks_on_threads")


@pytest.fixture
def configured(tmp_path):
    (tmp_path / "mine.py").write_text(SOURCE)
    text = '[model]\nname = "lorenz63"\n[filter]\nmethod = "mine.py:PlainEnKF"\n'
    (tmp_path / "case.toml").write_text(text)
    return lambda *overrides: hh.load_config(tmp_path / "case.toml", overrides).filter


def assert_matches_kalman(run, drift, noise):
    exact = kalman(continuous(drift, noise), np.eye(2), np.eye(2), TIMES, VALUES)
    assert_matches(run.assign(log_likelihood=("time", exact.log_likelihood)), exact)


def test_the_manuals_filter_is_short_and_matches_kalman(configured):
    assert len(SOURCE.splitlines()) < 40
    run = hh.assimilate(oscillator(), SENSOR, DATA, filter=configured("filter.particles=20000"))
    assert_matches_kalman(run, DRIFT, NOISE)
    assert np.flatnonzero(run["log_likelihood"].notnull()).tolist() == [2]


def test_it_gives_the_same_bits_anywhere_and_reaches_workers_without_its_file(configured, tmp_path):
    method = configured("filter.particles=51", "filter.inflation=1.1")
    (tmp_path / "mine.py").unlink()

    def run(**where):
        return hh.assimilate(oscillator(), SENSOR, DATA, filter=method, **where)

    expected = run(scheduler="sync")
    xr.testing.assert_identical(run(scheduler="threads", workers=5, chunk_size=4), expected)
    with local_cluster(2) as client:
        xr.testing.assert_identical(run(scheduler=client, chunk_size=7), expected)


def test_it_resumes_until_its_file_is_edited_and_can_be_tuned(configured, tmp_path):
    def run(rows, method, **keywords):
        return hh.assimilate(oscillator(), SENSOR, DATA[:rows], filter=method, **keywords)

    store = {"out": tmp_path / "run.zarr", "resume": True}
    run(3, configured(), **store)
    resumed = run(6, configured(), **store)
    xr.testing.assert_equal(resumed["mean"], run(6, configured())["mean"])
    assert np.isfinite(hh.forecast(resumed, 0.5)["std"]).all()
    assert "PlainEnKF" in hh.report(resumed, out=tmp_path / "report.html").read_text()
    twin = hh.simulate(oscillator(), SENSOR, duration=20.0, interval=0.5)
    assert (
        hh.tune(oscillator(), SENSOR, twin, filter=configured("filter.inflation=2"))[0].inflation
        < 2
    )
    with pytest.raises(hh.InputError, match="filter.method was"):
        run(8, Serial(), **store)
    (tmp_path / "mine.py").write_text(SOURCE.replace("+ blur", "- blur"))
    with pytest.raises(hh.InputError, match="filter.method names has been edited"):
        run(8, configured(), **store)


class Serial(hh.Filter):
    """The adjustment filter, for variables that each have at most one reading in reach."""

    def assimilate(self, ensemble, readings):
        ensemble.forecast()
        ensemble.update_regions(self.adjust, half_width=0.4)

    def adjust(self, region):
        slow = region.slow.copy()
        for variable, reading in zip(*region.tapers.nonzero(), strict=True):
            x, error = slow[:, variable].copy(), region.variance[reading]
            kept = error / (error + x.var())
            mean = x.mean() + (1 - kept) * (region.values[reading] - x.mean())
            slow[:, variable] = mean + np.sqrt(kept) * (x - x.mean())
        return slow


def test_a_filter_by_regions_matches_kalman():
    model = hh.models.linear(drift=-0.5 * np.eye(2), positions="line")
    where = {"scheduler": "threads", "workers": 3}
    run = hh.assimilate(model, SENSOR, DATA, filter=Serial(particles=20_000), **where)
    assert_matches_kalman(run, -0.5 * np.eye(2), np.eye(2))


def change_in_place(ensemble):
    ensemble.slow[0] = 0.0


def resample_on_one_worker(ensemble):
    ensemble.weigh(ensemble.log_likelihood())
    if ensemble.shard.first:
        ensemble.resample()


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([], "must call ensemble.forecast"),
        ([hh.Ensemble.forecast] * 2, "only once"),
        ([hh.Ensemble.forecast, change_in_place], "read-only.*test_own_filter.py, line"),
        ([hh.Ensemble.forecast, lambda e: e.weigh(e.predicted)], "one number per particle"),
        ([hh.Ensemble.forecast, lambda e: e.move(e.slow.T)], "array of shape"),
        ([hh.Ensemble.forecast, lambda e: e.mean(e.slow.T)], "one row for each particle"),
        ([hh.Ensemble.forecast, lambda e: e.multiply(np.eye(3), e.slow)], "cannot apply"),
        ([hh.Ensemble.forecast, lambda e: e.resample("sistematic")], "Did you mean"),
        ([hh.Ensemble.forecast, hh.Ensemble.resample, hh.Ensemble.log_likelihood], "not resampled"),
        ([hh.Ensemble.forecast, lambda e: e.update_regions(id, 1.0)], "model.positions"),
        ([hh.Ensemble.forecast, resample_on_one_worker], "different paths"),
    ],
)
def test_a_mistake_is_named_and_hangs_nothing(steps, message):
    class Mistaken(hh.Filter):
        def assimilate(self, ensemble, readings):
            for step in steps:
                step(ensemble)

    with pytest.raises((hh.InputError, hh.RunError), match=message):
        hh.assimilate(oscillator(), SENSOR, DATA, filter=Mistaken(), scheduler="threads", workers=3)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("filter.method=mine.py:np", "derived from dask_hhpf.Filter"),
        ("filter.method=mine.py:PlainEnkf", "Did you mean 'PlainEnKF'"),
        ("filter.inflaton=1.1", "Did you mean 'inflation'"),
    ],
)
def test_a_bad_configuration_is_named(configured, tmp_path, monkeypatch, override, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(hh.InputError, match=message):
        configured(override)
