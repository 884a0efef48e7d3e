"""Resampling across ranks: a survivor keeps its slot, and the k-th copy fills the k-th empty one.

Copies and empty slots both ascend, so a rank mostly trades with its neighbours, and an ancestor
travels once to each rank that needs it. Where many ranks need one, it is passed down a tree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.analysis.resampling import SCHEMES
from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.kernels.moments import exponentials
from dask_hhpf.kernels.offspring import copies_and_vacancies, parent_of_each, refilled
from dask_hhpf.kernels.random import Stream

_BRANCHES = 8
_BYTES_AT_ONCE = 2**23


class Ancestors(NamedTuple):
    """Rows of each array that is copied. Row k makes the copies from `edges[k]` to the next."""

    edges: np.ndarray
    arrays: list[np.ndarray]

    def making(self, first: int, stop: int, rows: np.ndarray | None = None) -> "Ancestors":
        """Only those copies. If `rows` are given, the k-th ancestor is row `rows[k]`."""
        edges = self.edges.clip(first, stop)
        used = np.flatnonzero(np.diff(edges))
        taken = used if rows is None else rows[used]
        return Ancestors(np.append(edges[used], edges[-1]), [a[taken] for a in self.arrays])


def resample(
    peers: Peers,
    shard: Shard,
    blocks: Sequence[str],
    scheme: str,
    stream: Stream,
    all_log_weights: np.ndarray | None,
    may_overwrite_fast: bool = False,
) -> Shard:
    """These `blocks` are copied with the states.

    A small ensemble's `all_log_weights` are known to every rank, which saves two exchanges.
    """
    size = peers.edges[-1]
    offspring = SCHEMES[scheme]

    def scan(total_here: int) -> tuple[int, int]:
        totals = peers.reduce(np.array([total_here]), np.concatenate, np.array)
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
    in_place = shard.fast if may_overwrite_fast else None
    slow, fast, *copied = _copy_ancestors(peers, arrays, counts, table, in_place)
    resampled = Shard(shard.first, slow, fast, np.full(len(counts), -np.log(size)), shard.blocks)
    return resampled.with_blocks(dict(zip(blocks, copied, strict=True)))


def _copy_ancestors(
    peers: Peers,
    arrays: list[np.ndarray],
    counts: np.ndarray,
    table: np.ndarray | None,
    in_place: np.ndarray | None,
) -> list[np.ndarray]:
    """`counts` are this rank's offspring, and `table` each rank's extra copies and empty slots."""
    rank = peers.rank
    parents, parent_edges, vacant = copies_and_vacancies(counts)
    if table is None:
        table = peers.reduce(np.array([[parent_edges[-1], len(vacant)]]), np.concatenate, np.array)
    copy_edges, empty_edges = np.vstack([[0, 0], np.cumsum(table, axis=0)]).T
    first_copy, stop_copy = copy_edges[rank : rank + 2].tolist()
    first_empty, stop_empty = empty_edges[rank : rank + 2].tolist()
    arrived = []
    if len(table) > 1:
        own = Ancestors(first_copy + parent_edges, arrays)
        arrived = _exchange(peers, own, parents, copy_edges, empty_edges)

    slots = vacant[max(first_copy - first_empty, 0) : max(stop_copy - first_empty, 0)]
    first = max(first_empty - first_copy, 0)
    ancestors = parent_of_each(parents, parent_edges, first, first + len(slots))
    results = []
    for array in arrays:
        if array is in_place:
            _fill(array, slots, array, ancestors)
        elif array.size:
            array = refilled(array.reshape(len(array), -1), slots, ancestors).reshape(array.shape)
        results.append(array)
    for sent in arrived:
        edges = sent.edges.clip(first_empty, stop_empty) - first_empty
        rows = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        for result, theirs in zip(results, sent.arrays, strict=True):
            _fill(result, vacant[edges[0] : edges[-1]], theirs, rows)
    return results


def _fill(array: np.ndarray, slots: np.ndarray, source: np.ndarray, rows: np.ndarray) -> None:
    """`array[slots] = source[rows]`, without a copy of them all in between."""
    if array.size:
        at_once = max(_BYTES_AT_ONCE // array[0].nbytes, 1)
        for start in range(0, len(slots), at_once):
            array[slots[start : start + at_once]] = source[rows[start : start + at_once]]


def _exchange(
    peers: Peers,
    own: Ancestors,
    parents: np.ndarray,
    copy_edges: np.ndarray,
    empty_edges: np.ndarray,
) -> list[Ancestors]:
    """The other ranks' ancestors that fill empty slots here. Each round is a level of the trees."""
    rank = peers.rank

    def for_each(
        ancestors: Ancestors, ranks: list[int], rows: np.ndarray | None
    ) -> dict[int, Ancestors]:
        return {
            branch[0]: ancestors.making(empty_edges[branch[0]], empty_edges[branch[-1] + 1], rows)
            for branch in _branches(ranks)
        }

    def destinations(source: int) -> list[int]:
        ranks = _overlapping(empty_edges, *copy_edges[source : source + 2])
        return [other for other in ranks if other != source]

    sources = _overlapping(copy_edges, *empty_edges[rank : rank + 2])
    places = [_place(rank, source, destinations(source)) for source in sources if source != rank]
    outgoing = for_each(own, destinations(rank), parents)
    arrived = []
    for level in range(_levels(copy_edges, empty_edges)):
        due = [place for place in places if place.level == level]
        received = peers.swap(outgoing, [place.sender for place in due])
        outgoing = {}
        for place, ancestors in zip(due, received, strict=True):
            outgoing |= for_each(ancestors, place.below, None)
        arrived += received
    return arrived


class _Place(NamedTuple):
    """A rank's, in the tree down which one source's ancestors go."""

    level: int
    sender: int
    below: list[int]


def _place(rank: int, source: int, destinations: list[int]) -> _Place:
    place = _Place(-1, source, destinations)
    sender = source
    while sender != rank:
        branch = next(b for b in _branches(place.below) if b[0] <= rank <= b[-1])
        place = _Place(place.level + 1, sender, branch[1:])
        sender = branch[0]
    return place


def _branches(ranks: list[int]) -> list[list[int]]:
    """Consecutive groups. The first rank of each passes on what the others need."""
    size = max(-(-len(ranks) // _BRANCHES), 1)
    return [ranks[start : start + size] for start in range(0, len(ranks), size)]


def _levels(copy_edges: np.ndarray, empty_edges: np.ndarray) -> int:
    """Enough for the deepest tree."""
    if len(copy_edges) <= _BRANCHES + 2:
        return 1
    reached = np.searchsorted(np.unique(empty_edges), copy_edges)
    destinations = int(np.diff(reached).max()) + 1
    levels = 0
    while destinations:
        destinations = -(-destinations // _BRANCHES) - 1
        levels += 1
    return levels


def _overlapping(edges: np.ndarray, first: int, stop: int) -> list[int]:
    """The ranks whose range between `edges` shares a number with that from `first` to `stop`."""
    return np.flatnonzero(np.maximum(edges[:-1], first) < np.minimum(edges[1:], stop)).tolist()
