"""The two localized updates. Each treats one variable at a time, with all particles present.

Arrays are (variables or observations, particles). Row i of the compressed matrix (`starts`,
`columns`, `tapers`) lists the observations that reach variable i, and how strongly.
"""

import numpy as np

from dask_hhpf.kernels.cache import kernel, part

# Beyond this sum of squares, the eigenvalues of SᵀS lose the ordinary readings to rounding.
_LARGEST_SQUARES = 1e8


@part
def _give_back(forecast: np.ndarray, analysis: np.ndarray, inflation: float) -> float:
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
        factor = _give_back(weight, out[i], inflation)
        for n in range(count):
            out[i, n] = mean + factor * out[i, n]
    return out, ess


@kernel
def transform(
    anomalies: np.ndarray,
    scaled: np.ndarray,
    innovation: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    tapers: np.ndarray,
    inflation: float,
) -> np.ndarray:
    """The LETKF's analysis, less the forecast mean.

    `scaled` holds the predicted observations' anomalies and `innovation` their mean's miss, both
    divided by the error's standard deviation and by sqrt(N - 1). With S the tapered `scaled`, an
    anomaly a becomes (I + SᵀS)^(-1/2) a, found from the smaller of SᵀS and SSᵀ.
    """
    count = anomalies.shape[1]
    out = anomalies.copy()
    for i in range(len(out)):
        near = starts[i + 1] - starts[i]
        if near == 0:
            continue
        s, miss, squares = np.empty((near, count)), np.empty(near), 0.0
        for j in range(near):
            root, column = np.sqrt(tapers[starts[i] + j]), columns[starts[i] + j]
            miss[j] = root * innovation[column]
            for n in range(count):
                s[j, n] = root * scaled[column, n]
                squares += s[j, n] ** 2
        # The rows of `basis` are the right singular vectors of S times the singular values.
        is_scaled = near < count or _LARGEST_SQUARES < squares < np.inf
        if _LARGEST_SQUARES < squares < np.inf:
            left, sizes, right = np.linalg.svd(s, full_matrices=False)
            values, pull = sizes**2, np.ascontiguousarray(left.T) @ miss
            basis = np.ascontiguousarray(sizes.reshape(-1, 1) * right)
        elif near < count:
            values, vectors = np.linalg.eigh(s @ s.T)
            basis, pull = vectors.T @ s, vectors.T @ miss
        else:
            values, vectors = np.linalg.eigh(s.T @ s)
            basis, pull = np.ascontiguousarray(vectors.T), vectors.T @ (s.T @ miss)
        along, shift = basis @ anomalies[i], 0.0
        for k in range(values.size):
            value = max(values[k], 0.0)
            root = np.sqrt(1 + value)
            shift += along[k] * pull[k] / (1 + value)
            shrink = along[k] * (1.0 if is_scaled else value) / (root * (1 + root))
            for n in range(count):
                out[i, n] -= shrink * basis[k, n]
        factor = _give_back(anomalies[i], out[i], inflation)
        for n in range(count):
            out[i, n] = shift + factor * out[i, n]
    return out
