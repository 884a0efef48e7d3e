"""The rows that are run at one go, the particles that they start from, and what runs them."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dask_hhpf.engine.mailbox import WorkersLost
from dask_hhpf.engine.signals import Interruption
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.row_result import Result
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.sensors.rows import Row
from dask_hhpf.store import Checkpoint


class Held(NamedTuple):
    """An ensemble in memory, as shards of `chunk_size`, or as a cluster's references to them."""

    chunk_size: int
    shards: list[Any]
    #: Why the segment was cut short, if it was. The shards may then not last.
    trouble: WorkersLost | None = None

    @classmethod
    def whole(cls, shard: Shard) -> "Held":
        return cls(len(shard.slow), [shard])


Origin = Held | Checkpoint | None  # Where particles come from; None is the prior.
Report = Callable[[list[Result]], None]  # Takes the newest rows.


def source_of(origin: Origin, first: int, stop: int) -> list[Any] | Checkpoint | None:
    """The part of `origin` that the rank with these slots needs."""
    if not isinstance(origin, Held):
        return origin
    first_chunk = first // origin.chunk_size
    stop_chunk = -(-stop // origin.chunk_size)
    covering = origin.shards[first_chunk:stop_chunk]
    return [
        shard.slots(max(first, shard.first), stop) if isinstance(shard, Shard) else shard
        for shard in covering
    ]


class Segment(NamedTuple):
    """Some rows to run, and how the particles are divided among the ranks that run them."""

    rows: Sequence[Row]
    centre: np.ndarray  # The mean before the first of them.
    chunk_size: int
    edges: list[int]  # Rank r has the slots from edges[r] to edges[r + 1], in whole chunks.
    grain: int | None = None  # Idle ranks take over members in multiples of this, if it is set.

    @classmethod
    def on(
        cls, threads: int, particles: int, chunk_size: int, rows: Sequence[Row], centre: np.ndarray
    ) -> "Segment":
        """With even shares, and a rank for each thread, or for each chunk if those are fewer."""
        chunks = -(-particles // chunk_size)
        ranks = min(threads, chunks)
        firsts = [chunk_size * (chunks * rank // ranks) for rank in range(ranks)]
        return cls(rows, centre, min(chunk_size, particles), [*firsts, particles])


class Runner(Protocol):
    """Runs segments, on this process's threads or on a cluster. It may raise `WorkersLost`."""

    problem: FilterProblem
    is_remote: bool

    @property
    def processors(self) -> Collection[str]:
        """The kinds that have worked for it, if they may differ."""

    def advance(
        self,
        origin: Origin,
        rows: Sequence[Row],
        centre: np.ndarray,
        report: Report,
        should_end: Callable[[], bool] = ...,
        interruption: Interruption | None = None,
    ) -> Held:
        """The particles after the last row reported, which may be an early one.

        They last until the next call has begun on them, or if they are `kept`, for good.
        """

    def kept(self, held: Held) -> Held:
        """The same particles, for use at any later time."""

    def holds(self, held: Held) -> bool:
        """Whether the shards are where this runner works."""

    def save(self, held: Held, checkpoint: Checkpoint) -> None: ...

    def fetch(self, held: Held) -> Shard: ...

    def close(self) -> None: ...
