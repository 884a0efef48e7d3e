"""What runs on the workers. A task may run twice, so none changes its arguments."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_hhpf.engine.exchange import Routes, routes
from dask_hhpf.ensemble import rescue as rescuing
from dask_hhpf.ensemble.estimate import Summary, Tally
from dask_hhpf.ensemble.importance import Decision
from dask_hhpf.ensemble.problem import Moved, Problem, Row, Shard
from dask_hhpf.ensemble.regions import Piece, Region, join, piece_of
from dask_hhpf.ensemble.trajectories import Journey

Make = Callable[..., Shard]


def item(_: Any, value: Any, index: Any) -> Any:
    return value[index]


def as_it_is(_: Any, shard: Shard) -> Shard:
    return shard


def restore(_: Any, checkpoint: Any, first: int, stop: int) -> Shard:
    return Shard(first, *checkpoint.read(first, stop))


def save(problem: Problem, checkpoint: Any, make: Make, *arguments: Any) -> Shard | None:
    """Write the shard to the checkpoint, or without one hand it back."""
    shard = make(problem, *arguments)
    return shard if checkpoint is None else checkpoint.write(*shard)


def propagate(problem: Problem, row: Row, make: Make, *arguments: Any) -> Moved:
    return problem.filter._propagate(problem, make(problem, *arguments), row)


def forecast(problem: Problem, row: Row, make: Make, *arguments: Any) -> Moved:
    return Journey(problem, make(problem, *arguments), row).unweighed()


def rescue(problem: Problem, parts: list[Moved], row: Row, ess: float) -> tuple[Moved, int]:
    shards, before, predicted, unexplained, dead, out_of_range, _ = zip(*parts, strict=True)
    _, *states = zip(*shards, strict=True)
    whole = Moved(
        Shard(0, *map(np.concatenate, states)),
        np.concatenate(before),
        np.concatenate(predicted),
        None if unexplained[0] is None else np.concatenate(unexplained),
        sum(dead),
        sum(out_of_range),
    )
    return rescuing.rescue(problem, whole, row, ess)


def cut(_: Any, rescued: tuple[Moved, int], first: int, stop: int) -> Moved:
    """The slots from `first` to `stop`. The first shard carries the counts."""
    whole, own = rescued[0], slice(first, stop)
    return Moved(
        Shard(first, *(array[own] for array in whole.shard[1:])),
        whole.previous_log_weight[own],
        whole.predicted[own],
        None if whole.unexplained is None else whole.unexplained[own],
        0 if first else whole.dead,
        0 if first else whole.out_of_range,
    )


def filter_pass(problem: Problem, method: str, *arguments: Any) -> Any:
    return getattr(problem.filter, method)(problem, *arguments)


def conclude(
    problem: Problem, tallies: list[Tally], row: Row, chunk_size: int
) -> tuple[Summary, Routes, Decision]:
    summary, decision = filter_pass(problem, "_conclude", tallies, row)
    return summary, routes(decision.copies, chunk_size), decision


def regions(problem: Problem, count: int) -> list[Region]:
    return problem.remember("regions", count, lambda: filter_pass(problem, "_regions", count))


def split(problem: Problem, moved: Moved, region: int, count: int) -> Piece:
    return piece_of(moved, regions(problem, count)[region])


def analyse(problem: Problem, pieces: list[Piece], row: Row, region: int, count: int) -> Any:
    return filter_pass(problem, "_analyse", regions(problem, count)[region], join(pieces), row)


def particles_of(_: Any, analysis: Any, first: int, stop: int) -> np.ndarray:
    return analysis[0][first:stop].copy()


def assemble(_: Any, moved: Moved, columns: list[np.ndarray]) -> Shard:
    return moved.shard._replace(slow=np.hstack(columns))
