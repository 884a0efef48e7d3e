"""Faults within the passes of ES-MDA, which no stored row shows."""

import os
import signal

import pytest

from tests.support.processes import Cluster, wait_until
from tests.support.unbroken import SleepyCase, checkpoint_rows

pytestmark = pytest.mark.system
ROWS = 10


@pytest.fixture
def case(tmp_path):
    return SleepyCase(tmp_path, ROWS, "filter.method=es-mda", "filter.passes=2", seconds=0.02)


def assert_as_unbroken(case, store):
    case.unbroken = case.unbroken.drop_vars("extra_state")
    case.assert_as_unbroken(store)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=["stop", "kill"])
def test_the_client_is_stopped_in_the_second_pass(processes, case, store, number):
    words = case.words(store, "--scheduler=sync", "--set=output.checkpoint_every=2")
    run = processes.command(words, case.noting())
    wait_until(lambda: -ROWS < checkpoint_rows(store) < 0)
    os.kill(run.pid, number)
    assert run.wait() == (1 if number == signal.SIGINT else -number), run.output
    assert -ROWS < checkpoint_rows(store) < 0
    if number == signal.SIGINT:
        assert "of pass 2" in run.output
    assert processes.command([*words, "--resume"], case.noting(0)).wait() == 0
    assert_as_unbroken(case, store)


def test_a_worker_is_killed_in_the_second_pass(processes, case, store):
    cluster = Cluster(processes)
    for _ in range(2):
        cluster.add_worker(case.noting())
    run = processes.command(case.words(store, f"--scheduler={cluster.address}", "--workers=2"))
    wait_until(lambda: checkpoint_rows(store) == -ROWS)
    cluster.workers[0].kill()
    assert run.wait() == 0, run.output
    assert "of pass 2" in run.output
    assert_as_unbroken(case, store)
