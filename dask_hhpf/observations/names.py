"""Compare names as people type them: in any letter case, padded, or followed by a unit."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping

# Without the space, a bracketed number is a subscript, as in x(1).
_UNIT = re.compile(r"(?<=\S)(\s+[(\[].*[)\]]|[(\[](?!\d+[)\]]).*[)\]])$")
_UNNAMED = re.compile(r"|unnamed: \d+(\.\d+)?|\.\.\.\d+")

CLEAR_TIME_NAMES = frozenset({"time", "t", "date", "datetime", "date_time", "timestamp", "year"})
TIME_NAMES = CLEAR_TIME_NAMES | {
    *("times", "valid_time", "years", "month", "months", "week", "weeks", "day", "days"),
    *("hour", "hours", "minute", "minutes", "second", "seconds"),
}
CALENDAR = {
    "year": ("yr", "yy", "yyyy"),
    "month": ("mo", "mon", "mnth"),
    "day": ("dd", "dy"),
    "hour": ("hh", "hr"),
    "minute": ("mn", "min", "mi"),
    "second": ("ss", "sec"),
}
DAY_OF_YEAR = frozenset({"doy", "jday", "yday", "day_of_year", "dayofyear"})
VARIANCE_SUFFIX = "_variance"
SPAN_SUFFIX = "_span"
# Of the columns that say more of another's readings.
COMPANION_SUFFIXES = VARIANCE_SUFFIX, SPAN_SUFFIX


def fold(name: str) -> str:
    """Without regard to letter case, Unicode form or padding."""
    return unicodedata.normalize("NFKC", name).casefold().strip()


def without_unit(name: str) -> str:
    return _UNIT.sub("", name.strip())


def unit_in(name: str) -> str:
    return name.strip()[len(without_unit(name)) :].strip()[1:-1]


def key(name: str) -> str:
    """The form in which a column's name is compared with words such as `time` and `value`."""
    return fold(without_unit(name))


def companion_suffix(name: str) -> str:
    """The one that a column's name ends in, or else nothing."""
    word = key(name)
    return next((suffix for suffix in COMPANION_SUFFIXES if word.endswith(suffix)), "")


def is_unnamed(name: str) -> bool:
    return bool(_UNNAMED.fullmatch(fold(name)))


def calendar_part(name: str, after: str = "") -> str | None:
    """From "year" to "second". The part that comes before settles `mm`."""
    word = key(name).lstrip("#")
    if word == "mm":
        return {"year": "month", "hour": "minute"}.get(after)
    return next((part for part, words in CALENDAR.items() if word in (part, *words)), None)


class Names:
    """The model's variables, looked up by a column's name."""

    axes: list[str] | None = None  # If they are fields, whose readings have coordinates.

    def __init__(self, variables: Iterable[str], rename: Mapping[str, str] | None = None) -> None:
        self.variables = [str(name) for name in variables]
        self._exact = set(self.variables)
        self._folded: dict[str, list[str]] = defaultdict(list)
        self._with_units: dict[str, list[str]] = defaultdict(list)
        for name in self.variables:
            self._folded[fold(name)].append(name)
            if name.endswith((")", "]")):
                self._with_units[key(name)].append(name)
        self._quantities = {fold(name.partition("@")[0]) for name in self.variables if "@" in name}
        self._rename = {fold(old): new for old, new in rename.items()} if rename else {}

    def renamed(self, name: str) -> str:
        if not self._rename:
            return name
        if (new := self._rename.get(fold(name))) is not None:
            return new
        quantity, at, station = name.partition("@")
        new = self._rename.get(fold(quantity), self._rename.get(key(quantity)))
        return name if new is None else new + at + station

    def has_stations(self, name: str) -> bool:
        """Whether some variable is this quantity at a station."""
        word = key(self.renamed(name))
        return not self._quantities.isdisjoint({word, word.removesuffix(companion_suffix(word))})

    def matches(self, name: str) -> list[str]:
        """The variables that `name` may mean: several only if they differ in case alone."""
        for spelling in (name.strip(), without_unit(name)):
            if spelling in self._exact:
                return [spelling]
            if found := self._folded.get(fold(spelling)):
                return found
        return []

    def companion_matches(self, name: str) -> list[str]:
        """The variables whose error variances or spans the column `name` may hold."""
        suffix = companion_suffix(name)
        if not suffix:
            return []
        main = without_unit(name)[: -len(suffix)]
        # Without a model, the variables have their columns' names, units and all.
        return self.matches(main) or self._with_units.get(fold(main), [])

    def knows(self, name: str) -> bool:
        """Whether a column called `name` is a variable, its companion, or one at stations."""
        name = self.renamed(name)
        if self.matches(name) or self.companion_matches(name):
            return True
        return bool(self._quantities) and self.has_stations(name)
