"""The local ensemble transform Kalman filter."""

from typing import ClassVar

import numpy as np
from pydantic import Field

from dask_hhpf.ensemble.localization import LocalizedFilter, compressed
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regions import Region
from dask_hhpf.kernels.rowwise import centred
from dask_hhpf.kernels.square_root import transform


class LETKF(LocalizedFilter):
    """A square-root update per variable, with each error variance divided by its taper."""

    method: ClassVar[str] = "letkf"
    uses_error_law: ClassVar[bool] = False

    inflation: float = Field(default=1.03, ge=1)

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        inflation = readings.inflation(self.inflation)
        ensemble.update_regions(
            lambda region: analysis(region, inflation),
            self.half_width,
            vertical_half_width=self.vertical_half_width,
        )

    def usual_half_width(self) -> float:
        return 5.0


def analysis(region: Region, inflation: float) -> np.ndarray:
    """The region's new slow states."""
    (mean, _, anomalies), (predicted, _, seen) = centred(region.slow), centred(region.predicted)
    scale = ((len(region.slow) - 1) * region.variance) ** -0.5
    miss, tapers = scale * (region.values - predicted), compressed(region.tapers)
    return mean + transform(anomalies, scale[:, None] * seen, miss, *tapers, inflation).T
