"""Right values for combinations that are too particular for the laws' generator."""

import logging
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh

HERE = {"scheduler": "sync"}
LINE = xr.Dataset({"c": ("x", np.zeros(4))}, {"x": np.arange(4.0)})


def decaying(**settings):
    return hh.Model(
        variables=["c"],
        step=lambda x, *, rate: rate * x,
        parameters={"rate": 0.8, "dose": 5.0},
        positions="line",
        **{"noise_covariance": 1e-6} | settings,
    )


def doses(seed):
    times = np.arange(1.0, 16)
    errors = 0.1 * np.random.default_rng(seed).normal(size=len(times))
    return pd.DataFrame({"time": times, "c": 4 * 0.8**times + errors})


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("method", [hh.Direct(particles=3000), hh.EnKF(update="square-root")])
@pytest.mark.parametrize(
    "prior",
    [
        lambda count, *, dose: dose * np.ones((count, 1)),
        lambda count, *, dose: np.full(count, float(dose)),  # It takes only a plain number.
    ],
)
def test_a_tracked_starting_value_has_the_posterior_of_least_squares(prior, method, seed):
    table = doses(seed)
    shape = 0.8 ** table["time"]
    std = 0.1 / np.linalg.norm(shape)
    track = {"model.dose": (2, 8)}
    run = hh.assimilate(
        decaying(prior=prior),
        hh.Sensor(variance=0.01),
        table,
        filter=method,
        track=track,
        seed=seed,
    )
    assert abs(run["parameter_mean"][-1].item() - shape @ table["c"] / (shape @ shape)) < std
    assert 0.7 < run["parameter_std"][-1].item() / std < 1.5


def test_a_precise_reading_never_takes_all_of_a_tracked_spread():
    """Few members are often wider than the prior, by chance."""
    model = hh.Model(variables=1, step=lambda x, *, level: 0 * x + level, parameters={"level": 0})
    table = pd.DataFrame({"time": [1.0], "x1": [0.2]})
    for seed in range(12):
        how = {"filter": hh.EnKF(particles=10), "track": {"model.level": (-1, 1)}, "seed": seed}
        run = hh.assimilate(model, hh.Sensor(variance=1e-4), table, **how, **HERE)
        assert run["parameter_std"].item() > 0.005  # Half of what the reading's error allows.


def test_a_step_on_single_columns_takes_all_tracked_values_at_once(caplog):
    sizes = []

    def by_columns(x, *, rate):
        sizes.append(len(x))
        return np.column_stack([rate * x[:, 0], x[:, 1] - rate * x[:, 0]])

    how = {"filter": hh.EnKF(particles=64), "track": {"model.rate": (0.5, 1)}} | HERE
    table = doses(0)[:3].rename(columns={"c": "x1"})
    model = hh.Model(variables=2, step=by_columns, parameters={"rate": 0.8})
    hh.assimilate(model, hh.Sensor(variance=1.0), table, dynamics=hh.Full(batch=64), **how)
    assert sizes[-3:] == [64] * 3
    assert "one particle at a time" not in caplog.text

    model = model.model_copy(update={"step": lambda x, *, rate: float(rate) * x})
    hh.assimilate(model, hh.Sensor(variance=1.0), table, **how)
    assert "model.step is called for one particle at a time" in caplog.text


@pytest.fixture(scope="module")
def tracked_run():
    how = {"filter": hh.EnKF(particles=200), "track": {"model.rate": (0.5, 1.0)}} | HERE
    return hh.assimilate(decaying(prior_mean=4.0), hh.Sensor(variance=0.01), doses(0), **how)


def carried_on(run, track, **settings):
    blank = pd.DataFrame({"time": [16.0], "c": [np.nan]})
    model = decaying(prior=run, **settings)
    method = hh.EnKF(particles=200)
    return hh.assimilate(model, hh.Sensor(variance=0.01), blank, filter=method, track=track, **HERE)


def test_what_was_learned_is_kept_under_another_range_and_key(tracked_run):
    later = carried_on(tracked_run, {"model.parameters.rate": (0.0, 2.0)})
    for name in ("parameter_mean", "parameter_std"):
        assert later[name].item() == pytest.approx(tracked_run[name][-1].item(), rel=1e-9)
    with pytest.raises(hh.InputError, match="outside the range"):
        carried_on(tracked_run, {"model.rate": (0.95, 1.0)})


def test_a_continuation_warns_of_what_it_does_not_carry_on(tracked_run, caplog):
    carried_on(tracked_run, None)
    assert "a run that tracked model.rate" in caplog.text
    assert "leave model.start unset" not in caplog.text
    carried_on(tracked_run, None, start=0.0)
    assert "leave model.start unset" in caplog.text


def seasonal(**settings):
    return hh.Model(
        variables=1,
        drift=lambda x, *, t: np.sin(t) - x,
        noise_covariance=0.1,
        macro_step=0.25,
        time_unit="days",
        **settings,
    )


def test_a_chain_of_dated_runs_and_its_forecast_are_the_unbroken_ones(tmp_path):
    table = pd.DataFrame({"time": pd.date_range("2024-03-02", periods=9), "x1": np.arange(9) / 9})
    sensor = hh.Sensor(variance=1.0)
    model = seasonal(start="2024-03-01")
    whole = hh.assimilate(model, sensor, table, **HERE)
    expected = hh.forecast(whole, 2.0, model=model, **HERE)
    for first in (0, 3, 6):
        last_model = model
        out = tmp_path / f"{first}.zarr"
        run = hh.assimilate(model, sensor, table[first : first + 3], out=out, **HERE)
        model = seasonal(prior=str(out))
    xr.testing.assert_equal(run["mean"], whole["mean"][6:])
    for given in (last_model, seasonal(start="2024-03-01"), model):
        xr.testing.assert_equal(
            hh.forecast(run, 2.0, model=given, **HERE)["mean"], expected["mean"]
        )


def gauges(times, window):
    grid = xr.Dataset({"rate": LINE["c"], "rain": LINE["c"]})
    model = hh.Model(
        variables=grid,
        step=lambda f, *, dt: {"rate": f["rate"], "rain": f["rain"] + dt * f["rate"]},
        macro_step=1.0,
        accumulate="rain",
        prior_mean={"rate": 2.0},
        prior_covariance={"rate": 1.0, "rain": 0.0},
    )
    table = pd.DataFrame({"time": times, "x": 1.0, "rain": 3 * np.diff(times, prepend=0)})
    method = hh.EnKF(particles=20, update="square-root")
    return hh.assimilate(
        model, hh.Sensor(variance=0.5, window=window), table, filter=method, **HERE
    )


@pytest.mark.parametrize("times", [[2.0, 4, 5, 11, 12], [0.25, 0.5, 2.75, 3.5, 12]])
def test_totals_run_from_reading_to_reading_wherever_the_windows_end(times):
    for name in ("rate_mean", "rate_std", "rain_mean"):
        np.testing.assert_allclose(gauges(times, 3.0)[name][-1], gauges(times, None)[name][-1])


def test_an_angle_is_mixed_the_short_way_between_two_steps():
    model = hh.Model(
        variables=LINE,
        step=lambda f: {"c": (f["c"] + 20) % 360},
        prior_mean=350.0,
        prior_covariance=1e-6,
    )
    table = pd.DataFrame({"time": [0.25], "x": 1.0, "c": 356.0})
    sensor = hh.Sensor(variance=1.0, period=360, window=1.0)
    run = hh.assimilate(model, sensor, table, filter=hh.EnKF(particles=10), **HERE)
    assert run["innovation"].item() == pytest.approx(1.0, abs=0.01)


def test_a_vague_angle_that_the_model_wraps_is_rescued_across_the_seam():
    model = hh.Model(variables=1, step=lambda x: x % 360, prior_covariance=900.0)
    table = pd.DataFrame({"time": [1.0], "x1": [359.0]})
    method = hh.Direct(particles=400)
    run = hh.assimilate(model, hh.Sensor(variance=0.01, period=360), table, filter=method, **HERE)
    assert run["rescued"].item() == 1
    assert (run["mean"].item() - 359 + 180) % 360 - 180 == pytest.approx(0, abs=0.02)
    assert run["std"].item() == pytest.approx(0.1, rel=0.15)


def windowed():
    model = hh.Model(variables=LINE, step=lambda f: {"c": 0.9 * f["c"]}, noise_covariance=0.1)
    table = pd.DataFrame({"time": np.arange(1.0, 10), "x": np.arange(9) % 4, "c": np.arange(9) / 4})
    return model, hh.Sensor(variance=0.5, window=3.0), table


def test_a_stored_live_run_takes_a_window_reading_by_reading(tmp_path):
    model, sensor, table = windowed()
    how = {"filter": hh.EnKF(particles=20), "lag": 1} | HERE
    out = tmp_path / "live.zarr"
    with hh.Assimilation(
        model, sensor, out=out, checkpoint_every=1, particles_every=2, **how
    ) as live:
        for line in range(len(table)):
            assert live.update(table[line : line + 1]).sizes["reading"] == line % 3 + 1
        run = live.result()
    batch = hh.assimilate(model, sensor, table, **how)
    for name in run.data_vars:
        xr.testing.assert_equal(run[name], batch[name])
    groups = sorted(path.name for path in (out / "particles").iterdir() if path.is_dir())
    assert groups == ["00000002", "00000003"]


def test_a_window_that_a_checkpoint_has_closed_is_refused_and_nothing_is_lost(tmp_path):
    model, sensor, table = windowed()
    how = {"filter": hh.EnKF(particles=20), "out": tmp_path / "live.zarr", "resume": True} | HERE
    with hh.Assimilation(model, sensor, **how) as live:
        live.update(table[:4])
    with hh.Assimilation(model, sensor, **how) as live:
        with pytest.raises(hh.InputError, match="window that ends at time 6.0 is closed"):
            live.update(table[4:5])
        live.update(table[6:])
        assert live.result()["readings"].values.tolist() == [3, 1, 3]


@pytest.mark.parametrize("change", ["limits", "inputs"])
def test_a_fit_is_not_resumed_on_other_limits_or_inputs(tmp_path, change):
    def fitted(reading, rain):
        model = hh.Model(
            variables=1,
            step=lambda x, *, gain, rain: 0 * x + gain * rain,
            parameters={"gain": 1.0},
            inputs={"time": [0.0, 9.0], "rain": [1.0, rain]},
        )
        table = pd.DataFrame({"time": [1.0, 2.0], "x1": [reading, "1.2"]})
        how = {"between": {"model.gain": (0, 3)}, "filter": hh.Direct(particles=4)} | HERE
        return hh.fit(
            model, hh.Sensor(variance=0.1), table, out=tmp_path / "fit", resume=True, **how
        )

    assert fitted("1.0", 1.0)["estimate"].item() == pytest.approx(1.1, abs=0.01)
    with pytest.raises(hh.InputError, match="ha(s|ve) changed"):
        fitted(*{"limits": ("<1.0", 1.0), "inputs": ("1.0", 2.0)}[change])


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "first"
    folder.mkdir()
    (folder / "model.py").write_text("def step(x, *, rain):\n    return 0 * x + rain\n")
    (folder / "rain.csv").write_text("time,rain\n0,1\n")
    (folder / "config.toml").write_text(
        '[model]\nvariables = 1\nstep = "model.py:step"\ninputs = "rain.csv"\n'
        'interpolation = "hold"\n[sensor]\nvariance = 1.0\n'
    )
    config = hh.load_config(folder / "config.toml")
    table = pd.DataFrame({"time": [1.0], "x1": [1.0]})
    hh.assimilate(config.model, config.sensor, table, out=folder / "runs/run.zarr", **HERE)
    return folder


def test_a_copied_project_forecasts_with_its_own_inputs(project):
    copy = shutil.copytree(project, project.with_name("second"))
    (copy / "rain.csv").write_text("time,rain\n0,1\n1,7\n")
    assert hh.forecast(copy / "runs/run.zarr", 1.0, **HERE)["mean"].item() == pytest.approx(7)
    assert hh.forecast(project / "runs/run.zarr", 1.0, **HERE)["mean"].item() == pytest.approx(1)


def test_a_store_that_is_moved_beside_another_model_keeps_its_own(project):
    other = shutil.copytree(project, project.with_name("second"))
    (other / "model.py").write_text("def step(x, *, rain):\n    return 0 * x - rain\n")
    assert hh.forecast(other / "runs/run.zarr", 1.0, **HERE)["mean"].item() == pytest.approx(1)


def test_a_users_own_settings_mean_nothing_to_the_engine():
    class Mine(hh.Filter):
        inflation: str = "adaptive"
        rotate: bool = True

        def assimilate(self, ensemble, readings):
            ensemble.forecast()
            ensemble.weigh(ensemble.log_likelihood())

    sensor = hh.Sensor(variance=1.0)
    run = hh.assimilate(decaying(), sensor, doses(0), filter=Mine(), **HERE)
    plain = hh.Direct(resample_below=0, rescue=False)
    xr.testing.assert_equal(run, hh.assimilate(decaying(), sensor, doses(0), filter=plain, **HERE))
    assert hh.score(run).attrs["health"]


def test_a_step_that_draws_too_little_is_told_to_draw_more(caplog):
    caplog.set_level(logging.ERROR, "dask_hhpf")
    model = hh.Model(variables=1, step=lambda x, *, random: random.normal(x, 0.02))
    table = pd.DataFrame({"time": np.arange(1.0, 41), "x1": 3 * np.sin(np.arange(40))})
    run = hh.assimilate(model, hh.Sensor(variance=0.1), table, filter=hh.Direct(), **HERE)
    findings = " ".join(hh.score(run).attrs["findings"])
    assert "make the draws of model.step larger" in findings
    assert "jitter" not in findings
