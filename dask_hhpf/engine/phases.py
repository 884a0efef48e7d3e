"""Where the ranks' time goes: by phase for the dashboard, and by rank for sharing out the work."""

import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

_LOAD_SECONDS = 0.25  # Between two accounts of one rank.


class Load(NamedTuple):
    """What one rank has done in a segment so far. The last four are seconds."""

    rows: int = 0
    particles: int = 0  # That it has forecast, summed over the rows.
    forecast: float = 0.0
    by_particle: float = 0.0  # Other work that grows with its share of the particles.
    by_rank: float = 0.0  # Work that all ranks share evenly, such as an update by regions.
    waiting: float = 0.0

    @property
    def seconds(self) -> float:
        return self.forecast + self.by_particle + self.by_rank + self.waiting


class Times(NamedTuple):
    """Of a rank and those below it in the tree."""

    seconds: dict[str, float]  # By phase.
    loads: dict[int, Load]  # By rank.


class _Phase:
    """A class, since one that is made from a generator costs a row several times as much."""

    __slots__ = ("_name", "_switch")

    def __init__(self, switch: Callable[[str], str], name: str) -> None:
        self._switch = switch
        self._name = name

    def __enter__(self) -> None:
        self._name = self._switch(self._name)

    def __exit__(self, *_: object) -> None:
        self._switch(self._name)


class Stopwatch:
    """One rank's. Its `times` are passed up the tree, so that rank 0 comes to have everyone's."""

    def __init__(self, rank: int) -> None:
        self.times = Times(defaultdict(float), {})
        self.rows = 0
        self.particles = 0
        self._rank = rank
        self._own: dict[str, float] = defaultdict(float)
        self._phase = "analysis"
        self._since = time.perf_counter()
        self._accounted = -float("inf")

    def phase(self, name: str) -> AbstractContextManager[None]:
        return _Phase(self.switch, name)

    def switch(self, phase: str) -> str:
        """Charge the time so far to the current phase, which is returned, and begin `phase`."""
        now = time.perf_counter()
        old = self._phase
        self.times.seconds[old] += now - self._since
        self._own[old] += now - self._since
        self._phase = phase
        self._since = now
        return old

    def account(self) -> None:
        """Enter this rank's load, unless that was done a moment ago."""
        now = time.perf_counter()
        if self.rows and now - self._accounted >= _LOAD_SECONDS:
            self._accounted = now
            self.switch(self._phase)
            own = self._own
            self.times.loads[self._rank] = Load(
                self.rows,
                self.particles,
                own["forecast"],
                own["reduce"] + own["resample"],
                own["analysis"] + own["regroup"],
                own["wait"],
            )

    def add(self, other: Times) -> None:
        for name, spent in other.seconds.items():
            self.times.seconds[name] += spent
        self.times.loads.update(other.loads)

    def pass_on(self) -> Times:
        """The times so far, which are then forgotten here."""
        times = self.times
        self.times = Times(defaultdict(float), {})
        return times
