"""The true fields that a run is scored against."""

import logging
from collections.abc import Mapping
from typing import Any

import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.datasets import decoded_times, time_variable
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.names import Names
from dask_hhpf.observations.sources import open_source
from dask_hhpf.observations.units import UnitCheck


def read_fields(
    source: Any, fields: Mapping[str, Any], format: FileFormat, aliases: Mapping[str, str]
) -> xr.Dataset:
    """Those of `fields`, given with their units, that the source has; lazily, along `time`.

    `aliases` are other names for them, which count where a field is not there under its own.
    """
    names, check_units = Names(fields, format.rename), UnitCheck(fields)
    label, data = open_source(source, names, list(fields), format, "truth")
    found = {}
    if isinstance(data, xr.Dataset):
        found = {key: own[0] for key in data.data_vars if (own := names.matches(str(key)))}
        for key in data.data_vars:
            if (
                field := Names(fields, aliases).renamed(str(key))
            ) in fields.keys() - found.values():
                found.setdefault(key, field)
    if not isinstance(data, xr.Dataset) or not found:
        raise InputError(
            f"{label} has none of the fields {list(fields)}. Give a twin, or a NetCDF file or Zarr "
            "store with them on the model's grid."
        )
    for key, field in found.items():
        check_units(label, field, data[key].attrs.get("units"))
    if absent := [field for field in fields if field not in found.values()]:
        logging.getLogger("dask_hhpf").warning(
            "%s has no %s, so the scores leave that out.", label, " or ".join(map(repr, absent))
        )
    time = time_variable(data, label, format)
    times = decoded_times(time, label, format)
    data = data[list(found)].rename(found).drop_vars(["time", *time.dims], errors="ignore")
    if time.ndim != 1:
        return data.expand_dims(time=times.ravel())
    return data.rename_dims({dim: "time" for dim in time.dims if dim != "time"}).assign_coords(
        time=times
    )
