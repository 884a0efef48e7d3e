"""Leave out the readings that lie too far from the forecast, before any filter sees them."""

from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.estimate import estimate, innovations
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.trajectories import Trajectories
from dask_hhpf.sensors.rows import Predicted


class Rejections(NamedTuple):
    """The arrays have a column for each observed output."""

    is_rejected: np.ndarray
    innovation: np.ndarray
    innovation_std: np.ndarray
    #: What the rejected readings count for, where runs are compared by their likelihood.
    log_density: float


def screen(ensemble: Ensemble, limit: float) -> Rejections:
    """Take from the ensemble's readings those beyond `limit` predicted standard deviations."""
    readings = ensemble.readings
    forecast, _ = ensemble.propagated(Trajectories.coast)
    total = estimate(ensemble.peers, forecast, forecast.shard)
    ess = total.state.ess
    miss, std = innovations(total, readings, ess / (ess - 1) if ess > 1 else 1.0)
    is_far = np.abs(miss) > limit * std
    if readings.censored is not None:  # It is far only if the forecast is far on the wrong side.
        is_far &= readings.censored * miss >= 0
    is_rejected = readings.widen(is_far, 0.0) > 0

    row = readings.row._replace(values=np.where(is_rejected, np.nan, readings.row.values))
    mean, unexplained = forecast.predicted
    kept = Predicted(mean[:, ~is_far], None if unexplained is None else unexplained[:, ~is_far])
    ensemble.readings = Readings(readings.problem, row)
    ensemble.ready_forecast = forecast._replace(predicted=kept)
    log_density = 0.0
    if is_far.any():
        log_density = readings.log_jacobian - ensemble.readings.log_jacobian
        is_value = is_far if readings.censored is None else is_far & (readings.censored == 0)
        log_density -= np.log(np.sqrt(2 * np.pi) * std[is_value]).sum()
        log_density += _tail(np.abs(miss / std)[is_far], limit).sum()
    return Rejections(is_rejected, readings.widen(miss), readings.widen(std), log_density)


def _tail(distance: np.ndarray, limit: float) -> np.ndarray:
    """The Gaussian's exponent at the limit, and beyond it that of an inverse square.

    So a gross outlier weighs little, but it never pays to make the spread so small that ordinary
    readings are rejected.
    """
    return -(limit**2) / 2 - 2 * np.log(distance / limit)
