"""Run segments on a cluster: one long task for each rank, which the client follows from outside.

Between checkpoints the scheduler does nothing for the rows. It places, watches and cancels the
ranks, which pass their parts directly to each other.
"""

import asyncio
import logging
import pickle
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Protocol

import numpy as np
from distributed import Future

from dask_hhpf.engine.dask import tasks, transport
from dask_hhpf.engine.dask.dispatch import Dispatcher
from dask_hhpf.engine.mailbox import Abandoned, WorkersLost
from dask_hhpf.engine.segment import Held, Origin, Report, Segment, source_of
from dask_hhpf.engine.serialization import Packed
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.shards import Shard, join
from dask_hhpf.errors import RunError
from dask_hhpf.sensors.rows import Row
from dask_hhpf.store import Checkpoint

log = logging.getLogger("dask_hhpf")

_NEWS_SECONDS = 0.25
_START_SECONDS = 15.0  # How long ranks may take to begin before the user hears of it.
_CONNECT_SECONDS = 2.0
_SETTLED_SECONDS = 2.0  # How long a segment runs before it ends early to take on new workers.


class WorkerMonitor(Protocol):
    """What the engine needs to know of a cluster's workers."""

    def wait_for_workers(self, stop: Callable[[], bool]) -> list[str]:
        """Each worker that can start a task, once per thread. Waits until there is one."""

    def threads(self) -> list[str]:
        """The same at the latest look, without waiting."""

    def require(self, workers: Collection[str], to_start: bool) -> None:
        """Raise `WorkersLost` unless they all answer, and if need be can start a task."""


class ClusterRunner:
    """`chunking` gives the chunk size for a number of threads."""

    is_remote = True

    def __init__(
        self,
        problem: FilterProblem,
        dispatcher: Dispatcher,
        monitor: WorkerMonitor,
        chunking: Callable[[int], int],
    ) -> None:
        self.problem = problem
        self.dispatcher = dispatcher
        self.client = dispatcher.client
        self.seconds: Counter[str] = Counter()  # Of all ranks, by phase.
        self.traffic: list[list[int]] = []  # Each rank's messages and bytes in the last segment.
        self._monitor = monitor
        self._chunking = chunking
        self._packed = Packed(problem)
        self._packed.seal()
        self._setup: Future | None = None  # The problem, on the workers.
        self._unfinished: Checkpoint | None = None  # One that a lost worker may yet write to.
        self._segments: dict[str, list[str]] = {}  # The workers at which each is open.
        self._is_direct: bool | None = None  # Whether we can reach workers; None until tried.
        if self.client.direct_to_workers is False:
            self._is_direct = False

    def advance(
        self,
        origin: Origin,
        rows: Sequence[Row],
        centre: np.ndarray,
        report: Report,
        stop: Callable[[], bool],
    ) -> Held:
        threads = self._monitor.wait_for_workers(stop)
        segment = self._plan(len(threads), rows, centre)
        ranks = len(segment.edges) - 1
        workers = [threads[rank * len(threads) // ranks] for rank in range(ranks)]
        holders = self.holders(origin) if isinstance(origin, Held) else []
        token = uuid.uuid4().hex
        futures: list[Future] = []

        def require_all() -> None:
            self._monitor.require(workers, to_start=True)

        try:
            self._open_segment(token, sorted(set(workers)), require_all)
            futures = self._submit(token, segment, workers, origin)
            self._follow(token, workers, holders, futures, report, stop)
            self.traffic = self._results(futures[:ranks], workers)
            shards = self._collect(token, segment, workers)
            try:
                self.dispatcher.finish(shards, require_all)
            except BaseException:
                futures += shards
                raise
            return Held(segment.chunk_size, shards)
        except BaseException:
            self.close()
            raise
        finally:
            # By hand, since a traceback may refer to them. This is what stops the ranks.
            for future in futures:
                future.release()

    def _collect(self, token: str, segment: Segment, workers: list[str]) -> list[Future]:
        """A future for each shard that the ranks have left on their workers."""
        calls = [
            (token, worker, first)
            for worker, slots in zip(workers, pairwise(segment.edges), strict=True)
            for first in range(*slots, segment.chunk_size)
        ]
        homes = [worker for _, worker, _ in calls]
        return self.dispatcher.submit("shard", tasks.collect, calls, homes)

    def _plan(self, threads: int, rows: Sequence[Row], centre: np.ndarray) -> Segment:
        # A worker that thaws and finishes its write must find chunks that are just like its own.
        size = self._unfinished.chunk_size if self._unfinished else self._chunking(threads)
        return Segment.on(threads, self.problem.filter.particles, size, rows, centre)

    def _open_segment(self, token: str, workers: list[str], meanwhile: Callable[[], None]) -> None:
        """Open the segment on these workers, and close those that the same workers ran before."""
        finished = [old for old, its_workers in self._segments.items() if its_workers == workers]
        for old in finished:
            del self._segments[old]
        if not finished:
            self.close()  # A worker that we no longer watch may have the problem.
        self._segments[token] = workers
        answers = self.dispatcher.wait(
            lambda: self._run_on(workers, transport.open_segment, token, finished), meanwhile
        )
        for worker, error in answers.items():
            if isinstance(error, OSError):
                raise WorkersLost(f"The worker {worker} cannot be reached.") from error
            if error is not None:
                raise RunError(
                    f"The worker {worker} cannot run dask-hhpf: {error}. Start it in the same "
                    "Python environment as the client."
                ) from error

    def _run_on(
        self, workers: list[str], function: Callable[..., None], *arguments: object
    ) -> Awaitable[dict[str, Exception | None]]:
        return self.client.run(function, *arguments, workers=workers, on_error="return")

    def _submit(
        self, token: str, segment: Segment, workers: list[str], origin: Origin
    ) -> list[Future]:
        """The ranks' futures, followed by their plan's."""
        submit = self.dispatcher.submit
        # Tasks rather than scattered data: they can be made again, for any worker that joins.
        if self._setup is None:
            (self._setup,) = submit("setup", tasks.same, [(self._packed,)], workers)
        (plan,) = submit("setup", tasks.same, [(pickle.dumps((segment, workers)),)], workers)
        calls = [
            (self._setup, plan, token, rank, source_of(origin, *slots))
            for rank, slots in enumerate(pairwise(segment.edges))
        ]
        return [*submit("rows", tasks.rank, calls, workers, strict=True), plan]

    def _follow(
        self,
        token: str,
        workers: list[str],
        holders: list[str],
        futures: list[Future],
        report: Report,
        stop: Callable[[], bool],
    ) -> None:
        """Pass on rank 0's news until it ends, or until another rank fails."""
        rows = 0
        seconds_before = self.seconds
        began = time.monotonic()
        has_begun = False
        has_warned = False
        ended = False

        def require_all() -> None:
            self._monitor.require(workers, to_start=not has_begun)
            if not has_begun:
                self._monitor.require(holders, to_start=False)

        while not ended:
            failed = any(future.status in ("error", "cancelled") for future in futures)
            is_settled = time.monotonic() - began > _SETTLED_SECONDS
            should_stop = stop() or (is_settled and self._could_grow(len(workers)))
            question = {
                "token": token,
                "since": rows,
                "stop": should_stop,
                "wait": 0.0 if failed else _NEWS_SECONDS,
            }
            answer = self.dispatcher.wait(partial(self._ask, workers[0], question), require_all)
            if answer is None:
                raise WorkersLost(f"The worker {workers[0]} was restarted.")
            ended, summaries, seconds = pickle.loads(answer)
            has_begun = seconds is not None
            rows += len(summaries)
            self.seconds = seconds_before + Counter(seconds)
            report(summaries)
            if failed:
                return
            if not ended:
                require_all()
            if not has_begun and not ended and time.monotonic() - began > _SETTLED_SECONDS:
                if stop():
                    raise WorkersLost("Stopped before the workers had begun.")
                if not has_warned and time.monotonic() - began > _START_SECONDS:
                    has_warned = True
                    log.warning("Waiting for a free thread on each worker: some are still busy.")

    def _could_grow(self, ranks: int) -> bool:
        """Whether a segment that began now would have more ranks."""
        threads = len(self._monitor.threads())
        if threads <= ranks:
            return False
        segment = self._plan(threads, [], np.empty(0))
        return len(segment.edges) - 1 > ranks

    async def _ask(self, worker: str, question: dict[str, object]) -> bytes | None:
        """Directly if the network allows, else through the scheduler, as behind a gateway."""
        if self._is_direct is None:
            try:
                connection = await asyncio.wait_for(
                    self.client.rpc.connect(worker), _CONNECT_SECONDS
                )
                self.client.rpc.reuse(worker, connection)
                self._is_direct = True
            except OSError:
                self._is_direct = False
        if self._is_direct:
            return await self.client.rpc(worker).dask_hhpf_news(**question)
        message = {"op": "dask_hhpf_news", **question}
        return await self.client.scheduler.proxy(msg=message, worker=worker)

    def _results(self, futures: list[Future], workers: list[str]) -> list[list[int]]:
        """A rank's own error goes before those of the ranks that it left waiting."""

        def require_all() -> None:
            self._monitor.require(workers, to_start=False)

        for future in futures:
            if future.status == "error":
                with suppress(Abandoned):
                    self.dispatcher.results([future], require_all)
        return self.dispatcher.results(futures, require_all)

    def holders(self, held: Held) -> list[str]:
        """A worker that has each shard. Raises `WorkersLost` if one is nowhere."""
        keys = [shard.key for shard in held.shards if not isinstance(shard, Shard)]
        if not keys:
            return []
        places = self.dispatcher.wait(lambda: self.client.scheduler.who_has(keys=keys))
        if not all(places.get(key) for key in keys):
            raise WorkersLost("A worker has left, and its particles with it.")
        return [places[key][0] for key in keys]

    def holds(self, held: Held) -> bool:
        holders = self.holders(held)
        self._monitor.require(holders, to_start=False)
        return bool(holders)

    def save(self, held: Held, checkpoint: Checkpoint) -> None:
        holders = self.holders(held)
        calls = [(checkpoint, shard) for shard in held.shards]
        futures = self.dispatcher.submit("checkpoint", tasks.save, calls, holders, strict=True)
        self._unfinished = checkpoint
        try:
            self.dispatcher.finish(futures, lambda: self._monitor.require(holders, to_start=True))
            self._unfinished = None
        finally:
            for future in futures:
                future.release()

    def fetch(self, held: Held) -> Shard:
        holders = self.holders(held)
        if not holders:
            return join(held.shards)
        require_all = partial(self._monitor.require, holders, to_start=False)
        return join(self.dispatcher.results(held.shards, require_all))

    def close(self) -> None:
        """Leave nothing on the workers but the shards that someone still holds."""
        self._close_segments()
        if self._setup is not None:
            # Dask counts the workers that die on a task and never forgives it, so make a new one.
            self._setup.release()
            self._setup = None

    def _close_segments(self) -> None:
        """Without waiting, since a worker may be frozen."""
        segments = self._segments
        self._segments = {}
        for token, workers in segments.items():
            if present := sorted(set(workers) & set(self._monitor.threads())):
                with suppress(RunError):
                    self.dispatcher.start(
                        partial(self._run_on, present, transport.close_segments, [token])
                    )
