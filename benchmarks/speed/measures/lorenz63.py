"""The bootstrap filter on Lorenz '63 against `particles`: whole runs in float64 on one core."""

from collections.abc import Callable
from typing import Any

import dask_hhpf as hh
from benchmarks.speed import ours
from benchmarks.speed.peers.process import VERSIONS, peer
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core

PARTICLES = 100_000
_STEP = 0.01
_CASES = {"at every step": (1, 100), "every 10 steps": (10, 30)}  # Steps per row, and rows.


def _race(ask: Callable[..., Any], name: str, repeats: int, result: Result) -> None:
    model, (steps, rows), reply = hh.models.lorenz63(), _CASES[name], {}
    interval = steps * _STEP
    twin = hh.simulate(model, ours.SENSOR, duration=rows * interval, interval=interval, seed=1)
    our = ours.WholeRun(model, twin, filter=hh.Direct(particles=PARTICLES))
    observations, variance = twin["observation"].values.tolist(), ours.SENSOR.variance

    def their() -> float:
        reply.update(
            ask(observations=observations, steps=steps, variance=variance, count=PARTICLES)
        )
        return reply["seconds"]

    seconds = interleave({"dask-hhpf": our, "`particles`": their}, repeats)
    label = f"Bootstrap filter on Lorenz '63, N = {PARTICLES:,}, observed {name}"
    ratio = seconds["`particles`"] / seconds["dask-hhpf"]
    result.add(f"{label}, against `particles`", ratio)
    # Equal log-likelihoods show that the two solve the same problem.
    likelihoods = float(our.run["log_likelihood"].sum()), reply["log_likelihood"]
    for (library, times), likelihood in zip(seconds.items(), likelihoods, strict=True):
        label = f"A row of that in {library} (log-likelihood {likelihood:.1f})"
        result.add(label, times / rows * 1e3, "ms")


def measure(repeats: int) -> Result:
    result = Result(details={"particles": VERSIONS["particles"]})
    with one_core(), peer("particles") as ask:
        for name in _CASES:
            _race(ask, name, repeats, result)
    return result
