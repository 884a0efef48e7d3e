"""ES-MDA against exact posteriors, and on what history matching meets."""

import json
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf import store
from tests.support import groundwater

MAP = np.array([[0.9, 0.3, 0.0], [0.0, 0.8, 0.2], [0.0, 0.0, 1.0]])  # x3 is a hidden constant.
TIMES = np.arange(1.0, 7.0)
READ = np.array([1.2, 1.9, np.nan, 2.8, 2.6, 3.4])
TABLE = pd.DataFrame({"time": TIMES, "x1": READ})
SENSOR = hh.Sensor(variance=0.25)
assimilate = partial(hh.assimilate, scheduler="sync")


def linear(**settings):
    return hh.Model(**{"variables": 3, "step": lambda x: x @ MAP.T} | settings)


def exact(noise=0.0, prior=1.0, error=0.25):
    """Each row's mean and standard deviation, given all the readings."""
    state = np.sqrt(prior) * np.eye(3, 3 + 2 * len(TIMES))  # As a map of standard normals.
    states = []
    for row in range(len(TIMES)):
        state = MAP @ state
        state[:2, 3 + 2 * row : 5 + 2 * row] = np.sqrt(noise) * np.eye(2)
        states.append(state)
    is_read = ~np.isnan(READ)
    seen = np.array(states)[is_read, 0]
    covariance = np.linalg.inv(np.eye(seen.shape[1]) + seen.T @ seen / error)
    mean = states @ covariance @ seen.T @ READ[is_read] / error
    return mean, np.sqrt(np.sum((states @ covariance) * states, axis=2))


def assert_within_sampling_error(run, mean, std, columns=slice(None), slack=1.0):
    error = 5 * slack / np.sqrt(run.sizes["particle"])
    np.testing.assert_array_less(abs((run["mean"].values - mean) / std)[:, columns], 2 * error)
    np.testing.assert_allclose(run["std"].values[:, columns], std[:, columns], rtol=error)


@pytest.mark.parametrize("passes", [1, 4])
@pytest.mark.parametrize(("prior", "error"), [(1.0, 0.25), (1e8, 0.25), (1.0, 1e-2)])
def test_it_converges_to_the_exact_posterior(passes, prior, error):
    model = linear(prior_covariance=prior, positions="line")
    method = hh.ESMDA(particles=20_000, passes=passes)
    run = assimilate(model, hh.Sensor(variance=error), TABLE, filter=method)
    assert_within_sampling_error(run, *exact(prior=prior, error=error))


@pytest.mark.parametrize("kind", ["added", "drawn"])
def test_a_constant_gets_its_posterior_under_noise(kind, caplog):
    def drawing(x, *, random):
        return x @ MAP.T + random.normal(size=x.shape) * np.sqrt([0.5, 0.5, 0.0])

    model = linear(noise_covariance=[0.5, 0.5, 0.0]) if kind == "added" else linear(step=drawing)
    run = assimilate(model, SENSOR, TABLE, filter=hh.ESMDA(particles=20_000))
    # Each pass adds the error of one more sample of the noise.
    assert_within_sampling_error(run, *exact(noise=0.5), columns=[2], slack=2)
    assert exact(noise=0.5)[1][0, 2] > 1.2 * exact()[1][0, 2]  # So the noise matters.
    assert "does not correct it" in caplog.text


def test_a_tracked_number_gets_its_posterior_within_its_range():
    model = hh.Model(
        variables=1, step=lambda x, *, push: x + push, parameters={"push": 0.0}, prior_covariance=0
    )
    method = hh.ESMDA(particles=4000, passes=8)
    run = assimilate(model, SENSOR, TABLE, filter=method, track={"model.push": (0.0, 2.0)})
    times = TIMES[~np.isnan(READ)]
    std = np.sqrt(0.25 / (times @ times))
    mean = times @ READ[~np.isnan(READ)] / (times @ times)
    # The range's ends bend the problem, which leaves an error beyond that of sampling.
    assert run["parameter_mean"][-1].item() == pytest.approx(mean, abs=0.25 * std)
    assert run["parameter_std"][-1].item() == pytest.approx(std, rel=0.15)


def test_the_misfits_are_those_of_the_members_and_the_report_shows_them(tmp_path):
    starts = np.random.default_rng(0).normal(size=(50, 3))
    run = assimilate(linear(prior=starts), SENSOR, TABLE, filter=hh.ESMDA(particles=50))
    ends = run["slow_state"].values @ np.linalg.matrix_power(MAP, -6).T
    scores = hh.score(run)
    for members, found in zip((starts, ends), scores["misfit"][[0, -1]], strict=True):
        paths = np.array([members @ np.linalg.matrix_power(MAP, n)[0] for n in range(1, 7)])
        assert found == pytest.approx(np.nanmean((paths - READ[:, None]) ** 2) / 0.25)
    assert scores.attrs["health"] == "healthy"
    page = hh.report(run, out=tmp_path / "report.html").read_text()
    assert "Misfit, pass by pass" in page
    assert "Misfit after pass 4" in page


def test_members_that_cannot_fit_are_not_trusted():
    table = TABLE.assign(x1=[8.5, -8.5] * 3)
    run = assimilate(linear(), SENSOR, table, filter=hh.ESMDA())
    assert hh.score(run).attrs["health"] == "lost"


def test_a_failed_member_costs_only_itself():
    starts = np.random.default_rng(1).normal(size=(20, 3))

    def step(x, *, t):
        return np.where(x[:, 2:] > 50, np.nan, x @ MAP.T) if t == 3 else x @ MAP.T

    with_one_more = np.vstack([starts[:7], [0.0, 0.0, 99.0], starts[7:]])
    run = assimilate(
        linear(step=step, prior=with_one_more), SENSOR, TABLE, filter=hh.ESMDA(particles=21)
    )
    without = assimilate(linear(prior=starts), SENSOR, TABLE, filter=hh.ESMDA(particles=20))
    assert (run["dead"] == 1).all()
    xr.testing.assert_allclose(run[["mean", "std"]], without[["mean", "std"]], rtol=1e-9)


def test_a_stopped_pass_goes_on_from_its_checkpoint(tmp_path):
    calls = []  # Each with the rows of the checkpoint at that moment, and its time.

    def step(x, *, t):
        if store.exists(tmp_path / "run") and (saved := store.latest_checkpoint(tmp_path / "run")):
            calls.append((saved.rows, t))
            if calls[-1] == (-10, 3) and calls.count((-10, 3)) == 1:
                raise KeyboardInterrupt
        return x @ MAP.T

    model = linear(step=step)
    run = partial(assimilate, model, SENSOR, filter=hh.ESMDA(), checkpoint_every=2)
    unbroken = run(TABLE)
    with pytest.raises(KeyboardInterrupt):
        run(TABLE, out=tmp_path / "run")
    assert store.latest_checkpoint(tmp_path / "run").rows == -10  # Two rows into the third pass.
    with pytest.raises(hh.InputError, match="no particles"):
        hh.forecast(tmp_path / "run", 1.0, model=model)
    assert hh.score(tmp_path / "run").attrs["health"] == "unknown"
    with pytest.raises(hh.InputError, match="rests on all of them"):
        run(TABLE.assign(x1=[*READ[:-1], 0.0]), out=tmp_path / "run", resume=True)

    stopped_at = len(calls)
    resumed = run(TABLE, out=tmp_path / "run", resume=True)
    assert list(dict.fromkeys(rows for rows, _ in calls[stopped_at:])) == list(range(-10, 6, 2))
    xr.testing.assert_equal(resumed[["mean", "std", "misfit"]], unbroken[["mean", "std", "misfit"]])
    assert [path.name for path in (tmp_path / "run/particles").glob("*0*")] == ["00000006"]


def test_a_stopped_store_is_overwritten(tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("dask_hhpf.filters.esmda.passes.Passes._start_again", stop)
        with pytest.raises(KeyboardInterrupt):
            assimilate(linear(), SENSOR, TABLE, filter=hh.ESMDA(), out=tmp_path, checkpoint_every=2)
    assert store.latest_checkpoint(tmp_path).rows < 0
    assimilate(linear(), SENSOR, TABLE, out=tmp_path, overwrite=True)
    assert [path.name for path in (tmp_path / "particles").glob("*0*")] == ["00000006"]


def test_readings_with_no_place_are_localized_by_correlations():
    """Each of 200 unknowns is read alone, and 60 members without tapers span only 59 of them."""
    random = np.random.default_rng(2)
    read = random.normal(size=200) + 0.5 * random.normal(size=200)
    table = pd.DataFrame([{"time": 1.0} | {f"x{n + 1}": value for n, value in enumerate(read)}])
    run = assimilate(
        hh.Model(variables=200, step=lambda x: x), SENSOR, table, filter=hh.ESMDA(particles=60)
    )
    best = read / 1.25
    assert np.sqrt(np.mean((run["mean"][0] - best) ** 2)) < 0.5 * np.sqrt(0.2)
    assert 0.7 < run["std"].mean() / np.sqrt(0.2) < 1.1


def test_an_aquifer_is_found_better_than_without_tapers_and_its_members_fit():
    aquifer = groundwater.Aquifer(20, 40, seed=1)
    members, run = aquifer.run()
    untapered, _ = aquifer.run(half_width=1e6)
    assert aquifer.error(members) < 0.9 * min(map(aquifer.error, (untapered, aquifer.members)))
    assert aquifer.misfit(members) < 2 < aquifer.misfit(aquifer.members) / 5
    assert hh.score(run)["misfit"][-1] == pytest.approx(aquifer.misfit(members))


@pytest.mark.parametrize(("word", "runs"), [("0", 2), ("{seed}", 3)])
def test_a_program_runs_once_more_only_if_it_uses_its_seed(tmp_path, word, runs):
    script = (
        "import struct, sys; raw = open('input.nc', 'rb').read();"
        "open(sys.argv[2], 'a').write('.');"
        "(x,) = struct.unpack('>d', raw[-8:]);"
        "open('output.nc', 'wb').write(raw[:-8] + struct.pack('>d', x + int(sys.argv[1]) / 2**31))"
    )
    calls = tmp_path / "calls"
    model = hh.Model(variables=1, program=[sys.executable, "-S", "-c", script, word, str(calls)])
    run = assimilate(model, SENSOR, TABLE[:1], filter=hh.ESMDA(particles=10, passes=1))
    assert len(calls.read_text()) // 10 == runs  # The rest are a few trials.
    assert bool(json.loads(run.attrs["cautions"])) == (runs == 3)


def test_jobs_that_need_forecasts_are_refused():
    model = linear(step=lambda x, *, a: a * x, parameters={"a": 1.0})
    arguments = model, SENSOR, TABLE
    with pytest.raises(hh.InputError, match="whole series"):
        hh.tune(*arguments, filter=hh.ESMDA())
    with pytest.raises(hh.InputError, match="no likelihood"):
        hh.fit(*arguments, between={"model.a": (0, 2)}, filter=hh.ESMDA())


def test_a_series_with_no_readings_leaves_the_prior():
    table = TABLE.assign(x1=np.nan)
    run = assimilate(linear(), SENSOR, table, filter=hh.ESMDA())
    free = assimilate(linear(), SENSOR, table, filter=hh.EnKF())
    xr.testing.assert_allclose(run["mean"], free["mean"])
