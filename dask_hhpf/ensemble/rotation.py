"""A random rotation of the anomalies, which keeps their mean and covariance."""

import numpy as np

from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.kernels.products import multiply
from dask_hhpf.kernels.random import Stream

_LARGEST_GROUP = 128


class Rotation:
    """Of `count` particles, in random groups so that its cost grows only as they do."""

    def __init__(self, count: int, stream: Stream) -> None:
        order = np.argsort(stream.split("groups").uniform(count))
        self._groups = np.array_split(order, -(-count // _LARGEST_GROUP))
        self._matrices = {size: _keeping_ones(size, stream) for size in set(map(len, self._groups))}

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """For (particles, variables). A column's result does not depend on the other columns."""
        rotated = np.empty(states.shape)
        for group in self._groups:
            first = states[group[0]].astype(np.float64)  # A constant then stays exactly so.
            rotated[group] = (
                first + multiply(self._matrices[len(group)], (states[group] - first).T).T
            )
        return rotated


def rotated(states: np.ndarray, readings: Readings) -> np.ndarray:
    """All the live particles' `states`, by the row's rotation, if it has any readings."""
    problem, key = readings.problem, (readings.row.number, len(states))
    if not readings.size:
        return states
    return problem.remember(
        "rotation", key, lambda: Rotation(key[1], problem.stream("rotate", key[0]))
    )(states)


def _keeping_ones(size: int, stream: Stream) -> np.ndarray:
    """Uniform among the orthogonal matrices that map a vector of ones to itself."""
    turn = np.eye(size)
    if size > 1:
        q, r = np.linalg.qr(stream.normal(size - 1, size - 1))
        turn[1:, 1:] = q * np.sign(r.diagonal())
    normal = np.full(size, size**-0.5) + np.eye(size)[0]
    mirror = np.eye(size) - 2 * np.outer(normal, normal) / (normal @ normal)
    return mirror @ turn @ mirror
