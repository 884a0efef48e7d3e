"""Update an ensemble one region of variables at a time, each with all the particles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dask_hhpf.ensemble.estimate import AllLost, innovation_variance
from dask_hhpf.ensemble.followers import Follower, Layer
from dask_hhpf.ensemble.localization import Reach, Tiling
from dask_hhpf.ensemble.parts import FEW, Parts
from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.propagation import Forecast
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.region_statistics import RegionalAnalysis, RegionResult
from dask_hhpf.ensemble.regroup import to_particles, to_regions
from dask_hhpf.ensemble.sample import Sample
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.rowwise import centred
from dask_hhpf.sensors.rows import wrapped
from dask_hhpf.system.bounds import Bounds


@dataclass
class Region:
    """All the live particles, for some of the variables and the readings that reach those."""

    slow: np.ndarray  # (particles, variables)
    predicted: np.ndarray  # (particles, readings)
    values: np.ndarray  # (readings,)
    variance: np.ndarray  # (readings,), with what averaging leaves unexplained.
    tapers: sparse.csr_array  # (variables, readings)
    carried: np.ndarray  # (particles, readings): what the filter sent along, if anything.
    columns: slice  # Which of the state's variables these are.
    # An update with weights says here what they were worth.
    ess: np.ndarray  # Of each variable.
    least_ess: float  # After any rescue; 0 if a reading was left out.
    rescued: int = 0
    is_past: bool = False  # Whether `slow` is something that the particles remember of their past.


RegionUpdate = Callable[[Region], np.ndarray]


def update_regions(
    peers: Peers,
    forecast: Forecast,
    readings: Readings,
    reach: Reach,
    update: RegionUpdate,
    carry: np.ndarray | None,
    may_overwrite: bool,
) -> tuple[Shard, RegionalAnalysis]:
    """This rank's particles' new states, and its share of the statistics.

    In each round every rank takes one region. The states that regressed blocks hold get the same
    update as the present one. To save memory, it `may_overwrite` the forecast's slow states.
    """
    problem = readings.problem
    shard = forecast.shard
    ranks = len(peers.edges) - 1
    tiling = Tiling.of(readings, reach, peers.rank, ranks)
    by_reading = [array for array in (*forecast.predicted, carry) if array is not None]
    # A sensor of the whole state predicts the very same array.
    is_large = len(tiling.variables) > ranks and not np.may_share_memory(shard.slow, by_reading[0])
    slow = shard.slow if may_overwrite and is_large else np.empty_like(shard.slow)
    followers = [
        Follower(block, shard.blocks[block.name], slow.shape[1])
        for block in problem.state.regressed
    ]
    past = [layer for follower in followers for layer in follower.layers]
    dtype = np.dtype(float) if past else slow.dtype
    layers = [Layer(shard.slow), *past]

    results = []
    for first in range(0, len(tiling.variables), ranks):
        ranges = tiling.variables[first : first + ranks]
        parts = _packed(tiling, first, shard.log_weight, layers, by_reading)
        states = np.empty((peers.edges[-1], 0), dtype)
        whole = to_regions(peers, parts)
        peers.let_go()
        if whole is not None:
            number = first + peers.rank
            columns = [layer.columns_at(tiling.variables[number]) for layer in layers]
            end_of_states = 1 + sum(each.stop - each.start for each in columns)
            end_of_sensed = whole.shape[1] - (0 if carry is None else len(tiling.halos[number]))
            states = whole[:, 1:end_of_states].astype(dtype)
            sensed = whole[:, end_of_states:end_of_sensed].copy()
            here = _layers_in(states, layers, columns)
            arrived = _Arrived(whole[:, 0], here, sensed, whole[:, end_of_sensed:])
            results.append(_analyse(update, readings, tiling, number, arrived))
        _scatter(to_particles(peers, states), ranges, [Layer(slow), *past])

    dead = int(forecast.lost.sum())
    analysis = RegionalAnalysis(dead, int(forecast.out_of_range.sum()), results)
    updated = {follower.name: follower.block() for follower in followers}
    return shard._replace(slow=slow).with_blocks(updated), analysis


def _layers_in(states: np.ndarray, layers: list[Layer], columns: list[slice]) -> list[Layer]:
    """`states` has these `columns` of each layer, side by side."""
    found = []
    start = 0
    for layer, own in zip(layers, columns, strict=True):
        stop = start + own.stop - own.start
        variables = None if layer.variables is None else layer.variables[own]
        found.append(Layer(states[:, start:stop], variables))
        start = stop
    return found


def _packed(
    tiling: Tiling,
    first: int,
    log_weight: np.ndarray,
    layers: list[Layer],
    by_reading: list[np.ndarray],
) -> Parts:
    """For each region of the round that begins with that one: its columns of these arrays."""
    regions = slice(first, first + tiling.ranks)

    def one_by_one(arrays: Sequence[np.ndarray]) -> Parts:
        weights, *rest = arrays
        return Parts.of(
            np.column_stack(
                [
                    weights,
                    *(
                        array[:, layer.columns_at(columns)]
                        for array, layer in zip(rest, layers, strict=False)
                    ),
                    *(array[:, halo] for array in rest[len(layers) :]),
                ]
            )
            for columns, halo in zip(tiling.variables[regions], tiling.halos[regions], strict=True)
        )

    arrays = [log_weight[:, None], *(layer.values for layer in layers), *by_reading]
    if not FEW < len(tiling.variables) <= tiling.ranks:
        return one_by_one(arrays)
    # For many ranks, work out once where each value goes, and then pack them all at one go.
    whole = np.hstack(arrays)
    shapes = tuple(array.shape for array in arrays)

    def places() -> Parts:
        edges = np.cumsum([width for _, width in shapes[:-1]])
        return one_by_one(np.split(np.arange(whole.size).reshape(whole.shape), edges, axis=1))

    packing = tiling.memo.get(f"packing of {len(arrays)}", shapes, places)
    return packing._replace(values=whole.ravel()[packing.values])


def _scatter(updated: np.ndarray, ranges: list[slice], layers: list[Layer]) -> None:
    """`updated` has the first range's columns of each layer, then the next range's, and so on."""
    if len(layers) == 1:
        layers[0].values[:, ranges[0].start : ranges[-1].stop] = updated
        return
    start = 0
    for columns in ranges:
        for layer in layers:
            own = layer.columns_at(columns)
            stop = start + own.stop - own.start
            layer.values[:, own] = updated[:, start:stop]
            start = stop


class _Arrived(NamedTuple):
    """One region's columns of all the particles, lost ones too."""

    log_weight: np.ndarray
    layers: list[Layer]  # The present state, then any past ones. They are updated in place.
    sensed: np.ndarray  # As `sensor_columns` has them.
    carried: np.ndarray


def _analyse(
    update: RegionUpdate, readings: Readings, tiling: Tiling, number: int, arrived: _Arrived
) -> RegionResult:
    problem = readings.problem
    alive = arrived.log_weight > -np.inf
    count = int(alive.sum())
    if count < 2:
        raise AllLost(len(alive) - count)
    if np.ptp(arrived.log_weight[alive]) > 0:
        raise InputError("An update by regions needs equal weights. Resample before it.")
    live = slice(None) if count == len(alive) else alive

    columns = tiling.variables[number]
    halo = tiling.halos[number]
    width = columns.stop - columns.start
    (slow, _), *past = arrived.layers
    sensed_mean, sensed_spread, _ = centred(arrived.sensed[live])
    predicted = sensed_mean[: len(halo)]
    values = readings.values[halo]
    if readings.periods is not None:
        values = predicted + wrapped(values - predicted, readings.periods[halo])
    error = readings.variance[halo]
    region = Region(
        slow=slow[live],
        predicted=arrived.sensed[live, : len(halo)],
        values=values,
        variance=innovation_variance(error, sensed_mean, np.zeros(len(halo))),
        tapers=tiling.tapers(number),
        carried=arrived.carried[live],
        columns=columns,
        ess=np.full(width, float(count)),
        least_ess=count,
    )

    bounds = problem.system.bounds.within(columns)
    for layer, variables in past:
        earlier = replace(region, slow=layer[live], is_past=True)
        if variables is None:
            layer[live] = _updated(update, earlier, bounds, layer.dtype)
        elif variables.size:
            earlier.tapers = region.tapers[variables - columns.start]
            earlier.ess = region.ess[variables - columns.start]
            layer[live] = _updated(update, earlier, None, layer.dtype)
    slow[live] = _updated(update, region, bounds, problem.stepper.dtype)

    mean, variance, _ = centred(slow[live])
    sampled = slow if problem.keeps_sample else slow[:, :0]
    log_weight = np.where(alive, -np.log(count), -np.inf)
    stream = problem.stream("sample", readings.row.number)
    return RegionResult(
        columns=columns,
        halo=halo,
        mean=mean,
        std=np.sqrt(variance),
        ess=region.ess,
        least_ess=region.least_ess,
        rescued=region.rescued,
        innovation=values - predicted,
        innovation_std=np.sqrt(innovation_variance(error, sensed_mean, sensed_spread)),
        sample=Sample.draw(sampled, log_weight, len(slow), stream),
    )


def _updated(
    update: RegionUpdate, region: Region, bounds: Bounds | None, dtype: np.dtype
) -> np.ndarray:
    before = region.slow.copy() if bounds else region.slow  # The update may work in place.
    updated = update(region)
    if np.shape(updated) != before.shape:
        raise InputError(f"A region's update must give an array of shape {before.shape}.")
    if not bounds:
        return updated
    spread = np.sqrt(centred(updated[:, bounds.columns])[1])
    updated = updated.astype(dtype)
    return bounds.bend(before, updated, spread, bounds.outside(updated).any(axis=0))
