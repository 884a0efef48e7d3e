"""Whole paths, against the exact Gaussian smoother."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.cli.commands import app
from tests.support.towns import PEOPLE, reports, towns

HERE = {"scheduler": "sync"}
SENSOR = hh.Sensor(variance=1.0)
MEMORY = 0.9
NOISE = 0.3


def exact(rows, steps):
    """Readings every so many steps, and the smoother's mean and covariance at them."""
    count = rows * steps + 1
    response = np.tril(MEMORY ** np.subtract.outer(np.arange(count), np.arange(count)))
    response = (response * np.append(1.0, np.full(count - 1, NOISE**0.5)))[steps::steps]
    prior = response @ response.T
    spread = prior + np.eye(rows)
    values = np.linalg.cholesky(spread) @ np.random.default_rng(3).normal(size=rows)
    gain = np.linalg.solve(spread, prior).T
    table = pd.DataFrame({"time": steps * np.arange(1.0, rows + 1), "x1": values})
    return table, gain @ values, prior - gain @ prior


def added(**changes):
    settings = {"variables": 1, "step": lambda x: MEMORY * x, "noise_covariance": NOISE}
    return hh.Model(**settings | changes)


def drawing():
    return hh.Model(variables=1, step=lambda x, *, random: random.normal(MEMORY * x, NOISE**0.5))


def linear():
    rate = np.log(MEMORY)
    return hh.models.linear(drift=rate, noise_covariance=-2 * rate * NOISE / (1 - MEMORY**2))


def diffusing():
    return added(noise_covariance=0.0, diffusion=lambda x: NOISE**0.5 + 0 * x)


@pytest.mark.parametrize(
    ("model", "method", "rows", "steps", "way"),
    [
        (added, hh.Optimal(), 200, 1, "backward sampling"),
        (added, hh.Direct(), 40, 3, "backward sampling"),
        (linear, hh.Optimal(), 40, 3, "backward sampling"),
        (diffusing, hh.Direct(), 40, 1, "backward sampling"),
        (drawing, hh.Direct(particles=30), 30, 1, "independent runs"),
        (drawing, hh.EnKF(particles=4000), 40, 2, "carried along"),
    ],
)
def test_paths_match_the_exact_smoother_back_to_the_first_row(model, method, rows, steps, way):
    table, mean, covariance = exact(rows, steps)
    found = hh.smooth(model(), SENSOR, table, draws=300, filter=method, **HERE)
    assert found.attrs["method"] == way
    assert not found.attrs["findings"]
    assert found["paths"].dims == ("draw", "time", "slow")

    std = np.sqrt(np.diag(covariance))
    scaled = (found["paths"].values[..., 0] - mean) / std
    correlation = np.diag(covariance, 1) / std[1:] / std[:-1]
    # Draws that share a particle count as one, and the particles have an error of their own.
    error = np.sqrt(2 / found["distinct"].values)
    misses = {
        "mean": scaled.mean(axis=0) / error,
        "variance": ((scaled**2).mean(axis=0) - 1) / (2**0.5 * error),
        "lag one": ((scaled[:, 1:] * scaled[:, :-1]).mean(axis=0) - correlation) / 1.2 / error[1:],
    }
    assert error.max() < 0.2
    for name, miss in misses.items():
        assert np.abs(miss).max() < 5, name
        assert abs(miss.mean()) < 4 * (3 / rows) ** 0.5, name  # Rows three apart are independent.


def test_too_few_distinct_paths_are_told():
    table, _, _ = exact(30, 1)
    found = hh.smooth(added(), SENSOR, table, filter=hh.Direct(particles=8), **HERE)
    assert found["distinct"].max() <= 8
    assert "Too few distinct paths" in found.attrs["findings"][0]


@pytest.mark.parametrize("method", [hh.Direct(particles=200), hh.Block(particles=200)])
def test_paths_of_people_are_possible_histories(method):
    twin = hh.simulate(towns(2), reports(2), duration=6, seed=1)
    paths = hh.smooth(towns(2), reports(2), twin, draws=10, filter=method, **HERE)["paths"].values
    susceptible, infected, cases = np.split(paths, 3, axis=2)
    assert (susceptible + infected == PEOPLE).all()
    healed = cases[:, 1:] - np.diff(infected, axis=1)
    assert ((healed >= 0) & (healed <= infected[:, :-1])).all()


@pytest.mark.parametrize(
    ("model", "method"), [(added, hh.Optimal), (drawing, hh.Direct), (added, hh.EnKF)]
)
def test_the_paths_do_not_depend_on_the_workers(model, method):
    arguments = model(), SENSOR, exact(5, 2)[0]
    keywords = {"draws": 8, "filter": method(particles=24), "dynamics": hh.Full(batch=4)}
    one = hh.smooth(*arguments, **keywords, **HERE)
    many = hh.smooth(*arguments, **keywords, scheduler="threads", workers=3, chunk_size=4)
    xr.testing.assert_equal(many, one)


@pytest.mark.system
@pytest.mark.parametrize("model", [added, drawing])
def test_worker_processes_give_the_same_paths(model):
    arguments = model(), SENSOR, exact(5, 2)[0]
    remote = hh.smooth(*arguments, draws=8, scheduler="local", workers=2)
    xr.testing.assert_equal(remote, hh.smooth(*arguments, draws=8, **HERE))


def test_the_command_writes_paths_that_can_be_reported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exact(10, 1)[0].to_csv("y.csv", index=False)
    (tmp_path / "a.toml").write_text(
        '[model]\nname = "linear"\ndrift = -0.1\n[sensor]\nvariance = 1.0\n[smooth]\ndraws = 12\n'
    )
    for words in ("smooth a.toml --obs y.csv --out p.zarr", "report p.zarr --out p.html"):
        assert not app(words.split(), standalone_mode=False)
    assert xr.open_zarr("p.zarr")["paths"].shape == (12, 10, 1)
    assert "backward sampling" in (tmp_path / "p.html").read_text()


@pytest.mark.parametrize(
    ("method", "message"), [(hh.EqualWeights(), "biased"), (hh.EnKF(particles=20), "as many")]
)
def test_refusals(method, message):
    with pytest.raises(hh.InputError, match=message):
        hh.smooth(added(), SENSOR, exact(5, 1)[0], filter=method)
