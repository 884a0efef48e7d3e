"""The settings that settle what a file leaves open."""

from typing import Any, ClassVar, Literal

from pydantic import StrictInt, field_validator

from dask_hhpf.settings import Settings


class FileFormat(Settings):
    """The configuration's `[observations]` table. A message names the field when one is needed.

    Attributes:
        encoding: The text encoding of a file that has no byte-order mark.
        decimal: The decimal mark. The other of the two marks then groups thousands.
        date_order: How to read 01/02/2024.
        time_column: The time column's name, or its position counted from 1.
        time_format: A `strptime` pattern, "spreadsheet" for serial dates, or "number".
        missing: More words or numbers that mean "missing". Once given, even empty, numbers such as
            -999 that it does not list are data.
        ignore: Columns, or variables of a long table, to leave aside.
    """

    section: ClassVar[str] = "observations"

    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day-first", "month-first"] | None = None
    time_column: StrictInt | str | None = None
    time_format: str | None = None
    missing: tuple[float | str, ...] | None = None
    ignore: tuple[str, ...] = ()

    @field_validator("missing", "ignore", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str | int | float) else value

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
        if value not in (None, "number", "spreadsheet") and "%" not in str(value):
            raise ValueError('give "number", "spreadsheet" or a pattern such as "%d/%m/%y".')
        return value
