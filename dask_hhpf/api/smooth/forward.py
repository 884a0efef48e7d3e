"""The filter's pass through the rows, and what each way of drawing paths needs of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from dask_hhpf.engine.compute import Compute
from dask_hhpf.engine.journal import PassingJournal, Progress
from dask_hhpf.ensemble.extension import Extension, Report
from dask_hhpf.ensemble.filter_problem import FilterProblem
from dask_hhpf.ensemble.operations import Ensemble
from dask_hhpf.ensemble.problem import Problem, Variables
from dask_hhpf.ensemble.shards import Shard
from dask_hhpf.ensemble.state import Block
from dask_hhpf.run.preflight import trial
from dask_hhpf.run.session import Session
from dask_hhpf.sections import Output
from dask_hhpf.sensors.rows import Row
from dask_hhpf.system.system import System

PARENT = "parent"
GENERATION = "generation"


class Job(NamedTuple):
    problem: FilterProblem
    times: np.ndarray
    rows: list[Row]
    compute: Compute
    progress: bool

    def filtered(self) -> list[Variables]:
        """What each row reports, from one run that is sharded as any other."""
        problem = self.problem
        journal = PassingJournal(xr.Dataset(), Progress(0, None, problem.prior_mean()))
        journal.expect(self.times, self.rows)
        output = Output(checkpoint_every=len(self.rows))
        session = Session(self.compute, problem, journal, output, self.progress)
        self.compute.callback(session.close)
        session.start(trial(problem, self.rows), len(self.rows))
        session.run(lambda: None, "finished")
        return [row for result in journal.pending for row in result.by_row()]


class Drawn(NamedTuple):
    method: str
    paths: np.ndarray  # (draws, rows, slow)
    distinct: np.ndarray  # For each row, how many different particles the paths pass through.
    #: The rows in which particles were moved without regard to their parents.
    broken: Sequence[int] = ()


class Generation(NamedTuple):
    """All the particles after one row."""

    states: np.ndarray
    log_weight: np.ndarray
    parents: np.ndarray  # The slot that each had after the row before.

    @classmethod
    def of(cls, table: np.ndarray | float) -> "Generation":
        """From what `Lineage` reports."""
        table = np.asarray(table)
        return cls(table[:, 2:], table[:, 0], table[:, 1].astype(np.intp))


class Lineage(Extension):
    """Reports each row's `Generation`."""

    def blocks(self, system: System) -> list[Block]:
        return [Block(PARENT, 1)]

    def before_forecast(self, problem: Problem, shard: Shard) -> Shard:
        return shard.with_blocks({PARENT: np.arange(shard.first, shard.stop, dtype=float)[:, None]})

    def after_analysis(self, ensemble: Ensemble, is_last: bool) -> Report:
        here = np.column_stack([ensemble.log_weight, ensemble.shard.blocks[PARENT], ensemble.slow])
        whole = ensemble.peers.gather(here, np.concatenate)
        return Report({} if whole is None else {GENERATION: whole})


def by_weight(log_weight: np.ndarray, count: int, generator: np.random.Generator) -> np.ndarray:
    """A systematic sample of indices, in random order."""
    below = np.cumsum(np.exp(log_weight - log_weight.max()))
    levels = (np.arange(count) + generator.random()) / count * below[-1]
    return generator.permutation(below.searchsorted(levels, "right").clip(max=len(below) - 1))


def count_distinct(labels: np.ndarray) -> np.ndarray:
    """In each column."""
    return 1 + np.count_nonzero(np.diff(np.sort(labels, axis=0), axis=0), axis=0)
