"""The weighted statistics of the whole ensemble, from parts that ranks compute alone."""

from typing import Any, NamedTuple

import numpy as np

from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.propagation import Forecast
from dask_hhpf.ensemble.readings import Predicted, Readings
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.kernels.moments import Moments, join_moments, merge_moments, partial_moments

Summary = dict[str, Any]  # One row of a run's variables.

# Up to this many weights ride along with the sums, so that resampling need not ask for them.
_MOST_SHARED_WEIGHTS = 4096


class AllLost(Exception):
    """No particle has any weight. The argument is how many are NaN or have overflowed."""


class Estimate(NamedTuple):
    state: Moments  # Of the slow variables.
    predicted: Moments  # Of `sensor_columns`, with the weights from before the row.
    dead: int
    out_of_range: int
    log_weights: np.ndarray | None  # Of a small ensemble, normalised.


class _Sums(NamedTuple):
    state: np.ndarray
    predicted: np.ndarray
    counts: np.ndarray
    log_weights: np.ndarray


def estimate(peers: Peers, forecast: Forecast, shard: Shard) -> Estimate:
    """Of what has become of the forecast. The weights of `shard` need not be normalised."""
    log_weight, is_small = shard.log_weight, peers.edges[-1] <= _MOST_SHARED_WEIGHTS
    own = _Sums(
        partial_moments(shard.slow, log_weight, shard.first),
        partial_moments(sensor_columns(forecast.predicted), forecast.shard.log_weight, shard.first),
        np.array([np.count_nonzero(forecast.lost), np.count_nonzero(forecast.out_of_range)]),
        log_weight if is_small else log_weight[:0],
    )

    def merge(parts: list[_Sums]) -> _Sums:
        states, predicted, counts, log_weights = map(list, zip(*parts, strict=True))
        moments = join_moments(states), join_moments(predicted)
        return _Sums(*moments, np.sum(counts, axis=0), np.concatenate(log_weights))

    def finish(sums: _Sums) -> Estimate:
        state, (dead, out_of_range) = merge_moments([sums.state]), sums.counts.tolist()
        log_weights = sums.log_weights - state.log_total if is_small else None
        return Estimate(state, merge_moments([sums.predicted]), dead, out_of_range, log_weights)

    total = peers.reduce(own, merge, finish)
    if total.state.log_total == -np.inf:
        raise AllLost(total.dead)
    return total


def sensor_columns(predicted: Predicted) -> np.ndarray:
    """The predicted readings, followed by their unexplained variances if there are any."""
    if predicted.unexplained is None:
        return predicted.mean
    return np.hstack([predicted.mean, predicted.unexplained])


def innovation_variance(error: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """From the errors' variances, and the ensemble's mean and variance of `sensor_columns`."""
    total = spread[: len(error)] + error
    return total + mean[len(error) :] if len(mean) > len(error) else total


def summary_of(total: Estimate, readings: Readings, unbiased: bool) -> Summary:
    """`unbiased` variances divide by N - 1."""
    state, predicted = total.state, total.predicted
    bias = state.ess / (state.ess - 1) if unbiased and state.ess > 1 else 1.0
    variance = innovation_variance(readings.variance, predicted.mean, bias * predicted.variance)
    return {
        "mean": state.mean,
        "std": np.sqrt(bias * state.variance),
        "ess": state.ess,
        "least_ess": state.ess,
        "dead": total.dead,
        "out_of_range": total.out_of_range,
        "innovation": readings.residual(predicted.mean[: readings.size]),
        "innovation_std": np.sqrt(variance),
    }
