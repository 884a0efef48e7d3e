"""The settings that settle what a file leaves open."""

import json
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import Field, StrictInt, field_validator

from dask_hhpf.observations.weeks import EPIDEMIOLOGICAL, ISO
from dask_hhpf.settings import Settings

Column = StrictInt | str
Codes = tuple[float | str, ...]


class FileFormat(Settings):
    """The configuration's `[observations]` table. A message names the field when one is needed.

    Attributes:
        encoding: The text encoding of a file that has no byte-order mark.
        decimal: The decimal mark. The other of the two marks then groups thousands.
        date_order: How to read 01/02/2024.
        columns: The columns' names, in place of a header.
        header_line, first_line, last_line: Where the header and the data are, counted from 1, or
            if negative from the end.
        layout: "year-by-month", for a line per year and a column per month.
        sheet: Of a workbook.
        time_column: The time column's name, or its position counted from 1; or a list of them for
            the year, month, day and so on, or for a date and a time of day.
        time_format: A `strptime` pattern, "spreadsheet" for serial dates, "age" for minus the
            value, "iso-week", "epi-week" or "number".
        station_column: The column that tells stacked stations apart.
        missing: More words or numbers that mean "missing", for all columns or in a table by column.
            Once given, even empty, numbers such as -999 that it does not list are data there.
        rename: From the file's names to the model's.
        ignore: Columns, stations, or variables of a long table, to leave aside; or flags not
            to apply.
        accept: By the name of a quality flag, or a pattern such as "*_QC", its good values.
        vertical_units: Those of the readings' vertical coordinate, in place of the file's own.
    """

    section: ClassVar[str] = "observations"

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    columns: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    header_line: StrictInt | None = None
    first_line: StrictInt | None = None
    last_line: StrictInt | None = None
    layout: Literal["year-by-month"] | None = None
    sheet: str | None = None
    time_column: (
        Column | Annotated[tuple[Column, ...], Field(min_length=1, max_length=6)] | None
    ) = None
    time_format: str | None = None
    station_column: Column | None = None
    missing: Codes | dict[str, Codes] | None = None
    rename: dict[str, str] = Field(default_factory=dict)
    ignore: tuple[str, ...] = ()
    accept: dict[str, tuple[float, ...]] = Field(default_factory=dict)
    vertical_units: str | None = None

    @field_validator("missing", "ignore", "columns", "accept", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        if isinstance(value, dict):
            return {name: cls._one_or_many(codes) for name, codes in value.items()}
        return (value,) if isinstance(value, str | int | float) else value

    @field_validator("header_line", "first_line", "last_line")
    @classmethod
    def _counted_from_one(cls, value: int | None) -> int | None:
        if value == 0:
            raise ValueError("lines count from 1, or from -1 at the end.")
        return value

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            "a".encode("utf-8" if value is None else value)
        except LookupError:
            raise ValueError(f'{value!r} is not a text encoding. Try "cp1252".') from None
        return value

    @field_validator("time_format")
    @classmethod
    def _known_time_format(cls, value: str | None) -> str | None:
        words = "number", "spreadsheet", "age", ISO, EPIDEMIOLOGICAL
        if value not in (None, *words) and "%" not in str(value):
            raise ValueError(f'give {toml_value(words)[1:-1]} or a pattern such as "%d/%m/%y".')
        return value


def toml_value(value: object) -> str:
    """A value as it is typed in a configuration."""
    if isinstance(value, dict):
        pairs = [f"{toml_value(name)} = {toml_value(entry)}" for name, entry in value.items()]
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_value, value))}]"
    if isinstance(value, float):
        return f"{value:.10g}"
    return json.dumps(value, ensure_ascii=not str(value).isprintable())


def as_toml(settings: Mapping[str, object]) -> str:
    """Lines to paste into a configuration."""
    lines = [f"{name} = {toml_value(value)}" for name, value in settings.items()]
    return "\n".join(["[observations]", *lines])
