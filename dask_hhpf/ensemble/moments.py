"""Weighted moments over all ranks, whose bits do not depend on how the particles are shared out."""

import numpy as np

from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.kernels.moments import Moments, join_moments, merge_moments, partial_moments


def moments_of(peers: Peers, values: np.ndarray, log_weight: np.ndarray, cross: int = 0) -> Moments:
    """Means, and variances or else covariances with the last `cross` columns.

    `values` has a row for each of this rank's particles.
    """
    with peers.phase("reduce"):
        return peers.reduce(
            partial_moments(values, log_weight, peers.edges[peers.rank], cross),
            lambda parts: join_moments(parts, cross),
            lambda nodes: merge_moments([nodes], cross),
        )


def covariance_matrix(peers: Peers, values: np.ndarray, log_weight: np.ndarray) -> np.ndarray:
    return moments_of(peers, values, log_weight, values.shape[1]).variance


def even_weights(log_weight: np.ndarray) -> np.ndarray:
    """Log-weights that count every live particle alike."""
    return np.where(log_weight > -np.inf, 0.0, -np.inf)
