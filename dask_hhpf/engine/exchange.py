"""Resampling across chunks: an ancestor travels once to each chunk that needs it."""

from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.ensemble.importance import Decision
from dask_hhpf.ensemble.problem import Moved, Problem, Shard
from dask_hhpf.ensemble.resampling import Copies


class Parcel(NamedTuple):
    slots: np.ndarray
    slow: np.ndarray
    fast: np.ndarray


class Routes(NamedTuple):
    """Which (source, destination) chunks exchange ancestors, and how many travel in all."""

    pairs: tuple[tuple[int, int], ...] = ()
    travellers: int = 0


def routes(copies: Copies | None, chunk_size: int) -> Routes:
    """Sources and empty slots both ascend, so there are fewer than two pairs per chunk."""
    if copies is None:
        return Routes()
    source, destination = copies.source // chunk_size, copies.empty // chunk_size
    crossing = source != destination
    slots, source, destination = copies.source[crossing], source[crossing], destination[crossing]
    new_destination = np.diff(destination, prepend=-1) != 0
    new_pair = new_destination | (np.diff(source, prepend=-1) != 0)
    travellers = np.count_nonzero(new_destination | (np.diff(slots, prepend=-1) != 0))
    pairs = zip(source[new_pair].tolist(), destination[new_pair].tolist(), strict=True)
    return Routes(tuple(pairs), int(travellers))


def _into(copies: Copies, first: int, stop: int) -> Copies:
    own = slice(*np.searchsorted(copies.empty, np.array([first, stop], copies.empty.dtype)))
    return Copies(copies.empty[own], copies.source[own])


def pack(_: Problem, moved: Moved, decision: Any, first: int, stop: int) -> Parcel:
    """This shard's ancestors of the slots from `first` to `stop`."""
    shard, slots = moved.shard, np.unique(_into(decision.copies, first, stop).source)
    slots = slots[(slots >= shard.first) & (slots < shard.first + len(shard.slow))]
    return Parcel(slots, shard.slow[slots - shard.first], shard.fast[slots - shard.first])


def settle(problem: Problem, moved: Moved, decision: Decision, parcels: list[Parcel]) -> Shard:
    """The shard with normalised weights, resampled if that was decided."""
    shard, count = moved.shard, len(moved.shard.slow)
    if decision.copies is None:
        return shard._replace(log_weight=shard.log_weight - decision.log_total)
    empty, source = _into(decision.copies, shard.first, shard.first + count)
    empty, ancestors = empty - shard.first, np.arange(count)
    ancestors[empty] = source - shard.first
    # Ancestors in other shards are out of range here, and are then filled in from the parcels.
    slow, fast = (states.take(ancestors, axis=0, mode="clip") for states in shard[1:3])
    for parcel in parcels:
        served = (source >= parcel.slots[0]) & (source <= parcel.slots[-1])
        rows = np.searchsorted(parcel.slots, source[served])
        slow[empty[served]], fast[empty[served]] = parcel.slow[rows], parcel.fast[rows]
    return Shard(shard.first, slow, fast, np.full(count, -np.log(problem.filter.particles)))
