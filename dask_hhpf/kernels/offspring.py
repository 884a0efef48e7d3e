"""The passes of resampling. Weights are random, so none of them branches on one."""

import numpy as np

from dask_hhpf.kernels.cache import kernel


@kernel
def one_per_stratum(
    weights: np.ndarray, before: int, total: int, size: int, offsets: np.ndarray
) -> np.ndarray:
    """Count the points k + offset in each particle's share of [0, `size`), without rounding.

    `weights` are whole numbers, which follow others that sum to `before`. The `offsets` begin with
    that of the first stratum that they touch, and the last serves for all further ones.
    """
    counts = np.empty(weights.size, np.int64)
    edge = size * (before / np.float64(total))
    first = np.int64(edge)
    passed = first + (edge - first > offsets[0])
    for i in range(weights.size):
        before += weights[i]
        edge = size * (before / np.float64(total))
        whole = np.int64(edge)
        stratum = min(int(whole - first), offsets.size - 1)
        reached = whole + (edge - whole > offsets[np.uint64(stratum)])
        counts[i] = reached - passed
        passed = reached
    return counts


@kernel
def copies_and_vacancies(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slots with several offspring, the running sum of their extra copies, and empty slots."""
    parents = np.empty(counts.size + 1, np.int64)
    vacant = np.empty(counts.size + 1, np.int64)
    edges = np.empty(counts.size + 1, np.int64)
    found = np.uint64(0)
    empty = np.uint64(0)
    copies = 0
    for i in range(counts.size):
        parents[found] = i
        edges[found] = copies
        vacant[empty] = i
        found += np.uint64(counts[i] > 1)
        empty += np.uint64(counts[i] == 0)
        copies += max(counts[i] - 1, 0)
    edges[found] = copies
    return parents[:found], edges[: found + np.uint64(1)], vacant[:empty]


@kernel
def parent_of_each(parents: np.ndarray, edges: np.ndarray, first: int, stop: int) -> np.ndarray:
    """For each copy from `first` to `stop`, given the copies before each of the `parents`."""
    found = np.zeros(stop - first + 1, np.int64)
    for i in range(parents.size):
        found[np.uint64(min(max(edges[i] - first, 0), stop - first))] = parents[i]
    latest = 0
    for i in range(found.size):
        found[i] = latest = max(latest, found[i])
    return found[:-1]


@kernel
def refilled(rows: np.ndarray, vacant: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """A copy of `rows` in which each `vacant` one is replaced by its parent."""
    new = rows.copy()
    if rows.shape[1] > 8:
        for k in range(vacant.size):
            for i in range(rows.shape[1]):
                new[np.uint64(vacant[k]), i] = rows[np.uint64(parents[k]), i]
        return new
    for i in range(rows.shape[1]):
        for k in range(vacant.size):
            new[np.uint64(vacant[k]), i] = rows[np.uint64(parents[k]), i]
    return new
