"""xarray and pandas objects to a table."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations import limits
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.names import TIME_NAMES, VARIANCE_SUFFIX, Names, fold, key
from dask_hhpf.observations.numbers import LIMIT_FLAGS, as_text
from dask_hhpf.observations.table import Table

log = logging.getLogger("dask_hhpf")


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
    """The time, then every data variable along it; one with a dimension of names gives several.

    `prefer` is the variable to take from a twin dataset: "observation" or "truth".
    """
    time_name = _time_name(dataset, source, names, format)
    time = dataset.variables[time_name]
    (along,) = time.dims
    chosen = [name for name in dataset.data_vars if name != time_name]
    for main in (prefer, "observation"):
        if main in chosen and dataset[main].ndim == 2:
            chosen = [name for name in chosen if name in (main, main + VARIANCE_SUFFIX)]
            break
    if "value" in map(key, map(str, chosen)):
        chosen += [name for name in dataset.coords if key(str(name)) == "variable"]
    bounds = time.attrs.get("bounds", time.encoding.get("bounds"))
    titles = [time_name]
    columns: list[Any] = [decoded_times(time, source, format)]
    ignored = set(map(fold, format.ignore))
    for name in chosen:
        variable = dataset.variables[name]
        if along not in variable.dims or name == bounds or fold(str(name)) in ignored:
            log.debug("%s: %r is not a series and is left aside.", source, name)
            continue
        labelled = [dim for dim in variable.dims if dim != along and _has_names(dataset, dim)]
        # A single station or grid point is often kept as dimensions of length one.
        single = [dim for dim, size in variable.sizes.items() if size == 1 and dim != along]
        if names.knows(str(name)):
            labelled = []
        variable = variable.isel({dim: 0 for dim in single if dim not in labelled})
        if variable.ndim == 2 and labelled and labelled[0] in variable.dims:
            limits.require_values(source, time.size, variable.sizes[labelled[0]])
            suffix = VARIANCE_SUFFIX if key(str(name)).endswith("variance") else ""
            titles += [label + suffix for label in as_text(dataset[labelled[0]].values)]
            series = list(_loaded(variable, source, str(name), labelled[0]))
            if name == "observation" and "censored" in dataset:
                flags = _loaded(dataset.variables["censored"], source, "censored", labelled[0])
                series = list(map(with_limits, series, flags))
            columns += series
        else:
            titles.append(str(name))
            columns.append(variable)
    return Table(source, titles, columns, time.size, time_column=0)


def _loaded(variable: xr.Variable, source: str, name: str, first: Any) -> np.ndarray:
    try:
        return variable.compute().transpose(first, ...).values
    except Exception as error:  # Each storage library and codec has exceptions of its own.
        raise InputError(f"{source}: {name!r} cannot be read ({error}). Save it again.") from error


def with_limits(values: np.ndarray, flags: np.ndarray) -> np.ndarray:
    """Censored readings as a text file would have them."""
    if not (rows := np.flatnonzero((flags != 0) & ~np.isnan(values + flags))).size:
        return values
    cells, signs = values.astype(object), {flag: sign for sign, flag in LIMIT_FLAGS.items()}
    cells[rows] = [f"{signs.get(flags[row], '?')}{cells[row]:.17e}" for row in rows]
    return cells


def _has_names(dataset: xr.Dataset, dimension: Any) -> bool:
    return dimension in dataset.coords and dataset[dimension].dtype.kind in "OUST"


def _time_name(dataset: xr.Dataset, source: str, names: Names, format: FileFormat) -> str:
    series = [str(name) for name, variable in dataset.variables.items() if variable.ndim == 1]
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
    for found in (
        [name for name in free if key(name) == "time"],
        [name for name in indexes if key(name) in TIME_NAMES],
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
    for name, variable in dataset.variables.items():
        if key(str(name)) == key(str(format.time_column or "time")):
            return variable
    return dataset.variables[_time_name(dataset, source, Names(()), format)]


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
        return xr.coders.CFDatetimeCoder(use_cftime=False).decode(time.to_base_variable()).values
    except (ValueError, OverflowError):
        raise InputError(
            f"{source}: times in {units!r} of the {calendar} calendar cannot be held as ordinary "
            'dates. Set observations.time_format = "number" to use the stored numbers, and give '
            "model.start as a number."
        ) from None
