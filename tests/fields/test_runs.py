"""Whole runs of fields: sources, stores, schedulers and results."""

import signal
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.engine import loop
from dask_hhpf.observations import catalogue, sources
from tests.support import traps
from tests.support.grids import drifting, members
from tests.support.processes import Processes

MODEL, SENSOR, FILTER = drifting(), hh.Sensor(variance=0.2), hh.LETKF(particles=20, half_width=3)


@pytest.fixture(scope="module")
def twin():
    return hh.simulate(MODEL, SENSOR, duration=8, interval=0.2, places=15)


@pytest.fixture(scope="module")
def run(twin):
    return hh.assimilate(MODEL, SENSOR, twin, filter=FILTER)


def table_of(twin):
    names = {"reading_time": "time", "reading_x": "x", "reading_y": "y", "observation": "h"}
    return twin[list(names)].to_pandas().rename(columns=names).reset_index(drop=True)


def assert_same(stored, run):
    xr.testing.assert_equal(stored.load(), run.drop_dims("particle", errors="ignore"))


@pytest.mark.parametrize(
    "method", [hh.Direct, hh.Optimal, hh.Control, hh.EqualWeights, hh.EnKF, hh.LETKF, hh.Local]
)
@pytest.mark.usefixtures("_ranks_on_threads")
def test_every_filter_takes_fields_on_any_chunks(method):
    sparse = hh.simulate(MODEL, SENSOR, duration=2, interval=0.2, places=3)
    one, two = (
        hh.assimilate(MODEL, SENSOR, sparse, filter=method(particles=200), **where)
        for where in (
            {"scheduler": "sync"},
            {"scheduler": "threads", "workers": 3, "chunk_size": 23},
        )
    )
    xr.testing.assert_equal(one, two)
    assert hh.score(one, sparse)["rmse"] < 1.1 * np.sqrt((sparse["h"] ** 2).mean())


def test_scores_are_over_every_cell(run, twin):
    scores = hh.score(run, twin.isel(y=slice(None, None, -1)), skip=5)
    error = (run["h_mean"] - twin["h"])[5:]
    assert scores["rmse"] == pytest.approx(np.sqrt((error**2).mean(["y", "x"])).mean().item())
    assert scores["spread"] == pytest.approx(scores["rmse"].item(), rel=0.2)
    assert scores.attrs["health"] == "healthy"
    assert hh.check(MODEL, SENSOR).passed


@pytest.mark.parametrize("form", ["csv", "long", "points", "trajectories", "twin"])
def test_every_source_gives_the_same_run(form, run, twin, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_BLOCK_BYTES", 3000)
    monkeypatch.setattr(catalogue, "_HELD_BYTES", 1000)
    monkeypatch.setattr(loop, "_FETCHED_READINGS", 100)
    table, path = table_of(twin).sample(frac=1, random_state=0), tmp_path / "source"
    if form == "csv":
        path.write_text("# A title\n" + table.to_csv(index=False))
    elif form == "long":
        path = table.melt(["time", "x", "y"])
    elif form == "points":
        table.reset_index(drop=True).to_xarray().to_netcdf(path)
    elif form == "twin":
        hh.simulate(MODEL, SENSOR, duration=8, interval=0.2, places=15, out=path)
    else:
        padded = {
            k: np.pad(v.values.reshape(20, 30), [(0, 0), (0, 2)], constant_values=np.nan)
            for k, v in table.items()
        }
        xr.Dataset({k: (("trajectory", "obs"), v) for k, v in padded.items()}).to_zarr(
            path, consolidated=False
        )
    xr.testing.assert_equal(hh.assimilate(MODEL, SENSOR, path, filter=FILTER), run)


def test_a_fault_late_in_a_long_file_is_placed_by_its_line(twin, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_BLOCK_BYTES", 3000)
    table = table_of(twin).astype({"h": object})
    table.loc[500, "h"] = "oops"
    table.to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(hh.InputError, match="line 502: 'oops'"):
        hh.assimilate(MODEL, SENSOR, tmp_path / "t.csv")


@pytest.mark.parametrize("size", [3, 20])
def test_a_gridded_file_is_read_at_its_own_points(size, tmp_path):
    days = pd.date_range("2031-01-02", periods=3)
    grid = members(3, y=np.linspace(7, 11, size), x=np.linspace(0, 15, size)).rename(member="time")
    grid = grid.assign_coords(time=days).where(lambda own: own["h"] > 0)
    grid.to_netcdf(tmp_path / "grid.nc")
    model, table = drifting(start="2031-01-01", time_unit="days"), grid.to_dataframe().dropna()
    one, two = (
        hh.assimilate(model, SENSOR, own, filter=FILTER) for own in (tmp_path / "grid.nc", table)
    )
    xr.testing.assert_equal(one, two)
    assert one.sizes["reading"] == len(table)


def test_a_store_opens_in_xarray_and_resumes(run, twin, tmp_path):
    table, out = table_of(twin), {"out": tmp_path / "run", "resume": True, "filter": FILTER}
    hh.assimilate(MODEL, SENSOR, table[:150], **out)
    with pytest.raises(hh.InputError, match="readings of the row at time 0.2 have changed"):
        hh.assimilate(MODEL, SENSOR, table[1:], **out)
    with hh.Assimilation(MODEL, SENSOR, **out) as live:
        assert live.update(table[:300]).sizes["reading"] == 150
        assert live.ensemble["h"].shape == (20, 12, 16)
        np.testing.assert_allclose(live.ensemble["h"].mean("particle"), run["h_mean"][19])
    hh.assimilate(MODEL, SENSOR, table, **out)
    assert_same(stored := xr.open_zarr(tmp_path / "run"), run)
    assert stored.attrs["format_version"] == 2
    assert "slow" not in stored.dims
    ahead = hh.forecast(tmp_path / "run", 0.2, model=MODEL)
    assert ahead["h_quantiles"].dims == ("time", "quantile", "y", "x")
    xr.testing.assert_equal(ahead, hh.forecast(run, 0.2, model=MODEL))
    later = hh.Model(prior=tmp_path / "run", step=lambda f: f)
    np.testing.assert_allclose(later.system.slow.prior_mean[0], run["h_mean"][-1, 0, 0])


def test_tune_and_the_report(run, twin, tmp_path):
    tuned, _ = hh.tune(
        MODEL, SENSOR, table_of(twin)[:300], filter=hh.LETKF(particles=8, half_width=12)
    )
    assert tuned.half_width < 12
    page = hh.report(run, twin, out=tmp_path / "report.html").read_text()
    for title in ("Estimate", "Spread", "Error", "Readings"):
        assert f'alt="Plot: {title}"' in page
    picture = hh.plots.field_map(run, twin, quantity="error").collections[0].get_array()
    np.testing.assert_allclose(picture.filled(np.nan), (run["h_mean"] - twin["h"])[-1])


@pytest.mark.parametrize(
    "coords",
    [
        {"x": range(9)},
        {"depth": range(3), "x": range(5)},
        dict.fromkeys(("z", "lat", "lon"), range(4)),
    ],
)
def test_maps_of_other_shapes(coords, tmp_path):
    grid = members(**coords).isel(member=0)
    model = hh.Model(variables=grid, step=lambda f: f, noise_covariance=1, lower={"h": -3})
    own = hh.simulate(model, SENSOR, duration=3)
    page = hh.report(hh.assimilate(model, SENSOR, own), own, out=tmp_path / "r.html")
    assert "Maps of h" in page.read_text()


@pytest.mark.parametrize("dynamics", [hh.Full(), hh.Homogenized(), hh.Closure()])
def test_a_fast_scale_may_be_a_field(dynamics):
    model = hh.Model(
        variables=xr.Dataset({"h": ("x", np.zeros(6))}),
        fast_variables=xr.Dataset({"eddy": (("x", "sub"), np.zeros((6, 2)))}),
        drift=lambda slow, fast: {"h": -fast["eddy"].mean(axis=2)},
        fast_drift=lambda slow, fast: {"eddy": slow["h"][..., None] - fast["eddy"]},
        **{"epsilon": 0.005, "macro_step": 0.02, "prior_mean": {"h": 2}, "prior_covariance": 0.01},
    )
    nothing = pd.DataFrame({"time": [0.5], "x": 0, "h": np.nan})
    run = hh.assimilate(model, SENSOR, nothing, dynamics=dynamics, filter=hh.Direct(particles=32))
    np.testing.assert_allclose(run["h_mean"], 2 * np.exp(-0.5), atol=0.09)


def test_a_program_is_given_its_fields():
    prior = members(3, y=range(2), x=range(3)).where(lambda own: own.x + own.y > 0)
    model, nothing = hh.Model(prior=prior, program=["cp", "{input}", "{output}"]), {"x": 0, "y": 0}
    table = pd.DataFrame({"time": [1.0], **nothing, "h": np.nan})
    run = hh.assimilate(model, SENSOR, table, filter=hh.LETKF(particles=3))
    np.testing.assert_allclose(run["h_mean"][0], prior["h"].mean("member"))


def test_the_double_gyre_steps_as_its_equations_say():
    points, h = 17, 1 / 16
    psi = np.pad(np.random.default_rng(0).normal(size=(15, 15)), 1)

    def at(a, dy, dx):
        return a[1 + dy : points - 1 + dy, 1 + dx : points - 1 + dx]

    def laplacian(a):
        return (
            np.pad(at(a, 0, 1) + at(a, 0, -1) + at(a, 1, 0) + at(a, -1, 0) - 4 * at(a, 0, 0), 1)
            / h**2
        )

    def d(a, axis):
        return (np.roll(a, -1, axis) - np.roll(a, 1, axis)) / (2 * h)

    q = laplacian(psi) - 1600 * psi
    p, w = np.pad(psi, 1), np.pad(q, 1)
    forms = d(p, 1) * d(w, 0) - d(p, 0) * d(w, 1) + d(p * d(w, 0), 1) - d(p * d(w, 1), 0)
    jacobian = (forms + d(w * d(p, 1), 0) - d(w * d(p, 0), 1))[1:-1, 1:-1] / 3
    wind = 2 * np.pi * np.sin(2 * np.pi * h * np.arange(points))[:, None]
    expected = -d(psi, 1) - 1e-4 * jacobian - 1e-8 * laplacian(laplacian(laplacian(psi))) - wind
    step = partial(
        hh.models.double_gyre(points=points).step, froude=1600.0, rossby=1e-4, friction=1e-8
    )
    change = (step({"psi": psi[None].copy()}, dt=1e-5)["psi"][0] - psi) / 1e-5
    np.testing.assert_allclose(
        at(laplacian(change) - 1600 * change, 0, 0), at(expected, 0, 0), atol=1e-3
    )


def test_the_shared_gyre_on_two_workers_and_after_a_kill(shared, tmp_path):
    c, out = hh.load_config(shared / "cases/gyre.toml"), tmp_path / "run"
    table = pd.read_csv(shared / "data/gyre_tracks.csv").query("time <= 50")
    table.to_csv(tmp_path / "tracks.csv", index=False)
    words = ["run", str(shared / "cases/gyre.toml"), f"--obs={tmp_path}/tracks.csv", f"--out={out}"]
    words += ["--set=output.checkpoint_every=3", "--resume"]
    with Processes(tmp_path / "processes") as processes:
        killed = processes.command(
            [*words, "--scheduler=sync"], partial(traps.kill_after, None, 5, 0)
        )
        assert killed.wait() == -signal.SIGKILL
        resumed = processes.command([*words, "--scheduler=local", "--workers=2"])
        assert resumed.wait() == 0, resumed.output
    run = hh.assimilate(c.model, c.sensor, table, filter=c.filter, seed=c.seed, scheduler="sync")
    assert_same(xr.open_zarr(out), run)
    assert hh.score(out, shared / "data/gyre_truth.nc")["rmse"] < 1.5


def test_more_regions_than_workers_give_the_same_statistics():
    grid = xr.Dataset({"h": (("y", "x"), np.zeros((130, 130)))})
    model = hh.Model(variables=grid, step=lambda fields: fields, noise_covariance=1.0)
    sensor = hh.Sensor(variance=1.0)
    twin = hh.simulate(model, sensor, duration=1, places=300)
    method = hh.LETKF(particles=25, half_width=18)
    alone = hh.assimilate(model, sensor, twin, filter=method, scheduler="sync")
    where = {"scheduler": "threads", "workers": 2, "chunk_size": 13}
    xr.testing.assert_equal(hh.assimilate(model, sensor, twin, filter=method, **where), alone)
