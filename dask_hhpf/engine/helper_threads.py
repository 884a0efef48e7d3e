"""Threads that help one rank with work that lasts only milliseconds, too short for a pool."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from dask_hhpf.engine.mailbox import Abandoned, Mailbox


class HelperThreads:
    """`size` threads, of which the caller of `map` is the first."""

    def __init__(self, size: int) -> None:
        self._boxes = [Mailbox() for _ in range(size)]
        self._rounds = itertools.count()
        self._is_closed = False
        for thread in range(1, size):
            threading.Thread(
                target=self._serve, args=[thread], name="dask-hhpf", daemon=True
            ).start()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        """The results in order. Each thread takes the next item as it comes free."""
        size = len(self._boxes)
        if size == 1:
            return map(function, items)
        number = next(self._rounds)
        results = list(items)  # Each item is replaced by its result.
        waiting = deque(range(len(results)))

        def work() -> None:
            while True:
                try:
                    index = waiting.popleft()
                except IndexError:
                    return
                results[index] = function(results[index])

        for thread in range(1, size):
            self._boxes[thread].put((number, 0), work)
        work()
        for thread in range(1, size):
            if error := self._boxes[0].take((number, thread), self._require_wanted):
                raise error
        return results

    def close(self) -> None:
        self._is_closed = True

    def _require_wanted(self) -> None:
        if self._is_closed:
            raise Abandoned

    def _serve(self, thread: int) -> None:
        with suppress(Abandoned), np.errstate(all="ignore"):
            for number in itertools.count():
                work = self._boxes[thread].take((number, 0), self._require_wanted)
                try:
                    self._boxes[0].put((number, thread), work())
                except BaseException as error:
                    self._boxes[0].put((number, thread), error)
