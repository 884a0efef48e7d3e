"""Rows whose readings have no values: blank ones, and those that are yet to be made."""

import numpy as np

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.observations.clock import Time
from dask_hhpf.run import field_rows
from dask_hhpf.run.reading_checks import Given
from dask_hhpf.sensors.operators.fields import FieldOperator
from dask_hhpf.sensors.rows import Row


def blank(number: int, interval: float, t: float, problem: Problem) -> Row:
    operator = problem.observer.operator
    missing = np.full(problem.observer.size, np.nan)
    row = Row(number, interval, missing, missing, t)
    if not isinstance(operator, FieldOperator):
        return row
    nowhere = np.empty((len(operator.axes), 0))
    return _without_values(row, np.empty(0, "i2"), np.empty(0), nowhere, problem)


def everywhere(row: Row, time: Time, problem: Problem) -> Row:
    """With a planned reading of every output, which for fields is every cell."""
    observer = problem.observer
    if isinstance(observer.operator, FieldOperator):
        return at_cells(row, time, observer.operator.cells(observer.columns), problem)
    missing = np.full(observer.size, np.nan)
    return row._replace(values=missing, variance=missing, is_planned=True)


def at_cells(row: Row, time: Time, cells: np.ndarray, problem: Problem) -> Row:
    """`cells` has a column for each, as `FieldOperator.cells` gives them."""
    return at_places(row, cells[0].astype("i2"), np.full(cells.shape[1], time), cells[1:], problem)


def at_places(
    row: Row, outputs: np.ndarray, times: np.ndarray, coordinates: np.ndarray, problem: Problem
) -> Row:
    """`coordinates` has the shape (axes, readings)."""
    return _without_values(row, outputs, times, coordinates, problem)._replace(is_planned=True)


def _without_values(
    row: Row, outputs: np.ndarray, times: np.ndarray, coordinates: np.ndarray, problem: Problem
) -> Row:
    missing = np.full(len(outputs), np.nan)
    given = Given(missing, missing, np.zeros(len(outputs), "i1"), outputs, times)
    return field_rows.placed(row, given, coordinates, problem)
