"""From the user's observations to the rows that a filter takes."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError
from dask_hhpf.observations import Catalogue, FileFormat
from dask_hhpf.observations.clock import Time
from dask_hhpf.observations.reading import read_series
from dask_hhpf.observations.sources import Source
from dask_hhpf.observations.time_bounds import TimeBounds
from dask_hhpf.run import field_rows
from dask_hhpf.run.histories import checked_spans
from dask_hhpf.run.reading_checks import Given, checked_variance
from dask_hhpf.run.timing import timed_rows
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.operators.base import Operator
from dask_hhpf.sensors.operators.fields import FieldOperator
from dask_hhpf.sensors.rows import Row
from dask_hhpf.sensors.spans import OwnSpans, may_be_averaged
from dask_hhpf.system.system import System

Series = xr.Dataset | Catalogue  # The second for fields.


def read(
    operator: Operator,
    source: Source,
    file_format: FileFormat | None,
    is_part: bool = False,
    uses_bounds: bool = True,
) -> Series:
    """The outputs that `source` has. Unless it `is_part` of a series, it needs all those listed.

    If it `uses_bounds`, the bounds of a dataset's times are the spans of its readings.
    """
    bounds = _time_bounds(operator, uses_bounds)
    observe = operator.sensor.observe
    empty = _without_readings(source, operator.system) if is_part else None
    if isinstance(operator, FieldOperator):
        source = source if empty is None else empty["time"].values
        catalogue = field_rows.read(operator, source, file_format, bounds=bounds)
        if not len(catalogue.times) and not is_part:
            raise InputError(
                f"The observations have no reading of {' or '.join(catalogue.names)} with a value "
                "and a time. Check the file's fill values and quality flags."
            )
        return catalogue
    if empty is not None:
        return empty
    if isinstance(source, (xr.Dataset, xr.DataArray)) and "time" in source.coords:
        source = source if source["time"].ndim else source.expand_dims("time")
    data = read_series(source, operator.names, observe, file_format, is_part, bounds)
    present = set(data.variables["observed"].values.tolist())
    return data.sel(observed=[name for name in observe if name in present]) if observe else data


def _time_bounds(operator: Operator, are_used: bool) -> TimeBounds:
    clock = operator.system.clock
    since_epoch = partial(clock.since_epoch, may_precede=True)
    return TimeBounds(since_epoch, partial(may_be_averaged, operator), are_used)


def _without_readings(source: object, system: System) -> xr.Dataset | None:
    """A file needs rows and readings, but an update may have no rows, or only their times."""
    if isinstance(source, pd.DataFrame) and (not len(source) or list(source) == ["time"]):
        times = source["time"].to_numpy() if len(source) else np.empty(0)
    elif isinstance(source, (xr.Dataset, xr.DataArray)) and source.sizes.get("time") == 0:
        times = np.empty(0)
    else:
        return None
    times = times.astype(system.clock.dtype)
    values = ("time", "observed"), np.empty((len(times), 0))
    return xr.Dataset({"observation": values}, {"time": times, "observed": np.empty(0, str)})


def times_of(data: Series) -> np.ndarray:
    return data.times if isinstance(data, Catalogue) else data.variables["time"].values


def names_in(data: Series) -> list[str]:
    return data.names if isinstance(data, Catalogue) else data.variables["observed"].values.tolist()


def own_spans(data: Series) -> OwnSpans:
    if isinstance(data, Catalogue):
        return data.own_spans
    if "observation_span" not in data:
        return {}
    by_name = zip(names_in(data), data["observation_span"].values.T, strict=True)
    positive = {name: spans[spans > 0] for name, spans in by_name}
    return {name: (spans.min(), spans.max()) for name, spans in positive.items() if spans.size}


def observer_of(operator: Operator, data: Series) -> Observer:
    return Observer(operator, names_in(data), own_spans(data))


def rows_of(
    data: Series, problem: FilterProblem, earlier: Sequence[Time] = (), skip: int = 0
) -> list[Row]:
    """The rows of `data` after the first `skip`, which follow those at the times `earlier`."""
    observer = problem.observer
    rows = timed_rows(times_of(data)[skip:], problem.stepper, earlier)
    if isinstance(data, Catalogue):
        return field_rows.with_readings(rows, data, problem, skip)
    if skip:
        data = data.isel(time=slice(skip, None))
    if names_in(data) != observer.names:
        if unknown := set(names_in(data)) - set(observer.names):
            name = min(unknown)
            raise InputError(
                f"The run's store has no column for {name!r}. Set observations.ignore = "
                f'["{name}"], or start a run whose sensor.observe lists it.'
            )
        data = data.reindex(observed=observer.names, fill_value={"censored": 0})
    values = data["observation"].values
    times = data.variables["time"].values
    flags = data["censored"].values if "censored" in data else None
    given_variance = data["observation_variance"].values if "observation_variance" in data else None
    variance = np.broadcast_to(observer.variance, values.shape)
    if observer.increments:
        variance = variance * _increment_lengths(values, times, rows, observer)[:, None]
    given = Given(values, given_variance, flags, np.arange(observer.size), times[:, None])
    own = data["observation_span"].values if "observation_span" in data else None
    spans = checked_spans(own, np.broadcast_to(given.outputs, values.shape), problem)
    return _filled(rows, values, checked_variance(given, variance, problem), flags, spans)


def require_storable(rows: Sequence[Row], template: xr.Dataset) -> None:
    if "censored" not in template and any(row.flags().any() for row in rows):
        raise InputError(
            "The run's store is of a release that had no censored readings. Leave them out, or "
            "start a new run with this one as model.prior."
        )


def stored_rows(run: xr.Dataset, problem: FilterProblem) -> list[Row]:
    rows = timed_rows(run["time"].values, problem.stepper)
    if "reading" in run.dims:
        return field_rows.as_stored(rows, run, problem)
    flags = run["censored"].values if "censored" in run else None
    spans = run["observation_span"].values if "observation_span" in run else None
    values = run["observation"].values
    return _filled(rows, values, run["observation_variance"].values, flags, spans)


def _filled(
    rows: list[Row],
    values: np.ndarray,
    variance: np.ndarray,
    flags: np.ndarray | None,
    spans: np.ndarray | None,
) -> list[Row]:
    each_flags = [None] * len(rows) if flags is None else flags
    filled = [
        Row(row.number, row.interval, read, errors, row.time, limits)
        for row, read, errors, limits in zip(rows, values, variance, each_flags, strict=True)
    ]
    if spans is None:
        return filled
    return [row._replace(spans=own) for row, own in zip(filled, spans, strict=True)]


def _increment_lengths(
    values: np.ndarray, times: np.ndarray, rows: list[Row], observer: Observer
) -> np.ndarray:
    intervals = np.array([row.interval for row in rows])
    spanless = np.argwhere(~np.isnan(values) & (intervals == 0)[:, None])
    if len(spanless):
        row, column = spanless[0]
        if rows[row].number == 0:
            raise InputError("The first increment spans no time. Set model.start before it.")
        raise InputError(
            f"{observer.names[column]!r} has two increments at time {times[row]}, so the second "
            "spans no time. Add up parts of one increment, or give each sensor its own output in "
            "sensor.matrix."
        )
    return intervals
