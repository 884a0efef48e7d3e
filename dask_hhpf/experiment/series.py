"""From the user's observations to the rows that a filter takes."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Row, flags_of
from dask_hhpf.errors import InputError
from dask_hhpf.experiment.parts import MOST_STEPS
from dask_hhpf.experiment.support import require_readable
from dask_hhpf.models.sensor import Outputs
from dask_hhpf.models.system import System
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
        data = data.reindex(observed=observer.names, fill_value={"censored": 0})
    elapsed, intervals = _intervals(times, system, earlier)
    require_whole_steps(problem.stepper, elapsed, times)
    system.forcing.require_covered(system.forcing.origin + elapsed.max(initial=0))
    require_readable(data, problem)
    if (longest := intervals.max(initial=0)) > MOST_STEPS * problem.stepper.step:
        raise InputError(
            f"A gap of {longest:g} before row {len(earlier) + intervals.argmax() + 1} would take "
            f"over {MOST_STEPS:,} steps. Check model.start, model.time_unit and the time steps."
        )
    return _rows(data, _variance(data, problem, intervals, earlier), system, earlier)


def require_storable(rows: Sequence[Row], template: xr.Dataset) -> None:
    if "censored" not in template and any(flags_of(row).any() for row in rows):
        raise InputError(
            "The run's store is of a release that had no censored readings. Leave them out, or "
            "start a new run with this one as model.prior."
        )


def stored_rows(run: xr.Dataset, system: System) -> list[Row]:
    return _rows(run, run["observation_variance"].values, system, ())


def _rows(
    data: xr.Dataset, variance: np.ndarray, system: System, earlier: Sequence[Any]
) -> list[Row]:
    elapsed, intervals = _intervals(data["time"].values, system, earlier)
    flags = data["censored"].values if "censored" in data else [None] * len(elapsed)
    times = (system.forcing.origin + elapsed).tolist()
    columns = intervals.tolist(), data["observation"].values, variance, times, flags
    return [Row(n, *row) for n, row in enumerate(zip(*columns, strict=True), len(earlier))]


def require_whole_steps(stepper: Stepper, elapsed: np.ndarray, times: np.ndarray) -> None:
    """A map has no state between its steps."""
    if not stepper.is_fixed:
        return
    system, steps = stepper.system, elapsed / stepper.step
    # Months and years of the calendar differ in length.
    is_uneven = system.has_dates and str(system.time_unit).lower().startswith(("month", "year"))
    for row in np.flatnonzero(np.abs(steps - steps.round()) > (0.1 if is_uneven else 0.01))[:1]:
        raise InputError(
            f"Time {times[row]} is {steps[row]:.6g} steps after model.start. A step that takes no "
            f"`dt` always advances by {stepper.step:g}, so correct the time, model.start or "
            "macro_step, or give the function the keyword `dt`."
        )


def _intervals(
    times: np.ndarray, system: System, earlier: Sequence[Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The model time since the start, and since the row before."""
    elapsed = model_times(times, system.start, system.time_unit)
    last = model_times(np.array(earlier[-1:]), system.start, system.time_unit) if earlier else 0.0
    intervals = np.diff(elapsed, prepend=last)
    if not (intervals >= 0).all():
        raise InputError(
            f"Time {times[np.argmin(intervals >= 0)]} comes too late: the run would be past it. A "
            "filter cannot go back, so give only later rows, in order."
        )
    return elapsed, intervals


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
    data: xr.Dataset, problem: Problem, intervals: np.ndarray, earlier: Sequence[Any]
) -> np.ndarray:
    observer, present = problem.observer, ~np.isnan(data["observation"].values)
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
    if "observation_variance" in data and data["observation_variance"].notnull().any():
        if observer.is_count:
            raise InputError(
                f"The variance of a {observer.error} count follows from its mean. Take the "
                "variances out of the observations, or list them in observations.ignore."
            )
        if observer.covariance is not None:
            raise InputError(
                "The observations give their own variances, and sensor.variance gives "
                "correlations. Use one or the other."
            )
        own = data["observation_variance"].values
        variance = np.where(np.isnan(own), variance, own)
    is_needed = observer.needs_variance or (
        observer.likelihood and (observer.reject_beyond or not problem.filter.uses_error_law)
    )
    for row, column in np.argwhere(present & np.isnan(variance) & bool(is_needed))[:1]:
        raise InputError(
            f"The observation of {observer.names[column]!r} at time {data['time'].values[row]} "
            "has no error variance. Set sensor.variance, or give it in the observations."
        )
    return np.where(present, variance, np.nan)
