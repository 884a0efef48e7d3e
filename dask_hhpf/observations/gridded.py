"""The true fields that a run is scored against."""

import logging
from collections.abc import Hashable, Mapping

import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.datasets import decoded_times, time_variable
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.names import Names
from dask_hhpf.observations.sources import Source, open_source
from dask_hhpf.observations.units import UnitCheck


def read_fields(
    source: Source, fields: Mapping[str, object], format: FileFormat, aliases: Mapping[str, str]
) -> xr.Dataset:
    """Those of `fields`, given with their units, that the source has; lazily, along `time`.

    `aliases` are other names for them, which count where a field is not there under its own.
    """
    names = Names(fields, format.rename)
    check_units = UnitCheck(fields)
    label, data = open_source(source, names, list(fields), format, "truth")
    found: dict[Hashable, str] = {}  # From the source's names to the model's.
    if isinstance(data, xr.Dataset):
        for key in data.data_vars:
            if matches := names.matches(str(key)):
                found[key] = matches[0]
        aliased = Names(fields, aliases)
        for key in data.data_vars:
            field = aliased.renamed(str(key))
            if field in fields and field not in found.values():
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
    data = data.rename_dims({dim: "time" for dim in time.dims if dim != "time"})
    return data.assign_coords(time=times)
