"""The local ensemble transform Kalman filter."""

from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from dask_hhpf.filters.base import Problem, Row
from dask_hhpf.filters.enkf import warn_unless_gaussian
from dask_hhpf.filters.spatial import LocalizedFilter, Piece
from dask_hhpf.kernels.local import transform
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

    def _update(self, live: Piece, row: Row, tapers: Any) -> tuple[np.ndarray, np.ndarray]:
        count, variance = len(live.slow), row.variance
        (mean, _, anomalies), (predicted, _, seen) = centred(live.slow), centred(live.predicted)
        if live.unexplained is not None:
            variance = variance + centred(live.unexplained)[0]
        scale = ((count - 1) * variance) ** -0.5
        miss = scale * (row.values - predicted)
        change = transform(anomalies, scale[:, None] * seen, miss, *tapers, self.inflation)
        return mean[:, None] + change, np.full(len(mean), float(count))
