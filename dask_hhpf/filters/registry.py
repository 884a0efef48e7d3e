"""The built-in filters by name, and the one that a run gets by default."""

from dask_hhpf.ensemble.problem import Filter
from dask_hhpf.filters.control import Control
from dask_hhpf.filters.direct import Direct
from dask_hhpf.filters.enkf import EnKF
from dask_hhpf.filters.equal_weights import EqualWeights
from dask_hhpf.filters.letkf import LETKF
from dask_hhpf.filters.local import Local
from dask_hhpf.filters.optimal import Optimal
from dask_hhpf.sensors.sensor import Sensor
from dask_hhpf.system.model import Model
from dask_hhpf.system.space import GridSpace

FILTERS: dict[str, type[Filter]] = {
    method.method: method for method in (Optimal, Direct, Control, EqualWeights, EnKF, LETKF, Local)
}


def default_filter(model: Model, sensor: Sensor) -> type[Filter]:
    """One that can use the model and the sensor."""
    if isinstance(space := model.system.space, GridSpace) and not space.unplaced:
        return (
            LETKF if sensor.error in ("gaussian", "lognormal") and not sensor.likelihood else Local
        )
    return Optimal if sensor.is_additive and sensor.has_linear_part else Direct
