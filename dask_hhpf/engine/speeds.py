"""How fast each worker has lately been."""

import math
import statistics
import time
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dask_hhpf.engine.phases import Load

_ALIKE = 1.25  # A worker within this factor of the usual speed is taken to have that.
_RECENT_SECONDS = 30.0  # Over which a worker's speed is averaged.
_LEAST_FADING = 0.7  # So that even long rows are averaged over a few.
_LEAST_SECONDS = 1.0  # Of rows, before a speed counts.
_LEFT_OUT_SECONDS = 30.0  # Until a worker gets another chance; twice as long the next time.
_CLEAR_SECONDS = 0.05  # A rank's forecast must take this long to say what the model costs.


class Pace(NamedTuple):
    """A thread takes `particle` seconds for each particle, and its part of `row` besides."""

    particle: float
    row: float = 0.0


class Speeds:
    """What each worker has been seen to do lately."""

    def __init__(self) -> None:
        self._recent: dict[str, Load] = {}
        self._row_seconds: dict[str, float] = {}  # Its `by_rank`, had one rank done it all.
        self._seen: dict[str, float] = {}
        self._chances: Counter[str] = Counter()
        self._last: dict[int, Load] = {}  # By rank, in the current segment.

    def begin_segment(self) -> None:
        self._last = {}

    def forget_idle(self, working: Collection[str]) -> None:
        """A worker may have been slow only for a while."""
        for worker in self._recent.keys() - set(working):
            load = self._recent[worker]
            wait = (_LEFT_OUT_SECONDS + 10 * load.seconds / load.rows) * 2 ** self._chances[worker]
            if time.monotonic() - self._seen[worker] > wait:
                self._chances[worker] += 1
                del self._recent[worker], self._row_seconds[worker]

    def note(self, workers: Sequence[str], loads: Mapping[int, Load]) -> None:
        """`workers` has each rank's."""
        for rank, load in loads.items():
            last = self._last.get(rank, Load())
            if load.rows == last.rows:
                continue
            self._last[rank] = load
            worker = workers[rank]
            is_first = worker not in self._seen and not last.rows
            if not is_first:  # That one includes compiling.
                self._add(worker, Load(*np.subtract(load, last).tolist()), len(workers))
        self._seen |= {workers[rank]: time.monotonic() for rank in loads}

    def _add(self, worker: str, new: Load, ranks: int) -> None:
        fading = max(math.exp(-new.seconds / _RECENT_SECONDS), _LEAST_FADING)
        old = np.array(self._recent.get(worker, Load()))
        self._recent[worker] = Load(*(fading * old + new).tolist())
        self._row_seconds[worker] = fading * self._row_seconds.get(worker, 0) + new.by_rank * ranks

    def of(self, worker: str) -> Load | None:
        load = self._recent.get(worker)
        return (
            load if load is not None and load.particles and load.seconds > _LEAST_SECONDS else None
        )

    def pace(self, worker: str) -> Pace | None:
        if (load := self.of(worker)) is None:
            return None
        return Pace(
            (load.forecast + load.by_particle) / load.particles,
            self._row_seconds[worker] / load.rows,
        )

    def forecast_seconds(self) -> float | None:
        """For one particle on the usual worker, if forecasts take long enough to tell."""
        loads = [load for worker in self._recent if (load := self.of(worker))]
        if not loads or max(load.forecast / load.rows for load in loads) < _CLEAR_SECONDS:
            return None
        return statistics.median(load.forecast / load.particles for load in loads)


def paces_of(threads: Sequence[str], speeds: Speeds) -> dict[str, Pace]:
    """A worker that has not been measured, or is nearly as fast as most, is the usual one."""
    measured = {worker: pace for worker in set(threads) if (pace := speeds.pace(worker))}
    if not measured:
        return dict.fromkeys(threads, Pace(1.0))
    usual = Pace(*map(statistics.median_low, zip(*measured.values(), strict=True)))

    def rounded(own: float, common: float) -> float:
        return common if common / _ALIKE <= own <= common * _ALIKE else own

    return {worker: Pace(*map(rounded, measured.get(worker, usual), usual)) for worker in threads}
