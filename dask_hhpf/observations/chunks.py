"""A source of readings at any places, as tables that are small enough to hold one at a time."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf.errors import InputError
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.observations.datasets import decoded_times, time_variable, with_limits
from dask_hhpf.observations.features import unragged
from dask_hhpf.observations.flags import warn_of_what_is_unused
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.matching import Request
from dask_hhpf.observations.names import COMPANION_SUFFIXES, SPAN_SUFFIX
from dask_hhpf.observations.quality import Removed, Selection, masked
from dask_hhpf.observations.sources import Source, open_source, tables_of
from dask_hhpf.observations.table import LineBounds, Table
from dask_hhpf.observations.time_bounds import bounds_of, is_mean
from dask_hhpf.observations.units import UnitCheck
from dask_hhpf.observations.vertical import Vertical

_CHUNK_VALUES = 2**19
_LEAST_SNAPSHOT_VALUES = 256  # A variable with fewer values at each time is read as a table.
_NAME = "dask_hhpf_name"  # An attribute of a coordinate's column: its name in the source.
_DELAY = "sst_dtime"


class Snapshot(NamedTuple):
    """One time of a gridded variable, which is read when its row comes."""

    time: np.generic
    size: int
    table: Callable[[], Table]
    output: str
    spans: Callable[[], np.ndarray] | None  # Its readings' own.


def chunks(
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
    stored_as = {axis: f"reading_{axis}" for axis in ("time", *axes) if f"reading_{axis}" in data}
    if "observation_variance" in data:
        stored_as["variance"] = "observation_variance"
    if "observation_span" in data:
        stored_as["span"] = "observation_span"
    for first in range(0, data.sizes["reading"], _CHUNK_VALUES):
        part = data.isel(reading=slice(first, first + _CHUNK_VALUES))
        columns = {name: part[variable].values for name, variable in stored_as.items()}
        columns["time"] = decoded_times(part.variables["reading_time"], label, FileFormat())
        columns["variable"] = data["output"].values.astype(object)[part["reading_output"].values]
        values = part["observation"].values
        if "censored" in part:
            values = with_limits(values, part["censored"].values)
        columns["value"] = values
        yield Table(
            label,
            list(columns),
            list(columns.values()),
            len(values),
            time_column=0,
            first_row=first,
        )


def _of_dataset(
    data: xr.Dataset, label: str, request: Request, axes: Sequence[str]
) -> Iterator[Table | Snapshot]:
    present = [str(name) for name in data.data_vars]
    wanted = set(request.wanted)
    chosen = [
        name
        for name in present
        if wanted.intersection(request.names.matches(name)) and not request.ignores(name)
    ]
    if not chosen:
        raise InputError(
            f"{label}: no field of the model is here (it has {', '.join(present[:6])}). Use "
            f"the model's names, such as {request.wanted[0]!r}."
        )
    warn_of_what_is_unused(data, chosen, request.format, label)
    time = time_variable(data, label, request.format)
    bounds = bounds_of(data, time, request.format)
    time = xr.Variable(time.dims, decoded_times(time, label, request.format))
    for name in chosen:
        main = data.variables[name]
        if not set(time.dims) <= set(main.dims):
            raise InputError(f"{label}: {name!r} does not lie along the time. Give it one.")
        columns = {"time": time, name: main}
        for suffix in COMPANION_SUFFIXES:
            if name + suffix in data:
                columns[name + suffix] = data.variables[name + suffix]
        output = request.names.matches(name)[0]
        if bounds is not None and is_mean(main, time):
            columns |= _between_bounds(bounds, name, output, label, request)
        columns = _with_coordinates(columns, data, name, chosen, axes, label)
        if (delay := _delay_of(data, name, time, request.format)) is not None:
            columns[_DELAY] = delay
        is_gridded = time.ndim == 1 and main.ndim > 1 and delay is None
        if is_gridded and main.size >= _LEAST_SNAPSHOT_VALUES * time.size:
            first_removals = Removed()
            spans = columns.get(name + SPAN_SUFFIX)
            for index, moment in enumerate(columns["time"].values):
                now: Selection = {time.dims[0]: [index]}
                table = partial(_snapshot, data, label, columns, name, now, first_removals)
                own = None if spans is None else spans.isel(now, missing_dims="ignore").to_numpy
                yield Snapshot(moment, main.size // time.size, table, output, own)
            continue
        length = main.shape[0] if main.ndim else 1
        step = max(_CHUNK_VALUES * length // max(main.size, 1), 1)
        removed = Removed()
        for first in range(0, length, step):
            part: Selection = dict.fromkeys(main.dims[:1], slice(first, first + step))
            yield _table(data, label, columns, name, part, removed)
        removed.report(label, name)


def _delay_of(
    data: xr.Dataset, name: str, time: xr.Variable, format: FileFormat
) -> xr.Variable | None:
    """GHRSST's seconds from the file's time to each pixel's."""
    delay = data.variables.get(_DELAY)
    if delay is None or _DELAY in format.ignore or time.dtype.kind != "M":
        return None
    return delay if set(delay.dims) <= set(data[name].dims) else None


def _snapshot(
    data: xr.Dataset,
    label: str,
    columns: dict[str, xr.Variable],
    name: str,
    now: Selection,
    first_removals: Removed,
) -> Table:
    """Only the first that loses any values reports them, or a long series would fill the log."""
    removed = Removed()
    table = _table(data, label, columns, name, now, removed)
    if not first_removals.total():
        first_removals.update(removed)
        removed.report(label, name, ", here counted for the first time that has such")
    return table


def _between_bounds(
    bounds: tuple[xr.Variable, xr.Variable], name: str, output: str, label: str, request: Request
) -> dict[str, xr.Variable]:
    """The columns of time and span, if the run takes the variable `name` as means."""
    if request.bounds is None or not request.bounds.apply_to(output, label):
        return {}
    earlier, later = (np.ravel(decoded_times(side, label, request.format)) for side in bounds)
    lines = LineBounds(earlier, later, ())
    table = Table(label, ["time"], [later], len(later), time_column=0, bounds=lines)
    _, spans = request.bounds.spans(table, request.format)
    dims = bounds[0].dims
    shape = bounds[0].shape
    return {
        "time": xr.Variable(dims, later.reshape(shape)),
        name + SPAN_SUFFIX: xr.Variable(dims, spans.reshape(shape)),
    }


def _with_coordinates(
    columns: dict[str, xr.Variable],
    data: xr.Dataset,
    name: str,
    fields: list[str],
    axes: Sequence[str],
    label: str,
) -> dict[str, xr.Variable]:
    """`columns`, and one for each axis that the variable `name` lies along.

    None of `fields` is taken for a coordinate. An axis without one is numbered from 0.
    """
    columns = dict(columns)
    main = data.variables[name]
    candidates = [
        (str(key), variable)
        for key, variable in data.variables.items()
        if set(variable.dims) <= set(main.dims)
    ]
    # Its declared coordinates have the first claim to an axis.
    candidates.sort(key=lambda pair: pair[0] not in data[name].coords)
    for key, variable in candidates:
        axis = key.lower() if key.lower() in axes else axis_of(key, variable.attrs)
        if axis in axes and key not in fields:
            named = variable.to_base_variable().copy(deep=False)
            named.attrs = {**variable.attrs, _NAME: key}
            columns.setdefault(axis, named)
    placed = {dim for key in ("time", *axes) if key in columns for dim in columns[key].dims}
    for dim in main.dims:
        if dim in placed or main.sizes[dim] <= 1:
            continue
        axis = str(dim).lower()
        if axis not in axes or axis in columns:
            if _has_one_level(main, dim):
                continue
            raise InputError(
                f"{label}: {name!r} varies along {dim!r}, which is not among the model's axes, "
                f"{list(axes)}. Select one value of it, or give it the model's coordinate."
            )
        columns[axis] = xr.Variable(dim, np.arange(main.sizes[dim]))
    return columns


def _has_one_level(main: xr.Variable, dim: Hashable) -> bool:
    """A mooring has a level for each of its instruments, and a variable fills only its own."""
    if main.size > _CHUNK_VALUES or main.ndim < 2:
        return False
    others = [other for other in main.dims if other != dim]
    return int(main.notnull().any(others).sum()) <= 1


def _table(
    data: xr.Dataset,
    label: str,
    columns: dict[str, xr.Variable],
    name: str,
    part: Selection,
    removed: Removed,
) -> Table:
    """The cells of `name` that hold a value, each with its time and place."""
    try:
        loaded = {
            key: column.isel(part, missing_dims="ignore").compute()
            for key, column in columns.items()
            if key != name
        }
    except Exception as error:  # Each storage library and codec has exceptions of its own.
        raise InputError(f"{label}: {name!r} cannot be read ({error}). Save it again.") from error
    main = masked(data, name, label, part, removed)
    if (delay := loaded.pop(_DELAY, None)) is not None:
        if delay.dtype.kind == "m":
            delay = delay / np.timedelta64(1, "s")
        milliseconds = np.rint(1000 * np.nan_to_num(delay.values.astype(float))).astype(
            "timedelta64[ms]"
        )
        loaded["time"] = loaded["time"] + xr.Variable(delay.dims, milliseconds.astype("m8[ns]"))
    loaded[name] = main
    present = np.atleast_1d(
        (main.notnull() & loaded["time"].notnull()).transpose(*main.dims).values
    )
    spread = (
        column.set_dims(dict(main.sizes)).transpose(*main.dims).values for column in loaded.values()
    )
    cells = [np.atleast_1d(values)[present] for values in spread]
    verticals = None
    if (z := loaded.get("z")) is not None and z.dtype.kind in "fiu":
        vertical = Vertical.of(z.attrs.get(_NAME, "z"), z.attrs, z.values)
        verticals = [vertical], np.zeros(len(cells[0]), np.int8)
    return Table(label, list(loaded), cells, len(cells[0]), time_column=0, verticals=verticals)
