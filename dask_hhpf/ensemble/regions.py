"""Regroup an ensemble from shards of particles to regions of variables, update it, and go back."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.analysis.inflation import adapted, factor_of
from dask_hhpf.ensemble.angles import wrapped
from dask_hhpf.ensemble.estimate import AllLost, Summary, innovation_variance
from dask_hhpf.ensemble.localization import Reach, Tiling, share_out
from dask_hhpf.ensemble.peers import Peers, chain
from dask_hhpf.ensemble.propagation import Forecast
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.sample import Sample
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.rowwise import centred
from dask_hhpf.system.bounds import Bounds


@dataclass
class Region:
    """All the live particles, for some of the variables and the readings that reach those."""

    slow: np.ndarray  # (particles, variables)
    predicted: np.ndarray  # (particles, readings)
    values: np.ndarray  # (readings,)
    variance: np.ndarray  # (readings,), with what averaging leaves unexplained.
    tapers: Any  # Sparse, (variables, readings).
    carried: np.ndarray  # (particles, readings): what the filter sent along, if anything.
    # An update with weights says here what they were worth.
    ess: np.ndarray  # Of each variable.
    least_ess: float  # After any rescue; 0 if a reading was left out.
    rescued: int = 0
    inflation: Any = None  # Of each variable, if it is not the filter's own.
    is_past: bool = False  # Whether `slow` is an earlier row's, for smoothing.


class RegionalPart(NamedTuple):
    """One rank's share of a row's summary: the number, halo and summary of each of its regions."""

    dead: int
    out_of_range: int
    regions: list[tuple[int, np.ndarray, Summary]]


def update_regions(
    peers: Peers,
    forecast: Forecast,
    readings: Readings,
    reach: Reach,
    update: Callable[[Region], np.ndarray],
    carry: np.ndarray | None,
    in_place: bool,
    is_first: bool,
) -> tuple[Shard, RegionalPart]:
    """This rank's particles' new states, and its share of the summary."""
    shard, ranks = forecast.shard, len(peers.edges) - 1
    by_reading = [array for array in (*forecast.predicted, carry) if array is not None]
    tiling = Tiling.of(readings, reach, peers.rank, ranks)
    part = RegionalPart(int(forecast.lost.sum()), int(forecast.out_of_range.sum()), [])
    # A sensor of the whole state predicts the very same array.
    is_large = len(tiling.variables) > ranks and not np.may_share_memory(shard.slow, by_reading[0])
    new = shard.slow if in_place and is_large else np.empty_like(shard.slow)
    size, extra = new.shape[1], shard.extra.copy()
    depth = readings.problem.extra.past.stop // size
    layers = [extra[:, index * size : (index + 1) * size] for index in range(depth)]
    for first in range(0, len(tiling.variables), ranks):
        variables, halos = (
            tiling.variables[first : first + ranks],
            tiling.halos[first : first + ranks],
        )
        parts = (
            np.column_stack(
                [
                    shard.log_weight,
                    *(a[:, own] for a in (shard.slow, *layers)),
                    *(a[:, halo] for a in by_reading),
                ]
            )
            for own, halo in zip(variables, halos, strict=True)
        )
        slow = np.empty((peers.edges[-1], 0), float if depth else new.dtype)
        if (whole := _to_regions(peers, parts)) is not None:
            own, halo, number = variables[peers.rank], halos[peers.rank], first + peers.rank
            ends = 1 + (1 + depth) * (own.stop - own.start) + len(halo) * np.arange(len(by_reading))
            states, predicted, *others = _columns(whole, [0, *ends, None])
            carried = others.pop() if carry is not None else predicted[:, :0]
            arrays = states[:, 1:].astype(slow.dtype), np.hstack([predicted, *others]), carried
            bounds, tapers = (
                readings.problem.stepper.system.bounds.within(own),
                tiling.tapers(number),
            )
            slow, summary = _analyse(
                update, readings, halo, tapers, bounds, whole[:, 0], *arrays, is_first
            )
            part.regions.append((number, halo, summary))
        arrived = (
            np.split(
                _to_particles(peers, slow),
                np.cumsum([(1 + depth) * (v.stop - v.start) for v in variables[:-1]]).astype(int),
                axis=1,
            )
            if depth
            else []
        )
        if not depth:
            new[:, variables[0].start : variables[-1].stop] = _to_particles(peers, slow)
        for own, block in zip(variables, arrived, strict=False):
            for array, values in zip(
                (new, *layers), np.split(block, 1 + depth, axis=1), strict=True
            ):
                array[:, own] = values
    return shard._replace(slow=new, extra=extra), part


def followed_by(first: RegionalPart, second: RegionalPart) -> RegionalPart:
    """Of two updates in one row: the first's innovations, the worse weights, and the last state."""
    regions = []
    for (number, halo, early), (_, _, late) in zip(first.regions, second.regions, strict=True):
        worse = {name: np.minimum(early[name], late[name]) for name in ("ess", "least_ess")}
        kept = {name: early[name] for name in ("innovation", "innovation_std")}
        regions.append(
            (
                number,
                halo,
                late | worse | kept | {"rescued": max(early["rescued"], late["rescued"])},
            )
        )
    return second._replace(regions=regions)


def mixed(
    peers: Peers, shard: Shard, values: np.ndarray, mix: Callable[[np.ndarray, slice], np.ndarray]
) -> np.ndarray:
    """This rank's rows of `values`, after `mix` among the live particles of all ranks."""
    columns = share_out(values.shape[1], len(peers.edges) - 1)
    whole = _to_regions(
        peers, (np.column_stack([shard.log_weight, values[:, own]]) for own in columns)
    )
    own = np.empty((peers.edges[-1], 0))
    if whole is not None:
        own, alive = whole[:, 1:].copy(), whole[:, 0] > -np.inf
        own[alive] = mix(own[alive], columns[peers.rank])
    return _to_particles(peers, own)


def _columns(array: np.ndarray, edges: Iterable[int | None]) -> list[np.ndarray]:
    return [array[:, start:stop] for start, stop in pairwise(edges)]


def _to_regions(peers: Peers, parts: Iterable[np.ndarray]) -> np.ndarray | None:
    """Part r, with a row per particle, goes to rank r. A rank beyond the parts gets None."""
    with peers.phase("regroup"):
        # As bytes, since a thousand small arrays take far longer to pickle.
        packed = [part.tobytes() for part in parts]
        arrived = peers.all_to_all(packed + [b""] * (len(peers.edges) - 1 - len(packed)))
        if peers.rank >= len(packed):
            return None
        return np.frombuffer(b"".join(arrived)).reshape(peers.edges[-1], -1)


def _to_particles(peers: Peers, slow: np.ndarray) -> np.ndarray:
    """From all particles in this rank's variables, to this rank's particles in everyone's."""
    with peers.phase("regroup"):
        arrived = peers.all_to_all([slow[a:b].T.tobytes() for a, b in pairwise(peers.edges)])
        count = peers.edges[peers.rank + 1] - peers.edges[peers.rank]
        return np.frombuffer(b"".join(arrived), slow.dtype).reshape(-1, count).T


def _analyse(
    update: Callable[[Region], np.ndarray],
    readings: Readings,
    halo: np.ndarray,
    tapers: Any,
    bounds: Bounds,
    log_weight: np.ndarray,
    states: np.ndarray,
    sensed: np.ndarray,
    carried: np.ndarray,
    is_first: bool,
) -> tuple[np.ndarray, Summary]:
    slow, *layers = _columns(states, range(0, states.shape[1] + 1, tapers.shape[0]))
    alive = log_weight > -np.inf
    count = int(alive.sum())
    if count < 2:
        raise AllLost(len(alive) - count)
    if np.ptp(log_weight[alive]) > 0:
        raise InputError("An update by regions needs equal weights. Resample before it.")
    live = slice(None) if count == len(alive) else alive
    values, error, size = readings.values[halo], readings.variance[halo], len(halo)
    predicted, spread, _ = centred(sensed[live])
    if readings.periods is not None:
        values = predicted[:size] + wrapped(values - predicted[:size], readings.periods[halo])
    variance = innovation_variance(error, predicted, np.zeros(size))
    ess = np.full(slow.shape[1], float(count))
    region = Region(
        slow[live], sensed[live, :size], values, variance, tapers, carried[live], ess, count
    )
    if readings.problem.filter.adapts_inflation:
        layer = layers.pop(0)
        if is_first:
            layer[:] = adapted(layer[0], tapers, values - predicted[:size], spread[:size], variance)
        region.inflation = factor_of(layer[0])
    for layer in layers:
        earlier = replace(region, slow=layer[live], inflation=np.ones(len(ess)), is_past=True)
        layer[live] = _updated(update, earlier, bounds, states.dtype)
    slow[live] = _updated(update, region, bounds, readings.problem.stepper.dtype)
    mean, variance, _ = centred(slow[live])
    stream = readings.problem.stream("sample", readings.row.number)
    kept = slow if readings.problem.keeps_sample else slow[:, :0]
    sample = Sample.draw(kept, np.where(alive, -np.log(count), -np.inf), len(slow), stream)
    return states, sample.columns() | {
        "mean": mean,
        "std": np.sqrt(variance),
        "ess": region.ess,
        "inflation": np.ones(1) if region.inflation is None else region.inflation,
        "least_ess": region.least_ess,
        "rescued": region.rescued,
        "innovation": values - predicted[:size],
        "innovation_std": np.sqrt(innovation_variance(error, predicted, spread)),
    }


def _updated(
    update: Callable[[Region], np.ndarray], region: Region, bounds: Bounds, dtype: Any
) -> np.ndarray:
    before = region.slow.copy() if bounds else region.slow  # The update may work in place.
    if np.shape(updated := update(region)) != before.shape:
        raise InputError(f"A region's update must give an array of shape {before.shape}.")
    if not bounds:
        return updated
    updated, spread = updated.astype(dtype), centred(updated[:, bounds.columns])[1]
    return bounds.bend(before, updated, np.sqrt(spread), bounds.outside(updated).any(axis=0))


def join_regions(parts: list[RegionalPart], readings: Readings) -> Summary:
    numbered = {number: region for part in parts for number, *region in part.regions}
    regions: list[Any] = [numbered[number] for number in range(len(numbered))]
    summaries = [summary for _, summary in regions]
    joined: Summary = {
        "dead": sum(part.dead for part in parts),
        "out_of_range": sum(part.out_of_range for part in parts),
        "least_ess": min(summary["least_ess"] for summary in summaries),
        "rescued": max(summary["rescued"] for summary in summaries),
        "sample_weight": summaries[0]["sample_weight"],
    }
    for name in ("mean", "std", "ess", "inflation", "sample"):
        own = [summary[name] for summary in summaries]
        joined[name] = np.concatenate(own, axis=-1) if len(own) > 1 else own[0]
    for name in ("innovation", "innovation_std"):
        joined[name] = np.empty(readings.size)
        for halo, summary in regions:
            joined[name][halo] = summary[name]
    squares = (joined["innovation"] / joined["innovation_std"]) ** 2
    joined["predictive"] = -np.sum(
        squares / 2 + np.log(joined["innovation_std"] * (2 * np.pi) ** 0.5)
    )
    return joined | {name: joined[name].mean() for name in ("ess", "inflation")}


def quantiles(peers: Peers, shard: Shard, levels: tuple[float, ...]) -> np.ndarray | None:
    """Each variable's weighted quantiles, shape (levels, variables), on rank 0."""
    variables = share_out(shard.slow.shape[1], len(peers.edges) - 1)
    columns = (np.column_stack([shard.log_weight, shard.slow[:, own]]) for own in variables)
    whole, found = _to_regions(peers, columns), []
    if whole is not None:
        weights = np.exp(whole[:, 0])
        values, weights = whole[weights > 0, 1:], weights[weights > 0]
        found = [np.quantile(values, levels, axis=0, weights=weights, method="inverted_cdf")]
    parts = peers.gather(found, chain)
    return None if parts is None else np.hstack(parts)
