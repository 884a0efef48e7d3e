"""The local ensemble transform Kalman filter."""

from typing import ClassVar

import numpy as np

from dask_hhpf.analysis.inflation import Inflation
from dask_hhpf.ensemble.localization import LocalizedFilter, compressed
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regions import Region
from dask_hhpf.ensemble.rotation import rotated
from dask_hhpf.kernels.rowwise import centred
from dask_hhpf.kernels.square_root import transform


class LETKF(LocalizedFilter):
    """A square-root update per variable, with each error variance divided by its taper.

    With `rotate`, a random rotation of the anomalies follows, which keeps stray members in.
    """

    method: ClassVar[str] = "letkf"
    uses_error_law: ClassVar[bool] = False

    inflation: Inflation = 1.03
    rotate: bool = False

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        def update(region: Region) -> np.ndarray:
            slow = analysis(region, self.inflation_in(region, readings))
            return rotated(slow, readings) if self.rotate else slow

        ensemble.forecast()
        ensemble.update_regions(
            update, self.half_width, vertical_half_width=self.vertical_half_width
        )

    def usual_half_width(self) -> float:
        return 5.0


def analysis(region: Region, inflation: np.ndarray) -> np.ndarray:
    """The region's new slow states."""
    (mean, _, anomalies), (predicted, _, seen) = centred(region.slow), centred(region.predicted)
    scale = ((len(region.slow) - 1) * region.variance) ** -0.5
    miss, tapers = scale * (region.values - predicted), compressed(region.tapers)
    return mean + transform(anomalies, scale[:, None] * seen, miss, *tapers, inflation).T
