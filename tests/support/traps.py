"""Preparations that make a process of `processes` meet a fault at a chosen moment."""

import functools
import itertools
import os
import resource
import sys
import threading
import time

from distributed import Worker

from dask_hhpf.cluster import reach
from dask_hhpf.engine import exchange, graph, tasks
from dask_hhpf.engine.ensemble import Ensemble
from tests.support.processes import kill


def _before(owner, name, action):
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapped(*arguments, **keywords):
        action(*arguments, **keywords)
        return original(*arguments, **keywords)

    setattr(owner, name, wrapped)


def worker_dies(phase, row):
    """The worker gets SIGKILL in this phase, the first time after it has reached `row`."""
    reached = []

    def note(problem, current, *_):
        if current.number >= row:
            reached.append(current.number)

    def die(*_, **__):
        if reached:
            kill()

    def die_before_renaming(event, arguments):
        if event == "os.rename" and "fast_state" in str(arguments[1]):
            die()

    def die_with_a_parcel(worker, comm, keys, **_):
        if any(key[0].startswith("resample") for key in keys):
            die()

    def die_with_a_tally(worker, comm, keys, **_):
        if any(key[0].startswith("reduce") for key in keys):
            die()

    if phase == "write":
        sys.addaudithook(die_before_renaming)
    else:
        places = {
            "map": (tasks, "propagate", die),
            "reduce": (Worker, "get_data", die_with_a_tally),
            "pack": (exchange, "pack", die),
            "send": (Worker, "get_data", die_with_a_parcel),
            "transpose": (tasks, "particles_of", die),
        }
        _before(*places[phase])
    _before(tasks, "propagate", note)


def kill_after(victim, row, seconds):
    """In a client: SIGKILL `victim`, or else itself, that long after it reaches `row`."""
    timer = threading.Timer(seconds, kill, [victim])

    def arm(ensemble, rows):
        if rows[-1].number >= row and timer.ident is None:
            timer.start()
        if rows[0].number > row + 2:  # A fast machine must not outrun the timer.
            timer.join()

    _before(Ensemble, "advance", arm)


def kill_in_checkpoint(victim, row, change):
    """In a client: SIGKILL at its `change`-th change to the disk in a checkpoint from `row` on."""
    changes, begun = itertools.count(), []

    def count(event, arguments):
        if event == "os.mkdir" and (name := os.path.basename(arguments[0])).isdecimal():
            begun.extend([name] * (int(name) >= row))
        changing = event in ("os.rename", "os.remove", "os.rmdir", "os.mkdir")
        if begun and changing and next(changes) == change:
            kill(victim)

    sys.addaudithook(count)


def client_waits(row, gate):
    """In a client: make the file `gate` on reaching `row`, and wait until it is deleted."""
    passed = []

    def wait(ensemble, rows):
        if rows[-1].number >= row and not passed:
            passed.append(row)
            gate.touch()
            while gate.exists():
                time.sleep(0.01)

    _before(Ensemble, "advance", wait)


def disk_fills(row, largest_file):
    """From `row` on, this process can write no file beyond that many bytes."""

    def limit(problem, current, *_):
        if current.number >= row:
            resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))

    _before(tasks, "propagate", limit)


def worker_dies_on_setup():
    _before(graph, "_same", lambda _: kill())


def worker_dies_on_probe():
    _before(reach, "_probe", lambda *_: kill())
