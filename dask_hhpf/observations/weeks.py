"""Numbered weeks, each as the date of its first day."""

import re
from datetime import datetime, timedelta

EPIDEMIOLOGICAL = "epi-week"  # From Sunday, as in the CDC's MMWR.
ISO = "iso-week"  # From Monday.
WEEK_NAMES = frozenset({"week", "wk", "weeks", "epiweek", "epi_week", "isoweek", "iso_week"})
WRITTEN_IN_ISO = re.compile(r"\d{4}-?W\d\d", re.IGNORECASE)
_YEAR_AND_WEEK = re.compile(r"(\d{4})[-/. ]?W?(\d\d?)", re.IGNORECASE)


def first_day(text: str, kind: str) -> datetime:
    """In both kinds, week 1 is the one that has 4 January."""
    match = _YEAR_AND_WEEK.fullmatch(text)
    if not match:
        raise ValueError("it is no year and week, such as 2024-W05 or 202405")
    year, week = map(int, match.groups())

    def first_week(year: int) -> datetime:
        fourth = datetime(year, 1, 4)
        return fourth - timedelta(days=(fourth.weekday() + (kind == EPIDEMIOLOGICAL)) % 7)

    day = first_week(year) + timedelta(weeks=week - 1)
    if week < 1 or day >= first_week(year + 1):
        raise ValueError(f"{year} has no such week, as {kind!r} counts them")
    return day


def with_weekday(text: str, pattern: str) -> tuple[str, str]:
    """`strptime` makes nothing of a week without its day, so that becomes the first."""
    if not re.search(r"%[UVW]", pattern) or re.search(r"%[aAwujd]", pattern):
        return text, pattern
    return f"{text} {7 if '%U' in pattern else 1}", f"{pattern} %u"
