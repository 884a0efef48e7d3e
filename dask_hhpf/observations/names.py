"""Compare names as people type them: in any letter case, padded, or followed by a unit."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

# Without the space, a bracketed number is a subscript, as in x(1).
_UNIT = re.compile(r"(?<=\S)(\s+[(\[].*[)\]]|[(\[](?!\d+[)\]]).*[)\]])$")

CLEAR_TIME_NAMES = frozenset({"time", "t", "date", "datetime", "date_time", "timestamp", "year"})
TIME_NAMES = CLEAR_TIME_NAMES | {
    *("times", "valid_time", "years", "month", "months", "week", "weeks", "day", "days"),
    *("hour", "hours", "minute", "minutes", "second", "seconds"),
}
VARIANCE_SUFFIX = "_variance"


def fold(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold().strip()


def without_unit(name: str) -> str:
    return _UNIT.sub("", name.strip())


def key(name: str) -> str:
    """The form in which a column's name is compared with words such as `time` and `value`."""
    return fold(without_unit(name))


class Names:
    """The model's variables, looked up by a column's name."""

    def __init__(self, variables: Iterable[str]) -> None:
        self.variables = [str(name) for name in variables]
        self._exact = set(self.variables)
        self._folded: dict[str, list[str]] = defaultdict(list)
        for name in self.variables:
            self._folded[fold(name)].append(name)

    def matches(self, name: str) -> list[str]:
        """The variables that `name` may mean: several only if they differ in case alone."""
        for spelling in (name.strip(), without_unit(name)):
            if spelling in self._exact:
                return [spelling]
            if found := self._folded.get(fold(spelling)):
                return found
        return []

    def variance_matches(self, name: str) -> list[str]:
        """The variables whose error variance the column `name` may hold."""
        name = without_unit(name)
        if not name.lower().endswith(VARIANCE_SUFFIX):
            return []
        return self.matches(name[: -len(VARIANCE_SUFFIX)])

    def knows(self, name: str) -> bool:
        return bool(self.matches(name) or self.variance_matches(name))
