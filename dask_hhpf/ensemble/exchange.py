"""Resampling across ranks: a survivor keeps its slot, and the k-th copy fills the k-th empty one.

Copies and empty slots both ascend, so a rank mostly trades with its neighbours, and an ancestor
travels once to each rank that needs it.
"""

from bisect import bisect_left, bisect_right
from typing import NamedTuple

import numpy as np

from dask_hhpf.analysis.resampling import SCHEMES
from dask_hhpf.ensemble.peers import Peers, chain
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.kernels.offspring import copies_and_vacancies, parent_of_each, refilled
from dask_hhpf.kernels.random import Stream


class Ancestors(NamedTuple):
    """States, and how many consecutive empty slots each fills."""

    copies: np.ndarray
    slow: np.ndarray
    fast: np.ndarray
    extra: np.ndarray


def resample(
    peers: Peers, shard: Shard, scheme: str, stream: Stream, all_log_weights: np.ndarray | None
) -> Shard:
    """A small ensemble's `all_log_weights` are known to every rank, which saves two exchanges."""
    size, offspring = peers.edges[-1], SCHEMES[scheme]
    if all_log_weights is not None:
        counts = offspring(np.exp(all_log_weights), size, stream, lambda own: (0, own))
        changes = np.column_stack([np.maximum(counts - 1, 0), counts == 0])
        table = np.add.reduceat(changes, peers.edges[:-1])
        return move(peers, shard, counts[shard.first : shard.stop], table)

    def scan(own: int) -> tuple[int, int]:
        every = peers.reduce([own], chain, np.array)
        return int(every[: peers.rank].sum()), int(every.sum())

    return move(peers, shard, offspring(np.exp(shard.log_weight), size, stream, scan))


def move(peers: Peers, shard: Shard, counts: np.ndarray, table: np.ndarray | None = None) -> Shard:
    """`counts` are the shard's offspring, and `table` each rank's extra copies and empty slots."""
    rank, (parents, parent_edges, vacant) = peers.rank, copies_and_vacancies(counts)
    if table is None:
        table = peers.reduce([(int(parent_edges[-1]), len(vacant))], chain, np.array)
    copy_edges, empty_edges = ([0, *column] for column in np.cumsum(table, axis=0).T.tolist())
    own_copies, own_empty = copy_edges[rank : rank + 2], empty_edges[rank : rank + 2]

    outgoing = {}
    for destination in _overlapping(empty_edges, *own_copies):
        if destination != rank:
            wanted = empty_edges[destination : destination + 2]
            copies = np.diff((own_copies[0] + parent_edges).clip(*wanted))
            slots = parents[copies > 0]
            outgoing[destination] = Ancestors(
                copies[copies > 0], shard.slow[slots], shard.fast[slots], shard.extra[slots]
            )
    foreign = [source for source in _overlapping(copy_edges, *own_empty) if source != rank]
    arrived = peers.swap(outgoing, foreign)

    def filled_by(source: int) -> np.ndarray:
        first, stop = (max(edge - own_empty[0], 0) for edge in copy_edges[source : source + 2])
        return vacant[first:stop]

    slots, first = filled_by(rank), max(own_empty[0] - own_copies[0], 0)
    ancestors = parent_of_each(parents, parent_edges, first, first + len(slots))
    slow, fast, extra = (
        refilled(own.reshape(len(own), -1), slots, ancestors).reshape(own.shape)
        if own.size
        else own
        for own in (shard.slow, shard.fast, shard.extra)
    )
    for source, sent in zip(foreign, arrived, strict=True):
        slots, rows = filled_by(source), np.repeat(np.arange(len(sent.copies)), sent.copies)
        for own, theirs in zip((slow, fast, extra), sent[1:], strict=True):
            if own.size:
                own[slots] = theirs[rows]
    return Shard(shard.first, slow, fast, np.full(len(counts), -np.log(peers.edges[-1])), extra)


def _overlapping(edges: list[int], first: int, stop: int) -> list[int]:
    """The ranks whose range between `edges` shares a number with that from `first` to `stop`."""
    near = range(bisect_right(edges, first) - 1, bisect_left(edges, stop))
    return [rank for rank in near if max(edges[rank], first) < min(edges[rank + 1], stop)]
