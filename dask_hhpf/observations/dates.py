"""Written dates to UTC, without ever guessing whether the day or the month comes first."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np

from dask_hhpf.observations import weeks
from dask_hhpf.observations.format import FileFormat
from dask_hhpf.observations.table import Table, shown

FIRST_YEAR = 1678
LAST_YEAR = 2261
OUT_OF_RANGE = f"is outside the years {FIRST_YEAR} to {LAST_YEAR}. Give such times as numbers."

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july", "august", "september"),
    *("october", "november", "december"),
)
MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES, 1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = (
    r"(?:(?:T|,?\s+)(?P<hour>\d\d?)(?::(?P<minute>\d\d)(?::(?P<second>\d\d)"
    r"(?:[.,](?P<fraction>\d{1,9}))?)?)?\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>Z|UTC|GMT|(?:UTC|GMT)?(?P<sign>[-+])(?P<hours>[01]\d):?(?P<minutes>[0-5]\d)?)?)?"
)
_FORMS = [
    re.compile(form + _CLOCK, re.IGNORECASE)
    for form in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?|[a-z]{3,9})(?:[-/.](?P<day>\d\d?))?",
        r"(?P<first>\d\d?)[-/.] ?(?P<then>\d\d?)[-/.] ?(?P<year>\d{4})",
        r"(?:(?P<day>\d\d?)[-/. ]*)?(?P<month>[a-z]{3,9})[-/., ]*(?P<year>\d{4})",
        r"(?P<month>[a-z]{3,9})[-. ]+(?P<day>\d\d?)[-, ]+(?P<year>\d{4})",
        r"(?P<month>\d\d?)[-/](?P<year>\d{4})",
    )
]
_EPOCH = datetime(1970, 1, 1)

Parts = dict[str, str | None]


def parse_dates(texts: list[str], table: Table, format: FileFormat) -> np.ndarray:
    """datetime64[ns] in UTC. A time without a zone is taken as it is written."""
    # A long table repeats each time once per variable.
    first_rows: dict[str, int] = {}
    for row, text in enumerate(texts):
        first_rows.setdefault(text, row)
    if format.time_format is None and weeks.WRITTEN_IN_ISO.fullmatch(texts[0]):
        format = format.model_copy(update={"time_format": weeks.ISO})
    parts = _match_forms(first_rows, table) if format.time_format is None else {}
    day_first = _day_first(parts, first_rows, table, format)
    instants = {}
    zoned = None
    for text, row in first_rows.items():
        try:
            if format.time_format is None:
                moment, nanoseconds, has_zone = _assemble(parts[text], day_first)
            elif format.time_format in (weeks.ISO, weeks.EPIDEMIOLOGICAL):
                moment = weeks.first_day(text, format.time_format)
                nanoseconds = 0
                has_zone = False
            else:
                moment = datetime.strptime(*weeks.with_weekday(text, format.time_format))
                nanoseconds = 0
                has_zone = moment.tzinfo is not None
                if has_zone:
                    moment = moment.astimezone(UTC).replace(tzinfo=None)
        except (ValueError, OverflowError, re.error) as error:
            if format.time_format:
                cure = " or observations.time_format"
            elif format.date_order:
                cure = " or observations.date_order"
            else:
                cure = ""
            raise table.error(
                row, f"the time {shown(text)} is not a valid date ({error}). Correct it{cure}."
            ) from None
        if not FIRST_YEAR <= moment.year <= LAST_YEAR:
            raise table.error(row, f"the time {shown(text)} {OUT_OF_RANGE}")
        if zoned not in (None, has_zone):
            raise table.error(
                row,
                f"of {shown(text)} and {shown(texts[0])} on {table.place(0)}, only one has a "
                "time zone. Give a zone with every time or with none.",
            )
        zoned = has_zone
        instants[text] = (moment - _EPOCH) // timedelta(microseconds=1) * 1000 + nanoseconds
    return np.array([instants[text] for text in texts], dtype="int64").view("datetime64[ns]")


def _match_forms(first_rows: dict[str, int], table: Table) -> dict[str, Parts]:
    """The parts of each text, by the first of the known forms that it has."""
    parts = {}
    for text, row in first_rows.items():
        for form in _FORMS:
            if match := form.fullmatch(text):
                parts[text] = match.groupdict()
                break
        else:
            raise table.error(
                row,
                f"the time {shown(text)} is not a number or a date such as 2024-01-31 06:00. "
                + _cure(text, row, table),
            )
    return parts


def _cure(text: str, row: int, table: Table) -> str:
    if row:
        return table.if_it_ends(row)
    if short := re.fullmatch(r"\d\d?([-/.])\d\d?\1\d\d( \d\d?:\d\d(:\d\d)?)?", text):
        separator, clock, seconds = short.groups()
        pattern = separator.join(["%d", "%m", "%y"])
        if clock:
            pattern += " %H:%M"
        if seconds:
            pattern += ":%S"
        return f'Say the order of its parts, as in observations.time_format = "{pattern}".'
    return (
        "Name another observations.time_column, or give the dates' strptime pattern as "
        "observations.time_format."
    )


def _day_first(
    parts: dict[str, Parts], rows: dict[str, int], table: Table, format: FileFormat
) -> bool:
    if format.date_order:
        return format.date_order == "day-first"
    ambiguous = []
    proofs: dict[bool, str] = {}  # A date that has the day first (True), or the month (False).
    for text, part in parts.items():
        if "first" not in part:
            continue
        first = _number(part, "first")
        then = _number(part, "then")
        if (first > 12) != (then > 12):
            proofs.setdefault(first > 12, text)
        elif first != then and first <= 12:
            ambiguous.append(text)
    if len(proofs) == 2:
        earlier, later = proofs.values()
        raise table.error(
            rows[later],
            f"{shown(later)} and {shown(earlier)} on {table.place(rows[earlier])} put the day and "
            "the month in different orders. Write all dates one way.",
        )
    if ambiguous and not proofs:
        raise table.error(
            rows[ambiguous[0]],
            f"{shown(ambiguous[0])} may have the day or the month first, and no other date tells "
            'which. Set observations.date_order = "day-first" or "month-first".',
        )
    return True in proofs


def _number(part: Parts, name: str, default: int = 0) -> int:
    digits = part.get(name)
    return int(digits) if digits else default


def _assemble(part: Parts, day_first: bool) -> tuple[datetime, int, bool]:
    """The time in UTC to the second, its nanoseconds, and whether it named a zone."""
    if "first" in part:
        day = _number(part, "first" if day_first else "then")
        month = _number(part, "then" if day_first else "first")
    else:
        day = _number(part, "day", 1)
        name = str(part["month"]).lower()
        month = int(name) if name.isdigit() else MONTHS.get(name, 0)
    hour = _number(part, "hour")
    minute = _number(part, "minute")
    second = _number(part, "second")
    if half := part["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(f"hour must be in 1..12 with {half}")
        hour %= 12
        if half.lower() == "pm":
            hour += 12
    # Loggers write the end of a day as 24:00.
    day_end = (hour, minute, second) == (24, 0, 0)
    moment = datetime(_number(part, "year"), month, day, 0 if day_end else hour, minute, second)
    offset = timedelta(hours=_number(part, "hours"), minutes=_number(part, "minutes"))
    moment += timedelta(days=day_end) + (offset if part["sign"] == "-" else -offset)
    fraction = part["fraction"]
    nanoseconds = int(fraction.ljust(9, "0")) if fraction else 0
    return moment, nanoseconds, part["zone"] is not None
