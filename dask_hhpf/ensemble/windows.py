"""Compare each reading of a window with the state at its own time, between two steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dask_hhpf.ensemble.readings import Readings
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block
from dask_hhpf.sensors.rows import Predicted, Row

#: 1 after a row that ended between two readings, whose totals must run on into the next.
OPEN_TOTALS = Block("open_totals", 1, is_shared=True)
_ROUNDING = 1e-6  # Of a step.


def has_open_totals(shard: Shard) -> bool:
    return OPEN_TOTALS.name in shard.blocks and bool(shard.blocks[OPEN_TOTALS.name][0])


def with_totals_noted(shard: Shard, row: Row) -> Shard:
    """After the forecast to that row. A blank row ends a total, as it does without a window."""
    if OPEN_TOTALS.name not in shard.blocks:
        return shard
    ages = np.empty(0) if row.places is None else row.places.ages
    is_open = len(ages) > 0 and ages.min() > 0
    return shard.with_blocks({OPEN_TOTALS.name: np.array([float(is_open)])})


class Moment(NamedTuple):
    """The states after so many of the row's steps."""

    slow: np.ndarray
    fast: np.ndarray
    steps: int


Sense = Callable[[np.ndarray, np.ndarray, int], Predicted]


class Window:
    """Gathers what the sensor gives, over a row of so many `steps` of length `step`.

    The model's totals return to zero after the time of each reading, as they would if that were a
    row of its own.
    """

    def __init__(self, readings: Readings, steps: int, step: float) -> None:
        places = readings.row.places
        assert places is not None
        every = np.clip(steps - places.ages / (step or 1.0), 0, steps)
        self._steps = steps
        self._totals = readings.problem.system.accumulated
        if self._totals:
            every = np.where(np.abs(every - every.round()) < _ROUNDING, every.round(), every)
        self._reading_times = np.unique(every)  # Like all times here, in steps.
        self._times = every[readings.present]
        self._periods = readings.periods
        self._shares = np.zeros(readings.size)
        self._sums: Predicted | None = None
        self._before: Moment | None = None

    @staticmethod
    def is_needed(readings: Readings) -> bool:
        """A reading that is left out still ends a total."""
        if readings.selection.ages is not None:
            return True
        places = readings.row.places
        return bool(readings.problem.system.accumulated and places and places.ages.any())

    def arrive(self, now: Moment, sense: Sense) -> np.ndarray:
        """Call it at the start and after every step. Returns the slow states to go on from."""
        if not self._totals:
            self._add(np.maximum(1 - np.abs(self._times - now.steps), 0), now, sense)
            return now.slow
        before = self._before or now
        times = self._reading_times
        for time in times[(times > now.steps - 1) & (times <= now.steps)]:
            late = time - (now.steps - 1)
            is_read = self._times == time
            self._add(is_read * (1 - late), before, sense)
            self._add(is_read * late, now, sense)
            if time < self._steps:
                read = (1 - late) * before.slow[:, self._totals] + late * now.slow[:, self._totals]
                before = self._less(before, read)
                now = self._less(now, read)
        self._before = now
        return now.slow

    def predicted(self, count: int) -> Predicted:
        return self._sums or Predicted(np.empty((count, 0)))

    def _less(self, moment: Moment, totals: np.ndarray) -> Moment:
        slow = moment.slow.copy()
        slow[:, self._totals] -= totals
        return moment._replace(slow=slow)

    def _add(self, shares: np.ndarray, moment: Moment, sense: Sense) -> None:
        if not shares.any():
            return
        mean, unexplained = sense(*moment)
        if unexplained is not None:
            unexplained = shares * unexplained
        if self._sums is None:
            self._sums = Predicted(shares * mean, unexplained)
        else:
            mean = mean - self._turns_from_earlier(mean, self._sums.mean)
            if self._sums.unexplained is not None:
                unexplained = self._sums.unexplained + unexplained
            self._sums = Predicted(self._sums.mean + shares * mean, unexplained)
        self._shares = self._shares + shares

    def _turns_from_earlier(self, mean: np.ndarray, sums: np.ndarray) -> np.ndarray | float:
        """An angle may have crossed its seam between the two steps that are mixed."""
        if self._periods is None:
            return 0.0
        is_mixed = (self._periods > 0) & (self._shares > 0)
        earlier = sums / np.where(is_mixed, self._shares, 1.0)
        return self._periods * np.round(
            (mean - earlier) / np.where(is_mixed, self._periods, np.inf)
        )
