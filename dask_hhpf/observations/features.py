"""CF's stations and trajectories, whose readings each have a time of their own."""

from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf.observations.numbers import as_text


def instance_labels(dataset: xr.Dataset, dimension: Any) -> list[str]:
    """The names along a dimension: its CF identifiers, its coordinate, or else numbers from 0."""
    along = {name: own for name, own in dataset.variables.items() if own.dims == (dimension,)}
    for found in (
        [own for own in along.values() if "cf_role" in own.attrs],
        [own for name, own in along.items() if name == dimension and own.dtype.kind in "OUST"],
        [own for own in along.values() if own.dtype.kind in "OUST"],
        [own for name, own in along.items() if name == dimension],
    ):
        if found and found[0].dtype.kind == "f":
            return [f"{value:.7g}" for value in found[0].values]
        if found and len(set(labels := as_text(found[0].values))) == len(labels):
            return labels
    return [str(index) for index in range(dataset.sizes[dimension])]


def unragged(dataset: xr.Dataset) -> xr.Dataset:
    """With what a ragged array says of each instance repeated for each of its readings.

    The instances' names become the coordinate `station`.
    """
    for name, variable in dataset.variables.items():
        if variable.ndim == 1 and variable.attrs.get("sample_dimension") in dataset.dims:
            instance, sample = variable.dims[0], variable.attrs["sample_dimension"]
            owners = np.arange(variable.size).repeat(np.nan_to_num(variable.values).astype(int))
            dataset = dataset.isel({sample: slice(len(owners))})
        elif variable.ndim == 1 and variable.attrs.get("instance_dimension") in dataset.dims:
            instance, sample = variable.attrs["instance_dimension"], variable.dims[0]
            dataset = dataset.isel({sample: variable.notnull().values})
            owners = dataset[name].values.astype(int)
        else:
            continue
        labels = np.array(instance_labels(dataset, instance), object)[owners]
        spread = dataset.drop_vars([name, instance], errors="ignore").isel(
            {instance: xr.Variable(sample, owners)}
        )
        own = [key for key, v in dataset.data_vars.items() if v.dims == (instance,) and key != name]
        return (
            spread.set_coords(own)
            .drop_vars("station", errors="ignore")
            .assign_coords(station=(sample, labels))
        )
    return dataset
