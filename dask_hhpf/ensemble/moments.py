"""Weighted moments over all ranks, whose bits do not depend on how the particles are shared out."""

from collections.abc import Iterator

import numpy as np

from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.kernels.moments import Moments, join_moments, merge_moments, partial_moments

_VALUES_AT_ONCE = 2**20


def moments_of(peers: Peers, values: np.ndarray, log_weight: np.ndarray, cross: int = 0) -> Moments:
    """Means, and variances or else covariances with the last `cross` columns.

    `values` has a row for each of this rank's particles.
    """
    with peers.phase("reduce"):
        nodes = partial_moments(values, log_weight, peers.edges[peers.rank], cross)
        return _total(peers, nodes, cross)


def _total(peers: Peers, nodes_here: np.ndarray, cross: int) -> Moments:
    return peers.reduce(
        nodes_here,
        lambda parts: join_moments(parts, cross),
        lambda nodes: merge_moments([nodes], cross),
    )


def cross_covariance(
    peers: Peers, first: np.ndarray, second: np.ndarray, log_weight: np.ndarray
) -> np.ndarray:
    """Of each column of `first` with each of `second`, without a copy of all their rows."""
    cross = second.shape[1]
    with peers.phase("reduce"):
        nodes = None
        for rows in row_batches(len(first), first.shape[1] + cross):
            both = np.hstack([first[rows], second[rows]])
            slot = peers.edges[peers.rank] + rows.start
            added = partial_moments(both, log_weight[rows], slot, cross)
            nodes = added if nodes is None else join_moments([nodes, added], cross)
        assert nodes is not None
        return _total(peers, nodes, cross).variance[:-cross]


def row_batches(rows: int, columns: int) -> Iterator[slice]:
    """Few enough rows at a time that a temporary array of them stays small."""
    at_once = max(_VALUES_AT_ONCE // columns, 1)
    for start in range(0, rows, at_once):
        yield slice(start, start + at_once)


def covariance_matrix(peers: Peers, values: np.ndarray, log_weight: np.ndarray) -> np.ndarray:
    return moments_of(peers, values, log_weight, values.shape[1]).variance


def even_weights(log_weight: np.ndarray) -> np.ndarray:
    """Log-weights that count every live particle alike."""
    return np.where(log_weight > -np.inf, 0.0, -np.inf)
