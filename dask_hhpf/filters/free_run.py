"""The filter that uses no observations and reports quantiles: a forecast."""

from typing import Any, ClassVar

import numpy as np

from dask_hhpf.ensemble.estimate import Summary
from dask_hhpf.ensemble.problem import Problem, Row
from dask_hhpf.ensemble.regions import Piece, Region, SpatialFilter, slices
from dask_hhpf.kernels.moments import merge_moments, partial_moments


class Outlook(SpatialFilter):
    method: ClassVar[str] = "forecast"

    levels: tuple[float, ...]

    def _regions(self, problem: Problem, count: int) -> list[Region]:
        size = problem.stepper.system.slow.size
        return [Region(variables, np.empty(0, int), None) for variables in slices(size, count)]

    def _analyse(
        self, problem: Problem, region: Region, whole: Piece, row: Row
    ) -> tuple[np.ndarray, Summary]:
        state = merge_moments([partial_moments(whole.slow, whole.log_weight, 0)])
        if state.log_total == -np.inf:
            return whole.slow, {"log_likelihood": -np.inf}
        weights = np.exp(whole.log_weight - state.log_total)
        alive = weights > 0
        quantiles: Any = np.quantile(
            whole.slow[alive], self.levels, axis=0, weights=weights[alive], method="inverted_cdf"
        )
        summary = {"mean": state.mean, "std": np.sqrt(state.variance), "quantiles": quantiles}
        return whole.slow, summary | {"log_likelihood": 0.0, "dead": whole.counts[:, 0].sum()}

    def _conclude(self, problem: Problem, regions: list[Region], parts: list[Summary]) -> Summary:
        names = parts[0].keys() & {"mean", "std", "quantiles"}
        return parts[0] | {n: np.concatenate([part[n] for part in parts], axis=-1) for n in names}
