"""Run segments in this process: rank 0 on the calling thread, and each other on one of its own."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from dask_hhpf.engine.helper_threads import HelperThreads
from dask_hhpf.engine.mailbox import Abandoned, Address, Mailbox
from dask_hhpf.engine.segment import Held, Origin, Report, Segment, run_rank, source_of
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.shards import Shard, join
from dask_hhpf.sensors.rows import Row
from dask_hhpf.store import Checkpoint

# Ranks in one process take turns at Python. With fewer slow values than this, that is most of an
# analysis, so one rank does it all and only the forecast is shared out.
_LEAST_VALUES_FOR_RANKS = 20_000


class _ThreadTransport:
    """Carries one rank's messages to and from the other threads' mailboxes."""

    def __init__(
        self,
        boxes: list[Mailbox],
        rank: int,
        failed: threading.Event,
        stop: Callable[[], bool],
        helpers: HelperThreads,
    ) -> None:
        self.map = helpers.map
        self._boxes = boxes
        self._rank = rank
        self._failed = failed
        self.stop_requested = stop

    def send(self, rank: int, address: Address, message: Any) -> None:
        self._boxes[rank].put(address, message)

    def receive(self, address: Address) -> Any:
        return self._boxes[self._rank].take(address, self.require_wanted)

    def require_wanted(self) -> None:
        if self._failed.is_set():
            raise Abandoned


class ThreadRunner:
    """A `Runner` on this process's threads."""

    is_remote = False

    def __init__(self, problem: FilterProblem, threads: int, chunk_size: int) -> None:
        self.problem = problem
        self._threads = threads
        self._chunk_size = chunk_size

    def advance(
        self,
        origin: Origin,
        rows: Sequence[Row],
        centre: np.ndarray,
        report: Report,
        stop: Callable[[], bool],
    ) -> Held:
        particles = self.problem.filter.particles
        is_small = particles * self.problem.system.slow.size < _LEAST_VALUES_FOR_RANKS
        if is_small:
            chunks = -(-particles // self._chunk_size)
            helpers = HelperThreads(min(self._threads, chunks))
            most_ranks = 1
        else:
            helpers = HelperThreads(1)
            most_ranks = self._threads
        segment = Segment.on(most_ranks, particles, self._chunk_size, rows, centre)
        boxes = [Mailbox() for _ in segment.edges[1:]]
        failed = threading.Event()
        errors: list[BaseException] = []

        def run(rank: int) -> Shard:
            source = source_of(origin, *segment.edges[rank : rank + 2])
            transport = _ThreadTransport(boxes, rank, failed, stop, helpers)
            try:
                return run_rank(
                    self.problem, segment, rank, source, transport, lambda new, _: report(new)
                )
            except BaseException as error:
                errors.append(error)
                failed.set()
                raise

        pool = ThreadPoolExecutor(len(boxes), "dask-hhpf")
        try:
            others = [pool.submit(run, rank) for rank in range(1, len(boxes))]
            shards = [run(0), *(other.result() for other in others)]
        except Abandoned:
            raise errors[0] from errors[0].__cause__
        finally:
            failed.set()
            pool.shutdown(wait=False)
            helpers.close()
        size = segment.chunk_size
        return Held(size, [chunk for shard in shards for chunk in shard.cut(size)])

    def holds(self, held: Held) -> bool:
        return True

    def save(self, held: Held, checkpoint: Checkpoint) -> None:
        def write(shard: Shard) -> None:
            checkpoint.write(shard.first, shard.as_stored())

        if self._threads == 1:
            for shard in held.shards:
                write(shard)
            return
        with ThreadPoolExecutor(self._threads, "dask-hhpf") as pool:
            list(pool.map(write, held.shards))  # Taking the results raises any error.

    def fetch(self, held: Held) -> Shard:
        return join(held.shards)

    def close(self) -> None:
        pass
