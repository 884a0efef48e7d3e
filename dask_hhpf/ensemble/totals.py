"""Variables that hold their total over a span of time, whatever rows there are.

Each particle keeps what its steps have added, in bins of time that are counted from the epoch. The
bins form a ring that is just long enough for the span. Before a step the variable is set to what
will still lie within its span after it, and what the step then adds goes into the bins. An
analysis updates the bins by regression, as it does the variable.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dask_hhpf.dynamics.base import Stepper
from dask_hhpf.ensemble.state import Block, Update

_MOST_BINS = 366
_ROUNDING = 1e-4  # Of a bin.


class SpanTotal(NamedTuple):
    """The variables that share a span, which is so many `bins` of a `width` long."""

    columns: list[int]
    bins: int
    width: float
    t_at_epoch: float
    name: str

    @property
    def block(self) -> Block:
        size = (self.bins + 1) * len(self.columns)
        variables = np.array(self.columns)
        return Block(
            self.name, size, Update.REGRESS, setting="model.accumulate", variables=variables
        )

    def initial(self, slow: np.ndarray, t: float) -> np.ndarray:
        """The block, if the totals in `slow` came about evenly over the span before `t`."""
        now = self._position(t)
        shares = self._overlaps(now - self.bins, now) / self.bins
        return (shares[:, None] * slow[:, None, self.columns]).reshape(len(slow), -1)

    def remaining(self, block: np.ndarray, start: float, stop: float) -> np.ndarray:
        """What the span that ends at `stop` holds of the time before `start`."""
        now = self._position(start)
        since = min(self._position(stop) - self.bins, now)
        filled = self._overlaps(math.floor(since), now)
        shares = self._overlaps(since, now) / np.where(filled > 0, filled, np.inf)
        return (self._by_bin(block) * shares[:, None]).sum(axis=1)

    def with_added(
        self, block: np.ndarray, added: np.ndarray, start: float, stop: float
    ) -> np.ndarray:
        """The block, with what the time from `start` to `stop` has `added`."""
        first = self._position(start)
        last = self._position(stop)
        if last == first:  # The step is next to nothing.
            last = first + _ROUNDING / 2
        shares = self._overlaps(first, last) / (last - first)
        is_begun = self._overlaps(math.ceil(first), last) > 0
        kept = np.where(is_begun[:, None], 0.0, self._by_bin(block))
        return (kept + shares[:, None] * added[:, None]).reshape(block.shape)

    def _by_bin(self, block: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(block).reshape(len(block), self.bins + 1, -1)

    def _position(self, t: float) -> float:
        """In bins since the epoch."""
        position = (t - self.t_at_epoch) / self.width
        return round(position) if abs(position - round(position)) < _ROUNDING else position

    def _overlaps(self, first: float, last: float) -> np.ndarray:
        """For each place in the ring, how much of its bin lies between two positions."""
        numbers = np.arange(math.floor(first), math.ceil(last))
        lengths = (np.minimum(numbers + 1, last) - np.maximum(numbers, first)).clip(0)
        return np.bincount(numbers % (self.bins + 1), lengths, self.bins + 1).astype(float)


def span_totals(stepper: Stepper) -> list[SpanTotal]:
    """A bin is a macro-step long, unless a span would then need too many."""
    system = stepper.system
    totals = []
    for index, (span, columns) in enumerate(system.spans.items()):
        bins = min(math.ceil(span / stepper.settings.macro_step * (1 - 1e-9)), _MOST_BINS)
        totals.append(
            SpanTotal(columns, bins, span / bins, system.clock.t_at_epoch, f"totals_{index}")
        )
    return totals


class RunningTotals:
    """For one shard's way to a row. Call `before` and `after` around each stretch of steps."""

    def __init__(self, totals: list[SpanTotal], blocks: Mapping[str, np.ndarray]) -> None:
        self._totals = totals
        self.blocks = {total.name: blocks[total.name] for total in totals}
        self.finest = min(total.width for total in totals)

    def before(self, slow: np.ndarray, start: float, stop: float) -> np.ndarray:
        slow = slow.copy()
        for total in self._totals:
            slow[:, total.columns] = total.remaining(self.blocks[total.name], start, stop)
        return slow

    def foreseen(
        self, began: np.ndarray, ahead: np.ndarray, start: float, stop: float
    ) -> np.ndarray:
        """`ahead` is a forecast from `began` in which nothing has left the totals."""
        ahead = ahead.copy()
        for total in self._totals:
            added = ahead[:, total.columns] - began[:, total.columns]
            share = min(total.bins * total.width / (stop - start), 1.0)
            earlier = total.remaining(self.blocks[total.name], start, stop)
            ahead[:, total.columns] = earlier + share * added
        return ahead

    def after(self, began: np.ndarray, slow: np.ndarray, start: float, stop: float) -> None:
        """`began` is what `before` gave."""
        for total in self._totals:
            added = slow[:, total.columns].astype(np.float64) - began[:, total.columns]
            self.blocks[total.name] = total.with_added(self.blocks[total.name], added, start, stop)
