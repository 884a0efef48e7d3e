"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle has its own values of the numbers, which take a small random walk from row to row, and
are resampled with it. A pass through the readings starts from the values that the last one left,
with a smaller walk. So one pass does the work of many runs, however many numbers there are.
"""

import copy
import dataclasses
import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from dask_hhpf.api.fit.ledger import Ledger
from dask_hhpf.api.fit.unknowns import Unknowns, is_logarithmic
from dask_hhpf.dynamics.base import Dynamics
from dask_hhpf.engine.pools import ClusterPool, ThreadPool
from dask_hhpf.engine.serialization import Packed
from dask_hhpf.ensemble.extension import Inheritance, Output, Report, StateOutput
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block
from dask_hhpf.errors import InputError
from dask_hhpf.extensions.tracking import checks
from dask_hhpf.extensions.tracking.extension import Tracking
from dask_hhpf.extensions.tracking.ranges import BLOCK, NOISE, VARIANCE, name_of
from dask_hhpf.filters.particle_filter import ParticleFilter
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run.candidates import columns_of
from dask_hhpf.run.setup import operator_of, problem_for
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.model import Model
from dask_hhpf.system.prior_function import MemberValues
from dask_hhpf.system.system import System

MANY_NUMBERS = 7
PASSES = 100
_PASSES_IN_A_TASK = 10
_AVERAGED_TASKS = 3  # The last ones, whose means make the estimate.
# On the logistic scale of each range: how far a number would walk in the whole first pass,
_FIRST_WALK = 0.7
_LAST_SHARE = 0.08  # and what is left of that in the last.
_LARGEST_LOGIT = 6.0
_SWARM = "swarm"


class RandomWalk(Tracking):
    """For one pass from the `logits`, in which they walk so far."""

    logits: np.ndarray
    walk: float

    def __init__(self, ranges: dict[str, tuple[float, float]], rows: int) -> None:
        super().__init__(ranges)
        self._rows = rows
        self._is_logarithmic = is_logarithmic(self.ranges.low, self.ranges.high)

    def for_pass(self, logits: np.ndarray, walk: float) -> "RandomWalk":
        other = copy.copy(self)
        other.logits = logits
        other.walk = walk
        return other

    def blocks(self, system: System) -> list[Block]:
        return [Block(BLOCK, len(self.ranges.keys))]

    def outputs(self) -> list[Output | StateOutput]:
        return []

    def initial(
        self, problem: Problem, first: int, count: int, inherited: Inheritance | None
    ) -> dict[str, np.ndarray]:
        return {BLOCK: self._at_start(problem, first, count)}

    def prior_parameters(self, problem: Problem) -> MemberValues:
        def values(first: int, count: int) -> dict[str, np.ndarray]:
            scaled = self._scaled_of(self._at_start(problem, first, count))
            columns = self.ranges.parameters(scaled).T
            return dict(zip(self.ranges.parameter_names, columns, strict=True))

        return values

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        shard = ensemble.shard
        logits = shard.blocks[BLOCK]
        if ensemble.readings.row.number + 1 == self._rows:
            return Report({_SWARM: np.column_stack([ensemble.log_weight, logits])})
        steps = self.walk / math.sqrt(self._rows) * self._is_read_later(ensemble.problem)
        logits = logits + steps * ensemble.normal(len(steps))
        ensemble.shard = shard.with_blocks({BLOCK: logits.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT)})
        return Report({_SWARM: np.nan})

    def _at_start(self, problem: Problem, first: int, count: int) -> np.ndarray:
        """A starting value takes its whole walk here, since it has no effect later."""
        slots = np.arange(first, first + count) % len(self.logits)  # A prior pads its batches.
        steps = np.where(self._is_read_later(problem), self.walk / math.sqrt(self._rows), self.walk)
        normal = problem.stream("walk", 0, first).normal(count, len(steps))
        return self.logits[slots] + steps * normal

    def _is_read_later(self, problem: Problem) -> np.ndarray:
        def compute() -> np.ndarray:
            functions = checks.functions_of(problem)
            taken = {name for function in functions for name in function.keywords.constants}
            is_variance = np.isin(self.ranges.keys, [NOISE, VARIANCE])
            is_taken = [name_of(key) in taken for key in self.ranges.keys]
            return is_variance | is_taken | bool(problem.system.program)

        return problem.memo.get("read later", None, compute)

    def _scaled(self, shard: Shard) -> np.ndarray:
        return self._scaled_of(shard.blocks[BLOCK])

    def _scaled_of(self, logits: np.ndarray) -> np.ndarray:
        low = self.ranges.low
        high = self.ranges.high
        places = special.expit(logits)
        values = low + (high - low) * places
        wide = self._is_logarithmic
        if wide.any():
            values[:, wide] = low[wide] * (high[wide] / low[wide]) ** places[:, wide]
        return self.ranges.scaled(values)


def walking_keys(unknowns: Unknowns, problem: FilterProblem) -> list[str]:
    """The numbers that each particle can have its own value of, if there are many such."""
    if len(unknowns.keys) < MANY_NUMBERS or not isinstance(problem.filter, ParticleFilter):
        return []
    keys = []
    for key, low, high in zip(unknowns.keys, unknowns.low, unknowns.high, strict=True):
        tracking = Tracking({key: (low, high)})
        try:
            tracking.suited_sensor(problem.observer.operator.sensor)
            checks.require_trackable(problem, tracking.ranges)
        except InputError:
            continue
        keys.append(key)
    return keys if 2 * len(keys) > len(unknowns.keys) else []


class IteratedFiltering(NamedTuple):
    """Call it with starts. It moves their numbers that are among the `keys`, and no others."""

    unknowns: Unknowns
    keys: list[str]
    problem: FilterProblem
    dynamics: Dynamics
    rows: int
    pool: ThreadPool | ClusterPool  # Its context is the rows.
    ledger: Ledger
    provide_closure: Callable[[FilterProblem, Model], None]

    def __call__(self, starts: np.ndarray) -> np.ndarray:
        columns = [self.unknowns.keys.index(key) for key in self.keys]
        try:
            problems = [self._problem_at(start, columns) for start in starts]
        except InputError:  # Such as a closure, which holds for one value.
            return starts
        logging.getLogger("dask_hhpf").info(
            "Iterated filtering of %d numbers: %d passes from each of %d starts.",
            *(len(columns), PASSES, len(starts)),
        )
        logits = special.logit(starts[:, None, columns]).clip(-3, 3)
        swarms = logits.repeat(self.problem.filter.particles, axis=1)
        means = []
        for first in range(0, PASSES, _PASSES_IN_A_TASK):
            name = f"swarms {first}"
            kept = self.ledger.recall(name)
            if kept is None or kept.shape != swarms.shape:
                kept = self._advanced(problems, swarms, first)
                self.ledger.keep(name, kept)
            swarms = kept
            means.append(swarms.mean(axis=1))
        ends = starts.copy()
        ends[:, columns] = special.expit(np.mean(means[-_AVERAGED_TASKS:], axis=0))
        return ends

    def _advanced(
        self, problems: list[FilterProblem], swarms: np.ndarray, first: int
    ) -> np.ndarray:
        tasks = [
            Packed((problem, swarm, start, first))
            for start, (problem, swarm) in enumerate(zip(problems, swarms, strict=True))
        ]
        if isinstance(self.pool, ClusterPool):
            for task in tasks:
                task.seal()
        return np.array(self.pool.map("iterated filtering", _passes, tasks))

    def _problem_at(self, start: np.ndarray, columns: list[int]) -> FilterProblem:
        unknowns = self.unknowns
        given = self.problem
        ranges = {unknowns.keys[i]: (unknowns.low[i], unknowns.high[i]) for i in columns}
        walk = RandomWalk(ranges, self.rows)
        model, sensor = unknowns.parts(unknowns.values(start))
        operator = operator_of(model, walk.suited_sensor(sensor))
        observer = Observer(operator, given.observer.names, given.observer.own_spans)
        observer.width = given.observer.width
        # A rescue would keep the particles whose values are wrong.
        method = given.filter.model_copy(update={"rescue": False})
        problem = problem_for(model, observer, self.dynamics, method, given.seed, [walk])
        self.provide_closure(problem, model)
        return problem


def _passes(rows: list[Row], task: Packed) -> np.ndarray:
    """The swarm after some more. One that loses all its particles changes nothing."""
    problem, logits, start, first = task.open()
    for number in range(first, first + _PASSES_IN_A_TASK):
        seed = abs(Stream(problem.seed).split("pass", start, number).key)
        walk = _FIRST_WALK * _LAST_SHARE ** (number / (PASSES - 1))
        extensions = tuple(
            each.for_pass(logits, walk) if isinstance(each, RandomWalk) else each
            for each in problem.extensions
        )
        this_pass = dataclasses.replace(problem, seed=seed, extensions=extensions)
        columns = columns_of(this_pass, rows, [_SWARM], f"pass {number + 1}", may_fail=True)
        if columns is not None:
            last = np.asarray(columns[_SWARM][-1])
            below = np.cumsum(special.softmax(last[:, 0]))
            levels = (np.arange(len(below)) + Stream(seed).uniform(1)) / len(below) * below[-1]
            logits = last[below.searchsorted(levels), 1:]
    return logits
