"""Resampling across ranks: a survivor keeps its slot, and the k-th copy fills the k-th empty one.

Copies and empty slots both ascend, so a rank mostly trades with its neighbours, and an ancestor
travels once to each rank that needs it.
"""

from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.peers import Peers, chain
from dask_hhpf.ensemble.resampling import SCHEMES
from dask_hhpf.ensemble.shards import Shard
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

    counts = offspring(np.exp(shard.log_weight), size, stream, scan)
    own = int(np.maximum(counts - 1, 0).sum()), int(np.count_nonzero(counts == 0))
    return move(peers, shard, counts, peers.reduce([own], chain, np.array))


def move(peers: Peers, shard: Shard, counts: np.ndarray, table: np.ndarray) -> Shard:
    """`counts` are the shard's offspring, and `table` each rank's extra copies and empty slots."""
    copy_edges, empty_edges = np.vstack([[0, 0], table.cumsum(axis=0)]).T
    rank, parents = peers.rank, np.flatnonzero(counts > 1)
    parent_edges = copy_edges[rank] + np.concatenate([[0], np.cumsum(counts[parents] - 1)])

    def serving(destination: int) -> tuple[np.ndarray, np.ndarray]:
        copies = np.diff(parent_edges.clip(*empty_edges[destination : destination + 2]))
        return parents[copies > 0], copies[copies > 0]

    outgoing = {}
    for destination in _overlapping(empty_edges, *copy_edges[rank : rank + 2]):
        if destination != rank:
            slots, copies = serving(destination)
            outgoing[destination] = Ancestors(
                copies, shard.slow[slots], shard.fast[slots], shard.extra[slots]
            )
    sources = _overlapping(copy_edges, *empty_edges[rank : rank + 2])
    foreign = [source for source in sources if source != rank]
    arrived = dict(zip(foreign, peers.swap(outgoing, foreign), strict=True))

    cuts = (copy_edges[sources[1:]] - empty_edges[rank]).tolist()
    filled = dict(zip(sources, np.split(np.flatnonzero(counts == 0), cuts), strict=False))
    ancestors = np.arange(len(counts))
    if rank in filled:
        ancestors[filled[rank]] = np.repeat(*serving(rank))
    slow, fast, extra = (
        own.take(ancestors, axis=0) for own in (shard.slow, shard.fast, shard.extra)
    )
    for source, sent in arrived.items():
        rows = np.repeat(np.arange(len(sent.copies)), sent.copies)
        slow[filled[source]], fast[filled[source]] = sent.slow[rows], sent.fast[rows]
        extra[filled[source]] = sent.extra[rows]
    return Shard(shard.first, slow, fast, np.full(len(counts), -np.log(peers.edges[-1])), extra)


def _overlapping(edges: np.ndarray, first: int, stop: int) -> list[int]:
    """The ranks whose range between `edges` shares a number with that from `first` to `stop`."""
    return np.flatnonzero(np.diff(edges.clip(first, stop))).tolist()
