"""A live run gives what `assimilate` gives, however its rows arrive."""

import shutil

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import futures_of

import dask_hhpf as hh
from dask_hhpf.engine.dask.local_cluster import local_cluster

MODEL = hh.models.lorenz96(K=6, noise_covariance=1.0)
SENSOR = hh.Sensor(variance=1.0)
METHODS = [hh.Direct, hh.Optimal, hh.Control, hh.EqualWeights, hh.EnKF, hh.LETKF, hh.Local]
PARTICLES = ["slow_state", "fast_state", "log_weight"]


@pytest.fixture(scope="module")
def parts():
    """Updates with different columns; x5 is never read."""
    twin = hh.simulate(MODEL, SENSOR, duration=1.0, interval=0.1, seed=2)
    table = twin["observation"].to_pandas().rename_axis(columns=None).reset_index()
    columns = (["x3", "x1"], ["x2"], [], ["x1", "x2", "x4", "x6"])
    spans = (0, 3), (3, 4), (4, 5), (5, 10)
    return [
        table.loc[a : b - 1, ["time", *own]] for (a, b), own in zip(spans, columns, strict=True)
    ]


@pytest.mark.parametrize("method", METHODS)
def test_rows_with_any_columns_give_the_whole_runs_bits(method, parts):
    keywords = {"filter": method(particles=21), "seed": 3, "checkpoint_every": 4}
    whole = hh.assimilate(MODEL, SENSOR, pd.concat(parts), scheduler="sync", **keywords)
    with hh.Assimilation(MODEL, SENSOR, scheduler="threads", chunk_size=5, **keywords) as live:
        assert live.update(parts[0][:0]).sizes["time"] == 0
        means = [live.update(part)["mean"] for part in parts[:2]]
        assert live.result().sizes["time"] == 4
        means += [live.update(part)["mean"] for part in parts[2:]]
        xr.testing.assert_identical(live.result(), whole)
        xr.testing.assert_equal(live.ensemble.drop_vars("time").compute(), whole[PARTICLES])
    xr.testing.assert_equal(xr.concat(means, "time"), whole["mean"])


def test_dates_single_rows_and_a_listed_sensor():
    model = hh.models.lorenz63(start="2031-01-01", time_unit="days")
    sensor = hh.Sensor(observe=["z", "x"], variance=[1.0, 4.0])
    twin = hh.simulate(model, sensor, duration=0.5, interval=0.1)
    with hh.Assimilation(model, sensor) as live:
        for row in range(5):
            live.update(twin.isel(time=row))
        assert live.time == twin["time"].values[-1]
        xr.testing.assert_identical(live.result(), hh.assimilate(model, sensor, twin))
        assert live.update(pd.DataFrame({"time": [live.time], "x": [0.0]})).sizes["time"] == 1


def test_on_a_cluster_the_ensemble_is_the_workers_shards(parts):
    keywords = {"filter": hh.Local(particles=21), "chunk_size": 6}
    whole = hh.assimilate(MODEL, SENSOR, pd.concat(parts), scheduler="sync", **keywords)
    with local_cluster(2) as client:
        with hh.Assimilation(MODEL, SENSOR, scheduler=client, **keywords) as live:
            prior = live.ensemble
            before = prior["slow_state"].values
            for part in parts:
                live.update(part)
            slow = live.ensemble["slow_state"]
            assert isinstance(slow.data, dask.array.Array)
            assert slow.chunks[0] == (6, 6, 6, 3)
            holders = client.who_has(futures_of(slow.data))
            assert (len(holders), len({own[0] for own in holders.values()})) == (4, 2)
            np.testing.assert_allclose(slow.mean("particle"), whole["mean"][-1], rtol=1e-12)
            np.testing.assert_array_equal(prior["slow_state"], before)
            xr.testing.assert_identical(live.result(), whole)
        assert dask.base.get_scheduler() is None


def test_after_a_bad_update_the_run_goes_on(parts):
    whole = hh.assimilate(MODEL, SENSOR, pd.concat(parts))
    with hh.Assimilation(MODEL, SENSOR) as live:
        live.update(parts[0])
        with pytest.raises(hh.InputError, match="cannot go back"):
            live.update(parts[0][:1])
        with pytest.raises(hh.InputError, match="matches no variable"):
            live.update(parts[1].assign(x7=1.0))
        with pytest.raises(hh.RunError, match="row 5 of 5"):
            live.update(pd.concat([parts[1], parts[2].assign(x2=1e200)]))
        assert live.time == parts[1]["time"].item()
        live.update(pd.concat(parts[2:]))
        xr.testing.assert_identical(live.result(), whole)
    with pytest.raises(hh.InputError, match="closed"):
        live.update(parts[0])


@pytest.mark.parametrize("way_on", ["later rows", "all rows", "assimilate"])
@pytest.mark.parametrize("killed", [False, True])
def test_a_store_resumes(parts, tmp_path, way_on, killed):
    keywords = {"out": tmp_path / "run.zarr", "checkpoint_every": 3}
    whole = hh.assimilate(MODEL, SENSOR, pd.concat(parts))
    with hh.Assimilation(MODEL, SENSOR, **keywords) as live:
        live.update(pd.concat(parts[:3]))
        assert xr.open_zarr(keywords["out"]).sizes["time"] == 5
        if killed:  # A copy is what a kill would have left: 5 rows, and the particles after 3.
            keywords["out"] = shutil.copytree(keywords["out"], tmp_path / "killed.zarr")
    if way_on == "assimilate":
        run = hh.assimilate(MODEL, SENSOR, pd.concat(parts), resume=True, **keywords)
    else:
        with hh.Assimilation(MODEL, SENSOR, resume=True, **keywords) as live:
            assert live.time == 0.5
            with pytest.raises(hh.InputError, match="observation of x1 at time 0.1"):
                live.update(parts[0].assign(x1=0.0))
            new = live.update(pd.concat(parts) if way_on == "all rows" else parts[3])
            assert new.sizes["time"] == 5
            run = live.result()
    assert run.attrs["status"] == "finished"
    xr.testing.assert_equal(run, whole.drop_vars(PARTICLES))
    xr.testing.assert_equal(hh.forecast(run, 0.1), hh.forecast(whole, 0.1))


def test_a_live_run_carries_on_the_store_of_a_whole_one(parts, tmp_path):
    keywords = {"out": tmp_path / "run.zarr", "resume": True}
    hh.assimilate(MODEL, SENSOR, parts[0][:2], **keywords)
    with hh.Assimilation(MODEL, SENSOR, **keywords) as live:
        with pytest.raises(hh.InputError, match="no column for 'x2'"):
            live.update(parts[1])
        live.update(parts[0][2:])
    expected = hh.assimilate(MODEL, SENSOR, parts[0])
    xr.testing.assert_equal(xr.open_zarr(keywords["out"]), expected.drop_vars(PARTICLES))
