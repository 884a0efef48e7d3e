"""When and where a twin experiment is read."""

import numpy as np

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.errors import InputError
from dask_hhpf.run import field_rows, planned_rows
from dask_hhpf.run.setup import MOST_STEPS
from dask_hhpf.run.timing import timed_rows
from dask_hhpf.sections import Twin
from dask_hhpf.sensors.operators.fields import FieldOperator
from dask_hhpf.sensors.rows import Row

_USUAL_ROWS = 320
_MOST_VALUES = 10**8


def twin_rows(
    twin: Twin, interval: float | None, problem: Problem, generator: np.random.Generator
) -> tuple[np.ndarray, list[Row]]:
    """The times, and rows whose readings are planned."""
    if twin.places is None:
        times, rows = _regular_rows(twin, interval, problem)
        pairs = zip(rows, times, strict=True)
        return times, [planned_rows.everywhere(row, time, problem) for row, time in pairs]
    operator = problem.observer.operator
    if not isinstance(operator, FieldOperator):
        raise InputError(
            "twin.places is for a model with fields, and no sensor.matrix. Use sensor.observe."
        )
    if not isinstance(twin.places, (int, np.integer)):
        return _listed_rows(twin, operator, problem)
    if twin.places < 1:
        raise InputError("twin.places must be at least 1, or a table of times and places.")
    times, rows = _regular_rows(twin, interval, problem)
    if twin.places * len(rows) > _MOST_VALUES:
        raise InputError(
            f"twin.places = {twin.places:,} in each of {len(rows):,} rows is too many readings. "
            f"Give at most {_MOST_VALUES // len(rows):,}, or fewer rows."
        )
    cells = operator.cells(problem.observer.columns)
    count = cells.shape[1]
    for row, time in zip(rows, times, strict=True):
        drawn = generator.choice(count, twin.places, replace=bool(twin.places > count))
        rows[row.number] = planned_rows.at_cells(row, time, cells[:, drawn], problem)
    return times, rows


def _regular_rows(
    twin: Twin, interval: float | None, problem: Problem
) -> tuple[np.ndarray, list[Row]]:
    if interval is None:
        raise InputError("To simulate a program, set twin.interval or dynamics.macro_step.")
    count = int(twin.duration / interval * (1 + 1e-9)) if twin.duration else _USUAL_ROWS
    values = count * problem.system.slow.size
    if not 0 < values <= _MOST_VALUES or interval > MOST_STEPS * problem.stepper.step:
        raise InputError(
            f"twin.duration and twin.interval give {count:,} rows. Choose them for at least one "
            f"row, at most {_MOST_VALUES:,} values and at most {MOST_STEPS:,} steps a row."
        )
    clock = problem.system.clock
    times = clock.after(clock.start, interval * np.arange(1, count + 1))
    return times, [row._replace(interval=interval) for row in timed_rows(times, problem.stepper)]


def _listed_rows(
    twin: Twin, operator: FieldOperator, problem: Problem
) -> tuple[np.ndarray, list[Row]]:
    if twin.duration or twin.interval:
        raise InputError("twin.places has times of its own. Remove twin.duration and interval.")
    catalogue = field_rows.read(operator, twin.places, None, is_plan=True)
    rows = []
    for row in timed_rows(catalogue.times, problem.stepper):
        plan = catalogue.load(row.number)
        rows.append(
            planned_rows.at_places(row, plan["output"], plan["time"], plan["place"].T, problem)
        )
    return catalogue.times, rows
