"""Lyapunov exponents and targeting, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import linalg

import dask_hhpf as hh
from dask_hhpf.cli.commands import app
from tests.support.grids import drifting
from tests.support.kalman import continuous


def test_lorenz63():
    found = hh.lyapunov(hh.models.lorenz63(noise_covariance=0), duration=400)
    assert (
        np.abs(found["exponents"] - [0.906, 0, -14.572]) < 5 * found["standard_error"] + 0.005
    ).all()
    assert found["exponents"].sum() == pytest.approx(-41 / 3, abs=1e-3)
    assert found["dimension"] == pytest.approx(2.06, abs=0.01)
    assert found["doubling_time"] == np.log(2) / found["exponents"][0]


def test_a_map_in_unlike_units():
    def henon(state):
        x, y = state[:, 0] / 1e6 - 3, state[:, 1] * 1e6
        return np.column_stack([1e6 * (4 - 1.4 * x**2 + y), 0.3 * x / 1e6])

    model = hh.Model(variables=2, step=henon, prior_mean=[3e6, 0], prior_covariance=0)
    found = hh.lyapunov(model, duration=3000)["exponents"]
    np.testing.assert_allclose(found, [0.419, np.log(0.3) - 0.419], atol=0.02)


@pytest.mark.parametrize(("dynamics", "expected"), [(None, [-0.5]), (hh.Full(), [-0.498, -128.5])])
def test_the_averaged_and_the_full_model_with_noise(dynamics, expected):
    found = hh.lyapunov(hh.models.linear_two_scale(), duration=3, dynamics=dynamics)
    np.testing.assert_allclose(found["exponents"], expected, rtol=0.2 if dynamics is None else 0.01)


DRIFT = np.array([[-1.0, 0, 0], [2.0, -0.5, 0], [0, 0, -0.1]])
NOISE = np.diag([2.0, 0.1, 0.3])


@pytest.mark.parametrize(("lead", "variables"), [(0, None), (0.7, ["x2"])])
def test_gains_are_the_kalman_filters(lead, variables):
    model, size = hh.models.linear(drift=DRIFT, noise_covariance=NOISE), 40_000
    matrix = np.array([[1.0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
    sensor, nothing = (
        hh.Sensor(matrix=matrix, variance=0.05),
        pd.DataFrame({"time": [0.5], "y1": np.nan}),
    )
    with hh.Assimilation(model, sensor, filter=hh.Direct(particles=size)) as live:
        live.update(nothing)
        found = hh.target(live, sensor, after=0.5, lead=lead, variables=variables, count=2)
        xr.testing.assert_equal(
            found,
            hh.target(live.result(), sensor, after=0.5, lead=lead, variables=variables, count=2),
        )
    total, added = continuous(DRIFT, NOISE)(1.0)
    spread, ahead = (
        total @ total.T + added,
        linalg.expm(DRIFT * lead)[[1] if variables else slice(None)],
    )

    def cut(rows):
        cross = ahead @ spread @ matrix[rows].T
        return np.trace(
            cross
            @ np.linalg.solve(
                matrix[rows] @ spread @ matrix[rows].T + 0.05 * np.eye(len(rows)), cross.T
            )
        )

    tolerance = 10 / size**0.5 * found["variance"].item()
    np.testing.assert_allclose(found["gain"], [cut([row]) for row in range(4)], atol=tolerance)
    picks = [int(name[1]) - 1 for name in found["chosen"].values]
    assert found["chosen_gain"].sum() == pytest.approx(cut(picks), abs=tolerance)
    assert sorted(picks) != [0, 1]


def test_places_in_a_field_lie_where_nothing_was_read_and_apart():
    model, sensor = drifting(), hh.Sensor(variance=0.05)
    y, x = np.mgrid[6:12, :16].reshape(2, -1)
    run = hh.assimilate(model, sensor, pd.DataFrame({"time": 0.1, "x": x, "y": y, "h": 0.0}))
    found = hh.target(run, sensor, after=0.1, count=3, model=model)
    assert (found["chosen_y"] < 5).all()
    places = np.column_stack([found["chosen_x"], found["chosen_y"]])
    assert np.sort(np.linalg.norm(places[:, None] - places, axis=2).ravel())[3] >= 2
    assert found["h_gain"].isnull().sum() == 6
    north = hh.target(
        run,
        sensor,
        after=0.1,
        variables=(run[["h_mean"]][{"time": 0}] * 0 + run["y"] > 9).rename(h_mean="h"),
        model=model,
    )
    assert north["chosen_y"] > 6
    assert hh.plots.gain(found).collections


@hh.compiled
def damped_by_the_fast_scale(x, z, out):
    out[0] = x[1]
    out[1] = (1.5 - z[0] ** 2) * x[1] - x[0] + 3 * (z[0] - x[0])


@hh.compiled
def following(x, z, out):
    out[0] = x[0] - z[0]


def test_a_closure_is_learned_where_only_the_fast_scale_bounds_the_state():
    """Averaged, this is van der Pol's oscillator with μ = 1, whose exponents are 0 and -1.06."""
    model = hh.Model(
        variables=2,
        drift=damped_by_the_fast_scale,
        fast_variables=1,
        fast_drift=following,
        fast_noise_covariance=1.0,
        epsilon=0.01,
        prior_mean=[1, 0],
        prior_covariance=0.25,
        macro_step=0.05,
    )
    # The closure's drift is known to about 3%, and the damping is a third of the drift.
    np.testing.assert_allclose(hh.lyapunov(model, duration=100)["exponents"], [0, -1.06], atol=0.2)


def test_a_live_assimilation_refuses_another_model():
    model, sensor = hh.models.lorenz63(), hh.Sensor(variance=1.0)
    with (
        hh.Assimilation(model, sensor, scheduler="sync") as live,
        pytest.raises(hh.InputError, match="keeps its own model"),
    ):
        hh.target(live, sensor, after=0.1, model=hh.models.lorenz63(rho=20))


def test_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.toml").write_text(
        '[model]\nname = "lorenz63"\n[sensor]\nvariance = 1.0\n[twin]\nduration = 0.1\n'
        "[lyapunov]\nduration = 9.0\ninterval = 0.5\n[target]\ncount = 2\n"
    )
    for line in (
        "lyapunov c.toml --duration 2 --count 2 --plot a.png --out spectrum",
        "simulate c.toml --out twin",
        "run c.toml --obs twin --out run",
        "target run c.toml --after 0.1 --variables z --plot b.png --out target",
    ):
        assert not app(line.split(), standalone_mode=False)
    assert xr.open_zarr("target")["chosen"].values[0] in capsys.readouterr().out.split()
    assert xr.open_zarr("target").sizes["pick"] == 2
    assert xr.open_zarr("spectrum").sizes == {"index": 2, "time": 4}
    with pytest.raises(hh.InputError, match=r"set target\.after"):
        app(["target", "run", "c.toml"], standalone_mode=False)
    assert all((tmp_path / name).stat().st_size for name in ("a.png", "b.png"))
