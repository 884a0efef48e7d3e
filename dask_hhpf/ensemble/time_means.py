"""Readings that are means over a span of time: from the row's own steps, and the history before."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dask_hhpf.ensemble.history import History
from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.kernels.products import multiply

Values = list[np.ndarray]  # For each history, the columns of a layer at one moment.


class _Spans(NamedTuple):
    """The readings of a row that one history serves."""

    chosen: np.ndarray
    starts: np.ndarray
    stops: np.ndarray
    weights: sparse.csr_array  # From a layer's columns.
    earlier: sparse.csr_array  # From the block before the row, to their integrals until then.

    @classmethod
    def of(cls, history: History, readings: Readings) -> "_Spans | None":
        if readings.spans is None:
            return None
        selection = readings.selection
        chosen = np.flatnonzero((readings.spans > 0) & (history.places[selection.outputs] >= 0))
        if not chosen.size:
            return None
        row = readings.row
        stops = np.full(len(chosen), row.time)
        if selection.ages is not None:
            stops -= selection.ages[chosen]
        starts = stops - readings.spans[chosen]

        def compute() -> _Spans:
            weights = history.weights(selection, chosen)
            earlier = history.integrals(weights, starts, stops, row.time - row.interval)
            return cls(chosen, starts, stops, weights, earlier)

        key = selection.key, chosen.tobytes(), starts.tobytes(), stops.tobytes(), row.interval
        return readings.problem.memo.get(history.record.block, (*key, row.time), compute)


class TimeMeans:
    """For one shard's way to a row. `at_start` gives the values before its first step.

    Between two steps of a drift the values change linearly. Those of a map or a program hold over
    the step that ends in them.
    """

    def __init__(
        self, readings: Readings, blocks: Mapping[str, np.ndarray], at_start: Callable[[], Values]
    ) -> None:
        problem = readings.problem
        self._histories = problem.histories
        self._is_held = problem.system.slow.has_stepper or problem.system.program is not None
        self._at_start = at_start
        self._values: Values | None = None
        self.blocks = {
            each.record.block: blocks[each.record.block].copy() for each in self._histories
        }
        self._spans = [_Spans.of(history, readings) for history in self._histories]
        self._integrals = [
            None if spans is None else multiply(spans.earlier, block)
            for spans, block in zip(self._spans, self.blocks.values(), strict=True)
        ]

    def arrive(self, values: Values, start: float, stop: float) -> None:
        """After each step, which went from `start` to `stop`."""
        before = values if self._is_held else self._latest()
        for index, history in enumerate(self._histories):
            self._remember(history, before[index], values[index], start, stop)
        self._integrals = self._extended(self._integrals, before, values, start, stop)
        self._values = values

    def with_means(self, instant: np.ndarray) -> np.ndarray:
        """At the row's end: the readings, of which those without a span are as in `instant`."""
        return self._merged(instant, self._integrals)

    def foreseen(self, instant: np.ndarray, values: Values, times: list[float]) -> np.ndarray:
        """`with_means`, if the steps between these `times` were to go straight to the `values`."""
        integrals = self._integrals
        now = self._latest()
        before = now
        steps = len(times) - 1
        for step in range(1, steps + 1):
            after = [a + (b - a) * (step / steps) for a, b in zip(now, values, strict=True)]
            if self._is_held:
                before = after
            integrals = self._extended(integrals, before, after, times[step - 1], times[step])
            before = after
        return self._merged(instant, integrals)

    def _latest(self) -> Values:
        return self._at_start() if self._values is None else self._values

    def _merged(self, instant: np.ndarray, integrals: list[np.ndarray | None]) -> np.ndarray:
        merged = np.array(instant, float)
        for spans, integral in zip(self._spans, integrals, strict=True):
            if spans is not None and integral is not None:
                merged[:, spans.chosen] = integral / (spans.stops - spans.starts)
        return merged

    def _extended(
        self,
        integrals: list[np.ndarray | None],
        before: Values,
        after: Values,
        start: float,
        stop: float,
    ) -> list[np.ndarray | None]:
        """The readings' integrals with one step more."""
        extended = list(integrals)
        for index, spans in enumerate(self._spans):
            if spans is None:
                continue
            early, late = _trapezoid(start, stop, spans.starts, spans.stops)
            if early.any() or late.any():
                added = early * multiply(spans.weights, before[index])
                added += late * multiply(spans.weights, after[index])
                extended[index] = integrals[index] + added
        return extended

    def _remember(
        self, history: History, before: np.ndarray, after: np.ndarray, start: float, stop: float
    ) -> None:
        record = history.record
        layers = self.blocks[record.block].reshape(len(after), record.bins + 1, -1)
        first = float(history.position(start))
        last = float(history.position(stop))
        if last == first:  # The step is next to nothing.
            return
        numbers = np.arange(math.floor(first), math.ceil(last))
        early, late = _trapezoid(first, last, numbers, numbers + 1)
        for index, number in enumerate(numbers.tolist()):
            layer = layers[:, number % (record.bins + 1)]
            if number >= first:  # It still holds the bin of one round ago.
                layer[:] = 0.0
            layer += record.width * (early[index] * before + late[index] * after)


def _trapezoid(
    start: float, stop: float, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weights of a step's two ends, in its integral between each pair of limits."""
    lower = lower.clip(start, stop)
    upper = upper.clip(start, stop)
    length = upper - lower
    middle = ((lower + upper) / 2 - start) / ((stop - start) or 1.0)
    return length * (1 - middle), length * middle


def change_of_means(
    readings: Readings,
    change: np.ndarray,
    old: Mapping[str, np.ndarray],
    new: Mapping[str, np.ndarray],
) -> np.ndarray:
    """What an update of the blocks did to the readings. `change` has it for those with no span."""
    change = change.copy()
    for history in readings.problem.histories:
        if (spans := _Spans.of(history, readings)) is not None:
            whole = history.integrals(spans.weights, spans.starts, spans.stops, readings.row.time)
            name = history.record.block
            integrals = multiply(whole, new[name] - old[name])
            change[:, spans.chosen] = integrals / (spans.stops - spans.starts)
    return change
