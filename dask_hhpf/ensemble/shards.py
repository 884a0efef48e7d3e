"""Consecutive particles of an ensemble, and how they are cut and joined."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.kernels.rowwise import count_beyond
from dask_hhpf.store import ParticleArrays

# Beyond this a state counts as lost, since its square would overflow in a variance.
LARGEST = 1e100


class Shard(NamedTuple):
    """The particles in the slots from `first` on. Nothing changes its arrays in place."""

    first: int
    slow: np.ndarray  # (particles, slow)
    fast: np.ndarray  # (particles, replicas, fast)
    log_weight: np.ndarray  # (particles,), float64, normalised over the whole ensemble
    blocks: Mapping[str, np.ndarray]  # In the order of the run's `State`.

    @property
    def stop(self) -> int:
        return self.first + len(self.slow)

    @property
    def nbytes(self) -> int:
        arrays = self.slow, self.fast, self.log_weight, *self.blocks.values()
        return sum(array.nbytes for array in arrays)

    def slots(self, first: int, stop: int) -> "Shard":
        rows = slice(first - self.first, stop - self.first)
        blocks = {
            name: values if _is_shared(values) else values[rows]
            for name, values in self.blocks.items()
        }
        return Shard(first, self.slow[rows], self.fast[rows], self.log_weight[rows], blocks)

    def cut(self, size: int) -> Iterator["Shard"]:
        for first in range(self.first, self.stop, size):
            yield self.slots(first, first + size)

    def without(self, lost: np.ndarray) -> "Shard":
        if not lost.any():
            return self
        return self._replace(log_weight=np.where(lost, -np.inf, self.log_weight))

    def with_blocks(self, changed: Mapping[str, np.ndarray]) -> "Shard":
        return self._replace(blocks={**self.blocks, **changed})

    def extra(self) -> np.ndarray:
        """The blocks side by side, with a row for each particle."""
        count = len(self.slow)
        blocks = [np.broadcast_to(b, (count, b.shape[-1])) for b in self.blocks.values()]
        return np.hstack([np.empty((count, 0)), *blocks])

    def as_stored(self) -> ParticleArrays:
        return ParticleArrays(self.slow, self.fast, self.log_weight, self.extra())


def _is_shared(block: np.ndarray) -> bool:
    return block.ndim == 1


def join(shards: Sequence[Shard]) -> Shard:
    """Neighbouring shards, given in slot order, as one."""
    if len(shards) == 1:
        return shards[0]
    blocks = {
        name: values if _is_shared(values) else np.concatenate([s.blocks[name] for s in shards])
        for name, values in shards[0].blocks.items()
    }
    return Shard(
        shards[0].first,
        np.concatenate([shard.slow for shard in shards]),
        np.concatenate([shard.fast for shard in shards]),
        np.concatenate([shard.log_weight for shard in shards]),
        blocks,
    )


def unusable(count: int, *arrays: np.ndarray) -> np.ndarray:
    """For each of `count` particles, whether any of its values is NaN or has overflowed."""
    lost = np.zeros(count, bool)
    for array in arrays:
        if array.size and count_beyond(array.ravel(), LARGEST):
            lost |= ~(np.abs(array, dtype=float) <= LARGEST).reshape(count, -1).all(axis=1)
    return lost
