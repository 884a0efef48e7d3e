"""A live run on a cluster: it outlives its workers, and leaves the scheduler nothing to keep."""

import signal
from functools import partial

import pytest
import xarray as xr

import dask_hhpf as hh
from dask_hhpf.engine import journal
from dask_hhpf.engine.dask import milestones, tasks
from tests.support import traps
from tests.support.processes import PATIENCE, Cluster, wait_until


def live_run(case, **changes):
    arguments = case.arguments() | {"chunk_size": 4} | changes
    del arguments["observations"]
    return hh.Assimilation(**arguments)


@pytest.mark.parametrize("kept", ["in a store", "in the client", "nowhere"])
def test_workers_die_between_and_during_updates(processes, paper, store, monkeypatch, caplog, kept):
    if kept == "nowhere":
        monkeypatch.setattr(journal, "LARGEST_FETCHED_BYTES", 0)
    cluster, table = Cluster(processes, workers=2), paper.table
    cluster.add_worker(partial(traps.worker_dies, "reduce", 19))
    out = store if kept == "in a store" else None
    with cluster.client() as client, live_run(paper, scheduler=client, out=out) as live:
        live.update(table[:11])
        before, snapshot = live.ensemble.compute(), live.ensemble
        cluster.workers[0].kill()
        wait_until(lambda: len(client.nthreads()) == 2)
        with pytest.raises(hh.RunError, match="Particles were lost"):
            snapshot.compute()
        xr.testing.assert_identical(live.ensemble.compute(), before)
        assert f"Going back to row {1 if kept == 'nowhere' else 9}." in caplog.text
        assert live.update(table[11:]).sizes["time"] == 13
        assert cluster.workers[2].wait() == -signal.SIGKILL
        run = live.result()
    if out:
        paper.assert_as_unbroken(store)
    else:
        xr.testing.assert_equal(run, paper.unbroken)


def test_a_worker_that_retires_hands_its_shards_on(processes, paper, caplog):
    cluster = Cluster(processes, workers=2)
    with cluster.client() as client, live_run(paper, scheduler=client) as live:
        live.update(paper.table[:11])
        client.retire_workers([min(client.nthreads())], close_workers=True)
        live.update(paper.table[11:])
        xr.testing.assert_equal(live.result(), paper.unbroken)
    assert "Going back" not in caplog.text


def misplace_collection(monkeypatch, client):
    """As if every such task had been stolen by the other worker."""
    from dask_hhpf.engine.dask.dispatch import Dispatcher

    submit, (one, other) = Dispatcher.submit, client.nthreads()

    def swapped(self, name, function, calls, workers=(), strict=False):
        if function is tasks.collect:
            workers = [one if worker == other else other for worker in workers]
        return submit(self, name, function, calls, workers, strict)

    monkeypatch.setattr(Dispatcher, "submit", swapped)


def test_shards_are_collected_wherever_dask_puts_the_task(processes, paper, monkeypatch, caplog):
    with Cluster(processes, workers=2).client() as client:
        misplace_collection(monkeypatch, client)
        xr.testing.assert_equal(paper.run(scheduler=client, chunk_size=4), paper.unbroken)
    assert "Going back" not in caplog.text


def open_segments(dask_worker):
    return len(dask_worker.extensions["dask-hhpf"].segments)


def scheduler_counts(dask_scheduler):
    groups = len(dask_scheduler.task_groups) + len(dask_scheduler.task_prefixes)
    return dask_scheduler.transition_counter, len(dask_scheduler.tasks), groups


def test_the_schedulers_work_grows_with_neither_the_rows_nor_the_past(
    processes, paper, monkeypatch
):
    monkeypatch.setattr(milestones, "_FIRST_SECONDS", PATIENCE)  # Theirs follows the clock.

    def settled(tasks_left):
        wait_until(lambda: client.run_on_scheduler(scheduler_counts)[1] == tasks_left)
        return client.run_on_scheduler(scheduler_counts)

    with Cluster(processes, workers=2).client() as client:
        with live_run(paper, scheduler=client, checkpoint_every=99) as live:
            counts = []
            for first, stop in ((0, 1), (1, 2), (2, 3), (3, 23), (23, 24)):
                live.update(paper.table[first:stop])
                counts.append(settled(5))  # Four shards and the model.
            wait_until(lambda: not any(client.run(open_segments).values()))
        settled(0)
    transitions, _, groups = zip(*counts, strict=True)
    assert transitions[3] - transitions[2] == transitions[2] - transitions[1]
    assert groups[-1] == groups[1]


def test_tuning_outlives_a_worker(processes):
    model, sensor = hh.models.lorenz63(), hh.Sensor(variance=1.0)
    tune = partial(hh.tune, model, sensor, hh.simulate(model, sensor, duration=0.2))
    cluster = Cluster(processes, workers=1)
    victim = cluster.add_worker(partial(traps.worker_dies, "forecast", 5))
    with cluster.client() as client:
        xr.testing.assert_identical(tune(scheduler=client)[1], tune(scheduler="sync")[1])
    assert victim.wait() == -signal.SIGKILL
