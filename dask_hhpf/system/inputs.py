"""One known series over time, such as rain, that drives a model."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_SLACK = 1e-6  # Of a step: a value that begins so near its edge does not begin within it.
_REGULAR_INTERVALS = 4  # Fewer show no rhythm.


class Input(NamedTuple):
    """`values` may have a column for each of several inputs that share their times."""

    times: np.ndarray  # Model times.
    values: np.ndarray
    #: "linear"; "hold", if a value holds from its time on; or "before", if until its time.
    interpolation: str
    blanks: np.ndarray  # The times at which the source has a line, but no value.

    @property
    def is_held(self) -> bool:
        return self.interpolation == "hold"

    @property
    def first_time(self) -> float:
        """From which on it is known. A first value that holds "before" does so as long as most."""
        if self.interpolation != "before":
            return float(self.times[0])
        if len(self.times) == 1:
            return -np.inf
        return float(self.times[0] - 1.15 * np.median(np.diff(self.times)))  # Months differ.

    def at(self, times: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
        """A held value begins `slack` early, which a negative one makes the limit from the left."""
        if self.interpolation == "before":
            return self.values[
                np.minimum(self.times.searchsorted(times + slack), len(self.times) - 1)
            ]
        if self.is_held or len(self.times) == 1:
            return self.values[np.maximum(self.times.searchsorted(times + slack, "right") - 1, 0)]
        times = np.minimum(np.maximum(times, self.times[0]), self.times[-1])
        before = self.times[1:-1].searchsorted(times, "right")
        start = self.times[before]
        values = self.values[before]
        share = (times - start) / (self.times[before + 1] - start)
        if self.values.ndim > 1:
            share = share[..., None]
        return values + share * (self.values[before + 1] - values)

    def changes_within(self, starts: np.ndarray, step: np.ndarray | float) -> np.ndarray:
        """For each step, whether a value is given between its start and its end."""
        first = self.times.searchsorted(starts + _SLACK * step, "right")
        return first < self.times.searchsorted(starts + (1 - _SLACK) * step, "left")

    def pieces(self, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """Between its given times within a span: each piece's share of that, and its mean."""
        shares, middles = self.middles(start, stop)
        return shares, self.at(middles, 0.0)

    def middles(self, start: float, stop: float) -> tuple[np.ndarray, np.ndarray]:
        """The shares of those pieces, and the times at which they have their means."""
        inside = self.times[self.times.searchsorted(start, "right") : self.times.searchsorted(stop)]
        edges = np.concatenate([[start], inside, [stop]])
        return np.diff(edges) / (stop - start), (edges[:-1] + edges[1:]) / 2

    def mean(self, start: float, stop: float) -> np.ndarray:
        shares, means = self.pieces(start, stop)
        return means[0] + shares @ (means - means[0])  # A constant then stays exactly so.

    def gaps(self, since: float, until: float) -> Iterator[tuple[float, float]]:
        """The neighbouring times within a span that have values missing between them.

        That shows by blanks in a series that mostly has none, or by a break in a regular one.
        """
        intervals = np.diff(self.times)
        is_gap = np.diff(self.blanks.searchsorted(self.times)) > 0
        if is_gap.sum() > len(is_gap) / 2:  # It is a slower series in a table of faster ones.
            is_gap[:] = False
        if len(intervals) >= _REGULAR_INTERVALS:
            usual = np.median(intervals)
            if np.mean(np.abs(intervals / usual - 1) < 0.15) > 0.5:
                is_gap |= intervals > 1.5 * usual
        is_gap &= (self.times[1:] > since) & (self.times[:-1] < until)
        for index in np.flatnonzero(is_gap):
            yield float(self.times[index]), float(self.times[index + 1])

    def is_overrun(self, until: float) -> bool:
        """Whether it is used for longer after its last value than that can be meant to hold."""
        if len(self.times) == 1:  # It is a constant.
            return False
        usual = np.median(np.diff(self.times)) if self.is_held else 0.0
        # Months differ in length.
        return bool(until > self.times[-1] + 1.15 * usual + 1e-9 * np.ptp(self.times))
