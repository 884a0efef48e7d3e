"""Weighted means and variances, merged along one fixed binary tree over the particle slots.

A chunk reduces its slots to the few complete subtrees that they contain. Merging those in slot
order repeats exactly the operations of a single pass, so the result does not depend on chunking.
"""

from typing import NamedTuple

import numpy as np
from numba import float64

from dask_hhpf.kernels.cache import inner_part, kernel
from dask_hhpf.kernels.lanes import Lanes
from dask_hhpf.kernels.tiles import Tile, view

# A node is one row: first slot, slot count, a bound on the log-weights, the sum of the weights
# relative to that, the sum of their squares, the means, then the variances or covariances.
_FIRST, _COUNT, _BOUND, _TOTAL, _SQUARES, MEANS = range(6)
LOG_TOTAL, LOG_REST, ESS = range(3)  # What the first three of the whole ensemble's node become.
# Bounds are multiples of this, so that nearly all nodes share one and merge without an exponential.
_BOUND_STEP = 128.0
_HUGE_LOGARITHM = 1e6
_BLOCK = 512
_WIDTH = 8
_VECTORS = Tile(Lanes(float64, _WIDTH))
_REVERSED = np.array([int(f"{i:09b}"[::-1], 2) for i in range(_BLOCK)], np.uint16)


class Moments(NamedTuple):
    log_total: float  # -inf if every weight is zero; the rest is then NaN.
    ess: float
    mean: np.ndarray
    variance: np.ndarray  # (columns,), or (columns, cross) for covariances.
    #: What rounding took from a `log_total` so large that it matters to the weights; else 0.
    log_rest: float = 0.0

    def normalised(self, log_weight: np.ndarray) -> np.ndarray:
        log_weight = log_weight - self.log_total
        return log_weight - self.log_rest if self.log_rest else log_weight


def partial_moments(
    values: np.ndarray, log_weight: np.ndarray, first: int, cross: int = 0
) -> np.ndarray:
    """Nodes for the slots from `first` on, with covariances against the last `cross` columns."""
    values = np.asarray(values, np.float64)
    log_weight = np.asarray(log_weight, np.float64)
    return _fold(values, log_weight, int(first), values.shape[1], cross, False)


def join_moments(parts: list[np.ndarray], cross: int = 0) -> np.ndarray:
    """The nodes of neighbouring chunks as few nodes."""
    nodes = np.concatenate(parts)
    return _fold(nodes, np.empty(0), 0, _columns(nodes, cross), cross, False)


def _columns(nodes: np.ndarray, cross: int) -> int:
    return (nodes.shape[1] - MEANS) // (1 + max(cross, 1))


def merge_moments(parts: list[np.ndarray], cross: int = 0) -> Moments:
    """Combine the nodes of all chunks, given in slot order."""
    nodes = parts[0] if len(parts) == 1 else np.concatenate(parts)
    size = _columns(nodes, cross)
    node = _fold(nodes, np.empty(0), 0, size, cross, True)[0]
    log_total, log_rest, ess = node[:3].tolist()
    mean = node[MEANS : MEANS + size]
    variance = node[MEANS + size :]
    variance = variance.reshape(size, cross) if cross else variance
    return Moments(log_total, ess, mean, variance, log_rest)


@kernel
def exponentials(values: np.ndarray) -> np.ndarray:
    result = np.empty(values.size + _WIDTH)
    result[values.size :] = 0.0
    for i in range(values.size):
        result[i] = values[i]
    _exponentiate(result, values.size)
    return result[: values.size]


@inner_part
def _exponentiate(values: np.ndarray, count: int) -> None:
    """In place, and as far beyond `count` as fills the last vector."""
    vectors = view(_VECTORS, np.int64(values.ctypes.data))
    for i in range(-(-count // _WIDTH)):
        vectors[i] = np.exp(vectors[i])


@inner_part
def _finish(node: np.ndarray) -> None:
    """Turn the whole ensemble's node into `Moments`."""
    bound = node[_BOUND]
    total = node[_TOTAL]
    node[ESS] = total * total / node[_SQUARES]
    node[LOG_TOTAL] = bound + np.log(total)
    is_huge = abs(bound) > _HUGE_LOGARITHM and total > 0
    node[LOG_REST] = bound - node[LOG_TOTAL] + np.log(total) if is_huge else 0.0
    for i in range(MEANS, node.size if total == 0 else 0):
        node[i] = np.nan


@inner_part
def _merge(stack: np.ndarray, top: int, size: int, cross: int) -> None:
    """Merge the node at `top` into the one below it."""
    # Unsigned indices spare Numba's test for negative ones, which stops vectorisation.
    left, right = np.uint64(top - 1), np.uint64(top)
    means = np.uint64(MEANS)
    seconds = np.uint64(MEANS + size)
    stack[left, _COUNT] += stack[right, _COUNT]
    if stack[right, _TOTAL] == 0:
        return
    if stack[left, _TOTAL] == 0:
        for column in range(_BOUND, stack.shape[1]):
            stack[left, column] = stack[right, column]
        return
    if stack[left, _BOUND] != stack[right, _BOUND]:
        bound = max(stack[left, _BOUND], stack[right, _BOUND])
        for node in (left, right):
            ratio = np.exp(stack[node, _BOUND] - bound)
            stack[node, _BOUND] = bound
            stack[node, _TOTAL] *= ratio
            stack[node, _SQUARES] *= ratio * ratio
    total = stack[left, _TOTAL] + stack[right, _TOTAL]
    keep, take = stack[left, _TOTAL] / total, stack[right, _TOTAL] / total
    stack[left, _TOTAL] = total
    stack[left, _SQUARES] += stack[right, _SQUARES]
    for i in range(np.uint64(size)):
        a, b = stack[left, means + i], stack[right, means + i]
        stack[left, means + i], stack[right, means + i] = keep * a + take * b, b - a
    gaps = stack[right, means:]
    last = np.uint64(size - cross)
    merged = stack[left, seconds:]
    other = stack[right, seconds:]
    for i in range(np.uint64(0 if cross else size)):
        merged[i] = keep * (merged[i] + take * gaps[i] * gaps[i]) + take * other[i]
    for i in range(np.uint64(size if cross else 0)):
        gap = take * gaps[i]
        row = i * np.uint64(cross)
        for j in range(np.uint64(cross)):
            merged[row + j] = (
                keep * (merged[row + j] + gap * gaps[last + j]) + take * other[row + j]
            )


@inner_part
def _weigh(log_weight: np.ndarray, bound: np.ndarray, weight: np.ndarray) -> None:
    """Fill in each one's bound, and its weight relative to that."""
    for i in range(log_weight.size):
        rounded_up = _BOUND_STEP * np.ceil(max(log_weight[i], -1e300) / _BOUND_STEP)
        bound[i] = rounded_up
        weight[i] = log_weight[i] - rounded_up
    _exponentiate(weight, log_weight.size)


@inner_part
def _block_node(
    node: np.ndarray, rows: np.ndarray, size: int, weight: np.ndarray, work: np.ndarray
) -> None:
    """The node of a whole subtree whose weights are positive and share a bound.

    This is the arithmetic of `_merge`, a level at a time. With the leaves in the order of their
    reversed bits, the siblings of a level lie in its two halves, and the loops vectorise.
    """
    count = np.uint64(len(rows))
    keep = work[0]
    take = work[1]
    first = work[2]
    second = work[3]
    one = np.uint64(1)
    two = np.uint64(2)
    stride = np.uint64(_BLOCK) // count
    for i in range(count):
        first[i] = weight[_REVERSED[i * stride]]
    for i in range(count):
        second[i] = first[i] * first[i]
    half = count // two
    while half:
        for i in range(half):
            keep[half + i] = first[i] / (first[i] + first[half + i])
        for i in range(half):
            take[half + i] = first[half + i] / (first[i] + first[half + i])
        for i in range(half):
            first[i] += first[half + i]
        for i in range(half):
            second[i] += second[half + i]
        half //= two
    node[_TOTAL] = first[0]
    node[_SQUARES] = second[0]
    for column in range(size):
        half = count // two
        second[0] = 0.0
        first[0] = rows[0, column]
        for i in range(half):
            leaf = np.uint64(_REVERSED[i * stride])
            first[i], second[i] = rows[leaf, np.uint64(column)], rows[leaf + one, np.uint64(column)]
        for i in range(half):
            a = keep[half + i]
            b = take[half + i]
            left = first[i]
            right = second[i]
            first[i], second[i] = a * left + b * right, a * (b * (right - left) * (right - left))
        half //= two
        while half:
            for i in range(half):
                a = keep[half + i]
                b = take[half + i]
                gap = first[half + i] - first[i]
                second[i] = a * (second[i] + b * gap * gap) + b * second[half + i]
            for i in range(half):
                first[i] = keep[half + i] * first[i] + take[half + i] * first[half + i]
            half //= two
        node[MEANS + column] = first[0]
        node[MEANS + size + column] = second[0]


@inner_part
def _block_length(bound: np.ndarray, weight: np.ndarray, slot: int) -> int:
    """The longest subtree that starts at `slot` and suits `_block_node`; at least 1."""
    most = min(slot & -slot if slot else _BLOCK, _BLOCK, weight.size)
    length = 1
    while 2 * length <= most and weight[0] > 0:
        alike = 0
        for i in range(np.uint64(length), np.uint64(2 * length)):
            alike += (weight[i] > 0) & (bound[i] == bound[0])
        if alike < length:
            break
        length *= 2
    return length


@kernel
def _fold(
    rows: np.ndarray,
    log_weight: np.ndarray,
    first: int,
    size: int,
    cross: int,
    whole: bool,
) -> np.ndarray:
    """Push particles on a stack, merging siblings. Without weights, `rows` are nodes."""
    slots = float(len(rows)) if log_weight.size else rows[-1, _FIRST] + rows[-1, _COUNT]
    stack = np.empty((2 * int(np.log2(slots)) + 3, MEANS + size * (1 + max(cross, 1))))
    work = np.empty((4, _BLOCK))
    top = -1
    index = 0
    bound = np.empty(_BLOCK)
    weight = np.zeros(_BLOCK)
    begun = 0
    end = 0
    while index < len(rows):
        top += 1
        node = stack[top]
        length = 1
        if log_weight.size:
            if index == end:
                begun = index
                end = min(index + _BLOCK - (first + index) % _BLOCK, len(rows))
                _weigh(log_weight[begun:end], bound, weight)
            remaining = slice(index - begun, end - begun)
            length = (
                1 if cross else _block_length(bound[remaining], weight[remaining], first + index)
            )
            node[MEANS + 2 * size :] = 0.0
            _block_node(node, rows[index : index + length], size, weight[remaining], work)
            node[_FIRST] = first + index
            node[_COUNT] = length
            node[_BOUND] = bound[index - begun]
        else:
            for i in range(node.size):
                node[i] = rows[index, i]
        index += length
        while top and stack[top - 1, _COUNT] == stack[top, _COUNT]:
            if int(stack[top - 1, _FIRST]) & int(stack[top, _COUNT]):
                break  # Neighbours of one size, but the children of different parents.
            _merge(stack, top, size, cross)
            top -= 1
    while top and whole:
        _merge(stack, top, size, cross)
        top -= 1
    if whole:
        _finish(stack[0])
    return stack[: top + 1].copy()


def address_of_fold() -> int:
    """For another kernel. With `whole`, its one node is that which `Moments` are made from."""
    return _fold.address(np.empty((0, 0)), np.empty(0), 0, 0, 0, True)
