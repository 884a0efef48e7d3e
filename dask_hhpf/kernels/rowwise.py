"""Single passes over the particles, where NumPy would make several and loop over a short axis."""

import numpy as np

from dask_hhpf.kernels.cache import kernel


@kernel
def squared_distances(rows: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """For each row, the sum of (row - `centre`)² / `variance`."""
    out, precision = np.empty(len(rows)), 1 / variance
    for particle in range(len(rows)):
        total = 0.0
        for i in range(centre.size):
            total += (rows[particle, i] - centre[i]) ** 2 * precision[i]
        out[particle] = total
    return out


@kernel
def count_beyond(values: np.ndarray, limit: float) -> int:
    """How many of the flat `values` are NaN or larger in size than `limit`."""
    count = 0
    for i in range(values.size):
        count += not abs(values[i]) <= limit
    return count


@kernel
def race(
    weight: np.ndarray, uniform: np.ndarray, first: int, classes: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By class of slots: the highest w / -log u, its index, and the total in units of 2⁻⁶²."""
    scores, winners = np.zeros(classes), np.zeros(classes, np.int64)
    totals, own = np.zeros(classes, np.int64), np.uint64(first % classes)
    for i in range(weight.size):
        totals[own] += np.int64(weight[i] * 2.0**62)
        # As -log u exceeds 1 - u, most are ruled out without a logarithm.
        if weight[i] > 0.99 * scores[own] * (1 - uniform[i]):
            score = weight[i] / -np.log(uniform[i])
            if score > scores[own]:
                scores[own], winners[own] = score, i
        own = own + np.uint64(1) if np.int64(own) + 1 < classes else np.uint64(0)
    return scores, winners, totals


@kernel
def centred(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean and unbiased variance, and its anomalies as a row."""
    count, size = rows.shape
    mean, variance, anomalies = np.zeros(size), np.zeros(size), np.empty((size, count))
    for particle in range(count):
        for i in range(size):
            mean[i] += rows[particle, i] / count
    for i in range(size):
        for particle in range(count):
            anomalies[i, particle] = rows[particle, i] - mean[i]
            variance[i] += anomalies[i, particle] ** 2
        variance[i] /= count - 1
    return mean, variance, anomalies
