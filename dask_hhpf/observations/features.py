"""CF's stations and trajectories, whose readings each have a time of their own."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.numbers import as_text


def instance_labels(dataset: xr.Dataset, dimension: Hashable) -> list[str]:
    """The names along a dimension: its CF identifiers, its coordinate, or else numbers from 0."""
    along = [variable for variable in dataset.variables.values() if variable.dims == (dimension,)]
    coordinates = [
        variable
        for name, variable in dataset.variables.items()
        if name == dimension and variable.dims == (dimension,)
    ]
    for found in (
        [variable for variable in along if "cf_role" in variable.attrs],
        [variable for variable in coordinates if variable.dtype.kind in "OUST"],
        [variable for variable in along if variable.dtype.kind in "OUST"],
        coordinates,
    ):
        if not found:
            continue
        if found[0].dtype.kind == "f":
            return [f"{value:.7g}" for value in found[0].values]
        labels = as_text(found[0].values)
        if len(set(labels)) == len(labels):
            return labels
    return [str(index) for index in range(dataset.sizes[dimension])]


def unragged(dataset: xr.Dataset) -> xr.Dataset:
    """With what a ragged array says of each instance repeated for each of its readings.

    The instances' names become the coordinate `station`.
    """
    for name, variable in dataset.variables.items():
        if variable.ndim == 1 and variable.attrs.get("sample_dimension") in dataset.dims:
            instance = variable.dims[0]
            sample = variable.attrs["sample_dimension"]
            if sample == instance:
                raise InputError(
                    f"The sample_dimension of {name!r} is its own, {sample!r}. Set that attribute "
                    "to the dimension along which the readings lie."
                )
            owners = np.arange(variable.size).repeat(np.nan_to_num(variable.values).astype(int))
            dataset = dataset.isel({sample: slice(len(owners))})
        elif variable.ndim == 1 and variable.attrs.get("instance_dimension") in dataset.dims:
            instance = variable.attrs["instance_dimension"]
            sample = variable.dims[0]
            dataset = dataset.isel({sample: variable.notnull().values})
            owners = dataset[name].values.astype(int)
        else:
            continue
        labels = np.array(instance_labels(dataset, instance), object)[owners]
        spread = dataset.drop_vars([name, instance], errors="ignore").isel(
            {instance: xr.Variable(sample, owners)}
        )
        per_instance = [
            key
            for key, array in dataset.data_vars.items()
            if array.dims == (instance,) and key != name
        ]
        return (
            spread.set_coords(per_instance)
            .drop_vars("station", errors="ignore")
            .assign_coords(station=(sample, labels))
        )
    return dataset
