"""The method that uses no observations and what it reports of the state: a forecast."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from pydantic import InstanceOf

from dask_hhpf.capabilities import Capabilities
from dask_hhpf.ensemble.extension import Extension, Output, Report, StateOutput
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regroup import quantiles
from dask_hhpf.kernels.random import Stream


class FreeRun(Filter):
    method: ClassVar[str] = "forecast"
    capabilities: ClassVar[Capabilities] = Capabilities(assimilates=False)

    extensions: tuple[InstanceOf[Extension], ...]

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        ensemble.recorded["ess"] = np.nan  # No weight changes, so there is none to watch.

    def required_extensions(self) -> list[Extension]:
        return list(self.extensions)


@dataclass(frozen=True)
class Quantiles(Extension):
    levels: tuple[float, ...]

    def outputs(self) -> list[Output | StateOutput]:
        return [StateOutput("quantiles")]

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        found = quantiles(ensemble.peers, ensemble.shard, self.levels)
        return Report({} if found is None else {"quantiles": found})


@dataclass(frozen=True)
class Paths(Extension):
    """The states in some `slots`, which ascend."""

    slots: np.ndarray

    def outputs(self) -> list[Output | StateOutput]:
        return [StateOutput("paths")]

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        found = of_slots(ensemble, self.slots, ensemble.slow)
        return Report({} if found is None else {"paths": found})


def of_slots(ensemble: Ensemble, slots: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """On rank 0, those rows of all ranks' `values`. A lost particle's are NaN."""
    shard = ensemble.shard
    here = slots[(shard.first <= slots) & (slots < shard.stop)] - shard.first
    rows = np.where(shard.log_weight[here, None] > -np.inf, values[here], np.nan)
    return ensemble.peers.gather(rows, np.concatenate)


def slots_by_weight(log_weight: np.ndarray, count: int, stream: Stream) -> np.ndarray:
    """A systematic sample, so that the paths in these slots count alike."""
    below = np.cumsum(np.exp(log_weight - log_weight.max()))
    offset = 0.01 + 0.98 * stream.uniform(1)  # Clear of rounding, where the weights are equal.
    return below.searchsorted((np.arange(count) + offset) / count * below[-1])
