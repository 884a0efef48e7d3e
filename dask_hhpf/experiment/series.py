"""From the user's observations to the rows that a filter takes."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Row
from dask_hhpf.errors import InputError
from dask_hhpf.experiment.parts import MOST_STEPS
from dask_hhpf.models.model import System
from dask_hhpf.models.sensor import Observer, Outputs
from dask_hhpf.observations import FileFormat, model_times, read_observations


def read(
    outputs: Outputs, source: Any, file_format: FileFormat | None, is_part: bool = False
) -> xr.Dataset:
    """The outputs that `source` has. Unless it `is_part` of a series, it needs all those listed."""
    observe = outputs.sensor.observe
    if is_part and (empty := _without_readings(source, outputs.system)) is not None:
        return empty
    if isinstance(source, (xr.Dataset, xr.DataArray)) and "time" in source.coords:
        source = source if source["time"].ndim else source.expand_dims("time")
    data = read_observations(
        source, outputs.names, observe=observe, format=file_format, is_part=is_part
    )
    present = set(data["observed"].values.tolist())
    return data.sel(observed=[name for name in observe if name in present]) if observe else data


def _without_readings(source: Any, system: System) -> xr.Dataset | None:
    """A file needs rows and readings, but an update may have no rows, or only their times."""
    if isinstance(source, pd.DataFrame) and (not len(source) or list(source) == ["time"]):
        times = source["time"].to_numpy() if len(source) else np.empty(0)
    elif isinstance(source, (xr.Dataset, xr.DataArray)) and source.sizes.get("time") == 0:
        times = np.empty(0)
    else:
        return None
    times = times.astype("datetime64[ns]" if system.has_dates else float)
    values = ("time", "observed"), np.empty((len(times), 0))
    return xr.Dataset({"observation": values}, {"time": times, "observed": np.empty(0, str)})


def rows_of(data: xr.Dataset, problem: Problem, earlier: Sequence[Any] = ()) -> list[Row]:
    """The rows of `data`, which follow those at the times `earlier`."""
    observer, system, times = problem.observer, problem.stepper.system, data["time"].values
    if data["observed"].values.tolist() != observer.names:
        for name in sorted(set(data["observed"].values.tolist()) - set(observer.names))[:1]:
            raise InputError(
                f"The run's store has no column for {name!r}. Set observations.ignore = "
                f'["{name}"], or start a run whose sensor.observe lists it.'
            )
        data = data.reindex(observed=observer.names)
    intervals = _intervals(times, system, earlier)
    if (longest := intervals.max(initial=0)) > MOST_STEPS * problem.stepper.step:
        raise InputError(
            f"A gap of {longest:g} before row {len(earlier) + intervals.argmax() + 1} would take "
            f"over {MOST_STEPS:,} steps. Check model.start, model.time_unit and the time steps."
        )
    values, variance = data["observation"].values, _variance(data, observer, intervals, earlier)
    return [
        Row(len(earlier) + index, float(interval), values[index], variance[index])
        for index, interval in enumerate(intervals)
    ]


def stored_rows(run: xr.Dataset, system: System) -> list[Row]:
    intervals = _intervals(run["time"].values, system, ()).tolist()
    columns = intervals, run["observation"].values, run["observation_variance"].values
    return [Row(number, *row) for number, row in enumerate(zip(*columns, strict=True))]


def _intervals(times: np.ndarray, system: System, earlier: Sequence[Any]) -> np.ndarray:
    elapsed = model_times(times, system.start, system.time_unit)
    last = model_times(np.array(earlier[-1:]), system.start, system.time_unit) if earlier else 0.0
    intervals = np.diff(elapsed, prepend=last)
    if not (intervals >= 0).all():
        raise InputError(
            f"Time {times[np.argmin(intervals >= 0)]} comes too late: the run would be past it. A "
            "filter cannot go back, so give only later rows, in order."
        )
    return intervals


def warn_of_a_late_start(times: np.ndarray, rows: list[Row], system: System) -> None:
    gaps = [row.interval for row in rows[1:] if row.interval]
    if len(gaps) > 1 and rows[0].number == 0 and rows[0].interval > 100 * max(gaps):
        logging.getLogger("dask_hhpf").warning(
            "The first row, at time %s, is long after model.start = %s, where the prior holds. "
            "Is model.start set?",
            times[0],
            system.start,
        )


def _variance(
    data: xr.Dataset, observer: Observer, intervals: np.ndarray, earlier: Sequence[Any]
) -> np.ndarray:
    present = ~np.isnan(data["observation"].values)
    variance = np.broadcast_to(observer.variance, present.shape)
    if observer.increments:
        for row, column in np.argwhere(present & (intervals == 0)[:, None])[:1]:
            if row == 0 and not earlier:
                raise InputError("The first increment spans no time. Set model.start before it.")
            raise InputError(
                f"{observer.names[column]!r} has two increments at time "
                f"{data['time'].values[row]}, so the second spans no time. Add up parts of one "
                "increment, or give each sensor its own output in sensor.matrix."
            )
        variance = variance * intervals[:, None]
    if "observation_variance" in data:
        if observer.covariance is not None:
            raise InputError(
                "The observations give their own variances, and sensor.variance gives "
                "correlations. Use one or the other."
            )
        own = data["observation_variance"].values
        variance = np.where(np.isnan(own), variance, own)
    for row, column in np.argwhere(present & np.isnan(variance))[:1]:
        raise InputError(
            f"The observation of {observer.names[column]!r} at time {data['time'].values[row]} "
            "has no error variance. Set sensor.variance, or give it in the observations."
        )
    return np.where(present, variance, np.nan)
