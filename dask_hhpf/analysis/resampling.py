"""How many offspring each particle has, found without any rank seeing all the weights.

Weights become whole numbers, whose running sums are exact, so the counts do not depend on how the
slots are shared out. Every scheme gives counts that sum to N over all ranks.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np

from dask_hhpf.kernels.offspring import one_per_stratum
from dask_hhpf.kernels.random import Stream

Scheme = Literal["systematic", "stratified", "residual", "multinomial"]
# From a whole number on each rank: the sum over the earlier ranks, and that over all.
Scan = Callable[[int], tuple[int, int]]

_DRAWS_AT_ONCE = 2**20


def collapsed_below(particles: int) -> float:
    """The ESS under which the weights have collapsed."""
    return min(5.0, particles / 4)


def whole_weights(weights: np.ndarray) -> np.ndarray:
    """Weights that sum to about 1 over all ranks, in units of 2⁻⁶²."""
    return (weights * 2.0**62).astype(np.int64)


def _edges(weights: np.ndarray, scan: Scan) -> np.ndarray:
    """The cumulative weight before and after each particle: flat across zeros, and ending at 1."""
    cumulative = np.concatenate([[0], np.cumsum(whole_weights(weights))])
    before, total = scan(int(cumulative[-1]))
    return (before + cumulative) / np.float64(total)


def _independent(edges: np.ndarray, count: int, stream: Stream) -> np.ndarray:
    """Every rank makes all `count` draws, and counts those between its own edges."""
    counts = np.zeros(len(edges) - 1, np.int64)
    for first in range(0, count, _DRAWS_AT_ONCE):
        draws = Stream(stream.key, first).uniform(min(_DRAWS_AT_ONCE, count - first))
        inside = np.sort(draws[(draws >= edges[0]) & (draws < edges[-1])])
        counts += np.diff(np.searchsorted(inside, edges))
    return counts


def systematic(weights: np.ndarray, size: int, stream: Stream, scan: Scan) -> np.ndarray:
    whole = whole_weights(weights)
    before, total = scan(int(whole.sum()))
    return one_per_stratum(whole, before, total, size, stream.uniform(1))


def stratified(weights: np.ndarray, size: int, stream: Stream, scan: Scan) -> np.ndarray:
    whole = whole_weights(weights)
    held = int(whole.sum())
    before, total = scan(held)
    # The strata that this rank's particles reach into.
    first = int(size * (float(before) / float(total)))
    last = int(size * (float(before + held) / float(total)))
    offsets = Stream(stream.key, first).uniform(last - first + 1)
    return one_per_stratum(whole, before, total, size, offsets)


def multinomial(weights: np.ndarray, size: int, stream: Stream, scan: Scan) -> np.ndarray:
    return _independent(_edges(weights, scan), size, stream)


def residual(weights: np.ndarray, size: int, stream: Stream, scan: Scan) -> np.ndarray:
    whole = whole_weights(weights)
    _, total = scan(int(whole.sum()))
    expected = size * (whole / np.float64(total))
    counts = expected.astype(np.int64)
    _, assigned = scan(int(counts.sum()))
    left = size - assigned
    if not left:
        return counts
    return counts + _independent(_edges((expected - counts) / left, scan), left, stream)


SCHEMES: dict[str, Callable[[np.ndarray, int, Stream, Scan], np.ndarray]] = {
    scheme.__name__: scheme for scheme in (systematic, stratified, residual, multinomial)
}
