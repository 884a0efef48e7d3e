"""Single passes over the particles, where NumPy would make several and loop over a short axis."""

import numpy as np

from dask_hhpf.kernels.cache import kernel

_ROWS_AT_ONCE = 128


@kernel
def gaussian_log_density(rows: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Of each row, for independent columns."""
    out = np.zeros(len(rows))
    log_peak = 0.0
    for i in range(centre.size):
        log_peak -= np.log(2 * np.pi * variance[i]) / 2
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        block = rows[first : first + _ROWS_AT_ONCE]
        total = out[first : first + _ROWS_AT_ONCE]
        for i in range(centre.size):
            middle = centre[i]
            factor = -0.5 / variance[i]
            for particle in range(len(block)):
                total[particle] += (block[particle, i] - middle) ** 2 * factor
        for particle in range(len(block)):
            total[particle] += log_peak
    return out


@kernel
def column_total(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Each row's sum over those columns."""
    total = np.zeros(len(rows))
    for column in columns:
        for particle in range(len(rows)):
            total[particle] += rows[particle, np.uint64(column)]
    return total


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
    scores = np.zeros(classes)
    winners = np.zeros(classes, np.int64)
    totals = np.zeros(classes, np.int64)
    # One turn of all classes at a time, so that the first loop has no branch and vectorises.
    for start in range(-(first % classes), weight.size, classes):
        low = np.uint64(max(-start, 0))
        high = np.uint64(min(classes, weight.size - start))
        offset = np.uint64(start)
        contenders = 0
        for k in range(low, high):
            # As -log u exceeds 1 - u, most are ruled out without a logarithm.
            contenders += weight[offset + k] > 0.99 * scores[k] * (1 - uniform[offset + k])
        for k in range(low, high):
            totals[k] += np.int64(weight[offset + k] * 2.0**62)
        for k in range(low, high if contenders else low):
            i = offset + k
            if weight[i] > 0.99 * scores[k] * (1 - uniform[i]):
                score = weight[i] / -np.log(uniform[i])
                if score > scores[k]:
                    scores[k] = score
                    winners[k] = i
    return scores, winners, totals


@kernel
def centred(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's mean and unbiased variance, and its anomalies as a row."""
    count, size = rows.shape
    mean = np.zeros(size)
    variance = np.zeros(size)
    anomalies = np.empty((size, count))
    for particle in range(count):
        for i in range(size):
            mean[i] += rows[particle, i] / count
    for i in range(size):
        for particle in range(count):
            anomalies[i, particle] = rows[particle, i] - mean[i]
            variance[i] += anomalies[i, particle] ** 2
        variance[i] /= count - 1
    return mean, variance, anomalies
