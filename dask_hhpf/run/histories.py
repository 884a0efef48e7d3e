"""Choose what a run's particles remember for readings with a span, and check those against it."""

import json
import logging
from collections.abc import Sequence

import numpy as np

from dask_hhpf.dynamics.base import Stepper, cut
from dask_hhpf.ensemble.history import ROUNDING, History, HistoryRecord
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.readings import too_early
from dask_hhpf.errors import InputError
from dask_hhpf.run.provenance import sketch
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.operators.fields import FieldOperator
from dask_hhpf.sensors.operators.weighted import WeightedOperator
from dask_hhpf.sensors.rows import Row

# A bin is a macro-step long, unless a particle would then hold more than so many values.
_MOST_VALUES = 2**14
_MOST_BINS = 400
_FEWEST_BINS = 12
_FEW_IN_A_SPAN = 10  # Bins that are longer than a step.


def stored_histories(text: str) -> list[HistoryRecord]:
    return [HistoryRecord(**record) for record in json.loads(text)]


def as_stored(problem: Problem) -> str:
    return json.dumps([history.record._asdict() for history in problem.histories])


def histories_for(
    observer: Observer, stepper: Stepper, earlier: Sequence[HistoryRecord], now: float
) -> list[History]:
    """Those that serve of the `earlier` ones, which the particles bring along, and new ones.

    The particles are at the model's time `now`.
    """
    longest = zip(observer.names, observer.longest_spans.tolist(), strict=True)
    needed = {name: span for name, span in longest if span}
    records = []
    for record in earlier:
        served = [name for name in record.outputs if name in needed]
        is_long_enough = all(needed[name] <= reach_of(record) for name in served)
        if served and is_long_enough and _is_of(record, observer):
            records.append(record)
            needed = {name: span for name, span in needed.items() if name not in served}

    taken = {record.block for record in earlier}
    names = (f"history_{number}" for number in range(len(taken) + len(needed)))
    free = (name for name in names if name not in taken)
    for span in sorted(set(needed.values())):
        outputs = [name for name in needed if needed[name] == span]
        bins = _bins(span, stepper, _columns(observer, outputs))
        signature = _signature(observer, outputs)
        records.append(HistoryRecord(next(free), outputs, bins, span / bins, now, signature))
    return [History(record, observer) for record in records]


def reach_of(record: HistoryRecord) -> float:
    return record.longest_span + ROUNDING * record.width


def _columns(observer: Observer, outputs: list[str]) -> int:
    operator = observer.operator
    if isinstance(operator, FieldOperator):
        return sum(operator.fields.by_name[name].size for name in outputs)
    return len(outputs)


def _bins(span: float, stepper: Stepper, columns: int) -> int:
    """If they are longer than a step, a whole number of steps each where that costs little."""
    step = stepper.settings.macro_step
    if not step:
        raise InputError(
            "A mean over a span needs the states in between, but model.program goes from one row "
            "to the next in one call. Set dynamics.macro_step."
        )
    steps, _ = cut(span, step)
    most = min(max(_MOST_VALUES // columns, _FEWEST_BINS), _MOST_BINS)
    if steps <= most:
        return steps
    candidates = range(most, max(most // 2, _FEWEST_BINS) - 1, -1)
    return next((bins for bins in candidates if steps % bins == 0), most)


def _signature(observer: Observer, outputs: list[str]) -> list[float | str]:
    operator = observer.operator
    signature: list[float | str] = [_columns(observer, outputs)]
    matrix = operator.weights if isinstance(operator, WeightedOperator) else operator.matrix
    if matrix is not None:
        column_of = {name: column for column, name in enumerate(operator.names)}
        rows = matrix[[column_of[name] for name in outputs]]
        signature += [float(f"{number:.9g}") for number in sketch(rows)]
    if observer.function is not None:
        function = observer.function.function
        signature.append(getattr(function, "__name__", type(function).__name__))
    return signature


def _is_of(record: HistoryRecord, observer: Observer) -> bool:
    has_outputs = set(record.outputs) <= set(observer.operator.names)
    return has_outputs and record.signature == _signature(observer, record.outputs)


def checked_spans(
    own: np.ndarray | None, outputs: np.ndarray, problem: Problem
) -> np.ndarray | None:
    """Each reading's `own` span, or else the sensor's. None if the run has no spans."""
    if own is None and not problem.histories:
        return None
    observer = problem.observer
    spans = observer.spans[outputs]
    if own is not None:
        spans = np.where(np.isnan(own), spans, own)
    reach = np.zeros(observer.size)
    for history in problem.histories:
        reach[history.places >= 0] = reach_of(history.record)
    if len(beyond := np.argwhere(spans > reach[outputs])):
        first = tuple(beyond[0])
        name = observer.names[np.broadcast_to(outputs, spans.shape)[first]]
        raise InputError(
            f"A reading of {name!r} is a mean over {spans[first]:g}, which is longer than the run "
            "was set up to remember. Start a run whose sensor.span gives the longest span of each "
            "output."
        )
    return spans if problem.histories else None


def span_cautions(problem: Problem, rows: Sequence[Row]) -> list[str]:
    if not problem.histories:
        return []
    return list(filter(None, [_before_the_start(problem, rows), _coarse_bins(problem)]))


def warn_of_spans(problem: Problem, rows: Sequence[Row]) -> None:
    """For a job that keeps no cautions."""
    for caution in span_cautions(problem, rows):
        logging.getLogger("dask_hhpf").warning("%s", caution)


def _before_the_start(problem: Problem, rows: Sequence[Row]) -> str | None:
    records = [history.record for history in problem.histories]
    until = max(record.since + record.longest_span for record in records)
    for row in rows:
        if row.time - row.interval > until:
            break
        row = row.loaded()
        if row.spans is None:
            continue
        if len(early := np.flatnonzero(too_early(problem, row, row.spans) & row.wanted())):
            name = problem.observer.names[row.outputs()[early[0]]]
            return (
                f"The reading of {name!r} at time {problem.system.clock.text(row.time)} is a mean "
                f"over {row.spans[early[0]]:g}, which begins before the run does, so it is left "
                "out, as are any others like it: set model.start earlier."
            )
    return None


def _coarse_bins(problem: Problem) -> str | None:
    observer = problem.observer
    for history in problem.histories:
        width = history.record.width
        is_short = (history.places >= 0) & (observer.shortest_spans < _FEW_IN_A_SPAN * width)
        if width > problem.stepper.settings.macro_step * (1 + 1e-6) and is_short.any():
            output = is_short.argmax()
            return (
                f"The run remembers {observer.names[output]!r} as means over {width:g}, for its "
                f"longest span, so a mean over only {observer.shortest_spans[output]:g} is rough "
                "if it begins before the row before: give the short and the long means as two "
                "outputs."
            )
    return None
