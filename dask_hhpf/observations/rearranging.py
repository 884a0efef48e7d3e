"""Datasets whose readings, times and places do not lie along the same dimensions of one group."""

from collections import Counter
from collections.abc import Mapping

import xarray as xr

from dask_hhpf.observations.names import VARIANCE_SUFFIX

# Copernicus gives each of these a dimension of its own, as long as that of the time.
_ALONG_THE_TIME = "LATITUDE", "LONGITUDE", "POSITION"


def with_places_along_time(dataset: xr.Dataset) -> xr.Dataset:
    if "TIME" not in dataset.dims:
        return dataset
    for dim in _ALONG_THE_TIME:
        along = {name: each for name, each in dataset.variables.items() if dim in each.dims}
        if not along or any(each.ndim > 1 for each in along.values()):  # Then it is a grid's.
            continue
        if dataset.sizes[dim] == 1:
            dataset = dataset.isel({dim: 0})
        elif dataset.sizes[dim] == dataset.sizes["TIME"]:
            moved = {name: ("TIME", each.values, each.attrs) for name, each in along.items()}
            were_coords = [name for name in along if name in dataset.coords]
            dataset = dataset.drop_dims(dim).assign(moved).set_coords(were_coords)
    return dataset


def merged_groups(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """A name that several groups have becomes `group/name`, but for IODA's values and errors."""
    counts = Counter(name for group in groups.values() for name in group.variables)
    variables = {}
    coords = []
    for path, group in groups.items():
        path = path.strip("/")
        for name, variable in group.variables.items():
            is_plain = counts[name] == 1 or name in group.dims or path == "ObsValue"
            new = str(name) if is_plain else f"{path}/{name}"
            variables[new] = variable
            if path == "ObsError":
                variables[f"{name}{VARIANCE_SUFFIX}"] = variables.pop(new).astype(float) ** 2
            elif name in group.coords:
                coords.append(new)
    return xr.Dataset(variables).set_coords(coords)
