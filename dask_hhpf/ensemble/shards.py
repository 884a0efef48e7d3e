"""Consecutive particles of an ensemble, and how they are cut and joined."""

from collections.abc import Iterator, Sequence
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from dask_hhpf.kernels.rowwise import count_beyond

# Beyond this a state counts as lost, since its square would overflow in a variance.
LARGEST = 1e100


class Extra(NamedTuple):
    """The columns of `Shard.extra`. Any may be empty."""

    inflation: slice  # With adaptive inflation, each variable's excess over none.
    past: slice  # The slow states of earlier rows, the latest first.
    ancestors: slice  # The slot that the particle descends from in each of those.
    tracked: slice  # Parameters, scaled to their range.

    @classmethod
    @cache
    def of(cls, *sizes: int) -> "Extra":
        return cls(*(slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))))


class Shard(NamedTuple):
    """The particles in the slots from `first` on."""

    first: int
    slow: np.ndarray  # (particles, slow)
    fast: np.ndarray  # (particles, replicas, fast)
    log_weight: np.ndarray  # (particles,), float64, normalised over the whole ensemble
    extra: np.ndarray  # (particles, any), float64: what else each carries from row to row

    @property
    def stop(self) -> int:
        return self.first + len(self.slow)

    def slots(self, first: int, stop: int) -> "Shard":
        own = slice(first - self.first, stop - self.first)
        return Shard(first, self.slow[own], self.fast[own], self.log_weight[own], self.extra[own])

    def without(self, lost: np.ndarray) -> "Shard":
        return (
            self._replace(log_weight=np.where(lost, -np.inf, self.log_weight))
            if lost.any()
            else self
        )

    def with_extra(self, columns: slice, values: np.ndarray | float) -> "Shard":
        extra = self.extra.copy()
        extra[:, columns] = values
        return self._replace(extra=extra)

    def cut(self, size: int) -> Iterator["Shard"]:
        for first in range(self.first, self.stop, size):
            yield self.slots(first, first + size)


def join(shards: Sequence[Shard]) -> Shard:
    """Neighbouring shards, given in slot order, as one."""
    if len(shards) == 1:
        return shards[0]
    firsts, *arrays = zip(*shards, strict=True)
    return Shard(firsts[0], *map(np.concatenate, arrays))


def unusable(count: int, *arrays: np.ndarray) -> np.ndarray:
    """For each of `count` particles, whether any of its values is NaN or has overflowed."""
    lost = np.zeros(count, bool)
    for array in arrays:
        if array.size and count_beyond(array.ravel(), LARGEST):
            lost |= ~(np.abs(array, dtype=float) <= LARGEST).reshape(count, -1).all(axis=1)
    return lost
