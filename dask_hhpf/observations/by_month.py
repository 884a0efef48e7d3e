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


def month_table(
    lines: list[str], first: int, source: str, names: Names, format: FileFormat
) -> Table:
    """Only the last year may be short. Columns after the months, such as a mean, are left aside."""
    name, *more = format.columns or (names.variables if len(names.variables) == 1 else ["value"])
    if more:
        raise InputError(
            f"{source}: a table by month is one series. Give observations.columns one name."
        )
    years: list[tuple[int, list[str]]] = []
    separator, months = "", list(range(1, 13))
    for index, line in enumerate(lines):
        splits = [
            (own, loose_split(COMMENT.sub("", line, 1) if COMMENT.match(line) else line, own))
            for own in separator or SEPARATORS
        ]
        own, cells = max(splits, key=lambda split: min(len(split[1]), 13))
        named = [MONTHS.get(cell.lower(), 0) for cell in cells]
        is_header = not years and sorted(filter(None, named)) == months
        if is_header and named[:13] != [0, *months] and named[:12] != months:
            raise InputError(
                f"{source}, line {index + 1}: the months must follow the year, from January on. "
                "Reorder the columns."
            )
        if index < first or COMMENT.match(line) or not cells or not _YEAR.fullmatch(cells[0]):
            continue
        if len(cells) >= 13 and not years or (years and len(cells) > 1 and data_share(cells) > 0.5):
            separator = own
            years.append((index + 1, cells))
    if not years:
        raise InputError(
            f"{source}: no line has a year and twelve months. Remove observations.layout.\n"
            f"{listing(lines, first)}"
        )
    latest, seen = max(cells[0] for _, cells in years), set[str]()
    for number, cells in years:
        if cells[0] in seen:
            raise InputError(
                f"{source}, line {number}: the year {cells[0]} comes again. For the table above, "
                "set "
                f"observations.last_line = {number - 1}; for the one from here on, first_line = "
                f"{number}."
            )
        if len(cells) < 13 and cells[0] != latest:
            raise InputError(
                f"{source}, line {number}: {cells[0]} has {len(cells) - 1} months. Mark the "
                "missing ones, as with NA."
            )
        seen.add(cells[0])
    if max(len(cells) for _, cells in years) > 13:
        logging.getLogger("dask_hhpf").info("%s: columns after December are left aside.", source)
    rows = [
        (number, f"{cells[0]}-{month:02d}", cell)
        for number, cells in sorted(years, key=lambda year: year[1][0])
        for month, cell in zip(months, cells[1:], strict=False)
    ]
    numbers, *columns = zip(*rows, strict=True)
    return Table(
        source,
        ["time", name],
        [np.array(own, object) for own in columns],
        len(rows),
        0,
        numbers,
        separator=separator,
    )
