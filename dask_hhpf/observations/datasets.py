"""xarray and pandas objects to a table."""

import itertools
import logging
import math
import warnings
from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations import limits
from dask_hhpf.observations.axes import axis_of
from dask_hhpf.observations.features import instance_labels, unragged
from dask_hhpf.observations.flags import flag_names, warn_of_what_is_unused
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.names import (
    TIME_NAMES,
    VARIANCE_SUFFIX,
    Names,
    companion_suffix,
    fold,
    key,
)
from dask_hhpf.observations.numbers import LIMIT_FLAGS, as_text
from dask_hhpf.observations.quality import masked
from dask_hhpf.observations.table import Cells, LineBounds, Table
from dask_hhpf.observations.time_bounds import bounds_of, is_mean

log = logging.getLogger("dask_hhpf")

_MOST_PLACES = 100_000  # Of one variable, as columns. Beyond that it is for a model with fields.


def frame_table(frame: pd.DataFrame, source: str) -> Table:
    """The index, unless it only counts rows, followed by the columns."""
    if frame.columns.nlevels > 1:
        raise InputError(f"{source}: the columns have several levels. Keep the one with the names.")
    names = [str(name) for name in frame.columns]
    columns = [_array(column) for _, column in frame.items()]
    keys = set(map(key, names))
    for level in reversed(range(frame.index.nlevels)):
        index = frame.index.get_level_values(level)
        name = "" if index.name is None else str(index.name)
        counts_rows = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
        if key(name) in keys or (not name and (counts_rows or "time" in keys)):
            continue
        names.insert(0, name)
        columns.insert(0, _array(index))
    return Table(source, names, columns, len(frame))


def _array(column: pd.Series | pd.Index) -> np.ndarray:
    if isinstance(column.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(column).to_timestamp().to_numpy()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return pd.DatetimeIndex(column).tz_convert(None).to_numpy()
    return column.to_numpy()


def dataset_table(
    dataset: xr.Dataset, source: str, names: Names, format: FileFormat, prefer: str
) -> Table:
    """The time, then every data variable along it; one with further dimensions gives several.

    `prefer` is the variable to take from a twin dataset: "observation" or "truth".
    """
    original = dataset
    dataset = unragged(original)
    was_ragged = dataset is not original
    if read := [name for name in map(str, dataset.data_vars) if names.knows(name)]:
        warn_of_what_is_unused(dataset, read, format, source)
    if "time" in dataset.variables and (was_ragged or dataset["time"].ndim == 2):
        return _of_features(dataset, source, names, format)
    time_key = time_name(dataset, source, names, format)
    time = dataset.variables[time_key]
    (along,) = time.dims
    chosen = series_names(dataset, names, format, time_key)
    for main in (prefer, "observation"):
        if main in chosen and dataset[main].ndim == 2:
            chosen = [name for name in chosen if name.removesuffix(companion_suffix(name)) == main]
            break
    if "value" in map(key, chosen):
        chosen += [str(name) for name in dataset.coords if key(str(name)) == "variable"]
    titles = [time_key]
    columns: list[Cells] = [decoded_times(time, source, format)]
    means: list[int] = []
    for name in chosen:
        variable = dataset.variables[name]
        if along not in variable.dims or (time.size and not variable.size):
            log.debug("%s: %r is not a series and is left aside.", source, name)
            continue
        others = [dim for dim in variable.dims if dim != along]
        labels = _labels(dataset, name, others, names, source)
        is_unknown = bool(names.variables) and not names.knows(name)
        if not labels and (variable.size > time.size or is_unknown):
            titles.append(name)  # Unread. With several values a time, it is refused if wanted.
            columns.append(variable.isel({dim: 0 for dim in others if variable.sizes[dim] == 1}))
            continue
        width = max(len(labels), 1)
        limits.require_values(source, time.size, width)
        values = masked(dataset, name, source).transpose(*others, along).values
        series = list(values.reshape(width, time.size))
        if name == "observation" and "censored" in dataset:
            flags = dataset["censored"].transpose(..., along).values
            series = list(map(with_limits, series, flags))
        if labels:
            titles += labels
        else:
            titles.append(name)
        if is_mean(variable, time):
            means += range(len(columns), len(columns) + width)
        columns += series
    table = Table(source, titles, columns, time.size, time_column=0)
    if (bounds := bounds_of(dataset, time, format)) is None:
        return table
    earlier, later = (decoded_times(side, source, format) for side in bounds)
    return replace(table, bounds=LineBounds(earlier, later, set(means)))


def series_names(
    dataset: xr.Dataset, names: Names, format: FileFormat, time_key: str | None
) -> list[str]:
    """The data variables other than the time, any bounds, quality flags and ignored ones."""
    ignored = set(map(fold, format.ignore))
    bounded = dataset.variables.values() if time_key is None else [dataset.variables[time_key]]
    aside = {time_key, *(each.attrs.get("bounds", each.encoding.get("bounds")) for each in bounded)}
    aside |= {
        flag
        for name in dataset.data_vars
        for flag in flag_names(dataset, name)
        if not names.knows(flag)
    }
    return [
        str(name)
        for name in dataset.data_vars
        if name not in aside and fold(str(name)) not in ignored
    ]


def _labels(
    dataset: xr.Dataset, name: str, others: list[Hashable], names: Names, source: str
) -> list[str]:
    """The columns of a variable with `others` dimensions; none if it is to be a single one."""
    size = math.prod(dataset.sizes[dim] for dim in others)
    several = [dim for dim in others if dataset.sizes[dim] > 1 or _has_names(dataset, dim)]
    has_stations = names.has_stations(name)
    # A single station or grid point is often kept as dimensions of length one.
    if has_stations and not several:
        several = others
    if not several or (names.knows(name) and not has_stations):
        return []
    is_named = len(several) == 1 and _has_names(dataset, several[0]) and not has_stations
    if is_named and (names.variables or several[0] in ("observed", "slow", "variable")):
        limits.require_values(source, dataset[name].size // size, size)
        suffix = VARIANCE_SUFFIX if key(name).endswith("variance") else companion_suffix(name)
        return [label + suffix for label in as_text(dataset[several[0]].values)]
    if size > _MOST_PLACES or (names.variables and not has_stations):
        return []
    places = itertools.product(*(instance_labels(dataset, dim) for dim in several))
    return [f"{name}@{','.join(place)}" for place in places]


def _of_features(dataset: xr.Dataset, source: str, names: Names, format: FileFormat) -> Table:
    """Stacked stations. Padding, which has no time, is dropped."""
    time = dataset.variables["time"]
    times = decoded_times(time, source, format)
    if time.ndim == 2:
        stations = np.array(instance_labels(dataset, time.dims[0]), object).repeat(time.shape[1])
    else:
        stations = dataset["station"].values
    chosen = series_names(dataset, names, format, "time")
    if "trajectory" in str(dataset.attrs.get("featureType")).lower():
        chosen += [
            str(name) for name in dataset.coords if name not in ("time", "station", *dataset.dims)
        ]
    chosen = [
        name
        for name in chosen
        if set(dataset[name].dims) == set(time.dims) and dataset[name].dtype.kind in "fiu"
    ]
    limits.require_values(source, time.size, len(chosen))
    columns = [
        times,
        stations,
        *(masked(dataset, n, source).transpose(*time.dims).values for n in chosen),
    ]
    kept = ~pd.isna(times.ravel())
    columns = [column.ravel()[kept] for column in columns]
    if not names.variables and _is_swath(dataset):
        del columns[1]
        order = np.argsort(columns[0], stable=True)
        return Table(source, ["time", *chosen], [c[order] for c in columns], len(order), 0)
    return Table(
        source,
        ["time", "station", *chosen],
        columns,
        int(kept.sum()),
        time_column=0,
        station_column=1,
    )


def _is_swath(dataset: xr.Dataset) -> bool:
    """Its lines are no stations or trajectories: each pixel has a place of its own."""
    dims = dataset["time"].dims
    if len(dims) != 2 or "featureType" in dataset.attrs:
        return False
    variables = dataset.variables
    if any("cf_role" in each.attrs for each in variables.values()):
        return False
    along = (name for name in dataset.coords if variables[name].dims == dims)
    return {"lon", "lat"} <= {axis_of(str(name), variables[name].attrs) for name in along}


def with_limits(values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """Censored readings as a text file would have them."""
    rows = np.flatnonzero((flags != 0) & ~np.isnan(values + flags))
    if not rows.size:
        return values
    cells = values.astype(object)
    signs = {flag: sign for sign, flag in LIMIT_FLAGS.items()}
    cells[rows] = [f"{signs.get(flags[row], '?')}{cells[row]:.17e}" for row in rows]
    return cells


def _has_names(dataset: xr.Dataset, dimension: Hashable) -> bool:
    return dimension in dataset.coords and dataset[dimension].dtype.kind in "OUST"


def time_name(dataset: xr.Dataset, source: str, names: Names, format: FileFormat) -> str:
    series = [str(name) for name, variable in dataset.variables.items() if variable.ndim == 1]
    if isinstance(format.time_column, tuple):
        raise InputError(
            f"{source}: a dataset's time is one variable. Name it in observations.time_column."
        )
    if format.time_column is not None:
        wanted = str(format.time_column)
        for name in series:
            if fold(name) == fold(wanted):
                return name
        raise InputError(
            f"{source}: observations.time_column = {wanted!r} is not a one-dimensional variable. "
            + nearest(wanted, series)
        )
    free = [name for name in series if not names.knows(name)]
    indexes = [name for name in free if name in dataset.dims and not _has_names(dataset, name)]

    def is_dated(name: str) -> bool:
        return dataset[name].dtype.kind == "M" or " since " in str(dataset[name].attrs.get("units"))

    # From the surest sign of a time to the weakest.
    for found in (
        [name for name in free if key(name) == "time"],
        [name for name in indexes if key(name) in TIME_NAMES],
        [name for name in free if dataset[name].attrs.get("axis") == "T" and is_dated(name)],
        [name for name in free if dataset[name].dtype.kind == "M"],
        [name for name in free if " since " in str(dataset[name].attrs.get("units"))],
        [name for name in free if key(name) in TIME_NAMES],
        indexes,
    ):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"{source}: there is no time coordinate among {series[:12]}. Add a one-dimensional "
        "coordinate called 'time', or name it in observations.time_column."
    )


def time_variable(dataset: xr.Dataset, source: str, format: FileFormat) -> xr.Variable:
    """The time of readings at any places, which may have any dimensions."""
    wanted = key(str(format.time_column)) if format.time_column else "time"
    for name, variable in dataset.variables.items():
        if key(str(name)) == wanted:
            return variable
    return dataset.variables[time_name(dataset, source, Names(()), format)]


def decoded_times(time: xr.Variable, source: str, format: FileFormat) -> np.ndarray:
    """CF times ("days since 1979-01-01") as dates."""
    units = str(time.attrs.get("units", ""))
    calendar = time.attrs.get("calendar", "standard")
    if time.dtype.kind == "O" and time.size and hasattr(time.values.flat[0], "calendar"):
        raise InputError(
            f"{source}: the times are cftime dates in the {time.values.flat[0].calendar} calendar. "
            'Open the data with decode_times=False and set observations.time_format = "number".'
        )
    if " since " not in units or format.time_format is not None:
        return time.values
    try:
        # Only cftime takes a reference date before 1582. It gives ordinary dates where it can.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dates = xr.coders.CFDatetimeCoder().decode(time.to_base_variable()).values
        if dates.dtype.kind != "M":
            raise ValueError(calendar)
        return dates
    except (ValueError, OverflowError):
        raise InputError(
            f"{source}: times in {units!r} of the {calendar} calendar cannot be held as ordinary "
            'dates. Set observations.time_format = "number" to use the stored numbers, and give '
            "model.start as a number."
        ) from None
