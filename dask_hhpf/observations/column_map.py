"""Where each variable's readings are in a table that is wide or long, and may have stations."""

import logging
from collections import Counter
from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dask_hhpf.observations import matching
from dask_hhpf.observations.format import FileFormat, toml_value
from dask_hhpf.observations.matching import Request
from dask_hhpf.observations.names import (
    SPAN_SUFFIX,
    VARIANCE_SUFFIX,
    companion_suffix,
    fold,
    key,
    without_unit,
)
from dask_hhpf.observations.numbers import MISSING_WORDS, Numbers, as_text, is_number, without_limit
from dask_hhpf.observations.repeats import Series, series_of
from dask_hhpf.observations.table import Table, shown


class VariableColumns(NamedTuple):
    """Where one variable is: its columns, and its rows unless it has them all.

    `label` is the table's name for it, in a table that is long or has stations.
    """

    value: int
    variance: int | None
    rows: np.ndarray | None = None
    label: str = ""
    span: int | None = None

    def read(self, table: Table, numbers: Numbers, rows: np.ndarray, may_censor: bool) -> Series:
        """Its readings, in the order of `rows`."""
        values = numbers.measurements(self.value, self.rows, may_censor, self.label)
        variances = None
        if self.variance is not None:
            variances = numbers.measurements(self.variance, self.rows)
            bad_rows = np.flatnonzero((variances <= 0) & ~np.isnan(values))
            if bad_rows.size:
                row = bad_rows[0]
                raise table.error(
                    row,
                    f"the variance {variances[row]:g} in column "
                    f"{shown(table.names[self.variance])} "
                    "is not positive. Correct it, or leave it empty to use sensor.variance.",
                )
        series = series_of(rows, values, variances, numbers.limits.get(self.value))
        if self.span is None:
            return series
        spans = numbers.measurements(self.span, self.rows)[series.lines]
        if (negative := np.flatnonzero(spans < 0)).size:
            raise table.error(
                series.lines[negative[0]],
                f"the span {spans[negative[0]]:g} in column {shown(table.names[self.span])} is "
                "negative. Give how long before its time the mean begins, or 0 for an instant.",
            )
        return series._replace(spans=spans)


def numbers_for(
    table: Table, found: dict[str, VariableColumns], more: list[int], format: FileFormat
) -> Numbers:
    """A reader for the variables `found` and for `more` columns.

    Only the cells that are read have a say in the decimal mark.
    """
    columns = []
    row_sets = []
    for variable in found.values():
        columns.append(variable.value)
        if variable.variance is not None:
            columns.append(variable.variance)
        if variable.span is not None:
            columns.append(variable.span)
        if variable.rows is not None:
            row_sets.append(variable.rows)
    rows = np.unique(np.concatenate(row_sets)) if row_sets else None
    return Numbers(table, format, [*dict.fromkeys(columns), *more], rows)


def locate_variables(
    table: Table, columns: list[int], request: Request
) -> tuple[dict[str, VariableColumns], list[str]]:
    """Where the wanted variables that are present are, and the names that the table has besides."""
    station = matching.station_column(table, request.format)
    columns = [column for column in columns if column != station]
    long = matching.long_columns(table, columns, request)
    if station is None and not any(request.names.matches(table.names[c]) for c in columns):
        _require_no_stations(table, columns, request)
    if long is None and station is None:
        values, variances, spans = matching.wide_columns(table, columns, request)
        found = {
            name: VariableColumns(column, variances.get(name), span=spans.get(name))
            for name, column in values.items()
        }
        return found, [table.names[column] for column in columns]
    return _match_labels(table, _labelled(table, columns, long, station, request), request)


def _match_labels(
    table: Table, labelled: list[VariableColumns], request: Request
) -> tuple[dict[str, VariableColumns], list[str]]:
    """As `locate_variables`, for a table that is long or has stations."""
    names = request.names
    wanted = set(request.wanted)
    found: dict[str, VariableColumns] = {}
    aside = []
    for series in labelled:
        assert series.rows is not None
        first_row = int(np.min(series.rows))
        label = names.renamed(series.label)
        matches = names.matches(label)
        is_ignored = request.ignores(series.label)
        if not matches and request.strict and not is_ignored:
            unmatched = [
                other.label for other in labelled if not names.matches(names.renamed(other.label))
            ]
            message = request.unknown(shown(series.label), [series.label, *unmatched])
            raise table.error(first_row, message + table.advice)
        if wanted.isdisjoint(matches) or is_ignored:
            aside.append(label)
            continue
        earlier = found.get(matches[0])
        if len(matches) > 1 or (earlier is not None and earlier.value != series.value):
            raise table.error(first_row, matching.ambiguous_case(label, matches))
        rows = series.rows
        if earlier is not None:  # The same variable under another spelling.
            assert earlier.rows is not None
            rows = np.hstack([earlier.rows, rows])
        found[matches[0]] = series._replace(rows=np.sort(rows))
    matching.log_aside(table, request, "variables", aside)
    return found, aside


def _require_no_stations(table: Table, columns: list[int], request: Request) -> None:
    places = {name.partition("@")[2] for name in request.wanted} - {""}
    if not places:
        return
    for column in columns:
        if table.columns[column].ndim == 1 and places & set(as_text(table.cells(column))):
            raise table.header_error(
                "the model's variables are at stations, which this table stacks. Set "
                f"observations.station_column = {toml_value(table.names[column])}."
            )


def _labelled(
    table: Table,
    columns: list[int],
    long: dict[str, int] | None,
    station: int | None,
    request: Request,
) -> list[VariableColumns]:
    """Every series of a table that is long or has stations, labelled `variable@station`."""
    no_labels = [""] * table.rows
    variables = as_text(table.cells(long["variable"])) if long else no_labels
    stations = no_labels if station is None else as_text(table.cells(station))
    labels = pd.DataFrame({"variable": variables, "station": stations})
    groups = labels.groupby(["variable", "station"], sort=False).indices
    value_columns = [long["value"]] if long else columns
    found = []
    for (variable, place), rows in groups.items():
        suffix = "" if station is None else f"@{place}"
        if station is not None and not place:
            _require_no_values(table, value_columns, rows, lacking="station")
        elif long and not variable:
            _require_no_values(table, value_columns, rows, lacking="variable")
        elif long:
            label = variable + suffix
            found.append(
                VariableColumns(long["value"], long.get("variance"), rows, label, long.get("span"))
            )
        else:
            found += _of_station(table, columns, rows, suffix, request)
    return sorted(found, key=lambda series: series.value)


def _require_no_values(table: Table, columns: list[int], rows: np.ndarray, lacking: str) -> None:
    """Rows that lack their station or variable are harmless only if they are empty."""
    for column in columns:
        for row, cell in zip(rows, as_text(table.cells(column)[rows]), strict=True):
            if cell:
                raise table.error(row, f"the value has no {lacking}. Name it in every row.")


def _of_station(
    table: Table, columns: list[int], rows: np.ndarray, suffix: str, request: Request
) -> list[VariableColumns]:
    """The series in the `rows` of one station of a wide table."""
    by_name = {key(table.names[column]): column for column in columns}
    companions = by_name if request.variances else {}
    found = []
    for column in columns:
        name = without_unit(table.names[column])
        if not _is_companion(name, by_name):
            variance = companions.get(key(name) + VARIANCE_SUFFIX)
            span = companions.get(key(name) + SPAN_SUFFIX)
            found.append(VariableColumns(column, variance, rows, name + suffix, span))
    return found


def _is_companion(name: str, keys: Container[str]) -> bool:
    """Whether the column `name` holds the variances or the spans of one of the columns `keys`."""
    suffix = companion_suffix(name)
    return bool(suffix) and key(name).removesuffix(suffix) in keys


def discover_variables(
    table: Table, columns: list[int], request: Request
) -> tuple[Table, list[str]]:
    """With no model: the names of all the series of numbers. A repeated one is numbered."""
    station = matching.station_column(table, request.format)
    columns = [column for column in columns if column != station]
    names = list(table.names)
    seen: Counter[str] = Counter()
    for column in columns:
        name = names[column].strip()
        if not name:
            name = f"column{column + 1}"
        seen[name.casefold()] += 1
        names[column] = name if seen[name.casefold()] == 1 else f"{name}_{seen[name.casefold()]}"
    long = matching.long_columns(table, columns, request)
    table = replace(table, names=names)
    numeric = [column for column in columns if _has_numbers(table, column)]
    if long is None and station is None:
        others = sorted(set(columns) - set(numeric))
        words = [column for column in others if len(set(as_text(table.cells(column)))) > 1]
        if words and [key(names[c]) for c in numeric] in (["value"], ["value", "variance"]):
            raise table.header_error(
                "there is a column 'value' but none called 'variable'. If "
                f"{shown(names[words[0]])} says what each "
                "value is, set observations.rename = "
                f"{toml_value({names[words[0]]: 'variable'})}; if not, list it in "
                "observations.ignore."
            )
        keys = {key(names[column]) for column in numeric}
        found = [names[c].strip() for c in numeric if not _is_companion(names[c], keys)]
    else:
        labels = (series.label for series in _labelled(table, numeric, long, station, request))
        found = [request.names.renamed(label) for label in labels if not request.ignores(label)]
    if not found:
        raise table.header_error(
            "no column beside the time holds numbers. Check observations.header_line."
        )
    if table.advice and not "".join(found).isascii():
        logging.getLogger("dask_hhpf").warning(
            "%s: names may be misspelt.%s", table.source, table.advice
        )
    first_spellings: dict[str, str] = {}
    for name in found:
        first_spellings.setdefault(fold(name), name)
    return table, list(first_spellings.values())


def _has_numbers(table: Table, column: int) -> bool:
    cells = table.cells(column)
    if cells.dtype.kind not in "OUST":
        return cells.dtype.kind in "fiu"
    texts = set(as_text(cells))
    is_empty = all(text.casefold() in MISSING_WORDS for text in texts)
    return is_empty or any(is_number(without_limit(text)[0]) for text in texts)
