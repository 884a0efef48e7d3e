"""Workers die, join and leave, and the run ends as if they had not."""

import signal
from collections import Counter
from functools import partial

import pytest
from distributed import Client, Status

from dask_hhpf.engine import ensemble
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


def reduce_on_workers():
    ensemble._CLIENT_REDUCES_BELOW = 0


@pytest.mark.parametrize(
    ("phase", "preparations"),
    [
        *((phase, []) for phase in ("map", "reduce", "pack", "send", "write")),
        pytest.param("send", [reduce_on_workers], id="send, as in a large ensemble"),
    ],
)
def test_a_worker_is_killed(processes, paper, store, phase, preparations):
    cluster = Cluster(processes, workers=1)
    victim = cluster.add_worker(partial(traps.worker_dies, phase, 10))
    run = start(processes, paper, store, cluster, *preparations)
    assert run.wait() == 0, run.output
    assert victim.wait() == -signal.SIGKILL
    paper.assert_as_unbroken(store)
    assert_replayed_only(cluster, 8)


def test_a_worker_is_killed_while_a_local_filter_transposes(processes, tmp_path, store):
    case = Case(tmp_path, PAPER, 16, "filter.method=local")
    cluster = Cluster(processes, workers=1)
    victim = cluster.add_worker(partial(traps.worker_dies, "transpose", 10))
    run = start(processes, case, store, cluster)
    assert run.wait() == 0, run.output
    assert victim.wait() == -signal.SIGKILL
    case.assert_as_unbroken(store)
    assert_replayed_only(cluster, 8)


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
    run = start(processes, paper, store, cluster, partial(traps.client_waits, 8, gate))
    wait_until(gate.exists)
    with Client(cluster.address, set_as_default=False) as client:
        wait_until(lambda: not client.who_has())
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
    """A worker pauses when its memory runs low, and Dask parks the tasks that prefer it."""
    cluster, gate = Cluster(processes, workers=1), tmp_path / "gate"
    run = start(processes, paper, store, cluster, partial(traps.client_waits, 20, gate))
    wait_until(gate.exists)
    with Client(cluster.address, set_as_default=False) as client:
        client.run(pause)
        wait_until(lambda: not client.run_on_scheduler(count, "running"))
        gate.unlink()
        wait_until(lambda: client.run_on_scheduler(count, "unrunnable"))
    cluster.add_worker()
    assert run.wait() == 0, run.output
    paper.assert_as_unbroken(store)


def test_a_step_on_which_dask_gives_up_is_tried_again(processes, paper, store):
    """Dask fails a task for good when the fourth worker dies on it."""
    cluster = Cluster(processes)
    doomed = partial(traps.worker_dies, "map", 10)
    victim = cluster.add_worker(doomed)
    run = start(processes, paper, store, cluster)
    for preparations in ([doomed], [doomed], [doomed], []):
        assert victim.wait() == -signal.SIGKILL
        victim = cluster.add_worker(*preparations)
    assert run.wait() == 0, run.output
    assert "Going back to row 9" in run.output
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


def test_a_worker_that_dies_while_the_store_is_checked_is_passed_over(processes, paper, store):
    cluster = Cluster(processes, workers=1)
    victim = cluster.add_worker(traps.worker_dies_on_probe)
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
