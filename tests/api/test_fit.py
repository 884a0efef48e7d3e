import json
import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize

import dask_hhpf as hh
from dask_hhpf.api.fit.ledger import Ledger
from dask_hhpf.cli.commands import app

SENSOR = hh.Sensor(variance=0.3)
TWIN = hh.simulate(hh.models.linear(drift=-0.5), SENSOR, duration=30, interval=0.5, seed=1)
QUICK = {"between": {"model.drift": (-3, 0)}, "filter": hh.EnKF(particles=200), "scheduler": "sync"}


def exact(values, gaps, drift, noise, error, variance=1.0):
    """The Kalman filter's log-likelihood for one variable. The numbers may be arrays."""
    mean = total = 0.0
    for value, gap in zip(values, gaps, strict=True):
        kept = np.exp(drift * gap)
        added = noise * (gap if np.all(drift == 0) else (kept**2 - 1) / (2 * drift))
        mean, variance = kept * mean, kept**2 * variance + added
        spread = variance + error
        total = total - (np.log(2 * np.pi * spread) + (value - mean) ** 2 / spread) / 2
        mean, variance = mean + variance / spread * (value - mean), variance * error / spread
    return total


def of_twin(drift):
    return exact(TWIN["observation"].values[:, 0], [0.5] * 60, drift, 1.0, 0.3)


def test_the_niles_variances(shared):
    c = hh.load_config(
        shared / "cases/nile.toml", ["sensor.variance=500", "model.noise_covariance=[[5e4]]"]
    )
    between = {"model.noise_covariance": (10, 1e5), "sensor.variance": (100, 1e5)}
    own = {"between": between, "filter": hh.Optimal(particles=1000), "scheduler": "sync"}
    found = hh.fit(c.model, c.sensor, shared / "data/nile.csv", **own)
    flow = pd.read_csv(shared / "data/nile.csv")["volume"].values

    def loss(logs):
        return -exact(flow, [0] + [1] * 99, 0.0, *np.exp(logs), 1e7)

    best = optimize.minimize(loss, [7, 9], method="Nelder-Mead")
    assert loss(np.log(found["estimate"].values)) - best.fun < 0.3
    assert found["log_likelihood"] == pytest.approx(-best.fun, abs=0.5)
    np.testing.assert_allclose(found["standard_error"], [1280, 3146], rtol=0.35)
    assert not found.attrs["findings"]


@pytest.mark.parametrize("method", [hh.Direct, hh.EnKF, hh.LETKF, hh.Local])
def test_every_likelihood_has_the_kalman_filters_peak(method):
    own = {"inflation": 1} if method in (hh.LETKF, hh.Local) else {}
    model = hh.models.linear(drift=-2.9, positions="line")
    found = hh.fit(model, SENSOR, TWIN, **QUICK | {"filter": method(particles=1000, **own)})
    peak = optimize.minimize_scalar(lambda drift: -of_twin(drift), bounds=(-3, -0.01)).x
    error = (-np.diff(of_twin(peak + np.array([-0.01, 0, 0.01])), 2)[0] / 1e-4) ** -0.5
    assert found["estimate"].item() == pytest.approx(peak, abs=0.5 * error)
    assert found["standard_error"].item() == pytest.approx(error, rel=0.4)


@pytest.mark.system
def test_the_posterior_matches_a_grid(tmp_path):
    own = QUICK | {"filter": hh.Optimal(), "method": "posterior", "draws": 150}
    found, grid = (
        hh.fit(hh.models.linear(drift=-1.0), SENSOR, TWIN, **own),
        np.linspace(-3, -0.001, 600),
    )
    weight = np.exp(of_twin(grid) - of_twin(grid).max())
    mean, std = np.average(grid, weights=weight), np.cov(grid, aweights=weight) ** 0.5
    assert found["draws"].dims == ("chain", "draw", "parameter")
    assert found["estimate"].item() == pytest.approx(
        mean, abs=4 * found["monte_carlo_error"].item()
    )
    assert found["standard_error"].item() == pytest.approx(
        std, rel=4 / found["effective_draws"].item() ** 0.5
    )
    assert "Marginals" in hh.report(found, out=tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("between", "words"),
    [
        ({"model.a": (1.5, 3)}, "at its lower bound"),
        ({"model.a": (0, 3), "model.idle": (0, 1)}, "do not determine model.idle"),
        ({"model.a": (0.1, 3), "model.b": (0.1, 3)}, "do not determine"),
    ],
)
@pytest.mark.system
def test_what_the_data_cannot_say(between, words):
    model = hh.Model(
        variables=1,
        drift=lambda x, *, a, b, idle: -a * b * x,
        parameters={"a": 1.0, "b": 1.0, "idle": 0.5},
        noise_covariance=1.0,
        macro_step=0.25,
    )
    found = hh.fit(model, SENSOR, TWIN, **QUICK | {"between": between})
    assert any(words in text for text in found.attrs["findings"])
    if "model.idle" in between:
        assert not any("determine model.a" in text for text in found.attrs["findings"])


@pytest.mark.system
def test_a_stopped_fit_resumes_on_workers_to_the_same_numbers(tmp_path, monkeypatch):
    model, out, add = hh.models.linear(drift=-1.0), tmp_path / "fit.zarr", Ledger.add
    whole, added = hh.fit(model, SENSOR, TWIN, **QUICK), []

    def stopping(self, *run):
        add(self, *run)
        added.append(run)
        if len(added) == 15:
            raise KeyboardInterrupt

    monkeypatch.setattr(Ledger, "add", stopping)
    with pytest.raises(KeyboardInterrupt):
        hh.fit(model, SENSOR, TWIN, out=out, **QUICK)
    with (tmp_path / "fit.zarr.runs").open("a") as file:
        file.write("[[0.1")  # As a kill leaves it.
    with pytest.raises(hh.InputError, match="--resume"):
        hh.fit(model, SENSOR, TWIN, out=out, **QUICK)
    with pytest.raises(hh.InputError, match="seed was 0 and is now 1"):
        hh.fit(model, SENSOR, TWIN, out=out, resume=True, seed=1, **QUICK)
    with pytest.raises(hh.InputError, match="observations have changed"):
        hh.fit(model, SENSOR, TWIN.isel(time=slice(-1)), out=out, resume=True, **QUICK)
    with pytest.raises(hh.InputError, match="fit.draws has changed"):
        hh.fit(model, SENSOR, TWIN, out=out, resume=True, draws=500, **QUICK)
    resumed = hh.fit(
        model, SENSOR, TWIN, out=out, resume=True, workers=2, **QUICK | {"scheduler": "local"}
    )
    xr.testing.assert_equal(resumed, whole)
    assert len(added) == whole.attrs["runs"]
    assert [path.name for path in tmp_path.iterdir()] == ["fit.zarr"]


@pytest.mark.parametrize(("key", "refits"), [("drift", False), ("slow_coupling", True)])
def test_a_closure_is_refitted_only_if_it_changes(key, refits, monkeypatch):
    from dask_hhpf.run import closures

    model, learn, fits = hh.models.linear_two_scale(), closures._learn, []
    monkeypatch.setattr(closures, "_learn", lambda *given: fits.append(1) or learn(*given))
    dynamics = hh.Closure(trajectories=8, training_steps=16, macro_step=0.1)
    between = {"drift": (-3, -0.6), "slow_coupling": (0, 1.9)}[key]
    hh.fit(
        model,
        SENSOR,
        TWIN.isel(time=slice(15)),
        dynamics=dynamics,
        **QUICK | {"between": {f"model.{key}": between}},
    )
    assert (len(fits) > 2) == refits


def test_the_command_writes_a_configuration_that_runs_and_smooths(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TWIN["observation"].to_pandas().to_csv("y.csv")
    (tmp_path / "a.toml").write_text(
        '[model]\nname = "linear"\ndrift = [[-2.0]]\n[sensor]\nvariance = {x1 = 2.0}\n'
        "[smoother]\nlag = 2\n[fit.between]\nmodel.drift = [-3, 0]\n"
    )
    words = (
        "fit a.toml --obs y.csv --out b.toml --scheduler sync --set "
        "fit.between.sensor.variance.x1=[0.01,3]"
    )
    for extra in ([], ["--resume"]):
        assert not app([*words.split(), *extra], standalone_mode=False)
    stored, fitted = xr.open_zarr("b.zarr"), hh.load_config("b.toml")
    values = [fitted.model.parameters["drift"].item(), fitted.sensor.variance["x1"]]
    np.testing.assert_allclose(values, stored["estimate"])
    assert json.loads(stored.attrs["configuration"])["fit"]["method"] == "maximum"
    assert "Standard error" in capsys.readouterr().out
    assert "Profiles" in (tmp_path / "b.html").read_text()
    assert not app(["run", "b.toml", "--obs", "y.csv", "--out", "run.zarr"], standalone_mode=False)
    assert "smoothed_mean" in xr.open_zarr("run.zarr")


def test_a_number_that_is_compiled_in_is_reported(caplog):
    def factory(rate=1.0):
        @hh.compiled
        def drift(x, out):
            out[0] = -rate * x[0]

        return hh.Model(variables=1, drift=drift, noise_covariance=1.0, macro_step=0.25)

    from dask_hhpf.system import recipe

    class Stop(logging.Handler):
        def emit(self, record):
            if "compiles anew" in record.getMessage():
                raise KeyboardInterrupt

    logging.getLogger("dask_hhpf").addHandler(handler := Stop())
    try:
        with pytest.raises(KeyboardInterrupt):
            hh.fit(
                recipe.build("own", factory, {}),
                SENSOR,
                TWIN,
                **QUICK | {"between": {"model.rate": (0, 2)}},
            )
    finally:
        logging.getLogger("dask_hhpf").removeHandler(handler)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"between": {}}, "Name the numbers"),
        ({"between": {"model.drif": (0, 1)}}, "Did you mean 'drift'"),
        ({"between": {"model.noise_covariance": (0, 1)}}, "model.noise_covariance.0.0"),
        ({"between": {"sensor.variance": (-1, 1)}}, "cannot be -1"),
        ({"between": {"model.drift.0.5": (0, 1)}}, "no entry"),
        ({"filter": hh.EqualWeights()}, "no likelihood"),
        ({"filter": hh.Local(), "method": "posterior"}, "one by one"),
    ],
)
def test_refusals(changes, message):
    model = hh.models.linear(drift=-np.eye(2), noise_covariance=np.eye(2), positions="line")
    with pytest.raises(hh.InputError, match=message):
        hh.fit(model, SENSOR, TWIN, **QUICK | {"between": {"model.drift.0.1": (-1, 1)}} | changes)


@pytest.mark.parametrize("name", ["draws", "chains"])
def test_a_posterior_beyond_any_machine_is_refused_by_name(name):
    model = hh.models.linear(drift=-0.5)
    with pytest.raises(hh.InputError, match=f"fit.{name}"):
        hh.fit(model, SENSOR, TWIN, method="posterior", **{name: 10**12}, **QUICK)
