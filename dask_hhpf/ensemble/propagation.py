"""Carry a worker's particles to a row, one shard at a time so that temporary arrays stay small."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.readings import Predicted, Readings
from dask_hhpf.ensemble.shards import Shard, unusable
from dask_hhpf.ensemble.trajectories import Trajectories

# Takes the trajectories to their end, and may give an array with one row per particle.
Proposal = Callable[[Trajectories], np.ndarray | None]


class Forecast(NamedTuple):
    """Particles at a row, with the weights that they had before it."""

    shard: Shard
    predicted: Predicted
    lost: np.ndarray  # Per particle: whether it is NaN or has overflowed. Its weight is then zero.
    out_of_range: np.ndarray  # Per particle: whether a closure fell back to the micro-solver.


def propagate(
    start: Shard,
    readings: Readings,
    chunk_size: int,
    proposal: Proposal = Trajectories.coast,
    each: Callable[..., Iterable[list[np.ndarray]]] = map,
) -> tuple[Forecast, np.ndarray]:
    """The forecast, and what the proposal gave. `each` maps a function over the shards."""

    def advance(shard: Shard) -> list[np.ndarray]:
        paths = Trajectories(readings, shard)
        given = proposal(paths)
        predicted = paths.predicted or paths.observe()
        seen = [array for array in predicted if array is not None]
        lost = unusable(paths.count, paths.slow, paths.fast, *seen)
        given = np.empty((paths.count, 0)) if given is None else given
        return [paths.slow, paths.fast, lost, paths.out_of_range, given, *seen]

    whole: list[np.ndarray] = []
    for index, parts in enumerate(each(advance, start.cut(chunk_size))):
        if chunk_size >= len(start.slow):
            whole = parts
            break
        # Filled as it goes, since joining the shards at the end would hold them all twice.
        whole = whole or [np.empty((len(start.slow), *p.shape[1:]), p.dtype) for p in parts]
        for array, part in zip(whole, parts, strict=True):
            array[index * chunk_size : (index + 1) * chunk_size] = part
    slow, fast, lost, out_of_range, given, *seen = whole
    shard = start._replace(slow=slow, fast=fast).without(lost)
    return Forecast(shard, Predicted(*seen), lost, out_of_range), given
