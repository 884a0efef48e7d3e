"""A variable that has a whole array at each of its times, read a few times at a go."""

import math
import os
import threading
from contextlib import nullcontext

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.codes import suspect_codes
from dask_hhpf.observations.flags import flag_names
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.names import Names, fold
from dask_hhpf.observations.quality import masked
from dask_hhpf.observations.reading import read_input
from dask_hhpf.observations.sources import open_source

NETCDF_LOCK = threading.RLock()  # Its C library must not be entered by two threads.

_WHOLE_BYTES = 2**22  # So small a variable of a file is read at once, and travels to the workers.
_READ_BYTES = 2**23
_USUAL_AT_ONCE = 32  # Times. Opening a file costs more than reading a small frame.
_UNDECODED = frozenset({"scale_factor", "add_offset", "_FillValue", "missing_value"})
_FOR_WORKERS = "On a cluster, every worker must find it at that same path."


class Frames:
    """The variable `key` of a `dataset`, which is that of the file at `path` if there is one.

    A frame is its array at one time, without the dimensions of length 1. `times` ascend, and
    `positions` says where each lies `along` the source's time dimension.
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        key: str,
        along: str,
        label: str,
        format: FileFormat,
        path: str | None = None,
    ) -> None:
        variable = dataset.variables[key]
        if variable.dtype.kind not in "fiub":
            raise InputError(f"{label}: {key!r} has the type {variable.dtype}. Give numbers.")
        self.label = label
        self.sizes = {str(d): n for d, n in variable.sizes.items() if d != along and n > 1}
        self.coords = {
            str(name): coordinate.variable.squeeze().to_base_variable().compute()
            for name, coordinate in dataset[key].coords.items()
            if along not in coordinate.dims and coordinate.size > 1
        }
        self.times, self.positions = _times(dataset, key, along, format)
        self.frame_bytes = 8 * math.prod(self.sizes.values())
        self.at_once = max(min(_chunk(variable, along), _READ_BYTES // self.frame_bytes), 1)
        self._key = key
        self._along = along
        self._format = format
        self._precision = np.float32 if variable.dtype == np.float32 else np.float64
        self._codes = _codes(format, key)
        self._path = path if 8 * variable.size > _WHOLE_BYTES else None
        self._dataset = None
        if self._path is None:
            self._dataset = self._narrowed(dataset).compute() if path else self._narrowed(dataset)
        self._stored_times = _along(dataset, along).compute()

    def read(self, first: int, stop: int) -> np.ndarray:
        """The frames at these positions in float64, with NaN for what is no data."""
        part = {self._along: slice(first, min(stop, len(self.times)))}
        with NETCDF_LOCK:
            dataset = self._reopened() if self._dataset is None else self._dataset
            with dataset if self._path else nullcontext():
                try:
                    loaded = self._narrowed(dataset).isel(part).compute(scheduler="sync")
                except Exception as error:  # Each storage library has exceptions of its own.
                    raise InputError(
                        f"{self.label}: {self._key!r} cannot be read ({error}). Check its file, "
                        f"and do not persist it. {_FOR_WORKERS}"
                    ) from error
        variable = masked(loaded, self._key, self.label, {self._along: slice(None)})
        values = variable.transpose(self._along, ...).values.astype(np.float64)
        if self._codes:
            values[np.isin(values, np.array(self._codes, self._precision))] = np.nan
        return values.reshape(len(values), *self.sizes.values())

    def suspect_code(self, values: np.ndarray) -> float | None:
        """A number among these that seems to stand for a missing one, unless those are declared."""
        if self._codes is not None or (values.min() > -99 and values.max() < 999):
            return None
        codes = suspect_codes(values.ravel(), self._precision)
        return next((code for code in codes if not -99 < code < 999), None)

    def version(self) -> tuple[int, int] | None:
        """What changes when its file is written."""
        if self._path is None or not os.path.exists(self._path):
            return None
        status = os.stat(self._path)
        return status.st_size, status.st_mtime_ns

    def _narrowed(self, dataset: xr.Dataset) -> xr.Dataset:
        """With only what its values depend on, and unpacked."""
        keys = self._key, *flag_names(dataset, self._key)
        narrowed = xr.Dataset({key: dataset.variables[key] for key in keys})
        if _UNDECODED.isdisjoint(narrowed.variables[self._key].attrs):
            return narrowed
        return xr.decode_cf(narrowed, decode_times=False, decode_timedelta=False)

    def _reopened(self) -> xr.Dataset:
        """A file that stayed open could not be extended or replaced."""
        assert self._path
        names = Names((), self._format.rename)
        try:
            _, dataset = open_source(self._path, names, [], self._format, "truth")
        except InputError as error:
            raise InputError(f"{error} {_FOR_WORKERS}") from None
        if isinstance(dataset, xr.Dataset):
            if self._key in dataset and self._has_same_times(dataset):
                return dataset
            dataset.close()
        raise InputError(
            f"{self._path} no longer has the times of {self._key!r} that it had when the model was "
            f"made. Make the model again. {_FOR_WORKERS}"
        )

    def _has_same_times(self, dataset: xr.Dataset) -> bool:
        """More may have been appended."""
        known = {self._along: slice(len(self.times))}
        return all(
            name in dataset.variables and stored.equals(dataset.variables[name].isel(known))
            for name, stored in self._stored_times.variables.items()
        )


def _along(dataset: xr.Dataset, dim: str) -> xr.Dataset:
    """What may give the times along that dimension."""
    names = [*dataset.coords, *({"time"} & dataset.data_vars.keys())]
    variables = {name: dataset.variables[name] for name in names}
    return xr.Dataset(coords={name: v for name, v in variables.items() if v.dims == (dim,)})


def _times(
    dataset: xr.Dataset, key: str, dim: str, format: FileFormat
) -> tuple[np.ndarray, np.ndarray]:
    """The positions are read as a series, so that the rules for any input's times hold."""
    positions = _along(dataset, dim).assign(
        {key: (dim, np.arange(dataset.sizes[dim], dtype=float))}
    )
    of_times = FileFormat(
        time_column=format.time_column,
        time_format=format.time_format,
        date_order=format.date_order,
        missing=(),
    )
    series = read_input(positions, key, of_times)
    return series["time"].values, series.values.astype(int)


def _chunk(variable: xr.Variable, along: str) -> int:
    """How many times cost hardly more to read than one."""
    if variable.chunks:
        return variable.chunksizes[along][0]
    return max(variable.encoding.get("preferred_chunks", {}).get(along, 1), _USUAL_AT_ONCE)


def _codes(format: FileFormat, key: str) -> list[float] | None:
    """The numbers that are declared to mean "missing"."""
    given = format.missing
    if isinstance(given, dict):
        codes = next((codes for name, codes in given.items() if fold(name) == fold(key)), None)
    else:
        codes = given
    return None if codes is None else [code for code in codes if not isinstance(code, str)]
