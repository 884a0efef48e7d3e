"""Text to a table: the rows below the header, without comments, units and a footer."""

import csv
import logging
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations import limits
from dask_hhpf.observations.by_month import month_table
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.header import Header, find_header, fits
from dask_hhpf.observations.lines import (
    BLANK,
    COMMENT,
    DATA,
    HEADER_LABEL,
    SEPARATORS,
    data_share,
    index_of,
    is_units,
    join_clock,
    loose_split,
    split,
    uncommented,
)
from dask_hhpf.observations.names import TIME_NAMES, Names, key
from dask_hhpf.observations.table import Table, shown

log = logging.getLogger("dask_hhpf")

_TRAILING_COMMENT = re.compile(r"\s+#\s[^,;\t|]*$")


def text_table(
    text: str, source: str, names: Names, format: FileFormat, advice: str = "", skipped: int = 0
) -> Table:
    """Split decoded text. Every line that is passed over is logged.

    `skipped` lines of the file, which lay below the header, are not in the text.
    """
    if BLANK.fullmatch(text):
        raise InputError(f"{source}: the file is empty. It needs a header and a row per time.")
    lines = text.removesuffix("\n").split("\n")
    first = _index(lines, format.first_line, "first_line", source)
    last = _index(lines, format.last_line, "last_line", source)
    stop = len(lines) if last is None else last + 1
    if format.layout:
        return month_table(lines[:stop], 0 if first is None else first, source, names, format)
    header = find_header(lines, first, source, names, format)
    width = len(header.names)
    line_count = len(lines) + 1
    limits.require_memory(
        source,
        f"{line_count:,} lines of {width:,} columns",
        len(text) * limits.BYTES_PER_CHARACTER
        + line_count * (width * limits.BYTES_PER_CELL + limits.BYTES_PER_LINE),
    )
    if first is None and not format.header_line:
        _check_preamble(lines, header, source)
    start = header.index + 1 if first is None else first
    if last is None:
        stop = _before_footer(lines, start, header, source)
    rows: list[list[str]] = []
    line_numbers = []
    numbered = islice(enumerate(lines, 1 + skipped), start, stop)
    title = "" if header.is_given else lines[header.index]
    for number, cells in _records(numbered, title, header, source, names):
        if not rows and is_units(cells, names):
            log.info("%s, line %d: skipped as a row of units.", source, number)
            continue
        if len(cells) != width:
            cells = _fit(cells, header, source, number, is_later=bool(rows))
        rows.append(cells)
        line_numbers.append(number)
    grid = np.array(rows, dtype=object).reshape(len(rows), width)
    return Table(
        source,
        header.names,
        list(grid.T),
        len(rows),
        lines=line_numbers,
        header_line=None if header.is_given else header.index + 1,
        separator=header.separator,
        advice=advice,
    )


def _index(lines: list[str], number: int | None, setting: str, source: str) -> int | None:
    """The index of the line `number`, which is the value of `setting`."""
    if number is None:
        return None
    if abs(number) > len(lines):
        raise InputError(
            f"{source}: observations.{setting} = {number}, but there are {len(lines):,} lines. "
            "Correct it."
        )
    return index_of(number, lines)


def _before_footer(lines: list[str], start: int, header: Header, source: str) -> int:
    """Closing lines of words are a footer. One that could be a damaged row is not."""
    stop = len(lines)
    width = len(header.names)
    for index in range(len(lines) - 1, start, -1):
        line = lines[index]
        if BLANK.fullmatch(line) or COMMENT.match(line):
            continue
        cells = loose_split(line, header.separator)
        share = data_share(cells)
        has_open_quote = line.count('"') % 2 == 1
        may_be_row = share > 0 and (len(cells) == width or bool(DATA.fullmatch(cells[0])))
        if has_open_quote or share >= 0.5 or may_be_row:
            break
        stop = index
    if stop < len(lines):
        log.info("%s, line %d on: skipped as a footer: %s", source, stop + 1, shown(lines[stop]))
    return stop


def _check_preamble(lines: list[str], header: Header, source: str) -> None:
    """Log the lines above the header, and refuse one that looks like data."""
    stop = header.index + 1 if header.is_given else header.index
    for index, line in enumerate(lines[:stop]):
        if BLANK.fullmatch(line) or COMMENT.match(line):
            continue
        cells = [cell for cell in loose_split(line, header.separator) if cell]
        data = sum(bool(DATA.fullmatch(cell)) for cell in cells)
        if (
            not header.is_given
            and data >= 2
            and data >= len(cells) - 1
            and len(cells) > len(header.names) / 2
        ):
            raise InputError(
                f"{source}, line {index + 1}: this looks like data, but the header is on line "
                f"{header.index + 1}. If it is not, set observations.header_line = "
                f"{header.index + 1}."
            )
        log.info("%s, line %d: skipped above the header: %s", source, index + 1, shown(line))


def _records(
    numbered: Iterator[tuple[int, str]], title: str, header: Header, source: str, names: Names
) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row. `title` is the header's line, if there is one."""
    comments = 0
    commented_header = COMMENT.match(title)
    # In a first column of labels, `#12` is as likely a station as the start of a comment.
    first, *others = map(key, header.names)
    labels_first = (
        "time" in others
        and first not in TIME_NAMES | {"", "variable", "value"}
        and not names.knows(header.names[0])
    )
    for number, line in numbered:
        # Files that were joined end to end repeat their header.
        if BLANK.fullmatch(line) or line == title:
            continue
        if comment := COMMENT.match(line):
            if commented_header and _is_other_header(uncommented(line, comment), header, names):
                raise InputError(
                    f"{source}, line {number}: this header differs from the one on line "
                    f"{header.index + 1}. Give all rows the same columns, under one header."
                )
            if labels_first and fits(len(header.names), line, header.separator):
                raise InputError(
                    f"{source}, line {number}: {shown(line)} may be a comment or a row. Delete "
                    "it, or take the comment mark out of its first cell."
                )
            comments += 1
            continue
        if "#" in line and '"' not in line:
            line = _TRAILING_COMMENT.sub("", line)
        try:
            cells = split(line, header.separator, (more for _, more in numbered))
        except csv.Error as error:
            raise InputError(
                f"{source}, line {number}: a quoted cell is malformed ({error}). "
                "Close or remove the quotation mark."
            ) from None
        # R's write.table starts each row with a quoted row number that has no name above it.
        if (
            len(cells) == len(header.names) + 1
            and re.match(r'"\d+"', line)
            and cells[-1].strip()
            and '"' in title
        ):
            cells = cells[1:]
        yield number, cells
    if comments:
        log.info("%s: skipped %d comment lines below the header.", source, comments)


def _is_other_header(text: str, header: Header, names: Names) -> bool:
    cells = loose_split(HEADER_LABEL.sub("", text), header.separator)
    return (
        len(cells) == len(header.names)
        and all(map(names.knows, cells[1:]))
        and key(cells[0]) == key(header.names[0])
        and list(map(names.matches, cells)) != list(map(names.matches, header.names))
    )


def _fit(cells: list[str], header: Header, source: str, number: int, is_later: bool) -> list[str]:
    """A row of the header's width, if the two differ only by trailing separators."""
    width = len(header.names)
    cells = join_clock(cells, width, header.separator)
    if not any(cell.strip() for cell in cells[width:] + header.names[len(cells) :]):
        return (cells + [""] * width)[:width]
    if len(cells) < width:
        cure = "Complete the row, with NA for a missing value, or start it with # if it is a note."
    elif header.separator == ",":
        cure = "If numbers contain commas, quote them or separate the cells with semicolons."
    else:
        cure = "Name every column, and quote any cell that contains the separator."
    if is_later:
        cure += f" If the table ends before it, set observations.last_line = {number - 1}."
    names = "observations.columns" if header.is_given else f"the header on line {header.index + 1}"
    raise InputError(
        f"{source}, line {number}: {names} has {width} cells "
        f"separated by {SEPARATORS[header.separator]}, but this row has {len(cells)}. {cure}"
    )
