"""Run segments in this process: rank 0 on the calling thread, and each other on one of its own."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from dask_hhpf.engine.backlog import Backlog, Request
from dask_hhpf.engine.helper_threads import HelperThreads
from dask_hhpf.engine.mailbox import Abandoned, Address, Mailbox
from dask_hhpf.engine.phases import Times
from dask_hhpf.engine.rank import Rank
from dask_hhpf.engine.segment import Held, Origin, Report, Segment, source_of
from dask_hhpf.engine.signals import Interruption
from dask_hhpf.engine.standing import Halted, Standing
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.row_result import Result
from dask_hhpf.ensemble.shards import Shard, join
from dask_hhpf.sensors.rows import Row
from dask_hhpf.store import Checkpoint

# Ranks in one process take turns at Python. With fewer slow values than this, that is most of an
# analysis, so one rank does it all and only the forecast is shared out.
_LEAST_VALUES_FOR_RANKS = 20_000
_LONG_ROW_SECONDS = 0.5
_PARTING_SECONDS = 0.3  # For a halted rank to end its programs.


class _Ranks:
    """The ranks of one segment, and what their threads share."""

    def __init__(
        self,
        problem: FilterProblem,
        segment: Segment,
        helpers: HelperThreads,
        report: Report,
        should_end: Callable[[], bool],
    ) -> None:
        self.count = len(segment.edges) - 1
        self.boxes = [Mailbox() for _ in range(self.count)]
        self.backlogs = [Backlog() for _ in range(self.count)]
        self.standing = Standing()
        self.helpers = helpers
        self.should_end = should_end
        self._is_over = False
        self._problem = problem
        self._segment = segment
        self._report = report
        self._reporting = threading.Lock()
        self._reported = 0
        self._errors: list[BaseException] = []

    def run(self, origin: Origin, interruption: Interruption, is_detached: bool) -> None:
        """If it `is_detached`, even rank 0 has a thread of its own."""
        threads = [
            threading.Thread(target=self._run, args=[rank, origin], name="dask-hhpf", daemon=True)
            for rank in range(0 if is_detached else 1, self.count)
        ]
        try:
            try:
                for thread in threads:
                    thread.start()
                interruption.may_break_in = self._halt
                if not is_detached:
                    self._run(0, origin)
                for thread in threads:
                    while thread.is_alive() and not self._errors:
                        thread.join(_PARTING_SECONDS)
                if self._errors and is_detached:  # Rank 0 may have a last row to report.
                    threads[0].join(_PARTING_SECONDS)
            finally:
                interruption.may_break_in = lambda: False
        except Halted:
            if threads:
                threads[-1].join(_PARTING_SECONDS)
        finally:
            with self._reporting:
                self._is_over = True
        if self._errors:
            raise self._errors[0]

    def _run(self, rank: int, origin: Origin) -> None:
        source = partial(source_of, origin, *self._segment.edges[rank : rank + 2])
        transport = _ThreadTransport(self, rank)
        try:
            Rank(self._problem, self._segment, rank, transport, self._pass_on).run(source)
        except BaseException as error:
            if not self.standing.has_halted(rank) or isinstance(error, KeyboardInterrupt):
                self._errors.append(error)

    def _pass_on(self, results: list[Result], _: Times) -> None:
        with self._reporting:
            if not self._is_over:
                self._report(results)
                self._reported += sum(result.rows for result in results)

    def is_given_up(self) -> bool:
        return self._is_over or bool(self._errors)

    def _halt(self) -> bool:
        """Whether every rank has the last whole row, and that has been reported."""
        standing = self.standing
        if standing.limit is None:
            standing.halt_at(standing.hold())
        is_reported = self._reported == standing.limit and not self._reporting.locked()
        return is_reported and all(map(standing.has_halted, range(self.count)))


class _ThreadTransport:
    """Carries one rank's messages to and from the other threads' mailboxes."""

    def __init__(self, ranks: _Ranks, rank: int) -> None:
        self.map = ranks.helpers.map
        self.stop_requested = ranks.should_end
        self.standing = ranks.standing
        self.backlog = ranks.backlogs[rank]
        self._ranks = ranks
        self._rank = rank

    def send(self, rank: int, address: Address, message: Any) -> None:
        self._ranks.boxes[rank].put(address, message)

    def receive(self, address: Address) -> Any:
        return self._ranks.boxes[self._rank].take(address, self.require_wanted)

    def borrow(self, rank: int, request: Request) -> Shard | None:
        return self._ranks.backlogs[rank].give(request)

    def require_wanted(self) -> None:
        if self._ranks.is_given_up():
            raise Abandoned
        self.standing.require_wanted(self._rank)


class ThreadRunner:
    """A `Runner` on this process's threads. `row_seconds` is an estimate for one core."""

    is_remote = False
    processors = ()

    def __init__(
        self,
        problem: FilterProblem,
        threads: int,
        chunk_size: int,
        grain: int | None = None,
        row_seconds: float = 0.0,
    ) -> None:
        self.problem = problem
        self._threads = threads
        self._chunk_size = chunk_size
        self._grain = grain
        self._row_seconds = row_seconds

    def advance(
        self,
        origin: Origin,
        rows: Sequence[Row],
        centre: np.ndarray,
        report: Report,
        should_end: Callable[[], bool] = lambda: False,
        interruption: Interruption | None = None,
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
        ranks = _Ranks(
            self.problem, segment._replace(grain=self._grain), helpers, report, should_end
        )
        try:
            ranks.run(origin, interruption or Interruption(), self._is_deaf_for_long(rows))
        finally:
            helpers.close()
        size = segment.chunk_size
        return Held(size, [chunk for shard in ranks.standing.shards() for chunk in shard.cut(size)])

    def _is_deaf_for_long(self, rows: Sequence[Row]) -> bool:
        """Whether a row may stay so long in compiled code that a signal would have to wait."""
        if not (self._row_seconds and self.problem.system.is_compiled):
            return False
        intervals = sorted(row.interval for row in rows if row.interval) or [1.0]
        longest = intervals[-1] / intervals[(len(intervals) - 1) // 2]
        return self._row_seconds * longest > _LONG_ROW_SECONDS

    def kept(self, held: Held) -> Held:
        return held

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
