"""The weighted statistics of the whole ensemble, from parts that ranks compute alone."""

from typing import NamedTuple, Protocol

import numpy as np

from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.propagation import Forecast
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.sample import Sample
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.kernels.moments import Moments, join_moments, merge_moments, partial_moments
from dask_hhpf.sensors.rows import Predicted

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
    log_weight = shard.log_weight
    is_small = peers.edges[-1] <= _MOST_SHARED_WEIGHTS
    sums_here = _Sums(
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
        state = merge_moments([sums.state])
        dead, out_of_range = sums.counts.tolist()
        log_weights = state.normalised(sums.log_weights) if is_small else None
        return Estimate(state, merge_moments([sums.predicted]), dead, out_of_range, log_weights)

    total = peers.reduce(sums_here, merge, finish)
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


def error_variance(readings: Readings, mean: np.ndarray) -> np.ndarray:
    """Each reading's, with what is unexplained, from the ensemble's mean of `sensor_columns`."""
    return innovation_variance(readings.variance, mean, np.zeros(readings.size))


class Statistics(NamedTuple):
    """Of all particles after a row's update. The innovations are of the readings that it used."""

    mean: np.ndarray
    std: np.ndarray
    ess: float
    least_ess: float
    dead: int
    out_of_range: int
    innovation: np.ndarray
    innovation_std: np.ndarray
    sample: np.ndarray
    sample_weight: np.ndarray
    rescued: int = 0
    log_predictive: float | None = None  # Of the readings one by one, if no weights tell of them.


class Analysis(Protocol):
    """One rank's share of a row's statistics, as the filter's update left them."""

    def centre(self, peers: Peers, problem: Problem, before: np.ndarray) -> np.ndarray:
        """The mean of all particles, on every rank, if the next row will need it."""

    def gathered(self, peers: Peers, readings: Readings) -> Statistics | None:
        """On rank 0."""


class GlobalAnalysis(NamedTuple):
    """After an update of whole particles, whose sums every rank knows."""

    total: Estimate
    sample: Sample

    def centre(self, peers: Peers, problem: Problem, before: np.ndarray) -> np.ndarray:
        return self.total.state.mean

    def gathered(self, peers: Peers, readings: Readings) -> Statistics | None:
        sample = peers.gather(self.sample, Sample.merge)
        if sample is None:
            return None
        state = self.total.state
        factor = readings.problem.variance_factor(state.ess)
        innovation, innovation_std = innovations(self.total, readings, factor)
        return Statistics(
            mean=state.mean,
            std=np.sqrt(factor * state.variance),
            ess=state.ess,
            least_ess=state.ess,
            dead=self.total.dead,
            out_of_range=self.total.out_of_range,
            innovation=innovation,
            innovation_std=innovation_std,
            sample=sample.members(),
            sample_weight=sample.shares(),
        )


def composite_log_density(innovation: np.ndarray, std: np.ndarray) -> float:
    """Of the readings one by one, each under its own Gaussian forecast."""
    return float(-np.sum((innovation / std) ** 2 / 2 + np.log(std * (2 * np.pi) ** 0.5)))


def innovations(
    total: Estimate, readings: Readings, factor: float
) -> tuple[np.ndarray, np.ndarray]:
    """And their predicted standard deviations, with the forecast's variance times `factor`."""
    predicted = total.predicted
    variance = innovation_variance(readings.variance, predicted.mean, factor * predicted.variance)
    return readings.residual(predicted.mean[: readings.size]), np.sqrt(variance)
