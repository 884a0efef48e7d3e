"""The log-likelihoods of many values of the unknowns, each from a run of its own."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from dask_hhpf.api.fit.filters import quickest_alike
from dask_hhpf.api.fit.ledger import Ledger
from dask_hhpf.api.fit.unknowns import Unknowns
from dask_hhpf.dynamics.blocks import BLOCK_VALUES
from dask_hhpf.dynamics.closure.stepper import ClosureStepper
from dask_hhpf.engine.blas import one_blas_thread
from dask_hhpf.engine.compute import Compute
from dask_hhpf.engine.pools import Job, ThreadPool
from dask_hhpf.engine.serialization import Packed
from dask_hhpf.ensemble.extension import Extension
from dask_hhpf.ensemble.filter import Filter
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.errors import InputError
from dask_hhpf.kernels.compiled import fingerprint
from dask_hhpf.kernels.random import Stream
from dask_hhpf.run import series
from dask_hhpf.run.candidates import columns_of
from dask_hhpf.run.closures import effect_of, provide_fit
from dask_hhpf.run.differences import changed_behaviour
from dask_hhpf.run.preflight import trial
from dask_hhpf.run.setup import operator_of, problem_for
from dask_hhpf.sensors.observer import Observer
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.model import Model

_PARTS = 32  # Stretches of rows, whose log-likelihoods are kept apart.
_LEAST_FOR_THREADS = 3e-3  # Seconds, of a row.
_TASK_SECONDS = 1.0


class _Candidate(NamedTuple):
    problem: FilterProblem | None  # Unless its values cannot be used.
    rows: list[Row] | None
    label: dict[str, float]


class Likelihoods:
    """`problem` is that of the `model` as given, and `advance` is told of each finished run."""

    def __init__(
        self,
        unknowns: Unknowns,
        model: Model,
        problem: FilterProblem,
        data: series.Series,
        rows: list[Row],
        compute: Compute,
        ledger: Ledger,
        expected_runs: int,
        advance: Callable[[int], None],
    ) -> None:
        self._unknowns = unknowns
        self._problem = problem
        self._data = data
        self._compute = compute
        self.ledger = ledger
        self._advance = advance
        self.runs = 0
        self._fit = provide_fit(problem, model, compute)
        self._effect = effect_of(problem) if self._fit else {}
        unset = {"path": None} if self._fit else {}
        unset |= {"micro_step": None} if "model.epsilon" in unknowns.keys else {}
        self.dynamics = problem.stepper.settings.model_copy(update=unset | _whole_batch(problem))
        self.filter = quickest_alike(problem, unknowns)
        self.seed = problem.seed
        self.row_count = len(rows)
        self._has_own_rows = any(
            key.startswith(("sensor.", "model.start")) for key in unknowns.keys
        )
        trial(problem, rows)
        row_seconds = _row_seconds(problem, rows)
        self._seconds = row_seconds * len(rows)
        # Whole runs never wait for each other, so processes pay far sooner than within one run.
        self.pool = compute.pool(rows, _TASK_SECONDS, 4 * self._seconds * expected_runs)
        if isinstance(self.pool, ThreadPool) and row_seconds < _LEAST_FOR_THREADS:
            self.pool.threads = 1  # They would only take turns at Python.
        self._warn_of_compiling()

    def _warn_of_compiling(self) -> None:
        system = self._problem.system
        other, _ = self._unknowns.parts(self._unknowns.values((self._unknowns.start + 0.01) % 1))
        for given, varied in zip(system.functions(), other.system.functions(), strict=True):
            if given.fills_out and fingerprint(given.function) != fingerprint(varied.function):
                logging.getLogger("dask_hhpf").warning(
                    "%s has a fitted number compiled in, so every run compiles anew. Make it a "
                    "keyword-only argument, and list it in model.parameters.",
                    given.name,
                )

    def __call__(self, points: np.ndarray) -> np.ndarray:
        first = self.runs
        self.runs += len(points)
        left = [
            number
            for number, point in enumerate(points, first)
            if not self.ledger.has(number, point)
        ]
        while left:
            threads = self.pool.threads
            each = int(np.clip(_TASK_SECONDS / self._seconds, 1, -(-len(left) // threads)))
            now = left[: each * threads]
            left = left[each * threads :]
            candidates = [self._candidate(points[number - first], number) for number in now]
            tasks = [candidates[start : start + each] for start in range(0, len(now), each)]
            done = [parts for runs in self.map("fit", _log_likelihoods, tasks) for parts in runs]
            for number, parts in zip(now, done, strict=True):
                self.ledger.add(points[number - first], parts)
            self._advance(now[-1] + 1)
        return np.array(self.ledger.parts[first : self.runs])

    def map(self, name: str, job: Job, tasks: Sequence[object]) -> list[np.ndarray]:
        """The `job` is given the rows, and one of the `tasks`, packed."""
        packed = [Packed(task) for task in tasks]
        if not isinstance(self.pool, ThreadPool):
            for task in packed:
                task.seal()
        return self.pool.map(name, job, packed)

    def problem_at(
        self, values: np.ndarray, seed: int, method: Filter, extensions: Sequence[Extension] = ()
    ) -> tuple[FilterProblem, list[Row] | None]:
        """With its rows, if they are not those of the model as given."""
        given = self._problem
        model, sensor = self._unknowns.parts(values)
        # The sensor as given has had its warnings, such as of weight on land.
        with _without_warnings():
            operator = operator_of(model, sensor)
            observer = Observer(operator, given.observer.names, given.observer.own_spans)
        observer.width = given.observer.width
        problem = problem_for(model, observer, self.dynamics, method, seed, extensions)
        self._provide_closure(problem, model)
        if not self._has_own_rows:
            return problem, None
        return problem, [row.loaded() for row in series.rows_of(self._data, problem)]

    def _provide_closure(self, problem: FilterProblem, model: Model) -> None:
        """That of the model as given, unless this one's fast scale has another effect."""
        if self._fit and isinstance(problem.stepper, ClosureStepper):
            if changed_behaviour(self._effect, effect_of(problem), 1e-5):
                provide_fit(problem, model, self._compute, is_told=False)
            else:
                problem.stepper.adopt(self._fit)

    def _candidate(self, point: np.ndarray, number: int) -> _Candidate:
        values = self._unknowns.values(point)
        label = dict(zip(self._unknowns.keys, values.tolist(), strict=True))
        seed = abs(Stream(self.seed).split("fit", number).key)
        try:
            return _Candidate(*self.problem_at(values, seed, self.filter), label)
        except InputError:  # Values that are each allowed may not be so together.
            return _Candidate(None, None, label)


def _whole_batch(problem: FilterProblem) -> dict[str, int]:
    """A run is not shared between workers, so a NumPy step may take as many as fit in the cache."""
    stepper = problem.stepper
    if not stepper.batch or stepper.is_batch_chosen or problem.system.fast:
        return {}
    return {"batch": max(BLOCK_VALUES // problem.system.slow.size, stepper.batch)}


@contextmanager
def _without_warnings() -> Iterator[None]:
    def is_shown(record: logging.LogRecord) -> bool:
        return record.thread != thread

    thread = threading.get_ident()
    logger = logging.getLogger("dask_hhpf")
    logger.addFilter(is_shown)
    try:
        yield
    finally:
        logger.removeFilter(is_shown)


def _row_seconds(problem: FilterProblem, rows: list[Row]) -> float:
    """With the analysis. The first few rows compile what it needs, once for all workers."""
    some = rows[: min(max(len(rows) // 10, 2), 20)]
    with np.errstate(all="ignore"), one_blas_thread():
        for _ in range(2):
            started = time.thread_time()
            columns_of(problem, some, [], "at the start")
    return max((time.thread_time() - started) / len(some), 1e-4)


def _log_likelihoods(rows: list[Row], task: Packed) -> list[np.ndarray]:
    found = []
    for problem, own_rows, label in task.open():
        values = np.full(len(rows), -np.inf)
        names = ["log_likelihood"]
        if problem and problem.observer.reject_beyond:
            names.append("rejected_log_density")
        if problem and (
            columns := columns_of(problem, own_rows or rows, names, label, may_fail=True)
        ):
            values = np.sum([np.array(column, float) for column in columns.values()], axis=0)
        parts = np.array([part.sum() for part in np.array_split(values, min(_PARTS, len(rows)))])
        found.append(np.where(parts < np.inf, parts, -np.inf))
    return found
