"""Give each thread a share of the particles that suits its worker's speed and memory."""

import heapq
import math
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.engine import sizing
from dask_hhpf.engine.chunking import Chunking
from dask_hhpf.engine.speeds import Pace

_WORTHWHILE = 1.25  # The gain in speed for which workers are left out.


class Shares(NamedTuple):
    """Rank r runs on `workers[r]`, and has the slots from `edges[r]` to `edges[r + 1]`."""

    workers: list[str]
    edges: list[int]
    chunk_size: int
    grain: int | None
    fits: bool = True  # Whether every worker has room for its share.

    def particles(self) -> Counter[str]:
        """Of each worker."""
        counts: Counter[str] = Counter()
        for worker, count in zip(self.workers, np.diff(self.edges).tolist(), strict=True):
            counts[worker] += count
        return counts


def row_seconds(shares: Shares, paces: Mapping[str, Pace]) -> float:
    """How long the slowest rank would take."""
    ranks = [paces[worker] for worker in shares.workers]
    counts = np.diff(shares.edges).tolist()
    even = max(pace.row for pace in ranks) / len(ranks)
    longest = max(pace.particle * count for pace, count in zip(ranks, counts, strict=True))
    if shares.grain:  # Idle ranks help, but each still does its first piece.
        together = shares.edges[-1] / sum(1 / pace.particle for pace in ranks)
        first_piece = shares.grain * max(pace.particle for pace in ranks)
        longest = min(longest, max(together, first_piece))
    return longest + even


def share_out(
    chunking: Chunking,
    threads: Sequence[str],
    paces: Mapping[str, Pace],
    rooms: Mapping[str, float],
    chunk_size: int | None = None,
) -> Shares:
    """`threads` names each worker once for each of its threads. `rooms` are a thread's bytes.

    A worker gets nothing if it would only hold the others up.
    """
    shares = _among(chunking, threads, paces, rooms, chunk_size)
    # All ranks take an even part of some work, so the slowest worker sets the time of that.
    usual = statistics.median_low(paces[worker].row for worker in threads)
    quick = [worker for worker in threads if paces[worker].row <= usual]
    if len(quick) < len(threads):
        without = _among(chunking, quick, paces, rooms, chunk_size)
        if without.fits and _WORTHWHILE * row_seconds(without, paces) < row_seconds(shares, paces):
            return without
    return shares


def _among(
    chunking: Chunking,
    threads: Sequence[str],
    paces: Mapping[str, Pace],
    rooms: Mapping[str, float],
    chunk_size: int | None,
) -> Shares:
    problem = chunking.problem
    particles = problem.filter.particles
    usual_room = statistics.median_low([rooms[w] for w in threads if rooms[w]] or [math.inf])
    # Chunks are made small enough for any worker that has a fair amount of memory.
    room = min((rooms[w] for w in threads if 10 * rooms[w] >= usual_room), default=math.inf)
    is_uneven = len({paces[worker].particle for worker in threads}) > 1
    useful = chunking.useful_threads()
    shares = None
    # First as the work calls for, then with any number of threads and smaller chunks.
    for most, is_fine in ((useful, is_uneven), (len(threads), True)):
        size = chunk_size or chunking.size(len(threads), is_fine, room)
        capacities = {w: sizing.capacity(problem, size, rooms[w]) for w in set(threads)}
        chosen = _fastest([w for w in threads if capacities[w]], paces, most)
        chunks = -(-particles // size)
        if sum(capacities[worker] for worker in chosen) >= chunks:
            counts = _dealt(
                chunks, [paces[w].particle for w in chosen], [capacities[w] for w in chosen]
            )
            shares = _shares(chosen, counts, size, chunking, len(threads))
            break
    if shares is None:  # Each goes beyond its room by the same factor.
        chosen = list(threads)
        weights = [1 / max(rooms[worker], 1.0) for worker in chosen]
        counts = _dealt(chunks, weights, [chunks] * len(chosen))
        shares = _shares(chosen, counts, size, chunking, len(threads))._replace(fits=False)
    return shares


def _fastest(threads: Sequence[str], paces: Mapping[str, Pace], most: int) -> list[str]:
    """Among equals, one thread of each worker goes before a second of any."""
    taken: Counter[str] = Counter()
    ordered = []
    for worker in threads:
        ordered.append((paces[worker].particle, taken[worker], worker))
        taken[worker] += 1
    return sorted(worker for _, _, worker in sorted(ordered)[:most])


def _dealt(chunks: int, costs: Sequence[float], capacities: Sequence[int]) -> list[int]:
    """Each chunk goes to the thread that would have finished it first."""
    counts = [0] * len(costs)
    queue = [(cost, thread) for thread, cost in enumerate(costs)]
    heapq.heapify(queue)
    for _ in range(chunks):
        _, thread = heapq.heappop(queue)
        counts[thread] += 1
        if counts[thread] < capacities[thread]:
            heapq.heappush(queue, ((counts[thread] + 1) * costs[thread], thread))
    return counts


def _shares(
    threads: Sequence[str], counts: Sequence[int], size: int, chunking: Chunking, available: int
) -> Shares:
    used = [(worker, count) for worker, count in zip(threads, counts, strict=True) if count]
    ends = size * np.cumsum([count for _, count in used])
    edges = [0, *ends.clip(max=chunking.problem.filter.particles).tolist()]
    return Shares([worker for worker, _ in used], edges, size, chunking.grain(available))
