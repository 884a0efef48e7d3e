"""Preparations that make a process of `processes` meet a fault at a chosen moment."""

import functools
import itertools
import os
import resource
import signal
import sys
import threading
import time

import dask

from dask_hhpf.engine import loop as filter_loop
from dask_hhpf.engine.collectives import Collectives
from dask_hhpf.engine.dask import (
    commands,
    leaving,
    links,
    network,
    packing,
    supervision,
    tasks,
    worker_monitor,
)
from dask_hhpf.engine.journal import Journal
from dask_hhpf.engine.loop import Loop
from dask_hhpf.engine.standing import Standing
from dask_hhpf.ensemble import propagation
from tests.support.processes import kill


def _before(owner, name, action):
    original = getattr(owner, name)

    @functools.wraps(original, updated=())
    def wrapped(*arguments, **keywords):
        action(*arguments, **keywords)
        return original(*arguments, **keywords)

    setattr(owner, name, wrapped)


def worker_dies(phase, row, number=signal.SIGKILL, is_chosen=lambda: True):
    """The worker gets the signal in this phase, the first time after it has reached `row`."""
    reached, struck = [], []

    def note(readings, *_, **__):
        if readings.row.number >= row and is_chosen():
            reached.append(row)

    def die(*_, **__):
        if reached and not struck:
            struck.append(phase)
            os.kill(os.getpid(), number)

    def die_before_renaming(event, arguments):
        if event == "os.rename" and "fast_state" in str(arguments[1]):
            die()

    def die_in_exchange(collectives, _):
        if collectives._operation == phase:
            die()

    if phase == "write":
        sys.addaudithook(die_before_renaming)
    elif phase == "forecast":
        _before(propagation, "Trajectories", die)
    elif phase == "halt":
        _before(Standing, "hold", die)
    else:
        _before(Collectives, "_receive", die_in_exchange)
        _before(
            Collectives,
            "_send",
            lambda collectives, rank, _: phase == "swap" and die_in_exchange(collectives, rank),
        )
    _before(propagation, "Trajectories", note)


def if_chosen(mark, trap):
    """`worker_dies`, in the process whose id the file `mark` comes to hold."""
    worker_dies(*trap, is_chosen=lambda: mark.read_text() == str(os.getpid()))


def no_inline_messages():
    packing._LARGEST_INLINE = 0


def little_patience():
    """In a client: give up on silent and paused workers sooner."""
    worker_monitor._SILENT_SECONDS, worker_monitor._PAUSED_SECONDS = 5.0, 1.0
    worker_monitor._ALL_PAUSED_SECONDS, supervision._START_SECONDS = 4.0, 3.0


def quick_network():
    """In every process: a connection counts as broken after a few seconds."""
    timeouts = {"connect": "8s", "tcp": "11s"}
    dask.config.set({f"distributed.comm.timeouts.{name}": t for name, t in timeouts.items()})
    network._ANSWER_SECONDS = links._ANSWER_SECONDS = 2.0
    supervision._START_SECONDS = 3.0
    leaving._PATIENCE_SECONDS = 8.0


def never_pauses():
    dask.config.set({"distributed.worker.memory.pause": False})


def few_restarts():
    filter_loop._RESTARTS = 2


def short_reconnection():
    dask.config.set({"distributed.comm.timeouts.connect": "1s"})


def kill_after(victim, row, seconds):
    """In a client: SIGKILL `victim`, or else itself, that long after it reaches `row`."""
    timer = threading.Timer(seconds, kill, [victim])

    def arm(loop, *_):
        if loop.state.rows + loop.output.checkpoint_every > row and timer.ident is None:
            timer.start()
        elif loop.state.rows > row:  # A fast machine must not outrun the timer.
            timer.join()

    _before(Loop, "_advance", arm)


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


def client_waits(row, gate, between_segments=False):
    """In a client: make the file `gate` once `row` rows are done, and wait until it is deleted."""
    passed = []

    def wait(rows):
        if rows >= row and not passed:
            passed.append(row)
            gate.touch()
            while gate.exists():
                time.sleep(0.01)

    if between_segments:
        _before(Loop, "_advance", lambda loop, *_: wait(loop.state.rows))
    else:
        _before(Journal, "append", lambda journal, new: wait(journal.rows + len(new)))


def disk_fills(row, largest_file):
    """From `row` on, this process can write no file beyond that many bytes."""

    def limit(readings, _, **__):
        if readings.row.number >= row:
            resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))

    _before(propagation, "Trajectories", limit)


def worker_dies_on_setup():
    _before(tasks, "same", lambda _: kill())


def worker_dies_on_opening():
    _before(commands, "processor", kill)
