"""The local ensemble transform Kalman filter."""

from typing import ClassVar

import numpy as np

from dask_hhpf.capabilities import BUILT_IN, Capabilities
from dask_hhpf.ensemble.localization import compressed
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import UpdateTraits
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.regions import Region
from dask_hhpf.ensemble.regroup import rotated
from dask_hhpf.filters.inflation import Inflation, RegionalInflation
from dask_hhpf.filters.localized import LocalizedFilter
from dask_hhpf.kernels.rowwise import centred
from dask_hhpf.kernels.square_root import transform


class LETKF(LocalizedFilter):
    """A square-root update per variable, with each error variance divided by its taper.

    With `rotate`, a random rotation of the anomalies follows, which keeps stray members in.
    """

    method: ClassVar[str] = "letkf"
    capabilities: ClassVar[Capabilities] = BUILT_IN[method]

    inflation: Inflation = 1.03
    rotate: bool = False

    def assimilate(self, ensemble: Ensemble, readings: Readings) -> None:
        ensemble.forecast()
        inflation = RegionalInflation(self.inflation, ensemble)

        def update(region: Region) -> np.ndarray:
            slow = analysis(region, inflation.of(region))
            return rotated(slow, readings) if self.rotate else slow

        self.update_regions(ensemble, update)
        inflation.finish()

    def update_traits(self) -> UpdateTraits:
        return UpdateTraits(rotation=float(self.rotate))

    def usual_half_width(self) -> float:
        return 5.0


def analysis(region: Region, inflation: np.ndarray) -> np.ndarray:
    """The region's new slow states."""
    mean, _, anomalies = centred(region.slow)
    predicted, _, seen = centred(region.predicted)
    scale = ((len(region.slow) - 1) * region.variance) ** -0.5
    miss = scale * (region.values - predicted)
    tapers = compressed(region.tapers)
    return mean + transform(anomalies, scale[:, None] * seen, miss, *tapers, inflation).T
