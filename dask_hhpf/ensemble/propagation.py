"""Carry a worker's particles to a row, one shard at a time so that temporary arrays stay small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_hhpf.dynamics.program.stepper import supervised
from dask_hhpf.ensemble.angles import Angles, wrapped
from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.readings import Predicted, Readings
from dask_hhpf.ensemble.shards import Shard, unusable
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.kernels.moments import join_moments, merge_moments, partial_moments

# Takes the trajectories to their end, and may give an array with one row per particle.
Proposal = Callable[[Trajectories], np.ndarray | None]


class Forecast(NamedTuple):
    """Particles at a row, with the weights that they had before it."""

    shard: Shard
    predicted: Predicted
    lost: np.ndarray  # Per particle: whether it is NaN or has overflowed. Its weight is then zero.
    out_of_range: np.ndarray  # Per particle: whether a closure fell back to the micro-solver.
    failures: list[str]  # What external programs said as they failed.


def propagate(
    start: Shard,
    readings: Readings,
    chunk_size: int,
    proposal: Proposal = Trajectories.coast,
    peers: Peers | None = None,
) -> tuple[Forecast, np.ndarray]:
    """The forecast, and what the proposal gave. `peers` lends threads, and says when to give up."""
    failures: dict[int, list[str]] = {}

    def advance(shard: Shard) -> list[np.ndarray]:
        paths = Trajectories(readings, shard)
        with supervised(*([peers.require_wanted] if peers else [])) as own:
            given = proposal(paths)
        failures[shard.first] = own
        predicted = paths.predicted or paths.observe()
        seen = [array for array in predicted if array is not None]
        lost = unusable(paths.count, paths.slow, paths.fast, *seen)
        given = np.empty((paths.count, 0)) if given is None else given
        return [paths.slow, paths.fast, lost, paths.out_of_range, given, *seen]

    whole: list[np.ndarray] = []
    for index, parts in enumerate((peers.map if peers else map)(advance, start.cut(chunk_size))):
        if chunk_size >= len(start.slow):
            whole = parts
            break
        # Filled as it goes, since joining the shards at the end would hold them all twice.
        whole = whole or [np.empty((len(start.slow), *p.shape[1:]), p.dtype) for p in parts]
        for array, part in zip(whole, parts, strict=True):
            array[index * chunk_size : (index + 1) * chunk_size] = part
    slow, fast, lost, out_of_range, given, *seen = whole
    shard = start._replace(slow=slow, fast=fast).without(lost)
    told = [failure for first in sorted(failures) for failure in failures[first]]
    return Forecast(shard, Predicted(*seen), lost, out_of_range, told), given


def folded(
    peers: Peers, forecast: Forecast, readings: Readings, angles: Angles, centre: np.ndarray
) -> Forecast:
    """With each angle within half a turn of its reading, or else of its circular mean."""
    shard, (outputs, variables, periods) = forecast.shard, angles
    phase = 2 * np.pi * shard.slow[:, variables] / periods
    own = partial_moments(np.hstack([np.sin(phase), np.cos(phase)]), shard.log_weight, shard.first)
    mean = peers.reduce(own, join_moments, lambda nodes: merge_moments([nodes])).mean
    read = readings.row.values[outputs]
    point = np.where(np.isnan(read), np.arctan2(*np.split(mean, 2)) * periods / (2 * np.pi), read)
    point = centre[variables] + wrapped(point - centre[variables], periods)
    slow, predicted = shard.slow.copy(), readings.widen(forecast.predicted.mean)
    slow[:, variables] = point + wrapped(slow[:, variables] - point, periods)
    predicted[:, outputs] = point + wrapped(predicted[:, outputs] - point, periods)
    seen = forecast.predicted._replace(mean=readings.select(predicted))
    return forecast._replace(shard=shard._replace(slow=slow), predicted=seen)
