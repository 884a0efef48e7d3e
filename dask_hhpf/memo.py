"""Remember what one row derives from its readings, for the next row that has the same ones."""

from collections.abc import Callable
from typing import Self, TypeVar, cast

Value = TypeVar("Value")


class Memo:
    """Keeps the latest value under each name. A copy that is sent to a worker starts empty."""

    def __init__(self) -> None:
        self._entries: dict[str, tuple[object, object]] = {}

    def get(self, name: str, key: object, compute: Callable[[], Value]) -> Value:
        """`compute()`, reused for as long as `key` stays the same, as it does on regular data."""
        entry = self._entries.get(name)
        if entry is None or entry[0] != key:
            entry = key, compute()
            self._entries[name] = entry
        return cast(Value, entry[1])

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()
