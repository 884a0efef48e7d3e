"""Filters whose weights concern the whole state, and their decision to resample."""

from typing import ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import Field

from dask_hhpf.ensemble.estimate import Summary, Tally, summarise
from dask_hhpf.ensemble.problem import Filter, Problem, Row
from dask_hhpf.ensemble.resampling import SCHEMES, Copies, copies

Scheme = Literal["systematic", "stratified", "residual", "multinomial"]


class Decision(NamedTuple):
    """Resample by `copies` if there are any; otherwise divide the weights by their total."""

    log_total: float
    copies: Copies | None = None


class GlobalFilter(Filter):
    """A filter that ends a row by adding up its chunks' tallies."""

    unbiased_variance: ClassVar[bool] = False

    def _resampling(self, ess: float, row: Row) -> Scheme | None:
        return None

    def _conclude(
        self, problem: Problem, tallies: list[Tally], row: Row
    ) -> tuple[Summary, Decision]:
        summary, weights = summarise(tallies, row, self.unbiased_variance)
        decision = Decision(summary["log_likelihood"])
        if weights.size == 0:
            return summary, decision
        if scheme := self._resampling(summary["ess"], row):
            counts = SCHEMES[scheme](weights, problem.stream("resample", row.number))
            decision = decision._replace(copies=copies(counts))
        summary |= {"resampled": scheme is not None, "least_ess": summary["ess"], "rescued": 0}
        if not self.has_likelihood:
            summary["log_likelihood"] = np.nan
        elif row.present.size == 0:
            summary["log_likelihood"] = 0.0
        return summary, decision


class ParticleFilter(GlobalFilter):
    """Resamples when the effective sample size falls under `resample_below` times N.

    With `rescue`, a row that collapses under a vague forecast is redone with that as a Gaussian.
    """

    resample_below: float = Field(default=0.5, ge=0, le=1)
    resampling: Scheme = "systematic"
    rescue: bool = True

    def _resampling(self, ess: float, row: Row) -> Scheme | None:
        return self.resampling if ess < self.resample_below * self.particles * (1 - 1e-12) else None


def require_linear_part(method: Filter, problem: Problem) -> None:
    if problem.observer.matrix is None:
        raise method._refuse(
            "a nonlinear sensor",
            'Set filter.method to "local", "direct", "enkf" or "letkf", or give the linear part as '
            "sensor.matrix and the rest as sensor.function.",
        )
