"""The collective operations, as messages between ranks. No rank handles more than a few of each."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import Any

import numpy as np

from dask_hhpf.engine.phases import Stopwatch
from dask_hhpf.engine.spill import release
from dask_hhpf.engine.transport import Transport
from dask_hhpf.engine.work_sharing import WorkSharing
from dask_hhpf.ensemble.parts import Parts
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.errors import InputError

_BRANCHES = 4  # Of each node of the tree.
_RADIX = 8  # Up to this many ranks, everyone sends straight to everyone.


def tree_neighbours(rank: int, size: int) -> tuple[int | None, list[int]]:
    """A rank's parent and children, in two trees that each cover half the ranks.

    A subtree's ranks are consecutive and its root is the first, so sums are taken in rank order.
    """
    half = (size + 1) // 2
    root, stop = (0, half) if rank < half else (half, size)
    parent = None
    while True:  # Descend into the subtree that holds `rank`, until it is the root.
        below = stop - root - 1
        edges = sorted({root + 1 + below * i // _BRANCHES for i in range(_BRANCHES + 1)})
        if root == rank:
            return parent, edges[:-1]
        parent = root
        root, stop = next(span for span in pairwise(edges) if rank < span[1])


class Collectives:
    """`Peers` over a `Transport`.

    Rank 0's wish to stop rides on every operation that reaches all ranks, so that they agree on
    `stopping` at the end of each row. Their times ride on each gather. With a `grain`, idle ranks
    take over members from others, in multiples of it.
    """

    def __init__(
        self, transport: Transport, rank: int, edges: Sequence[int], grain: int | None = None
    ) -> None:
        self.transport = transport
        self.rank = rank
        self.edges = edges
        self.size = len(edges) - 1
        self.stopping = False
        self.stopwatch = Stopwatch(rank)
        self._sharing: WorkSharing[Any] | None = None
        if grain and self.size > 1:
            self._sharing = WorkSharing(transport, self.stopwatch, rank, self.size, grain)
        self._parent, self._children = tree_neighbours(rank, self.size)
        self._other_root = (self.size + 1) // 2 - rank  # Only for the root of one of the trees.
        # To gather, the two trees become one: the second root hangs below rank 0.
        self._above = 0 if self._parent is None else self._parent
        self._below = list(self._children)
        if rank == 0 and self.size > 1:
            self._below.append(self._other_root)
        self._number = 0  # Of the current operation.
        self._operation = ""

    def reduce(
        self, part: Any, merge: Callable[[list[Any]], Any], finish: Callable[..., Any]
    ) -> Any:
        self._begin("reduce", reaches_all=True)
        if self._children:
            part = merge([part, *map(self._receive, self._children)])
        if self._parent is not None:
            self._send(self._parent, part)
            total = self._receive(self._parent)
        elif self.size > 1:
            self._send(self._other_root, part)
            other = self._receive(self._other_root)
            total = finish(merge([part, other] if self.rank == 0 else [other, part]))
        else:
            total = finish(part)
        for child in self._children:
            self._send(child, total)
        return total

    def gather(self, part: Any, merge: Callable[[list[Any]], Any]) -> Any:
        self._begin("gather")
        self.stopwatch.account()
        parts = [part]
        for source in self._below:
            other, times = self._receive(source)
            parts.append(other)
            self.stopwatch.add(times)
        merged = merge(parts) if len(parts) > 1 else part
        if self.rank == 0:
            return merged
        self._send(self._above, (merged, self.stopwatch.pass_on()))
        return None

    def swap(self, parts: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        self._begin("swap")
        # Each rank also calls on its parent, so that one on another path is noticed, not awaited.
        above = {} if self.rank == 0 else {self._above: None}
        for rank, part in {**above, **parts}.items():
            self._send(rank, part)
        arrived = {source: self._receive(source) for source in {*self._below, *sources}}
        return [arrived[source] for source in sources]

    def all_to_all(self, parts: Parts) -> Parts:
        """Bruck's algorithm: in each round, a part covers one digit of its distance."""
        self._begin("all to all", reaches_all=True)
        if self.size == 1:
            return parts
        distances = (np.arange(self.size) - self.rank) % self.size
        stride = 1
        while stride < self.size:
            digits = distances // stride % _RADIX
            order = np.lexsort((distances, digits))
            distances = distances[order]
            staying, *leaving = parts.reordered(order).split(np.bincount(digits).tolist())
            hops = [stride * digit for digit in range(1, len(leaving) + 1)]
            for hop, group in zip(hops, leaving, strict=True):
                self._send((self.rank + hop) % self.size, group)
            arrived = [self._receive((self.rank - hop) % self.size) for hop in hops]
            parts = Parts.joined([staying, *arrived])
            stride *= _RADIX
        return parts.reordered(np.argsort((self.rank - distances) % self.size))

    def in_pieces(
        self, function: Callable[[Shard], Any], shard: Shard, chunk_size: int, is_portable: bool
    ) -> Iterable[tuple[int, Any]]:
        def releasing(piece: Shard) -> object:
            outcome = function(piece)
            release(piece)
            return outcome

        if is_portable and self._sharing is not None:
            return self._sharing.run(releasing, shard, chunk_size)
        self.stopwatch.particles += len(shard.slow)
        firsts = range(shard.first, shard.stop, chunk_size)
        return zip(firsts, self.transport.map(releasing, shard.cut(chunk_size)), strict=True)

    def require_wanted(self) -> None:
        self.transport.require_wanted()

    def is_stopping(self) -> bool:
        self.transport.require_wanted()
        self.stopping |= self.transport.stop_requested()
        return self.stopping

    def let_go(self) -> None:
        self.transport.standing.let_go(self.rank, self.transport.require_wanted)

    def phase(self, name: str) -> AbstractContextManager[None]:
        return self.stopwatch.phase(name)

    def _begin(self, operation: str, reaches_all: bool = False) -> None:
        self._number += 1
        self._operation = operation
        if reaches_all and self.rank == 0:
            self.stopping |= self.transport.stop_requested()

    def _send(self, rank: int, value: Any) -> None:
        self.transport.send(
            rank, (self._number, self.rank), (self._operation, self.stopping, value)
        )

    def _receive(self, source: int) -> Any:
        outer = self.stopwatch.switch("wait")
        operation, stopping, value = self.transport.receive((self._number, source))
        self.stopwatch.switch(outer)
        if operation != self._operation:
            raise InputError(
                "The filter took different paths on different workers. Let it branch only on what "
                "all of them share, such as ensemble.ess, never on one worker's particles."
            )
        self.stopping |= stopping
        return value
