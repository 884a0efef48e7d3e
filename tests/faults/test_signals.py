"""Ctrl-C and SIGTERM reach the whole process group, as from a terminal or a batch system."""

import os
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from functools import partial

import psutil
import pytest

from tests.support import traps
from tests.support.processes import PATIENCE, Cluster, is_alive, wait_until
from tests.support.stores import open_plainly
from tests.support.unbroken import LORENZ63, Case, checkpoint_rows

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return Case(tmp_path_factory.mktemp("a user's $case"), LORENZ63, 400)


@pytest.fixture
def local_run(case, store, tmp_path):
    """The real command, in a fresh Python that starts two workers."""
    words = case.words(store, "--scheduler=local", "--workers=2")
    with (
        open(tmp_path / "log", "w") as log,
        psutil.Popen(
            [sys.executable, "-m", "dask_hhpf", *words],
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            env=os.environ | {"DASK_HHPF_DASHBOARD_ADDRESS": "127.0.0.1:0"},
            # A shell's background jobs are born deaf to Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as run,
    ):
        yield run
        with suppress(ProcessLookupError):
            os.killpg(run.pid, signal.SIGKILL)


def stop_cleanly(run, number, log):
    """The words of the command that it prints."""
    family = run.children(recursive=True)
    assert len(family) >= 2
    os.killpg(run.pid, number)
    assert run.wait(PATIENCE) == 1, log.read_text()
    wait_until(lambda: not any(map(is_alive, family)))
    output = log.read_text()
    assert "Traceback" not in output, output
    assert "Warning" not in output, output
    program, *words = shlex.split(output.splitlines()[-1])
    assert (program, words[-1]) == ("dask-hhpf", "--resume"), output
    return words


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_signal_checkpoints_and_prints_the_way_on(
    case, store, local_run, processes, tmp_path, number
):
    wait_until(lambda: checkpoint_rows(store))
    words = stop_cleanly(local_run, number, tmp_path / "log")
    found = case.assert_rows_so_far(store)
    assert found.attrs["status"] == "interrupted"
    assert checkpoint_rows(store) == found.sizes["time"] < case.rows
    assert f"Stopped after row {found.sizes['time']} of 400" in (tmp_path / "log").read_text()
    resumed = processes.command([*words, "--scheduler=sync"])
    assert resumed.wait() == 0, resumed.output
    case.assert_as_unbroken(store)


def test_ctrl_c_while_the_workers_start(local_run, tmp_path):
    wait_until(lambda: len(local_run.children()) >= 3)
    wait_until(lambda: local_run.children()[-1].cpu_times().user > 0.2)
    stop_cleanly(local_run, signal.SIGINT, tmp_path / "log")


def test_local_workers_do_not_outlive_a_killed_client(case, store, local_run):
    wait_until(lambda: checkpoint_rows(store))
    family = local_run.children(recursive=True)
    local_run.kill()
    wait_until(lambda: not any(map(is_alive, family)))
    case.run(out=store, resume=True)
    case.assert_as_unbroken(store)


def test_a_signal_between_checkpoints_loses_no_row(processes, paper, store, tmp_path):
    gate = tmp_path / "gate"
    words = paper.words(store, "--scheduler=threads", "--chunk-size=5", "--overwrite")
    run = processes.command(words, partial(traps.client_waits, 10, gate))
    wait_until(gate.exists)
    run.process.terminate()
    gate.unlink()
    assert run.wait() == 1
    assert checkpoint_rows(store) == open_plainly(store).sizes["time"] == 11
    assert processes.command(shlex.split(run.output.splitlines()[-1])[1:]).wait() == 0
    paper.assert_as_unbroken(store)


def test_ctrl_c_again_does_not_wait_for_a_worker_that_is_stuck(processes, paper, store, tmp_path):
    cluster, gate = Cluster(processes, workers=1), tmp_path / "gate"
    cluster.hold(13)
    words = paper.words(store, f"--scheduler={cluster.address}", "--chunk-size=5")
    run = processes.command(words, partial(traps.client_waits, 13, gate))
    cluster.wait_for_row(13)
    wait_until(gate.exists)
    os.kill(cluster.workers[0].pid, signal.SIGSTOP)
    gate.unlink()
    os.kill(run.pid, signal.SIGINT)
    wait_until(lambda: "Ctrl-C again" in run.output)
    wait_until(
        lambda: os.kill(run.pid, signal.SIGINT) or run.process.join(2) or "--resume" in run.output
    )
    assert run.wait() == 1
    assert "Traceback" not in run.output
    assert (paper.assert_rows_so_far(store).sizes["time"], checkpoint_rows(store)) == (13, 8)
    paper.run(out=store, resume=True)
    paper.assert_as_unbroken(store)
