"""Notice a series that is read more seldom than its totals return to zero."""

from collections.abc import Sequence

import numpy as np

from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.sensors.operators.fields import FieldOperator
from dask_hhpf.sensors.operators.weighted import WeightedOperator
from dask_hhpf.sensors.rows import Row

_EXAMINED_ROWS = 100
_LEAST_INTERVALS = 3
_MOSTLY = 0.75


def misread_totals_warning(problem: Problem, rows: Sequence[Row]) -> str | None:
    """With `accumulate` as a list, every row ends every total, for the other series too."""
    if not problem.system.accumulated or not rows:
        return None
    times, outputs = _reading_times(rows[:_EXAMINED_ROWS])
    ends = np.unique(np.concatenate([times, [row.time for row in rows[:_EXAMINED_ROWS]]]))
    for output in _outputs_of_totals(problem):
        read = np.unique(times[outputs == output])
        if len(read) <= _LEAST_INTERVALS:
            continue
        rhythm = np.median(np.diff(read))
        is_regular = np.mean(np.abs(np.diff(read) / rhythm - 1) < 0.15) >= _MOSTLY
        covered = read[1:] - ends[ends.searchsorted(read[1:]) - 1]
        if is_regular and np.mean(covered < 0.85 * rhythm) >= 1 - _MOSTLY:
            return (
                f"{problem.observer.names[output]!r} is read every {rhythm:g}, but rows between "
                "its readings return its total to zero, so that covers as little as "
                f"{covered.min():g}: give model.accumulate as a table of each variable's span, "
                f"with {rhythm:g} for that one if its readings are totals over so long."
            )
    return None


def _reading_times(rows: Sequence[Row]) -> tuple[np.ndarray, np.ndarray]:
    """The model time of each reading, and which output it is of."""
    times = []
    outputs = []
    for row in (row.loaded() for row in rows):
        present = np.flatnonzero(~np.isnan(row.values))
        if row.places is None:
            pairs = np.array([np.full(len(present), row.time), present])
        else:
            pairs = np.array([row.time - row.places.ages[present], row.places.outputs[present]])
        pairs = np.unique(pairs, axis=1)
        times.append(pairs[0])
        outputs.append(pairs[1])
    return np.concatenate(times), np.concatenate(outputs)


def _outputs_of_totals(problem: Problem) -> list[int]:
    """Those of the observer that change when a total does."""
    system = problem.system
    operator = problem.observer.operator
    is_total = np.zeros(system.slow.size)
    is_total[system.accumulated] = 1.0
    if (function := operator.function) is not None:
        x, z = system.probe()
        raised = x + is_total * (1 + np.abs(x))
        changes = (function.value_at(raised, z, function.sample_time) != function.sample).any(
            axis=0
        )
    else:
        changes = is_total > 0 if operator.matrix is None else np.zeros(len(operator.names), bool)
    if isinstance(operator, FieldOperator):
        changes = np.array([changes[field.span].any() for field in operator.fields.each])
    elif isinstance(operator, WeightedOperator) and function is not None:
        changes = abs(operator.weights) @ changes > 0
    elif operator.matrix is not None:
        changes = changes | (abs(operator.matrix) @ is_total > 0)
    return np.flatnonzero(changes[problem.observer.columns]).tolist()
