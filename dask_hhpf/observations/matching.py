"""Decide what each column is: the time, a row number, a variable, a variance, or unknown."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

from dask_hhpf.errors import InputError, nearest
from dask_hhpf.observations.format import FileFormat, toml_value
from dask_hhpf.observations.names import (
    SPAN_SUFFIX,
    Names,
    companion_suffix,
    fold,
    is_unnamed,
    key,
)
from dask_hhpf.observations.numbers import as_text
from dask_hhpf.observations.table import Table, shown
from dask_hhpf.observations.time_bounds import TimeBounds
from dask_hhpf.observations.time_columns import find_time

log = logging.getLogger("dask_hhpf")

_INDEX_NAMES = frozenset({"#", "index", "idx", "level_0", "row", "id", "no", "no.", "nr"})


@dataclass(frozen=True)
class Request:
    """What the caller wants from a table."""

    names: Names
    wanted: list[str]
    format: FileFormat
    # Whether a name that matches no variable is an error, or is left aside.
    strict: bool
    variances: bool  # And spans.
    # Whether the source is read once for each series, so that the others are not left aside.
    is_one_of_several: bool = False
    bounds: TimeBounds | None = None  # Without a run to take them, they are left as they are.

    def ignores(self, name: str) -> bool:
        if not self.format.ignore:
            return False
        spellings = {fold(name), key(name), *map(fold, name.split("@"))}
        return any(fold(word) in spellings for word in self.format.ignore)

    def unknown(self, subject: str, unmatched: list[str]) -> str:
        """The message for a name that matches nothing. `unmatched` begins with that name."""
        ignored = toml_value([*self.format.ignore, *dict.fromkeys(unmatched[:40])])
        return (
            f"{subject} matches no variable. {nearest(unmatched[0], self.names.variables)} Give "
            "its name in observations.rename, list what to read in sensor.observe, or set "
            f"observations.ignore = {ignored}."
        )


def ambiguous_case(name: str, matches: list[str]) -> str:
    return f"{shown(name)} may be {' or '.join(map(repr, matches))}. Spell it in the same case."


def split_columns(table: Table, request: Request) -> tuple[list[int], list[int]]:
    """The columns that give the time, and those that remain to be matched."""
    columns = [
        column
        for column, name in enumerate(table.names)
        if not (is_unnamed(name) and not any(as_text(table.cells(column))))
    ]
    kept = [column for column in columns if not any(map(request.ignores, table.spellings(column)))]
    counters = list(takewhile(lambda column: _is_index(table, column, request.names), kept))
    if table.time_column is not None:
        time = [table.time_column]
    elif (given := request.format.time_column) is not None:
        parts = given if isinstance(given, tuple) else (given,)
        time = [chosen_column(table, part, "time_column") for part in parts]
    else:
        station = station_column(table, request.format)
        candidates = [column for column in kept if column != station]
        counters = [column for column in counters if column != station]
        time = find_time(table, candidates, counters, request.names)
    for column in set(counters) - set(time):
        log.info("%s: column %d is a row number and is left aside.", table.source, column + 1)
    return time, [column for column in kept if column not in time and column not in counters]


def station_column(table: Table, format: FileFormat) -> int | None:
    if table.station_column is not None or format.station_column is None:
        return table.station_column
    return chosen_column(table, format.station_column, "station_column")


def _require_no_lone_value(table: Table, columns: list[int], request: Request) -> None:
    """A long table whose column of variables has another name, or is not there."""
    names = request.names
    if any(names.knows(table.names[column]) for column in columns):
        return
    value = next(table.names[c] for c in columns if key(table.names[c]) == "value")
    rename = {value: request.wanted[0]}
    what = f"If all its values are of {request.wanted[0]!r}"
    for column in columns:
        name = table.names[column]
        if key(name) in ("value", "variance", "span") or table.columns[column].ndim != 1:
            continue
        if any(map(names.knows, set(as_text(table.cells(column))))):
            rename = {name: "variable"}
            what = f"If {shown(name)} is that"
            break
    raise table.header_error(
        "there is a column 'value' but none called 'variable', to say what each value is. "
        f"{what}, set observations.rename = {toml_value(request.format.rename | rename)}."
    )


def long_columns(table: Table, columns: list[int], request: Request) -> dict[str, int] | None:
    """Where `variable`, `value` and any `variance` and `span` are, or None for a wide table."""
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
    if "value" in keys and "variable" not in keys and request.wanted:
        _require_no_lone_value(table, columns, request)
    if "variable" not in keys or "value" not in keys:
        return None
    found: dict[str, int] = {}
    aside = []
    for column, word in zip(columns, keys, strict=True):
        name = table.names[column]
        if word in ("variable", "value", "variance", "span"):
            claim(found, word, column, table)
        elif request.strict:
            raise table.header_error(
                f"column {shown(name)} is not part of a long table (time, variable, value, "
                "variance, span). Set observations.ignore = "
                f"{toml_value([*request.format.ignore, name])}."
            )
        else:
            aside.append(name)
    log_aside(table, request, "columns", aside)
    if not request.variances:
        found.pop("variance", None)
        found.pop("span", None)
    return found


def wide_columns(
    table: Table, columns: list[int], request: Request
) -> tuple[dict[str, int], dict[str, int], dict[str, int]]:
    """The column of each wanted variable that is present, of its variance, and of its span."""
    values: dict[str, int] = {}
    variances: dict[str, int] = {}
    spans: dict[str, int] = {}
    wanted = set(request.wanted)
    aside = []
    for column in columns:
        name = table.names[column]
        matches = request.names.matches(name)
        found = values
        if not matches and request.variances:
            matches = request.names.companion_matches(name)
            found = spans if companion_suffix(name) == SPAN_SUFFIX else variances
        if not matches and request.strict:
            if is_unnamed(name):
                raise table.header_error(
                    f"column {column + 1} has values but no name. Name it or delete it."
                )
            headers = [table.names[at] for at in columns]
            unmatched = [header for header in headers if not request.names.knows(header)]
            raise table.header_error(request.unknown(f"column {shown(name)}", [name, *unmatched]))
        if wanted.isdisjoint(matches):
            aside.append(name)
        elif len(matches) > 1:
            raise table.header_error(ambiguous_case(name, matches))
        else:
            claim(found, matches[0], column, table)
    for variable, column in (*variances.items(), *spans.items()):
        if variable not in values and not request.ignores(variable):
            raise table.header_error(
                f"column {shown(table.names[column])} has no column {variable!r} beside it. "
                f"Add the values or delete the {companion_suffix(table.names[column])[1:]}s."
            )
    log_aside(table, request, "columns", aside)
    return values, variances, spans


def log_aside(table: Table, request: Request, kind: str, names: Sequence[str]) -> None:
    if names and not request.is_one_of_several:
        more = f" and {len(names) - 12} more" if len(names) > 12 else ""
        listed = ", ".join(map(shown, names[:12]))
        log.info("%s: %s left aside: %s%s.", table.source, kind, listed, more)


def claim(found: dict[str, int], name: str, column: int, table: Table) -> None:
    """Record in `found` that `column` gives `name`, unless another column already does."""
    if name in found:
        raise _duplicate(table, found[name], column, name)
    found[name] = column


def _duplicate(table: Table, first: int, second: int, name: str) -> InputError:
    return table.header_error(
        f"columns {first + 1} ({shown(table.names[first])}) and {second + 1} "
        f"({shown(table.names[second])}) are duplicates: both give {name!r}. Keep one."
    )


def _is_index(table: Table, column: int, names: Names) -> bool:
    name = table.names[column]
    if names.knows(name) or not (is_unnamed(name) or fold(name) in _INDEX_NAMES):
        return False
    return all(text.isdecimal() for text in as_text(table.cells(column)))


def chosen_column(table: Table, choice: int | str, setting: str) -> int:
    """The index of the column that a setting gives by name, or by position counted from 1."""
    if isinstance(choice, int):
        if not 1 <= choice <= len(table.names):
            raise table.header_error(
                f"observations.{setting} = {choice} is not between 1 and {len(table.names)}."
            )
        return choice - 1
    for spelling in (str.strip, fold, key):
        found = [
            at
            for at in range(len(table.names))
            if spelling(choice) in map(spelling, table.spellings(at))
        ]
        if len(found) > 1:
            raise _duplicate(table, found[0], found[1], choice)
        if found:
            return found[0]
    raise table.header_error(
        f"observations.{setting} = {choice!r} is not a column. {nearest(choice, table.names)}"
    )
