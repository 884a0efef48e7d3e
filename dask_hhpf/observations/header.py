"""Find a text table's names and separator: as the user says, or on good evidence, or not at all."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

from dask_hhpf.errors import InputError
from dask_hhpf.observations import lines as line_of
from dask_hhpf.observations.format import FileFormat, as_toml
from dask_hhpf.observations.lines import BLANK, COMMENT, DATA, HEADER_LABEL, SEPARATORS
from dask_hhpf.observations.names import TIME_NAMES, Names, calendar_part, key

SEARCHED_LINES = 1000
_WORD = re.compile(r"[^\W\d]")
_PROSE = frozenset({"the", "of", "and", "are", "for", "by", "with", "from", "to", "were", "was"})
_SHOWN_LINES = 8
_SHOWN_WIDTH = 100


@dataclass(frozen=True)
class Header:
    """With names from the settings, `index` is the line before the data, and `is_given`."""

    index: int
    separator: str
    names: list[str]
    is_given: bool = False


class _Rank(NamedTuple):
    """How likely a line is to be the header. Ranks compare field by field, and the highest wins."""

    has_known_name: bool
    fits_data: bool
    known_names: int
    known_share: float
    is_plain_line: bool
    position: int  # Favours the last of several comments, and the first of several plain lines.

    def ties_with(self, other: "_Rank") -> bool:
        """Whether only their positions tell the two apart."""
        return self._replace(position=other.position) == other


def find_header(
    lines: list[str], first: int | None, source: str, names: Names, format: FileFormat
) -> Header:
    """`first` is the index of the first line of data, if the user gave it."""
    if format.columns:
        return _under_given_names(lines, first, source, list(format.columns))
    if format.header_line:
        index = line_of.index_of(format.header_line, lines)
        return _on_given_line(lines, index, first, source)
    ranked = sorted(_candidates(lines, first, names), key=lambda pair: pair[0], reverse=True)
    if not ranked:
        raise no_header(lines, first, source, names)
    (rank, best), *others = ranked
    # Nothing but its place tells a line of plain words from a title above it.
    is_plain_words = not rank.has_known_name and best.separator == " "
    if is_plain_words and any(
        rank.ties_with(other_rank) and other.index != best.index for other_rank, other in others
    ):
        raise no_header(lines, first, source, names)
    return best


def _body(lines: list[str], start: int) -> Iterator[tuple[int, str]]:
    """The index and text of the lines from `start` on that are neither blank nor comments."""
    for index in range(start, min(len(lines), start + SEARCHED_LINES)):
        if not BLANK.fullmatch(lines[index]) and not COMMENT.match(lines[index]):
            yield index, lines[index]


def _header_text(line: str) -> str:
    comment = COMMENT.match(line)
    return HEADER_LABEL.sub("", line_of.uncommented(line, comment)) if comment else line


def fits(width: int, line: str, separator: str) -> bool:
    """Whether a line has `width` cells, with data among them."""
    cells = line_of.loose_split(line, separator)
    has_width = len(line_of.join_clock(cells, width, separator)) == width
    return has_width and any(map(DATA.fullmatch, cells))


def _candidates(
    lines: list[str], first: int | None, names: Names
) -> Iterator[tuple[_Rank, Header]]:
    """Lines of words that name something known, or that stand right above data of their width."""
    lines_since_candidate = 0
    has_sure_candidate = False
    last_comment = None  # The index and width of the last comment that was a candidate.
    for index, line in enumerate(lines[: SEARCHED_LINES if first is None else first]):
        if BLANK.fullmatch(line):
            continue
        is_comment = bool(COMMENT.match(line))
        if not is_comment:
            lines_since_candidate += 1
        for separator, cells in _splits_into_names(_header_text(line), names):
            width = len(cells)
            fits_data, is_next = _fits_below(lines, index, first, width, separator, names)
            keys = set(map(key, cells))
            variables = sum(map(names.knows, cells))
            has_time = bool(keys & TIME_NAMES) or "year" in map(calendar_part, cells)
            known = variables + int(has_time)
            if {"variable", "value"} <= keys:
                known += 2
            if not known and len(keys - {""}) < sum(map(bool, cells)):  # Units repeat.
                continue
            if is_comment and fits_data:
                if last_comment == (index - 1, width) and not variables:  # Its row of units.
                    continue
                # One unknown name may be the time's.
                is_all_known = known >= (width if has_time else width - 1)
                is_likely = separator != " " or has_time or variables >= width / 2
                if not (is_all_known or (is_next and is_likely)):
                    continue
                last_comment = (index, width)
            else:
                if is_comment and known < width:
                    continue
                if not (known or (fits_data and is_next)):
                    continue
            rank = _Rank(
                has_known_name=known > 0,
                fits_data=fits_data,
                known_names=known,
                known_share=known / width,
                is_plain_line=not is_comment,
                position=index if is_comment else -index,
            )
            if known and fits_data:
                has_sure_candidate = True
            lines_since_candidate = 0
            yield rank, Header(index, separator, cells)
        # Looking further would only cost time: a wide file has thousands of cells in a line.
        if lines_since_candidate > (20 if has_sure_candidate else 200):
            return


def _splits_into_names(text: str, names: Names) -> Iterator[tuple[str, list[str]]]:
    """Each separator that cuts `text` into several cells that are not data or prose, and those."""
    if not _WORD.search(text):
        return
    for separator in SEPARATORS:
        cells = line_of.loose_split(text, separator)
        if len(cells) < 2 or any(DATA.fullmatch(cell) and not names.knows(cell) for cell in cells):
            continue
        if separator == " " and any(
            key(cell) in _PROSE and not names.knows(cell) for cell in cells
        ):
            continue
        yield separator, cells


def _fits_below(
    lines: list[str], index: int, first: int | None, width: int, separator: str, names: Names
) -> tuple[bool, bool]:
    """Whether the first data below have that width, and whether only units lie between."""
    for count, (at, line) in enumerate(_body(lines, index + 1 if first is None else first)):
        cells = line_of.loose_split(line, separator)
        if count > 4:
            break
        if any(map(DATA.fullmatch, cells)) and not line_of.is_units(cells, names):
            between = [text for text in lines[index + 1 : at] if not BLANK.fullmatch(text)]
            is_next = all(
                len(line_of.loose_split(_header_text(text), separator)) == width for text in between
            )
            return fits(width, line, separator), is_next
    return False, False


def _on_given_line(lines: list[str], index: int, first: int | None, source: str) -> Header:
    if not 0 <= index < len(lines) or BLANK.fullmatch(lines[index]):
        raise InputError(
            f"{source}: observations.header_line names a line that is empty or not there. Count "
            "from 1."
        )
    text = _header_text(lines[index])
    splits = {separator: line_of.loose_split(text, separator) for separator in SEPARATORS}

    def merit(separator: str) -> tuple[bool, bool]:
        """Whether the names then fit the data, and whether there are several at all."""
        width = len(splits[separator])
        if width <= 1:
            return False, False
        fits_data, _ = _fits_below(lines, index, first, width, separator, Names(()))
        return fits_data, True

    best = max(splits, key=merit)
    return Header(index, best, splits[best])


def first_data(lines: list[str], first: int | None) -> tuple[int, str, list[str]] | None:
    """The index, separator and cells of the first of some lines that are alike, and mostly data."""
    for index, line in _body(lines, 0 if first is None else first):
        for separator in SEPARATORS:
            cells = line_of.loose_split(line, separator)
            if len(cells) > 1 and (line_of.data_share(cells) >= 0.5 or first is not None):
                _, following = next(_body(lines, index + 1), (0, line))
                is_alike = len(line_of.loose_split(following, separator)) == len(cells)
                if first is not None or is_alike:
                    return index, separator, line_of.join_clock(cells, len(cells) - 1, separator)
                break
    return None


def _under_given_names(
    lines: list[str], first: int | None, source: str, columns: list[str]
) -> Header:
    found = first_data(lines, first)
    for index, line in _body(lines, 0 if first is None else first):
        for separator in SEPARATORS:
            cells = line_of.loose_split(line, separator)
            is_data = first is not None or line_of.data_share(cells) >= 1 / 3
            is_wide = len(cells) > len(columns) and not any(cells[len(columns) :])
            if (
                is_data
                and (is_wide or fits(len(columns), line, separator))
                and not line_of.is_units(cells, Names(()))
            ):
                return Header(index - 1, separator, columns, is_given=True)
        if first is not None or (found and index >= found[0]):
            break
    if found:
        data_index, _, cells = found
        has = f"line {data_index + 1} has {len(cells)} cells"
    else:
        data_index = 0
        has = "no line of data has as many cells"
    raise InputError(
        f"{source}: observations.columns has {len(columns)} names, but {has}. Name every column, "
        "and if the data begin later, set observations.first_line.\n"
        f"{listing(lines, data_index)}"
    )


def no_header(lines: list[str], first: int | None, source: str, names: Names) -> InputError:
    """An error that shows the lines, and settings under which they can be read."""
    found = first_data(lines, first)
    if found is None:
        return InputError(
            f"{source}, line 1: no header was found, and no table of numbers in the first "
            f"{SEARCHED_LINES:,} lines. Say where it is with observations.header_line, or with "
            f"observations.columns and observations.first_line.\n{listing(lines, 0)}"
        )
    index, separator, cells = found
    rows = [line_of.loose_split(line, separator) for _, line in _body(lines, index)]
    rows = [line_of.join_clock(row, len(cells), separator) for row in rows]
    rows = list(takewhile(lambda row: len(row) == len(cells), rows))
    if (
        len(cells) == 13
        and all(re.fullmatch(r"[12]\d{3}", row[0]) for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    ):
        settings: dict[str, object] = {
            "layout": "year-by-month",
            "columns": names.variables[:1] if names.variables else ["index"],
        }
    else:
        settings = {
            "columns": [f"column{at + 1}" for at in range(len(cells))],
            "time_column": _likely_time(rows),
            "first_line": index + 1,
        }
    return InputError(
        f"{source}, line {index + 1}: no header was found for the data that begin here.\n"
        f"{listing(lines, index)}\nIf one of these lines has the names, give it as "
        "observations.header_line. "
        f"Otherwise paste this, with your own names, and check the time:\n{as_toml(settings)}"
    )


def _likely_time(rows: list[list[str]]) -> int | list[int]:
    """Positions from 1. A column that differs in every row, or else the parts of a date."""
    columns = list(zip(*rows, strict=True))
    year = columns[0][0] if re.fullmatch(r"[12]\d{3}", columns[0][0]) else ""
    for at, column in enumerate(columns):
        is_distinct = len(set(column)) == len(column) and all(map(DATA.fullmatch, column))
        if is_distinct and column[0].startswith(year) and (at == 0 or year):
            return at + 1
    parts = len(list(takewhile(lambda column: all(map(str.isdigit, column)), columns[:5])))
    for count in range(2, parts + 1):
        if len({tuple(row[:count]) for row in rows}) == len(rows):
            return list(range(1, count + 1))
    return 1


def listing(lines: list[str], index: int) -> str:
    """The first lines, and those around `index`, with their numbers."""
    near = range(max(index - _SHOWN_LINES + 3, 0), min(index + 3, len(lines)))
    shown = []
    for at in sorted({*range(min(2, len(lines))), *near}):
        text = "".join(c if c.isprintable() else " " for c in lines[at][:_SHOWN_WIDTH])
        shown.append(f"{at + 1:>5} | {text}")
    return "\n".join(shown)
