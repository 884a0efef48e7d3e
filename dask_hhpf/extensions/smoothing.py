"""Fixed-lag smoothing. Each particle carries its last states, which every update takes along."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dask_hhpf.capabilities import Demand
from dask_hhpf.ensemble.extension import Extension, Output, Report, StateOutput
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem, Variables
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block, Update
from dask_hhpf.sections import Tables
from dask_hhpf.system.system import System

PAST = "past"  # The slow states of the earlier rows, the latest first.
ANCESTORS = "ancestors"  # The slot that the particle descends from in each of those.
_CLASSES = 4096  # Of ancestors. With more, their count is no longer of interest.


@dataclass(frozen=True)
class Smoothing(Extension):
    """Each row's estimate is also given the `lag` rows after it."""

    lag: int
    #: How many rows the blocks reach back to before row 0, into a run that this one carries on.
    inherited_rows: int = 0

    def demands(self) -> set[Demand]:
        return {Demand.LAG}

    def bound_to(self, problem: Problem) -> Self:
        earlier = problem.system.continues
        if earlier is None or earlier.mean is None:
            return self
        if earlier.record.settings.get("smoother") != self.settings()["smoother"]:
            return self
        return replace(self, inherited_rows=problem.earlier_rows)

    def blocks(self, system: System) -> list[Block]:
        return [
            Block(PAST, self.lag * system.slow.size, Update.REGRESS, setting="smoother.lag"),
            # A filter that copies parts of the state counts those of the first variable.
            Block(ANCESTORS, self.lag, variables=np.zeros(1, int)),
        ]

    def outputs(self) -> list[Output | StateOutput]:
        return [
            StateOutput("smoothed_mean", starts_as="mean"),
            StateOutput("smoothed_std", starts_as="std"),
            Output("ancestors"),
        ]

    def settings(self) -> Tables:
        return {"smoother": {"lag": self.lag}}

    def before_forecast(self, problem: Problem, shard: Shard) -> Shard:
        """The present becomes the latest past, and the oldest is dropped."""
        size = shard.slow.shape[1]
        slots = np.arange(shard.first, shard.stop)[:, None]
        return shard.with_blocks(
            {
                PAST: np.hstack([shard.slow, shard.blocks[PAST][:, :-size]], dtype=np.float64),
                ANCESTORS: np.hstack([slots, shard.blocks[ANCESTORS][:, :-1]]),
            }
        )

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        revisions = self._revisions(ensemble, is_last)
        return Report({"ancestors": self._effective_ancestors(ensemble)}, revisions)

    def _revisions(self, ensemble: Ensemble, is_last: bool) -> dict[int, Variables]:
        """Of the row a lag ago, or after the last row, of all since then."""
        number = ensemble.readings.row.number
        size = ensemble.slow.shape[1]
        rows_back = range(1 if is_last else self.lag, min(self.lag, number) + 1)
        if not rows_back:
            return {}
        past = ensemble.shard.blocks[PAST][:, (rows_back[0] - 1) * size : rows_back[-1] * size]
        moments = ensemble.moments(past)
        std = np.sqrt(moments.variance * ensemble.problem.variance_factor(moments.ess))
        estimates = zip(
            rows_back, moments.mean.reshape(-1, size), std.reshape(-1, size), strict=True
        )
        return {
            number - back: {"smoothed_mean": mean, "smoothed_std": spread}
            for back, mean, spread in estimates
        }

    def _effective_ancestors(self, ensemble: Ensemble) -> float:
        """How many particles of a lag ago the present weights rest on. Only rank 0 learns it."""
        rows_behind = self.inherited_rows + ensemble.readings.row.number
        oldest = ensemble.shard.blocks[ANCESTORS][:, max(min(self.lag, rows_behind), 1) - 1]
        # Whole numbers, so that their sum does not depend on the order.
        weights = np.round(np.exp(ensemble.log_weight) * 2.0**50)
        here = np.bincount(oldest.astype(int) % _CLASSES, weights, min(ensemble.size, _CLASSES))
        shares = ensemble.peers.gather(here, lambda parts: np.sum(parts, axis=0))
        return np.nan if shares is None else shares.sum() ** 2 / (shares @ shares)
