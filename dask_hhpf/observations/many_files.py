"""A pattern, a list or a folder, as the files that it stands for, and their series as one."""

import glob
import logging
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.sources import Source, is_store

Sources = Source | Sequence[Source]
MIXED_TIMES = "Some files have dates and others numbers for their times. Write all in one way."


def joined(parts: list[xr.Dataset], variables: Sequence[str]) -> xr.Dataset:
    """The series of several files in order of time, with their columns in that of `variables`."""
    if len(parts) == 1:
        return parts[0]
    if len({part["time"].dtype.kind for part in parts}) > 1:
        raise InputError(MIXED_TIMES)
    found = dict.fromkeys(name for part in parts for name in part["observed"].values.tolist())
    columns = [name for name in variables if name in found] or list(found)
    times = np.concatenate([part["time"].values for part in parts])
    order = np.argsort(times, stable=True)
    whole = xr.Dataset(coords={"time": times[order], "observed": columns})
    for name in dict.fromkeys(name for part in parts for name in part.data_vars):
        blank = np.int8(0) if name == "censored" else np.nan
        arrays = [
            part[name].reindex(observed=columns, fill_value=blank).values
            if name in part
            else np.full((part.sizes["time"], len(columns)), blank)
            for part in parts
        ]
        whole[name] = ("time", "observed"), np.vstack(arrays)[order]
    if all("time_bounds" in part.coords for part in parts):
        bounds = np.vstack([part["time_bounds"].values for part in parts])[order]
        whole = whole.assign_coords(time_bounds=(("time", "bound"), bounds))
        whole["time"].attrs["bounds"] = "time_bounds"
    if repeats := len(times) - len(np.unique(times)) - sum(map(_repeats_in, parts)):
        logging.getLogger("dask_hhpf").warning(
            "The files share %d of their times, and all their readings there are used. If the "
            "files overlap, keep each reading in one.",
            repeats,
        )
    return whole


def _repeats_in(part: xr.Dataset) -> int:
    return part.sizes["time"] - len(np.unique(part["time"].values))


def each_of(sources: Sources) -> list[Source]:
    """A path that exists is itself, whatever characters it has."""
    if isinstance(sources, list | tuple):
        if not sources:
            raise InputError("The list of observation files is empty. Give at least one.")
        return [source for each in sources for source in each_of(each)]
    if not isinstance(sources, str | os.PathLike) or "://" in os.fspath(sources):
        return [sources]
    label = os.fspath(sources)
    path = Path(os.path.expanduser(label))
    if path.is_dir() and not is_store(path):
        inside = sorted(each for each in path.iterdir() if not each.name.startswith("."))
        found = [str(each) for each in inside if each.is_file() or is_store(each)]
        if not found:
            raise InputError(f"{label} is a folder with no files, and not a Zarr store. Give one.")
        return [*found]
    if path.exists() or not glob.has_magic(label):
        return [sources]
    if not (found := sorted(glob.glob(str(path), recursive=True))):
        raise InputError(f"No file matches {label}. Check the pattern.")
    return [*found]
