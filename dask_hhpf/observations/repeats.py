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


class Grid(NamedTuple):
    """Values and variances of shape (time, name)."""

    times: np.ndarray
    names: list[str]
    values: np.ndarray
    variances: np.ndarray | None
    limits: np.ndarray | None  # Flags, if any reading is only a limit.


def series_of(lines: np.ndarray, values: np.ndarray, *more: np.ndarray | None) -> Series:
    """The readings among `lines` of whole columns."""
    if (missing := np.isnan(values[lines])).any():  # Otherwise all columns share one `lines`.
        lines = lines[~missing]
    return Series(lines, values[lines], *(None if own is None else own[lines] for own in more))


def arrange(table: Table, line_times: np.ndarray, series: dict[str, Series], truth: bool) -> Grid:
    """Every time keeps a row, even without readings. A `truth` has only one for each."""
    times, slots = np.unique(line_times, return_inverse=True)
    if truth:
        series = {name: _agreed(table, line_times, name, own) for name, own in series.items()}
    depths = np.ones(len(times), np.intp)
    for own in series.values():
        depths = np.maximum(depths, np.bincount(slots[own.lines], minlength=len(times)))
    first_rows = np.cumsum(depths) - depths
    limits.require_values(table.source, int(depths.sum()), len(series))
    values = np.full((depths.sum(), len(series)), np.nan)
    has_variances = any(own.variances is not None for own in series.values())
    variances = np.full_like(values, np.nan) if has_variances else None
    has_limits = any(own.limits is not None for own in series.values())
    flags = np.zeros(values.shape, np.int8) if has_limits else None
    for column, own in enumerate(series.values()):
        own_slots = slots[own.lines]
        earlier = np.arange(len(own_slots)) - np.searchsorted(own_slots, own_slots)
        rows = first_rows[own_slots] + earlier
        values[rows, column] = own.values
        if variances is not None and own.variances is not None:
            variances[rows, column] = own.variances
        if flags is not None and own.limits is not None:
            flags[rows, column] = own.limits
    if depths.max() > 1:
        _warn(table, line_times, series)
    return Grid(times.repeat(depths), list(series), values, variances, flags)


def _repeats(line_times: np.ndarray, series: Series) -> np.ndarray:
    """The positions of the readings that have the time of the one before."""
    times = line_times[series.lines]
    return np.flatnonzero(times[1:] == times[:-1]) + 1


def _agreed(table: Table, line_times: np.ndarray, name: str, series: Series) -> Series:
    repeats = _repeats(line_times, series)
    for at in repeats[series.values[repeats] != series.values[repeats - 1]][:1]:
        before, line = series.lines[at - 1 : at + 1]
        raise table.error(
            line,
            f"time {spell_time(line_times[line])} of {name!r} is a duplicate of "
            f"{table.place(before)}, with another value. A truth has only one: delete the other.",
        )
    return Series(np.delete(series.lines, repeats), np.delete(series.values, repeats), None)


def _warn(table: Table, line_times: np.ndarray, series: dict[str, Series]) -> None:
    """A misread time column, stacked stations and overlapping files all look like repeats."""
    lines = {name: own.lines[_repeats(line_times, own)] for name, own in series.items()}
    total = sum(map(len, lines.values()))
    line, name = min((own[0], name) for name, own in lines.items() if len(own))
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
