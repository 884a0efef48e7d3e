"""A source of readings at any places, as tables that are small enough to hold one at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.observations.datasets import decoded_times, time_variable, with_limits
from dask_hhpf.observations.features import unragged
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.matching import Request
from dask_hhpf.observations.names import VARIANCE_SUFFIX
from dask_hhpf.observations.quality import masked
from dask_hhpf.observations.sources import Source, open_source, tables_of
from dask_hhpf.observations.table import Table
from dask_hhpf.observations.units import UnitCheck

_PIECE_VALUES = 2**19


class Snapshot(NamedTuple):
    """One time of a gridded variable, which is read when its row comes."""

    time: Any
    size: int
    table: Callable[[], Table]


def pieces(
    source: Source, request: Request, axes: Sequence[str], check_units: UnitCheck
) -> Iterator[Table | Snapshot]:
    label, opened = open_source(
        source, request.names, request.wanted, request.format, "observation"
    )
    if not isinstance(opened, xr.Dataset):
        yield from tables_of(opened, label, request.names, request.format)
    elif "reading_output" in opened:
        yield from _of_result(opened, label, axes)
    else:
        for name, variable in opened.data_vars.items():
            for field in request.names.matches(str(name)):
                check_units(label, field, variable.attrs.get("units"))
        yield from _of_dataset(unragged(opened), label, request, axes)


def _of_result(data: xr.Dataset, label: str, axes: Sequence[str]) -> Iterator[Table]:
    """One of our own twins or runs."""
    own = {axis: f"reading_{axis}" for axis in ("time", *axes) if f"reading_{axis}" in data}
    own |= {"variance": "observation_variance"} if "observation_variance" in data else {}
    for first in range(0, data.sizes["reading"], _PIECE_VALUES):
        part = data.isel(reading=slice(first, first + _PIECE_VALUES))
        columns = {name: part[variable].values for name, variable in own.items()}
        columns["time"] = decoded_times(part.variables["reading_time"], label, FileFormat())
        columns["variable"] = data["output"].values.astype(object)[part["reading_output"].values]
        columns["value"] = values = part["observation"].values
        if "censored" in part:
            columns["value"] = with_limits(values, part["censored"].values)
        yield Table(label, list(columns), list(columns.values()), len(values), 0, first_row=first)


def _of_dataset(
    data: xr.Dataset, label: str, request: Request, axes: Sequence[str]
) -> Iterator[Table | Snapshot]:
    matches = {str(name): request.names.matches(str(name)) for name in data.data_vars}
    chosen = [name for name, own in matches.items() if set(own) & set(request.wanted)]
    if not (chosen := [name for name in chosen if not request.ignores(name)]):
        raise InputError(
            f"{label}: no field of the model is here (it has {', '.join(list(matches)[:6])}). Use "
            f"the model's names, such as {request.wanted[0]!r}."
        )
    time = time_variable(data, label, request.format)
    time = xr.Variable(time.dims, decoded_times(time, label, request.format))
    for name in chosen:
        main = data.variables[name]
        if not set(time.dims) <= set(main.dims):
            raise InputError(f"{label}: {name!r} does not lie along the time. Give it one.")
        columns = {"time": time, name: main}
        if name + VARIANCE_SUFFIX in data:
            columns[name + VARIANCE_SUFFIX] = data.variables[name + VARIANCE_SUFFIX]
        found = [
            (str(key), v) for key, v in data.variables.items() if set(v.dims) <= set(main.dims)
        ]
        for key, variable in sorted(found, key=lambda pair: pair[0] not in data[name].coords):
            axis = key.lower() if key.lower() in axes else axis_of(key, variable.attrs)
            if axis in axes and key not in chosen:
                columns.setdefault(axis, variable)
        placed = {dim for key in ("time", *axes) if key in columns for dim in columns[key].dims}
        for dim in (dim for dim in main.dims if dim not in placed and main.sizes[dim] > 1):
            if str(dim).lower() not in axes or str(dim).lower() in columns:
                raise InputError(
                    f"{label}: {name!r} varies along {dim!r}, which is not among the model's axes, "
                    f"{list(axes)}. Select one value of it, or give it the model's coordinate."
                )
            columns[str(dim).lower()] = xr.Variable(dim, np.arange(main.sizes[dim]))
        if time.ndim == 1 and main.ndim > 1 and main.size >= 256 * time.size:
            for index, moment in enumerate(time.values):
                table = partial(_table, data, label, columns, name, {time.dims[0]: [index]})
                yield Snapshot(moment, main.size // time.size, table)
            continue
        length = main.shape[0] if main.ndim else 1
        step = max(_PIECE_VALUES * length // max(main.size, 1), 1)
        for first in range(0, length, step):
            yield _table(
                data, label, columns, name, dict.fromkeys(main.dims[:1], slice(first, first + step))
            )


def _table(
    data: xr.Dataset, label: str, columns: dict[str, xr.Variable], name: str, part: dict[Any, Any]
) -> Table:
    """The cells of `name` that hold a value, each with its time and place."""
    try:
        loaded = {
            key: v.isel(part, missing_dims="ignore").compute()
            for key, v in columns.items()
            if key != name
        }
    except Exception as error:  # Each storage library and codec has exceptions of its own.
        raise InputError(f"{label}: {name!r} cannot be read ({error}). Save it again.") from error
    main = loaded[name] = masked(data, name, label, part)
    present = np.atleast_1d(
        (main.notnull() & loaded["time"].notnull()).transpose(*main.dims).values
    )
    spread = (v.set_dims(dict(main.sizes)).transpose(*main.dims).values for v in loaded.values())
    cells = [np.atleast_1d(values)[present] for values in spread]
    return Table(label, list(loaded), cells, len(cells[0]), 0)
