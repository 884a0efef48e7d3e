"""Draws from the laws that models use, each a pure function of its own 64-bit state.

A sampler that rejects uses an unknown number of uniforms, so every draw has a SplitMix64 sequence
to itself. Arguments outside a law's domain give NaN, which costs that particle alone.
"""

import math
from typing import Any

import numpy as np
from numba import uint64

from dask_hhpf.kernels.cache import kernel, part
from dask_hhpf.kernels.random import mix

NORMAL, UNIFORM, GAMMA, POISSON, BINOMIAL = range(5)

_LARGEST_COUNT = 2.0**53
_INVERTED_BELOW = 10.0  # Means for which a search from 0 is quicker than rejection.


@part
def _uniform(state: Any) -> tuple[Any, float]:
    return state + uint64(0x9E3779B97F4A7C15), ((mix(state, 1) >> uint64(12)) + 0.5) * 2.0**-52


@part
def _normal(state: Any) -> tuple[Any, float]:
    """Marsaglia's polar method."""
    u = 0.0
    square = 1.0
    while square >= 1:
        state, first = _uniform(state)
        state, second = _uniform(state)
        u = 2 * first - 1
        square = u * u + (2 * second - 1) ** 2
    return state, u * math.sqrt(-2 * math.log(square) / square)


@part
def _gamma(state: Any, shape: float) -> float:
    """Marsaglia and Tsang (2000)."""
    boost = 1.0
    if shape < 1:
        state, u = _uniform(state)
        boost = u ** (1 / shape)
        shape = shape + 1
    d = shape - 1 / 3
    while True:
        state, x = _normal(state)
        state, u = _uniform(state)
        v = (1 + x / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(u) < x * x / 2 + d * (1 - v + math.log(v)):
            return boost * d * v


@part
def _log_factorial_ratio(k: float, m: float) -> float:
    """log(k! / m!), without subtracting two huge numbers."""
    if min(k, m) < 1000:
        return math.lgamma(k + 1) - math.lgamma(m + 1)
    return (k + 0.5) * math.log1p((k - m) / m) + (k - m) * (math.log(m) - 1) + (1 / k - 1 / m) / 12


@part
def _poisson(state: Any, mean: float) -> float:
    """Hörmann's (1993) transformed rejection."""
    if mean < _INVERTED_BELOW:
        k = 0.0
        mass = math.exp(-mean)
        u = _uniform(state)[1]
        while u > mass > 0:
            u = u - mass
            k = k + 1
            mass *= mean / k
        return k
    b = 0.931 + 2.53 * math.sqrt(mean)
    mode = np.floor(mean)
    a = 0.02483 * b - 0.059
    height = 1.1239 + 1.1328 / (b - 3.4)
    log_peak = -0.5 * math.log(2 * math.pi * mean)
    if mean < 1e7:
        log_peak = mode * math.log(mean) - mean - math.lgamma(mode + 1)
    while True:
        state, u = _uniform(state)
        state, v = _uniform(state)
        edge = 0.5 - abs(u - 0.5)
        k = np.floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k
        if k >= 0:
            log_mass = log_peak + (k - mode) * math.log(mean) - _log_factorial_ratio(k, mode)
            if math.log(v * height / (a / edge**2 + b)) <= log_mass:
                return k


@part
def _binomial(state: Any, n: float, p: float) -> float:
    """Hörmann's (1993) transformed rejection, for p up to a half."""
    odds = p / (1 - p)
    if n * p < _INVERTED_BELOW:
        k = 0.0
        mass = math.exp(n * math.log1p(-p))
        u = _uniform(state)[1]
        while u > mass > 0 and k < n:
            u = u - mass
            k = k + 1
            mass *= odds * (n - k + 1) / k
        return k
    spread = math.sqrt(n * p * (1 - p))
    mode = np.floor((n + 1) * p)
    b = 1.15 + 2.53 * spread
    a = 0.0248 * b + 0.01 * p - 0.0873
    height = (2.83 + 5.1 / b) * spread
    while True:
        state, u = _uniform(state)
        state, v = _uniform(state)
        edge = 0.5 - abs(u - 0.5)
        k = np.floor((2 * a / edge + b) * (u - 0.5) + n * p + 0.5)
        if not 0 <= k <= n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return k
        log_mass = (k - mode) * math.log(odds)
        log_mass -= _log_factorial_ratio(k, mode) + _log_factorial_ratio(n - k, n - mode)
        if math.log(v * height / (a / edge**2 + b)) <= log_mass:
            return k


@part
def draw(law: int, state: Any, a: float, b: float) -> float:
    """One value. `a` and `b` are the law's arguments in NumPy's order."""
    if not (abs(a) < np.inf and abs(b) < np.inf):
        return np.nan
    if law == NORMAL:
        return a + b * _normal(state)[1] if b >= 0 else np.nan
    if law == UNIFORM:
        return a + (b - a) * _uniform(state)[1]
    if a < 0 or b < 0:
        return np.nan
    if law == GAMMA:
        return b * _gamma(state, a) if a else 0.0
    if a > _LARGEST_COUNT:
        return np.nan
    if law == POISSON:
        return _poisson(state, a)
    if b > 1:
        return np.nan
    n = np.floor(a)  # A Kalman update leaves fractions of individuals.
    return _binomial(state, n, b) if b <= 0.5 else n - _binomial(state, n, 1 - b)


@kernel
def draw_rows(law: int, key: int, first: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """For arguments of shape (slots from `first` on, values)."""
    out = np.empty(a.shape)
    for row in range(len(a)):
        slot = mix(key, first + row)
        for i in range(a.shape[1]):
            out[row, i] = draw(law, mix(slot, i), a[row, i], b[row, i])
    return out
