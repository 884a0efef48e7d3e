"""What follows when an analysis moves the particles: bounds, and the states that they carry."""

import numpy as np

from dask_hhpf.ensemble.moments import moments_of
from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import split
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.products import multiply
from dask_hhpf.system.bounds import Bounds

_MOST_REGRESSED = 2000  # Variables.


def bent(
    peers: Peers, bounds: Bounds, old: np.ndarray, new: np.ndarray, log_weight: np.ndarray
) -> np.ndarray:
    """The `new` states, with their moves from the `old` ones bent short of the bounds."""
    size = len(bounds.columns)
    values = np.hstack([new[:, bounds.columns], bounds.outside(new)])
    moments = moments_of(peers, values, log_weight)
    return bounds.bend(old, new, np.sqrt(moments.variance[:size]), moments.mean[size:] > 0)


def past_states(problem: Problem, shard: Shard) -> np.ndarray:
    """The blocks that are updated by regression, side by side."""
    blocks = [shard.blocks[block.name] for block in problem.state.regressed]
    if len(blocks) == 1:
        return blocks[0]
    return np.hstack([np.empty((len(shard.slow), 0)), *blocks])


def regressed(peers: Peers, problem: Problem, shard: Shard, slow: np.ndarray) -> np.ndarray:
    """The `past_states`, moved as their regression on the present says, as that moves to `slow`."""
    old = shard.slow
    size = old.shape[1]
    if size > _MOST_REGRESSED:
        setting = problem.state.regressed[0].setting
        raise InputError(
            f"With {setting} and over {_MOST_REGRESSED:,} variables, a filter must update by "
            f"regions, or give `move` the new `past`. Change the filter, or remove {setting}."
        )
    past = past_states(problem, shard)
    covariances = moments_of(peers, np.hstack([past, old, old]), shard.log_weight, size).variance
    cross, present = np.split(covariances[:-size], [past.shape[1]])
    spread = np.sqrt(np.where(present.diagonal() > 0, present.diagonal(), 1.0))
    inverse = np.linalg.pinv(present / np.outer(spread, spread), 1e-12, hermitian=True)
    return past + multiply(cross / spread @ inverse / spread, slow - old)


def with_past(peers: Peers, problem: Problem, shard: Shard, past: np.ndarray) -> Shard:
    """With new `past_states`, which are kept within the bounds."""
    blocks = problem.state.regressed
    columns = split(past, {block.name: block.size for block in blocks})
    changed = {}
    for block in blocks:
        new = np.array(columns[block.name], np.float64)
        if (bounds := problem.system.bounds) and block.variables is None:
            layers = block.size // shard.slow.shape[1]
            old = np.split(shard.blocks[block.name], layers, axis=1)
            pairs = zip(old, np.split(new, layers, axis=1), strict=True)
            new = np.hstack([bent(peers, bounds, *pair, shard.log_weight) for pair in pairs])
        changed[block.name] = new
    return shard.with_blocks(changed)
