"""Where a rank's messages wait for it, and the ways in which waiting ends badly."""

import threading
from collections.abc import Callable
from typing import Any

from dask_hhpf.errors import RunError

_LOOK_UP_SECONDS = 0.1

Address = tuple[int, int]  # The operation's number, and the sender's rank.


class WorkersLost(RunError):
    """A worker, or what it held, is gone or does not answer. The run can go back and try again."""


class Abandoned(WorkersLost):
    """This rank was told to give up, because of what happened to another."""


class Mailbox:
    def __init__(self) -> None:
        self._messages: dict[Address, Any] = {}
        self._arrival = threading.Condition()

    def put(self, address: Address, message: Any) -> None:
        with self._arrival:
            self._messages[address] = message
            self._arrival.notify()

    def take(self, address: Address, require_wanted: Callable[[], None]) -> Any:
        """Wait for a message, for as long as `require_wanted` does not raise."""
        with self._arrival:
            while address not in self._messages:
                require_wanted()
                self._arrival.wait(_LOOK_UP_SECONDS)
            return self._messages.pop(address)
