"""Take a run, given as a Dataset or a store, and a truth to go with it."""

import json
from pathlib import Path

import xarray as xr

from dask_hhpf import store
from dask_hhpf.errors import InputError
from dask_hhpf.observations import FileFormat, read_fields, read_truth
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.observations.sources import Source


def as_run(run: xr.Dataset | str | Path) -> xr.Dataset:
    """Open it if it is a path, and refuse anything but a run."""
    if isinstance(run, (str, Path)):
        location = run
        run = store.open_run(location)
        if run.attrs["kind"] != "run":
            raise InputError(f"{location} holds a {run.attrs['kind']}. Give the store of a run.")
    if not isinstance(run, xr.Dataset) or not (
        "innovation" in run and ("mean" in run or "fields" in run.attrs)
    ):
        raise InputError("That is not a run. Give the result of `assimilate`, or its store's path.")
    return run


def as_run_or_forecast(result: xr.Dataset | str | Path) -> xr.Dataset:
    if isinstance(result, (str, Path)) and store.exists(result, "forecast"):
        return store.open_run(result)
    if isinstance(result, xr.Dataset) and "lead" in result.coords and "lead" not in result.dims:
        return result
    return as_run(result)


def as_truth(
    run: xr.Dataset, truth: Source | None, file_format: FileFormat | None
) -> xr.DataArray | xr.Dataset | None:
    """A truth file that is ambiguous on its own is read as the run's observations were."""
    if truth is None:
        return None
    stored = json.loads(run.attrs.get("configuration", "{}")).get("observations", {})
    if "fields" in run.attrs:
        return _true_fields(run, truth, file_format, stored.get("rename", {}))
    names = run["slow"].values.tolist()
    if file_format is None and stored:
        try:
            return read_truth(truth, names)
        except InputError:
            file_format = FileFormat(**stored)
    return read_truth(truth, names, format=file_format)


def _true_fields(
    run: xr.Dataset, truth: Source, file_format: FileFormat | None, rename: dict[str, str]
) -> xr.Dataset:
    """With the run's names for its fields and their coordinates."""
    axes = json.loads(run.attrs["fields"])
    units = {name: run[f"{name}_mean"].attrs.get("units") for name in axes}
    if file_format is None:
        file_format = FileFormat()
    found = read_fields(truth, units, file_format, rename)
    for field, name_by_axis in axes.items():
        if field not in found:
            continue
        for dim in found.dims:
            name = name_by_axis.get(axis_of(str(dim), found[dim].attrs), dim)
            if name in run.dims and name not in found.dims and dim not in run.dims:
                found = found.rename({dim: name})
    return found
