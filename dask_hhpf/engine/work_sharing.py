"""Let a rank that has finished its forecast take over members that still wait on another.

The result goes back to the rank that has the slots, so nothing else knows who did the work.
"""

import math
import time
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from dask_hhpf.engine.backlog import Request
from dask_hhpf.engine.phases import Stopwatch
from dask_hhpf.engine.transport import Transport
from dask_hhpf.ensemble.shards import Shard

# A piece is worth its two messages if it takes this long, and is not too large for its time.
_LEAST_PIECE_SECONDS = 0.01
_MOST_BYTES_PER_SECOND = 2e7
_NEIGHBOURS = 7  # On each side. Beyond them a rank asks only a few.
_MEMORY = 0.9  # The weight that the pace so far keeps after a piece.

Outcome = TypeVar("Outcome")


def partners(rank: int, ranks: int) -> list[int]:
    """The ranks that one asks for work, nearest first. They ask it too."""
    distances = [*range(1, _NEIGHBOURS + 1), *(4**power for power in range(2, 8))]
    around = ((rank + side * d) % ranks for d in distances if d < ranks for side in (1, -1))
    return list(dict.fromkeys(around))


class WorkSharing(Generic[Outcome]):
    """One rank's forecasts, in pieces that are multiples of `grain` particles."""

    def __init__(
        self, transport: Transport, stopwatch: Stopwatch, rank: int, ranks: int, grain: int
    ) -> None:
        self._transport = transport
        self._stopwatch = stopwatch
        self._rank = rank
        self._grain = grain
        self._partners = partners(rank, ranks)
        self._forecasts = 0
        self._seconds = 0.0  # Of recent pieces,
        self._particles = 0.0  # and their particles.

    def run(
        self, function: Callable[[Shard], Outcome], shard: Shard, chunk_size: int
    ) -> Iterator[tuple[int, Outcome]]:
        """Each piece's first slot and outcome, in any order."""
        self._forecasts += 1
        if not self._pace:  # A first piece shows what the members cost.
            trial = shard.slots(shard.first, shard.first + self._grain)
            yield trial.first, self._timed(function, trial)
            shard = shard.slots(trial.stop, shard.stop)
        size = self._piece_size(shard, chunk_size)
        if size is None:
            for chunk in shard.cut(chunk_size):
                yield chunk.first, self._timed(function, chunk)
            return
        backlog = self._transport.backlog
        backlog.fill(self._forecasts, list(shard.cut(size)), self._pace)
        lent = set(range(shard.first, shard.stop, size))
        while (piece := backlog.next()) is not None:
            lent.remove(piece.first)
            yield piece.first, self._timed(function, piece)
        self._help(function)
        for first in sorted(lent):
            with self._stopwatch.phase("wait"):
                outcome = self._transport.receive((-self._forecasts, first))
            yield first, outcome

    @property
    def _pace(self) -> float:
        """Seconds for a particle."""
        return self._seconds / self._particles if self._particles else 0.0

    def _piece_size(self, shard: Shard, chunk_size: int) -> int | None:
        """None if the members are too cheap to be handed about."""
        seconds = self._pace * max(len(shard.slow), self._grain)
        if seconds < _LEAST_PIECE_SECONDS or shard.nbytes > _MOST_BYTES_PER_SECOND * seconds:
            return None
        grains = math.ceil(_LEAST_PIECE_SECONDS / (self._pace * self._grain))
        return min(grains * self._grain, chunk_size)

    def _help(self, function: Callable[[Shard], Outcome]) -> None:
        transport = self._transport
        for partner in self._partners:
            while transport.backlog.has_finished.get(partner) != self._forecasts:
                with self._stopwatch.phase("wait"):
                    piece = transport.borrow(
                        partner, Request(self._rank, self._forecasts, self._pace)
                    )
                if piece is None:
                    break
                outcome = self._timed(function, piece)
                transport.send(partner, (-self._forecasts, piece.first), outcome)

    def _timed(self, function: Callable[[Shard], Outcome], piece: Shard) -> Outcome:
        started = time.perf_counter()
        outcome = function(piece)
        self._seconds = _MEMORY * self._seconds + time.perf_counter() - started
        self._particles = _MEMORY * self._particles + len(piece.slow)
        self._stopwatch.particles += len(piece.slow)
        return outcome
