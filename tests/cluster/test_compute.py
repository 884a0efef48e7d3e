"""Choosing, starting and joining a scheduler, and what is refused before a run begins."""

import os
import re
import socket
import sys
from functools import partial
from importlib import metadata

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import dask_hhpf as hh
from dask_hhpf.engine.compute import Compute
from dask_hhpf.engine.dask import connection
from dask_hhpf.engine.dask.local_cluster import dashboard_address
from dask_hhpf.engine.pools import ThreadPool
from tests.deploy.harness import Programs, TinyRun, assert_loopback, listening

VARIABLE = "DASK_HHPF_DASHBOARD_ADDRESS"


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return TinyRun(tmp_path_factory.mktemp("tiny"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scheduler": "thraeds"}, "Did you mean 'threads'"),
        ({"scheduler": 8786}, "not a scheduler's name"),
        ({"scheduler": "absent.json"}, "no scheduler file absent.json"),
        ({"scheduler": "pigeon://127.0.0.1:0"}, "Cannot connect.*pigeon"),
        ({"workers": 0}, "workers must be a whole number"),
        ({"chunk_size": 2.5}, "chunk size must be a whole number"),
    ],
)
def test_bad_choices_are_refused(tiny, arguments, message):
    with pytest.raises(hh.InputError, match=message):
        tiny.assimilate(**arguments)


@pytest.mark.parametrize("text", ["", "[]", '{"type": "Scheduler"}'])
def test_a_file_without_an_address_is_refused(tiny, tmp_path, text):
    (tmp_path / "scheduler.json").write_text(text)
    with pytest.raises(hh.InputError, match="Cannot read a scheduler's address"):
        tiny.assimilate(scheduler=tmp_path / "scheduler.json")


def test_a_scheduler_that_is_not_running_is_named(tiny, monkeypatch):
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(
            hh.InputError, match=f"scheduler at {address}.*Check that it is running"
        ):
            tiny.assimilate(scheduler=address)


@pytest.mark.parametrize(
    ("given", "address"),
    [("", "127.0.0.1:8787"), ("9000", "127.0.0.1:9000"), ("localhost:0", "localhost:0")],
)
def test_the_dashboard_stays_on_loopback_unless_a_host_is_named(monkeypatch, given, address):
    monkeypatch.setenv(VARIABLE, given)
    assert dashboard_address() == address


@pytest.mark.parametrize("given", ["localhost", "127.0.0.1:70000", "http://localhost:8787"])
def test_a_malformed_dashboard_address_is_refused(tiny, monkeypatch, given):
    monkeypatch.setenv(VARIABLE, given)
    with pytest.raises(hh.InputError, match="must be PORT or HOST:PORT"):
        tiny.assimilate(scheduler="local")


@pytest.mark.parametrize(("round_seconds", "job_seconds"), [(0.01, 1e6), (10, 20)])
def test_auto_keeps_short_rounds_and_short_jobs_on_threads(round_seconds, job_seconds):
    with Compute("auto", workers=2) as compute:
        assert isinstance(compute.pool(None, round_seconds, job_seconds), ThreadPool)


def test_auto_gives_a_heavy_job_a_cluster_on_loopback_with_our_page(monkeypatch, caplog):
    monkeypatch.delenv(VARIABLE, raising=False)
    caplog.set_level("INFO", "dask_hhpf")
    before = listening(os.getpid())
    with Compute("auto", workers=2) as compute:
        assert compute.pool(None, 10, 1000).threads == 2
        opened = listening(os.getpid()) - before
    assert_loopback(opened, at_least=2 + 2 * 3)  # A scheduler, two nannies and their workers.
    port = re.search(r"Dashboard: http://127\.0\.0\.1:(\d+)/filter", caplog.text)[1]
    assert ("127.0.0.1", int(port)) in opened
    assert not listening(os.getpid()) & opened


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """Of a worker process to which every path under a folder named `private` is another."""
    private = (
        "from dask_hhpf.store.folder import LocalFiles\n"
        "def path(files, key, real=LocalFiles.path):\n"
        "    return real(files, key).replace('/private/', '/elsewhere/')\n"
        "LocalFiles.path = path\n"
    )
    with Programs(tmp_path_factory.mktemp("cluster")) as programs:
        file = programs.folder / "scheduler.json"
        where = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
        where += (f"--scheduler-file={file}",)
        programs.start("dask", "scheduler", "--port=0", *where)
        programs.start("dask", "worker", "--no-nanny", "--nthreads=1", "--preload", private, *where)
        programs.until(file.exists)
        with Client(scheduler_file=str(file), set_as_default=False) as client:
            client.wait_for_workers(1, timeout=60)
            yield client


@pytest.mark.parametrize("is_direct", [True, False])
def test_the_client_reads_and_writes_for_workers_that_cannot(
    client, tiny, tmp_path, caplog, is_direct
):
    out = tmp_path / "private" / "run.zarr"
    # At that path the worker finds a look-alike, of other particles.
    tiny.assimilate(scheduler="sync", out=tmp_path / "elsewhere" / "run.zarr", seed=99)
    tiny.assimilate(scheduler="sync", out=out, observations=tiny.table[:3])
    address = client.scheduler.address
    with Client(address, direct_to_workers=is_direct, set_as_default=False) as own:
        tiny.assimilate(scheduler=own, out=out, resume=True, chunk_size=3)
        tiny.assert_result(out)
        assert caplog.text.count("The client reads and writes for it") == 1
        forecasts = [hh.forecast(out, 0.03, scheduler=where) for where in (own, "sync")]
    xr.testing.assert_identical(*forecasts)


def test_the_client_stores_large_fields_for_a_worker_that_cannot(client, tmp_path):
    grid = xr.Dataset({"h": (("y", "x"), np.zeros((400, 400)))})
    model = hh.Model(variables=grid, step=lambda fields: fields, noise_covariance=0.1)
    readings = pd.DataFrame({"time": [1.0, 2, 3], "x": 5.0, "y": 7.0, "h": 1.0})
    run = partial(hh.assimilate, model, hh.Sensor(variance=1.0), readings, lag=1)
    run = partial(run, filter=hh.LETKF(particles=4, half_width=2))
    found = run(scheduler=client, out=tmp_path / "private" / "run.zarr")
    assert found["h_mean"].encoding["chunks"][0] == 1
    xr.testing.assert_equal(found, run(scheduler="sync", out=tmp_path / "run.zarr"))


def test_the_current_client_is_used(client, tiny, caplog):
    caplog.set_level("INFO", "dask_hhpf")
    with Client(client.scheduler.address) as current:
        tiny.assimilate()
        assert current.status == "running"
    assert f"Scheduler: {client.scheduler.address} with 1 worker" in caplog.text
    with pytest.raises(hh.InputError, match="Client is closed"):
        tiny.assimilate(scheduler=current)


def test_a_worker_without_the_package_is_named(client, tiny):
    def swap():
        sys.modules["dask_hhpf"], sys.modules["hidden"] = (
            sys.modules.get("hidden"),
            sys.modules["dask_hhpf"],
        )

    client.run(swap)
    try:
        with pytest.raises(hh.InputError, match="The worker tcp://.* cannot import dask_hhpf"):
            tiny.assimilate(scheduler=client)
    finally:
        client.run(swap)


@pytest.mark.parametrize("who", ["scheduler", "worker"])
def test_another_release_is_named(client, monkeypatch, who):
    def claim(release):
        vars(metadata).setdefault("real_version", metadata.version)
        metadata.version = (lambda _: release) if release else metadata.real_version

    monkeypatch.setattr(metadata, "version", lambda _: "7.0")
    runners = {"scheduler": client.run_on_scheduler, "worker": client.run}
    for name, run in runners.items():
        run(claim, "6.9" if name == who else "7.0")
    try:
        with pytest.raises(hh.InputError, match=rf"The {who}.* has dask-hhpf 6\.9, not 7\.0"):
            Compute(client).connected()
    finally:
        for run in runners.values():
            run(claim, None)
