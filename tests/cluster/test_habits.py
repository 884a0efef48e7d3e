"""The ways in which Dask's users start and nest their work."""

import asyncio
import gc
import multiprocessing
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import dask
import distributed.utils
import pytest
import threadpoolctl
import xarray as xr
from distributed import Client, LocalCluster, futures_of, worker_client

import dask_hhpf as hh
from dask_hhpf.engine import compute, sizing
from dask_hhpf.engine.dask import connection
from dask_hhpf.engine.dask.local_cluster import local_cluster
from dask_hhpf.run import session
from tests.support.processes import PATIENCE, Cluster, Processes, wait_until

MODEL, SENSOR = hh.models.lorenz63(), hh.Sensor(variance=1.0)
TWIN = hh.simulate(MODEL, SENSOR, duration=0.2)


def run(seed=0, **keywords):
    return hh.assimilate(MODEL, SENSOR, TWIN, seed=seed, **keywords)


def cluster_here(**settings):
    addresses = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    workers = {"threads_per_worker": 1, "processes": False, "memory_limit": 0} | settings
    return LocalCluster(host="127.0.0.1", protocol="tcp://", **addresses, **workers)


@pytest.fixture
def _every_job_is_heavy(monkeypatch):
    monkeypatch.setattr(compute, "_CLUSTER_ROUND_SECONDS", -1)
    monkeypatch.setattr(compute, "_CLUSTER_JOB_SECONDS", -1)


@pytest.mark.parametrize(("given", "workers"), [("cluster", None), ("cluster", 5), ("address", 2)])
def test_an_adaptive_cluster_grows_for_a_run_and_shrinks_after_it(given, workers):
    with cluster_here(n_workers=0) as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="50ms")
        where = {"scheduler": cluster if given == "cluster" else cluster.scheduler_address}
        xr.testing.assert_identical(run(workers=workers, **where), run(scheduler="sync"))
        wait_until(lambda: not cluster.scheduler.workers)
        tuned = (hh.tune(MODEL, SENSOR, TWIN, **own)[1] for own in (where, {"scheduler": "sync"}))
        xr.testing.assert_identical(*tuned)


def test_a_live_run_keeps_its_particles_while_an_adaptive_cluster_shrinks(caplog):
    with cluster_here(n_workers=0, memory_limit="auto") as cluster:
        cluster.adapt(minimum=0, maximum=2, interval="50ms")
        with hh.Assimilation(MODEL, SENSOR, scheduler=cluster, workers=2) as live:
            live.update(TWIN.isel(time=slice(9)))
            wait_until(lambda: len(cluster.scheduler.workers) == 1)
            live.update(TWIN.isel(time=slice(9, None)))
            xr.testing.assert_identical(live.result(), run(scheduler="sync"))
    assert "Going back" not in caplog.text


def run_on_own_cluster(seed):
    with worker_client() as client:
        return run(seed, scheduler=client)


def run_by_address(seed):
    return run(seed, scheduler=distributed.get_worker().scheduler.address)


@pytest.mark.usefixtures("_every_job_is_heavy")
@pytest.mark.parametrize("job", [run, run_on_own_cluster, run_by_address])
def test_more_runs_inside_tasks_than_there_are_threads(job):
    with cluster_here(n_workers=2) as cluster, Client(cluster) as client:
        runs = [future.result(PATIENCE) for future in client.map(job, range(3))]
    for seed, own in enumerate(runs):
        xr.testing.assert_identical(own, run(seed, scheduler="sync"))


def heavy_run(scheduler):
    compute._CLUSTER_ROUND_SECONDS = compute._CLUSTER_JOB_SECONDS = -1
    return run(scheduler=scheduler)


def test_a_heavy_run_inside_a_process_pool():
    with multiprocessing.get_context("forkserver").Pool(1) as pool:
        xr.testing.assert_identical(pool.apply(heavy_run, ["auto"]), run(scheduler="sync"))
        with pytest.raises(hh.InputError, match="cannot start a cluster of its own"):
            pool.apply(heavy_run, ["local"])


def test_an_asynchronous_client_is_left_aside_or_refused_with_a_cure_that_works():
    async def main():
        async with (
            cluster_here(n_workers=1, asynchronous=True) as cluster,
            Client(cluster, asynchronous=True) as client,
        ):
            with pytest.raises(hh.InputError, match="asyncio.to_thread"):
                run(scheduler=client)
            return run(), await asyncio.to_thread(run, scheduler=client.scheduler.address)

    xr.testing.assert_identical(*asyncio.run(main()))


def test_a_run_waits_for_the_rest_of_its_allocation_and_no_longer(monkeypatch, caplog):
    monkeypatch.setattr(sizing, "_held_bytes", lambda _: 50e9 / 100)  # For each of the particles.
    with cluster_here(n_workers=1, memory_limit=40e9) as cluster, ThreadPoolExecutor() as pool:
        for worker in cluster.scheduler.workers.values():
            worker.memory_limit = 40e9  # Dask caps a limit at the machine's memory.
        with pytest.raises(hh.InputError, match=r"the 1 worker\(s\) have room for"):
            run(scheduler=cluster)
        with monkeypatch.context() as patch:
            patch.setattr(type(cluster), "plan", {0, "queued"})
            running = pool.submit(run, scheduler=cluster)
            wait_until(lambda: "has 2 worker(s)" in caplog.text or running.done())
        cluster.scale(2)
        found = running.result(PATIENCE)
    monkeypatch.undo()
    xr.testing.assert_identical(found, run(scheduler="sync"))


def test_workers_too_small_for_python_itself_are_refused():
    with cluster_here(n_workers=1) as cluster:
        for worker in cluster.scheduler.workers.values():
            worker.memory_limit = 250e6
        with pytest.raises(hh.InputError, match="300 MB for itself"):
            run(scheduler=cluster)


def test_a_large_result_stays_on_the_cluster_and_can_be_forecast(tmp_path, monkeypatch):
    monkeypatch.setattr(session, "_LARGEST_FETCHED_BYTES", 0)
    expected = run(scheduler="sync")
    with Processes(tmp_path) as processes:
        lazy = run(scheduler=Cluster(processes, workers=2).address, workers=2, chunk_size=30)
        futures = futures_of(lazy["slow_state"].data)
        try:
            assert len(futures) == 4
            xr.testing.assert_identical(lazy.compute(), expected)
            forecasts = hh.forecast(lazy, 0.05), hh.forecast(expected, 0.05, scheduler="sync")
        finally:
            futures[0].client.close()
    xr.testing.assert_identical(*forecasts)


def test_a_local_cluster_leaves_the_users_process_as_it_is(monkeypatch):
    def state():
        blas = [library["num_threads"] for library in threadpoolctl.threadpool_info()]
        return dict(os.environ), dict(vars(main)), repr(dask.config.config), blas, gc.isenabled()

    main = sys.modules["__main__"]
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = state()
        with hh.Assimilation(MODEL, SENSOR, scheduler="local", workers=2) as live:
            live.update(TWIN)
            assert state() == before
            monkeypatch.setattr(main, "set_meanwhile", 1, raising=False)
            monkeypatch.setenv("SET_MEANWHILE", "1")
            during = state()
        assert state() == during


def test_a_cluster_starts_although_a_dead_client_awaits_collection(monkeypatch):
    factory = distributed.utils.get_loop_factory

    def in_the_new_loop_thread():
        if gc.isenabled():
            gc.collect()
        return factory()

    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 0.1)
    gc.collect()
    thresholds = gc.get_threshold()
    gc.set_threshold(0)  # It stays on, but runs only where this test says.
    try:
        with pytest.raises(hh.InputError, match="Cannot connect"):
            run(scheduler="pigeon://127.0.0.1:0")
        monkeypatch.setattr(distributed.utils, "get_loop_factory", in_the_new_loop_thread)
        with local_cluster(1) as client:
            assert len(client.nthreads()) == 1
    finally:
        gc.set_threshold(*thresholds)
