"""A random rotation of the anomalies, which keeps their mean and covariance."""

import numpy as np
from scipy import linalg

from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream

_LARGEST_GROUP = 128


class Rotation:
    """Of `count` particles, in random groups so that its cost grows only as they do."""

    def __init__(self, count: int, stream: Stream, amount: float = 1.0) -> None:
        order = np.argsort(stream.split("groups").uniform(count))
        self._groups = np.array_split(order, -(-count // _LARGEST_GROUP))
        sizes = set(map(len, self._groups))
        self._matrices = {size: _keeping_ones(size, stream, amount) for size in sizes}

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """For (particles, variables). A column's result does not depend on the other columns."""
        rotated = np.empty(states.shape)
        for group in self._groups:
            first = states[group[0]].astype(np.float64)  # A constant then stays exactly so.
            rotated[group] = (
                first + multiply(self._matrices[len(group)], (states[group] - first).T).T
            )
        return rotated


def _keeping_ones(size: int, stream: Stream, amount: float) -> np.ndarray:
    """An orthogonal matrix that maps a vector of ones to itself."""
    turn = np.eye(size)
    if size > 1:
        turn[1:, 1:] = _orthogonal(stream.normal(size - 1, size - 1), amount)
    normal = np.full(size, size**-0.5) + np.eye(size)[0]
    mirror = np.eye(size) - 2 * np.outer(normal, normal) / (normal @ normal)
    return mirror @ turn @ mirror


def _orthogonal(draws: np.ndarray, amount: float) -> np.ndarray:
    """Uniform among all, or under an `amount` of 1, by angles of up to about `amount` times π."""
    if amount >= 1:
        q, r = np.linalg.qr(draws)
        return q * np.sign(r.diagonal())
    # By the semicircle law, the eigenvalues of G - Gᵀ reach √(8 n).
    return linalg.expm(amount * np.pi * (draws - draws.T) / np.sqrt(8 * len(draws)))
