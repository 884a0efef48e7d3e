"""Networks fail between hosts, and hosts differ. The run ends as if neither were so."""

import json
from functools import partial

import pytest

from dask_hhpf.engine.dask import commands
from tests.faults.soak import soak
from tests.support import hosts, sleepy, traps
from tests.support.processes import wait_until
from tests.support.stores import open_plainly
from tests.support.unbroken import SleepyCase

pytestmark = pytest.mark.system
PARTICLES = 12


@pytest.fixture
def network(processes):
    return hosts.Network(processes, traps.quick_network)


@pytest.fixture
def case(tmp_path):
    return SleepyCase(tmp_path, 30)


def assert_unharmed(run, case, store):
    assert run.wait() == 0, run.output
    assert "Traceback" not in run.output, run.output
    case.assert_as_unbroken(store)


@pytest.mark.parametrize("row", [0, 4], ids=["from the start", "in the run"])
def test_two_workers_cannot_reach_each_other(network, case, store, row):
    first, second, _ = (network.add_worker(case.noting()).host for _ in range(3))
    if not row:
        network.cut(first, second)
    run = network.command(case.words(store, "--workers=3"))
    if row:
        case.wait_for_row(row)
        network.cut(first, second)
    assert_unharmed(run, case, store)
    (told,) = (line for line in run.output.splitlines() if "cannot reach each other" in line)
    assert f"{first.address}:" in told
    assert f"{second.address}:" in told
    assert "free thread" not in run.output
    assert len(sleepy.by_process(case.ledger, since=25)) == 2


def test_the_client_cannot_reach_a_worker(network, case, store):
    first, _ = (network.add_worker(case.noting()).host for _ in range(2))
    run = network.command(case.words(store, "--workers=2"))
    case.wait_for_row(4)
    network.cut(network.client, first)
    assert_unharmed(run, case, store)
    assert "through the scheduler" in run.output
    assert case.repeated_steps() == 0


@pytest.mark.parametrize("how", ["reset", "drop"])
def test_the_client_loses_the_scheduler_for_a_while(network, tmp_path, store, how):
    case = SleepyCase(tmp_path, 30, seconds=0.04)
    for _ in range(2):
        network.add_worker(case.noting())
    run = network.command(case.words(store, "--workers=2"))
    case.wait_for_row(4)
    network.cut(network.client, network.scheduler, how)
    wait_until(lambda: "Trying again" in run.output)
    network.heal()
    assert_unharmed(run, case, store)


def test_a_worker_is_cut_off_from_everyone(network, case, store):
    first, second = (network.add_worker(case.noting()).host for _ in range(2))
    run = network.command(case.words(store, "--workers=2"))
    case.wait_for_row(4)
    for other in (first, network.client, network.scheduler):
        network.cut(second, other)
    assert_unharmed(run, case, store)
    assert second.address in run.output


def test_a_late_worker_has_no_shared_disk_and_is_then_left_alone(network, tmp_path):
    case = SleepyCase(tmp_path, 40, "output.checkpoint_every=5")
    store = tmp_path / "shared" / "run.zarr"
    store.parent.mkdir()
    early = network.add_worker(case.noting())
    run = network.command(case.words(store))
    case.wait_for_row(2)
    network.add_worker(case.noting(), partial(hosts.hide, store.parent))
    wait_until(lambda: "reads and writes for it" in run.output)
    early.kill()
    assert_unharmed(run, case, store)
    assert "overwrite" not in run.output


def claim_another_processor():
    commands.processor = lambda: ("abacus", "+beads")


def test_unlike_processors_are_told_and_recorded(network, tmp_path, store):
    case = SleepyCase(tmp_path, 3)
    network.add_worker()
    network.add_worker(claim_another_processor)
    run = network.command(case.words(store, "--workers=2"))
    assert run.wait() == 0, run.output
    assert run.output.count("unlike processors") == 1
    kinds = json.loads(open_plainly(store).attrs["processors"])
    assert ["abacus" in kind for kind in kinds].count(True) == len(kinds) - 1 == 1


def test_a_worker_with_too_little_memory_gets_no_particles(network, tmp_path, store):
    case = SleepyCase(tmp_path, 3)
    large = network.add_worker(case.noting(), memory_limit="8GB")
    network.add_worker(case.noting(), traps.never_pauses, memory_limit="370MB")
    assert_unharmed(network.command(case.words(store, "--workers=2")), case, store)
    assert set(sleepy.by_process(case.ledger)) == {large.pid}


def test_a_soak_of_random_faults(processes, tmp_path):
    counts, _ = soak(processes, tmp_path, faults=30, seed=0)
    assert len(counts) >= 5
