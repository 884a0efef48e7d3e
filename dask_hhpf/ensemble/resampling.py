"""Offspring counts from weights, and the rule that puts the offspring in slots.

Every scheme takes weights that need not sum to one, and gives counts that sum to their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_hhpf.kernels.random import Stream


def _cumulative(weights: np.ndarray) -> np.ndarray:
    """Exactly 1 from the last nonzero weight on, and flat across every zero weight."""
    total = np.cumsum(weights)
    return total / total[-1]


def _one_per_stratum(weights: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Count the points k + `offsets[k]` in each particle's share of [0, N), without rounding."""
    edges = len(weights) * _cumulative(weights)
    whole = edges.astype(np.int64)
    return np.diff(whole + (edges - whole > offsets.take(whole, mode="clip")), prepend=0)


def _independent(weights: np.ndarray, draws: np.ndarray) -> np.ndarray:
    return np.diff(np.searchsorted(np.sort(draws), _cumulative(weights)), prepend=0)


def systematic(weights: np.ndarray, stream: Stream) -> np.ndarray:
    return _one_per_stratum(weights, stream.uniform(1))


def stratified(weights: np.ndarray, stream: Stream) -> np.ndarray:
    return _one_per_stratum(weights, stream.uniform(len(weights)))


def multinomial(weights: np.ndarray, stream: Stream) -> np.ndarray:
    return _independent(weights, stream.uniform(len(weights)))


def residual(weights: np.ndarray, stream: Stream) -> np.ndarray:
    expected = len(weights) * weights / weights.sum()
    counts = expected.astype(np.int64)
    left = len(weights) - int(counts.sum())
    return counts + _independent(expected - counts, stream.uniform(left)) if left else counts


SCHEMES: dict[str, Callable[[np.ndarray, Stream], np.ndarray]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial)
}


class Copies(NamedTuple):
    """Slot `empty[k]` takes a copy of slot `source[k]`. Both ascend."""

    empty: np.ndarray
    source: np.ndarray


def copies(counts: np.ndarray) -> Copies:
    """A survivor keeps its slot, and the k-th extra copy fills the k-th empty slot."""
    parents = np.flatnonzero(counts > 1).astype(np.int32)
    return Copies(np.flatnonzero(counts == 0).astype(np.int32), parents.repeat(counts[parents] - 1))
