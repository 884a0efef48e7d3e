"""Rows of readings at any places, which stay on disk until the run comes to them."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Places, Row
from dask_hhpf.observations import Catalogue, FileFormat, add_time, model_times
from dask_hhpf.run.reading_checks import Given, checked_variance
from dask_hhpf.sensors.sensor import Outputs
from dask_hhpf.system.system import System


def read(
    outputs: Outputs, source: Any, file_format: FileFormat | None, is_plan: bool = False
) -> Catalogue:
    system, window, every = outputs.system, outputs.sensor.window, outputs.interpolators or {}

    def row_time(times: np.ndarray) -> np.ndarray:
        if not window or not len(times):
            return times
        windows = model_times(times, system.start, system.time_unit) / window
        return add_time(system.start, window * np.ceil(windows - 1e-9).clip(0), system.time_unit)

    axes = {name: list(own.field.axes) for name, own in every.items()}
    units = {name: own.field.attrs.get("units") for name, own in every.items()}
    observe, units = outputs.sensor.observe, {} if outputs.function else units
    return Catalogue(source, axes, axes_of(system), observe, file_format, row_time, units, is_plan)


def axes_of(system: System) -> list[str]:
    return system.fields.axes if system.fields else []


def with_readings(rows: list[Row], catalogue: Catalogue, problem: Problem, skip: int) -> list[Row]:
    """For the catalogue's rows after the first `skip`."""

    def fetch(index: int, row: Row) -> Row:
        records = catalogue.load(index)
        given = Given(*(records[name] for name in ("value", "variance", "flag", "output", "time")))
        variance = checked_variance(given, problem.observer.variance[given.outputs], problem)
        return placed(row, given._replace(variance=variance), records["place"].T, problem)

    counts = catalogue.counts[skip:].tolist()
    problem.observer.width = max(problem.observer.width, *counts, 0)
    rows = [
        row._replace(fetch=partial(fetch, index), to_fetch=count)
        for index, (row, count) in enumerate(zip(rows, counts, strict=True), skip)
    ]
    for row in rows if catalogue.is_checked else rows[:1]:
        row.loaded()
    return rows


def as_stored(rows: list[Row], run: xr.Dataset, problem: Problem) -> list[Row]:
    def fetch(first: int, count: int, row: Row) -> Row:
        own = run.isel(reading=slice(first, first + count))
        names = "observation", "observation_variance", "censored", "reading_output", "reading_time"
        coordinates = [own[f"reading_{axis}"].values for axis in axes_of(problem.stepper.system)]
        return placed(row, Given(*(own[name].values for name in names)), coordinates, problem)

    counts = run["readings"].values
    spans = zip(rows, (counts.cumsum() - counts).tolist(), counts.tolist(), strict=True)
    return [row._replace(fetch=partial(fetch, first, n), to_fetch=n) for row, first, n in spans]


def placed(row: Row, given: Given, coordinates: Any, problem: Problem) -> Row:
    system, lags = problem.stepper.system, np.zeros(len(given.values))
    if problem.observer.window and len(lags):
        lags = (
            row.time
            - system.forcing.origin
            - model_times(given.times, system.start, system.time_unit)
        )
        lags[lags < 1e-8 * problem.observer.window] = 0.0
    values, variance, flags, outputs, times = (np.array(own) for own in given)
    by_axis = dict(zip(axes_of(system), map(np.array, coordinates), strict=True))
    places = Places(
        outputs, by_axis, times.astype("datetime64[ns]" if system.has_dates else float), lags
    )
    return row._replace(values=values, variance=variance, censored=flags, places=places)
