"""The collective operations that an engine provides, and that all else here is built on."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar

from dask_hhpf.ensemble.parts import Parts
from dask_hhpf.ensemble.shards import Shard

Part = TypeVar("Part")
Total = TypeVar("Total")


class Peers(Protocol):
    """One of several ranks that run the same code, each on its own consecutive slots.

    Every rank must make the same calls in the same order. A value that is given to one may be
    shared with another thread, and must not be changed afterwards.
    """

    rank: int
    edges: Sequence[int]  # Rank r has the slots from edges[r] to edges[r + 1].

    def reduce(
        self, part: Part, merge: Callable[[list[Part]], Part], finish: Callable[[Part], Total]
    ) -> Total:
        """`finish` of all the parts, on every rank. `merge` joins neighbours, in rank order."""

    def gather(self, part: Part, merge: Callable[[list[Part]], Part]) -> Part | None:
        """All the parts merged, on rank 0. The others get None, and do not wait for it."""

    def swap(self, parts: Mapping[int, Any], sources: Sequence[int]) -> list[Any]:
        """Send each part to the rank that is its key, and receive one from each of `sources`."""

    def all_to_all(self, parts: Parts) -> Parts:
        """Send part r to rank r, and receive one from every rank."""

    def in_pieces(
        self, function: Callable[[Shard], Total], shard: Shard, chunk_size: int, is_portable: bool
    ) -> Iterable[tuple[int, Total]]:
        """`function` of pieces no larger than a chunk, each with its first slot, in any order.

        If it `is_portable`, every rank's function does the same, and another may take a piece.
        """

    def let_go(self) -> None:
        """The row is past its forecast, so the particles before it need be kept no longer."""

    def require_wanted(self) -> None:
        """Raise if the run has been given up."""

    def is_stopping(self) -> bool:
        """For a rank that is alone: whether the run is to stop after the row that it is in."""

    def phase(self, name: str) -> AbstractContextManager[None]:
        """Count the time spent inside under `name`, on the dashboard."""


def chain(lists: list[list[Part]]) -> list[Part]:
    """The `merge` that keeps every part."""
    return [part for parts in lists for part in parts]
