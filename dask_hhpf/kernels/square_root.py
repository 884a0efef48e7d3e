"""The LETKF's update, one variable at a time. The arrays are as in `localized`.

With S the tapered, scaled anomalies of the readings and G = SᵀS, a variable's anomalies a become
a + G g(G) a, and its mean moves by (Sᵀ miss) · h(G) a, where h(λ) = 1 / (1 + λ) and
g(λ) = (√h - 1) / λ. Both act on one vector, so one Chebyshev recurrence gives them. Its degree
grows with the readings' precision, and beyond a limit the eigenvectors are quicker.
"""

from functools import cache

import numpy as np

from dask_hhpf.kernels.cache import kernel, part
from dask_hhpf.kernels.localized import give_back
from dask_hhpf.kernels.square_root_lanes import LANES, by_lanes

_BOUNDS = 2.0 ** np.arange(-12, 8.5, 0.5)  # On the eigenvalues of G, for which series are ready.
_MOST_IN_LANES = 48  # Members. With more, a vector's matrices leave the cache.
_NODES, _TOLERANCE = 512, 1e-12
# Beyond this sum of squares, the eigenvalues of SᵀS lose the ordinary readings to rounding.
_LARGEST_SQUARES = 1e8


@cache
def _series() -> tuple[np.ndarray, np.ndarray]:
    """For each bound, the coefficients of g and h over 0 to it, and how many of them count."""
    values = _BOUNDS[:, None] * (1 + np.cos(np.pi * np.arange(2 * _NODES) / _NODES)) / 2
    root = np.sqrt(1 + values)
    series = np.fft.rfft(np.stack([-1 / (root * (1 + root)), root**-2], axis=1)).real / _NODES
    series[..., 0] /= 2
    return series, (np.abs(series).max(axis=1) < _TOLERANCE).argmax(axis=1)


def transform(
    anomalies: np.ndarray,
    scaled: np.ndarray,
    innovation: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    tapers: np.ndarray,
    inflation: np.ndarray,
) -> np.ndarray:
    """The analysis, less the forecast mean.

    `scaled` holds the predicted observations' anomalies and `innovation` their mean's miss, both
    divided by the error's standard deviation and by sqrt(N - 1).
    """
    arrays = anomalies, scaled, innovation, starts, columns, tapers
    if (members := anomalies.shape[1]) <= _MOST_IN_LANES:
        padded = np.zeros((len(scaled), members + -members % 4))
        padded[:, :members] = scaled
        out, is_left = by_lanes(
            LANES, anomalies, padded, *arrays[2:], inflation, _BOUNDS, *_series()
        )
    else:
        out, is_left = _by_series(*arrays, inflation, _BOUNDS, *_series())
    if (left := np.flatnonzero(is_left)).size:
        out[left] = _by_eigenvectors(*arrays, inflation, left)
    return out


@part
def _tapered(
    scaled: np.ndarray,
    innovation: np.ndarray,
    columns: np.ndarray,
    tapers: np.ndarray,
    s: np.ndarray,
    miss: np.ndarray,
) -> None:
    for j in range(len(columns)):
        root, source, row = np.sqrt(tapers[j]), scaled[columns[j]], s[j]
        miss[j] = root * innovation[columns[j]]
        for n in range(row.size):
            row[n] = root * source[n]


@kernel
def _by_series(
    anomalies: np.ndarray,
    scaled: np.ndarray,
    innovation: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    tapers: np.ndarray,
    inflation: np.ndarray,
    bounds: np.ndarray,
    series: np.ndarray,
    lengths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Also returns which variables it has left undone. It works with the smaller of SᵀS and SSᵀ."""
    count, most = anomalies.shape[1], 0
    for i in range(len(anomalies)):
        most = max(most, starts[i + 1] - starts[i])
    out, is_left = anomalies.copy(), np.zeros(len(anomalies), np.bool_)
    every_s, every_miss, work = np.empty((most, count)), np.empty(most), np.empty((7, count))
    room = np.empty(min(most, count) ** 2)
    for i in range(len(out)):
        near, own = starts[i + 1] - starts[i], slice(starts[i], starts[i + 1])
        if near == 0:
            continue
        s, miss, size, new = every_s[:near], every_miss[:near], min(near, count), out[i]
        _tapered(scaled, innovation, columns[own], tapers[own], s, miss)
        flat = room[: size * size]
        gram, change = flat.reshape(size, size), work[6]
        old, now, product = work[0, :size], work[1, :size], work[2, :size]
        by_g, by_h, pull = work[3, :size], work[4, :size], work[5, :size]
        if near < count:
            np.dot(s, s.T, gram)
            np.dot(s, new, now)
        else:
            np.dot(s.T, s, gram)
            np.dot(miss, s, pull)
        level, norm = 0, np.sqrt(np.dot(flat, flat))
        while level < len(bounds) and not norm <= bounds[level]:
            level += 1
        if level == len(bounds):
            is_left[i] = True
            continue
        g, h, slope = series[level, 0], series[level, 1], 2 / bounds[level]
        for n in range(size):
            if near < count:
                pull[n] = miss[n]
            else:
                now[n] = new[n]
            old[n], by_g[n], by_h[n] = 0.0, g[0] * now[n], h[0] * now[n]
        for k in range(1, lengths[level]):
            np.dot(gram, now, product)
            twice, g_k, h_k = 2.0 if k > 1 else 1.0, g[k], h[k]
            for n in range(size):
                term = twice * (slope * product[n] - now[n]) - old[n]
                old[n], now[n] = now[n], term
                by_g[n] += g_k * term
                by_h[n] += h_k * term
        if near < count:
            np.dot(by_g, s, change)
        else:
            np.dot(gram, by_g, change)
        for n in range(count):
            new[n] += change[n]
        shift, factor = np.dot(pull, by_h), give_back(anomalies[i], new, inflation[i])
        for n in range(count):
            new[n] = shift + factor * new[n]
    return out, is_left


@kernel
def _by_eigenvectors(
    anomalies: np.ndarray,
    scaled: np.ndarray,
    innovation: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    tapers: np.ndarray,
    inflation: np.ndarray,
    variables: np.ndarray,
) -> np.ndarray:
    count = anomalies.shape[1]
    out = np.empty((len(variables), count))
    for row, i in enumerate(variables):
        near, own, new = starts[i + 1] - starts[i], slice(starts[i], starts[i + 1]), out[row]
        s, miss = np.empty((near, count)), np.empty(near)
        _tapered(scaled, innovation, columns[own], tapers[own], s, miss)
        squares = np.dot(s.ravel(), s.ravel())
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
        for n in range(count):
            new[n] = anomalies[i, n]
        for k in range(values.size):
            value = max(values[k], 0.0)
            root = np.sqrt(1 + value)
            shift += along[k] * pull[k] / (1 + value)
            shrink = along[k] * (1.0 if is_scaled else value) / (root * (1 + root))
            for n in range(count):
                new[n] -= shrink * basis[k, n]
        factor = give_back(anomalies[i], new, inflation[i])
        for n in range(count):
            new[n] = shift + factor * new[n]
    return out
