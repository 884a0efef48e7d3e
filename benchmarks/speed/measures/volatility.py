"""Stochastic volatility against a bootstrap filter in a few lines of NumPy, on one core.

The loop keeps only the log-likelihood. Our runs are whole calls of `assimilate`, and a row's time
is that of 750 rows less that of two.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import dask_hhpf as hh
from benchmarks.speed.results import Result
from benchmarks.speed.timing import interleave, one_core, timed

_ROWS = 750
_LEVEL = -1.0
_MEMORY = 0.97
_NOISE = 0.18
_PRIOR_VARIANCE = _NOISE**2 / (1 - _MEMORY**2)


def _step(x, *, random):
    return _LEVEL + _MEMORY * (x - _LEVEL) + _NOISE * random.normal(size=x.shape)


def _likelihood(y, x):
    return -(y**2 * np.exp(-x) + x + np.log(2 * np.pi)) / 2


def _returns() -> np.ndarray:
    generator = np.random.default_rng(1)
    volatility = [np.full(1, _LEVEL)]
    for _ in range(_ROWS):
        volatility.append(_step(volatility[-1], random=generator))
    return np.exp(np.ravel(volatility[1:]) / 2) * generator.normal(size=_ROWS)


def _loop(returns: np.ndarray, particles: int) -> float:
    generator = np.random.default_rng(2)
    x = generator.normal(_LEVEL, _PRIOR_VARIANCE**0.5, particles)
    weight = np.full(particles, 1 / particles)
    total = 0.0
    for y in returns:
        x = _step(x, random=generator)
        weight = weight * np.exp(_likelihood(y, x))
        evidence = weight.sum()
        total += np.log(evidence)
        weight /= evidence
        if weight @ weight > 2 / particles:
            points = (generator.random() + np.arange(particles)) / particles
            x = x[weight.cumsum()[:-1].searchsorted(points)]
            weight = np.full(particles, 1 / particles)
    return total


def _ours(mark: Callable, returns: np.ndarray, particles: int) -> Callable[[], float]:
    model = hh.Model(
        variables=1, step=mark(_step), prior_mean=_LEVEL, prior_covariance=_PRIOR_VARIANCE
    )
    sensor = hh.Sensor(likelihood=mark(_likelihood))
    table = pd.DataFrame({"time": 1.0 + np.arange(len(returns)), "x1": returns})
    method = hh.Direct(particles=particles)

    def run() -> float:
        result = hh.assimilate(model, sensor, table, filter=method, scheduler="sync")
        return result["log_likelihood"].values.sum()

    return run


def measure(repeats: int) -> Result:
    result = Result()
    returns = _returns()
    forms = {"in the NumPy form": lambda function: function, "compiled": hh.compiled}
    for particles in (1000, 10_000):
        runs = {"loop": partial(_loop, returns, particles)}
        for name, mark in forms.items():
            runs[name] = _ours(mark, returns, particles)
            runs[f"two rows {name}"] = _ours(mark, returns[:2], particles)
        with one_core():
            seconds = interleave({name: timed(run) for name, run in runs.items()}, repeats)
        label = f"Stochastic volatility, N = {particles:,}"
        loop = seconds["loop"] / _ROWS
        result.add(
            f"{label}: a row of the loop (log-likelihood {runs['loop']():.1f})", loop * 1e6, "µs"
        )
        for name in forms:
            two_rows = seconds[f"two rows {name}"]
            row = (seconds[name] - two_rows) / (_ROWS - 2)
            result.add(f"A row {name} over that (log-likelihood {runs[name]():.1f})", row / loop)
            result.add(f"A whole call {name} over the whole loop", seconds[name] / seconds["loop"])
            result.add(f"A call on two rows {name}", two_rows * 1e3, "ms")
    return result
