"""Between the times of the observations and the model's own time, `t`."""

import datetime

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations.clock import Time, add_time, model_times
from dask_hhpf.observations.times import spell_time


class Clock:
    """`t` is the observations' own time if that is a number, and else the time since the `epoch`.

    The prior holds at `start`. That is also the epoch, unless the run carries an earlier one on.
    """

    def __init__(self, start: Time, unit: str | None, epoch: Time | None = None) -> None:
        self.start = start
        self.unit = unit
        self.epoch = start if epoch is None else epoch
        self.has_dates = not isinstance(start, float)
        self.dtype = np.dtype("datetime64[ns]" if self.has_dates else float)
        self.t_at_epoch = self.epoch if isinstance(self.epoch, float) else 0.0
        self.start_since_epoch = 0.0
        if epoch is not None:
            starts = add_time(start, np.zeros(1), unit)
            self.start_since_epoch = float(model_times(starts, epoch, unit)[0])
        self.t_at_start = start if isinstance(start, float) else self.start_since_epoch

    def since_epoch(self, times: np.ndarray, may_precede: bool = False) -> np.ndarray:
        """In the model's unit. A time before `start` is refused, unless it `may_precede` it."""
        since_start = model_times(times, self.start, self.unit, may_precede)
        if self.epoch is self.start:
            return since_start
        return model_times(times, self.epoch, self.unit, may_precede=True)

    def after(self, time: Time, leads: np.ndarray) -> np.ndarray:
        """The observations' times that lie so much model time after `time`."""
        return add_time(time, leads, self.unit)

    def text(self, t: float) -> str:
        """The model's `t` as the observations would give it."""
        if not self.has_dates:
            return f"{t:g}"
        return spell_time(self.after(self.epoch, np.array([t])).astype("datetime64[s]")[0])


def as_time(value: object) -> Time:
    """A number or a date, from what `model.start` may be."""
    if isinstance(value, (int, float, np.number)) and np.isfinite(value):
        return float(value)
    if isinstance(value, (datetime.date, np.datetime64)):
        return value
    try:
        return datetime.datetime.fromisoformat(str(value))
    except ValueError:
        raise InputError(
            f"model.start = {value!r} is neither a number nor a date such as 2024-01-31."
        ) from None


def is_same_time(first: Time, second: Time) -> bool:
    """For dates, to the microsecond, which is all that their text keeps."""
    if isinstance(first, float) or isinstance(second, float):
        return isinstance(first, float) and isinstance(second, float) and first == second
    firsts = add_time(first, np.zeros(1), "seconds")
    return bool(abs(model_times(firsts, second, "seconds", may_precede=True)[0]) < 1e-6)
