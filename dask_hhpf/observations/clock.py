"""Between the times of a file, numbers or dates, and the model's elapsed time."""

import datetime

import numpy as np

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations.dates import FIRST_YEAR, LAST_YEAR, OUT_OF_RANGE
from dask_hhpf.observations.times import spell_time

Time = float | datetime.date | datetime.datetime | np.datetime64

_DAY = 86_400
_SECONDS = {
    "seconds": 1,
    "minutes": 60,
    "hours": 3_600,
    "days": _DAY,
    "weeks": 7 * _DAY,
    "months": 365.25 * _DAY / 12,
    "years": 365.25 * _DAY,
}


def model_times(
    times: np.ndarray, start: Time, time_unit: str | None, may_precede: bool = False
) -> np.ndarray:
    """The float64 time elapsed since `start`, in the model's unit.

    Dates need a date for `start` and a `time_unit`; numbers need a number. No time may lie before
    `start`, unless it `may_precede` it.
    """
    times = np.asarray(times)
    origin = _number_or_date(start)
    if times.dtype.kind == "M":
        if not isinstance(origin, np.datetime64):
            first = spell_time(times.min()) if times.size else "2024-01-31"
            raise InputError(
                f"The times are dates, but model.start is the number {origin:g}. Set model.start "
                f'to a date no later than {first}, and model.time_unit, such as "days". If the '
                'times are meant as numbers, set observations.time_format = "number".'
            )
        seconds, nanoseconds = _split(times)
        start_seconds, start_nanoseconds = _split(origin)
        span = (seconds - start_seconds) + (nanoseconds - start_nanoseconds) / 1e9
        elapsed = span / _unit_seconds(time_unit)
    elif isinstance(origin, np.datetime64):
        raise InputError(
            f"The times are numbers, but model.start is the date {spell_time(origin)}. Set "
            "model.start to a number, or say how the numbers spell dates, as in "
            'observations.time_format = "%Y" or "spreadsheet".'
        )
    else:
        elapsed = times.astype(float) - origin
    if not may_precede and np.any(elapsed < 0):
        first = spell_time(times.min())
        raise InputError(
            f"The first time, {first}, is before model.start = {spell_time(origin)}, where the "
            f"prior holds. Set model.start to {first} or earlier, or delete the earlier rows."
        )
    return elapsed


def add_time(time: Time, elapsed: np.ndarray, time_unit: str | None) -> np.ndarray:
    """`time` plus `elapsed` model time, as float64 or datetime64[ns]: `model_times` inverted."""
    origin = _number_or_date(time)
    elapsed = np.asarray(elapsed, dtype=float)
    if not isinstance(origin, np.datetime64):
        return origin + elapsed
    span = elapsed * _unit_seconds(time_unit)
    seconds, nanoseconds = _split(origin)
    lowest, _ = _split(np.datetime64(str(FIRST_YEAR)))
    highest, _ = _split(np.datetime64(str(LAST_YEAR + 1)))
    if not np.all((seconds + span >= lowest) & (seconds + span < highest)):
        furthest = elapsed.flat[np.argmax(abs(elapsed))]
        raise InputError(f"{spell_time(origin)} plus {furthest:g} {time_unit} {OUT_OF_RANGE}")
    whole = np.floor(span)
    # Digits below the precision of `elapsed` would turn midnight into 23:59:59.999999881.
    tick = 10 ** np.ceil(np.log10(np.maximum(8e9 * np.spacing(abs(span)), 1)))
    fraction = (np.rint((span - whole) * 1e9 / tick) * tick).astype("int64")
    total = (seconds + whole.astype("int64")) * 10**9 + nanoseconds + fraction
    return np.asarray(total).astype("datetime64[ns]")


def _number_or_date(time: Time) -> float | np.datetime64:
    if isinstance(time, np.ndarray):
        time = time[()]
    if isinstance(time, datetime.datetime) and time.tzinfo is not None:
        time = time.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(time, datetime.date):
        return np.datetime64(time)
    return time if isinstance(time, np.datetime64) else float(time)


def _split(dates: np.ndarray | np.datetime64) -> tuple[np.ndarray, np.ndarray]:
    """Whole seconds and nanoseconds: a difference in nanoseconds overflows after 292 years."""
    dates = np.asarray(dates)
    seconds = dates.astype("datetime64[s]")
    return seconds.astype("int64"), (dates - seconds).astype("timedelta64[ns]").astype("int64")


def _unit_seconds(time_unit: str | None) -> float:
    if time_unit is None:
        raise InputError(
            "The times are dates, so model.time_unit must say how long one unit of model time is. "
            f"Choose from: {', '.join(_SECONDS)}."
        )
    plural = time_unit.strip().lower().removesuffix("s") + "s"
    if plural not in _SECONDS:
        raise InputError(
            f"model.time_unit = {time_unit!r} is not a unit. {nearest(time_unit, _SECONDS)}"
        )
    return _SECONDS[plural]
