"""The forecast of each reading of a row in its own units, whether or not it was made."""

import numpy as np

from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.kernels.moments import join_moments, merge_moments, partial_moments


def needs_sums(readings: Readings) -> bool:
    """Otherwise the filter's own sums for the innovations tell it, if it is wanted at all."""
    if not readings.problem.reports_predicted_mean or not readings.whole_row.size:
        return False
    is_plain = readings.law.is_plain_sum and readings.observer.periods is None
    return not is_plain or readings.whole_row is not readings


def partial_sums(
    readings: Readings, values: np.ndarray, log_weight: np.ndarray, first: int
) -> np.ndarray:
    """For the slots from `first` on, which give these `values` for the `whole_row`."""
    if (least := readings.law.least_mean) > -np.inf:
        values = np.maximum(values, least)
    if (periods := readings.whole_row.periods) is not None:
        phase = 2 * np.pi * values[:, periods > 0] / periods[periods > 0]
        values = np.hstack([values, np.sin(phase), np.cos(phase)])
    return partial_moments(values, log_weight, first)


def sensor_mean(peers: Peers, readings: Readings, sums: np.ndarray) -> np.ndarray | None:
    """On rank 0, with the row's columns. An angle lies between 0 and its period."""
    nodes = peers.gather(sums, join_moments)
    if nodes is None:
        return None
    whole = readings.whole_row
    mean, on_circle = np.split(merge_moments([nodes]).mean, [whole.size])
    if whole.periods is not None:
        turn = whole.periods[whole.periods > 0]
        mean[whole.periods > 0] = np.arctan2(*np.split(on_circle, 2)) * turn / (2 * np.pi) % turn
    return whole.widen(mean)


def as_reading(readings: Readings, sensor_mean: np.ndarray) -> np.ndarray:
    """From the mean of the sensor's values, with the row's columns."""
    row = readings.row
    usual = readings.observer.variance[row.outputs()]
    variance = np.where(np.isnan(row.variance), usual, row.variance)
    return readings.law.mean_reading(sensor_mean, variance)
