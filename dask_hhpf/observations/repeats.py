"""Arrange readings in rows when several share a time.

The n-th reading of a variable at a time goes in that time's n-th row. So different variables share
a row, there are as few rows as can be, and a further reading never moves an earlier one.
"""

import logging
from typing import NamedTuple

import numpy as np

from dask_hhpf.observations import limits
from dask_hhpf.observations.table import Table
from dask_hhpf.observations.times import spell_time


class Series(NamedTuple):
    """One variable's readings in order of time, none of them missing."""

    lines: np.ndarray  # The table's rows that hold them.
    values: np.ndarray
    variances: np.ndarray | None
    limits: np.ndarray | None = None
    spans: np.ndarray | None = None


class Grid(NamedTuple):
    """Values and variances of shape (time, name)."""

    times: np.ndarray
    names: list[str]
    values: np.ndarray
    variances: np.ndarray | None
    limits: np.ndarray | None  # Flags, if any reading is only a limit.
    spans: np.ndarray | None
    bounds: np.ndarray | None = None  # Of the times, if they have been left as they are.


def series_of(
    lines: np.ndarray, values: np.ndarray, variances: np.ndarray | None, flags: np.ndarray | None
) -> Series:
    """The readings among `lines` of whole columns."""
    missing = np.isnan(values[lines])
    if missing.any():  # Otherwise all columns share one `lines`.
        lines = lines[~missing]
    return Series(
        lines,
        values[lines],
        None if variances is None else variances[lines],
        None if flags is None else flags[lines],
    )


def arrange(table: Table, line_times: np.ndarray, series: dict[str, Series], truth: bool) -> Grid:
    """Every time keeps a row, even without readings. A `truth` has only one for each."""
    times, time_of_line = np.unique(line_times, return_inverse=True)
    if truth:
        series = {
            name: _without_copies(table, line_times, name, readings)
            for name, readings in series.items()
        }
    rows_per_time = np.ones(len(times), np.intp)
    for readings in series.values():
        rows_per_time = np.maximum(
            rows_per_time, np.bincount(time_of_line[readings.lines], minlength=len(times))
        )
    first_rows = np.cumsum(rows_per_time) - rows_per_time
    limits.require_values(table.source, int(rows_per_time.sum()), len(series))
    values = np.full((rows_per_time.sum(), len(series)), np.nan)
    has_variances = any(readings.variances is not None for readings in series.values())
    variances = np.full_like(values, np.nan) if has_variances else None
    has_limits = any(readings.limits is not None for readings in series.values())
    flags = np.zeros(values.shape, np.int8) if has_limits else None
    has_spans = any(readings.spans is not None for readings in series.values())
    spans = np.full_like(values, np.nan) if has_spans else None
    for column, readings in enumerate(series.values()):
        time_indices = time_of_line[readings.lines]
        earlier = np.arange(len(time_indices)) - np.searchsorted(time_indices, time_indices)
        rows = first_rows[time_indices] + earlier
        values[rows, column] = readings.values
        if variances is not None and readings.variances is not None:
            variances[rows, column] = readings.variances
        if flags is not None and readings.limits is not None:
            flags[rows, column] = readings.limits
        if spans is not None and readings.spans is not None:
            spans[rows, column] = readings.spans
    if rows_per_time.max() > 1:
        _warn(table, line_times, series)
    return Grid(times.repeat(rows_per_time), list(series), values, variances, flags, spans)


def _repeats(line_times: np.ndarray, series: Series) -> np.ndarray:
    """The positions of the readings that have the time of the one before."""
    times = line_times[series.lines]
    return np.flatnonzero(times[1:] == times[:-1]) + 1


def _without_copies(table: Table, line_times: np.ndarray, name: str, series: Series) -> Series:
    repeats = _repeats(line_times, series)
    conflicts = repeats[series.values[repeats] != series.values[repeats - 1]]
    if conflicts.size:
        at = conflicts[0]
        before, line = series.lines[at - 1 : at + 1]
        raise table.error(
            line,
            f"time {spell_time(line_times[line])} of {name!r} is a duplicate of "
            f"{table.place(before)}, with another value. A truth has only one: delete the other.",
        )
    return Series(np.delete(series.lines, repeats), np.delete(series.values, repeats), None)


def _warn(table: Table, line_times: np.ndarray, series: dict[str, Series]) -> None:
    """A misread time column, stacked stations and overlapping files all look like repeats."""
    repeated = {
        name: readings.lines[_repeats(line_times, readings)] for name, readings in series.items()
    }
    total = sum(map(len, repeated.values()))
    line, name = min((lines[0], name) for name, lines in repeated.items() if len(lines))
    logging.getLogger("dask_hhpf").warning(
        "%s: %s a variable at the same time, first %r at time %s on %s. Each is used as an "
        "independent measurement. If they are copies, delete them; if they come from different "
        "places, set observations.station_column; if their times should differ, check "
        "observations.time_column.",
        table.source,
        "1 reading repeats" if total == 1 else f"{total:,} readings repeat",
        name,
        spell_time(line_times[line]),
        table.place(line),
    )
