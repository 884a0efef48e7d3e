"""One line of text: its cells, and whether it is a comment, data or units."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from dask_hhpf.observations.names import Names
from dask_hhpf.observations.numbers import MISSING_WORDS

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
# A spreadsheet's #N/A or #DIV/0! in the first column starts a row, not a comment.
COMMENT = re.compile(
    r'\s*"?(?:#(?!N/A|NV\b|NA\b|[A-Z/0]+[!?]|#{2,}[,;\t])+|%+|//|!|```|~~~)\s*', re.IGNORECASE
)
HEADER_LABEL = re.compile(r"^(?:columns?|fields|header)\s*[:=]\s*", re.IGNORECASE)
# Empty, bare separators, or a rule drawn under the header.
BLANK = re.compile(r'[\s,;|"]*|[\s|+:]*[-=]{3}[-=\s|+:]*')
DATA = re.compile(
    r"(?:[<>]=? ?)?[-+\u2212(]?[.,]?\d[-+\u2212\d\s.,:/')edtz]*|.*\d:\d\d.*"
    r"|[-\d\s.]*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-\s.,/]+\d[-\d\s,]*",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d{1,2}:\d\d")
_WIDTH_AND_TYPE = re.compile(r"\d*[sdn]")  # As in a USGS table's row of formats.
# A number that is not part of a unit, as the digits in `1/s` and `m^-10` are.
_FREE_NUMBER = re.compile(r"^[-+]?\d(?!/[^\W\d])|(?<![\w^*.+-])\d[.,]?\d+(?![\d^*])")


def index_of(number: int, lines: list[str]) -> int:
    """The index of a line that a setting counts from 1, or if negative from the end."""
    return number - 1 if number > 0 else len(lines) + number


def split(line: str, separator: str, rest: Iterator[str] | None = None) -> list[str]:
    """The cells of a line. A quoted cell may continue in `rest`, and must then be closed."""
    if '"' not in line:
        return line.split(None if separator == " " else separator)
    if separator == " ":
        line = line.replace("\t", " ").strip()
    else:
        line = re.sub(f'" +(?={re.escape(separator)}|$)', '"', line)
    lines: Iterable[str] = [line]
    if rest is not None:
        lines = chain(lines, ("\n" + more for more in rest))
    strict = rest is not None
    return next(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict))


def loose_split(line: str, separator: str) -> list[str]:
    """The trimmed cells of a line that need not belong to the table."""
    try:
        cells = [cell.strip() for cell in split(line, separator)]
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


def uncommented(line: str, comment: re.Match[str]) -> str:
    """A comment's text. A first column called `#` is a row number, and keeps its place."""
    if re.match(r'"?#"?[,;|]', line):
        return line
    return ('"' if '"' in comment.group() else "") + line[comment.end() :]


def data_share(cells: list[str]) -> float:
    """Of the cells that are not empty, those that are numbers, dates or words for "missing"."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    data = sum(bool(DATA.fullmatch(cell)) for cell in filled)
    if not data:
        return 0.0
    return (data + sum(cell.casefold() in MISSING_WORDS for cell in filled)) / len(filled)


def is_units(cells: list[str], names: Names) -> bool:
    """Whether a row has words such as `m/s` or `-`, and nothing that could be data."""
    texts = [cell.strip() for cell in cells]
    words = [text for text in texts if text == "-" or text.casefold() not in MISSING_WORDS]
    if all(map(_WIDTH_AND_TYPE.fullmatch, texts)) and any(text.endswith("s") for text in texts):
        return True
    return bool(words) and not any(
        DATA.fullmatch(word)
        or _FREE_NUMBER.search(word.partition(" since ")[0])
        # A one-letter variable such as `m` or `K` may be a unit too.
        or (len(word) > 1 and names.knows(word))
        for word in words
    )


def join_clock(cells: list[str], width: int, separator: str) -> list[str]:
    """Undo the split of `2024-01-31 06:00` in a table separated by spaces."""
    if separator == " " and len(cells) == width + 1:
        for at in range(1, len(cells)):
            if _CLOCK.match(cells[at]):
                return [*cells[: at - 1], f"{cells[at - 1]} {cells[at]}", *cells[at + 1 :]]
    return cells
