"""Random numbers as a pure function of (seed, purpose, step, particle slot).

A key and a slot are hashed by SplitMix64 into two xoshiro128++ states, whose output Box-Muller
turns into normals in single precision. No draw exceeds 6.7 in size.
"""

import struct
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np
from numba import float32, uint32, uint64

from dask_hhpf.kernels.cache import inner_part, kernel, part
from dask_hhpf.kernels.lanes import Lanes, low_half, reinterpret, signed_float
from dask_hhpf.kernels.tiles import hold, paired, tile_of, width_of

_LANES = Lanes(float32, 16)
_HASH = blake2b(digest_size=8)
_KEY = struct.Struct("<q")


class Stream(NamedTuple):
    """The randomness of the particles in slots `first`, `first + 1`, ... for one purpose."""

    key: int
    first: int = 0

    def split(self, *purpose: int | str) -> "Stream":
        """An independent stream for the same slots."""
        hashed = _HASH.copy()
        hashed.update("/".join([str(self.key), *map(str, purpose)]).encode())
        return Stream(_KEY.unpack(hashed.digest())[0], self.first)

    def normal(self, count: int, size: int) -> np.ndarray:
        """Standard normals, shape (count, size), one row per slot."""
        return _normal(_LANES, self.key, int(self.first), int(count), int(size))

    def uniform(self, count: int) -> np.ndarray:
        """One number strictly between 0 and 1 per slot."""
        return uniforms(self.key, int(self.first), int(count))


@part
def mix(key: int, counter: int) -> Any:
    value = uint64(key) + uint64(counter) * uint64(0x9E3779B97F4A7C15)
    value = (value ^ (value >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> uint64(27))) * uint64(0x94D049BB133111EB)
    return value ^ (value >> uint64(31))


@inner_part
def seed_lanes(state: np.ndarray, width: int, key: int, first: int, is_single: bool) -> None:
    """Fill `state`, 4 words x 2 generators x `width` lanes, for the slots from `first` on.

    A single variable needs only the first generator.
    """
    for half in range(2):
        half_key = mix(key, half)
        for generator in range(1 if is_single else 2):
            for lane in range(width):
                bits = mix(half_key, 2 * (first + lane) + generator)
                at = uint64((4 * half + generator) * width + lane)
                state[at] = uint32(bits)
                state[at + uint64(2 * width)] = uint32(bits >> uint64(32))


@part
def fill_normal(state: Any, out: Any, rows: int, is_single: bool) -> None:
    """Write normals to the float32 tile `out`, rounding `rows` up to a multiple of four."""
    if is_single:
        _fill_first_row(state, out)
    else:
        _fill_rows(paired(state), paired(out), rows)


@part
def _fill_first_row(state: Any, out: Any) -> None:
    """As `_fill_rows` does, with half the work."""
    first, a, b, c, d = _xoshiro(state[0], state[2], state[4], state[6])
    second, state[0], state[2], state[4], state[6] = _xoshiro(a, b, c, d)
    out[0] = box_muller(first, second)[0]


@part
def _fill_rows(state: Any, out: Any, rows: int) -> None:
    a, b, c, d = state[0], state[1], state[2], state[3]
    for pair in range((rows + 3) // 4):
        first, a, b, c, d = _xoshiro(a, b, c, d)
        second, a, b, c, d = _xoshiro(a, b, c, d)
        out[2 * pair], out[2 * pair + 1] = box_muller(first, second)
    state[0], state[1], state[2], state[3] = a, b, c, d


@part
def _xoshiro(a: Any, b: Any, c: Any, d: Any) -> Any:
    total = a + d
    e = c ^ a
    f = d ^ b
    return ((total << 7) | (total >> 25)) + a, a ^ f, b ^ e, e ^ (b << 9), (f << 11) | (f >> 21)


@part
def halves(bits: Any) -> Any:
    return low_half(bits), low_half(bits >> 32)


@part
def box_muller(first: Any, second: Any) -> Any:
    """Logarithm, sine and cosine are series: a call to the C library would be made per lane."""
    # uniform = mantissa * 2**exponent, with the mantissa within a factor sqrt(2) of 1.
    bits = reinterpret(signed_float(first >> 1) * 2.0**-31 + 2.0**-32, uint32)
    biased = (bits + (0x3F800000 - 0x3F3504F3)) >> 23
    mantissa = reinterpret(bits - ((biased - 127) << 23), float32)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    series = ratio * (4.0 + square * (4 / 3 + square * (4 / 5 + square * (4 / 7))))
    radius = np.sqrt(signed_float(127 - biased) * 1.3862943611198906 - series)

    # An angle within pi/4 of zero. Two spare bits reflect it into the other three quarters.
    angle = signed_float(second) * (np.pi / 4 * 2.0**-31)
    square = angle * angle
    sine = angle * (1.0 + square * (-1 / 6 + square * (1 / 120 - square * (1 / 5040))))
    cosine = 1.0 + square * (-0.5 + square * (1 / 24 + square * (square * (1 / 40320) - 1 / 720)))
    x = reinterpret(radius * cosine, uint32) ^ (second << 31)
    y = reinterpret(radius * sine, uint32)
    swap = (x ^ y) & (0 - (first & 1))
    return reinterpret(x ^ swap, float32), reinterpret(y ^ swap, float32)


@kernel
def _normal(lanes: Any, key: int, first: int, count: int, size: int) -> np.ndarray:
    width = width_of(lanes)
    out = np.empty((count, size))
    state = np.empty(8 * width, np.uint32)
    draws = np.empty((size + 3) * width, np.float32)
    for start in range(0, count, width):
        seed_lanes(state, width, key, first + start, size == 1)
        fill_normal(tile_of(lanes, state, 0), tile_of(lanes, draws, 0), size, size == 1)
        for i in range(size):
            for lane in range(min(width, count - start)):
                out[uint64(start + lane), uint64(i)] = draws[uint64(i * width + lane)]
    hold(state)
    return out


@kernel
def uniforms(key: int, first: int, count: int) -> np.ndarray:
    out = np.empty(count)
    for i in range(count):
        # The bits of a float from 1 to 2, since few processors convert 64-bit integers in lanes.
        bits = (mix(key, first + i) >> uint64(12)) | uint64(0x3FF0000000000000)
        out[i] = np.uint64(bits).view(np.float64) - (1 - 2.0**-53)
    return out
