"""Leave out the readings that lie too far from the forecast, before any filter sees them."""

from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.estimate import estimate, summary_of
from dask_hhpf.ensemble.peers import Peers
from dask_hhpf.ensemble.propagation import Forecast
from dask_hhpf.ensemble.readings import Predicted, Readings


class Screened(NamedTuple):
    """The readings that stay, and their forecast. The arrays have a column per observed output."""

    readings: Readings
    forecast: Forecast
    rejected: np.ndarray
    innovation: np.ndarray
    innovation_std: np.ndarray


def screen(peers: Peers, readings: Readings, forecast: Forecast, limit: float) -> Screened:
    summary = summary_of(estimate(peers, forecast, forecast.shard), readings, unbiased=True)
    miss, std = summary["innovation"], summary["innovation_std"]
    far = np.abs(miss) > limit * std
    if readings.censored is not None:  # It is far only if the forecast is far on the wrong side.
        far &= readings.censored * miss >= 0
    rejected, row = readings.widen(far, 0.0) > 0, readings.row
    kept = type(readings)(
        readings.problem, row._replace(values=np.where(rejected, np.nan, row.values))
    )
    mean, unexplained = forecast.predicted
    predicted = Predicted(mean[:, ~far], None if unexplained is None else unexplained[:, ~far])
    forecast = forecast._replace(predicted=predicted)
    return Screened(kept, forecast, rejected, readings.widen(miss), readings.widen(std))
