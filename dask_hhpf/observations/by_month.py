"""A table with a line for each year and a column for each month."""

import logging
import re

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations.dates import MONTHS
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.header import listing
from dask_hhpf.observations.lines import COMMENT, SEPARATORS, data_share, loose_split
from dask_hhpf.observations.names import Names
from dask_hhpf.observations.table import Table

_YEAR = re.compile(r"\d{4}")
_MONTH_NUMBERS = list(range(1, 13))
_YEAR_AND_MONTHS = 13  # Cells in the line of a whole year.

# The number of a line, counted from 1, and its cells: the year, then the months.
_YearLine = tuple[int, list[str]]


def month_table(
    lines: list[str], first: int, source: str, names: Names, format: FileFormat
) -> Table:
    """Only the last year may be short. Columns after the months, such as a mean, are left aside."""
    if format.columns:
        series_names = list(format.columns)
    elif len(names.variables) == 1:
        series_names = names.variables
    else:
        series_names = ["value"]
    if len(series_names) > 1:
        raise InputError(
            f"{source}: a table by month is one series. Give observations.columns one name."
        )
    years, separator = _year_lines(lines, first, source)
    _check_years(years, source)
    if max(len(cells) for _, cells in years) > _YEAR_AND_MONTHS:
        logging.getLogger("dask_hhpf").info("%s: columns after December are left aside.", source)
    rows = [
        (number, f"{cells[0]}-{month:02d}", cell)
        for number, cells in sorted(years, key=lambda year: year[1][0])
        for month, cell in zip(_MONTH_NUMBERS, cells[1:], strict=False)
    ]
    line_numbers, times, values = zip(*rows, strict=True)
    return Table(
        source,
        ["time", series_names[0]],
        [np.array(times, object), np.array(values, object)],
        len(rows),
        time_column=0,
        lines=line_numbers,
        separator=separator,
    )


def _year_lines(lines: list[str], first: int, source: str) -> tuple[list[_YearLine], str]:
    """The lines of data from the index `first` on, and the separator that the first one has."""
    years: list[_YearLine] = []
    separator = ""
    for index, line in enumerate(lines):
        is_comment = bool(COMMENT.match(line))
        text = COMMENT.sub("", line, 1) if is_comment else line
        candidates = [separator] if separator else list(SEPARATORS)
        splits = [(candidate, loose_split(text, candidate)) for candidate in candidates]
        line_separator, cells = max(splits, key=lambda split: min(len(split[1]), _YEAR_AND_MONTHS))
        if not years and _has_months_out_of_place(cells):
            raise InputError(
                f"{source}, line {index + 1}: the months must follow the year, from January on. "
                "Reorder the columns."
            )
        if index < first or is_comment or not cells or not _YEAR.fullmatch(cells[0]):
            continue
        is_first_year = not years and len(cells) >= _YEAR_AND_MONTHS
        is_later_year = bool(years) and len(cells) > 1 and data_share(cells) > 0.5
        if is_first_year or is_later_year:
            separator = line_separator
            years.append((index + 1, cells))
    if not years:
        raise InputError(
            f"{source}: no line has a year and twelve months. Remove observations.layout.\n"
            f"{listing(lines, first)}"
        )
    return years, separator


def _has_months_out_of_place(cells: list[str]) -> bool:
    """Whether a line names all twelve months, but not in order right after the year."""
    months = [MONTHS.get(cell.lower(), 0) for cell in cells]
    is_header = sorted(filter(None, months)) == _MONTH_NUMBERS
    return is_header and months[:13] != [0, *_MONTH_NUMBERS] and months[:12] != _MONTH_NUMBERS


def _check_years(years: list[_YearLine], source: str) -> None:
    """Refuse a year that repeats, or that is short without being the latest."""
    latest = max(cells[0] for _, cells in years)
    seen: set[str] = set()
    for number, cells in years:
        if cells[0] in seen:
            raise InputError(
                f"{source}, line {number}: the year {cells[0]} comes again. For the table above, "
                f"set observations.last_line = {number - 1}; for the one from here on, "
                f"first_line = {number}."
            )
        if len(cells) < _YEAR_AND_MONTHS and cells[0] != latest:
            raise InputError(
                f"{source}, line {number}: {cells[0]} has {len(cells) - 1} months. Mark the "
                "missing ones, as with NA."
            )
        seen.add(cells[0])
