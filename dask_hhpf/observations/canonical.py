"""Take a Dataset that is in the readers' own form already, as a twin is, without reading it again.

The readers go column by column, which for a million columns takes minutes.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from dask_hhpf.observations.codes import may_have_codes

_LARGEST = 1e36  # NetCDF's fill value lies beyond.


def as_it_is(source: object, variables: Sequence[str]) -> xr.Dataset | None:
    """The observations of all the `variables`; None if the readers would have anything to do."""
    if not isinstance(source, xr.Dataset) or set(source.data_vars) - {"truth"} != {"observation"}:
        return None
    if set(source.coords) - {"slow"} != {"time", "observed"}:
        return None
    observation = source.variables["observation"]
    time = source.variables["time"]
    for variable in (observation, time):
        if variable.dtype != np.float64 or variable.attrs or variable.encoding:
            return None
    names = source.variables["observed"].values
    if observation.dims != ("time", "observed") or names.tolist() != list(variables):
        return None
    values = np.array(observation.values)
    is_plain = values.size and (np.abs(values) < _LARGEST).all() and not may_have_codes(values)
    if not (is_plain and np.isfinite(time.values).all() and (np.diff(time.values) > 0).all()):
        return None
    coords = {"time": time.values, "observed": list(variables)}
    return xr.Dataset({"observation": (observation.dims, values)}, coords)
