"""Run users' NumPy code on blocks of slots that do not depend on the chunking.

A matrix product in such code gives other last bits for another number of rows. So a particle is
always evaluated at the same place in a block of the same size, which also keeps arrays in cache.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

BLOCK_VALUES = 2**14


def block_size(values_per_particle: int, particles: int) -> int:
    """The largest power of two whose values fit in a block, or else all the particles."""
    rows = max(BLOCK_VALUES // values_per_particle, 1)
    return min(1 << (rows.bit_length() - 1), particles)


def usual_batch(values_per_particle: int, particles: int) -> int:
    """For a stepper: few enough particles that several workers get some, yet worth NumPy's call."""
    eighth = -(-particles // 8)
    most = eighth if particles <= 256 else max(eighth, 256)
    return min(block_size(values_per_particle, particles), most)


def in_blocks(
    function: Callable[..., Any], size: int, first: int, *arrays: np.ndarray, pad: bool = True
) -> list[np.ndarray | None]:
    """`function(slot, *blocks)` gives a tuple of arrays; return each for the rows of `arrays`.

    The arrays hold the slots from `first` on. Rows that a block lacks repeat its nearest, or
    without `pad` are left out; the chunks must then be made of whole blocks.
    """
    count = len(arrays[0])
    if count == size and not first % size and min(map(len, arrays)) == count:
        return list(function(first, *[array.copy() for array in arrays]))
    results = []
    for slot in range(first - first % size, first + count, size):
        if pad:
            blocks = [_padded(array, slot - first, size) for array in arrays]
            wanted = slice(max(first - slot, 0), first + count - slot)
            parts = function(slot, *blocks)
            results.append([None if part is None else part[wanted] for part in parts])
        else:
            rows = slice(max(slot - first, 0), slot - first + size)
            length = len(arrays[0][rows])
            # An array of one row holds for every slot.
            blocks = [
                array[rows] if len(array) == count else array.repeat(length, 0) for array in arrays
            ]
            results.append(list(function(max(slot, first), *blocks)))
    columns = zip(*results, strict=True)
    return [None if parts[0] is None else np.concatenate(parts) for parts in columns]


def _padded(array: np.ndarray, start: int, size: int) -> np.ndarray:
    """A copy of `size` rows from `start` on. The array's end rows stand in for those beyond it."""
    if 0 <= start <= len(array) - size:
        return array[start : start + size].copy()
    block = np.empty((size, *array.shape[1:]), array.dtype)
    if len(array) == 1:
        block[:] = array
        return block
    present = array[max(start, 0) : start + size]
    before = max(-start, 0)
    after = before + len(present)
    block[:before] = array[0]
    block[before:after] = present
    block[after:] = array[-1]
    return block
