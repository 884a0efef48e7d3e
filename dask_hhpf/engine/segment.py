"""The rows between two checkpoints, as each rank runs them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from dask_hhpf.engine.collectives import Collectives, Transport
from dask_hhpf.ensemble.cycle import Cycle
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.row_result import Result
from dask_hhpf.ensemble.shards import Shard, join
from dask_hhpf.ensemble.stretch import Stretches
from dask_hhpf.sensors.rows import Row
from dask_hhpf.store import Checkpoint


class Held(NamedTuple):
    """An ensemble in memory, as shards of `chunk_size` or as futures of them."""

    chunk_size: int
    shards: list[Any]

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

    @classmethod
    def on(
        cls, threads: int, particles: int, chunk_size: int, rows: Sequence[Row], centre: np.ndarray
    ) -> "Segment":
        """With a rank for each thread, or for each chunk if those are fewer."""
        chunks = -(-particles // chunk_size)
        ranks = min(threads, chunks)
        firsts = [chunk_size * (chunks * rank // ranks) for rank in range(ranks)]
        return cls(rows, centre, min(chunk_size, particles), [*firsts, particles])


class Runner(Protocol):
    """Runs segments, on this process's threads or on a cluster. It may raise `WorkersLost`."""

    problem: FilterProblem
    is_remote: bool

    def advance(
        self,
        origin: Origin,
        rows: Sequence[Row],
        centre: np.ndarray,
        report: Report,
        stop: Callable[[], bool],
    ) -> Held:
        """The particles after the last row reported, which is an early one if told to `stop`."""

    def holds(self, held: Held) -> bool:
        """Whether the shards are where this runner works."""

    def save(self, held: Held, checkpoint: Checkpoint) -> None: ...

    def fetch(self, held: Held) -> Shard: ...

    def close(self) -> None: ...


def run_rank(
    problem: FilterProblem,
    segment: Segment,
    rank: int,
    source: list[Shard] | Checkpoint | None,
    transport: Transport,
    report: Callable[[list[Result], dict[str, float]], None],
) -> Shard:
    """Rank 0 reports each row and the time per phase, and at first that every rank has begun."""
    collectives = Collectives(transport, rank, segment.edges)
    first, stop = segment.edges[rank : rank + 2]
    centre = segment.centre

    def report_stretch(result: Result) -> None:
        report([result], collectives.seconds)

    with np.errstate(all="ignore"):  # Particles that overflow are counted, not warned about.
        with collectives.phase("load"):
            if collectives.gather(True, all):
                report([], collectives.seconds)
            shard = _load(problem, source, first, stop)
        rows = segment.rows
        stretches = None
        if collectives.size == 1 and rows and Stretches.can_run(problem, rows):
            stretches = Stretches(problem, rows, segment.chunk_size)
        done = 0
        stops = False
        while done < len(rows) and not stops:
            transport.require_wanted()
            if stretches is not None:
                shard, count = stretches.advance(collectives, shard, done, report_stretch)
                done += count
                if count:
                    stops = collectives.is_stopping()
                    continue
            row = rows[done]
            done += 1
            cycle = Cycle(problem, collectives, row, shard, segment.chunk_size, centre)
            del shard  # So that the ensemble can let it go.
            cycle.analyse()
            stops = collectives.stopping
            with collectives.phase("reduce"):
                result = cycle.conclude(is_last=stops or done == len(rows))
            shard = cycle.ensemble.shard
            centre = cycle.ensemble.centre
            del cycle
            if result is not None:
                report([result], collectives.seconds)
    return shard


def _load(
    problem: FilterProblem, source: list[Shard] | Checkpoint | None, first: int, stop: int
) -> Shard:
    if source is None:
        return problem.prior(first, stop)
    if isinstance(source, Checkpoint):
        return problem.restored(first, source.read(first, stop))
    return join([shard.slots(max(first, shard.first), stop) for shard in source])
