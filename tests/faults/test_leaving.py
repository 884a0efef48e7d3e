"""Workers that retire hand their particles over, and a stop does not wait for a long row."""

import asyncio
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import psutil
import pytest
import xarray as xr
from distributed import Worker
from distributed.cli import dask_worker

from dask_hhpf.engine import cadence, journal, standing
from tests.support import sleepy, traps
from tests.support.processes import PATIENCE, Cluster, wait_until
from tests.support.stores import open_plainly
from tests.support.unbroken import PAPER, Case, SleepyCase, checkpoint_rows

PARTICLES = 12


def on_cluster(processes, case, workers, *preparations):
    cluster = Cluster(processes)
    for _ in range(workers):
        cluster.add_worker(case.noting(), *preparations)
    return cluster


def start(processes, case, store, cluster, *preparations):
    flags = f"--scheduler={cluster.address}", f"--workers={len(cluster.workers)}"
    return processes.command(case.words(store, *flags), *preparations)


def retire(cluster, how, first):
    with cluster.client() as client:
        address, pid = sorted(client.run(os.getpid).items())[0 if first else -1]
        if how == "scale-down":
            client.retire_workers([address])
        else:
            os.kill(pid, signal.SIGTERM)
    return next(worker for worker in cluster.workers if worker.pid == pid)


@pytest.mark.parametrize(("how", "first"), [("scale-down", True), ("SIGTERM", False)])
def test_a_retirement_costs_at_most_the_row_in_hand(processes, tmp_path, store, how, first):
    case = SleepyCase(tmp_path, 20)
    cluster = on_cluster(processes, case, 2)
    run = start(processes, case, store, cluster)
    case.wait_for_row(4)
    retire(cluster, how, first).wait()
    assert run.wait() == 0, run.output
    assert "is leaving, and hands its particles over" in run.output
    assert "Going back" not in run.output
    assert case.repeated_steps() <= PARTICLES
    case.assert_as_unbroken(store)


def test_the_last_worker_leaves_in_a_long_row(processes, tmp_path, store):
    case = SleepyCase(tmp_path, 6, seconds=0.001, long_from=3)
    cluster = on_cluster(processes, case, 1)
    run = start(processes, case, store, cluster, partial(sleepy.set_environment, os.devnull, 0))
    case.wait_for_row(4)
    retire(cluster, "SIGTERM", True).wait()
    assert checkpoint_rows(store) == 3
    cluster.add_worker(case.noting(slowness=0))
    assert run.wait() == 0, run.output
    case.assert_as_unbroken(store)


def test_the_only_worker_reaches_the_end_of_its_lifetime(processes, tmp_path, store):
    case = SleepyCase(tmp_path, 20)
    cluster = Cluster(processes)
    first = cluster.add_worker(case.noting())
    run = start(processes, case, store, cluster)
    case.wait_for_row(3)
    with cluster.client() as client:
        client.run(lambda dask_worker: dask_worker.loop.add_callback(dask_worker.close_gracefully))
    first.wait()
    assert 2 <= checkpoint_rows(store) < case.rows
    cluster.add_worker(case.noting())
    assert run.wait() == 0, run.output
    assert case.repeated_steps() <= PARTICLES
    case.assert_as_unbroken(store)


def close_slowly(closing):
    """Closing takes long enough for a signal to come in the middle. It begins by making a file."""
    remove_plugin = Worker.plugin_remove

    async def slowly(worker, name):
        closing.touch()
        await asyncio.sleep(2)
        return await remove_plugin(worker, name)

    Worker.plugin_remove = slowly


def close_soon(dask_scheduler):
    """As `dask scheduler` does on SIGTERM, but after it has answered."""
    dask_scheduler.loop.call_later(0.5, dask_scheduler.close)


def worker_command(*words):
    """As `dask worker` does it, which has its own way with signals."""
    dask_worker.main(list(words))


@pytest.mark.system
def test_a_worker_ends_if_it_gets_sigterm_together_with_its_scheduler(processes, tmp_path):
    cluster = Cluster(processes)
    closing = tmp_path / "closing"
    loopback = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
    flags = "--no-nanny", "--nthreads=1", f"--local-directory={tmp_path}", *loopback
    slow = partial(close_slowly, closing)
    worker = processes.start(worker_command, cluster.address, *flags, preparations=[slow])
    cluster.workers.append(worker)
    with mock.patch.dict(os.environ, {sleepy.SLOWNESS: "0"}):
        SleepyCase(tmp_path, 2, seconds=0.001).run(scheduler=cluster.address)
    with cluster.client() as client:
        client.run_on_scheduler(close_soon)
    wait_until(closing.exists)
    worker.process.terminate()
    assert worker.wait() == 0, worker.output


def let_go_of_any_shard():
    standing._LEAST_BYTES_TO_LET_GO = 0


def test_without_a_store_the_particles_go_to_the_workers_that_stay(
    processes, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(journal, "LARGEST_FETCHED_BYTES", 0)
    case = SleepyCase(tmp_path, 20, "filter.resample_below=1")
    cluster = on_cluster(processes, case, 2, let_go_of_any_shard)
    with ThreadPoolExecutor() as pool:
        running = pool.submit(case.run, scheduler=cluster.address, workers=2)
        case.wait_for_row(4)
        retire(cluster, "scale-down", False).wait()
        xr.testing.assert_equal(running.result(PATIENCE), case.unbroken)
    assert "Going back" not in caplog.text
    assert case.repeated_steps() <= PARTICLES


def test_checkpoints_come_sooner_as_losses_come_faster(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(cadence.time, "monotonic", lambda: now[0])

    def after_losses(between):
        schedule = cadence.Cadence()
        for _ in range(8):
            now[0] += between
            schedule.note_loss()
            schedule.note_checkpoint(seconds=1.8)
        return schedule

    assert cadence.Cadence().seconds() == 600
    assert after_losses(900).seconds() == pytest.approx(60)  # √(2 × 2 × 900)
    schedule = after_losses(100)
    assert schedule.seconds() == pytest.approx(20)
    for _ in range(3):
        schedule.note_loss()
    assert schedule.seconds() < 1


@pytest.mark.system
def test_a_run_outlives_many_more_kills_than_it_bears_without_progress(processes, tmp_path, store):
    case = SleepyCase(tmp_path, 400, seconds=0.004)
    cluster = on_cluster(processes, case, 1)
    run = start(processes, case, store, cluster, traps.few_restarts)
    for _ in range(8):
        pid = cluster.workers[-1].pid
        wait_until(lambda pid=pid: sleepy.by_process(case.ledger)[pid] > 25 * PARTICLES)
        cluster.workers[-1].kill()
        cluster.add_worker(case.noting())
    assert run.wait() == 0, run.output
    case.assert_as_unbroken(store)


@pytest.mark.parametrize("where", ["sync", "threads", "cluster"])
def test_a_signal_ends_a_long_row_and_keeps_the_one_before(processes, tmp_path, store, where):
    case = SleepyCase(tmp_path, 6, "filter.method=direct", seconds=0.001, long_from=3)
    if where == "cluster":
        run = start(processes, case, store, on_cluster(processes, case, 2))
    else:
        words = case.words(store, f"--scheduler={where}", "--workers=2")
        run = processes.command(words, case.noting())
    case.wait_for_row(4)
    run.process.terminate()
    assert run.wait() == 1
    assert "Stopped after row 3 of 6" in run.output, run.output
    assert checkpoint_rows(store) == open_plainly(store).sizes["time"] == 3
    with mock.patch.dict(os.environ, {sleepy.SLOWNESS: "0"}):
        case.run(out=store, resume=True)
    case.assert_as_unbroken(store)


@pytest.mark.system
def test_a_signal_does_not_wait_for_compiled_code(processes, tmp_path, store):
    """One call of the solver takes the millions of steps to the last row."""
    case = Case(
        tmp_path, PAPER, 4, "filter.method=direct", "filter.particles=64", "dynamics.kind=full"
    )
    case.table.rename(index={case.table.index[-1]: 3000.0}).to_csv(case.observations)
    gate = tmp_path / "gate"
    words = case.words(store, "--scheduler=sync")
    run = processes.command(words, partial(traps.client_waits, 0, gate, True))
    wait_until(gate.exists)
    gate.unlink()
    process = psutil.Process(run.pid)
    busy_since = process.cpu_times().user
    wait_until(lambda: process.cpu_times().user > busy_since + 5)
    run.process.terminate()
    assert run.wait() == 1
    assert checkpoint_rows(store) == 3, run.output
