"""Workers that have none of the user's files, and a cluster that serves two runs at once."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client

import dask_hhpf as hh
from tests.support.processes import PATIENCE, Cluster, wait_until
from tests.support.unbroken import LORENZ63, Case

OWN_MODEL = """
import dask_hhpf as hh
import own_rates

def drift(x):
    return own_rates.damp(x)

@hh.compiled
def compiled_drift(x, out):
    for i in range(3):
        out[i] = -own_rates.RATE * x[i]

def model(compiled):
    chosen = compiled_drift if compiled else drift
    return hh.Model(variables=3, drift=chosen, noise_covariance=1.0, macro_step=0.1)
"""
RATES = "RATE = 0.5\ndef damp(x):\n    return -RATE * x\n"


@pytest.mark.parametrize(
    ("name", "compiled"), [("own.py", "false"), ("own.py", "true"), ("own", "false")]
)
def test_a_model_reaches_workers_that_lack_its_files(processes, tmp_path, store, name, compiled):
    (code := tmp_path / "code").mkdir()
    (code / "own.py").write_text(OWN_MODEL)
    (code / "own_rates.py").write_text(RATES)
    table = f'"{code / name if "." in name else name}:model"\ncompiled = {compiled}'
    cluster = Cluster(processes, workers=1)
    cluster.hold(10)
    config = LORENZ63.replace('"lorenz63"', table)
    run = processes.start(run_without_files, tmp_path, config, store, cluster.address)
    wait_until(lambda: len(cluster.ledger()) > 30 or run.process.exitcode is not None)
    cluster.workers[0].kill()
    cluster.hold()
    joiner = cluster.add_worker()
    assert run.wait() == 0, run.output
    assert (joiner.pid, 11) in cluster.ledger()


def run_without_files(folder, config, store, address):
    with pytest.MonkeyPatch.context() as patch:
        if "own.py" not in config:
            patch.syspath_prepend(folder / "code")
        case = Case(folder, config, 12)
        arguments, _ = case.arguments(), case.unbroken
    shutil.rmtree(folder / "code")
    hh.assimilate(**arguments | {"scheduler": address, "chunk_size": 5, "out": store})
    case.assert_as_unbroken(store)


def runs_under_way(client):
    return {
        key[0].rpartition("-")[2]
        for keys in client.processing().values()
        for key in keys
        if key[0].startswith("rows")
    }


@pytest.mark.parametrize("clients", [1, 2])
def test_two_runs_at_once(processes, paper, tmp_path, clients):
    """They differ in nothing that a task's arguments show, so equal keys would merge them.

    Each wants both of the cluster's threads, and waits in them for the other.
    """
    other = Case(tmp_path, paper.config.read_text(), paper.rows, *paper.overrides, "seed=1")
    cluster = Cluster(processes, workers=2)
    with Client(cluster.address, set_as_default=False) as client, ThreadPoolExecutor() as pool:
        stores = {paper: tmp_path / "one.zarr", other: tmp_path / "other.zarr"}
        where = {"scheduler": client if clients == 1 else cluster.address, "workers": 2}
        cluster.hold(0)
        runs = [pool.submit(case.run, out=store, **where) for case, store in stores.items()]
        try:
            wait_until(lambda: len(runs_under_way(client)) == 2)
        finally:
            cluster.hold()
        for run in runs:
            run.result(PATIENCE)
        wait_until(lambda: not client.who_has())
    for case, store in stores.items():
        case.assert_as_unbroken(store)
    assert not paper.unbroken["mean"].equals(other.unbroken["mean"])
