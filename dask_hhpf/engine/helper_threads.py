"""Threads that help one rank with work that lasts only milliseconds, too short for a pool."""

import itertools
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from dask_hhpf.engine.mailbox import Abandoned, Mailbox


class HelperThreads:
    """`size` threads, of which the caller of `map` is the first."""

    def __init__(self, size: int) -> None:
        self._boxes = [Mailbox() for _ in range(size)]
        self._rounds, self._is_closed = itertools.count(), False
        for member in range(1, size):
            threading.Thread(target=self._serve, args=[member], name="dask-hhpf").start()

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
        if (size := len(self._boxes)) == 1:
            return map(function, items)
        number, results = next(self._rounds), list(items)
        for member in range(1, size):
            self._boxes[member].put((number, 0), (function, results[member::size]))
        results[::size] = map(function, results[::size])
        for member in range(1, size):
            answer = self._boxes[0].take((number, member), self._require_wanted)
            if isinstance(answer, BaseException):
                raise answer
            results[member::size] = answer
        return results

    def close(self) -> None:
        self._is_closed = True

    def _require_wanted(self) -> None:
        if self._is_closed:
            raise Abandoned

    def _serve(self, member: int) -> None:
        with suppress(Abandoned), np.errstate(all="ignore"):
            for number in itertools.count():
                function, items = self._boxes[member].take((number, 0), self._require_wanted)
                try:
                    self._boxes[0].put((number, member), [function(item) for item in items])
                except BaseException as error:
                    self._boxes[0].put((number, member), error)
