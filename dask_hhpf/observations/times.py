"""A table's time columns to float64 or datetime64[ns], and the check that they never go back."""

import logging

import numpy as np
import pandas as pd

from dask_hhpf.observations.dates import FIRST_YEAR, LAST_YEAR, OUT_OF_RANGE, parse_dates
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.names import key
from dask_hhpf.observations.numbers import MISSING_WORDS, Numbers, as_text, is_number
from dask_hhpf.observations.table import Table, shown

log = logging.getLogger("dask_hhpf")

_NO_TIME = "the time is missing. Give every row a time, or delete the row."
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "ms")


def read_times(
    table: Table, columns: list[int], numbers: Numbers, format: FileFormat
) -> np.ndarray:
    """`columns` is one column, or the parts of a date from the largest to the smallest."""
    if len(columns) > 1:
        return parse_dates(_joined(table, columns), table, format)
    cells = table.cells(columns[0])
    if cells.dtype.kind == "M":
        return _checked_dates(cells, table)
    if cells.dtype.kind == "m":
        raise table.header_error(
            "the times are durations. Divide them by the model's time unit, or add a start date."
        )
    is_plain = cells.dtype == float and not key(table.names[columns[0]]).startswith("date")
    if not len(cells) or (is_plain and not format.time_format and np.isfinite(cells).all()):
        return cells.astype(float)
    texts = _texts(table, columns[0])
    if "%" in (format.time_format or ""):
        return parse_dates(texts, table, format)
    if format.time_format is None and not is_number(texts[0]):
        return parse_dates(texts, table, format)
    for row, text in enumerate(texts):
        if not is_number(text):
            raise table.error(
                row,
                f"the time {shown(text)} is not a finite number. "
                "Correct it, or start the line with # if it is not data.",
            )
    # In single precision 0.1 is 0.10000000149, which would not be a whole number of steps.
    single = cells.dtype == np.float32
    times = np.array(texts, dtype=float) if single else numbers.read(columns[0])
    for row in np.flatnonzero(~np.isfinite(times))[:1]:
        raise table.error(row, f"the time {shown(texts[row])} is not finite. Correct it.")
    if format.time_format == "spreadsheet":
        milliseconds = np.rint(np.clip(times, -1e7, 1e7) * 86_400_000).astype("timedelta64[ms]")
        return _checked_dates(_SPREADSHEET_EPOCH + milliseconds, table)
    if format.time_format is None:
        if (dates := _compact_dates(texts)) is not None:
            log.info("%s: reading times such as %s as dates.", table.source, texts[0])
            return dates
        if key(table.names[columns[0]]).startswith("date") and np.all(abs(times - 5e4) < 4e4):
            raise table.error(
                0,
                f"the date {shown(texts[0])} may be a spreadsheet's serial number. "
                'Set observations.time_format = "spreadsheet" or "number".',
            )
    return times


def require_in_order(
    times: np.ndarray, rows: np.ndarray, table: Table, variable: str | None = None
) -> None:
    """Refuse a backward time among `rows`, those of one `variable` if it is given."""
    for at in np.flatnonzero(times[rows[1:]] < times[rows[:-1]])[:1]:
        before, row = rows[at], rows[at + 1]
        subject = f"time {spell_time(times[row])}" + (f" of {variable!r}" if variable else "")
        raise table.error(
            row,
            f"{subject} goes backward from {spell_time(times[before])} on {table.place(before)}. "
            "Correct it, or sort the rows so that time increases.",
        )


def spell_time(time: float | np.datetime64) -> str:
    if isinstance(time, np.datetime64):
        return str(np.datetime_as_string(time, unit="auto"))
    return f"{time:.15g}"


def _texts(table: Table, column: int) -> list[str]:
    texts = as_text(table.cells(column))
    for row, text in enumerate(texts):
        if text.casefold() in MISSING_WORDS:
            raise table.error(row, _NO_TIME)
    return texts


def _joined(table: Table, columns: list[int]) -> list[str]:
    parts = [_texts(table, column) for column in columns]
    if table.columns[columns[0]].dtype.kind == "M":
        parts[0] = [text[: len("2024-01-31")] for text in parts[0]]
    starts_with_year = key(table.names[columns[0]]) == "year"
    marks = ("", "-", "-", " ", ":", ":") if starts_with_year else ("", " ", ":", ":")
    return [
        "".join(
            mark + text.removesuffix(".0").zfill(2) for mark, text in zip(marks, row, strict=False)
        )
        for row in zip(*parts, strict=True)
    ]


def _compact_dates(texts: list[str]) -> np.ndarray | None:
    """Dates such as 20240131. As numbers, they would leap by 70 at the end of a month."""
    width = len(texts[0])
    if width not in _COMPACT or not all(
        len(text) == width and text.isdigit() and "1800" <= text[:4] <= "2200" for text in texts
    ):
        return None
    dates = pd.to_datetime(texts, format=_COMPACT[width], errors="coerce")
    return None if dates.hasnans else dates.to_numpy().astype("datetime64[ns]")


def _checked_dates(dates: np.ndarray, table: Table) -> np.ndarray:
    for row in np.flatnonzero(np.isnat(dates))[:1]:
        raise table.error(row, _NO_TIME)
    years = dates.astype("datetime64[Y]").astype("int64") + 1970
    for row in np.flatnonzero((years < FIRST_YEAR) | (years > LAST_YEAR))[:1]:
        raise table.error(row, f"the time {spell_time(dates[row])} {OUT_OF_RANGE}")
    return dates.astype("datetime64[ns]")
