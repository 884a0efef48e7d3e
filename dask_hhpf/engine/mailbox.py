"""Where a rank's messages wait for it, and the ways in which waiting ends badly."""

import sys
import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from dask_hhpf.errors import RunError
from dask_hhpf.kernels.spin import spin

_POLL_SECONDS = 0.1
# An idle core can take a millisecond to wake, and comes back slower, so short waits spin.
_SPIN_SECONDS = 0.0 if sys.platform == "win32" else 0.01
_SPINS = 2000

# The operation's number and the sender's rank; or for members that another rank has taken over,
# the negative of the forecast's number and their first slot.
Address = tuple[int, int]


class WorkersLost(RunError):
    """A worker, or what it held, is gone or does not answer. The run can go back and try again."""


class WorkerLeaving(WorkersLost):
    """It is retiring in good order, and waits for its particles to be taken."""


class Abandoned(WorkersLost):
    """This rank was told to give up, because of what happened to another."""


class Mailbox:
    """Messages by address. Any thread may put one, and one thread takes them."""

    def __init__(self) -> None:
        self._messages: dict[Address, Any] = {}
        self._arrival = threading.Condition()
        self._arrivals = np.zeros(1, np.int64)  # A count that compiled code can watch.

    def put(self, address: Address, message: Any) -> None:
        with self._arrival:
            self._messages[address] = message
            self._arrival.notify()
        self._arrivals[0] += 1

    def take(self, address: Address, require_wanted: Callable[[], None]) -> Any:
        """Wait for a message, for as long as `require_wanted` does not raise."""
        until = time.perf_counter() + _SPIN_SECONDS
        seen = int(self._arrivals[0])
        while address not in self._messages and time.perf_counter() < until:
            spin(self._arrivals, seen, _SPINS)
            seen = int(self._arrivals[0])
        with self._arrival:
            while address not in self._messages:
                require_wanted()
                self._arrival.wait(_POLL_SECONDS)
            return self._messages.pop(address)
