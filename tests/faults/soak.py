"""Kill, retire, add and cut off workers at random, all through one run."""

import os
import random
import signal
import threading
import time
from collections import Counter
from functools import partial

from distributed import Client

from tests.support import hosts, sleepy, traps
from tests.support.processes import wait_until
from tests.support.unbroken import SleepyCase

_HOSTS = 4
_ROWS_PER_FAULT = 6
_EVENTS = {"kill": 4, "SIGTERM": 3, "scale-down": 3, "join": 6, "reset": 3, "cut": 1, "client": 1}


def _scale_down(address, host):
    with Client(address, set_as_default=False) as client:
        client.retire_workers([name for name in client.nthreads() if f"{host}:" in name])


def _unless_calm(calm):
    """In a worker: once the file `calm` is there, members cost nothing."""

    def watch():
        while not calm.exists():
            time.sleep(0.2)
        os.environ[sleepy.SLOWNESS] = "0"

    threading.Thread(target=watch, daemon=True).start()


def soak(processes, folder, faults, seed):
    """Returns how often each fault came, and what the run said. It must end with the right bits."""
    chance = random.Random(seed)
    rows = 200 + _ROWS_PER_FAULT * faults
    case = SleepyCase(folder, rows, "filter.resample_below=0.9", seconds=0.025, spread=0.3)
    network = hosts.Network(processes, traps.quick_network)
    places = [network.add_host() for _ in range(_HOSTS)]
    workers = {}

    def join(host):
        preparations = case.noting(), partial(_unless_calm, folder / "calm")
        workers[host] = network.add_worker(*preparations, host=host)

    def furthest():
        return max((step.t for step in sleepy.steps_in(case.ledger)), default=-1)

    for host in places[:3]:
        join(host)
    store = folder / "run.zarr"
    run = network.command(case.words(store, "--workers=3"))
    case.wait_for_row(2)
    counts = Counter()
    for number in range(faults):
        assert run.process.is_alive(), run.output
        for host in [host for host, worker in workers.items() if not worker.process.is_alive()]:
            del workers[host]
        (event,) = chance.choices(list(_EVENTS), list(_EVENTS.values()))
        one, other = chance.sample(places, 2)
        pause = chance.random()
        if not workers or (event == "join" and len(workers) < _HOSTS):
            event = "join"
            join(next(host for host in (one, *places) if host not in workers))
        elif event in ("reset", "cut", "client"):
            if event == "client":
                one, other = network.client, chance.choice([network.scheduler, other])
            network.cut(one, other, "drop" if event == "cut" else "reset")
            time.sleep(15 * pause if event == "cut" else pause)
            network.heal()
        else:
            host = next(host for host in (one, *places) if host in workers)
            worker = workers.pop(host)
            if event == "scale-down":
                network.start(network.client, _scale_down, network.address, host.address)
            else:
                event = "SIGTERM" if event == "SIGTERM" else "kill"
                os.kill(worker.pid, signal.SIGTERM if event == "SIGTERM" else signal.SIGKILL)
        counts[event] += 1
        time.sleep(pause)
        if number % 5 == 4:  # Faults may overlap, but the run must get some peace.
            if not workers:
                join(places[0])
            before = furthest()
            wait_until(lambda before=before: furthest() > before + 1 or not run.process.is_alive())
    assert run.process.is_alive(), run.output
    (folder / "calm").touch()
    join(network.add_host())
    while run.process.is_alive():  # It hangs if it makes no step for long.
        size = case.ledger.stat().st_size
        wait_until(
            lambda size=size: case.ledger.stat().st_size > size or not run.process.is_alive()
        )
        time.sleep(0.2)
    assert run.wait() == 0, run.output
    assert "Traceback" not in run.output, run.output
    case.assert_as_unbroken(store)
    return counts, run.output
