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


@kernel
def transport(
    x: np.ndarray,
    order: np.ndarray,
    log_likelihood: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    tapers: np.ndarray,
    inflation: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Move the particles, which `order` sorts, to equal weights by optimal transport on the line.

    Transport keeps the weighted mean but loses variance, and may put many particles on one point.
    A share of the old anomalies restores the variance and parts them. Returns the new particles and
    each variable's effective sample size, which is 0 where no particle has any weight.
    """
    count = x.shape[1]
    out, ess, weight = x.copy(), np.full(len(x), float(count)), np.empty(count)
    for i in range(len(x)):
        weight[:] = 0.0
        for entry in range(starts[i], starts[i + 1]):
            taper, row = tapers[entry], log_likelihood[columns[entry]]
            for n in range(count):
                weight[n] += taper * row[n]
        peak = weight.max()
        if peak == -np.inf:
            ess[i] = 0.0
        if starts[i] == starts[i + 1] or peak == -np.inf:
            continue
        total = squares = mean = variance = 0.0
        for n in range(count):
            weight[n] = np.exp(weight[n] - peak)
            total += weight[n]
        for n in range(count):
            weight[n] /= total
            squares += weight[n] ** 2
            mean += weight[n] * x[i, n]
        for n in range(count):
            variance += weight[n] * (x[i, n] - mean) ** 2
        ess[i] = 1 / squares

        # The particle of rank r takes the mean of the r-th N-quantile of the weighted ensemble.
        source, left, moved = 0, count * weight[order[i, 0]], 0.0
        for rank in range(count):
            wanted, value = 1.0, 0.0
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
        variance *= (1 - 1 / count) / max(1 - squares, 1e-9)
        centre, before, overlap = x[i].mean(), 0.0, 0.0
        for n in range(count):
            before += (x[i, n] - centre) ** 2 / count
            overlap += (x[i, n] - centre) * out[i, n] / count
        root = np.sqrt(overlap**2 + before * (variance - moved))
        share = (root - overlap) / before if before > 0 and variance > moved else 0.0
        for n in range(count):
            weight[n] = x[i, n] - centre
            out[i, n] += share * weight[n]
        factor = give_back(weight, out[i], inflation)
        for n in range(count):
            out[i, n] = mean + factor * out[i, n]
    return out, ess
