"""The built-in filters by name, and the one that a run gets by default."""

from scipy import sparse

from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.filters.block import Block
from dask_hhpf.filters.control import Control
from dask_hhpf.filters.direct import Direct
from dask_hhpf.filters.enkf import EnKF
from dask_hhpf.filters.equal_weights import EqualWeights
from dask_hhpf.filters.esmda import ESMDA
from dask_hhpf.filters.ienks import IEnKS
from dask_hhpf.filters.letkf import LETKF
from dask_hhpf.filters.local import Local
from dask_hhpf.filters.optimal import Optimal
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.covariance import numbers
from dask_hhpf.system.model import Model

# The first is the default in a table that names none.
FILTERS: dict[str, type[Filter]] = {
    method.method: method
    for method in (Optimal, Direct, Control, EqualWeights, EnKF, LETKF, Local, Block, IEnKS, ESMDA)
}


def default_filter(model: Model, sensor: Sensor) -> type[Filter]:
    """One that can use the model and the sensor."""
    system = model.system
    law = sensor.law_type
    space = system.space if system.space and not system.space.unplaced else None
    if space and system.slow.integers.size and (space.points != space.points[0]).any():
        return Block
    if space and system.layout.is_gridded:
        if not law.is_gaussian:
            return Local
        return EnKF if _has_correlated_errors(sensor) else LETKF
    return Optimal if law.is_additive and sensor.has_linear_part_on(system.layout) else Direct


def _has_correlated_errors(sensor: Sensor) -> bool:
    """Localization tapers each reading alone, and so cannot use them."""
    given = sensor.variance
    if given is None or isinstance(given, dict):
        return False
    values = given if sparse.issparse(given) else numbers(given, "sensor.variance")
    return values.ndim == 2 and bool(sparse.triu(values, 1).count_nonzero())
