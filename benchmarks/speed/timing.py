"""Time contenders in turns, so that a machine's changing speed touches them all alike."""

import os
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

Contender = Callable[[], float]  # Does its work once, and returns the seconds that count.


def timed(work: Callable[[], Any], calls: int = 1) -> Contender:
    """The mean time of `calls` calls."""

    def contender() -> float:
        started = time.perf_counter()
        for _ in range(calls):
            work()
        return (time.perf_counter() - started) / calls

    return contender


def interleave(
    contenders: Mapping[str, Contender], repeats: int, warm_up: bool = True
) -> dict[str, np.ndarray]:
    """Each contender's time in each round. The order is reversed from one round to the next."""
    names = list(contenders)
    for name in names if warm_up else ():
        contenders[name]()
    seconds = {name: np.empty(repeats) for name in names}
    for turn in range(repeats):
        for name in reversed(names) if turn % 2 else names:
            seconds[name][turn] = contenders[name]()
    return seconds


def fastest(trial: Callable[[Any], float], settings: list[Any]) -> Any:
    """The setting with the shortest of three trials."""
    times = [[trial(setting) for setting in settings] for _ in range(3)]
    return settings[int(np.min(times, axis=0).argmin())]


@contextmanager
def one_core() -> Iterator[None]:
    """Hold this thread, and the threads and processes it starts, on one core if the system can."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
