"""One row of observations (an analysis cycle), and what each particle predicts for it."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Places(NamedTuple):
    """What, where and when each reading of fields is."""

    outputs: np.ndarray  # Among the observer's names.
    coordinates: dict[str, np.ndarray]  # By axis.
    times: np.ndarray  # As the observations give them.
    ages: np.ndarray  # Model time until the row's, which is 0 without a window.


class Row(NamedTuple):
    """A column for each observed output, or readings at `places`."""

    number: int
    interval: float  # Model time since the row before.
    values: np.ndarray  # NaN where missing.
    variance: np.ndarray  # NaN there too, and where the law has none.
    time: float = 0.0  # The model's `t`.
    # If any reading is only a limit: -1 below and 1 above, doubled if the limit is included.
    censored: np.ndarray | None = None
    places: Places | None = None
    fetch: Callable[["Row"], "Row"] | None = None  # Gives the whole of a row that is still on disk.
    to_fetch: int = 0  # How many readings that is, at most.
    # Whether the readings are yet to be made. Each is then predicted, though it has no value.
    is_planned: bool = False
    # In a run with means over time, how long each is over, or 0. By default as the sensor says.
    spans: np.ndarray | None = None
    is_left_out: np.ndarray | None = None  # If some cannot be predicted.
    later_runs: int = 0  # Of the whole series, for a filter that runs it several times.

    @classmethod
    def of_every(cls, outputs: int) -> "Row":
        """With a planned reading of each of so many outputs, at no particular time."""
        unread = np.full(outputs, np.nan)
        return cls(0, 0.0, unread, unread, is_planned=True)

    def blank(self, number: int, interval: float, time: float) -> "Row":
        """A row of the same form at another time, with no readings."""
        if (places := self.places) is None:
            unread = np.full(len(self.values), np.nan)
            return Row(number, interval, unread, unread, time)
        nowhere = {axis: values[:0] for axis, values in places.coordinates.items()}
        places = Places(places.outputs[:0], nowhere, places.times[:0], places.ages[:0])
        return Row(number, interval, np.empty(0), np.empty(0), time, places=places)

    def loaded(self) -> "Row":
        return self.fetch(self._replace(fetch=None, to_fetch=0)) if self.fetch else self

    def wanted(self) -> np.ndarray:
        """For each reading, whether it is to be predicted."""
        wanted = np.ones(len(self.values), bool) if self.is_planned else ~np.isnan(self.values)
        return wanted if self.is_left_out is None else wanted & ~self.is_left_out

    def outputs(self) -> np.ndarray:
        """For each reading, which of the observer's outputs it reads."""
        return np.arange(len(self.values)) if self.places is None else self.places.outputs

    def flags(self) -> np.ndarray:
        """`censored`, with zeros if it is None."""
        return np.zeros(len(self.values), np.int8) if self.censored is None else self.censored

    def digest(self) -> int:
        """A number that changes with any of the readings at `places`."""
        assert self.places is not None
        coordinates = self.places.coordinates.values()
        arrays = [self.values, self.variance, self.flags(), self.places.ages, *coordinates]
        if self.spans is not None:
            arrays.append(self.spans)
        return zlib.crc32(np.nan_to_num(np.array(arrays, float), nan=-0.5).tobytes())


class Predicted(NamedTuple):
    """What the sensor gives for each particle, shape (particles, readings)."""

    mean: np.ndarray
    unexplained: np.ndarray | None = None  # The variance of a count, or of an averaged sensor.


def wrapped(residual: np.ndarray, periods: np.ndarray | None) -> np.ndarray:
    """The short way round, where the period is not 0."""
    if periods is None:
        return residual
    return residual - periods * np.round(residual / np.where(periods > 0, periods, np.inf))
