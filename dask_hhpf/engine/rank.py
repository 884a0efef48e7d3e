"""A segment as each rank runs it."""

import threading
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from dask_hhpf.engine.collectives import Collectives
from dask_hhpf.engine.phases import Times
from dask_hhpf.engine.segment import Segment
from dask_hhpf.engine.spill import Spill
from dask_hhpf.engine.standing import Halted
from dask_hhpf.engine.transport import Transport
from dask_hhpf.ensemble.cycle import Cycle
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.row_result import Result
from dask_hhpf.ensemble.row_table import StretchResult
from dask_hhpf.ensemble.shards import Shard, join
from dask_hhpf.ensemble.stretch import Stretches
from dask_hhpf.store import Checkpoint

Source = list[Shard] | Checkpoint | None  # Of one rank's particles; None is the prior.


class Rank:
    """One rank's part in a segment. What it has done is in its transport's `standing`.

    Rank 0 reports each row with all ranks' times, and at first that every rank has begun.
    """

    def __init__(
        self,
        problem: FilterProblem,
        segment: Segment,
        number: int,
        transport: Transport,
        report: Callable[[list[Result], Times], None],
        spill: Spill | None = None,
    ) -> None:
        self._problem = problem
        self._segment = segment
        self._transport = transport
        self._report = report
        self._spill = spill
        self._peers = Collectives(transport, number, segment.edges, segment.grain)
        self._centre = segment.centre
        self._done = 0
        self._taking = threading.Lock()  # For the rows of a stretch.

    def run(self, source: Callable[[], Source]) -> None:
        """Until the last row, or one at which all ranks stop or are halted."""
        peers = self._peers
        rows = self._segment.rows
        # Particles that overflow are counted, not warned about.
        with suppress(Halted), np.errstate(all="ignore"):
            with peers.phase("load"):
                self._arrive(self._loaded(source()), 0)
                if peers.gather(True, all):
                    self._report([], peers.stopwatch.times)
            stretches = None
            # A stretch holds on to its own particles, so a file would free nothing.
            is_alone_in_memory = peers.size == 1 and not self._can_spill()
            if is_alone_in_memory and rows and Stretches.can_run(self._problem, rows):
                stretches = Stretches(self._problem, rows, self._segment.chunk_size)
            stops = False
            while self._done < len(rows) and not stops:
                self._transport.require_wanted()
                before = self._done
                if stretches is not None:
                    self._stretch(stretches)
                stops = peers.is_stopping() if self._done > before else self._cycle()

    def _cycle(self) -> bool:
        """One row. Returns whether all ranks stop after it."""
        peers = self._peers
        rows = self._segment.rows
        row = rows[self._done]
        peers.stopwatch.rows = self._done + 1
        chunk_size = self._segment.chunk_size
        if self._can_spill():
            with peers.phase("load"):
                self._arrive(self._joined([self._shard()]), 0)
        cycle = Cycle(self._problem, peers, row, self._shard(), chunk_size, self._centre)
        cycle.analyse()
        stops = peers.stopping
        with peers.phase("reduce"):
            result = cycle.conclude(is_last=stops or self._done + 1 == len(rows))
        self._centre = cycle.ensemble.centre
        self._arrive(cycle.ensemble.shard, 1)
        del cycle
        if result is not None:
            self._report([result], peers.stopwatch.times)
        return stops

    def _stretch(self, stretches: Stretches) -> None:
        def catch_up() -> None:
            if self._taking.acquire(blocking=False):  # Or else the rank is doing so itself.
                try:
                    if taken := stretches.take(is_over=False):
                        self._after_stretch(*taken)
                finally:
                    self._taking.release()

        standing = self._transport.standing
        standing.before_holding = catch_up
        try:
            stretches.advance(self._peers, self._shard(), self._done)
        finally:  # If a row fails, those before it stand.
            standing.before_holding = None
            with self._taking:
                if taken := stretches.take(is_over=True):
                    self._after_stretch(*taken)

    def _after_stretch(self, shard: Shard, result: StretchResult) -> None:
        self._arrive(shard, result.rows)
        stopwatch = self._peers.stopwatch
        stopwatch.rows = self._done
        stopwatch.particles = self._done * len(shard.slow)
        stopwatch.account()
        self._report([result], stopwatch.times)

    def _shard(self) -> Shard:
        """Kept nowhere else, so that the ensemble can let it go."""
        return self._transport.standing.shard_of(self._peers.rank)

    def _arrive(self, shard: Shard, rows: int) -> None:
        transport = self._transport
        transport.standing.arrive(
            self._peers.rank, self._done + rows, shard, transport.require_wanted
        )
        self._done += rows

    def _loaded(self, source: Source) -> Shard:
        rank = self._peers.rank
        first, stop = self._segment.edges[rank : rank + 2]
        if source is None:
            return self._problem.prior(first, stop)
        if isinstance(source, Checkpoint):
            return self._problem.restored(first, source.read(first, stop))
        parts = [shard.slots(max(first, shard.first), stop) for shard in source]
        # Joined in memory, they would lie beside the parts, which the last segment still has.
        return self._joined(parts) if len(parts) > 1 and self._segment.rows else join(parts)

    def _joined(self, parts: list[Shard]) -> Shard:
        if self._spill is None:
            return join(parts)
        return self._spill.joined(parts, self._transport.require_wanted)

    def _can_spill(self) -> bool:
        return self._spill is not None and self._spill.suits([self._shard()])
