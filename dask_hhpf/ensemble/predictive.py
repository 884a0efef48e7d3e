"""The distribution of a row's readings under a forecast, with their error: a sample of each."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.moments import moments_of
from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regroup import by_column
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.sensors.laws.base import Draw
from dask_hhpf.sensors.rows import Predicted, wrapped

_MOST_VALUES = 2**21  # In all the samples of a row.
_LEAST_DRAWS = 256
_FEW_CENTRES = 64


class Predictive(NamedTuple):
    """Of the readings that are present, in their own units."""

    mean: np.ndarray
    #: Sorted, shape (draws, readings). If the law cannot be drawn from, one row of NaN,
    draws: np.ndarray
    trouble: str = ""  # and the reason.

    def quantiles(self, levels: tuple[float, ...]) -> np.ndarray:
        places = np.ceil(np.multiply(levels, len(self.draws))).astype(int) - 1
        return self.draws[places.clip(0)]

    def crps(self, values: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score, E|X - y| - E|X - X'| / 2."""
        count = len(self.draws)
        ranks = (2 * np.arange(count) + 1 - count)[:, None]
        return (
            np.abs(self.draws - values).mean(axis=0) - (ranks * self.draws).sum(axis=0) / count**2
        )


def predictive(
    peers: Peers,
    shard: Shard,
    predicted: Predicted,
    readings: Readings,
    variance: np.ndarray,
    draws: int,
) -> Predictive | None:
    """On rank 0, from at most so many `draws`. `variance` is that of each reading's error."""
    law = readings.law
    values = in_one_turn(peers, shard, predicted.mean, readings.periods)
    if predicted.unexplained is not None and law.is_additive:
        variance = variance + moments_of(peers, predicted.unexplained, shard.log_weight).mean
    mean = moments_of(peers, law.expected(values, variance), shard.log_weight).mean

    draws = min(draws, max(_MOST_VALUES // readings.size, _LEAST_DRAWS))
    count = _FEW_CENTRES if law.is_slow_to_draw else draws
    is_sample = readings.problem.has_equal_weights
    centres = by_column(peers, shard, values, partial(_evenly_spread, count, is_sample))
    if centres is None:
        return None
    request = request_for(readings, centres, variance, "predictive")._replace(
        repeats=draws // count
    )
    try:
        drawn = law.reading_scale(readings.select(law.draw(request)))
    except ValueError as error:
        trouble = f"The readings have a mean, but no band. {error}"
        return Predictive(mean, np.full((1, readings.size), np.nan), trouble)
    if not (law.is_additive or law.implies_variance or law.is_curved):
        mean = drawn.mean(axis=0)  # A likelihood need not be centred on the sensor's value.
    return Predictive(mean, np.sort(drawn, axis=0))


def request_for(readings: Readings, exact: np.ndarray, variance: np.ndarray, purpose: str) -> Draw:
    """With all the row's columns, as a user's law expects them."""
    row = readings.row
    generator = np.random.default_rng(abs(readings.problem.stream(purpose, row.number).key))
    times = np.full(len(exact), row.time)
    whole = readings.widen(exact, 1.0)
    periods = None if readings.periods is None else readings.widen(readings.periods, 0.0)
    return Draw(whole, readings.widen(variance, 1.0), 1.0, times, row.interval, generator, periods)


def in_one_turn(
    peers: Peers, shard: Shard, values: np.ndarray, periods: np.ndarray | None
) -> np.ndarray:
    """With each angle within half a turn of its circular mean, which lies from 0 to the period."""
    if periods is None:
        return values
    is_angle = periods > 0
    turn = periods[is_angle]
    phase = 2 * np.pi * values[:, is_angle] / turn
    on_circle = moments_of(peers, np.hstack([np.sin(phase), np.cos(phase)]), shard.log_weight).mean
    centre = np.arctan2(*np.split(on_circle, 2)) * turn / (2 * np.pi) % turn
    values = values.copy()
    values[:, is_angle] = centre + wrapped(values[:, is_angle] - centre, turn)
    return values


def _evenly_spread(
    count: int, is_sample: bool, values: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """So many of each column's quantiles.

    The truth is like one member more of an ensemble that `is_sample`, so the k-th of its N members
    stands at k / (N + 1). Otherwise a small ensemble's bands would be too narrow.
    """
    levels = (np.arange(count) + 0.5) / count
    if is_sample:
        ordered = np.sort(values, axis=0)
        places = (levels * (len(values) + 1) - 1).clip(0, len(values) - 1)
        lower = places.astype(int)
        upper = np.minimum(lower + 1, len(values) - 1)
        return ordered[lower] + (places - lower)[:, None] * (ordered[upper] - ordered[lower])
    spread = np.empty((count, values.shape[1]))
    for column, order in enumerate(np.argsort(values, axis=0, stable=True).T):
        below = np.cumsum(weights[order])
        spread[:, column] = values[order[below.searchsorted(levels * below[-1])], column]
    return spread
