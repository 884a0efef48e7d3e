"""Real schedulers, workers and clients on loopback, each a process that a test may kill.

They are forked from one server that has the imports and compiled code of `warmed_up`, so that each
starts in a fraction of a second.
"""

import asyncio
import json
import multiprocessing
import os
import signal
import sys
import threading
import time

import psutil
from distributed import Client, Scheduler, Worker

from dask_hhpf import cli
from dask_hhpf.ensemble import propagation

PATIENCE = 240  # Seconds before a test calls it a hang.
_LOOPBACK = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(["tests.support.warmed_up"])


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "Gave up waiting."
        time.sleep(0.01)
    return value


def kill(pid=None):
    os.kill(pid or os.getpid(), signal.SIGKILL)


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _follow_parent():
    multiprocessing.parent_process().join()
    kill()


def _enter(log, preparations, job, *arguments):
    os.setsid()
    threading.Thread(target=_follow_parent, daemon=True).start()
    descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
    for stream in (1, 2):
        os.dup2(descriptor, stream)
    for prepare in preparations:
        prepare()
    job(*arguments)


class Child:
    """`job(*arguments)` in a process group of its own, after each of `preparations`."""

    def __init__(self, log, preparations, job, *arguments):
        self.log = log
        self.process = _forks.Process(target=_enter, args=(log, preparations, job, *arguments))
        self.process.start()
        self.pid = self.process.pid

    @property
    def output(self):
        return self.log.read_text() if self.log.exists() else ""

    def wait(self):
        self.process.join(PATIENCE)
        assert self.process.exitcode is not None, f"It hangs:\n{self.output}"
        return self.process.exitcode

    def kill(self):
        self.process.kill()
        self.wait()


def _command(words):
    sys.argv = ["dask-hhpf", *map(str, words)]
    cli.main()


def serve(kind, settings):
    async def until_finished():
        async with kind(**_LOOPBACK | settings) as server:
            await server.finished()

    asyncio.run(until_finished())


class Processes:
    """Starts children, keeps their output in `folder`, and kills those that are left."""

    def __init__(self, folder):
        self.folder, self.children = folder, []
        folder.mkdir(exist_ok=True)

    def start(self, job, *arguments, preparations=()):
        log = self.folder / f"{len(self.children)}.log"
        self.children.append(Child(log, preparations, job, *arguments))
        return self.children[-1]

    def command(self, words, *preparations):
        return self.start(_command, words, preparations=preparations)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for child in self.children:
            child.kill()


class Cluster:
    """A scheduler, whose workers note each chunk that they propagate and can be held at a row."""

    def __init__(self, processes, workers=0):
        self.processes, self.workers = processes, []
        self.folder = processes.folder / f"cluster-{len(processes.children)}"
        self.folder.mkdir()
        (self.folder / "ledger").touch()
        file = self.folder / "scheduler.json"
        settings = {"port": 0, "scheduler_file": str(file)}
        self.scheduler = processes.start(serve, Scheduler, settings)
        wait_until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        for _ in range(workers):
            self.add_worker()

    def add_worker(self, *preparations, threads=1, **more):
        settings = {"scheduler_ip": self.address, "nthreads": threads, "memory_limit": 0, **more}
        settings["local_directory"] = str(self.folder)
        preparations = (_Ledger(self.folder), *preparations)
        worker = self.processes.start(serve, Worker, settings, preparations=preparations)
        self.workers.append(worker)
        return worker

    def client(self, **settings):
        client = Client(self.address, set_as_default=False, **settings)
        client.wait_for_workers(len(self.workers), timeout=PATIENCE)
        return client

    def ledger(self):
        """The process and the row, counted from 0, of every chunk propagated so far."""
        lines = (self.folder / "ledger").read_text().split("\n")[:-1]
        return [tuple(map(int, line.split())) for line in lines]

    def hold(self, *rows):
        """Make workers wait before these rows, and no others."""
        for row in rows:
            (self.folder / f"hold-{row}").touch()
        for file in self.folder.glob("hold-*"):
            if int(file.name.removeprefix("hold-")) not in rows:
                file.unlink()

    def wait_for_row(self, row):
        wait_until(lambda: any(entry[1] == row for entry in self.ledger()))


class _Ledger:
    def __init__(self, folder):
        self.folder = folder

    def __call__(self):
        trajectories = propagation.Trajectories

        def noted(readings, shard, **keywords):
            row = readings.row.number
            with open(self.folder / "ledger", "a") as ledger:
                ledger.write(f"{os.getpid()} {row}\n")
            wait_until(lambda: not (self.folder / f"hold-{row}").exists())
            return trajectories(readings, shard, **keywords)

        propagation.Trajectories = noted
