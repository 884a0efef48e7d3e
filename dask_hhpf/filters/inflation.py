"""The setting `inflation`, which multiplies the anomalies after an update."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.regions import Region
from dask_hhpf.extensions.adaptive_inflation import RegionalFactors

Inflation = Annotated[float, Field(ge=1)] | Literal["adaptive"]


class RegionalInflation:
    """For one row of a localized filter. Call `finish` after its updates.

    Inflation is applied once per analysis time: if several rows share a time, only the first
    inflates. Past states are never inflated.
    """

    def __init__(self, setting: Inflation, ensemble: Ensemble) -> None:
        self._source = RegionalFactors(ensemble) if setting == "adaptive" else setting
        self._is_applied = not ensemble.readings.repeats_a_time

    def of(self, region: Region) -> np.ndarray:
        """The factor for each of its variables."""
        ones = np.ones(region.slow.shape[1])
        if region.is_past:
            return ones
        source = self._source
        factor = source.of(region) if isinstance(source, RegionalFactors) else source
        return factor * ones if self._is_applied else ones

    def finish(self) -> None:
        if isinstance(self._source, RegionalFactors):
            self._source.share()
