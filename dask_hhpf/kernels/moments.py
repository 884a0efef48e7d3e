"""Weighted means and variances, merged along one fixed binary tree over the particle slots.

A chunk reduces its slots to the few complete subtrees that they contain. Merging those in slot
order repeats exactly the operations of a single pass, so the result does not depend on chunking.
"""

from typing import NamedTuple

import numpy as np

from dask_hhpf.kernels.cache import kernel, part

# A node is one row: first slot, slot count, largest log-weight, sum of weights relative to that,
# sum of their squares, the means, then the variances or covariances.
_FIRST, _COUNT, _PEAK, _TOTAL, _SQUARES, _MEANS = range(6)


class Moments(NamedTuple):
    log_total: float  # -inf if every weight is zero; the rest is then NaN.
    ess: float
    mean: np.ndarray
    variance: np.ndarray  # (columns,), or (columns, cross) for covariances.


def partial_moments(
    values: np.ndarray, log_weight: np.ndarray, first: int, cross: int = 0
) -> np.ndarray:
    """Nodes for the slots from `first` on, with covariances against the last `cross` columns."""
    values = np.asarray(values, np.float64)
    return _fold(values, log_weight, int(first), values.shape[1], cross)


def merge_moments(parts: list[np.ndarray], cross: int = 0) -> Moments:
    """Combine the nodes of all chunks, given in slot order."""
    nodes = np.concatenate(parts)
    size = (nodes.shape[1] - _MEANS) // (1 + max(cross, 1))
    (node,) = _fold(nodes, np.empty(0), 0, size, cross)
    if node[_TOTAL] == 0:
        node[:] = np.nan
        log_total = -np.inf
    else:
        log_total = node[_PEAK] + np.log(node[_TOTAL])
    mean, variance = node[_MEANS : _MEANS + size], node[_MEANS + size :]
    variance = variance.reshape(size, cross) if cross else variance
    return Moments(float(log_total), float(node[_TOTAL] ** 2 / node[_SQUARES]), mean, variance)


@part
def _merge(stack: np.ndarray, top: int, size: int, cross: int) -> None:
    """Merge the node at `top` into the one below it."""
    left, right = stack[top - 1], stack[top]
    left[_COUNT] += right[_COUNT]
    if right[_TOTAL] == 0:
        return
    if left[_TOTAL] == 0:
        for i in range(_PEAK, left.size):
            left[i] = right[i]
        return
    ratio = np.exp(-abs(left[_PEAK] - right[_PEAK])) if left[_PEAK] != right[_PEAK] else 1.0
    a, b = (1.0, ratio) if left[_PEAK] >= right[_PEAK] else (ratio, 1.0)
    total = a * left[_TOTAL] + b * right[_TOTAL]
    keep, take = a * left[_TOTAL] / total, b * right[_TOTAL] / total
    left[_PEAK], left[_TOTAL] = max(left[_PEAK], right[_PEAK]), total
    left[_SQUARES] = a * a * left[_SQUARES] + b * b * right[_SQUARES]
    means, seconds = np.uint64(_MEANS), np.uint64(_MEANS + size)
    for i in range(np.uint64(size)):
        gap = right[means + i] - left[means + i]
        left[means + i] = keep * left[means + i] + take * right[means + i]
        if cross:
            right[means + i] = gap
        else:
            left[seconds + i] = (
                keep * (left[seconds + i] + take * gap * gap) + take * right[seconds + i]
            )
    last = np.uint64(_MEANS + size - cross)
    for i in range(np.uint64(size if cross else 0)):
        gap, row = take * right[means + i], seconds + i * np.uint64(cross)
        for j in range(np.uint64(cross)):
            left[row + j] = keep * (left[row + j] + gap * right[last + j]) + take * right[row + j]


@kernel
def _fold(
    rows: np.ndarray, log_weight: np.ndarray, first: int, size: int, cross: int
) -> np.ndarray:
    """Push particles on a stack, merging siblings. Without weights, `rows` are all the nodes."""
    nodes = log_weight.size == 0
    slots = rows[-1, _FIRST] + rows[-1, _COUNT] if nodes else float(len(rows))
    stack = np.empty((2 * int(np.log2(slots)) + 3, _MEANS + size * (1 + max(cross, 1))))
    top = -1
    for index in range(len(rows)):
        top += 1
        if nodes:
            for i in range(stack.shape[1]):
                stack[top, i] = rows[index, i]
        else:
            stack[top, _FIRST], stack[top, _COUNT] = first + index, 1
            stack[top, _PEAK] = log_weight[index]
            stack[top, _TOTAL] = stack[top, _SQUARES] = log_weight[index] > -np.inf
            for i in range(np.uint64(size)):
                stack[top, np.uint64(_MEANS) + i] = rows[index, i]
            for i in range(np.uint64(_MEANS + size), np.uint64(stack.shape[1])):
                stack[top, i] = 0.0
        while top and stack[top - 1, _COUNT] == stack[top, _COUNT]:
            if int(stack[top - 1, _FIRST]) & int(stack[top, _COUNT]):
                break  # Neighbours of one size, but the children of different parents.
            _merge(stack, top, size, cross)
            top -= 1
    while nodes and top:
        _merge(stack, top, size, cross)
        top -= 1
    return stack[: top + 1].copy()
