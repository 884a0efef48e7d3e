"""Resample each block of the state by its own weights. Each rank does a range of the blocks.

Here a block is a group of slow variables. What the `State` calls blocks goes along with them.
"""

from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.estimate import AllLost
from dask_hhpf.ensemble.parts import Parts
from dask_hhpf.ensemble.peers import Peers, chain
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.regroup import share_out, to_particles, to_regions
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Update
from dask_hhpf.kernels.blockwise import ancestors_by_block
from dask_hhpf.kernels.random import Stream


class Weighed(NamedTuple):
    """Before the resampling: what each block's weights were worth, and each variable's moments."""

    log_evidence: np.ndarray
    ess: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    alive: int  # Particles.


class _Columns(NamedTuple):
    """Of the slow states, and then of all that particles carry of each variable."""

    carried: list[str]
    order: np.ndarray  # Sorts them by block.
    owners: np.ndarray  # The block of each, in that order.

    @classmethod
    def of(cls, problem: Problem, block_of_variable: np.ndarray) -> "_Columns":
        carried = []
        owners = [block_of_variable]
        for each in problem.state.copied:
            if each.variables is not None:
                layer = block_of_variable[each.variables]
            elif each.update is Update.REGRESS:
                layer = block_of_variable
            else:
                continue
            carried.append(each.name)
            owners.append(np.tile(layer, each.size // len(layer)))
        order = np.argsort(np.concatenate(owners), stable=True)
        return cls(carried, order, np.concatenate(owners)[order])


def resample_blocks(
    peers: Peers,
    problem: Problem,
    shard: Shard,
    block_of_variable: np.ndarray,
    log_factors: np.ndarray,
    stream: Stream,
) -> tuple[Shard, Weighed]:
    """`log_factors` (particles, blocks) multiply the weights. Lost particles stay lost."""
    columns = problem.memo.get("columns", None, lambda: _Columns.of(problem, block_of_variable))
    arrays = [shard.slow, *(shard.blocks[name] for name in columns.carried)]
    values = np.hstack(arrays, dtype=float).take(columns.order, axis=1)
    ranges = share_out(log_factors.shape[1], len(peers.edges) - 1)
    edges = columns.owners.searchsorted([*(own.start for own in ranges), ranges[-1].stop])
    parts = Parts.of(
        np.column_stack([shard.log_weight, log_factors[:, own], values[:, first:stop]])
        for own, first, stop in zip(ranges, edges[:-1], edges[1:], strict=True)
    )

    whole = to_regions(peers, parts)
    copies = np.empty((peers.edges[-1], 0))
    found = []
    if whole is not None:
        own = ranges[peers.rank]
        here = slice(edges[peers.rank], edges[peers.rank + 1])
        owners = columns.owners[here] - own.start
        is_slow = columns.order[here] < shard.slow.shape[1]
        copies, summary = _resampled(whole, own.stop - own.start, owners, is_slow, stream)
        found.append(summary)
    values[:, columns.order] = to_particles(peers, copies)

    by_rank = peers.reduce(found, chain, list)
    log_evidence, ess, mean, variance, _ = map(np.hstack, zip(*by_rank, strict=True))
    in_order = np.argsort(columns.order[columns.order < shard.slow.shape[1]])
    alive = by_rank[0].alive
    weighed = Weighed(log_evidence, ess, mean[in_order], variance[in_order], alive)

    log_weight = np.where(shard.log_weight > -np.inf, -np.log(alive), -np.inf)
    slow, *carried = np.split(values, np.cumsum([array.shape[1] for array in arrays[:-1]]), axis=1)
    shard = shard._replace(slow=np.array(slow, shard.slow.dtype), log_weight=log_weight)
    changed = zip(columns.carried, map(np.ascontiguousarray, carried), strict=True)
    return shard.with_blocks(dict(changed)), weighed


def _resampled(
    whole: np.ndarray, blocks: int, owners: np.ndarray, is_slow: np.ndarray, stream: Stream
) -> tuple[np.ndarray, Weighed]:
    """`whole` has every particle's log-weight, its factors for so many `blocks`, and its values."""
    log_weight, log_factors, values = np.split(whole, [1, 1 + blocks], axis=1)
    live = np.flatnonzero(log_weight[:, 0] > -np.inf)
    if not live.size:
        raise AllLost(len(whole))
    # One offset for all blocks, so that nothing depends on their order.
    offset = stream.uniform(1)
    log_weights = np.ascontiguousarray((log_weight[live] + log_factors[live]).T)
    ancestors, weights, log_totals, ess = ancestors_by_block(log_weights, offset)
    copies = np.array(values)
    copies[live] = np.take_along_axis(values[live], ancestors.T[:, owners], axis=0)

    slow = np.ascontiguousarray(values[live][:, is_slow].T)
    weights = weights[owners[is_slow]]
    first = slow[:, :1]  # About it, a variable that is known keeps its very value.
    shift = (weights * (slow - first)).sum(axis=1, keepdims=True)
    variance = (weights * (slow - first - shift) ** 2).sum(axis=1)
    return copies, Weighed(log_totals, ess, np.ravel(first + shift), variance, len(live))
