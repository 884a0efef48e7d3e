"""The method that uses no observations and reports quantiles: a forecast."""

from typing import ClassVar

from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Filter
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regions import quantiles


class FreeRun(Filter):
    method: ClassVar[str] = "forecast"
    learns: ClassVar[bool] = False

    levels: tuple[float, ...]

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        ensemble.estimate()
        ensemble.recorded["ess"] = None  # No weight changes, so there is none to watch.
        ensemble.recorded["quantiles"] = quantiles(ensemble.peers, ensemble.shard, self.levels)
