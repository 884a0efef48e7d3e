"""A table's time columns to float64 or datetime64[ns], and the check that they never go back."""

import logging
import re

import numpy as np
import pandas as pd

from dask_hhpf.observations import weeks
from dask_hhpf.observations.dates import FIRST_YEAR, LAST_YEAR, OUT_OF_RANGE, parse_dates
from dask_hhpf.observations.format import FileFormat, toml_value
from dask_hhpf.observations.names import DAY_OF_YEAR, key
from dask_hhpf.observations.numbers import MISSING_WORDS, Numbers, as_text, is_number
from dask_hhpf.observations.table import Table, shown

log = logging.getLogger("dask_hhpf")

_NO_TIME = "the time is missing. Give every row a time, or delete the row."
_BEFORE_PRESENT = re.compile(
    r"(?i)(age|y|yrs?|years?|ka|kyr|cal)[\W_]*(b\.?p|b2k)(?![a-z])|before.present"
)
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_NUMBERED_WEEK = re.compile(r"(19|20)\d\d([-/]\d\d?|\d\d)")
_OF_WEEKS = weeks.ISO, weeks.EPIDEMIOLOGICAL
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "ms")


def read_times(
    table: Table, columns: list[int], numbers: Numbers, format: FileFormat
) -> np.ndarray:
    """`columns` is one column, or the parts of a date from the largest to the smallest."""
    if len(columns) > 1:
        return _of_parts(table, columns, format)
    cells = table.cells(columns[0])
    if cells.dtype.kind == "M":
        return _checked_dates(cells, table)
    if cells.dtype.kind == "m":
        raise table.header_error(
            "the times are durations. Divide them by the model's time unit, or add a start date."
        )
    name = table.names[columns[0]]
    if format.time_format is None and _BEFORE_PRESENT.search(name):
        raise table.header_error(
            f"{shown(name)} seems to count back from the present. Set observations.time_format = "
            '"age", or "number" if it counts forward.'
        )
    is_plain = cells.dtype == float and not key(name).startswith("date")
    if not len(cells) or (is_plain and not format.time_format and np.isfinite(cells).all()):
        return cells.astype(float)
    texts = _texts(table, columns[0])
    if format.time_format is None and _is_of_weeks(name) and _NUMBERED_WEEK.fullmatch(texts[0]):
        format = _with_kind_of_week(format, name, table)
    if format.time_format is None and _is_epidemiological(name) and "W" in texts[0].upper():
        format = _with_kind_of_week(format, name, table)
    if format.time_format in _OF_WEEKS:
        return parse_dates([text.removesuffix(".0") for text in texts], table, format)
    if format.time_format is not None and "%" in format.time_format:
        return parse_dates(texts, table, format)
    if format.time_format is None and not is_number(texts[0]):
        return parse_dates(texts, table, format)
    for row, text in enumerate(texts):
        if not is_number(text):
            raise table.error(
                row,
                f"the time {shown(text)} is not a finite number. " + table.if_it_ends(row),
            )
    # In single precision 0.1 is 0.10000000149, which would not be a whole number of steps.
    single = cells.dtype == np.float32
    times = np.array(texts, dtype=float) if single else numbers.read(columns[0])
    infinite_rows = np.flatnonzero(~np.isfinite(times))
    if infinite_rows.size:
        row = infinite_rows[0]
        raise table.error(row, f"the time {shown(texts[row])} is not finite. Correct it.")
    if format.time_format == "age":
        return 0.0 - times
    if format.time_format == "spreadsheet":
        milliseconds = np.rint(np.clip(times, -1e7, 1e7) * 86_400_000).astype("timedelta64[ms]")
        return _checked_dates(_SPREADSHEET_EPOCH + milliseconds, table)
    if format.time_format is None:
        if (dates := _compact_dates(texts)) is not None:
            log.info("%s: reading times such as %s as dates.", table.source, texts[0])
            return dates
        if key(name).startswith("date") and np.all(abs(times - 5e4) < 4e4):
            raise table.error(
                0,
                f"the date {shown(texts[0])} may be a spreadsheet's serial number. "
                'Set observations.time_format = "spreadsheet" or "number".',
            )
    return times


def in_order(
    times: np.ndarray,
    rows: np.ndarray,
    table: Table,
    format: FileFormat,
    time: list[int],
    variable: str | None = None,
) -> np.ndarray:
    """`rows`, those of one `variable` if it is given, oldest first. They may be newest first."""
    steps = (times[rows[1:]] - times[rows[:-1]]).astype(float)
    forward = steps > 0
    backward = steps < 0
    if not backward.any():
        return rows
    title = table.names[time[0]].replace("_", " ")
    is_age = format.time_format is None and bool(re.search(r"(?i)\bage|ages?\b", title))
    if not forward.any() and not is_age:
        return rows[np.argsort(times[rows], stable=True)]
    is_mostly_back = forward.any() and backward.sum() > max(forward.sum(), 1)
    at = int(np.argmax(forward if is_mostly_back else backward))
    before = rows[at]
    row = rows[at + 1]
    subject = f"time {spell_time(times[row])}"
    if variable:
        subject += f" of {variable!r}"
    cure = "Correct it, or sort the rows by time."
    if is_age and not forward.any():
        cure = (
            'If it counts back from the present, set observations.time_format = "age"; if not, '
            '"number".'
        )
    elif variable is None and (column := _stations(times, table, time)):
        cure = (
            "If the rows are of several stations, set observations.station_column = "
            f"{toml_value(column)}."
        )
    way = "forward" if is_mostly_back else "backward"
    raise table.error(
        row,
        f"{subject} goes {way} from {spell_time(times[before])} on {table.place(before)}. {cure}",
    )


def _stations(times: np.ndarray, table: Table, time: list[int]) -> str | None:
    """The column with the fewest labels under each of which the times are in order."""
    found = {}
    for column in range(min(len(table.names), 30)):
        if column in time or table.columns[column].ndim != 1:
            continue
        groups = pd.Series(times).groupby(as_text(table.cells(column)))
        is_ordered = groups.is_monotonic_increasing.all() or groups.is_monotonic_decreasing.all()
        if is_ordered and groups.size().min() > 1:
            found[table.names[column]] = groups.ngroups
    return min(found, key=found.__getitem__, default=None)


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


def _of_parts(table: Table, columns: list[int], format: FileFormat) -> np.ndarray:
    """A year and its parts, a year and its day, or a date and the parts of its day."""
    parts = [[text.removesuffix(".0") for text in _texts(table, column)] for column in columns]
    title = table.names[columns[1]]
    has_pattern_for_weeks = re.search(r"%[UVW]", format.time_format or "")
    if format.time_format in _OF_WEEKS or (_is_of_weeks(title) and not has_pattern_for_weeks):
        if len(parts) > 2:
            raise table.header_error("observations.time_column takes only a year and its week.")
        texts = [f"{year}-{week}" for year, week in zip(*parts, strict=True)]
        return parse_dates(texts, table, _with_kind_of_week(format, title, table))
    if table.columns[columns[0]].dtype.kind == "M":
        parts[0] = [text[: len("2024-01-31")] for text in parts[0]]
    elif len(parts[0][0]) == 8 and parts[0][0].isdigit():
        parts[0] = [f"{text[:4]}-{text[4:6]}-{text[6:]}" for text in parts[0]]
    if ":" in parts[1][0]:  # A workbook gives a date with its midnight.
        parts[0] = [text.removesuffix(" 00:00:00") for text in parts[0]]
    is_year = parts[0][0].isdigit()
    marks = ["", "-", "-", " ", ":", ":"]  # What is written before each part.
    pattern = ["%Y", "-%m", "-%d", " %H", ":%M", ":%S"]
    if not is_year:
        marks = ["", *marks[3:]]
    elif key(table.names[columns[1]]) in DAY_OF_YEAR:
        marks = ["", "-", *marks[3:]]
        pattern = ["%Y", "-%j", *pattern[3:]]
        if not format.time_format:
            format = format.model_copy(update={"time_format": "".join(pattern[: len(parts)])})
    if len(parts) > len(marks):
        raise table.header_error(
            "observations.time_column has too many parts. List the largest first."
        )
    expects_short_year = format.time_format is not None and "%y" in format.time_format
    if is_year and len(parts[0][0]) <= 2 and not expects_short_year:
        cure = "".join(["%y", *pattern[1 : len(parts)]])
        raise table.error(
            0,
            f"the year {shown(parts[0][0])} has no century. For 1969 to 2068, set "
            f'observations.time_format = "{cure}".',
        )
    texts = [
        "".join(mark + text.zfill(2) for mark, text in zip(marks, row, strict=False))
        for row in zip(*parts, strict=True)
    ]
    return parse_dates(texts, table, format)


def _is_of_weeks(title: str) -> bool:
    return bool(re.search(r"week|^wk$|woche|semaine|semana", key(title)))


def _is_epidemiological(title: str) -> bool:
    return _is_of_weeks(title) and bool(re.search(r"epi|mmwr", key(title)))


def _with_kind_of_week(format: FileFormat, title: str, table: Table) -> FileFormat:
    """As the settings say, or else the column's title; or else ISO's, with a word of that."""
    if format.time_format in _OF_WEEKS:
        return format
    kind = weeks.EPIDEMIOLOGICAL if _is_epidemiological(title) else weeks.ISO
    if kind == weeks.ISO and "iso" not in key(title):
        log.warning(
            "%s: %s is read as ISO weeks, which begin on Monday. Set observations.time_format = "
            '"iso-week" if that is right, or "epi-week" for those of the CDC, from Sunday.',
            table.source,
            shown(title),
        )
    return format.model_copy(update={"time_format": kind})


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
    missing_rows = np.flatnonzero(np.isnat(dates))
    if missing_rows.size:
        raise table.error(missing_rows[0], _NO_TIME)
    years = dates.astype("datetime64[Y]").astype("int64") + 1970
    outside_rows = np.flatnonzero((years < FIRST_YEAR) | (years > LAST_YEAR))
    if outside_rows.size:
        row = outside_rows[0]
        raise table.error(row, f"the time {spell_time(dates[row])} {OUT_OF_RANGE}")
    return dates.astype("datetime64[ns]")
