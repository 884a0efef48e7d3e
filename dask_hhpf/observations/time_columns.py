"""Find the columns that hold a table's time."""

import re

from dask_hhpf.observations.dates import MONTHS
from dask_hhpf.observations.format import toml_value
from dask_hhpf.observations.names import (
    CALENDAR,
    CLEAR_TIME_NAMES,
    DAY_OF_YEAR,
    TIME_NAMES,
    Names,
    calendar_part,
    is_unnamed,
    key,
)
from dask_hhpf.observations.numbers import as_text
from dask_hhpf.observations.table import Table
from dask_hhpf.observations.weeks import WEEK_NAMES

_DATE = re.compile(r"\d{4}[-/]\d\d?[-/]\d|\d\d?[-/.]\d\d?[-/.]\d{4}")


def find_time(table: Table, columns: list[int], counters: list[int], names: Names) -> list[int]:
    """The column named `time`, else the first, unless that is plainly something else.

    `counters` are the columns that look like row numbers. Several columns are the parts of a date.
    """
    free, named = _possible_times(table, columns, counters, names)
    calendar = _calendar(table, free, "year")
    if "time" in named:
        first_cell = as_text(table.cells(named["time"])[:1])[0]
        is_time_of_day = bool(re.match(r"\d\d?:\d\d", first_cell))
        if is_time_of_day and "date" in named:
            return [named["date"], named["time"]]
        if is_time_of_day and len(calendar) == 3:
            return [*calendar, named["time"]]
        return [named["time"]]
    if "date" in named and (clock := _calendar(table, free, "hour")):
        return [named["date"], *clock]
    first = next((column for column in columns if column not in counters), None)
    if len(calendar) > 1 and (first in calendar or first not in free):
        return calendar
    clear = [column for word, column in named.items() if word in CLEAR_TIME_NAMES]
    if first not in named.values():
        dated = [c for c in free if _DATE.match(as_text(table.cells(c)[:1])[0])]
        if len(clear) == 1 and clear == dated:
            return clear
        # With no model, the first column might be a measurement or a serial number.
        if not names.variables and first not in dated and not clear:
            clear = dated
    if first in free and (first in named.values() or not (clear or counters)):
        return [first]
    if first in free and not clear and _counts_rows(table, counters[0]):
        return [first]
    if first not in free and len(named) == 1:
        return list(named.values())
    if counters and not named and not _counts_rows(table, counters[-1]) and first not in free:
        return counters[-1:]
    candidates = [*clear, *counters, *free]
    if not candidates:
        raise table.header_error(
            "there is no time column: every column is a variable. Add one called 'time'."
        )
    name = table.names[candidates[0]]
    example = str(candidates[0] + 1) if is_unnamed(name) else toml_value(name)
    raise table.header_error(
        "no column is called 'time', and the first may not be the time. Rename the time column, "
        f"or give its name or position, as in observations.time_column = {example}."
    )


def _possible_times(
    table: Table, columns: list[int], counters: list[int], names: Names
) -> tuple[list[int], dict[str, int]]:
    """The columns with no other role, and the first of them under each name for a time."""
    free = []
    named: dict[str, int] = {}
    for column in columns:
        word = key(table.names[column])
        if column in counters or word in ("variable", "value", "variance", "span"):
            continue
        if names.knows(table.names[column]):
            continue
        free.append(column)
        if word == "time" and word in named:
            raise table.header_error(
                f"columns {named[word] + 1} and {column + 1} are duplicates: both give 'time'. "
                f"Choose one, as in observations.time_column = {named[word] + 1}."
            )
        if word in TIME_NAMES:
            named.setdefault(word, column)
    return free, named


def _calendar(table: Table, free: list[int], largest: str) -> list[int]:
    """The columns for `largest` and each smaller part, as far as there are any."""
    found: list[int] = []
    parts = list(CALENDAR)
    parts = parts[parts.index(largest) :]
    before = ""
    while parts:
        part = parts.pop(0)
        candidates = [
            column
            for column in free
            if column not in found and calendar_part(table.names[column], before) == part
        ]
        if not candidates and part == "month":
            candidates = [column for column in free if key(table.names[column]) in DAY_OF_YEAR]
            parts.remove("day")  # The day of the year stands for both.
        if not candidates and part == "month":
            of_weeks = [column for column in free if key(table.names[column]) in WEEK_NAMES]
            if found and of_weeks:
                return [*found, of_weeks[0]]
        candidates = [column for column in candidates if _is_part(table, column, part, found)]
        if not candidates:
            break
        found.append(candidates[0])
        before = part
    return found


def _is_part(table: Table, column: int, part: str, larger_parts: list[int]) -> bool:
    """A short name, such as `min` or `mm`, may be a measurement's: it must follow, and fit."""
    if key(table.names[column]) == part:
        return True
    if larger_parts and column != larger_parts[-1] + 1:
        return False
    return all(
        text.removesuffix(".0").isdigit() or text.lower() in MONTHS
        for text in as_text(table.cells(column))
    )


def _counts_rows(table: Table, column: int) -> bool:
    texts = as_text(table.cells(column))
    return any(texts == [str(start + row) for row in range(table.rows)] for start in (0, 1))
