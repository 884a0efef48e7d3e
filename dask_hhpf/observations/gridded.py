"""The true fields that a run is scored against."""

from collections.abc import Sequence
from typing import Any

import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.datasets import decoded_times, time_variable
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.names import Names
from dask_hhpf.observations.sources import open_source


def read_fields(source: Any, fields: Sequence[str], format: FileFormat | None) -> xr.Dataset:
    """Those of `fields` that the source has, lazily, along the dimension `time`."""
    names, format = Names(fields), format or FileFormat()
    label, data = open_source(source, names, list(fields), format, "truth")
    found = {}
    if isinstance(data, xr.Dataset):
        found = {key: own[0] for key in data.data_vars if (own := names.matches(str(key)))}
    if not isinstance(data, xr.Dataset) or not found:
        raise InputError(
            f"{label} has none of the fields {list(fields)}. Give a twin, or a NetCDF file or Zarr "
            "store with them on the model's grid."
        )
    time = time_variable(data, label, format)
    times = decoded_times(time, label, format)
    data = data[list(found)].rename(found).drop_vars(["time", *time.dims], errors="ignore")
    if time.ndim != 1:
        return data.expand_dims(time=times.ravel())
    return data.rename_dims({dim: "time" for dim in time.dims if dim != "time"}).assign_coords(
        time=times
    )
