"""Whole rows of the Kalman filters on Lorenz '96 with every variable observed, on one core."""

import numpy as np

import dask_hhpf as hh
from benchmarks.speed import ours
from benchmarks.speed.results import Result
from benchmarks.speed.timing import Contender, interleave, one_core, timed


def _row(size: int, filter: hh.Filter, rows: int) -> Contender:
    model = hh.models.lorenz96(K=size)
    return ours.Prepared(model, ours.twin(model, rows), hh.Full(), filter).filter_step


def measure(repeats: int) -> Result:
    result, roots = Result(), np.random.default_rng(0).normal(size=(4000, 32, 19))
    matrices = np.eye(32) + roots @ roots.mT / 31
    contenders = {
        "letkf": _row(4000, hh.LETKF(particles=32), 20),
        "eigh": timed(lambda: np.linalg.eigh(matrices)),
    }
    for size, rows in ((1000, 40), (4000, 20), (100_000, 4)):
        contenders[f"{size:,}"] = _row(size, hh.EnKF(particles=40), rows)
    with one_core():
        seconds = interleave(contenders, repeats)
    label = "A row of `letkf`, 4,000 variables, N = 32"
    result.add(
        f"{label}, against NumPy's `eigh` of its matrices alone", seconds["eigh"] / seconds["letkf"]
    )
    result.add(label, seconds.pop("letkf") * 1e3, "ms")
    result.add(
        "A row of `enkf`, N = 40, from 1,000 to 4,000 variables",
        seconds["4,000"] / seconds["1,000"],
    )
    result.add("A row of that with 100,000", seconds["100,000"], "s")
    return result
