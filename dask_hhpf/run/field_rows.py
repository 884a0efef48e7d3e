"""Rows of readings at any places, which stay on disk until the run comes to them."""

from collections.abc import Iterable
from functools import partial

import numpy as np
import xarray as xr

from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.observations import Catalogue, FileFormat
from dask_hhpf.observations.sources import Source
from dask_hhpf.observations.time_bounds import TimeBounds
from dask_hhpf.run.histories import checked_spans
from dask_hhpf.run.reading_checks import Given, checked_variance
from dask_hhpf.sensors.operators.fields import FieldOperator
from dask_hhpf.sensors.rows import Places, Row


def read(
    operator: FieldOperator,
    source: Source | np.ndarray,
    file_format: FileFormat | None,
    is_plan: bool = False,
    bounds: TimeBounds | None = None,
) -> Catalogue:
    clock = operator.system.clock
    window = operator.sensor.window

    def row_time(times: np.ndarray) -> np.ndarray:
        if not window or not len(times):
            return times
        windows = np.ceil(clock.since_epoch(times) / window - 1e-9).clip(0)
        return clock.after(clock.epoch, window * windows)

    fields = operator.fields.by_name
    axes = {name: list(field.axes) for name, field in fields.items()}
    units = {name: field.attrs.get("units") for name, field in fields.items()}
    if operator.function:
        units = {}
    verticals = {name: field.vertical for name, field in fields.items() if "z" in field.axes}
    observe = operator.sensor.observe
    return Catalogue(
        source,
        axes,
        operator.axes,
        observe,
        file_format,
        row_time,
        units,
        is_plan,
        bounds,
        verticals,
    )


def with_readings(
    rows: list[Row], catalogue: Catalogue, problem: FilterProblem, skip: int
) -> list[Row]:
    """For the catalogue's rows after the first `skip`."""

    def fetch(index: int, row: Row) -> Row:
        records = catalogue.load(index)
        given = Given(*(records[name] for name in ("value", "variance", "flag", "output", "time")))
        variance = checked_variance(given, problem.observer.variance[given.outputs], problem)
        spans = checked_spans(records["span"], given.outputs, problem)
        given = given._replace(variance=variance, spans=spans)
        return placed(row, given, records["place"].T, problem)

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
        readings = run.isel(reading=slice(first, first + count))
        names = "observation", "observation_variance", "censored", "reading_output", "reading_time"
        coordinates = [readings[f"reading_{axis}"].values for axis in _axes(problem)]
        given = Given(*(readings[name].values for name in names))
        if "observation_span" in readings:
            given = given._replace(spans=readings["observation_span"].values)
        return placed(row, given, coordinates, problem)

    counts = run["readings"].values
    spans = zip(rows, (counts.cumsum() - counts).tolist(), counts.tolist(), strict=True)
    return [row._replace(fetch=partial(fetch, first, n), to_fetch=n) for row, first, n in spans]


def merged(row: Row, more: Row, problem: FilterProblem) -> Row:
    """`row`, with the readings of `more` too, in the order that they would have from one source."""
    parts = [part.loaded() for part in (row, more)]
    places = [part.places for part in parts if part.places is not None]
    values = np.concatenate([part.values for part in parts])
    outputs = np.concatenate([each.outputs for each in places])
    times = np.concatenate([each.times for each in places])
    coordinates = [
        np.concatenate([each.coordinates[axis] for each in places]) for axis in _axes(problem)
    ]
    order = np.lexsort((values, *coordinates[::-1], outputs, times))
    given = Given(
        values[order],
        np.concatenate([part.variance for part in parts])[order],
        np.concatenate([part.flags() for part in parts])[order],
        outputs[order],
        times[order],
    )
    if spans := [part.spans for part in parts if part.spans is not None]:
        given = given._replace(spans=np.concatenate(spans)[order])
    problem.observer.width = max(problem.observer.width, len(order))
    whole = placed(parts[0], given, [at[order] for at in coordinates], problem)
    return row._replace(fetch=lambda _: whole, to_fetch=len(order))


def placed(row: Row, given: Given, coordinates: Iterable[np.ndarray], problem: Problem) -> Row:
    clock = problem.system.clock
    window = problem.observer.window
    ages = np.zeros(len(given.values))
    if window and len(ages):
        ages = row.time - clock.t_at_epoch - clock.since_epoch(given.times)
        ages[ages < 1e-8 * window] = 0.0
    values, variance, flags, outputs, times = (np.array(column) for column in given[:5])
    by_axis = dict(zip(_axes(problem), map(np.array, coordinates), strict=True))
    places = Places(outputs, by_axis, times.astype(clock.dtype), ages)
    return row._replace(
        values=values, variance=variance, censored=flags, places=places, spans=given.spans
    )


def _axes(problem: Problem) -> list[str]:
    operator = problem.observer.operator
    assert isinstance(operator, FieldOperator)
    return operator.axes
