"""The built-in filters by name, and the one that a run gets by default."""

from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.filters.block import Block
from dask_hhpf.filters.control import Control
from dask_hhpf.filters.direct import Direct
from dask_hhpf.filters.enkf import EnKF
from dask_hhpf.filters.equal_weights import EqualWeights
from dask_hhpf.filters.letkf import LETKF
from dask_hhpf.filters.local import Local
from dask_hhpf.filters.optimal import Optimal
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model

# The first is the default in a table that names none.
FILTERS: dict[str, type[Filter]] = {
    method.method: method
    for method in (Optimal, Direct, Control, EqualWeights, EnKF, LETKF, Local, Block)
}


def default_filter(model: Model, sensor: Sensor) -> type[Filter]:
    """One that can use the model and the sensor."""
    system = model.system
    law = sensor.law_type
    space = system.space if system.space and not system.space.unplaced else None
    if space and system.slow.integers.size and (space.points != space.points[0]).any():
        return Block
    if space and system.layout.is_gridded:
        return LETKF if law.is_gaussian else Local
    return Optimal if law.is_additive and sensor.has_linear_part else Direct
