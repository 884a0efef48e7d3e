"""Paths from many runs of the filter, for a model whose steps have no density.

The ancestors of one run's last particles soon merge into one line. Those of another run are
independent of them. A run's lines, weighed by its estimate of the likelihood, are an exact
importance sample of the paths at any N (Andrieu, Doucet and Holenstein 2010).
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_hhpf.api.smooth.forward import (
    GENERATION,
    Drawn,
    Generation,
    Job,
    by_weight,
    count_distinct,
)
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import Diverged
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run.candidates import columns_of
from dask_hhpf.run.preflight import trial
from dask_hhpf.sensors.rows import Row

_LINES = 3  # That each run gives.
_MOST_ROUNDS = 3  # Each has a run for every draw.
_LEAST_RUNS = 16
_LEAST_ROW_SECONDS = 3e-4


class _Lines(NamedTuple):
    log_likelihood: float
    paths: np.ndarray  # (lines, rows, slow)
    slots: np.ndarray  # (lines, rows)
    is_rescued: np.ndarray  # For each row.


def draw(job: Job, draws: int) -> Drawn:
    problem = job.problem
    rows = [row.loaded() for row in job.rows]
    count = max(draws, _LEAST_RUNS)
    seconds = max(trial(problem, rows), _LEAST_ROW_SECONDS) * len(rows)
    pool = job.compute.pool((problem, rows), seconds, seconds * count)
    runs: list[_Lines] = []
    for first in range(0, _MOST_ROUNDS * count, count):
        runs += filter(None, pool.map("smooth", _lines_of_run, range(first, first + count)))
        log_weight = np.array([run.log_likelihood for run in runs])
        if runs and 1 / np.sum(special.softmax(log_weight) ** 2) >= draws / 2:
            break
    if not runs:
        raise Diverged(
            "Every run lost all its particles. Raise filter.particles, and see what "
            "`dask-hhpf run` says."
        )

    generator = np.random.default_rng(abs(problem.stream("paths", 0).key))
    picked = np.sort(by_weight(log_weight, draws, generator))
    lines = (np.arange(draws) - picked.searchsorted(picked)) % _LINES
    pairs = generator.permutation(np.column_stack([picked, lines])).tolist()
    paths = np.array([runs[run].paths[line] for run, line in pairs])
    labels = [run * problem.filter.particles + runs[run].slots[line] for run, line in pairs]
    is_rescued = np.mean([runs[run].is_rescued for run in picked], axis=0) > 0.1
    broken = (np.flatnonzero(is_rescued[1:]) + 1).tolist()
    return Drawn("independent runs", paths, count_distinct(np.array(labels)), broken)


def _lines_of_run(context: tuple[FilterProblem, list[Row]], number: int) -> _Lines | None:
    problem, rows = context
    seed = abs(Stream(problem.seed).split("smooth", number).key)
    names = "log_likelihood", "rescued", GENERATION
    columns = columns_of(dataclasses.replace(problem, seed=seed), rows, names, f"run {number}")
    if columns is None:
        return None
    generations = [Generation.of(table) for table in columns[GENERATION]]
    slots = [by_weight(generations[-1].log_weight, _LINES, np.random.default_rng(seed))]
    for generation in generations[:0:-1]:
        slots.append(generation.parents[slots[-1]])
    slots.reverse()
    states = [each.states[own] for each, own in zip(generations, slots, strict=True)]
    return _Lines(
        float(np.array(columns["log_likelihood"]).sum()),
        np.stack(states, axis=1),
        np.column_stack(slots),
        np.array(columns["rescued"]) > 0,
    )
