"""The localized particle update, one variable at a time, with all particles present.

Arrays are (variables or observations, particles). Row i of the compressed matrix (`starts`,
`columns`, `tapers`) lists the observations that reach variable i, and how strongly.
"""

import numpy as np

from dask_hhpf.kernels.cache import kernel, part


@part
def give_back(forecast: np.ndarray, analysis: np.ndarray, inflation: float) -> float:
    """The factor, at most `inflation`, that takes the anomalies back to the forecast's spread.

    A spread that grew by chance is taken back too, or only its falls would be undone.
    """
    before = after = 0.0
    for n in range(forecast.size):
        before += forecast[n] ** 2
        after += analysis[n] ** 2
    return min(max(np.sqrt(before / after), 1 / inflation), inflation) if after > 0 else 1.0


@part
def _weights(
    log_likelihood: np.ndarray,
    columns: np.ndarray,
    tapers: np.ndarray,
    start: int,
    stop: int,
    weight: np.ndarray,
) -> float:
    """Fill in one variable's weights, and return their effective number."""
    weight[:] = 0.0
    for entry in range(start, stop):
        taper = tapers[entry]
        row = log_likelihood[columns[entry]]
        for n in range(weight.size):
            weight[n] += taper * row[n]
    peak = weight.max()
    total = 0.0
    squares = 0.0
    if start == stop or peak == -np.inf:
        return float(weight.size) if start == stop else 0.0
    for n in range(weight.size):
        weight[n] = np.exp(weight[n] - peak)
        total += weight[n]
    for n in range(weight.size):
        weight[n] /= total
        squares += weight[n] ** 2
    return 1 / squares


@kernel
def transport(
    x: np.ndarray,
    order: np.ndarray,
    log_likelihood: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    tapers: np.ndarray,
    inflation: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Move the particles, which `order` sorts, to equal weights by optimal transport on the line.

    Transport keeps the weighted mean but loses variance, and may put many particles on one point.
    A share of the old anomalies restores the variance and parts them. Returns the new particles and
    each variable's effective sample size, which is 0 where no particle has any weight.
    """
    count = x.shape[1]
    out = x.copy()
    ess = np.full(len(x), float(count))
    weight = np.empty(count)
    for i in range(len(x)):
        ess[i] = _weights(log_likelihood, columns, tapers, starts[i], starts[i + 1], weight)
        if starts[i] == starts[i + 1] or ess[i] == 0:
            continue
        mean = variance = 0.0
        for n in range(count):
            mean += weight[n] * x[i, n]
        for n in range(count):
            variance += weight[n] * (x[i, n] - mean) ** 2

        # The particle of rank r takes the mean of the r-th N-quantile of the weighted ensemble.
        source = 0
        left = count * weight[order[i, 0]]
        moved = 0.0
        for rank in range(count):
            wanted = 1.0
            value = 0.0
            while left < wanted and source < count - 1:
                value += left * (x[i, order[i, source]] - mean)
                wanted -= left
                source += 1
                left = count * weight[order[i, source]]
            value += wanted * (x[i, order[i, source]] - mean)
            left -= wanted
            out[i, order[i, rank]] = value
            moved += value * value / count

        # Uneven weights understate a variance. The factor is 1 for equal ones.
        variance *= (1 - 1 / count) / max(1 - 1 / ess[i], 1e-9)
        centre = x[i].mean()
        before = 0.0
        overlap = 0.0
        for n in range(count):
            before += (x[i, n] - centre) ** 2 / count
            overlap += (x[i, n] - centre) * out[i, n] / count
        root = np.sqrt(overlap**2 + before * (variance - moved))
        share = (root - overlap) / before if before > 0 and variance > moved else 0.0
        for n in range(count):
            weight[n] = x[i, n] - centre
            out[i, n] += share * weight[n]
        factor = give_back(weight, out[i], inflation[i])
        for n in range(count):
            out[i, n] = mean + factor * out[i, n]
    return out, ess


@kernel
def reweigh(
    x: np.ndarray,
    log_likelihood: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    tapers: np.ndarray,
    inflation: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """As `transport`, by a move that is linear in the particles and so keeps a field smooth.

    The anomalies about the weighted mean are scaled by the roots of their weights, and then turned
    so that they sum to zero. That gives the weighted mean and covariance exactly.
    """
    count = x.shape[1]
    out = x.copy()
    ess = np.full(len(x), float(count))
    weight = np.empty(count)
    for i in range(len(x)):
        ess[i] = _weights(log_likelihood, columns, tapers, starts[i], starts[i + 1], weight)
        if starts[i] == starts[i + 1] or ess[i] == 0:
            continue
        centre = x[i].mean()
        mean = 0.0
        total = 0.0
        overlap = 0.0
        for n in range(count):
            mean += weight[n] * x[i, n]
        for n in range(count):
            weight[n] = np.sqrt(count * weight[n])
            out[i, n] = weight[n] * (x[i, n] - mean)
            total += out[i, n]
            overlap += weight[n]
        unbiased = np.sqrt((1 - 1 / count) / max(1 - 1 / ess[i], 1e-9))
        for n in range(count):
            out[i, n] = unbiased * (out[i, n] - (weight[n] + 1) * total / (count + overlap))
            weight[n] = x[i, n] - centre
        factor = give_back(weight, out[i], inflation[i])
        for n in range(count):
            out[i, n] = mean + factor * out[i, n]
    return out, ess
