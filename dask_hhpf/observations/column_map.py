"""Where each variable's readings are in a table that is wide or long, and may have stations."""

import logging
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dask_hhpf.observations import matching
from dask_hhpf.observations.format import FileFormat, toml_value
from dask_hhpf.observations.matching import Request
from dask_hhpf.observations.names import VARIANCE_SUFFIX, fold, key, without_unit
from dask_hhpf.observations.numbers import MISSING_WORDS, Numbers, as_text, is_number, without_limit
from dask_hhpf.observations.repeats import Series, series_of
from dask_hhpf.observations.table import Table, shown


class Offer(NamedTuple):
    """One variable: its columns, and its rows unless it has them all."""

    value: int
    variance: int | None
    rows: np.ndarray | None = None
    label: str = ""

    def read(self, table: Table, numbers: Numbers, rows: Any, may_censor: bool) -> Series:
        """Its readings, in the order of `rows`."""
        values, variances = (
            numbers.measurements(self.value, self.rows, may_censor, self.label),
            None,
        )
        if self.variance is not None:
            variances = numbers.measurements(self.variance, self.rows)
            for row in np.flatnonzero((variances <= 0) & ~np.isnan(values))[:1]:
                raise table.error(
                    row,
                    f"the variance {variances[row]:g} in column "
                    f"{shown(table.names[self.variance])} "
                    "is not positive. Correct it, or leave it empty to use sensor.variance.",
                )
        return series_of(rows, values, variances, numbers.limits.get(self.value))


def numbers_for(
    table: Table, found: dict[str, Offer], more: list[int], format: FileFormat
) -> Numbers:
    """Only the cells that are read have a say in the decimal mark."""
    columns = {at: None for own in found.values() for at in own[:2] if at is not None}
    rows = [own.rows for own in found.values() if own.rows is not None]
    return Numbers(
        table, format, [*columns, *more], np.unique(np.concatenate(rows)) if rows else None
    )


def offers(
    table: Table, columns: list[int], request: Request
) -> tuple[dict[str, Offer], list[str]]:
    """Of the wanted variables that are present, and the names that the table has besides."""
    station = matching.station_column(table, request.format)
    columns = [column for column in columns if column != station]
    long = matching.long_columns(table, columns, request)
    if station is None and not any(request.names.matches(table.names[c]) for c in columns):
        _require_no_stations(table, columns, request)
    if long is None and station is None:
        values, variances = matching.wide_columns(table, columns, request)
        found = {name: Offer(column, variances.get(name)) for name, column in values.items()}
        return found, [table.names[column] for column in columns]
    found, wanted, aside = {}, set(request.wanted), list[str]()
    every = _labelled(table, columns, long, station, request)
    for offer in every:
        label, row = request.names.renamed(offer.label), int(np.min(offer.rows))  # type: ignore[arg-type]
        matches, is_ignored = request.names.matches(label), request.ignores(offer.label)
        if not matches and request.strict and not is_ignored:
            strangers = [
                own.label
                for own in every
                if not request.names.matches(request.names.renamed(own.label))
            ]
            raise table.error(
                row, request.unknown(shown(offer.label), [offer.label, *strangers]) + table.advice
            )
        if wanted.isdisjoint(matches) or is_ignored:
            aside.append(label)
        elif len(matches) > 1 or (matches[0] in found and found[matches[0]].value != offer.value):
            raise table.error(row, matching.ambiguous_case(label, matches))
        else:
            earlier = [found[matches[0]].rows] if matches[0] in found else []
            found[matches[0]] = offer._replace(rows=np.sort(np.hstack([*earlier, offer.rows])))  # type: ignore[list-item]
    matching.log_aside(table, "variables", aside)
    return found, aside


def _require_no_stations(table: Table, columns: list[int], request: Request) -> None:
    places = {name.partition("@")[2] for name in request.wanted} - {""}
    for column in columns if places else ():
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
) -> list[Offer]:
    keys = {"variable": long["variable"] if long else None, "station": station}
    labels = pd.DataFrame(
        {
            kind: [""] * table.rows if at is None else as_text(table.cells(at))
            for kind, at in keys.items()
        }
    )
    found = []
    for (variable, place), rows in labels.groupby(list(keys), sort=False).indices.items():
        suffix = "" if station is None else f"@{place}"
        if (long and not variable) or suffix == "@":
            for column in [long["value"]] if long else columns:
                for row in (
                    row
                    for row, cell in zip(rows, as_text(table.cells(column)[rows]), strict=True)
                    if cell
                ):
                    raise table.error(
                        row,
                        f"the value has no {'station' if suffix == '@' else 'variable'}. Name it "
                        "in every row.",
                    )
        elif long:
            found.append(Offer(long["value"], long.get("variance"), rows, variable + suffix))
        else:
            by_name = {key(table.names[column]): column for column in columns}
            for column in columns:
                name = without_unit(table.names[column])
                if key(name).removesuffix(VARIANCE_SUFFIX) not in by_name.keys() - {key(name)}:
                    variance = (
                        by_name.get(key(name) + VARIANCE_SUFFIX) if request.variances else None
                    )
                    found.append(Offer(column, variance, rows, name + suffix))
    return sorted(found, key=lambda offer: offer.value)


def discovered(table: Table, columns: list[int], request: Request) -> tuple[Table, list[str]]:
    """With no model: the names of all the series of numbers. A repeated one is numbered."""
    station = matching.station_column(table, request.format)
    columns, names, seen = [c for c in columns if c != station], list(table.names), Counter[str]()
    for column in columns:
        name = names[column].strip() or f"column{column + 1}"
        seen[name.casefold()] += 1
        names[column] = name if seen[name.casefold()] == 1 else f"{name}_{seen[name.casefold()]}"
    table, long = replace(table, names=names), matching.long_columns(table, columns, request)
    numeric = [column for column in columns if _has_numbers(table, column)]
    if long is None and station is None:
        words = [c for c in columns if c not in numeric and len(set(as_text(table.cells(c)))) > 1]
        if words and [key(names[c]) for c in numeric] in (["value"], ["value", "variance"]):
            raise table.header_error(
                "there is a column 'value' but none called 'variable'. If "
                f"{shown(names[words[0]])} says what each "
                "value is, set observations.rename = "
                f"{toml_value({names[words[0]]: 'variable'})}; if not, list it in "
                "observations.ignore."
            )
        keys = {key(names[column]) for column in numeric}
        found = [
            names[c].strip()
            for c in numeric
            if key(names[c]).removesuffix(VARIANCE_SUFFIX) not in keys - {key(names[c])}
        ]
    else:
        labels = (offer.label for offer in _labelled(table, numeric, long, station, request))
        found = [request.names.renamed(label) for label in labels if not request.ignores(label)]
    if not found:
        raise table.header_error(
            "no column beside the time holds numbers. Check observations.header_line."
        )
    if table.advice and not "".join(found).isascii():
        logging.getLogger("dask_hhpf").warning(
            "%s: names may be misspelt.%s", table.source, table.advice
        )
    spellings: dict[str, str] = {}
    return table, list(dict.fromkeys(spellings.setdefault(fold(name), name) for name in found))


def _has_numbers(table: Table, column: int) -> bool:
    cells = table.cells(column)
    if cells.dtype.kind not in "OUST":
        return cells.dtype.kind in "fiu"
    texts = set(as_text(cells))
    is_empty = all(text.casefold() in MISSING_WORDS for text in texts)
    return is_empty or any(is_number(without_limit(text)[0]) for text in texts)
