"""Decide what each column is: the time, a row number, a variable, a variance, or a stranger."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.names import CLEAR_TIME_NAMES, TIME_NAMES, Names, fold, key
from dask_hhpf.observations.numbers import as_text
from dask_hhpf.observations.table import Table, shown

log = logging.getLogger("dask_hhpf")

_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+")
_INDEX_NAMES = frozenset({"#", "index", "idx", "level_0", "row", "id", "no", "no.", "nr"})
_CALENDAR = ("year", "month", "day", "hour", "minute", "second")


@dataclass(frozen=True)
class Request:
    """What the caller wants from a table."""

    names: Names
    wanted: list[str]
    format: FileFormat
    # Whether a name that matches no variable is an error, or is left aside.
    strict: bool
    variances: bool

    def ignores(self, name: str) -> bool:
        return any(fold(word) in (fold(name), key(name)) for word in self.format.ignore)

    def unknown(self, subject: str, name: str) -> str:
        return (
            f"{subject} matches no variable. {nearest(name, self.names.variables)} Rename it, set "
            f"observations.ignore = [{shown(name)}], or list what to read in sensor.observe."
        )


def ambiguous_case(name: str, matches: list[str]) -> str:
    return f"{shown(name)} may be {' or '.join(map(repr, matches))}. Spell it in the same case."


def split_columns(table: Table, request: Request) -> tuple[list[int], list[int]]:
    """The columns that give the time, and those that remain to be matched."""
    columns = [
        column
        for column, name in enumerate(table.names)
        if not (_is_unnamed(name) and not any(as_text(table.cells(column))))
    ]
    kept = [column for column in columns if not request.ignores(table.names[column])]
    counters = list(takewhile(lambda column: _is_index(table, column, request.names), kept))
    if table.time_column is not None:
        time = [table.time_column]
    elif request.format.time_column is not None:
        time = [_chosen_time(table, request.format.time_column)]
    else:
        time = _find_time(table, kept, counters, request.names)
    for column in set(counters) - set(time):
        log.info("%s: column %d is a row number and is left aside.", table.source, column + 1)
    return time, [column for column in kept if column not in time and column not in counters]


def long_columns(table: Table, columns: list[int], request: Request) -> dict[str, int] | None:
    """Where `variable`, `value` and perhaps `variance` are, or None for a wide table."""
    keys = [key(table.names[column]) for column in columns]
    if (
        "variable" in keys
        and "value" not in keys
        and request.strict
        and not request.names.knows("variable")
    ):
        raise table.header_error(
            "there is a column 'variable' but none called 'value'. A long table needs both."
        )
    if "variable" not in keys or "value" not in keys:
        return None
    found: dict[str, int] = {}
    aside = []
    for column, word in zip(columns, keys, strict=True):
        name = table.names[column]
        if word in ("variable", "value", "variance"):
            claim(found, word, column, table)
        elif request.strict:
            raise table.header_error(
                f"column {shown(name)} is not part of a long table (time, variable, value, "
                f"variance). Rename it, or set observations.ignore = [{shown(name)}]."
            )
        else:
            aside.append(name)
    log_aside(table, "columns", aside)
    if not request.variances:
        found.pop("variance", None)
    return found


def wide_columns(
    table: Table, columns: list[int], request: Request
) -> tuple[dict[str, int], dict[str, int]]:
    """The column of each wanted variable that is present, and of its variance."""
    values: dict[str, int] = {}
    variances: dict[str, int] = {}
    wanted, aside = set(request.wanted), []
    for column in columns:
        name = table.names[column]
        matches, found = request.names.matches(name), values
        if not matches and request.variances:
            matches, found = request.names.variance_matches(name), variances
        if not matches and request.strict:
            if _is_unnamed(name):
                raise table.header_error(
                    f"column {column + 1} has values but no name. Name it or delete it."
                )
            raise table.header_error(request.unknown(f"column {shown(name)}", name))
        if wanted.isdisjoint(matches):
            aside.append(name)
        elif len(matches) > 1:
            raise table.header_error(ambiguous_case(name, matches))
        else:
            claim(found, matches[0], column, table)
    for variable, column in variances.items():
        if variable not in values and not request.ignores(variable):
            raise table.header_error(
                f"column {shown(table.names[column])} has no column {variable!r} beside it. "
                "Add the values or delete the variances."
            )
    log_aside(table, "columns", aside)
    return values, variances


def log_aside(table: Table, kind: str, names: Sequence[str]) -> None:
    if names:
        more = f" and {len(names) - 12} more" if len(names) > 12 else ""
        listed = ", ".join(map(shown, names[:12]))
        log.info("%s: %s left aside: %s%s.", table.source, kind, listed, more)


def claim(found: dict[str, int], name: str, column: int, table: Table) -> None:
    if name in found:
        raise _duplicate(table, found[name], column, name)
    found[name] = column


def _duplicate(table: Table, first: int, second: int, name: str) -> InputError:
    return table.header_error(
        f"columns {first + 1} ({shown(table.names[first])}) and {second + 1} "
        f"({shown(table.names[second])}) are duplicates: both give {name!r}. Keep one."
    )


def _is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(fold(name)))


def _is_index(table: Table, column: int, names: Names) -> bool:
    name = table.names[column]
    if names.knows(name) or not (_is_unnamed(name) or fold(name) in _INDEX_NAMES):
        return False
    return all(text.isdecimal() for text in as_text(table.cells(column)))


def _chosen_time(table: Table, choice: int | str) -> int:
    if isinstance(choice, int):
        if not 1 <= choice <= len(table.names):
            raise table.header_error(
                f"observations.time_column = {choice} is not between 1 and {len(table.names)}."
            )
        return choice - 1
    for spelling in (str.strip, fold, key):
        found = [at for at, name in enumerate(table.names) if spelling(name) == spelling(choice)]
        if len(found) > 1:
            raise _duplicate(table, found[0], found[1], choice)
        if found:
            return found[0]
    raise table.header_error(
        f"observations.time_column = {choice!r} is not a column. {nearest(choice, table.names)}"
    )


def _find_time(table: Table, columns: list[int], counters: list[int], names: Names) -> list[int]:
    """The column named `time`, else the first, unless that is plainly something else."""
    named: dict[str, int] = {}
    free = []
    for column in columns:
        word = key(table.names[column])
        if column in counters or word in ("variable", "value", "variance"):
            continue
        if not names.knows(table.names[column]):
            free.append(column)
            if word == "time":
                claim(named, word, column, table)
            elif word in TIME_NAMES:
                named.setdefault(word, column)
    calendar = [named[word] for word in takewhile(named.__contains__, _CALENDAR)]
    if "time" in named:
        first_cell = as_text(table.cells(named["time"])[:1])[0]
        if "date" in named and re.match(r"\d\d?:\d\d", first_cell):
            return [named["date"], named["time"]]
        return [named["time"]]
    if "date" in named and "hour" in named:
        return [named[word] for word in takewhile(named.__contains__, ("date", *_CALENDAR[3:]))]
    first = next((column for column in columns if column not in counters), None)
    if len(calendar) > 1 and (first in calendar or first not in free):
        return calendar
    clear = [column for word, column in named.items() if word in CLEAR_TIME_NAMES]
    if first in free and (first in named.values() or not (clear or counters)):
        return [first]
    if first in free and not clear and _counts_rows(table, counters[0]):
        return [first]
    if first not in free and len(named) == 1:
        return list(named.values())
    if counters and not named and not _counts_rows(table, counters[-1]) and first not in free:
        return counters[-1:]
    if not (candidates := clear or counters or free):
        raise table.header_error(
            "there is no time column: every column is a variable. Add one called 'time'."
        )
    name = table.names[candidates[0]]
    example = str(candidates[0] + 1) if _is_unnamed(name) else shown(name)
    raise table.header_error(
        "no column is called 'time', and the first may not be the time. Rename the time column, "
        f"or give its name or position, as in observations.time_column = {example}."
    )


def _counts_rows(table: Table, column: int) -> bool:
    texts = as_text(table.cells(column))
    return any(texts == [str(start + row) for row in range(table.rows)] for start in (0, 1))
