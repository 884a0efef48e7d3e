"""Exact draws from the laws that models use, eight at a time in SIMD lanes.

A sampler that rejects uses an unknown number of uniforms, so every draw has a SplitMix64 sequence
to itself, and is a pure function of its 64-bit state and its arguments. The lanes go round until
all have accepted. Arguments outside a law's domain give NaN, which costs that particle alone.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import float64, types, uint64
from numba.core.ccallback import CFunc

from dask_hhpf.kernels.cache import cached, compiling, digest, inner_part, kernel, part, renamed
from dask_hhpf.kernels.lanes import Lanes, any_of, choose, reinterpret, widen
from dask_hhpf.kernels.random import box_muller, halves, mix
from dask_hhpf.kernels.tiles import Tile, call_sampler, view

# The quick normal is that of a compiled function: Box and Muller's, in single precision.
NAMES = "normal", "uniform", "gamma", "poisson", "binomial", "quick normal"
NORMAL, UNIFORM, GAMMA, POISSON, BINOMIAL, QUICK_NORMAL = range(len(NAMES))
GROUP = 8  # Draws that are made together.

_REALS = Tile(Lanes(float64, GROUP))
_WORDS = Tile(Lanes(uint64, GROUP))
_LARGEST_COUNT = 2.0**53
_INVERTED_BELOW = 10.0  # Means for which a search from 0 is quicker than rejection.
_SERIES_FROM = 10.0  # Where Stirling's series is exact to rounding.
_SMALL_CORRECTIONS = tuple(
    math.lgamma(x) - (x - 0.5) * math.log(x) + x - math.log(2 * math.pi) / 2 for x in range(1, 10)
)
_GOLDEN = 0x9E3779B97F4A7C15


@inner_part
def _scrambled(bits: Any) -> Any:
    bits = (bits ^ (bits >> 30)) * uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)


@inner_part
def _uniform(state: Any) -> tuple[Any, Any]:
    """The next state, and 52 of its bits as a number strictly between 0 and 1."""
    state = state + uint64(_GOLDEN)
    from_one_to_two = reinterpret((_scrambled(state) >> 12) | 0x3FF0000000000000, float64)
    return state, from_one_to_two - (1 - 2.0**-53)


@part
def _normal(state: Any) -> tuple[Any, Any]:
    """Marsaglia's polar method."""
    u = reinterpret(state ^ state, float64)
    square = u + 1.0
    while any_of(square >= 1.0):
        waits = square >= 1.0
        later, first = _uniform(state)
        later, second = _uniform(later)
        state = choose(waits, later, state)
        u = np.where(waits, 2.0 * first - 1.0, u)
        square = np.where(waits, u * u + np.square(2.0 * second - 1.0), square)
    return state, u * np.sqrt(-2.0 * np.log(square) / square)


@part
def _gamma(state: Any, shape: Any) -> Any:
    """Marsaglia and Tsang (2000)."""
    boost = 0.0 * shape + 1.0
    is_small = shape < 1.0
    if any_of(is_small):
        later, u = _uniform(state)
        state = choose(is_small, later, state)
        boost = np.where(is_small, np.exp(np.log(u) / shape), 1.0)
        shape = np.where(is_small, shape + 1.0, shape)
    d = shape - 1 / 3
    scale = 1.0 / np.sqrt(9.0 * d)
    drawn = 0.0 * d - 1.0
    while any_of(drawn < 0.0):
        waits = drawn < 0.0
        state, x = _normal(state)
        state, u = _uniform(state)
        v = (1.0 + x * scale) ** 3
        accepts = u < 1.0 - 0.0331 * x**4  # A squeeze, which spares the logarithms.
        if any_of(waits & ~accepts):
            accepts = accepts | (np.log(u) < x * x / 2.0 + d * (1.0 - v + np.log(v)))
        drawn = np.where(waits & accepts & (v > 0.0), boost * d * v, drawn)
    return drawn


@inner_part
def _stirling_correction(x: Any) -> Any:
    """log Γ(x) less Stirling's formula, for a whole number x from 1 on."""
    inverse = 1.0 / x
    square = inverse * inverse
    series = 1 / 1260 - square * (1 / 1680 - square * (1 / 1188))
    correction = inverse * (1 / 12 - square * (1 / 360 - square * series))
    if any_of(x < _SERIES_FROM):
        for index, exact in enumerate(_SMALL_CORRECTIONS):
            correction = np.where(x == index + 1, exact, correction)
    return correction


@inner_part
def _curvature(k: Any, m: Any) -> Any:
    """log(k! / m!) less (k - m) log(m + 1), without subtracting two huge numbers."""
    corrections = _stirling_correction(k + 1.0) - _stirling_correction(m + 1.0)
    return (k + 0.5) * np.log1p((k - m) / (m + 1.0)) - (k - m) + corrections


@inner_part
def _inverted(state: Any, mass: Any, rate: Any, decline: Any, most: Any) -> Any:
    """A search from 0, with that `mass`. From k on, it grows by (rate - k decline) / (k + 1)."""
    u = _uniform(state)[1]
    drawn = 0.0 * u
    k = 0.0
    goes_on = (u > mass) & (mass > 0.0) & (most > k)
    while any_of(goes_on):
        u = u - mass
        mass = mass * ((rate - k * decline) * (1 / (k + 1)))
        k += 1
        drawn = np.where(goes_on, k, drawn)
        goes_on = goes_on & (u > mass) & (mass > 0.0) & (most > k)
    return drawn


@part
def _poisson(state: Any, mean: Any) -> Any:
    """Hörmann's (1993) transformed rejection."""
    drawn = 0.0 * mean - 1.0
    is_small = mean < _INVERTED_BELOW
    if any_of(is_small):
        mass = np.where(is_small, np.exp(-mean), 0.0)
        drawn = np.where(is_small, _inverted(state, mass, mean, 0.0 * mean, mean + np.inf), drawn)
        mean = np.maximum(mean, _INVERTED_BELOW)
    b = 0.931 + 2.53 * np.sqrt(mean)
    a = 0.02483 * b - 0.059
    mode = np.floor(mean)
    while any_of(drawn < 0.0):
        waits = drawn < 0.0
        state, u = _uniform(state)
        state, v = _uniform(state)
        edge = 0.5 - abs(u - 0.5)
        k = np.floor((2.0 * a / edge + b) * (u - 0.5) + mean + 0.43)
        waits = waits & (k >= 0.0)
        accepts = (edge >= 0.07) & (v <= 0.9277 - 3.6224 / (b - 2.0))
        if any_of(waits & ~accepts):
            height = (1.1239 + 1.1328 / (b - 3.4)) * np.sqrt(2 * np.pi * (mode + 1.0))
            log_mass = k * np.log1p((mean - mode - 1.0) / (mode + 1.0)) + (mode + 1.0 - mean)
            log_mass -= _curvature(np.maximum(k, 0.0), mode) + _stirling_correction(mode + 1.0)
            accepts = accepts | (np.log(v * height / (a / (edge * edge) + b)) <= log_mass)
        drawn = np.where(waits & accepts, k, drawn)
    return drawn


@part
def _binomial(state: Any, n: Any, p: Any) -> Any:
    """Hörmann's (1993) transformed rejection, for p up to a half."""
    odds = p / (1.0 - p)
    drawn = 0.0 * n - 1.0
    is_small = n * p < _INVERTED_BELOW
    if any_of(is_small):
        mass = np.where(is_small, np.exp(n * np.log1p(-p)), 0.0)
        drawn = np.where(is_small, _inverted(state, mass, odds * n, odds, n), drawn)
    if not any_of(drawn < 0.0):
        return drawn
    spread = np.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * spread
    a = 0.0248 * b + 0.01 * p - 0.0873
    inverse = 1.0 / b
    mode = np.floor((n + 1.0) * p)
    while any_of(drawn < 0.0):
        waits = drawn < 0.0
        state, u = _uniform(state)
        state, v = _uniform(state)
        edge = 0.5 - abs(u - 0.5)
        beyond = a / edge
        k = np.floor((2.0 * beyond + b) * (u - 0.5) + n * p + 0.5)
        waits = waits & (k >= 0.0) & (k <= n)
        accepts = (edge >= 0.07) & (v <= 0.92 - 4.2 * inverse)
        doubts = waits & ~accepts
        if any_of(doubts):
            tried = np.where(doubts, k, mode)
            log_mass = (tried - mode) * np.log(odds * (n - mode + 1.0) / (mode + 1.0))
            log_mass -= _curvature(tried, mode) + _curvature(n - tried, n - mode)
            height = (2.83 + 5.1 * inverse) * spread
            accepts = accepts | (np.log(v * height * edge / (beyond + b * edge)) <= log_mass)
        drawn = np.where(waits & accepts, k, drawn)
    return drawn


@inner_part
def _draw(law: int, state: Any, a: Any, b: Any) -> Any:
    """`a` and `b` are the law's arguments in NumPy's order, and `state` is not yet scrambled."""
    state = _scrambled(state)
    is_valid = (abs(a) < np.inf) & (abs(b) < np.inf)
    if law == QUICK_NORMAL:
        first, second = halves(state)
        return np.where(
            is_valid & (b >= 0.0), a + b * widen(box_muller(first, second)[0], a), np.nan
        )
    if law == NORMAL:
        return np.where(is_valid & (b >= 0.0), a + b * _normal(state)[1], np.nan)
    if law == UNIFORM:
        return np.where(is_valid, a + (b - a) * _uniform(state)[1], np.nan)
    is_valid = is_valid & (a >= 0.0) & (b >= 0.0)
    if law == GAMMA:
        drawn = b * _gamma(state, np.where(is_valid & (a > 0.0), np.minimum(a, 1e300), 1.0))
        return np.where(is_valid, np.where(a > 0.0, drawn, 0.0), np.nan)
    is_valid = is_valid & (a <= _LARGEST_COUNT)
    if law == POISSON:
        return np.where(is_valid, _poisson(state, np.where(is_valid, a, 0.0)), np.nan)
    is_valid = is_valid & (b <= 1.0)
    n = np.where(is_valid, np.floor(a), 0.0)  # A Kalman update leaves fractions of individuals.
    drawn = _binomial(state, n, np.where(is_valid, np.minimum(b, 1.0 - b), 0.0))
    return np.where(is_valid, np.where(b <= 0.5, drawn, n - drawn), np.nan)


def _sample(law: int, address: int, groups: int, number: int) -> None:
    """At `address` lie the states, the first arguments and the second, each of so many `groups`.

    The draws replace the first arguments. Each state gives another for each `number`.
    """
    states = view(_WORDS, address)
    values = view(_REALS, address)
    for group in range(groups):
        first = values[groups + group]
        second = values[2 * groups + group]
        values[groups + group] = _draw(law, states[group] + number, first, second)


@functools.cache
def sampler() -> CFunc:
    """`_sample` as machine code, which is compiled once for all models."""
    with compiling:
        signature = (types.int64,) * 4, types.void
        code = cached(
            CFunc(renamed(_sample, digest(), {}), signature, {}, {"error_model": "numpy"})
        )
        code.compile()
    return code


@kernel
def draw_rows(
    sample: int,
    law: int,
    key: int,
    first: int,
    a: np.ndarray,
    b: np.ndarray,
    rows: int,
    out: np.ndarray,
) -> None:
    """Fill `out` with so many `rows`, for the slots from `first` on.

    `sample` is the address of the `sampler`. Each of the flat arguments has one value for each
    draw, or one for all.
    """
    count = out.size
    size = count // max(rows, 1)
    length = -(-count // GROUP) * GROUP
    values = np.zeros(3 * length)
    states = values.view(np.uint64)
    if size == 1:
        for row in range(rows):
            states[row] = mix(key, first + row)
    else:
        for row in range(rows):
            slot = mix(key, first + row)
            for i in range(size):
                states[row * size + i] = slot + uint64(i) * uint64(_GOLDEN)
    for part_of, given in ((values[length:], a), (values[2 * length :], b)):
        for i in range(count if given.size > 1 else 0):
            part_of[i] = given[i]
        for i in range(count if given.size == 1 else 0):
            part_of[i] = given[0]
    call_sampler(sample, law, np.int64(values.ctypes.data), length // GROUP, 0)
    drawn = values[length:]
    for i in range(count):
        out[i] = drawn[i]
