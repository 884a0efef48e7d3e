"""Find a model's inputs by name, as series or as arrays over time, in whatever holds them."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import cast

import pandas as pd
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.observations.datasets import series_names, time_name
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.frames import NETCDF_LOCK, Frames
from dask_hhpf.observations.names import TIME_NAMES, Names, key
from dask_hhpf.observations.reading import read_everything, read_input
from dask_hhpf.observations.sources import Source, open_source

#: What ensemble forecasts call the dimension of their members.
MEMBER_NAMES = ("member", "realization", "number", "ensemble")
_NOT_OF_TIME = ("lon", "lat", "x", "y", "z", *MEMBER_NAMES)
_OF_LABELS = ("observed", "slow", "variable")  # Such a dimension names several series.
_ABSENT = "no variable of the model is here"


class Absent(InputError):
    """There is no input of that name. The message says what there is."""


class InputSource:
    """A file or an object of xarray or pandas; or a dictionary of columns or of DataArrays."""

    def __init__(self, given: object, format: FileFormat) -> None:
        self._format = format
        if isinstance(given, xr.DataArray) and given.name and not _has_several_series(given):
            given = given.to_dataset()
        self._parts = _parts(given) if isinstance(given, dict) else [cast(Source, given)]

    def read(self, name: str) -> xr.DataArray | Frames:
        """A series, or the frames of what has further dimensions."""
        reasons = []
        for part in self._parts:
            try:
                return self._frames(part, name) or self._series(part, name)
            except InputError as error:
                if _ABSENT not in str(error):
                    raise
                reasons.append(str(error).partition(" Use the")[0])
        raise Absent(" ".join(reasons))

    def names(self) -> list[str]:
        """Of every input that has values."""
        return [name for part in self._parts for name in self._names_in(part)]

    def is_array(self, name: str) -> bool:
        """Whether it is a variable of a dataset, with several values at each time."""
        for part in self._parts:
            with self._opened(part, name) as (label, dataset):
                if dataset is not None and name in dataset:
                    return self._time_dimension(dataset, name, label) is not None
        return False

    def _names_in(self, part: Source) -> list[str]:
        with self._opened(part, "") as (label, dataset):
            if dataset is None:
                return _series_in(part, self._format)
            arrays = [
                name
                for name in series_names(dataset, Names(()), self._format, None)
                if self._time_dimension(dataset, name, label)
                and set(dataset[name].dims).isdisjoint(_OF_LABELS)
            ]
            if not arrays:
                return _series_in(part, self._format)
            rest = dataset.drop_vars(arrays)
            if not any(each.ndim and each.size == max(each.shape) for each in rest.values()):
                return arrays
            return _series_in(rest, self._format.model_copy(update={"rename": {}})) + arrays

    def _series(self, part: Source, name: str) -> xr.DataArray | Frames:
        try:
            return read_input(part, name, self._format)
        except InputError:
            with self._opened(part, name) as (label, dataset):
                if dataset is None and (frames := self._of_stacked_members(part, name, label)):
                    return frames
            raise

    def _of_stacked_members(self, part: Source, name: str, label: str) -> Frames | None:
        """From a table with a column `member`."""
        stacked = self._format.model_copy(update={"station_column": "member"})
        try:
            table, _ = read_everything(part, stacked)
        except InputError:
            return None
        names = Names([name])
        columns = [c for c in table["observed"].values if names.matches(c.partition("@")[0])]
        if len(columns) < 2:
            return None
        values = table["observation"].sel(observed=columns).values
        dataset = xr.Dataset({name: (("time", "member"), values)}, {"time": table["time"].values})
        return Frames(dataset, name, "time", label, FileFormat(missing=self._format.missing))

    def _frames(self, part: Source, name: str) -> Frames | None:
        with self._opened(part, name) as (label, dataset):
            if dataset is None:
                return None
            names = Names([name])
            keys = series_names(dataset, names, self._format, None)
            found = name if name in keys else next(filter(names.matches, keys), None)
            if found is None:
                return None
            if dataset[found].ndim == 1 and dataset[found].dims[0] in MEMBER_NAMES:
                raise InputError(f"{label}: {found!r} has members but no time. Give it both.")
            if not (along := self._time_dimension(dataset, found, label)):
                return None
            path = None
            if isinstance(part, str | os.PathLike):
                path = label if "://" in label else os.path.abspath(os.path.expanduser(label))
            return Frames(dataset, found, along, label, self._format, path)

    def _time_dimension(self, dataset: xr.Dataset, name: str, label: str) -> str | None:
        """If the variable has several values at each time. Each may have times of its own."""
        sizes = dataset[name].sizes
        if len(sizes) < 2:
            return None
        dims = [dim for dim in sizes if axis_of(str(dim)) not in _NOT_OF_TIME]
        own = {
            other: variable
            for other, variable in dataset.variables.items()
            if variable.ndim == 1 and variable.dims[0] in dims
            if other in dataset.coords or key(str(other)) == "time"
        }
        with suppress(InputError):  # It has no time.
            (along,) = own[time_name(xr.Dataset(own), label, Names(()), self._format)].dims
            if dataset[name].size > sizes[along]:
                return str(along)
        return None

    @contextmanager
    def _opened(self, part: Source, name: str) -> Iterator[tuple[str, xr.Dataset | None]]:
        """What messages call it, and its contents unless it is a table."""
        wanted = [name] if name else []
        if isinstance(part, xr.DataArray) and not _has_several_series(part):
            if part.name is None and not name:
                raise InputError("The DataArray has no name. Name it after the input that it is.")
            part = part.to_dataset(name=part.name or name)
        with NETCDF_LOCK:
            names = Names(wanted, self._format.rename)
            label, opened = open_source(part, names, wanted, self._format, "truth")
            if not isinstance(opened, xr.Dataset):
                yield label, None
                return
            with opened if isinstance(part, str | os.PathLike) else nullcontext():
                yield label, opened


def _parts(given: Mapping[str, object]) -> list[Source]:
    """DataArrays stay apart, since each may have other times or another grid."""
    has_time = any(key(str(name)) in TIME_NAMES for name in given)
    arrays = {
        name: each.to_dataset(name=name)
        for name, each in given.items()
        if isinstance(each, xr.DataArray) and name not in each.coords
        if each.ndim > 1 or (each.indexes and not has_time)
    }
    columns = {name: each for name, each in given.items() if name not in arrays}
    if arrays and columns.keys() <= {"time"}:
        return list(arrays.values())
    try:
        return [*arrays.values(), pd.DataFrame(columns)]
    except ValueError as error:
        raise InputError(
            f"model.inputs is no table ({error}). Give columns of one length, and a field or an "
            "ensemble as a DataArray."
        ) from None


def _has_several_series(array: xr.DataArray) -> bool:
    """Whether the inputs' names are the labels along one of its dimensions."""
    if not set(array.dims).isdisjoint(_OF_LABELS):
        return True
    others = [dim for dim in array.dims if dim not in MEMBER_NAMES]
    return (
        array.name is None
        and array.ndim == 2
        and any(array[dim].dtype.kind in "OUST" for dim in others)
    )


def _series_in(source: Source, format: FileFormat) -> list[str]:
    table, _ = read_everything(source, format)
    has_values = table["observation"].notnull().any("time")
    return list(table["observed"].values[has_values.values].tolist())
