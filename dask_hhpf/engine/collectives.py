"""The collective operations, as messages between ranks. No rank handles more than a few of each."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from itertools import pairwise
from typing import Any, Protocol

from dask_hhpf.engine.mailbox import Address
from dask_hhpf.errors import InputError

_BRANCHES = 4  # Of each node of the tree.
_RADIX = 8  # Up to this many ranks, everyone sends straight to everyone.


class Transport(Protocol):
    """One rank's way to the others."""

    def send(self, rank: int, address: Address, message: Any) -> None:
        """Returns at once."""

    def receive(self, address: Address) -> Any: ...

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]: ...

    def require_wanted(self) -> None:
        """Raise if the work has been given up."""

    def stop_requested(self) -> bool:
        """Only rank 0 is asked."""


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


class _Phase:
    """A class, since one that is made from a generator costs a row several times as much."""

    __slots__ = ("_name", "_switch")

    def __init__(self, switch: Callable[[str], str], name: str) -> None:
        self._switch = switch
        self._name = name

    def __enter__(self) -> None:
        self._name = self._switch(self._name)

    def __exit__(self, *_: object) -> None:
        self._switch(self._name)


class Collectives:
    """`Peers` over a `Transport`.

    Rank 0's wish to stop rides on every operation that reaches all ranks, so that they agree on
    `stopping` at the end of each row. Their times ride on each gather.
    """

    def __init__(self, transport: Transport, rank: int, edges: Sequence[int]) -> None:
        self.transport = transport
        self.rank = rank
        self.edges = edges
        self.size = len(edges) - 1
        self.stopping = False
        self.seconds: dict[str, float] = defaultdict(float)  # By phase; on rank 0, of all ranks.
        self._parent, self._children = tree_neighbours(rank, self.size)
        self._other_root = (self.size + 1) // 2 - rank  # Only for the root of one of the trees.
        # To gather, the two trees become one: the second root hangs below rank 0.
        self._above = 0 if self._parent is None else self._parent
        self._below = list(self._children)
        if rank == 0 and self.size > 1:
            self._below.append(self._other_root)
        self._number = 0  # Of the current operation.
        self._operation = ""
        self._phase = "analysis"
        self._since = time.perf_counter()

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
        parts = [part]
        for source in self._below:
            other, seconds = self._receive(source)
            parts.append(other)
            for name, spent in seconds.items():
                self.seconds[name] += spent
        merged = merge(parts) if len(parts) > 1 else part
        if self.rank == 0:
            return merged
        self._send(self._above, (merged, dict(self.seconds)))
        self.seconds.clear()
        return None

    def swap(self, parts: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        self._begin("swap")
        # Each rank also calls on its parent, so that one on another path is noticed, not awaited.
        above = {} if self.rank == 0 else {self._above: None}
        for rank, part in {**above, **parts}.items():
            self._send(rank, part)
        arrived = {source: self._receive(source) for source in {*self._below, *sources}}
        return [arrived[source] for source in sources]

    def all_to_all(self, parts: Sequence[Any]) -> list[Any]:
        """Bruck's algorithm: in each round, a part covers one digit of its distance."""
        self._begin("all to all", reaches_all=True)
        held = [parts[(self.rank + distance) % self.size] for distance in range(self.size)]
        stride = 1
        while stride < self.size:
            hops: dict[int, list[int]] = {}
            for distance in range(stride, self.size):
                digit = distance // stride % _RADIX
                if digit:
                    hops.setdefault(digit * stride, []).append(distance)
            for hop, distances in hops.items():
                self._send((self.rank + hop) % self.size, [held[d] for d in distances])
            for hop, distances in hops.items():
                arrived = self._receive((self.rank - hop) % self.size)
                for distance, part in zip(distances, arrived, strict=True):
                    held[distance] = part
            stride *= _RADIX
        return [held[(self.rank - source) % self.size] for source in range(self.size)]

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        return self.transport.map(function, items)

    def require_wanted(self) -> None:
        self.transport.require_wanted()

    def is_stopping(self) -> bool:
        self.transport.require_wanted()
        self.stopping |= self.transport.stop_requested()
        return self.stopping

    def phase(self, name: str) -> AbstractContextManager[None]:
        return _Phase(self._switch, name)

    def _switch(self, phase: str) -> str:
        """Charge the time so far to the current phase, which is returned, and begin `phase`."""
        now = time.perf_counter()
        old = self._phase
        self.seconds[old] += now - self._since
        self._phase = phase
        self._since = now
        return old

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
        outer = self._switch("wait")
        operation, stopping, value = self.transport.receive((self._number, source))
        self._switch(outer)
        if operation != self._operation:
            raise InputError(
                "The filter took different paths on different workers. Let it branch only on what "
                "all of them share, such as ensemble.ess, never on one worker's particles."
            )
        self.stopping |= stopping
        return value
