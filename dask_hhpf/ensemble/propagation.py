"""Carry a worker's particles to a row, one shard at a time so that temporary arrays stay small."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from dask_hhpf.dynamics.program.stepper import supervised
from dask_hhpf.ensemble.moments import moments_of
from dask_hhpf.ensemble.peers import Peers, chain
from dask_hhpf.ensemble.predicted_mean import partial_sums
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.shards import Shard, unusable
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.ensemble.windows import with_totals_noted
from dask_hhpf.errors import Diverged
from dask_hhpf.sensors.rows import Predicted, wrapped

_MOST_FAILURES = 3  # Of external programs, told in one row.

# Takes the trajectories to their end, and may give an array with one row per particle.
Proposal = Callable[[Trajectories], np.ndarray | None]
_COAST: Proposal = Trajectories.coast


class Forecast(NamedTuple):
    """Particles at a row, with the weights that they had before it."""

    shard: Shard
    predicted: Predicted
    lost: np.ndarray  # Per particle: whether it is NaN or has overflowed. Its weight is then zero.
    out_of_range: np.ndarray  # Per particle: whether a closure fell back to the micro-solver.
    failures: list[str]  # What external programs said as they failed.
    owns_fast: bool  # Whether the fast states were put together for it, and may be overwritten.
    sensor_sums: np.ndarray | None = None  # For the run's `predicted_mean`, if it needs any.


class _Piece(NamedTuple):
    """Some particles' forecast."""

    arrays: list[np.ndarray]  # Each has a row for every one of them.
    failures: list[str]
    sensor_sums: list[np.ndarray]


def propagate(
    start: Shard,
    readings: Readings,
    chunk_size: int,
    proposal: Proposal = _COAST,
    peers: Peers | None = None,
    keeps_fast: bool = True,
    sums_sensor: bool = False,
) -> tuple[Forecast, np.ndarray]:
    """The forecast, and what the proposal gave. `peers` lends threads, and says when to give up."""

    def advance(shard: Shard) -> _Piece:
        if peers:
            peers.require_wanted()
        paths = Trajectories(readings, shard, senses_blanks=sums_sensor)
        with supervised(peers.require_wanted) if peers else supervised() as said:
            given = proposal(paths)
        predicted = paths.predicted or paths.observe()
        seen = [array for array in predicted if array is not None]
        lost = unusable(paths.count, paths.slow, paths.fast, *seen)
        given = np.empty((paths.count, 0)) if given is None else given
        blocks = paths.blocks.values()
        sums = []
        if sums_sensor:
            log_weight = shard.without(lost).log_weight
            sums.append(partial_sums(readings, paths.unsteered, log_weight, shard.first))
        if seen[0] is paths.slow:  # So it will be in the whole forecast, which saves a copy.
            seen[0] = np.empty((paths.count, 0))
        fast = paths.fast if keeps_fast else paths.fast[:, :, :0]
        arrays = [paths.slow, fast, lost, paths.out_of_range, given, *blocks, *seen]
        return _Piece(arrays, said, sums)

    pieces: Iterable[tuple[int, _Piece]]
    if peers:
        # A user's proposal may hold arrays of this rank's particles.
        is_ours = type(readings.problem.filter).__module__.startswith("dask_hhpf.")
        is_portable = is_ours or proposal is _COAST
        pieces = peers.in_pieces(advance, start, chunk_size, is_portable)
    else:
        pieces = ((chunk.first, advance(chunk)) for chunk in start.cut(chunk_size))
    (whole, failures, sums), is_copy = _assembled(pieces, start)
    slow, fast, lost, out_of_range, given, *seen = whole
    blocks = {block.name: seen.pop(0) for block in readings.problem.moving_blocks}
    if seen[0].shape[1] < readings.size:
        seen[0] = slow
    shard = start._replace(slow=slow, fast=fast).with_blocks(blocks).without(lost)
    shard = with_totals_noted(shard, readings.row)
    sensor_sums = np.concatenate(sums) if sums else None
    forecast = Forecast(shard, Predicted(*seen), lost, out_of_range, failures, is_copy, sensor_sums)
    return forecast, given


def _assembled(pieces: Iterable[tuple[int, _Piece]], start: Shard) -> tuple[_Piece, bool]:
    """Filled as the pieces come, since joining them at the end would hold them all twice.

    Also whether the arrays are new, which those of an only piece are not.
    """
    count = len(start.slow)
    whole: list[np.ndarray] = []
    failures = {}
    sums = {}
    for first, (parts, said, summed) in pieces:
        failures[first] = said
        sums[first] = summed
        if len(parts[0]) == count:
            whole = parts
            continue
        if not whole:
            whole = [np.empty((count, *part.shape[1:]), part.dtype) for part in parts]
        offset = first - start.first
        for array, part in zip(whole, parts, strict=True):
            array[offset : offset + len(part)] = part
    order = sorted(failures)
    all_failures = chain([failures[first] for first in order])
    return _Piece(whole, all_failures, chain([sums[first] for first in order])), len(order) > 1


def first_failures(peers: Peers, forecast: Forecast) -> list[str]:
    """A few of what all ranks' programs said as they failed. Raises if no member is left."""
    here = forecast.failures[:_MOST_FAILURES], bool(forecast.lost.all())
    by_rank = peers.reduce([here], chain, list)
    failures = chain([told for told, _ in by_rank])[:_MOST_FAILURES]
    if failures and all(is_lost for _, is_lost in by_rank):
        raise Diverged(f"The program failed for every member. {failures[0]}")
    return failures


def folded(peers: Peers, forecast: Forecast, readings: Readings, centre: np.ndarray) -> Forecast:
    """With each angle within half a turn of its reading, or else of its circular mean.

    That point lies within half a turn of the `centre`, so that the mean does not jump by turns.
    """
    if readings.problem.angles is None:
        return forecast
    variables, periods, outputs = readings.problem.angles
    shard = forecast.shard
    phase = 2 * np.pi * shard.slow[:, variables] / periods
    on_circle = np.hstack([np.sin(phase), np.cos(phase)])
    sine, cosine = np.split(moments_of(peers, on_circle, shard.log_weight).mean, 2)
    point = np.arctan2(sine, cosine) * periods / (2 * np.pi)
    if outputs is not None:
        read = readings.row.values[outputs]
        point = np.where(np.isnan(read), point, read)
    point = centre[variables] + wrapped(point - centre[variables], periods)

    slow = shard.slow.copy()
    slow[:, variables] = point + wrapped(slow[:, variables] - point, periods)
    forecast = forecast._replace(shard=shard._replace(slow=slow))
    if outputs is None:
        return forecast
    predicted = readings.widen(forecast.predicted.mean)
    predicted[:, outputs] = point + wrapped(predicted[:, outputs] - point, periods)
    return forecast._replace(predicted=forecast.predicted._replace(mean=readings.select(predicted)))
