"""The Chebyshev recurrence of `square_root` for few members, with a variable in each SIMD lane.

Neighbours share most of their readings, and a reading that is out of a lane's reach adds an exact
zero there. So a variable's result does not depend on which others share its vector.
"""

from typing import Any

import numpy as np
from numba import float64

from dask_hhpf.kernels.cache import inner_part, kernel
from dask_hhpf.kernels.lanes import Lanes
from dask_hhpf.kernels.tiles import aligned, hold, tile_of, width_of

LANES = Lanes(float64, 8)


@inner_part
def _gram(
    seen: np.ndarray, near: np.ndarray, count: int, tapers: Any, scaled: Any, gram: Any
) -> Any:
    """Fill in the lower triangle of G, four rows at a time, and give its sum of squares."""
    at = 0
    squares = 0.0 * tapers[0]
    for row in range(0, seen.shape[1], 4):
        for j in range(count):
            for k in range(4):
                scaled[4 * j + k] = tapers[j] * seen[np.uint64(near[j]), np.uint64(row + k)]
        for column in range(0, row + 4, 2):
            a = b = c = d = e = f = g = h = 0.0 * tapers[0]
            for j in range(count):
                reading = np.uint64(near[j])
                left, right = seen[reading, np.uint64(column)], seen[reading, np.uint64(column + 1)]
                p, q, r, s = scaled[4 * j], scaled[4 * j + 1], scaled[4 * j + 2], scaled[4 * j + 3]
                a, b, c, d = a + p * left, b + q * left, c + r * left, d + s * left
                e, f, g, h = e + p * right, f + q * right, g + r * right, h + s * right
            gram[at], gram[at + 1], gram[at + 2], gram[at + 3] = a, b, c, d
            gram[at + 4], gram[at + 5], gram[at + 6], gram[at + 7] = e, f, g, h
            block_squares = (a * a + b * b) + (c * c + d * d) + (e * e + f * f) + (g * g + h * h)
            at = at + 8
            squares = squares + (2.0 if column < row else 1.0) * block_squares
    return squares


@inner_part
def _product(gram: Any, vector: Any, size: int, out: Any) -> None:
    at = 0
    for row in range(0, size, 4):
        p, q, r, s = vector[row], vector[row + 1], vector[row + 2], vector[row + 3]
        a = b = c = d = 0.0 * p
        for column in range(row + 4):
            e, f, g, h = gram[at], gram[at + 1], gram[at + 2], gram[at + 3]
            entry = vector[column]
            a, b, c, d = a + e * entry, b + f * entry, c + g * entry, d + h * entry
            at += 4
            if column < row:
                out[column] = out[column] + e * p + f * q + g * r + h * s
        out[row], out[row + 1], out[row + 2], out[row + 3] = a, b, c, d


@kernel
def by_lanes(
    lanes: Any,
    anomalies: np.ndarray,
    seen: np.ndarray,
    innovation: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    tapers: np.ndarray,
    inflation: np.ndarray,
    bounds: np.ndarray,
    series: np.ndarray,
    lengths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`seen` is padded with zeros to a multiple of four members. Also gives what is left undone."""
    width = width_of(lanes)
    variables, members = anomalies.shape
    size = seen.shape[1]
    most = 1
    for first in range(0, variables, width):
        most = max(most, min(starts[min(first + width, variables)] - starts[first], len(seen)))
    out = np.empty((variables, members))
    is_left = np.zeros(variables, np.bool_)
    taper_row = 7 * size + 4
    memory = aligned((taper_row + 5 * most + size * (size + 4) // 2) * width, out)
    near = np.empty(most, np.int64)
    heads = np.empty(width, np.int64)
    levels = np.empty(width, np.int64)

    def at(row: int) -> Any:
        return tile_of(lanes, memory, row)

    prior = at(0)
    old = at(size)
    now = at(2 * size)
    product = at(3 * size)
    by_g = at(4 * size)
    by_h = at(5 * size)
    pull = at(6 * size)
    scalars = at(7 * size)
    weights = at(taper_row)
    scaled = at(taper_row + most)
    gram = at(taper_row + 5 * most)
    scalar = 7 * size * width
    for first in range(0, variables, width):
        used = min(width, variables - first)
        count = 0
        for lane in range(used):
            heads[lane] = starts[first + lane]
            for n in range(members):
                memory[np.uint64(n * width + lane)] = anomalies[first + lane, n]
        while True:  # Merge the lanes' readings, which ascend.
            reading = len(seen)
            for lane in range(used):
                if heads[lane] < starts[first + lane + 1]:
                    reading = min(reading, columns[heads[lane]])
            if reading == len(seen):
                break
            weights[count] = 0.0
            near[count] = reading
            for lane in range(used):
                if heads[lane] < starts[first + lane + 1] and columns[heads[lane]] == reading:
                    memory[np.uint64((taper_row + count) * width + lane)] = tapers[heads[lane]]
                    heads[lane] += 1
            count += 1

        scalars[0] = np.sqrt(_gram(seen, near, count, weights, scaled, gram))
        longest = 1
        for lane in range(used):
            level = 0
            while level < len(bounds) and not memory[scalar + lane] <= bounds[level]:
                level += 1
            is_left[first + lane] = level == len(bounds)
            levels[lane] = level = level % len(bounds)
            memory[scalar + lane] = 2 / bounds[level]
            longest = max(longest, lengths[level])
        for n in range(size):
            old[n] = 0.0
            now[n] = prior[n]
            by_g[n] = 0.0
            by_h[n] = 0.0
            pull[n] = 0.0
        for j in range(count):
            miss = weights[j] * innovation[near[j]]
            for n in range(size):
                pull[n] += miss * seen[np.uint64(near[j]), np.uint64(n)]
        for k in range(longest):
            if k:
                _product(gram, now, size, product)
                twice = 2.0 if k > 1 else 1.0
                slope = scalars[0]
                for n in range(size):
                    old[n], now[n] = now[n], twice * (slope * product[n] - now[n]) - old[n]
            for lane in range(used):
                for which in range(2):
                    term = series[levels[lane], which, k] if k < lengths[levels[lane]] else 0.0
                    memory[scalar + (1 + which) * width + lane] = term
            g = scalars[1]
            h = scalars[2]
            for n in range(size):
                by_g[n] += g * now[n]
                by_h[n] += h * now[n]

        _product(gram, by_g, size, product)
        shift = before = after = 0.0 * prior[0]
        for n in range(members):
            product[n] += prior[n]
            shift += pull[n] * by_h[n]
            before = before + prior[n] * prior[n]
            after = after + product[n] * product[n]
        scalars[1] = shift
        scalars[2] = np.sqrt(before / after)
        scalars[3] = after
        for lane in range(used):
            factor = memory[scalar + 2 * width + lane]
            limit = inflation[first + lane]
            factor = (
                min(max(factor, 1 / limit), limit) if memory[scalar + 3 * width + lane] > 0 else 1.0
            )
            for n in range(members):
                value = memory[np.uint64((3 * size + n) * width + lane)]
                out[first + lane, n] = memory[scalar + width + lane] + factor * value
    hold(memory)
    return out, is_left
