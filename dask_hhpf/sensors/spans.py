"""How long each output's readings are averaged over, in the model's time."""

from collections.abc import Mapping, Sequence

import numpy as np

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.sensors.operators.base import Operator

#: By output, the shortest and the longest span that readings give themselves.
OwnSpans = Mapping[str, tuple[float, float]]
NO_SPANS: OwnSpans = {}


def usual_spans(operator: Operator, names: Sequence[str]) -> np.ndarray:
    """`sensor.span` for each of these outputs; 0 for an instant."""
    given = operator.sensor.span
    if not isinstance(given, Mapping):
        return np.full(len(names), given or 0.0)
    for name in given.keys() - set(operator.names):
        raise InputError(f"sensor.span: there is no {name!r}. {nearest(name, operator.names)}")
    return np.array([given.get(name, 0.0) for name in names], float)


def _totals_among(operator: Operator) -> set[str]:
    """The outputs that are variables which the model accumulates."""
    system = operator.system
    columns = {*system.accumulated, *(c for listed in system.spans.values() for c in listed)}
    variables = operator.variable_names()
    if not columns or variables is None:
        return set()
    if system.fields:
        totals = {field.name for field in system.fields.each if field.span.start in columns}
    else:
        totals = {system.names[column] for column in columns}
    pairs = zip(operator.names, variables, strict=True)
    return {output for output, variable in pairs if variable in totals}


def may_be_averaged(operator: Operator, name: str) -> bool:
    """Totals and increments have their own rules for the time that they cover, and angles none."""
    sensor = operator.sensor
    period = sensor.period
    if isinstance(period, Mapping):
        period = period.get(name)
    elif np.ndim(period) == 1:
        period = dict(zip(sensor.observe or operator.names, period, strict=False)).get(name)
    return not (sensor.increments or period or name in _totals_among(operator))


def require_averageable(operator: Operator, names: list[str], angles: Sequence[str]) -> None:
    """`names` are the outputs that have a span."""
    if not names:
        return
    cure = "Give sensor.span as a table without it, and its readings no span of their own."
    if operator.sensor.increments:
        raise InputError(
            "An increment already covers the time since the row before, and cannot have a span "
            "too. Remove sensor.increments, or the span."
        )
    if both := set(names).intersection(angles):
        raise InputError(
            f"{min(both)!r} is an angle, which has no mean over a span. {cure} A sensor's function "
            "can give its sine and cosine."
        )
    if both := _totals_among(operator).intersection(names):
        raise InputError(
            f"{min(both)!r} is in model.accumulate, so it is a total already, and cannot have a "
            f"span too. {cure}"
        )
