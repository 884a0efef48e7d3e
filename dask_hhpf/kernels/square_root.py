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
_NODES = 512
_TOLERANCE = 1e-12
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
        root = np.sqrt(tapers[j])
        source = scaled[columns[j]]
        row = s[j]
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
    count = anomalies.shape[1]
    most = 0
    for i in range(len(anomalies)):
        most = max(most, starts[i + 1] - starts[i])
    out = anomalies.copy()
    is_left = np.zeros(len(anomalies), np.bool_)
    every_s = np.empty((most, count))
    every_miss = np.empty(most)
    work = np.empty((7, count))
    room = np.empty(min(most, count) ** 2)
    for i in range(len(out)):
        near = starts[i + 1] - starts[i]
        entries = slice(starts[i], starts[i + 1])
        if near == 0:
            continue
        s = every_s[:near]
        miss = every_miss[:near]
        size = min(near, count)
        new = out[i]
        _tapered(scaled, innovation, columns[entries], tapers[entries], s, miss)
        flat = room[: size * size]
        gram = flat.reshape(size, size)
        change = work[6]
        old = work[0, :size]
        now = work[1, :size]
        product = work[2, :size]
        by_g = work[3, :size]
        by_h = work[4, :size]
        pull = work[5, :size]
        if near < count:
            np.dot(s, s.T, gram)
            np.dot(s, new, now)
        else:
            np.dot(s.T, s, gram)
            np.dot(miss, s, pull)
        level = 0
        norm = np.sqrt(np.dot(flat, flat))
        while level < len(bounds) and not norm <= bounds[level]:
            level += 1
        if level == len(bounds):
            is_left[i] = True
            continue
        g = series[level, 0]
        h = series[level, 1]
        slope = 2 / bounds[level]
        for n in range(size):
            if near < count:
                pull[n] = miss[n]
            else:
                now[n] = new[n]
            old[n] = 0.0
            by_g[n] = g[0] * now[n]
            by_h[n] = h[0] * now[n]
        for k in range(1, lengths[level]):
            np.dot(gram, now, product)
            twice = 2.0 if k > 1 else 1.0
            g_k = g[k]
            h_k = h[k]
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
        shift = np.dot(pull, by_h)
        factor = give_back(anomalies[i], new, inflation[i])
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
        near = starts[i + 1] - starts[i]
        entries = slice(starts[i], starts[i + 1])
        new = out[row]
        s = np.empty((near, count))
        miss = np.empty(near)
        _tapered(scaled, innovation, columns[entries], tapers[entries], s, miss)
        squares = np.dot(s.ravel(), s.ravel())
        # The rows of `basis` are the right singular vectors of S times the singular values.
        is_scaled = near < count or _LARGEST_SQUARES < squares < np.inf
        if _LARGEST_SQUARES < squares < np.inf:
            left, sizes, right = np.linalg.svd(s, full_matrices=False)
            values = sizes**2
            pull = np.ascontiguousarray(left.T) @ miss
            basis = np.ascontiguousarray(sizes.reshape(-1, 1) * right)
        elif near < count:
            values, vectors = np.linalg.eigh(s @ s.T)
            basis = vectors.T @ s
            pull = vectors.T @ miss
        else:
            values, vectors = np.linalg.eigh(s.T @ s)
            basis = np.ascontiguousarray(vectors.T)
            pull = vectors.T @ (s.T @ miss)
        along = basis @ anomalies[i]
        shift = 0.0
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
