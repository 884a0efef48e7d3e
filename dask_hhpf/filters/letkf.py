"""The local ensemble transform Kalman filter."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from dask_hhpf.ensemble.problem import Problem, Row
from dask_hhpf.ensemble.regions import LocalizedFilter, Piece, Update, without
from dask_hhpf.filters.enkf import warn_unless_gaussian
from dask_hhpf.kernels.localized import transform
from dask_hhpf.kernels.rowwise import centred


class LETKF(LocalizedFilter):
    """A square-root update per variable, with each error variance divided by its taper."""

    method: ClassVar[str] = "letkf"

    inflation: float = Field(default=1.03, ge=1)

    def _usual_half_width(self) -> float:
        return 5.0

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        warn_unless_gaussian(self, problem)

    def _update(self, problem: Problem, live: Piece, row: Row, tapers: Any) -> Update:
        slow = kalman_update(live, row, tapers, row.inflation(self.inflation))
        ess = np.full(len(slow), float(len(live.slow)))
        return Update(slow, ess, ess[0])


def kalman_update(live: Piece, row: Row, tapers: Any, inflation: float) -> np.ndarray:
    """The new slow states, (variables, particles)."""
    count, variance = len(live.slow), row.variance
    (mean, _, anomalies), (predicted, _, seen) = centred(live.slow), centred(live.predicted)
    if live.unexplained is not None:
        variance = variance + centred(live.unexplained)[0]
    scale = ((count - 1) * variance) ** -0.5
    miss, near = scale * (row.values - predicted), without(tapers, np.isnan(row.values))
    return mean[:, None] + transform(anomalies, scale[:, None] * seen, miss, *near, inflation)
