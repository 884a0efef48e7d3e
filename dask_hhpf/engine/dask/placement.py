"""Choose the workers for each segment and their shares, and say when other shares would pay."""

import logging
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dask_hhpf.engine import sizing
from dask_hhpf.engine.chunking import Chunking
from dask_hhpf.engine.dask.cuts import Cuts
from dask_hhpf.engine.dask.worker_monitor import WorkerMonitor
from dask_hhpf.engine.shares import Shares, row_seconds, share_out
from dask_hhpf.engine.speeds import Speeds, paces_of

log = logging.getLogger("dask_hhpf")

_SETTLED_SECONDS = 2.0  # How long a segment runs before it may end early for other shares.
_MOST_SETTLED_SECONDS = 60.0
_WORTHWHILE = 1.2  # The gain in speed for which it does.
_MISJUDGED = 4.0  # The factor by which the workers must contradict the client's trial.


class WorkerAtWork(NamedTuple):
    """As the dashboard shows it. What has not been measured is None."""

    name: str
    particles: float  # That it forecasts in a row, with any that it takes over from others.
    speed: float | None  # Particles a second, while it works.
    waiting: float | None  # The share of its time.


def _rooms(monitor: WorkerMonitor) -> dict[str, float]:
    """The bytes that each thread of a worker has for particles."""
    return {
        name: sizing.room_on_worker(facts["memory_limit"]) / facts["nthreads"]
        for name, facts in monitor.workers.items()
    }


def require_room(chunking: Chunking, monitor: WorkerMonitor) -> None:
    """Refuse a run unless each worker has room for a share. Wait for any that it needs."""
    problem = chunking.problem
    rooms = _rooms(monitor)
    present = [[name] * facts["nthreads"] for name, facts in sorted(monitor.workers.items())]

    def threads_of(count: int) -> list[str]:
        """Those that are to come are taken to be like those present."""
        return sorted(name for index in range(count) for name in present[index % len(present)])

    def shares_of(count: int) -> Shares:
        threads = threads_of(count)
        return share_out(chunking, threads, paces_of(threads, Speeds()), rooms)

    if not present or shares_of(len(present)).fits:
        return
    most = monitor.most_workers()
    shares = shares_of(most)
    if shares.fits:
        counts = range(len(present), most + 1)
        least = counts[bisect_left(counts, True, key=lambda count: shares_of(count).fits)]
        monitor.wait_for_workers(least=least)
        return
    threads = threads_of(most)
    needed = sizing.needed_bytes(problem, shares.chunk_size, len(threads))
    available = sum(rooms[name] for name in threads)
    whose = f"the {most} worker(s) have room for"
    hint = " If more workers are on their way, wait for them with `workers`."
    if needed <= available:
        whose = f"no share of whole chunks fits into what each of the {most} worker(s) has of"
        hint = f" Or lower the chunk size.{hint}"
    raise sizing.lack_of_memory(problem, needed, 0.0, available, whose, hint)


class Placement:
    def __init__(self, chunking: Chunking, monitor: WorkerMonitor) -> None:
        self.speeds = Speeds()
        self.cuts = Cuts(monitor)
        self.current: Shares | None = None
        self._chunking = chunking
        self._monitor = monitor
        self._offered: set[str] = set()  # The workers that the current shares were chosen from.
        self._settling = _SETTLED_SECONDS
        self._next_look = 0.0
        self._has_warned = False

    def plan(self, stop: Callable[[], bool], chunk_size: int | None) -> Shares:
        """Waits until there is a worker."""
        self._monitor.wait_for_workers(stop)
        self.cuts.try_again()
        while not (threads := self._threads()):
            self._monitor.wait_for_workers(stop, least=len(set(self._monitor.threads())) + 1)
        self.speeds.begin_segment()
        shares = self._best(threads, chunk_size)
        old = self.current
        if old is not None and chunk_size in (None, old.chunk_size):
            # Between segments, new shares cost little, and spare the idle ranks their help.
            unhelped = shares._replace(grain=None), old._replace(grain=None)
            if shares.grain == old.grain and not self._is_better(*unhelped, threads):
                shares = old  # So that no particle has to move.
        if not shares.fits and not self._has_warned:
            self._has_warned = True
            log.warning("The workers that are left may not have the memory for this run. Add some.")
        self.current = shares
        self._offered = set(threads)
        self._next_look = time.monotonic() + self._settling
        return shares

    def would_gain(self) -> bool:
        """Whether to end the segment early. Each time that speeds call for it, we wait longer."""
        threads = self._threads()
        has_newcomers = not self._offered >= set(threads)
        head_start = self._settling - _SETTLED_SECONDS if has_newcomers else 0.0
        if not threads or self.current is None or time.monotonic() < self._next_look - head_start:
            return False
        self._next_look = time.monotonic() + head_start + 1 + len(threads) / 200
        if not self._is_better(self._best(threads, None), self.current, threads):
            return False
        if not has_newcomers:
            self._settling = min(2 * self._settling, _MOST_SETTLED_SECONDS)
        return True

    def _threads(self) -> list[str]:
        threads = self._monitor.threads()
        left_out = self.cuts.left_out()
        return [name for name in threads if name not in left_out]

    def _best(self, threads: Sequence[str], chunk_size: int | None) -> Shares:
        chunking = self._chunking
        self.speeds.forget_idle(self.current.workers if self.current else ())
        if seconds := self.speeds.forecast_seconds():
            seconds *= chunking.problem.filter.particles
            if seconds > _MISJUDGED * chunking.row_seconds:
                chunking.row_seconds = seconds
        paces = paces_of(threads, self.speeds)
        return share_out(chunking, threads, paces, _rooms(self._monitor), chunk_size)

    def _is_better(self, new: Shares, old: Shares, threads: Sequence[str]) -> bool:
        if not set(old.workers) <= set(threads) or (new.fits and not old.fits):
            return True
        paces = paces_of(threads, self.speeds)
        gain = row_seconds(old, paces) / row_seconds(new, paces)
        is_larger = len(new.workers) > len(old.workers) and not self._offered >= set(new.workers)
        return gain > (1.0 if is_larger else _WORTHWHILE)

    def workers_at_work(self) -> list[WorkerAtWork]:
        particles = self.current.particles() if self.current else Counter[str]()
        threads = Counter(self.current.workers if self.current else ())
        workers = []
        for name in self._monitor.workers.keys() | particles.keys():
            load = self.speeds.of(name)
            pace = self.speeds.pace(name)
            speed = max(threads[name], 1) / pace.particle if pace else None
            waiting = load.waiting / load.seconds if load and particles[name] else None
            forecast = float(particles[name])
            if load and particles[name] and self.current and self.current.grain:
                forecast = threads[name] * load.particles / load.rows
            workers.append(WorkerAtWork(name, forecast, speed, waiting))
        return workers
