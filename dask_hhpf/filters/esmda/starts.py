"""What ES-MDA updates: each member's starting state, and beside it any tracked numbers."""

import numpy as np
from scipy import special

from dask_hhpf.ensemble import moves
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.extensions.tracking.ranges import BLOCK as TRACKED
from dask_hhpf.extensions.tracking.ranges import HALF_RANGE, from_normal

_NEAREST_TO_AN_END = 1e-12  # As a share of the range.


def starts_of(shard: Shard) -> np.ndarray:
    """A tracked number's uniform prior is mapped to a normal one, so that it keeps its range."""
    scaled = shard.blocks.get(TRACKED, shard.slow[:, :0])
    shares = ((1 + scaled / HALF_RANGE) / 2).clip(_NEAREST_TO_AN_END, 1 - _NEAREST_TO_AN_END)
    return np.hstack([shard.slow, special.ndtri(shares)], dtype=np.float64)


def sites_of(problem: FilterProblem, starts: np.ndarray) -> np.ndarray:
    columns = np.arange(starts.shape[1])
    return np.where(columns < problem.system.slow.size, columns, -1)


def within_bounds(ensemble: Ensemble, old: np.ndarray, new: np.ndarray) -> np.ndarray:
    system = ensemble.problem.system
    if not system.bounds:
        return new
    size = system.slow.size
    log_weight = ensemble.shard.log_weight
    slow = moves.bent(ensemble.peers, system.bounds, old[:, :size], new[:, :size], log_weight)
    return np.hstack([slow, new[:, size:]])


def started(problem: FilterProblem, prior: Shard, starts: np.ndarray) -> Shard:
    """The `prior`, with these starts in place of its own."""
    slow, normal = np.split(starts, [problem.system.slow.size], axis=1)
    slow = np.array(slow, prior.slow.dtype, order="C")
    integers = problem.system.slow.integers
    slow[:, integers] = np.rint(slow[:, integers])
    blocks = {}
    for total in problem.totals:
        moved = total.initial(slow - prior.slow, problem.system.clock.t_at_start)
        blocks[total.name] = prior.blocks[total.name] + moved
    if normal.size:
        blocks[TRACKED] = from_normal(normal)
    return prior._replace(slow=slow).with_blocks(blocks)
