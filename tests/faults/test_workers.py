"""Workers die, join and leave, and the run ends as if they had not."""

import os
import signal
import time
from collections import Counter
from functools import partial

import psutil
import pytest
from dask.utils import key_split
from distributed import Client, Status

import dask_hhpf as hh
from dask_hhpf.ensemble import estimate
from tests.support import traps
from tests.support.processes import Cluster, wait_until
from tests.support.unbroken import PAPER, Case, checkpoint_rows

CHUNKS, INTERVAL = 4, 8


def start(processes, case, store, cluster, *preparations):
    flags = f"--scheduler={cluster.address}", f"--workers={len(cluster.workers)}", "--chunk-size=4"
    return processes.command(case.words(store, *flags), *preparations)


def assert_replayed_only(cluster, first):
    """Work was done again, but only in the checkpoint interval that begins at row `first`."""
    counts = Counter(row for _, row in cluster.ledger())
    replayed = {row for row, count in counts.items() if count > CHUNKS}
    assert replayed
    assert replayed <= set(range(first, first + INTERVAL))
    assert counts.total() <= CHUNKS * (len(counts) + INTERVAL)


def weights_stay_apart():
    estimate._MOST_SHARED_WEIGHTS = 0


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("local"), PAPER, 24, "filter.method=local")


def with_a_victim(processes, trap, first):
    """Two workers, of which one has the trap. Rank 0 goes to the first by address."""
    cluster, mark = Cluster(processes), processes.folder / "victim"
    for _ in range(2):
        cluster.add_worker(partial(traps.if_chosen, mark, trap))
    with cluster.client() as client:
        pids = [pid for _, pid in sorted(client.run(os.getpid).items())]
    mark.write_text(str(victim := pids[0 if first else 1]))
    return cluster, next(worker for worker in cluster.workers if worker.pid == victim)


@pytest.mark.parametrize(
    ("phase", "first"),
    [
        *((phase, first) for phase in ("reduce", "swap", "all to all") for first in (True, False)),
        *(("forecast", False), ("gather", True), ("halt", True), ("write", False)),
    ],
)
def test_a_worker_is_killed(processes, paper, local, store, phase, first):
    case = local if phase == "all to all" else paper
    cluster, victim = with_a_victim(processes, (phase, 10, signal.SIGKILL), first)
    run = start(processes, case, store, cluster)
    assert run.wait() == 0, run.output
    assert victim.wait() == -signal.SIGKILL
    case.assert_as_unbroken(store)
    assert_replayed_only(cluster, 8)


@pytest.mark.parametrize(
    ("phase", "first"), [("reduce", True), ("swap", False), ("all to all", False), ("write", True)]
)
@pytest.mark.system
def test_a_worker_is_frozen_and_thaws_later(processes, paper, local, store, phase, first):
    case = local if phase == "all to all" else paper
    cluster, victim = with_a_victim(processes, (phase, 10, signal.SIGSTOP), first)
    cluster.hold(20)
    run = start(processes, case, store, cluster, traps.little_patience)
    wait_until(lambda: psutil.Process(victim.pid).status() == psutil.STATUS_STOPPED)
    with Client(cluster.address, set_as_default=False) as client:
        client.run_on_scheduler(leave_spare_copies_to, victim.pid)
    cluster.wait_for_row(20)
    assert "has been silent" in run.output
    os.kill(victim.pid, signal.SIGCONT)
    # The progress bar's task may be on any worker, and rightly lasts while the run does.
    wait_until(lambda: not ranks_running(cluster, but="progress")[victim.pid])
    cluster.hold()
    assert run.wait() == 0, run.output
    case.assert_as_unbroken(store)


def leave_spare_copies_to(pid, dask_scheduler):
    """As Dask's memory manager may, with what no task is waiting for."""
    for task in list(dask_scheduler.tasks.values()):
        holders = task.who_has or ()
        if not task.waiters and any(worker.pid == pid for worker in holders):
            for worker in [worker for worker in holders if worker.pid != pid]:
                dask_scheduler.request_remove_replicas(worker.address, [task.key], stimulus_id="")


def ranks_running(cluster, but=()):
    """By process. `but` has the beginnings of the names of tasks that do not count."""

    def count(dask_worker):
        names = [key_split(task.key) for task in dask_worker.state.all_running_tasks]
        return os.getpid(), sum(not name.startswith(but) for name in names)

    with Client(cluster.address, set_as_default=False) as client:
        return dict(client.run(count).values())


def test_workers_with_several_threads_and_a_large_ensembles_exchanges(processes, paper, store):
    cluster = Cluster(processes)
    for threads in (3, 2):
        cluster.add_worker(weights_stay_apart, traps.no_inline_messages, threads=threads)
    with cluster.client(direct_to_workers=False) as client:
        paper.run(out=store, scheduler=client, chunk_size=2)
    paper.assert_as_unbroken(store)
    assert len({pid for pid, _ in cluster.ledger()}) == 2


def wants_nothing(dask_worker):
    return all(task.state == "cancelled" for task in dask_worker.state.all_running_tasks)


def test_a_killed_client_leaves_nothing_running_or_held(processes, paper, store):
    cluster = Cluster(processes)
    for _ in range(2):
        cluster.add_worker()
    cluster.hold(10)
    run = start(processes, paper, store, cluster)
    cluster.wait_for_row(10)
    run.kill()
    with cluster.client() as client:
        wait_until(lambda: not client.run_on_scheduler(count, "tasks"))
        wait_until(lambda: all(client.run(wants_nothing).values()))
        cluster.hold()
        wait_until(lambda: not any(ranks_running(cluster).values()))
    assert max(row for _, row in cluster.ledger()) == 10


def test_an_error_on_one_worker_is_the_one_shown(processes, store):
    class Broken(hh.Direct):
        def assimilate(self, ensemble, readings):
            if ensemble.shard.first and readings.row.number == 5:
                raise ZeroDivisionError("on one worker")
            super().assimilate(ensemble, readings)

    model, sensor = hh.models.lorenz63(), hh.Sensor(variance=1.0)
    twin, where = hh.simulate(model, sensor, duration=0.1), {"workers": 3, "out": store}
    with (
        Cluster(processes, workers=3).client() as client,
        pytest.raises(hh.RunError, match=r"row 6 of 10.*ZeroDivisionError: on one worker"),
    ):
        hh.assimilate(model, sensor, twin, filter=Broken(), scheduler=client, **where)
    assert hh.score(store)["rows"] == 5


def test_a_file_that_the_model_misses_is_not_taken_for_a_lost_worker(processes, caplog):
    class Reader(hh.Direct):
        def assimilate(self, ensemble, readings):
            raise FileNotFoundError("no such table")

    model, sensor = hh.models.lorenz63(), hh.Sensor(variance=1.0)
    twin = hh.simulate(model, sensor, duration=0.1)
    with (
        Cluster(processes, workers=1).client() as client,
        pytest.raises(hh.RunError, match="FileNotFoundError: no such table"),
    ):
        hh.assimilate(model, sensor, twin, filter=Reader(), scheduler=client)
    assert "Going back" not in caplog.text


def test_a_run_whose_workers_are_busy_says_so_and_can_be_stopped(processes, paper, store):
    with (cluster := Cluster(processes, workers=1)).client() as client:
        other = client.submit(time.sleep, 600)
        wait_until(lambda: any(client.processing().values()))
        run = start(processes, paper, store, cluster, traps.little_patience)
        wait_until(lambda: "Waiting for a free thread" in run.output)
        run.process.terminate()
        assert run.wait() == 1
        assert other.status == "pending"
    assert "Traceback" not in run.output


def test_all_workers_are_replaced(processes, paper, store):
    cluster = Cluster(processes, workers=2)
    cluster.hold(13)
    run = start(processes, paper, store, cluster)
    cluster.wait_for_row(13)
    for worker in cluster.workers:
        worker.kill()
    cluster.hold()
    wait_until(lambda: "no workers" in run.output)
    cluster.add_worker()
    assert run.wait() == 0, run.output
    paper.assert_as_unbroken(store)
    assert_replayed_only(cluster, 8)


def test_a_worker_lost_just_after_a_checkpoint_costs_nothing(processes, paper, store, tmp_path):
    cluster, gate = Cluster(processes, workers=2), tmp_path / "gate"
    run = start(processes, paper, store, cluster, partial(traps.client_waits, 8, gate, True))
    wait_until(gate.exists)
    with Client(cluster.address, set_as_default=False) as client:
        wait_until(lambda: all(key[0].startswith("setup") for key in client.who_has()))
    cluster.workers[0].kill()
    gate.unlink()
    assert run.wait() == 0, run.output
    paper.assert_as_unbroken(store)
    assert len(cluster.ledger()) == CHUNKS * paper.rows


def test_workers_join_and_leave(processes, paper, store):
    cluster = Cluster(processes, workers=1)
    cluster.hold(3, 18)
    run = start(processes, paper, store, cluster)
    cluster.wait_for_row(3)
    with Client(cluster.address, set_as_default=False) as client:
        (first,) = client.nthreads()
        joiners = {cluster.add_worker().pid for _ in range(2)}
        client.wait_for_workers(3)
        cluster.hold(18)
        cluster.wait_for_row(18)
        cluster.hold(21)
        client.retire_workers([first], close_workers=True)
    cluster.hold()
    assert run.wait() == 0, run.output
    paper.assert_as_unbroken(store)
    assert joiners <= {pid for pid, row in cluster.ledger() if 8 <= row < 18}


def count(name, dask_scheduler):
    return len(getattr(dask_scheduler, name))


def pause(dask_worker):
    dask_worker.status = Status.paused


def test_a_newcomer_takes_over_from_a_worker_that_has_paused(processes, paper, store, tmp_path):
    """A worker pauses when its memory runs low, and starts no task."""
    cluster, gate = Cluster(processes, workers=1), tmp_path / "gate"
    run = start(processes, paper, store, cluster, partial(traps.client_waits, 16, gate, True))
    wait_until(gate.exists)
    with Client(cluster.address, set_as_default=False) as client:
        client.run(pause)
        wait_until(lambda: not client.run_on_scheduler(count, "running"))
        gate.unlink()
        wait_until(lambda: "workers have paused" in run.output)
    cluster.add_worker()
    assert run.wait() == 0, run.output
    paper.assert_as_unbroken(store)


@pytest.mark.parametrize("stopped", [False, True])
def test_when_all_workers_have_paused_the_run_ends_with_the_cause(
    processes, paper, store, tmp_path, stopped
):
    cluster, gate = Cluster(processes, workers=1), tmp_path / "gate"
    patience = [] if stopped else [traps.little_patience]
    run = start(
        processes, paper, store, cluster, partial(traps.client_waits, 8, gate, True), *patience
    )
    wait_until(gate.exists)
    with cluster.client() as client:
        client.run(pause)
    gate.unlink()
    wait_until(lambda: "raise the limit" in run.output)
    if stopped:
        run.process.terminate()
    assert run.wait() == 1
    assert ("Stopped" in run.output) == stopped
    assert run.output.rstrip().endswith("--resume")
    assert checkpoint_rows(store) == 8


def test_a_worker_that_has_paused_is_done_without(processes, paper, store):
    with (cluster := Cluster(processes, workers=2)).client() as client:
        client.run(pause, workers=[min(client.nthreads())])
        paper.run(out=store, scheduler=client, chunk_size=4)
    paper.assert_as_unbroken(store)
    assert len({pid for pid, _ in cluster.ledger()}) == 1


@pytest.mark.parametrize("deaths", [2, 3])
def test_a_row_that_kills_its_worker_is_tried_again_but_not_for_ever(
    processes, paper, store, deaths
):
    cluster = Cluster(processes)
    doomed = partial(traps.worker_dies, "forecast", 10)
    victim = cluster.add_worker(doomed)
    run = start(processes, paper, store, cluster, traps.few_restarts)
    for preparations in [[doomed]] * (deaths - 1) + [[]]:
        assert victim.wait() == -signal.SIGKILL
        victim = cluster.add_worker(*preparations)
    assert run.wait() == (deaths == 3), run.output
    assert "Going back to row 9" in run.output
    if deaths == 3:
        assert "Workers keep being lost" in run.output
    else:
        paper.assert_as_unbroken(store)


def test_workers_that_die_as_they_receive_the_model_do_not_end_the_run(processes, paper, store):
    cluster = Cluster(processes)
    victim = cluster.add_worker(traps.worker_dies_on_setup)
    run = start(processes, paper, store, cluster)
    for preparations in [[traps.worker_dies_on_setup]] * 3 + [[]]:
        assert victim.wait() == -signal.SIGKILL
        victim = cluster.add_worker(*preparations)
    assert run.wait() == 0, run.output
    paper.assert_as_unbroken(store)


def test_a_worker_that_dies_while_a_segment_is_opened_is_passed_over(processes, paper, store):
    cluster = Cluster(processes, workers=1)
    victim = cluster.add_worker(traps.worker_dies_on_opening)
    run = start(processes, paper, store, cluster)
    assert run.wait() == 0, run.output
    assert victim.wait() == -signal.SIGKILL
    paper.assert_as_unbroken(store)


def test_a_run_without_workers_can_still_be_stopped(processes, paper, store):
    cluster = Cluster(processes, workers=1)
    cluster.hold(13)
    run = start(processes, paper, store, cluster)
    cluster.wait_for_row(13)
    cluster.workers[0].kill()
    run.process.terminate()
    assert run.wait() == 1
    assert "--resume" in run.output
    assert "Traceback" not in run.output
    assert checkpoint_rows(store) == 8
    paper.run(out=store, resume=True)
    paper.assert_as_unbroken(store)
