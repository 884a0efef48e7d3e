"""When and where a twin experiment is read."""

from typing import Any

import numpy as np

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import Row
from dask_hhpf.errors import InputError
from dask_hhpf.observations import add_time
from dask_hhpf.run import field_rows
from dask_hhpf.run.reading_checks import Given
from dask_hhpf.run.setup import MOST_STEPS
from dask_hhpf.run.timing import timed_rows
from dask_hhpf.sections import Twin
from dask_hhpf.sensors.sensor import Outputs

_USUAL_ROWS = 320
_MOST_VALUES = 10**8
_VAGUE = 500.0  # The variance of a stand-in reading, so that no logarithm is cut off near it.


def twin_rows(
    twin: Twin, interval: float, outputs: Outputs, problem: Problem, generator: np.random.Generator
) -> tuple[np.ndarray, list[Row]]:
    """The times, and rows in which every reading is a stand-in."""
    system, stepper = outputs.system, problem.stepper
    if twin.places is not None and not system.fields:
        raise InputError("twin.places is for a model with fields. Use sensor.observe instead.")
    if twin.places is not None and not isinstance(twin.places, (int, np.integer)):
        if twin.duration or twin.interval:
            raise InputError("twin.places has times of its own. Remove twin.duration and interval.")
        catalogue = field_rows.read(outputs, twin.places, None, is_plan=True)
        rows = []
        for row in timed_rows(catalogue.times, stepper):
            own = catalogue.load(row.number)
            rows.append(_standing_in(row, own["output"], own["time"], own["place"].T, problem))
        return catalogue.times, rows

    count = int(twin.duration / interval * (1 + 1e-9)) if twin.duration else _USUAL_ROWS
    if not 0 < count * system.slow.size <= _MOST_VALUES or interval > MOST_STEPS * stepper.step:
        raise InputError(
            f"twin.duration and twin.interval give {count:,} rows. Choose them for at least one "
            f"row, at most {_MOST_VALUES:,} values and at most {MOST_STEPS:,} steps a row."
        )
    times = add_time(system.start, interval * np.arange(1, count + 1), system.time_unit)
    rows = [row._replace(interval=interval) for row in timed_rows(times, stepper)]
    if twin.places is None:
        return times, [
            everywhere(row, time, problem) for row, time in zip(rows, times, strict=True)
        ]
    if twin.places < 1:
        raise InputError("twin.places must be at least 1, or a table of times and places.")
    table = _cells(problem)
    for row, time in zip(rows, times, strict=True):
        own = table[:, generator.choice(table.shape[1], twin.places, twin.places > table.shape[1])]
        rows[row.number] = _at_cells(row, time, own, problem)
    return times, rows


def everywhere(row: Row, time: Any, problem: Problem, missing: bool = False) -> Row:
    """With a stand-in reading of every output, which for fields is every cell; or with none."""
    if problem.observer.interpolators:
        return _at_cells(row, time, _cells(problem)[:, : 0 if missing else None], problem)
    values = np.full(problem.observer.size, np.nan if missing else 1.0)
    return row._replace(values=values, variance=_VAGUE * values)


def _cells(problem: Problem) -> np.ndarray:
    """A column for each: its output, then its coordinates."""
    every: Any = problem.observer.interpolators
    axes, cells = field_rows.axes_of(problem.stepper.system), []
    for output, field in enumerate(every[name].field for name in problem.observer.names):
        at = {axis: field.along(field.coords[name]) for axis, name in field.axes.items()}
        nowhere = np.full(field.size, np.nan)
        cells.append([np.full(field.size, output), *(at.get(axis, nowhere) for axis in axes)])
    return np.hstack(cells)


def _at_cells(row: Row, time: Any, cells: np.ndarray, problem: Problem) -> Row:
    return _standing_in(
        row, cells[0].astype("i2"), np.full(cells.shape[1], time), cells[1:], problem
    )


def _standing_in(
    row: Row, outputs: np.ndarray, times: np.ndarray, at: Any, problem: Problem
) -> Row:
    ones = np.ones(len(outputs))
    return field_rows.placed(
        row, Given(ones, _VAGUE * ones, np.zeros(len(ones), "i1"), outputs, times), at, problem
    )
