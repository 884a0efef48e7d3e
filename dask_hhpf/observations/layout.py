"""Text to a table: find the header and the separator, and split the rows."""

import csv
import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from dask_hhpf.errors import InputError
from dask_hhpf.observations import limits
from dask_hhpf.observations.names import TIME_NAMES, Names, key
from dask_hhpf.observations.numbers import MISSING_WORDS
from dask_hhpf.observations.table import Table, shown

log = logging.getLogger("dask_hhpf")

HEADER_SEARCH_LINES = 1000
_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
# A spreadsheet's #N/A or #DIV/0! in the first column starts a row, not a comment.
_COMMENT = re.compile(
    r'\s*"?(?:#(?!N/A|NV\b|NA\b|[A-Z/0]+[!?]|#{2,}[,;\t])+|%+|//|!|```|~~~)\s*', re.IGNORECASE
)
_HEADER_LABEL = re.compile(r"^(?:columns?|fields|header)\s*[:=]\s*", re.IGNORECASE)
_TRAILING_COMMENT = re.compile(r"\s+#\s[^,;\t|]*$")
# Empty, bare separators, or a rule drawn under the header.
_BLANK = re.compile(r'[\s,;|"]*|[\s|+:]*[-=]{3}[-=\s|+:]*')
_DATA = re.compile(
    r"(?:[<>]=? ?)?[-+\u2212(]?[.,]?\d[-+\u2212\d\s.,:/')edtz]*|.*\d:\d\d.*"
    r"|[-\d\s.]*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-\s.,/]+\d[-\d\s,]*",
    re.IGNORECASE,
)
_WORD = re.compile(r"[^\W\d]")
_CLOCK = re.compile(r"\d{1,2}:\d\d")


@dataclass(frozen=True)
class _Header:
    index: int
    separator: str
    names: list[str]


def text_table(text: str, source: str, names: Names, advice: str, skipped: int = 0) -> Table:
    """Split decoded text. Lines above the header, comments and a row of units are logged.

    `skipped` lines of the file, which lay below the header, are not in the text.
    """
    line_count = text.count("\n") + 1
    lines = text.split("\n", HEADER_SEARCH_LINES)[:HEADER_SEARCH_LINES]
    if _BLANK.fullmatch(text):
        raise InputError(f"{source}: the file is empty. It needs a header and a row per time.")
    header = _find_header(lines, source, names)
    width = len(header.names)
    limits.require_memory(
        source,
        f"{line_count:,} lines of {width:,} columns",
        len(text) * limits.BYTES_PER_CHARACTER
        + line_count * (width * limits.BYTES_PER_CELL + limits.BYTES_PER_LINE),
    )
    _check_preamble(lines, header, source)
    rows: list[list[str]] = []
    line_numbers = []
    for number, cells in _records(text.split("\n"), header, source, names, skipped):
        if not rows and _is_units(cells, names):
            log.info("%s, line %d: skipped as a row of units.", source, number)
            continue
        rows.append(cells if len(cells) == width else _fit(cells, header, source, number))
        line_numbers.append(number)
    grid = np.array(rows, dtype=object).reshape(len(rows), width)
    return Table(
        source,
        header.names,
        list(grid.T),
        len(rows),
        lines=line_numbers,
        header_line=header.index + 1,
        separator=header.separator,
        advice=advice,
    )


def _split(line: str, separator: str, rest: Iterator[str] | None = None) -> list[str]:
    """The cells of a line. A quoted cell may continue in `rest`, and must then be closed."""
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    if separator == " ":
        line = line.replace("\t", " ").strip()
    else:
        line = re.sub(f'" +(?={re.escape(separator)}|$)', '"', line)
    lines = chain([line], ("\n" + more for more in rest or ()))
    strict = rest is not None
    return next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict))


def _loose_split(line: str, separator: str) -> list[str]:
    """The trimmed cells of a line that need not belong to the table."""
    try:
        cells = [cell.strip() for cell in _split(line, separator)]
    except csv.Error:
        return []
    if separator != " ":
        return cells
    joined: list[str] = []
    for cell in cells:
        if joined and cell.startswith(("(", "[")) and cell.endswith((")", "]")):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _find_header(lines: list[str], source: str, names: Names) -> _Header:
    """The line and separator that name the most columns and agree with the data below."""
    filled = [(index, line) for index, line in enumerate(lines) if not _BLANK.fullmatch(line)]
    plain = [(index, line) for index, line in filled if not _COMMENT.match(line)]
    best, best_rank, data_lines = None, None, 0
    for index, line in filled:
        comment = _COMMENT.match(line)
        if comment:
            line = _HEADER_LABEL.sub("", _uncommented(line, comment))
        below = [text for _, text in islice((row for row in plain if row[0] > index), 3)]
        candidate = False
        for separator in _SEPARATORS if _WORD.search(line) else ():
            cells = _loose_split(line, separator)
            if len(cells) < 2:
                continue
            if any(_DATA.fullmatch(cell) and not names.knows(cell) for cell in cells):
                continue
            known = _count_known(cells, names)
            fits = _fits(cells, below[:1] if comment else below, separator)
            if not known and not fits:
                continue
            candidate = True
            order = index if comment else -index
            rank = (known > 0, fits, known, known / len(cells), not comment, order)
            if best_rank is None or rank > best_rank:
                best, best_rank = _Header(index, separator, cells), rank
        # Looking further would only cost time: a wide file has thousands of cells in a line.
        data_lines = 0 if candidate else data_lines + (not comment)
        if best_rank is not None and best_rank[:2] == (True, True) and data_lines > 20:
            break
    if best is None:
        line_number = (plain or filled or [(0, "")])[0][0] + 1
        raise InputError(
            f"{source}, line {line_number}: no header was found in the first "
            f"{HEADER_SEARCH_LINES:,} lines. Put the column names above the data, such as "
            f"{shown(','.join(['time', *names.variables[:3]]))}."
        )
    return best


def _uncommented(line: str, comment: re.Match[str]) -> str:
    """A comment's text. A first column called `#` is a row number, and keeps its place."""
    if re.match(r'"?#"?[,;|]', line):
        return line
    return ('"' if '"' in comment.group() else "") + line[comment.end() :]


def _count_known(cells: list[str], names: Names) -> int:
    keys = {key(cell) for cell in cells}
    long_form = 2 * ({"variable", "value"} <= keys)
    return sum(map(names.knows, cells)) + bool(keys & TIME_NAMES) + long_form


def _fits(header: list[str], below: list[str], separator: str) -> bool:
    """Whether the first data row among `below` has the header's width."""
    for line in below:
        cells = _loose_split(line, separator)
        if any(map(_DATA.fullmatch, cells)):
            return len(_join_clock(cells, len(header), separator)) == len(header)
    return False


def _check_preamble(lines: list[str], header: _Header, source: str) -> None:
    for index, line in enumerate(lines[: header.index]):
        if _BLANK.fullmatch(line) or _COMMENT.match(line):
            continue
        cells = [cell for cell in _loose_split(line, header.separator) if cell]
        data = sum(bool(_DATA.fullmatch(cell)) for cell in cells)
        if data >= 2 and data >= len(cells) - 1 and len(cells) > len(header.names) / 2:
            raise InputError(
                f"{source}, line {index + 1}: this looks like data, but the header is on line "
                f"{header.index + 1}. Move the header up, or start this line with #."
            )
        log.info("%s, line %d: skipped above the header: %s", source, index + 1, shown(line))


def _records(
    lines: list[str], header: _Header, source: str, names: Names, skipped: int
) -> Iterator[tuple[int, list[str]]]:
    numbered = islice(enumerate(lines, 1 + skipped), header.index + 1, None)
    comments = 0
    commented_header = _COMMENT.match(lines[header.index])
    # In a first column of labels, `#12` is as likely a station as the start of a comment.
    first, *others = map(key, header.names)
    labels_first = "time" in others and first not in TIME_NAMES | {"", "variable", "value"}
    labels_first = labels_first and not names.knows(header.names[0])
    for number, line in numbered:
        # Files that were joined end to end repeat their header.
        if _BLANK.fullmatch(line) or line == lines[header.index]:
            continue
        if comment := _COMMENT.match(line):
            if commented_header and _is_other_header(_uncommented(line, comment), header, names):
                raise InputError(
                    f"{source}, line {number}: this header differs from the one on line "
                    f"{header.index + 1}. Give all rows the same columns, under one header."
                )
            if labels_first and _fits(header.names, [line], header.separator):
                raise InputError(
                    f"{source}, line {number}: {shown(line)} may be a comment or a row. Delete "
                    "it, or take the comment mark out of its first cell."
                )
            comments += 1
            continue
        if "#" in line and '"' not in line:
            line = _TRAILING_COMMENT.sub("", line)
        try:
            cells = _split(line, header.separator, (more for _, more in numbered))
        except csv.Error as error:
            raise InputError(
                f"{source}, line {number}: a quoted cell is malformed ({error}). "
                "Close or remove the quotation mark."
            ) from None
        # R's write.table starts each row with a quoted row number that has no name above it.
        if len(cells) == len(header.names) + 1 and re.match(r'"\d+"', line) and cells[-1].strip():
            cells = cells[1:] if '"' in lines[header.index] else cells
        yield number, cells
    if comments:
        log.info("%s: skipped %d comment lines below the header.", source, comments)


def _is_other_header(text: str, header: _Header, names: Names) -> bool:
    cells = _loose_split(_HEADER_LABEL.sub("", text), header.separator)
    return (
        len(cells) == len(header.names)
        and all(map(names.knows, cells[1:]))
        and key(cells[0]) == key(header.names[0])
        and list(map(names.matches, cells)) != list(map(names.matches, header.names))
    )


def _is_units(cells: list[str], names: Names) -> bool:
    """Whether a row has words such as `m/s` or `-`, and nothing that could be data."""
    texts = [cell.strip() for cell in cells]
    words = [text for text in texts if text == "-" or text.casefold() not in MISSING_WORDS]
    return bool(words) and not any(
        _DATA.fullmatch(word)
        or re.search(r"^[-+]?\d(?!/[^\W\d])|\d[.,]?\d", word.partition(" since ")[0])
        # A one-letter variable such as `m` or `K` may be a unit too.
        or (len(word) > 1 and names.knows(word))
        for word in words
    )


def _join_clock(cells: list[str], width: int, separator: str) -> list[str]:
    """Undo the split of `2024-01-31 06:00` in a table separated by spaces."""
    if separator == " " and len(cells) == width + 1:
        for at in range(1, len(cells)):
            if _CLOCK.match(cells[at]):
                return [*cells[: at - 1], f"{cells[at - 1]} {cells[at]}", *cells[at + 1 :]]
    return cells


def _fit(cells: list[str], header: _Header, source: str, number: int) -> list[str]:
    """A row of the header's width, if the two differ only by trailing separators."""
    width = len(header.names)
    cells = _join_clock(cells, width, header.separator)
    if not any(cell.strip() for cell in cells[width:] + header.names[len(cells) :]):
        return (cells + [""] * width)[:width]
    if len(cells) < width:
        cure = "Complete the row, with NA for a missing value, or start it with # if it is a note."
    elif header.separator == ",":
        cure = "If numbers contain commas, quote them or separate the cells with semicolons."
    else:
        cure = "Name every column, and quote any cell that contains the separator."
    raise InputError(
        f"{source}, line {number}: the header on line {header.index + 1} has {width} cells "
        f"separated by {_SEPARATORS[header.separator]}, but this row has {len(cells)}. {cure}"
    )
