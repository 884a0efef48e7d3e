"""`Stream.split` for many rows at once. Python would take longer over that than a small row does.

The hash is BLAKE2b (RFC 7693) with a digest of eight bytes.
"""

import math

import numpy as np
from numba import uint64

from dask_hhpf.kernels.cache import inner_part, kernel
from dask_hhpf.kernels.random import Stream

_BLOCK_BYTES = 128
_LONGEST_NUMBER = 20
# The first 64 bits after the point in the square roots of the first eight primes.
_START = np.array([math.isqrt(p << 128) % 2**64 for p in (2, 3, 5, 7, 11, 13, 17, 19)], np.uint64)
_ORDERS = (
    "0123456789abcdef ea489fd61c02b753 b8c052fdae367194 7931dcbe265a40f8 905724afe1bc683d "
    "2c6a0b834d75fe19 c51fed4a0763928b db7ec13950f4862a 6fe9b308c2d714a5 a2847615fb9e3cd0"
)
_SCHEDULE = np.array([[int(word, 16) for word in order] for order in _ORDERS.split()], np.uint8)


def split_keys(keys: np.ndarray, purpose: str, numbers: np.ndarray) -> np.ndarray:
    """That of `Stream(key).split(purpose, number)`, for each key and its number."""
    label = np.frombuffer(f"/{purpose}/".encode(), np.uint8)
    if label.size + 2 * _LONGEST_NUMBER > _BLOCK_BYTES or keys.dtype != np.int64:
        pairs = zip(keys.tolist(), numbers.tolist(), strict=True)
        return np.array([Stream(key).split(purpose, number).key for key, number in pairs], np.int64)
    return _hashes(keys, label, numbers.astype(np.int64))


@inner_part
def _append(text: np.ndarray, length: int, number: int) -> int:
    """Write it in decimal digits, and return the new length."""
    if number < 0:
        text[length] = ord("-")
        length += 1
    size = uint64(0) - uint64(number) if number < 0 else uint64(number)
    rest = size
    end = length + 1
    while rest >= uint64(10):
        rest //= uint64(10)
        end += 1
    for place in range(end - 1, length - 1, -1):
        text[place] = uint64(ord("0")) + size % uint64(10)
        size //= uint64(10)
    return end


@inner_part
def _mix(v: np.ndarray, a: int, b: int, c: int, d: int, first: int, second: int) -> None:
    for word, right, further in ((first, 32, 24), (second, 16, 63)):
        v[a] += v[b] + word
        v[d] = (v[d] ^ v[a]) >> uint64(right) | (v[d] ^ v[a]) << uint64(64 - right)
        v[c] += v[d]
        v[b] = (v[b] ^ v[c]) >> uint64(further) | (v[b] ^ v[c]) << uint64(64 - further)


@kernel
def _hashes(keys: np.ndarray, label: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    hashes = np.empty(keys.size, np.int64)
    text = np.empty(_BLOCK_BYTES, np.uint8)
    words = text.view(np.uint64)
    v = np.empty(16, np.uint64)
    first = _START[0] ^ uint64(0x01010008)  # No secret key, and a digest of eight bytes.
    for row in range(keys.size):
        for i in range(16):
            words[i] = 0
            v[i] = _START[i % 8]
        length = _append(text, 0, keys[row])
        for i in range(label.size):
            text[length + i] = label[i]
        length = _append(text, length + label.size, numbers[row])
        v[0] = first
        v[12] ^= uint64(length)
        v[14] = ~v[14]  # This is the last block.
        for turn in range(12):
            order = _SCHEDULE[turn % 10]
            for i in range(4):
                _mix(v, i, 4 + i, 8 + i, 12 + i, words[order[2 * i]], words[order[2 * i + 1]])
            for i in range(4):
                b, c, d = 4 + (i + 1) % 4, 8 + (i + 2) % 4, 12 + (i + 3) % 4
                _mix(v, i, b, c, d, words[order[8 + 2 * i]], words[order[9 + 2 * i]])
        hashes[row] = np.int64(first ^ v[0] ^ v[8])
    return hashes
