"""Take a run, given as a Dataset or a store, and a truth to go with it."""

import json
from pathlib import Path
from typing import Any

import xarray as xr

from dask_hhpf import store
from dask_hhpf.errors import InputError
from dask_hhpf.observations import FileFormat, read_fields, read_truth


def as_run(run: xr.Dataset | str | Path) -> xr.Dataset:
    if isinstance(run, (str, Path)):
        location, run = run, store.open_run(run)
        if run.attrs["kind"] != "run":
            raise InputError(f"{location} holds a {run.attrs['kind']}. Give the store of a run.")
    if not isinstance(run, xr.Dataset) or not (
        "innovation" in run and ("mean" in run or "fields" in run.attrs)
    ):
        raise InputError("That is not a run. Give the result of `assimilate`, or its store's path.")
    return run


def as_truth(run: xr.Dataset, truth: Any, file_format: FileFormat | None) -> Any:
    """A truth file that is ambiguous on its own is read as the run's observations were."""
    if truth is None:
        return None
    stored = json.loads(run.attrs.get("configuration", "{}")).get("observations", {})
    if "fields" in run.attrs:
        return read_fields(truth, list(json.loads(run.attrs["fields"])), file_format)
    names = run["slow"].values.tolist()
    if file_format is None and stored:
        try:
            return read_truth(truth, names)
        except InputError:
            file_format = FileFormat(**stored)
    return read_truth(truth, names, format=file_format)
