"""The method that uses no observations and reports quantiles: a forecast."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dask_hhpf.capabilities import Capabilities
from dask_hhpf.ensemble.extension import Extension, Output, Report, StateOutput
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regroup import quantiles


class FreeRun(Filter):
    method: ClassVar[str] = "forecast"
    capabilities: ClassVar[Capabilities] = Capabilities(assimilates=False)

    levels: tuple[float, ...]

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        ensemble.recorded["ess"] = np.nan  # No weight changes, so there is none to watch.

    def required_extensions(self) -> list[Extension]:
        return [Quantiles(self.levels)]


@dataclass(frozen=True)
class Quantiles(Extension):
    levels: tuple[float, ...]

    def outputs(self) -> list[Output | StateOutput]:
        return [StateOutput("quantiles")]

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        found = quantiles(ensemble.peers, ensemble.shard, self.levels)
        return Report({} if found is None else {"quantiles": found})
