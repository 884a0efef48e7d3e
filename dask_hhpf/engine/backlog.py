"""The members that wait for a rank's forecast, from which an idle rank may take some."""

import threading
from collections import deque
from typing import NamedTuple

from dask_hhpf.ensemble.shards import Shard


class Request(NamedTuple):
    """An idle rank's, for work."""

    rank: int
    forecast: int  # Its number in the segment.
    pace: float  # The seconds that this rank takes for a particle.


class Backlog:
    """The pieces that one rank has not begun. It works from the front, and others from the back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: deque[Shard] = deque()
        self._forecast = 0
        self._pace = 0.0
        self.has_finished: dict[int, int] = {}  # By rank: the last forecast in which it asked.

    def fill(self, forecast: int, pieces: list[Shard], pace: float) -> None:
        with self._lock:
            self._forecast = forecast
            self._waiting = deque(pieces)
            self._pace = pace

    def next(self) -> Shard | None:
        with self._lock:
            return self._waiting.popleft() if self._waiting else None

    def give(self, request: Request) -> Shard | None:
        """The last piece, unless the rank that asks is so slow that it would be done later."""
        with self._lock:
            self.has_finished[request.rank] = request.forecast
            if request.forecast != self._forecast or not self._waiting:
                return None
            if request.pace > (len(self._waiting) + 1) * self._pace:
                return None
            return self._waiting.pop()
