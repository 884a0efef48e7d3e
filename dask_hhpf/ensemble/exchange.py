"""Resampling across ranks: a survivor keeps its slot, and the k-th copy fills the k-th empty one.

Copies and empty slots both ascend, so a rank mostly trades with its neighbours, and an ancestor
travels once to each rank that needs it.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.analysis.resampling import SCHEMES
from dask_hhpf.ensemble.peers import Peers, chain
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.kernels.moments import exponentials
from dask_hhpf.kernels.offspring import copies_and_vacancies, parent_of_each, refilled
from dask_hhpf.kernels.random import Stream


class Ancestors(NamedTuple):
    """Rows of each array that is copied, and how many consecutive empty slots each row fills."""

    copies: np.ndarray
    arrays: list[np.ndarray]


def resample(
    peers: Peers,
    shard: Shard,
    blocks: Sequence[str],
    scheme: str,
    stream: Stream,
    all_log_weights: np.ndarray | None,
) -> Shard:
    """These `blocks` are copied with the states.

    A small ensemble's `all_log_weights` are known to every rank, which saves two exchanges.
    """
    size = peers.edges[-1]
    offspring = SCHEMES[scheme]

    def scan(total_here: int) -> tuple[int, int]:
        totals = peers.reduce([total_here], chain, np.array)
        return int(totals[: peers.rank].sum()), int(totals.sum())

    if all_log_weights is None:
        counts = offspring(exponentials(shard.log_weight), size, stream, scan)
        table = None
    else:
        all_counts = offspring(
            exponentials(all_log_weights), size, stream, lambda total: (0, total)
        )
        changes = np.column_stack([np.maximum(all_counts - 1, 0), all_counts == 0])
        counts = all_counts[shard.first : shard.stop]
        table = np.add.reduceat(changes, peers.edges[:-1])
    arrays = [shard.slow, shard.fast, *(shard.blocks[name] for name in blocks)]
    slow, fast, *copied = _copy_ancestors(peers, arrays, counts, table)
    resampled = Shard(shard.first, slow, fast, np.full(len(counts), -np.log(size)), shard.blocks)
    return resampled.with_blocks(dict(zip(blocks, copied, strict=True)))


def _copy_ancestors(
    peers: Peers, arrays: list[np.ndarray], counts: np.ndarray, table: np.ndarray | None
) -> list[np.ndarray]:
    """`counts` are this rank's offspring, and `table` each rank's extra copies and empty slots."""
    rank = peers.rank
    parents, parent_edges, vacant = copies_and_vacancies(counts)
    if table is None:
        table = peers.reduce([(int(parent_edges[-1]), len(vacant))], chain, np.array)
    copy_edges, empty_edges = ([0, *column] for column in np.cumsum(table, axis=0).T.tolist())
    copies_here = copy_edges[rank : rank + 2]
    empty_here = empty_edges[rank : rank + 2]

    outgoing = {}
    for destination in _overlapping(empty_edges, *copies_here):
        if destination != rank:
            wanted = empty_edges[destination : destination + 2]
            copies = np.diff((copies_here[0] + parent_edges).clip(*wanted))
            slots = parents[copies > 0]
            outgoing[destination] = Ancestors(copies[copies > 0], [a[slots] for a in arrays])
    foreign = [source for source in _overlapping(copy_edges, *empty_here) if source != rank]
    arrived = peers.swap(outgoing, foreign)

    def filled_by(source: int) -> np.ndarray:
        first, stop = (max(edge - empty_here[0], 0) for edge in copy_edges[source : source + 2])
        return vacant[first:stop]

    slots = filled_by(rank)
    first = max(empty_here[0] - copies_here[0], 0)
    ancestors = parent_of_each(parents, parent_edges, first, first + len(slots))
    results = [
        refilled(array.reshape(len(array), -1), slots, ancestors).reshape(array.shape)
        if array.size
        else array
        for array in arrays
    ]
    for source, sent in zip(foreign, arrived, strict=True):
        slots = filled_by(source)
        rows = np.repeat(np.arange(len(sent.copies)), sent.copies)
        for result, theirs in zip(results, sent.arrays, strict=True):
            if result.size:
                result[slots] = theirs[rows]
    return results


def _overlapping(edges: list[int], first: int, stop: int) -> list[int]:
    """The ranks whose range between `edges` shares a number with that from `first` to `stop`."""
    near = range(bisect_right(edges, first) - 1, bisect_left(edges, stop))
    return [rank for rank in near if max(edges[rank], first) < min(edges[rank + 1], stop)]
